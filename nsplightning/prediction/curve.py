"""The hazard of the next event at any gap, from a mixture and the terms.

Hidden events and excitation act smoothly. Their log(−log S) against log(gap) is a straight line for a Weibull
law and nearly one for ours, so a monotone cubic through the lead times is accurate there. Terms may act
abruptly, and are added from a finer grid. Past the last lead, S falls as a power of the gap.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from nsplightning.numerics.arrays import Floats, Singles, copy, fill
from nsplightning.numerics.elementary import exp, log
from nsplightning.numerics.jit import inline, inner
from nsplightning.numerics.references import by_reference
from nsplightning.numerics.rows import empty_rows
from nsplightning.prediction.hazards import LEADS
from nsplightning.prediction.mixture import Mixture

LAST = LEADS - 1

NEAR = 0.5 - 0.5 / math.sqrt(3)
"""The first of two Gauss points in (0, 1)."""

SETTLED_HAZARD = 10.0
"""A law whose hazard reaches this by the last lead time has too little left for its tail to matter."""


@by_reference
class Curve(NamedTuple):
    """A position counts lead times: gap = exp(origin + position · step). Cell q begins at the position q."""

    origin: float
    step: float
    gaps: Floats  # the lead times
    spans: Singles  # the same, over the first of them
    widths: Singles  # of the cells, likewise
    nodes: Floats  # where a cell is read for the mean: at two Gauss points, or with terms, in even steps
    weights: Floats
    fine_gaps: Floats  # by node and cell; empty without terms
    terms: Floats  # their hazard at those gaps
    hazard: Floats  # at each lead time
    height: Floats  # the logarithm of its smooth part
    slope: Floats
    scratch: Floats
    smooth: Singles  # with no hidden node: the smooth hazard in each interval, that before it, and scratch

    @classmethod
    def empty(cls, lead_times: Floats, fineness: int) -> "Curve":
        """`fineness` is the terms' even number of steps to a cell, or 0."""
        origin, step = math.log(lead_times[0]), math.log(lead_times[1] / lead_times[0])
        nodes, weights, fine_gaps = np.array([NEAR, 1 - NEAR]), np.ones(2), np.empty(0)
        if fineness:
            nodes = np.linspace(0, 1, fineness + 1)
            weights = np.array([1, *[4, 2] * (fineness // 2 - 1), 4, 1.0])  # Simpson's
            fine_gaps = np.outer(np.exp(step * nodes), lead_times).ravel()
        weights *= np.exp(step * nodes)
        height, slope = np.zeros((2, LEADS + 8))
        return cls(
            origin=origin,
            step=step,
            gaps=lead_times,
            spans=(lead_times / lead_times[0]).astype(np.float32),
            widths=(np.diff(lead_times, append=lead_times[-1]) / lead_times[0]).astype(np.float32),
            nodes=nodes,
            weights=weights / weights.sum(),
            fine_gaps=fine_gaps,
            terms=np.zeros(len(fine_gaps)),
            hazard=np.zeros(LEADS),
            height=height,
            slope=slope,
            scratch=np.zeros((3, LEADS)),
            smooth=empty_rows(3),
        )


@inline
def chance_of(hazard: float) -> float:
    return 1 - exp(-hazard) if hazard > 1e-5 else hazard * (1 - hazard / 2)


@inline
def _sum_types(mixture: Mixture, total: Floats) -> None:
    fill(total, 0.0)
    for mass in mixture.mass:
        for q in range(LEADS):
            total[q] += mass[q]


@inline
def _monotone(central: float, left: float, right: float) -> float:
    steepest = 3 * (left if left < right else right)
    slope = central if central < steepest else steepest
    return slope if slope > 0 else 0.0


@inner
def fit_curve(mixture: Mixture, curve: Curve) -> None:
    hazard, survival, arrived = curve.hazard, mixture.survival, 0.0
    _sum_types(mixture, hazard)
    for q in range(LEADS):
        arrived += hazard[q]
        hazard[q] = arrived
    for q in range(LEADS):
        arrived, left = hazard[q], survival[q]
        left = 1 - arrived if arrived < 0.5 else left
        exact = -log(left if left > 1e-200 else 1e-200)
        hazard[q] = arrived * (1 + arrived / 2) if arrived < 1e-4 else exact
    fit_cubics(curve)


@inner
def fit_cubics(curve: Curve) -> None:
    """Through `hazard`, which must not hold the terms yet."""
    hazard, height, slope = curve.hazard, curve.height, curve.slope
    for q in range(LEADS):
        height[q] = log(hazard[q] if hazard[q] > 1e-200 else 1e-200)
    for q in range(LEADS):  # Whole rows vectorise best, so the last four read padding.
        left, right = height[q + 2] - height[q + 1], height[q + 3] - height[q + 2]
        slope[q + 2] = _monotone((8 * (left + right) - height[q + 4] + height[q]) * (1 / 12), left, right)
    for q in (1, LAST - 1):
        left, right = height[q] - height[q - 1], height[q + 1] - height[q]
        slope[q] = _monotone((left + right) / 2, left, right)
    slope[0] = max(height[1] - height[0], 0.05 * curve.step)
    slope[LAST] = max(height[LAST] - height[LAST - 1], 0.0)


@inner
def add_terms(mixture: Mixture, curve: Curve, by_type: Singles, total: Floats) -> None:
    """Add the terms to a fitted curve, and share out `mixture.mass` anew."""
    hazard, rates, factor, before = curve.hazard, curve.scratch[0], curve.scratch[1], curve.scratch[2]
    copy(total, curve.terms)
    _sum_types(mixture, rates)
    copy(hazard[:LAST], before[1:])
    for q in range(LEADS):
        added = hazard[q] - before[q]
        factor[q] = (added if added > 0 else 0.0) / (rates[q] + 1e-200)
        hazard[q] += total[q]
    for kind in range(len(by_type)):
        mass, terms = mixture.mass[kind], by_type[kind]
        for q in range(LEADS):
            mass[q] = mass[q] * factor[q] + terms[q]
    _sum_types(mixture, rates)
    copy(hazard[:LAST], before[1:])
    for q in range(LEADS):
        added = hazard[q] - before[q]
        factor[q] = exp(-before[q]) * chance_of(added if added > 0 else 0.0) / (rates[q] + 1e-300)
    for mass in mixture.mass:
        for q in range(LEADS):
            mass[q] *= factor[q]


@inline
def is_settled(curve: Curve) -> bool:
    return curve.hazard[LAST] >= SETTLED_HAZARD


@inline
def cubic(height: Any, slope: Any, next_height: Any, next_slope: Any, t: Any) -> Any:
    """The height at a share t of the way through a cell, for numbers or lanes."""
    rise = next_height - height
    return height + t * (rise + (1 - t) * ((slope - rise) * (1 - t) + (rise - next_slope) * t))


@inline
def _terms_within(curve: Curve, q: int, t: float) -> float:
    """Linear in the gap between two nodes, as under a level rate."""
    steps = len(curve.nodes) - 1
    node = min(int(t * steps), steps - 1)
    share, before = t * steps - node, curve.terms[node * LEADS + q]
    share *= 1 + (share - 1) * curve.step * curve.nodes[1] / 2
    return before + share * (curve.terms[(node + 1) * LEADS + q] - before)


@inner
def tail_power(curve: Curve) -> float:
    before, width = curve.hazard[LAST - 1], curve.step
    if len(curve.terms):
        height, slope, t = curve.height, curve.slope, curve.nodes[-2]
        before = exp(cubic(height[LAST - 1], slope[LAST - 1], height[LAST], slope[LAST], t))
        before, width = before + _terms_within(curve, LAST - 1, t), width * (1 - t)
    return max((curve.hazard[LAST] - before) / width, 1.01 * is_settled(curve))


@inner
def hazard_at(curve: Curve, position: float) -> float:
    height, slope = curve.height, curve.slope
    if position <= 0:
        terms = curve.terms[0] * exp(curve.step * position) if len(curve.terms) else 0.0
        return exp(height[0] + slope[0] * position) + terms
    if not position < LAST:
        return curve.hazard[LAST] + tail_power(curve) * curve.step * (position - LAST)
    q = int(position)
    terms = _terms_within(curve, q, position - q) if len(curve.terms) else 0.0
    return exp(cubic(height[q], slope[q], height[q + 1], slope[q + 1], position - q)) + terms
