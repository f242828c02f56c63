"""Dates and times of day as people write them, parsed a column at a time."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from nsplightning.datamodules.readers.numbers import narrow, plain_floats
from nsplightning.datamodules.readers.table import TEXT, Table
from nsplightning.events.zones import clock_changes, find_zone, offset_seconds

MONTH_NAMES = "january february march april may june july august september october november december"
MONTHS = {name[:length]: n for n, name in enumerate(MONTH_NAMES.split(), 1) for length in (3, 4, 9)}
DATE = (
    r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]? )?"
    r"(?P<first>\d{4}|\d{1,2}|[a-z]+)(?:st|nd|rd|th)?(?P<mark>[-/. 年]) ?"
    r"(?P<second>\d{1,2}|[a-z]+)(?:st|nd|rd|th)?[-/., 月]+(?P<third>\d{4}|\d{1,2})[.日]?"
    r"(?:(?:,? |t| at )(?P<hour>\d{1,2})"
    r"(?:[:.h](?P<minute>\d\d)(?:[:.](?P<seconds>\d\d(?:[.,]\d+)?))?)?"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<zone>z|[a-z]{3,5}|(?:utc|gmt)?[-+]\d{1,2}:?(?:\d\d)?)?)?$"
)
COMPACT_DAY = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])"
COMPACT_DATE = rf"{COMPACT_DAY}(?:(?:[01]\d|2[0-4])(?:[0-5]\d(?:[0-5]\d(?:[.,]\d+|\d{{3}})?)?)?)?(?:\.0+)?"
UNPADDED = (r": ?(\d)(\D|$)", r":0\1\2")
RESPELLINGS = (
    (r"^(\d{8}|\d{10}|\d{12})\.0+$", r"\1"),
    (r"^(\d{14})(\d{3})$", r"\1.\2"),
    (r"^(\d{4})(\d\d)(\d\d)(?:$|[t _-]|(\d))", r"\1-\2-\3 \4"),
    (
        r"^(\d{4}[-/.]\d\d[-/.]\d\d|\d\d?[-/.]\w+[-/.]\d{4})[t _:-](\d\d)[-_]?(\d\d)[-_]?(\d\d)",
        r"\1 \2:\3:\4",
    ),
    (r"^(\d{4}[-/.]\d\d[-/.]\d\d|\d\d?[-/.]\w+[-/.]\d{4})[t _:-](\d\d):?(\d\d)", r"\1 \2:\3"),
    (r"^(\d\d?)([a-z]{3})(\d{4}|\d\d)(?:[: ]|$)", r"\1 \2 \3 "),
    (r"(:\d\d:\d\d):(\d{3})$", r"\1.\2"),
    UNPADDED,
    UNPADDED,  # Once for the minute and once for the second, as their matches overlap.
    (" $", ""),
)
ORDER_HINT = "Pass --data.day_first=true or --data.day_first=false"


def offset_text(seconds: float) -> str:
    """An offset from UTC such as "+02:00", or "" for none."""
    minutes = round(abs(seconds) / 60)
    return f"{'-+'[int(seconds > 0)]}{minutes // 60:02}:{minutes % 60:02}" if minutes else ""


def parse_dates(
    table: Table, column: str, text: pd.Series, day_first: bool | None, zone: str | None, version: int = 3
) -> tuple[pd.Series, pd.Series]:
    """Wall-clock times (NaT for what is no date), and their offsets from UTC in seconds (NaN for none)."""
    for suffix, offset in (("", np.nan), ("Z", 0.0)):
        if text.str.endswith(suffix).all():
            try:
                iso = pc.cast(pa.array(text.str.removesuffix(suffix) if suffix else text), pa.timestamp("us"))
            except pa.ArrowInvalid:
                continue
            return pd.Series(iso.to_numpy(zero_copy_only=False), text.index), pd.Series(offset, text.index)
    parts = _split_parts(text)
    wall = _days(table, column, parts, day_first) + _time_of_day(parts)
    offsets = parts["zone"].map(_zone_offsets(parts["zone"], zone)).astype(float)
    if zone is not None and version >= 3:
        offsets = _offsets_at(wall, parts["zone"], zone).fillna(offsets)
    table.reject(
        (parts["zone"] != "") & offsets.isna(),
        column,
        "has a time zone that is unknown or could mean several",
        "Name the zone, as in --data.timezone=America/Chicago.",
    )
    return wall, offsets


def looks_like_date(text: pd.Series) -> pd.Series:
    """Whether each text is laid out as a date, with or without a clock. It may still name no day."""
    parts = _split_parts(text)
    is_worded = parts["first"].isin(MONTHS) | parts["second"].isin(MONTHS)
    is_numeric = parts["first"].str.isdigit() & parts["second"].str.isdigit()
    is_numbers = text.str.match(r"\d{1,4}(?:\.\d+)?[\s,]+\d") | (
        text.str.fullmatch(r"\d{8,}(?:\.\d*)?") & ~text.str.fullmatch(COMPACT_DATE)
    )
    return (is_worded | (is_numeric & ~is_numbers)).astype(bool)


def _split_parts(text: pd.Series) -> pd.DataFrame:
    text = narrow(text).str.lower().str.replace("[\\s\u00a0\u202f]+", " ", regex=True)
    for spelling, usual in RESPELLINGS:
        text = text.str.replace(spelling, usual, regex=True)
    matches = pc.extract_regex(pa.array(text), DATE)
    parts = {part.name: pd.array(pc.struct_field(matches, part.name), dtype=TEXT) for part in matches.type}
    return pd.DataFrame(parts, text.index).fillna("")


def _days(table: Table, column: str, parts: pd.DataFrame, day_first: bool | None) -> pd.Series:
    first, second, third = (plain_floats(parts[name]) for name in ("first", "second", "third"))
    named_first, named_second = (parts[name].map(MONTHS).astype(float) for name in ("first", "second"))
    year_leads = (parts["first"].str.len() == 4).astype(bool) & first.notna()
    open_order = first.notna() & second.notna() & ~year_leads
    if day_first is None and open_order.any():
        day_first = _find_order(table, column, parts[open_order], first[open_order], second[open_order])
    month_leads = named_first.notna() | (open_order & (not day_first))
    year = first.where(year_leads, third)
    short_year = ~year_leads & (parts["third"].str.len() == 2).astype(bool)
    year = year.mask(short_year, year + np.where(year < 69, 2000, 1900))
    month = first.fillna(named_first).where(month_leads, second.fillna(named_second))
    day = third.where(year_leads, second.where(month_leads, first))
    valid = (year >= 1000) & month.between(1, 12) & day.between(1, 31)
    months = ((year - 1970) * 12 + month - 1).where(valid, 0).to_numpy(dtype=int).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day.where(valid, 1).to_numpy(dtype=int) - 1).astype(
        "timedelta64[D]"
    )
    valid &= days.astype("datetime64[M]") == months
    return pd.Series(days.astype("datetime64[us]"), parts.index).where(valid)


def _find_order(table: Table, column: str, parts: pd.DataFrame, first: pd.Series, second: pd.Series) -> bool:
    """Whether the day comes first, if the dates prove it."""
    dotted = bool((parts["mark"] == ".").all())
    two_digits = all((parts[name].str.len() == 2).all() for name in ("first", "second", "third"))
    if two_digits and not dotted and (second <= 12).all() and (plain_floats(parts["third"]) <= 31).all():
        cause = "is ambiguous: the day, the month or the year could come first"
        raise table.error(first.notna(), column, cause, f"{ORDER_HINT}, or a pattern as --data.time_format.")
    days_first, months_first = first.between(13, 31) & (second <= 12), second.between(13, 31) & (first <= 12)
    if days_first.any() and months_first.any():
        rarer = min(days_first, months_first, key=lambda rows: rows.sum())
        cause = "has its day and month in another order than other rows"
        raise table.error(
            rarer, column, cause, f"Write all dates alike. {ORDER_HINT} to find the wrong ones."
        )
    if days_first.any() or months_first.any():
        return bool(days_first.any())
    differing = (first != second) & (first <= 12) & (second <= 12)
    if differing.any() and not dotted:  # No country writes month.day.year with dots.
        raise table.error(
            differing, column, "is ambiguous: the day or the month could come first", f"{ORDER_HINT}."
        )
    return True


def _time_of_day(parts: pd.DataFrame) -> pd.Series:
    hour, minute, seconds = (
        plain_floats(parts[name].str.replace(",", ".")).fillna(0) for name in ("hour", "minute", "seconds")
    )
    twelve_hour = (parts["half"] != "").astype(bool)
    valid = (minute < 60) & (seconds < 61) & ~(twelve_hour & (hour > 12))
    hour = hour.mask(twelve_hour, hour % 12 + 12 * (parts["half"] == "p").astype(bool))
    total = 3600 * hour + 60 * minute + seconds
    valid &= (hour < 24) | (total == 86_400)
    microseconds = (total * 1e6).round().to_numpy(dtype=np.int64).astype("timedelta64[us]")
    return pd.Series(microseconds, parts.index).where(valid)


def _offsets_at(wall: pd.Series, names: pd.Series, zone: str) -> pd.Series:
    """The offset that each of the zone's abbreviations had at that time. MSK has meant both +3 and +4."""
    found = pd.Series(np.nan, wall.index)
    for name in names.unique():
        if not name.isalpha() or offset_seconds(name) is not None:
            continue
        changes, offsets = clock_changes(zone)
        used = [str(datetime.fromtimestamp(time, find_zone(zone)).tzname()).lower() for time in changes]
        starts, own = (values[np.array(used, dtype=str) == name] for values in (changes, offsets[1:]))
        if len(own):
            rows = (names == name).to_numpy(dtype=bool)
            seconds = wall[rows].to_numpy(dtype="datetime64[s]").astype(np.int64)
            found[rows] = own[np.maximum(np.searchsorted(starts + own, seconds, side="right") - 1, 0)]
    return found


def _zone_offsets(names: pd.Series, zone: str | None) -> dict[str, float | None]:
    """An abbreviation such as CST names several zones, so only those of the user's zone are known."""
    offsets = {name: offset_seconds(name) for name in names.unique()}
    if zone is not None:
        for month in (1, 7):
            moment = datetime(2020, month, 15, tzinfo=UTC).astimezone(find_zone(zone))
            offsets[str(moment.tzname()).lower()] = (moment.utcoffset() or timedelta()).total_seconds()
    return offsets
