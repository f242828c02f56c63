"""The law of the next event, as a mixture over particles or samples of their exact conditional laws."""

import math
from typing import Any, NamedTuple

import numpy as np

from nsplightning.numerics.agegrid import locate
from nsplightning.numerics.arrays import Floats, Singles, fill
from nsplightning.numerics.elementary import exp
from nsplightning.numerics.graph import Graph
from nsplightning.numerics.jit import inline, inner
from nsplightning.numerics.rows import add_scaled
from nsplightning.prediction.outlook import LEADS, Outlook


class Mixture(NamedTuple):
    """Column q is the interval that ends at lead q."""

    mass: Floats  # by type: the chance that the next event comes in the interval, and has the type
    survival: Floats
    hazard: Singles  # by type: one component's integrated hazard
    background: Singles  # by type
    unseen: Singles  # by top channel: the hazard from unseen top events, for a factor of 1
    scratch: Floats

    @classmethod
    def empty(cls, graph: Graph, outlook: Outlook) -> "Mixture":
        rates = graph.nodes["rate"][graph.hidden :]
        background = np.outer(rates, np.diff(outlook.leads, prepend=0.0)).astype(np.float32)
        unseen = np.empty((len(outlook.top_rows), LEADS), np.float32)
        mass, hazard = np.empty(background.shape), np.empty_like(background)
        return cls(mass, np.empty(LEADS), hazard, background, unseen, np.empty((3, LEADS + 1)))


@inner
def clear(mixture: Mixture) -> None:
    fill(mixture.survival, 0.0)
    for row in mixture.mass:
        fill(row, 0.0)


@inner
def set_unseen(outlook: Outlook, mixture: Mixture, top: int, time: float, gamma_rate: float) -> None:
    """The hazard from a top node's unseen events, born up to `time` ago or yet to come.

    Its factor in `add_unseen` is the top rate; or, given a positive `gamma_rate`, the Gamma law's shape.
    """
    cell, fraction = locate(outlook.grid, time)
    first, last = outlook.first_channel[top], outlook.first_channel[top + 1]
    for q in range(LEADS):
        added = 0.0
        for c in range(first, last):
            younger, older = outlook.top_rows[c, cell, q], outlook.top_rows[c, cell + 1, q]
            mixture.unseen[c, q] = younger + fraction * (older - younger)
            added += mixture.unseen[c, q]
        if gamma_rate > 0 and added > 0:
            factor = math.log1p(added / gamma_rate) / added
            gamma_rate += added
            for c in range(first, last):
                mixture.unseen[c, q] *= factor


@inline
def begin_component(mixture: Mixture, hazard: Singles) -> None:
    """Start a component from the given hazard."""
    for kind in range(len(hazard)):
        for q in range(LEADS):
            mixture.hazard[kind, q] = hazard[kind, q]


@inline
def add_unseen(outlook: Outlook, mixture: Mixture, top: int, factor: float) -> None:
    for c in range(outlook.first_channel[top], outlook.first_channel[top + 1]):
        add_scaled(mixture.hazard[outlook.kinds[c]], np.float32(factor), mixture.unseen[c])


@inline
def add_hidden_event(outlook: Outlook, total: Any, channel: int, age: float, weight: float) -> None:
    """Add one event's hazard through a channel to a sum from `new_sum`."""
    cell, fraction = locate(outlook.grid, age)
    rows, at = outlook.rows[channel], np.uint64(cell)
    add_scaled(total, np.float32(weight * (1 - fraction)), rows[at])
    add_scaled(total, np.float32(weight * fraction), rows[at + np.uint64(1)])


@inner
def total_hazard(mixture: Mixture) -> None:
    """Put the component's hazard over all types in `scratch[0]`, and its running sum in `scratch[1, 1:]`."""
    total, running = mixture.scratch[0], mixture.scratch[1]
    fill(total, 1e-300)
    for hazard in mixture.hazard:
        for q in range(LEADS):
            total[q] += hazard[q]
    so_far = running[0] = 0.0
    for q in range(LEADS):
        so_far += total[q]
        running[q + 1] = so_far


@inner
def finish_component(mixture: Mixture, weight: float) -> None:
    total_hazard(mixture)
    share, running, survival = mixture.scratch[0], mixture.scratch[1, 1:], mixture.scratch[2]
    survival[0] = weight
    for q in range(LEADS):
        survival[q + 1] = weight * exp(-running[q])
    for q in range(LEADS):
        share[q] = (survival[q] - survival[q + 1]) / share[q] if share[q] > 1e-8 else survival[q]
        mixture.survival[q] += survival[q + 1]
    for kind in range(len(mixture.mass)):
        mass, hazard = mixture.mass[kind], mixture.hazard[kind]
        for q in range(LEADS):
            mass[q] += share[q] * hazard[q]
