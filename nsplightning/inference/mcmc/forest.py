"""The forest of revealed events, each with its parent, and the way to it from a sample and back.

Hidden events with no observed descendant are *barren*. Given the others they are Poisson, so they can be
integrated out and later drawn afresh. Without them a parent's p enters only through H. The density is

Π known rates of parentless events · Π φ(child − parent) · Π over hidden events of w^children · exp(−w H).

Only the events of the open window are members. Settled parents count as part of the known rate.
"""

from typing import NamedTuple

import numpy as np

from nsplightning.inference.hidden.conjugate import draw_factor, expected_rate
from nsplightning.inference.hidden.geometry import store, stored
from nsplightning.inference.hidden.graph import Graph, links_into
from nsplightning.inference.hidden.intensity import draw_from_parents, fill_intensity, pick_parent
from nsplightning.inference.hidden.revealed import Revealed, expected_revealed, revealed_exposure
from nsplightning.inference.hidden.state import (
    OutOfRoomError,
    Point,
    State,
    append,
    insert,
    move_row,
    point_at,
    put,
    sort_open,
)
from nsplightning.numerics.arrays import Floats, Integers, Record, Records, count_below
from nsplightning.numerics.jit import inline, inner
from nsplightning.numerics.random import RngState, exponential, uniform
from nsplightning.numerics.references import by_reference

NO_PARENT = -1
POINT = [("node", "i8"), ("time", "f8"), ("x", "f8"), ("y", "f8")]
MEMBER = np.dtype([*POINT, ("parent", "i8"), ("children", "i8")])
PROPOSAL = np.dtype([*POINT, ("first_child", "f8"), ("log_ratio", "f8")])
STEP = np.dtype([*POINT, ("factor", "f8"), ("intensity", "f8"), ("odds", "f8"), ("expected", "f8")])
USED, FREE = 0, 1


@by_reference
class Forest(NamedTuple):
    """An event is a `member` by a number that stays the same as the state's rows change."""

    revealed: Revealed
    members: Records
    proposals: Records  # by member
    slots: Integers  # how many numbers are USED, and the first FREE one, whose `parent` is the next
    numbers: Integers  # by the state's rows
    path: Records  # one event, and then its possible new ancestors
    followers: Integers
    scratch: Floats
    exposure: Floats  # by top node: its revealed events at a rate of 1

    @classmethod
    def empty(cls, graph: Graph, revealed: Revealed, capacity: int) -> "Forest":
        members, proposals = np.empty(2 * capacity, MEMBER), np.empty(2 * capacity, PROPOSAL)
        numbers, path = np.empty((len(graph.nodes), capacity), int), np.empty(graph.hidden + 1, STEP)
        followers, scratch = np.empty(2 * capacity, int), np.empty(capacity)
        slots, exposure = np.zeros(2, int), np.empty(graph.tops)
        return cls(revealed, members, proposals, slots, numbers, path, followers, scratch, exposure)


@inline
def forgotten(state: State, node: int) -> float:
    """How many of the node's settled events no longer have a row of their own."""
    return state.settled_total[node] - state.settled[node]


@inline
def orphan_rate(graph: Graph, state: State, forest: Forest, node: int, others: int) -> float:
    """Of a hidden node's events with no parent, beside so many other rows. A top rate is integrated out."""
    if node >= graph.tops:
        return state.rates[node]
    return expected_rate(graph.nodes[node], others + forgotten(state, node), forest.exposure[node])


@inline
def expected_of(graph: Graph, state: State, forest: Forest, record: Record) -> float:
    return expected_revealed(forest.revealed, record.node, stored(graph, record), state.window[1])


@inner
def _enrol(graph: Graph, forest: Forest, node: int, point: Point) -> int:
    number = forest.slots[FREE]
    if number != NO_PARENT:
        forest.slots[FREE] = forest.members[number].parent
    elif forest.slots[USED] == len(forest.members):
        raise OutOfRoomError
    else:
        number = forest.slots[USED]
        forest.slots[USED] += 1
    member = forest.members[number]
    member.node, member.parent, member.children = node, NO_PARENT, 0
    store(graph, member, point)
    return number


@inline
def _release(forest: Forest, number: int) -> None:
    forest.members[number].parent, forest.members[number].children = forest.slots[FREE], 0
    forest.slots[FREE] = number


@inner
def attach(graph: Graph, state: State, forest: Forest, number: int, left: float) -> None:
    """Give a member the parent at which the kernels sum past `left`. Below 0, it has no hidden one."""
    member = forest.members[number]
    node, row = pick_parent(graph, state, links_into(graph, member.node), stored(graph, member), left)
    member.parent = NO_PARENT
    if row >= 0 and row >= state.settled[node]:
        member.parent = forest.numbers[node, row]
        forest.members[member.parent].children += 1


@inner
def add_member(graph: Graph, state: State, forest: Forest, step: Record) -> int:
    node, point = step.node, stored(graph, step)
    row, numbers = insert(state, node, point), forest.numbers[node]
    for i in range(state.count[node] - 1, row, -1):
        numbers[i] = numbers[i - 1]
    state.weights[node, row], numbers[row] = step.factor, _enrol(graph, forest, node, point)
    return numbers[row]


@inline
def row_of(state: State, forest: Forest, number: int) -> int:
    node = forest.members[number].node
    row = count_below(state.times[node, : state.count[node]], forest.members[number].time)
    row = max(row, state.settled[node])
    while forest.numbers[node, row] != number:
        row += 1
    return row


@inner
def remove_member(state: State, forest: Forest, number: int) -> float:
    """Return its factor."""
    node, row = forest.members[number].node, row_of(state, forest, number)
    factor, numbers = state.weights[node, row], forest.numbers[node]
    state.count[node] -= 1
    for i in range(row, state.count[node]):
        move_row(state, node, i + 1, i)
        numbers[i] = numbers[i + 1]
    _release(forest, number)
    return factor


@inner
def plant(graph: Graph, state: State, forest: Forest, rng: RngState) -> None:
    """Draw every revealed event's parent, from the bottom up, and drop the barren events from the state."""
    forest.slots[USED], forest.slots[FREE] = 0, NO_PARENT
    start, end = state.window[0], state.window[1]
    for top in range(graph.tops):  # Before the start, barren events are counted too.
        forest.exposure[top] = start + revealed_exposure(forest.revealed, top, end - start)
    for node in range(len(graph.nodes)):
        for i in range(state.settled[node], state.count[node]):
            forest.numbers[node, i] = _enrol(graph, forest, node, point_at(state, node, i))
    for node in range(len(graph.nodes) - 1, -1, -1):
        first = kept = state.settled[node]
        for i in range(first, state.count[node]):
            number = forest.numbers[node, i]
            if node >= graph.hidden or forest.members[number].children > 0:
                move_row(state, node, i, kept)
                forest.numbers[node, kept], kept = number, kept + 1
            else:
                _release(forest, number)
        state.count[node] = kept
        fill_intensity(graph, state, node, first, forest.scratch[first:kept])
        for i in range(first, kept):
            left = uniform(rng) * forest.scratch[i] - state.rates[node] - state.predictable[node, i]
            attach(graph, state, forest, forest.numbers[node, i], left)


@inner
def write_back(graph: Graph, state: State, forest: Forest, rng: RngState) -> None:
    """Fill the hidden rows from the members, which may have moved, with fresh factors."""
    for node in range(graph.hidden):
        kept = state.settled[node]
        for i in range(kept, state.count[node]):  # in the order that they had, which is nearly sorted
            number = forest.numbers[node, i]
            if node >= graph.tops:
                put(state, node, kept, stored(graph, forest.members[number]), float(number))
                kept += 1
        state.count[node] = kept
    for number in range(forest.slots[USED]):
        member = forest.members[number]
        if member.node < graph.tops and member.children > 0:
            append(state, member.node, stored(graph, member), float(number))
    for node in range(graph.hidden):
        sort_open(state, node)  # Each weight carries its member's number through the sort.
        for i in range(state.settled[node], state.count[node]):
            forest.numbers[node, i] = int(state.weights[node, i])
            member, state.weights[node, i] = forest.members[forest.numbers[node, i]], 1.0
            if graph.nodes[node].productivity > 0:
                expected = expected_of(graph, state, forest, member)
                state.weights[node, i] = draw_factor(graph.nodes[node], float(member.children), expected, rng)


@inner
def restore_barren(graph: Graph, state: State, revealed: Revealed, rng: RngState) -> None:
    """From the top down. The state is then a sample again."""
    for node in range(graph.hidden):
        known = state.count[node]
        draw_from_parents(graph, state, node, rng)
        drawn, state.count[node] = state.count[node], known
        for i in range(known, drawn):
            point, factor = point_at(state, node, i), draw_factor(graph.nodes[node], 0.0, 0.0, rng)
            if exponential(rng) >= factor * expected_revealed(revealed, node, point, state.window[1]):
                append(state, node, point, factor)
        sort_open(state, node)
