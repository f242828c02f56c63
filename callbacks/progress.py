"""What the console shows of training."""

import sys
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ProgressBar

from nsplightning.callbacks.checkpoints import MONITOR
from nsplightning.numerics.progress import Bar, progress_bar


class EpochLines(ProgressBar):
    """A line for each epoch, which reads well in a log too, and on a terminal a bar for the current one."""

    def __init__(self) -> None:
        super().__init__()
        self.is_enabled = True
        self._bar: Any = None

    def enable(self) -> None:
        self.is_enabled = True

    def disable(self) -> None:
        self.is_enabled = False

    def print(self, *args: Any, sep: str = " ", **kwargs: Any) -> None:
        Bar.write(sep.join(map(str, args)), file=kwargs.get("file"), end=kwargs.get("end", "\n"))
        sys.stdout.flush()

    def on_train_batch_start(self, trainer: Trainer, *args: Any) -> None:
        if self._bar is None:  # Lightning announces no epoch that a checkpoint resumes in its middle.
            label = f"Epoch {trainer.current_epoch}" if self.is_enabled else None
            self._bar = progress_bar(label, self.total_train_batches, unit="step", delay=0.5)

    def on_train_batch_end(self, *args: Any) -> None:
        self._bar.update()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._close()
        line = f"Epoch {trainer.current_epoch}: step {trainer.global_step:,}, {pl_module.fit_seconds:,.0f} s"
        if MONITOR in trainer.callback_metrics:
            line += f", {MONITOR} {float(trainer.callback_metrics[MONITOR]):.4f}"
        if self.is_enabled:
            self.print(line)

    def on_exception(self, *args: Any) -> None:
        self._close()

    def _close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None
