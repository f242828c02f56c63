"""What a run writes down about its data, its training and its predictions."""

import warnings
from collections import Counter, defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from lightning.pytorch import Callback, LightningModule, Trainer

from nsplightning.datamodules.readers import recorded_projection, write_csv
from nsplightning.datamodules.readers.clock import in_clock, recorded_clock
from nsplightning.datamodules.readers.geojson import as_in_file
from nsplightning.datamodules.readers.summary import reading_lines
from nsplightning.datamodules.trained import DATA_FORMAT_VERSION
from nsplightning.evaluation.stretches import learned_from
from nsplightning.events import Splits
from nsplightning.files import write_json
from nsplightning.model import DNSP, GammaRate
from nsplightning.model.moments import NO_EVENT, Moments
from nsplightning.reporting.parts import parts_sentence
from nsplightning.training.batches import splits_of

MOST_PARAMETERS = 60  # More would bury a dashboard; model.json has them all.
MOST_PAIRED_TYPES = 5


class Records(Callback):
    """Writes data.json, training.csv and predictions.csv, and logs the model's parameters."""

    def __init__(self) -> None:
        self.history: list[dict[str, float]] = []
        self._has_spoken = False

    def state_dict(self) -> dict[str, Any]:
        return {"history": self.history}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.history = state_dict["history"]

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if trainer.is_global_zero and not self._has_spoken:
            print(summary_of(splits_of(trainer)), flush=True)
        self._has_spoken = True

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero and not self.history:
            splits = splits_of(trainer)
            content = {"format_version": DATA_FORMAT_VERSION, **splits.describe()}
            content["learned_from"] = learned_from(splits)
            content["ends"] = max(window.end for window in (*splits.train, *splits.val, *splits.test))
            write_json(Path(trainer.default_root_dir) / "data.json", content)
            module: Any = pl_module
            pl_module.print(parts_sentence(module.to_model()))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module: Any = pl_module
        parameters = parameters_of(module.to_model())
        for logger in trainer.loggers:
            logger.log_metrics(dict(list(parameters.items())[:MOST_PARAMETERS]), trainer.global_step - 1)
        row = {"epoch": trainer.current_epoch, "step": trainer.global_step, "seconds": module.fit_seconds}
        self.history.append(
            row | {key: float(value) for key, value in trainer.callback_metrics.items()} | parameters
        )
        if trainer.is_global_zero:
            _write_history(pd.DataFrame(self.history), Path(trainer.default_root_dir) / "training.csv")

    def on_predict_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, *args: Any, **kwargs: Any
    ) -> None:
        if trainer.is_global_zero:
            path = Path(trainer.default_root_dir) / "predictions.csv"
            clock = recorded_clock(splits_of(trainer).record)
            times = [name for name in ("time", "predicted_time") if name in outputs]
            projection = recorded_projection(splits_of(trainer).record)
            is_pattern = "x" in outputs
            write_csv(
                as_in_file(outputs, projection, None) if is_pattern else in_clock(outputs, clock, *times),
                path,
            )
            print(f"Wrote {len(outputs):,} predictions to {path}")


def _write_history(history: pd.DataFrame, path: Path) -> None:
    """People watch this file during a run, and on Windows a spreadsheet keeps it from being replaced."""
    spare = path.with_suffix(".new.csv")
    try:
        write_csv(history, path)
        spare.unlink(missing_ok=True)
    except PermissionError as error:
        warnings.warn(f"{error}. Until then, the epochs go to {spare.name}.", stacklevel=1)
        with suppress(PermissionError):  # That may be open too. The checkpoint holds the history.
            write_csv(history, spare)


def parameters_of(model: DNSP) -> dict[str, float]:
    """The hidden layers and the background in full, and the other parts in sums."""
    values = {f"rates/{node}": top.mean for node, top in model.tops.items()}
    values |= {
        f"rates/{n} shape": law.shape for n, law in model.top_rate.items() if isinstance(law, GammaRate)
    }
    values |= {f"productivity/{node}": shape for node, shape in model.productivity.items()}
    seen: Counter[str] = Counter()
    for edge in model.hidden_edges:
        seen[name := f"{edge.parent} to {edge.child}"] += 1
        name += f" ({seen[name]})" if seen[name] > 1 else ""
        values |= {f"kernels/{name} {key}": value for key, value in edge.parameters.items()}
    values |= {f"rates/background {kind}": rate for kind, rate in model.background.items()}
    sums: dict[str, float] = defaultdict(float)
    for edge in model.excitation:
        child = f" to {edge.child}" if len(model.observed) <= MOST_PAIRED_TYPES else ""
        sums[f"excitation/{edge.parent}{child}"] += model.mean_children(edge)
    for term in model.terms:
        noun, start = term.title.removeprefix("a ").removeprefix("the "), term.origin or 0.0
        at = Moments.single(start, start, 0.0, NO_EVENT, model.observed)
        if term.period:
            period = np.array([term.period])
            sums[f"rates/{noun} {term.period:g}"] += term.mean or term.integral(at, period)[0] / term.period
        elif term.needs_space:
            sums[f"rates/map {term.child}"] += term.mean
        elif term.memory:
            sums[f"rates/{noun}"] += term.mean
        elif not term.follows_events:
            sums[f"rates/{noun} at its start"] += term.rate(at, np.zeros(1))[0]
    return values | {name: float(total) for name, total in sums.items()}


def summary_of(splits: Splits) -> str:
    facts = splits.describe()
    parts = [f"{name} {count:,} in {facts['sequences'][name]:,}" for name, count in facts["events"].items()]
    lines = reading_lines(splits.record)
    lines.append(f"Events in sequences: {', '.join(parts)}. Types: {len(splits.types)}.")
    if "coverage" in facts:
        lines.append(f"Coverage: {'; '.join(' to '.join(span) for span in facts['coverage'])}.")
    return "\n".join(lines)
