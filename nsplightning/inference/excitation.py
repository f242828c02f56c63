"""What earlier observed events add to the intensity, in a state of bounded size.

An exponential kernel needs one decaying level for each child and scale, and is exact. Other kernels keep a
pool of parents, in which old ones of nearly one age are merged.
"""

import math
from typing import NamedTuple

import numpy as np

from nsplightning.inference.graph import sharpness_of
from nsplightning.model import DNSP, Edge
from nsplightning.model.terms import NO_EVENT
from nsplightning.numerics.arrays import Floats, Integers, Records, Singles, fill
from nsplightning.numerics.jit import compiled, inner
from nsplightning.numerics.links import integral, merge_close, sum_density, tabulate
from nsplightning.numerics.rows import add_scaled

JUMP = np.dtype([("child", "i8"), ("scale", "i8"), ("column", "i8"), ("height", "f8")])
POOL = np.dtype([("kind", "i8"), ("column", "i8"), ("reach", "f8")])

MERGE_WIDTH = 0.02  # which errs by about 1e-4 of the intensity
MERGE_AFTER = 64
POOL_SIZE = 1024


class Excitation(NamedTuple):
    """A `column` is a position in `exponents`, and so in each event's row of weights."""

    exponents: Floats
    scales: Floats
    jumps: Records  # what an event adds to the levels, in the order of the parents' kinds
    first_jump: Integers
    pools: Records
    links: Records  # from pools to kinds
    cells: Floats
    merge_width: float


class Excited(NamedTuple):
    levels: Floats  # by kind and scale
    tied: Floats  # by kind: what events at the present time added, which do not excite each other
    times: Floats  # by pool
    weights: Floats
    sizes: Integers  # by pool: its count, and its count when it was last merged

    @classmethod
    def empty(cls, excitation: Excitation) -> "Excited":
        levels, pools = (
            np.zeros((len(excitation.first_jump) - 1, len(excitation.scales))),
            len(excitation.pools),
        )
        return cls(levels, np.zeros(len(levels)), *np.zeros((2, pools, POOL_SIZE)), np.zeros((pools, 2), int))  # type: ignore[call-arg]

    def copy(self) -> "Excited":
        return Excited._make(map(np.copy, self))


def pooled_edges(model: DNSP) -> dict[tuple[int, float], list[Edge]]:
    """The edges that are not exponential, by their parent's kind and their magnitude exponent."""
    pools: dict[tuple[int, float], list[Edge]] = {}
    for edge in model.excitation:
        if not edge.is_exponential:
            pools.setdefault((model.observed.index(edge.parent), edge.magnitude_exponent), []).append(edge)
    return pools


def excitation_of(model: DNSP) -> Excitation:
    kind = {name: index for index, name in enumerate(model.observed)}
    exponents = sorted({edge.magnitude_exponent for edge in model.excitation})
    simple = sorted((edge for edge in model.excitation if edge.is_exponential), key=lambda e: kind[e.parent])
    scales = sorted({edge.scale for edge in simple})
    jumps = [
        (kind[e.child], scales.index(e.scale), exponents.index(e.magnitude_exponent), e.p / e.scale)
        for e in simple
    ]
    first_jump = np.searchsorted([kind[edge.parent] for edge in simple], np.arange(len(kind) + 1))
    pools, groups = [], dict[tuple[int, int], list[Edge]]()
    for pool, ((parent, exponent), edges) in enumerate(pooled_edges(model).items()):
        pools.append((parent, exponents.index(exponent), max(edge.reach for edge in edges)))
        for edge in edges:
            groups.setdefault((pool, kind[edge.child]), []).append(edge)
    width = MERGE_WIDTH / sharpness_of(edge for edges in groups.values() for edge in edges)
    arrays = np.array(exponents), np.array(scales), np.array(jumps, JUMP), first_jump, np.array(pools, POOL)
    return Excitation(*arrays, *tabulate(groups), width)


class Readings(NamedTuple):
    """What `excite` writes for each event. An array with no rows is not wanted."""

    rates: Floats  # of the event's own kind, just before it
    integrals: Floats  # of all kinds, since the event before
    hazards: Singles  # by kind and lead time: the integral since the lead time before, just after the event
    lead_times: Floats
    decays: Singles  # by scale and lead time: the same for a level of 1


@inner
def _pooled_mass(excitation: Excitation, state: Excited, e: int, time: float) -> float:
    link, total = excitation.links[e], 0.0
    for i in range(state.sizes[link.parent, 0]):
        age = time - state.times[link.parent, i]
        total += state.weights[link.parent, i] * integral(excitation.cells, link, age)
    return total


@inner
def _decay(excitation: Excitation, state: Excited, gap: float) -> float:
    total = 0.0
    if gap > 0:
        fill(state.tied, 0.0)
    for m in range(len(excitation.scales)):
        ratio = gap / excitation.scales[m]
        kept = math.exp(-ratio) if ratio < 200 else 0.0
        spent = excitation.scales[m] * (
            1 - kept if ratio > 1e-4 else ratio * (1 - ratio / 2 * (1 - ratio / 3))
        )
        for kind in range(len(state.levels)):
            level = state.levels[kind, m]
            total += level * spent
            state.levels[kind, m] = level * kept if level > 1e-200 else 0.0
    return total


@inner
def _rate(excitation: Excitation, state: Excited, kind: int, time: float) -> float:
    total = 0.0
    for m in range(len(excitation.scales)):
        total += state.levels[kind, m]
    total = max(total - state.tied[kind], 0.0)
    for link in excitation.links:
        if link.child == kind:
            pool, size = link.parent, state.sizes[link.parent, 0]
            total += sum_density(excitation.cells, link, state.times[pool, :size], state.weights[pool], time)
    return total


@inner
def _remember(excitation: Excitation, state: Excited, kind: int, time: float, weights: Floats) -> None:
    for jump in excitation.jumps[excitation.first_jump[kind] : excitation.first_jump[kind + 1]]:
        state.levels[jump.child, jump.scale] += jump.height * weights[jump.column]
        state.tied[jump.child] += jump.height * weights[jump.column]
    for p in range(len(excitation.pools)):
        pool, size, width = excitation.pools[p], state.sizes[p, 0], excitation.merge_width
        if pool.kind == kind:
            while size >= min(state.sizes[p, 1] + MERGE_AFTER, POOL_SIZE):
                size = merge_close(state.times[p, :size], state.weights[p], time, width, pool.reach)
                state.sizes[p, 1], width = size, width * 1.5
            state.times[p, size], state.weights[p, size] = time, max(weights[pool.column], 1e-100)
            state.sizes[p, 0] = size + 1


@inner
def _look_ahead(excitation: Excitation, state: Excited, time: float, out: Readings, hazards: Singles) -> None:
    for kind in range(len(hazards)):
        fill(hazards[kind], 0.0)
        for m in range(len(excitation.scales)):
            lines = state.levels[kind, m] * excitation.scales[m]
            if lines > 1e-15:
                add_scaled(hazards[kind], np.float32(lines), out.decays[m])
    for e in range(len(excitation.links)):
        before = _pooled_mass(excitation, state, e, time)
        for q in range(len(out.lead_times)):
            mass = max(_pooled_mass(excitation, state, e, time + out.lead_times[q]), before)
            hazards[excitation.links[e].child, q] += mass - before
            before = mass


@compiled
def excite(
    excitation: Excitation,
    state: Excited,
    now: float,
    times: Floats,
    kinds: Integers,
    weights: Floats,
    out: Readings,
) -> None:
    """Take in events from `now` on. The kind NO_EVENT only lets time pass."""
    for i in range(len(times)):
        total = _decay(excitation, state, times[i] - now)
        if len(out.rates):
            for e in range(len(excitation.links)):
                total += _pooled_mass(excitation, state, e, times[i]) - _pooled_mass(
                    excitation, state, e, now
                )
            out.integrals[i] = total
            out.rates[i] = 0.0 if kinds[i] == NO_EVENT else _rate(excitation, state, kinds[i], times[i])
        now = times[i]
        if kinds[i] != NO_EVENT:
            _remember(excitation, state, kinds[i], now, weights[i])
        if len(out.hazards):
            _look_ahead(excitation, state, now, out, out.hazards[i])
