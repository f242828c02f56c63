"""The state of the assumed-density filter.

A *point* is a revealed hidden event that may exist: a node, an age, and a mass, which is the chance that it
does. A *track* is some points of which at most one exists. Points of which little is left to learn settle in
*crowds*: a crowd is so many independent copies of one point, so its number of events is binomial. All tracks
and crowds are independent. In space, a point also has a Gaussian place, and there are no crowds.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from nsplightning.inference.hidden.graph import Graph
from nsplightning.inference.hidden.revealed import Revealed
from nsplightning.numerics.arrays import Floats, Integers, Records
from nsplightning.numerics.references import by_reference

# `weight` is that of the tables, given that the event exists. `compensator` and `hazard` cache table values.
# `copies` is 1 in a track, and in a crowd need not be whole.
POINT = np.dtype(
    [("node", "i8"), *((name, "f8") for name in ("age", "mass", "copies", "weight", "compensator", "hazard"))]
)
# A track's points end before `end`. `absent` is the chance that none exists; `offer` caches its intensity;
# after an event, it is how much that has raised the chance that one exists.
TRACK = np.dtype([("end", "i8"), ("absent", "f8"), ("offer", "f8")])
# How many of each are in use, how many points the latest settling left, the time since the start, and
# what `track_until` last found.
HEAD = np.dtype(
    [
        *((name, "i8") for name in ("tracks", "points", "crowds", "settled")),
        ("clock", "f8"),
        ("intensity", "f8"),
    ]
)
# As in the particle filter; but `count` is only of the revealed events that have been forgotten.
TOP = np.dtype([("exposure", "f8"), ("count", "f8")])

# What one step works out for a hidden node. Under a Gamma rate, each top event that exists makes unseen ones
# likelier: it adds `elapsed` to the compensator, and `lift` to the intensity. `born` is the rate at which a
# new event of the node is revealed as the present type, and `route` the likeliest way to it.
NODE_STEP = np.dtype([("elapsed", "f8"), ("lift", "f8"), ("born", "f8"), ("route", "i8")])
# The rate of lines through a route, and that times the logarithm of the parent's age.
ROUTE_STEP = np.dtype([("rate", "f8"), ("log_age", "f8")])

# In space, a point's `compensator` is H. `factor` is the mean of its productivity, and `ground` its rate over
# the whole region. The head has the present event's place, and how many `candidates` it has.
PLACED_POINT = np.dtype(
    [*POINT.descr, *((name, "f8") for name in ("x", "y", "variance", "factor", "ground"))]
)
PLACED_HEAD = np.dtype([*HEAD.descr, ("x", "f8"), ("y", "f8"), ("candidates", "i8")])
# The rate of new top events in a cell of ages, and that times their mean offset and its square, in spreads.
CELL = np.dtype([(name, "f8") for name in ("rate", "x", "y", "square")])
LISTS = ("points", "tracks", "crowds")  # The head counts how much of each is in use.

LEAST_ABSENT = 1e-12
"""No hidden event is more certain than this, so its chance of any silence stays far from underflow."""


@by_reference
class TrackPlan(NamedTuple):
    """How finely a model's hidden events are followed. Ages are tabulated on the tables' `split_grid`."""

    new_points: Integers  # by hidden node, for a doubtful new event and then a likely one: how many it gets
    shares: Floats  # of the event's mass, by hidden node and new point; a likely event's follow the others
    most_points: int  # that settling leaves
    most_crowds: int = 0  # This and the rest are for time alone.
    background: float = 0.0  # of all types together
    top_ages: Any = None  # by top channel, new point and the time since the start
    child_ages: Any = None  # by route to a hidden child, new point and the parent's age
    information: Any = None  # by hidden node and age: the nats that a variance of 1 in the weight still costs


@by_reference
class PlaceRoom(NamedTuple):
    """What the steps in space work with."""

    cuts: Floats  # by node: the ages between which a new event's rate is summed
    masses: Floats  # by link and cut: Φ, up to the time since the start
    lines: Floats  # by cut: H at one place
    cells: Records  # between the cuts
    candidates: Records  # the points that the present event may reveal
    by_place: Floats  # three rows, by node of a quadrature


@by_reference
class Tracks(NamedTuple):
    """Everything that filtering one sequence reads and writes."""

    graph: Graph
    tables: Any  # the `Tables` in time alone, or else None
    revealed: Revealed
    plane: Any  # in space, a `PlaceRoom`; or else None
    plan: TrackPlan
    head: Records  # one record
    tops: Records
    points: Records  # track by track
    tracks: Records
    crowds: Records  # by node, and then oldest first
    by_node: Records
    by_route: Records
    scratch: Floats  # by point or crowd


def arrays_of(run: Tracks) -> dict[str, Any]:
    """All that changes, and the weight of the one state, as a stream stores them."""
    lists = {name: getattr(run, name)[: run.head[name][0]] for name in LISTS}
    return {"weight": np.ones(1), "head": run.head, "tops": run.tops} | lists


def restore_arrays(run: Tracks, arrays: Mapping[str, Any]) -> None:
    run.head[...], run.tops[...] = arrays["head"], arrays["tops"]
    for name in LISTS:
        getattr(run, name)[: run.head[name][0]] = arrays[name]
