"""Compiled sampling from a variational posterior, and its intensity.

Both posteriors give a hidden node a base rate plus one backward kernel for each event of its children.
UNSP's kernel depends on the edge alone and reaches back to the window's start. USAP's comes from the
network and stops at the previous child event.
"""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from nsplightning.inference.hidden.geometry import add_kernel, in_domain, near, parent_of, store, stored
from nsplightning.inference.hidden.graph import Graph, grouped, links_of
from nsplightning.inference.hidden.intensity import draw_level
from nsplightning.inference.hidden.state import OutOfRoomError, State, append, open_times, point_at, sort_open
from nsplightning.inference.variational import weibull
from nsplightning.inference.variational.network import NO_NETWORK, Network, choose_kernels, read_children
from nsplightning.model import DNSP, Edge
from nsplightning.numerics.arrays import Floats, Records, Singles
from nsplightning.numerics.jit import inner
from nsplightning.numerics.links import integral, invert_integral, tabulate
from nsplightning.numerics.random import RngState, exponential, uniform
from nsplightning.numerics.references import by_reference

CHILD = np.dtype(
    [
        ("node", "i8"),
        ("link", "i8"),
        *((name, "f8") for name in ("time", "x", "y", "limit", "mass", "p", "k", "scale")),
    ]
)


@by_reference
class Upward(NamedTuple):
    """A variational posterior's parameters: UNSP's kernel for each link, or USAP's network."""

    base: Floats
    links: Records
    cells: Floats
    network: Network = NO_NETWORK


@by_reference
class Children(NamedTuple):
    """Row v holds the events of node v's children in time order, each with its upward kernel."""

    events: Records
    count: np.ndarray  # type: ignore[assignment]
    buffer: Singles

    @classmethod
    def empty(cls, graph: Graph, upward: Upward, capacity: int) -> "Children":
        events = np.empty((graph.hidden, capacity), CHILD)
        return cls(
            events, np.zeros(graph.hidden + len(graph.links), int), upward.network.new_buffer(capacity)
        )


def mirrored(model: DNSP) -> tuple[Floats, list[Edge]]:
    """Base rates and the model's own kernels turned round, with about the right number of parents."""
    rates, edges = model.steady_rates(), model.edges_downward()
    offspring = dict.fromkeys(model.hidden, 0.0)
    for edge in edges:
        offspring[edge.parent] += edge.p

    def parents_of_a_child(edge: Edge) -> float:
        share_of_child = rates[edge.parent] * edge.p / rates[edge.child]
        return share_of_child * -math.expm1(-offspring[edge.parent]) / offspring[edge.parent]

    least = 0.25 if model.spatial else 0.02  # Beyond a region, most hidden events are barren.
    base = [rates[node] * max(math.exp(-offspring[node]), least) for node in model.hidden]
    return np.array(base), [replace(edge, p=parents_of_a_child(edge), fixed=()) for edge in edges]


def upward_kernels(model: DNSP, base: Floats, edges: list[Edge]) -> Upward:
    """`edges` stand for the model's, in their downward order. The links stay the graph's."""
    return Upward(base, *tabulate(grouped(model, edges)))


@lru_cache(maxsize=8)
def mirror(model: DNSP) -> Upward:
    """An untrained UNSP."""
    return upward_kernels(model, *mirrored(model))


@inner
def _merge_children(graph: Graph, state: State, node: int, children: Children) -> None:
    first, last = graph.nodes[node].first_link, graph.nodes[node].last_link
    cursor, total = children.count[graph.hidden :], 0
    for e in range(first, last):
        cursor[e] = state.settled[graph.links[e].child]
        total += state.count[graph.links[e].child] - cursor[e]
    if total > children.events.shape[1]:
        raise OutOfRoomError
    children.count[node] = total
    for event in children.events[node, :total]:
        earliest, event.time = first, np.inf
        for e in range(first, last):
            child = graph.links[e].child
            if cursor[e] < state.count[child] and state.times[child, cursor[e]] < event.time:
                earliest, event.time = e, state.times[child, cursor[e]]
        event.node, event.link = graph.links[earliest].child, earliest
        store(graph, event, point_at(state, event.node, cursor[earliest]))
        cursor[earliest] += 1


@inner
def look_at_children(
    graph: Graph, upward: Upward, state: State, node: int, children: Children, just_read: bool = False
) -> None:
    """Work out the upward kernels of the node's children in the open window.

    `just_read` says that the last node to be looked at has the same children.
    """
    _merge_children(graph, state, node, children)
    events, attends = children.events[node, : children.count[node]], upward.network.nodes > 0
    for j in range(len(events)):
        events[j].limit = events[j].time - (events[j - 1].time if attends and j > 0 else state.window[0])
    if attends and len(events):
        if not just_read:
            read_children(upward.network, events, state.window[1], children.buffer)
        choose_kernels(upward.network, node, graph.hidden, events, children.buffer)
    for event in events:
        if attends:
            event.mass = weibull.integral(event, event.limit)
        else:
            event.mass = integral(upward.cells, upward.links[event.link], event.limit)


@inner
def has_hidden_children(graph: Graph, node: int) -> bool:
    """If not, `look_at_children` need not be repeated until the window moves."""
    found = False
    for link in links_of(graph, node):
        found |= link.child < graph.hidden
    return found


@inner
def draw_upward(
    graph: Graph,
    upward: Upward,
    state: State,
    node: int,
    events: Records,
    base: float,
    rng: RngState,
    even: bool,
) -> None:
    """Append a draw to the node's row, unsorted, by inverting the integrated intensity.

    A Poisson process has exponential steps in the integrated intensity. `even` takes steps of 1 from a
    uniform offset: the intensity is the same, but a cluster that should have one parent gets one.
    """
    ahead = uniform(rng) if even else exponential(rng)
    for event in events:
        while ahead < event.mass:
            if upward.network.nodes > 0:
                delay = weibull.invert_integral(event, ahead)
            else:
                delay = invert_integral(upward.cells, upward.links[event.link], ahead)
            point = parent_of(graph, state, upward.links, event.link, stored(graph, event), delay, rng)
            if in_domain(graph, point):
                append(state, node, point, 1.0)
            ahead += 1.0 if even else exponential(rng)
        ahead -= event.mass
    draw_level(graph, state, node, base, rng)


@inner
def add_upward_kernels(
    graph: Graph, upward: Upward, state: State, node: int, events: Records, total: Floats
) -> None:
    """Add the posterior's intensity, less its base rate, at each of the node's events in the open window."""
    times = open_times(state, node)
    if upward.network.nodes > 0:
        j = 0
        for i in range(len(times)):
            while j < len(events) and events[j].time <= times[i]:
                j += 1
            if j < len(events):
                total[i] += weibull.density(events[j], events[j].time - times[i])
        return
    for link in upward.links[graph.nodes[node].first_link : graph.nodes[node].last_link]:
        for row in range(state.settled[link.child], state.count[link.child]):
            child = point_at(state, link.child, row)
            first, last = near(graph, link, times, child, forward=False)
            add_kernel(graph, upward.cells, link, state, node, first, child, 1.0, total[first:last])


@inner
def _have_same_children(graph: Graph, node: int, other: int) -> bool:
    own, others = links_of(graph, node), links_of(graph, other)
    same = len(own) == len(others)
    for e in range(len(own) if same else 0):
        same &= own[e].child == others[e].child
    return same


@inner
def redraw(
    graph: Graph, upward: Upward, state: State, children: Children, moved: bool, even: bool, rng: RngState
) -> None:
    """Replace the hidden events of the open window by a draw from the posterior, from the bottom up."""
    for node in range(graph.hidden - 1, -1, -1):
        if moved or has_hidden_children(graph, node):
            just_read = node + 1 < graph.hidden and _have_same_children(graph, node, node + 1)
            look_at_children(graph, upward, state, node, children, just_read)
        state.count[node] = state.settled[node]
        events = children.events[node, : children.count[node]]
        draw_upward(graph, upward, state, node, events, upward.base[node], rng, even)
        sort_open(state, node)
