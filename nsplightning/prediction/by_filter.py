"""Predictions from the filter's particles."""

import numpy as np

from nsplightning.inference.filtering.particles import Filter
from nsplightning.inference.filtering.step import observe
from nsplightning.inference.hidden.conjugate import posterior_rate, posterior_shape
from nsplightning.inference.predictable.in_time import Ahead
from nsplightning.numerics.arrays import Floats, Records, Singles
from nsplightning.numerics.jit import compiled, inline, inner
from nsplightning.numerics.rows import add_scaled, new_sum
from nsplightning.prediction.fineness import GOLDEN
from nsplightning.prediction.hazards import HazardTable
from nsplightning.prediction.mixture import (
    add_hidden_event,
    add_unseen,
    begin_component,
    clear,
    finish_component,
    set_unseen,
)
from nsplightning.prediction.summary import summarise
from nsplightning.prediction.workspace import Chunk, Workspace, finish_law

# A particle's law costs twice as much as its weight, and the mean needs fewer of them than the likelihood.
LEAST_DRAWN, DRAWN_SHARE = 64, 0.25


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
def _mix_particles(
    run: Filter, workspace: Workspace, ahead: Ahead, row: int, limit: float, drawn: int, reached: float
) -> bool:
    """Mix all particles, or else a systematic sample of `drawn`, whose offset is `reached`."""
    graph, particles, table, mixture = run.graph, run.particles, workspace.table, workspace.mixture
    clear(mixture, ahead.excited, row)
    for top in range(graph.tops):
        set_unseen(
            table, mixture, top, particles.clock[0], posterior_rate(graph.nodes[top], run.exposure[top])
        )
    for p in range(len(particles.weight)):
        weight = particles.weight[p]
        if drawn < len(particles.weight):
            reached += weight * drawn
            copies = int(reached)
            weight, reached = copies / drawn, reached - copies
            if copies == 0:
                continue
        begin_component(mixture)
        for top in range(graph.tops):
            add_unseen(table, mixture, top, posterior_shape(graph.nodes[top], particles.top_count[p, top]))
        _add_revealed(table, mixture.hazard, particles.revealed[p, : particles.count[p]])
        finish_component(mixture, weight)
    return finish_law(workspace, ahead, row, limit)


@compiled
def mix_particles(run: Filter, workspace: Workspace, ahead: Ahead) -> bool:
    """Fill the workspace with the law of the next event, and return what `finish_law` does."""
    return _mix_particles(run, workspace, ahead, 0, np.inf, len(run.copies), 0.5)


@compiled
def filter_each(run: Filter, workspace: Workspace, chunk: Chunk, first: int, fit: Floats) -> int:
    """From the row `first` on, predict each row's target and take it in. `fit` is that of `observe_all`.

    Return the row at which the lead times proved too short, or else the number of rows.
    """
    drawn = max(int(DRAWN_SHARE * len(run.copies)), LEAST_DRAWN)
    for row in range(first, len(chunk.rows)):
        now, target = run.particles.clock[0], chunk.offset + row + 1
        limit = max(chunk.end - now, 0.0)
        # The offset takes nothing from the filter's random stream, so the likelihood is `log_evidence`'s.
        if not _mix_particles(run, workspace, chunk.ahead, row, limit, drawn, target * GOLDEN % 1):
            return row
        time, kind = chunk.times[target], chunk.kinds[target]
        summarise(workspace.mixture, workspace.curve, limit, time - now, workspace.asked, chunk.rows[row])
        fit[row, 0], fit[row, 1] = observe(run, time, kind, chunk.rates[target])
    return len(chunk.rows)
