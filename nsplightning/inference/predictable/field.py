"""The predictable intensity in space: at any time and place, and integrated over the region."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from nsplightning.events import EventSequence, Region
from nsplightning.inference.predictable.densities import density_at, mass_function
from nsplightning.inference.predictable.ground_intensity import Totals, pair_blocks
from nsplightning.model import DNSP, Edge, Term
from nsplightning.model.moments import NO_EVENT, Moments, Past
from nsplightning.model.plane import area_under
from nsplightning.numerics.arrays import Floats, Integers
from nsplightning.numerics.gaussians import Points, gaussian_sums
from nsplightning.numerics.neighbours import ranked_distances

Component = Term | Edge
"""A term, or an edge between observed types."""

MOST_COLUMNS = 128  # in one sweep, whose grid should stay in the processor's cache


class Logs(NamedTuple):
    """Logs laid end to end."""

    times: Floats
    kinds: Integers
    magnitudes: Floats
    places: Floats
    sizes: Integers  # by log, like those below
    starts: Floats
    origins: Floats
    regions: Sequence[Region]

    @classmethod
    def of(cls, logs: Sequence[EventSequence], types: Sequence[str]) -> "Logs":
        marks = [np.full(len(log), np.nan) if log.magnitudes is None else log.magnitudes for log in logs]
        return cls(
            np.concatenate([log.times for log in logs]),
            np.concatenate([log.type_indices(types) for log in logs]),
            np.concatenate(marks),
            np.concatenate([log.locations for log in logs]),
            np.array([len(log) for log in logs]),
            np.array([log.start for log in logs]),
            np.array([log.origin for log in logs]),
            [log.region for log in logs],  # type: ignore[misc]
        )


class Field:
    """Some logs as causes of later events. Targets come in the order of their logs and times.

    Of the model, components use only the types, the laws of magnitudes, the maps, the population and
    `whole_plane`.

    Attributes:
        events: As sources.
    """

    def __init__(self, model: DNSP, logs: Logs, known: dict[Hashable, Any] | None = None) -> None:
        """`known` is what another field has worked out for the first of these events."""
        self.model, self.logs, self.known = model, logs, known or {}
        self.firsts, owners = np.append(0, logs.sizes.cumsum()), np.arange(len(logs.sizes))
        self.events = Points(
            logs.times, logs.places, np.repeat(owners, logs.sizes), np.arange(len(logs.times))
        )
        self._regions = {region: index for index, region in enumerate(dict.fromkeys(logs.regions))}
        self._region_of = np.array([self._regions[region] for region in logs.regions])
        self._order = self.events.logs + 1j * logs.times  # Complex numbers sort by one part, then the other.
        self._areas: dict[Hashable, Floats] = {}

    def targets(self, times: Any, places: Floats | None = None, logs: Any = 0) -> Points:
        """Events at a target's own time do not come before it."""
        times = np.asarray(times, float)
        logs, places = np.full(len(times), logs), np.empty((len(times), 0)) if places is None else places
        return Points(times, places, logs, np.searchsorted(self._order, logs + 1j * times))

    def _by_event(self, key: Hashable, compute: Callable[[slice], Any]) -> Any:
        old = self.known.get(key)
        if old is None or len(old) < len(self.logs.times):
            new = compute(slice(0 if old is None else len(old), len(self.logs.times)))
            self.known[key] = new if old is None else np.concatenate([old, new])
        return self.known[key]

    def masses(self, spread: float) -> Floats:
        """By event, how much of a Gaussian round it lies in its region."""

        def compute(rows: slice) -> Floats:
            places, owners = self.logs.places[rows], self._region_of[self.events.logs[rows]]
            masses = np.empty(len(places))
            for region, index in self._regions.items():
                masses[owners == index] = mass_function(region, spread)(places[owners == index])
            return masses

        return self._by_event(("masses", spread), compute)

    def gaps(self, latest: int, rank: int) -> Floats:
        """By event, one measure of `Crowding`."""

        def compute(rows: slice) -> Floats:
            return ranked_distances(self.logs.places, self.firsts[self.events.logs[rows]], latest, rank)

        return self._by_event(("gaps", latest, rank), compute)

    def weights(self, edge: Edge) -> Floats:
        """By event, what multiplies p."""

        def compute(rows: slice) -> Floats:
            kinds, crowding = self.logs.kinds[rows], self.model.crowding
            weights = self.model.parent_weights(kinds, self.logs.magnitudes[rows], edge.magnitude_exponent)
            if crowding and edge.classes:
                gaps = list(map(self.gaps, crowding.latest, crowding.ranks))
                weights *= crowding.weights(
                    np.column_stack([gap[rows] for gap in gaps]), crowding.table([edge.classes])
                )[:, 0]
            return weights * (kinds == self.model.observed.index(edge.parent))

        return self._by_event(edge.weighting, compute)

    def sizes(self, edges: Sequence[Edge], rows: slice = slice(None)) -> Floats:
        """By event, the children that count in the integral."""
        total = np.zeros(len(self.logs.times[rows]))
        for edge in edges:
            for weight, spread in edge.mixture:
                inside = 1.0 if self.model.whole_plane else self.masses(spread)[rows]
                total += edge.p * weight * inside * self.weights(edge)[rows]
        return total

    def edge_rates(self, edges: Sequence[Edge], at: Points, first: int = 0) -> Iterator[tuple[int, Floats]]:
        """Each edge's position and its rate at the targets, in no order, from the parents from a row on."""
        groups: dict[Hashable, list[int]] = {}
        sources = self.events.pick(slice(first, at.rows.max(initial=0)))
        for j, edge in enumerate(edges):
            if not edge.is_exponential:
                yield j, self._direct_rates(edge, sources, at)
            elif edge.spread_family == "gaussian":
                groups.setdefault(edge.spread, []).append(j)
            else:
                yield j, np.sum([rates for _, rates in self.edge_rates(edge.gaussians(), at, first)], axis=0)
        for group in groups.values():
            for batch in (group[i : i + MOST_COLUMNS] for i in range(0, len(group), MOST_COLUMNS)):
                for j, sums in zip(batch, self._sweep([edges[j] for j in batch], sources, at), strict=True):
                    edge = edges[j]
                    yield j, sums * np.float64(edge.p / (2 * math.pi * edge.spread**2 * edge.scale))

    def _sweep(self, edges: Sequence[Edge], sources: Points, at: Points) -> Any:
        alike = {edge.weighting: edge for edge in edges}
        weights: Any = np.empty((len(sources.rows), len(alike)), np.float32)
        rows = slice(sources.rows[0], sources.rows[-1] + 1) if len(weights) else slice(0)
        for column, edge in enumerate(alike.values()):
            weights[:, column] = self.weights(edge)[rows]
        columns = [list(alike).index(edge.weighting) for edge in edges]
        scales = [edge.scale for edge in edges]
        sums = gaussian_sums(sources, at, edges[0].spread, weights, columns, scales)
        return np.concatenate([sums[i : i + 256].T for i in range(0, len(sums) + 1, 256)], axis=1)

    def _direct_rates(self, edge: Edge, sources: Points, at: Points) -> Floats:
        rates = np.zeros(len(at.times))
        for part, parents, ages in pair_blocks(sources, at, edge.reach):
            pairs = edge.intensity(ages) * edge.scatter(at.places[part, None] - sources.places[parents])
            rates[part] = pairs @ self.weights(edge)[sources.rows[parents]]
        return rates

    def running_rates(self, term: Term, at: Points) -> Floats:
        """The rates of a term that lies round the earlier events."""
        spread = term.running_spread
        ones, masses = np.ones((len(self.logs.times), 1)), np.append(0.0, self.masses(spread).cumsum())
        sums = gaussian_sums(self.events, at, spread, ones, [0], [np.inf])[:, 0] / (2 * math.pi * spread**2)
        mass = masses[at.rows] - masses[self.firsts[at.logs]]
        density = np.divide(sums * self.areas(term)[at.logs], mass, out=np.ones(len(mass)), where=mass > 0)
        return self.levels(term, at) * density

    def density(self, child: str, places: Floats) -> Floats:
        chart = self.model.map_of(child)
        return density_at(chart, places) if chart else self.model.density_of("background").at(places)

    def areas(self, term: Term | None) -> Floats:
        """By log, the integral of the density that multiplies a term, or for None, the background."""
        key = term and (term.child, bool(term.running_spread))
        if key not in self._areas:
            areas = [area_under(self.model, term, region) for region in self._regions]
            self._areas[key] = np.array(areas)[self._region_of]
        return self._areas[key]

    @cached_property
    def pasts(self) -> list[Past]:
        types = np.array(self.model.observed, object)[self.logs.kinds]
        columns = (np.split(column, self.firsts[1:-1]) for column in (self.logs.times, types))
        return list(map(Past, self.logs.starts, *columns))

    def moments(self, at: Points) -> Moments:
        size, rows = len(at.times), at.rows - self.firsts[at.logs]
        clock = at.times, self.logs.origins[at.logs], np.zeros(size), np.full(size, NO_EVENT)
        return Moments(*clock, (), self.pasts, at.logs, rows)

    def levels(self, term: Term, at: Points) -> Floats:
        """A term's rate where its density is 1."""
        return term.rate(self.moments(at), np.zeros(len(at.times)))

    def term_integral(self, term: Term, start: Points, end: Points) -> Floats:
        """Over the region, and from each start to its end in the same log."""
        return self.areas(term)[start.logs] * term.compensator(self.moments(start), end.times - start.times)

    @cached_property
    def _totals(self) -> list[Totals]:
        groups: dict[Hashable, list[Edge]] = {}
        for edge in self.model.excitation:
            groups.setdefault(("sizes", edge.child, edge.delays), []).append(edge)
        return [
            Totals(self.events, edges[0], self._by_event(key, partial(self.sizes, edges)))
            for key, edges in groups.items()
        ]

    def integrals(self, start: Points, end: Points) -> Floats:
        """Of all of the model's predictable rates."""
        parts = [self.term_integral(term, start, end) for term in self.model.terms]
        parts += [totals.integral(start, end) for totals in self._totals]
        return sum(parts, np.zeros(len(end.times)))

    def _by_kind(self, rate: Callable[[str, Points], Floats], at: Points, kinds: Integers) -> Floats:
        rates = np.zeros(len(kinds))
        for kind in np.unique(kinds):
            rates[kinds == kind] = rate(self.model.observed[kind], at.pick(kinds == kind))
        return rates

    def ground_rates(self, at: Points, kinds: Integers) -> Floats:
        """The ground intensity of each target's kind: its rate integrated over the region."""

        def rate(child: str, at: Points) -> Floats:
            parts = [
                self.levels(t, at) * self.areas(t)[at.logs] for t in self.model.terms if t.child == child
            ]
            parts += [totals.rate(at) for totals in self._totals if totals.edge.child == child]
            return sum(parts, np.zeros(len(at.times)))

        return self._by_kind(rate, at, kinds)

    def excited(self, at: Points, kinds: Integers) -> Floats:
        """The excitation of each target's kind."""

        def rate(child: str, at: Points) -> Floats:
            edges = [edge for edge in self.model.excitation if edge.child == child]
            return sum((rates for _, rates in self.edge_rates(edges, at)), np.zeros(len(at.times)))

        return self._by_kind(rate, at, kinds)

    def routine(self, at: Points, kinds: Integers) -> Floats:
        """The terms of each target's kind, maps included."""

        def rate(child: str, at: Points) -> Floats:
            terms = [term for term in self.model.terms if term.child == child]
            levels = sum(self.levels(term, at) for term in terms if not term.running_spread)
            running = (self.running_rates(term, at) for term in terms if term.running_spread)
            return levels * self.density(child, at.places) + sum(running)

        return self._by_kind(rate, at, kinds)

    def rates(self, at: Points, kinds: Integers) -> Floats:
        return self.routine(at, kinds) + self.excited(at, kinds)
