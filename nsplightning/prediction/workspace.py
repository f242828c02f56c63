"""The tables and buffers that one thread needs to make predictions, and how a mixture becomes an answer."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nsplightning.errors import InputError
from nsplightning.inference.hidden.graph import graph_of
from nsplightning.inference.predictable.in_time import Ahead
from nsplightning.model import DNSP
from nsplightning.numerics.arrays import Floats, Integers
from nsplightning.numerics.jit import inline, inner
from nsplightning.numerics.references import by_reference
from nsplightning.prediction.curve import Curve, add_terms, fit_curve, is_settled
from nsplightning.prediction.hazards import MOST_STRETCHES, HazardTable, hazard_table_of
from nsplightning.prediction.mixture import Mixture
from nsplightning.prediction.summary import Questions


@by_reference
class Workspace(NamedTuple):
    table: HazardTable
    mixture: Mixture
    curve: Curve
    asked: Questions
    may_stretch: bool


@by_reference
class Chunk(NamedTuple):
    """Some predictions of a sequence: row i is made just after the event `offset + i`."""

    times: Floats
    kinds: Integers
    rates: Floats  # predictable
    end: float  # by which the event is known to come, or infinity
    offset: int
    ahead: Ahead
    rows: Floats


def questions(quantiles: Sequence[float] = (), gaps: Sequence[float] = ()) -> Questions:
    asked = Questions(np.array(quantiles, dtype=np.float64), np.array(gaps, dtype=np.float64))
    if not ((asked.quantiles > 0) & (asked.quantiles < 1)).all():
        raise InputError(f"The quantiles {list(quantiles)} must lie strictly between 0 and 1.")
    if np.isnan(asked.gaps).any():
        raise InputError("A gap at which to give the survival is NaN. Pass numbers.")
    return asked


def new_workspace(
    model: DNSP, asked: Questions, *, collapsed: bool, stretches: int, fineness: int
) -> Workspace:
    """The arguments are those of `hazard_table_of`, and the terms' steps to each lead time."""
    table = hazard_table_of(model, collapsed, stretches)
    curve = Curve.empty(table.lead_times, fineness if model.terms else 0)
    return Workspace(table, Mixture.empty(graph_of(model), table), curve, asked, stretches < MOST_STRETCHES)


def lead_times_of(workspace: Workspace) -> tuple[Floats, Floats]:
    return workspace.table.lead_times, workspace.curve.fine_gaps


@inner
def finish_law(workspace: Workspace, ahead: Ahead, row: int, limit: float) -> bool:
    """Turn the mixture into the curve. Return False if the lead times end too soon, and must be stretched."""
    fit_curve(workspace.mixture, workspace.curve)
    if len(ahead.terms):
        own = ahead.term_rows[row]
        add_terms(workspace.mixture, workspace.curve, ahead.terms[own], ahead.terms_total[own])
    return reaches(workspace, limit)


@inline
def reaches(workspace: Workspace, limit: float) -> bool:
    return not workspace.may_stretch or limit <= workspace.curve.gaps[-1] or is_settled(workspace.curve)
