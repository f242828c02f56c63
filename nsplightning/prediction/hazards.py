"""What one hidden event adds to the hazard of the next observed event, tabulated by its age.

The future is cut at LEADS times, evenly spaced in their logarithm. A row holds the integrated hazard in each
interval, so the law of the next event given some hidden events is a sum of rows.
"""

from typing import NamedTuple

import numpy as np

from nsplightning.inference.filtering.tables import NONE, Tables, exposure_at, tables_of, two_ended_cuts
from nsplightning.inference.hidden.graph import Graph, graph_of
from nsplightning.model import DNSP
from nsplightning.numerics.agegrid import AgeGrid, knot, look_up
from nsplightning.numerics.arrays import Floats, Integers, Singles
from nsplightning.numerics.jit import compiled, inner
from nsplightning.numerics.parallel import built_once
from nsplightning.numerics.references import by_reference
from nsplightning.numerics.rows import ROW, empty_rows

LEADS = ROW
STRETCH, MOST_STRETCHES = 32.0, 8


@by_reference
class HazardTable(NamedTuple):
    lead_times: Floats
    grid: AgeGrid
    rows: Singles  # by age, channel and lead, so that one event's rows lie together in memory
    top_rows: Singles  # for unseen top events at a rate of 1: by channel, the time since the start, and lead
    kinds: Integers  # by channel
    first_channel: Integers  # by hidden node, and one more


@inner
def _unborn_lines(tables: Tables, route: int, age: float, lead: float, cuts: Floats) -> float:
    """∫ φ(age + s) · incidence(lead − s) ds: lines of descent through children that are yet to be born."""
    grid, mass = tables.grid, tables.kernel_mass[tables.routes[route].link]
    onward, below, total = tables.routes[route].onward, look_up(grid, mass, age), 0.0
    if onward == NONE:
        return look_up(grid, mass, age + lead) - below
    for i in range(len(cuts) - 1):
        above = look_up(grid, mass, age + lead * cuts[i + 1])
        total += (above - below) * look_up(
            grid, tables.incidence[onward], lead * (1 - (cuts[i] + cuts[i + 1]) / 2)
        )
        below = above
    return total


@compiled
def _tabulate(tables: Tables, table: HazardTable, collapsed: bool, cuts: Floats) -> None:
    for c in range(len(tables.channels)):
        for i in range(table.grid.size):
            age = knot(table.grid, i) if i > 0 else 0.0
            before, top_before = 0.0, 0.0
            for q in range(LEADS):
                lead, total = table.lead_times[q], 0.0
                if collapsed:
                    total = look_up(tables.grid, tables.compensator[c], age + lead)
                    total -= look_up(tables.grid, tables.compensator[c], age)
                else:
                    for route in range(tables.channels[c].first_route, tables.channels[c].last_route):
                        total += _unborn_lines(tables, route, age, lead, cuts)
                table.rows[i, c, q] = total - before if total - before > 1e-25 else 0.0
                before = max(total, before)
                if c < len(table.top_rows):
                    total = exposure_at(tables, c, age + lead) - exposure_at(tables, c, age)
                    if lead < 1e-6 * age:  # the difference has lost its digits
                        total = lead * look_up(tables.grid, tables.incidence[c], age)
                    table.top_rows[c, i, q] = max(total - top_before, 0.0)
                    top_before = max(total, top_before)


def _lead_times(model: DNSP, graph: Graph, tables: Tables, stretches: int) -> Floats:
    """From well before the quickest child, to where the next event has come even with an empty past."""
    scales = [edge.quantile(0.5 / max(1, edge.p)) for edge in model.edges]
    scales += [scale for term in model.terms for scale in term.time_scales()]
    steady = graph.nodes["steady_rate"][graph.hidden :].sum()
    longest = 16 / steady if steady else 1000 * max(scales)
    if model.hidden:
        ages = tables.grid.ages()
        trial = ages[0] * 2.0 ** np.arange(0, 400, 0.5)
        hazard = (graph.nodes["rate"][graph.hidden :].sum() + sum(term.mean for term in model.terms)) * trial
        for channel in np.flatnonzero(tables.channels["node"] < graph.tops):
            law = graph.nodes[tables.channels["node"][channel]]
            exposure = np.interp(trial, ages, tables.exposure[channel])
            exposure += np.maximum(trial - ages[-1], 0) * tables.incidence[channel, -1]
            hazard += exposure * law["rate"] / (100 if law["shape"] else 1)  # a Gamma law has a long tail
        longest = trial[min(int(np.searchsorted(hazard, 16.0)), len(trial) - 1)]
    shortest = 1e-3 * min([*scales, 1 / steady if steady else longest, longest])
    return np.geomspace(max(shortest, 1e-10 * longest), longest * STRETCH**stretches, LEADS)


@built_once
def hazard_table_of(model: DNSP, collapsed: bool, stretches: int) -> HazardTable:
    """The table for a model.

    Args:
        collapsed: For the filter, whose events may have unseen children. A full sample lists them all.
        stretches: How often the last lead time is multiplied by STRETCH. A rate can fall far below its
            mean, as a Gamma law's does in a long quiet time.
    """
    graph, tables = graph_of(model), tables_of(model)
    grid = tables.grid.coarser(2)
    first_channel = np.searchsorted(tables.channels["node"], np.arange(graph.hidden + 1))
    rows = empty_rows(grid.size, len(tables.channels))
    top_rows = empty_rows(first_channel[graph.tops], grid.size)
    table = HazardTable(
        _lead_times(model, graph, tables, stretches),
        grid,
        rows,
        top_rows,
        tables.channels["kind"].copy(),
        first_channel,
    )
    if model.hidden:
        _tabulate(tables, table, collapsed, two_ended_cuts(16))
    return table
