"""Sums of kernels over pairs of events, and their integrals, as torch can differentiate them.

The model and UNSP both need these: the model's kernels run from parent to child and forward in time, UNSP's
the other way. Each value comes with its derivatives by the logs of the edge's parameters, from the kernel at
slightly other ones. So a family of kernels or of spreads needs no gradient of its own.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from nsplightning.events import Region
from nsplightning.events.weighted_region import WeightedRegion
from nsplightning.inference.hidden.geometry import bell
from nsplightning.inference.hidden.state import Sample
from nsplightning.model import Edge
from nsplightning.model.edges import SPREAD_REACH
from nsplightning.numerics.arrays import Floats, Integers, Records, count_below
from nsplightning.numerics.jit import compiled
from nsplightning.numerics.links import LINK, Mesh, cell_of, tabulate, within_reach
from nsplightning.numerics.parallel import thread_map

STEP = 1e-6
SPREAD_STEP = 1e-3  # longer, since a detailed outline is simplified by the spread
COLUMNS = ("p", "k", "scale", "spread")  # of the compiled sums


class Group(NamedTuple):
    """One node's events in several samples, laid end to end."""

    times: Floats  # or keys
    weights: Floats
    offsets: Integers
    positions: Integers  # in the `Pooled` events
    places: Floats = np.empty((0, 0))  # a row of every x, and one of every y

    @classmethod
    def single(cls, locations: Floats, weights: Floats) -> "Group":
        """Points with no time. Sources must be sorted by x."""
        places = locations.T.copy()
        return cls(places[0], weights, np.array([0, len(weights)]), np.arange(len(weights)), places)


class Pooled:
    """All events of several samples, laid end to end."""

    def __init__(self, samples: Sequence[Sample]) -> None:
        self.sizes: Integers = np.diff(np.array([sample.offsets for sample in samples]))
        self.times = np.concatenate([sample.times for sample in samples])
        self.factors = np.concatenate([sample.factors for sample in samples])
        self.places = np.hstack(
            [np.empty((0, len(s.times))) if s.places is None else s.places for s in samples]
        )
        self.domains = [sample.domain for sample in samples if sample.domain]
        self.areas = np.array([sample.domain.area if sample.domain else 1.0 for sample in samples])
        self.durations = np.array([sample.duration for sample in samples])
        self.owner, self.node = np.divmod(
            np.repeat(np.arange(self.sizes.size), self.sizes.ravel()), self.sizes.shape[1]
        )
        self._positions = np.split(np.argsort(self.node, kind="stable"), self.sizes.sum(axis=0).cumsum()[:-1])

    def group(self, node: int, *, weighted: bool) -> Group:
        positions = self._positions[node]
        weights = self.factors[positions] if weighted else np.ones(len(positions))
        offsets, places = np.append(0, self.sizes[:, node].cumsum()), self.places.take(positions, axis=1)
        return Group(self.times[positions], weights, offsets, positions, places)

    def by_sample(self, values: torch.Tensor) -> torch.Tensor:
        return summed(values, self.owner, len(self.durations))


def summed(values: torch.Tensor, positions: Integers, size: int) -> torch.Tensor:
    return values.new_zeros(size).index_add(0, torch.as_tensor(positions, device=values.device), values)


@compiled
def _sum_pairs(
    links: Records, cells: Floats, sources: Group, targets: Group, upward: bool, out: Floats
) -> None:
    """`cells` holds nine numbers a cell: three coefficients for each column of `out`."""
    link, u = links[0], np.uint64
    origin, shift, lowest, highest = link.origin, link.shift, link.first, link.last
    for sample in range(len(sources.offsets) - 1):
        begin, end = sources.offsets[sample], sources.offsets[sample + 1]
        for i in range(targets.offsets[sample], targets.offsets[sample + 1]):
            time, value, by_k, by_scale = targets.times[i], 0.0, 0.0, 0.0
            first, last = within_reach(link, sources.times[begin:end], time, upward)
            for j in range(u(begin + first), u(begin + last)):
                delay, weight = abs(time - sources.times[j]), sources.weights[j]
                at = u(9) * cell_of(origin, shift, lowest, highest, delay)
                value += weight * (cells[at] + delay * (cells[at + u(1)] + delay * cells[at + u(2)]))
                by_k += weight * (cells[at + u(3)] + delay * (cells[at + u(4)] + delay * cells[at + u(5)]))
                by_scale += weight * (
                    cells[at + u(6)] + delay * (cells[at + u(7)] + delay * cells[at + u(8)])
                )
            out[i, 0], out[i, 1], out[i, 2] = value, by_k, by_scale


@compiled
def _sum_pairs_in_space(
    links: Records, cells: Floats, sources: Group, targets: Group, upward: bool, timed: bool, out: Floats
) -> None:
    """The same with a Gaussian, whose derivative by log spread is the fourth column of `out`."""
    link, u = links[0], np.uint64
    reach, (xs, ys) = SPREAD_REACH * link.spread, (sources.places[0], sources.places[1])
    for sample in range(len(sources.offsets) - 1):
        begin, end = sources.offsets[sample], sources.offsets[sample + 1]
        for i in range(targets.offsets[sample], targets.offsets[sample + 1]):
            key, x, y = targets.times[i], targets.places[0, i], targets.places[1, i]
            keys = sources.times[begin:end]
            first, last = count_below(keys, key - reach), count_below(keys, key + reach)
            if timed:
                first, last = within_reach(link, keys, key, upward)
            for j in range(u(begin + first), u(begin + last)):
                square = (xs[j] - x) ** 2 + (ys[j] - y) ** 2
                if square < reach * reach:
                    delay = abs(key - sources.times[j])
                    weight = sources.weights[j] * bell(link.spread, xs[j] - x, ys[j] - y)
                    at = u(9) * cell_of(link.origin, link.shift, link.first, link.last, delay)
                    for column in range(2 * timed, -1, -1):
                        own = at + u(3 * column)
                        value = weight * (
                            cells[own] + delay * (cells[own + u(1)] + delay * cells[own + u(2)])
                        )
                        out[i, column] += value
                    out[i, 3] += value * (square / link.spread**2 - 2)


class Reach(NamedTuple):
    """An edge between two groups of events. Each source acts from the age `youngest` to `oldest`."""

    edge: Edge
    sources: Group
    targets: Group
    youngest: Floats | None
    oldest: Floats
    regions: Sequence[Region | WeightedRegion | None] = ()  # by sample, where targets can lie; or anywhere


def _in_time(reach: Reach) -> tuple[Records, Floats, Floats]:
    """The link, its cells, and each source's integral: each with its derivatives by log k and log scale."""
    edge = reach.edge
    if not edge.timed:
        links, _ = tabulate({(0, 0): [edge]})
        return links, np.eye(1, 9)[0] * edge.p, np.outer(np.full(len(reach.oldest), edge.p), [1, 0, 0])
    mesh = Mesh.covering([edge])
    nudged = [
        edge,
        replace(edge, k=edge.k * math.exp(STEP)),
        replace(edge, scale=edge.scale * math.exp(STEP)),
    ]
    cells, masses = mesh.densities_of_each(nudged), np.array([each.integral(reach.oldest) for each in nudged])
    if reach.youngest is not None:
        masses -= [each.integral(reach.youngest) for each in nudged]
    for values in (cells, masses):
        values[1:] = (values[1:] - values[0]) / STEP
    links = np.array([mesh.link(0, 0, edge.p, 0)], LINK)
    return links, cells.transpose(1, 0, 2).ravel(), masses.T


def _chain_rules(edge: Edge) -> Floats:
    """By Gaussian, the matrix that takes its derivatives by log p, k, scale and spread to the edge's."""
    rules = np.zeros((len(edge.mixture), 4, len(edge.parameters)))
    for column, (name, value) in enumerate(edge.parameters.items()):
        if name in COLUMNS:
            rules[:, COLUMNS.index(name), column] = 1.0
        else:
            nudged = edge.with_parameters({name: value * math.exp(-STEP)})
            rules[:, [0, 3], column] = np.log(np.divide(edge.mixture, nudged.mixture)) / STEP
    return rules * np.array(edge.mixture)[:, 0, None, None]


def _shares_inside(reach: Reach, spread: float) -> Floats:
    """By source, how much of a Gaussian round it lies where the targets can."""
    shares = np.ones(len(reach.oldest))
    for region in filter(None, set(reach.regions)):
        rows = np.repeat([region == other for other in reach.regions], np.diff(reach.sources.offsets))
        shares[rows] = region.gaussian_mass(reach.sources.places.T[rows], spread)
    return shares


def evaluate(reach: Reach, upward: bool) -> tuple[Floats, Floats]:
    """The sum at each target, and each source's integral at a weight of 1.

    Each has a column for each of the edge's `parameters`: the derivative by its log. That by p is the value.
    """
    edge, sources, targets, (links, cells, masses) = reach.edge, reach.sources, reach.targets, _in_time(reach)
    sums = np.zeros((len(targets.times), len(edge.parameters)))
    if not edge.spread:
        _sum_pairs(links, cells, sources, targets, upward, sums)
        return sums, masses
    integrals = np.zeros((len(masses), len(edge.parameters)))
    for (_, spread), rule in zip(edge.mixture, _chain_rules(edge), strict=True):
        links["spread"], pairs = spread, np.zeros((len(sums), len(COLUMNS)))
        _sum_pairs_in_space(links, cells, sources, targets, upward, edge.timed, pairs)
        inside, wider = _shares_inside(reach, spread), _shares_inside(reach, spread * math.exp(SPREAD_STEP))
        sums += pairs @ rule
        by_spread = masses[:, 0] * (wider - inside) / SPREAD_STEP
        integrals += np.column_stack([masses * inside[:, None], by_spread]) @ rule
    return sums, integrals


def kernel_sums(
    reaches: Sequence[Reach], log_kernels: torch.Tensor, *, upward: bool
) -> tuple[torch.Tensor, torch.Tensor]:
    """Reach after reach, the kernels' sum at each target, and each source's integral at a weight of 1.

    Args:
        log_kernels: A row for each reach, at its edge's values.
    """
    evaluated = thread_map(lambda reach: evaluate(reach, upward), reaches)
    change = log_kernels - log_kernels.detach()

    def linear(parts: list[Floats]) -> torch.Tensor:
        width = change.shape[1]
        parts = [p if p.shape[1] == width else np.pad(p, [(0, 0), (0, width - p.shape[1])]) for p in parts]
        values = change.new_tensor(np.concatenate([np.empty((0, width)), *parts]))
        rows = torch.as_tensor(np.repeat(np.arange(len(parts)), list(map(len, parts))), device=change.device)
        return values[:, 0] + (values * change.index_select(0, rows)).sum(1)

    return linear([sums for sums, _ in evaluated]), linear([masses for _, masses in evaluated])


def positions_of(groups: Sequence[Group]) -> Integers:
    return np.concatenate([np.empty(0, int), *(group.positions for group in groups)])
