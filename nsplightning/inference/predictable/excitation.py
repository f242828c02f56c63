"""What earlier observed events add to the intensity, in a state that does not grow with the log.

An exponential kernel needs one decaying level for each child and scale, and is exact. Other kernels keep a
pool of parents, in which old ones of nearly one age are merged. A sharper kernel needs a larger pool.
"""

from typing import NamedTuple

import numpy as np

from nsplightning.inference.hidden.graph import sharpness_of
from nsplightning.model import DNSP, Edge
from nsplightning.model.moments import NO_EVENT
from nsplightning.numerics.arrays import Floats, Integers, Record, Records, count_below, fill, sum_of
from nsplightning.numerics.elementary import exp
from nsplightning.numerics.jit import compiled, inline, inner
from nsplightning.numerics.links import density, integral, merge_close, tabulate
from nsplightning.numerics.references import by_reference

JUMP = np.dtype([("child", "i8"), ("scale", "i8"), ("column", "i8"), ("height", "f8")])
POOL = np.dtype([("kind", "i8"), ("column", "i8"), ("reach", "f8")])

MERGE_WIDTH = 0.02  # which errs by about 1e-4 of the intensity
MERGE_AFTER = 64


@by_reference
class Excitation(NamedTuple):
    """A `column` is a position in `exponents`, and so in each event's row of weights."""

    exponents: Floats
    scales: Floats
    jumps: Records  # what an event adds to the levels, in the order of the parents' kinds
    first_jump: Integers
    pools: Records
    links: Records  # from pools to kinds, in the order of the kinds
    first_link: Integers
    totals: Records  # by pool: one link for all kinds
    cells: Floats
    merge_width: float


@by_reference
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
        return cls(levels, np.zeros(len(levels)), *np.zeros((2, pools, 0)), np.zeros((pools, 2), int))  # type: ignore[call-arg]

    def copy(self, room: int = 0) -> "Excited":
        """A copy whose pools can take so many more parents, however few of them merge."""
        used = self.sizes[:, 0].max(initial=0)
        times, weights = np.zeros((2, len(self.sizes), used + room))
        times[:, :used], weights[:, :used] = self.times[:, :used], self.weights[:, :used]
        return Excited(self.levels.copy(), self.tied.copy(), times, weights, self.sizes.copy())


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
    pools, groups, totals = [], dict[tuple[int, int], list[Edge]](), {}
    for pool, ((parent, exponent), edges) in enumerate(pooled_edges(model).items()):
        pools.append((parent, exponents.index(exponent), max(edge.reach for edge in edges)))
        totals[pool, len(kind)] = edges
        for edge in edges:
            groups.setdefault((pool, kind[edge.child]), []).append(edge)
    width = MERGE_WIDTH / sharpness_of(edge for edges in groups.values() for edge in edges)
    arrays = np.array(exponents), np.array(scales), np.array(jumps, JUMP), first_jump, np.array(pools, POOL)
    links, cells = tabulate(dict(sorted((groups | totals).items(), key=lambda item: item[0][::-1])))
    first_link = np.searchsorted(links["child"], np.arange(len(kind) + 1))
    return Excitation(*arrays, links[: len(groups)], first_link, links[len(groups) :], cells, width)


@inline
def _sums(
    cells: Floats, total: Record, own: Record, times: Floats, weights: Floats, now: float
) -> tuple[float, float]:
    """How many children some parents still expect through one link, and their rate through another.

    In order, so that a sum that is carried forward has the same digits as one that is made afresh.
    """
    to_come, rate = 0.0, 0.0
    for i in range(len(times)):
        age = now - times[i]
        to_come += weights[i] * (total.p - integral(cells, total, age))
        rate += (weights[i] if age > 0 else 0.0) * density(cells, own, age)
    return to_come, rate


@inner
def still_to_come(excitation: Excitation, state: Excited, link: Record, time: float) -> float:
    """How many children a link's pool expects after that time."""
    times, weights = state.times[link.parent, : state.sizes[link.parent, 0]], state.weights[link.parent]
    first = count_below(times, time - link.reach)
    return _sums(excitation.cells, link, link, times[first:], weights[first:], time)[0]


@by_reference
class Arrivals(NamedTuple):
    """Events to take in, from `now` on. The kind NO_EVENT only lets time pass."""

    now: float
    times: Floats
    kinds: Integers
    weights: Floats  # by event and column
    rates: Floats  # Unless it is empty, this gets each event's own rate,
    integrals: Floats  # and this the integral of all rates since the event before.
    scratch: Floats  # two rows, by scale
    to_come: Floats  # by pool: how many children it expects, or NaN if that is not known
    expired: Integers  # by pool: how many of its oldest parents are known to be out of reach


@inner
def _decay(excitation: Excitation, state: Excited, gap: float, scratch: Floats) -> float:
    """Let the levels decay, and return their integral over the gap."""
    scales, kept, areas, total = excitation.scales, scratch[0], scratch[1], 0.0
    if gap > 0:
        fill(state.tied, 0.0)
    for m in range(len(scales)):
        ratio = gap / scales[m]
        share = exp(-ratio) if ratio < 200 else 0.0
        series = ratio * (1 - ratio / 2 * (1 - ratio * (1 / 3)))
        kept[m], areas[m] = share, scales[m] * (1 - share if ratio > 1e-4 else series)
    for levels in state.levels:
        for m in range(len(scales)):
            total += levels[m] * areas[m]
            levels[m] = levels[m] * kept[m] if levels[m] > 1e-200 else 0.0
    return total


@inline
def _score_pools(excitation: Excitation, state: Excited, events: Arrivals, i: int, now: float) -> None:
    time, kind = events.times[i], events.kinds[i]
    e, last = (0, 0) if kind == NO_EVENT else (excitation.first_link[kind], excitation.first_link[kind + 1])
    for p in range(len(excitation.totals)):
        total, before = excitation.totals[p], events.to_come[p]
        if np.isnan(before):
            before = still_to_come(excitation, state, total, now)
        times, first, size = state.times[p], events.expired[p], state.sizes[p, 0]
        while first < size and times[np.uint64(first)] < time - total.reach:
            first += 1
        is_linked = e < last and excitation.links[e].parent == p
        own = excitation.links[e] if is_linked else total
        after, rate = _sums(excitation.cells, total, own, times[first:size], state.weights[p, first:], time)
        events.integrals[i] += max(before - after, 0.0)
        events.rates[i] += rate if is_linked else 0.0
        events.to_come[p], events.expired[p], e = after, first, e + is_linked


@inline
def _remember(excitation: Excitation, state: Excited, events: Arrivals, i: int) -> None:
    levels, tied = state.levels, state.tied
    time, kind, weights = events.times[i], events.kinds[i], events.weights[i]
    for jump in excitation.jumps[excitation.first_jump[kind] : excitation.first_jump[kind + 1]]:
        child, height = np.uint64(jump.child), jump.height * weights[np.uint64(jump.column)]
        levels[child, np.uint64(jump.scale)] += height
        tied[child] += height
    for p in range(len(excitation.pools)):
        pool, size, width = excitation.pools[p], state.sizes[p, 0], excitation.merge_width
        if pool.kind == kind:
            if size >= state.sizes[p, 1] + MERGE_AFTER:
                size = merge_close(state.times[p, :size], state.weights[p], time, width, pool.reach)
                state.sizes[p, 1], events.to_come[p], events.expired[p] = size, np.nan, 0
            weight = max(weights[pool.column], 1e-100)
            state.times[p, size], state.weights[p, size], state.sizes[p, 0] = time, weight, size + 1
            events.to_come[p] += weight * excitation.totals[p].p


@inner
def take_in(excitation: Excitation, state: Excited, events: Arrivals, i: int) -> None:
    now, kind = events.times[i - 1] if i > 0 else events.now, events.kinds[i]
    compensator = _decay(excitation, state, events.times[i] - now, events.scratch)
    if len(events.rates):
        events.integrals[i] = compensator
        events.rates[i] = 0.0 if kind == NO_EVENT else max(sum_of(state.levels[kind]) - state.tied[kind], 0.0)
        _score_pools(excitation, state, events, i, now)
    if kind != NO_EVENT:
        _remember(excitation, state, events, i)


@compiled
def excite(excitation: Excitation, state: Excited, events: Arrivals) -> None:
    for i in range(len(events.times)):
        take_in(excitation, state, events, i)
