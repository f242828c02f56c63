"""The forecasts of a count that an analyst would make without a model of events.

Both multiply a seasonal index by a level. Their spread is that of their own latest errors.
"""

from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

from nsplightning.numerics.arrays import Floats

RIVALS = {"seasonal": "the seasonal mean times the recent level", "smoothing": "exponential smoothing"}
MOST_PERIODS = 2000  # of the past, which is twelve weeks of hours
FEWEST_CYCLES = 3  # With fewer, an index is mostly noise.
MOST_CYCLES_IN_SEASON = 24  # where a cycle is no whole number of periods, as a week is not of two days
FEWEST_LEVEL_PERIODS = 7  # The recent level is that of the last season, or of so many periods.
SMOOTHING_WEIGHTS = (0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.55, 0.75, 1.0)
FEWEST_ERRORS, MOST_ERRORS = 8, 100


def season_length(cycles: Sequence[float], horizon: float, periods: int) -> int:
    """In horizons, the first of some cycles that a past of so many holds often enough; or else 1."""
    for cycle in cycles:
        ratio = Fraction(cycle / horizon).limit_denominator(MOST_CYCLES_IN_SEASON)
        if (
            np.isclose(float(ratio), cycle / horizon, rtol=1e-4)
            and FEWEST_CYCLES * ratio.numerator <= periods
        ):
            return ratio.numerator
    return 1


def rival_draws(past: Floats, season: int) -> dict[str, Floats]:
    """By rival, equally likely values of the next count. There are none if the past is too short.

    Args:
        past: The counts of consecutive periods, with NaN for those that were not recorded.
    """
    is_known = np.isfinite(past)
    if is_known.sum() <= FEWEST_ERRORS:
        return {}
    phases = np.arange(len(past) + 1) % season
    totals, periods = (np.bincount(phases[:-1][is_known], w, season) for w in (past[is_known], None))
    # A tenth of a period at the overall mean keeps a phase that has been empty from an index of 0.
    index = ((totals + 0.1 * max(past[is_known].mean(), 1e-9)) / (periods + 0.1))[phases]
    table = pd.DataFrame({"count": past, "index": index[:-1]})[is_known]
    counts, indices = past[is_known], np.append(table["index"], index[-1])

    def forecasts(average: Callable[[pd.DataFrame], Any]) -> Floats:
        """Of each recorded period but the first, and of the next one, by the level up to the one before."""
        means = average(table).mean().to_numpy()
        return means[:, 0] / means[:, 1] * indices[1:]

    def draws(expected: Floats) -> Floats:
        errors = (counts[1:] - expected[:-1]) / np.sqrt(expected[:-1] + 1)
        return np.maximum(expected[-1] + np.sqrt(expected[-1] + 1) * errors[-MOST_ERRORS:], 0.0).round()

    recent = forecasts(lambda rows: rows.rolling(max(season, FEWEST_LEVEL_PERIODS), min_periods=1))
    smoothed = [forecasts(lambda rows: rows.ewm(alpha=weight)) for weight in SMOOTHING_WEIGHTS]  # noqa: B023
    best = min(smoothed, key=lambda expected: np.square(counts[1:] - expected[:-1]).sum())
    return {"seasonal": draws(np.maximum(recent, 0.0)), "smoothing": draws(best)}
