"""The events from which a variational posterior looks upward, gathered for each hidden node."""

from typing import NamedTuple

import numpy as np

from nsplightning.inference.hidden.geometry import store
from nsplightning.inference.hidden.graph import Graph, links_of
from nsplightning.inference.hidden.state import OutOfRoomError, State, point_at
from nsplightning.inference.variational.network import Network
from nsplightning.numerics.arrays import Floats, Integers, Records, Singles
from nsplightning.numerics.jit import inner
from nsplightning.numerics.references import by_reference

CHILD = np.dtype(
    [
        *((name, "i8") for name in ("node", "row", "link")),
        *((name, "f8") for name in ("time", "x", "y", "limit", "mass", "p", "k", "scale")),
        ("weight", "f8"),  # multiplies its upward kernel
        ("known", "f8"),  # its intensity with no parent in the open window
        ("log_odds", "f8"),  # that it is the first child of a lone cause
        ("onset", "f8"),  # the expected number of such causes above it
    ]
)


@by_reference
class Children(NamedTuple):
    """Row v of `events` holds the events of node v's children in time order, each with its upward kernel."""

    events: Records
    count: np.ndarray  # type: ignore[assignment]
    buffer: Singles
    claims: Floats  # by the state's rows: log(1 + the odds of the lone causes that claim the event)
    family: Integers  # the columns of `events` that one such cause claims

    @classmethod
    def empty(cls, graph: Graph, network: Network, capacity: int) -> "Children":
        events, count = (
            np.zeros((graph.hidden, capacity), CHILD),
            np.zeros(graph.hidden + len(graph.links), int),
        )
        claims, family = np.empty((len(graph.nodes), capacity)), np.empty(capacity, int)
        return cls(events, count, network.new_buffer(capacity), claims, family)


@inner
def merge_children(graph: Graph, state: State, node: int, children: Children) -> None:
    """Fill the node's row from the open window."""
    first, last = graph.nodes[node].first_link, graph.nodes[node].last_link
    cursor, total = children.count[graph.hidden :], 0
    for e in range(first, last):
        cursor[e] = state.settled[graph.links[e].child]
        total += state.count[graph.links[e].child] - cursor[e]
    if total > children.events.shape[1]:
        raise OutOfRoomError
    children.count[node] = total
    for event in children.events[node, :total]:
        earliest, event.time = first, np.inf
        for e in range(first, last):
            child = graph.links[e].child
            if cursor[e] < state.count[child] and state.times[child, cursor[e]] < event.time:
                earliest, event.time = e, state.times[child, cursor[e]]
        event.node, event.row, event.link = graph.links[earliest].child, cursor[earliest], earliest
        store(graph, event, point_at(state, event.node, event.row))
        cursor[earliest] += 1


@inner
def has_hidden_children(graph: Graph, node: int) -> bool:
    """If not, the node's row stays the same until the window moves."""
    found = False
    for link in links_of(graph, node):
        found |= link.child < graph.hidden
    return found
