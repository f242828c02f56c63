"""From a table's cells to events: which rows count, and each one's time, type, sequence and window."""

import re
import unicodedata
from collections import Counter
from dataclasses import replace
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nsplightning.datamodules.readers import limits
from nsplightning.datamodules.readers.clock import Clock
from nsplightning.datamodules.readers.export import unescape
from nsplightning.datamodules.readers.formats.encoding import DAMAGED
from nsplightning.datamodules.readers.lookalikes import note_lookalikes
from nsplightning.datamodules.readers.magnitudes import read_magnitudes
from nsplightning.datamodules.readers.numbers import parse_numbers, plain_floats
from nsplightning.datamodules.readers.options import NO_COLUMN, ReadOptions
from nsplightning.datamodules.readers.places.coordinates import read_coordinates
from nsplightning.datamodules.readers.places.place_columns import (
    PlaceColumns,
    find_place_columns,
    unread_places,
)
from nsplightning.datamodules.readers.recording.count_columns import read_counts
from nsplightning.datamodules.readers.recording.repeats import usual_id_column
from nsplightning.datamodules.readers.table import TEXT, Table, as_text, category_key, filled_cells, is_blank
from nsplightning.datamodules.readers.times.headers import read_header
from nsplightning.datamodules.readers.times.joining import TimeColumns, join_columns
from nsplightning.datamodules.readers.times.parsing import parse_times
from nsplightning.datamodules.readers.times.placeholders import check_far_dates
from nsplightning.datamodules.readers.times.time_columns import find_time_columns
from nsplightning.datamodules.readers.times.zone_columns import find_zones
from nsplightning.errors import InputError
from nsplightning.events.pattern import UNNAMED_TYPE
from nsplightning.events.units import unit_seconds

SEQUENCE_COLUMNS, PATTERN_COLUMNS = ("sequence", "sequence_id"), ("pattern", "pattern_id")
SIMULATION_COLUMNS = [
    f"{name}{suffix}"
    for name in ("catalog", "catalogue", "simulation", "sim", "realization", "realisation")
    for suffix in ("_id", "", "_idx", "_number")
]
MOST_RECORDED_HEADERS = 50


class Rows(NamedTuple):
    """A table's events, by row number.

    The columns are `recorded_time`, `type`, `magnitude`, `count`, `sequence`, `id`, `start` and `end`; with
    places, also `east` and `north`. A row without a time only declares its sequence's window.
    """

    frame: pd.DataFrame
    clock: Clock


def parse_rows(table: Table, options: ReadOptions, in_degrees: bool | None = None) -> Rows:
    """With `in_degrees`, a table that has both kinds of coordinates gives that kind."""
    places = find_place_columns(table, options, in_degrees) if options.reads_places else None
    table.reserved = places.all if places else []
    type_column = _optional_column(table, "type_column", options.type_column, "type", "event_type")
    usual = SEQUENCE_COLUMNS if options.reads_times else SEQUENCE_COLUMNS + PATTERN_COLUMNS
    sequence_column = _optional_column(table, "sequence_column", options.sequence_column, *usual)
    if sequence_column is None and options.sequence_column is None and options.reader_version >= 3:
        sequence_column = _simulations_column(table)
    if options.type_pattern:
        type_column = _types_by_pattern(table, options)
    if table.time_doubt and options.time_column is None:
        table.note(table.time_doubt)
    times = find_time_columns(table, options, sequence_column) if options.reads_times else None
    table.facts["headers"] = list(table.cells.columns[:MOST_RECORDED_HEADERS])
    _drop_filler(table, times.day[0] if times else table.reserved[0])
    _apply_filters(table, options)
    if places and type_column and isinstance(options.controls, str):
        _set_controls_aside(table, type_column, places, options)
    if times:
        frame, clock, used = _timed(table, times, type_column, sequence_column, options)
    else:
        frame, clock, used = _untimed(table, sequence_column, options)
    is_event = frame["recorded_time"].notna()
    frame["type"] = _types(table, type_column, is_event, options)
    magnitude_column, frame["magnitude"] = read_magnitudes(table, options) if times else (None, np.nan)
    roles = {"time": used.pop("time", None), "type": type_column, "sequence": sequence_column}
    roles |= {"magnitude": magnitude_column, **used}
    if places:
        frame[["east", "north"]] = read_coordinates(table, places, is_event, options)
        roles |= dict(zip(places.axes, places[:2], strict=True))
    elif unread := unread_places(table):
        table.facts["unread_places"] = unread
    columns = {role: [found] if isinstance(found, str) else found for role, found in roles.items() if found}
    count_column, frame["count"] = read_counts(table, frame, list(chain(*columns.values())), options)
    if count_column:
        columns["count"] = [count_column]
    table.facts["columns"] = columns
    for role, given in (("sequence", options.sequence_column), ("type", options.type_column)):
        if given is None and role not in columns and not table.benchmark:
            note_lookalikes(table, role, list(chain(*columns.values())))
    return Rows(frame.loc[table.cells.index], clock)


def _set_controls_aside(table: Table, type_column: str, places: PlaceColumns, options: ReadOptions) -> None:
    """Of a control, only the place is read, so it needs no time and no sequence."""
    types = _types(table, type_column, pd.Series(False, table.cells.index), options)
    spellings = [kind for kind in types.unique() if category_key(str(kind)) == category_key(options.controls)]
    is_control = _match(types, [options.controls, *spellings]).notna()
    if not is_control.any():
        return
    cells = table.cells[is_control.reindex(table.cells.index)]
    own = replace(table, cells=cells, facts=table.facts | {"notes": []}, dropped=Counter())
    found = read_coordinates(own, places, pd.Series(True, cells.index), options)
    counting = ReadOptions(read="places", count_column=options.count_column, decimal=options.decimal)
    _, counts = read_counts(own, found.assign(recorded_time=0.0), [type_column], counting)
    counts = counts[own.cells.index].fillna(1)
    way_out = "Pass their places and counts as --data.offset."
    limits.require_within(table.name, counts.sum(), limits.MAX_ROWS, "controls", way_out)
    table.controls = found.loc[counts.index.repeat(counts.astype(int))]
    table.drop(is_control, "a control")


def _timed(
    table: Table,
    columns: TimeColumns,
    type_column: str | None,
    sequence_column: str | None,
    options: ReadOptions,
) -> tuple[pd.DataFrame, Clock, dict[str, Any]]:
    """Each row's time, sequence, id and window; their clock; and by role, the columns that this took."""
    time_column, time_options = join_columns(table, columns, options)
    zone_column, table.zones = find_zones(table, options)
    times = parse_times(table, time_column, time_options)
    clock = Clock(times.spelling, times.zone, times.unit)
    if clock.is_calendar and time_options.time_unit:
        if options.reads_places:
            table.facts["date_unit"] = time_options.time_unit
        elif unit_seconds(time_options.time_unit) != 1:
            raise InputError(
                f"{table.name} has dates, which are read as seconds. Leave out --data.time_unit."
            )
    frame = _new_frame(table, times.values, sequence_column)
    if clock.is_calendar and clock.timezone is None and zone_column:
        table.note(
            f"column {zone_column!r} is not used, so the times are taken at face value. Pass their zone as "
            f"--data.timezone, or --data.zone_column={zone_column!r} if each row is in its own."
        )
    if clock.is_calendar and not options.is_legacy:
        check_far_dates(table, time_column, times.values, clock, options)
    used: dict[str, Any] = {"time": columns.all, "id": _add_ids(table, frame, times.values, options)}
    used["zone"] = zone_column if table.facts.get("zones_by_row") else None
    if table.find("start") not in columns.all:
        window_options = replace(options, time_unit=time_options.time_unit)
        used |= _add_windows(table, frame, time_column, clock, window_options)
    if table.facts.get("simulations"):  # A catalog without events has a row with its number alone.
        is_empty = filled_cells(table).reindex(frame.index) == 1
        frame.loc[is_empty, ["start", "end"]] = times.values.min(), times.values.max()
    untyped = (
        is_blank(table.cells[type_column]).reindex(frame.index, fill_value=True) if type_column else True
    )
    is_window = frame["end"].notna() & untyped
    table.reject(frame["recorded_time"].isna() & ~is_window, time_column, "is not a time")
    return frame, clock, used


def _untimed(
    table: Table, sequence_column: str | None, options: ReadOptions
) -> tuple[pd.DataFrame, Clock, dict[str, Any]]:
    """The same for a pattern, whose points all have the time 0. An id must keep to one place instead."""
    frame = _new_frame(table, pd.Series(0.0, table.cells.index), sequence_column)
    places = as_text(table.cells[table.reserved[0]]) + " " + as_text(table.cells[table.reserved[-1]])
    return frame, Clock(), {"id": _add_ids(table, frame, places, options)}


def _new_frame(table: Table, times: pd.Series, sequence_column: str | None) -> pd.DataFrame:
    frame = pd.DataFrame({"recorded_time": times, "sequence": "", "id": "", "start": np.nan, "end": np.nan})
    if sequence_column:
        frame["sequence"] = _names(table, sequence_column).reindex(frame.index, fill_value="")
        table.reject(frame["sequence"] == "", sequence_column, "names no sequence")
    return frame


def _add_ids(table: Table, frame: pd.DataFrame, times: pd.Series, options: ReadOptions) -> str | None:
    column = usual_id_column(table, times, options)
    if options.id_column not in (None, NO_COLUMN):
        column = _filter_column(table, str(options.id_column))
    if column:
        frame["id"] = as_text(table.cells[column])
    return column


def bin_names(options: ReadOptions) -> list[str]:
    """The types that `bins` makes. Each bin includes its lower edge."""
    if options.bin_names or not options.bins:
        return list(options.bin_names or [])
    edges = [f"{edge:.15g}" for edge in options.bins]
    return [
        f"under {edges[0]}",
        *(f"{low} to {high}" for low, high in pairwise(edges)),
        f"{edges[-1]} and over",
    ]


def _optional_column(table: Table, option: str, given: str | None, *usual: str) -> str | None:
    if given is None:
        return table.find(*usual)
    return table.find(given) if given == NO_COLUMN else table.require(option, given)


def _simulations_column(table: Table) -> str | None:
    """One that numbers simulated catalogs, as in pyCSEP's layout. They share a period, and no events."""
    for name in SIMULATION_COLUMNS:
        if column := table.find(name):
            numbers = as_text(table.cells[column])
            is_layout = table.find("time_string") or (filled_cells(table) == 1).any()
            most = len(numbers) if is_layout else 2 * len(numbers) / 3
            if 1 < numbers.nunique() <= most and numbers.str.fullmatch(r"\d*").all():
                table.facts["simulations"] = True
                return column
    return None


def _types_by_pattern(table: Table, options: ReadOptions) -> str:
    """Put the part that the pattern picks in place of the text, and return that column."""
    column = table.require("type_column", options.type_column or "message")
    pattern = re.compile(str(options.type_pattern))
    matches = [pattern.search(text) for text in as_text(table.cells[column])]
    types = [next(filter(None, match.groups()), match[0]) if match else "" for match in matches]
    table.cells = table.cells.assign(**{column: pd.array(types, dtype=TEXT)})
    table.drop(table.cells[column] == "", "does not match --data.type_pattern")
    return column


def _drop_filler(table: Table, time_column: str) -> None:
    timeless = table.cells[is_blank(table.cells[time_column])]
    empty = np.logical_and.reduce([is_blank(cells).to_numpy() for _, cells in timeless.items()])
    table.drop(pd.Series(empty, timeless.index), "empty row")
    if table.cells[time_column].dtype.kind not in "fiumM":
        table.drop(as_text(table.cells[time_column]).str.lstrip("\ufeff") == time_column, "repeated header")


def _filter_column(table: Table, name: str) -> str | None:
    """A run's stored filters also meet new files that lack their columns, so that is no error."""
    column = table.find(name, even_reserved=True)
    if column is None:
        table.facts.setdefault("absent_columns", []).append(name)
    return column


def _apply_filters(table: Table, options: ReadOptions) -> None:
    for name, values in options.keep.items():
        if column := _filter_column(table, name):
            listed = ", ".join(map(str, values))
            table.drop(_match(table.cells[column], values).isna(), f"{name} is not one of {listed}")
    for name, values in options.drop.items():
        if column := _filter_column(table, name):
            listed = " or ".join(str(value) or "empty" for value in values)
            table.drop(_match(table.cells[column], values).notna(), f"{name} is {listed}")
    for name, (low, high) in options.ranges.items():
        if column := _filter_column(table, name):
            numbers = parse_numbers(table, column, options.decimal)
            table.reject(numbers.isna() & ~is_blank(table.cells[column]), column, "is not a finite number")
            table.drop(~numbers.between(low, high), f"{name} is not from {low:g} to {high:g}")


def _match(cells: pd.Series, values: list[str | float]) -> pd.Series:
    """The one of `values` that each cell equals, in any letter case or as a number: "006" equals 6."""
    text = as_text(cells)
    names = pd.Series(
        [f"{value:.15g}" if isinstance(value, float) else str(value) for value in values], dtype=TEXT
    )
    by_text = text.str.lower().map(dict(zip(names.str.lower(), names, strict=True))).astype(TEXT)
    by_number = {
        number: name for number, name in zip(plain_floats(names), names, strict=True) if number == number
    }
    return by_text.fillna(plain_floats(text).map(by_number).astype(TEXT))


def _names(table: Table, column: str) -> pd.Series:
    codes, names = pd.factorize(as_text(table.cells[column]))
    names = [unicodedata.normalize("NFC", unescape(name) if table.delimiter else name) for name in names]
    cells = pd.Series(pd.array(names, dtype=TEXT)[codes], table.cells.index)
    way_out = "Fix the row, or pass the file's code page as --data.encoding."
    table.reject(cells.str.contains(DAMAGED, regex=False), column, "has bytes that are not text", way_out)
    return cells


def _types(table: Table, column: str | None, is_event: pd.Series, options: ReadOptions) -> pd.Series:
    if options.bins:
        column = column or table.require("type_column", "type")
        values = parse_numbers(table, column, options.decimal)
        table.reject(is_event & values.isna(), column, "is not a number to bin")
        names = pd.array(bin_names(options), dtype=TEXT)
        return pd.Series(names[np.searchsorted(options.bins, values, side="right")], values.index)
    if column is None:
        return pd.Series(UNNAMED_TYPE, table.cells.index, dtype=TEXT)
    types = _names(table, column)
    for name, kept in options.keep.items():
        if table.find(name) == column:
            types = _match(table.cells[column], kept)
    way_out = "Fill it in, or pass --data.skip_bad_rows=true, or --data.type_column=none to ignore types."
    table.reject(is_event & (types == ""), column, "names no type", way_out)
    distinct = set(types.unique()) - {""}
    way_out = "Group numbers with --data.bins, or pass another --data.type_column."
    limits.require_within(
        f"{table.name}, column {column!r},", len(distinct), limits.MAX_TYPES, "types", way_out
    )
    if len({re.sub(r"\s+", " ", name.casefold()) for name in distinct}) < len(distinct):
        table.note(f"some types in column {column!r} differ only in case or spacing, and are kept apart.")
    return types


def _add_windows(
    table: Table, frame: pd.DataFrame, time_column: str, clock: Clock, options: ReadOptions
) -> dict[str, str]:
    """Columns `start` and `end` give windows if each has one value for each sequence. Return those used."""
    columns = {
        name: found for name in ("start", "end") if (found := table.find(name)) not in (None, time_column)
    }
    for column in columns.values():
        filled = table.cells[column][~is_blank(table.cells[column])]
        if (as_text(filled).groupby(frame["sequence"]).nunique() > 1).any():
            table.note(f"column {column!r} varies within a sequence, so it is not read as a window.")
            return {}
    if clock.spelling != "timestamp":
        options = replace(options, time_format=clock.spelling)
    for name, column in columns.items():
        bounds = parse_times(
            table, column, options, None if options.is_legacy else read_header(time_column).zone
        )
        if bounds.values.notna().any() and (bounds.spelling != "number") != clock.is_calendar:
            cause = f"is not on the clock of column {time_column!r}"
            raise table.error(
                bounds.values.notna(), column, cause, "Write both alike, or rename this column."
            )
        own, ours = unit_seconds(bounds.unit), clock.unit_seconds
        frame[name] = bounds.values * (own / ours if own and ours else 1)
    window = frame.groupby("sequence")[["start", "end"]].transform("first")
    outside = (frame["recorded_time"] < window["start"]) | (frame["recorded_time"] > window["end"])
    table.reject(outside, time_column, "is outside the window in the columns 'start' and 'end'")
    return columns
