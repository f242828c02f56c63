"""Drawing the hidden events on the path from a cause down to the observed event that reveals them."""

from nsplightning.filtering.particles import Filter
from nsplightning.filtering.tables import NONE, Tables, split_masses
from nsplightning.numerics.agegrid import invert, look_up
from nsplightning.numerics.arrays import Floats, Records, pick
from nsplightning.numerics.jit import inline, inner
from nsplightning.numerics.random import uniform


@inline
def _record(tables: Tables, entries: Records, count: int, channel: int, age: float) -> int:
    entry = entries[count]
    entry.node, entry.age, entry.weight = tables.channels[channel].node, age, 1.0
    entry.spent = look_up(tables.grid, tables.node_spent[entry.node], age)
    return count + 1


@inner
def _draw_between(run: Filter, rising: Floats, low: float, high: float) -> float:
    grid = run.tables.grid
    below, above = look_up(grid, rising, low), look_up(grid, rising, high)
    return min(max(invert(grid, rising, below + uniform(run.stream) * (above - below)), low), high)


@inner
def _draw_child_age(run: Filter, route: int, age: float) -> float:
    """The age a of the hidden child, with density ∝ φ(age − a) · first_density(a)."""
    tables, cuts, cells = run.tables, run.tables.cuts, len(run.tables.cuts) - 1
    split_masses(tables, route, age, cuts, run.cells)
    cell = pick(run.cells[: 2 * cells], uniform(run.stream))
    low, high = age * cuts[cell % cells], age * cuts[cell % cells + 1]
    if cell < cells:
        return age - _draw_between(run, tables.kernel_mass[tables.routes[route].edge], low, high)
    return _draw_between(run, tables.first[tables.routes[route].onward], low, high)


@inner
def reveal_below(run: Filter, channel: int, age: float, entries: Records, count: int) -> int:
    """Add the hidden events below a cause of that age to the `count` entries. Return the new count."""
    tables = run.tables
    while True:
        route, routes = tables.channels[channel].first_route, tables.channels[channel].last_route
        if routes > route + 1:
            for r in range(route, routes):
                run.cells[r - route] = look_up(tables.grid, tables.route_hazard[r], age)
            route += pick(run.cells[: routes - route], uniform(run.stream))
        channel = tables.routes[route].onward
        if channel == NONE:
            return count
        age = _draw_child_age(run, route, age)
        count = _record(tables, entries, count, channel, age)


@inner
def reveal_top(run: Filter, channel: int, time: float, entries: Records, count: int) -> int:
    """The same, for a top event born since the start that has been unseen until `time`."""
    age = _draw_between(run, run.tables.first[channel], 0.0, time)
    return reveal_below(run, channel, age, entries, _record(run.tables, entries, count, channel, age))
