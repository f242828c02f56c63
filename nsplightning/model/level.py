"""How a routine follows its log: decayed sums of the events that came, and of those that its shape expected.

All is constant within a cell of a grid, and depends only on the cells before.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nsplightning.errors import InputError
from nsplightning.events.gaps import unrecorded
from nsplightning.events.zones import wall_clock
from nsplightning.model.factors import Covariate, Season
from nsplightning.model.kernels import Floats, Integers
from nsplightning.model.moments import Moments, Past

PRIOR_EVENTS = 1.0  # Added to both sums, so that a level with no past is 1.
# A cell adds at most one event plus so many times what the next slower scale expected of it. A lasting change
# still gets through, scale by scale, and an incident does not become the level.
MOST_RATIO = 3.0
MOST_CELLS = 5_000_000  # of a log, whose sums then take about 600 MB
SPARE_CELLS = 256  # Worked out beyond those asked for, since looking ahead usually follows.
MOST_KEPT_TRACKS = 24  # by a log, which is more than one model has. A search tries many.
MOST_LOG_SHAPE = 50.0


def decayed_sums(first: float, added: Floats, decay: float) -> Floats:
    """The sums s[0] = first and s[i + 1] = decay · s[i] + added[i]."""
    from scipy.linalg import solve_banded

    bands = np.repeat([[1.0], [-decay]], len(added) + 1, axis=1)
    return solve_banded((1, 0), bands, np.append(first, added), check_finite=False)


def capped(counts: Any, exposure: Any, slower_ratios: Any) -> Floats:
    """What a cell's count adds to a scale's sum, given the ratio of the next slower scale."""
    return np.minimum(counts, 1 + MOST_RATIO * exposure * slower_ratios)


def ratios_of(seen: Floats, due: Floats) -> Floats:
    return (PRIOR_EVENTS + seen) / (PRIOR_EVENTS + due)


class State(NamedTuple):
    """A level within one cell. Its sums are those at the cell's start, by scale."""

    cell: int
    count: float  # type: ignore[assignment]
    share: float  # of the cell that lies after the log's start
    seen: Floats
    due: Floats

    def packed(self) -> Floats:
        return np.concatenate([self[:3], self.seen, self.due])

    @classmethod
    def unpacked(cls, numbers: Floats) -> "State":
        return cls(int(numbers[0]), numbers[1], numbers[2], *numbers[3:].reshape(2, -1))


class Track(NamedTuple):
    """A level along a past, and on into the silence after it. Columns are cells, from that of `opening`."""

    opening: State
    shape: Floats  # the rate at a level of 1
    exposure: Floats  # its integral over the time that was recorded
    seen: Floats  # by scale, at the cell's start
    due: Floats
    counted: Integers  # by row of the past: how many events before it count
    before: Floats  # how many of those came before the cell

    def inputs(self, columns: Any, counts: Any) -> Floats:
        """By scale, what these counts in these cells add to `seen`."""
        slower = ratios_of(self.seen[1:, columns], self.due[1:, columns])
        return capped(counts, self.exposure[columns], slower)


@dataclass(frozen=True)
class Level:
    """All of a `Routine` but its child and its weights. Routines with equal levels share the work.

    Arrays by scale have a last row for the whole log, which only caps the slowest scale.
    """

    step: float
    anchor: float
    factors: Sequence[Season | Covariate]
    scales: Sequence[float]
    counted: Sequence[str]
    gaps: Sequence[Sequence[float]]
    timezone: str | None
    unit_seconds: float

    @cached_property
    def decays(self) -> Floats:
        return np.exp(-self.step / np.array([*self.scales, np.inf]))

    def cells(self, times: Any) -> Integers:
        return np.floor((times - self.anchor) / self.step).astype(np.int64)

    def starts(self, cells: Any) -> Floats:
        return self.anchor + self.step * cells

    def middles(self, cells: Integers) -> tuple[Floats, Floats]:
        """The time at each cell's middle, where its factors are read, and that on the wall clock."""
        times = self.starts(cells + 0.5)
        return times, wall_clock(times, self.timezone, self.unit_seconds)

    def shape(self, cells: Integers) -> Floats:
        middles = self.middles(cells)
        logs = sum((factor.log_at(*middles) for factor in self.factors), np.zeros(cells.shape))
        return np.exp(np.clip(logs, -MOST_LOG_SHAPE, MOST_LOG_SHAPE))

    def recorded(self, cells: Integers) -> Floats:
        """For consecutive cells, the time in each that lies in no gap."""
        edges = self.starts(np.append(cells, cells[-1] + 1))
        return np.maximum(self.step - unrecorded(self.gaps, edges), 0.0)

    def is_counted(self, times: Floats, types: Any) -> Any:
        outside_gaps = np.searchsorted(np.ravel(self.gaps), times, side="left") % 2 == 0
        return outside_gaps & (np.isin(types, self.counted) if self.counted else np.not_equal(types, None))  # type: ignore[call-overload]

    def _opening(self, past: Past) -> State:
        if self in past.states:
            return State.unpacked(past.states[self])
        cell, zeros = int(self.cells(np.array(past.start))), np.zeros(len(self.decays))
        return State(cell, 0.0, float(self.starts(cell + 1) - past.start) / self.step, zeros, zeros)

    def track(self, past: Past, last_cell: int) -> Track:
        """Along a past, at least as far as that cell."""
        known: Track | None = past.worked_out.get(self)
        if known and last_cell < known.opening.cell + len(known.shape):
            return known
        opening, is_counted = self._opening(past), self.is_counted(past.times, past.types)
        columns = np.maximum(self.cells(past.times[is_counted]) - opening.cell, 0)
        size = max(last_cell - opening.cell, columns.max(initial=0)) + SPARE_CELLS
        if size > MOST_CELLS:
            raise InputError(
                f"The log runs from {past.start:g} over {size:,} steps of the model's routine; the limit is "
                f"{MOST_CELLS:,}. Check its time unit, and start it when its recording began."
            )
        cells, counts = opening.cell + np.arange(size), np.bincount(columns, minlength=size).astype(float)
        before, shape = counts.cumsum() - counts, self.shape(cells)
        exposure, (seen, due) = shape * self.recorded(cells), np.empty((2, len(self.decays), size))
        counts[0], before[0], exposure[0] = (
            counts[0] + opening.count,
            -opening.count,
            exposure[0] * opening.share,
        )
        added = counts
        for j in reversed(range(len(self.decays))):
            seen[j] = decayed_sums(opening.seen[j], added[:-1], self.decays[j])
            due[j] = decayed_sums(opening.due[j], exposure[:-1], self.decays[j])
            added = capped(counts, exposure, ratios_of(seen[j], due[j]))
        track = Track(opening, shape, exposure, seen, due, np.append(0, is_counted.cumsum()), before)
        if len(past.worked_out) >= MOST_KEPT_TRACKS:
            past.worked_out.clear()
        past.worked_out[self] = track
        return track

    def state(self, past: Past, now: float, row: int) -> State:
        """At a time, after so many of a past's events."""
        cell = math.floor((now - self.anchor) / self.step)
        track = self.track(past, cell)
        column = cell - track.opening.cell
        count, share = track.counted[row] - track.before[column], 1.0 if column else track.opening.share
        return State(cell, float(count), share, track.seen[:, column], track.due[:, column])


class LevelPaths:
    """Routines that share a level, on several simulated paths that go on from one moment."""

    def __init__(
        self, routines: Sequence[Any], areas: Floats, start: Moments, end: float, paths: int
    ) -> None:
        """`areas` multiply the routines, in space."""
        self.level: Level = routines[0].memory
        self.weights, self.types = (
            np.array([r.weights for r in routines]).T * areas,
            np.array(start.types, object),
        )
        past, now = start.pasts[0], float(start.now[0])
        state = self.level.state(past, now, int(np.ravel(start.row)[0]))
        self.first, self.cell = state.cell, state.cell
        self.track = self.level.track(
            Past.empty(now, {self.level: state.packed()}), int(self.level.cells(np.array(end)))
        )
        self.seen, self.counts = (
            np.tile(state.seen, (paths, 1)),
            np.zeros((len(self.track.shape), paths), np.float32),
        )
        self.counts[0] = state.count

    def boundaries(self, end: float) -> Floats:
        """The times before `end` at which the level changes."""
        times = self.level.starts(self.first + 1 + np.arange(len(self.counts)))
        return times[times < end]

    def add(self, paths: Integers, times: Floats, kinds: Integers) -> None:
        """Count events, of this cell or of later ones."""
        own = self.level.is_counted(times, self.types[kinds])
        np.add.at(
            self.counts, (np.maximum(self.level.cells(times[own]), self.cell) - self.first, paths[own]), 1
        )

    def rates(self, time: float) -> Floats:
        """By path and routine. All events of the cells before this time's must have been added."""
        while self.level.starts(self.cell + 1) <= time:
            column, self.cell = self.cell - self.first, self.cell + 1
            counts, slower = self.counts[column, :, None], self._ratios(column)[:, 1:]
            added = np.hstack([capped(counts, self.track.exposure[column], slower), counts])
            self.seen = self.level.decays * self.seen + added
        column = self.cell - self.first
        return self.track.shape[column] * (self.weights[0] + self._ratios(column)[:, :-1] @ self.weights[1:])

    def _ratios(self, column: int) -> Floats:
        return ratios_of(self.seen, self.track.due[:, column])
