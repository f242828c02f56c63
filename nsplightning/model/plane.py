"""A model in the plane: which events suit it, and how far beyond their region its hidden events matter."""

import math
from functools import lru_cache

import numpy as np

from nsplightning.errors import InputError
from nsplightning.events import EventSequence, Region
from nsplightning.events.units import unit_seconds
from nsplightning.events.weighted_region import WeightedRegion
from nsplightning.model.graph import ModelGraph
from nsplightning.model.kernels import Floats
from nsplightning.model.population import Multiplied
from nsplightning.model.terms import Term

MARGIN = 4.5  # In spreads. Top events further out beget under a millionth of the events at the outline.


def is_uniform(model: ModelGraph) -> bool:
    """A background in space and nothing else, which suits a pattern as well as a sequence."""
    return model.spatial and not (model.edges or model.terms)


def require_match(model: ModelGraph, events: EventSequence) -> None:
    """A model with no space ignores places. Otherwise the events must have what the model has."""
    if model.timed and not events.timed and not is_uniform(model):
        raise InputError(f"{events.label} has no times, and the model has. Use edges with a spread alone.")
    if events.timed and not model.timed:
        raise InputError(
            f"{events.label} has times, and the model has none. Pass a PointPattern of its places."
        )
    ours, theirs = unit_seconds(model.time_unit), unit_seconds(events.time_unit)
    if ours and theirs and ours != theirs:
        raise InputError(
            f"{events.label} counts in {events.time_unit}, and the model in {model.time_unit}. "
            f"Build it with time_unit={model.time_unit!r}."
        )
    if model.spatial and events.region is None:
        raise InputError(f"{events.label} has no places, and the model has. Pass locations and a region.")


def require_time(model: ModelGraph) -> None:
    if not model.timed:
        raise InputError(
            "The model is of point patterns, which have no time, so nothing comes next. Simulate it, or "
            "train a model on times and places."
        )


def require_time_alone(model: ModelGraph, what: str, instead: str) -> None:
    if model.spatial:
        raise InputError(f"{what} needs a model in time alone, and this one is in space. Use {instead}.")


def region_for(model: ModelGraph, region: Region | None) -> Region | None:
    """The region that was asked for, or else the model's own."""
    region = model.region if region is None else region
    if model.spatial and not isinstance(region, Region):
        raise InputError("The model is in space. Pass a region, such as region=Region.box(0, 1, 0, 1).")
    if region is not None and not model.spatial:
        raise InputError("The model has no space. Pass no region, or give its edges a spread.")
    return region


def places_of(model: ModelGraph, events: EventSequence) -> Floats:
    """A row for each event, which is empty if the model has no space."""
    return events.locations if model.spatial and events.locations is not None else np.empty((len(events), 0))


def family_spreads(model: ModelGraph) -> dict[str, float]:
    """By node, the widest spread of observed descendants round one of its events."""
    spreads = dict.fromkeys(model.nodes, 0.0)
    for edge in reversed(model.edges_downward()):
        widest = max((width for _, width in edge.mixture), default=0.0)
        spreads[edge.parent] = max(spreads[edge.parent], math.hypot(widest, spreads[edge.child]))
    return spreads


def domain_of(model: ModelGraph, region: Region) -> Region:
    """The box that holds every top event with a chance of a descendant in the region."""
    return region.padded(MARGIN * max(family_spreads(model).values()))


@lru_cache(maxsize=16)
def weighted(model: ModelGraph, what: Multiplied, region: Region) -> WeightedRegion:
    """Where such events lie, under the population: the region, or for top events, its domain."""
    return WeightedRegion(domain_of(model, region) if what == "causes" else region, model.density_of(what))


def area_under(model: ModelGraph, term: Term | None, region: Region) -> float:
    """The integral of the density that multiplies a term, or for None, the constant background."""
    if term and term.running_spread:
        return region.area
    chart = model.map_under(term) if term else None
    return chart.area_in(region) if chart else weighted(model, "background", region).area


def background_places(
    model: ModelGraph, rng: np.random.Generator, region: Region | None, size: int
) -> Floats:
    """A row for each event, which is empty if there is no region."""
    return weighted(model, "background", region).draw(rng, size) if region else np.empty((size, 0))
