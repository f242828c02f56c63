"""From whatever a user passes as a population or as covariates to layers."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from nsplightning.datamodules.readers.covariates import with_one_spelling
from nsplightning.datamodules.readers.formats.encoding import decode
from nsplightning.datamodules.readers.formats.gis import Features, gis_suffix
from nsplightning.datamodules.readers.landscapes.layers import Cells, Formula, Layer, Shapes
from nsplightning.datamodules.readers.landscapes.plane import DEGREES, Plane
from nsplightning.datamodules.readers.landscapes.rasters import raster_address, read_raster
from nsplightning.datamodules.readers.options import NO_COLUMN, ReadOptions
from nsplightning.datamodules.readers.places.coordinates import read_coordinates
from nsplightning.datamodules.readers.places.place_columns import find_place_columns, unread_places
from nsplightning.datamodules.readers.places.points import named_crs
from nsplightning.datamodules.readers.places.regions import parse_json
from nsplightning.datamodules.readers.side_tables import column_values, load_side_table, one_table
from nsplightning.datamodules.readers.sources import holds_map, load_outlines, read_bytes
from nsplightning.datamodules.readers.table import Table, as_text, filled_cells, sample_of
from nsplightning.datamodules.readers.times.time_columns import find_time_columns
from nsplightning.errors import InputError
from nsplightning.events import PointPattern
from nsplightning.events.raster import Raster

HEAD_BYTES = 4096
GEOJSON_MARK = rb'(?s).{0,20}\{.*"(?:Feature|FeatureCollection)"'
COLUMN_OPTIONS = (("longitude_column", "latitude_column"), ("x_column", "y_column"))


def listed_sources(covariates: Any) -> list[tuple[str | None, Any]]:
    """Each source of covariates, after the name that the user gave it, if any."""
    if isinstance(covariates, Mapping):
        return [(str(name), source) for name, source in covariates.items()]
    if isinstance(covariates, str) and "," in covariates and not Path(covariates).expanduser().exists():
        covariates = [path.strip() for path in covariates.split(",")]
    if isinstance(covariates, list | tuple):
        return [(None, source) for source in covariates]
    return [] if covariates is None else [(None, covariates)]


def varies_by_place(source: Any, options: ReadOptions) -> bool:
    """Whether covariates are those of places. A table with times is of times, wherever it was measured."""
    if not options.reads_times or not isinstance(source, str | os.PathLike | pd.DataFrame):
        return True
    if not isinstance(source, pd.DataFrame):
        path = Path(source).expanduser()
        if not path.is_file():
            return False
        if raster_address(path):
            return True
    if not options.reads_places:
        return False
    try:
        find_time_columns(table := load_side_table(source, options), ReadOptions(), None)
        return table.facts.get("header_row", 0) is None and bool(unread_places(table))
    except InputError:
        pass
    if isinstance(source, pd.DataFrame):
        return bool(unread_places(Table("", source.rename(columns=str))) or _geometry_name(source))
    try:
        return holds_map(path) or _is_geojson(path) or _has_places(_table(source, options), options)
    except InputError:
        return False  # The reader of times will say what is wrong with it.


def load_layer(source: Any, role: str, plane: Plane, options: ReadOptions) -> Layer:
    """`role` names a source that has no name of its own, such as "offset"."""
    name = f"The {role}" if role in ("offset", "covariate") else f"The covariate {role!r}"
    if isinstance(source, str | os.PathLike):
        return _load_file(os.fspath(source), plane, options)
    if isinstance(source, pd.DataFrame):
        if geometry := _geometry_name(source):
            cells = pd.DataFrame(source.drop(columns=geometry))
            return _shapes(name, Features(cells, source[geometry].to_numpy(), source.crs), options)
        return _table_layer(replace(_table(source, options), name=name), plane, options)
    if isinstance(source, PointPattern):
        points = Features(pd.DataFrame(index=range(len(source))), shapely.points(source.locations), None)
        return _shapes(name, points, options)
    if callable(source):
        return Formula(name, [role], source)
    if not isinstance(source, Raster):
        if np.ndim(source := np.array(source, dtype=object)) != 2 or source.shape[0] > source.shape[1] == 2:
            raise InputError(
                f"{name} is an array of the shape {source.shape}. Pass values by x and y that span the "
                "region's bounds, a Raster, a function of x and y, or a DataFrame of places and values."
            )
        source = Raster(source, plane.file_bounds[[0, 2, 1, 3]])
    return Cells.of_raster(name, role, source)


def _load_file(name: str, plane: Plane, options: ReadOptions) -> Layer:
    path = Path(name).expanduser()
    try:
        address = raster_address(path)
    except (OSError, ValueError) as error:
        raise InputError(
            f"{name}: {getattr(error, 'strerror', error)}. Pass the path of a raster, a map's file or a "
            "table."
        ) from None
    if address:
        return read_raster(name, address)
    if holds_map(path):
        return _shapes(name, load_outlines(path, or_points=True), options)
    if _is_geojson(path):
        return _shapes(name, _read_geojson(name, path), options)
    return _table_layer(_table(name, options), plane, options)


def _geometry_name(frame: pd.DataFrame) -> str | None:
    return getattr(frame, "active_geometry_name", None)  # as a GeoDataFrame has


def _is_geojson(path: Path) -> bool:
    if path.suffix.lower() == ".geojson":
        return True
    with path.open("rb") as file:
        head = file.read(HEAD_BYTES)
    return not gis_suffix(head) and bool(re.match(GEOJSON_MARK, head))


def _read_geojson(name: str, path: Path) -> Features:
    content = parse_json(name, decode(name, read_bytes(path), None)[0], "Export it again.")
    try:
        features = content.get("features", [content])
        shapes = [own["geometry"] and shapely.geometry.shape(own["geometry"]) for own in features]
        cells = pd.DataFrame([own.get("properties") or {} for own in features], dtype=object)
    except (AttributeError, KeyError, TypeError, ValueError, shapely.errors.ShapelyError) as error:
        raise InputError(f"{name} has a feature that is no GeoJSON ({error}). Export it again.") from None
    return Features(cells, shapes, named_crs(content))


def _shapes(name: str, features: Features, options: ReadOptions) -> Shapes:
    """The polygons, or if there are none, the points. Others, such as labels, are passed over."""
    shapes = shapely.force_2d(np.array(features.geometries, dtype=object))
    dimensions = np.where(shapely.is_empty(shapes), -1, shapely.get_dimensions(shapes))
    kept = dimensions == (2 if (dimensions == 2).any() else 0)
    if not kept.any():
        raise InputError(f"{name} has neither polygons nor points. Export those.")
    corners, owners = shapely.get_coordinates(shapes, return_index=True)
    if len(wrong := owners[~np.isfinite(corners).all(axis=1)]):
        raise InputError(f"{name}, row {wrong[0] + 1}: a coordinate is no finite number. Fix that shape.")
    if not (dimensions == 2).any():
        shapes = shapely.centroid(shapes)
    cells = features.cells.rename(columns=str).set_axis(range(1, len(shapes) + 1))
    return Shapes(name, features.crs, shapes[kept], _values(Table(name, cells[kept]), options))


def _values(table: Table, options: ReadOptions) -> pd.DataFrame:
    columns = {name: column_values(table, name, options.decimal) for name in table.distinct_headers() if name}
    return with_one_spelling(pd.DataFrame(columns, table.cells.index))


def _table(source: Any, options: ReadOptions) -> Table:
    """Its places may have the usual headers, or those that were named for the events."""
    try:
        table = one_table(source, ReadOptions(read="places"))
    except InputError:
        if not (named := _named_columns(options)):
            raise
        table = one_table(source, ReadOptions(read="places", **named))
    table.drop(filled_cells(table) == 0, "empty row")
    return table


def _named_columns(options: ReadOptions) -> dict[str, Any]:
    return {
        name: getattr(options, name) for pair in COLUMN_OPTIONS for name in pair if getattr(options, name)
    }


def _own_columns(table: Table, options: ReadOptions) -> dict[str, Any]:
    named = _named_columns(options)
    return named if all(table.find(header) for header in named.values()) else {}


def _polygon_column(table: Table) -> str | None:
    for header in table.distinct_headers():
        text = sample_of(table.cells[header][:20])
        if len(text) and text.str.match(r"(?i)(?:multi)?polygon\b").all():
            return header
    return None


def _has_places(table: Table, options: ReadOptions) -> bool:
    return bool(unread_places(table) or _own_columns(table, options) or _polygon_column(table))


def _table_layer(table: Table, plane: Plane, options: ReadOptions) -> Shapes:
    if table.cells.empty:
        raise InputError(f"{table.name} has no rows. Add one for each place.")
    if column := _polygon_column(table):
        shapes = shapely.from_wkt(as_text(table.cells[column]).to_numpy(dtype=object), on_invalid="ignore")
        table.reject(
            pd.Series(shapely.is_missing(shapes), table.cells.index), column, "is no polygon", "Fix it."
        )
        return _shapes(table.name, Features(table.cells.drop(columns=column), shapes, None), options)
    # Lengths stay as they are, so that a lattice shows. The plane knows their system.
    is_geographic = plane.projection.is_geographic
    reading = ReadOptions(
        read="places",
        crs=NO_COLUMN if plane.crs else None,
        space_unit=None if is_geographic else plane.projection.unit,
        **_own_columns(table, options),
    )
    table.skip_bad_rows = options.skip_bad_rows
    try:
        columns = find_place_columns(table, reading, is_geographic)
    except InputError:
        raise InputError(
            f"{table.name} has no one pair of columns with places; its columns are "
            f"{list(table.cells.columns[:30])}. Name them x and y, or longitude and latitude."
            + ("" if options.reads_times else " Covariates in time need --data.read=both.")
        ) from None
    table.reserved = columns.all
    places = read_coordinates(table, columns, pd.Series(True, table.cells.index), reading)
    values = _values(table, options).loc[table.cells.index]
    crs = DEGREES if table.facts["space_unit"] == "degrees" else None
    return Shapes(table.name, crs, shapely.points(places.loc[values.index].to_numpy()), values)
