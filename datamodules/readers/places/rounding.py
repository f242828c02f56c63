"""Places are rounded, or moved to an address, so they repeat. A spread would collapse onto them."""

from collections.abc import Iterable

import numpy as np

from nsplightning.events.projection import Floats

STEPS = [digit * 10.0**power for power in range(4, -10, -1) for digit in (5, 2.5, 2, 1)]
ARC_STEPS = [1 / 60, 1 / 600, 1 / 3600, 1 / 6000]  # Minutes and seconds, written with some four decimals.
SHARE_ON_GRID = 0.99
FEWEST_VALUES = 4
COMMON_REPEATS, FEWEST_REPEATED = 0.02, 5
KM_PER_DEGREE = 111.2


def rounding_step(coordinates: Floats, *, in_degrees: bool) -> float:
    """The coarsest round step on which both coordinates lie, in the model's unit; or 0."""
    step = min(_step(values, STEPS + ARC_STEPS * in_degrees) for values in coordinates.T)
    return step * (KM_PER_DEGREE if in_degrees else 1)


def _step(values: Floats, steps: list[float]) -> float:
    distinct = np.unique(values)
    if len(distinct) < FEWEST_VALUES:
        return 0.0
    # Counted from one of them, since the centres of cells lie half a step off the round numbers.
    offsets, noise = distinct - distinct[len(distinct) // 2], 8 * np.spacing(np.abs(distinct).max())
    for step in sorted(steps, reverse=True):
        error = np.abs(offsets - step * np.round(offsets / step))
        room = min(step / 100, 1e-4) if step in ARC_STEPS else noise
        if step > 100 * noise and (error <= room).mean() >= SHARE_ON_GRID:
            return step
    return 0.0


def repeat_distance(groups: Iterable[Floats]) -> tuple[int, float]:
    """How many places repeat another of their group, and about how far apart the rounded places lie.

    That is the usual distance from a repeated place to the nearest other one. Where repeats are rare, they
    prove little and do little harm, so it is one of the shortest distances between any neighbours.
    """
    counted = [np.unique(places, axis=0, return_counts=True) for places in groups]
    repeats = sum(int(counts.sum()) - len(counts) for _, counts in counted)
    if not (repeating := [(own, counts) for own, counts in counted if 1 < len(own) < counts.sum()]):
        return repeats, 0.0
    from scipy.spatial import KDTree  # Slow to import.

    nearest = np.concatenate([KDTree(own).query(own, k=[2])[0][:, 0] for own, _ in repeating])
    is_repeated = np.concatenate([counts > 1 for _, counts in repeating])
    share = is_repeated.sum() / sum(len(own) for own, _ in counted)
    if share >= COMMON_REPEATS and is_repeated.sum() >= FEWEST_REPEATED:
        return repeats, float(np.median(nearest[is_repeated]))
    return repeats, float(np.quantile(nearest, min(share, 0.5)))
