"""Moving the points of which least is left to learn into crowds, which bounds the cost of an event.

In space, points far apart cannot merge. So those of least worth are forgotten instead.
"""

from nsplightning.inference.filtering.tables import Tables
from nsplightning.inference.hidden.graph import MERGE_WIDTH
from nsplightning.inference.tracks.places import children_to_come
from nsplightning.inference.tracks.state import LEAST_ABSENT, Tracks
from nsplightning.numerics.agegrid import look_up, nearest
from nsplightning.numerics.arrays import Record
from nsplightning.numerics.jit import in_time_alone, inline, inner

SETTLE_AFTER = 18
"""Points settle once so many have been added."""

LEAST_WORTH = 1e-6
"""In nats. A point that is worth less settles even if there is room. A rare
cause begins far below 1."""

MERGE_ERROR = 0.1
"""Crowds that are far apart still merge if that misplaces fewer than about this many future events. On
earthquakes and retweets, a hundredth of it gains under 0.0002 nats an event."""

LEAST_LINES = 1e-7
"""A crowd that expects fewer lines of descent than this is forgotten."""


def _worth_in_time(run: Tracks, point: Record) -> float:
    """About the nats still to be gained from following a point: more, the less its weight is known."""
    variance = point.mass * (1 - point.mass) * point.weight**2
    if run.graph.nodes[point.node].productivity > 0:
        variance += point.mass * point.weight
    return variance * run.plan.information[point.node, nearest(run.tables.split_grid, point.age)]


@in_time_alone(_worth_in_time)
def _worth(run: Tracks, point: Record) -> float:
    """In space, the nats go about as the square of the children that the point would still have."""
    return point.mass * children_to_come(run, point) ** 2


@inner
def _least_kept(run: Tracks) -> float:
    """The worth above which few enough points lie."""
    least, worth = LEAST_WORTH, run.scratch[: run.head[0].points]
    while True:
        above = 0
        for i in range(len(worth)):
            above += worth[i] > least
        if above <= run.plan.most_points:
            return least
        least *= 2


def _add_crowd(run: Tracks, point: Record, present: float) -> None:
    """Insert a point in order. As a share of a copy of its whole track, it keeps that count's variance."""
    crowds, at = run.crowds, run.head[0].crowds
    while at > 0 and (
        crowds[at - 1].node > point.node
        or (crowds[at - 1].node == point.node and crowds[at - 1].age < point.age)
    ):
        crowds[at] = crowds[at - 1]
        at -= 1
    crowds[at] = point
    crowds[at].mass, crowds[at].copies = present, point.mass / present
    run.head[0].crowds += 1


@in_time_alone(_add_crowd)
def _retire(run: Tracks, point: Record, present: float) -> None:
    run.tops[point.node].count += point.mass


@inline
def _lines_left(tables: Tables, crowd: Record) -> float:
    """How many more lines of descent an event of weight 1 is expected to start."""
    return tables.node_compensator[crowd.node, -1] - crowd.compensator


@inner
def _merge_crowds(run: Tracks, width: float) -> None:
    """Forget spent crowds, and merge close or faint ones, by the particle filter's rule.

    A merged crowd keeps the mean and the variance of its number of events, and the lines that they expect.
    """
    tables, crowds, kept, other = run.tables, run.crowds, 0, 0.0
    for crowd in crowds[: run.head[0].crowds]:
        count, last = crowd.mass * crowd.copies, crowds[max(kept - 1, 0)]
        own = count * crowd.weight * _lines_left(tables, crowd)
        if not own > LEAST_LINES:
            if crowd.node < run.graph.tops:
                run.tops[crowd.node].count += count
            continue
        distance = ((last.age - crowd.age) / (width * crowd.age)) ** 2
        is_faint = distance * MERGE_WIDTH**2 * own * other < MERGE_ERROR * (own + other)
        if kept > 0 and last.node == crowd.node and (distance < 1 or is_faint):
            older, least_left = last.mass * last.copies, _lines_left(tables, last)
            last.age += (crowd.age - last.age) * own / (own + other)
            last.compensator = look_up(tables.grid, tables.node_compensator[last.node], last.age)
            last.mass = (older * last.mass + count * crowd.mass) / (older + count)
            last.copies, other = (older + count) / last.mass, own + other
            last.weight = other / ((older + count) * max(_lines_left(tables, last), least_left))
        else:
            crowds[kept], other = crowd, own
            kept += 1
    run.head[0].crowds = kept


def _merge_enough(run: Tracks) -> None:
    width = run.graph.merge_width
    _merge_crowds(run, width)
    while run.head[0].crowds > run.plan.most_crowds:
        width *= 1.5
        _merge_crowds(run, width)


@in_time_alone(_merge_enough)
def _bound_crowds(run: Tracks) -> None:
    """In space there are none."""


@inner
def settle(run: Tracks) -> None:
    points, head = run.points, run.head[0]
    for i in range(head.points):
        run.scratch[i] = _worth(run, points[i])
    least, first, kept, kept_tracks = _least_kept(run), 0, 0, 0
    for track in run.tracks[: head.tracks]:
        end, absent, kept_before = track.end, track.absent, kept
        present = min(max(1 - absent, LEAST_ABSENT), 1 - LEAST_ABSENT)
        for i in range(first, end):
            if run.scratch[i] > least:
                points[kept] = points[i]
                kept += 1
            else:
                absent += points[i].mass
                _retire(run, points[i], present)
        if kept > kept_before:
            run.tracks[kept_tracks].end, run.tracks[kept_tracks].absent = kept, absent
            kept_tracks += 1
        first = end
    head.tracks, head.points, head.settled = kept_tracks, kept, kept
    _bound_crowds(run)
