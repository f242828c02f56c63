"""Checks of fit at the end of a test, and the picture of one sequence's clusters."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from lightning.pytorch import Callback, LightningModule, Trainer

from nsplightning.callbacks.curves import BudgetCurves
from nsplightning.callbacks.dashboard import dashboards
from nsplightning.callbacks.pattern_checks import check_patterns
from nsplightning.callbacks.windows import sample_of, splits_under_test, typical_window
from nsplightning.datamodules.readers.clock import axis_of, recorded_clock
from nsplightning.errors import FitWarning, require_count
from nsplightning.evaluation.diagnostics import (
    check_mixing,
    interval_coverage,
    paired_interval,
    residual_test,
)
from nsplightning.evaluation.explanation import explain_sampled
from nsplightning.files import write_json
from nsplightning.inference.mcmc.posterior import sample_posterior
from nsplightning.model import DNSP
from nsplightning.prediction.predict import predict_each
from nsplightning.reporting.budget import held_doubts
from nsplightning.reporting.checks import plot_checks
from nsplightning.reporting.clusters import plot_clusters
from nsplightning.reporting.results import strict_json
from nsplightning.reporting.stored import FORMAT_VERSION
from nsplightning.reporting.style import save_figure
from nsplightning.training.batches import splits_of

CHAINS = 4
PARTICLES = 128
MOST_RESIDUALS = 30_000
LEAST_P_VALUE = 0.001


class FitChecks(Callback):
    """Writes checks.json, checks.png and clusters.png, and warns of what should not be trusted.

    Args:
        num_samples: MCMC samples of one typical test sequence, over four chains.
        thin: Sweeps between those samples.
        events: That sequence is closed after this many events.
    """

    def __init__(self, num_samples: int = 1000, thin: int = 16, events: int = 300) -> None:
        require_count("checks.num_samples", num_samples, least=4 * CHAINS)
        require_count("checks.thin", thin)
        require_count("checks.events", events, least=2)
        self.num_samples, self.thin, self.events = num_samples, thin, events

    def on_test_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.is_global_zero:
            return
        module: Any = pl_module
        if not splits_of(trainer).timed:
            effort = {"num_samples": self.num_samples, "chains": CHAINS, "thin": self.thin}
            return check_patterns(trainer, module, self.events, **effort)
        folder, splits, model = Path(trainer.default_root_dir), splits_under_test(trainer), module.to_model()
        window = typical_window(splits.test, self.events)
        sample, rows = sample_of(splits.test, MOST_RESIDUALS)
        predict = partial(
            predict_each, events=sample, num_samples=PARTICLES,
            seed=module.seed, within_window=splits.fixed_end, quantiles=(),
        )  # fmt: skip
        scored = _headline(trainer) if module.within_window == splits.fixed_end else None
        if splits.spatial:
            scored, rows = module.test_scores, list(range(len(module.test_scores)))
        with held_doubts() as doubts:
            predictions = predict(model) if scored is None else scored.iloc[rows]
            posterior = sample_posterior(
                model, window, self.num_samples, module.seed, chains=CHAINS, thin=self.thin
            )
            mixing = check_mixing(posterior)
        checks = _summarise(predictions, mixing, [*doubts, *(f"The {n}" for n in module.process.at_bounds())])
        checks |= {"sequence": window.name, "acceptance": posterior.acceptance}
        checks["hidden_causes"] = None if splits.spatial else _gain_of_hidden(module, predictions, predict)
        write_json(folder / "checks.json", strict_json(checks))
        save_figure(plot_checks(predictions, posterior), folder / "checks.png")
        to_axis = axis_of(recorded_clock(splits.record))
        figure = plot_clusters(model, explain_sampled(posterior, module.seed), to_axis)
        save_figure(figure, folder / "clusters.png")
        for dashboard in dashboards(trainer):
            dashboard.log_image("checks/figure", folder / "checks.png")
            dashboard.log_image("checks/clusters", folder / "clusters.png")
            dashboard.log_summary({f"checks/{key}": checks[key] for key in ("ks_statistic", "ks_p_value")})
        for doubt in checks["warnings"]:
            warnings.warn(doubt, FitWarning, stacklevel=1)


def _headline(trainer: Any) -> pd.DataFrame | None:
    """The predictions that `BudgetCurves` has scored, unless too few particles would fail a sound model."""
    for curves in trainer.callbacks:
        if isinstance(curves, BudgetCurves):
            is_enough = curves.filter_particles == "auto" or curves.filter_particles >= PARTICLES
            return curves.headline if is_enough else None
    return None


def _summarise(predictions: pd.DataFrame, mixing: pd.DataFrame, doubts: list[str]) -> dict[str, Any]:
    test = residual_test(predictions)
    if test.p_value < LEAST_P_VALUE:
        doubts.append(
            f"The residuals fail the KS test (p = {test.p_value:.1g}): predicted chances of an event by a "
            f"given time are off by up to {test.statistic:.1%}."
        )
    return {
        "format_version": FORMAT_VERSION,
        "events": len(predictions),
        "ks_statistic": test.statistic,
        "ks_p_value": test.p_value,
        "coverage": {str(level): share for level, share in interval_coverage(predictions).items()},
        "mixing": mixing.to_dict("records"),
        "warnings": doubts,
    }


def _gain_of_hidden(
    module: Any, predictions: pd.DataFrame, predict: Callable[[DNSP], pd.DataFrame]
) -> dict[str, Any] | None:
    """The log-likelihood per event with hidden causes, minus that without: in the test, and when choosing."""
    if not module.choice.get("rival"):
        return None
    rival = DNSP.from_dict(module.choice["rival"])
    with held_doubts():  # They would be about a model that nobody uses.
        theirs = predict(rival)
    pair = (theirs, predictions) if rival.hidden else (predictions, theirs)
    plain, *hidden = (one["log_likelihood"] - one["penalty"] for one in module.choice["tried"])
    return {"test": paired_interval(*pair, seed=module.seed)._asdict(), "training": max(hidden) - plain}
