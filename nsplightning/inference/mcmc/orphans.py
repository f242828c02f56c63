"""Giving a parent to events that have none: at a chain's start, and when it takes in a new event."""

import math

from nsplightning.inference.graph import Graph
from nsplightning.inference.state import FLOOR, State, insert, intensity_at, open_times
from nsplightning.numerics.elementary import just_below
from nsplightning.numerics.jit import inner
from nsplightning.numerics.random import RngState, uniform
from nsplightning.numerics.weibull import integral, invert_integral


@inner
def _first_child_rate(graph: Graph, e: int) -> float:
    return -graph.nodes[graph.edges[e].parent].mean_rate * math.expm1(-graph.edges[e].p)


@inner
def adopt(graph: Graph, state: State, node: int, time: float, rng: RngState) -> None:
    """Maybe add a parent, by how the event's intensity compares with the rate of new parents' first children.

    An event with no cause at all always gets a parent, and so does that parent, up to a top node. An event
    whose intensity reaches that rate never gets one.
    """
    while node >= graph.tops:
        fresh = 0.0
        for e in range(len(graph.edges)):
            fresh += _first_child_rate(graph, e) if graph.edges[e].child == node else 0.0
        intensity = intensity_at(graph, state, node, time)
        if uniform(rng) * fresh <= intensity or time <= state.window[0]:
            return
        left, chosen = uniform(rng) * fresh, 0
        for e in range(len(graph.edges)):
            if graph.edges[e].child == node and left >= 0:
                left, chosen = left - _first_child_rate(graph, e), e
        edge = graph.edges[chosen]
        mass = -math.log1p(uniform(rng) * math.expm1(-integral(edge, time - state.window[0])))
        node = edge.parent
        time = max(min(time - invert_integral(edge, mass), just_below(time)), state.window[0])
        insert(state, node, time)


@inner
def adopt_all(graph: Graph, state: State, rng: RngState) -> None:
    """Give a parent to each event that has no cause at all, as one too improbable for the filter's tables."""
    for node in range(graph.tops, len(graph.nodes)):
        for time in open_times(state, node):
            if intensity_at(graph, state, node, time) <= 2 * FLOOR:
                adopt(graph, state, node, time, rng)
