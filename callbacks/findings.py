"""What an analyst asks of a run: the causes of all its events, a forecast, and whether forecasts hold."""

from lightning.pytorch import Callback, LightningModule, Trainer

from nsplightning.analyses.run import Run
from nsplightning.analyses.scores import is_beaten, verdict
from nsplightning.analyses.sections import compute_findings, finding_files
from nsplightning.callbacks.publishing import publish, training_of
from nsplightning.errors import require_count
from nsplightning.reporting.stored import read_result


class Findings(Callback):
    """Declusters all the data, forecasts from its end and backtests, for findings.json and its figures.

    Args:
        num_samples: The most MCMC samples, and the most continuations for a forecast. Long logs get fewer.
    """

    def __init__(self, num_samples: int = 1000) -> None:
        require_count("num_samples", num_samples)
        self.num_samples = num_samples

    def on_test_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.is_global_zero:
            return
        training = training_of(trainer, pl_module)
        findings = compute_findings(Run.after(training, self.num_samples))
        if is_beaten(metrics := read_result(training.folder, "metrics")):
            findings.warnings.append(verdict(metrics))
        for name in set(finding_files()) - {*findings.tables, *findings.figures}:
            (training.folder / name).unlink(missing_ok=True)  # from an earlier test
        publish(trainer, "findings", findings)
