"""Predictable terms of fixed shapes, evaluated once on many windows. Only their weights then change."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from nsplightning.events import EventSequence
from nsplightning.inference.predictable.field import Component
from nsplightning.model import DNSP, Edge, Term
from nsplightning.model.moments import NO_EVENT, Moments, moments_of
from nsplightning.numerics.arrays import Floats, Integers, Records
from nsplightning.numerics.jit import compiled
from nsplightning.numerics.links import density, integral, tabulate
from nsplightning.training.layout import Layout
from nsplightning.training.space_timeline import SpaceTimeline

Sums = Callable[[Integers, Floats, Integers], tuple[Floats, Floats]]
"""From how many parents came before, a time and its log: their rate then, and the children yet to come."""

APART = 200.0  # Logs are laid so many scales apart, so that none excites the next.


class Timeline(Layout):
    """Windows in time alone, on which terms and exciting edges are evaluated.

    Attributes:
        kinds: Of the events, lead-ins included.
        volumes: Each window's duration, which is the integral of a rate of 1.
        background: At each event, what multiplies the constant background.
    """

    def __init__(self, model: DNSP, windows: Sequence[EventSequence], lead_in: int = 0) -> None:
        """Of the model, only the types and the laws of their magnitudes are used."""
        super().__init__(windows, lead_in)
        self.model, self.volumes = model, np.array([window.duration for window in windows])
        self._lay_out_logs(windows)
        self.kinds = self._log_kinds[self.rows]
        self.background = np.ones(len(self.kinds))
        self._before, self._gaps = _joined([moments_of(whole, model.observed) for whole in self.wholes])
        self._at_event = np.arange(len(self.kinds)) + self.window
        self._scored = (
            _joined([moments_of(w, model.observed) for w in windows])
            if lead_in
            else (self._before, self._gaps)
        )
        sizes = [len(window) + 1 for window in windows]
        self._window_of_scored = np.repeat(np.arange(self.count), sizes)
        self._starts = self._scored[0].pick(np.cumsum([0, *sizes[:-1]]))
        self._after = cache(lambda kind: np.flatnonzero(self._scored[0].last_kind == kind))
        self._sources = cache(self._find_sources)

    def _lay_out_logs(self, windows: Sequence[EventSequence]) -> None:
        logs, owners, ends = self.logs, self.owners, self.end_rows
        shifts = np.cumsum([0.0, *(log.duration for log in logs)])
        self._log_kinds = np.concatenate([log.type_indices(self.model.observed) for log in logs])
        self._log_magnitudes = np.concatenate(
            [np.full(len(log), np.nan) if log.magnitudes is None else log.magnitudes for log in logs]
        )
        self._log_times = np.concatenate(
            [log.times - log.start + shift for log, shift in zip(logs, shifts, strict=False)]
        )
        self._log_of_row = np.repeat(np.arange(len(logs)), np.diff(self.first_rows))
        is_new = (np.diff(self._log_times, prepend=-1) > 0) | (np.diff(self._log_of_row, prepend=-1) > 0)
        self._first_of_tie = np.maximum.accumulate(np.arange(len(is_new)) * is_new)
        starts = np.array([log.start for log in logs])[owners]
        self._bounds = [
            (ends - list(map(len, windows)), [w.start for w in windows] - starts + shifts[owners], owners),
            (ends, [w.end for w in windows] - starts + shifts[owners], owners),
        ]

    def _find_sources(self, parent: str, exponent: float) -> tuple[Integers, Floats, Integers]:
        """The parents' rows and weights, and how many parents come before each row."""
        is_parent = self._log_kinds == self.model.observed.index(parent)
        rows = np.flatnonzero(is_parent)
        weights = self.model.parent_weights(self._log_kinds[rows], self._log_magnitudes[rows], exponent)
        return rows, weights, np.append(0, is_parent.cumsum())

    def prepare(self, components: Sequence[Component]) -> None:
        """Say what will be evaluated next. Only `SpaceTimeline` gains from that."""

    def _following_events(self, term: Term, at: Integers) -> tuple[Floats, Floats]:
        """Only the gaps after the types that it follows cost anything."""
        (moments, gaps), rates = self._scored, np.zeros(len(at))
        causes = term.causes()
        kinds = [k for k, kind in enumerate(self.model.observed) if kind in causes or None in causes]
        kinds += [NO_EVENT] if None in causes else []
        own = np.flatnonzero(np.isin(self._before.last_kind[at], kinds))
        rates[own] = term.rate(self._before.pick(at[own]), self._gaps[at[own]])
        after = np.concatenate([np.empty(0, int), *map(self._after, kinds)])
        masses = term.integral(moments.pick(after), gaps[after])
        return rates, np.bincount(self._window_of_scored[after], masses, self.count).astype(float)

    def evaluate(self, component: Component, events: Integers) -> tuple[Floats, Floats]:
        """A component's rate at some events, whatever their type, and its integral over each window."""
        if not component.has_parents:
            at = self._at_event[events]
            if component.follows_events:
                return self._following_events(component, at)
            rates = component.rate(self._before.pick(at), self._gaps[at])
            return rates, component.compensator(self._starts, self.volumes)
        rows, weights, before = self._sources(component.parent, component.magnitude_exponent)
        sums = _exponential_sums if component.is_exponential else _direct_sums
        sums_at = sums(component, self._log_times[rows], self._log_of_row[rows], weights)
        totals, own = component.p * np.append(0.0, weights.cumsum()), self.rows[events]
        (first, *start), (last, *end) = self._bounds
        integrals = (
            sums_at(before[first], *start)[1]
            + totals[before[last]]
            - totals[before[first]]
            - sums_at(before[last], *end)[1]
        )
        rates, _ = sums_at(before[self._first_of_tie[own]], self._log_times[own], self._log_of_row[own])
        return rates, np.maximum(integrals, 0.0)


def timeline_of(model: DNSP, windows: Sequence[EventSequence], lead_in: int = 0) -> Timeline | SpaceTimeline:
    return (SpaceTimeline if model.spatial else Timeline)(model, windows, lead_in)


def _exponential_sums(edge: Edge, times: Floats, logs: Integers, weights: Floats) -> Sums:
    log_sums = np.append(
        -np.inf, np.logaddexp.accumulate(times / edge.scale + APART * logs + np.log(weights))
    )

    def at(parents: Integers, now: Floats, log: Integers) -> tuple[Floats, Floats]:
        exponent = log_sums[parents] - now / edge.scale - APART * log
        left = edge.p * np.exp(exponent, where=exponent > -60, out=np.zeros(len(parents)))
        return left / edge.scale, left

    return at


def _direct_sums(edge: Edge, times: Floats, logs: Integers, weights: Floats) -> Sums:
    links, cells = tabulate({(0, 0): [edge]})

    def at(parents: Integers, now: Floats, log: Integers) -> tuple[Floats, Floats]:
        out, first = np.empty((2, len(parents))), np.searchsorted(logs, log)
        _sum_back(links, cells, times, weights, first, parents, now, out)
        return out[0], out[1]

    return at


@compiled
def _sum_back(
    links: Records,
    cells: Floats,
    times: Floats,
    weights: Floats,
    first: Integers,
    last: Integers,
    now: Floats,
    out: Floats,
) -> None:
    link = links[0]
    for i in range(len(now)):
        rate, left = 0.0, 0.0
        for j in range(last[i] - 1, first[i] - 1, -1):
            age = now[i] - times[j]
            if age >= link.reach:
                break
            rate += weights[j] * density(cells, link, age) if age > 0 else 0.0
            left += weights[j] * (link.p - integral(cells, link, age))
        out[0, i], out[1, i] = rate, left


def _joined(parts: list[tuple[Moments, Floats]]) -> tuple[Moments, Floats]:
    return Moments.joined([moments for moments, _ in parts]), np.concatenate([gaps for _, gaps in parts])


class Design:
    """Components, each of which adds to its child's intensity, on the windows of a timeline.

    Attributes:
        values: By event, the rates of its own type's components.
        columns: By type, which components those are.
        integrals: By window and component.
    """

    def __init__(self, timeline: Timeline | SpaceTimeline, components: Sequence[Component]) -> None:
        types, self.kinds, self.offsets = timeline.model.observed, timeline.kinds, timeline.offsets
        own = [[j for j, component in enumerate(components) if component.child == kind] for kind in types]
        self.columns = np.zeros((len(types), max(map(len, own))), int)
        self.values = np.zeros((len(self.kinds), self.columns.shape[1]), np.float32)
        self.integrals = np.empty((timeline.count, len(components)))
        for kind, columns in enumerate(own):
            timeline.prepare([components[j] for j in columns])
            events, self.columns[kind, : len(columns)] = np.flatnonzero(self.kinds == kind), columns
            for slot, j in enumerate(columns):
                self.values[events, slot], self.integrals[:, j] = timeline.evaluate(components[j], events)

    def rows(self, window: int) -> slice:
        return slice(self.offsets[window], self.offsets[window + 1])

    def rates(self, window: int, weights: Floats) -> Floats:
        rows = self.rows(window)
        return np.einsum("ij,ij->i", self.values[rows], weights[self.columns][self.kinds[rows]])
