"""What a pattern's test points are compared with. Like the model, each is given the training points."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nsplightning.events import EventSequence, Splits
from nsplightning.inference.predictable.densities import density_at, mass_function
from nsplightning.model import Map
from nsplightning.numerics.arrays import Floats
from nsplightning.training.population import population_of
from nsplightning.training.selection.em import PRIOR_EVENTS

PATTERN_BASELINES = ("uniform", "population", "density_map")
FLOORS, BANDWIDTHS = (0.001, 0.01, 0.03, 0.1, 0.3), 24
FINEST = 0.05  # of the distance between points that lie evenly


def fit_pattern_baseline(name: str, splits: Splits) -> tuple[list[Floats], dict[str, Any]]:
    """The `held_out_terms` of each pattern's test points, and what was chosen on the validation points."""
    chosen = _choose(splits) if name == "density_map" else {}
    population = population_of(splits) if name == "population" else None
    terms, share = [], splits.shares[0]
    for seen, unseen in zip(splits.train, splits.test, strict=True):
        assert seen.region is not None and unseen.locations is not None
        counts = np.bincount(seen.type_indices(splits.types), minlength=len(splits.types)) + PRIOR_EVENTS
        rates = counts[unseen.type_indices(splits.types)] / (share * seen.region.area)
        if population:
            rates = rates * population.density(seen.region).at(unseen.locations)
        elif chosen:
            floor = chosen["uniform_share"]
            rates = rates * (floor + (1 - floor) * _density(seen, unseen, chosen["bandwidth"]))
        terms.append(np.append(np.log(rates), -counts.sum() * splits.shares[2] / share))
    return terms, chosen


def _choose(splits: Splits) -> dict[str, float]:
    regions = [pattern.region for pattern in splits.train if pattern.region]
    spacing = math.sqrt(sum(region.area for region in regions) / sum(map(len, splits.train)))
    least, most = max(FINEST * spacing, splits.space_resolution / 2), max(region.width for region in regions)

    def densities(bandwidth: float) -> Floats:
        pairs = zip(splits.train, splits.val, strict=True)
        return np.concatenate([_density(seen, unseen, bandwidth) for seen, unseen in pairs])

    bandwidth, floor = best_smoothing(densities, least, most, FLOORS)
    return {"bandwidth": bandwidth, "uniform_share": floor}


def best_smoothing(
    densities: Callable[[float], Floats], least: float, most: float, floors: Sequence[float]
) -> tuple[float, float]:
    """The likeliest bandwidth and uniform share, given a bandwidth's `densities` at held-out points."""
    scores: dict[tuple[float, float], float] = {}
    for bandwidth in np.geomspace(least, most, BANDWIDTHS).tolist():
        values = densities(bandwidth)
        scores |= {(bandwidth, floor): np.log(floor + (1 - floor) * values).sum() for floor in floors}
    return max(scores, key=scores.__getitem__)


def _density(seen: EventSequence, unseen: EventSequence, bandwidth: float) -> Floats:
    """At each unseen point, the density of its type's seen points. Its mean over the region is 1."""
    assert seen.region is not None and seen.locations is not None and unseen.locations is not None
    density = np.ones(len(unseen))
    for kind in set(seen.types) & set(unseen.types):
        centres, own = seen.locations[seen.types == kind], unseen.types == kind
        # Diggle's correction: each point gives all of its weight to the region.
        areas = seen.region.area / len(centres) / mass_function(seen.region, bandwidth)(centres)
        chart = Map("", 1.0, centres.tolist(), [bandwidth] * len(centres), areas.tolist())
        density[own] = density_at(chart, unseen.locations[own])
    return density
