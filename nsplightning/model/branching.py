"""The branching simulation of observed events, which simulations and forecasts share.

Time alone is the case with no columns of places. In space, only events inside the region have children.
"""

import heapq
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nsplightning.events import Region
from nsplightning.model.graph import ModelGraph
from nsplightning.model.kernels import Floats, Integers
from nsplightning.model.offspring import Offspring, draw_offspring
from nsplightning.model.terms import NO_EVENT, Moments, Term

FIRST_BROODS, MOST_BROODS = 128, 8192  # that are drawn at once, for events that are yet to come

Waiting = tuple[float, int, Sequence[float], float]
"""An event in a queue: its time, kind and place, and the running spread by which it is yet to be placed."""

Brood = tuple[float, float, int, list[tuple[float, int, list[float], int]]]
"""An event's magnitude, the wait and kind of its renewal, and each child's delay, kind, offset and edge."""


class Draws(NamedTuple):
    """Observed events of several independent paths, in no order."""

    paths: Integers
    times: Floats
    kinds: Integers
    places: Floats

    @classmethod
    def in_time(cls, paths: Integers, times: Floats, kinds: Integers) -> "Draws":
        return cls(paths, times, kinds, np.empty((len(times), 0)))

    @classmethod
    def join(cls, parts: "Sequence[Draws]", *, spatial: bool) -> "Draws":
        empty = cls(np.empty(0, int), np.empty(0), np.empty(0, int), np.empty((0, 2 * spatial)))
        return cls._make(map(np.concatenate, zip(empty, *parts, strict=True)))

    @classmethod
    def dealt(
        cls, rng: np.random.Generator, times: Floats, kinds: Any, places: Floats, paths: int
    ) -> "Draws":
        """Deal out the events of so many Poisson processes together, which makes the paths independent."""
        return cls(rng.integers(paths, size=len(times)), times, np.full(len(times), kinds), places)

    def pick(self, index: Any) -> "Draws":
        return Draws._make(column[index] for column in self)

    def inside(self, region: Region | None) -> "Draws":
        return self.pick(region.contains(self.places)) if region else self


class Outcome(NamedTuple):
    draws: Draws
    magnitudes: Floats
    stopped: NDArray[np.bool_]  # by path: whether it reached the limit, and was cut short


def after(times: Floats, delays: Floats) -> Floats:
    return np.maximum(times + delays, np.nextafter(times, np.inf))


def uniform_places(rng: np.random.Generator, region: Region | None, size: int) -> Floats:
    return region.draw(rng, size) if region else np.empty((size, 0))


def depends_on_places(model: ModelGraph) -> bool:
    """Whether an event's place or children depend on where events other than its parent lay."""
    return any(term.running_spread for term in model.terms) or any(edge.classes for edge in model.excitation)


class Branching(NamedTuple):
    """Several paths that go on from one moment.

    Attributes:
        limit: A path is cut short at about so many triggered events.
        past: The places of the log's earlier events, in time order.
        terms: In place of the model's.
        factor: Multiplies the excitation.
    """

    model: ModelGraph
    terms: Sequence[Term]
    rng: np.random.Generator
    start: Moments
    end: float
    paths: int
    limit: int
    region: Region | None = None
    past: Floats = np.empty((0, 2))
    factor: float = 1.0

    def run(self, seeds: Draws) -> Outcome:
        """Add the terms' events, then all descendants. The seeds include the children of earlier events."""
        clocked = [term for term in self.terms if not term.follows_events]
        parts = [seeds.inside(self.region), *map(self._events_of, clocked)]
        seeds = Draws.join(parts, spatial=self.model.spatial)
        if len(clocked) == len(self.terms) and not depends_on_places(self.model):
            return self._by_generation(seeds)
        spreads = [0.0, *(term.running_spread for term in clocked)]
        return self._in_time_order(seeds, np.repeat(spreads, [len(part.times) for part in parts]))

    def _events_of(self, term: Term) -> Draws:
        rng, region, density = self.rng, self.region, self.model.map_under(term)
        if region and density:
            times = term.draw(rng, self.start, self.end, self.paths * density.area_in(region))
            places = density.draw_places(rng, region, len(times))
        else:
            times = term.draw(rng, self.start, self.end, self.paths * (region.area if region else 1))
            places = uniform_places(rng, region, len(times))
        return Draws.dealt(rng, times, self.model.observed.index(term.child), places, self.paths)

    def _offspring(self, kinds: Integers, magnitudes: Floats, within: float, paths: int) -> Offspring:
        most = 2 * self.limit * paths
        return draw_offspring(self.model, self.rng, kinds, magnitudes, within, factor=self.factor, most=most)

    def _by_generation(self, seeds: Draws) -> Outcome:
        model, triggered = self.model, np.zeros(self.paths, int)
        generations, magnitudes = [seeds], [model.draw_magnitudes(self.rng, seeds.kinds)]
        while model.excitation and len((last := generations[-1]).times):
            going, within = triggered[last.paths] < self.limit, self.end - float(last.times.min())
            born = self._offspring(last.kinds[going], magnitudes[-1][going], within, self.paths)
            paths, times, _, places = last.pick(np.flatnonzero(going)[born.parents])
            children = Draws(paths, after(times, born.delays), born.kinds, places + born.offsets)
            generations.append(children.pick(children.times <= self.end).inside(self.region))
            magnitudes.append(model.draw_magnitudes(self.rng, generations[-1].kinds))
            triggered += np.bincount(generations[-1].paths, minlength=self.paths)
        draws = Draws.join(generations, spatial=model.spatial)
        return Outcome(draws, np.concatenate(magnitudes), triggered >= self.limit)

    def _next_renewals(self, at: Moments) -> tuple[list[float], list[int]]:
        """From each moment, the wait for the first term that follows events to fire, and its kind."""
        terms, within = [term for term in self.terms if term.follows_events], self.end - self.start.now[0]
        waits = np.array([np.full(len(at.now), np.inf), *(t.draw_waits(self.rng, at, within) for t in terms)])
        kinds = np.array([NO_EVENT, *(self.model.observed.index(term.child) for term in terms)])
        return waits.min(axis=0).tolist(), kinds[waits.argmin(axis=0)].tolist()

    def _broods(self, kind: int) -> Iterator[Brood]:
        """For event after event of a kind. Drawing many at once is far quicker."""
        model, size = self.model, FIRST_BROODS // 2
        mean = sum(model.mean_children(e) for e in model.excitation if e.parent == model.observed[kind])
        while True:
            size = max(min(2 * size, MOST_BROODS, int(self.limit / (100 * mean + 1))), 1)
            kinds, zeros = np.full(size, kind), np.zeros(size)
            magnitudes, children = model.draw_magnitudes(self.rng, kinds), [list[Any]() for _ in range(size)]
            born = self._offspring(kinds, magnitudes, self.end - self.start.now[0], size)
            rows = zip(
                *(c.tolist() for c in (born.delays, born.kinds, born.offsets, born.edges)), strict=True
            )
            for parent, child in zip(born.parents.tolist(), rows, strict=True):
                children[parent].append(child)
            renewals = self._next_renewals(Moments(zeros, zeros, zeros, kinds, model.observed))
            yield from zip(magnitudes.tolist(), *renewals, children, strict=True)

    def _in_time_order(self, seeds: Draws, running_spreads: Floats) -> Outcome:
        """Event by event, since each restarts renewal, or changes the surroundings of later ones."""
        model, end, stopped = self.model, self.end, np.zeros(self.paths, bool)
        broods, rows = [self._broods(kind) for kind in range(len(model.observed))], list[float]()
        queues: list[list[Waiting]] = [[(math.inf, NO_EVENT, (), 0.0)] for _ in range(self.paths)]
        columns = [column.tolist() for column in (*seeds, running_spreads)]
        for path, time, kind, place, spread in zip(*columns, strict=True):
            queues[path].append((time, kind, place, spread))
        waits, first_kinds = self._next_renewals(self.start.pick(np.zeros(self.paths, int)))
        classes = (
            model.crowding.table([edge.classes for edge in model.excitation]) if model.crowding else None
        )
        for path, queue in enumerate(queues):
            heapq.heapify(queue)
            trail = _Trail(self, self.region, classes) if self.region else None
            renewal: Waiting = (float(self.start.now[0]) + waits[path], first_kinds[path], (), 0.0)
            room = self.limit + len(queue)
            while room > len(queue):
                time, kind, place, spread = heapq.heappop(queue) if queue[0][0] < renewal[0] else renewal
                if time > end:
                    break
                magnitude, wait, renewed_kind, children = next(broods[kind])
                if trail:
                    place, children = trail.settle(place, spread, children)
                rows += path, time, kind, magnitude, *place
                soonest = math.nextafter(time, math.inf)
                renewal, room = (max(time + wait, soonest), renewed_kind, (), 0.0), room - 1
                for delay, child, child_place, _ in children:
                    if time + delay <= end:
                        heapq.heappush(queue, (max(time + delay, soonest), child, child_place, 0.0))
            else:
                stopped[path] = True
                for time, kind, place, _ in (event for event in queue if event[0] <= end):
                    rows += path, time, kind, math.nan, *place
        table = np.reshape(rows, (-1, 4 + 2 * model.spatial))
        paths, times, kinds, magnitudes = table.T[:4]
        return Outcome(Draws(paths.astype(int), times, kinds.astype(int), table[:, 4:]), magnitudes, stopped)


class _Trail:
    """The places of one path so far, after a past that all paths share."""

    def __init__(self, branching: Branching, region: Region, classes: Integers | None) -> None:
        self.rng, self.region, self.classes = branching.rng, region, classes
        self.crowding, past = branching.model.crowding, branching.past
        self.size = min(len(past), max(self.crowding.latest) if self.crowding else 0)
        self.shared, self.latest = past[: len(past) - self.size], past[len(past) - self.size :]

    def settle(self, place: Any, running_spread: float, children: list[Any]) -> tuple[Any, list[Any]]:
        """Add an event. Return its place, and the candidates that become its children, with their places."""
        if running_spread:
            place = self._draw_near_earlier(running_spread).tolist()
        if children and self.crowding and self.classes is not None:
            gaps = np.array([self.crowding.gaps(place, self.latest[: self.size])])
            chances = self.crowding.weights(gaps, self.classes[:, [edge for *_, edge in children]])[0]
            children = [children[i] for i in np.flatnonzero(self.rng.random(len(children)) < chances)]
        if children:
            places = np.add(place, [offset for _, _, offset, _ in children])
            rows = zip(children, places.tolist(), self.region.contains(places), strict=True)
            children = [
                (delay, kind, xy, edge) for (delay, kind, _, edge), xy, is_inside in rows if is_inside
            ]
        if self.size == len(self.latest):
            self.latest = np.asfortranarray(np.concatenate([self.latest, np.empty((self.size // 4 + 16, 2))]))
        self.latest[self.size], self.size = place, self.size + 1
        return place, children

    def _draw_near_earlier(self, spread: float) -> Floats:
        while count := len(self.shared) + self.size:
            row = int(self.rng.integers(count)) - len(self.shared)
            place = (self.shared if row < 0 else self.latest)[row] + spread * self.rng.standard_normal(2)
            if self.region.contains(place)[0]:
                return place
        return self.region.draw(self.rng, 1)[0]
