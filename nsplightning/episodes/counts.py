"""A log as counts in the cells of a grid of time."""

import math
from typing import NamedTuple

import numpy as np

from nsplightning.events.gaps import Gaps, unrecorded
from nsplightning.events.units import unit_seconds
from nsplightning.events.zones import wall_clock
from nsplightning.numerics.arrays import Floats, Integers

DAY_SECONDS, MONTH_SECONDS = 86_400, 2_629_746
MOST_CELLS = 40_000  # of a log, which a routine is then fitted to in a fraction of a second
CELLS_PER_GAP = 8  # Finer cells would hold single events even in a burst.
FINEST_SECONDS = 300  # in a log of days or more, so that MOST_CELLS hold months of it
ROUND_SECONDS = (
    1,
    2,
    5,
    10,
    15,
    30,
    60,
    120,
    300,
    600,
    900,
    1800,
    3600,
    7200,
    14_400,
    21_600,
    43_200,
    86_400,
)
FEWEST_BLOCK_CELLS, FEWEST_BLOCK_EVENTS = 4, 20  # A silence must stand out within one block.
BLOCKS_WITHOUT_CYCLE = 100  # in a log that has no day or other cycle to go by


class Binning(NamedTuple):
    """Cell i begins at anchor + i · step.

    Attributes:
        block: The cells in the longest window that is tested at once; usually a day.
    """

    step: float
    anchor: float
    block: int

    def cells(self, times: Floats) -> Integers:
        """A time that rounding has put just before a cell's start is in that cell."""
        return np.floor((np.asarray(times) - self.anchor) / self.step + 1e-7).astype(np.int64)

    def starts(self, cells: Integers | int) -> Floats:
        return self.anchor + self.step * np.asarray(cells)

    def shares_within(self, cells: Integers, periods: Gaps) -> Floats:
        """The share of each of some consecutive cells that lies in periods that are in order."""
        edges = self.starts(np.append(cells, cells[-1] + 1))
        return (unrecorded(periods, edges) / self.step).round(6)


class Counts(NamedTuple):
    """Some cells of a `Binning`, in order, with the events in each and the share of it that was recorded."""

    cells: Integers
    observed: Floats
    recorded: Floats

    def pick(self, rows: slice | np.ndarray) -> "Counts":
        return Counts._make(column[rows] for column in self)

    def followed_by(self, later: "Counts") -> "Counts":
        return Counts._make(map(np.concatenate, zip(self, later, strict=True)))


NO_COUNTS = Counts(np.empty(0, np.int64), np.empty(0), np.empty(0))


def choose_binning(
    start: float,
    span: float,
    events: float,
    resolution: float,
    *,
    is_counted: bool,
    time_unit: str | None,
    timezone: str | None,
    cycle: float | None,
) -> Binning:
    """For a log of that span and size.

    Args:
        resolution: The step in which times were recorded, or the width of a file's bins if it `is_counted`.
        cycle: The shortest period that the log is known to have.
    """
    seconds, gap = unit_seconds(time_unit), span / max(events, 1)
    day = DAY_SECONDS / seconds if seconds and span * seconds >= 2 * DAY_SECONDS else None
    step = max(span / MOST_CELLS, FINEST_SECONDS / DAY_SECONDS * day if day else 0.0)
    if is_counted:
        if seconds and 28 <= resolution * seconds / DAY_SECONDS <= 31:
            resolution = MONTH_SECONDS / seconds
        step, anchor = resolution * math.ceil(step / resolution - 1e-6), start
    else:
        step, anchor = max(step, min(gap / CELLS_PER_GAP, (day or cycle or math.inf) / 24), resolution), 0.0
        if seconds and 1 <= step * seconds <= DAY_SECONDS:
            step = next(length for length in ROUND_SECONDS if length >= 0.999 * step * seconds) / seconds
        elif resolution:
            step = resolution * math.ceil(step / resolution - 1e-6)
        if seconds:
            anchor = start - float(wall_clock(np.array([start]), timezone, seconds)[0])
    block = day or cycle or span / BLOCKS_WITHOUT_CYCLE
    block *= max(round(FEWEST_BLOCK_EVENTS * gap / block), 1)
    return Binning(float(step), float(anchor), max(round(block / step), FEWEST_BLOCK_CELLS))


def count_events(binning: Binning, times: Floats, counts: Floats, periods: Floats, gaps: Gaps = ()) -> Counts:
    """Of a log that was recorded during those periods, but for the gaps. A bin's time is its middle."""
    first, last = binning.cells(np.array([periods[0][0], periods[-1][1]]))
    cells = np.arange(first, last + 1)
    observed = np.bincount(np.clip(binning.cells(times), first, last) - first, counts, len(cells))
    recorded = np.maximum(
        binning.shares_within(cells, periods.tolist()) - binning.shares_within(cells, gaps), 0.0
    )
    return Counts(cells, np.where(recorded > 0, observed, 0.0), recorded)
