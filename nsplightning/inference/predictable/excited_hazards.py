"""What earlier observed events add to the hazard of the next one, in each interval between lead times."""

import math
from typing import NamedTuple

import numpy as np

from nsplightning.inference.predictable.excitation import (
    MERGE_WIDTH,
    Arrivals,
    Excitation,
    Excited,
    still_to_come,
    take_in,
)
from nsplightning.numerics.agegrid import AgeGrid, knot
from nsplightning.numerics.arrays import Floats, Integers, Records, Singles
from nsplightning.numerics.elementary import from_bits, to_bits
from nsplightning.numerics.jit import compiled, inline
from nsplightning.numerics.lanes import LANES, load, spread, store
from nsplightning.numerics.links import integral, invert_integral
from nsplightning.numerics.references import by_reference
from nsplightning.numerics.rows import ROW, add_scaled, empty_rows, new_sum, set_row
from nsplightning.numerics.single import f32

MOST_ROWS = 2**19  # in a table of pooled parents, which is then 192 MB
FAINT, HEAVY = 1e-4, 3.0  # Parents with this share of their children left are left out, below this weight.
SHARE = np.dtype([("cell", "i8"), ("younger", "f4"), ("older", "f4")])
HALF = ROW // 2
OLD = 32  # At so many times a lead time, times the kernel's sharpness, a parent's rate is level within it.
MOST_LEVEL = 0.2  # Once old parents' hazard within it passes this, the wait is too short to take it as level.


@by_reference
class Leads(NamedTuple):
    """Tables for some lead times."""

    times: Floats
    decays: Singles  # by scale: the hazard from a level that expects one child
    grid: AgeGrid  # whose first knot stands for the age 0
    rows: Singles  # by link and age: the hazard from one pooled parent. Without them, each is integrated.
    old_age: float
    old_rows: Singles  # the later half of `rows`, for older parents. Its first column includes all before.
    early: Singles  # deals that column out again, as under a level rate
    reaches: Floats  # by pool: the age at which parents turn faint

    @classmethod
    def of(cls, excitation: Excitation, times: Floats, *, tabulated: bool) -> "Leads":
        """A table pays only over many predictions. It errs by about 1e-3 of a hazard, or 2% far in a tail."""
        decays, edges = empty_rows(len(excitation.scales)), np.append(0.0, times) / excitation.scales[:, None]
        shares = np.exp(-edges[:, :-1]) * -np.expm1(-np.diff(edges))
        decays[:] = np.where(shares > 1e-20, shares, 0.0)
        bits = max(3 + round(math.log2(MERGE_WIDTH / excitation.merge_width)), 4)
        grid = AgeGrid.spanning(times[0] / 64, excitation.links["reach"].max(initial=times[0]), bits)
        links = len(excitation.links) * (tabulated and len(excitation.links) * grid.size <= MOST_ROWS)
        old_age = OLD * times[HALF] * MERGE_WIDTH / excitation.merge_width
        old_rows = empty_rows(links, (grid.size + 1) // 2).reshape(links, grid.size + grid.size % 2, HALF)
        early = np.where(np.arange(ROW) <= HALF, np.diff(times, prepend=0.0) / times[HALF], 0.0)
        early[HALF] -= 1
        rows = empty_rows(links, grid.size)
        leads = cls(
            times, decays, grid, rows, old_age, old_rows, early.astype(f32), np.zeros(len(excitation.pools))
        )
        if links:
            _tabulate(excitation, leads)
            old_rows[:, : grid.size] = rows[..., HALF:]
            old_rows[:, : grid.size, 0] += rows[..., :HALF].sum(axis=-1)
        return leads


@compiled
def _tabulate(excitation: Excitation, leads: Leads) -> None:
    for e in range(len(leads.rows)):
        link = excitation.links[e]
        reach = invert_integral(excitation.cells, link, (1 - FAINT) * link.p)
        leads.reaches[link.parent] = max(leads.reaches[link.parent], reach)
        for i in range(leads.grid.size):
            age = knot(leads.grid, i) if i > 0 else 0.0
            before = integral(excitation.cells, link, age)
            for q in range(ROW):
                mass = max(integral(excitation.cells, link, age + leads.times[q]), before)
                leads.rows[e, i, q], before = mass - before if mass - before > 1e-25 else 0.0, mass


@by_reference
class Placed(NamedTuple):
    """Each pool's parents within reach, from the newest back, as weights on two knots of the table."""

    shares: Records
    counts: Integers  # by pool: of the young ones, and of all

    @classmethod
    def empty(cls, state: Excited) -> "Placed":
        return cls(np.empty(state.times.shape, SHARE), np.empty(state.sizes.shape, np.int64))


@inline
def _place(excitation: Excitation, state: Excited, leads: Leads, time: float, placed: Placed) -> None:
    shift, old_age = leads.grid.shift, leads.old_age
    youngest, oldest = leads.grid.origin << shift, ((leads.grid.size - 1) << shift) - 1
    unit = f32(from_bits((1023 - shift) << 52))
    for pool in range(len(placed.counts)):
        times, weights, size = state.times[pool], state.weights[pool], state.sizes[pool, 0]
        shares, reach, young, count = placed.shares[pool], leads.reaches[pool], 0, 0
        for back in range(size):
            i = np.uint64(size - 1 - back)
            age = time - times[i]
            if age > reach:
                if age > excitation.totals[pool].reach:
                    break
                if weights[i] < HEAVY:
                    continue
            bits = min(max(to_bits(age) - youngest, 0), oldest)  # `locate`, with no branch
            share, weight = shares[np.uint64(count)], f32(weights[i])
            older = weight * (f32(bits & ((1 << shift) - 1)) * unit)
            share["cell"], share["younger"], share["older"] = bits >> shift, weight - older, older
            young, count = young + (age < old_age), count + 1
        placed.counts[pool, 0], placed.counts[pool, 1] = young, count


@inline
def _sum_old(excitation: Excitation, leads: Leads, placed: Placed, kind: int, hazard: Singles) -> None:
    """Set the hazard's later half to a sum of `old_rows`, and its earlier half to 0."""
    low, high, next_low, next_high = spread(0.0), spread(0.0), spread(0.0), spread(0.0)
    for e in range(excitation.first_link[kind], excitation.first_link[kind + 1]):
        pool, rows = excitation.links[e].parent, leads.old_rows[e]
        shares = placed.shares[pool, placed.counts[pool, 0] : placed.counts[pool, 1]]
        for i in range(len(shares)):
            at, younger, older = shares[i].cell * HALF, shares[i].younger, shares[i].older
            low += younger * load(rows, at)
            high += younger * load(rows, at + LANES)
            next_low += older * load(rows, at + HALF)
            next_high += older * load(rows, at + HALF + LANES)
    store(hazard, 0, spread(0.0))
    store(hazard, LANES, spread(0.0))
    store(hazard, HALF, low + next_low)
    store(hazard, HALF + LANES, high + next_high)


@inline
def _add_rows(
    excitation: Excitation, leads: Leads, placed: Placed, kind: int, with_old: bool, total: Singles
) -> None:
    for e in range(excitation.first_link[kind], excitation.first_link[kind + 1]):
        pool, rows = excitation.links[e].parent, leads.rows[e]
        shares = placed.shares[pool, : placed.counts[pool, int(with_old)]]
        for i in range(len(shares)):
            add_scaled(total, shares[i].younger, rows[np.uint64(shares[i].cell)])
            add_scaled(total, shares[i].older, rows[np.uint64(shares[i].cell + 1)])


@inline
def _add_integrated(
    excitation: Excitation, state: Excited, leads: Leads, e: int, time: float, hazard: Singles
) -> None:
    before = still_to_come(excitation, state, excitation.links[e], time)
    for q in range(ROW):
        left = min(still_to_come(excitation, state, excitation.links[e], time + leads.times[q]), before)
        hazard[q] += before - left
        before = left


@compiled
def look_ahead(
    excitation: Excitation, state: Excited, events: Arrivals, leads: Leads, placed: Placed, hazards: Singles
) -> None:
    """Take in events, and fill in the hazards just after each, by kind."""
    for i in range(len(events.times)):
        take_in(excitation, state, events, i)
        if len(leads.rows):
            _place(excitation, state, leads, events.times[i], placed)
        for kind in range(len(state.levels)):
            total, hazard = new_sum(), hazards[i, kind]
            if len(leads.rows):
                _sum_old(excitation, leads, placed, kind, hazard)
                is_level = hazard[HALF] * len(state.levels) < MOST_LEVEL
                _add_rows(excitation, leads, placed, kind, not is_level, total)
                if is_level:
                    add_scaled(total, f32(1), hazard)
                    add_scaled(total, hazard[HALF], leads.early)
            for m in range(len(excitation.scales)):
                lines = state.levels[kind, m] * excitation.scales[m]
                add_scaled(total, f32(lines if lines > 1e-15 else 0.0), leads.decays[m])
            set_row(hazard, total)
            if len(leads.rows) == 0:
                for e in range(excitation.first_link[kind], excitation.first_link[kind + 1]):
                    _add_integrated(excitation, state, leads, e, events.times[i], hazard)
