"""The law of the next event, as a mixture over particles or samples of their exact conditional laws."""

from typing import Any, NamedTuple

import numpy as np

from nsplightning.inference.hidden.graph import Graph
from nsplightning.numerics.agegrid import locate, nearest
from nsplightning.numerics.arrays import Floats, Singles, fill
from nsplightning.numerics.jit import inline, inner
from nsplightning.numerics.references import by_reference
from nsplightning.numerics.rows import add_scaled, empty_rows, new_sum, set_row, sum_before
from nsplightning.numerics.single import Single, exp_single, f32, log_single
from nsplightning.prediction.hazards import LEADS, HazardTable

MOST_HAZARD = f32(40)
"""Hazards are cut here, so that a product of two survivals is still a normal single."""


@by_reference
class Mixture(NamedTuple):
    """Column q is the interval that ends at lead q."""

    mass: Floats  # by type: the chance that the next event comes in the interval, and has the type
    survival: Floats
    hazard: Singles  # by type: one component's integrated hazard
    background: Singles  # by type
    shared: Singles  # by type: the background and the excitation, which all components have
    unseen: Singles  # by top channel: the hazard from unseen top events, for a factor of 1

    @classmethod
    def empty(cls, graph: Graph, table: HazardTable) -> "Mixture":
        rates = graph.nodes["rate"][graph.hidden :]
        hazard, background, shared = empty_rows(3, len(rates))
        background[:] = np.outer(rates, np.diff(table.lead_times, prepend=0.0))
        sums = empty_rows(len(rates) + 1, dtype=np.float64)
        return cls(sums[1:], sums[0], hazard, background, shared, empty_rows(len(table.top_rows)))


@inline
def forget_components(mixture: Mixture) -> None:
    fill(mixture.survival, 0.0)
    for mass in mixture.mass:
        fill(mass, 0.0)


@inner
def clear(mixture: Mixture, excited: Singles, row: int) -> None:
    for kind in range(len(mixture.shared)):
        set_row(mixture.shared[kind], mixture.background[kind])
        if len(excited):
            add_scaled(mixture.shared[kind], f32(1), excited[row, kind])
    forget_components(mixture)


@inline
def _log1p_over(x: Single) -> Single:
    """log(1 + x) / x."""
    series = f32(1) - x * (f32(1 / 2) - x * (f32(1 / 3) - x * (f32(1 / 4) - x * f32(1 / 5))))
    return series if x < f32(0.05) else log_single(f32(1) + x) / x


@inner
def set_unseen(table: HazardTable, mixture: Mixture, top: int, time: float, gamma_rate: float) -> None:
    """The hazard from a top node's unseen events, born up to `time` ago or yet to come.

    `gamma_rate` is the node's `posterior_rate`, and the factor in `add_unseen` its `posterior_shape`.
    """
    cell, fraction = locate(table.grid, time)
    first, last = table.first_channel[top], table.first_channel[top + 1]
    added = new_sum()
    for c in range(first, last):
        fill(mixture.unseen[c], 0.0)
        add_scaled(mixture.unseen[c], f32(1 - fraction), table.top_rows[c, cell])
        add_scaled(mixture.unseen[c], f32(fraction), table.top_rows[c, cell + 1])
        add_scaled(added, f32(1), mixture.unseen[c])
    if gamma_rate > 0:
        before, factor = sum_before(added), new_sum()
        for q in range(LEADS):
            inverse = f32(1) / (f32(gamma_rate) + before[q])
            factor[q] = inverse * _log1p_over(added[q] * inverse)
        for c in range(first, last):
            for q in range(LEADS):
                mixture.unseen[c, q] *= factor[q]


@inline
def begin_component(mixture: Mixture) -> None:
    for kind in range(len(mixture.hazard)):
        set_row(mixture.hazard[kind], mixture.shared[kind])


@inline
def add_unseen(table: HazardTable, mixture: Mixture, top: int, factor: float) -> None:
    for c in range(table.first_channel[top], table.first_channel[top + 1]):
        add_scaled(mixture.hazard[table.kinds[c]], f32(factor), mixture.unseen[c])


@inline
def add_hidden_event(table: HazardTable, total: Any, channel: int, age: float, weight: float) -> None:
    """Add one event's hazard through a channel to a sum from `new_sum`.

    The nearest row will do: a hidden event's age is random, so the rounding averages out.
    """
    add_scaled(total, f32(weight), table.rows[nearest(table.grid, age), np.uint64(channel)])


@inline
def finish_component(mixture: Mixture, weight: float) -> None:
    total, share, survival = new_sum(), new_sum(), new_sum()
    for kind in range(len(mixture.hazard)):
        add_scaled(total, f32(1), mixture.hazard[kind])
    before = sum_before(total)
    for q in range(LEADS):
        survival[q] = exp_single(-(before[q] if before[q] < MOST_HAZARD else MOST_HAZARD))
    for q in range(LEADS):
        x = total[q]
        quiet = exp_single(-(x if x < MOST_HAZARD else MOST_HAZARD))
        series = f32(1) - x * (f32(1 / 2) - x * (f32(1 / 6) - x * (f32(1 / 24) - x * f32(1 / 120))))
        share[q] = survival[q] * (series if x < f32(0.1) else (f32(1) - quiet) / x)
        survival[q] *= quiet
    for q in range(LEADS):
        mixture.survival[q] += weight * survival[q]
    for kind in range(len(mixture.mass)):
        mass, hazard = mixture.mass[kind], mixture.hazard[kind]
        for q in range(LEADS):
            mass[q] += weight * share[q] * hazard[q]
