"""The hazards of a hidden event's observed descendants, tabulated by the event's age u.

A *channel* is a node v and a type k that it can lead to. At a factor of 1, h(u) is the rate at which new
lines of descent from the event first become visible, as type k. `lines` is its integral, and H(u) the sum of
`lines` over the node's channels.

A revealed event has the intensity weight · `hazard`, whose integral is the `compensator`. Without
productivity, the weight is 1 and the hazard is h. With it, they are α + n and h / (α + H), after n lines.
An event's very first observed descendant has the `incidence_density`, whose integral is the cumulative
`incidence`. The integral of that is the `exposure`.

A *route* is the part of a channel that goes through one link. A link to an observed type adds φ to h.
A link to a hidden child adds φ convolved with the child's `incidence_density`.
"""

from typing import NamedTuple

import numpy as np

from nsplightning.inference.hidden.graph import Graph, graph_of, grouped, sharpness_of
from nsplightning.model import DNSP, TAIL_MASS, Edge
from nsplightning.numerics.agegrid import AgeGrid, knot, look_up
from nsplightning.numerics.arrays import Floats, Integers, Records, Singles, sum_of
from nsplightning.numerics.jit import compiled, inline, inner
from nsplightning.numerics.parallel import built_once
from nsplightning.numerics.references import by_reference

NONE = -1
# `onward` is the child's channel, or NONE.
ROUTE = np.dtype([("link", "i8"), ("channel", "i8"), ("onward", "i8")])
CHANNEL = np.dtype([(name, "i8") for name in ("node", "kind", "first_route", "last_route")])

UNRESOLVED_MASS = 1e-7
"""The grid starts at the age by which each kernel, and an exponential of its scale, has spent this much."""

LEVEL_MASS = 2e-4  # the same for a kernel that is level near 0, which then errs little before the grid
MOST_KNOTS, FEWEST_SHARP_BITS = 2_000_000, 9  # over all links. Each knot takes some 300 bytes in the end.
CELLS = 96  # of each half of a convolution, times the sharpness
BROAD_SHARPNESS = 8  # Sharper kernels need so many knots and cells that only their bulk is convolved.


@by_reference
class Tables(NamedTuple):
    """Unless noted, the last axis of each array of floats is the age grid."""

    grid: AgeGrid
    channels: Records  # in the order of their nodes
    channel_of: Integers  # by hidden node and type; NONE where the node cannot lead to the type
    routes: Records
    kernel: Floats  # φ, by link
    kernel_mass: Floats  # Φ, by link
    route_hazard: Floats
    hazard: Floats
    lines: Floats
    compensator: Floats
    incidence_density: Floats
    incidence: Floats
    exposure: Floats
    node_compensator: Floats  # by hidden node
    cuts: Floats  # where `_split_masses` cuts half of an age, as shares of the age, for drawing birth times
    split_grid: AgeGrid
    split_shares: Singles  # by route, knot of `split_grid` and cell: the running share of `_split_masses`


def graded_cuts(cells: int) -> Floats:
    """Cuts of (0, ½] that crowd towards 0, where a kernel with k < 1 is singular."""
    return 0.5 * np.linspace(0, 1, cells + 1) ** 3


def two_ended_cuts(cells: int) -> Floats:
    """Cuts of (0, 1) that crowd towards both ends, with so many cells in each half."""
    half = graded_cuts(cells)
    return np.append(half, 1 - half[-2::-1])


@inner
def _half_masses(grid: AgeGrid, mass: Floats, density: Floats, age: float, cuts: Floats, out: Floats) -> None:
    below = 0.0
    for i in range(len(out)):
        above = look_up(grid, mass, age * cuts[i + 1])
        out[i] = (above - below) * look_up(grid, density, age * (1 - (cuts[i] + cuts[i + 1]) / 2))
        below = above


@inner
def _split_masses(tables: Tables, route: int, age: float, cuts: Floats, out: Floats) -> None:
    """The cells of ∫ φ(s) · incidence_density(age − s) ds: first those with a small s, then a small age − s.

    Both ends may be singular. Each half takes the singular factor's exact mass in a cell, and the other
    factor at the cell's middle.
    """
    link, onward, cells = tables.routes[route].link, tables.routes[route].onward, len(cuts) - 1
    _half_masses(
        tables.grid, tables.kernel_mass[link], tables.incidence_density[onward], age, cuts, out[:cells]
    )
    _half_masses(
        tables.grid, tables.incidence[onward], tables.kernel[link], age, cuts, out[cells : 2 * cells]
    )


@compiled
def _convolve(
    tables: Tables, route: int, cuts: Floats, cells: Floats, youngest: float, oldest: float
) -> None:
    """Fill a route's hazard and its `split_shares`, between two ages."""
    for i in range(tables.grid.size):
        if youngest <= knot(tables.grid, i) <= oldest:
            _split_masses(tables, route, knot(tables.grid, i), cuts, cells)
            tables.route_hazard[route, i] = sum_of(cells)
    cells = cells[: tables.split_shares.shape[2]]
    for i in range(tables.split_grid.size):
        if knot(tables.split_grid, i + 1) < youngest or knot(tables.split_grid, i - 1) > oldest:
            continue
        _split_masses(tables, route, knot(tables.split_grid, i), tables.cuts, cells)
        so_far, total = 0.0, max(sum_of(cells), 1e-300)
        for cell in range(len(cells)):
            so_far += cells[cell]
            tables.split_shares[route, i, cell] = so_far / total


@inline
def exposure_at(tables: Tables, channel: int, time: float) -> float:
    """`exposure`, which goes on rising in a straight line past the grid."""
    beyond = max(time - knot(tables.grid, tables.grid.size - 1), 0.0)
    return look_up(tables.grid, tables.exposure[channel], time) + beyond * tables.incidence[channel, -1]


@inline
def incidence_at(tables: Tables, channel: int, time: float) -> float:
    """`incidence`, which falls as a power of the time before the grid."""
    incidence, youngest = tables.incidence[channel], knot(tables.grid, 0)
    if time >= youngest or incidence[0] == 0:
        return look_up(tables.grid, incidence, time)
    power = youngest * tables.incidence_density[channel, 0] / incidence[0]
    return incidence[0] * (time / youngest) ** power


def _wire(graph: Graph) -> tuple[Records, Integers, Records]:
    leads_to = np.eye(len(graph.nodes), dtype=bool)[:, graph.hidden :]
    for link in graph.links[::-1]:
        leads_to[link["parent"]] |= leads_to[link["child"]]
    pairs = np.argwhere(leads_to[: graph.hidden])
    channel_of = np.full(leads_to.shape, NONE)
    channel_of[tuple(pairs.T)] = np.arange(len(pairs))
    channels: list[tuple[int, ...]] = []
    routes: list[tuple[object, ...]] = []
    for node, kind in pairs:
        links = np.flatnonzero((graph.links["parent"] == node) & leads_to[graph.links["child"], kind])
        channels.append((node, kind, len(routes), len(routes) + len(links)))
        routes += [(e, channel_of[node, kind], channel_of[graph.links["child"][e], kind]) for e in links]
    return np.array(channels, CHANNEL), channel_of[: graph.hidden], np.array(routes, ROUTE)


def _grid_for(graph: Graph, edges: list[Edge], sharpness: float) -> AgeGrid:
    def youngest(edge: Edge) -> float:
        if edge.level_below:
            return max(edge.level_below, edge.quantile(LEVEL_MASS))
        mass = UNRESOLVED_MASS / max(1, edge.p)
        return max(min(edge.quantile(mass), mass * edge.quantile(0.64)), edge.scale * 2.0**-100)

    if not edges:
        return AgeGrid.spanning(1.0, 2.0, 6)
    lifetime = np.zeros(len(graph.nodes))
    for link in graph.links[::-1]:
        lifetime[link["parent"]] = max(lifetime[link["parent"]], link["reach"] + lifetime[link["child"]])
    span, bits = (min(map(youngest, edges)), lifetime.max()), 6 + int(np.log2(sharpness))
    while bits > FEWEST_SHARP_BITS and AgeGrid.spanning(*span, bits).size * len(graph.links) > MOST_KNOTS:
        bits -= 1
    return AgeGrid.spanning(*span, bits)


def _integrate(ages: Floats, values: Floats) -> Floats:
    return np.append(0.0, np.cumsum(np.diff(ages) * (values[1:] + values[:-1]) / 2))


def _bulk(ages: Floats, mass: Floats) -> Floats:
    """The ages between which a rising mass gains all but `TAIL_MASS` at each end."""
    first, last = np.searchsorted(mass, mass[-1] * np.array([TAIL_MASS, 1 - TAIL_MASS]))
    return np.array([ages[first - 1] if first else 0.0, ages[last]])


def _tabulate_routes(tables: Tables, channels: Integers, ages: Floats, cuts: Floats) -> None:
    """Fill the channels' `lines`, and their `hazard` with h."""
    for route in np.flatnonzero(np.isin(tables.routes["channel"], channels)):
        link, channel, onward = tables.routes[route].item()
        if onward == NONE:
            tables.route_hazard[route] = tables.kernel[link]
            tables.lines[channel] += tables.kernel_mass[link]
        else:
            youngest, oldest = _bulk(ages, tables.kernel_mass[link]) + _bulk(ages, tables.incidence[onward])
            if len(cuts) - 1 <= CELLS * BROAD_SHARPNESS:
                youngest, oldest = 0.0, np.inf
            _convolve(tables, int(route), cuts, np.empty(2 * len(cuts) - 2), youngest, oldest)
            lines = _integrate(ages, tables.route_hazard[route])
            # The total is known exactly, and every hidden event's likelihood depends on it.
            total = tables.kernel_mass[link, -1] * tables.incidence[onward, -1]
            early = tables.kernel_mass[link, 0] * tables.incidence[onward, 0]
            tables.lines[channel] += early + lines * ((total - early) / max(lines[-1], 1e-300))
        tables.hazard[channel] += tables.route_hazard[route]


def _tabulate_node(tables: Tables, node: int, productivity: float, ages: Floats, cuts: Floats) -> None:
    own = np.flatnonzero(tables.channels["node"] == node)
    _tabulate_routes(tables, own, ages, cuts)
    total = np.append(0.0, tables.lines[own].sum(axis=0))
    added = np.diff(tables.lines[own], prepend=0.0)
    if productivity:
        tables.hazard[own] /= productivity + total[1:]
        growth = np.maximum(np.diff(total), 1e-300)
        added *= np.log1p(growth / (productivity + total[:-1])) / growth
        total = np.log1p(total / productivity)
    tables.compensator[own], tables.node_compensator[node] = added.cumsum(axis=1), total[1:]
    weight = productivity or 1.0  # of an event with no line of descent yet
    step, unseen = np.maximum(weight * np.diff(total), 1e-300), np.exp(-weight * total)
    tables.incidence_density[own] = weight * unseen[1:] * tables.hazard[own]
    tables.incidence[own] = np.cumsum(weight * unseen[:-1] * -np.expm1(-step) / step * added, axis=1)
    for channel in own:
        tables.exposure[channel] = _integrate(ages, tables.incidence[channel])


@built_once
def tables_of(model: DNSP) -> Tables:
    graph, edges = graph_of(model), model.edges_downward()
    sharpness = min(sharpness_of(edges), 16)
    grid = _grid_for(graph, edges, sharpness)
    channels, channel_of, routes = _wire(graph)
    ages = grid.ages()
    kernel, kernel_mass = np.zeros((2, len(graph.links), grid.size))
    for link, parallel in enumerate(grouped(model, edges).values()):
        for edge in parallel:
            kernel[link] += edge.intensity(ages)
            kernel_mass[link] += edge.integral(ages)
    hazard, lines, compensator, incidence_density, incidence, exposure = np.zeros(
        (6, len(channels), grid.size)
    )
    cuts, split_grid = graded_cuts(int(20 * sharpness)), grid.coarser(3)
    tables = Tables(
        grid=grid,
        channels=channels,
        channel_of=channel_of,
        routes=routes,
        kernel=kernel,
        kernel_mass=kernel_mass,
        route_hazard=np.zeros((len(routes), grid.size)),
        hazard=hazard,
        lines=lines,
        compensator=compensator,
        incidence_density=incidence_density,
        incidence=incidence,
        exposure=exposure,
        node_compensator=np.zeros((graph.hidden, grid.size)),
        cuts=cuts,
        split_grid=split_grid,
        split_shares=np.zeros((len(routes), split_grid.size, 2 * len(cuts) - 2), np.float32),
    )
    for node in reversed(range(graph.hidden)):
        _tabulate_node(
            tables, node, graph.nodes["productivity"][node], ages, graded_cuts(int(CELLS * sharpness))
        )
    return tables
