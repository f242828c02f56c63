"""From a path or a DataFrame to tables, whatever the format."""

import hashlib
import io
import json
import os
import re
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
import pyarrow as pa
import shapely

from nsplightning.datamodules.readers import limits
from nsplightning.datamodules.readers.formats import benchmarks
from nsplightning.datamodules.readers.formats.archives import ZIP_MARKS, Unpacker, is_workbook
from nsplightning.datamodules.readers.formats.arrays import NPY_MARK, read_arrays
from nsplightning.datamodules.readers.formats.catalogs import XML_START, read_quakeml
from nsplightning.datamodules.readers.formats.encoding import DAMAGED, decode
from nsplightning.datamodules.readers.formats.folders import (
    PICKLE_SUFFIXES,
    choose_files,
    list_files,
    plain_name,
)
from nsplightning.datamodules.readers.formats.gis import (
    MARK_BYTES,
    Features,
    gis_suffix,
    read_features,
    sidecars_of,
)
from nsplightning.datamodules.readers.formats.gis import SUFFIXES as MAP_SUFFIXES
from nsplightning.datamodules.readers.formats.layouts import read_text
from nsplightning.datamodules.readers.formats.spikes import read_spikes, spike_files
from nsplightning.datamodules.readers.formats.workbook import read_workbook
from nsplightning.datamodules.readers.options import ReadOptions
from nsplightning.datamodules.readers.places.points import with_points
from nsplightning.datamodules.readers.table import Table
from nsplightning.errors import InputError
from nsplightning.numerics.progress import progress_bar

Source: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | pd.DataFrame

MOST_NESTED_ARCHIVES = 2


def load_tables(source: Source, options: ReadOptions) -> list[Table]:
    if isinstance(source, pd.DataFrame):
        limits.check_rows("The DataFrame", len(source))
        geometry = getattr(source, "active_geometry_name", None)  # as a GeoDataFrame has
        tables = [_frame_table("The DataFrame", source, 0, options, geometry, geometry and source.crs)]
    else:
        given = [source] if isinstance(source, str | os.PathLike) else source
        paths = [file for path in given for file in _list_sources(Path(path).expanduser(), options)]
        progress = progress_bar("Reading", over=paths, unit="file")
        tables = [table for path in progress for table in _load_file(path, options)]
    if not tables:
        raise InputError("No file was named. Pass the path of a file of events.")
    return _prepared(tables, options)


def parse_tables(name: str, data: bytes, options: ReadOptions) -> list[Table]:
    """Those of a file's content, which is not packed."""
    return _prepared(_parse(name, data, {}, options), options)


def _prepared(tables: list[Table], options: ReadOptions) -> list[Table]:
    for table in tables:
        table.skip_bad_rows = options.skip_bad_rows
        if options.reader_version >= 3:
            _flatten(table)
    return tables


def holds_map(path: Path) -> bool:
    """Whether a file is that of a map program, or a zip archive with one."""
    if zipfile.is_zipfile(path):
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            return any(name.lower().endswith(MAP_SUFFIXES) for name in archive.namelist())
    with path.open("rb") as file:
        return bool(gis_suffix(file.read(MARK_BYTES)))


def load_outlines(path: Path, *, or_points: bool = False) -> Features:
    """The polygons of a map's file, which may be zipped. With `or_points`, its points if it has none."""
    name, data = str(path), read_bytes(path)
    members = Unpacker(name).members(data, partial(_choose_members, name, ReadOptions()))
    members = members or {name: data, **_sidecars(path)}
    maps = [
        member
        for member, content in members.items()
        if gis_suffix(content) and not member.lower().endswith(".shx")
    ]
    if len(maps) != 1:
        raise InputError(f"{name} holds {len(maps)} maps that can be read. Pass one, or export it again.")
    data = members.pop(maps[0])
    return read_features(name, data, members, None, dimensions=(2, 0) if or_points else (2,))


def _list_sources(path: Path, options: ReadOptions) -> list[Path]:
    """The files to read. A spike sorter's folder is one source."""
    is_sorted = options.reader_version >= 3 and path.is_dir() and spike_files(_names_in(path))
    return [path] if is_sorted else list_files(path, only_plain=options.is_legacy)


def _names_in(folder: Path) -> list[str]:
    return [entry.name for entry in folder.glob("*")]


def _sidecars(path: Path) -> dict[str, bytes]:
    names = sidecars_of(path.name, _names_in(path.parent)) if path.suffix.lower() == ".shp" else []
    return {name: read_bytes(path.with_name(name)) for name in sorted(names)}


def read_bytes(path: Path) -> bytes:
    try:
        limits.check_bytes(str(path), path.stat().st_size)
        with path.open("rb") as file:
            # A pipe has no size to check beforehand.
            data = file.read() if path.is_file() else file.read(limits.MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Pass the path of a file or folder of events.") from None
    limits.check_bytes(str(path), len(data))
    return data


def _load_file(path: Path, options: ReadOptions) -> list[Table]:
    name = str(path)
    if path.is_dir() and (files := spike_files(_names_in(path))):
        data, others = b"", {file: read_bytes(path / file) for file in files.values()}
        tables = [read_spikes(name, others)]
    else:
        data, others = read_bytes(path), _sidecars(path)
        tables = _unpack(name, data, others, Unpacker(name), options)
    checksum = hashlib.sha256(b"".join([data, *others.values()])).hexdigest()
    for table in tables:
        table.facts["sha256"] = checksum
    return tables


def _unpack(
    name: str,
    data: bytes,
    sidecars: dict[str, bytes],
    unpacker: Unpacker,
    options: ReadOptions,
    depth: int = 0,
) -> list[Table]:
    """An archive is read like a folder."""
    data = unpacker.decompress(data)
    members = None if is_workbook(data) else unpacker.members(data, partial(_choose_members, name, options))
    if members is None:
        tables = _parse(name, data, sidecars, options)
    elif options.reader_version >= 3 and spike_files(list(members)):
        tables = [read_spikes(name, members)]
    elif all(content.startswith(NPY_MARK) for content in members.values()):
        tables = [read_arrays(name, members)]
    elif depth == MOST_NESTED_ARCHIVES:
        raise InputError(f"{name} is an archive within other archives. Unpack it yourself.")
    else:
        beside = {member: {n: members[n] for n in sidecars_of(member, list(members))} for member in members}
        tables = [
            table
            for member, content in members.items()
            if not any(member in own for own in beside.values())
            for table in _unpack(f"{name}/{member}", content, beside[member], unpacker, options, depth + 1)
        ]
    if len(tables) == 1:
        tables[0].split = benchmarks.SPLIT_NAMES.get(plain_name(name).stem.lower(), tables[0].split)
    return tables


def _choose_members(archive: str, options: ReadOptions, names: list[str]) -> list[str]:
    if options.reader_version >= 3 and (files := spike_files(names)):
        return list(files.values())
    is_npz = names and all(name.endswith(".npy") for name in names)
    chosen = names if is_npz or len(names) == 1 else choose_files(archive, names)
    return chosen + [sidecar for name in chosen for sidecar in sidecars_of(name, names)]


def _parse(name: str, data: bytes, sidecars: dict[str, bytes], options: ReadOptions) -> list[Table]:
    """Choose the format by the content, since names often mislead."""
    if gis_suffix(data):
        features = read_features(name, data, sidecars, options.sheet, dimensions=(0,))
        return [with_points(name, *features, is_pattern=not options.reads_times)]
    if data.startswith(b"PAR1"):
        return [_read_parquet(name, data, options)]
    if data.startswith(ZIP_MARKS):
        return [read_workbook(name, data, options)]
    if data.startswith(NPY_MARK):
        table = read_arrays(name, {name: data})
        is_whole = all(dtype.kind in "iu" for dtype in table.cells.dtypes)
        is_named = re.search("spike|sample", plain_name(name).name.lower())
        table.counts_samples = bool(is_whole and is_named and options.reader_version >= 3)
        return [table]
    if re.match(rb"\x80[\x02-\x05]", data) or plain_name(name).suffix.lower() in PICKLE_SUFFIXES:
        return benchmarks.read_pickle(name, data)
    text, guessed = decode(name, data, options.encoding)
    if re.match(r'\s*(\[\s*[{\[\]]|\{\s*["}])', text):
        tables = benchmarks.read_json(name, text, options)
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


def _read_parquet(name: str, data: bytes, options: ReadOptions) -> Table:
    import pyarrow.parquet  # Slow to import, and seldom needed.

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        limits.check_rows(name, file.metadata.num_rows)
        frame = file.read().to_pandas()
        geo = json.loads((file.metadata.metadata or {}).get(b"geo", "{}"))  # GeoParquet's account of itself
        column = geo.get("primary_column")
        crs = column and geo["columns"][column].get("crs")
    except (pa.ArrowException, OSError, ValueError, KeyError) as error:
        raise InputError(f"{name} is not a readable Parquet file ({error}). Export it again.") from None
    return _frame_table(name, frame, 1, options, column, crs)


def _frame_table(
    name: str, frame: pd.DataFrame, first_row: int, options: ReadOptions, geometry: str | None, crs: Any
) -> Table:
    """`geometry` is the header of a column of shapes in the system `crs`, if the source declares one."""
    if isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None:
        frame = frame.rename_axis("datetime")
    levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
    cells = frame.reset_index(levels) if levels else frame
    cells = cells.set_axis(pd.RangeIndex(first_row, first_row + len(cells))).rename(columns=str)
    if geometry is None or options.reader_version < 3:
        return Table(name, _without_bytes(cells))
    shapes = [_shape(cell) for cell in cells[geometry]]
    cells = _without_bytes(pd.DataFrame(cells.drop(columns=geometry)))
    return with_points(name, cells, shapes, crs, is_pattern=not options.reads_times)


def _shape(cell: Any) -> Any:
    """GeoParquet holds well-known binary, or x and y."""
    if isinstance(cell, dict):
        return shapely.Point(cell["x"], cell["y"])
    if isinstance(cell, bytes):
        return shapely.from_wkb(cell, on_invalid="ignore")
    return cell if shapely.is_geometry(cell) else None


def _first_value(cells: pd.Series) -> Any:
    """Of a column of Python objects, the first that is there."""
    return next(iter(cells.dropna()), None) if cells.dtype == object else None


def _without_bytes(cells: pd.DataFrame) -> pd.DataFrame:
    """Bytes that are no text, such as well-known binary, become hexadecimal."""
    for position in range(cells.shape[1]):
        if isinstance(_first_value(cells.iloc[:, position]), bytes):
            cells.isetitem(position, cells.iloc[:, position].map(_text_of_bytes))
    return cells


def _text_of_bytes(cell: Any) -> Any:
    if not isinstance(cell, bytes):
        return cell
    text = cell.decode(errors="replace")
    return text if text.isprintable() and DAMAGED not in text else cell.hex()


def _flatten(table: Table) -> None:
    """Give the members of nested objects columns of their own, such as "location.latitude"."""
    for column in table.distinct_headers():
        cells = table.cells[column]
        if isinstance(first := _first_value(cells), dict) and "coordinates" not in first:
            inner = pd.json_normalize([own if isinstance(own, dict) else {} for own in cells], max_level=3)
            inner = inner.set_axis(cells.index).add_prefix(f"{column}.")
            table.cells = pd.concat([table.cells.drop(columns=column), inner], axis=1)
            table.facts.setdefault("nested", []).extend(inner.columns)
