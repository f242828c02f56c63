"""Which column says for how many events a row stands."""

import re

import numpy as np
import pandas as pd

from nsplightning.datamodules.readers.lookalikes import NAMES
from nsplightning.datamodules.readers.magnitudes import UNKNOWN
from nsplightning.datamodules.readers.numbers import parse_numbers, plain_floats
from nsplightning.datamodules.readers.options import NO_COLUMN, ReadOptions
from nsplightning.datamodules.readers.recording.bins import find_step
from nsplightning.datamodules.readers.table import Table, as_text, sample_of
from nsplightning.datamodules.readers.times.headers import read_header, words_of
from nsplightning.datamodules.readers.times.parts import split_part

EVENTS = "events?|occurrences?|incidents?|records?"
COUNT_NAME = (
    rf"(?:total |(?:{EVENTS}) ?)?(?:counts?|cnt)|(?:n|num|no|number|count) ?(?:of )?(?:{EVENTS})|"
    "occurrences|anzahl"
)
# These may as well describe one event, as "retweet_count" does, so they need a regular clock too.
LOOSE_COUNT_NAME = r".*(?:counts?|cnt)|(?:n|num|nb|no of|number|count|total)(?: .*)?|.*(?:cases|events|total)"
NO_COUNT_NAME = (
    rf"{NAMES['sequence']}|{NAMES['type']}|.* (?:id|code)|index|unnamed.*|channel|.*(?:epsg|srid|zone)|"
)
FEWEST_REGULAR_ROWS = 10  # Fewer rows are evenly spaced by chance, or by hand.
FEWEST_RUNNING = 8  # So many distinct counts are not in order by chance.
SHARE_UNIQUE = 0.9  # of the rows of a table of counts, which has one for each bin
SHARE_WHOLE = 0.9  # The few other cells are refused by their rows.
COARSE_SECONDS = 3600  # Times on whole hours may label bins, however many are missing.


def read_counts(
    table: Table, frame: pd.DataFrame, used: list[str], options: ReadOptions
) -> tuple[str | None, pd.Series]:
    """The column of counts, if there is one, and each row's count. Without one, they are NaN.

    Args:
        frame: The rows' times, sequences, types and places.
        used: The headers that have another role.
    """
    column = None
    if options.count_column not in (None, NO_COLUMN):
        column = table.require("count_column", str(options.count_column))
    elif options.count_column is None and options.reader_version >= 3 and not table.benchmark:
        column = _find_column(table, frame, used, options)
    if column is None:
        return None, pd.Series(np.nan, table.cells.index)
    counts = _numbers(table, column, options)
    table.drop(_is_unknown(table, column) & frame["recorded_time"].notna(), f"{column} is empty")
    way_out = "Fix the row, or pass --data.count_column=none to read each row as one event."
    is_wrong = ~_is_count(counts) & frame["recorded_time"].notna()
    table.reject(is_wrong, column, "is not a count, which is a whole number from 0 up", way_out)
    return column, counts


def _find_column(table: Table, frame: pd.DataFrame, used: list[str], options: ReadOptions) -> str | None:
    others = [h for h in table.distinct_headers() if h not in used and " + " not in h]
    if table.count_column in others:
        return table.count_column
    for column in _named(others, COUNT_NAME):
        if not (fault := _fault(table, column, options)):
            return column
        table.note(f"column {column!r} {fault}, so each row is read as one event. {_settle(column)}")
        return None
    if not options.reads_times or not others:
        return None
    rows = frame.loc[table.cells.index].dropna(subset="recorded_time")
    is_table = len(rows) >= FEWEST_REGULAR_ROWS and find_step(rows).is_complete and _is_unique(rows)
    named = _named(others, LOOSE_COUNT_NAME)
    if not is_table and not (named and (rows["recorded_time"] % COARSE_SECONDS == 0).all()):
        return None
    if is_table:
        others = [header for header in others if header in named or _could_name_counts(table, header)]
    found = [column for column in (others if is_table else named) if not _fault(table, column, options)]
    found = [column for column in found if table.cells[column].nunique() > (1 if column in named else 2)]
    found = [column for column in found if column in named] or found
    numeric = [column for column in others if plain_floats(sample_of(table.cells[column])).notna().any()]
    if is_table and len(found) == 1 and (found[0] in named or set(numeric) <= set(found)):
        return found[0]
    if found:
        table.note(
            f"column {' or '.join(map(repr, found[:5]))} could hold counts, but each row is read as one "
            f"event. {_settle(found[0])}"
        )
    return None


def _named(headers: list[str], pattern: str) -> list[str]:
    return [header for header in headers if re.fullmatch(pattern, " ".join(words_of(header)))]


def _could_name_counts(table: Table, header: str) -> bool:
    """Not if it names a time, a measure in some unit, a coordinate, a type or the like."""
    is_other = _named([header], NO_COUNT_NAME) or header in table.facts.get("unread_places", [])
    return not (is_other or split_part(header)[0] or read_header(header).kind or read_header(header).unit)


def _is_unique(rows: pd.DataFrame) -> bool:
    keys = rows.filter(["sequence", "recorded_time", "type", "east", "north"])
    return bool((~keys.duplicated()).mean() >= SHARE_UNIQUE)


def _fault(table: Table, column: str, options: ReadOptions) -> str | None:
    """Why a column that nobody asked for is not taken for counts."""
    values = _numbers(table, column, options)[~_is_unknown(table, column)]
    if values.empty or _is_count(values).mean() < SHARE_WHOLE:
        return "does not hold whole numbers from 0 up"
    is_ordered = values.is_monotonic_increasing or values.is_monotonic_decreasing
    if is_ordered and values.nunique() >= FEWEST_RUNNING:
        return "only rises or falls, like a running total"
    return None


def _numbers(table: Table, column: str, options: ReadOptions) -> pd.Series:
    """Counts have no decimals, so "1,234" is over a thousand. So is "1.234" in a European file."""
    is_european = table.delimiter == ";" and not as_text(table.cells[column]).str.endswith(".0").any()
    return parse_numbers(table, column, options.decimal or table.decimal or ("," if is_european else "."))


def _is_count(values: pd.Series) -> pd.Series:
    return (values >= 0) & (values % 1 == 0)


def _is_unknown(table: Table, column: str) -> pd.Series:
    return as_text(table.cells[column]).str.lower().isin(UNKNOWN)


def _settle(column: str) -> str:
    return f"Settle it with --data.count_column={column!r} or --data.count_column=none."
