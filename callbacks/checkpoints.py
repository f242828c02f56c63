"""Keeping the last and the best checkpoint, and stopping when validation no longer improves."""

import math
import zipfile
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from nsplightning.errors import InputError, require_count
from nsplightning.files import atomic_write

MONITOR = "val/log_evidence"


class Checkpoints(Checkpoint):
    """Writes last.ckpt after every epoch, and best.ckpt with its model.json.

    Lightning's own callbacks forget that a run had stopped, so a resumed run would train on. They would also
    keep an early epoch for a gain that is mere noise, when the posteriors have much left to learn.

    Args:
        patience: Stop after this many validations with no gain in likelihood. By default, each epoch has one.
            After a search, the first must gain on the model that the search chose.
        tolerance: Smaller differences, in nats an event, count as ties. Of tied epochs the latest is best.
    """

    def __init__(self, patience: int = 5, tolerance: float = 0.0005) -> None:
        require_count("checkpoints.patience", patience)
        if not tolerance >= 0:
            raise InputError(f"checkpoints.tolerance is {tolerance!r}. Pass a number of at least 0.")
        self.patience, self.tolerance = patience, tolerance
        self.best, self.last_gain, self.waited = -math.inf, -math.inf, 0
        self._best_is_due = False

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best, "last_gain": self.last_gain, "waited": self.waited}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best, self.last_gain, self.waited = (state_dict[key] for key in ("best", "last_gain", "waited"))

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        if trainer.global_step == 0 and trainer.enable_validation:
            self.last_gain = pl_module._score_of_search()
        trainer.should_stop = self.waited >= self.patience

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Lightning keeps the latest score, which an epoch with no validation would pass off as its own.
        trainer.callback_metrics.pop(MONITOR, None)

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *args: Any, **kwargs: Any) -> None:
        if trainer.global_step == trainer.max_steps or _is_settled(pl_module):
            trainer.should_stop = True  # Only then does Lightning validate the last steps.

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn != "fit" or trainer.sanity_checking or MONITOR not in trainer.callback_metrics:
            return
        score = float(trainer.callback_metrics[MONITOR])
        self.best = max(self.best, score)
        if score > self.last_gain + self.tolerance:
            self.last_gain, self.waited = score, 0
        else:
            self.waited += 1
        if _is_settled(pl_module):
            self.waited = self.patience
        trainer.should_stop = trainer.should_stop or self.waited >= self.patience
        if score >= self.best - self.tolerance:
            if trainer.is_last_batch:
                self._best_is_due = True  # A checkpoint of the epoch's end can be resumed exactly.
            else:
                _save_best(trainer, pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._best_is_due or self.best == -math.inf:  # Until there is a score, the latest is best.
            _save_best(trainer, pl_module)
        self._best_is_due = False
        # last.ckpt comes last: after a kill in between, the epoch runs again and writes the same files.
        trainer.save_checkpoint(Path(trainer.default_root_dir) / "checkpoints" / "last.ckpt")


def _is_settled(module: Any) -> bool:
    """Whether no step would change anything: a concave fit is at its optimum, and has no posteriors."""
    return module.process.pace == 0


def _save_best(trainer: Trainer, module: Any) -> None:
    folder = Path(trainer.default_root_dir)
    trainer.save_checkpoint(folder / "checkpoints" / "best.ckpt")
    if trainer.is_global_zero:
        module.to_model().save(folder / "model.json")


class AtomicCheckpointIO(TorchCheckpointIO):
    """Checkpoints that are whole or absent, and that load without running code."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic_write(path) as file:
            torch.save(checkpoint, file)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return read_checkpoint(Path(path))


def read_checkpoint(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise InputError(f"There is no checkpoint {path}. Fit first, or pass --ckpt_path.")
    try:
        # torch does not check the archive's sums, and would load a flipped bit as a parameter.
        with zipfile.ZipFile(path) as archive:
            if archive.testzip():
                raise zipfile.BadZipFile
        return dict(torch.load(path, map_location="cpu", weights_only=True))
    except Exception as error:  # A damaged archive fails in many ways.
        raise InputError(
            f"{path} is damaged, or is no checkpoint ({type(error).__name__}). "
            "Pass the run's other checkpoint as --ckpt_path, or train again."
        ) from None
