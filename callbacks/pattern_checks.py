"""What `FitChecks` does for patterns: the pair correlation inside the model's envelope, and the mixing."""

import warnings
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer

from nsplightning.callbacks.dashboard import dashboards
from nsplightning.datamodules.readers import recorded_projection
from nsplightning.errors import FitWarning
from nsplightning.evaluation.correlation import cropped, pair_correlation, whole_patterns
from nsplightning.evaluation.diagnostics import check_mixing
from nsplightning.files import write_json
from nsplightning.inference.mcmc.posterior import sample_posterior
from nsplightning.reporting.budget import held_doubts
from nsplightning.reporting.checks import plot_correlation
from nsplightning.reporting.results import strict_json
from nsplightning.reporting.stored import FORMAT_VERSION
from nsplightning.reporting.style import save_figure
from nsplightning.training.batches import splits_of

MOST_POINTS, MOST_PATTERNS = 10_000, 20


def check_patterns(trainer: Trainer, module: Any, points: int, **effort: int) -> None:
    """Write checks.json and checks.png. Chains with that `effort` run on a square with so many points."""
    folder, splits, model = Path(trainer.default_root_dir), splits_of(trainer), module.to_model()
    patterns = whole_patterns(splits)
    # Evenly from the largest to the smallest, since the largest alone would be more clustered than most.
    step = max(-(-len(patterns) // MOST_PATTERNS), sum(map(len, patterns)) // MOST_POINTS, 1)
    chosen = [cropped(one, MOST_POINTS) for one in patterns[min(step, len(patterns) - 1) // 2 :: step]]
    with held_doubts() as doubts:
        found = pair_correlation(model, chosen, splits.space_resolution, module.seed)
        posterior = sample_posterior(model, cropped(patterns[0], points), seed=module.seed, **effort)  # type: ignore[arg-type]
        mixing = check_mixing(posterior)
    if found.is_extreme:
        doubts.append(
            f"The pair correlation leaves the model's envelope at {found.outside} of {len(found.observed)} "
            "distances, more than any simulated pattern does. The model misses how points cluster there."
        )
    doubts += [f"The {name}" for name in module.process.at_bounds()]
    low, high = found.envelope
    arrays = {"radii": found.radii, "observed": found.observed, "low": low, "high": high}
    curves = {name: values.tolist() for name, values in arrays.items()}
    checks = {
        "format_version": FORMAT_VERSION,
        "events": sum(map(len, chosen)),
        "pair_correlation": {"simulations": len(found.simulated), "outside": found.outside, **curves},
        "mixing": mixing.to_dict("records"),
        "acceptance": posterior.acceptance,
        "warnings": doubts,
    }
    write_json(folder / "checks.json", strict_json(checks))
    save_figure(
        plot_correlation(found, posterior, recorded_projection(splits.record).unit), folder / "checks.png"
    )
    for dashboard in dashboards(trainer):
        dashboard.log_image("checks/figure", folder / "checks.png")
    for doubt in doubts:
        warnings.warn(doubt, FitWarning, stacklevel=1)
