"""The hazards of a hidden event's observed descendants, tabulated by the event's age u.

A *channel* is a node v and a type k that it can lead to. Its `hazard` h(u) is the rate at which new lines
of descent from the event first become visible, as type k, and `spent` is its integral. With H(u) the sum
of `spent` over the node's channels, exp(−H)·h is the `first_density` of the event's very first observed
descendant, `first` its integral, and `exposure` the integral of that.

A *route* is the part of a channel that goes through one edge. An edge to an observed type adds φ to h.
An edge to a hidden child adds φ convolved with the child's `first_density`.
"""

from typing import NamedTuple

import numpy as np

from nsplightning.inference.graph import Graph, edge_order, graph_of
from nsplightning.model import DNSP, Edge
from nsplightning.numerics.agegrid import AgeGrid, knot, look_up
from nsplightning.numerics.arrays import Floats, Integers, Records, Singles, sum_of
from nsplightning.numerics.jit import compiled, inline, inner
from nsplightning.numerics.parallel import built_once

NONE = -1
ROUTE = np.dtype(
    [("edge", "i8"), ("channel", "i8"), ("onward", "i8")]
)  # onward: the child's channel, or NONE
CHANNEL = np.dtype([(name, "i8") for name in ("node", "kind", "first_route", "last_route")])

UNRESOLVED_MASS = 1e-7
"""The grid starts at the age by which a kernel has spent this much."""


class Tables(NamedTuple):
    """Unless noted, the last axis of each array of floats is the age grid."""

    grid: AgeGrid
    channels: Records  # in the order of their nodes
    channel_of: Integers  # by hidden node and type; NONE where the node cannot lead to the type
    routes: Records
    kernel: Floats  # φ, by edge
    kernel_mass: Floats  # Φ, by edge
    route_hazard: Floats
    hazard: Floats
    spent: Floats
    first_density: Floats
    first: Floats
    exposure: Floats
    node_spent: Floats  # H, by hidden node
    cuts: Floats  # where `_split_masses` cuts half of an age, as shares of the age, for drawing birth times
    split_grid: AgeGrid
    split_shares: Singles  # by route, knot of `split_grid` and cell: the running share of `_split_masses`


def graded_cuts(cells: int) -> Floats:
    """Cuts of (0, ½] that crowd towards 0, where a kernel with k < 1 is singular."""
    return 0.5 * np.linspace(0, 1, cells + 1) ** 3


@inner
def _half_masses(grid: AgeGrid, mass: Floats, density: Floats, age: float, cuts: Floats, out: Floats) -> None:
    below = 0.0
    for i in range(len(out)):
        above = look_up(grid, mass, age * cuts[i + 1])
        out[i] = (above - below) * look_up(grid, density, age * (1 - (cuts[i] + cuts[i + 1]) / 2))
        below = above


@inner
def _split_masses(tables: Tables, route: int, age: float, cuts: Floats, out: Floats) -> None:
    """The cells of ∫ φ(s) · first_density(age − s) ds: first those with a small s, then a small age − s.

    Both ends may be singular. Each half takes the singular factor's exact mass in a cell, and the other
    factor at the cell's middle.
    """
    edge, onward, cells = tables.routes[route].edge, tables.routes[route].onward, len(cuts) - 1
    _half_masses(tables.grid, tables.kernel_mass[edge], tables.first_density[onward], age, cuts, out[:cells])
    _half_masses(tables.grid, tables.first[onward], tables.kernel[edge], age, cuts, out[cells : 2 * cells])


@compiled
def _convolve(tables: Tables, route: int, cuts: Floats, cells: Floats) -> None:
    for i in range(tables.grid.size):
        _split_masses(tables, route, knot(tables.grid, i), cuts, cells)
        tables.route_hazard[route, i] = sum_of(cells)
    cells = cells[: tables.split_shares.shape[2]]
    for i in range(tables.split_grid.size):
        _split_masses(tables, route, knot(tables.split_grid, i), tables.cuts, cells)
        so_far, total = 0.0, max(sum_of(cells), 1e-300)
        for cell in range(len(cells)):
            so_far += cells[cell]
            tables.split_shares[route, i, cell] = so_far / total


@inline
def exposure_at(tables: Tables, channel: int, time: float) -> float:
    """`exposure`, which goes on rising in a straight line past the grid."""
    beyond = max(time - knot(tables.grid, tables.grid.size - 1), 0.0)
    return look_up(tables.grid, tables.exposure[channel], time) + beyond * tables.first[channel, -1]


def _wire(graph: Graph) -> tuple[Records, Integers, Records]:
    leads_to = np.eye(len(graph.nodes), dtype=bool)[:, graph.hidden :]
    for edge in graph.edges[::-1]:
        leads_to[edge["parent"]] |= leads_to[edge["child"]]
    pairs = np.argwhere(leads_to[: graph.hidden])
    channel_of = np.full(leads_to.shape, NONE)
    channel_of[tuple(pairs.T)] = np.arange(len(pairs))
    channels: list[tuple[int, ...]] = []
    routes: list[tuple[object, ...]] = []
    for node, kind in pairs:
        edges = np.flatnonzero((graph.edges["parent"] == node) & leads_to[graph.edges["child"], kind])
        channels.append((node, kind, len(routes), len(routes) + len(edges)))
        routes += [(e, channel_of[node, kind], channel_of[graph.edges["child"][e], kind]) for e in edges]
    return np.array(channels, CHANNEL), channel_of[: graph.hidden], np.array(routes, ROUTE)


def _grid_for(graph: Graph, edges: list[Edge], sharpness: float) -> AgeGrid:
    youngest = min(max(e.quantile(UNRESOLVED_MASS / max(1, e.p)), e.scale * 2.0**-100) for e in edges)
    lifetime = np.zeros(len(graph.nodes))
    for edge in graph.edges[::-1]:
        lifetime[edge["parent"]] = max(lifetime[edge["parent"]], edge["reach"] + lifetime[edge["child"]])
    return AgeGrid.spanning(youngest, lifetime.max(), 6 + int(np.log2(sharpness)))


def _integrate(ages: Floats, values: Floats) -> Floats:
    return np.append(0.0, np.cumsum(np.diff(ages) * (values[1:] + values[:-1]) / 2))


def _tabulate_node(tables: Tables, node: int, ages: Floats, cuts: Floats) -> None:
    own = np.flatnonzero(tables.channels["node"] == node)
    for route in np.flatnonzero(np.isin(tables.routes["channel"], own)):
        edge, channel, onward = tables.routes[route].item()
        if onward == NONE:
            tables.route_hazard[route] = tables.kernel[edge]
            tables.spent[channel] += tables.kernel_mass[edge]
        else:
            _convolve(tables, int(route), cuts, np.empty(2 * len(cuts) - 2))
            spent = _integrate(ages, tables.route_hazard[route])
            # The total is known exactly, and every hidden event's likelihood depends on it.
            total = tables.kernel_mass[edge, -1] * tables.first[onward, -1]
            tables.spent[channel] += spent * (total / max(spent[-1], 1e-300))
        tables.hazard[channel] += tables.route_hazard[route]
    spent = tables.node_spent[node] = tables.spent[own].sum(axis=0)
    step = np.maximum(np.diff(spent), 1e-300)
    mean_unseen = np.exp(-spent[:-1]) * -np.expm1(-step) / step
    for channel in own:
        tables.first_density[channel] = np.exp(-spent) * tables.hazard[channel]
        tables.first[channel, 1:] = np.cumsum(mean_unseen * np.diff(tables.spent[channel]))
        tables.exposure[channel] = _integrate(ages, tables.first[channel])


@built_once
def tables_of(model: DNSP) -> Tables:
    graph, edges = graph_of(model), [model.edges[i] for i in edge_order(model)]
    sharpness = float(np.clip(graph.edges["k"].max(), 1, 16))
    grid = _grid_for(graph, edges, sharpness)
    channels, channel_of, routes = _wire(graph)
    ages = grid.ages()
    kernel_mass = np.array([edge.integral(ages) for edge in edges])
    kernel_mass[:, 0] = 0.0
    hazard, spent, first_density, first, exposure = np.zeros((5, len(channels), grid.size))
    cuts, split_grid = graded_cuts(int(20 * sharpness)), grid.coarser(3)
    tables = Tables(
        grid=grid,
        channels=channels,
        channel_of=channel_of,
        routes=routes,
        kernel=np.array([edge.intensity(ages) for edge in edges]),
        kernel_mass=kernel_mass,
        route_hazard=np.zeros((len(routes), grid.size)),
        hazard=hazard,
        spent=spent,
        first_density=first_density,
        first=first,
        exposure=exposure,
        node_spent=np.zeros((graph.hidden, grid.size)),
        cuts=cuts,
        split_grid=split_grid,
        split_shares=np.zeros((len(routes), split_grid.size, 2 * len(cuts) - 2), np.float32),
    )
    for node in reversed(range(graph.hidden)):
        _tabulate_node(tables, node, ages, graded_cuts(int(96 * sharpness)))
    return tables
