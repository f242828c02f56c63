"""Places that fill one cell or one geometry, and their way from any coordinate system to degrees."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import shapely

from nsplightning.datamodules.readers.numbers import PLAIN, plain_floats
from nsplightning.datamodules.readers.table import Table, as_text, column_key
from nsplightning.errors import InputError
from nsplightning.events.projection import Floats

WKB = r"0[01][0-9A-Fa-f]{40,}"
WKT = r"(?i)(?:srid=\d+;)?(?:multi)?point.*"
GEOJSON = r"""(?s)\{.*["']coordinates["'].*"""
# In brackets, an address may come first. Bare numbers need decimals, or "12,5" would be a place.
PAIR = (
    rf"(?s)^(?:.*[(\[] *({PLAIN})°? *[,; ] *({PLAIN})°? *(?:, *{PLAIN} *)?[)\]]"
    r"|(?:geo:)?([-+]?\d+\.\d+)°? *[,;/ ] *([-+]?\d+\.\d+)°?)$"
)


def is_point(text: pd.Series) -> pd.Series:
    is_pair = text.str.extract(PAIR).notna().any(axis=1)
    return is_pair | text.str.fullmatch(WKT) | text.str.fullmatch(WKB) | text.str.fullmatch(GEOJSON)


def parse_points(table: Table, column: str, *, in_degrees: bool) -> tuple[pd.DataFrame, pd.Series]:
    """Each cell's `east` and `north`, or NaN; and the coordinate system that it names, or ""."""
    text = as_text(table.cells[column])
    shapes = np.full(len(text), None)
    for pattern, parse, cells in (
        (WKB, shapely.from_wkb, text),
        (WKT, shapely.from_wkt, text.str.replace(r"(?i)^srid=\d+;", "", regex=True)),
        (GEOJSON, shapely.from_geojson, text.str.replace("'", '"')),
    ):
        marked = text.str.fullmatch(pattern).to_numpy(dtype=bool)
        shapes[marked] = parse(cells[marked].to_numpy(dtype=object), on_invalid="ignore")
    places = pd.DataFrame(_single_points(shapes), text.index, ["east", "north"])
    is_shape = text.str.fullmatch(WKT) | shapely.is_geometry(shapes)
    places.loc[~is_shape] = _pairs(table, column, text[~is_shape], in_degrees=in_degrees)
    codes = plain_floats(text.str.extract(r"(?i)^srid=(\d+);")[0].fillna(""))
    codes = codes.fillna(pd.Series(shapely.get_srid(shapes), text.index)).astype(int)
    return places, ("EPSG:" + codes.astype(str)).where(codes > 0, "")


def _pairs(table: Table, column: str, text: pd.Series, *, in_degrees: bool) -> Floats:
    """People put the latitude first and JSON the longitude, unless the header or the values say otherwise."""
    parts = text.str.extract(PAIR)
    pairs = np.column_stack([plain_floats(parts[i].fillna(parts[i + 2]).fillna("")) for i in (0, 1)])
    known = pairs[~np.isnan(pairs).any(axis=1)]
    if not (in_degrees and len(known)) or np.median(np.abs(known[:, 0])) > 90:
        return pairs
    if named := re.search(r"(lat).*(?:lon|lng)|(?:lon|lng).*lat", column.lower()):
        is_latitude_first = bool(named[1])
    elif np.median(np.abs(known[:, 1])) > 90:
        is_latitude_first = True
    else:
        is_latitude_first = not text.str.endswith("]").any()
        order = "latitude, longitude" if is_latitude_first else "longitude, latitude"
        table.note(f"column {column!r} was read as ({order}). To settle it, name it lat_lon or lon_lat.")
    return pairs[:, ::-1] if is_latitude_first else pairs


def _single_points(shapes: Any) -> Floats:
    """NaN for a shape that is not one point."""
    is_single = shapely.get_num_coordinates(shapes) == 1
    places = np.full((len(shapes), 2), np.nan)
    places[is_single] = shapely.get_coordinates(shapes[is_single])
    return places


def with_points(name: str, cells: pd.DataFrame, shapes: Any, crs: Any, *, is_pattern: bool) -> Table:
    """A table of features, with their points as `longitude` and `latitude` unless it has such columns.

    In a pattern, each point of a MultiPoint is a row.
    """
    shapes = np.array(shapes, dtype=object)
    if is_pattern and (shapely.get_num_geometries(shapes) > 1).any():
        shapes, rows = shapely.get_parts(shapes, return_index=True)
        cells = cells.iloc[rows]
    places = _single_points(shapes)
    # A site's own grid has no geodetic system.
    is_on_earth = crs is not None and coordinate_system(name, crs).geodetic_crs is not None
    places = to_degrees(name, places, crs) if is_on_earth else places
    taken = set(map(column_key, cells))
    added = {axis: places[:, i] for i, axis in enumerate(("longitude", "latitude")) if axis not in taken}
    table = Table(name, cells.assign(**added).set_axis(range(1, len(cells) + 1)))
    if is_on_earth and is_projected(name, crs):
        table.facts["crs"] = [coordinate_system(name, crs).to_string()]
    return table


def named_crs(content: Any) -> str | None:
    """The coordinate system that GeoJSON names in `crs`, or ArcGIS in `spatialReference`."""
    if not isinstance(content, Mapping):
        return None
    crs, reference = content.get("crs"), content.get("spatialReference")
    if isinstance(crs, Mapping) and isinstance(properties := crs.get("properties"), Mapping):
        return properties.get("name") or (f"EPSG:{properties['code']}" if "code" in properties else None)
    if isinstance(reference, Mapping):
        code = reference.get("latestWkid") or reference.get("wkid")
        return f"{'ESRI' if len(str(code)) > 5 else 'EPSG'}:{code}" if code else reference.get("wkt")
    return crs if isinstance(crs, str) else None


def is_projected(source: str, crs: Any) -> bool:
    return not coordinate_system(source, crs).is_geographic


def to_degrees(source: str, places: Floats, crs: Any) -> Floats:
    """Longitudes and latitudes of WGS 84, from rows that have the east first. NaN where there is none."""
    import pyproj

    system = coordinate_system(source, crs)
    if not len(places) or system.equals("EPSG:4326", ignore_axis_order=True):
        return places
    try:
        transformer = pyproj.Transformer.from_crs(system, "EPSG:4326", always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(f"{source}: {system.name!r} is no system on the Earth. Name another.") from None
    degrees = np.column_stack(transformer.transform(*places.T.tolist()))
    return np.where(np.isfinite(degrees), degrees, np.nan)


def coordinate_system(source: str, crs: Any) -> Any:
    import pyproj  # Slow to import, and needed only for degrees.

    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise InputError(
            f"{source}: {str(crs)[:80]!r} is no known coordinate system. Name it as in EPSG:27700."
        ) from None
