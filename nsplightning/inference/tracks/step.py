"""One step of the assumed-density filter.

Given independent tracks and crowds, the chance of a silence and the intensity are exact. So are the masses
after an event. The approximation is to take the tracks and crowds as independent again. The few
functions that know of geometry have a body for time alone here, and one for space in `places`.
"""

import math

import numpy as np

from nsplightning.inference.filtering.tables import NONE, incidence_at
from nsplightning.inference.hidden.conjugate import (
    clock_between,
    expected_rate,
    posterior_rate,
    posterior_shape,
)
from nsplightning.inference.hidden.revealed import revealed_exposure
from nsplightning.inference.tracks.births import add_tracks, send_down
from nsplightning.inference.tracks.places import age_in_space, incidence_in_space, move_towards_event
from nsplightning.inference.tracks.rivals import part_rivals
from nsplightning.inference.tracks.settling import SETTLE_AFTER, settle
from nsplightning.inference.tracks.state import LEAST_ABSENT, Tracks
from nsplightning.numerics.agegrid import between, locate
from nsplightning.numerics.arrays import Floats, Integers, Record, Records
from nsplightning.numerics.elementary import exp, log
from nsplightning.numerics.jit import compiled, in_time_alone, inline, inner


def _incidence_in_time(run: Tracks, node: int, kind: int, time: float) -> float:
    """The rate at which the top node's events are first revealed as the type, at a top rate of 1."""
    channel = run.tables.channel_of[node, kind]
    return 0.0 if channel == NONE else incidence_at(run.tables, channel, time)


_incidence = in_time_alone(_incidence_in_time)(incidence_in_space)


@inline
def _pass_time_for_tops(run: Tracks, time: float, kind: int) -> tuple[float, float]:
    """The log chance that no unseen top event showed, and their intensity, by the forgotten events alone."""
    log_survival, intensity = 0.0, 0.0
    for node in range(run.graph.tops):
        law, top, step = run.graph.nodes[node], run.tops[node], run.by_node[node]
        exposure, fresh = revealed_exposure(run.revealed, node, time), _incidence(run, node, kind, time)
        elapsed = clock_between(law, top.exposure, exposure - top.exposure)
        top.exposure, step.born = exposure, fresh * expected_rate(law, top.count, exposure)
        if law.shape > 0:
            step.elapsed, step.lift = elapsed, fresh / posterior_rate(law, exposure)
        log_survival -= posterior_shape(law, top.count) * elapsed
        intensity += step.born
    return log_survival, intensity


@inner
def _age_in_time(run: Tracks, points: Records, gap: float, kind: int, quiet: Floats) -> None:
    """Age the points. `quiet` gets the chance that each, if it exists, has been silent over the gap."""
    tables = run.tables
    for i in range(len(points)):
        point = points[i]
        node = point.node
        point.age += gap
        cell, fraction = locate(tables.grid, point.age)
        compensator = between(tables.node_compensator[node], cell, fraction)
        quiet[i] = point.weight * (point.compensator - compensator) - run.by_node[node].elapsed
        point.compensator = compensator
        channel = tables.channel_of[node, kind]
        point.hazard = (
            0.0 if channel == NONE else point.weight * between(tables.hazard[channel], cell, fraction)
        )
    for i in range(len(points)):
        quiet[i] = exp(quiet[i])


_age = in_time_alone(_age_in_time)(age_in_space)


@inline
def _rate_if_present(run: Tracks, point: Record) -> float:
    return point.hazard + run.by_node[point.node].lift


@inner
def keep_silent(run: Tracks, time: float, kind: int, known: float) -> tuple[float, float]:
    """Condition on no event until `time`. Return its log chance, and the intensity of a type then.

    `known` is the part of that intensity which has no hidden parent.
    """
    head, points, quiet = run.head[0], run.points, run.scratch
    gap, head.clock = time - head.clock, time
    log_survival, intensity = _pass_time_for_tops(run, time, kind)
    log_survival -= run.plan.background * gap
    intensity += known
    _age(run, run.crowds[: head.crowds], gap, kind, quiet)
    for i in range(head.crowds):
        crowd = run.crowds[i]
        survival = 1 - crowd.mass + crowd.mass * quiet[i]
        crowd.mass *= quiet[i] / survival
        quiet[i] = survival
        intensity += crowd.copies * crowd.mass * _rate_if_present(run, crowd)
    for i in range(head.crowds):
        quiet[i] = log(quiet[i])
    for i in range(head.crowds):
        log_survival += run.crowds[i].copies * quiet[i]
    _age(run, points[: head.points], gap, kind, quiet)
    first, product = np.uint64(0), 1.0
    for track in run.tracks[: head.tracks]:
        survival, offer, end = track.absent, 0.0, np.uint64(track.end)
        for i in range(first, end):
            mass = points[i].mass = points[i].mass * quiet[i]
            survival, offer = survival + mass, offer + mass * _rate_if_present(run, points[i])
        scale = 1 / survival
        for i in range(first, end):
            points[i].mass *= scale
        track.absent, track.offer, first = track.absent * scale, offer * scale, end
        intensity, product = intensity + track.offer, product * survival
        if product < 1e-200:
            log_survival, product = log_survival + log(product), 1.0
    return log_survival + log(product), max(intensity, 1e-300)


def _follow_in_time(run: Tracks, point: Record, kind: int, whole: float) -> None:
    """Go on from a point that may have caused the event. Its lines may reveal hidden children."""
    if run.graph.hidden > run.graph.tops:
        rate = point.copies * point.mass * point.hazard
        send_down(run, run.tables.channel_of[point.node, kind], point.age, rate)


_follow = in_time_alone(_follow_in_time)(move_towards_event)


@inline
def _credit(run: Tracks, point: Record, kind: int, others: float) -> None:
    """Pass on the rates at which a point would reveal new events, and count its line of descent.

    If it exists, it has either caused the event, or left it to the `others`.
    """
    graph, count = run.graph, point.copies * point.mass
    run.by_node[point.node].born += count * run.by_node[point.node].lift
    if point.hazard > 0:
        whole = others + _rate_if_present(run, point)
        if graph.nodes[point.node].productivity > 0:
            point.weight += point.hazard / whole
        _follow(run, point, kind, whole)


@inner
def _weigh_by_event(run: Tracks, kind: int, intensity: float) -> None:
    head, first, scale = run.head[0], 0, 1 / intensity
    for step in run.by_node[run.graph.tops :]:
        step.born = 0.0
    if run.graph.hidden > run.graph.tops:
        for route in run.by_route:
            route.rate, route.log_age = 0.0, 0.0
    for crowd in run.crowds[: head.crowds]:
        rate = _rate_if_present(run, crowd)
        _credit(run, crowd, kind, max(intensity - crowd.mass * rate, 0.0))
        crowd.mass += crowd.mass * (1 - crowd.mass) * rate * scale
        if crowd.mass > 1 - LEAST_ABSENT:  # Less than one copy cannot hold a whole event.
            crowd.copies, crowd.mass = crowd.copies * crowd.mass, 1 - LEAST_ABSENT
    for track in run.tracks[: head.tracks]:
        others = max(intensity - track.offer, 0.0)
        if track.offer > 0:
            track.offer *= track.absent * scale
            track.absent = max(track.absent * (others * scale), LEAST_ABSENT)
            for point in run.points[first : track.end]:
                _credit(run, point, kind, others)
                point.mass *= (others + _rate_if_present(run, point)) * scale
        first = track.end


@inline
def take_event(run: Tracks, kind: int, intensity: float) -> None:
    """Condition on an event at the end of a silence, for which `keep_silent` found that intensity."""
    _weigh_by_event(run, kind, intensity)
    add_tracks(run, kind, intensity)
    if run.graph.hidden == run.graph.tops:
        part_rivals(run)
    if run.head[0].points >= run.head[0].settled + SETTLE_AFTER:
        settle(run)


@inner
def track_event(run: Tracks, time: float, kind: int, predictable: float) -> tuple[float, float]:
    """Take in one event. Return its log-likelihood, and the log chance of the silence before it.

    As in the particle filter, the predictable rate's integral is left to the caller.
    """
    known = run.graph.nodes[run.graph.hidden + kind].rate + predictable
    log_survival, intensity = keep_silent(run, time, kind, known)
    take_event(run, kind, intensity)
    return log_survival + math.log(intensity), log_survival


@compiled
def track_all(run: Tracks, times: Floats, kinds: Integers, predictable: Floats, fit: Floats) -> None:
    """As the filter's `observe_all`. Tracks cannot collapse, so their effective number is infinite."""
    for i in range(len(times)):
        fit[i, 0], fit[i, 1] = track_event(run, times[i], kinds[i], predictable[i])[0], math.inf


@compiled
def track_until(run: Tracks, time: float, kind: int) -> float:
    """As the filter's `wait_until`. The head's `intensity` is then the type's, less the predictable rate."""
    background = run.graph.nodes[run.graph.hidden + kind].rate
    log_survival, run.head[0].intensity = keep_silent(run, time, kind, background)
    return log_survival
