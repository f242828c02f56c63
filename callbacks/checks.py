"""Checks of fit at the end of a test, and the picture of one sequence's clusters."""

from typing import Any

import pandas as pd
from lightning.pytorch import Callback, LightningModule, Trainer

from nsplightning.analyses.checks import CHAINS, PARTICLES, check
from nsplightning.callbacks.curves import BudgetCurves
from nsplightning.callbacks.publishing import publish, training_of
from nsplightning.errors import require_count, require_memory
from nsplightning.training.batches import splits_of


class FitChecks(Callback):
    """Writes checks.json, checks.png and clusters.png, and warns of what should not be trusted.

    Args:
        num_samples: MCMC samples of one typical test sequence, over four chains.
        thin: Sweeps between those samples, unless the chains mix with an eighth as many.
        events: That sequence is closed after this many events.
    """

    def __init__(self, num_samples: int = 1000, thin: int = 16, events: int = 300) -> None:
        require_count("checks.num_samples", num_samples, least=4 * CHAINS)
        require_memory("checks.num_samples", num_samples)
        require_count("checks.thin", thin)
        require_count("checks.events", events, least=2)
        self.num_samples, self.thin, self.events = num_samples, thin, events

    def on_test_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero:
            training, scored = training_of(trainer, pl_module), _scored(trainer, pl_module)
            publish(trainer, "checks", check(training, scored, self.events, self.num_samples, self.thin))


def _scored(trainer: Any, module: Any) -> pd.DataFrame | None:
    """The predictions that the test has scored, unless they would fail a sound model."""
    splits = splits_of(trainer)
    if splits.spatial:
        return module.test_scores
    for curves in trainer.callbacks:
        if isinstance(curves, BudgetCurves) and module.within_window == splits.fixed_end:
            is_enough = curves.filter_particles == "auto" or curves.filter_particles >= PARTICLES
            return curves.headline if is_enough else None
    return None
