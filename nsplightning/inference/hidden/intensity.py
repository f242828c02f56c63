"""A node's intensity given the events of its parents: its values, its integral, and draws from it."""

from nsplightning.inference.hidden.geometry import (
    add_kernel,
    anywhere,
    area_of,
    has_time,
    in_domain,
    kernel,
    most_top_density,
    near,
    scattered,
    share_kept,
    sum_kernels,
    top_density,
    tops_vary,
)
from nsplightning.inference.hidden.graph import Graph, links_into, links_of
from nsplightning.inference.hidden.state import Point, State, append, key_of, point_at
from nsplightning.numerics.arrays import Floats, Records
from nsplightning.numerics.jit import inline, inner
from nsplightning.numerics.links import integral, invert_integral
from nsplightning.numerics.random import RngState, exponential, uniform

FEW = 4  # With fewer events, a loop over their parents is the longer one.


@inner
def intensity_at(graph: Graph, state: State, node: int, point: Point, known: float) -> float:
    """A `known` rate plus what the node's parents add at one point. A top node's is its mean rate."""
    if node < graph.tops:
        return known * top_density(graph, point)
    for link in links_into(graph, node):
        known += sum_kernels(graph, link, state, point)
    return known


@inner
def fill_intensity(graph: Graph, state: State, node: int, first: int, intensity: Floats) -> None:
    """The intensity at as many of the node's events, from the `first` on."""
    keys = state.times[node, first : first + len(intensity)]
    for i in range(len(keys)):
        intensity[i] = state.rates[node] + state.predictable[node, first + i]
    if len(keys) < FEW or node < graph.tops:
        for i in range(len(keys)):
            intensity[i] = intensity_at(graph, state, node, point_at(state, node, first + i), intensity[i])
        return
    for link in links_into(graph, node):
        for i in range(state.count[link.parent]):
            parent, weight = point_at(state, link.parent, i), max(state.weights[link.parent, i], 0.0)
            begin, end = near(graph, link, keys, parent, forward=True)
            at = first - state.settled[node] + begin
            add_kernel(graph, graph.cells, link, state, node, at, parent, weight, intensity[begin:end])


@inner
def pick_parent(graph: Graph, state: State, links: Records, point: Point, left: float) -> tuple[int, int]:
    """The node and row at which the links' kernels, latest first, sum past `left`. Below 0, −1 for both."""
    for link in links:
        first, last = near(graph, link, state.times[link.parent, : state.count[link.parent]], point, False)
        for i in range(last - 1, first - 1 if left >= 0 else last, -1):
            left -= state.weights[link.parent, i] * kernel(
                graph, link, point_at(state, link.parent, i), point
            )
            if left < 0:
                return link.parent, i
    return -1, -1


@inline
def expected_children(graph: Graph, state: State, node: int, point: Point) -> float:
    """Up to the window's end, at a factor of 1."""
    total, age = 0.0, state.window[1] - key_of(state, point)
    for link in links_of(graph, node):
        total += integral(graph.cells, link, age) * share_kept(graph, link, point)
    return total


@inner
def draw_level(graph: Graph, state: State, node: int, rate: float, rng: RngState) -> None:
    """Append a draw from a constant rate in the open window."""
    rate *= area_of(graph)
    time = state.window[0] + exponential(rng) / rate
    while time < state.window[1]:
        append(state, node, anywhere(graph, time, rng), 1.0)
        time += exponential(rng) / rate


@inner
def _draw_by_population(graph: Graph, state: State, top: int, rng: RngState) -> None:
    """Append a draw of a top node, by thinning one at its highest rate."""
    most = most_top_density(graph)
    rate = state.rates[top] * most * area_of(graph)
    time = state.window[0] + exponential(rng) / rate
    while time < state.window[1]:
        point = anywhere(graph, time, rng)
        if uniform(rng) * most < top_density(graph, point):
            append(state, top, point, 1.0)
        time += exponential(rng) / rate


@inner
def draw_from_parents(graph: Graph, state: State, node: int, rng: RngState) -> None:
    """Append a draw from a hidden node's intensity in the open window, unsorted."""
    start, end = state.window[0], state.window[1]
    if node < graph.tops and tops_vary(graph):
        _draw_by_population(graph, state, node, rng)
    else:
        draw_level(graph, state, node, state.rates[node], rng)
    for link in links_into(graph, node):
        for i in range(state.count[link.parent]):
            parent, weight = point_at(state, link.parent, i), state.weights[link.parent, i]
            born = key_of(state, parent)
            mass = integral(graph.cells, link, start - born) * has_time(graph) + exponential(rng) / weight
            most = integral(graph.cells, link, end - born)
            while mass < most:
                time = min(max(born + invert_integral(graph.cells, link, mass), start), end)
                child = scattered(graph, parent, time, link.spread, rng)
                if in_domain(graph, child):
                    append(state, node, child, 1.0)
                mass += exponential(rng) / weight
