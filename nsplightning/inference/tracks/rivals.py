"""Keeping two tracks from both claiming one cluster, where there is one hidden layer.

An event has one cause. So two tracks whose chances it raises by Δ₁ and Δ₂ have the covariance −Δ₁ Δ₂, which
independence would lose. But hidden events have no names, and a track's points exclude each other. So moving a
share of the less certain track into the other keeps every mean, and gives their number its true variance.
"""

import math

from nsplightning.inference.tracks.places import blend_places
from nsplightning.inference.tracks.state import LEAST_ABSENT, Tracks
from nsplightning.numerics.arrays import Record
from nsplightning.numerics.jit import in_time_alone, inline, inner

LEAST_COVARIANCE = 0.01
"""Smaller ones are left out. At a third of it, the copied points gain under 0.001 nats an event."""

LEAST_SHARE = 0.05
"""A point with less than this share of its track's mass is not copied."""

_blend_places = in_time_alone(lambda run, point, other, share: None)(blend_places)


@inline
def _first_point(run: Tracks, track: int) -> int:
    return run.tracks[track - 1].end if track > 0 else 0


@inline
def _join(run: Tracks, track: int, point: Record, mass: float) -> bool:
    """Add so much of another track's point to a track, if there is room. An earlier copy takes it in."""
    head, points, end = run.head[0], run.points, run.tracks[track].end
    for own in points[_first_point(run, track) : end]:
        if own.age == point.age and own.node == point.node:
            own.mass += mass
            own.weight += (point.weight - own.weight) * mass / own.mass
            _blend_places(run, own, point, mass / own.mass)
            return True
    if head.points + 1 >= len(points):
        return False
    points[-1] = point  # which may be among those that move up
    for i in range(head.points, end, -1):
        points[i] = points[i - 1]
    points[end] = points[-1]
    points[end].mass = mass
    head.points += 1
    for later in run.tracks[track : head.tracks]:
        later.end += 1
    return True


@inner
def _move_share(run: Tracks, source: int, target: int, covariance: float) -> None:
    giver, taker = run.tracks[source], run.tracks[target]
    gap, present = giver.absent - taker.absent, 1 - giver.absent
    moved = min((math.sqrt(gap * gap + 4 * covariance) - gap) / 2, taker.absent - LEAST_ABSENT, present)
    for back in range(1, giver.end - _first_point(run, source) + 1):
        mass = run.points[giver.end - back].mass * moved / present
        if mass > LEAST_SHARE * moved > 0 and _join(run, target, run.points[giver.end - back], mass):
            run.points[giver.end - back].mass = max(run.points[giver.end - back].mass - mass, 0.0)
            giver.absent, taker.absent = giver.absent + mass, taker.absent - mass


@inner
def part_rivals(run: Tracks) -> None:
    """After an event, when each track's `offer` is how much that has raised its chance."""
    tracks = run.tracks[: run.head[0].tracks]
    for i, first in enumerate(tracks):
        if first.offer**2 > LEAST_COVARIANCE:
            for j, second in enumerate(tracks):
                covariance = first.offer * second.offer
                if second.offer < first.offer and covariance > LEAST_COVARIANCE:
                    if first.absent < second.absent:
                        _move_share(run, j, i, covariance)
                    else:
                        _move_share(run, i, j, covariance)
