"""Making one column of text from a date and a time of day that lie in several."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from nsplightning.datamodules.readers.numbers import NUMBER_LIKE, plain_floats
from nsplightning.datamodules.readers.options import ReadOptions
from nsplightning.datamodules.readers.table import TEXT, Table, as_text, sample_of
from nsplightning.datamodules.readers.times.dates import MONTH_NAMES, looks_like_date
from nsplightning.datamodules.readers.times.epochs import usual_epoch
from nsplightning.datamodules.readers.times.headers import Header, read_header
from nsplightning.datamodules.readers.times.parsing import parse_times, zone_of
from nsplightning.datamodules.readers.times.parts import find_parts, split_part
from nsplightning.errors import InputError
from nsplightning.events.units import unit_seconds

CLOCK = (
    r"(?i)\d\d?(?:: ?\d.*|\.\d\d?\.\d\d?(?:[.,]\d+)?|h(?:\d\d)?|(?:\.\d\d)? ?[ap]\.?m\.?)"
    r"|0 days .*|\d{4,6} ?z|t\d\d:\d\d.*|[0-2]\d[- ][0-5]\d[- ][0-5]\d"
)
MIDNIGHT = (
    r"(?i)(?:0?0(?:[:.]00?){1,2}(?:\.0+)?(?:\s*am)?|12(?::00){1,2}(?:\.0+)?\s*am)\s*(?:z|utc|[-+][\d:]+)?"
)
DAY_AND_CLOCK = r"^(.*?[^\s,])(?:,?\s+(?:at )?|T)(\d\d?:\d.*|00\.00(?:\.00)?)$"
DAY = 86_400
SHARE_VALID = 0.9  # The few others are refused by their rows.


class TimeColumns(NamedTuple):
    """The headers of the date (or the whole time), and those of the time of day, largest part first."""

    day: list[str]
    clock: list[str]

    @property
    def all(self) -> list[str]:
        return self.day + self.clock


def day_part(text: pd.Series) -> pd.Series:
    return _piece(text, r"\1").reindex(text.index).fillna(text)


def clock_part(text: pd.Series) -> pd.Series:
    return _piece(text, r"\2").reindex(text.index, fill_value="")


def _piece(text: pd.Series, group: str) -> pd.Series:
    both = text[text.str.contains(r"[\sT]\d")]  # Much faster than capturing from every row.
    both = both[both.str.fullmatch(DAY_AND_CLOCK)]
    return both.str.replace(DAY_AND_CLOCK, group, regex=True)


def join_columns(table: Table, columns: TimeColumns, options: ReadOptions) -> tuple[str, ReadOptions]:
    """Add the joined column to the table. Return its header, and the options that describe it."""
    first = table.cells[columns.day[0]]
    has_short_year = len(read_header(columns.day[0]).date_pattern) == 6 and options.time_format is None
    if len(columns.all) == 1 and (
        options.is_legacy or not has_short_year or sample_of(first).str.len().max() > 8
    ):
        return columns.day[0], options
    if len(zones := {read_header(column).zone for column in columns.all} - {None}) > 1:
        raise InputError(
            f"{table.name}: the columns {columns.all} name the zones {sorted(map(str, zones))}. "
            "Pass a date and a clock of one zone as --data.time_column, or correct the headers."
        )
    name = " + ".join(columns.all) + (f" ({zone})" if (zone := zone_of(first)) else "")
    if re.search("%[HIXTRc]", options.time_format or "%") and not _describes_day(table, columns, options):
        days, *rest = (as_text(table.cells[column]) for column in columns.all)
        text = days.str.removesuffix(" 00:00:00").str.cat(rest, sep=" ")
    else:
        days = _days(table, columns.day, options)
        clocks = _clocks(table, columns, days, options) if columns.clock else ""
        if columns.clock and not options.is_legacy and (half := find_parts(table).get("half")):
            clocks = clocks + " " + as_text(table.cells[half])
        text, options = days + " " + clocks, replace(options, time_format=None)
    table.cells = table.cells.assign(**{name: text.str.strip()})
    return name, replace(options, time_unit=None)


def day_text(cells: pd.DataFrame) -> pd.Series:
    """Dates as text that `parse_dates` reads in the order that the columns or their header give."""
    parts = [as_text(column) for _, column in cells.items()]
    if len(parts) == 1:
        pattern, text = read_header(cells.columns[0]).date_pattern, parts[0]
        digits = text.str.replace(r"[-/.]", "", regex=True).str.zfill(6)
        if len(pattern) != 6 or not text.str.fullmatch(r"\d{3,6}|\d\d[-/.]\d\d[-/.]\d\d").any():
            return text
        parts = [digits.str[pattern.index(letter) :].str[:2].where(text != "", "") for letter in "ymd"]
    year, *rest = (_whole(part) for part in parts)
    if len(rest) == 1:
        ordinal = pd.to_datetime(year + " " + rest[0], format="%Y %j", errors="coerce")
        text = as_text(ordinal.dt.strftime("%Y-%m-%d")).where(ordinal.notna(), year + " day " + rest[0])
    else:
        names = {str(number): name for number, name in enumerate(MONTH_NAMES.split(), 1)}
        month = rest[0].map(names).astype(TEXT).fillna(rest[0] + "?").where(rest[0].str.isdigit(), rest[0])
        text = rest[1] + " " + month + " " + year.str.zfill(2)
    return text.where(year.str.cat(rest) != "", "")


def clock_spelling(text: pd.Series, unit: str | None) -> str | float | None:
    """How numbers spell times of day: "hhmm", "hhmmss", "h.mm", or as a count of so many seconds."""
    numbers = plain_floats(text.str.replace(",", ".")).dropna()
    if numbers.empty:
        return None
    is_padded = text.str.match(r"0\d{3}").any()
    is_whole = bool((numbers % 1 == 0).all())
    if (seconds := unit_seconds(unit)) and numbers.between(0, DAY / seconds).all():
        return seconds
    if unit not in (None, "hours"):  # Clocks such as 1530 are called hours too.
        return None
    if numbers.max() <= 24 and not is_padded:
        if numbers.max() < 1:
            return float(DAY)  # A spreadsheet's share of the day.
        has_minutes = text.str.fullmatch(r"\d\d?[.,][0-5]\d").all() or (
            numbers.nunique() >= 10 and text.str.fullmatch(r"\d\d?(?:[.,][0-5]\d?)?").all()
        )
        return "h.mm" if has_minutes and not is_whole and (numbers % 0.25 != 0).any() else None
    has_seconds = text.str.match(r"\d{5}").mean() > 1 - SHARE_VALID or not is_whole
    spelling = "hhmmss" if has_seconds else "hhmm"
    is_long = is_padded or numbers.max() >= (10_000 if has_seconds else 100)
    return spelling if is_long and _seconds(numbers, spelling).notna().mean() >= SHARE_VALID else None


def _whole(text: pd.Series) -> pd.Series:
    """Without leading zeros or decimals, so that "03" and "3.000e+00" are "3"."""
    numbers = plain_floats(text.str.replace(",", "."))
    is_whole = (numbers % 1 == 0) & numbers.between(0, 9999)
    return text.mask(is_whole, numbers.where(is_whole, 0).astype(int).astype(TEXT))


def _describes_day(table: Table, columns: TimeColumns, options: ReadOptions) -> bool:
    """Whether the pattern, though it has a clock, is that of a date with a dummy midnight."""
    dates = sample_of(table.cells[columns.day[0]])
    try:
        return bool(
            pd.to_datetime(dates, format=options.time_format, errors="coerce").notna().any()
        ) and not (options.is_legacy or dates.str.endswith(" 00:00:00").any())
    except ValueError:
        return False


def _days(table: Table, columns: list[str], options: ReadOptions) -> pd.Series:
    text = day_text(table.cells[columns])
    sample = sample_of(text)
    is_number = len(sample) and (sample.str.fullmatch(NUMBER_LIKE) & ~looks_like_date(sample)).all()
    if len(columns) > 1 or not (options.time_format or is_number):
        return day_part(text)
    spelling = options.time_format or usual_epoch(plain_floats(sample), Header()) or "number"
    times = parse_times(
        table, columns[0], replace(options, time_format=spelling, timezone=None, time_unit=None)
    )
    if times.spelling == "number" and times.values.notna().any():
        way_out = "Describe it with --data.time_format, such as '%y%m%d' or excel."
        raise table.error(times.values.notna(), columns[0], "is not a date", way_out)
    way_out = "Write the dates as in 2024-01-05, or pass this column alone as --data.time_column."
    table.reject(times.values % DAY > 0, columns[0], "has a time of day of its own", way_out)
    return as_text(pd.to_datetime(times.values, unit="s").dt.strftime("%Y-%m-%d"))


def _clocks(table: Table, columns: TimeColumns, days: pd.Series, options: ReadOptions) -> pd.Series:
    way_out = (
        "Fill it in, or pass --data.skip_bad_rows=true, or read the dates alone with "
        f"--data.time_column='[{', '.join(columns.day)}]'."
    )
    for column in [] if options.is_legacy else columns.clock:
        is_missing = (as_text(table.cells[column]) == "") & (days.reindex(table.cells.index) != "")
        table.reject(is_missing, column, "gives no time of day", way_out)
    first, *finer = (as_text(table.cells[column]) for column in columns.clock)
    numbers = [plain_floats(text.str.replace(",", ".")) for text in (first, *finer)]
    sample = sample_of(first)
    if finer:
        for column, values in zip(columns.clock, numbers, strict=True):
            is_text = (as_text(table.cells[column]) != "") & ~values.between(0, 61)
            table.reject(is_text, column, "is no hour, minute or second")
        seconds = _from_parts(*numbers)
    elif options.is_legacy or 2 * numbers[0][sample.index].count() <= len(sample):
        text = first.str.replace(r"(?i)^0 days |^t| ?(?:hrs|uhr)\.?$|^(\d\d?)h$", r"\1", regex=True)
        text = text.str.replace(r"^(\d\d)[- ](\d\d)[- ](\d\d)$", r"\1:\2:\3", regex=True)
        text = text.str.replace(r"^(\d\d)(\d\d)(\d\d)? ?[Zz]$", r"\1:\2:\3Z", regex=True).str.replace(
            ":Z", "Z"
        )
        return text.mask(clock_part(text) != "", clock_part(text))
    else:
        column = columns.clock[0]
        unit = (
            options.time_unit
            or read_header(column).unit
            or ("hours" if split_part(column)[0] == "hour" else None)
        )
        if unit is None and len(columns.day) == 3 and read_header(column).kind is None:
            unit = "hours"
        spelling = clock_spelling(sample, unit) or unit_seconds(unit)
        if spelling is None:
            raise InputError(
                f"{table.name}: the numbers in column {column!r} are no clock such as 1530 or 153059. "
                f"Pass --data.time_column='[{', '.join(columns.all)}]' and their unit, as in "
                "--data.time_unit=seconds."
            )
        seconds = _seconds(numbers[0], spelling)
    dated = days.reindex(seconds.index) != ""
    table.reject(seconds.isna() & dated, columns.clock[0], "gives no valid time of day")
    ticks = (seconds.fillna(0) * 1e6).round().to_numpy(dtype=np.int64).astype("datetime64[us]")
    text = pd.Series(np.datetime_as_string(ticks), seconds.index, dtype=TEXT).str[11:]
    return text.mask(seconds >= DAY, "24:00").where(seconds.notna(), first)


def _seconds(numbers: pd.Series, spelling: str | float) -> pd.Series:
    """Seconds since midnight, or NaN for what is no time of day."""
    if spelling == "hhmmss":
        return _from_parts(numbers // 10_000, numbers // 100 % 100, numbers % 100)
    if isinstance(spelling, str):
        digits = (numbers * 100).round() if spelling == "h.mm" else numbers
        return _from_parts(digits // 100, digits % 100)
    seconds = (numbers * spelling).round(3 if spelling >= 3600 else 6)
    return seconds.where(seconds.between(0, DAY))


def _from_parts(hour: pd.Series, minute: pd.Series, second: pd.Series | float = 0.0) -> pd.Series:
    seconds = 3600 * hour + 60 * minute + second
    is_valid = (hour >= 0) & minute.between(0, 60, "left") & (second >= 0) & (second < 61)
    return seconds.where(is_valid & (seconds <= DAY))
