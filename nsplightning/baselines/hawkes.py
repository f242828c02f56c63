"""Predicting with a multivariate Hawkes process whose kernels are sums of exponentials."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from nsplightning.baselines.base import Baseline
from nsplightning.baselines.history import decayed_counts, flatten
from nsplightning.baselines.quadrature import Outcome, next_event
from nsplightning.events import EventSequence
from nsplightning.numerics.arrays import Floats
from nsplightning.numerics.progress import progress_bar
from nsplightning.prediction.frame import prediction_frame


class HawkesBaseline(Baseline):
    """λ_k(t) = background[k] + Σ_events Σ_m offspring[type, k, m] exp(−age / scales[m]) / scales[m].

    With no scales it is the Poisson process.
    """

    def __init__(
        self, name: str, types: Sequence[str], background: ArrayLike, scales: ArrayLike, offspring: ArrayLike
    ) -> None:
        super().__init__(name, types)
        count = len(self.types)
        self.background = np.array(background, dtype=np.float64).reshape(count)
        self.scales = np.array(scales, dtype=np.float64).ravel()
        self.offspring = np.array(offspring, dtype=np.float64).reshape(count, count, len(self.scales))
        positive = np.concatenate([self.background, self.scales])
        if not ((positive > 0).all() and (self.offspring >= 0).all()):
            raise ValueError("rates and scales must be positive, and offspring must not be negative")
        if not np.isfinite(positive.sum() + self.offspring.sum()):
            raise ValueError("the parameters must be finite")

    def _predict_each(self, sequences: list[EventSequence], within_window: bool) -> pd.DataFrame:
        events = flatten(sequences, self.types, use_end=within_window)
        has_next = np.roll(events.is_target, -1)
        mean_gaps, log_likelihood = np.zeros((2, len(has_next)))
        type_indices = np.zeros(len(has_next), dtype=np.int64)
        jumps = (self.offspring / self.scales).transpose(2, 0, 1).copy()
        with progress_bar(self.name, has_next.sum(), unit="event") as progress:
            for previous, counts in decayed_counts(events, len(self.types), self.scales, has_next):
                counts[np.arange(len(previous)), events.types[previous]] += 1.0
                excitation = (counts.transpose(2, 0, 1).copy() @ jumps).transpose(1, 0, 2).copy()
                horizon = events.remaining[previous] if within_window else np.full(len(previous), np.inf)
                law = self._next_event(excitation, horizon)
                mean_gaps[previous], type_indices[previous] = (
                    law.mean_gap,
                    law.type_probability.argmax(axis=1),
                )
                log_likelihood[previous] = self._log_density(
                    excitation, events.gaps[previous + 1], events.types[previous + 1]
                )
                progress.update(len(previous))
        return prediction_frame(
            sequences,
            self.types,
            mean_gaps[has_next],
            type_indices[has_next],
            log_likelihood=log_likelihood[has_next],
        )

    def _next_event(self, excitation: Floats, horizon: Floats) -> Outcome:
        """`excitation` [rows, scales, types] is the intensity above the background just after an event."""

        def intensity(rows: NDArray[np.int64], gaps: Floats) -> Floats:
            # The bound keeps exp off its slow path for underflow.
            decay = np.exp(np.maximum(gaps[:, :, None] * (-1 / self.scales), -100.0))
            return decay @ excitation[rows] + self.background

        shortest = self.scales.min(initial=1 / self.background.sum())
        return next_event(intensity, len(self.types), np.full(len(horizon), 4 * shortest), horizon)

    def _log_density(self, excitation: Floats, gaps: Floats, types: NDArray[np.int64]) -> Floats:
        exponent = -gaps[:, None] / self.scales
        own = excitation[np.arange(len(gaps)), :, types]
        rate = self.background[types] + (own * np.exp(exponent)).sum(axis=1)
        hazard = self.background.sum() * gaps - (excitation.sum(axis=2) * np.expm1(exponent)) @ self.scales
        return np.log(rate) - hazard

    def _parameters(self) -> dict[str, Any]:
        return {key: getattr(self, key).tolist() for key in ("background", "scales", "offspring")}
