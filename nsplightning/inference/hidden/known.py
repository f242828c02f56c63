"""The part of an intensity that no event of the open window can change."""

from nsplightning.inference.hidden.geometry import kernel
from nsplightning.inference.hidden.graph import Graph, links_into
from nsplightning.inference.hidden.state import Point, State, point_at
from nsplightning.numerics.jit import inline, inner


@inner
def _settled_kernels(graph: Graph, state: State, node: int, point: Point) -> float:
    total = 0.0
    for link in links_into(graph, node):
        for i in range(state.settled[link.parent]):
            parent = point_at(state, link.parent, i)
            total += state.weights[link.parent, i] * kernel(graph, link, parent, point)
    return total


@inline
def settled_rate(graph: Graph, state: State, node: int, point: Point) -> float:
    """What the parents before the open window add to a node's intensity at a point."""
    return _settled_kernels(graph, state, node, point) if state.window[0] > 0 else 0.0


@inline
def known_rate(graph: Graph, state: State, node: int, row: int) -> float:
    """The intensity at an event from the background, the predictable terms and the settled parents."""
    level = state.rates[node] + state.predictable[node, row]
    return level + settled_rate(graph, state, node, point_at(state, node, row))
