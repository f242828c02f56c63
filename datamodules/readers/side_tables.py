"""Tables that go with a log and share its clock, such as the weather or a list of holidays."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from nsplightning.datamodules.readers.clock import Clock
from nsplightning.datamodules.readers.magnitudes import UNKNOWN
from nsplightning.datamodules.readers.numbers import parse_numbers
from nsplightning.datamodules.readers.options import ReadOptions
from nsplightning.datamodules.readers.sources import Source, load_tables
from nsplightning.datamodules.readers.table import Table, as_text, filled_cells
from nsplightning.datamodules.readers.times.joining import join_columns
from nsplightning.datamodules.readers.times.parsing import parse_times
from nsplightning.datamodules.readers.times.time_columns import find_time_columns
from nsplightning.errors import InputError

SHARE_NUMERIC = 0.9  # of a column's known cells; the few others are then mistakes, and no categories


def read_side_table(
    source: Source, clock: Clock, options: ReadOptions | None = None
) -> tuple[NDArray[np.float64], pd.DataFrame]:
    """A table's times in order, as a log with this clock counts them, and its other columns.

    A column of numbers has floats and any other has text, with NaN where a value is not known. Dates
    without a zone are in the log's, and a date alone is the midnight at which it begins.

    Args:
        options: Those of the log. Its order of day and month holds for this table too.
    """
    options = options or ReadOptions()
    table = load_side_table(source, options)
    headers = table.distinct_headers()
    columns = find_time_columns(table, _inherited(options), None)
    table.drop(filled_cells(table) == 0, "empty row")
    if table.cells.empty:
        raise InputError(f"{table.name} has no rows. Add one for each time.")
    column, _ = join_columns(table, columns, _inherited(options))
    times = times_on_clock(table, column, clock, options)
    others = {
        name: column_values(table, name, options.decimal)
        for name in headers
        if name and name not in columns.all
    }
    order = np.argsort(times, kind="stable")
    return times[order], pd.DataFrame(others, table.cells.index).iloc[order].reset_index(drop=True)


def load_side_table(source: Source, options: ReadOptions, usual_columns: tuple[str, ...] = ()) -> Table:
    """One table, whose header is known by one of `usual_columns`, or else by a column of times."""
    for name in usual_columns:
        with suppress(InputError):
            return one_table(source, replace(_inherited(options), time_column=name))
    return one_table(source, _inherited(options))


def one_table(source: Source, options: ReadOptions) -> Table:
    first, *more = load_tables(source, options)
    if more:
        raise InputError(f"{source} holds {1 + len(more)} tables. Pass a single file.")
    return first


def _inherited(options: ReadOptions) -> ReadOptions:
    """The log's other options describe its own file."""
    return ReadOptions(day_first=options.day_first, dst=options.dst or "earlier")


def times_on_clock(table: Table, column: str, clock: Clock, options: ReadOptions) -> NDArray[np.float64]:
    """A column in which every row has a time, as a log with this clock counts it."""
    time_format = None if clock.is_calendar else "number"
    own = replace(_inherited(options), timezone=clock.timezone, time_format=time_format)
    try:
        times = parse_times(table, column, own)
        table.reject(times.values.isna(), column, "is not a time")
    except InputError as error:
        # The ways out that the error names are options of the log, which do not reach this table.
        cause = str(error).split(". Fix the row")[0].split(". Describe it")[0].removesuffix(".")
        example = "2024-01-05 or 2024-01-05T06:30" if clock.is_calendar else "plain numbers, like the log's"
        raise InputError(f"{cause}. Write its times as {example}.") from None
    if clock.is_calendar and times.spelling == "number":
        raise InputError(f"{table.name} has plain numbers in column {column!r}. Write dates, like the log's.")
    values = times.values.to_numpy(dtype=np.float64)
    if times.zone and not clock.timezone:
        table.note(
            f"its times have a zone and the log's have none, so the log is taken to be in {times.zone}. "
            "If it is not, pass its zone as --data.timezone."
        )
        wall = Clock("timestamp", times.zone).to_datetimes(values).tz_localize(None)
        values = wall.to_numpy().astype(np.int64) / 1e6
    own_unit = Clock(times.spelling, time_unit=times.unit).unit_seconds
    return values / (clock.unit_seconds / own_unit if own_unit and clock.unit_seconds else 1)


def column_values(table: Table, column: str, decimal: str | None) -> pd.Series:
    """Floats if it holds numbers, and otherwise text; with NaN where a value is not known."""
    text = as_text(table.cells[column])
    is_known = ~text.str.lower().isin(UNKNOWN)
    numbers = parse_numbers(table, column, decimal)
    if numbers.notna().sum() < SHARE_NUMERIC * is_known.sum():
        return text.astype(object).where(is_known | (text.str.lower() == "none"), np.nan)
    table.reject(is_known & numbers.isna(), column, "is not a number, as the others are", "Fix or empty it.")
    return numbers
