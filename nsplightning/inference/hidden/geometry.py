"""All that the samplers know of time and space. Most functions have a body for time alone and one for space.

Without time, a link's density and integral are p at any delay, and a delay that is drawn goes unused.
"""

import math

from nsplightning.inference.hidden.graph import Graph, links_between
from nsplightning.inference.hidden.rasters import causes_at, field_at
from nsplightning.inference.hidden.state import Point, State
from nsplightning.model.edges import SPREAD_REACH
from nsplightning.numerics.arrays import Floats, Record, Records, count_below
from nsplightning.numerics.elementary import exp, just_below
from nsplightning.numerics.jit import in_time_alone, inline, inner
from nsplightning.numerics.links import add_density, density, sum_density, within_reach
from nsplightning.numerics.random import RngState, exponential, uniform


@in_time_alone(lambda graph: 1.0)
def area_of(graph: Graph) -> float:
    """Of the box that holds the hidden events."""
    return graph.plane.width * graph.plane.height


@in_time_alone(lambda graph, point: 1.0)
def top_density(graph: Graph, point: Point) -> float:
    """The population's factor in the top rates."""
    return causes_at(graph.plane, point[1], point[2])


@in_time_alone(lambda graph: False)
def tops_vary(graph: Graph) -> bool:
    return graph.plane.causes.size > 1


@in_time_alone(lambda graph: 1.0)
def most_top_density(graph: Graph) -> float:
    return graph.plane.most_causes


@in_time_alone(lambda graph: 1.0)
def top_area(graph: Graph) -> float:
    """The integral of `top_density` over the box."""
    return graph.plane.causes_area


@in_time_alone(lambda graph: True)
def has_time(graph: Graph) -> bool:
    return graph.plane.timed


@in_time_alone(lambda graph, point: True)
def in_domain(graph: Graph, point: Point) -> bool:
    plane = graph.plane
    return (0 <= point[1] - plane.x0 <= plane.width) & (0 <= point[2] - plane.y0 <= plane.height)


@in_time_alone(lambda graph, link, point: 1.0)
def share_kept(graph: Graph, link: Record, point: Point) -> float:
    """Of a parent's children, those that fall in the region; or if they are hidden, in the box."""
    return field_at(graph.plane, link.number, point[1], point[2])


@in_time_alone(lambda graph, record: record.time)
def stored(graph: Graph, record: Record) -> Point:
    return record.time, record.x, record.y


def _store_time(graph: Graph, record: Record, point: float) -> None:
    record.time = point


@in_time_alone(_store_time)
def store(graph: Graph, record: Record, point: Point) -> None:
    record.time, record.x, record.y = point


@in_time_alone(lambda graph, link, keys, point, forward: within_reach(link, keys, point, forward))
def near(graph: Graph, link: Record, keys: Floats, point: Point, forward: bool) -> tuple[int, int]:
    """The range of the sorted keys that holds a point's possible children, or else its possible parents."""
    if graph.plane.timed:
        return within_reach(link, keys, point[0], forward)
    return count_below(keys, point[0] - link.reach), count_below(keys, point[0] + link.reach)


@inline
def bell(spread: float, dx: float, dy: float) -> float:
    sharpness = 0.5 / (spread * spread)
    depth = (dx * dx + dy * dy) * sharpness
    return exp(-depth) * (sharpness / math.pi) if depth < SPREAD_REACH * SPREAD_REACH / 2 else 0.0


@in_time_alone(
    lambda graph, link, parent, child: density(graph.cells, link, child - parent) * (child > parent)
)
def kernel(graph: Graph, link: Record, parent: Point, child: Point) -> float:
    across = bell(link.spread, child[1] - parent[1], child[2] - parent[2])
    if across == 0 or (graph.plane.timed and child[0] <= parent[0]):
        return 0.0
    return across * density(graph.cells, link, child[0] - parent[0])


@inner
def pair_kernel(graph: Graph, parent: Record, node: int, point: Point) -> float:
    """Summed over the links from a parent to a node."""
    total = 0.0
    for link in links_between(graph, parent.node, node):
        total += kernel(graph, link, stored(graph, parent), point)
    return total


def _add_in_time(
    graph: Graph,
    cells: Floats,
    link: Record,
    state: State,
    node: int,
    first: int,
    point: float,
    weight: float,
    total: Floats,
) -> None:
    add_density(
        cells, link, state.times[node, state.settled[node] + first :][: len(total)], point, weight, total
    )


@in_time_alone(_add_in_time)
def add_kernel(
    graph: Graph,
    cells: Floats,
    link: Record,
    state: State,
    node: int,
    first: int,
    point: Point,
    weight: float,
    total: Floats,
) -> None:
    """Add a point's weighted kernel to `total`, at the node's open events from the `first` on."""
    at, spread, (key, x, y) = state.settled[node] + first, link.spread, point
    keys, xs, ys = state.times[node, at:], state.plane[0, node, at:], state.plane[1, node, at:]
    if not graph.plane.timed:
        weight *= link.p
        for i in range(len(total)):
            total[i] += weight * bell(spread, xs[i] - x, ys[i] - y)
        return
    for i in range(len(total)):
        if (xs[i] - x) ** 2 + (ys[i] - y) ** 2 < (SPREAD_REACH * spread) ** 2:
            total[i] += weight * bell(spread, xs[i] - x, ys[i] - y) * density(cells, link, abs(keys[i] - key))


def _sum_in_time(graph: Graph, link: Record, state: State, point: float) -> float:
    parents = state.times[link.parent, : state.count[link.parent]]
    return sum_density(graph.cells, link, parents, state.weights[link.parent], point)


@in_time_alone(_sum_in_time)
def sum_kernels(graph: Graph, link: Record, state: State, point: Point) -> float:
    """What the link's real parents add to the intensity at a point."""
    node, spread, total, (key, x, y) = link.parent, link.spread, 0.0, point
    first, last = near(graph, link, state.times[node, : state.count[node]], point, forward=False)
    keys, weights = state.times[node, first:last], state.weights[node, first:last]
    xs, ys = state.plane[0, node, first:last], state.plane[1, node, first:last]
    if not graph.plane.timed:
        for i in range(len(keys)):
            total += max(weights[i], 0.0) * bell(spread, xs[i] - x, ys[i] - y)
        return total * link.p
    for i in range(len(keys)):
        if (xs[i] - x) ** 2 + (ys[i] - y) ** 2 < (SPREAD_REACH * spread) ** 2:
            across = max(weights[i], 0.0) * bell(spread, xs[i] - x, ys[i] - y)
            total += across * density(graph.cells, link, key - keys[i])
    return total


@in_time_alone(lambda graph, point, time, spread, rng: time)
def scattered(graph: Graph, point: Point, time: float, spread: float, rng: RngState) -> Point:
    """A point at that time, whose place is Gaussian round this one's."""
    radius, angle = spread * math.sqrt(2 * exponential(rng)), 2 * math.pi * uniform(rng)
    x, y = point[1] + radius * math.cos(angle), point[2] + radius * math.sin(angle)
    return time if graph.plane.timed else x, x, y


@in_time_alone(lambda graph, time, rng: time)
def anywhere(graph: Graph, time: float, rng: RngState) -> Point:
    """A point at that time, uniform in the box. Without time, that time is uniform from 0 to 1."""
    plane = graph.plane
    x = plane.x0 + plane.width * (uniform(rng) if plane.timed else time)
    return time if plane.timed else x, x, plane.y0 + plane.height * uniform(rng)


@inline
def _earlier(time: float, delay: float, start: float) -> float:
    return max(min(time - delay, just_below(time)), start)


@in_time_alone(lambda graph, state, links, e, child, delay, rng: _earlier(child, delay, state.window[0]))
def parent_of(
    graph: Graph, state: State, links: Records, e: int, child: Point, delay: float, rng: RngState
) -> Point:
    """A parent along the link e, by so long a delay but inside the open window."""
    return scattered(graph, child, _earlier(child[0], delay, state.window[0]), links[e].spread, rng)
