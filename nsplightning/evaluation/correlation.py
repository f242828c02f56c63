"""Whole patterns from their splits, and their pair correlation beside that of patterns from the model."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely

from nsplightning.events import EventSequence, PointPattern, Region, Splits
from nsplightning.model import DNSP
from nsplightning.numerics.arrays import Floats
from nsplightning.numerics.pairs import count_pairs
from nsplightning.numerics.parallel import thread_map

RINGS, SIMULATIONS = 20, 39  # The data is the lowest or the highest of 40 with a chance of 5%.
FEWEST_PAIRS = 10  # in the innermost ring


class Correlation(NamedTuple):
    """The pair correlation between each two `radii`: the data's, and a row for each simulation."""

    radii: Floats
    observed: Floats
    simulated: Floats

    @property
    def envelope(self) -> tuple[Floats, Floats]:
        return self.simulated.min(axis=0), self.simulated.max(axis=0)

    @property
    def outside(self) -> int:
        """At how many distances the data leaves the envelope."""
        low, high = self.envelope
        return int(((self.observed < low) | (self.observed > high)).sum())

    @property
    def is_extreme(self) -> bool:
        """Whether the data leaves the others' envelope at more distances than any simulation does."""
        curves = np.vstack([self.observed, self.simulated])
        others = (np.delete(curves, i, axis=0) for i in range(len(curves)))
        counts = [self._replace(observed=a, simulated=b).outside for a, b in zip(curves, others, strict=True)]
        return counts[0] > max(counts[1:])


def whole_patterns(splits: Splits) -> list[PointPattern]:
    """Each with all of its points, the largest first."""
    found = []
    for parts in zip(splits.train, splits.val, splits.test, strict=True):
        places, types = (np.concatenate([getattr(p, key) for p in parts]) for key in ("locations", "types"))
        assert parts[0].region is not None
        found.append(
            PointPattern(places, parts[0].region, types, parts[0].name.removesuffix("train").strip())
        )
    return sorted(found, key=len, reverse=True)


def cropped(pattern: PointPattern, points: int) -> PointPattern:
    """The pattern, or else a square of it with about so many points, round its most central one."""
    if len(pattern) <= points:
        return pattern
    offsets = pattern.locations - np.median(pattern.locations, axis=0)
    centre = pattern.locations[np.abs(offsets).max(axis=1).argmin()]
    reach = max(np.sort(np.abs(pattern.locations - centre).max(axis=1))[points], pattern.region.width / 1000)
    parts = shapely.get_parts(
        pattern.region.shape.intersection(shapely.box(*centre - reach, *centre + reach))
    )
    region = Region(shapely.union_all(parts[shapely.area(parts) > 0]))
    kept = region.contains(pattern.locations)
    return PointPattern(pattern.locations[kept], region, pattern.types[kept], pattern.name)


def pair_correlation(
    model: DNSP, patterns: Sequence[PointPattern], resolution: float, seed: int
) -> Correlation:
    """Of all types together. Distances begin where pairs are no longer rare, and above the rounding."""
    area, points = sum(one.region.area for one in patterns), sum(map(len, patterns))
    widest = math.sqrt(area / len(patterns)) / 4
    radii = np.geomspace(
        min(max(math.sqrt(area / points) / 50, 2 * resolution), widest / 10), widest, RINGS + 1
    )
    first = np.argmax(count_pairs(patterns, radii).found >= 2 * FEWEST_PAIRS)
    radii = np.geomspace(min(radii[first], widest / 10), widest, RINGS + 1)

    def of(some: Sequence[EventSequence]) -> Floats:
        found, expected = count_pairs(some, radii, model.density_of("background"))
        return found / np.maximum(expected, 1e-300)

    def simulated(number: int) -> Floats:
        seeds = np.random.default_rng([seed, number]).integers(2**62, size=len(patterns)).tolist()
        return of([model.simulate(seed=s, region=one.region) for s, one in zip(seeds, patterns, strict=True)])

    return Correlation(radii, of(patterns), np.array(thread_map(simulated, range(SIMULATIONS), "Simulating")))
