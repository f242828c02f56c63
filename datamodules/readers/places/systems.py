"""The coordinate system of each row, where an option or a column names it."""

import re

import numpy as np
import pandas as pd

from nsplightning.datamodules.readers.options import NO_COLUMN, ReadOptions
from nsplightning.datamodules.readers.places.points import is_projected
from nsplightning.datamodules.readers.table import Table, as_text
from nsplightning.datamodules.readers.times.headers import words_of

CODE_HEADER = r"(?:epsg|srid|crs|wkid)(?: code)?"
ZONE_HEADER = r".*(?:zone|zona|huso|fuseau)(?: .*)?|utm"
UTM_ZONE = r"(?i)^(?:utm ?|zone ?)*0?([1-9]|[1-5]\d|60) ?(north|south|[c-x])?$"
UTM_EASTINGS = (1e5, 9e5)  # metres
BAND_S_NORTHINGS = (3.5e6, 4.45e6)  # "S" is the south, or the band from 32° to 40° north.
MERCATOR_METRES = 2.004e7  # from the middle of the map to its edge


def find_systems(table: Table, places: pd.DataFrame, options: ReadOptions, *, in_degrees: bool) -> pd.Series:
    """Each row's system, or "" where its coordinates are to be taken as they are.

    Args:
        in_degrees: Whether the headers say so. Lengths under such headers are known by their size.
    """
    unknown = pd.Series("", places.index)
    are_degrees = in_degrees and (places.abs() <= [360, 90]).any(axis=1).mean() > 0.5
    if options.crs not in (None, NO_COLUMN):
        return (
            unknown if are_degrees and is_projected("--data.crs", options.crs) else unknown + str(options.crs)
        )
    if options.crs == NO_COLUMN or options.reader_version < 3 or are_degrees:
        return unknown
    for column in table.distinct_headers():
        words, text = " ".join(words_of(column)), table.cells[column]
        if re.fullmatch(CODE_HEADER, words):
            return _filled(table, column, as_text(text), places)
        if re.fullmatch(ZONE_HEADER, words) and places["east"].dropna().between(*UTM_EASTINGS).mean() > 0.9:
            zones = as_text(text).str.extract(UTM_ZONE)
            if zones[0].notna().mean() > 0.5 and _are_utm_zones(column, zones):
                return _filled(table, column, _utm_codes(table, column, zones, places), places)
    if not in_degrees and options.space_unit is None:
        _note_mercator(table, places.dropna())
    return unknown


def _are_utm_zones(column: str, zones: pd.DataFrame) -> bool:
    """A bare "zone" may number districts. UTM's are few and next to each other, and begin far from 1."""
    numbers = zones[0].dropna().astype(int)
    if zones.dropna(subset=0).drop_duplicates().shape[0] == 1:
        return False  # One zone is one plane.
    return "utm" in column.lower() or (numbers.min() > 3 and np.ptp(numbers) < 6)


def _utm_codes(table: Table, column: str, zones: pd.DataFrame, places: pd.DataFrame) -> pd.Series:
    band = zones[1].fillna("").str.lower()
    is_south = (band == "south") | band.between("c", "m")
    is_south |= (band == "s") & ~places["north"].between(*BAND_S_NORTHINGS)
    if hemisphere := table.find("hemisphere", "utm_hemisphere"):
        is_south = as_text(table.cells[hemisphere]).str.lower().str.startswith("s")
    elif (band == "").all():
        table.note(
            f"column {column!r} was read as UTM zones north of the equator. For the south, write them as in "
            "'33 south'. If they are no UTM zones, pass --data.crs=none."
        )
    return (zones[0].str.zfill(2).radd(np.where(is_south, "EPSG:327", "EPSG:326"))).fillna("")


def _filled(table: Table, column: str, systems: pd.Series, places: pd.DataFrame) -> pd.Series:
    way_out = "Fix the row, or pass one --data.crs for all rows."
    table.reject((systems == "") & places["east"].notna(), column, "names no coordinate system", way_out)
    return systems


def _note_mercator(table: Table, places: pd.DataFrame) -> None:
    """Millions that fit no UTM zone may come from a web map, whose metres are too long but at the equator."""
    if places.empty or places.abs().max().max() > MERCATOR_METRES or places["north"].abs().min() < 1e6:
        return
    if not places["east"].between(*UTM_EASTINGS).all():
        table.note(
            "its x and y were read as true lengths, which those of Web Mercator (EPSG:3857) are not. Settle "
            "it by naming their system with --data.crs, or their unit with --data.space_unit."
        )
