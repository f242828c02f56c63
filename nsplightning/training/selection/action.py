"""Whether a pattern's population multiplies its hidden causes or their children.

Given the training points, both predict the others alike, and the filter is too noisy to tell them apart. But
they differ in where families lie and how large they are there. So both are fitted to the same sampled
families. Those come from the present model, so by Jensen's inequality the other's lead is understated.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nsplightning.events import EventSequence, Region
from nsplightning.inference.declustering.families import HIDDEN, draw_families
from nsplightning.inference.declustering.triggers import Triggers
from nsplightning.inference.encoding import encode
from nsplightning.inference.hidden.graph import graph_of
from nsplightning.inference.hidden.rasters import causes_at_knots
from nsplightning.inference.hidden.state import row_order
from nsplightning.inference.mcmc.posterior import sample_posterior
from nsplightning.model import DNSP
from nsplightning.model.laws import PRODUCTIVITY_RANGE, TopRate, log_moment
from nsplightning.model.plane import weighted
from nsplightning.model.population import Population
from nsplightning.numerics.arrays import Floats, Integers
from nsplightning.numerics.random import new_rng
from nsplightning.training.population import acting_the_other_way

SAMPLES, BURN_IN, THIN = 8, 40, 4
LEAD_NATS = 3.0  # odds of 20 to 1
POISSON_SHAPE = 1e4  # the productivity of families that are all alike


class Families(NamedTuple):
    """Those of one pattern, over all samples."""

    region: Region
    causes: Floats  # the place of each hidden event that has children
    sizes: Integers
    points: Floats
    clustered: Floats  # by point, the share of the samples in which it has a hidden parent


def _sample_families(model: DNSP, pattern: EventSequence, seed: int) -> Families:
    assert pattern.region and pattern.locations is not None
    graph, order = graph_of(model, pattern.region), row_order(encode(model, pattern))
    rng, causes, sizes, clustered = new_rng(seed, "action"), [], [], np.zeros(len(pattern))
    for sample in sample_posterior(model, pattern, SAMPLES, seed, burn_in=BURN_IN, thin=THIN).samples:
        assert sample.places is not None
        family, cause = draw_families(graph, sample, order, Triggers.none(len(order)), 0, rng)
        roots, counts = np.unique(family[cause == HIDDEN], return_counts=True)
        causes.append(sample.places.T[roots])
        sizes.append(counts)
        clustered += (cause == HIDDEN) / SAMPLES
    return Families(
        pattern.region, np.concatenate(causes), np.concatenate(sizes), pattern.locations, clustered
    )


def _fitted(model: DNSP, patterns: Sequence[Families]) -> tuple[DNSP, float]:
    """With the likeliest rate, size and productivity; and its log-likelihood, up to a constant."""
    from scipy import special
    from scipy.optimize import minimize

    ((node, top),) = model.tops.items()
    placed, expected, knots, areas = 0.0, [], [], []
    for region, causes, _, points, clustered in patterns:
        placed += np.log(model.density_of("causes").at(causes)).sum() / SAMPLES
        placed += clustered @ np.log(model.density_of("children").at(points))
        placed += (1 - clustered) @ np.log(model.density_of("background").at(points))
        seen, graph = weighted(model, "children", region), graph_of(model, region)
        expected.append(sum(edge.p * edge.share_inside(seen, causes) for edge in model.edges))
        plane = graph.plane
        knots.append(np.tensordot(graph.links["p"], plane.fields, 1).ravel())
        cells = np.full(plane.fields.shape[1:], plane.dx * plane.dy) * causes_at_knots(model, region, plane)
        areas.append(cells.ravel())
    sizes = np.concatenate([one.sizes for one in patterns])
    expected_sizes, at_knots, cell_areas = np.hstack(expected), np.hstack(knots), np.hstack(areas)
    count, size = len(sizes) / SAMPLES, sum(edge.p for edge in model.edges)

    def exposure(growth: float, shape: float) -> float:
        """The causes with children that a rate of 1 gives."""
        return float(cell_areas @ -np.expm1(-shape * np.log1p(growth * at_knots / shape)))

    def loss(logs: Floats) -> float:
        growth, shape = np.exp(logs)
        by_family = sizes * np.log(growth * size) + log_moment(shape, sizes, growth * expected_sizes, special)
        return float(-by_family.sum() / SAMPLES + count * np.log(exposure(growth, shape)))

    shapes = np.log(PRODUCTIVITY_RANGE if model.productivity else [POISSON_SHAPE] * 2)
    best = minimize(loss, [0.0, shapes.mean()], bounds=[(-5, 5), shapes], tol=1e-5)
    growth, shape = np.exp(best.x).tolist()
    fitted = model.replace(
        edges=[edge.scaled(growth) for edge in model.edges],
        top_rate={node: TopRate.of(count / exposure(growth, shape), top.shape).value},
        productivity=dict.fromkeys(model.productivity, shape),
    )
    return fitted, placed - best.fun


def likelier_action(
    model: DNSP, population: Population, patterns: Sequence[EventSequence], seed: int
) -> DNSP | None:
    """A model of one hidden node with its population acting the other way, if that is clearly likelier.

    Args:
        population: With the effects of a Poisson regression, which hold for both ways.
    """
    assert model.population
    families = [_sample_families(model, pattern, seed) for pattern in patterns]
    if not any(len(one.sizes) for one in families):
        return None
    unbiased = model.replace(population=replace(population, acts_on=model.population.acts_on))
    (_, present), (other, changed) = (
        _fitted(one, families) for one in (model, acting_the_other_way(unbiased))
    )
    return other if changed > present + LEAD_NATS else None
