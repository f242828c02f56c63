"""The Gibbs update of productivity factors."""

from nsplightning.inference.conjugate import draw_factor
from nsplightning.inference.graph import Graph, links_of
from nsplightning.inference.mcmc.moves import Cache
from nsplightning.inference.mcmc.virtual import expected_children
from nsplightning.inference.state import State, open_times, open_weights, pick_parent
from nsplightning.numerics.arrays import fill
from nsplightning.numerics.jit import inner
from nsplightning.numerics.random import RngState, uniform


@inner
def redraw_factors(graph: Graph, state: State, node: int, cache: Cache, rng: RngState) -> None:
    """Draw which children are the node's, then its factors given their counts. The cache must be current."""
    times, weights, children = open_times(state, node), open_weights(state, node), cache.children[node]
    fill(children[: len(times)], 0.0)
    for link in links_of(graph, node):
        for i, time in enumerate(open_times(state, link.child)):
            parent, _ = pick_parent(graph, state, link, time, uniform(rng) * cache.intensity[link.child, i])
            if parent >= state.settled[node]:
                children[parent - state.settled[node]] += 1
    for i in range(len(times)):
        expected = expected_children(graph, node, state.window[1] - times[i])
        weights[i] = draw_factor(graph.nodes[node], children[i], expected, rng)
