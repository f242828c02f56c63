"""Sums of kernels over pairs of events, and their integrals, as torch can differentiate them.

The model and UNSP both need these: the model's kernels run from parent to child and forward in time, UNSP's
the other way. Each value comes with its derivatives by log k and log scale, from the kernel at slightly
other parameters. So a kernel family needs no gradient of its own.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from nsplightning.inference.state import Sample
from nsplightning.model import Edge
from nsplightning.numerics.arrays import Floats, Integers, Records
from nsplightning.numerics.jit import compiled
from nsplightning.numerics.links import LINK, Mesh, cell_of, within_reach
from nsplightning.numerics.parallel import thread_map

STEP = 1e-6


def log_parameter(values: object) -> torch.nn.Parameter:
    return torch.nn.Parameter(torch.tensor(np.asarray(values), dtype=torch.float64).log())


def to_numpy(tensor: torch.Tensor) -> Any:
    return tensor.detach().cpu().numpy()


def log_kernels_of(edges: Sequence[Edge]) -> torch.nn.Parameter:
    """A row of log p, log k and log scale for each edge."""
    return log_parameter(np.reshape([(edge.p, edge.k, edge.scale) for edge in edges], (-1, 3)))


def with_kernels(edges: Sequence[Edge], log_kernels: torch.Tensor) -> list[Edge]:
    rows = zip(edges, log_kernels.detach().exp().tolist(), strict=True)
    return [replace(edge, p=p, k=k, scale=scale) for edge, (p, k, scale) in rows]


class Group(NamedTuple):
    """One node's events in several samples, laid end to end."""

    times: Floats
    weights: Floats
    offsets: Integers
    places: Integers  # in the `Pooled` events


class Pooled:
    """All events of several samples, laid end to end."""

    def __init__(self, samples: Sequence[Sample]) -> None:
        self.sizes: Integers = np.diff(np.array([sample.offsets for sample in samples]))
        self.times = np.concatenate([sample.times for sample in samples])
        self.factors = np.concatenate([sample.factors for sample in samples])
        self.durations = np.array([sample.duration for sample in samples])
        self.owner, self.node = np.divmod(
            np.repeat(np.arange(self.sizes.size), self.sizes.ravel()), self.sizes.shape[1]
        )
        self._places = np.split(np.argsort(self.node, kind="stable"), self.sizes.sum(axis=0).cumsum()[:-1])

    def group(self, node: int, *, weighted: bool) -> Group:
        places = self._places[node]
        weights = self.factors[places] if weighted else np.ones(len(places))
        return Group(self.times[places], weights, np.append(0, self.sizes[:, node].cumsum()), places)

    def by_sample(self, values: torch.Tensor) -> torch.Tensor:
        return summed(values, self.owner, len(self.durations))


def summed(values: torch.Tensor, places: Integers, size: int) -> torch.Tensor:
    return values.new_zeros(size).index_add(0, torch.as_tensor(places, device=values.device), values)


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


class Reach(NamedTuple):
    """An edge between two groups of events. Each source acts from the age `youngest` to `oldest`."""

    edge: Edge
    sources: Group
    targets: Group
    youngest: Floats | None
    oldest: Floats


def _evaluate(reach: Reach, upward: bool) -> tuple[Floats, Floats]:
    """The sum at each target and each source's integral, at a weight of 1: each with its two derivatives."""
    edge, mesh = reach.edge, Mesh.covering([reach.edge])
    nudged = [
        edge,
        replace(edge, k=edge.k * math.exp(STEP)),
        replace(edge, scale=edge.scale * math.exp(STEP)),
    ]
    cells, masses = mesh.densities_of_each(nudged), np.array([one.integral(reach.oldest) for one in nudged])
    if reach.youngest is not None:
        masses -= [one.integral(reach.youngest) for one in nudged]
    for values in (cells, masses):
        values[1:] = (values[1:] - values[0]) / STEP
    sums, links = np.empty((len(reach.targets.times), 3)), np.array([mesh.link(0, 0, edge.p, 0)], LINK)
    _sum_pairs(links, cells.transpose(1, 0, 2).ravel(), reach.sources, reach.targets, upward, sums)
    return sums, masses.T


def kernel_sums(
    reaches: Sequence[Reach], log_kernels: torch.Tensor, *, upward: bool
) -> tuple[torch.Tensor, torch.Tensor]:
    """Reach after reach, the kernels' sum at each target, and each source's integral at a weight of 1.

    Args:
        log_kernels: A row for each reach, at its edge's values.
    """
    found = thread_map(lambda reach: _evaluate(reach, upward), reaches)
    change = log_kernels - log_kernels.detach()

    def linear(parts: list[Floats]) -> torch.Tensor:
        values = change.new_tensor(np.concatenate([np.empty((0, 3)), *parts]))
        rows = torch.as_tensor(np.repeat(np.arange(len(parts)), list(map(len, parts))), device=change.device)
        return values[:, 0] + (values * change.index_select(0, rows)).sum(1)

    return linear([sums for sums, _ in found]), linear([masses for _, masses in found])


def places_of(groups: Sequence[Group]) -> Integers:
    return np.concatenate([np.empty(0, int), *(group.places for group in groups)])
