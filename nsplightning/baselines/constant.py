"""The predictor to beat first: always the mean gap and the commonest type."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from nsplightning.baselines.base import Baseline
from nsplightning.events import EventSequence, Splits, mean_gap
from nsplightning.prediction.frame import prediction_frame


class ConstantBaseline(Baseline):
    """Ignores the history and the window, and has no likelihood."""

    def __init__(self, name: str, types: Sequence[str], gap: float, commonest_type: str) -> None:
        super().__init__(name, types)
        if not 0 < gap < math.inf or commonest_type not in self.types:
            raise ValueError("the gap must be positive, and the commonest type one of the types")
        self.gap, self.commonest_type = gap, commonest_type

    def _predict_each(self, sequences: list[EventSequence], within_window: bool) -> pd.DataFrame:
        rows = sum(len(sequence.times[1:]) for sequence in sequences)
        return prediction_frame(sequences, [self.commonest_type], np.full(rows, self.gap), np.zeros(rows))

    def _parameters(self) -> dict[str, Any]:
        return {"gap": self.gap, "commonest_type": self.commonest_type}


def fit_constant(splits: Splits) -> Baseline:
    gap = mean_gap(splits.train)
    counts = np.bincount(np.concatenate([sequence.type_indices(splits.types) for sequence in splits.train]))
    return ConstantBaseline("constant", splits.types, gap, splits.types[counts.argmax()])
