"""From a path or a DataFrame to tables, whatever the format."""

import hashlib
import io
import os
import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TypeAlias

import pandas as pd
import pyarrow as pa

from nsplightning.datamodules.readers import benchmarks, limits
from nsplightning.datamodules.readers.archives import ZIP_MARKS, Unpacker, is_workbook
from nsplightning.datamodules.readers.arrays import NPY_MARK, read_arrays
from nsplightning.datamodules.readers.catalogs import XML_START, read_quakeml
from nsplightning.datamodules.readers.encoding import decode
from nsplightning.datamodules.readers.folders import PICKLE_SUFFIXES, choose_files, list_files, plain_name
from nsplightning.datamodules.readers.layouts import read_text
from nsplightning.datamodules.readers.options import ReadOptions
from nsplightning.datamodules.readers.table import Table
from nsplightning.datamodules.readers.workbook import read_workbook
from nsplightning.errors import InputError
from nsplightning.numerics.progress import progress_bar

Source: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | pd.DataFrame

MOST_NESTED_ARCHIVES = 2


def load_tables(source: Source, options: ReadOptions) -> list[Table]:
    if isinstance(source, pd.DataFrame):
        limits.check_rows("The DataFrame", len(source))
        tables = [_frame_table("The DataFrame", source, first_row=0)]
    else:
        given = [source] if isinstance(source, str | os.PathLike) else source
        paths = [file for path in given for file in list_files(path, only_plain=options.is_legacy)]
        progress = progress_bar("Reading", over=paths, unit="file")
        tables = [table for path in progress for table in _load_file(path, options)]
    if not tables:
        raise InputError("No file was named. Pass the path of a file of events.")
    for table in tables:
        table.skip_bad_rows = options.skip_bad_rows
    return tables


def _load_file(path: Path, options: ReadOptions) -> list[Table]:
    name = str(path)
    try:
        limits.check_bytes(name, path.stat().st_size)
        with path.open("rb") as file:
            # A pipe has no size to check beforehand.
            data = file.read() if path.is_file() else file.read(limits.MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{name}: {error.strerror}. Pass the path of a file or folder of events.") from None
    limits.check_bytes(name, len(data))
    tables = _unpack(name, data, Unpacker(name), options)
    checksum = hashlib.sha256(data).hexdigest()
    for table in tables:
        table.facts["sha256"] = checksum
    return tables


def _unpack(name: str, data: bytes, unpacker: Unpacker, options: ReadOptions, depth: int = 0) -> list[Table]:
    """An archive is read like a folder."""
    data = unpacker.decompress(data)
    members = None if is_workbook(data) else unpacker.members(data, partial(_choose_members, name))
    if members is None:
        tables = _parse(name, data, options)
    elif all(content.startswith(NPY_MARK) for content in members.values()):
        tables = [read_arrays(name, members)]
    elif depth == MOST_NESTED_ARCHIVES:
        raise InputError(f"{name} is an archive within other archives. Unpack it yourself.")
    else:
        tables = [
            table
            for member, content in members.items()
            for table in _unpack(f"{name}/{member}", content, unpacker, options, depth + 1)
        ]
    if len(tables) == 1:
        tables[0].split = benchmarks.SPLIT_NAMES.get(plain_name(name).stem.lower(), tables[0].split)
    return tables


def _choose_members(archive: str, names: list[str]) -> list[str]:
    is_npz = names and all(name.endswith(".npy") for name in names)
    return names if is_npz or len(names) == 1 else choose_files(archive, names)


def _parse(name: str, data: bytes, options: ReadOptions) -> list[Table]:
    """Choose the format by the content, since names often mislead."""
    if data.startswith(b"PAR1"):
        return [_read_parquet(name, data)]
    if data.startswith(ZIP_MARKS):
        return [read_workbook(name, data, options)]
    if data.startswith(NPY_MARK):
        return [read_arrays(name, {name: data})]
    if re.match(rb"\x80[\x02-\x05]", data) or plain_name(name).suffix.lower() in PICKLE_SUFFIXES:
        return benchmarks.read_pickle(name, data)
    text, guessed = decode(name, data, options.encoding)
    if re.match(r'\s*(\[\s*[{\[\]]|\{\s*["}])', text):
        tables = benchmarks.read_json(name, text)
    elif XML_START.match(text):
        tables = [read_quakeml(name, text)]
    elif benchmarks.CASCADE_START.match(text):
        tables = [benchmarks.read_cascade(name, text)]
    else:
        tables = [read_text(name, text, options)]
    if guessed:
        tables[0].note(
            f"it is not UTF-8, and was read as {guessed}. If names look wrong, pass --data.encoding."
        )
    return tables


def _read_parquet(name: str, data: bytes) -> Table:
    import pyarrow.parquet  # Slow to import, and seldom needed.

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        limits.check_rows(name, file.metadata.num_rows)
        return _frame_table(name, file.read().to_pandas(), first_row=1)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name} is not a readable Parquet file ({error}). Export it again.") from None


def _frame_table(name: str, frame: pd.DataFrame, first_row: int) -> Table:
    if isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None:
        frame = frame.rename_axis("datetime")
    levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
    cells = frame.reset_index(levels) if levels else frame
    cells = cells.set_axis(pd.RangeIndex(first_row, first_row + len(cells))).rename(columns=str)
    return Table(name, cells)
