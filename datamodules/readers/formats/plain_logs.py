"""The logs of programs and servers: a time at the start of each line or in brackets, and free text."""

import re

import pandas as pd

from nsplightning.datamodules.readers.options import ReadOptions
from nsplightning.datamodules.readers.table import TEXT, Table
from nsplightning.datamodules.readers.times.dates import MONTHS
from nsplightning.datamodules.readers.times.headers import FIXED_ZONES, VAGUE_ZONE

CLOCK = r"\d\d?:\d\d:\d\d(?:[.,]\d+|:\d{3})?(?: [AP]M)?"
ZONE = (
    rf"(?:Z| ?(?:UTC|GMT)?[-+]\d\d(?::?\d\d)?| (?=[A-Z]{{3,4}}\b)(?i:{VAGUE_ZONE}|{'|'.join(FIXED_ZONES)}))?"
)
DAY = r"\d{1,4}[-/.](?:\d\d?|[^\W\d]{3,4})[-/.]\d{1,4}|\d{8}|(?:\w{3},? )?(?:\d\d? \w{3}|\w{3} \d\d?,?) \d{4}"
WITHOUT_YEAR = rf"([A-Z][a-z]{{2}}) +(\d\d?) ({CLOCK})"
STAMP = (
    rf"(?:{DAY})(?:[T:_-]|,? +| - ){CLOCK}{ZONE}"
    rf"|(?:\w{{3}} )?\w{{3}} +\d\d? {CLOCK}{ZONE} (?:19|20)\d\d{ZONE}"
    rf"|[A-Z][a-z]{{2}} +\d\d? {CLOCK}|1\d{{9}}(?:\d{{3}}|\.\d+)?"
)
LEVELS = "TRACE|DEBUG|INFO|NOTICE|WARN(?:ING)?|ERROR|SEVERE|CRIT(?:ICAL)?|ALERT|FATAL|EMERG"
LINE = re.compile(
    rf"(?:<\d+>(?:1 )?|\[?(?:{LEVELS})\]?:? +)?({STAMP})(?::? |$)"
    rf"|(?:[^\t]{{0,200}}?\[|(?:\w+=\S+ )*(?:time|ts|t)=\"?)({STAMP})(?:[\]\"]| [A-Z#]| \w+=)"
)
FIELDS = {
    "level": rf"\b({LEVELS})\b|[\[:]({LEVELS.lower()})\]",
    "program": r"^\S+ ([\w./-]+)(?:\[\d+\])?: ",
    "status": r'"[A-Z]+ [^"]*" (\d{3}) ',
}
HEAD_LINES = 200
LEAST_SHARE_TIMED = 0.1  # of the lines, since a traceback takes dozens
ASSUMED_YEAR = 2001


def read_plain_log(name: str, text: str, options: ReadOptions, *, is_last_resort: bool) -> Table | None:
    """The columns `time` and `message`, and those of `FIELDS` that most lines have; or None if it is no log.

    Args:
        is_last_resort: Whether the text is no table. If it may be one, its first line must have a time.
    """
    names_columns = re.search(r"\bcolumn\d", str(options.to_dict()))
    if options.reader_version < 3 or options.reads_places or options.delimiter or names_columns:
        return None
    lines = [line for line in _lines(text[: 1000 * HEAD_LINES]) if line.strip()]
    head = [line for line in lines if line[0] != "#"]
    found = [_split(line) for line in head[:HEAD_LINES]]
    messages = [entry[1] for entry in found if entry]
    is_wordy = 2 * sum(bool(re.search(r"[^\W\d]{2}", message)) for message in messages) > len(messages)
    if not messages or len(messages) < LEAST_SHARE_TIMED * len(found):
        return None
    comments = lines[: lines.index(head[0])]
    has_header = any(len(line.lstrip("# ").split()) == len(head[0].split()) for line in comments)
    if not (is_last_resort or (found[0] and is_wordy and not has_header)):
        return None
    rows = {row: _split(line) or ("", line) for row, line in enumerate(_lines(text), 1) if line.strip()}
    table = Table(name, pd.DataFrame(rows.values(), list(rows), ["time", "message"], dtype=TEXT))
    table.facts |= {"layout": "plain log", "header_row": None}
    table.drop(table.cells["time"] == "", "a line with no time")
    for field, pattern in FIELDS.items():
        if 2 * sum(bool(re.search(pattern, message)) for message in messages) > len(messages):
            values = table.cells["message"].str.extract(pattern).bfill(axis=1)[0]
            table.cells[field] = values.fillna("other")
    _add_years(table, options.year)
    return table


def _lines(text: str) -> list[str]:
    """Without a terminal's colours, and with plain spaces."""
    return re.split(r"\r\n?|\n", re.sub("[\u00a0\u202f]", " ", re.sub(r"\x1b\[[\d;]*m", "", text)))


def _split(line: str) -> tuple[str, str] | None:
    """A line's time, and the rest of it."""
    if (match := LINE.match(line)) is None:
        return None
    start, end = match.span(1 if match[1] else 2)
    return line[start:end], (line[:start].removesuffix("[") + line[end:].removeprefix("]")).strip()


def _add_years(table: Table, first_year: int | None) -> None:
    """Syslog writes none. Its lines are in order, so a year ends where the months start again."""
    parts = table.cells["time"].str.extract(f"^{WITHOUT_YEAR}$").dropna()
    if parts.empty:
        return
    months = parts[0].str.lower().map(MONTHS).astype(float)
    years = (months.diff() < -6).cumsum() - (months.diff() > 6).cumsum()
    if first_year is None:
        leap_years = years[(months == 2) & (parts[1] == "29")]
        first_year = ASSUMED_YEAR if leap_years.empty else 2000 - int(leap_years.iloc[0])
        table.note(
            f"its lines name no year, so they were put in {first_year}, where weekdays and holidays differ. "
            "Pass the year of its first line, as in --data.year=2024."
        )
    days = parts[1] + " " + parts[0] + " " + (first_year + years).astype(TEXT)
    table.cells.loc[parts.index, "time"] = days + " " + parts[2]
