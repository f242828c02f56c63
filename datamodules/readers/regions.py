"""The region that a user gives: a list of vertices, or GeoJSON."""

import json
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from nsplightning.datamodules.readers import limits
from nsplightning.datamodules.readers.encoding import decode
from nsplightning.errors import InputError
from nsplightning.events.projection import Floats, near

EXAMPLE = "Pass vertices as in --data.region='[[0, 0], [4, 0], [4, 3]]', or the path of a GeoJSON file."
MEMBERS = {"FeatureCollection": "features", "GeometryCollection": "geometries"}
DEEPEST = 8


def read_region(given: Any, *, in_degrees: bool) -> Any:
    """A shapely polygon in the events' own coordinates. One over the date line gets longitudes past it."""
    name, content = "--data.region", given
    if isinstance(given, str):
        name, content = (name, _parse(name, given)) if re.match(r"\s*[\[{]", given) else _load(given)
    polygons = [[_ring(name, ring) for ring in rings] for rings in _polygons(name, content) if rings]
    if not polygons:
        raise InputError(f"{name} holds no Polygon or MultiPolygon. {EXAMPLE}")
    if in_degrees:
        _check_degrees(name, np.concatenate([ring for rings in polygons for ring in rings]))
        polygons = _unwrapped(polygons)
    parts = [_valid(name, shapely.Polygon(rings[0], rings[1:])) for rings in polygons]
    return shapely.normalize(shapely.union_all(parts))


def _load(given: str) -> tuple[str, Any]:
    path = Path(given).expanduser()
    try:
        limits.check_bytes(given, path.stat().st_size)
        data = path.read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"The region {given!r}: {getattr(error, 'strerror', error)}. {EXAMPLE}") from None
    if path.suffix.lower() in (".shp", ".gpkg", ".kml", ".kmz", ".zip"):
        raise InputError(
            f"{given} is no GeoJSON. Convert it, as in: ogr2ogr -t_srs EPSG:4326 out.geojson {given}"
        )
    return given, _parse(given, decode(given, data, None)[0])


def _parse(name: str, text: str) -> Any:
    """One JSON value, or a feature on each line."""
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        try:
            features = [json.loads(line) for line in text.replace("\x1e", "").splitlines() if line.strip()]
        except (ValueError, RecursionError):
            raise InputError(f"{name} is not valid JSON ({error}). {EXAMPLE}") from None
        return {"type": "FeatureCollection", "features": features}


def _polygons(name: str, content: Any, depth: int = 0) -> list[Any]:
    """Each as its outer ring, then its holes. Points and lines, such as labels, are passed over."""
    if depth > DEEPEST or not isinstance(content, list | tuple | Mapping):
        return []
    if not isinstance(content, Mapping):
        if not any(isinstance(entry, Mapping) for entry in content):
            return [[content]]
        return [polygon for entry in content for polygon in _polygons(name, entry, depth + 1)]
    kind = str(content.get("type"))
    if kind == "Topology":
        raise InputError(f"{name} is TopoJSON. Convert it to GeoJSON.")
    if kind not in ("Polygon", "MultiPolygon"):
        return _polygons(name, content.get(MEMBERS.get(kind, "geometry")) or None, depth + 1)
    polygons = [content.get("coordinates")] if kind == "Polygon" else content.get("coordinates")
    if not (isinstance(polygons, list | tuple) and all(isinstance(one, list | tuple) for one in polygons)):
        raise InputError(f"{name} has a {kind} with no list of rings under 'coordinates'. Export it again.")
    return list(polygons)


def _ring(name: str, vertices: Any) -> Floats:
    try:
        ring = np.array([vertex[:2] if not isinstance(vertex, str) else None for vertex in vertices], float)
    except (TypeError, ValueError, KeyError, OverflowError):
        ring = np.empty(0)
    if ring.ndim != 2 or ring.shape[1] != 2 or not np.isfinite(ring).all():
        raise InputError(
            f"{name}: {str(vertices)[:60]} is no list of vertices with two numbers each. {EXAMPLE}"
        )
    if len(np.unique(ring, axis=0)) < 3:
        raise InputError(f"{name} has an outline of fewer than three corners. List all, even those of a box.")
    return ring


def _check_degrees(name: str, vertices: Floats) -> None:
    if (wrong := (np.abs(vertices) > (540, 90)).any(axis=1)).any():
        is_swapped = (np.abs(vertices) <= (90, 360)).all()
        raise InputError(
            f"{name} has the vertex {vertices[wrong][0].tolist()}, which is no longitude and latitude, as "
            "the events have. "
            + ("It looks swapped: put the longitude first." if is_swapped else "Give the region in degrees.")
        )


def _unwrapped(polygons: list[list[Floats]]) -> list[list[Floats]]:
    """A side takes the short way round the Earth, unless it goes all the way. Rings lie beside the first."""
    middle = None
    for ring in (ring for rings in polygons for ring in rings):
        steps = np.diff(ring[:, 0], prepend=ring[0, 0])
        jumps = np.where(np.abs(steps) == 360, 0, np.round(steps / 360))
        longitudes = ring[:, 0] - 360 * np.cumsum(jumps)
        own = (longitudes.min() + longitudes.max()) / 2
        middle = near(own, 0) if middle is None else middle
        longitudes -= 360 * np.round((own - middle) / 360)
        ring[:, 0] = np.where(longitudes == ring[:, 0], longitudes, longitudes.round(11))
    return polygons


def _valid(name: str, polygon: Any) -> Any:
    """Published outlines often touch themselves. Corners in the wrong order change the area much more."""
    if polygon.is_valid and polygon.area > 0:
        return polygon
    mended = shapely.make_valid(polygon, method="structure", keep_collapsed=False)
    cause = shapely.is_valid_reason(polygon) if polygon.convex_hull.area else "it has no area"
    if not abs(mended.area - polygon.area) < 0.01 * mended.area:
        raise InputError(f"{name} is no polygon ({cause}). List its corners in order along its outline.")
    warnings.warn(f"{name}: a small flaw in its outline was mended ({cause}).", stacklevel=2)
    return mended
