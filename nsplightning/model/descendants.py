"""The descendants of simulated events: a generation at a time, or where their order matters, one by one."""

import heapq
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nsplightning.events import Region
from nsplightning.model.draws import Draws, Outcome, after
from nsplightning.model.graph import ModelGraph
from nsplightning.model.kernels import Floats, Integers
from nsplightning.model.moments import NO_EVENT, Moments
from nsplightning.model.offspring import Offspring, draw_offspring
from nsplightning.model.terms import Term

FIRST_BROODS, MOST_BROODS = 128, 8192  # that are drawn at once, for events that are yet to come

Waiting = tuple[float, int, Sequence[float], float]
"""An event in a queue: its time, kind and place, and the running spread by which it is yet to be placed."""

Brood = tuple[float, float, int, list[tuple[float, int, list[float], int]]]
"""An event's magnitude, the wait and kind of its renewal, and each child's delay, kind, offset and edge."""


@dataclass(frozen=True)
class Course:
    """What all paths of a branching simulation share.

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
    past: Floats = field(default_factory=lambda: np.empty((0, 2)))
    factor: float = 1.0

    @property
    def duration(self) -> float:
        return self.end - float(self.start.now[0])

    def offspring(self, kinds: Integers, magnitudes: Floats, within: float, paths: int) -> Offspring:
        most = 2 * self.limit * paths
        return draw_offspring(self.model, self.rng, kinds, magnitudes, within, factor=self.factor, most=most)


class ByGeneration:
    """For events whose children depend on nothing else.

    Attributes:
        stopped: By path, whether it has reached the limit.
    """

    def __init__(self, course: Course) -> None:
        self.course, self.waiting = course, list[Draws]()
        self.drawn, self.magnitudes = list[Draws](), [np.empty(0)]
        self.counted, self.stopped = np.zeros(course.paths, int), np.zeros(course.paths, bool)

    def add(self, seeds: Draws, running_spreads: Floats | None = None) -> None:
        """Only the first seeds are bounded in advance, so later ones count towards the limit."""
        if self.waiting or self.drawn:
            self._count(seeds)
        self.waiting.append(seeds)

    def _count(self, events: Draws) -> None:
        self.counted += np.bincount(events.paths, minlength=self.course.paths)
        self.stopped = self.counted >= self.course.limit

    def advance(self, time: float) -> Draws:
        """Return the events that are new since the last call. They include all up to that time."""
        course, model, first = self.course, self.course.model, len(self.drawn)
        generation, self.waiting = Draws.join(self.waiting, spatial=model.spatial), []
        while True:
            self.drawn.append(generation)
            self.magnitudes.append(model.draw_magnitudes(course.rng, generation.kinds))
            if not (model.excitation and len(generation.times)):
                return Draws.join(self.drawn[first:], spatial=model.spatial)
            going, within = ~self.stopped[generation.paths], course.end - float(generation.times.min())
            born = course.offspring(generation.kinds[going], self.magnitudes[-1][going], within, course.paths)
            paths, times, _, places = generation.pick(np.flatnonzero(going)[born.parents])
            children = Draws(paths, after(times, born.delays), born.kinds, places + born.offsets)
            generation = children.pick(children.times <= course.end).inside(course.region)
            self._count(generation)

    def outcome(self) -> Outcome:
        draws = Draws.join(self.drawn, spatial=self.course.model.spatial)
        return Outcome(draws, np.concatenate(self.magnitudes), self.stopped)


class InTimeOrder:
    """As `ByGeneration`, for events that restart renewal, or change the surroundings of later ones."""

    def __init__(self, course: Course) -> None:
        self.course, model, paths = course, course.model, course.paths
        self.broods = [self._broods(kind) for kind in range(len(model.observed))]
        self.queues: list[list[Waiting]] = [[(math.inf, NO_EVENT, (), 0.0)] for _ in range(paths)]
        waits, kinds = self._next_renewals(course.start.pick(np.zeros(paths, int)))
        self.renewals: list[Waiting] = [
            (float(course.start.now[0]) + wait, kind, (), 0.0)
            for wait, kind in zip(waits, kinds, strict=True)
        ]
        self.trails = [_Trail(course, course.region) if course.region else None for _ in range(paths)]
        self.room, self.stopped, self.tables = list[int](), np.zeros(paths, bool), list[Floats]()

    def add(self, seeds: Draws, running_spreads: Floats | None = None) -> None:
        spreads = np.zeros(len(seeds.times)) if running_spreads is None else running_spreads
        for path, time, kind, place, spread in zip(*(c.tolist() for c in (*seeds, spreads)), strict=True):
            heapq.heappush(self.queues[path], (time, kind, place, spread))
        self.room = self.room or [self.course.limit + len(queue) for queue in self.queues]

    def advance(self, time: float) -> Draws:
        rows: list[float] = []
        for path in np.flatnonzero(~self.stopped).tolist():
            self._advance_path(path, time, rows)
        self.tables.append(np.reshape(rows, (-1, 4 + 2 * self.course.model.spatial)))
        return _draws_of(self.tables[-1])

    def _advance_path(self, path: int, stop: float, rows: list[float]) -> None:
        queue, trail, renewal, room = (
            self.queues[path],
            self.trails[path],
            self.renewals[path],
            self.room[path],
        )
        broods, end = self.broods, self.course.end
        while min(queue[0][0], renewal[0]) <= stop:
            if room <= len(queue):
                self.stopped[path] = True
                for time, kind, place, _ in (event for event in queue if event[0] <= end):
                    rows += path, time, kind, math.nan, *place
                break
            time, kind, place, spread = heapq.heappop(queue) if queue[0][0] < renewal[0] else renewal
            magnitude, wait, renewed_kind, children = next(broods[kind])
            if trail:
                place, children = trail.settle(place, spread, children)
            rows += path, time, kind, magnitude, *place
            soonest = math.nextafter(time, math.inf)
            renewal, room = (max(time + wait, soonest), renewed_kind, (), 0.0), room - 1
            for delay, child, child_place, _ in children:
                if time + delay <= end:
                    heapq.heappush(queue, (max(time + delay, soonest), child, child_place, 0.0))
        self.renewals[path], self.room[path] = renewal, room

    def outcome(self) -> Outcome:
        table = np.concatenate(self.tables)
        return Outcome(_draws_of(table), table[:, 3], self.stopped)

    def _next_renewals(self, at: Moments) -> tuple[list[float], list[int]]:
        """From each moment, the wait for the first term that follows events to fire, and its kind."""
        terms, within = [term for term in self.course.terms if term.follows_events], self.course.duration
        waits = np.array(
            [np.full(len(at.now), np.inf), *(t.draw_waits(self.course.rng, at, within) for t in terms)]
        )
        kinds = np.array([NO_EVENT, *(self.course.model.observed.index(term.child) for term in terms)])
        return waits.min(axis=0).tolist(), kinds[waits.argmin(axis=0)].tolist()

    def _broods(self, kind: int) -> Iterator[Brood]:
        """For event after event of a kind. Drawing many at once is far quicker."""
        model, size = self.course.model, FIRST_BROODS // 2
        mean = sum(model.mean_children(e) for e in model.excitation if e.parent == model.observed[kind])
        while True:
            size = max(min(2 * size, MOST_BROODS, int(self.course.limit / (100 * mean + 1))), 1)
            kinds, zeros = np.full(size, kind), np.zeros(size)
            magnitudes, children = (
                model.draw_magnitudes(self.course.rng, kinds),
                [list[Any]() for _ in range(size)],
            )
            born = self.course.offspring(kinds, magnitudes, self.course.duration, size)
            rows = zip(
                *(c.tolist() for c in (born.delays, born.kinds, born.offsets, born.edges)), strict=True
            )
            for parent, child in zip(born.parents.tolist(), rows, strict=True):
                children[parent].append(child)
            renewals = self._next_renewals(Moments(zeros, zeros, zeros, kinds, model.observed))
            yield from zip(magnitudes.tolist(), *renewals, children, strict=True)


def _draws_of(table: Floats) -> Draws:
    """From rows of a path, a time, a kind, a magnitude and any place."""
    return Draws(table[:, 0].astype(int), table[:, 1], table[:, 2].astype(int), table[:, 4:])


class _Trail:
    """The places of one path so far, after a past that all paths share."""

    def __init__(self, course: Course, region: Region) -> None:
        self.rng, self.region, self.edges = course.rng, region, course.model.excitation
        self.crowding, past = course.model.crowding, course.past
        self.size = min(len(past), max(self.crowding.latest) if self.crowding else 0)
        self.shared, self.latest = past[: len(past) - self.size], past[len(past) - self.size :]

    def settle(self, place: Any, running_spread: float, children: list[Any]) -> tuple[Any, list[Any]]:
        """Add an event. Return its place, and the candidates that become its children, with their places."""
        if running_spread:
            place = self._draw_near_earlier(running_spread).tolist()
        if children and self.crowding:
            gaps = self.crowding.gaps(place, self.latest[: self.size])
            chances = self.crowding.weights_of_one(gaps, (self.edges[edge].classes for *_, edge in children))
            rows = zip(children, chances, strict=True)
            children = [child for child, chance in rows if chance and self.rng.random() < chance]
        x, y = place
        placed = ((delay, kind, (x + dx, y + dy), edge) for delay, kind, (dx, dy), edge in children)
        children = [child for child in placed if self.region.holds(*child[2])]
        if self.size == len(self.latest):
            self.latest = np.asfortranarray(np.concatenate([self.latest, np.empty((self.size // 4 + 16, 2))]))
        self.latest[self.size], self.size = place, self.size + 1
        return place, children

    def _draw_near_earlier(self, spread: float) -> Floats:
        while count := len(self.shared) + self.size:
            row = int(self.rng.integers(count)) - len(self.shared)
            place = (self.shared if row < 0 else self.latest)[row] + spread * self.rng.standard_normal(2)
            if self.region.holds(*place):
                return place
        return self.region.draw(self.rng, 1)[0]
