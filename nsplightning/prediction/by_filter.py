"""Predictions from the filter's particles."""

import numpy as np

from nsplightning.inference.filtering.particles import Filter
from nsplightning.inference.filtering.step import observe
from nsplightning.numerics.arrays import Floats, Integers, Records, Singles
from nsplightning.numerics.jit import compiled, inline, inner
from nsplightning.numerics.rows import add_scaled, new_sum
from nsplightning.prediction.curve import summarise
from nsplightning.prediction.hazards import HazardTable
from nsplightning.prediction.mixture import (
    add_hidden_event,
    add_unseen,
    begin_component,
    clear,
    finish_component,
    set_unseen,
)
from nsplightning.prediction.workspace import Workspace


@inline
def _add_revealed(table: HazardTable, hazard: Singles, entries: Records) -> None:
    """Entries are mostly grouped by node, so each run of them is summed in one go."""
    first = 0
    while first < len(entries):
        node, last = entries[first].node, first + 1
        while last < len(entries) and entries[last].node == node:
            last += 1
        for channel in range(table.first_channel[node], table.first_channel[node + 1]):
            total = new_sum()
            for entry in entries[first:last]:
                add_hidden_event(table, total, channel, entry.age, entry.weight)
            add_scaled(hazard[table.kinds[channel]], np.float32(1), total)
        first = last


@inner
def _mix_particles(run: Filter, workspace: Workspace) -> None:
    graph, particles, table, mixture = run.graph, run.particles, workspace.table, workspace.mixture
    clear(mixture)
    for top in range(graph.tops):
        law = graph.nodes[top]
        set_unseen(
            table, mixture, top, particles.clock[0], law.rate + run.exposure[top] if law.shape else 0.0
        )
    for p in range(len(particles.weight)):
        begin_component(mixture)
        for top in range(graph.tops):
            law = graph.nodes[top]
            add_unseen(
                table, mixture, top, law.shape + particles.top_count[p, top] if law.shape else law.rate
            )
        _add_revealed(table, mixture.hazard, particles.revealed[p, : particles.count[p]])
        finish_component(mixture, particles.weight[p])


@compiled
def mix_particles(run: Filter, workspace: Workspace) -> None:
    """Fill the workspace's mixture with the law of the next event."""
    _mix_particles(run, workspace)


@compiled
def filter_each(
    run: Filter, workspace: Workspace, times: Floats, kinds: Integers, end: float, rows: Floats, fit: Floats
) -> None:
    """Predict each event, then take it in. `fit` gets its log-likelihood and the effective particles."""
    for i in range(len(times)):
        now = run.particles.clock[0]
        _mix_particles(run, workspace)
        limit = max(end - now, 0.0) if end < np.inf else end
        summarise(workspace.mixture, workspace.curve, limit, times[i] - now, workspace.asked, rows[i])
        fit[i, 0], fit[i, 1] = observe(run, times[i], kinds[i])
