"""The one way in for users' events."""

import os
import re
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from nsplightning.datamodules.readers import limits
from nsplightning.datamodules.readers.clock import Clock
from nsplightning.datamodules.readers.options import ReadOptions
from nsplightning.datamodules.readers.pooling import pool
from nsplightning.datamodules.readers.repeats import find_repeats
from nsplightning.datamodules.readers.rows import bin_names
from nsplightning.datamodules.readers.sources import Source, load_tables
from nsplightning.datamodules.readers.spans import find_spans
from nsplightning.datamodules.readers.summary import explain_losses
from nsplightning.datamodules.readers.table import Table
from nsplightning.datamodules.readers.ties import find_resolution, spread_ties, strictly_increasing
from nsplightning.errors import InputError
from nsplightning.events import EventSequence


@dataclass(frozen=True, eq=False)
class EventLog:
    """The events of a source, ready for a model.

    Attributes:
        source: How messages refer to where the events came from.
        sequences: Uncut, in the order of their names, with ties spread.
        types: Every type, in a fixed order.
        fixed_end: Whether every sequence's end was given, rather than read off an event.
        resolution: The step in which times were recorded, or 0.
        rows: A row for each event, in the order of `sequences` and their events, with the columns
            `sequence`, `time`, `type`, `recorded_time` (before ties were spread), `file` and `row`.
        split_of: Each sequence's split, by name, if the source came split into train, val and test.
        record: Facts for the run folder, as JSON.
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

    @property
    def time_unit(self) -> str | None:
        return self.clock.time_unit


def read_events(source: Source, options: ReadOptions | None = None) -> EventLog:
    """Read a file, a folder of files, a list of paths or a DataFrame.

    Raises:
        InputError: The source is unreadable, ambiguous, past a limit, or without events.
    """
    options = options or ReadOptions()
    tables = load_tables(source, options)
    name = str(source) if isinstance(source, str | os.PathLike) else ", ".join(t.name for t in tables[:3])
    rows, clock = pool(tables, options)
    limits.check_rows(name, len(rows))
    declared = _declared_windows(name, rows, options, clock)
    rows = rows.drop(columns=["start", "end"]).join(declared, on="sequence")
    events = _select_events(name, rows, tables, clock, options)
    given = options.resolution
    resolution = find_resolution(events, clock) if given is None else clock.parse_duration(given)
    events["time"] = spread_ties(events, resolution, options.seed)
    events = events.sort_values(["order", "time"], kind="stable", ignore_index=True)
    if resolution > 0 and (events["order"].diff().eq(0) & events["time"].diff().eq(0)).any():
        events["time"] = events.groupby("order")["time"].transform(
            lambda own: strictly_increasing(own.to_numpy())
        )
    declared = declared[declared["end"].notna() | declared.index.isin(events["sequence"].unique())]
    span = options.span or ("own" if any(table.benchmark for table in tables) else None)
    spans, found_by, fixed_end = find_spans(name, events, declared, span, clock)
    sequences = _sequences(name, events, spans, clock)
    types = _all_types(name, events, tables, options)
    splits = rows.drop_duplicates("sequence").set_index("sequence")["split"]
    return EventLog(
        source=name,
        sequences=sequences,
        types=types,
        clock=clock,
        fixed_end=fixed_end,
        resolution=resolution,
        rows=events[["sequence", "time", "type", "recorded_time", "file", "row"]],
        split_of=splits[splits != ""].to_dict(),
        record={
            "files": [table.describe() for table in tables],
            "events_read": len(events),
            "first_time": clock.label(events["recorded_time"].min()),
            "last_time": clock.label(events["recorded_time"].max()),
            "type_counts": events["type"].value_counts().reindex(types, fill_value=0).to_dict(),
            "dropped": _dropped(tables),
            "ties": _describe_ties(events, resolution, options.seed),
            "coverage": [[clock.label(spans["start"].min()), clock.label(spans["end"].max())]],
            "span": found_by,
            "first_event": "The background explains an event at its window's start; there is no lead-in.",
            "clock": clock.to_dict(),
            "read_options": replace(options, start=None, end=None).to_dict(),
        },
    )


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
        for index, numbers in rows["row"][marked].groupby(rows["table"]):
            tables[index].drop(pd.Series(True, numbers), reason)
    events = rows[~np.logical_or.reduce([marked.to_numpy(dtype=bool) for marked in faults.values()])]
    if events.empty:
        why = explain_losses(_dropped(tables), options.to_dict())
        raise InputError(f"{source} has no events.{why or ' Add a row for each event.'}")
    return events.sort_values(["order", "recorded_time", "type"], kind="stable", ignore_index=True)


def _dropped(tables: list[Table]) -> dict[str, int]:
    return dict(sum((table.dropped for table in tables), Counter()))


def _sequences(source: str, events: pd.DataFrame, spans: pd.DataFrame, clock: Clock) -> list[EventSequence]:
    stops = np.searchsorted(events["order"], spans["order"], side="right")
    longest = np.diff(stops, prepend=0).max()
    way_out = "Split it with a sequence column, or pass --data.start and --data.end."
    limits.require_within(source, longest, limits.MAX_SEQUENCE_EVENTS, "events in one sequence", way_out)
    times = np.split(events["time"].to_numpy(), stops[:-1])
    types = np.split(events["type"].to_numpy(dtype=object), stops[:-1])
    magnitudes = np.split(events["magnitude"].to_numpy(dtype=float), stops[:-1])
    marked = events["magnitude"].notna().any()
    zone = (clock.timezone or "UTC") if clock.is_calendar else None  # Times without a zone are read as UTC.
    return [
        EventSequence(
            times[i], types[i], end, start, name, magnitudes=magnitudes[i] if marked else None, timezone=zone
        )
        for i, (name, start, end) in enumerate(spans[["start", "end"]].itertuples())
    ]


def _all_types(
    source: str, events: pd.DataFrame, tables: list[Table], options: ReadOptions
) -> tuple[str, ...]:
    found = set(events["type"].unique()).union(*(table.types for table in tables))
    types = bin_names(options) or sorted(found, key=_natural_key)
    limits.require_within(source, len(types), limits.MAX_TYPES, "types", "Merge some of them.")
    return tuple(types)


def _describe_ties(events: pd.DataFrame, resolution: float, seed: int) -> dict[str, Any]:
    return {
        "tied": int(events.duplicated(["order", "recorded_time"]).sum()),
        "spread_over": resolution,
        "seed": seed,
        "method": "One event of a tie keeps its time; the others fall uniformly in the step after it.",
    }


def _natural_key(name: str) -> tuple[str, str]:
    """Sorts "RT2" before "RT10"."""
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(30), name), name
