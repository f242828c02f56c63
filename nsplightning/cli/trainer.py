"""`nsp train`, `fit`, `validate`, `test` and `predict`: the LightningCLI."""

import logging
import os
import shlex
import signal
import sys
import warnings
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import yaml
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from nsplightning import datamodules
from nsplightning.callbacks import BudgetCurves, Checkpoints, Dashboard, Findings, FitChecks, Records, Report
from nsplightning.callbacks.checkpoints import AtomicCheckpointIO, read_checkpoint
from nsplightning.callbacks.progress import EpochLines
from nsplightning.callbacks.refit import Refit
from nsplightning.cli.compiling import compiling_ahead
from nsplightning.cli.flags import RunTrainer, build_trainer
from nsplightning.cli.parsing import Parser, for_parser, in_one_line, short_help
from nsplightning.cli.runs import CHECKPOINT_NAMES, Run, find_run
from nsplightning.datamodules import EventDataModule
from nsplightning.datamodules.readers.landscapes.loading import listed_sources
from nsplightning.errors import InputError
from nsplightning.files import check_format_version, write_text
from nsplightning.model import DNSP
from nsplightning.numerics.progress import showing_bars
from nsplightning.training.module import NSPModule
from nsplightning.training.settings import ModelOptions

CONFIG_FORMAT_VERSION = 2
NOISE = (
    r"LightningCLI's args parameter|.*isinstance\(treespec, LeafSpec\)|"
    r".*available but not used"
)


class NSPCLI(LightningCLI):
    """Builds the module, the data and the trainer of a run. Its methods are the commands."""

    model: NSPModule
    trainer: RunTrainer

    def __init__(self, command: str, run: Run) -> None:
        self.run, self.stages = run, ("fit", "test") if command == "train" else (command,)
        for name in datamodules.__all__:  # The parser finds a class by its short name only once it is loaded.
            getattr(datamodules, name)
        super().__init__(
            NSPModule,
            EventDataModule,
            subclass_mode_data=True,
            save_config_callback=None,
            seed_everything_default=0,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
            parser_kwargs={"prog": f"nsp {command}", "parser_mode": "omegaconf+", "description": None},
            trainer_class=RunTrainer,
            parser_class=Parser,
            args=run.arguments,
            run=False,
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--name", type=str | None, help="The experiment's name. Runs go to runs/NAME/.")
        parser.add_argument("--run_dir", type=str | None, help="The run's folder. A run there is resumed.")
        parser.add_argument(
            "--ckpt_path", type=str | None, help="A checkpoint's path, or the run's `best` or `last`."
        )
        parser.add_argument(
            "--format_version", type=int, default=CONFIG_FORMAT_VERSION, help="Of this config."
        )
        parser.add_lightning_class_args(Checkpoints, "checkpoints")
        parser.add_lightning_class_args(BudgetCurves, "curves")
        parser.add_lightning_class_args(FitChecks, "checks")
        parser.add_class_arguments(Dashboard, "wandb")

    def before_instantiate_classes(self) -> None:
        check_format_version(self.config.format_version, CONFIG_FORMAT_VERSION, "The config")
        self.only_tries = "fit" in self.stages and bool(self.config.trainer.fast_dev_run)
        if self.only_tries:
            self.config.model.learning.trial_steps = 1
        self.settings = yaml.safe_load(self.parser.dump(self.config, skip_unset=False))
        self.settings |= {"name": self.run.name, "run_dir": None, "ckpt_path": None}
        self.settings["format_version"] = CONFIG_FORMAT_VERSION
        # So that the run can be resumed and tested from any folder.
        data = self.settings["data"].get("init_args", {})
        for group, key in ((data, "path"), (data, "region"), (self.settings["model"], "init")):
            if group.get(key) and (key != "region" or _names_a_file(group[key])):
                group[key] = str(Path(group[key]).expanduser().absolute())
        for key in {"offset", "covariates"} & set(data):
            files = [Path(str(source)).expanduser() for _, source in listed_sources(data[key])]
            if files and all(file.is_file() for file in files):  # A user's class may mean something else.
                paths = [str(file.absolute()) for file in files]
                data[key] = paths if len(paths) > 1 or isinstance(data[key], list) else paths[0]

    def instantiate_classes(self) -> None:
        """Nothing is written here, so bad data or a bad option leaves no folder behind."""
        try:
            self.config_init = built = self.parser.instantiate(self.config)
        except InputError:
            raise
        except ValueError as error:  # jsonargparse's wrapping of whatever a class's constructor raised
            raise InputError(f"{in_one_line(str(error))}.") from None
        self.model, self.datamodule, self.dashboard = built.model, built.data, built.wandb
        options = dict(vars(built.trainer))
        theirs = _listed(options["callbacks"])
        has_bar = options["enable_progress_bar"] is False or any(isinstance(c, ProgressBar) for c in theirs)
        ours = [
            built.checkpoints,
            built.curves,
            built.checks,
            Findings(built.checks.num_samples),
            Report(),  # It shows what those before it wrote.
        ]
        options |= {
            "callbacks": [Records(), *theirs, Refit(), *ours, *([] if has_bar else [EpochLines()])],
            "logger": options["logger"] is not False and [self.dashboard, *_listed(options["logger"])],
            "plugins": [AtomicCheckpointIO(), *_listed(options["plugins"])],
        }
        self.trainer = build_trainer(options, self.stages, self.model.learning.epoch_steps)
        launched = any(os.environ.get(name, "1") != "1" for name in ("WORLD_SIZE", "SLURM_NTASKS"))
        if self.run.folder is None and not self.only_tries and (launched or options["num_nodes"] > 1):
            raise InputError("Processes that start separately need one folder. Pass them all one --run_dir.")
        for part in (self.model, built.curves):
            part.require_options(self.datamodule.splits)

    def _work_in(self, folder: Path) -> None:
        self.trainer.folder = folder
        self.dashboard.attach(folder, self.run.name, self.settings)

    def _checkpoint(self, usual: str) -> Path | None:
        """The one that was asked for, or else the usual one. A run with no folder yet has none."""
        asked = self.config.ckpt_path or usual
        if asked not in CHECKPOINT_NAMES:
            return Path(asked).expanduser()
        return self.run.folder and self.run.folder / "checkpoints" / f"{asked}.ckpt"

    def fit(self) -> None:
        if self.only_tries:
            return self._try()
        start = self._checkpoint("last")
        if start and not start.is_file() and self.config.ckpt_path in (None, "last"):
            start = None
        steps_done = self._resume(start) if start else 0
        if not start:
            self._check_init()
        folder = self.run.create()
        if self.trainer.is_global_zero:  # The other ranks of a distributed run write nothing.
            self.run.claim()
        self._work_in(folder)
        if self.trainer.is_global_zero:
            write_text(
                folder / "config.yaml", yaml.safe_dump(self.settings, sort_keys=False, allow_unicode=True)
            )
            print(f"{'Resuming' if start else 'Starting'} the run in {folder}", flush=True)
        try:
            self.trainer.fit(self.model, datamodule=self.datamodule, ckpt_path=start)
        except SystemExit:
            print(f"To resume: make train RUN_DIR={shlex.quote(str(folder))} (or nsp train --run_dir)")
            raise
        if start and self.trainer.global_step == steps_done and self.trainer.is_global_zero:
            print(
                "Training is at its limit. For more, raise --trainer.max_epochs, max_steps or max_time, "
                "or --checkpoints.patience."
            )
        self.config.ckpt_path = None

    def _try(self) -> None:
        """A fast_dev_run starts afresh in a folder of its own, so it neither is a run nor changes one."""
        self._check_init()
        with TemporaryDirectory(prefix="nsplightning-") as folder:
            self._work_in(Path(folder))
            self.trainer.fit(self.model, datamodule=self.datamodule)
        if self.trainer.is_global_zero:
            print("The fast_dev_run went well. Nothing was kept.")

    def _check_init(self) -> None:
        if self.model.init:
            DNSP.load(self.model.init)  # The module would read it only once the folder is made.

    def _resume(self, path: Path) -> int:
        """Restore the module, and return the steps that it has made."""
        self._require_same_run()
        checkpoint = self._restore(path)
        most = self.trainer.max_epochs
        if most is not None and 0 <= most < checkpoint["epoch"]:
            raise InputError(
                f"{path} is past --trainer.max_epochs={most}. Pass at least {checkpoint['epoch'] + 1}."
            )
        return checkpoint["global_step"]

    def _restore(self, path: Path) -> dict[str, Any]:
        """Load the module before anything is written, so that a refusal leaves the run as it was."""
        checkpoint = read_checkpoint(path)
        self.model.on_load_checkpoint(checkpoint)
        self.model.require_data(self.datamodule.splits)
        return checkpoint

    def _require_same_run(self) -> None:
        # Format 1 has no parts.
        before = asdict(ModelOptions()) | (self.run.stored or self.settings).get("model", {})
        for key, value in self.settings["model"].items():
            if key != "prediction" and not _agrees(before.get(key, value), value):
                raise InputError(
                    f"{self.run.folder} holds a run whose model.{key} is {before[key]!r}, not {value!r}. "
                    "Resume it as it was, or use another folder."
                )

    def _evaluate(self, stage: str, **options: Any) -> Any:
        self.trainer.strategy.barrier()
        path = self._checkpoint("best")
        assert path is not None  # `find_run` has found a folder, unless a path was given.
        if self.run.stored is not None:  # A folder's results are all of one data set.
            self._restore(path)
        else:
            read_checkpoint(path)  # before a folder is made
        if stage == "test" and self.trainer.is_global_zero:  # Its files belong together.
            self.run.claim()
        self._work_in(self.run.create())
        run = getattr(self.trainer, stage)
        return run(self.model, datamodule=self.datamodule, ckpt_path=path, **options)

    def validate(self) -> None:
        self._evaluate("validate")

    def test(self) -> None:
        self._evaluate("test", verbose=False)
        if self.trainer.is_global_zero:
            print(f"The report is {self.trainer.folder / 'report.html'}")

    def predict(self) -> None:
        self._evaluate("predict", return_predictions=False)

    def train(self) -> None:
        tests = bool(self.trainer.limit_test_batches) and not self.only_tries
        with compiling_ahead(self.trainer.local_rank == 0 and tests and not self.datamodule.splits.spatial):
            self.fit()
        if tests:
            self.test()
        elif self.trainer.is_global_zero and not self.only_tries:
            folder = shlex.quote(str(self.trainer.folder))
            print(
                "The test was skipped. "
                f"For a report: nsp test --run_dir {folder} --trainer.limit_test_batches=1"
            )


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None or isinstance(value, bool) else [value]


def _names_a_file(region: Any) -> bool:
    """A region may also be given in place, as a list, a mapping or their JSON."""
    return isinstance(region, str) and not region.lstrip().startswith(("[", "{"))


def _agrees(before: Any, now: Any) -> bool:
    """Options that a later release added do not count as a change."""
    return (
        all(now.get(key) == value for key, value in before.items())
        if isinstance(before, dict)
        else before == now
    )


def main(command: str, arguments: list[str]) -> None:
    if "-h" in arguments or "--help" in arguments:
        print(short_help(command))
        return
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    for name in ("profilers", "callbacks.model_summary"):  # They speak only when asked to, but as INFO.
        logging.getLogger(f"lightning.pytorch.{name}").setLevel(logging.INFO)
    warnings.filterwarnings("ignore", NOISE)
    cli, failed = NSPCLI(command, find_run(for_parser(arguments), trains=command in ("train", "fit"))), True
    # Lightning alone would put SIGTERM off until the next training step, and ignore it during a test.
    usual = signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    try:
        with showing_bars(cli.trainer.is_global_zero and cli.config.trainer.enable_progress_bar is not False):
            getattr(cli, command)()
        failed = False
    finally:
        signal.signal(signal.SIGTERM, usual)
        cli.dashboard.close(failed)
        cli.run.release()
