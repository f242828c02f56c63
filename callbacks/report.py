"""Writing report.html at the end of a test."""

from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from nsplightning.datamodules.readers import Clock
from nsplightning.files import write_text
from nsplightning.reporting.page import render_report
from nsplightning.training.batches import splits_of


class Report(Callback):
    """One self-contained page. It shows what `BudgetCurves` and `FitChecks` wrote, so list it after them."""

    def on_test_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module: Any = pl_module
        if trainer.is_global_zero:
            folder, splits = Path(trainer.default_root_dir), splits_of(trainer)
            title = trainer.logger.name if trainer.logger else None
            seconds = Clock(time_unit=splits.time_unit).unit_seconds
            page = render_report(title or folder.name, folder, module.to_model(), splits.describe(), seconds)
            write_text(folder / "report.html", page)
