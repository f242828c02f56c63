"""How a text file is laid out: what sets its columns apart, and whether they have a header."""

import re

import numpy as np
import pandas as pd

from nsplightning.datamodules.readers import limits
from nsplightning.datamodules.readers.formats.aligned import split_aligned, split_lines, split_words
from nsplightning.datamodules.readers.formats.delimited import (
    HEADER_SEARCH_ROWS,
    build_table,
    find_header,
    first_rows,
    key_columns,
    missing_header,
    read_delimited,
)
from nsplightning.datamodules.readers.formats.headerless import is_data, name_columns
from nsplightning.datamodules.readers.formats.plain_logs import read_plain_log
from nsplightning.datamodules.readers.numbers import NUMBER_LIKE
from nsplightning.datamodules.readers.options import ReadOptions
from nsplightning.datamodules.readers.places.points import is_point
from nsplightning.datamodules.readers.table import TEXT, Table, safe_advice
from nsplightning.datamodules.readers.times.spellings import could_be_date
from nsplightning.errors import InputError

DELIMITERS = "\t,;|"
COMMENT = r"(?m)^[ \t]*[#%](?!N/A|[A-Z/0]+[!?]).*$"  # "#DIV/0!" begins a row of data.
HEAD_CHARACTERS = 1_000_000


def read_text(name: str, text: str, options: ReadOptions) -> Table:
    limits.check_rows(name, text.count("\n") - 1)
    if log := read_plain_log(name, text, options, is_last_resort=False):
        return log
    head = text[:HEAD_CHARACTERS]
    headed, found = [], []
    for delimiter in options.delimiter or DELIMITERS:
        rows = first_rows(head, delimiter)
        if (position := find_header(rows, options)) is not None:
            headed.append((sum(map(bool, rows[position])), position, delimiter, rows))
    is_split = any(width > 1 for width, *_ in headed)
    for width, position, delimiter, rows in headed:
        is_exact = bool(key_columns(rows[position], options))
        # A line that no delimiter splits also speaks of times, so it must prove to be one column.
        if is_split or _is_one_column(rows[position + 1 :]):
            found.append((width, is_exact, position, delimiter))
        elif is_exact:
            found.append((0, is_exact, position, delimiter))
    width, _, position, delimiter = max(found, key=lambda layout: layout[:2], default=(0, False, None, ""))
    if (
        width == 0
        and options.delimiter in (None, " ")
        and (table := _read_aligned(name, text, options, is_sure=not found))
    ):
        return table
    if found:
        return read_delimited(name, text, delimiter, position, options)
    if table := _read_under_any_header(name, text, options):
        return table
    if (table := _read_headerless(name, text, options)) is None:
        if log := read_plain_log(name, text, options, is_last_resort=True):
            return log
        raise missing_header(name, re.split(r"[\r\n]", head.strip(), maxsplit=1)[0], options)
    name_columns(table, options)
    return table


def _is_one_column(rows: list[list[str]]) -> bool:
    """Whether most of the rows hold one date or number, and nothing else."""
    rows = [row for row in rows if "".join(row).strip()]
    text = pd.Series([row[0].strip() for row in rows if not "".join(row[1:]).strip()], dtype=TEXT)
    is_number = text.str.fullmatch(NUMBER_LIKE) & ~text.str.contains(r" (?:\d{0,2}|\d{4,})(?:\D|$)|[.,]\d* ")
    return bool(2 * (could_be_date("The file", text) | is_number).sum() >= len(rows))


def _read_under_any_header(name: str, text: str, options: ReadOptions) -> Table | None:
    """A table whose header has no usual word, but stands right above the first row with a date or a point."""
    if options.reader_version < 3 or options.time_column is not None:
        return None
    for delimiter in options.delimiter or DELIMITERS:
        rows = [(n, row) for n, row in enumerate(first_rows(text[:HEAD_CHARACTERS], delimiter)) if any(row)]
        cells = pd.Series([row for _, row in rows], dtype=object).explode().astype(TEXT).str.strip()
        flat = cells.reset_index(drop=True)
        is_key = could_be_date(name, flat) if options.reads_times else is_point(flat)
        for first in cells.index[is_key.to_numpy(dtype=bool)].unique():
            (position, header), row = rows[first - 1], rows[first][1]
            if len(row) == 1 and re.search(rf"[\d#%{DELIMITERS}]", header[0]):
                break  # It is a comment, a row, or a header that another delimiter splits.
            if first and len(header) == len(row):
                if is_data(header):
                    break
                for above, cells_above in reversed(rows[: first - 1]):  # The first rows may be bad ones.
                    is_full = len(cells_above) == len(row) > 1 and all(cells_above)
                    if above + 1 == position and is_full and not cells_above[0].startswith(("#", "%")):
                        position = above
                return read_delimited(name, text, delimiter, position, options)
    return None


def _read_aligned(name: str, text: str, options: ReadOptions, *, is_sure: bool) -> Table | None:
    """A table under a header whose words are set apart by spaces. If `is_sure`, no other reading is left."""
    head = split_lines(text[:HEAD_CHARACTERS])[:HEADER_SEARCH_ROWS]
    words = [split_words(line) for line in head]
    given = (
        options.time_column
        if isinstance(options.time_column, str)
        else "".join((options.time_column or [])[:1])
    )
    position = find_header(
        words, ReadOptions(time_column=split_words(given)[0]) if " " in given.strip() else options
    )
    if position is None or len(words[position]) < 2 or (not is_sure and options.time_format):
        return None
    if is_data(next(filter(None, words[position:]))):
        return None
    lines = split_lines(text)[position:]
    rows = split_aligned(lines)
    if rows is None:
        if not is_sure or re.search("[,;|]", lines[0]):
            return None
        rows = _refuse_ragged(name, lines, position, options)
    table = build_table(name, [[]] * position + rows, position, options)
    table.delimiter = " "
    return table


def _refuse_ragged(name: str, lines: list[str], position: int, options: ReadOptions) -> list[list[str]]:
    """No cell of a row with too few or too many can be trusted. If allowed, mark such rows as overlong."""
    rows = [split_words(line) for line in lines]
    width = len(rows[0])
    ragged = [index for index, row in enumerate(rows) if row and len(row) != width]
    if ragged and not options.skip_bad_rows:
        raise InputError(
            f"{name}, row {position + ragged[0] + 1}: spaces split it into {len(rows[ragged[0]])} cells, "
            f"not {width}. "
            + safe_advice(
                "Fix the row or save the file as CSV, or pass --data.skip_bad_rows=true.",
                np.isin(np.arange(len(rows)), ragged),
            )
        )
    for index in ragged:
        rows[index] = [""] * width + [lines[index]]
    return rows


def _read_headerless(name: str, text: str, options: ReadOptions) -> Table | None:
    text = re.sub(COMMENT, "", text.replace("\r\n", "\n").replace("\r", "\n"))
    head = text[:HEAD_CHARACTERS]
    whole = [[line.strip('" ')] for line in head.split("\n")[:HEADER_SEARCH_ROWS]]
    first = next(filter(any, whole), [])
    if not first:
        return None
    # "March 13, 2021" is one cell, but "1,2" may be two.
    if (
        options.delimiter is None
        and options.reads_times
        and is_data(first)
        and _is_one_column(whole)
        and not re.fullmatch(r"[\d.,]+,\d+", first[0])
    ):
        return read_delimited(name, text, "\t", None, options)
    for delimiter in options.delimiter or "\t;|,":
        row = next(filter(any, first_rows(head, delimiter)), [])
        if (
            (len(row) > 1 or options.delimiter)
            and delimiter != " "
            and not (delimiter == "," and options.decimal == ",")
        ):
            return read_delimited(name, text, delimiter, None, options) if is_data(row) else None
    lines = split_lines(text)
    start = next((index for index, line in enumerate(lines) if line), 0)
    if not is_data(split_words(lines[start])):
        return None
    rows = split_aligned(lines[start:], has_header=False) or _refuse_ragged(
        name, lines[start:], start, options
    )
    table = build_table(name, [[]] * start + rows, None, options)
    table.delimiter = " "
    return table
