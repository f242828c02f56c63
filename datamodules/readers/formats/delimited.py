"""CSV and its relatives: finding the header, and splitting rows into cells."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from nsplightning.datamodules.readers import limits
from nsplightning.datamodules.readers.options import ReadOptions
from nsplightning.datamodules.readers.places.place_columns import NAME_PLACES, place_positions
from nsplightning.datamodules.readers.table import (
    SKIP_HINT,
    TEXT,
    TIME_COLUMNS,
    Table,
    matching_columns,
    numbered_headers,
    safe_advice,
)
from nsplightning.datamodules.readers.times.headers import read_header
from nsplightning.datamodules.readers.times.parts import split_part
from nsplightning.errors import InputError

HEADER_SEARCH_ROWS = 200
CHUNK_ROWS = 20_000
QUOTED = re.compile(r'"(?:[^"]|"")*"')


def read_delimited(name: str, text: str, delimiter: str, header: int | None, options: ReadOptions) -> Table:
    rows = _checked_rows(name, text, delimiter)
    if delimiter == "\t" and '"' in text and options.reader_version >= 3:
        rows = _unquoted_rows(text, header or 0) or rows
    table = build_table(name, rows, header, options)
    table.delimiter = delimiter
    if '"' in text:
        _check_quotes(table, delimiter)
    return table


def _unquoted_rows(text: str, header: int) -> Iterator[list[str]] | None:
    """Many exports never quote a cell between tabs. Each line is then a whole row, whatever quotes it has."""
    lines = re.split(r"\r\n?|\n", text)
    widths = {line.count("\t") for line in lines[header:] if line.strip()}
    if len(widths) > 1 or widths == {0}:
        return None
    return (
        [
            cell[1:-1].replace('""', '"') if QUOTED.fullmatch(cell) else cell
            for cell in map(str.strip, line.split("\t"))
        ]
        for line in lines[: None if lines[-1] else -1]
    )


def find_header(rows: list[list[str]], options: ReadOptions) -> int | None:
    """The position of the header: the widest row that names a time column and has times below it.

    A title or a line such as "Date,2024-05-01" above the table can name a time column too.
    """
    best = None
    for position, row in enumerate(rows):
        below = list(islice((other for other in rows[position + 1 :] if "".join(other).strip()), 3))
        exact = key_columns(row, options)[:1]
        for column in exact or ([] if options.time_column else _loose_matches(row, below[:1])):
            has_times = any(re.search(r"\d", "".join(other[column : column + 1])) for other in below)
            rank = (has_times, sum(bool(re.search(r"[^\W\d]", cell)) for cell in row), bool(exact))
            if best is None or rank > best[0]:
                best = (rank, position)
        if best and best[0][0] and re.match(r"\s*[-+.]?\d", "".join(row[column : column + 1])):
            break
    return best[1] if best else None


def key_columns(row: list[str], options: ReadOptions) -> list[int]:
    """The cells that mark a row as the header: that of the times, or in a pattern, that of a coordinate."""
    if not options.reads_times:
        return place_positions(row, options)
    given = options.time_column
    names = [given, *given.split(",")] if given and isinstance(given, str) else given or TIME_COLUMNS
    return matching_columns(row, names)


def _loose_matches(row: list[str], below: list[list[str]]) -> list[int]:
    """A title can speak of dates too, but it holds a number, or has none right below it."""
    if not below or any(re.match(r"\s*[-+.]?\d|.*\d:\d\d:\d\d", cell) for cell in row):
        return []
    return [
        column
        for column, (cell, value) in enumerate(zip(row, below[0], strict=False))
        if re.search(r"\d", value) and _names_time(cell, value)
    ][:1]


def _names_time(header: str, value: str) -> bool:
    part = split_part(header)[0]
    is_full_month = part == "month" and re.fullmatch(r"\d{6}", value.strip())
    return bool(read_header(header).kind or part == "year" or is_full_month)


def missing_header(name: str, first_row: str, options: ReadOptions) -> InputError:
    if not first_row.strip():
        needed = "a 'time' column" if options.reads_times else "the columns 'x' and 'y'"
        return InputError(f"{name} is empty. It needs a header with {needed}, and a row for each event.")
    if not options.reads_times:
        given = options.longitude_column or options.x_column
        needed = f"column {given!r}" if given else "columns such as longitude and latitude, or x and y"
        return InputError(f"{name} has no {needed}; it begins with {first_row[:200]!r}. {NAME_PLACES}")
    has_places = place_positions(re.split(r"[,;|\t]", first_row[:2000]), options)
    return InputError(
        f"{name} has no column {options.time_column or 'time'!r}; it begins with {first_row[:200]!r}. "
        "Pass --data.time_column with the header of its times, add a header row, or pass --data.delimiter."
        + (" For places with no times, use custom_spatial (--data.read=places)." if has_places else "")
    )


def build_table(name: str, rows: Iterable[list[str]], header: int | None, options: ReadOptions) -> Table:
    """The rows below the one at position `header`, numbered as a spreadsheet shows them.

    Without a header, the columns are numbered.
    """
    rows = iter(rows)
    if header is None:
        head = list(islice(rows, HEADER_SEARCH_ROWS))
        headers, rows = numbered_headers(len(next(filter(any, head)))), chain(head, rows)
    else:
        headers = [cell.strip() for cell in next(islice(rows, header, None))]
    width = len(headers)
    chunks, overlong, count = [], [], 0
    while chunk := list(islice(rows, CHUNK_ROWS)):
        for offset in np.flatnonzero(np.fromiter(map(len, chunk), int, len(chunk)) != width):
            row = chunk[offset]
            if "".join(row[width:]).strip():
                overlong.append(count + offset)
            chunk[offset] = row[:width] + [""] * (width - len(row))
        chunks.append(pa.array(chunk, pa.list_(pa.large_string(), width)))
        count += len(chunk)
        limits.check_rows(name, count)
    lists = pa.chunked_array(chunks, pa.list_(pa.large_string(), width))
    cells = pd.DataFrame({i: pd.array(pc.list_element(lists, i), dtype=TEXT) for i in range(width)})
    cells.index += 1 if header is None else header + 2
    table = Table(name, cells.set_axis(headers, axis=1), options.skip_bad_rows)
    if header:
        table.facts["header_row"] = header + 1
    _refuse_overlong(table, cells.index[overlong])
    return table


def _refuse_overlong(table: Table, rows: pd.Index) -> None:
    if rows.empty:
        return
    if not table.skip_bad_rows:
        raise InputError(
            f"{table.name}, row {rows[0]}: it has more cells than the header's {table.cells.shape[1]}; "
            f"a value that holds the delimiter needs quotes. "
            + safe_advice(SKIP_HINT, table.cells.index.isin(rows))
        )
    table.note(f"skipped {len(rows):,} of its rows because their cells do not fit the header.")
    table.drop(pd.Series(True, rows), "more cells than the header")


def _split(text: str, delimiter: str) -> Iterator[list[str]]:
    # StringIO would hold four bytes for each character.
    lines = io.TextIOWrapper(io.BytesIO(text.encode()), encoding="utf-8", newline="")
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def first_rows(text: str, delimiter: str) -> list[list[str]]:
    rows: list[list[str]] = []
    with suppress(csv.Error):  # The full reading names the row, if this proves to be the delimiter.
        rows.extend(islice(_split(text, delimiter), HEADER_SEARCH_ROWS))
    return rows


def _checked_rows(name: str, text: str, delimiter: str) -> Iterator[list[str]]:
    count = 0
    try:
        for row in _split(text, delimiter):
            count += 1
            yield row
    except csv.Error:
        raise _open_quote(name, count + 1) from None


def _check_quotes(table: Table, delimiter: str) -> None:
    """A stray quote swallows the rows below it, which then look like one cell of many lines."""
    width = table.cells.shape[1]
    whole_row = rf"[\r\n](?:[^\r\n]*\x{ord(delimiter):02x}){{{min(width - 1, 100)}}}"
    for _, cells in table.cells.items():
        suspects = cells[cells.str.contains(r"[\r\n]")]
        swallowed = suspects[suspects.str.contains(whole_row) & suspects.str.contains(r"[\r\n].*\d")]
        if len(swallowed):
            raise _open_quote(table.name, swallowed.index[0])


def _open_quote(name: str, row: int) -> InputError:
    return InputError(
        f"{name}, row {row}: a quote opens here and runs over the rows below. Close or remove it."
    )
