"""The filter's state. A particle is the set of hidden events that have an observed descendant."""

from typing import NamedTuple

import numpy as np

from nsplightning.filtering.tables import Tables, tables_of
from nsplightning.kernels import TAIL_MASS
from nsplightning.model import DNSP
from nsplightning.numerics.arrays import Floats, Integers, Records, copy, fill
from nsplightning.numerics.graph import Graph, graph_of
from nsplightning.numerics.jit import inner
from nsplightning.numerics.random import Stream, uniform

# `weight` counts the events merged into the entry. `spent` and `hazard` cache its table values.
REVEALED = np.dtype([("node", "i8"), ("age", "f8"), ("weight", "f8"), ("spent", "f8"), ("hazard", "f8")])

MERGE_AFTER = 16
"""A particle is tidied once it has gained this many entries."""


class Particles(NamedTuple):
    revealed: Records  # by particle; the first `count` entries of a row are in use
    count: Integers  # type: ignore[assignment]
    tidy_count: Integers  # `count` when the particle was last tidied
    top_count: Floats  # by particle and top node: revealed top events, forgotten ones included
    weight: Floats  # sums to 1
    clock: Floats  # one number: the time since the window's start


class Filter(NamedTuple):
    """Everything that filtering one sequence reads and writes."""

    graph: Graph
    tables: Tables
    particles: Particles
    stream: Stream
    log_gain: Floats  # by particle
    intensity: Floats  # by particle
    copies: Integers  # by particle
    exposure: Floats  # by top node: E(t) = ∫ (1 − G), the time for which an unseen event would have shown
    fresh: Floats  # by top node: the chance that an event since the start has first shown as the present type
    cells: Floats


def new_filter(model: DNSP, size: int, stream: Stream) -> Filter:
    graph, tables = graph_of(model), tables_of(model)
    particles = Particles(
        revealed=np.empty((size, 128 + 48 * min(graph.hidden, 16) + 2 * graph.hidden), REVEALED),
        count=np.zeros(size, int),
        tidy_count=np.zeros(size, int),
        top_count=np.zeros((size, graph.tops)),
        weight=np.full(size, 1 / size),
        clock=np.zeros(1),
    )
    log_gain, intensity = np.empty((2, size))
    exposure, fresh = np.zeros((2, graph.tops))
    cells = np.empty(2 * len(tables.cuts) + len(graph.edges))
    return Filter(
        graph, tables, particles, stream, log_gain, intensity, np.empty(size, int), exposure, fresh, cells
    )


@inner
def _sort(entries: Records, spare: Records) -> None:
    """By node, then oldest first. All but the newest entries are in order already."""
    for i in range(1, len(entries)):
        spare[0] = entries[i]
        node, age, j = spare[0].node, spare[0].age, i
        while j > 0 and (
            entries[j - 1].node > node or (entries[j - 1].node == node and entries[j - 1].age < age)
        ):
            entries[j] = entries[j - 1]
            j -= 1
        entries[j] = spare[0]


@inner
def _merge(tables: Tables, entries: Records, width: float) -> int:
    """Forget spent entries, and put close ones at their mean age, which errs only in second order."""
    kept = 0
    for i in range(len(entries)):
        entry, last = entries[i], entries[max(kept - 1, 0)]
        if entry.weight * (tables.node_spent[entry.node, -1] - entry.spent) < TAIL_MASS:
            continue
        if kept > 0 and last.node == entry.node and last.age - entry.age < width * entry.age:
            last.weight += entry.weight
            last.age += (entry.age - last.age) * entry.weight / last.weight
            last.spent += (entry.spent - last.spent) * entry.weight / last.weight
        else:
            entries[kept] = entry
            kept += 1
    return kept


@inner
def tidy(graph: Graph, tables: Tables, particles: Particles, p: int) -> None:
    """Keep a particle's size, and so the cost of an event, bounded however long the stream."""
    if particles.count[p] < particles.tidy_count[p] + MERGE_AFTER:
        return
    row, count, width = particles.revealed[p], particles.count[p], graph.merge_width
    _sort(row[:count], row[count:])
    count = _merge(tables, row[:count], width)
    while count > len(row) - MERGE_AFTER - graph.hidden - 1:
        width *= 1.5
        count = _merge(tables, row[:count], width)
    particles.count[p] = particles.tidy_count[p] = count


@inner
def effective_size(weight: Floats) -> float:
    total = 0.0
    for i in range(len(weight)):
        total += weight[i] * weight[i]
    return 1 / total


@inner
def resample(run: Filter) -> None:
    """Systematic resampling in place: survivors stay put, and their copies overwrite the others."""
    particles, copies, size = run.particles, run.copies, len(run.copies)
    reached, drawn = uniform(run.stream), 0
    for p in range(size):
        reached += particles.weight[p] * size
        copies[p] = (size if p == size - 1 else min(int(reached), size)) - drawn
        drawn += copies[p]
    free = 0
    for p in range(size):
        for _ in range(copies[p] - 1):
            while copies[free] > 0:
                free += 1
            copies[free] = 1
            copy(particles.revealed[p, : particles.count[p]], particles.revealed[free])
            copy(particles.top_count[p], particles.top_count[free])
            particles.count[free], particles.tidy_count[free] = particles.count[p], particles.tidy_count[p]
            run.intensity[free] = run.intensity[p]
    fill(particles.weight, 1 / size)
