"""The joint density by the plain formula: slow, and what the fast paths are tested against."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from nsplightning.errors import InputError
from nsplightning.events import EventSequence, Region, require_sequence
from nsplightning.model.checks import require_keys
from nsplightning.model.graph import ModelGraph
from nsplightning.model.kernels import Floats
from nsplightning.model.laws import log_factor_density
from nsplightning.model.maps import RunningMap
from nsplightning.model.moments import moments_of
from nsplightning.model.plane import area_under, places_of, require_match, weighted
from nsplightning.model.population import Multiplied
from nsplightning.model.terms import Term


def _density(model: ModelGraph, term: Term, events: EventSequence, region: Region) -> Floats:
    """What multiplies a term at each event."""
    places, log = places_of(model, events), events.with_history()
    if spread := term.running_spread:
        pasts = (places_of(model, log)[log.times < time] for time in events.times)
        running = RunningMap(term.child, 1.0, spread)
        return np.array([running.density(*at, region) for at in zip(places, pasts, strict=True)])
    if background := model.map_under(term):
        return background.density(places)
    return model.density_of("background").at(places)


def log_joint(
    model: ModelGraph,
    events: EventSequence,
    hidden: Mapping[str, ArrayLike],
    factors: Mapping[str, ArrayLike],
) -> float:
    require_sequence(events)
    require_keys("hidden", hidden, model.hidden)
    require_keys("factors", factors, (), tuple(model.productivity))
    kinds, log = events.type_indices(model.observed), events.with_history()
    log_kinds = log.type_indices(model.observed) if model.excitation else kinds
    require_match(model, events)
    region, width = events.region if model.spatial else None, model.timed + 2 * model.spatial
    rows = {node: model.on_clock(hidden[node]).reshape(-1, width) for node in model.hidden}
    times = {node: own[:, 0] for node, own in rows.items()}
    places = {node: own[:, int(model.timed) :] for node, own in rows.items()}
    weights = {node: np.asarray(factors.get(node, np.ones(len(times[node])))) for node in model.hidden}
    if any(weights[node].shape != times[node].shape or (weights[node] <= 0).any() for node in factors):
        raise InputError("The factors do not match the hidden events. Pass a positive number for each.")
    times |= {node: events.times[kinds == index] for index, node in enumerate(model.observed)}
    places |= {node: places_of(model, events)[kinds == index] for index, node in enumerate(model.observed)}

    def density_at(what: Multiplied, node: str) -> Floats:
        return model.density_of(what).at(places[node]) if region else np.ones(len(times[node]))

    volume = events.duration * (weighted(model, "causes", region).area if region else 1.0)
    total = sum(top.log_density(len(times[node]), volume) for node, top in model.tops.items())
    total += sum(np.log(density_at("causes", node)).sum() for node in model.tops)
    total += sum(log_factor_density(model.productivity[node], weights[node]).sum() for node in factors)
    total -= (
        sum(model.background.values())
        * events.duration
        * (area_under(model, None, region) if region else 1.0)
    )
    intensity = {
        n: model.background.get(n, 0.0) * density_at("background", n) for n in times if n not in model.tops
    }
    for edge in model.edges:
        if edge.parent in model.hidden:
            parents, centres, sizes = times[edge.parent], places[edge.parent], weights[edge.parent]
        else:
            own = log_kinds == model.observed.index(edge.parent)
            parents, centres = log.times[own], places_of(model, log)[own]
            sizes = model.parent_weights(log_kinds, log.magnitudes, edge.magnitude_exponent)[own]
            if model.crowding and edge.classes:
                gaps = [
                    model.crowding.gaps(xy, places_of(model, log)[:i])
                    for i, xy in enumerate(places_of(model, log))
                ]
                table = model.crowding.table([edge.classes])
                sizes = sizes * model.crowding.weights(np.reshape(gaps, (-1, len(table))), table)[own, 0]
        is_thinned = edge.parent in model.hidden and edge.child in model.observed
        density = density_at("children", edge.child) if is_thinned else 1.0
        for parent, centre, size in zip(parents, centres, sizes, strict=True):
            in_time = edge.intensity(times[edge.child] - parent) if edge.timed else edge.p
            intensity[edge.child] += (
                size * in_time * density * (edge.scatter(places[edge.child] - centre) if region else 1)
            )
        if region and is_thinned:
            sizes = sizes * edge.share_inside(weighted(model, "children", region), centres)
        elif region and edge.parent in model.observed and not model.whole_plane:
            sizes = sizes * edge.share_inside(region, centres)
        if edge.timed:
            total -= sizes @ (edge.integral(events.end - parents) - edge.integral(events.start - parents))
        else:
            total -= sizes.sum() * edge.p
    for term in model.terms:
        moments, waits = moments_of(events, model.observed)
        density = _density(model, term, events, region) if region else 1.0
        area = area_under(model, term, region) if region else 1.0
        intensity[term.child] += (density * term.rate(moments, waits)[:-1])[events.types == term.child]
        total -= area * term.integral(moments, waits).sum()
    with np.errstate(divide="ignore"):
        return float(total + sum(np.log(values).sum() for values in intensity.values()))
