"""Sliding the open window along a sequence, so that a prediction costs the same however late it comes.

Hidden events that fall out of the window settle: they keep acting on the present, but no longer move.
"""

from nsplightning.inference.graph import Graph, links_of
from nsplightning.inference.state import State
from nsplightning.model import DNSP
from nsplightning.numerics.arrays import Floats, copy, count_up_to
from nsplightning.numerics.jit import inner
from nsplightning.numerics.links import merge_close

LARGE_FAMILY = 16
MOST_HISTORIES = 16  # The open window grows to at most so many times the events asked for.


def settling_time(model: DNSP) -> float:
    """For how long later events may still say much about a hidden one.

    A kernel that starts high shows its parent at once. One that rises first does not, nor one of several
    large families that overlap, and a productivity factor is known only once most children have come.
    """
    waits = dict.fromkeys(model.nodes, 0.0)
    for edge in reversed(model.edges_downward()):
        is_slow = edge.weibull_k > 1 or edge.parent in model.productivity or edge.p > LARGE_FAMILY
        waits[edge.parent] = max(waits[edge.parent], waits[edge.child] + is_slow * edge.quantile(0.9))
    return max(waits.values())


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
def slide(graph: Graph, state: State, times: Floats, latest: int, history: int, span: float) -> None:
    """Open the window over `history` events before the latest, or over a `span` of time if that is more."""
    if latest < history:
        return
    farthest = times[latest - MOST_HISTORIES * history] if latest >= MOST_HISTORIES * history else -1.0
    start = max(min(times[latest - history], times[latest] - span), farthest)
    if 0 <= start < times[latest]:
        state.window[0] = start
        for node in range(len(graph.nodes)):
            _settle(graph, state, node)
