"""Where training on point patterns starts: at clusters that match the pair correlation."""

import math
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from nsplightning.events import Splits
from nsplightning.events.weighted_region import UNIFORM
from nsplightning.model import DNSP, Edge
from nsplightning.model.laws import TopRate
from nsplightning.model.population import Population
from nsplightning.numerics.pairs import count_pairs
from nsplightning.training.held_out import thinned
from nsplightning.training.population import mean_density
from nsplightning.training.process import Bounds
from nsplightning.training.settings import ModelOptions
from nsplightning.training.start import Clustering, layered_start

RINGS, SPREADS = 24, 16  # the grids of distances and of spreads
CLUSTERED_SHARE = 0.9  # of the points at the start, where there is a background
FAMILY_SIZES = (1.0, 200.0)  # the least and the most at the start, since a flat correlation fixes none
PRODUCTIVITY = 4.0  # near the Thomas process, whose families are all alike
# A second layer's gain. Thomas patterns of 250 points seldom pass this, and two layers of 180 give over 90.
SECOND_SCALE_CHI_SQUARE = 20.0
FEWEST_GAMMA_PATTERNS = 5  # Fewer do not show how the top rate varies between them.


class CorrelationFit(NamedTuple):
    """From the bottom up, each layer's spread and the rate of its events; and the χ² of the rings' pairs."""

    spreads: list[float]
    rates: list[float]
    misfit: float


def _correlation_fit(
    splits: Splits, bounds: Bounds, layers: int, population: Population | None, like: Edge | None = None
) -> CorrelationFit:
    """The layers that best match the pair correlation.

    A layer adds a Gaussian of twice the variance of its events' descendants, divided by its rate. If its
    spread is `like` an edge's mixture, it adds one for each pair of that mixture's Gaussians.
    """
    from scipy.optimize import nnls

    region = splits.train[0].region
    density = population.density(region) if population and region else UNIFORM
    spacing = math.sqrt(bounds.mean_gap)
    widest = math.sqrt(max(p.region.area for p in splits.train if p.region)) / 4
    least = min(max(bounds.spreads[0], spacing / 50), widest / 10)
    radii = np.geomspace(least, widest, RINGS + 1)
    pairs, expected = count_pairs(splits.train, radii, density)
    weights, best = expected / np.sqrt(pairs + expected + 1), (math.inf, [widest], [0.0])
    parts, widths = (np.array(like.mixture) / [1, like.spread]).T if like else np.ones((2, 1))
    shares, variances = np.outer(parts, parts).ravel(), np.add.outer(widths**2, widths**2).ravel()
    for totals in combinations(np.geomspace(least, widest / 2, SPREADS), min(layers, 2)):
        if len(totals) == 1 or totals[1] > 2 * totals[0]:
            beyond = (
                np.exp(-(radii[:, None] ** 2) / (2 * np.square(totals)[:, None, None] * variances)) @ shares
            )
            shapes = -np.diff(beyond) / (np.pi * np.diff(radii**2))
            heights, error = nnls((shapes * weights).T, (pairs / np.maximum(expected, 1e-300) - 1) * weights)
            best = min(best, (error, list(totals), heights.tolist()))
    steps = np.linspace(0, len(best[1]) - 1, layers)
    widths = np.exp(np.interp(steps, range(len(best[1])), np.log(best[1])))
    heights = np.interp(steps, range(len(best[1])), best[2])
    spreads, rates = np.sqrt(np.diff(widths**2, prepend=0.0)), 1 / np.maximum(heights, 1e-300)
    return CorrelationFit(spreads.tolist(), rates.tolist(), best[0] ** 2)


def has_two_scales(splits: Splits, bounds: Bounds, leader: DNSP) -> bool:
    """Whether the pair correlation leaves room for a second layer, whose trial takes most of a fit's time."""
    one = _correlation_fit(splits, bounds, 1, leader.population, next(iter(leader.hidden_edges), None))
    return (
        one.misfit - _correlation_fit(splits, bounds, 2, leader.population).misfit > SECOND_SCALE_CHI_SQUARE
    )


def with_gamma_decided(splits: Splits, options: ModelOptions) -> ModelOptions:
    if options.gamma != "auto":
        return options
    return replace(options, gamma=len(splits.train) >= FEWEST_GAMMA_PATTERNS)


def pattern_start(
    splits: Splits, options: ModelOptions, bounds: Bounds, layers: int, population: Population | None = None
) -> DNSP:
    """It expects as many points as there are, even if some patterns lie where more people live."""
    start = _start_at_mean_rate(splits, options, bounds, layers, population)
    return thinned(start, 1 / mean_density(population, splits.train))


def _start_at_mean_rate(
    splits: Splits, options: ModelOptions, bounds: Bounds, layers: int, population: Population | None
) -> DNSP:
    region = splits.train[0].region
    options = with_gamma_decided(splits, options)
    if not layers:
        rates = layered_start(splits, options, 1, Clustering(1.0, 0.0, CLUSTERED_SHARE, 1.0)).steady_rates()
        background = {kind: rates[kind] for kind in splits.types}
        return DNSP(splits.types, {}, [], background, region=region, population=population, timed=False)
    share = CLUSTERED_SHARE if options.background else 1.0
    spreads, top_rates, _ = _correlation_fit(splits, bounds, layers, population)
    sizes, below = [], share / bounds.mean_gap
    for rate in top_rates:
        sizes.append(float(np.clip(below / rate, *FAMILY_SIZES)))
        below /= sizes[-1]
    model = layered_start(splits, options, layers, Clustering(sizes[-1], 0.0, share, spreads[0]))
    depth, edges = dict.fromkeys(model.observed, 0), list[Edge]()
    for edge in reversed(model.edges_downward()):
        layer, depth[edge.parent] = depth[edge.child], depth[edge.child] + 1
        p = edge.p if edge.parent in model.tops else sizes[layer]
        edges.insert(0, replace(edge, p=p, spread=spreads[layer]))
    lower = math.prod(sizes[:-1])
    return model.replace(
        edges=edges,
        top_rate={node: TopRate.of(top.mean / lower, top.shape).value for node, top in model.tops.items()},
        productivity=dict.fromkeys(model.tops, PRODUCTIVITY) if options.productivity else None,
        population=population,
    )


def pattern_steps(model: DNSP, steps: int) -> int:
    """Of so many steps, a single layer needs half: it starts near its optimum, and its chain mixes well."""
    return steps if len(model.hidden) > len(model.tops) else math.ceil(steps / 2)
