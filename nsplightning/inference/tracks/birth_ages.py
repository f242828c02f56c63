"""The quantiles of a newly revealed event's age, at which its points are put."""

from nsplightning.inference.filtering.tables import NONE, Tables
from nsplightning.inference.tracks.state import TrackPlan
from nsplightning.numerics.agegrid import AgeGrid, invert, knot, look_up
from nsplightning.numerics.arrays import Floats, count_below
from nsplightning.numerics.jit import compiled, inline, inner


@inner
def _quantile_between(grid: AgeGrid, rising: Floats, low: float, high: float, share: float) -> float:
    """A quantile of the age whose density is the slope of `rising`."""
    level = (1 - share) * look_up(grid, rising, low) + share * look_up(grid, rising, high)
    return min(max(invert(grid, rising, level), low), high)


@inline
def _child_age(tables: Tables, route: int, at: int, share: float) -> float:
    """A quantile of the hidden child's age a, whose density is ∝ φ(parent's age − a) · incidence_density(a).

    The tables' first cells are by the delay, up to half of the parent's age, and the others by a.
    """
    shares, cuts, age = tables.split_shares[route, at], tables.cuts, knot(tables.split_grid, at)
    half = len(cuts) - 1
    is_young = shares[half - 1] + share < 1
    level = shares[half - 1] + share if is_young else 1 - share
    cell = min(count_below(shares, level), 2 * half - 1 if is_young else half - 1)
    below = shares[cell - 1] if cell > 0 else 0.0
    within = min((level - below) / max(shares[cell] - below, 1e-30), 1.0)
    if is_young:
        rising, cell = tables.incidence[tables.routes[route].onward], max(cell - half, 0)
    else:
        rising = tables.kernel_mass[tables.routes[route].link]
    length = _quantile_between(tables.grid, rising, age * cuts[cell], age * cuts[cell + 1], within)
    return length if is_young else age - length


@compiled
def tabulate_ages(tables: Tables, plan: TrackPlan, quantiles: Floats) -> None:
    """Fill the plan's `top_ages` and `child_ages`, from the quantiles by hidden node and new point."""
    for channel in range(len(plan.top_ages)):
        node, incidence = tables.channels[channel].node, tables.incidence[channel]
        for i in range(plan.new_points[node, 0] + plan.new_points[node, 1]):
            for at in range(tables.split_grid.size):
                time = knot(tables.split_grid, at)
                age = _quantile_between(tables.grid, incidence, 0.0, time, quantiles[node, i])
                plan.top_ages[channel, i, at] = age
    for route in range(len(tables.routes)):
        if tables.routes[route].onward != NONE:
            node = tables.channels[tables.routes[route].onward].node
            for i in range(plan.new_points[node, 0] + plan.new_points[node, 1]):
                for at in range(tables.split_grid.size):
                    plan.child_ages[route, i, at] = _child_age(tables, route, at, quantiles[node, i])
