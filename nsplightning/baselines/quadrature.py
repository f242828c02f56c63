"""The next event's law from its intensity, by adaptive Gauss-Legendre panels with no fixed horizon.

Each row (one prediction) marches away from the previous event on panels of its own, so its result depends on
no other row. Panels widen geometrically, which suits intensities with many time scales.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from nsplightning.numerics.arrays import Floats

# From row numbers [rows] and gaps [rows, nodes] to the intensity of each type [rows, nodes, types].
Intensity = Callable[[NDArray[np.int64], Floats], Floats]

ORDER = 8
GROWTH = 4.0
PANEL_HAZARD = 5.0  # The survival curve is resolved while a panel holds about this much hazard, or less.
SPENT_HAZARD = 20.0  # A survival of 2e-9.
ROUGHNESS = 1e-3  # Bounds a panel's highest Legendre terms; the rule's own error is about their square.

_roots, _weights = legendre.leggauss(ORDER)
NODES, WEIGHTS = (_roots + 1) / 2, _weights / 2
TO_LEGENDRE = np.linalg.inv(legendre.legvander(_roots, ORDER - 1)).T
# Values at the nodes, times this, give the integrals from 0 to each node.
RUNNING_INTEGRAL = TO_LEGENDRE @ legendre.legval(_roots, legendre.legint(np.eye(ORDER), lbnd=-1)) / 2


class Outcome(NamedTuple):
    """Given that the event comes before the horizon: its mean gap [rows] and its type's law [rows, types]."""

    mean_gap: Floats
    type_probability: Floats


def _is_smooth(total: Floats, width: Floats, hazard: Floats) -> NDArray[np.bool_]:
    roughness = width * np.abs(total @ TO_LEGENDRE[:, -2:]).sum(axis=1)
    # Written so that a NaN passes, and shows in the result instead of being refined for ever.
    return ~(roughness > ROUGHNESS * np.maximum(hazard, 1.0))


def next_event(intensity: Intensity, num_types: int, first_width: Floats, horizon: Floats) -> Outcome:
    """Integrate the density λ_k(u) exp(−∫₀ᵘ λ) until the horizon, or until no probability is left.

    An intensity that dies away leaves some chance of no event at all. The result is conditional on an event.

    Args:
        first_width: For each row, about the shortest time in which its intensity can change.
        horizon: For each row, the longest gap allowed, which may be infinite.
    """
    count = len(horizon)
    horizon = np.maximum(horizon, 1e-12 * first_width)  # A closed window takes the limit from above.
    reached, hazard, moment = np.zeros((3, count))
    mass = np.zeros((count, num_types))
    rows, width = np.arange(count), first_width
    while len(rows):
        room = horizon[rows] - reached[rows]
        width = np.minimum(width, room)
        gaps = reached[rows, None] + width[:, None] * NODES
        rates = intensity(rows, gaps)
        total = rates @ np.ones(num_types)
        added = width * (total @ WEIGHTS)
        accept = _is_smooth(total, width, added) & ~(added > 1.5 * PANEL_HAZARD)

        running = np.maximum(width[:, None] * (total @ RUNNING_INTEGRAL), 0.0)
        weight = (accept * width)[:, None] * WEIGHTS * np.exp(-hazard[rows, None] - running)
        mass[rows] += (weight[:, None, :] @ rates)[:, 0]
        moment[rows] += np.einsum("rn,rn,rn->r", weight, total, gaps)
        hazard[rows] += accept * added
        reached[rows] += accept * width

        last_rate = total[:, -1]
        unfinished = ~accept | ((width < room) & (hazard[rows] < SPENT_HAZARD) & (last_rate > 0))
        wider = GROWTH * width / np.maximum(GROWTH * width * last_rate / PANEL_HAZARD, 1.0)
        rows, width = rows[unfinished], np.where(accept, wider, width / 3)[unfinished]
    probability = np.maximum(mass.sum(axis=1), np.finfo(np.float64).tiny)
    return Outcome(moment / probability, mass / probability[:, None])


def cumulative_hazard(intensity: Intensity, first_width: Floats, gaps: Floats) -> Floats:
    """For each row, the integral of the total intensity from 0 to its gap."""
    reached, hazard = np.zeros((2, len(gaps)))
    rows, width = np.arange(len(gaps)), first_width
    while len(rows):
        room = gaps[rows] - reached[rows]
        width = np.minimum(width, room)
        total = np.einsum("rnk->rn", intensity(rows, reached[rows, None] + width[:, None] * NODES))
        added = width * (total @ WEIGHTS)
        accept = _is_smooth(total, width, added)
        hazard[rows] += accept * added
        reached[rows] += accept * width
        unfinished = ~accept | (width < room)
        rows, width = rows[unfinished], np.where(accept, GROWTH * width, width / 3)[unfinished]
    return hazard
