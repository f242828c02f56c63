"""Simulating a window: the hidden layers and their children, which the branching simulation takes on."""

from typing import Any, NamedTuple

import numpy as np

from nsplightning.errors import InputError
from nsplightning.events import EventSequence, PointPattern, Region
from nsplightning.events.units import When, form_of
from nsplightning.events.weighted_region import WeightedRegion
from nsplightning.model.branching import Branching, depends_on_places
from nsplightning.model.draws import Draws, after
from nsplightning.model.graph import ModelGraph
from nsplightning.model.kernels import Floats
from nsplightning.model.laws import draw_factors
from nsplightning.model.moments import Moments
from nsplightning.model.plane import is_uniform, region_for, weighted

MAX_EVENTS = 50_000_000
MAX_TRIGGERED = 5_000_000  # Where events beget events, no mean can be trusted to bound their number.
MAX_IN_TIME_ORDER = 500_000  # which is far slower


class Simulation(NamedTuple):
    events: EventSequence
    hidden: dict[str, Floats]
    factors: dict[str, Floats]  # for the nodes with a productivity


def expected_untriggered(model: ModelGraph, now: Moments, lead: float) -> float:
    """About how many events of all nodes come within a lead time, other than by excitation and renewal."""
    unsteady = [term for term in model.terms if not (term.mean or term.follows_events)]
    return lead * sum(model.steady_rates().values()) + sum(
        t.integral(now, np.array([lead]))[0] for t in unsteady
    )


class Scattered(NamedTuple):
    """One node's events. Without time the times are 0, and without space the places have no columns."""

    times: Floats
    places: Floats

    def pick(self, index: Any) -> "Scattered":
        return Scattered(self.times[index], self.places[index])

    def rows(self, model: ModelGraph) -> Floats:
        """As users see them."""
        return np.column_stack(self if model.timed else [self.places]) if model.spatial else self.times


def draw_hidden(
    model: ModelGraph,
    rng: np.random.Generator,
    events: dict[str, Scattered],
    end: float,
    seen: WeightedRegion | None,
) -> dict[str, Floats]:
    """Add to each node's `events` all that the hidden ones cause. Return the hidden events' factors.

    Args:
        seen: In space, where observed children count.
    """
    factors = {}
    for node in model.hidden:
        factors[node] = draw_factors(model.productivity.get(node), rng, len(events[node].times))
        for edge in (edge for edge in model.hidden_edges if edge.parent == node):
            thinning = seen if edge.child in model.observed else None
            size = edge.p * (thinning.highest if thinning else 1.0)
            _require_few(size * factors[node].sum())
            counts = rng.poisson(size * factors[node])
            times, places = events[node].pick(np.repeat(np.arange(len(counts)), counts))
            times = after(times, edge.draw_delays(rng, len(times))) if edge.timed else times
            children = Scattered(times, places + edge.draw_offsets(rng, len(times))).pick(times <= end)
            if thinning:
                children = children.pick(thinning.keeps(rng, children.places))
            events[edge.child] = Scattered(
                *map(np.concatenate, zip(events[edge.child], children, strict=True))
            )
    return factors


def _draw_uncaused(
    model: ModelGraph, rng: np.random.Generator, start: float, end: float, region: Region | None
) -> dict[str, Scattered]:
    """Top events and the background."""
    events = {}
    for node in model.nodes:
        rate = model.tops[node].draw(rng) if node in model.tops else model.background.get(node, 0.0)
        where = weighted(model, "causes" if node in model.tops else "background", region) if region else None
        size = rng.poisson(_require_few(rate * (end - start) * (where.area if where else 1.0)))
        times = rng.uniform(start, end, size) if model.timed else np.zeros(size)
        events[node] = Scattered(times, where.draw(rng, size) if where else np.empty((size, 0)))
    return events


def simulate(
    model: ModelGraph, start: When, end: When, seed: int, name: str, region: Region | None = None
) -> Simulation:
    region = region_for(model, region)
    timed = model.timed and not (end is None and is_uniform(model))
    if (end is None) == timed:
        raise InputError("Pass the window's end." if model.timed else "The model has no time. Pass no end.")
    if (form_of(start) == "date") != (form_of(end) == "date"):
        raise InputError("Only one of the window's start and end is a date. Pass both as dates.")
    start, end = (0.0, 1.0) if end is None else (float(model.on_clock(start)), float(model.on_clock(end)))
    duration = EventSequence([], [], end, start).duration
    model = model.for_log_until(end)
    now = Moments.opening(start, model.observed)
    _require_few(expected_untriggered(model, now, duration) * (region.area if region else 1.0))
    model.warn_if_supercritical()
    rng = np.random.default_rng(seed)
    drawn = _draw_uncaused(model, rng, start, end, region)
    factors = draw_hidden(model, rng, drawn, end, weighted(model, "children", region) if region else None)
    orders = {node: np.argsort(drawn[node].times, kind="stable") for node in model.hidden}
    hidden = {node: drawn[node].pick(order).rows(model) for node, order in orders.items()}
    factors = {node: factors[node][orders[node]] for node in model.productivity}
    seen = [drawn[node] for node in model.observed]
    observed, places = map(np.concatenate, zip(*seen, strict=True))
    kinds = np.repeat(np.arange(len(seen)), [len(own.times) for own in seen])
    if region and not timed:
        return Simulation(PointPattern(places, region, np.take(model.observed, kinds), name), hidden, factors)
    limit = MAX_IN_TIME_ORDER if depends_on_places(model) else MAX_TRIGGERED
    branching = Branching(model, model.terms, rng, now, end, 1, limit, region)
    (_, observed, kinds, places), magnitudes, stopped = branching.run(
        Draws(0 * kinds, observed, kinds, places)
    )
    if stopped.any():
        raise InputError(
            f"The simulation stopped at {limit:,} triggered events, at a branching ratio of "
            f"{model.branching_ratio:.3g}. Shorten the window, or lower p between observed types."
        )
    order, types = np.argsort(observed, kind="stable"), np.array(model.observed, dtype=object)[kinds]
    events = EventSequence(
        observed[order],
        types[order],
        end,
        start,
        name,
        magnitudes=magnitudes[order] if model.magnitudes else None,
        timezone=model.timezone,
        locations=places[order] if region else None,
        region=region,
    )
    return Simulation(events, hidden, factors)


def _require_few(expected: float) -> float:
    if not expected <= MAX_EVENTS:
        raise InputError(
            f"That window would hold about {expected:.3g} events; the limit is "
            f"{MAX_EVENTS:,}. Shorten it, and check that it is in the model's time unit."
        )
    return expected
