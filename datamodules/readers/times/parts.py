"""Columns that each hold one part of a time, such as its month or its minute."""

from itertools import takewhile

from nsplightning.datamodules.readers.table import Table
from nsplightning.datamodules.readers.times.headers import FILLER, FIXED_ZONES, words_of

PARTS = {
    "year": "year yr yyyy yy iyear",
    "month": "month mon mo mm imonth",
    "day": "day dy dd da iday daymonth",
    "day of year": "doy jday yday dayyear julianday",
    "hour": "hour hr hh ho hourday",
    "minute": "minute minutes min mi mn mm",
    "second": "second seconds sec secs ss se sc",
    "half": "ampm meridiem",
}
NO_STEM: frozenset[str] = frozenset()


def split_part(header: str) -> tuple[str | None, frozenset[str]]:
    """The part that a header names, and its other words: "hour" and {"occ"} for OCC_HOUR."""
    words = [word for word in words_of(header) if word not in FIXED_ZONES and word not in FILLER]
    for part, names in PARTS.items():
        if "".join(words) in names.split():
            return part, NO_STEM
    named = [word for word in words if word in PARTS and word != "half"]
    return (named[0], frozenset(words) - {named[0]}) if len(named) == 1 else (None, NO_STEM)


def find_parts(table: Table, stem: frozenset[str] = NO_STEM) -> dict[str, str]:
    """The first column for each part that has this stem. "MM" is the month, and then the minute."""
    found: dict[str, str] = {}
    for column in table.distinct_headers():
        part, own = split_part(column)
        if column.lower() == "mm" and "hour" in found:
            part = "minute"
        if part and own == stem:
            found.setdefault(part, column)
    return found


def day_parts(table: Table, stem: frozenset[str] = NO_STEM) -> list[str]:
    """The columns that make up a date, if the table has them all."""
    parts = find_parts(table, stem)
    for names in (("year", "month", "day"), ("year", "day of year")):
        if all(name in parts for name in names):
            return [parts[name] for name in names]
    return []


def clock_parts(table: Table, stem: frozenset[str]) -> list[str]:
    parts = find_parts(table, stem)
    columns = [parts[name] for name in takewhile(parts.__contains__, ("hour", "minute", "second"))]
    # Alone, "HR" is as likely to be a heart rate.
    return [] if len(columns) == 1 and not {"hour", "hh"} & set(words_of(columns[0])) else columns
