"""Sliding the open window along a sequence, so that a prediction costs the same however late it comes.

Hidden events that fall out of the window settle: they keep acting on the present, but no longer move.
"""

from nsplightning.inference.graph import Graph, links_of
from nsplightning.inference.state import State
from nsplightning.numerics.arrays import copy, count_up_to
from nsplightning.numerics.jit import inner
from nsplightning.numerics.links import merge_close


@inner
def _settle(graph: Graph, state: State, node: int) -> None:
    """Settle the node's events before the window. Forget those out of reach, and merge close ones."""
    times, weights, start, reach = state.times[node], state.weights[node], state.window[0], 0.0
    for link in links_of(graph, node):
        reach = max(reach, link.reach)
    old = count_up_to(times[: state.count[node]], start)
    state.settled_total[node] += old - state.settled[node]
    kept = merge_close(times[:old], weights, start, graph.merge_width, reach)
    for row in (times, weights, state.predictable[node]):
        copy(row[old : state.count[node]], row[kept:])
    state.count[node], state.settled[node] = state.count[node] - old + kept, kept


@inner
def slide(graph: Graph, state: State, start: float) -> None:
    """Open the window just after `start`."""
    state.window[0] = start
    for node in range(len(graph.nodes)):
        _settle(graph, state, node)
