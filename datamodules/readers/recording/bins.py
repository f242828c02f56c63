"""Counts on a regular clock: how wide their bins are, and whether a missing bin is a zero or a gap."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from nsplightning.datamodules.readers.clock import Clock

UNEVENNESS = 0.12  # of a step: February is 10% short of January
FEWEST_STEPS = 3
SHARE_ON_STEPS = 0.9
LEAST_SHARE_ADJACENT = 0.25
SHARE_COMPLETE = 0.75  # of the bins have a row, where a file leaves none out on purpose
INCREDIBLE_EVENTS = 15  # So many expected events fail to come three times in ten million, if Poisson.
PERIOD_SECONDS = (7 * 86_400, 86_400)
FEWEST_PERIODS = 3


class Step(NamedTuple):
    """The distance between bins, or 0 if times keep to none; and whether most bins follow another."""

    width: float = 0.0
    is_complete: bool = False


class Bins(NamedTuple):
    """How a table of counts covers its time.

    Attributes:
        ends: When the bin of each row ends.
        gaps: A row of start and end for each run of missing bins in which nothing was recorded.
        facts: How many missing bins were taken for zeros and for gaps, and why.
    """

    width: float
    ends: pd.Series
    gaps: NDArray[np.float64]
    facts: dict[str, Any]


def find_step(rows: pd.DataFrame) -> Step:
    """The regular step between the times of each sequence."""
    distinct = rows[["sequence", "recorded_time"]].drop_duplicates().sort_values("recorded_time")
    steps = distinct.groupby("sequence")["recorded_time"].diff().dropna().to_numpy()
    if len(steps) < FEWEST_STEPS:
        return Step()
    shortest = np.quantile(steps, 0.1, method="higher")
    width = float(f"{np.quantile(steps[steps < 1.5 * shortest], 0.5, method='higher'):.9g}")
    multiples = np.round(steps / width)
    is_on_step = (np.abs(steps / width - multiples) <= UNEVENNESS) & (multiples > 0)
    adjacent = np.mean(is_on_step & (multiples == 1))
    if is_on_step.mean() < SHARE_ON_STEPS or adjacent < LEAST_SHARE_ADJACENT:
        return Step()
    return Step(width, bool(adjacent >= SHARE_COMPLETE))


def find_bins(rows: pd.DataFrame, clock: Clock, missing: str | None) -> Bins | None:
    """The bins of rows with a `count`, or None if their times are irregular.

    A bin is missing if no type, place or sequence has a row for it.

    Args:
        missing: Whether missing bins are "zeros" or "gaps". By default, the file decides.
    """
    width, is_complete = find_step(rows)
    if width == 0:
        return None
    totals = rows.groupby("recorded_time")["count"].sum()
    starts = totals.index.to_numpy()
    steps = np.diff(starts) / width
    # A month, or a day on which clocks change, ends where the next begins.
    is_adjacent = np.append(np.abs(steps - 1) <= UNEVENNESS, False)
    ends = np.where(is_adjacent, np.roll(starts, -1), starts + width)
    lacking = np.maximum(np.round(steps).astype(np.int64) - 1, 0)
    if missing is not None:
        is_gap, reason = np.full(len(lacking), missing == "gaps"), "given"
    elif is_complete and (rows["count"] == 0).any():
        is_gap, reason = np.full(len(lacking), True), "zeros are written"
    else:
        is_gap = _expected_events(totals.to_numpy(), lacking, width, clock) >= INCREDIBLE_EVENTS
        reason = "neighbours"
    is_gap &= lacking > 0
    facts = {"zeros": int(lacking[~is_gap].sum()), "gaps": int(lacking[is_gap].sum()), "reason": reason}
    gaps = np.column_stack([ends[:-1], starts[1:]])[is_gap]
    return Bins(width, rows["recorded_time"].map(pd.Series(ends, starts)), gaps, facts)


def _expected_events(
    counts: NDArray[np.float64], lacking: NDArray[np.int64], width: float, clock: Clock
) -> NDArray[np.float64]:
    """A low guess of the events in the missing bins after each bin.

    It is the least of those in as long a stretch before, in one after, and at that time of a usual week.
    So neither a night, nor a weekend, nor the quiet between two bursts passes for a gap.
    """
    slots = np.concatenate([[0], np.cumsum(lacking + 1)])
    first, stop = slots[:-1] + 1, slots[1:]
    running = np.concatenate([[0], np.cumsum(counts)])
    expected = _usual_events(counts, slots, width, clock)
    for low, high in ((first - lacking, first), (stop, stop + lacking)):
        bins = np.minimum(high, slots[-1] + 1) - np.maximum(low, 0)
        low, high = np.searchsorted(slots, low), np.searchsorted(slots, high)
        beside = (running[high] - running[low]) * lacking / np.maximum(bins, 1)
        expected = np.minimum(expected, np.where(high - low >= SHARE_COMPLETE * bins, beside, 0))
    return expected


def _usual_events(
    counts: NDArray[np.float64], slots: NDArray[np.int64], width: float, clock: Clock
) -> NDArray[np.float64]:
    """The mean count, over all weeks or days, of the slots that are missing after each bin."""
    periods = [seconds / width for seconds in PERIOD_SECONDS if clock.is_calendar and width >= 1]
    period = next((int(p) for p in periods if p % 1 == 0 and slots[-1] >= FEWEST_PERIODS * p), 1)
    usual = np.bincount(slots % period, counts, period) * period / (slots[-1] + 1)
    running = np.concatenate([[0], np.cumsum(usual)])

    def before(slot: NDArray[np.int64]) -> NDArray[np.float64]:
        return slot // period * running[-1] + running[slot % period]

    return before(slots[1:]) - before(slots[:-1] + 1)
