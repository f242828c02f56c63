"""Sliding the open window along a sequence, so that a prediction costs the same however late it comes.

Hidden events that fall out of the window settle: they keep acting on the present, but no longer move.
"""

from nsplightning.inference.graph import Graph
from nsplightning.inference.state import State
from nsplightning.numerics.jit import inner


@inner
def _settle(graph: Graph, state: State, node: int) -> None:
    """Settle the node's events before the window. Forget those out of reach, and merge close ones."""
    times, weights, start, reach = state.times[node], state.weights[node], state.window[0], 0.0
    for edge in graph.edges[graph.nodes[node].first_edge : graph.nodes[node].last_edge]:
        reach = max(reach, edge.reach)
    kept, settled = 0, 0
    for i in range(state.count[node]):
        if times[i] <= start:
            state.settled_total[node] += i >= state.settled[node]
            age = start - times[i]
            if age >= reach:
                continue
            if kept > 0 and times[i] - times[kept - 1] < graph.merge_width * age:
                weights[kept - 1] += weights[i]
                times[kept - 1] += (times[i] - times[kept - 1]) * weights[i] / weights[kept - 1]
                continue
            settled += 1
        times[kept], weights[kept] = times[i], weights[i]
        kept += 1
    state.count[node], state.settled[node] = kept, settled


@inner
def slide(graph: Graph, state: State, start: float) -> None:
    """Open the window just after `start`."""
    state.window[0] = start
    for node in range(len(graph.nodes)):
        _settle(graph, state, node)
