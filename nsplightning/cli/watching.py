"""A watch over one file: how it begins from a run, takes in the file's pieces, and is stored."""

import json
import math
import warnings
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import pandas as pd

from nsplightning.datamodules.readers import Clock, EventLog, ReadOptions
from nsplightning.datamodules.readers.clock import recorded_clock
from nsplightning.datamodules.readers.conditions import read_conditions
from nsplightning.datamodules.readers.gaps import declared_gaps
from nsplightning.datamodules.readers.recording.bins import find_step
from nsplightning.datamodules.readers.recording.ties import find_resolution
from nsplightning.datamodules.readers.tail import Piece, Position
from nsplightning.datamodules.trained import TrainedModel
from nsplightning.episodes.counts import NO_COUNTS, Binning, Counts, choose_binning
from nsplightning.episodes.watcher import Feed, SilenceError, Watcher
from nsplightning.errors import InputError
from nsplightning.events import EventSequence
from nsplightning.files import atomic_write, check_format_version
from nsplightning.model import DNSP
from nsplightning.reporting.stored import read_result

FORMAT_VERSION = 2  # The first had no places, and no spikiness of its noise.
INTERVAL_DAYS = 30  # between false alarms, by default; in blocks where the clock has no days
# The past that comes before any alarm is as long as the run's, within these bounds. A week and a day shows
# each weekday once, and tests the first of them.
WARM_UP_BLOCKS, FEWEST_WARM_UP_CELLS = (3, 8), 32
USUAL_DAYS, USUAL_EVENTS = 90, 2000  # A model that stands alone is taken to be of so long a log.


class Watch:
    """All that goes on from one call to the next.

    Attributes:
        watcher: None until the file has had a row.
        latest: The time of the latest row, and how many rows had it.
        is_repeating: Whether the file was begun again, and has not yet passed that time.
        unreported: The alarms of a call that has not yet ended with its exit status.
        taken, late, outside: How many rows were taken in, came too late, or lay outside the model's region,
            since it was made or loaded.
    """

    def __init__(self, trained: TrainedModel, options: ReadOptions, interval: str | None, seed: int) -> None:
        self.trained, self.options, self.interval, self.seed = trained, options, interval, seed
        self.watcher: Watcher | None = None
        self.clock, self.position, self.latest, self.is_repeating = Clock(), Position(), (-math.inf, 0), False
        self.taken, self.late, self.outside, self.unreported = 0, 0, 0, list[dict[str, Any]]()

    def take(self, piece: Piece) -> None:
        rows = self._new_rows(piece)
        if "x" in rows:
            self.outside, rows = self.outside + int(rows["x"].isna().sum()), rows.dropna(subset="x")
        if len(rows):
            if self.watcher is None:
                self.clock = piece.clock
                self.watcher = self._begin(rows)
            elif (piece.clock.is_calendar, piece.clock.time_unit) != (
                self.clock.is_calendar,
                self.clock.time_unit,
            ):
                raise InputError(
                    "The file's times are not of the kind that the watch began with. Use a new --state."
                )
            is_late = self.watcher.add(rows.assign(count=rows["count"].fillna(1)))
            if is_late.any():
                late = rows[is_late].iloc[0]
                warnings.warn(
                    f"{is_late.sum():,} rows came late and are left out, such as row {late['row']} at "
                    f"{self.clock.label(late['time'])}: their time has been judged already.",
                    stacklevel=1,
                )
            self.taken, self.late = self.taken + int((~is_late).sum()), self.late + int(is_late.sum())
            if (last := float(rows["time"].max())) >= self.latest[0]:
                self.latest = (
                    last,
                    int(rows["time"].eq(last).sum()) + self.latest[1] * (last == self.latest[0]),
                )
        self.position = piece.position

    def _new_rows(self, piece: Piece) -> pd.DataFrame:
        rows = piece.rows.dropna(subset="recorded_time").rename(columns={"recorded_time": "time"})
        if self.options.start is not None:
            rows = rows[rows["time"] >= piece.clock.parse_time(self.options.start)]
        if self.options.end is not None:
            rows = rows[rows["time"] <= piece.clock.parse_time(self.options.end)]
        if self.is_repeating or piece.starts_over:
            (time, ties), is_tied = self.latest, rows["time"] == self.latest[0]
            is_copy = self.is_repeating or piece.position.offset == 0 or rows["time"].lt(time).any()
            rows = rows[(rows["time"] > time) | (is_tied & (is_tied.cumsum() > (ties if is_copy else 0)))]
            self.is_repeating = rows.empty and piece.position.offset > 0
        return rows

    def judge(self, at: float | None, *, is_complete: bool) -> list[dict[str, Any]]:
        """As `Watcher.judge`."""
        if self.watcher is None:
            return []
        watcher, options = self.watcher, self.options
        start = float(watcher.binning.starts(min([watcher.cell, *watcher.detector.past.cells[:1]])))
        span = [EventSequence([], [], max(self.latest[0], at or start, start) + watcher.binning.step, start)]
        gaps = declared_gaps(options, self.clock).tolist()
        watcher.give(read_conditions(options, self.clock, span, gaps, watcher.model)[0])
        try:
            return watcher.judge(at, is_complete=is_complete, seed=self.seed)
        except SilenceError as error:
            first, last = map(self.clock.label, error.args)
            raise InputError(
                f"Nothing lies between {first} and {last}, which is too long to be a silence. Fix that date, "
                f"leave it out with --data.end, or declare the gap, as in --data.gaps='[{first}/{last}]'."
            ) from None

    def _on_clock(self, time: float) -> tuple[DNSP, float]:
        """The model for the file's clock, and the length of the file's unit in the run's."""
        trained, sequences = self.trained, [EventSequence([], [], time, time)]
        log = EventLog("The file", sequences, (), self.clock, False, 0.0, pd.DataFrame(), {}, {})
        model, projection = trained.on_clock(trained.refitted or trained.model, log), trained.projection
        if model.spatial and projection and projection.outline:
            model = model.replace(region=projection.region(projection.outline.shape))
        return model, trained.unit_length(log)

    def _interval(self, binning: Binning) -> float:
        if self.interval is not None:
            return self.clock.parse_duration(self.interval)
        block, seconds = binning.block * binning.step, self.clock.unit_seconds
        return INTERVAL_DAYS * (max(86_400 / seconds, block) if self.clock.is_calendar and seconds else block)

    def _begin(self, rows: pd.DataFrame) -> Watcher:
        """On the run's cells, and with those of its counts that come before the file's first row."""
        first = float(rows["time"].min())
        model, length = self._on_clock(first)
        feed = self._feed(rows, length)
        binning, past = self._counts_of_run(length)
        if binning is None or (
            feed.width and abs(binning.step / feed.width - round(binning.step / feed.width)) > 0.1
        ):
            binning, past = self._usual_binning(model, feed, rows), NO_COUNTS
        warm_up = np.clip(past.recorded.sum() or math.inf, *np.multiply(WARM_UP_BLOCKS, binning.block))
        cell = int(binning.cells(np.array(first + feed.width / 2)))
        watcher = Watcher(
            model, feed, binning, self._interval(binning), max(int(warm_up), FEWEST_WARM_UP_CELLS), cell
        )
        list(watcher.detector.take(past.pick(past.cells < cell)))
        return watcher

    def _feed(self, rows: pd.DataFrame, length: float) -> Feed:
        data, is_counted = self.trained.data, bool(rows["count"].notna().all())
        recorded = rows.assign(recorded_time=rows["time"], order=0).sort_values("time")
        counted = data.get("counts", {}) if is_counted else {}
        width = counted["width"] / length if counted.get("missing") else 0.0
        if is_counted and not counted:
            width = find_step(recorded).width
        if "ties" in data:
            resolution = data["ties"]["spread_over"] / length
        else:
            resolution = find_resolution(recorded, self.clock)
        writes_zeros = (counted.get("missing") or {}).get("reason") == "zeros are written"
        missing = self.options.missing_counts or ("gaps" if writes_zeros else "zeros")
        has_one_row = len(self.trained.model.observed) == 1 and not rows["time"].duplicated().any()
        share = self.options.kept_share or 1.0
        return Feed(
            width, resolution, has_one_row, bool(width) and missing == "gaps", share, self.clock.timezone
        )

    def _counts_of_run(self, length: float) -> tuple[Binning | None, Counts]:
        """Those that its test stored, unless they are of thinned events or on another kind of clock."""
        data, path = self.trained.data, self.trained.folder / "expected.csv"
        cells = (
            (read_result(self.trained.folder, "findings").get("episodes") or {}).get("cells")
            if data
            else None
        )
        is_thinned = data.get("kept_share", 1.0) < 1 and "counts" not in data
        if (
            not cells
            or not path.is_file()
            or is_thinned
            or recorded_clock(data).is_calendar != self.clock.is_calendar
        ):
            return None, NO_COUNTS
        step, anchor, block, first = cells
        try:
            observed, recorded = pd.read_csv(path)[["observed", "recorded"]].to_numpy(float).T
        except (ValueError, KeyError) as error:
            raise InputError(f"{path} is damaged ({error}). Write it again with `nsp test`.") from None
        counts = Counts(first + np.arange(len(observed)), observed, recorded)
        return Binning(step / length, anchor / length, block), counts

    def _usual_binning(self, model: DNSP, feed: Feed, rows: pd.DataFrame) -> Binning:
        """By the model's rate, or if it has no steady one, by that of the file's first rows."""
        rates, times = model.steady_rates(), rows["time"].nsmallest(USUAL_EVENTS)
        area = model.region.area if model.region else 1.0
        rate = area * sum(rates[kind] for kind in model.observed) / feed.kept_share
        if not 0 < rate < math.inf:
            rate = len(times) / (np.ptp(times) or 1.0)
        span = (
            USUAL_DAYS * 86_400 / self.clock.date_seconds if self.clock.is_calendar else USUAL_EVENTS / rate
        )
        span = max(span, 20 * max(feed.width, *model.periods[:1], 0.0))
        return choose_binning(
            float(times.min()),
            span,
            rate * span,
            feed.width or feed.resolution,
            is_counted=bool(feed.width),
            time_unit=model.time_unit,
            timezone=feed.timezone,
            cycle=min(model.periods, default=None),
        )

    def save(self, path: Path) -> None:
        if self.watcher is None:
            return
        header, arrays = self.watcher.stored()
        header |= {key: getattr(self, key) for key in ("position", "latest", "is_repeating", "unreported")}
        header |= {"format_version": FORMAT_VERSION, "clock": self.clock.to_dict()}
        with atomic_write(path) as file:
            np.savez(file, header=json.dumps(header), **arrays)

    def load(self, path: Path) -> None:
        """The interval between false alarms stays the stored one, unless another was given."""
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                header = json.loads(str(stored["header"]))
                check_format_version(header["format_version"], FORMAT_VERSION, str(path))
                self.clock, self.position = Clock.from_dict(header["clock"]), Position(*header["position"])
                self.latest, self.is_repeating = tuple(header["latest"]), header["is_repeating"]
                self.unreported = header["unreported"]
                self.watcher = Watcher.restored(self._on_clock(self.latest[0])[0], header, stored)
        except InputError:
            raise
        except (
            EOFError,
            ValueError,
            KeyError,
            TypeError,
            AttributeError,
            RecursionError,
            BadZipFile,
        ) as error:
            raise InputError(
                f"{path} is no state of `nsp watch`, or is damaged ({error}). "
                "Restore it, or pass a new --state."
            ) from None
        detector = self.watcher.detector
        if self.interval is not None and (interval := self._interval(detector.binning)) != detector.interval:
            detector.interval = interval
            detector.calibrate()
