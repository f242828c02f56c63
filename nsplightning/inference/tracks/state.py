"""The state of the assumed-density filter.

A *point* is a revealed hidden event that may exist: a node, an age, and a mass, which is the chance that it
does. A *track* is some points of which at most one exists. Points of which little is left to learn settle in
*crowds*: a crowd is so many independent copies of one point, so its number of events is binomial. All tracks
and crowds are independent.
"""

from typing import NamedTuple

import numpy as np

from nsplightning.inference.filtering.tables import Tables
from nsplightning.inference.hidden.graph import Graph
from nsplightning.numerics.arrays import Floats, Integers, Records
from nsplightning.numerics.references import by_reference

# `weight` is that of the tables, given that the event exists. `compensator` and `hazard` cache table values.
# `copies` is 1 in a track, and in a crowd need not be whole.
POINT = np.dtype(
    [("node", "i8"), *((name, "f8") for name in ("age", "mass", "copies", "weight", "compensator", "hazard"))]
)
# A track's points end before `end`. `absent` is the chance that none exists; `offer` caches its intensity.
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

LEAST_ABSENT = 1e-12
"""No hidden event is more certain than this, so its chance of any silence stays far from underflow."""


@by_reference
class TrackPlan(NamedTuple):
    """How finely a model's hidden events are followed. Ages are tabulated on the tables' `split_grid`."""

    new_points: Integers  # by hidden node: how many a new event gets
    shares: Floats  # by hidden node and new point: of the event's mass
    top_ages: Floats  # by top channel, new point and the time since the start
    child_ages: Floats  # by route to a hidden child, new point and the parent's age
    information: Floats  # by hidden node and age: the nats that a variance of 1 in the weight still costs
    most_points: int  # that settling leaves
    most_crowds: int
    background: float  # of all types together


@by_reference
class Tracks(NamedTuple):
    """Everything that filtering one sequence reads and writes."""

    graph: Graph
    tables: Tables
    plan: TrackPlan
    head: Records  # one record
    tops: Records
    points: Records  # track by track
    tracks: Records
    crowds: Records  # by node, and then oldest first
    by_node: Records
    by_route: Records
    scratch: Floats  # by point or crowd
