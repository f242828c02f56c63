"""Drawing what the clock, maps and observed events beget in space. Only those in the region go on."""

import heapq
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nsplightning.events import Region
from nsplightning.model.kernels import Floats, Integers
from nsplightning.model.maps import RunningMap
from nsplightning.model.terms import Moments
from nsplightning.model.unfolding import after

if TYPE_CHECKING:
    from nsplightning.model.dnsp import DNSP


class Placed(NamedTuple):
    """Observed events of several independent paths, in no order: `unfolding.Draws` with places."""

    paths: Integers
    times: Floats
    kinds: Integers
    places: Floats

    @classmethod
    def join(cls, parts: "list[Placed]") -> "Placed":
        empty = cls(np.empty(0, int), np.empty(0), np.empty(0, int), np.empty((0, 2)))
        return cls(*map(np.concatenate, zip(empty, *parts, strict=True)))

    @classmethod
    def dealt(
        cls, rng: np.random.Generator, times: Floats, kind: int, places: Floats, paths: int
    ) -> "Placed":
        """Deal out the events of so many Poisson processes together, which makes the paths independent."""
        return cls(rng.integers(paths, size=len(times)), times, np.full(len(times), kind), places)

    def pick(self, index: Any) -> "Placed":
        return Placed._make(column[index] for column in self)


class Spread(NamedTuple):
    draws: Placed
    magnitudes: Floats
    stopped: NDArray[np.bool_]  # by path: whether it reached the limit, and was cut short


def needs_time_order(model: "DNSP") -> bool:
    """Whether an event's place or children depend on events other than its parent."""
    return bool(model.running_maps) or any(edge.classes for edge in model.excitation)


class _Breeder:
    """Draws children. Edges that weigh their parents alike form a group."""

    def __init__(
        self, model: "DNSP", rng: np.random.Generator, region: Region, end: float, limit: int
    ) -> None:
        self.model, self.rng, self.region, self.end, self.limit = model, rng, region, end, limit
        self.edges = edges = sorted(model.excitation, key=lambda edge: edge.weighting)
        firsts = [j for j, edge in enumerate(edges) if not j or edge.weighting != edges[j - 1].weighting]
        self.summed = np.cumsum([0.0, *(edge.p for edge in edges)])
        self.bounds, groups = self.summed[[*firsts, len(edges)]], [edges[j] for j in firsts]
        self.parents = np.array([model.observed.index(edge.parent) for edge in groups], int)
        self.exponents, self.exponent_of = np.unique(
            [e.magnitude_exponent for e in groups], return_inverse=True
        )
        self.crowding = model.crowding if any(edge.classes for edge in edges) else None
        self.classes = self.crowding.table([edge.classes for edge in groups]) if self.crowding else firsts
        self.kinds = np.array([model.observed.index(edge.child) for edge in edges], int)
        self.scales, self.spreads = np.reshape([(edge.scale, edge.spread) for edge in edges], (-1, 2)).T
        self.others = [j for j, edge in enumerate(edges) if not edge.is_exponential]

    def children(self, events: Placed, magnitudes: Floats, gaps: Any = None) -> Placed:
        if not self.edges:
            return Placed.join([])
        rng, sizes = self.rng, np.diff(self.bounds)
        weights = np.array([self.model.parent_weights(events.kinds, magnitudes, a) for a in self.exponents])
        expected = weights[self.exponent_of].T * (events.kinds[:, None] == self.parents) * sizes
        if self.crowding:
            expected *= self.crowding.weights(np.array(gaps), self.classes)  # type: ignore[arg-type]
        expected *= min(1.0, 10 * self.limit / max(expected.sum(), 1.0))  # More would end the paths anyway.
        counts = rng.poisson(expected).ravel()
        if not counts.any():
            return events.pick(slice(0))
        parents, groups = np.divmod(np.repeat(np.arange(len(counts)), counts), len(sizes))
        edges = np.searchsorted(
            self.summed[1:-1], self.bounds[groups] + sizes[groups] * rng.random(len(groups))
        )
        delays = self.scales[edges] * rng.standard_exponential(len(edges))
        for j in self.others:
            delays[edges == j] = self.edges[j].draw_delays(rng, int((edges == j).sum()))
        paths, times, _, places = events.pick(parents)
        times = after(times, delays)
        places = places + self.spreads[edges, None] * rng.standard_normal(places.shape)
        return Placed(paths, times, self.kinds[edges], places).pick(
            (times <= self.end) & self.region.contains(places)
        )


class _Trail:
    """The places of one path so far, after a past that all paths share."""

    def __init__(self, past: Floats, remembered: int) -> None:
        self.size = min(len(past), remembered)
        self.shared, self.own = past[: len(past) - self.size], past[len(past) - self.size :]

    def add(self, place: Any) -> None:
        if self.size == len(self.own):
            self.own = np.asfortranarray(np.concatenate([self.own, np.empty((self.size // 4 + 16, 2))]))
        self.own[self.size], self.size = place, self.size + 1

    def draw_near(self, rng: np.random.Generator, spread: float, region: Region) -> Floats:
        """From a running map."""
        while count := len(self.shared) + self.size:
            row = int(rng.integers(count)) - len(self.shared)
            place = (self.shared if row < 0 else self.own)[row] + spread * rng.standard_normal(2)
            if region.contains(place)[0]:
                return place
        return region.draw(rng, 1)[0]


def unfold_in_space(
    model: "DNSP", rng: np.random.Generator, seeds: Placed, now: Moments, end: float, paths: int, limit: int,
    region: Region, past: Floats | None = None,
) -> Spread:  # fmt: skip
    """Add the events of maps, cycles and trends to `seeds`, then all that excitation makes of them.

    Args:
        seeds: Those outside the region are dropped.
        now: The one moment from which all paths start.
        limit: A path is cut short at about so many triggered events.
        past: The places of the log's earlier events, in time order. Their children must be among the seeds.
    """
    parts, start, origin = [seeds.pick(region.contains(seeds.places))], now.now[0], now.origin[0]
    # By event, the spread of the running map from which it is yet to get its place.
    spreads = [np.zeros(len(parts[0].times))]
    for term in model.terms:
        is_running = isinstance(term, RunningMap)
        chart = None if is_running else model.map_of(term.child)
        area = chart.area_in(region) if chart else region.area
        times = term.draw(rng, start, end, origin, paths * area)  # type: ignore[attr-defined]
        places = chart.draw_places(rng, region, len(times)) if chart else region.draw(rng, len(times))
        parts.append(Placed.dealt(rng, times, model.observed.index(term.child), places, paths))
        spreads.append(np.full(len(times), term.spread if isinstance(term, RunningMap) else 0.0))
    breeder, seeds = _Breeder(model, rng, region, end, limit * paths), Placed.join(parts)
    if needs_time_order(model):
        past = np.empty((0, 2)) if past is None else past
        return _in_time_order(breeder, seeds, np.concatenate(spreads), past, paths, limit)
    generations, marks, triggered = [seeds], [model.draw_magnitudes(rng, seeds.kinds)], np.zeros(paths, int)
    while (going := triggered[generations[-1].paths] < limit).any():
        generations.append(breeder.children(generations[-1].pick(going), marks[-1][going]))
        marks.append(model.draw_magnitudes(rng, generations[-1].kinds))
        triggered += np.bincount(generations[-1].paths, minlength=paths)
    return Spread(Placed.join(generations), np.concatenate(marks), triggered >= limit)


def _in_time_order(
    breeder: _Breeder, seeds: Placed, spreads: Floats, past: Floats, paths: int, limit: int
) -> Spread:
    """Each round takes the next event of every path."""
    model, rng, crowding = breeder.model, breeder.rng, breeder.crowding
    queues: list[list[tuple[float, int, list[float], float]]] = [[] for _ in range(paths)]
    trails = [_Trail(past, max(crowding.latest) if crowding else 0) for _ in range(paths)]
    found, marks, triggered = list[Placed](), [np.empty(0)], np.zeros(paths, int)

    def wait(events: Placed, spreads: Floats) -> None:
        for path, *event in zip(*(column.tolist() for column in (*events, spreads)), strict=True):
            heapq.heappush(queues[path], tuple(event))

    wait(seeds, spreads)
    going = list(range(paths))
    while going := [path for path in going if queues[path]]:
        rows, gaps = [], []
        for path in going:
            trail, (time, kind, place, spread) = trails[path], heapq.heappop(queues[path])
            place = trail.draw_near(rng, spread, breeder.region).tolist() if spread else place
            if crowding and triggered[path] < limit:
                gaps.append(crowding.gaps(place, trail.own[: trail.size]))  # type: ignore[arg-type]
            trail.add(place)
            rows.append((path, time, kind, place))
        found.append(events := Placed._make(map(np.array, zip(*rows, strict=True))))
        marks.append(model.draw_magnitudes(rng, events.kinds))
        if (fertile := triggered[events.paths] < limit).any():
            children = breeder.children(events.pick(fertile), marks[-1][fertile], gaps)
            wait(children, np.zeros(len(children.times)))
            triggered += np.bincount(children.paths, minlength=paths)
    return Spread(Placed.join(found), np.concatenate(marks), triggered >= limit)
