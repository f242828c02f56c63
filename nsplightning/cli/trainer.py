"""`nsp train`, `fit`, `validate`, `test` and `predict`: the LightningCLI."""

import logging
import os
import shlex
import signal
import sys
import warnings
from pathlib import Path
from typing import Any

import yaml
from lightning.pytorch import Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from nsplightning import datamodules
from nsplightning.callbacks import BudgetCurves, Checkpoints, Dashboard, FitChecks, Records, Report
from nsplightning.callbacks.checkpoints import AtomicCheckpointIO, read_checkpoint
from nsplightning.cli.compiling import compiling_ahead
from nsplightning.cli.runs import Run, find_run
from nsplightning.datamodules import EventDataModule
from nsplightning.errors import InputError
from nsplightning.files import check_format_version, write_text
from nsplightning.training.module import NSPModule

CONFIG_FORMAT_VERSION = 1
NOISE = (
    r"LightningCLI's args parameter|.*isinstance\(treespec, LeafSpec\)|"
    r".*available but not used"
)


class NSPCLI(LightningCLI):
    """Builds the module, the data and the trainer of a run. Its methods are the commands."""

    model: NSPModule

    def __init__(self, command: str, run: Run) -> None:
        self.run = run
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
            args=run.arguments,
            run=False,
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--name", type=str | None, help="The experiment's name. Runs go to runs/NAME/.")
        parser.add_argument("--run_dir", type=str | None, help="The run's folder. A run there is resumed.")
        parser.add_argument("--ckpt_path", type=str | None, help="By default, the run's last or best one.")
        parser.add_argument(
            "--format_version", type=int, default=CONFIG_FORMAT_VERSION, help="Of this config."
        )
        parser.add_lightning_class_args(Checkpoints, "checkpoints")
        parser.add_lightning_class_args(BudgetCurves, "curves")
        parser.add_lightning_class_args(FitChecks, "checks")
        parser.add_class_arguments(Dashboard, "wandb")

    def before_instantiate_classes(self) -> None:
        check_format_version(self.config.format_version, CONFIG_FORMAT_VERSION, "The config")
        self.settings = yaml.safe_load(self.parser.dump(self.config, skip_none=False))
        self.settings |= {"name": self.run.name, "run_dir": None, "ckpt_path": None}
        # So that the run can be resumed and tested from any folder.
        for group, key in (
            (self.settings["data"].get("init_args", {}), "path"),
            (self.settings["model"], "init"),
        ):
            if group.get(key):
                group[key] = str(Path(group[key]).expanduser().absolute())

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        _ = self.datamodule.splits  # Bad data should leave no folder behind.
        options = self.config_init.trainer
        launched = any(os.environ.get(name, "1") != "1" for name in ("WORLD_SIZE", "SLURM_NTASKS"))
        if self.run.folder is None and (launched or options.num_nodes > 1):
            raise InputError("Processes that start separately need one folder. Pass them all one --run_dir.")
        self.folder = self.run.create()
        self.dashboard = self.config_init.wandb
        self.dashboard.attach(self.folder, self.run.name, self.settings)
        options.callbacks = [Records(), *_listed(options.callbacks)]
        self.trainer_defaults = {"callbacks": [Report()]}  # after the curves and the checks, which it shows
        return super().instantiate_trainer(
            default_root_dir=self.folder,
            logger=options.logger is not False and [self.dashboard, *_listed(options.logger)],
            plugins=[AtomicCheckpointIO(), *_listed(options.plugins)],
        )

    def _checkpoint(self, name: str) -> Path:
        return Path(self.config.ckpt_path or self.folder / "checkpoints" / f"{name}.ckpt")

    def fit(self) -> None:
        last = self._checkpoint("last")
        resumes = bool(self.config.ckpt_path) or last.is_file()
        if resumes:
            self._require_same_run()
            self._restore(last)
        if self.trainer.is_global_zero:
            write_text(
                self.folder / "config.yaml",
                yaml.safe_dump(self.settings, sort_keys=False, allow_unicode=True),
            )
            print(f"{'Resuming' if resumes else 'Starting'} the run in {self.folder}", flush=True)
        try:
            self.trainer.fit(self.model, datamodule=self.datamodule, ckpt_path=last if resumes else None)
        except SystemExit:
            print(f"To resume: make train RUN_DIR={shlex.quote(str(self.folder))} (or nsp train --run_dir)")
            raise
        self.config.ckpt_path = None

    def _restore(self, checkpoint: Path) -> None:
        """Load the module before anything is written, so that a refusal leaves the run as it was."""
        self.model.on_load_checkpoint(read_checkpoint(checkpoint))
        self.model.require_data(self.datamodule.splits)

    def _require_same_run(self) -> None:
        before = (self.run.stored or self.settings).get("model", {})
        for key, value in self.settings["model"].items():
            if key != "prediction" and not _agrees(before.get(key, value), value):
                raise InputError(
                    f"{self.folder} holds a run whose model.{key} is {before[key]!r}, not {value!r}. "
                    "Resume it as it was, or use another folder."
                )

    def _evaluate(self, stage: str, **options: Any) -> Any:
        self.trainer.strategy.barrier()
        if self.run.stored is not None:  # A folder's results are all of one data set.
            self._restore(self._checkpoint("best"))
        run = getattr(self.trainer, stage)
        return run(self.model, datamodule=self.datamodule, ckpt_path=self._checkpoint("best"), **options)

    def validate(self) -> None:
        self._evaluate("validate")

    def test(self) -> None:
        self._evaluate("test", verbose=False)
        if self.trainer.is_global_zero:
            print(f"The report is {self.folder / 'report.html'}")

    def predict(self) -> None:
        self._evaluate("predict", return_predictions=False)

    def train(self) -> None:
        with compiling_ahead(self.trainer.local_rank == 0):
            self.fit()
        if not self.config.trainer.fast_dev_run:
            self.test()


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None or isinstance(value, bool) else [value]


def _agrees(before: Any, now: Any) -> bool:
    """Options that a later release added do not count as a change."""
    return (
        all(now.get(key) == value for key, value in before.items())
        if isinstance(before, dict)
        else before == now
    )


def main(command: str, arguments: list[str]) -> None:
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", NOISE)
    cli, failed = NSPCLI(command, find_run(arguments, trains=command in ("train", "fit"))), True
    # Lightning alone would put SIGTERM off until the next training step, and ignore it during a test.
    usual = signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    try:
        getattr(cli, command)()
        failed = False
    finally:
        signal.signal(signal.SIGTERM, usual)
        cli.dashboard.close(failed)
