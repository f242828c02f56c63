"""Giving a parent to events that have none: at a chain's start, and when it takes in a new event."""

import math

from nsplightning.inference.graph import Graph
from nsplightning.inference.state import FLOOR, State, fill_intensity, insert
from nsplightning.numerics.arrays import Floats
from nsplightning.numerics.elementary import just_below
from nsplightning.numerics.jit import inner
from nsplightning.numerics.links import integral, invert_integral
from nsplightning.numerics.random import RngState, uniform


@inner
def _first_child_rate(graph: Graph, e: int) -> float:
    return -graph.nodes[graph.links[e].parent].steady_rate * math.expm1(-graph.links[e].p)


@inner
def adopt(graph: Graph, state: State, node: int, event: int, scratch: Floats, rng: RngState) -> None:
    """Maybe add a parent, by how the event's intensity compares with the rate of new parents' first children.

    An event with no cause at all always gets a parent, and so does that parent, up to a top node. An event
    whose intensity reaches that rate never gets one.
    """
    while node >= graph.tops:
        fresh, time = 0.0, state.times[node, event]
        for e in range(len(graph.links)):
            fresh += _first_child_rate(graph, e) if graph.links[e].child == node else 0.0
        fill_intensity(graph, state, node, event, scratch[:1])
        if uniform(rng) * fresh <= scratch[0] or time <= state.window[0]:
            return
        left, chosen = uniform(rng) * fresh, 0
        for e in range(len(graph.links)):
            if graph.links[e].child == node and left >= 0:
                left, chosen = left - _first_child_rate(graph, e), e
        link = graph.links[chosen]
        mass = -math.log1p(uniform(rng) * math.expm1(-integral(graph.cells, link, time - state.window[0])))
        time = max(min(time - invert_integral(graph.cells, link, mass), just_below(time)), state.window[0])
        node, event = link.parent, insert(state, link.parent, time)


@inner
def adopt_all(graph: Graph, state: State, scratch: Floats, rng: RngState) -> None:
    """Give a parent to each event that has no cause at all, as one too improbable for the filter's tables."""
    for node in range(graph.tops, len(graph.nodes)):
        for event in range(state.settled[node], state.count[node]):
            fill_intensity(graph, state, node, event, scratch[:1])
            if scratch[0] <= 2 * FLOOR:
                adopt(graph, state, node, event, scratch, rng)
