"""Excel workbooks."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any

from nsplightning.datamodules.readers import limits
from nsplightning.datamodules.readers.formats.delimited import (
    HEADER_SEARCH_ROWS,
    build_table,
    find_header,
    key_columns,
    missing_header,
)
from nsplightning.datamodules.readers.formats.headerless import is_data, name_columns
from nsplightning.datamodules.readers.options import ReadOptions
from nsplightning.datamodules.readers.table import Table
from nsplightning.errors import InputError


def read_workbook(name: str, data: bytes, options: ReadOptions) -> Table:
    import openpyxl  # Slow to import, and seldom needed.

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            limits.check_bytes(f"{name}, unpacked,", sum(member.file_size for member in archive.infolist()))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # They concern styles, which are not read.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            return _read_sheet(name, {sheet.title: sheet for sheet in book.worksheets}, options)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise.
        raise InputError(
            f"{name} is not a readable xlsx workbook ({error}). Save it as xlsx or CSV."
        ) from None


def _read_sheet(name: str, sheets: dict[str, Any], options: ReadOptions) -> Table:
    if options.sheet is not None:
        if options.sheet not in sheets:
            raise InputError(
                f"{name} has no sheet {options.sheet!r}. Pass --data.sheet as one of {list(sheets)}."
            )
        sheets = {options.sheet: sheets[options.sheet]}
    heads = {title: list(islice(_rows(sheet), HEADER_SEARCH_ROWS)) for title, sheet in sheets.items()}
    headers = {title: at for title, rows in heads.items() if (at := find_header(rows, options)) is not None}
    exact = {title: at for title, at in headers.items() if key_columns(heads[title][at], options)}
    headers = exact or headers
    if not headers and len(heads) == 1 and is_data(next(filter(any, *heads.values()), [])):
        table = build_table(name, _rows(*sheets.values()), None, options)
        name_columns(table, options)
        return table
    if not headers:
        filled = (", ".join(row) for rows in heads.values() for row in rows if any(row))
        raise missing_header(name, next(filled, ""), options)
    if len(headers) > 1:
        raise InputError(f"{name} has events on the sheets {list(headers)}. Choose one with --data.sheet.")
    [(title, position)] = headers.items()
    table = build_table(name, _rows(sheets[title]), position, options)
    table.facts["sheet"] = title
    return table


def _rows(sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # Some writers declare too small a range, and rows past it would be lost.
    for row in sheet.iter_rows(values_only=True):
        yield ["" if value is None else str(value) for value in row]
