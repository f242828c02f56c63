"""Compiled sampling from a variational posterior, and its intensity.

Both posteriors give a hidden node a base rate plus one backward kernel for each event of its children.
UNSP's kernel depends on the edge alone and reaches back to the window's start. USAP's comes from the
network and stops at the previous child event.
"""

from typing import NamedTuple

import numpy as np

from nsplightning.inference.graph import Graph
from nsplightning.inference.state import OutOfRoomError, State, append, open_times
from nsplightning.inference.variational.network import NO_NETWORK, Network, choose_kernels
from nsplightning.numerics.arrays import Floats, Records, Singles, sort_together
from nsplightning.numerics.elementary import just_below
from nsplightning.numerics.jit import inner
from nsplightning.numerics.random import RngState, exponential, uniform
from nsplightning.numerics.weibull import add_density, density, integral, invert_integral, within_reach

CHILD = np.dtype([("node", "i8"), *((name, "f8") for name in ("time", "limit", "mass", "p", "k", "scale"))])


class Upward(NamedTuple):
    """A variational posterior's parameters: UNSP's kernels on `edges`, or else USAP's `network`."""

    base: Floats
    edges: Records
    network: Network = NO_NETWORK


class Children(NamedTuple):
    """Row v holds the events of node v's children in time order, each with its upward kernel."""

    events: Records
    count: np.ndarray  # type: ignore[assignment]
    buffer: Singles

    @classmethod
    def empty(cls, graph: Graph, upward: Upward, capacity: int) -> "Children":
        events = np.empty((graph.hidden, capacity), CHILD)
        return cls(
            events, np.zeros(graph.hidden + len(graph.edges), int), upward.network.new_buffer(capacity)
        )


def mirror(graph: Graph) -> Upward:
    """An untrained UNSP: the model's own kernels turned round, with about the right number of parents."""
    edges, rates = graph.edges.copy(), graph.nodes["mean_rate"]
    offspring = np.bincount(edges["parent"], edges["p"], graph.hidden)
    share_of_child = rates[edges["parent"]] * edges["p"] / rates[edges["child"]]
    edges["p"] = share_of_child * (-np.expm1(-offspring) / offspring)[edges["parent"]]
    return Upward(rates[: graph.hidden] * np.maximum(np.exp(-offspring), 0.02), edges)


@inner
def _merge_children(graph: Graph, upward: Upward, state: State, node: int, children: Children) -> None:
    first, last = graph.nodes[node].first_edge, graph.nodes[node].last_edge
    cursor, total = children.count[graph.hidden :], 0
    for e in range(first, last):
        cursor[e] = state.settled[graph.edges[e].child]
        total += state.count[graph.edges[e].child] - cursor[e]
    if total > children.events.shape[1]:
        raise OutOfRoomError
    children.count[node] = total
    for event in children.events[node, :total]:
        earliest, event.time = first, np.inf
        for e in range(first, last):
            child = graph.edges[e].child
            if cursor[e] < state.count[child] and state.times[child, cursor[e]] < event.time:
                earliest, event.time = e, state.times[child, cursor[e]]
        cursor[earliest] += 1
        edge = upward.edges[earliest]
        event.node, event.p, event.k, event.scale = edge.child, edge.p, edge.k, edge.scale


@inner
def look_at_children(graph: Graph, upward: Upward, state: State, node: int, children: Children) -> None:
    """Work out the upward kernels of the node's children in the open window."""
    _merge_children(graph, upward, state, node, children)
    events, attends = children.events[node, : children.count[node]], upward.network.nodes > 0
    for j in range(len(events)):
        events[j].limit = events[j].time - (events[j - 1].time if attends and j > 0 else state.window[0])
    if attends:
        choose_kernels(upward.network, node, events, state.window[1], children.buffer)
    for event in events:
        event.mass = integral(event, event.limit)


@inner
def has_hidden_children(graph: Graph, node: int) -> bool:
    """If not, `look_at_children` need not be repeated until the window moves."""
    found = False
    for edge in graph.edges[graph.nodes[node].first_edge : graph.nodes[node].last_edge]:
        found |= edge.child < graph.hidden
    return found


@inner
def draw_upward(
    state: State, node: int, events: Records, base: float, weight: float, even: bool, rng: RngState
) -> None:
    """Append a draw to the node's row, unsorted, by inverting the integrated intensity.

    A Poisson process has exponential steps in the integrated intensity. `even` takes steps of 1 from a
    uniform offset: the intensity is the same, but a cluster that should have one parent gets one.
    """
    start, end = state.window[0], state.window[1]
    ahead = uniform(rng) if even else exponential(rng)
    for event in events:
        while ahead < event.mass:
            time = min(event.time - invert_integral(event, ahead), just_below(event.time))
            append(state, node, max(time, start), weight)
            ahead += 1.0 if even else exponential(rng)
        ahead -= event.mass
    time = start + exponential(rng) / base
    while time < end:
        append(state, node, time, weight)
        time += exponential(rng) / base


@inner
def sort_open(state: State, node: int) -> None:
    sort_together(open_times(state, node), state.weights[node, state.settled[node] : state.count[node]])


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
                total[i] += density(events[j], events[j].time - times[i])
        return
    for edge in upward.edges[graph.nodes[node].first_edge : graph.nodes[node].last_edge]:
        for child in open_times(state, edge.child):
            first, last = within_reach(edge, times, child, False)
            add_density(edge, times[first:last], child, 1.0, total[first:last])


@inner
def redraw(
    graph: Graph, upward: Upward, state: State, children: Children, moved: bool, even: bool, rng: RngState
) -> None:
    """Replace the hidden events of the open window by a draw from the posterior, from the bottom up."""
    for node in range(graph.hidden - 1, -1, -1):
        if moved or has_hidden_children(graph, node):
            look_at_children(graph, upward, state, node, children)
        state.count[node] = state.settled[node]
        events = children.events[node, : children.count[node]]
        draw_upward(state, node, events, upward.base[node], 1.0, even, rng)
        sort_open(state, node)
