"""The real events of one sequence, hidden and observed, as the samplers hold and change them."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from nsplightning.errors import InputError
from nsplightning.inference.graph import Graph
from nsplightning.numerics.arrays import Floats, Integers, fill
from nsplightning.numerics.jit import inline, inner, view
from nsplightning.numerics.weibull import add_density, sum_density, within_reach

Result = TypeVar("Result")

FLOOR = 1e-100
"""Every intensity is at least this, so that a chain finds its way out of a state with an orphan."""

MAX_CAPACITY = 2**24


class Sample(NamedTuple):
    """Sorted times from the window's start: node v's are `times[offsets[v]:offsets[v + 1]]`."""

    times: Floats
    offsets: Integers
    duration: float

    @classmethod
    def pack(cls, rows: list[Floats], duration: float) -> "Sample":
        return cls(np.concatenate(rows), np.cumsum([0, *map(len, rows)]), duration)

    @classmethod
    def of_observed(cls, graph: Graph, times: Floats, kinds: Integers, duration: float) -> "Sample":
        """Observed events alone."""
        return cls.pack([times[kinds == node - graph.hidden] for node in range(len(graph.nodes))], duration)

    def row(self, node: int) -> Floats:
        return self.times[self.offsets[node] : self.offsets[node + 1]]

    def crop(self, start: float, end: float) -> "Sample":
        """The events from `start` to `end`, on a window of their own."""
        kept = (self.times >= start) & (self.times <= end)
        return Sample(self.times[kept] - start, np.append(0, kept.cumsum())[self.offsets], end - start)


class State(NamedTuple):
    """Row v holds node v's `count[v]` events in time order.

    The samplers change only the open window, `window[0]` to `window[1]`. The first `settled[v]` events lie
    before it, and one of those may stand for several, by its weight. A virtual event has the weight 0.
    """

    times: Floats
    weights: Floats
    count: Integers  # type: ignore[assignment]
    settled: Integers
    settled_total: Floats  # how many events have ever settled, forgotten ones included
    rates: Floats  # the constant part of each node's intensity: its background, or the present top rate
    window: Floats

    @classmethod
    def holding(cls, graph: Graph, sample: Sample, capacity: int) -> "State":
        count = np.diff(sample.offsets)
        times, weights = np.empty((2, len(count), capacity))
        for node, size in enumerate(count):
            times[node, :size], weights[node, :size] = sample.row(node), 1.0
        rates = np.maximum(graph.nodes["rate"], FLOOR)
        rates[: graph.tops] = graph.nodes["mean_rate"][: graph.tops]
        window = np.array([0.0, sample.duration])
        return cls(times, weights, count, np.zeros_like(count), np.zeros(len(count)), rates, window)

    def sample(self) -> Sample:
        return Sample.pack(
            [row[:size] for row, size in zip(self.times, self.count, strict=True)], self.window[1]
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


@inline
def append(state: State, node: int, time: float, weight: float) -> None:
    size = state.count[node]
    if size == state.times.shape[1]:
        raise OutOfRoomError
    state.times[node, size], state.weights[node, size] = time, weight
    state.count[node] = size + 1


@inner
def insert(state: State, node: int, time: float) -> None:
    """Add a real event to the open window, in its place."""
    append(state, node, time, 1.0)
    times, at = state.times[node], state.count[node] - 1
    while at > state.settled[node] and times[at - 1] > time:
        times[at] = times[at - 1]
        at -= 1
    times[at] = time


@inner
def intensity_at(graph: Graph, state: State, node: int, time: float) -> float:
    """The node's intensity at one time, given its parents."""
    total = state.rates[node]
    for edge in graph.edges:
        if edge.child == node:
            parents = state.times[edge.parent, : state.count[edge.parent]]
            first, last = within_reach(edge, parents, time, False)
            total += sum_density(edge, parents[first:last], state.weights[edge.parent, first:last], time)
    return total


@inner
def fill_intensity(graph: Graph, state: State, node: int, intensity: Floats) -> None:
    """The node's intensity at each of its events in the open window, given its parents."""
    times = open_times(state, node)
    fill(intensity[: len(times)], state.rates[node])
    for edge in graph.edges:
        if edge.child == node:
            for i in range(state.count[edge.parent]):
                parent, weight = state.times[edge.parent, i], state.weights[edge.parent, i]
                first, last = within_reach(edge, times, parent, True)
                add_density(edge, times[first:last], parent, weight, intensity[first:last])
