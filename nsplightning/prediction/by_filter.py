"""Predictions from the filter's particles."""

import numpy as np

from nsplightning.filtering.particles import Filter
from nsplightning.filtering.step import observe
from nsplightning.numerics.arrays import Floats, Integers, Records, Singles
from nsplightning.numerics.jit import compiled, inline, inner
from nsplightning.numerics.rows import add_scaled, new_sum
from nsplightning.prediction.curve import summarise
from nsplightning.prediction.desk import Desk
from nsplightning.prediction.mixture import (
    add_hidden_event,
    add_unseen,
    begin_component,
    clear,
    finish_component,
    set_unseen,
)
from nsplightning.prediction.outlook import Outlook


@inline
def _add_revealed(outlook: Outlook, hazard: Singles, entries: Records) -> None:
    """Entries are mostly grouped by node, so each run of them is summed in one go."""
    first = 0
    while first < len(entries):
        node, last = entries[first].node, first + 1
        while last < len(entries) and entries[last].node == node:
            last += 1
        for channel in range(outlook.first_channel[node], outlook.first_channel[node + 1]):
            total = new_sum()
            for entry in entries[first:last]:
                add_hidden_event(outlook, total, channel, entry.age, entry.weight)
            add_scaled(hazard[outlook.kinds[channel]], np.float32(1), total)
        first = last


@inner
def _mix_particles(run: Filter, desk: Desk) -> None:
    graph, particles, outlook, mixture = run.graph, run.particles, desk.outlook, desk.mixture
    clear(mixture)
    for top in range(graph.tops):
        law = graph.nodes[top]
        set_unseen(
            outlook, mixture, top, particles.clock[0], law.rate + run.exposure[top] if law.shape else 0.0
        )
    for p in range(len(particles.weight)):
        begin_component(mixture)
        for top in range(graph.tops):
            law = graph.nodes[top]
            add_unseen(
                outlook, mixture, top, law.shape + particles.top_count[p, top] if law.shape else law.rate
            )
        _add_revealed(outlook, mixture.hazard, particles.revealed[p, : particles.count[p]])
        finish_component(mixture, particles.weight[p])


@compiled
def mix_particles(run: Filter, desk: Desk) -> None:
    """Fill the desk's mixture with the law of the next event."""
    _mix_particles(run, desk)


@compiled
def filter_each(
    run: Filter, desk: Desk, times: Floats, kinds: Integers, end: float, rows: Floats, fit: Floats
) -> None:
    """Predict each event, then take it in. `fit` gets its log-likelihood and the effective particles."""
    for i in range(len(times)):
        now = run.particles.clock[0]
        _mix_particles(run, desk)
        limit = max(end - now, 0.0) if end < np.inf else end
        summarise(desk.mixture, desk.curve, limit, times[i] - now, desk.asked, rows[i])
        fit[i, 0], fit[i, 1] = observe(run, times[i], kinds[i])
