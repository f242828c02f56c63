"""Putting the rows of several tables on one clock."""

import warnings

import pandas as pd

from nsplightning.datamodules.readers.clock import Clock
from nsplightning.datamodules.readers.formats.folders import plain_name
from nsplightning.datamodules.readers.options import ReadOptions
from nsplightning.datamodules.readers.rows import parse_rows
from nsplightning.datamodules.readers.table import TEXT, Table
from nsplightning.errors import InputError

ONLY_SEQUENCE = "events"


def pool(
    tables: list[Table], options: ReadOptions, in_degrees: bool | None = None
) -> tuple[pd.DataFrame, Clock]:
    """All tables' rows. Files continue each other's sequences, unless they are splits or benchmarks."""
    splits = [table.split for table in tables if table.split]
    is_split = len(set(splits)) > 1
    if is_split and (len(splits) < len(tables) or len(set(splits)) < len(splits)):
        names = [table.name for table in tables]
        raise InputError(
            f"{names} are not one file for each split. Keep train, dev and test alone in a folder."
        )
    frames, clocks = [], {}
    for index, table in enumerate(tables):
        frame, clock = parse_rows(table, options, in_degrees)
        names, stem = frame["sequence"].astype(TEXT), plain_name(table.name).stem
        if is_split or (table.benchmark and len(tables) > 1 and not (names == stem).all()):
            names = (f"{table.split if is_split else stem}/" + names).str.removesuffix("/")
        split = table.split if is_split else ""
        frame = frame.assign(
            sequence=names.replace("", ONLY_SEQUENCE), table=index, file=table.name, split=split
        )
        frames.append(frame.rename_axis("row").reset_index())
        if frame["recorded_time"].notna().any():
            clocks[index] = clock
        if absent := table.facts.get("absent_columns"):
            warnings.warn(f"{table.name} has no columns {absent}, so they filter no rows.", stacklevel=3)
    if clocks:
        clock = _common_clock([tables[index] for index in clocks], list(clocks.values()))
    for index, own in clocks.items():
        if own.unit_seconds and clock.unit_seconds and own.unit_seconds != clock.unit_seconds:
            frames[index][["recorded_time", "start", "end"]] *= own.unit_seconds / clock.unit_seconds
            tables[index].note(f"its {own.time_unit} were turned into {clock.time_unit}, as in another file.")
    return pd.concat(frames, ignore_index=True), clock


def _common_clock(tables: list[Table], clocks: list[Clock]) -> Clock:
    """The first of the clocks with the finest unit."""
    names = [table.name for table in tables]
    if len({(clock.is_calendar, clock.timezone is None) for clock in clocks}) > 1:
        raise InputError(
            f"{names} mix plain numbers, local times and times with a zone. "
            "Write their times alike, or pass --data.timezone for the local ones."
        )
    if len(zones := {table.facts.get("vague_zone") for table in tables} - {None}) > 1:
        raise InputError(
            f"{names} name the zones {sorted(map(str, zones))} in their headers, which could each mean "
            "several. Write them as in 'time (America/Chicago)' or 'time (UTC-6)'."
        )
    if len({clock.unit_seconds is None for clock in clocks}) > 1:
        raise InputError(
            f"Only some of {names} name the unit of their times. Name it in every header, as in "
            "'time (hours)', or pass --data.time_unit if they share one."
        )
    return min(clocks, key=lambda clock: clock.unit_seconds or 0)
