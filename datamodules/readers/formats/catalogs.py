"""The formats of earthquake catalogs and maps: GeoJSON and QuakeML."""

import io
import re
from typing import Any
from xml.etree.ElementTree import Element, ParseError

import numpy as np
import pandas as pd
import shapely
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from nsplightning.datamodules.readers import limits
from nsplightning.datamodules.readers.options import ReadOptions
from nsplightning.datamodules.readers.places.points import named_crs, with_points
from nsplightning.datamodules.readers.table import Table, column_key
from nsplightning.errors import InputError

XML_START = re.compile(r"\s*<(?:\?xml|!DOCTYPE (?!html)|(?:\w+:)?quakeml)", re.IGNORECASE)
ORIGIN_FIELDS = ("time", "latitude", "longitude", "depth")
QUAKEML_COLUMNS = ("id", *ORIGIN_FIELDS, "mag", "magType", "type")


def is_geojson(content: list[Any]) -> bool:
    return all(
        isinstance(entry, dict)
        and (
            isinstance(entry.get("features"), list)
            or (entry.get("type") == "Feature" and "properties" in entry)
        )
        for entry in content
    )


def read_geojson(name: str, content: list[Any], options: ReadOptions) -> Table:
    """A row for each feature of GeoJSON or of ArcGIS: its properties, its id and its point."""
    features = [feature for entry in content for feature in entry.get("features", [entry])]
    limits.check_rows(name, len(features))
    is_current = options.reader_version >= 3
    found = [_feature(name, number, own, is_current=is_current) for number, own in enumerate(features, 1)]
    cells = pd.DataFrame(
        [row for row, _ in found], range(1, len(found) + 1), None if found else ["time"], object
    )
    if not any(shape for _, shape in found):
        return Table(name, cells)
    crs = named_crs(content[0]) or named_crs(features[0].get("geometry")) if is_current else None
    return with_points(name, cells, [shape for _, shape in found], crs, is_pattern=not options.reads_times)


def _feature(name: str, number: int, feature: Any, *, is_current: bool) -> tuple[dict[str, Any], Any]:
    """Its cells, and its points as a shapely geometry or None."""
    try:
        row = dict(feature.get("properties") or feature.get("attributes") or {})
        geometry = feature.get("geometry") or {}
        points = [geometry["coordinates"]] if geometry.get("type") == "Point" else []
        if is_current and geometry.get("type") == "MultiPoint":
            points = geometry["coordinates"]
        elif is_current and "x" in geometry:
            points = [[geometry["x"], geometry["y"]]]
        points = [point for point in points if len(point) > 1 and None not in point[:2]]
        shape = shapely.multipoints(np.array([point[:2] for point in points], float)) if points else None
    except (AttributeError, KeyError, TypeError, ValueError):
        raise InputError(f"{name}, row {number}: this is no GeoJSON feature. Fix or remove it.") from None
    more = {"depth": points[0][2]} if len(points) == 1 and len(points[0]) > 2 else {}
    if "id" in feature and (len(points) < 2):
        more["id"] = feature["id"]
    taken = set(map(column_key, row))
    return row | {key: value for key, value in more.items() if key not in taken}, shape


def read_quakeml(name: str, text: str) -> Table:
    """A row for each event, from its preferred origin and magnitude."""
    if not re.search(r"<(?:\w+:)?(?:quakeml|eventParameters)\b", text):
        raise InputError(f"{name} is XML, but not QuakeML. Save its events as CSV.")
    rows, undecided = [], 0
    try:
        for _, element in iterparse(io.StringIO(text.lstrip()), forbid_dtd=True):
            if element.tag.rpartition("}")[2] == "event":
                origin, is_sure = _preferred(element, "origin")
                rows.append(_event_row(element, origin, _preferred(element, "magnitude")[0]))
                undecided += not is_sure
                element.clear()
                limits.check_rows(name, len(rows))
    except DefusedXmlException:
        raise InputError(
            f"{name} has a DOCTYPE, whose entities are never expanded. QuakeML needs none: remove it."
        ) from None
    except ParseError as error:
        raise InputError(f"{name} is not valid XML ({error}). Fetch it again, or save it as CSV.") from None
    table = Table(name, pd.DataFrame(rows, range(1, len(rows) + 1), list(QUAKEML_COLUMNS), dtype=object))
    types = table.cells["type"]
    if (types == "").all():
        del table.cells["type"]
    else:
        table.cells["type"] = types.replace("", "not reported")  # QuakeML's own word for it.
        table.drop(types == "not existing", "the catalog withdrew the event")
    if undecided:
        table.note(f"{undecided:,} of its events have several origins and prefer none; the first was taken.")
    return table


def _preferred(event: Element, kind: str) -> tuple[Element, bool]:
    """The event's origin or magnitude, or an empty one; and whether the file left no doubt."""
    found, wanted = event.findall(f"{{*}}{kind}"), _text(event, f"preferred{kind.title()}ID")
    named = [element for element in found if wanted and element.get("publicID", "").strip() == wanted]
    return (named or found or [Element(kind)])[0], bool(named) or len(found) < 2


def _event_row(event: Element, origin: Element, magnitude: Element) -> list[str]:
    time, *place = (_text(origin, field, "value") for field in ORIGIN_FIELDS)
    if re.search(r"T[\d:.]+$", time):
        time += "Z"  # QuakeML's times are UTC.
    size = [_text(magnitude, "mag", "value"), _text(magnitude, "type")]
    return [event.get("publicID", ""), time, *place, *size, _text(event, "type")]


def _text(element: Element, *path: str) -> str:
    return element.findtext("/".join(f"{{*}}{tag}" for tag in path), "").strip()
