"""Other columns that could be the events' times as well as those that were found."""

import re
import warnings
from contextlib import suppress

import pandas as pd

from nsplightning.datamodules.readers.options import ReadOptions
from nsplightning.datamodules.readers.table import Table, column_key, sample_of
from nsplightning.datamodules.readers.times.headers import read_header, words_of
from nsplightning.datamodules.readers.times.joining import DAY, TimeColumns, join_columns
from nsplightning.datamodules.readers.times.parsing import parse_times
from nsplightning.errors import InputError

EVENT_WORD = r"event|incident|observ.*|occ|occur.*|onset"
# Words for what happens to an event or its record later, or is no event at all.
RECORD_WORDS = (
    "added birth close closed completed created due edited end ended entered expiry export finish identified "
    "import imported ingest ingested inserted interpreted last load loaded logged modified processed "
    "published received report reported resolved stop submitted sync synced update updated upload uploaded"
)
SAMPLE_ROWS = 200


def better_column(table: Table, found: TimeColumns, options: ReadOptions) -> str | None:
    """A column to read in place of those found. Any that disagrees with the one that is read is named."""
    rivals = [
        column
        for column in table.distinct_headers()
        if column not in found.all and read_header(column).kind and not _speaks_of_record(column)
    ]
    if _speaks_of_event(found.day[0]):
        rivals = [rival for rival in rivals if _speaks_of_event(rival)]
    rows = sample_of(table.cells[found.day[0]]).index
    rows = rows[:: max(1, len(rows) // SAMPLE_ROWS)]
    if not rivals or (ours := _dates(table, rows, found, options)) is None:
        return None
    for rival in rivals:
        if (theirs := _dates(table, rows, TimeColumns([rival], []), options)) is None:
            continue
        lead = (ours - theirs).dropna()
        if (lead.abs() > 1.5 * DAY).mean() > 0.25:  # No zone and no clock explains so much.
            is_own = _speaks_of_event(rival) or not read_header(rival).stem
            is_upload = column_key(found.day[0]) == "timestamp" or _speaks_of_record(found.day[0])
            is_better = is_own and is_upload and (lead > -DAY).mean() > 0.9
            read, other = ([rival], found.all) if is_better else (found.all, [rival])
            table.note(
                f"its times were read from {read}, and {other} gives other dates. Settle it with "
                f"--data.time_column={','.join(read)!r} or --data.time_column={','.join(other)!r}."
            )
            return rival if is_better else None
        has_more = len(found.day) > 1 and not found.clock and (theirs % DAY).nunique() > 2
        if has_more and theirs.notna().all() and len(theirs) == len(rows):
            return rival
    return None


def _speaks_of_event(column: str) -> bool:
    return any(re.fullmatch(EVENT_WORD, word) for word in words_of(column))


def _speaks_of_record(column: str) -> bool:
    return bool(set(RECORD_WORDS.split()) & (read_header(column).stem | set(words_of(column))))


def _dates(table: Table, rows: pd.Index, columns: TimeColumns, options: ReadOptions) -> pd.Series | None:
    """Those of some rows, in seconds; or None if the columns hold none. The table is left as it is."""
    trial = Table(table.name, table.cells.loc[rows, columns.all], skip_bad_rows=True)
    with warnings.catch_warnings(action="ignore"), suppress(InputError):
        column, plain = join_columns(trial, columns, ReadOptions(day_first=options.day_first, dst="earlier"))
        times = parse_times(trial, column, plain)
        if times.spelling != "number" and 2 * times.values.count() > len(rows):
            return times.values
    return None
