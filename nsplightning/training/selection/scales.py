"""The data's own time scales, distances and magnitudes, from which candidates build their bases."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq
from scipy.spatial import KDTree

from nsplightning.events import EventSequence, Splits
from nsplightning.model import MagnitudeLaw
from nsplightning.numerics.arrays import Floats

ROUNDED_REPEAT_SHARE = 0.005  # If more of the places repeat an earlier one exactly, they were rounded.
LEAST_SPREAD_STEPS = 0.6  # Such a Gaussian gains under 0.4% from its events' lying on a lattice.
EXPONENT_SHARES = (0.5, 1.0)  # of the rate at which larger magnitudes become rarer; past it, means diverge
FEWEST_MAGNITUDES = 20  # Fewer give no law.
PLACEHOLDER_QUARTILE_RANGES = 15  # A magnitude so far from the median is a placeholder, such as −999.
BELOW_THRESHOLD_SHARE = 0.05  # of magnitudes, so that no stray small one sets a law's threshold


class TimeScales:
    """Measured on the training windows.

    Attributes:
        gaps: The positive ones between events.
        longest_past: From a window's end back to the start of its history.
        oldest: From a window's end back to its origin.
        origin: That of the log, if the windows are consecutive parts of one.
    """

    def __init__(self, splits: Splits) -> None:
        windows = splits.train
        gaps = np.concatenate([np.diff(window.times) for window in windows])
        self.gaps = gaps[gaps > 0]
        self.shortest = max(float(np.quantile(self.gaps, 0.001)), splits.resolution)
        self.longest_past = max(window.end - window.place_in_log()[0].start for window in windows)
        self.oldest = max(window.end - window.origin for window in windows)
        origins = {window.origin for window in windows}
        is_one_log = len(origins) == 1 and all(a.end <= b.start for a, b in pairwise(windows))
        self.origin = origins.pop() if is_one_log else None


def time_covered(windows: Sequence[EventSequence], times: Floats) -> Floats:
    """How much time the windows cover, all together, up to each of some times."""
    bounds = np.array([(window.start, window.end) for window in windows]).ravel()
    order = np.argsort(bounds, kind="stable")
    open_windows = np.where(order % 2, -1, 1).cumsum()[:-1]
    return np.interp(times, bounds[order], np.append(0.0, (open_windows * np.diff(bounds[order])).cumsum()))


def least_spread(splits: Splits) -> float:
    """Narrow enough for the closest events, and too wide to single out a place that rounding repeats."""
    windows, region, step = splits.train, splits.train[0].region, splits.space_resolution
    assert region is not None
    places = np.concatenate([window.locations for window in windows])
    distinct, counts = np.unique(places, axis=0, return_counts=True)
    if len(distinct) < 2:
        return max(region.width / 16, LEAST_SPREAD_STEPS * step)
    nearest = KDTree(distinct).query(distinct, [2])[0][:, 0]
    jumps = np.hypot(*np.diff(places, axis=0).T)
    close = min(np.quantile(nearest, 0.1), np.quantile(jumps[jumps > 0], 0.01))
    if len(distinct) < (1 - ROUNDED_REPEAT_SHARE) * len(places):
        step = max(step, np.median(nearest[counts > 1]))
    return float(max(close, LEAST_SPREAD_STEPS * step, 1e-6 * region.width))


def magnitude_laws(
    windows: Sequence[EventSequence], types: Sequence[str]
) -> tuple[dict[str, MagnitudeLaw], list[float]]:
    """Each type's law, and the exponents that are worth trying. Both are empty without magnitudes."""
    marked = [window for window in windows if window.magnitudes is not None]
    values = np.concatenate([[], *(window.magnitudes for window in marked)])
    kinds = np.concatenate([[], *(window.type_indices(types) for window in marked)])[np.isfinite(values)]
    values = values[np.isfinite(values)]
    if len(values) >= FEWEST_MAGNITUDES:
        low, high = np.quantile(values, [0.25, 0.75])
        usual = np.abs(values - np.median(values)) <= PLACEHOLDER_QUARTILE_RANGES * (high - low or np.inf)
        values, kinds = values[usual], kinds[usual]
    if len(values) < FEWEST_MAGNITUDES or not len(large := values[values > np.median(values)]):
        return {}, []
    decay, laws = 1 / (large.mean() - np.median(values)), {}
    for kind, name in enumerate(types):
        sizes = values[kinds == kind]
        if len(sizes) >= FEWEST_MAGNITUDES and sizes.max() > np.quantile(sizes, BELOW_THRESHOLD_SHARE):
            laws[name] = _law(sizes, decay, is_largest=sizes.max() > np.quantile(values, 0.99))
    return laws, [share * decay for share in EXPONENT_SHARES]


def _law(values: Floats, decay: float, *, is_largest: bool) -> MagnitudeLaw:
    """The cap is the largest magnitude seen; past it by one mean excess, unless larger ones are other types.

    Small events are often missed, so the law is fitted to the weights that excitation uses, not to the mean.
    """
    low, high = float(np.quantile(values, BELOW_THRESHOLD_SHARE)), float(values.max())
    if is_largest:
        high += 1 / decay
    exponent, most = EXPONENT_SHARES[0] * decay, 200 / (high - low)
    wanted = np.exp(exponent * (values - low)).mean()

    def excess(rate: float) -> float:
        return MagnitudeLaw(low, rate, high).mean_weight(exponent) - wanted

    return MagnitudeLaw(low, brentq(excess, -most, most) if excess(most) < 0 < excess(-most) else decay, high)
