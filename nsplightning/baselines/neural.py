"""Predicting with a trained THP, SAHP or NHP."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray

from nsplightning.baselines.base import Baseline
from nsplightning.baselines.networks import INTENSITY_FLOOR, Network
from nsplightning.baselines.neural_settings import NeuralSettings
from nsplightning.baselines.pieces import Pieces
from nsplightning.baselines.quadrature import Intensity, cumulative_hazard, next_event
from nsplightning.events import EventSequence
from nsplightning.numerics.arrays import Floats
from nsplightning.numerics.progress import progress_bar
from nsplightning.prediction.frame import prediction_frame

EVENTS_AT_ONCE = 4096
NEGLIGIBLE_INTENSITY = 1e-20  # Counts as 0, which ends the quadrature before a gap overflows float32.


class NeuralBaseline(Baseline):
    """A network that measures time in `unit`s, the mean training gap. Results are in the data's own unit."""

    def __init__(
        self, name: str, types: Sequence[str], network: Network, unit: float, settings: NeuralSettings
    ) -> None:
        super().__init__(name, types)
        self.network, self.unit, self.settings = network, unit, settings

    @torch.inference_mode()
    def _predict_each(self, sequences: list[EventSequence], within_window: bool) -> pd.DataFrame:
        pieces = Pieces(sequences, self.types, self.unit, self.settings, use_end=within_window)
        mean_gaps, log_likelihood = np.zeros((2, len(pieces.has_next)))
        type_indices = np.zeros(len(pieces.has_next), dtype=np.int64)
        self.network.module.eval()
        for group in progress_bar(self.name, over=pieces.groups(EVENTS_AT_ONCE), unit="batch"):
            batch = pieces.batch(group)
            has_next = pieces.has_next[batch.positions]
            previous = batch.positions[has_next]
            states = self.network.states(batch)[torch.from_numpy(has_next)]
            intensity = self._intensity(states)
            first_width = 2 / self.network.fastest_decay(states).clamp(min=1.0).double().numpy()
            horizon = pieces.remaining[previous] if within_window else np.full(len(previous), np.inf)
            law = next_event(intensity, len(self.types), first_width, horizon)
            mean_gaps[previous], type_indices[previous] = law.mean_gap, law.type_probability.argmax(axis=1)

            rows, gaps = np.arange(len(previous)), pieces.waits[previous]
            rate = intensity(rows, gaps[:, None])[rows, 0, pieces.next_types[previous]] + INTENSITY_FLOOR
            hazard = (
                cumulative_hazard(intensity, first_width, gaps) + INTENSITY_FLOOR * len(self.types) * gaps
            )
            log_likelihood[previous] = np.log(rate) - hazard
        return prediction_frame(
            sequences,
            self.types,
            mean_gaps[pieces.has_next] * self.unit,
            type_indices[pieces.has_next],
            log_likelihood=log_likelihood[pieces.has_next] - math.log(self.unit),
        )

    def _intensity(self, states: torch.Tensor) -> Intensity:
        def intensity(rows: NDArray[np.int64], gaps: Floats) -> Floats:
            rates = self.network.intensity(states[torch.from_numpy(rows)], torch.from_numpy(gaps).float())
            return rates.masked_fill(rates < NEGLIGIBLE_INTENSITY, 0.0).double().numpy()

        return intensity
