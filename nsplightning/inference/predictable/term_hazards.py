"""What cycles and trends add to the hazard of the next event, just after each of many events."""

from typing import NamedTuple

import numpy as np

from nsplightning.inference.predictable.term_tables import (
    ALL_KINDS,
    TermTables,
    area_at,
    era_of,
    growth,
    phase_of,
    piece_of,
    surplus_of,
    trend_at,
    value_at,
    within_period,
)
from nsplightning.model.time_terms import SHORT_LEAD
from nsplightning.numerics.arrays import Floats, Integers, Record, Singles, copy, count_below, fill
from nsplightning.numerics.jit import compiled, inline, inner
from nsplightning.numerics.references import by_reference
from nsplightning.numerics.rows import ROW, set_row

SHORT_SHARE = 1e-2  # at which the series of a trend's integral errs by under 1e-8


@by_reference
class TermLeads(NamedTuple):
    """Some lead times, and what renewals add over them after an event of each kind."""

    times: Floats
    fine: Floats  # rows laid end to end, from the lead times to the same moved on by one; or none
    renewals: Singles  # as `Ahead.terms`
    renewals_total: Floats  # as `Ahead.terms_total`


@inline
def _add(row: Floats, total: Floats) -> None:
    for q in range(ROW):
        total[q] += row[q]


@inline
def _add_steps(integrals: Floats, factor: float, hazard: Singles) -> None:
    """Add what comes between lead times. The integrals begin with a 0."""
    for q in range(ROW):
        step = factor * (integrals[q + 1] - integrals[q])
        step = step if step < 1e30 else 1e30
        hazard[q] += np.float32(step if step > 1e-30 else 0.0)


@inline
def _add_turns(
    tables: TermTables, cycle: Record, phase: float, base: float, leads: Floats, out: Floats
) -> None:
    """Add the integral from the phase 0 to `phase` and each lead time, less `base`."""
    pieces, period, mean = tables.pieces[cycle.first_piece :], cycle.period, cycle.mean
    per_period, per_width = 1 / period, 1 / cycle.width
    for q in range(len(leads)):
        x = phase + leads[q]
        whole = np.floor(x * per_period) * period
        x = within_period(x - whole, period)
        area = area_at(pieces[np.uint64(int(x * per_width))], x) + (mean * whole - base)
        out[q] += area if area > 0 else 0.0


@inner
def _add_cycle(
    tables: TermTables, cycle: Record, now: float, coarse: Floats, leads: Floats, out: Floats
) -> None:
    """Add the integral up to each lead time. Most come before the next knot, where it is one parabola."""
    first_era = era_of(tables, cycle, now)
    start = phase_of(tables, cycle, first_era, now)
    piece, before = piece_of(tables, cycle, start), surplus_of(tables, cycle, first_era, start)
    room = min(piece.knot + cycle.width - start, tables.era_ends[first_era] - now)
    near = max(count_below(coarse, max(room, SHORT_LEAD * cycle.period)) - 1, 0)
    rate, bend = value_at(piece, start), piece.slope / 2
    for row in range(0, len(leads), ROW):
        gaps, sums = leads[row : row + ROW], out[row : row + ROW]
        for q in range(ROW):
            area = gaps[q] * (rate + gaps[q] * bend)
            sums[q] += area if q < near and area > 0 else 0.0
        era, first = first_era, near
        while first < ROW:
            last, phase = ROW, start if era == first_era else phase_of(tables, cycle, era, now)
            while era < cycle.last_era and last > first and now + gaps[last - 1] >= tables.era_ends[era]:
                last -= 1
            base = before + cycle.mean * phase + tables.skipped[era]
            _add_turns(tables, cycle, phase, base, gaps[first:last], sums[first:last])
            first = last
            if first < ROW:
                era = era_of(tables, cycle, now + gaps[first])


@compiled
def cycles_ahead(
    tables: TermTables,
    leads: TermLeads,
    times: Floats,
    kinds: Integers,
    by_kind: Singles,
    total: Floats,
    scratch: Floats,
) -> None:
    """Fill `Ahead.terms` and `terms_total` with renewals and cycles. `scratch` holds ROW + 2 numbers."""
    inner_leads = leads.fine[ROW:-ROW]
    for i in range(len(times)):
        copy(leads.renewals_total[kinds[i]], total[i])
        for kind in range(by_kind.shape[1]):
            set_row(by_kind[i, kind], leads.renewals[kinds[i], kind])
        for cycle in tables.cycles:
            if cycle.child != ALL_KINDS:
                fill(scratch, 0.0)
                _add_cycle(tables, cycle, times[i], leads.times, leads.times, scratch[1:])
                _add_steps(scratch, 1.0, by_kind[i, cycle.child])
                if len(leads.fine):  # whose outer rows these are, but for a last time that is never read
                    _add(scratch[1:], total[i])
                    _add(scratch[2:], total[i, -ROW:])
            elif len(leads.fine):
                _add_cycle(tables, cycle, times[i], leads.times, inner_leads, total[i, ROW:])


@inline
def _growths(power: float, leads: Floats, span: float, out: Floats) -> None:
    """`growth` over each lead time. Most are so small a share of the span that its series will do."""
    per_span, a, b, c = 1 / span, power / 2, (power + 1) / 3, (power + 2) / 4
    for q in range(ROW):
        x = leads[q] * per_span
        out[q] = x * (1 - a * x * (1 - b * x * (1 - c * x)))
    near = count_below(leads, SHORT_SHARE * span / (abs(power) + 1)) // 8 * 8  # whole vectors
    far, exact = leads[near:], out[near:]
    for q in range(len(far)):
        exact[q] = growth(power, far[q] * per_span)


@compiled
def add_trends(
    tables: TermTables, lead_times: Floats, times: Floats, origin: float, hazards: Singles, scratch: Floats
) -> None:
    """Add to `Ahead.excited`. `scratch` is that of `cycles_ahead`."""
    scratch[0] = 0.0
    for i in range(len(times)):
        shape, height = (0.0, 0.0, 0.0), 0.0
        for trend in tables.trends:
            if (trend.scale, trend.power, trend.origin) != shape:
                shape = trend.scale, trend.power, trend.origin
                share, span, wait = trend_at(trend, origin, times[i])
                height = share * span
                if wait > 0:
                    for q in range(ROW):
                        scratch[q + 1] = growth(trend.power, max(lead_times[q] - wait, 0.0) / span)
                else:
                    _growths(trend.power, lead_times, span, scratch[1:])
            if trend.child != ALL_KINDS:
                _add_steps(scratch, trend.initial * height, hazards[i, trend.child])
