"""The future observed descendants of a particle's hidden events.

Each revealed event, and the unseen top events together, start new lines of descent as a Poisson process with
the tabulated hazards. Each line reveals hidden events, which start lines of their own.
"""

import math
from typing import NamedTuple

import numpy as np

from nsplightning.inference.filtering.particles import REVEALED, Filter
from nsplightning.inference.filtering.reveal import reveal_below, reveal_top
from nsplightning.inference.filtering.tables import NONE, exposure_at
from nsplightning.inference.hidden.conjugate import draw_rate
from nsplightning.inference.hidden.state import OutOfRoomError, with_room
from nsplightning.model.draws import Draws
from nsplightning.numerics.agegrid import invert, knot, look_up
from nsplightning.numerics.arrays import Floats, Integers, Records, copy
from nsplightning.numerics.jit import compiled, inner
from nsplightning.numerics.random import RngState, exponential, gamma
from nsplightning.numerics.references import by_reference


@by_reference
class Pending(NamedTuple):
    """A stack of revealed events whose descendants are yet to be drawn, each as of a time `left` to go."""

    entries: Records
    left: Floats
    size: Integers  # of the stack, and of `drawn`
    drawn: Draws  # whose times are also the time left

    @classmethod
    def empty(cls, capacity: int) -> "Pending":
        drawn = Draws.in_time(np.empty(capacity, int), np.empty(capacity), np.empty(capacity, int))
        return cls(np.empty(capacity, REVEALED), np.empty(capacity), np.zeros(2, int), drawn)


@inner
def _push(run: Filter, pending: Pending, size: int, left: float) -> None:
    for i in range(pending.size[0], size):
        pending.left[i] = left
    pending.size[0] = size
    if max(size + run.graph.hidden, pending.size[1] + 1) > len(pending.left):
        raise OutOfRoomError


@inner
def _add_line(run: Filter, pending: Pending, channel: int, size: int, left: float) -> None:
    at = pending.size[1]
    pending.drawn.times[at], pending.drawn.kinds[at] = left, run.tables.channels[channel].kind
    pending.size[1] += 1
    _push(run, pending, size, left)


@inner
def _lines_of_unseen(run: Filter, p: int, horizon: float, pending: Pending) -> None:
    tables, now, oldest = run.tables, run.particles.clock[0], knot(run.tables.grid, run.tables.grid.size - 1)
    for top in range(run.graph.tops):
        rate = draw_rate(run.graph.nodes[top], run.particles.top_count[p, top], run.exposure[top], run.rng)
        for c in tables.channel_of[top]:
            if c == NONE:
                continue
            level = exposure_at(tables, c, now) + exponential(run.rng) / rate
            while level < exposure_at(tables, c, now + horizon):
                beyond = (level - tables.exposure[c, -1]) / tables.incidence[c, -1]
                time = oldest + beyond if beyond > 0 else invert(tables.grid, tables.exposure[c], level)
                size = reveal_top(run, c, time, pending.entries, pending.size[0])
                _add_line(run, pending, c, size, now + horizon - time)
                level += exponential(run.rng) / rate


@inner
def _lines_of_last(run: Filter, pending: Pending) -> None:
    tables = run.tables
    pending.size[0] -= 1
    last, left = pending.entries[pending.size[0]], pending.left[pending.size[0]]
    node = last.node
    age = last.age
    factor = last.weight
    productivity = run.graph.nodes[last.node].productivity
    if productivity > 0:  # α + H is α · exp(compensator)
        factor = gamma(run.rng, last.weight) / (productivity * math.exp(last.compensator))
    for c in tables.channel_of[node]:
        if c == NONE:
            continue
        most = look_up(tables.grid, tables.lines[c], age + left)
        level = look_up(tables.grid, tables.lines[c], age) + exponential(run.rng) / factor
        while level < most:
            then = invert(tables.grid, tables.lines[c], level)
            _add_line(
                run,
                pending,
                c,
                reveal_below(run, c, then, pending.entries, pending.size[0]),
                age + left - then,
            )
            level += exponential(run.rng) / factor


@compiled
def _descend(run: Filter, chosen: Integers, horizon: float, pending: Pending) -> None:
    for path in range(len(chosen)):
        p, first = chosen[path], pending.size[1]
        copy(run.particles.revealed[p, : run.particles.count[p]], pending.entries)
        _push(run, pending, run.particles.count[p], horizon)
        _lines_of_unseen(run, p, horizon, pending)
        while pending.size[0] > 0:
            _lines_of_last(run, pending)
        for i in range(first, pending.size[1]):
            pending.drawn.paths[i] = path


def draw_descendants(run: Filter, chosen: Integers, horizon: float, expected: float, rng: RngState) -> Draws:
    """One continuation of each chosen particle, of about so many events. Times count from the present."""
    if not run.graph.hidden:
        return Draws.join([], spatial=False)

    def draw(capacity: int) -> Draws:
        pending = Pending.empty(capacity)
        _descend(run._replace(rng=rng.copy(), cells=run.cells.copy()), chosen, horizon, pending)
        drawn = pending.drawn.pick(slice(pending.size[1]))
        return drawn._replace(times=np.maximum(horizon - drawn.times, 0.0))

    return with_room(draw, run.particles.revealed.shape[1] + int(expected * len(chosen)))
