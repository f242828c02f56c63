"""The tables and buffers that one thread needs to make predictions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nsplightning.errors import InputError
from nsplightning.inference.graph import graph_of
from nsplightning.model import DNSP
from nsplightning.prediction.curve import Curve, Questions
from nsplightning.prediction.hazards import HazardTable, hazard_table_of
from nsplightning.prediction.mixture import Mixture


class Workspace(NamedTuple):
    table: HazardTable
    mixture: Mixture
    curve: Curve
    asked: Questions


def questions(quantiles: Sequence[float] = (), gaps: Sequence[float] = ()) -> Questions:
    asked = Questions(np.array(quantiles, dtype=np.float64), np.array(gaps, dtype=np.float64))
    if not ((asked.quantiles > 0) & (asked.quantiles < 1)).all():
        raise InputError(f"The quantiles {list(quantiles)} must lie strictly between 0 and 1.")
    if np.isnan(asked.gaps).any():
        raise InputError("A gap at which to give the survival is NaN. Pass numbers.")
    return asked


def new_workspace(model: DNSP, collapsed: bool, asked: Questions) -> Workspace:
    table = hazard_table_of(model, collapsed)
    return Workspace(table, Mixture.empty(graph_of(model), table), Curve.empty(table.lead_times), asked)
