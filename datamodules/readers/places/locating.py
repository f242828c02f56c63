"""From events' coordinates to their places in a region of the model's plane."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray

from nsplightning.datamodules.readers.options import ReadOptions
from nsplightning.datamodules.readers.places.extent import (
    assume_region,
    find_strays,
    is_stretched,
    side_by_side,
)
from nsplightning.datamodules.readers.places.regions import read_region
from nsplightning.datamodules.readers.places.rounding import repeat_distance, rounding_step
from nsplightning.datamodules.readers.table import Table, drop_pooled
from nsplightning.errors import InputError
from nsplightning.events import Region
from nsplightning.events.projection import FURTHEST, Floats, Projection, near, reach_of

NEARLY_NONE, FEWEST_INSIDE = 0.05, 20
SLIVER_SHARE = 1e-7  # of the way round the region: a hole's width, far below what its projection keeps
GIVE_REGION = "Pass --data.region with the area that was observed."


class Precedent(NamedTuple):
    """What a trained model fixes about the reading of new events.

    Attributes:
        outline: The region, as a shapely polygon in the file's coordinates. With no projection, it is
            in the model's, and so serves only a file that has x and y.
        time_unit: The unit in which to count dates.
        count_column: The header of the counts, which a short file would not prove to be counts.
        poll_seconds: The polling step, which a short file would not show; or 0.
        model: The model itself, which says which covariates there are.
    """

    projection: Projection | None = None
    outline: Any = None
    time_unit: str | None = None
    count_column: str | None = None
    poll_seconds: float = 0.0
    model: Any = None


class Located(NamedTuple):
    """The events inside the region, with the new columns `x` and `y`, and the facts for the record."""

    events: pd.DataFrame
    region: Region
    facts: dict[str, Any]


def locate(
    source: str, events: pd.DataFrame, tables: list[Table], options: ReadOptions, precedent: Precedent
) -> Located:
    unit = _common_unit(source, [tables[index] for index in events["table"].unique()], precedent.projection)
    in_degrees = unit == "degrees"
    places = events[["east", "north"]].to_numpy(dtype=float, copy=True)
    if options.region is not None:
        systems = {crs for table in tables for crs in table.facts.get("crs", [])}
        crs = systems.pop() if len(systems) == 1 else None
        outline, found_by = (
            read_region(options.region, in_degrees=in_degrees, crs=crs, version=options.reader_version),
            "given",
        )
    elif precedent.outline is not None and (precedent.projection or not in_degrees):
        outline, found_by = precedent.outline, "model"
    else:
        events, places, outline, found_by = _assume(source, events, places, tables, in_degrees=in_degrees)
    projection = precedent.projection or Projection(unit=unit)
    if in_degrees:
        _require_small(source, outline, precedent.projection, found_by)
        projection = precedent.projection or Projection.centred_on(outline)
    elif precedent.projection is None and not (options.x_column or unit):
        _note_degrees(tables[0], places)
    inside = _inside(outline, places, in_degrees=in_degrees)
    _require_some(source, outline, places, inside, in_degrees=in_degrees, is_given=found_by == "given")
    drop_pooled(tables, events[~inside], "outside the region")
    region, locations = projection.region(outline), projection.to_model(_wrapped(places[inside], in_degrees))
    events = events[inside].assign(x=locations[:, 0], y=locations[:, 1])
    rounding = rounding_step(places[inside], in_degrees=in_degrees)
    repeats, distance = repeat_distance(locations[rows] for rows in events.groupby("order").indices.values())
    facts = {
        "projection": replace(projection, outline=None).to_dict(),
        "region": Region(_without_slivers(outline)).to_json(),
        "region_from": found_by,
        "assumed": found_by in ("box", "hull"),
        "area": region.area,
        "rounding": rounding,
        "repeated": repeats,
        "resolution": max(rounding, distance),
    }
    return Located(events, region, facts)


def placed(source: str, rows: pd.DataFrame, tables: list[Table], precedent: Precedent) -> pd.DataFrame:
    """A few further rows, with an `x` and a `y` that are missing outside the precedent's outline."""
    in_degrees = _common_unit(source, tables, precedent.projection) == "degrees"
    if precedent.outline is None or (in_degrees and precedent.projection is None):
        raise InputError(f"The model does not say in what region {source} lies. Pass the folder of its run.")
    places = rows[["east", "north"]].to_numpy(dtype=float)
    inside = _inside(precedent.outline, places, in_degrees=in_degrees)
    locations = np.full_like(places, np.nan)
    locations[inside] = (precedent.projection or Projection()).to_model(_wrapped(places[inside], in_degrees))
    return rows.assign(x=locations[:, 0], y=locations[:, 1])


def _without_slivers(outline: Any) -> Any:
    """Districts that were projected one by one leave thousands of hairline holes between them."""
    polygons, thinnest = shapely.get_parts(outline), SLIVER_SHARE * outline.envelope.length
    holes = [
        [ring for ring in own.interiors if shapely.Polygon(ring).area > thinnest * ring.length]
        for own in polygons
    ]
    if sum(map(len, holes)) == shapely.get_num_interior_rings(polygons).sum():
        return outline
    return shapely.union_all(
        [shapely.Polygon(own.exterior, kept) for own, kept in zip(polygons, holes, strict=True)]
    )


def _wrapped(places: Floats, in_degrees: bool) -> Floats:
    """So that a place gets the same x and y, to the last bit, however its longitude is numbered."""
    return np.column_stack([near(places[:, 0], 0), places[:, 1]]) if in_degrees else places


def _common_unit(source: str, tables: list[Table], known: Projection | None) -> str | None:
    units = {table.facts["space_unit"] for table in tables}
    if len(units) > 1 and (None not in units or "degrees" in units or len(units) > 2):
        raise InputError(
            f"{source} has places in {' and in '.join(sorted(unit or 'x and y' for unit in units))}. "
            "Write those of all files alike."
        )
    unit = max(units, key=bool)
    if known and known.is_geographic != (unit == "degrees"):
        kinds = ["x and y", "longitudes and latitudes"]
        raise InputError(
            f"The model learned from {kinds[known.is_geographic]}, and {source} has "
            f"{kinds[not known.is_geographic]}. Pass events with the same kind of coordinates."
        )
    if known and not known.is_geographic and known.unit and unit not in (None, known.unit):
        raise InputError(f"The model's x and y are in {known.unit}, and {source} has {unit}. Convert them.")
    return unit


def _assume(
    source: str, events: pd.DataFrame, places: Floats, tables: list[Table], *, in_degrees: bool
) -> tuple[pd.DataFrame, Floats, Any, str]:
    """The events but for strays, their places, a region round them, and its kind."""
    if in_degrees:
        places[:, 0] = side_by_side(places[:, 0])
    strays = find_strays(places)
    for index, rows in events[strays].groupby("table"):
        first = rows.loc[rows["row"].idxmin()]
        tables[index].note(
            f"left out {len(rows):,} of its rows that lie far from all others, such as row {first['row']} at "
            f"({first['east']:g}, {first['north']:g}). To keep them, pass a --data.region that holds them."
        )
    drop_pooled(tables, events[strays], "far from all other places")
    events, places = events[~strays], places[~strays]
    if in_degrees:
        places[:, 0] = side_by_side(places[:, 0])
    if (assumed := assume_region(places)) is None:
        raise InputError(
            f"{source}: its places are all one, or lie on one line, so they show no region. Check the "
            f"columns of places. {GIVE_REGION}"
        )
    outline, kind = assumed
    if in_degrees:
        middle = (places[:, 0].min() + places[:, 0].max()) / 2
        outline = outline.intersection(shapely.box(middle - 180, -90, middle + 180, 90))
    if not in_degrees or reach_of(outline, None) <= FURTHEST:
        _warn_of_emptiness(source, events, places)
    return events, places, outline.normalize(), kind


def _warn_of_emptiness(source: str, events: pd.DataFrame, places: Floats) -> None:
    own = pd.DataFrame(places).groupby(events["order"].to_numpy())
    areas = (own.max() - own.min()).prod(axis=1)[own.size() >= FEWEST_INSIDE]
    if is_stretched(places):
        cause = "some outlying places stretch the assumed region to over twice the size of the rest"
    elif areas.median() < np.ptp(places, axis=0).prod() / 4:
        cause = "each sequence covers little of the one region that was assumed for all"
    else:
        return
    warnings.warn(f"{source}: {cause}, so much empty space counts as observed. {GIVE_REGION}", stacklevel=2)


def _require_small(source: str, outline: Any, projection: Projection | None, found_by: str) -> None:
    if (reach := reach_of(outline, projection)) > FURTHEST:
        what = f"The events of {source} reach" if found_by in ("box", "hull") else "The region reaches"
        raise InputError(
            f"{what} {reach:,.0f} km from the map's centre, which is too large an area to project: beyond "
            f"{FURTHEST:,.0f} km, a flat map bends distances by over 5%. Pass a smaller --data.region, as in "
            "'[[-125, 32], [-114, 32], [-114, 42], [-125, 42]]'. Events outside it are left out."
        )


def _inside(outline: Any, places: Floats, *, in_degrees: bool) -> NDArray[np.bool_]:
    east = near(places[:, 0], (outline.bounds[0] + outline.bounds[2]) / 2) if in_degrees else places[:, 0]
    return shapely.intersects_xy(outline, east, places[:, 1])


def _require_some(
    source: str, outline: Any, places: Floats, inside: NDArray[np.bool_], *, in_degrees: bool, is_given: bool
) -> None:
    """A small part of a large file may well be meant, but not a mere handful of its events."""
    count, swapped = inside.sum(), _inside(outline, places[:, ::-1], in_degrees=in_degrees).sum()
    is_swapped = NEARLY_NONE * swapped > count
    if count and not (is_given and inside.mean() < NEARLY_NONE and (is_swapped or count < FEWEST_INSIDE)):
        return
    (x0, y0), (x1, y1) = places.min(axis=0), places.max(axis=0)
    first, region = "the longitude" if in_degrees else "x", "region" if is_given else "model's region"
    raise InputError(
        f"{source}: {len(places) - count:,} of its {len(places):,} events lie outside the {region}. "
        f"They span {bounds_text((x0, y0, x1, y1))}, and the region "
        f"{bounds_text(outline.bounds)}. "
        + (
            f"The coordinates of one of them look swapped: {first} comes first."
            if is_swapped
            else f"Pass a --data.region in the file's own coordinates, with {first} first."
        )
    )


def bounds_text(bounds: tuple[float, float, float, float]) -> str:
    x0, y0, x1, y1 = bounds
    return f"{x0:.7g} to {x1:.7g} by {y0:.7g} to {y1:.7g}"


def _note_degrees(table: Table, places: Floats) -> None:
    """Exports of maps call degrees X and Y. A plot's own coordinates begin near 0."""
    low, high = np.abs(places).min(axis=0), np.abs(places).max(axis=0)
    if (high <= (180, 90)).all() and low[1] > 10 and (low > high - low).all() and (places % 1).any():
        columns = table.facts["columns"]
        east, north = columns["x"][0], columns["y"][0]
        table.note(
            f"columns {east!r} and {north!r} could be degrees, but were read as lengths. Settle it with "
            f"--data.longitude_column={east!r} --data.latitude_column={north!r}, or name their unit, as in "
            "--data.space_unit=m."
        )
