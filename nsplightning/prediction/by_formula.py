"""Predictions from one hazard that the past gives outright: with no hidden node, or from tracks."""

import numpy as np

from nsplightning.inference.predictable.in_time import Ahead
from nsplightning.numerics.arrays import Floats, Singles, copy
from nsplightning.numerics.jit import compiled, inline
from nsplightning.numerics.lanes import LANES, if_below, load, spread, store, sum_lanes
from nsplightning.numerics.rows import add_scaled, new_sum, set_row, sum_before
from nsplightning.numerics.single import chance_lanes, exp_lanes, f32
from nsplightning.prediction.curve import LAST, SETTLED_HAZARD, Curve, fit_cubics
from nsplightning.prediction.hazards import LEADS
from nsplightning.prediction.mixture import Mixture, finish_component, forget_components
from nsplightning.prediction.summary import MEAN, PIT, TYPES, answer, summarise
from nsplightning.prediction.workspace import Chunk, Workspace, reaches

NEGLIGIBLE = 1e-4  # as a share of the mean
SIGNS = np.resize(np.array([1, -1], np.float32), LANES)
MOST_UNREST = 0.02  # between the sums over even and odd lead times. Beyond it, the law is too sharp.
MOST_FIRST_HAZARD = 3e-3  # Counting the survival as 1 before the first lead time errs by its square.


@inline
def _sum_smooth(mixture: Mixture, curve: Curve, unpredictable: Singles, ahead: Ahead, row: int) -> None:
    """Set `mixture.hazard` and `curve.smooth`, with the terms too if the curve has no finer grid for them."""
    total, has_terms = new_sum(), len(ahead.terms) > 0 and len(curve.terms) == 0
    for kind in range(len(mixture.hazard)):
        own = new_sum()
        add_scaled(own, f32(1), unpredictable[kind])
        if len(ahead.excited):
            add_scaled(own, f32(1), ahead.excited[row, kind])
        if has_terms:
            add_scaled(own, f32(1), ahead.terms[ahead.term_rows[row], kind])
        set_row(mixture.hazard[kind], own)
        add_scaled(total, f32(1), own)
    set_row(curve.smooth[0], total)
    set_row(curve.smooth[1], sum_before(total))


@inline
def _summarise_smooth(mixture: Mixture, curve: Curve, limit: float, row: Floats) -> bool:
    """Give the mean and the types' chances, unless the law is sharp, or reaches past the leads or the limit.

    The mean is a trapezoid sum in the logarithm of the gap, which needs no curve between the lead times.
    """
    steps, before, shares, first = curve.smooth[0], curve.smooth[1], curve.smooth[2], curve.gaps[0]
    if not (steps[0] < MOST_FIRST_HAZARD and before[LAST] > SETTLED_HAZARD and steps[LAST] > 2 * curve.step):
        return False
    whole, beyond = spread(0.0), spread(0.0)
    end = min(limit / curve.gaps[1], curve.gaps[LAST] / first * 0.999)  # The last lead time is always beyond.
    for q in range(0, LEADS, LANES):
        step, gaps, start = load(steps, q), load(curve.spans, q), exp_lanes(0 - load(before, q))
        quiet = exp_lanes(0 - step)
        waiting = start * quiet * gaps
        whole, beyond = whole + waiting, beyond + if_below(gaps, end, 0, waiting)
        store(shares, q, start * if_below(step, 1e-6, 1, chance_lanes(step, quiet) / step))
    total = sum_lanes(whole) + 1 / curve.widths[0]  # with the earlier gaps, a geometric series
    unrest = abs(sum_lanes(whole * load(SIGNS, 0)))
    if not (sum_lanes(beyond) < NEGLIGIBLE * total and unrest < MOST_UNREST * total):
        return False
    row[MEAN], row[PIT], arrived = total * first * curve.step, np.nan, 0.0
    for kind in range(len(mixture.hazard)):
        mass = spread(0.0)
        for q in range(0, LEADS, LANES):
            mass += load(shares, q) * load(mixture.hazard[kind], q)
        row[TYPES + kind] = sum_lanes(mass) + 1e-300
        arrived += row[TYPES + kind]
    for kind in range(len(mixture.hazard)):
        row[TYPES + kind] /= arrived
    return True


@inline
def _fit_smooth(curve: Curve) -> None:
    hazard, steps, before = curve.hazard, curve.smooth[0], curve.smooth[1]
    for q in range(LEADS):
        hazard[q] = before[q] + steps[q]
    fit_cubics(curve)


@inline
def _finish_law(mixture: Mixture, curve: Curve, ahead: Ahead, row: int) -> None:
    if len(curve.terms):
        by_type, total = ahead.terms[ahead.term_rows[row]], ahead.terms_total[ahead.term_rows[row]]
        copy(total, curve.terms)
        for q in range(LEADS):
            curve.hazard[q] += total[q]
        for kind in range(len(by_type)):
            add_scaled(mixture.hazard[kind], f32(1), by_type[kind])
    forget_components(mixture)
    finish_component(mixture, 1.0)


@inline
def solve_row(workspace: Workspace, chunk: Chunk, row: int, unpredictable: Singles) -> bool:
    """Predict a row's target. A PIT value that needs no limit may be left NaN.

    `unpredictable` is the hazard by type that `chunk.ahead` lacks. Return False if the leads end too soon.
    """
    mixture, curve, asked = workspace.mixture, workspace.curve, workspace.asked
    now, time = chunk.times[chunk.offset + row], chunk.times[chunk.offset + row + 1]
    limit, out = max(chunk.end - now, 0.0), chunk.rows[row]
    _sum_smooth(mixture, curve, unpredictable, chunk.ahead, row)
    is_done = len(curve.terms) == 0 and _summarise_smooth(mixture, curve, limit, out)
    if is_done and len(asked.quantiles) + len(asked.gaps) == 0:
        return True
    _fit_smooth(curve)
    if is_done:
        answer(curve, limit, 1.0, asked, out[TYPES + len(mixture.hazard) :])
        return True
    _finish_law(mixture, curve, chunk.ahead, row)
    if not reaches(workspace, limit):
        return False
    summarise(mixture, curve, limit, time - now, asked, out)
    return True


@compiled
def solve_each(workspace: Workspace, chunk: Chunk, first: int) -> int:
    """From the row `first` on, predict each row's target, for a model with no hidden node.

    Return the row at which the lead times proved too short, or else the number of rows.
    """
    for row in range(first, len(chunk.rows)):
        if not solve_row(workspace, chunk, row, workspace.mixture.background):
            return row
    return len(chunk.rows)
