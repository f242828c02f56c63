"""Which columns hold the places: a longitude and a latitude, or an x and a y."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from itertools import product
from typing import NamedTuple

from nsplightning.datamodules.readers.options import NO_COLUMN, ReadOptions
from nsplightning.datamodules.readers.places.points import is_point
from nsplightning.datamodules.readers.table import Table, column_key, matching_columns, sample_of
from nsplightning.datamodules.readers.times.headers import words_of
from nsplightning.errors import InputError

AXES = {
    "longitude": "longitude|longitud|longitudine|lon|lng|long|evlo|längengrad|laengengrad|经度|経度",
    "latitude": "latitude|latitud|latitudine|lat|evla|breitengrad|纬度|緯度",
    "x": "x|easting|utme(?:ast)?",
    "y": "y|northing|utmn(?:orth)?",
}
PAIRS = (("longitude", "latitude"), ("x", "y"))
# Written without a break, as in DECIMALLONGITUDE, gx or xcoord.
JOINED = r"(decimal|geo|gps|event|origin|epi|pos|point|g|)(?:{})(coord|coordinate|dd|deg|pos|utm|)"
FILLER = {"coord", "coordinate", "coordinates", "dd", "decimal", "deg", "degree", "degrees", "in", "wgs84"}
BEARINGS = {"e", "east", "n", "north", "s", "south", "w", "west"}
NO_PLACES = {"accuracy", "err", "error", "max", "min", "sd", "sigma", "std", "unc", "uncertainty"}
PLANE_STEMS = {
    "cell",
    "centroid",
    "event",
    "g",
    "geo",
    "loc",
    "location",
    "point",
    "pos",
    "position",
    "utm",
    "geometry",
}
LENGTHS = {
    "km": "km|kilomet(?:er|re)s?",
    "m": "m|met(?:er|re)s?",
    "cm": "cm",
    "mm": "mm",
    "μm": "um|μm|microns?",
    "nm": "nm",
    "ft": "ft|feet",
    "mi": "mi|miles?",
    "px": "px|pixels?",
}
POINT_NAMES = ("geometry", "geom", "the_geom", "wkt", "point", "location", "georeference")
GLUED = r"(.*?)(?:longitude|long|lon|lng)(.*)"
NAME_PLACES = (
    "Pass --data.longitude_column and --data.latitude_column, or --data.x_column and --data.y_column."
)


class PlaceColumns(NamedTuple):
    """The headers of the two coordinates, which are the same one for text such as "POINT (8.5 47.4)"."""

    east: str
    north: str
    in_degrees: bool

    @property
    def all(self) -> list[str]:
        return list(dict.fromkeys(self[:2]))

    @property
    def axes(self) -> tuple[str, str]:
        return PAIRS[not self.in_degrees]


class Axis(NamedTuple):
    """What a header says: its axis, if any, a unit of length, and its other words, such as "pickup"."""

    name: str | None = None
    stem: frozenset[str] = frozenset()
    unit: str | None = None


@lru_cache(maxsize=4096)
def read_axis(header: str) -> Axis:
    text = unicodedata.normalize("NFKC", header[:200])
    text = re.sub(r"(?i)utm[ _]?(e|n|east|north)\b", lambda match: f"utm{match[1].lower()}", text)
    words = words_of(re.sub(r"(?i)wgs[ _]?84", " ", text))
    names, stem, unit = [], set(), None
    for word in words:
        found = [(n, match) for n, own in AXES.items() if (match := re.fullmatch(JOINED.format(own), word))]
        if found:
            names.append(found[0][0])
            stem |= set(found[0][1].groups())
        elif length := next((name for name, own in LENGTHS.items() if re.fullmatch(own, word)), None):
            unit = length
        else:
            stem.add(word)
    names = [name for name in names if name in PAIRS[0]] or names  # as in "X (longitude)"
    if len(set(names)) != 1 or stem & NO_PLACES:
        return Axis(unit=unit)
    return Axis(names[0], frozenset(stem - FILLER - BEARINGS - {""}), unit)


def place_positions(headers: Iterable[str], options: ReadOptions) -> list[int]:
    """Where a row, if it is the header, has its first coordinate."""
    headers = list(headers)
    if given := options.longitude_column or options.x_column:
        return matching_columns(headers, [given])
    pairs = _any_pairs(headers)
    return [headers.index(pairs[0].east)] if pairs else matching_columns(headers, POINT_NAMES[:4])


def unread_places(table: Table) -> list[str]:
    """The headers of places that a reading of times alone passes over."""
    pairs = _any_pairs(table.distinct_headers())
    return pairs[0].all if pairs else []


def find_place_columns(table: Table, options: ReadOptions, in_degrees: bool | None) -> PlaceColumns:
    """Degrees win over x and y, unless `in_degrees` says which of them is wanted."""
    for axes in PAIRS:
        if getattr(options, f"{axes[0]}_column") is not None:
            east, north = (table.require(f"{a}_column", getattr(options, f"{a}_column")) for a in axes)
            if east == north and not _holds_points(table, east):
                raise InputError(
                    f"{table.name}: column {east!r} is named for both coordinates. {NAME_PLACES}"
                )
            return PlaceColumns(east, north, axes == PAIRS[0])
    headers = table.distinct_headers()
    prefers_lengths = in_degrees is False or options.crs not in (None, NO_COLUMN)
    for degrees in (False, True) if prefers_lengths else (True, False):
        pairs = _usual_pairs(headers, in_degrees=degrees)
        pairs = [pair for pair in pairs if len(sample_of(table.cells[pair.east])) or table.cells.empty]
        if len(pairs) > 1:
            east, north = pairs[0].axes
            raise InputError(
                f"{table.name} has places in the columns {' and '.join(str(pair.all) for pair in pairs)}. "
                f"Choose, as in --data.{east}_column={pairs[0].east!r} "
                f"--data.{north}_column={pairs[0].north!r}."
            )
        if pairs:
            return pairs[0]
    named = [headers[position] for name in POINT_NAMES for position in matching_columns(headers, [name])]
    if len(glued := _glued_pairs(headers)) == 1 and not any(_holds_points(table, name) for name in named):
        return glued[0]
    for column in (*named, *headers):
        if _holds_points(table, column):
            return PlaceColumns(column, column, in_degrees is not False)
    unnamed = [header for header in headers if header != "sequence"]
    if not options.reads_times and unnamed in (["column1", "column2"], ["0", "1"]):
        return PlaceColumns(unnamed[0], unnamed[1], in_degrees=False)
    raise InputError(
        f"{table.name} has no places: no filled columns such as longitude and latitude, or x and y. "
        f"Its columns are {list(table.cells.columns[:30])}. {NAME_PLACES}"
    )


def _any_pairs(headers: list[str]) -> list[PlaceColumns]:
    usual = _usual_pairs(headers, in_degrees=True) or _usual_pairs(headers, in_degrees=False)
    return usual or _glued_pairs(headers)


def _glued_pairs(headers: list[str]) -> list[PlaceColumns]:
    """Headers such as CENTERLON and CENTERLAT, which differ in nothing else."""
    keys = {column_key(header): header for header in headers}
    return [
        PlaceColumns(header, keys[north], in_degrees=True)
        for key, header in keys.items()
        if (match := re.fullmatch(GLUED, key)) and not NO_PLACES & set(match.groups())
        for north in (f"{match[1]}latitude{match[2]}", f"{match[1]}lat{match[2]}")
        if north in keys
    ]


def _usual_pairs(headers: list[str], *, in_degrees: bool) -> list[PlaceColumns]:
    """Those named alike. A bare pair wins over one such as station_lon and station_lat."""
    axes = {header: read_axis(header) for header in headers}
    east, north = ([h for h, axis in axes.items() if axis.name == name] for name in PAIRS[not in_degrees])
    pairs = [
        PlaceColumns(first, second, in_degrees)
        for first, second in product(east, north)
        # pandas adds _x and _y to any column that two joined tables share.
        if axes[first].stem == axes[second].stem and (in_degrees or axes[first].stem <= PLANE_STEMS)
    ]
    pairs = [pair for pair in pairs if not axes[pair.east].stem] or pairs
    return [pair for pair in pairs if (pair.east.lower(), pair.north.lower()) == pair.axes] or pairs


def _holds_points(table: Table, column: str) -> bool:
    text = sample_of(table.cells[column])
    return bool(len(text) and is_point(text).mean() > 0.5)
