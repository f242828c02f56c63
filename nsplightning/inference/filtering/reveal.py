"""Drawing the hidden events on the path from a cause down to the observed event that reveals them."""

import numpy as np

from nsplightning.inference.filtering.particles import Filter
from nsplightning.inference.filtering.tables import NONE, Tables
from nsplightning.numerics.agegrid import AgeGrid, invert, locate, look_up
from nsplightning.numerics.arrays import Floats, Records, pick
from nsplightning.numerics.jit import inline
from nsplightning.numerics.random import RngState, uniform


@inline
def _record(run: Filter, entries: Records, count: int, channel: int, age: float) -> int:
    entry, tables = entries[count], run.tables
    entry.node, entry.age = tables.channels[channel].node, age
    entry.weight = run.graph.nodes[entry.node].productivity + 1.0
    entry.compensator = look_up(tables.grid, tables.node_compensator[entry.node], age)
    return count + 1


@inline
def _draw_between(grid: AgeGrid, rising: Floats, low: float, high: float, share: float) -> float:
    """An age with the density of `rising`'s slope."""
    first, last = locate(grid, low)[0], locate(grid, high)[0] + 2
    below, above = look_up(grid, rising, low), look_up(grid, rising, high)
    part = AgeGrid(grid.origin + first, grid.shift, last - first)
    return min(max(invert(part, rising[first:last], below + share * (above - below)), low), high)


@inline
def _draw_child_age(tables: Tables, route: int, age: float, rng: RngState) -> float:
    """The age a of the hidden child, with density ∝ φ(age − a) · incidence_density(a)."""
    knot, fraction = locate(tables.split_grid, age)
    shares, cuts = tables.split_shares[route, knot + (uniform(rng) < fraction)], tables.cuts
    share, cell = np.float32(uniform(rng)), 0
    for i in range(len(shares) - 1):
        cell += shares[i] <= share
    early = cell < len(cuts) - 1
    cell -= 0 if early else len(cuts) - 1
    link, onward = tables.routes[route].link, tables.routes[route].onward
    rising = tables.kernel_mass[link] if early else tables.incidence[onward]
    drawn = _draw_between(tables.grid, rising, age * cuts[cell], age * cuts[cell + 1], uniform(rng))
    return age - drawn if early else drawn


@inline
def reveal_below(run: Filter, channel: int, age: float, entries: Records, count: int) -> int:
    """Add the hidden events below a cause of that age to the `count` entries. Return the new count."""
    tables = run.tables
    while True:
        route, routes = tables.channels[channel].first_route, tables.channels[channel].last_route
        if routes > route + 1:
            for r in range(route, routes):
                run.cells[r - route] = look_up(tables.grid, tables.route_hazard[r], age)
            route += pick(run.cells[: routes - route], uniform(run.rng))
        channel = tables.routes[route].onward
        if channel == NONE:
            return count
        age = _draw_child_age(tables, route, age, run.rng)
        count = _record(run, entries, count, channel, age)


@inline
def reveal_top(run: Filter, channel: int, time: float, entries: Records, count: int) -> int:
    """The same, for a top event born since the start that has been unseen until `time`."""
    age = _draw_between(run.tables.grid, run.tables.incidence[channel], 0.0, time, uniform(run.rng))
    return reveal_below(run, channel, age, entries, _record(run, entries, count, channel, age))
