"""Sliding the open window along a sequence, so that a prediction costs the same however late it comes.

Hidden events that fall out of the window settle: they keep acting on the present, but no longer move.
"""

from collections.abc import Callable
from typing import NamedTuple

from nsplightning.inference.hidden.graph import Graph, links_of
from nsplightning.inference.hidden.state import State
from nsplightning.model import DNSP, Edge
from nsplightning.numerics.arrays import Floats, copy, count_up_to
from nsplightning.numerics.jit import inner
from nsplightning.numerics.links import merge_close

LARGE_FAMILY = 16
MOST_HISTORIES = 16  # The open window grows to at most so many times the events asked for.
FEWEST_EVENTS = 4  # It shrinks to no fewer.


class Window(NamedTuple):
    """The open window holds so many events before the latest, if that takes between two lengths of time."""

    events: int
    shortest: float
    longest: float

    @classmethod
    def of(cls, model: DNSP, events: int, *, is_local: bool) -> "Window":
        """`is_local` is for USAP, which sees only an event's near neighbours, and so gains nothing from time.

        In a quiet time, most of the work goes into hidden events that have no children. So the window stops
        growing once it would hold very many, and most descendants of its oldest have come.
        """
        rates, shortest = model.steady_rates(), _waiting_time(model, lambda edge: _is_slow(model, edge))
        crowded = MOST_HISTORIES * events / max(sum(rates[node] for node in model.hidden), 1e-100)
        return cls(
            events, 0.0 if is_local else shortest, max(_waiting_time(model, lambda edge: True), crowded)
        )


def _is_slow(model: DNSP, edge: Edge) -> bool:
    """Whether later events may still say much about a parent.

    A kernel that starts high shows its parent at once. One that rises first does not, nor one of several
    large families that overlap, and a productivity factor is known only once most children have come.
    """
    return edge.weibull_k > 1 or edge.parent in model.productivity or edge.p > LARGE_FAMILY


def _waiting_time(model: DNSP, counts: Callable[[Edge], bool]) -> float:
    """The longest wait for most of the children of some edges, along a path from the top."""
    waits = dict.fromkeys(model.nodes, 0.0)
    for edge in reversed(model.edges_downward()):
        waits[edge.parent] = max(waits[edge.parent], waits[edge.child] + counts(edge) * edge.quantile(0.9))
    return float(max(waits.values()))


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
def slide(graph: Graph, state: State, times: Floats, latest: int, window: Window) -> None:
    if latest < window.events:
        return
    now, most = times[latest], MOST_HISTORIES * window.events
    start = max(
        min(times[latest - window.events], now - window.shortest),
        times[latest - most] if latest >= most else -1.0,
    )
    start = max(start, min(times[latest - min(FEWEST_EVENTS, window.events)], now - window.longest))
    if 0 <= start < times[latest]:
        state.window[0] = start
        for node in range(len(graph.nodes)):
            _settle(graph, state, node)
