"""The forest of revealed events, each with its parent, and the way to it from a sample and back.

Hidden events with no observed descendant are *barren*. Given the others they are Poisson, so they can be
integrated out and later drawn afresh. Without them a parent's p enters only through H, and adding or
removing a parent no longer takes exp(p) tries.
"""

from typing import NamedTuple

import numpy as np

from nsplightning.inference.graph import Graph
from nsplightning.inference.mcmc.revealed import Revealed
from nsplightning.inference.state import OutOfRoomError, State, append, fill_intensity, insert, pick_parent
from nsplightning.numerics.arrays import Floats, Integers, Records, count_below
from nsplightning.numerics.jit import inner
from nsplightning.numerics.random import RngState, uniform

NO_PARENT = NO_LINK = -1
MEMBER = np.dtype(
    [
        *((name, "i8") for name in ("node", "parent", "children", "proposed_node")),
        *((name, "f8") for name in ("time", "first_child", "proposed_time", "log_ratio")),
    ]
)


class Forest(NamedTuple):
    """An event is a `member` by a number that stays the same as the state's rows change."""

    revealed: Revealed
    link_of: Integers  # by hidden parent and child
    members: Records
    size: Integers
    numbers: Integers  # by the state's rows
    path: Records  # for one event: the nodes, times, factors and odds of its possible new ancestors

    @classmethod
    def empty(cls, graph: Graph, revealed: Revealed, capacity: int) -> "Forest":
        link_of = np.full((graph.hidden, len(graph.nodes)), NO_LINK)
        link_of[graph.links["parent"], graph.links["child"]] = np.arange(len(graph.links))
        members, numbers = np.empty(2 * capacity, MEMBER), np.empty((len(graph.nodes), capacity), int)
        path = np.empty(
            graph.hidden + 1,
            [("node", "i8"), ("time", "f8"), ("factor", "f8"), ("intensity", "f8"), ("odds", "f8")],
        )
        return cls(revealed, link_of, members, np.zeros(1, int), numbers, path)


@inner
def _enrol(forest: Forest, node: int, time: float) -> int:
    number = forest.size[0]
    if number == len(forest.members):
        raise OutOfRoomError
    member, forest.size[0] = forest.members[number], number + 1
    member.node, member.time, member.parent, member.children = node, time, NO_PARENT, 0
    return number


@inner
def attach(graph: Graph, state: State, forest: Forest, number: int, left: float) -> None:
    """Give a member the parent at which the kernels sum past `left`. Below 0, it has no hidden one."""
    member = forest.members[number]
    member.parent = NO_PARENT
    for link in graph.links:
        if link.child == member.node and left >= 0:
            row, left = pick_parent(graph, state, link, member.time, left)
            if row >= 0:
                member.parent = forest.numbers[link.parent, row]
                forest.members[member.parent].children += 1


@inner
def add_member(state: State, forest: Forest, node: int, time: float, factor: float) -> int:
    row, numbers = insert(state, node, time), forest.numbers[node]
    for i in range(state.count[node] - 1, row, -1):
        numbers[i] = numbers[i - 1]
    state.weights[node, row], numbers[row] = factor, _enrol(forest, node, time)
    return numbers[row]


@inner
def remove_member(state: State, forest: Forest, number: int) -> float:
    """Return its factor."""
    node = forest.members[number].node
    times, weights, numbers = state.times[node], state.weights[node], forest.numbers[node]
    row = count_below(times[: state.count[node]], forest.members[number].time)
    while numbers[row] != number:
        row += 1
    factor = weights[row]
    state.count[node] -= 1
    for i in range(row, state.count[node]):
        times[i], weights[i], numbers[i] = times[i + 1], weights[i + 1], numbers[i + 1]
    return factor


@inner
def plant(graph: Graph, state: State, forest: Forest, intensity: Floats, rng: RngState) -> None:
    """Draw every revealed event's parent, from the bottom up, and drop the barren events from the state."""
    forest.size[0] = 0
    for node in range(len(graph.nodes)):
        for i in range(state.count[node]):
            forest.numbers[node, i] = _enrol(forest, node, state.times[node, i])
    for node in range(len(graph.nodes) - 1, -1, -1):
        if node < graph.hidden:
            count, state.count[node] = state.count[node], 0
            for i in range(count):
                if forest.members[forest.numbers[node, i]].children > 0:
                    forest.numbers[node, state.count[node]] = forest.numbers[node, i]
                    append(state, node, state.times[node, i], state.weights[node, i])
        if node >= graph.tops:
            fill_intensity(graph, state, node, 0, intensity[: state.count[node]])
            for i in range(state.count[node]):
                left = uniform(rng) * intensity[i] - state.rates[node] - state.predictable[node, i]
                attach(graph, state, forest, forest.numbers[node, i], left)
