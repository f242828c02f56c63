"""Giving a parent to events that have none: at a chain's start, and when it takes in a new event."""

import math

from nsplightning.inference.hidden.geometry import parent_of
from nsplightning.inference.hidden.graph import Graph, links_into
from nsplightning.inference.hidden.intensity import fill_intensity
from nsplightning.inference.hidden.state import FLOOR, State, insert, key_of, point_at
from nsplightning.numerics.arrays import Floats, Record
from nsplightning.numerics.jit import compiled, inner
from nsplightning.numerics.links import integral, invert_integral
from nsplightning.numerics.random import RngState, uniform


@inner
def _first_child_rate(graph: Graph, link: Record) -> float:
    return -graph.nodes[link.parent].steady_rate * math.expm1(-link.p)


@inner
def _pace(graph: Graph, state: State) -> float:
    """The present top rates over their means, up to 1. Under a Gamma law it falls in a long quiet time."""
    present, mean = 0.0, 0.0
    for top in range(graph.tops):
        present, mean = present + state.rates[top], mean + graph.nodes[top].rate
    return max(present / mean, 1e-12) if present < mean else 1.0  # never so low that an orphan stays one


@inner
def adopt(graph: Graph, state: State, node: int, event: int, scratch: Floats, rng: RngState) -> None:
    """Maybe add a parent, by how the event's intensity compares with the rate of new parents' first children.

    An event with no cause at all always gets a parent, and so does that parent, up to a top node. An event
    whose intensity reaches that rate never gets one.
    """
    while node >= graph.tops:
        fresh, point = 0.0, point_at(state, node, event)
        for link in links_into(graph, node):
            fresh += _first_child_rate(graph, link)
        fill_intensity(graph, state, node, event, scratch[:1])
        if uniform(rng) * fresh * _pace(graph, state) <= scratch[0]:
            return
        left, chosen = uniform(rng) * fresh, 0
        for link in links_into(graph, node):
            if left >= 0:
                left, chosen = left - _first_child_rate(graph, link), link.number
        link = graph.links[chosen]
        most = integral(graph.cells, link, key_of(state, point) - state.window[0])
        if most <= 0:
            return
        delay = invert_integral(graph.cells, link, -math.log1p(uniform(rng) * math.expm1(-most)))
        node = link.parent
        event = insert(state, node, parent_of(graph, state, graph.links, chosen, point, delay, rng))


@compiled
def adopt_all(graph: Graph, state: State, scratch: Floats, rng: RngState) -> None:
    """Give a parent to each event that has no cause at all, as one too improbable for the filter's tables."""
    for node in range(graph.tops, len(graph.nodes)):
        for event in range(state.settled[node], state.count[node]):
            fill_intensity(graph, state, node, event, scratch[:1])
            if scratch[0] <= 2 * FLOOR:
                adopt(graph, state, node, event, scratch, rng)
