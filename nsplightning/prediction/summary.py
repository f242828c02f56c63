"""Reading the next event's curve: its mean, its quantiles, its survival and its type probabilities."""

import math
from typing import NamedTuple

import numpy as np

from nsplightning.numerics.arrays import Floats, count_below, sum_of
from nsplightning.numerics.elementary import exp, log
from nsplightning.numerics.jit import compiled, inline, inner
from nsplightning.numerics.lanes import LANES, Lanes, if_below, load, spread, sum_lanes
from nsplightning.numerics.references import by_reference
from nsplightning.numerics.single import chance_lanes, exp_lanes
from nsplightning.prediction.curve import LAST, NEAR, Curve, chance_of, cubic, hazard_at, tail_power
from nsplightning.prediction.hazards import LEADS
from nsplightning.prediction.mixture import Mixture

MEAN, PIT, TYPES = 0, 1, 2
"""A summary row holds the mean gap, the true gap's PIT value, type probabilities, quantiles and survivals."""

EARLY = 2e-3
"""While less than this share of the law has arrived, a trapezoid is exact enough for the mean."""

LEAST_SINGLE_CHANCE = 1e-15
"""Given an event that is less likely than this, singles would underflow."""


@by_reference
class Questions(NamedTuple):
    quantiles: Floats
    gaps: Floats

    def columns(self, types: int) -> int:
        return TYPES + types + len(self.quantiles) + len(self.gaps)


@inner
def _gap(curve: Curve, position: float) -> float:
    return math.exp(min(curve.origin + position * curve.step, 600.0))


@inner
def _position(curve: Curve, gap: float) -> float:
    return (log(gap) - curve.origin) / curve.step


@inner
def _arrived(curve: Curve, position: float) -> float:
    """1 − S."""
    return chance_of(hazard_at(curve, position))


@inner
def _wait_between(curve: Curve, low: float, high: float, chance: float) -> float:
    """∫ (1 − arrived / chance) d(gap) between two positions, by two Gauss points."""
    first, second = low + NEAR * (high - low), high - NEAR * (high - low)
    weight = exp((first - second) * curve.step)
    arrived = (weight * _arrived(curve, first) + _arrived(curve, second)) / (weight + 1)
    return (1 - arrived / chance) * (_gap(curve, high) - _gap(curve, low))


@inline
def _waiting_in_cells(curve: Curve, q: int, chance: float) -> Lanes:
    """The mean of chance − arrived over each of the cells from q on."""
    if q + LANES < LAST and curve.hazard[q + LANES] < EARLY * chance:
        return chance - (load(curve.hazard, q) + load(curve.hazard, q + 1)) * 0.5
    height, slope = load(curve.height, q), load(curve.slope, q)
    next_height, next_slope, waiting = load(curve.height, q + 1), load(curve.slope, q + 1), spread(0.0)
    for node in range(len(curve.nodes)):
        hazard = exp_lanes(cubic(height, slope, next_height, next_slope, np.float32(curve.nodes[node])))
        if len(curve.terms):
            hazard += load(curve.terms, node * LEADS + q)
        survival = exp_lanes(0 - hazard)
        left = survival - (1 - chance) if chance > 0.5 else chance - chance_lanes(hazard, survival)
        waiting += curve.weights[node] * left
    return waiting


@inline
def _wait_within_leads(curve: Curve, cells: int, chance: float) -> float:
    """`_wait_between` from the position 0 to `cells`. Cells widen, so a width tells which are among them."""
    total, end = spread(0.0), np.float32(curve.widths[cells - 1] * (1 + curve.step / 2))
    for q in range(0, cells, LANES):
        widths = load(curve.widths, q)
        total += if_below(widths, end, _waiting_in_cells(curve, q, chance) * widths, 0)
    return sum_lanes(total) * curve.gaps[0] / chance


@inline
def _mean(curve: Curve, last: float, limit: float, chance: float) -> float:
    """∫ (1 − arrived / chance) d(gap) up to the position `last`, which is the gap `limit`."""
    cells = max(min(int(last), LAST), 0) if chance > LEAST_SINGLE_CHANCE else 0
    total, at = _wait_within_leads(curve, cells, chance) if cells else 0.0, float(cells)
    arrived, stride = chance_of(curve.hazard[cells]), 2 * curve.nodes[1] if len(curve.terms) else 1.0
    while at < last and (1 - arrived / chance) * limit > 1e-6 * total:
        end = min(at + (stride if at < LAST else 1.0), last)
        total += _wait_between(curve, at, end, chance)
        at, arrived = end, _arrived(curve, end)
    at, arrived, gap = (0.0, chance_of(curve.hazard[0]), curve.gaps[0]) if last > 0 else (last, chance, limit)
    while arrived / chance * gap > 1e-6 * total + 1e-200:
        total += _wait_between(curve, at - 1, at, chance)
        at -= 1
        arrived, gap = _arrived(curve, at), _gap(curve, at)
    return total + gap


@inline
def _quantile(curve: Curve, chance: float) -> float:
    level = -math.log1p(-chance)
    cell = count_below(curve.hazard, level)
    low, high = cell - 1.0 if cell > 0 else -4.0 * LEADS, float(cell) if cell < LEADS else 4.0 * LEADS
    below, above = hazard_at(curve, low), hazard_at(curve, high)
    if cell == LEADS and above < level:
        return np.inf
    while high - low > 1 / 256:
        middle = (low + high) / 2
        hazard = hazard_at(curve, middle)
        low, below, high, above = (
            (middle, hazard, high, above) if hazard < level else (low, below, middle, hazard)
        )
    return _gap(curve, low + (high - low) * min(max((level - below) / max(above - below, 1e-300), 0.0), 1.0))


@inline
def _type_probabilities(mixture: Mixture, curve: Curve, last: float, chance: float, out: Floats) -> None:
    whole, part, total = max(min(int(last) + 1, LEADS), 1), 0.0, 0.0
    if last > 0 and whole < LEADS:
        before, after = chance_of(curve.hazard[whole - 1]), chance_of(curve.hazard[whole])
        part = min(max(chance - before, 0.0) / max(after - before, 1e-300), 1.0)
    for kind in range(len(out)):
        mass = mixture.mass[kind]
        out[kind] = 1e-300 + sum_of(mass[:whole]) + part * mass[min(whole, LAST)]
        total += out[kind]
    for kind in range(len(out)):
        out[kind] /= total


@inner
def answer(curve: Curve, limit: float, chance: float, asked: Questions, out: Floats) -> None:
    """The quantiles, then the survivals, given an event within `limit`, which has that chance."""
    at = 0
    for share in asked.quantiles:
        out[at] = min(_quantile(curve, share * chance), limit)
        at += 1
    for lead in asked.gaps:
        out[at] = max(1 - _arrived(curve, _position(curve, lead)) / chance, 0.0) if lead > 0 else 1.0
        at += 1


@inner
def summarise(
    mixture: Mixture, curve: Curve, limit: float, gap: float, asked: Questions, row: Floats
) -> None:
    """Fill a summary row, given that the next event comes within `limit`. `gap` is used for PIT alone."""
    last, end, chance, beyond = float(LAST), curve.gaps[LAST], 1.0, 0.0
    if limit < np.inf:
        end = max(limit, curve.gaps[0] * 1e-6)
        last = _position(curve, end)
        chance = _arrived(curve, last)
    else:
        beyond = end * exp(-curve.hazard[LAST]) / max(tail_power(curve) - 1, 0.0)
    row[MEAN] = min(_mean(curve, last, end, chance) + beyond, limit)
    row[PIT] = min(_arrived(curve, _position(curve, gap)) / chance, 1.0) if gap > 0 else 0.0
    _type_probabilities(mixture, curve, last, chance, row[TYPES : TYPES + len(mixture.mass)])
    answer(curve, limit, chance, asked, row[TYPES + len(mixture.mass) :])


@compiled
def summarise_once(mixture: Mixture, curve: Curve, asked: Questions, row: Floats) -> None:
    summarise(mixture, curve, np.inf, 0.0, asked, row)
