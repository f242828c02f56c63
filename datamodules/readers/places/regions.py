"""The region that a user gives: a list of vertices, GeoJSON, or a map's file."""

import json
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from nsplightning.datamodules.readers import limits
from nsplightning.datamodules.readers.formats.encoding import decode
from nsplightning.datamodules.readers.formats.gis import SUFFIXES
from nsplightning.datamodules.readers.places.points import is_projected, named_crs, to_degrees
from nsplightning.datamodules.readers.sources import load_outlines
from nsplightning.errors import InputError
from nsplightning.events.projection import Floats, near

EXAMPLE = "Pass vertices as in --data.region='[[0, 0], [4, 0], [4, 3]]', or the path of a map's file."
MEMBERS = {"FeatureCollection": "features", "GeometryCollection": "geometries"}
DEEPEST = 8
CURVE_STEPS = 200
LEAST_JUMP = 300  # degrees. Sides are straight (RFC 7946), but one from 170 to -170 is not meant to be.


def read_region(given: Any, *, in_degrees: bool, crs: str | None = None, version: int = 3) -> Any:
    """A shapely polygon in the events' own coordinates. One over the date line gets longitudes past it.

    Args:
        crs: The system from which the events were turned into degrees. Vertices may be in that too.
        version: The reader's.
    """
    name, content = "--data.region", given
    if isinstance(given, str):
        name, content = (name, parse_json(name, given)) if re.match(r"\s*[\[{]", given) else _load(given)
    polygons = [[_ring(name, ring) for ring in rings] for rings in _polygons(name, content) if rings]
    if not polygons:
        raise InputError(f"{name} holds no Polygon or MultiPolygon. {EXAMPLE}")
    if in_degrees:
        are_lengths = np.abs(polygons[0][0]).max() > 540
        if crs := (named_crs(content) if version >= 3 else None) or (crs if are_lengths else None):
            polygons = [[_in_degrees(name, ring, crs) for ring in rings] for rings in polygons]
        _check_degrees(name, np.concatenate([ring for rings in polygons for ring in rings]))
        polygons = _unwrapped(name, polygons, LEAST_JUMP if version >= 3 else 180)
    parts = [_valid(name, shapely.Polygon(rings[0], rings[1:])) for rings in polygons]
    return shapely.normalize(shapely.union_all(parts))


def _load(given: str) -> tuple[str, Any]:
    path = Path(given).expanduser()
    try:
        limits.check_bytes(given, path.stat().st_size)
        data = path.read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"The region {given!r}: {getattr(error, 'strerror', error)}. {EXAMPLE}") from None
    if path.suffix.lower() in (*SUFFIXES, ".zip"):
        _, shapes, crs = load_outlines(path)
        outlines = [shape.__geo_interface__ for shape in shapes if shape is not None]
        return given, {"type": "GeometryCollection", "geometries": outlines, "crs": crs}
    return given, parse_json(given, decode(given, data, None)[0])


def parse_json(name: str, text: str, way_out: str = EXAMPLE) -> Any:
    """One JSON value, or a feature on each line."""
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        try:
            features = [json.loads(line) for line in text.replace("\x1e", "").splitlines() if line.strip()]
        except (ValueError, RecursionError):
            raise InputError(f"{name} is not valid JSON ({error}). {way_out}") from None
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


def _in_degrees(name: str, ring: Floats, crs: str) -> Floats:
    """Sides that are straight on a projected map are curves in degrees."""
    if is_projected(name, crs):
        line = shapely.LinearRing(ring)
        ring = shapely.get_coordinates(line.segmentize(line.length / CURVE_STEPS))
    return to_degrees(name, ring, crs)


def _check_degrees(name: str, vertices: Floats) -> None:
    if (wrong := ~(np.abs(vertices) <= (540, 90)).all(axis=1)).any():
        is_swapped = (np.abs(vertices) <= (90, 360)).all()
        raise InputError(
            f"{name} has the vertex {vertices[wrong][0].tolist()}, which is no longitude and latitude, as "
            "the events have. "
            + ("It looks swapped: put the longitude first." if is_swapped else "Give the region in degrees.")
        )


def _unwrapped(name: str, polygons: list[list[Floats]], least_jump: float) -> list[list[Floats]]:
    """A side that spans over `least_jump` degrees, but not all, crosses the date line. Rings lie together."""
    middle = None
    for ring in (ring for rings in polygons for ring in rings):
        steps = np.diff(ring[:, 0], prepend=ring[0, 0])
        jumps = np.where((np.abs(steps) == 360) | (np.abs(steps) <= least_jump), 0, np.round(steps / 360))
        if jumps.any():
            warnings.warn(
                f"{name}: its sides were taken the short way, across the date line. To settle it, write "
                "longitudes past 180 there, or add vertices along the long way.",
                stacklevel=2,
            )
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
