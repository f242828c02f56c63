"""The integrals of a term that is constant between the steps of a grid, and remembers the log.

The term's own `integral` defines them, and tests compare with that.
"""

import numpy as np

from nsplightning.model.terms import Steps
from nsplightning.numerics.arrays import Floats
from nsplightning.numerics.jit import compiled, inner


@inner
def _tabulate(steps: Steps, summed: Floats, to_come: Floats, powers: Floats) -> None:
    """By cell: the sum of `shared` before it, the decayed sums of `slopes` from it on, and the powers."""
    cells, scales = steps.slopes.shape
    summed[0] = 0.0
    for j in range(scales):
        to_come[cells, j], powers[0, j] = 0.0, 1.0
    for cell in range(cells):
        back, summed[cell + 1] = cells - 1 - cell, summed[cell] + steps.shared[cell]
        for j in range(scales):
            to_come[back, j] = steps.slopes[back, j] + steps.decays[j] * to_come[back + 1, j]
            powers[cell + 1, j] = max(powers[cell, j] * steps.decays[j], 1e-100)


@compiled
def _add_integrals(
    steps: Steps, leads: Floats, summed: Floats, to_come: Floats, powers: Floats, out: Floats
) -> None:
    _tabulate(steps, summed, to_come, powers)
    per_step, last, scales = 1 / steps.step, len(steps.shared) - 1, len(steps.decays)
    for i in range(len(out)):
        following, room, present, seen = steps.following[i], steps.room[i], steps.present[i], steps.seen[i]
        known, rate, area = -1, 0.0, 0.0  # A later cell, its rate, and the integral up to it.
        for q in range(len(leads)):
            if leads[q] <= room:
                out[i, q] += present * leads[q]
                continue
            near = min(leads[q], steps.furthest)
            later = int((near - room) * per_step)
            if later != known:
                known, at = later, min(following + later, last)
                rate, whole = steps.shared[at], summed[at] - summed[following]
                for j in range(scales):
                    left = seen[j] * powers[at - following, j]
                    rate += left * steps.slopes[at, j]
                    whole += seen[j] * to_come[following, j] - left * to_come[at, j]
                area = present * room + (steps.step * max(whole, 0.0) if later > 0 else 0.0)
            out[i, q] += area + rate * (near - room - steps.step * later) + steps.steady * (leads[q] - near)


def add_integrals(steps: Steps, leads: Floats, out: Floats) -> None:
    """Add the integral from each moment up to each lead time, if no event comes."""
    cells, scales = steps.slopes.shape
    to_come, powers = np.empty((2, cells + 1, scales))
    _add_integrals(steps, leads.copy(), np.empty(cells + 1), to_come, powers, out)
