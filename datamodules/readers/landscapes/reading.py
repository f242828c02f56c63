"""The options `offset`, `covariates` and `controls`, as a `Landscape`."""

import os
import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely

from nsplightning.datamodules.readers.covariates import MOST_COLUMNS
from nsplightning.datamodules.readers.landscapes.columns import covariate_columns, population_column
from nsplightning.datamodules.readers.landscapes.filling import Filler
from nsplightning.datamodules.readers.landscapes.layers import Cells, Formula, Layer, Shapes
from nsplightning.datamodules.readers.landscapes.loading import listed_sources, load_layer, varies_by_place
from nsplightning.datamodules.readers.landscapes.overlay import share_inside
from nsplightning.datamodules.readers.landscapes.plane import Plane
from nsplightning.datamodules.readers.landscapes.rasters import DENSITY_WORDS
from nsplightning.datamodules.readers.landscapes.zones import (
    Zones,
    common_grid,
    evaluated,
    interpolated,
    near_region,
    zones_of_cells,
    zones_of_polygons,
    zones_round_points,
)
from nsplightning.datamodules.readers.options import USE_PLACES, ReadOptions
from nsplightning.datamodules.readers.places.points import coordinate_system
from nsplightning.errors import InputError
from nsplightning.events import PointPattern
from nsplightning.events.raster import Landscape, Raster
from nsplightning.events.region import Floats, as_locations

FEWEST_CONTROLS = 10
UNEQUAL_AREAS = 1.05  # the ratio of a raster's cells from which counts and densities give different maps


class Part(NamedTuple):
    """A layer, with the name that each of its wanted columns takes."""

    layer: Layer
    names: dict[str, str]


def split_covariates(options: ReadOptions) -> tuple[ReadOptions, list[tuple[str | None, Any]]]:
    """The options with only the covariates in time; and the sources of those of place, after their names."""
    of_place, in_time = [], []
    for name, source in listed_sources(options.covariates):
        if varies_by_place(source, options):
            of_place.append((name, source))
        else:
            in_time.append(source)
    if of_place and not options.reads_places:
        raise InputError(
            "The option covariates is no table of times, and only times are read. Pass a file or a "
            f"DataFrame, with a column of times and one for each. {USE_PLACES}"
        )
    if len(in_time) > 1:
        names = [os.fspath(own) if not isinstance(own, pd.DataFrame) else "a DataFrame" for own in in_time]
        raise InputError(
            f"The covariates {names} are neither rasters nor tables of places, and only one table may have "
            "times. Check their paths, or join them."
        )
    return replace(options, covariates=in_time[0] if in_time else None), of_place


def read_landscape(
    options: ReadOptions, covariates: Sequence[tuple[str | None, Any]], controls: Floats | None, plane: Plane
) -> tuple[Landscape, dict[str, Any]]:
    """The landscape, and the facts for the record, of which there are none if it is empty.

    Args:
        covariates: The sources of those of place.
        controls: The places of the type that `options.controls` names, if it does.
    """
    facts: dict[str, Any] = {}
    people = None
    if options.controls is not None:
        controls, facts["controls"] = _controls(options.controls, controls, plane)
    if options.offset is not None:
        layer = load_layer(options.offset, "offset", plane, options)
        if column := population_column(layer, options.offset_column):
            people = Part(_as_cells_if_regular(layer), {column: column})
        elif isinstance(layer, Shapes):
            controls = shapely.get_coordinates(near_region(layer, plane, 0.0)[1])
            controls, facts["controls"] = _controls(layer.name, controls, plane)
            facts["controls"] |= {"type": None, **_source_facts(layer)}
    parts = [_covariate_part(name, source, plane, options) for name, source in covariates]
    landscape = Landscape(controls=controls)
    if people or parts:
        landscape, gridded = _gridded(people, parts, plane, options)
        landscape, facts = replace(landscape, controls=controls), facts | gridded
    return landscape, {"landscape": facts | {"checksum": landscape.checksum}} if facts else {}


def _controls(given: Any, places: Floats | None, plane: Plane) -> tuple[Floats, dict[str, Any]]:
    """Those in the region, in an order that does not depend on the file's."""
    if places is None:
        own = given.locations if isinstance(given, PointPattern) else as_locations("The controls", given)
        places = plane.file_frame.to_model(own)
    inside = places[plane.region.contains(places)]
    name = given if isinstance(given, str) else None
    if len(inside) < FEWEST_CONTROLS:
        raise InputError(
            f"The region holds {len(inside)} of the controls{f' ({name})' if name else ''}, which is too few "
            f"to show where people live. Pass at least {FEWEST_CONTROLS}, in the events' own coordinates, or "
            "the population itself as --data.offset."
        )
    return inside[np.lexsort(inside.T)], {"type": name, "count": len(inside)}


def _as_cells_if_regular(layer: Layer) -> Layer:
    return (layer.as_cells() if isinstance(layer, Shapes) else None) or layer


def _covariate_part(name: str | None, source: Any, plane: Plane, options: ReadOptions) -> Part:
    own_name = getattr(source, "__name__", "") if callable(source) else ""
    layer = load_layer(source, name or (own_name if own_name.isidentifier() else "covariate"), plane, options)
    columns = covariate_columns(layer)
    names = {column: column if name is None else f"{name} {column}" for column in columns}
    return Part(_as_cells_if_regular(layer), {columns[0]: name} if name and len(columns) == 1 else names)


def _gridded(
    people: Part | None, parts: list[Part], plane: Plane, options: ReadOptions
) -> tuple[Landscape, dict[str, Any]]:
    names = [name for part in parts for name in part.names.values()]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(
            f"Two covariates are named {repeated[0]!r}. Rename a file or a column, or from Python pass a "
            "dict of them by name."
        )
    if len(names) > MOST_COLUMNS:
        raise InputError(
            f"There are more than {MOST_COLUMNS} covariates of place. Keep those that may matter."
        )
    is_density = people is not None and _is_density(people, options)
    everything = [people, *parts] if people else parts
    zoned = [_zones(part, plane, is_counted=part is people, is_density=is_density) for part in everything]
    grid = common_grid([zones for zones in zoned if zones], plane.region, has_smooth=None in zoned)
    inside = share_inside(plane.region.shape, grid)
    offset, covariates = None, dict[str, Raster]()
    facts: dict[str, Any] = {"grid": {"shape": list(grid.values.shape), "bounds": list(grid.bounds)}}
    for part, zones in zip(everything, zoned, strict=True):
        layer = part.layer
        filler = Filler(zones or _sampled(part, plane, grid), plane, grid, inside)
        if part is people:
            (column,) = part.names
            is_listed = isinstance(layer, Cells) and layer.is_listed
            filler.require_cover(of_region=isinstance(layer, Cells) and not is_listed)
            offset, found = filler.population(column, is_density=is_density, is_whole=not is_listed)
            facts["offset"] = _source_facts(layer) | {"column": column, "is_density": is_density} | found
            if isinstance(layer, Cells) and not is_density and options.offset_kind is None:
                _warn_of_unequal_cells(filler.zones)
        else:
            filler.require_cover(of_region=isinstance(layer, Cells))
            own = _varying(filler, part.names, inside)
            facts.setdefault("covariates", []).append(_source_facts(layer) | {"columns": list(own)})
            covariates |= own
    return Landscape(offset, covariates), facts


def _is_density(people: Part, options: ReadOptions) -> bool:
    layer, (column,) = people
    if isinstance(layer, Formula):
        return True
    if options.offset_kind is not None:
        return options.offset_kind == "density"
    return (isinstance(layer, Cells) and layer.is_density) or bool(re.search(DENSITY_WORDS, column))


def _zones(part: Part, plane: Plane, *, is_counted: bool, is_density: bool) -> Zones | None:
    """None for a layer that has no zones of its own, and waits for the grid."""
    layer, columns = part.layer, list(part.names)
    if isinstance(layer, Cells):
        return zones_of_cells(layer, columns, plane)
    if isinstance(layer, Formula):
        return None
    if not layer.are_points:
        return zones_of_polygons(layer, columns, plane)
    return zones_round_points(layer, columns[0], plane, is_density=is_density) if is_counted else None


def _sampled(part: Part, plane: Plane, grid: Raster) -> Zones:
    if isinstance(part.layer, Formula):
        return evaluated(part.layer, plane, grid)
    assert isinstance(part.layer, Shapes)
    return interpolated(part.layer, list(part.names), plane, grid)


def _varying(filler: Filler, names: dict[str, str], inside: Floats) -> dict[str, Raster]:
    """The covariates, but for any that has one value all over the region, whose effect cannot be learned."""
    kept: dict[str, Raster] = {}
    for column, name in names.items():
        rasters = filler.covariates(column, name)
        values = [raster.values[inside > 0] for raster in rasters.values()]
        if any(np.ptp(own) > 1e-9 * np.abs(own).max() for own in values):
            kept |= rasters
        else:
            warnings.warn(
                f"{filler.zones.name}: {name!r} is left out, since it never changes within the region.",
                stacklevel=2,
            )
    return kept


def _warn_of_unequal_cells(zones: Zones) -> None:
    if (ratio := zones.areas.max() / zones.areas.min()) > UNEQUAL_AREAS:
        warnings.warn(
            f"{zones.name} was read as counts in cells, whose areas differ by up to {ratio - 1:.0%}. Settle "
            "it with --data.offset_kind=counts, or density if its values are for each unit of area.",
            stacklevel=2,
        )


def _source_facts(layer: Layer) -> dict[str, Any]:
    if isinstance(layer, Formula):
        return {"name": layer.name, "form": "function", "crs": None}
    form = "raster" if isinstance(layer, Cells) else "points" if layer.are_points else "polygons"
    crs = None if layer.crs is None else coordinate_system(layer.name, layer.crs).name
    return {"name": layer.name, "form": form, "crs": crs}
