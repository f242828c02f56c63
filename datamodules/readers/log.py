"""The one way in for users' events."""

import os
import re
import warnings
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from nsplightning.datamodules.readers import limits
from nsplightning.datamodules.readers.clock import Clock
from nsplightning.datamodules.readers.conditions import read_conditions
from nsplightning.datamodules.readers.counts import expand_counts, recorded_counts
from nsplightning.datamodules.readers.gaps import recorded_gaps
from nsplightning.datamodules.readers.landscapes.plane import Plane
from nsplightning.datamodules.readers.landscapes.reading import read_landscape, split_covariates
from nsplightning.datamodules.readers.options import ReadOptions
from nsplightning.datamodules.readers.places.controls import locate_with_controls
from nsplightning.datamodules.readers.places.locating import Precedent
from nsplightning.datamodules.readers.pooling import pool
from nsplightning.datamodules.readers.recording.repeats import find_repeats
from nsplightning.datamodules.readers.recording.spans import find_spans
from nsplightning.datamodules.readers.recording.timing import find_recording, spread_events
from nsplightning.datamodules.readers.rows import bin_names
from nsplightning.datamodules.readers.sources import Source, load_tables
from nsplightning.datamodules.readers.summary import explain_losses
from nsplightning.datamodules.readers.table import Table, drop_pooled
from nsplightning.errors import InputError
from nsplightning.events import EventSequence, PointPattern, Region
from nsplightning.events.conditions import Conditions
from nsplightning.events.projection import Projection, recorded_projection
from nsplightning.events.raster import Landscape
from nsplightning.events.units import unit_name

DATE_UNIT_WITH_PLACES = "days"  # as in published scores of models in space and time


@dataclass(frozen=True, eq=False)
class EventLog:
    """The events of a source, ready for a model.

    Attributes:
        source: How messages refer to where the events came from.
        sequences: Uncut, in the order of their names, with ties spread. With places alone, patterns.
        types: Every type, in a fixed order.
        fixed_end: Whether every sequence's end was given, rather than read off an event.
        resolution: The step in which times were recorded, or 0.
        rows: A row for each event, in the order of `sequences` and their events, with the columns
            `sequence`, `time`, `type`, `recorded_time` (before ties were spread), `file` and `row`. With
            places, also `east` and `north`: the two coordinates as the file has them.
        split_of: Each sequence's split, by name, if the source came split into train, val and test.
        record: Facts for the run folder, as JSON.
        conditions: Its gaps, holidays and covariates, as a model's `given` takes them.
        landscape: Its population and its covariates of place.
    """

    source: str
    sequences: list[EventSequence]
    types: tuple[str, ...]
    clock: Clock
    fixed_end: bool
    resolution: float
    rows: pd.DataFrame
    split_of: dict[str, str]
    record: dict[str, Any]
    conditions: Conditions = field(default_factory=Conditions)
    landscape: Landscape = field(default_factory=Landscape)

    @property
    def time_unit(self) -> str | None:
        return self.clock.time_unit

    @property
    def kept_share(self) -> float:
        """The chance with which each of the file's events was kept. It is 1 unless they were thinned."""
        return float(self.record.get("kept_share", 1.0))

    @property
    def counts(self) -> pd.DataFrame | None:
        """A file's counts before thinning, by `sequence`, bin (`start` and `width`) and `type`; or None."""
        return recorded_counts(self.record)

    @property
    def gaps(self) -> NDArray[np.float64]:
        """The periods with no recording, in order, each a row of start and end. No event lies in one."""
        return recorded_gaps(self.record)

    @property
    def projection(self) -> Projection:
        return recorded_projection(self.record)

    @property
    def space_resolution(self) -> float:
        """About how far apart the places are to which locations were rounded, or 0."""
        return float(self.record.get("places", {}).get("resolution", 0.0))


def read_events(source: Source, options: ReadOptions | None = None) -> EventLog:
    """Read a file, a folder of files, a list of paths or a DataFrame.

    Raises:
        InputError: The source is unreadable, ambiguous, past a limit, or without events.
    """
    return read_following(Precedent(), source, options or ReadOptions())


def read_following(precedent: Precedent, source: Source, options: ReadOptions) -> EventLog:
    """As `read_events`, but on a map and in a unit of time that are settled already."""
    tables = load_tables(source, options)
    options, of_place = split_covariates(options)
    name = str(source) if isinstance(source, str | os.PathLike) else ", ".join(t.name for t in tables[:3])
    in_degrees = precedent.projection.is_geographic if precedent.projection else None
    for table in tables:
        table.count_column = precedent.count_column
    rows, clock = pool(tables, options, in_degrees)
    limits.check_rows(name, len(rows))
    declared = _declared_windows(name, rows, options, clock)
    rows = rows.drop(columns=["start", "end"]).join(declared, on="sequence")
    events, region = _select_events(name, rows, tables, clock, options), None
    facts: dict[str, Any] = {}
    recording = find_recording(events, declared, tables, clock, options) if options.reads_times else None
    if recording:
        events, options = recording.rows, replace(options, gaps=recording.given_gaps or None)
    landscape = Landscape()
    if options.reads_places:
        located, controls = locate_with_controls(name, events, tables, options, precedent)
        events, region, facts["places"] = located
        if precedent.model is None:
            landscape, found = read_landscape(options, of_place, controls, Plane.of_table(located, tables))
            facts |= found
        elif of_place or options.offset is not None:
            warnings.warn(
                "The offset and covariates of place are not read: a model has its own.", stacklevel=2
            )
    types = _all_types(name, events, tables, options)
    if recording:
        unit = _date_unit(tables, precedent) if clock.is_calendar and options.reads_places else None
        recorded, clock = clock, replace(clock, time_unit=unit or clock.time_unit)
        events, declared, resolution, timing = spread_events(
            name, recording._replace(rows=events), recorded, clock, options, precedent.poll_seconds
        )
        span = options.span or ("own" if any(table.benchmark for table in tables) else None)
        span = span or ("shared" if any(table.facts.get("simulations") for table in tables) else None)
        spans, found_by, fixed_end = find_spans(name, events, declared, span, clock)
        sequences = _sequences(name, events, spans, clock, region)
        facts |= timing | _describe_spans(spans, clock) | {"span": found_by}
    else:
        events, facts["kept_share"] = expand_counts(name, events, options)
        events, fixed_end, resolution = events.assign(time=0.0), True, 0.0
        sequences = _patterns(name, events, region)
    conditions, described = read_conditions(options, clock, sequences, facts.get("gaps", []), precedent.model)
    splits = rows.drop_duplicates("sequence").set_index("sequence")["split"]
    return EventLog(
        source=name,
        sequences=sequences,
        types=types,
        clock=clock,
        fixed_end=fixed_end,
        resolution=resolution,
        rows=events.filter(["sequence", "time", "type", "recorded_time", "file", "row", "east", "north"]),
        split_of=splits[splits != ""].to_dict(),
        record={
            "files": [table.describe() for table in tables],
            "events_read": len(events),
            "type_counts": events["type"].value_counts().reindex(types, fill_value=0).to_dict(),
            "dropped": _dropped(tables),
            **facts,
            **described,
            "reader_version": options.reader_version,
            "read_options": _lasting(options, tables).to_dict(),
        },
        conditions=conditions,
        landscape=landscape,
    )


def _lasting(options: ReadOptions, tables: list[Table]) -> ReadOptions:
    """Those that serve new files too. The record itself holds the region, and the unit of dates."""
    counts_dates = any("date_unit" in table.facts for table in tables)
    unit = None if counts_dates else options.time_unit
    return replace(options, start=None, end=None, region=None, time_unit=unit)


def _date_unit(tables: list[Table], precedent: Precedent) -> str:
    given = next((table.facts["date_unit"] for table in tables if "date_unit" in table.facts), None)
    if given and not unit_name(given):
        raise InputError(
            f"Dates cannot be counted in {given!r}. Pass a --data.time_unit such as hours or days."
        )
    return unit_name(given or precedent.time_unit) or DATE_UNIT_WITH_PLACES


def _declared_windows(source: str, rows: pd.DataFrame, options: ReadOptions, clock: Clock) -> pd.DataFrame:
    """Each sequence's given `start` and `end`, and its `order` by name. Options narrow a file's windows."""
    declared = rows.groupby("sequence").agg(start=("start", "min"), end=("end", "max"))
    limits.require_within(
        source, len(declared), limits.MAX_SEQUENCES, "sequences", "Check --data.sequence_column."
    )
    start, end = (np.nan if time is None else clock.parse_time(time) for time in (options.start, options.end))
    if start >= end:
        raise InputError(
            f"The start {options.start!r} is not before the end {options.end!r}. Fix one of them."
        )
    declared = declared.assign(start=np.fmax(declared["start"], start), end=np.fmin(declared["end"], end))
    declared = declared.loc[sorted(declared.index, key=_natural_key)]
    if options.start is not None or options.end is not None:
        excluded = declared["start"] > declared["end"]
        declared.loc[excluded, ["start", "end"]] = np.inf, np.nan
    return declared.assign(order=np.arange(len(declared)))


def _select_events(
    source: str, rows: pd.DataFrame, tables: list[Table], clock: Clock, options: ReadOptions
) -> pd.DataFrame:
    """The rows that are events inside their windows, in an order that does not depend on the file's."""
    time = rows["recorded_time"]
    faults = {
        "only declares a window": time.isna(),
        **find_repeats(rows, tables, clock, options),
        "outside start and end": (time < rows["start"]) | (time > rows["end"]),
    }
    for reason, marked in faults.items():
        drop_pooled(tables, rows[marked], reason)
    events = rows[~np.logical_or.reduce([marked.to_numpy(dtype=bool) for marked in faults.values()])]
    if events.empty:
        why = explain_losses(_dropped(tables), options.to_dict())
        raise InputError(f"{source} has no events.{why or ' Add a row for each event.'}")
    keys = ["order", "recorded_time", "type", *(["north", "east", "magnitude"] * options.reads_places)]
    return events.sort_values(keys, kind="stable", ignore_index=True)


def _dropped(tables: list[Table]) -> dict[str, int]:
    return dict(sum((table.dropped for table in tables), Counter()))


def _columns_by_sequence(source: str, events: pd.DataFrame, orders: ArrayLike, *columns: Any) -> list[Any]:
    stops = np.searchsorted(events["order"], orders, side="right")
    longest = np.diff(stops, prepend=0).max()
    way_out = "Split it with a sequence column, or pass --data.start and --data.end."
    limits.require_within(source, longest, limits.MAX_SEQUENCE_EVENTS, "events in one sequence", way_out)
    return [np.split(events[column].to_numpy(), stops[:-1]) for column in columns]


def _sequences(
    source: str, events: pd.DataFrame, spans: pd.DataFrame, clock: Clock, region: Region | None
) -> list[EventSequence]:
    columns = ("time", "type", "magnitude", ["x", "y"] if region else [])
    times, types, magnitudes, places = _columns_by_sequence(source, events, spans["order"], *columns)
    marked = events["magnitude"].notna().any()
    # Times without a zone are read as UTC. A sequence's zone says that it counts in seconds.
    zone = (clock.timezone or "UTC") if clock.is_calendar and clock.date_seconds == 1 else None
    return [
        EventSequence(
            times[i],
            types[i],
            end,
            start,
            name,
            magnitudes=magnitudes[i] if marked else None,
            timezone=zone,
            locations=places[i] if region else None,
            region=region,
        )
        for i, (name, start, end) in enumerate(spans[["start", "end"]].itertuples())
    ]


def _patterns(source: str, events: pd.DataFrame, region: Any) -> list[EventSequence]:
    firsts = events.drop_duplicates("order")
    places, types = _columns_by_sequence(source, events, firsts["order"], ["x", "y"], "type")
    return [PointPattern(places[i], region, types[i], name) for i, name in enumerate(firsts["sequence"])]


def _all_types(
    source: str, events: pd.DataFrame, tables: list[Table], options: ReadOptions
) -> tuple[str, ...]:
    found = set(events["type"].unique()).union(*(table.types for table in tables))
    types = bin_names(options) or sorted(found, key=_natural_key)
    if isinstance(options.controls, str):
        types = [kind for kind in types if kind.lower() != options.controls.lower()]
    limits.require_within(source, len(types), limits.MAX_TYPES, "types", "Merge some of them.")
    return tuple(types)


def _describe_spans(spans: pd.DataFrame, clock: Clock) -> dict[str, Any]:
    return {
        "coverage": [[clock.label(spans["start"].min()), clock.label(spans["end"].max())]],
        "first_event": "The background explains an event at its window's start; there is no lead-in.",
        "clock": clock.to_dict(),
    }


def _natural_key(name: str) -> tuple[str, str]:
    """Sorts "RT2" before "RT10"."""
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(30), name), name
