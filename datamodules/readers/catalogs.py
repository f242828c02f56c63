"""The formats of earthquake catalogs and maps: GeoJSON and QuakeML."""

import io
import re
from typing import Any
from xml.etree.ElementTree import Element, ParseError

import pandas as pd
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from nsplightning.datamodules.readers import limits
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


def read_geojson(name: str, content: list[Any]) -> Table:
    """A row for each feature: its properties, its id and its point."""
    features = [feature for entry in content for feature in entry.get("features", [entry])]
    limits.check_rows(name, len(features))
    rows = [_feature_row(name, number, feature) for number, feature in enumerate(features, 1)]
    cells = pd.DataFrame(rows, range(1, len(rows) + 1), None if rows else ["time"], dtype=object)
    return Table(name, cells)


def _feature_row(name: str, number: int, feature: Any) -> dict[str, Any]:
    try:
        row = dict(feature.get("properties") or feature.get("attributes") or {})
        geometry = feature.get("geometry") or {}
        point = geometry["coordinates"] if geometry.get("type") == "Point" else []
        more = dict(zip(("longitude", "latitude", "depth"), point, strict=False))
    except (AttributeError, KeyError, TypeError, ValueError):
        raise InputError(f"{name}, row {number}: this is no GeoJSON feature. Fix or remove it.") from None
    if "id" in feature:
        more["id"] = feature["id"]
    taken = set(map(column_key, row))
    return row | {key: value for key, value in more.items() if key not in taken}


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
