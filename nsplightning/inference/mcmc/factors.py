"""The Gibbs update of productivity factors."""

from nsplightning.inference.hidden.conjugate import draw_factor
from nsplightning.inference.hidden.graph import Graph, links_between
from nsplightning.inference.hidden.intensity import expected_children, pick_parent
from nsplightning.inference.hidden.state import State, open_times, open_weights, point_at
from nsplightning.inference.mcmc.moves import Cache
from nsplightning.numerics.arrays import fill
from nsplightning.numerics.jit import inner
from nsplightning.numerics.random import RngState, uniform


@inner
def redraw_factors(graph: Graph, state: State, node: int, cache: Cache, rng: RngState) -> None:
    """Draw which children are the node's, then its factors given their counts. The cache must be current."""
    weights, children = open_weights(state, node), cache.children[node]
    fill(children[: len(weights)], 0.0)
    for child in range(node + 1, len(graph.nodes)):
        links = links_between(graph, node, child)
        for i in range(len(open_times(state, child)) if len(links) else 0):
            point = point_at(state, child, state.settled[child] + i)
            left = uniform(rng) * cache.intensity[child, i]
            _, parent = pick_parent(graph, state, links, point, left)
            if parent >= state.settled[node]:
                children[parent - state.settled[node]] += 1
    for i in range(len(weights)):
        expected = expected_children(graph, state, node, point_at(state, node, state.settled[node] + i))
        weights[i] = draw_factor(graph.nodes[node], children[i], expected, rng)
