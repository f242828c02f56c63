"""The real events of one sequence, hidden and observed, as the samplers hold and change them.

A *point* is an event's time; or in space, its key, x and y. Rows are sorted by the key, which is the time, or
without time, x again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from nsplightning.errors import InputError
from nsplightning.events import Region
from nsplightning.inference.encoding import Encoded
from nsplightning.inference.hidden.graph import Graph
from nsplightning.numerics.arrays import Floats, Integers
from nsplightning.numerics.jit import in_time_alone, inline, inner, view
from nsplightning.numerics.references import by_reference

Result = TypeVar("Result")
Point = Any

FLOOR = 1e-100
"""Every intensity is at least this, so that a chain finds its way out of a state with an orphan."""

MAX_CAPACITY = 2**24


def keys_of(encoded: Encoded) -> Floats:
    return encoded.times if encoded.events.timed else encoded.places[:, 0]


def points_of(encoded: Encoded) -> Floats:
    """The observed events as `DNSP.simulate_with_hidden` gives hidden ones."""
    if not encoded.places.shape[1]:
        return encoded.times
    return np.column_stack([encoded.times, encoded.places]) if encoded.events.timed else encoded.places


def row_order(encoded: Encoded) -> Integers:
    """The observed events as a sample holds them: by kind, and then by key."""
    return np.lexsort((keys_of(encoded), encoded.kinds))


class Sample(NamedTuple):
    """Sorted keys, with times from the window's start: node v's are `times[offsets[v]:offsets[v + 1]]`."""

    times: Floats
    offsets: Integers
    duration: float
    factors: Floats  # each event's productivity factor, or 1
    predictable: Floats  # the predictable rate at each event; 0 at hidden ones
    places: Floats | None = None  # a row of every x, and one of every y
    domain: Region | None = None  # in training, the box in which the hidden events were sampled

    @classmethod
    def pack(cls, rows: list[Floats], duration: float) -> "Sample":
        """From each node's times; or in space, its points as rows, in any order."""
        points, offsets, places = np.concatenate(rows), np.cumsum([0, *map(len, rows)]), None
        if points.ndim == 2:
            order = np.lexsort((points[:, 0], np.repeat(np.arange(len(rows)), np.diff(offsets))))
            points, places = points[order, 0], points[order, -2:].T.copy()
        return cls(points, offsets, duration, np.ones(len(points)), np.zeros(len(points)), places)

    @classmethod
    def of(cls, graph: Graph, hidden: list[Floats], encoded: Encoded) -> "Sample":
        """Observed events, under some hidden ones as `DNSP.simulate_with_hidden` gives them."""
        points, order = points_of(encoded), row_order(encoded)
        sizes = np.bincount(encoded.kinds, minlength=len(graph.nodes) - graph.hidden)
        sample = cls.pack([*hidden, *np.split(points[order], sizes.cumsum()[:-1])], encoded.events.duration)
        rates = encoded.rates if encoded.populated_rates is None else encoded.populated_rates
        sample.predictable[len(sample.times) - len(order) :] = rates[order]
        return sample

    def with_rates(self, kinds: Integers, rates: Floats) -> "Sample":
        """With other predictable rates, given in the observed events' order of time."""
        hidden = np.zeros(len(self.times) - len(rates))
        return self._replace(predictable=np.concatenate([hidden, rates[np.argsort(kinds, kind="stable")]]))

    def row(self, node: int) -> Floats:
        return self.times[self.offsets[node] : self.offsets[node + 1]]

    def crop(self, start: float, end: float) -> "Sample":
        """The events from `start` to `end`, on a window of their own."""
        kept = (self.times >= start) & (self.times <= end)
        offsets = np.append(0, kept.cumsum())[self.offsets]
        places = None if self.places is None else self.places[:, kept]
        return Sample(
            self.times[kept] - start, offsets, end - start, self.factors[kept], self.predictable[kept], places
        )


@by_reference
class State(NamedTuple):
    """Row v holds node v's `count[v]` events in the order of their keys.

    The samplers change only the open window, `window[0]` to `window[1]`. The first `settled[v]` events lie
    before it. An event's weight is its productivity factor, negated while it is virtual. A settled event may
    stand for several, by the sum of their weights.
    """

    times: Floats
    weights: Floats
    predictable: Floats
    count: Integers  # type: ignore[assignment]
    settled: Integers
    settled_total: Floats  # how many events have ever settled, forgotten ones included
    rates: Floats  # the constant part of each node's intensity: its background, or the present top rate
    window: Floats
    plane: Any  # in space, x and y, each in rows like the times; or else None

    @classmethod
    def holding(cls, graph: Graph, sample: Sample, capacity: int) -> "State":
        count, ends = np.diff(sample.offsets), sample.offsets.tolist()
        values = np.array([sample.times, *sample[3:5], *(() if sample.places is None else sample.places)])
        rows = np.empty((len(values), len(count), capacity))
        for node, size in enumerate(count.tolist()):
            rows[:, node, :size] = values[:, ends[node] : ends[node + 1]]
        rates, window = np.maximum(graph.nodes["rate"], FLOOR), np.array([0.0, sample.duration])
        settled, plane = np.zeros_like(count), None if sample.places is None else rows[3:]
        return cls(rows[0], rows[1], rows[2], count, settled, np.zeros(len(count)), rates, window, plane)

    def sample(self) -> Sample:
        sizes = self.count.tolist()
        times, factors, predictable, *places = (
            np.concatenate([row[:size] for row, size in zip(rows, sizes, strict=True)])
            for rows in (*self[:3], *(() if self.plane is None else self.plane))
        )
        offsets = np.cumsum([0, *sizes])
        return Sample(
            times, offsets, self.window[1], factors, predictable, np.array(places) if places else None
        )


class OutOfRoomError(Exception):
    """A buffer of the compiled code is full."""


def with_room(work: Callable[[int], Result], events: int) -> Result:
    """Call `work(capacity)`, afresh with larger buffers until they suffice. The result is the same in any."""
    capacity = 4 * events + 256
    while True:
        try:
            return work(capacity)
        except OutOfRoomError:
            capacity *= 4
            if capacity > MAX_CAPACITY:
                raise InputError(
                    "The model puts millions of hidden events on this window. "
                    "Check that the events are in the model's time unit, or use shorter windows."
                ) from None


@view
def open_times(state: State, node: int) -> Floats:
    return state.times[node, state.settled[node] : state.count[node]]


@view
def open_weights(state: State, node: int) -> Floats:
    return state.weights[node, state.settled[node] : state.count[node]]


@in_time_alone(lambda state, point: point)
def key_of(state: State, point: Point) -> float:
    return point[0]


@in_time_alone(lambda state, node, row: state.times[node, row])
def point_at(state: State, node: int, row: int) -> Point:
    return state.times[node, row], state.plane[0, node, row], state.plane[1, node, row]


def _put_time(state: State, node: int, row: int, point: float, weight: float) -> None:
    state.times[node, row], state.weights[node, row] = point, weight


@in_time_alone(_put_time)
def put(state: State, node: int, row: int, point: Point, weight: float) -> None:
    state.times[node, row], state.plane[0, node, row], state.plane[1, node, row] = point
    state.weights[node, row] = weight


@inline
def move_row(state: State, node: int, source: int, target: int) -> None:
    """Of a hidden node, which has no predictable rates."""
    put(state, node, target, point_at(state, node, source), state.weights[node, source])


@inline
def append(state: State, node: int, point: Point, weight: float) -> None:
    size = state.count[node]
    if size == state.times.shape[1]:
        raise OutOfRoomError
    put(state, node, size, point, weight)
    state.predictable[node, size], state.count[node] = 0.0, size + 1


@inner
def insert(state: State, node: int, point: Point) -> int:
    """Add a real hidden event to the open window, in its place. Return that place."""
    append(state, node, point, 1.0)
    at = state.count[node] - 1
    while at > state.settled[node] and state.times[node, at - 1] > key_of(state, point):
        move_row(state, node, at - 1, at)
        at -= 1
    put(state, node, at, point, 1.0)
    return at


@inner
def sort_open(state: State, node: int) -> None:
    """Shell sort of a hidden node's open window; quick on the nearly sorted rows that the samplers draw."""
    first, stride = state.settled[node], 1
    while stride < (state.count[node] - first) // 6:
        stride = 3 * stride + 1
    while stride > 0:
        for i in range(first + stride, state.count[node]):
            point, weight, j = point_at(state, node, i), state.weights[node, i], i
            while j >= first + stride and state.times[node, j - stride] > key_of(state, point):
                move_row(state, node, j - stride, j)
                j -= stride
            put(state, node, j, point, weight)
        stride //= 3
