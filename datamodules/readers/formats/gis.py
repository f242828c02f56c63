"""The files of map programs, read by GDAL: shapefiles, GeoPackage, GPX, KML and FlatGeobuf."""

import re
import tempfile
from pathlib import Path, PurePath
from typing import Any, NamedTuple

import pandas as pd
import shapely

from nsplightning.datamodules.readers import limits
from nsplightning.errors import InputError

SUFFIXES = (".shp", ".gpkg", ".gpx", ".kml", ".kmz", ".fgb")
SIDECARS = (".shx", ".dbf", ".prj", ".cpg")
XML_ROOT = rb"(?s)(?:\xef\xbb\xbf)?\s*(?:<\?.{0,200}?\?>\s*|<!--.{0,2000}?-->\s*){0,3}<%b[\s>]"
MARK_BYTES = 8192  # within which each of these marks ends
MARKS = {
    ".shp": rb"\x00\x00\x27\x0a",
    ".gpkg": rb"(?s)SQLite format 3\x00.{52}GP",
    ".fgb": rb"fgb\x03",
    ".gpx": XML_ROOT % b"gpx",
    ".kml": XML_ROOT % b"kml",
}


class Features(NamedTuple):
    """The attributes of features, the shapely geometry of each, and their coordinate system, if any."""

    cells: pd.DataFrame
    geometries: Any
    crs: Any


def gis_suffix(data: bytes) -> str | None:
    """The format of a file, by its content."""
    return next((suffix for suffix, mark in MARKS.items() if re.match(mark, data)), None)


def sidecars_of(shapefile: str, names: list[str]) -> list[str]:
    """The files that hold a shapefile's index, attributes, coordinate system and code page."""
    wanted = [shapefile[:-4].lower() + suffix for suffix in SIDECARS]
    return [name for name in names if name.lower() in wanted] if shapefile.lower().endswith(".shp") else []


def read_features(
    name: str, data: bytes, sidecars: dict[str, bytes], layer: str | None, *, dimensions: tuple[int, ...]
) -> Features:
    """The layer with the first of `dimensions` that any has: 0 for points, or 2 for polygons.

    The folders of a KML file are joined.
    """
    try:
        import pyogrio
    except ImportError:
        raise InputError(
            f"{name} is a map's file, which needs pyogrio: pip install 'nsplightning[geo]'. Or export it as "
            "GeoJSON or CSV."
        ) from None
    suffix = gis_suffix(data)
    parts = {PurePath(key).suffix.lower(): content for key, content in sidecars.items()}
    if suffix == ".shp" and ".shx" not in parts:
        raise InputError(f"{name} lacks its .shx file. Keep the .shx, .dbf and .prj files beside it.")
    with tempfile.TemporaryDirectory() as folder:
        for ending, content in {**parts, str(suffix): data}.items():
            Path(folder, f"map{ending}").write_bytes(content)
        path = Path(folder, f"map{suffix}")
        try:
            layers = {str(own): _read_layer(name, path, own) for own, _ in pyogrio.list_layers(path)}
        except (RuntimeError, UnicodeError, shapely.errors.ShapelyError) as error:
            cause = str(error).replace(str(path), name)
            raise InputError(f"{name} is not a readable {suffix} file ({cause}). Export it again.") from None
    kinds = {own: shapely.get_dimensions(features.geometries) for own, features in layers.items()}
    for dimension in dimensions:
        if filled := [own for own in layers if (kinds[own] == dimension).any()]:
            break
    if not filled:
        raise InputError(f"{name} has no {'polygons' if dimensions[0] else 'points'}. Export those.")
    if layer in filled:
        return layers[str(layer)]
    if layer is not None or (len(filled) > 1 and suffix != ".kml"):
        way_out = "Export one of them." if dimensions[0] else "Choose one with --data.sheet."
        raise InputError(f"{name} has the layers {filled}. {way_out}")
    if len(filled) == 1:
        return layers[filled[0]]
    cells = pd.concat([layers[own].cells.assign(folder=own) for own in filled], ignore_index=True)
    return Features(
        cells, [shape for own in filled for shape in layers[own].geometries], layers[filled[0]].crs
    )


def _read_layer(name: str, path: Path, layer: str) -> Features:
    from pyogrio.raw import read

    meta, _, shapes, fields = read(path, layer=layer, datetime_as_string=True)
    cells = pd.DataFrame(
        dict(zip(meta["fields"], fields, strict=True)), None if shapes is None else range(len(shapes))
    )
    limits.check_rows(name, len(cells))
    cells = cells.dropna(axis=1, how="all")  # GPX and KML list every field that they could have.
    if path.suffix == ".kml":
        cells = cells.drop(columns=["end", "tessellate", "extrude", "visibility"], errors="ignore")
        cells = cells if "timestamp" in cells else cells.rename(columns={"begin": "timestamp"})
    return Features(cells, shapely.from_wkb([None] * len(cells) if shapes is None else shapes), meta["crs"])
