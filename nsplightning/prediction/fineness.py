"""How finely a prediction must follow the terms between its lead times."""

from itertools import pairwise

import numpy as np

from nsplightning.model import DNSP
from nsplightning.model.moments import Moments
from nsplightning.model.terms import summed
from nsplightning.numerics.parallel import built_once
from nsplightning.prediction.hazards import hazard_table_of

MOST_ERROR = 5e-4  # in the survival
LEAST_CHANCE = 0.1  # A window's end may divide an error by a small chance, so below this the bound shrinks.
PROBES = 256
GOLDEN = (5**0.5 - 1) / 2


def _error_of_cubics(model: DNSP, stretches: int) -> float:
    """How far a curve through the lead times misses the survival midway, when nothing excites.

    The probes follow an event of each type, at times that are spread evenly over the longest period.
    """
    leads, probes = (
        hazard_table_of(model, True, stretches).lead_times,
        np.arange(max(PROBES, len(model.observed))),
    )
    gaps = np.geomspace(leads[0], leads[-1], 2 * len(leads) - 1)
    now = probes * GOLDEN % 1 * max(term.period or 0.0 for term in model.terms)
    moments = Moments(now, 0 * now, 0 * now, probes % len(model.observed), model.observed)
    hazard = sum(model.background.values()) * gaps
    for term in summed(term for term in model.terms if not term.is_smooth):
        hazard = hazard + term.integral(moments.pick((slice(None), None)), gaps)
    height = np.log(np.maximum(hazard[:, ::2], 1e-200))
    midway = (9 * (height[:, 1:-2] + height[:, 2:-1]) - height[:, :-3] - height[:, 3:]) / 16
    found, exact = -np.expm1(-np.exp(midway)), -np.expm1(-hazard[:, 3:-3:2])
    return float((np.abs(found - exact) / np.clip(exact / LEAST_CHANCE, 1e-100, 1.0)).max())


@built_once
def fineness_of(model: DNSP, stretches: int, *, by_formula: bool) -> int:
    """The terms' steps to a lead time.

    `by_formula` takes terms that are as smooth as excitation in its stride. Renewals whose knots are far
    apart need few steps. So do cycles that cannot change by the lowest rate within its mean wait: with 4
    steps, those move the survival by less than about 6e-4.
    """
    tables = [term.table for term in model.terms if not (term.is_smooth and term.table)]
    if not tables:
        return 0
    if None in tables:  # Nothing is known of where such a term changes.
        return 8
    if by_formula and _error_of_cubics(model, stretches) < MOST_ERROR:
        return 0
    profiles = [(table.form, table.profile) for table in tables if table and table.profile]
    cycles = [profile for form, profile in profiles if form == "periodic"]
    lowest = sum(model.background.values()) + sum(cycle.values.min() for cycle in cycles)
    is_gentle = sum(np.abs(cycle.slopes).max() for cycle in cycles) <= lowest**2
    is_sparse = all(b >= 2 * a for form, p in profiles if form == "by_age" for a, b in pairwise(p.knots))
    return 4 if is_gentle and is_sparse else 8
