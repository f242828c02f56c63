"""From a column of times, however written, to floats."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from nsplightning.datamodules.readers.dates import find_zone, offset_text, parse_dates
from nsplightning.datamodules.readers.numbers import NUMBER_LIKE, parse_numbers
from nsplightning.datamodules.readers.options import NUMBER_FORMATS, ReadOptions
from nsplightning.datamodules.readers.table import SKIP_HINT, Table, as_text, is_blank
from nsplightning.errors import InputError

EPOCH_TICKS = {"epoch_s": 1.0, "epoch_ms": 1e3, "epoch_us": 1e6, "epoch_ns": 1e9}
EPOCH_SECONDS = (1e8, 4.2e9)  # 1973 to 2103
EXCEL_1970 = 25_569
EXCEL_DAYS = (32_874, 54_789)  # 1990 to 2050
COMPACT_DATE = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])(?:[0-2]\d[0-5]\d[0-5]\d)?"


class Times(NamedTuple):
    """A column's times (NaN in empty cells), how it spells them, and the zone in which it shows them."""

    values: pd.Series
    spelling: str
    zone: str | None = None
    unit: str | None = "seconds"


def parse_times(table: Table, column: str, options: ReadOptions) -> Times:
    """Parse the cells that are not empty, and reject the rows of those that are no time."""
    cells = table.cells[column]
    filled = ~is_blank(cells)
    if cells.dtype.kind == "m":
        return Times(cells.dt.total_seconds(), "number")
    if _holds_numbers(cells[filled], options.time_format):
        values = parse_numbers(table, column, options.decimal)
        table.reject(filled & values.isna(), column, "is not a finite number")
        return _scale_numbers(table, values, options)
    wall, offsets = _wall_times(table, column, cells[filled], options)
    way_out = (
        SKIP_HINT if wall.notna().any() else "Describe it with --data.time_format, such as '%d.%m.%Y %H:%M'."
    )
    table.reject(wall.isna(), column, "is not a date", way_out)
    wall = wall[wall.index.isin(table.cells.index)]
    seconds, zone = _to_seconds(table, column, wall, offsets.reindex(wall.index), options)
    own_zone = getattr(getattr(cells.dtype, "tz", None), "key", None)
    return Times(seconds.reindex(cells.index), "timestamp", options.timezone or own_zone or zone)


def _holds_numbers(cells: pd.Series, time_format: str | None) -> bool:
    if cells.dtype.kind == "M":
        return False
    if time_format is not None:
        return time_format in NUMBER_FORMATS
    if cells.empty:
        return True
    sample = as_text(cells.iloc[:: max(1, len(cells) // 1000)])
    if sample.str.fullmatch(COMPACT_DATE).mean() > 0.9:
        return False
    dotted_date = sample.str.contains(r"\. ?\d{1,2}\.")
    return bool((sample.str.fullmatch(NUMBER_LIKE) & ~dotted_date).mean() >= 0.5)


def _scale_numbers(table: Table, values: pd.Series, options: ReadOptions) -> Times:
    spelling = options.time_format or "number"
    if options.time_format is None and options.time_unit is None and not table.benchmark:
        if EXCEL_DAYS[0] <= values.min() and values.max() <= EXCEL_DAYS[1]:
            table.note(
                "its times were read as plain numbers, but could be a spreadsheet's dates. "
                "Settle it with --data.time_format=excel or --data.time_format=number."
            )
        for name, ticks in EPOCH_TICKS.items():
            if EPOCH_SECONDS[0] <= values.min() / ticks and values.max() / ticks <= EPOCH_SECONDS[1]:
                spelling = name
    if spelling == "number":
        return Times(values, spelling, unit=options.time_unit)
    return Times(values / EPOCH_TICKS[spelling], spelling, options.timezone or "UTC")


def _wall_times(
    table: Table, column: str, cells: pd.Series, options: ReadOptions
) -> tuple[pd.Series, pd.Series]:
    if cells.dtype.kind != "M" and options.time_format == "excel":
        days = parse_numbers(table, column, options.decimal)[cells.index] - EXCEL_1970
        cells = pd.to_datetime((days.where(days.abs() < 1e5) * 86_400_000).round(), unit="ms")
    if cells.dtype.kind != "M":
        text = as_text(cells)
        if options.time_format is None:
            return parse_dates(table, column, text, options.day_first, options.timezone)
        try:
            has_zone = "%z" in options.time_format.lower()
            cells = pd.to_datetime(text, format=options.time_format, errors="coerce", utc=has_zone)
        except ValueError as error:
            raise InputError(f"The option time_format is no strptime pattern ({error}). Fix it.") from None
    cells = pd.Series(pd.DatetimeIndex(cells), cells.index).dt.as_unit("us")
    if cells.dt.tz is None:
        return cells, pd.Series(np.nan, cells.index)
    wall = cells.dt.tz_localize(None)
    return wall, (wall - cells.dt.tz_convert(None)).dt.total_seconds()


def _to_seconds(
    table: Table, column: str, wall: pd.Series, offsets: pd.Series, options: ReadOptions
) -> tuple[pd.Series, str | None]:
    """Seconds since the epoch, and the offset of the latest time as a zone's name."""
    local = offsets.isna()
    utc = wall - pd.to_timedelta(offsets.fillna(0), unit="s").dt.as_unit("us")
    if options.timezone is not None and local.any():
        utc[local] = _localize(table, column, wall[local], options.timezone, options.dst)
    elif local.any() and not local.all():
        cause = "has no time zone, though other rows have one"
        raise table.error(local, column, cause, "Name its zone, as in --data.timezone=UTC.")
    seconds = pd.Series(utc.to_numpy(dtype="datetime64[us]").astype(np.int64) / 1e6, wall.index).where(
        utc.notna()
    )
    if local.any() or wall.empty:
        return seconds, None
    return seconds, offset_text(offsets[seconds.idxmax()]) or "UTC"


def _localize(table: Table, column: str, wall: pd.Series, zone_name: str, dst: str | None) -> pd.Series:
    """Local times in UTC. When clocks change, an hour comes twice or never."""
    zone = find_zone(zone_name)

    def to_utc(summer: bool, skipped: object) -> pd.Series:
        choice = np.full(len(wall), summer)
        return wall.dt.tz_localize(zone, ambiguous=choice, nonexistent=skipped).dt.tz_convert(None)

    skipped = "NaT" if dst is None else pd.Timedelta(hours=1 if dst == "later" else -1)
    summer, winter = to_utc(True, skipped), to_utc(False, skipped)
    earlier, later = summer.where(summer < winter, winter), summer.where(summer > winter, winter)
    if dst is not None:
        return earlier if dst == "earlier" else later
    way_out = "Check --data.timezone, or choose with --data.dst=earlier or --data.dst=later."
    table.reject(earlier.isna(), column, f"never came in {zone_name}, as clocks went forward", way_out)
    repeated = earlier < later
    if not repeated.any():
        return earlier
    # In a file that is in time order, the step back shows where the hour's second pass begins.
    for step in (1, -1):
        times = wall[repeated][::step]
        day = times.dt.normalize()
        stepped_back = (times.groupby(day).diff() < pd.Timedelta(0)).groupby(day).cummax()
        utc = earlier.mask(stepped_back.reindex(wall.index, fill_value=False), later)
        if stepped_back.groupby(day).any().all() and utc.dropna()[::step].is_monotonic_increasing:
            return utc
    raise table.error(
        repeated, column, f"is ambiguous: it came twice in {zone_name}, as clocks went back", way_out
    )
