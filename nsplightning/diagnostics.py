"""The public path of `evaluation.diagnostics`."""

from nsplightning.evaluation.diagnostics import (
    Interval,
    ResidualTest,
    check_mixing,
    effective_sample_size,
    interval_coverage,
    paired_interval,
    r_hat,
    residual_test,
    score_interval,
)

__all__ = [
    "Interval", "ResidualTest", "check_mixing", "effective_sample_size", "interval_coverage",
    "paired_interval", "r_hat", "residual_test", "score_interval",
]  # fmt: skip
