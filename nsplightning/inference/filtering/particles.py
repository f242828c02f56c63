"""The filter's state. A particle is the set of hidden events that have an observed descendant."""

from typing import NamedTuple

import numpy as np

from nsplightning.errors import require_memory
from nsplightning.inference.filtering.tables import Tables, tables_of
from nsplightning.inference.hidden.graph import MERGE_WIDTH, Graph, graph_of
from nsplightning.model import DNSP, TAIL_MASS
from nsplightning.numerics.agegrid import look_up
from nsplightning.numerics.arrays import Floats, Integers, Record, Records, copy, fill
from nsplightning.numerics.jit import inline, inner
from nsplightning.numerics.random import RngState, uniform
from nsplightning.numerics.references import by_reference

# An entry's `weight` is that of the tables, summed over the events that it stands for.
# `compensator` and `hazard` cache its table values.
REVEALED = np.dtype(
    [("node", "i8"), ("age", "f8"), ("weight", "f8"), ("compensator", "f8"), ("hazard", "f8")]
)

MERGE_AFTER = 4
"""A particle is merged once it has gained this many entries."""

MERGE_ERROR = 1e-3
"""Entries that are far apart still merge if that misplaces fewer than about this many future events."""


@by_reference
class Particles(NamedTuple):
    revealed: Records  # by particle; the first `count` entries of a row are in use
    count: Integers  # type: ignore[assignment]
    merged_count: Integers  # `count` when the particle was last merged
    top_count: Floats  # by particle and top node: revealed top events, forgotten ones included
    weight: Floats  # sums to 1
    clock: Floats  # one number: the time since the window's start


@by_reference
class Filter(NamedTuple):
    """Everything that filtering one sequence reads and writes."""

    graph: Graph
    tables: Tables
    particles: Particles
    rng: RngState
    log_survival: Floats  # by particle
    intensity: Floats  # by particle
    copies: Integers  # by particle
    source: Integers  # by particle: the one that it was copied from at the latest event, or itself
    exposure: Floats  # by top node: E(t) = ∫ (1 − G), the time for which an unseen event would have shown
    fresh: Floats  # by top node: the chance that an event since the start has first shown as the present type
    cells: Floats


def new_filter(model: DNSP, size: int, rng: RngState) -> Filter:
    graph, tables = graph_of(model), tables_of(model)
    size = size if model.hidden else 1  # All particles would be alike.
    slots = 128 + 48 * min(graph.hidden, 16) + 2 * graph.hidden
    require_memory("The number of particles (num_samples)", size, slots * REVEALED.itemsize)
    particles = Particles(
        revealed=np.empty((size, slots), REVEALED),
        count=np.zeros(size, int),
        merged_count=np.zeros(size, int),
        top_count=np.zeros((size, graph.tops)),
        weight=np.full(size, 1 / size),
        clock=np.zeros(1),
    )
    log_survival, intensity = np.empty((2, size))
    exposure, fresh = np.zeros((2, graph.tops))
    copies, source = np.empty((2, size), int)
    cells = np.empty(len(graph.links))
    return Filter(
        graph, tables, particles, rng, log_survival, intensity, copies, source, exposure, fresh, cells
    )


@inline
def _sort(entries: Records, first: int, spare: Records) -> None:
    """By node, then oldest first. The entries before `first` are in order already."""
    for i in range(first, len(entries)):
        spare[0] = entries[i]
        node, age, j = spare[0].node, spare[0].age, i
        while j > 0 and (
            entries[j - 1].node > node or (entries[j - 1].node == node and entries[j - 1].age < age)
        ):
            entries[j] = entries[j - 1]
            j -= 1
        entries[j] = spare[0]


@inline
def _left(tables: Tables, entry: Record) -> float:
    """How many more lines of descent the entry is expected to start."""
    return entry.weight * (tables.node_compensator[entry.node, -1] - entry.compensator)


@inline
def _merge(tables: Tables, entries: Records, width: float) -> int:
    """Forget spent entries, and put close or faint ones at their mean age, which errs only in second order.

    A merged entry expects as many lines of descent as its parts did.
    """
    kept = 0
    for i in range(len(entries)):
        entry, last = entries[i], entries[max(kept - 1, 0)]
        own, other = _left(tables, entry), _left(tables, last)
        if own < TAIL_MASS:
            continue
        distance = ((last.age - entry.age) / (width * entry.age)) ** 2
        faint = distance * MERGE_WIDTH**2 * own * other < MERGE_ERROR * (own + other)
        if kept > 0 and last.node == entry.node and (distance < 1 or faint):
            last.age += (entry.age - last.age) * own / (own + other)
            last.compensator = look_up(tables.grid, tables.node_compensator[last.node], last.age)
            each = tables.node_compensator[last.node, -1] - last.compensator
            last.weight = (own + other) / max(each, other / last.weight)  # Rounding must not leave 0.
        else:
            entries[kept] = entry
            kept += 1
    return kept


@inline
def prune_and_merge(graph: Graph, tables: Tables, particles: Particles, p: int, count: int) -> None:
    """Let a particle grow to `count` entries. Merging bounds its size, and so the cost of an event."""
    row, width = particles.revealed[p], graph.merge_width
    _sort(row[:count], particles.count[p], row[count:])
    while count >= min(particles.merged_count[p] + MERGE_AFTER, len(row) - graph.hidden - 1):
        count = particles.merged_count[p] = _merge(tables, row[:count], width)
        width *= 1.5
    particles.count[p] = count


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
    reached, drawn = uniform(run.rng), 0
    for p in range(size):
        reached += particles.weight[p] * size
        copies[p] = (size if p == size - 1 else min(int(reached), size)) - drawn
        drawn += copies[p]
    free = 0
    for p in range(size):
        for _ in range(copies[p] - 1):
            while copies[free] > 0:
                free += 1
            copies[free], run.source[free] = 1, p
            copy(particles.revealed[p, : particles.count[p]], particles.revealed[free])
            copy(particles.top_count[p], particles.top_count[free])
            particles.count[free] = particles.count[p]
            particles.merged_count[free] = particles.merged_count[p]
            run.intensity[free] = run.intensity[p]
    fill(particles.weight, 1 / size)
