"""Which columns hold the times: one, a date and a clock, or one for each of year to second."""

import pandas as pd

from nsplightning.datamodules.readers.numbers import NUMBER_LIKE, plain_floats
from nsplightning.datamodules.readers.options import NUMBER_FORMATS, ReadOptions
from nsplightning.datamodules.readers.table import TIME_COLUMNS, Table, as_text, sample_of
from nsplightning.datamodules.readers.times.dates import COMPACT_DAY, looks_like_date, parse_dates
from nsplightning.datamodules.readers.times.headers import read_header
from nsplightning.datamodules.readers.times.joining import (
    CLOCK,
    MIDNIGHT,
    TimeColumns,
    clock_part,
    clock_spelling,
    day_part,
    day_text,
)
from nsplightning.datamodules.readers.times.parts import (
    NO_STEM,
    clock_parts,
    day_parts,
    find_parts,
    split_part,
)
from nsplightning.datamodules.readers.times.rivals import better_column
from nsplightning.datamodules.readers.times.spellings import add_first_days, respell_dates
from nsplightning.errors import InputError

DUMMY_DAY = r".*(?:1899|190[04]|1970|0001)"
ONSET_WORDS = {"begin", "occ", "occurred", "occurrence", "onset", "start"}
FEWEST_PROVING = 5  # Times of day do not rise over so many days by chance.


def find_time_columns(table: Table, options: ReadOptions, sequence_column: str | None) -> TimeColumns:
    if options.reader_version < 3:
        return _by_headers(table, options, sequence_column)
    respell_dates(table, options)
    found = _by_headers(table, options, sequence_column)
    if options.time_column or table.benchmark or not (better := better_column(table, found, options)):
        return found
    return TimeColumns([better], [] if _has_clocks(table, better) else _clock_for(table, [better]))


def _by_headers(table: Table, options: ReadOptions, sequence_column: str | None) -> TimeColumns:
    given = options.time_column
    if isinstance(given, str) and "," in given and table.find(given) is None:
        given = given.split(",")
    if given and not isinstance(given, str):
        return _as_listed(table, [table.require("time_column", name) for name in given])
    column = table.require("time_column", str(given)) if given else table.find(*TIME_COLUMNS)
    if column and options.is_legacy:
        has_clocks = as_text(table.cells[column].iloc[:100]).str.match(r"\d{1,2}:\d\d").any()
        day = table.find("date", "day") if has_clocks else None
        return TimeColumns([day], [column]) if day and day != column else TimeColumns([column], [])
    if column is None and (days := _days_in_parts(table)):
        return TimeColumns(days, _clock_for(table, days))
    column = column or _loosely_named(table) or _only_dates(table)
    if column is None and (days := add_first_days(table)):
        return TimeColumns(days, [])
    column = column or table.require("time_column", "time")
    if table.benchmark or options.time_format in NUMBER_FORMATS:
        return TimeColumns([column], [])
    if (days := _days_for(table, column)) and _needs_day(table, column, days, options, sequence_column):
        return _with_clock(table, days, column)
    is_date = read_header(column).kind == "date" or _mostly(looks_like_date(_sample(table, column)))
    if not is_date or _has_clocks(table, column):
        return TimeColumns([column], [])
    clock = _clock_for(table, [column])
    if clock and given:
        _note_unused_clock(table, [column], clock)
    if not (clock or given):
        _note_fuller_column(table, column)
    return TimeColumns([column], [] if given else clock)


def _sample(table: Table, column: str) -> pd.Series:
    return sample_of(table.cells[column])


def _mostly(marked: pd.Series) -> bool:
    return 2 * int(marked.sum()) >= max(len(marked), 1)


def _headers(table: Table, *kinds: str) -> list[str]:
    return [name for name in table.distinct_headers() if read_header(name).kind in kinds]


def _listing(columns: list[str]) -> str:
    return f"--data.time_column='[{', '.join(columns)}]'"


def _as_listed(table: Table, columns: list[str]) -> TimeColumns:
    if (
        len(columns) == 2
        and _holds_clock_text(table, columns[0])
        and not _holds_clock_text(table, columns[1])
    ):
        columns = columns[::-1]
    parts = [split_part(column)[0] for column in columns]
    if set(parts[:3]) == {"year", "month", "day"}:
        return TimeColumns([columns[parts.index(part)] for part in ("year", "month", "day")], columns[3:])
    first = _sample(table, columns[0])
    by_parts = len(columns) > 2 and _mostly(first.str.fullmatch(r"\d{1,4}(?:\.[\de+]*)?"))
    count = 2 if parts[1:2] == ["day of year"] else 3 if by_parts else 1
    if len(columns) > count + 3 or len(set(columns)) < len(columns):
        raise InputError(
            f"{table.name}: the columns {columns} do not make up a time. Pass a date, or a year, a month and "
            "a day; then a clock, or an hour, a minute and a second."
        )
    return TimeColumns(columns[:count], columns[count:])


def _days_in_parts(table: Table) -> list[str]:
    """Under a stem, as in OCC_YEAR, parts serve only if nothing else could: they may be a birthday."""
    if (days := day_parts(table)) or _headers(table, "date", "moment"):
        return days
    stems = {split_part(header)[1] for header in table.distinct_headers()}
    found = [days for stem in stems if (days := day_parts(table, stem))]
    return found[0] if len(found) == 1 else []


def _loosely_named(table: Table) -> str | None:
    """Such as "time_ms" or OCCUR_DATE. Numbers under "response_time" are no times of events."""
    found = []
    for column in _headers(table, "date", "time", "moment"):
        header, text = read_header(column), _sample(table, column)
        is_date = header.date_pattern or (_mostly(looks_like_date(text)) and not _is_clock(table, column))
        counts = header.kind != "date" and (header.is_epoch or not header.stem)
        if is_date or (counts and (text.empty or _mostly(text.str.fullmatch(NUMBER_LIKE)))):
            found.append(column)
    clocks = {clock: column for column in found for clock in _same_stem(table, column, "time")}
    found = [column for column in found if column not in clocks]
    found = [column for column in found if column in clocks.values()] or found
    found = [column for column in found if column not in table.facts.get("nested", [])] or found
    if len(found) > 1:
        raise InputError(
            f"{table.name} has times in the columns {found}. Choose with --data.time_column, "
            f"or join a date and a clock as in {_listing([found[0], next(iter(clocks), 'time')])}."
        )
    return found[0] if found else None


def _only_dates(table: Table) -> str | None:
    """The one column of dates, under a header such as ZDAY or Creada."""
    found = [name for name in table.distinct_headers() if _mostly(looks_like_date(_sample(table, name)))]
    found = [name for name in found if not _is_clock(table, name)]
    if len(found) > 1:
        raise InputError(f"{table.name} has dates in the columns {found}. Choose with --data.time_column.")
    return found[0] if found else None


def _same_stem(table: Table, column: str, kind: str) -> list[str]:
    """The columns of that kind that are named like this one. Of several, those in its zone."""
    own = read_header(column)
    if own.kind == kind or (own.kind == "moment" and kind == "time" and _has_clocks(table, column)):
        return []
    found = [other for other in _headers(table, kind) if read_header(other).stem == own.stem]
    return [other for other in found if read_header(other).zone == own.zone] or found


def _days_for(table: Table, clock: str) -> list[str]:
    """The columns that would date the times in `clock`."""
    header = read_header(clock)
    if header.kind == "date":
        return []
    days = _same_stem(table, clock, "date") or _same_stem(table, clock, "moment")
    if not days and (parts := day_parts(table, header.stem) or day_parts(table)):
        return [] if clock in parts else parts
    if not days and (_is_clock(table, clock) or _holds_clock_digits(table, clock)):
        others = [*_headers(table, "date", "moment"), *filter(None, [find_parts(table).get("day")])]
        days = [day for day in others if day != clock and _mostly(looks_like_date(_sample(table, day)))]
        days = [day for day in days if day.lower() in ("date", "day")] or days
    if len(days) > 1 and (_is_clock(table, clock) or _holds_clock_digits(table, clock)):
        raise InputError(
            f"{table.name} has times of day in column {clock!r}, and dates in {days}. "
            f"Choose one, as in {_listing([days[0], clock])}."
        )
    return days[:1]


def _clock_for(table: Table, days: list[str]) -> list[str]:
    """The columns with the times of day of these dates."""
    stem = read_header(days[0]).stem if len(days) == 1 else split_part(days[0])[1]
    filled = [name for name in table.distinct_headers() if name not in days and len(_sample(table, name))]
    named = _same_stem(table, days[0], "time") if len(days) == 1 else _headers(table, "time")
    clocks = [name for name in named if name in filled and read_header(name).stem == stem]
    if len(clocks) > 1:
        raise InputError(
            f"{table.name} has dates in {days}, and times of day in {clocks}. "
            f"Choose one, as in {_listing([*days, clocks[0]])}."
        )
    if clocks := clocks or clock_parts(table, stem) or clock_parts(table, NO_STEM):
        return clocks
    others = [
        name
        for name in filled
        if _mostly(_sample(table, name).str.match(r"\d\d?:\d\d"))
        or (read_header(name).kind == "time" and _holds_clock_digits(table, name))
    ]
    headers = {name: read_header(name) for name in others}
    onsets = [
        name
        for name, own in headers.items()
        if own.stem <= ONSET_WORDS and (own.stem or own.zone or own.kind)
    ]
    if len(onsets) == 1:
        return onsets
    if others:
        _note_unused_clock(table, days, others[:1])
    return []


def _holds_clock_digits(table: Table, column: str) -> bool:
    return clock_spelling(_sample(table, column), read_header(column).unit) in ("hhmm", "hhmmss")


def _note_fuller_column(table: Table, column: str) -> None:
    """Beside bare dates, another column may give the same days with their clocks."""
    days = day_part(_sample(table, column))
    for other in _headers(table, "time", "moment"):
        text = as_text(table.cells[other][days.index])
        if other != column and _mostly((day_part(text) == days) & (clock_part(text) != "")):
            table.note(
                f"column {column!r} was read, though {other!r} has the times of day as well. "
                f"Settle it with --data.time_column={other!r} or --data.time_column={column!r}."
            )
            return


def _note_unused_clock(table: Table, days: list[str], clock: list[str]) -> None:
    table.note(
        f"its dates are read without the times of day in column {clock[0]!r}. "
        f"Settle it with {_listing(days + clock)} or {_listing(days)}."
    )


def _holds_clock_text(table: Table, column: str) -> bool:
    return read_header(column).kind != "date" and _mostly(_sample(table, column).str.fullmatch(CLOCK))


def _is_clock(table: Table, column: str) -> bool:
    """Spreadsheets and databases put a time of day on a dummy date, such as 1899-12-30."""
    if read_header(column).kind != "time":
        return _holds_clock_text(table, column)
    days = day_part(_sample(table, column))
    on_dummy = days.nunique() <= 2 and _mostly(days.str.match(DUMMY_DAY) & looks_like_date(days))
    return on_dummy or _holds_clock_text(table, column)


def _has_clocks(table: Table, column: str) -> bool:
    text = _sample(table, column)
    clocks = clock_part(text)
    timed = ((clocks != "") & ~clocks.str.fullmatch(MIDNIGHT)) | text.str.fullmatch(
        rf"{COMPACT_DAY}[T _-]?0*[1-9]\d*.*"
    )
    return bool(timed.any())


def _needs_day(
    table: Table, column: str, days: list[str], options: ReadOptions, sequence_column: str | None
) -> bool:
    text = _sample(table, column)
    if text.empty or _is_clock(table, column):
        return True
    dates = day_text(table.cells.loc[text.index, days])
    if not _mostly(looks_like_date(day_part(dates)) | dates.str.fullmatch(r"\d{5,13}")):
        return False
    if not _mostly(text.str.fullmatch(NUMBER_LIKE)):
        # A program that parses a bare clock puts it on the day that it ran.
        on_one_day = read_header(column).kind == "time" and day_part(text).nunique() == 1
        return on_one_day and day_part(dates).nunique() > 2 and not _has_clocks(table, days[0])
    if options.time_unit is not None:
        return False
    numbers = plain_floats(text.str.replace(",", "."))
    spelling = clock_spelling(text, read_header(column).unit)
    sequences = as_text(table.cells.loc[text.index, sequence_column]) if sequence_column else ""
    rising = _days_of_rise(pd.DataFrame({"sequence": sequences, "number": numbers, "day": day_part(dates)}))
    if rising is not None:
        return spelling in ("hhmm", "hhmmss") and rising < FEWEST_PROVING
    if spelling is None and numbers.dropna().between(0, 86_400).all() and not _has_clocks(table, days[0]):
        raise InputError(
            f"{table.name}: the numbers in column {column!r} could be times of day on the dates in "
            f"{days[0]!r}. If so, pass {_listing([*days, column])} and their unit, as in "
            f"--data.time_unit=seconds. To read them alone, pass {_listing([column])}."
        )
    return spelling is not None


def _days_of_rise(rows: pd.DataFrame) -> int | None:
    """Over how many changes of day the numbers rise, like a stopwatch. None if they start again."""
    rows = rows.dropna()
    for day_first in (False, True):
        days, _ = parse_dates(Table("", rows), "day", rows["day"], day_first, None)
        days = (days - pd.Timestamp(0)).dt.days if days.notna().any() else plain_floats(rows["day"])
        ordered = rows.assign(day=days).dropna().sort_values(["sequence", "number", "day"])
        steps = ordered.groupby("sequence")["day"].diff()
        if len(ordered) > len(rows) / 2 and not (steps < 0).any():
            return int((steps > 0).sum())
    return None


def _with_clock(table: Table, days: list[str], clock: str) -> TimeColumns:
    if _sample(table, clock).empty:
        return TimeColumns(days, [])
    if len(days) > 1 or not _has_clocks(table, days[0]):
        return TimeColumns(days, [clock])
    if clock_part(_sample(table, days[0])).nunique() > 2:
        return TimeColumns(days, [])  # The clock only repeats what the date says.
    raise InputError(
        f"{table.name} has times of day in both {days[0]!r} and {clock!r}. "
        f"Choose with {_listing([*days, clock])} or {_listing(days)}."
    )
