"""Smooth rivals of a pattern's clusters, where no population is given: a trend, and a density map."""

import math
from collections.abc import Sequence

import numpy as np

from nsplightning.events import EventSequence
from nsplightning.model import DNSP
from nsplightning.model.plane import weighted
from nsplightning.model.population import Population
from nsplightning.numerics.arrays import Floats
from nsplightning.training.density import smooth_density
from nsplightning.training.population import trend_of
from nsplightning.training.selection.hidden import TRIAL_POINT_SHARE, HiddenSearch, by_point
from nsplightning.training.selection.search import HELD_OUT, Score, improves

# The chance that clusters alone seem to make a trend. It is small, since a trend hides some of them.
TREND_CHANCE = 0.001
SIMULATIONS = 60


def likeliest_trend(plain: DNSP, patterns: Sequence[EventSequence], *, is_forced: bool) -> Population | None:
    """A plane or a quadratic surface, if either earns Schwarz's penalty among independent points."""

    def penalised(trend: Population | None) -> float:
        model, total = plain.replace(population=trend), 0.0
        for pattern in patterns:
            assert pattern.region and pattern.locations is not None
            region = weighted(model, "background", pattern.region)
            total += np.log(region.density.at(pattern.locations) / region.area).sum()
        return total - (len(trend.effects) if trend else 0) * math.log(sum(map(len, patterns))) / 2

    trends = [trend_of(patterns, degree) for degree in (1, 2)]
    return max(trends if is_forced else [None, *trends], key=penalised)


def exceeds_clusters(clustered: DNSP, patterns: Sequence[EventSequence], seed: int) -> bool:
    """Whether a model's trend is more than its clusters give by chance: Hotelling's test on simulations."""
    from scipy.stats import f

    assert clustered.population
    powers, even = clustered.population.covariates.values(), clustered.replace(population=None)

    def means(some: Sequence[EventSequence]) -> Floats:
        places = np.concatenate([pattern.locations for pattern in some])
        return np.array([power.at(places).sum() for power in powers]) / max(len(places), 1)

    seeds = np.random.default_rng(seed).integers(2**62, size=(SIMULATIONS, len(patterns))).tolist()
    simulated = np.array(
        [
            means([even.simulate(seed=s, region=p.region) for s, p in zip(row, patterns, strict=True)])
            for row in seeds
        ]
    )
    distance, count = means(patterns) - simulated.mean(axis=0), len(powers)
    squared = distance @ np.linalg.pinv(np.cov(simulated.T)) @ distance
    statistic = squared * SIMULATIONS * (SIMULATIONS - count) / (count * (SIMULATIONS**2 - 1))
    return bool(f.sf(statistic, count, SIMULATIONS - count) < TREND_CHANCE)


def density_map_is_level(search: HiddenSearch) -> bool:
    """Whether the chosen model has no clear lead on held-out points over each type's kernel density."""
    terms = []
    for seen, unseen in zip(search.trained, search.scored, strict=True):
        assert seen.region and seen.locations is not None and unseen.locations is not None
        rates = np.full(len(unseen), 0.5 / seen.region.area)
        for kind in set(seen.types) & set(unseen.types):
            places, own = seen.locations[seen.types == kind], unseen.types == kind
            density = smooth_density(places, seen.region, search.splits.space_resolution / 2)
            rates[own] = len(places) * density.at(unseen.locations[own])
        expected = len(seen) * (1 - TRIAL_POINT_SHARE) / TRIAL_POINT_SHARE
        terms.append(by_point(np.append(np.log(rates / TRIAL_POINT_SHARE), -expected)))
    return not improves(search.chosen.score._replace(penalty=0.0), Score(np.concatenate(terms)), HELD_OUT)
