"""The Weights & Biases page of a run."""

import os
import uuid
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal

import pandas as pd
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities import rank_zero_only

from nsplightning.analyses.section import Result
from nsplightning.evaluation.diagnostics import METRICS
from nsplightning.files import write_text

Mode = Literal["auto", "online", "offline", "disabled"]
DEFAULT_PROJECT = "nsplightning"
INIT_TIMEOUT = 20.0
MOST_ROWS = 100  # of a table, since W&B checks each cell in Python. The run's folder has all.


class Dashboard(Logger):
    """A W&B logger that never prompts, and whose failures never end a run.

    Args:
        project: The W&B project. By default $WANDB_PROJECT, or else "nsplightning".
        entity: The W&B team or user. By default $WANDB_ENTITY, or else your own.
        group: Runs of a group compare side by side. By default $WANDB_RUN_GROUP, or the experiment's name.
        mode: "auto" follows $WANDB_MODE, `wandb offline` and `wandb disabled`. Without them, it is online
            if you are logged in, and offline if not.
    """

    def __init__(
        self,
        project: str | None = None,
        entity: str | None = None,
        group: str | None = None,
        mode: Mode = "auto",
    ) -> None:
        super().__init__()
        self.project, self.entity, self.group, self.mode = project, entity, group, mode
        self._folder, self._experiment, self._config = Path(), "run", dict[str, Any]()
        self._run: Any = None

    def attach(self, folder: Path, experiment: str, config: dict[str, Any]) -> None:
        """Say which run this is the page of."""
        self._folder, self._experiment, self._config = folder, experiment, config

    @property
    def name(self) -> str:
        return self._experiment

    @property
    def version(self) -> str:
        return self._folder.name

    @property
    def save_dir(self) -> str:
        return str(self._folder)

    @rank_zero_only
    def _send(self, work: Callable[[Any], object]) -> None:
        """Call `work(wandb)` with the run open. After a failure, stay silent."""
        if self.mode == "disabled":
            return
        try:
            os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
            import wandb

            if self._run is None:
                self.mode = _choose_mode(wandb, self.mode)
                if self.mode == "disabled":
                    return
                self._run = self._open(wandb)
            work(wandb)
        except Exception as error:
            self.mode = "disabled"
            warnings.warn(f"W&B failed ({error}). The run goes on, and writes its local files.", stacklevel=1)

    def _open(self, wandb: Any) -> Any:
        usual = wandb.setup().settings  # from the environment and W&B's own files
        # Fit, test and resumed fits all write to one page.
        marker = self._folder / "wandb" / "id.txt"
        if not marker.is_file():
            write_text(marker, usual.run_id or uuid.uuid4().hex[:12])
        run = wandb.init(
            project=self.project or usual.project or DEFAULT_PROJECT,
            entity=self.entity,
            group=self.group or usual.run_group or self._experiment,
            name=usual.run_name or f"{self._experiment}/{self._folder.name}",
            id=marker.read_text(),
            resume="allow" if self.mode == "online" else None,
            dir=self._folder,
            config=self._config,
            mode=self.mode,
            reinit="create_new",
            settings=wandb.Settings(silent=True, console="off", init_timeout=INIT_TIMEOUT),
        )
        run.define_metric("step", hidden=True)
        for section in ("train", "val", "mcmc", "kernels", "rates"):
            run.define_metric(f"{section}/*", step_metric="step")
        if self.mode == "online":
            print(f"W&B: {run.url}")
        return run

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        """The resolved config, which the run opens with, holds them all."""

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self._send(lambda _: self._run.log({**metrics, "step": step}))

    def log_image(self, key: str, path: Path) -> None:
        self._send(lambda wandb: self._run.log({key: wandb.Image(str(path))}))

    def log_summary(self, values: Mapping[str, Any]) -> None:
        self._send(lambda _: self._run.summary.update(dict(values)))

    def log_result(self, name: str, result: Result, folder: Path) -> None:
        """An analysis's tables, its figures from the folder, and its numbers as the run's summary."""

        def send_tables(wandb: Any) -> None:
            for file, table in result.tables.items():
                rows = table.head(MOST_ROWS).astype(object)
                cells = rows.where(rows.notna(), None).to_numpy().tolist()
                panel = wandb.Table(list(map(str, rows)), cells, allow_mixed_types=True)
                self._run.log({f"{name}/{Path(file).stem}_table": panel})

        self._send(send_tables)
        for file in result.figures:
            stem = Path(file).stem
            self.log_image(f"{name}/{'figure' if stem == name else stem}", folder / file)
        if name == "metrics":  # Runs are compared by their scores, under short keys.
            self.log_summary(_numbers("test", result.facts["methods"]))
        else:
            self.log_summary(_numbers(name, result.facts))

    def log_curves(self, curves: pd.DataFrame, fixed_times: pd.DataFrame) -> None:
        def send(wandb: Any) -> None:
            def table(frame: pd.DataFrame) -> Any:
                return wandb.Table(dataframe=frame.astype({"samples": float}))

            panels = {"curves/points": table(curves), "curves/at_fixed_times": table(fixed_times)}
            for metric in METRICS:
                lines = _lines(curves, metric)
                if lines:
                    seconds, scores = zip(*lines.values(), strict=True)
                    panels[f"curves/{metric}"] = wandb.plot.line_series(
                        list(seconds), list(scores), list(lines), f"{metric} against time", "seconds"
                    )
            self._run.log(panels)

        self._send(send)

    def close(self, failed: bool = False) -> None:
        """End the W&B run. Lightning's `finalize` comes after each stage, which is too early."""
        if self._run is not None:
            self._send(lambda _: self._run.finish(exit_code=int(failed)))
            self._run = None


def _numbers(path: str, content: Any) -> dict[str, float]:
    """The numbers in nested mappings, each under its keys joined by slashes."""
    if isinstance(content, Mapping):
        return {k: v for key, inner in content.items() for k, v in _numbers(f"{path}/{key}", inner).items()}
    return {path: content} if isinstance(content, int | float) else {}


def _lines(curves: pd.DataFrame, metric: str) -> dict[str, tuple[list[float], list[float]]]:
    """Each method's times and scores. A baseline is a level line across the chart."""
    span, lines = [float(curves["seconds"].min()), float(curves["seconds"].max())], {}
    for method, points in curves.dropna(subset=metric).groupby("method", sort=False):
        seconds, scores = points["seconds"].tolist(), points[metric].tolist()
        lines[method] = (span, 2 * scores) if points["samples"].isna().all() else (seconds, scores)
    return lines


def _choose_mode(wandb: Any, wanted: Mode) -> Mode:
    if wanted == "auto":
        usual = wandb.setup().settings.mode
        if usual == "disabled":
            return "disabled"
        if usual in ("offline", "dryrun"):
            return "offline"
    elif wanted != "online":
        return wanted
    if _logged_in(wandb):
        return "online"
    if "online" in (wanted, os.environ.get("WANDB_MODE")):
        warnings.warn("You are not logged in to W&B, so it runs offline. Run: wandb login", stacklevel=1)
    return "offline"


def _logged_in(wandb: Any) -> bool:
    """Whether W&B finds credentials, with no prompt and no request."""
    if wandb.run is not None and not (wandb.run.offline or wandb.run.disabled):
        return True  # Beside another logger's run, `login` always says no.
    # It also says no when offline, and unless it is silent, it asks the server for a name to greet.
    settings = wandb.setup().settings
    usual, settings.mode, settings.silent = (settings.mode, settings.silent), "online", True
    try:
        return bool(wandb.login(prompt=False, verify=False))
    finally:
        settings.mode, settings.silent = usual


def dashboards(trainer: Trainer) -> list[Dashboard]:
    return [logger for logger in trainer.loggers if isinstance(logger, Dashboard)]
