"""Writing report.html at the end of a test."""

from lightning.pytorch import Callback, LightningModule, Trainer

from nsplightning.analyses.page import render_report
from nsplightning.callbacks.publishing import training_of
from nsplightning.files import write_text


class Report(Callback):
    """One self-contained page. List it after `BudgetCurves`, `FitChecks` and `Findings`, which it shows."""

    def on_test_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero:
            training, name = training_of(trainer, pl_module), trainer.logger.name if trainer.logger else None
            write_text(training.folder / "report.html", render_report(name or training.folder.name, training))
