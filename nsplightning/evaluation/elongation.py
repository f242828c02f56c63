"""Whether a pattern's clusters are longer than they are wide, which the model's round spreads cannot be.

Training then covers each with a chain of small round clusters. That fits the pair correlation, which ignores
directions. But a point's neighbours lie along one line more than in patterns from the model.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nsplightning.evaluation.correlation import cropped
from nsplightning.events import EventSequence, PointPattern
from nsplightning.model import DNSP
from nsplightning.numerics.arrays import Floats

NEIGHBOURS = np.array([4, 8, 16])  # the numbers of nearest ones at which alignment is measured
SIMULATIONS = 30
FEWEST_POINTS, MOST_POINTS = 40, 2000  # Of more, the largest patterns or a part of one are examined.
LEAST_DEVIATIONS = 3.5  # of the simulations. Round clusters pass this in 1% of patterns at most.
LEAST_EXCESS = 0.04  # of alignment, so that thousands of points do not make a trifle a finding


class Elongation(NamedTuple):
    """The alignment in the data and in the mean simulation, at the most telling number of `neighbours`."""

    neighbours: int
    observed: float
    simulated: float
    deviations: float

    @property
    def is_clear(self) -> bool:
        return self.deviations > LEAST_DEVIATIONS and self.observed - self.simulated > LEAST_EXCESS

    @property
    def warning(self) -> str:
        return (
            f"The clusters are elongated, or the points lie along lines: a point's {self.neighbours} nearest "
            f"neighbours have an alignment of {self.observed:.2f}, against {self.simulated:.2f} in patterns "
            "from the model. Its clusters are round, so it may cover each real one with several. Do not rely "
            "on their number, size or spread. If all lie one way, shrink the coordinates that way, and fit "
            "again."
        )


def alignment(patterns: Sequence[EventSequence], resolution: float) -> Floats:
    """By NEIGHBOURS, the mean cosine of twice the angle that two of them make at a point. On a line it is 1.

    Those within twice the `resolution` are left out, since rounding sets their directions.
    """
    from scipy.spatial import KDTree

    by_point = [np.zeros((1, len(NEIGHBOURS)))]
    for places in (pattern.locations for pattern in patterns):
        if places is None or len(places) <= NEIGHBOURS[-1]:
            continue
        distances, rows = KDTree(places).query(places, NEIGHBOURS[-1] + 1)
        is_apart = distances > 2 * resolution
        steps = (places[rows] - places[:, None]) @ [1, 1j]
        sums = (is_apart * np.exp(2j * np.angle(steps))).cumsum(axis=1)[:, NEIGHBOURS]
        counts = is_apart.cumsum(axis=1)[:, NEIGHBOURS]
        by_point.append((np.abs(sums) ** 2 - counts) / np.maximum(counts * (counts - 1), 1))
    return np.concatenate(by_point).mean(axis=0)


def elongation_of(
    model: DNSP, patterns: Sequence[PointPattern], resolution: float, seed: int
) -> Elongation | None:
    """None if the model has no clusters, or the points are too few."""
    largest = sorted(patterns, key=len, reverse=True)
    count = int(np.searchsorted(np.cumsum(list(map(len, largest))), MOST_POINTS)) + 1
    chosen = [cropped(pattern, MOST_POINTS) for pattern in largest[:count] if len(pattern) >= FEWEST_POINTS]
    if not (model.hidden and chosen):
        return None
    seeds = np.random.default_rng(seed).integers(2**62, size=(SIMULATIONS, len(chosen))).tolist()
    simulated = np.array(
        [
            alignment(
                [model.simulate(seed=s, region=one.region) for s, one in zip(row, chosen, strict=True)],
                resolution,
            )
            for row in seeds
        ]
    )
    observed, usual = alignment(chosen, resolution), simulated.mean(axis=0)
    deviations = (observed - usual) / np.maximum(simulated.std(axis=0, ddof=1), 1e-9)
    best = int(deviations.argmax())
    return Elongation(int(NEIGHBOURS[best]), *(float(row[best]) for row in (observed, usual, deviations)))
