"""Reading a mixture: its survival at any gap, its mean, its quantiles and its type probabilities.

log(−log S) against log(gap) is a straight line for a Weibull law and nearly one for ours, so a monotone
cubic through the leads is accurate there. Past the last lead, S falls as a power of the gap.
"""

import math
from typing import NamedTuple

import numpy as np

from nsplightning.numerics.arrays import Floats
from nsplightning.numerics.elementary import exp, log
from nsplightning.numerics.jit import compiled, inline, inner
from nsplightning.prediction.mixture import Mixture
from nsplightning.prediction.outlook import LEADS

MEAN, RANK, TYPES = 0, 1, 2
"""A summary row holds the mean gap, the rank of the true gap, type probabilities, quantiles and survivals."""


class Curve(NamedTuple):
    """A position counts leads: gap = exp(origin + position · step)."""

    origin: float
    step: float
    height: Floats
    slope: Floats

    @classmethod
    def empty(cls, leads: Floats) -> "Curve":
        return cls(math.log(leads[0]), math.log(leads[1] / leads[0]), np.empty(LEADS), np.empty(LEADS))


class Questions(NamedTuple):
    quantiles: Floats
    gaps: Floats

    def columns(self, types: int) -> int:
        return TYPES + types + len(self.quantiles) + len(self.gaps)


@inner
def fit_curve(mixture: Mixture, curve: Curve) -> None:
    height, slope, arrived = curve.height, curve.slope, 0.0
    for q in range(LEADS):
        for kind in range(len(mixture.mass)):
            arrived += mixture.mass[kind, q]
        hazard = arrived + arrived**2 / 2 if arrived < 1e-4 else -log(max(mixture.survival[q], 1e-200))
        height[q] = log(max(hazard, 1e-200))
    slope[0], slope[-1] = max(height[1] - height[0], 0.05 * curve.step), max(height[-1] - height[-2], 0.0)
    for q in range(1, LEADS - 1):
        left, right = height[q] - height[q - 1], height[q + 1] - height[q]
        central = (left + right) / 2
        if 2 <= q < LEADS - 2:
            central += (2 * (left + right) - height[q + 2] + height[q - 2]) / 12
        slope[q] = max(min(central, 3 * left, 3 * right), 0.0)


@inline
def _tail_power(curve: Curve) -> float:
    return max(exp(curve.height[-1]) * curve.slope[-1] / curve.step, 1.01)


@inline
def _position(curve: Curve, gap: float) -> float:
    return (log(gap) - curve.origin) / curve.step


@inner
def _arrived(curve: Curve, position: float) -> float:
    """1 − S."""
    height, slope = curve.height, curve.slope
    if position <= 0:
        hazard = exp(height[0] + slope[0] * position)
    elif position >= LEADS - 1:
        hazard = exp(height[-1]) + _tail_power(curve) * curve.step * (position - LEADS + 1)
    else:
        q = int(position)
        t, rise = position - q, height[q + 1] - height[q]
        bend = (slope[q] - rise) * (1 - t) + (rise - slope[q + 1]) * t
        hazard = exp(height[q] + t * (rise + (1 - t) * bend))
    return 1 - exp(-hazard) if hazard > 1e-5 else hazard * (1 - hazard / 2)


@inner
def _mean(curve: Curve, last: float, chance: float) -> float:
    """∫ (1 − arrived / chance) d(gap) up to the position `last`, by two Gauss points to a lead."""
    total, gap, shrink = 0.0, exp(curve.origin + last * curve.step), exp(-curve.step)
    near, far = 0.5 - 0.5 / math.sqrt(3), 0.5 + 0.5 / math.sqrt(3)
    at_near, at_far = exp(-near * curve.step), exp(-far * curve.step)
    left = 0.0
    while left < 1 - 1e-4 and (last > -8 or total == 0 or gap > 1e-4 * total):
        left = 1 - _arrived(curve, last - far) / chance
        both = at_near * (1 - _arrived(curve, last - near) / chance) + at_far * left
        total += gap * (1 - shrink) * both / (at_near + at_far)
        last, gap = last - 1, gap * shrink
    return total + gap * left


@inner
def _quantile(curve: Curve, chance: float) -> float:
    low, high = -4.0 * LEADS, 4.0 * LEADS
    for _ in range(24):
        middle = (low + high) / 2
        low, high = (middle, high) if _arrived(curve, middle) < chance else (low, middle)
    return exp(curve.origin + (low + high) / 2 * curve.step)


@inner
def _type_probabilities(mixture: Mixture, curve: Curve, last: float, out: Floats) -> None:
    whole, part, total = max(min(int(last) + 1, LEADS), 1), 0.0, 0.0
    if last > 0 and whole < LEADS:
        before = _arrived(curve, whole - 1.0)
        part = (_arrived(curve, last) - before) / max(_arrived(curve, float(whole)) - before, 1e-300)
    for kind in range(len(out)):
        out[kind] = 1e-300 + part * mixture.mass[kind, min(whole, LEADS - 1)]
        for q in range(whole):
            out[kind] += mixture.mass[kind, q]
        total += out[kind]
    for kind in range(len(out)):
        out[kind] /= total


@inner
def summarise(
    mixture: Mixture, curve: Curve, limit: float, gap: float, asked: Questions, row: Floats
) -> None:
    """Fill a summary row, given that the next event comes within `limit`. `gap` is used for RANK alone."""
    fit_curve(mixture, curve)
    last, chance, beyond = LEADS - 1.0, 1.0, 0.0
    if limit < np.inf:
        last = _position(curve, max(limit, exp(curve.origin) * 1e-6))
        chance = _arrived(curve, last)
    else:
        beyond = exp(curve.origin + last * curve.step - exp(curve.height[-1])) / (_tail_power(curve) - 1)
    row[MEAN] = min(_mean(curve, last, chance) + beyond, limit)
    row[RANK] = min(_arrived(curve, _position(curve, gap)) / chance, 1.0) if gap > 0 else 0.0
    at = TYPES + len(mixture.mass)
    _type_probabilities(mixture, curve, last, row[TYPES:at])
    for share in asked.quantiles:
        row[at] = min(_quantile(curve, share * chance), limit)
        at += 1
    for lead in asked.gaps:
        row[at] = max(1 - _arrived(curve, _position(curve, lead)) / chance, 0.0) if lead > 0 else 1.0
        at += 1


@compiled
def summarise_once(mixture: Mixture, curve: Curve, limit: float, asked: Questions, row: Floats) -> None:
    summarise(mixture, curve, limit, 0.0, asked, row)
