"""Drawing what the clock and observed events beget in time. Simulations and forecasts share it."""

import heapq
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nsplightning.model.bundles import bundles_of
from nsplightning.model.kernels import Floats, Integers
from nsplightning.model.terms import NO_EVENT, Cycle, Moments, Trend

if TYPE_CHECKING:
    from nsplightning.model.dnsp import DNSP

Brood = tuple[float, float, int, list[tuple[float, int]]]


class Draws(NamedTuple):
    """Observed events of several independent paths, in no order."""

    paths: Integers
    times: Floats
    kinds: Integers

    @classmethod
    def join(cls, parts: "list[Draws]") -> "Draws":
        empty = cls(np.empty(0, int), np.empty(0), np.empty(0, int))
        return cls(*map(np.concatenate, zip(empty, *parts, strict=True)))

    @classmethod
    def dealt(cls, rng: np.random.Generator, times: Floats, kind: int, paths: int) -> "Draws":
        """Deal out the events of so many Poisson processes together, which makes the paths independent."""
        return cls(rng.integers(paths, size=len(times)), times, np.full(len(times), kind))


class Unfolded(NamedTuple):
    draws: Draws
    magnitudes: Floats
    stopped: NDArray[np.bool_]  # by path: whether it reached the limit, and was cut short


def after(times: Floats, delays: Floats) -> Floats:
    return np.maximum(times + delays, np.nextafter(times, np.inf))


def unfold(
    model: "DNSP", rng: np.random.Generator, seeds: Draws, now: Moments, end: float, paths: int, limit: int
) -> Unfolded:
    """Add the events of cycles and trends to `seeds`, then all that excitation and renewal make of them.

    `spreading.unfold_in_space` does so with places.

    Args:
        now: The one moment from which all paths start.
        limit: A path is cut short at about so many triggered events.
    """
    parts, start, origin = [seeds], float(now.now[0]), float(now.origin[0])
    clocked: list[Cycle | Trend] = [*model.cycles, *model.trends]
    for term in clocked:
        times = term.draw(rng, start, end, origin, paths)
        parts.append(Draws.dealt(rng, times, model.observed.index(term.child), paths))
    seeds = Draws.join(parts)
    if model.renewals:
        return _in_time_order(model, rng, seeds, now, end, paths, limit)
    return _by_generation(model, rng, seeds, end, paths, limit)


def _excited(
    model: "DNSP", rng: np.random.Generator, kinds: Integers, magnitudes: Floats, within: float, limit: int
) -> tuple[Integers, Floats, Integers]:
    """The parent, delay and kind of each event that these events excite within a time."""
    parts = []
    for bundle in bundles_of(model):
        if len(own := np.flatnonzero(bundle.sizes[kinds])):
            edge = bundle.like
            weights = model.parent_weights(kinds[own], magnitudes[own], edge.magnitude_exponent)
            expected = weights * bundle.sizes[kinds[own]] * edge.integral(within)
            expected *= min(1.0, 2 * limit / max(expected.sum(), 1.0))  # More would end the paths anyway.
            parents = np.repeat(own, rng.poisson(expected))
            delays = edge.draw_delays_between(rng, np.zeros(len(parents)), np.full(len(parents), within))
            parts.append(Draws(parents, delays, bundle.draw_kinds(rng, kinds[parents])))
    return Draws.join(parts)


def _by_generation(
    model: "DNSP", rng: np.random.Generator, seeds: Draws, end: float, paths: int, limit: int
) -> Unfolded:
    generations, marks = [seeds], [model.draw_magnitudes(rng, seeds.kinds)]
    triggered = np.zeros(paths, int)
    while model.excitation and len((last := generations[-1]).times):
        going = np.flatnonzero(triggered[last.paths] < limit)
        within, room = end - float(last.times.min()), limit * paths
        parents, delays, kinds = _excited(model, rng, last.kinds[going], marks[-1][going], within, room)
        times = after(last.times[going[parents]], delays)
        inside = times <= end
        generations.append(Draws(last.paths[going[parents]][inside], times[inside], kinds[inside]))
        marks.append(model.draw_magnitudes(rng, kinds[inside]))
        triggered += np.bincount(generations[-1].paths, minlength=paths)
    return Unfolded(Draws.join(generations), np.concatenate(marks), triggered >= limit)


def _next_renewals(model: "DNSP", rng: np.random.Generator, at: Moments) -> tuple[list[float], list[int]]:
    """From each moment, the wait for the first renewal to fire, and its kind."""
    waits = np.array([term.draw_waits(rng, at) for term in model.renewals])
    kinds = np.array([model.observed.index(term.child) for term in model.renewals])
    return waits.min(axis=0).tolist(), kinds[waits.argmin(axis=0)].tolist()


def _broods(model: "DNSP", rng: np.random.Generator, kind: int, within: float, limit: int) -> Iterator[Brood]:
    """For event after event of a kind: its magnitude, the wait and kind of its renewal, and its children."""
    size, mean = 64, sum(model.mean_children(e) for e in model.excitation if e.parent == model.observed[kind])
    while True:
        size = max(min(2 * size, 8192, int(limit / (100 * mean + 1))), 1)
        kinds, zeros = np.full(size, kind), np.zeros(size)
        magnitudes = model.draw_magnitudes(rng, kinds)
        children: list[list[tuple[float, int]]] = [[] for _ in range(size)]
        excited = _excited(model, rng, kinds, magnitudes, within, limit * size)
        for parent, delay, child in zip(*(column.tolist() for column in excited), strict=True):
            children[parent].append((delay, child))
        renewals = _next_renewals(model, rng, Moments(zeros, zeros, zeros, kinds, model.observed))
        yield from zip(magnitudes.tolist(), *renewals, children, strict=True)


def _in_time_order(
    model: "DNSP", rng: np.random.Generator, seeds: Draws, now: Moments, end: float, paths: int, limit: int
) -> Unfolded:
    """Any event restarts renewal, so events have to be taken one by one."""
    start, stopped = float(now.now[0]), np.zeros(paths, bool)
    broods = [_broods(model, rng, kind, end - start, limit) for kind in range(len(model.observed))]
    queues: list[list[tuple[float, int]]] = [[(math.inf, NO_EVENT)] for _ in range(paths)]
    for path, time, kind in zip(*(column.tolist() for column in seeds), strict=True):
        queues[path].append((time, kind))
    found: list[float] = []
    waits, firsts = _next_renewals(model, rng, now.pick(np.zeros(paths, int)))
    for path, queue in enumerate(queues):
        heapq.heapify(queue)
        due, due_kind, room = start + waits[path], firsts[path], limit + len(queue)
        while room > len(queue):
            time, kind = heapq.heappop(queue) if queue[0][0] < due else (due, due_kind)
            if time > end:
                break
            magnitude, wait, due_kind, children = next(broods[kind])
            found += path, time, kind, magnitude
            soonest = math.nextafter(time, math.inf)
            due, room = max(time + wait, soonest), room - 1
            for delay, child in children:
                if time + delay <= end:
                    heapq.heappush(queue, (max(time + delay, soonest), child))
        else:
            stopped[path] = True
            for time, kind in queue:
                found += (path, time, kind, math.nan) if time <= end else ()
    owners, times, kinds, magnitudes = np.reshape(found, (-1, 4)).T
    return Unfolded(Draws(owners.astype(int), times, kinds.astype(int)), magnitudes, stopped)
