"""From a log's rows, as they come, to alarms at the times when they could be known."""

import math
from bisect import bisect_left
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nsplightning.episodes.alarms import Alarm, Detector
from nsplightning.episodes.counts import MOST_CELLS, Binning, Counts
from nsplightning.episodes.expectation import outline_of
from nsplightning.episodes.places import densest_place
from nsplightning.episodes.scores import DIRECTIONS, HIGH
from nsplightning.errors import InputError
from nsplightning.events import EventSequence
from nsplightning.events.conditions import Conditions, union_of
from nsplightning.model import DNSP, Routine

RECENT_EVENTS = 1000  # from which the filter tells whether a hidden cause is active
LATEST_ROWS = 5  # If most of these have types that the model does not know, it cannot tell.
MOST_GAP_CELLS = 10_000_000  # Even a declared gap is counted cell by cell.
ROW_TYPES = {"time": float, "count": float, "type": str, "magnitude": float, "x": float, "y": float}
COLUMNS = "time direction observed expected hidden_probability since score threshold"


class Feed(NamedTuple):
    """What a log's rows stand for.

    Attributes:
        width: Of the bins that they count, or 0 for events.
        resolution: The step in which events' times are recorded.
        has_one_row: Whether a bin is complete once it has a row.
        skips_missing: Whether a bin with no row was not recorded, and is no zero.
        kept_share: Of the counted events, those that the model is of.
    """

    width: float
    resolution: float
    has_one_row: bool
    skips_missing: bool
    kept_share: float
    timezone: str | None


class SilenceError(InputError):
    """Time has jumped so far that a date is more likely wrong."""


class Watcher:
    """Holds the rows of the cell that is still open, and hands whole cells to a `Detector`.

    Attributes:
        cell: The first that is open.
        rows: In order: the latest of the closed cells, and all later ones.
        announced: The last cell in which a high alarm was raised.
    """

    def __init__(
        self, model: DNSP, feed: Feed, binning: Binning, interval: float, warm_up: int, cell: int
    ) -> None:
        self.model, self.feed, self.binning, self.cell, self.announced = model, feed, binning, cell, cell - 1
        self.detector, self.gaps = Detector(binning, self._outline, interval, warm_up), list[list[float]]()
        self.rows = pd.DataFrame({name: pd.Series(dtype=kind) for name, kind in ROW_TYPES.items()})

    def _outline(self, longest_period: float) -> Routine:
        return outline_of(self.model, self.binning, self.feed.timezone, longest_period)

    def give(self, conditions: Conditions) -> None:
        """Gaps, holidays and covariates that have become known."""
        self.model, self.gaps = self.model.given(conditions), union_of(self.gaps, conditions.gaps)
        if self.detector.routine:
            self.detector.routine = self.detector.routine.given(conditions)

    def _cells(self, rows: pd.DataFrame) -> np.ndarray:
        return self.binning.cells(rows["time"].to_numpy() + self.feed.width / 2)

    def add(self, rows: pd.DataFrame) -> np.ndarray:
        """Hold further rows. Return which are late, and so left out: their cells have been judged."""
        is_late = self._cells(rows) < self.cell
        held = pd.concat([self.rows, rows[~is_late].reindex(columns=list(ROW_TYPES)).astype(ROW_TYPES)])
        self.rows = held.sort_values("time", kind="stable", ignore_index=True)
        return is_late

    def judge(self, at: float | None, *, is_complete: bool, seed: int = 0) -> list[dict[str, Any]]:
        """The new alarms, as rows with COLUMNS; in space, a high one has a `place` too.

        Args:
            at: Rows after this time stay held.
            is_complete: Whether no further row will come up to then, or else for the last row's bin.
        """
        feed, binning, rows = self.feed, self.binning, self.rows
        rows = rows if at is None else rows[rows["time"] + feed.width <= at + 1e-7 * binning.step]
        cells, now = self._cells(rows), rows["time"].max() if len(rows) else -math.inf
        if feed.width and (is_complete or feed.has_one_row):
            now += feed.width
        is_silent = at is not None and is_complete and at > now
        known = at if at is not None and is_silent else now
        if known == -math.inf:
            return []
        # Months and the days on which clocks change end a little off the grid.
        end = max(int(binning.cells(np.array(known + (0 if is_silent else feed.width / 4)))), self.cell)
        found = [
            self._timed(alarm, rows[cells == alarm.last])
            for alarm in self._alarms(rows, cells, end)
            if alarm.direction != HIGH or alarm.last > self.announced
        ]
        self.announced = max([self.announced, *(alarm.last for _, alarm in found if alarm.direction == HIGH)])
        alarms = [self._row(time, alarm, rows, seed) for time, alarm in found]
        self.cell = end
        self.rows = self.rows.iloc[max(int(np.searchsorted(cells, end)) - RECENT_EVENTS, 0) :]
        return alarms

    def _alarms(self, rows: pd.DataFrame, cells: np.ndarray, end: int) -> Iterator[Alarm]:
        """Of the cells before `end`, and of the events so far in that one."""
        is_new = (cells >= self.cell) & (cells <= end)
        marks = np.concatenate([[self.cell], cells[is_new], [end]])
        if (jumps := np.diff(marks)).max() > MOST_CELLS:
            for jump in np.flatnonzero(jumps > MOST_CELLS):
                first, last = self.binning.starts(marks[jump : jump + 2])
                if (
                    not any(start < last and stop > first for start, stop in self.gaps)
                    or jumps.sum() > MOST_GAP_CELLS
                ):
                    raise SilenceError(first, last)
        every, positions = np.arange(self.cell, end + 1), cells[is_new] - self.cell
        recorded = 1 - self.binning.shares_within(every, self.gaps)
        if self.feed.skips_missing:
            # Only a silence that `at` vouches for counts as zeros.
            bins = positions[~rows.loc[is_new, "time"].duplicated().to_numpy()]
            share = np.bincount(bins, minlength=len(every)) / round(self.binning.step / self.feed.width)
            recorded = np.minimum(recorded, np.where(every <= cells.max(initial=self.cell - 1), share, 1.0))
        counts = Counts(
            every, np.bincount(positions, rows.loc[is_new, "count"], len(every)).astype(float), recorded
        )
        yield from self.detector.take(counts.pick(slice(-1)))
        if (
            self._can_be_early
            and recorded[-1]
            and (alarm := self.detector.would_raise(counts.pick(slice(-1, None))))
        ):
            yield alarm

    @property
    def _can_be_early(self) -> bool:
        """Whether rows tell when, within a cell, its count became too high."""
        return (
            max(self.feed.width, self.feed.resolution) < 0.75 * self.binning.step
            and not self.feed.skips_missing
        )

    def _timed(self, alarm: Alarm, rows: pd.DataFrame) -> tuple[float, Alarm]:
        """When it could first be known, and as it stood then. The `rows` are those of its last cell."""
        end = float(self.binning.starts(alarm.last + 1))
        if alarm.direction != HIGH or not self._can_be_early or rows.empty:
            return max([end, *(rows["time"].tail(1) + self.feed.width)]), alarm
        totals, cell = rows.groupby("time")["count"].sum().cumsum(), np.array([alarm.last])
        recorded = 1 - self.binning.shares_within(cell, self.gaps)

        def after(position: int) -> Alarm | None:
            return self.detector.would_raise(Counts(cell, totals.to_numpy()[[position]], recorded))

        first = min(bisect_left(range(len(totals)), True, key=lambda row: bool(after(row))), len(totals) - 1)
        return float(totals.index[first]) + self.feed.width, after(first) or alarm

    def _row(self, time: float, alarm: Alarm, rows: pd.DataFrame, seed: int) -> dict[str, Any]:
        earlier = rows["time"] + self.feed.width <= time if alarm.direction == HIGH else rows["time"] < time
        chance = self._active_probability(rows[earlier].tail(RECENT_EVENTS), time, seed)
        values = time, DIRECTIONS[alarm.direction], int(alarm.observed), round(alarm.expected, 2), chance
        rest = float(self.binning.starts(alarm.first)), round(alarm.score, 2), round(alarm.threshold, 2)
        row = dict[str, Any](zip(COLUMNS.split(), (*values, *rest), strict=True))
        if self.model.spatial and alarm.direction == HIGH:
            places = rows.loc[earlier & (self._cells(rows) >= alarm.first), ["x", "y"]].to_numpy()
            if len(places):
                row["place"] = densest_place(places, 1 - alarm.expected / alarm.observed)
        return row

    def _active_probability(self, rows: pd.DataFrame, time: float, seed: int) -> float | None:
        """From the latest events alone. Counts are thinned and spread, as they were for training."""
        if not self.model.hidden:
            return 0.0
        is_known = rows["type"].isin(self.model.observed)
        if is_known.tail(LATEST_ROWS).mean() < 1 / 2:
            return None
        from nsplightning.prediction.stream import (
            EventStream,  # It loads compiled code, which takes a second.
        )

        rng, rows = np.random.default_rng(seed), rows[is_known]
        kept = rng.binomial(rows["count"].to_numpy(np.int64), self.feed.kept_share)
        kept = np.diff(np.minimum(kept[::-1].cumsum(), RECENT_EVENTS), prepend=0)[::-1]
        events = rows.iloc[np.repeat(np.arange(len(rows)), kept)]
        room = np.minimum(max(self.feed.width, self.feed.resolution), time - events["time"])
        events = events.assign(time=events["time"] + room * rng.random(len(events))).sort_values("time")
        start = min([time, *events["time"].head(1)]) - self.binning.step
        magnitudes = events["magnitude"].to_numpy() if events["magnitude"].notna().any() else None
        places = events[["x", "y"]].to_numpy() if self.model.spatial else None
        marks: dict[str, Any] = {"magnitudes": magnitudes, "locations": places, "region": self.model.region}
        with suppress(InputError):  # The alarm stands, even if the model cannot explain these events.
            log = EventSequence(events["time"].to_numpy(), list(events["type"]), time, start, **marks)
            return round(EventStream.from_events(self.model, log, seed=seed).active_probability(), 3)
        return None

    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Its entries in a file's header, and its arrays."""
        header, arrays = self.detector.stored()
        header |= {key: getattr(self, key) for key in ("feed", "binning", "cell", "announced")}
        return header, arrays | {
            f"row_{name}": self.rows[name].to_numpy(kind) for name, kind in ROW_TYPES.items()
        }

    @classmethod
    def restored(cls, model: DNSP, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> "Watcher":
        settings = (header[key] for key in ("interval", "warm_up", "cell"))
        watcher = cls(model, Feed(*header["feed"]), Binning(*header["binning"]), *settings)
        watcher.detector.restore(header, arrays)
        watcher.announced = header["announced"]
        names = [name for name in ROW_TYPES if header["format_version"] > 1 or name not in ("x", "y")]
        rows = pd.DataFrame({name: arrays[f"row_{name}"] for name in names})
        watcher.rows = rows.reindex(columns=list(ROW_TYPES)).astype(ROW_TYPES)
        return watcher
