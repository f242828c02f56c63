"""The routine as a product: a shape from the calendar and covariates, times a level that follows the log."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from nsplightning.errors import InputError
from nsplightning.events.conditions import Conditions, union_of
from nsplightning.events.zones import clock_changes
from nsplightning.model.checks import finite, from_spec, node_name, non_negative, number, set_fields
from nsplightning.model.factors import Covariate, Season
from nsplightning.model.kernels import Floats, Integers
from nsplightning.model.level import PRIOR_EVENTS, Level, Track, decayed_sums, ratios_of
from nsplightning.model.moments import Moments, Past
from nsplightning.model.terms import LEAST_PIECE_SHARE, Steps, Term

FURTHEST_CELLS = 50_000  # A silence that lasts longer is taken to go on at the routine's steady part alone.
QUICK_SCALES = 2
MEAN_CELLS = 4096  # The shape's mean is taken over so many cells, spread over its longest period.


@dataclass(frozen=True)
class Routine(Term):
    """The rate shape · (w₀ + Σ wⱼ · (1 + Nⱼ) / (1 + Dⱼ)), which is constant within each `step` of time.

    The shape is the product of the seasons and covariates. Nⱼ counts earlier events and Dⱼ integrates the
    earlier shape, both decayed at the j-th scale. So the level falls when expected events fail to come.

    Args:
        weights: w₀, then one for each scale.
        scales: Rising.
        counted: The types whose events the level follows; by default, all.
        gaps: The start and end of each period with no recording, which the level skips.
        anchor: A time at which a step begins.
        timezone: The seasons follow this zone's wall clock. Times must then count from 1970 UTC.
        unit_seconds: With a zone, the length of the time unit.
    """

    name, title, size_field = "routines", "a routine", "weights"

    step: float
    weights: Sequence[float]
    scales: Sequence[float] = ()
    seasons: Sequence[Season] = ()
    covariates: Sequence[Covariate] = ()
    counted: Sequence[str] = ()
    gaps: Sequence[Sequence[float]] = ()
    anchor: float = 0.0
    timezone: str | None = None
    unit_seconds: float = 1.0

    def __post_init__(self) -> None:
        what = f"of the routine of {node_name(self.child)!r}"
        gaps = tuple(
            finite(f"The gaps {what}", gap) for gap in finite(f"Gaps {what}", self.gaps, nested=True)
        )
        set_fields(
            self,
            step=number(f"The step {what}", self.step, 0),
            weights=non_negative(f"The weights {what}", self.weights),
            scales=finite(f"The scales {what}", self.scales),
            counted=tuple(map(node_name, finite(f"The counted types {what}", self.counted, nested=True))),
            gaps=gaps,
            anchor=number(f"The anchor {what}", self.anchor),
            unit_seconds=number(f"unit_seconds {what}", self.unit_seconds, 0),
        )
        for key, kind in (("seasons", Season), ("covariates", Covariate)):
            given = finite(f"The {key} {what}", getattr(self, key), nested=True)
            parts = (
                part if isinstance(part, kind) else from_spec(kind, f"One {what}", part) for part in given
            )
            set_fields(self, **{key: tuple(parts)})
        if len(self.weights) != len(self.scales) + 1 or (np.diff(self.scales, prepend=0.0) <= 0).any():
            raise InputError(
                f"The scales {what} must be positive and rising, and one fewer than its weights."
            )
        if any(len(gap) != 2 for gap in gaps) or (np.diff(np.ravel(gaps)) < 0).any():
            raise InputError(f"The gaps {what} must be pairs of a start and an end, in order. Sort them.")
        clock_changes(self.timezone if self.timezone is None else str(self.timezone))

    @cached_property
    def memory(self) -> Level:
        factors: Sequence[Season | Covariate] = (*self.seasons, *self.covariates)
        grid, clock = (self.step, self.anchor), (self.timezone, self.unit_seconds)
        return Level(*grid, factors, self.scales, self.counted, self.gaps, *clock)

    @cached_property
    def mean_shape(self) -> float:
        """Covariates average to about 1."""
        longest = max((season.period * len(season.logs) for season in self.seasons), default=self.step)
        wall = np.arange(MEAN_CELLS) * (5**0.5 - 1) / 2 % 1 * longest
        logs = (replace(season, holidays=()).log_at(wall, wall) for season in self.seasons)
        return float(np.exp(sum(logs, np.zeros(MEAN_CELLS))).mean())

    @property
    def mean(self) -> float:
        return sum(self.weights) * self.mean_shape

    def at(self, time: Floats) -> Floats:
        """At a level of 1 on every scale."""
        return sum(self.weights) * self.memory.shape(self.memory.cells(time))

    def rate(self, at: Moments, lead: Floats) -> Floats:
        return self._by_past(_Silence.rate, at, lead) if at.pasts else self.at(at.now + lead)

    def integral(self, at: Moments, lead: Floats) -> Floats:
        near = np.minimum(lead, FURTHEST_CELLS * self.step)
        return self._by_past(_Silence.integral, at, near) + (lead - near) * self.weights[0] * self.mean_shape

    def _steps_ahead(self, at: Moments, longest: float) -> Steps | None:
        if len(at.pasts) != 1 or not np.size(at.now):
            return None
        now, furthest = np.ravel(at.now), FURTHEST_CELLS * self.step
        rows = np.broadcast_to(at.row, np.shape(at.now)).ravel()
        silence = _Silence(self, at.pasts[0], now, rows, np.full(len(now), min(longest, furthest)))
        return silence.steps(furthest, self.weights[0] * self.mean_shape)

    def compensator(self, at: Moments, lead: Floats) -> Floats:
        return self._by_past(_Silence.compensator, at, lead)

    def along(self, past: Past, end: float) -> tuple[Floats, Floats, Floats]:
        """The edges of the cells of a log up to `end`; and in each, the shape's integral and the level."""
        last = int(self.memory.cells(np.array(end)))
        track = self.memory.track(past, last)
        cells = np.arange(track.opening.cell, last + 2)
        own, edges = slice(len(cells) - 1), np.maximum(self.memory.starts(cells), past.start)
        levels = self.weights[0] + np.dot(
            self.weights[1:], ratios_of(track.seen[:-1, own], track.due[:-1, own])
        )
        return edges, track.exposure[own], levels

    def _by_past(self, answer: Callable[["_Silence", Floats], Floats], at: Moments, lead: Floats) -> Floats:
        """Ask for each moment's row of lead times, log by log."""
        if not at.pasts:
            steady = replace(self, weights=[sum(self.weights)], scales=())
            return steady._by_past(answer, at._replace(pasts=[Past.empty(float(np.min(at.now)))]), lead)
        shape = np.broadcast_shapes(np.shape(at.now), np.shape(lead))
        now, logs, rows = (np.broadcast_to(c, np.shape(at.now)).ravel() for c in (at.now, at.log, at.row))
        if 0 in shape:
            return np.zeros(shape)
        leads = np.broadcast_to(lead, shape).reshape(len(now), -1)
        answers = np.empty(leads.shape)
        for log, own in _groups(logs):
            silence = _Silence(self, at.pasts[log], now[own], rows[own], leads[own].max(axis=1))
            answers[own] = answer(silence, leads[own])
        return answers.reshape(shape)

    def time_scales(self) -> tuple[float, float]:
        return min(self.step, 1 / (self.mean or np.inf) or self.step), max(self.step, *self.scales, 0.0)

    def in_unit(self, length: float) -> Self:
        """The shape stays the rate of the counted events, so the first season takes up the change of unit."""
        seasons = [season.in_unit(length) for season in self.seasons] or [Season(self.step / length, [[0.0]])]
        seasons[0] = seasons[0].scaled(length)
        times: Mapping[str, Any] = {
            key: np.divide(getattr(self, key), length) for key in ("step", "scales", "gaps", "anchor")
        }
        changed = replace(
            self, seasons=seasons, covariates=[c.in_unit(length) for c in self.covariates], **times
        )
        return changed.on_wall_clock(self.timezone, self.unit_seconds * length)

    def on_wall_clock(self, timezone: str | None, unit_seconds: float) -> Self:
        return replace(self, timezone=timezone, unit_seconds=unit_seconds if timezone else 1.0)

    def given(self, conditions: Conditions) -> Self:
        return replace(
            self,
            seasons=[season.given(conditions) for season in self.seasons],
            covariates=[covariate.given(conditions) for covariate in self.covariates],
            gaps=union_of(self.gaps, conditions.gaps),
        )

    def sections(self) -> list[Self]:
        """Hidden causes compete with the quick scales, so each is sized apart from the slow ones."""
        weights = np.maximum(self.weights, LEAST_PIECE_SHARE * max(self.weights))
        section = np.minimum(np.arange(len(weights)), QUICK_SCALES + 1)
        return [replace(self, weights=(weights * (section == i)).tolist()) for i in np.unique(section)]

    def describe(self, span: Callable[[float], str]) -> str:
        weights = np.array(self.weights[1:])
        if not weights.any():
            return f"The routine of {self.child} keeps a steady level."
        middle = self.scales[int(np.searchsorted(weights.cumsum(), weights.sum() / 2))]
        return f"The routine of {self.child} has a level that follows the log, typically over {span(middle)}."


def _groups(logs: Integers) -> Iterator[tuple[int, Any]]:
    if logs[0] == logs.min() == logs.max():
        yield int(logs[0]), slice(None)
        return
    order = np.argsort(logs, kind="stable")
    for own in np.split(order, np.flatnonzero(np.diff(logs[order])) + 1):
        yield int(logs[own[0]]), own


class _Silence:
    """A routine from some moments of one log on. Arrays of leads have a row for each moment.

    While no event comes, each Nⱼ only decays and Dⱼ needs only the clock. So the rate is a part that all
    moments share, plus one for each scale that is linear in Nⱼ. Sums over cells then serve every moment.
    """

    def __init__(self, routine: Routine, past: Past, now: Floats, rows: Integers, longest: Floats) -> None:
        self.level = level = routine.memory
        cells, last = level.cells(now), int(level.cells(now + longest).max()) + 1
        self.track: Track = level.track(past, last)
        self.now, self.cells, self.first = now[:, None], cells[:, None], int(cells.min())
        span = slice(self.first - self.track.opening.cell, last + 1 - self.track.opening.cell)
        self.used = np.flatnonzero(routine.weights[1:])
        weights, shape = np.array(routine.weights[1:])[self.used, None], self.track.shape[span]
        self.slopes = weights * shape / (PRIOR_EVENTS + self.track.due[self.used, span])  # by each Nⱼ
        self.shared = routine.weights[0] * shape + PRIOR_EVENTS * self.slopes.sum(axis=0)
        self.actual = self.shared + (self.slopes * self.track.seen[self.used, span]).sum(axis=0)
        self.rows = rows

    def _next_seen(self) -> Floats:
        """By scale that is used and moment, Nⱼ at the start of the next cell."""
        track, columns = self.track, self.cells[:, 0] - self.track.opening.cell
        added = track.inputs(columns, track.counted[self.rows] - track.before[columns])
        return (self.level.decays[:-1, None] * track.seen[:-1, columns] + added)[self.used]

    def _later(self, later: Integers, *, with_areas: bool) -> tuple[Floats, Floats]:
        """The rate so many whole cells after each moment's own, and the sum of the rates of those cells."""
        following = self.cells + 1 - self.first
        at = np.minimum(following + later, len(self.shared) - 1)
        rates, sums = self.shared[at], np.zeros(at.shape)
        if with_areas:
            summed = np.append(0.0, self.shared.cumsum())
            sums = summed[at] - summed[following]
        for decay, slopes, seen in zip(
            self.level.decays[self.used], self.slopes, self._next_seen(), strict=True
        ):
            left = seen[:, None] * np.exp(np.maximum(later * np.log(decay), -100.0))
            rates += left * slopes[at]
            if with_areas:
                to_come = decayed_sums(0.0, slopes[::-1], decay)[:0:-1]
                sums += seen[:, None] * to_come[following] - left * to_come[at]
        return rates, np.maximum(sums, 0.0)

    def steps(self, furthest: float, steady: float) -> Steps:
        level, cells = self.level, self.cells[:, 0]
        return Steps(
            step=float(level.step),
            furthest=float(furthest),
            steady=float(steady),
            decays=level.decays[self.used],
            shared=self.shared,
            slopes=self.slopes.T.copy(),
            present=self.actual[cells - self.first],
            room=level.starts(cells + 1) - self.now[:, 0],
            following=cells + 1 - self.first,
            seen=self._next_seen().T.copy(),
        )

    def rate(self, leads: Floats) -> Floats:
        later = self.level.cells(self.now + leads) - self.cells - 1
        present = self.actual[self.cells - self.first]
        if later.max() < 0:
            return present
        return np.where(later < 0, present, self._later(np.maximum(later, 0), with_areas=False)[0])

    def integral(self, leads: Floats) -> Floats:
        step, room = self.level.step, self.level.starts(self.cells + 1) - self.now
        beyond = np.maximum(leads - room, 0.0)
        later = (beyond / step).astype(np.int64)
        if (most := later.max()) < leads.shape[1]:  # Many lead times share a cell.
            by_cell = self._later(np.arange(most + 1), with_areas=True)
            rates, sums = (np.take_along_axis(values, later, axis=1) for values in by_cell)
        else:
            rates, sums = self._later(later, with_areas=True)
        present = self.actual[self.cells - self.first] * np.minimum(leads, room)
        return present + step * np.where(later > 0, sums, 0.0) + rates * (beyond - step * later)

    def compensator(self, leads: Floats) -> Floats:
        """With the events that did come."""
        ends, own = self.level.cells(self.now + leads), self.cells - self.first
        summed, last = self.level.step * np.append(0.0, self.actual.cumsum()), ends - self.first
        whole = (
            summed[last] - summed[own + 1] + self.actual[own] * (self.level.starts(self.cells + 1) - self.now)
        )
        whole += self.actual[last] * (self.now + leads - self.level.starts(ends))
        return np.where(last == own, self.actual[own] * leads, np.maximum(whole, 0.0))
