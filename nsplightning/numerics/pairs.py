"""How many pairs of a pattern's points lie at each distance, beside how many would by chance."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from nsplightning.events import EventSequence, Region
from nsplightning.events.raster import Raster
from nsplightning.events.weighted_region import UNIFORM, WeightedRegion
from nsplightning.numerics.arrays import Floats

PROBES = 2000
MOST_POINTS = 20_000  # Of more, so many are counted.


class Pairs(NamedTuple):
    """By ring of distances. `found / expected` estimates the pair correlation."""

    found: Floats
    expected: Floats


@lru_cache(maxsize=16)
def _staying(region: Region, density: Raster, distances: tuple[float, ...]) -> Floats:
    """For a step of each length from a random point, the mean probability density of a point at its end."""
    rng, whole = np.random.default_rng(0), WeightedRegion(region, density)
    places, angles = whole.draw(rng, PROBES), rng.uniform(0, 2 * np.pi, PROBES)
    steps = np.column_stack([np.cos(angles), np.sin(angles)])
    ends = (places + distance * steps for distance in distances)
    return np.array([(region.contains(end) * density.at(end)).mean() for end in ends]) / whole.area


def count_pairs(patterns: Sequence[EventSequence], radii: Floats, density: Raster = UNIFORM) -> Pairs:
    """Ordered pairs of any types between each two of the radii, summed over the patterns.

    Args:
        density: That which independent points would follow.
    """
    from scipy.spatial import KDTree

    found, expected = np.zeros((2, len(radii) - 1))
    for pattern in patterns:
        assert pattern.locations is not None and pattern.region is not None
        if len(pattern) > 1:
            tree = KDTree(np.random.default_rng(0).permutation(pattern.locations)[:MOST_POINTS])
            found += np.diff(tree.count_neighbors(tree, radii))
            rings = (
                np.pi
                * np.diff(radii**2)
                * _staying(pattern.region, density, tuple((radii[1:] + radii[:-1]) / 2))
            )
            expected += tree.n * (tree.n - 1) * rings
    return Pairs(found, expected)
