"""From a table's cells to each row's two coordinates, without the rows that have no place."""

import numpy as np
import pandas as pd

from nsplightning.datamodules.readers.magnitudes import UNKNOWN
from nsplightning.datamodules.readers.numbers import narrow, parse_numbers, plain_floats
from nsplightning.datamodules.readers.options import NO_COLUMN, ReadOptions
from nsplightning.datamodules.readers.places.place_columns import PlaceColumns, read_axis
from nsplightning.datamodules.readers.places.points import parse_points, to_degrees
from nsplightning.datamodules.readers.places.systems import find_systems
from nsplightning.datamodules.readers.table import Table, as_text
from nsplightning.datamodules.readers.times.headers import words_of
from nsplightning.errors import InputError

PART = r"(\d+(?:\.\d*)?)"
ANGLE = (
    rf"^([NSEW]?) ?([-+]?){PART} ?(?:[°º:d ] ?(?:{PART} ?(?:['′’: ] ?(?:{PART} ?[\"″”']*)?)?)?)? ?([NSEW]?)$"
)
BACKWARDS = ({"w", "west"}, {"s", "south"})
POLAR = (-66, 80)  # Few events lie beyond these latitudes, and many beyond such longitudes.
FEWEST_HEAPED = 5


def read_coordinates(
    table: Table, columns: PlaceColumns, is_event: pd.Series, options: ReadOptions
) -> pd.DataFrame:
    """The columns `east` and `north`. A row that only declares a window needs neither."""
    if len(columns.all) == 1:
        places, systems = parse_points(table, columns.east, in_degrees=columns.in_degrees)
    else:
        places = pd.DataFrame(
            {"east": _axis(table, columns, 0, options), "north": _axis(table, columns, 1, options)}
        )
        systems = pd.Series("", places.index)
    if options.reader_version < 3 or options.crs == NO_COLUMN or (systems == "").all():
        systems = find_systems(table, places, options, in_degrees=columns.in_degrees)
    for index, (column, name) in enumerate(zip(columns[:2], places, strict=True)):
        unread = as_text(table.cells[column][places[name].isna()]).str.lower()
        cause = f"is not a {columns.axes[index]}" if columns.in_degrees else "is not a finite number"
        table.reject(~unread.isin([*UNKNOWN, "point empty"]), column, cause)
    places, systems = places.loc[table.cells.index], systems.loc[table.cells.index]
    places[places.isna().any(axis=1)] = np.nan
    for crs, own in places[(systems != "") & (places != 0).any(axis=1)].dropna().groupby(systems):
        places.loc[own.index] = to_degrees(table.name, own.to_numpy(), crs)
        table.facts.setdefault("crs", []).append(crs)
        columns = columns._replace(in_degrees=True)
    if columns.in_degrees:
        _check_degrees(table, columns, places.dropna())
    table.facts["space_unit"] = "degrees" if columns.in_degrees else _unit(table, columns, options)
    _drop_placeless(table, columns, places.loc[table.cells.index][is_event[table.cells.index]])
    return places


def _axis(table: Table, columns: PlaceColumns, index: int, options: ReadOptions) -> pd.Series:
    """The first or the second coordinate, from a column of its own."""
    column = columns.all[index]
    if not columns.in_degrees:
        return parse_numbers(table, column, options.decimal)
    values = _degrees(table.cells[column], "NS" if index else "EW")
    if BACKWARDS[index] & set(words_of(column)) and not (values < 0).any():
        table.note(f"column {column!r} counts to the {max(BACKWARDS[index])}, so it was made negative.")
        return -values
    return values


def _drop_placeless(table: Table, columns: PlaceColumns, places: pd.DataFrame) -> None:
    """Leave out the events that a geocoder gave up on. Most real files have a few."""
    faults = {
        "no place": places["east"].isna(),
        "the placeholder (0, 0) as its place": _placeholders(places.dropna(), columns.in_degrees),
    }
    if 2 * sum(marked.sum() for marked in faults.values()) > len(places) and not table.skip_bad_rows:
        what = max(faults, key=lambda what: faults[what].sum())
        way_out = "Name other columns of places, or remove those rows if the rest are a fair sample."
        raise table.error(faults[what], columns.east, f"leaves the row with {what}", way_out)
    for what, marked in faults.items():
        if marked.any():
            table.note(
                f"left out {marked.sum():,} of its rows, from row {marked.idxmax()} on, each with {what}."
            )
            table.drop(marked, f"has {what}")


def _degrees(cells: pd.Series, bearings: str) -> pd.Series:
    """Such as -117.5, "-117,5", "117.5 W" or 117°30'00"W. No mark in an angle can separate thousands."""
    if cells.dtype.kind in "fiu":
        values = pd.Series(cells.to_numpy(dtype=float, na_value=np.nan), cells.index)
    else:
        text = narrow(as_text(cells)).str.replace("[\u2212\u2013]", "-", regex=True).str.replace(",", ".")
        values = plain_floats(text)
        if len(rest := text[values.isna() & (text != "")]):
            parts = rest.str.replace(r"\s", " ", regex=True).str.extract(ANGLE).fillna("")
            whole, minutes, seconds = (plain_floats(parts[i]) for i in (2, 3, 4))
            bearing, size = parts[0] + parts[5], whole + minutes.fillna(0) / 60 + seconds.fillna(0) / 3600
            is_valid = bearing.isin(["", *bearings]) & ~(minutes >= 60) & ~(seconds >= 60)
            values[rest.index] = size.mask((parts[1] == "-") | (bearing == bearings[1]), -size).where(
                is_valid
            )
    return values.where(np.isfinite(values))


def _check_degrees(table: Table, columns: PlaceColumns, places: pd.DataFrame) -> None:
    east, north = places["east"], places["north"]
    wrong = {columns.east: ~east.between(-360, 360), columns.north: north.abs() > 90}
    swap = f"--data.longitude_column={columns.north!r} --data.latitude_column={columns.east!r}"
    could_be_swapped = len(columns.all) == 2 and ((east.abs() <= 90) & (north.abs() <= 360)).mean() > 0.9
    if could_be_swapped and wrong[columns.north].mean() > 0.1:
        way_out = f"The two coordinates look swapped. If so, pass {swap}."
        raise table.error(wrong[columns.north], columns.north, "is no latitude", way_out)
    for (column, marked), axis in zip(wrong.items(), columns.axes[-len(wrong) :], strict=True):
        if marked.mean() > 0.5:
            way_out = (
                "If these are a map's metres or feet, name its system, as in --data.crs=EPSG:3857 for Web "
                f"Mercator. If they were measured on the ground, pass --data.x_column={columns.east!r} "
                f"--data.y_column={columns.north!r}. Otherwise write them in decimal degrees."
            )
            raise table.error(marked, column, f"is no {axis}", way_out)
    if could_be_swapped and not POLAR[0] < north.median() < POLAR[1]:
        table.note(
            f"its events lie near a pole, at latitude {north.median():.0f}. If the two coordinates are "
            f"swapped, pass {swap}."
        )
    table.reject(~east.between(-360, 360), columns.east, "is no longitude, which lies from -180 to 360")
    table.reject(north.abs() > 90, columns.north, "is no latitude, which lies from -90 to 90")


def _placeholders(places: pd.DataFrame, in_degrees: bool) -> pd.Series:
    """(0, 0) is a real place if other events lie round it, and events do not heap on it."""
    is_zero = (places == 0).all(axis=1)
    others = places[~is_zero]
    if others.empty or not is_zero.any():
        return is_zero & in_degrees
    if in_degrees:
        is_far = others.abs().max(axis=1).min() > 1
    else:
        width = (others.max() - others.min()).max()
        is_far = len(others) >= 10 and max(others.min().max(), -others.max().min()) > width / 2
    is_heaped = is_zero.sum() >= max(FEWEST_HEAPED, 3 * others.value_counts().max())
    return is_zero & bool(is_far or is_heaped)


def _unit(table: Table, columns: PlaceColumns, options: ReadOptions) -> str | None:
    given = options.space_unit and (read_axis(options.space_unit).unit or options.space_unit)
    units = {given, *(read_axis(column).unit for column in columns.all)} - {None}
    if len(units) > 1:
        raise InputError(
            f"{table.name}: the columns {columns.all}{' and --data.space_unit' * bool(given)} name the units "
            f"{sorted(map(str, units))}. Give both coordinates in one unit."
        )
    return units.pop() if units else None
