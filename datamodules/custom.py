"""The user's own events."""

import warnings
from dataclasses import fields
from typing import Any, Literal

import numpy as np
import pandas as pd

from nsplightning.datamodules.base import EventDataModule
from nsplightning.datamodules.exposure import under_conditions
from nsplightning.datamodules.periods import DATES, dated_splits
from nsplightning.datamodules.readers import EventLog, ReadOptions, cut_windows, read_events
from nsplightning.datamodules.readers.windows import round_length
from nsplightning.datamodules.splitting import (
    PATTERN_SHARES,
    build_splits,
    given_splits,
    naming_losses,
    split_in_order,
    thinned_splits,
)
from nsplightning.errors import InputError
from nsplightning.events import EventSequence, Splits

HELD_OUT = 0.15
EVENTS_PER_WINDOW = 500
FEWEST_WINDOWS = 10
FEWEST_EVENTS_PER_WINDOW = 5
LONGEST_UNCUT = 2000


class CustomDataModule(EventDataModule):
    """A file or folder of events with times, places or both, and optionally types and sequences.

    Args:
        path: A file, a folder of files that continue each other, or a folder of train, dev and test files.
        window: Cut sequences into windows of this length, such as "7d" or 50. By default, few or very long
            sequences are cut into windows of a few hundred events.
        val_fraction: The share of events for validation. They follow the training events in time. By
            default 0.15; or 0.1 of a pattern's points, which are drawn at random.
        test_fraction: The same for testing. Those events come last.
        time_column: The header of the times, if it is not time, timestamp, datetime or date. Or several:
            [date, time], or [year, month, day, hour, minute, second].
        type_column: The header of the types, if it is not type; "none" gives all events one type.
        sequence_column: The header of the sequence names, if it is not sequence; "none" makes one log.
        id_column: Rows that repeat this column's value and the time are dropped; "none" ignores ids.
        bins: Edges that turn a numeric type column into types. Each bin includes its lower edge.
        bin_names: A name for each bin, so one more than there are edges.
        keep: Keep only rows with one of these values in each column, such as {type: [earthquake]}.
        drop: Drop rows with one of these values in any column.
        ranges: Keep only rows within these bounds, inclusive, such as {mag: [2.5, 10]}.
        time_format: number, epoch_s, epoch_ms, epoch_us, epoch_ns, excel, or a strptime pattern.
        time_unit: The unit of times that are plain numbers, such as "days". With places, also the unit in
            which dates are counted, which is days by default.
        day_first: Whether 01/02/2024 is 1 February.
        timezone: The zone of times that name none, such as "America/Chicago". Results are shown in it.
        dst: Which instant to take for a local time that came twice, or never, as clocks changed.
        start: When observation began. Earlier events are left out.
        end: When observation stopped. Later events are left out.
        span: Where no window is given, whether sequences share one, or each runs from its own first event
            to its last.
        resolution: The step in which times were recorded, such as "1min". Ties are spread over it.
        seed: Selects how tied times are spread, and how patterns are split.
        encoding: The code page of a text file that is not Unicode, such as "cp1251".
        delimiter: The character between cells, if it is not a comma, semicolon, tab or bar.
        decimal: The decimal mark.
        sheet: The sheet of a workbook, or the layer of a map's file.
        skip_bad_rows: Drop and count rows that cannot be read, instead of stopping.
        history: Let models and baselines condition each window on the events before it. By default, only if
            `train_start` is given.
        magnitude_column: The header of the magnitudes, if it is not mag, magnitude, M, ML, Mw or the like;
            "none" reads none.
        reader_version: 1 and 2 keep earlier readers' mistakes, so that runs that they read can resume.
        repeats: What to do with rows that equal an earlier one. By default, they are dropped if an id or a
            whole repeated stretch proves them to be copies.
        read: What to read of each event: "times", "places" (which gives point patterns) or "both".
        region: Where events were observed: vertices in the file's coordinates, longitude first, or the path
            of a map's file. Events outside it are left out. By default, one is assumed from the events.
        longitude_column: The header of the longitudes, if it is not longitude, lon, lng or the like.
        latitude_column: The header of the latitudes.
        x_column: The header of x, which is used as it is. By default, longitudes and latitudes come first.
        y_column: The header of y.
        space_unit: The unit of x and y, such as "m".
        train_start: When training begins, as a date or a number. Earlier events are history only.
        val_start: When validation begins.
        test_start: When testing begins.
        test_end: When testing stops. Events from then on are left out.
        count_column: The header of the number of events in each row, if it is not count or the like; "none"
            reads each row as one event.
        missing_counts: Whether bins without a row had no events, or were not recorded. By default, the
            counts around them decide.
        kept_share: Keep each event with this chance. By default, counts are thinned to about 100,000 events.
        gaps: Periods with no recording: pairs of start and end, texts such as "2024-01-05/2024-01-08", or
            a file with the columns start and end.
        crs: The coordinate system of x and y, such as "EPSG:27700", if the file names none. They are then
            turned into degrees. "none" ignores a column of systems or UTM zones.
        zone_column: The header of each row's time zone, if it is not timezone or the like; "none" reads none.
        type_pattern: A regular expression that finds the type in a log's line, or in `type_column`. Its
            first group that matches is the type, and rows that do not match are left out.
        year: The year of the first line of a log that names none.
        sample_rate: The samples in a second, where times are sample numbers.
        holidays: A country or its subdivision, such as "US" or "US-CA"; a file of dates; or a list of them.
        covariates: A file with a column of times, and one of numbers or categories for each covariate, such
            as the weather. Each value holds until the next row. With places, also rasters, or polygons or a
            table of places with values; several go in a list. From Python, also a DataFrame.
        silences: Whether training takes a silence that the log's rate cannot explain for one of the "gaps",
            as it does by default, or for "quiet".
        controls: The type whose rows are a sample of the population, and no events.
        offset: The population: a raster, polygons with counts, or points with or without counts.
        offset_column: The column or band of `offset` that holds the population, if it is not population, pop
            or the like; "none" makes each point one person.
        offset_kind: Whether `offset` has "counts" in each cell or polygon, or a "density" for each unit of
            area. By default counts, unless its name says that it is a density.
    """

    def __init__(
        self,
        path: str | None = None,
        window: str | float | None = None,
        val_fraction: float | None = None,
        test_fraction: float | None = None,
        time_column: list[str] | str | None = None,
        type_column: str | None = None,
        sequence_column: str | None = None,
        id_column: str | None = None,
        bins: list[float] | None = None,
        bin_names: list[str] | None = None,
        keep: dict[str, list[str | float]] | None = None,
        drop: dict[str, list[str | float]] | None = None,
        ranges: dict[str, list[float]] | None = None,
        time_format: str | None = None,
        time_unit: str | None = None,
        day_first: bool | None = None,
        timezone: str | None = None,
        dst: Literal["earlier", "later"] | None = None,
        start: str | float | None = None,
        end: str | float | None = None,
        span: Literal["shared", "own"] | None = None,
        resolution: str | float | None = None,
        seed: int = 0,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: Literal[".", ","] | None = None,
        sheet: str | None = None,
        skip_bad_rows: bool = False,
        history: bool | None = None,
        magnitude_column: str | None = None,
        reader_version: Literal[1, 2, 3] = 3,
        repeats: Literal["keep", "drop"] | None = None,
        read: Literal["times", "places", "both"] = "times",
        region: list[list[float]] | dict[str, Any] | str | None = None,
        longitude_column: str | None = None,
        latitude_column: str | None = None,
        x_column: str | None = None,
        y_column: str | None = None,
        space_unit: str | None = None,
        train_start: str | float | None = None,
        val_start: str | float | None = None,
        test_start: str | float | None = None,
        test_end: str | float | None = None,
        count_column: str | None = None,
        missing_counts: Literal["zeros", "gaps"] | None = None,
        kept_share: float | None = None,
        gaps: list[list[str | float] | str] | str | None = None,
        crs: str | int | None = None,
        zone_column: str | None = None,
        type_pattern: str | None = None,
        year: int | None = None,
        sample_rate: float | None = None,
        holidays: list[str] | str | None = None,
        covariates: list[str] | str | None = None,
        silences: Literal["gaps", "quiet"] | None = None,
        controls: str | int | None = None,
        offset: str | None = None,
        offset_column: str | None = None,
        offset_kind: Literal["counts", "density"] | None = None,
    ) -> None:
        arguments = dict(locals())
        super().__init__()
        usual = PATTERN_SHARES[1] if read == "places" else HELD_OUT
        val_fraction, test_fraction = (usual if f is None else f for f in (val_fraction, test_fraction))
        self.shares = (1 - val_fraction - test_fraction, val_fraction, test_fraction)
        if not all(share > 0 for share in self.shares):
            raise InputError(
                f"val_fraction is {val_fraction} and test_fraction is {test_fraction}. "
                "Pass two numbers above 0 whose sum is below 1."
            )
        self.source: str | pd.DataFrame | None = path
        self.window, self.history = window, train_start is not None if history is None else history
        self.dates = {name: arguments[name] for name in DATES if arguments[name] is not None}
        if read == "places" and (self.dates or window is not None):
            raise InputError(
                f"The option {next(iter(self.dates), 'window')} is for times, and only places are read. "
                "Leave it out, or use custom_spacetime (--data.read=both)."
            )
        if end is None:
            arguments["end"] = test_end
        names = [option.name for option in fields(ReadOptions)]
        self.options = ReadOptions(**{name: arguments[name] for name in names if arguments[name] is not None})

    @classmethod
    def from_dataframe(cls, frame: pd.DataFrame, **options: Any) -> "CustomDataModule":
        """Use a DataFrame with a row for each event. `options` are those of the constructor."""
        module = cls(**options)
        module.source = frame
        return module

    def load(self) -> Splits:
        if self.source is None:
            raise InputError("No data was given. Pass your file: DATA=events.csv, or --data.path=events.csv.")
        log = read_events(self.source, self.options)
        return self._splits_of(log)

    def _splits_of(self, log: EventLog) -> Splits:
        _require_columns(log)
        with naming_losses(log, self.options):
            if not self.options.reads_times:
                return thinned_splits(log, self.shares, self.options.seed)
            _check_learnable(log)
        splits = self._in_windows(log)
        splits = under_conditions(splits, log.sequences, log.conditions, self.options, history=self.history)
        if len(log.sequences) == 1 and "silences" not in splits.record:
            _warn_of_hole(log, log.sequences[0])
        return splits

    def _in_windows(self, log: EventLog) -> Splits:
        length = _default_window(log) if self.window is None else log.clock.parse_duration(self.window)
        if self.dates and length is None:
            length = 2 * max(whole.duration for whole in log.sequences)  # Only the dates cut.
        if len(log.sequences) == 1 and length is not None:
            log.sequences[0].name = ""
        if self.dates and length is not None:
            with naming_losses(log, self.options):
                return dated_splits(log, self.dates, length, self.shares, history=self.history)
        windows = [
            [whole] if length is None else cut_windows(whole, length, log.clock) for whole in log.sequences
        ]
        with naming_losses(log, self.options):
            parts = self._split(log, windows, length)
        return build_splits(log, parts, log.fixed_end, history=self.history, window=length)

    def _split(
        self, log: EventLog, windows: list[list[EventSequence]], length: float | None
    ) -> list[list[EventSequence]]:
        if log.split_of:
            return given_splits(log, windows, self.shares)
        pooled = [window for own in windows for window in own]
        if not (log.record["span"] == "own" and length is None and not log.clock.is_calendar):
            pooled.sort(key=lambda window: window.start)  # Otherwise no clock is known to be common.
        return split_in_order(log.source, pooled, self.shares, by_events=True)


def _require_columns(log: EventLog) -> None:
    for file in log.record["files"]:
        if absent := file.get("absent_columns"):
            raise InputError(f"{file['name']} has no column {absent[0]!r}. Fix the option that names it.")


def _check_learnable(log: EventLog) -> None:
    if len(log.rows) == 1:
        raise InputError(
            f"{log.source} has a single event, which is too few to learn from. Pass more events."
        )
    if log.rows.groupby("sequence")["recorded_time"].nunique().max() == 1:
        raise InputError(
            f"{log.source} has no sequence with events at two different times, so there is nothing to learn "
            "from. Check --data.time_column and --data.sequence_column, and that the times were not rounded."
        )


def _warn_of_hole(log: EventLog, sequence: EventSequence) -> None:
    edges = np.concatenate([[sequence.start], np.sort(log.rows["recorded_time"]), [sequence.end]])
    longest = np.diff(edges).argmax()
    start, end = edges[longest : longest + 2]
    unrecorded = np.diff(log.gaps.clip(start, end)).sum()
    if len(sequence) >= 100 and end - start - unrecorded > sequence.duration / 4:
        warnings.warn(
            f"{log.source} has no events from {log.clock.label(start)} to {log.clock.label(end)}, which "
            "counts as quiet. If nothing was recorded then, pass it in --data.gaps.",
            stacklevel=2,
        )


def _default_window(log: EventLog) -> float | None:
    """A round length that gives enough windows to split, or None if the sequences will do as they are."""
    events, sequences = len(log.rows), len(log.sequences)
    if sequences >= FEWEST_WINDOWS and events / sequences <= LONGEST_UNCUT:
        return None
    count = max(events / EVENTS_PER_WINDOW, min(FEWEST_WINDOWS, events / FEWEST_EVENTS_PER_WINDOW), 3)
    if count <= sequences:
        return None
    return round_length(sum(sequence.duration for sequence in log.sequences) / count, log.clock)
