"""New tracks, for the hidden events that an observed event may be the first to reveal.

The event's line of descent starts at a point, a crowd or an unseen top event. It then takes a route from node
to node, and reveals a new event of each. The rates of all such lines flow down the graph.
"""

from nsplightning.inference.filtering.tables import NONE
from nsplightning.inference.tracks.state import LEAST_ABSENT, Tracks
from nsplightning.numerics.agegrid import between, locate, look_up
from nsplightning.numerics.elementary import from_bits, to_bits
from nsplightning.numerics.jit import in_time_alone, inline, inner

LEAST_BORN = 1e-10
"""A new event that is less likely than this gets no points."""

LIKELY = 0.9
"""One that is likelier than this gets more points. Such events are few, so that costs next to no time."""


@inline
def send_down(run: Tracks, channel: int, age: float, rate: float) -> None:
    """Share out among a channel's routes the rate of lines through an event of that age.

    A float's bits are nearly linear in its logarithm, which is close enough for a typical age.
    """
    tables = run.tables
    first, last = tables.channels[channel].first_route, tables.channels[channel].last_route
    if last == first + 1:
        run.by_route[first].rate += rate
        run.by_route[first].log_age += rate * to_bits(age)
        return
    (cell, fraction), total = locate(tables.grid, age), 1e-300
    for route in range(first, last):
        total += between(tables.route_hazard[route], cell, fraction)
    for route in range(first, last):
        part = rate * (between(tables.route_hazard[route], cell, fraction) / total)
        run.by_route[route].rate += part
        run.by_route[route].log_age += part * to_bits(age)


@inline
def _add_points(run: Tracks, node: int, channel: int, intensity: float) -> None:
    """Put the node's new event at some quantiles of its age, and send its rate on down."""
    graph, tables, plan, head, step = run.graph, run.tables, run.plan, run.head[0], run.by_node[node]
    if node < graph.tops:
        ages, oldest = plan.top_ages[channel], head.clock
    else:
        came = run.by_route[step.route]
        ages, oldest = plan.child_ages[step.route], from_bits(int(came.log_age / came.rate))
    (cell, fraction), mass = locate(tables.split_grid, oldest), step.born / intensity
    first, count = 0, plan.new_points[node, 0]
    if mass > LIKELY:
        first, count = count, plan.new_points[node, 1]
    for i in range(first, first + count):
        point, age = run.points[head.points], between(ages[i], cell, fraction)
        point.node, point.age, point.mass, point.copies = node, age, mass * plan.shares[node, i], 1.0
        point.weight = graph.nodes[node].productivity + 1.0
        point.compensator = look_up(tables.grid, tables.node_compensator[node], age)
        head.points += 1
        if graph.hidden > graph.tops:
            send_down(run, channel, age, step.born * plan.shares[node, i])


@inline
def _end_track(run: Tracks, first: int) -> None:
    """Make a track of the points from `first` on, if there are any."""
    head, absent = run.head[0], 1.0
    if first < head.points:
        for point in run.points[first : head.points]:
            absent -= point.mass
        run.tracks[head.tracks].end, run.tracks[head.tracks].absent = head.points, max(absent, LEAST_ABSENT)
        run.tracks[head.tracks].offer = 1 - absent
        head.tracks += 1


@inline
def _pass_to_children(run: Tracks, channel: int) -> None:
    tables = run.tables
    for route in range(tables.channels[channel].first_route, tables.channels[channel].last_route):
        onward, rate = tables.routes[route].onward, run.by_route[route].rate
        if onward != NONE:
            child = run.by_node[tables.channels[onward].node]
            if child.born == 0 or rate > run.by_route[child.route].rate:
                child.route = route
            child.born += rate


@inner
def _add_tracks_in_time(run: Tracks, kind: int, intensity: float) -> None:
    """Add one track for all top nodes, since a line starts at only one, and one for each other node."""
    graph, first = run.graph, run.head[0].points
    for node in range(graph.hidden):
        channel = run.tables.channel_of[node, kind]
        if channel != NONE:
            if run.by_node[node].born > LEAST_BORN * intensity:
                _add_points(run, node, channel, intensity)
            _pass_to_children(run, channel)
        if node >= graph.tops - 1:
            _end_track(run, first)
            first = run.head[0].points


@in_time_alone(_add_tracks_in_time)
def add_tracks(run: Tracks, kind: int, intensity: float) -> None:
    """In space, the one new track is made of the event's `candidates`."""
    head, first = run.head[0], run.head[0].points
    for candidate in run.plane.candidates[: head.candidates]:
        chance = run.by_node[candidate.node].born / intensity
        if chance > LEAST_BORN:
            candidate.mass *= chance
            run.points[head.points] = candidate
            head.points += 1
    _end_track(run, first)
