"""H(u): how many children with an observed descendant a hidden event expects by the age u, at a factor of 1.

The filter's tables hold the same by type, but take too long to build at every step of training.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from nsplightning.inference.filtering.tables import graded_cuts
from nsplightning.inference.graph import Graph, graph_of, links_of, sharpness_of
from nsplightning.model import DNSP
from nsplightning.numerics.agegrid import AgeGrid, knot, look_up
from nsplightning.numerics.arrays import Floats, Record
from nsplightning.numerics.jit import compiled, inline
from nsplightning.numerics.links import integral

CELLS = 32  # in each half of a convolution, for kernels no sharper than an exponential


class Revealed(NamedTuple):
    grid: AgeGrid
    expected: Floats  # H, by hidden node
    chance: Floats  # by hidden node: that an event has an observed descendant


@inline
def log_moment(node: Record, children: float, expected: float) -> float:
    """log E[w^children · exp(−w · expected)] over the node's factor w."""
    shape = node.productivity
    if shape == 0:
        return -expected
    rising = (
        0.0
        if children <= 1
        else math.lgamma(shape + children) - math.lgamma(shape) - children * math.log(shape)
    )
    return rising - (shape + children) * math.log1p(expected / shape)


@inline
def expected_revealed(revealed: Revealed, node: int, age: float) -> float:
    return look_up(revealed.grid, revealed.expected[node], age)


@compiled
def _tabulate(graph: Graph, revealed: Revealed, cuts: Floats) -> None:
    for node in range(graph.hidden - 1, -1, -1):
        for i in range(revealed.grid.size):
            age, total = knot(revealed.grid, i), 0.0
            for link in links_of(graph, node):
                if link.child >= graph.hidden:
                    total += integral(graph.cells, link, age)
                    continue
                below = 0.0
                for j in range(len(cuts) - 1):
                    above = integral(graph.cells, link, age * cuts[j + 1])
                    left = age * (1 - (cuts[j] + cuts[j + 1]) / 2)
                    total += (above - below) * look_up(revealed.grid, revealed.chance[link.child], left)
                    below = above
            revealed.expected[node, i] = total
            revealed.chance[node, i] = -math.expm1(log_moment(graph.nodes[node], 0.0, total))


@lru_cache(maxsize=8)
def revealed_of(model: DNSP) -> Revealed:
    graph, sharpness = graph_of(model), min(sharpness_of(model.hidden_edges), 16)
    youngest = min(
        (max(e.quantile(1e-6 / max(1, e.p)), e.scale * 2.0**-44) for e in model.hidden_edges), default=1.0
    )
    grid = AgeGrid.spanning(
        youngest, max(graph.links["reach"].sum(), youngest), 5 + int(math.log2(sharpness))
    )
    revealed, half = (
        Revealed(grid, *np.empty((2, graph.hidden, grid.size))),
        graded_cuts(int(CELLS * sharpness)),
    )
    _tabulate(graph, revealed, np.append(half, 1 - half[-2::-1]))
    return revealed
