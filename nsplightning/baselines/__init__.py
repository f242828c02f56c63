"""Models to compare with, all fitted by `fit_baseline` and scored through `Baseline.predict_each`."""

from nsplightning.baselines.base import Baseline
from nsplightning.baselines.catalog import (
    CLASSICAL_BASELINES,
    NEURAL_BASELINES,
    baseline_from_dict,
    fit_baseline,
)
from nsplightning.baselines.neural_settings import NeuralSettings

__all__ = [
    "CLASSICAL_BASELINES",
    "NEURAL_BASELINES",
    "Baseline",
    "NeuralSettings",
    "baseline_from_dict",
    "fit_baseline",
]
