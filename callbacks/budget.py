"""Timing one method's predictions at growing sample sizes, until its budget is spent."""

import time
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import pandas as pd

from nsplightning.errors import FitWarning

OVERSHOOT = 1.25  # A point is started only if it should end within this multiple of the budget.


class Point(NamedTuple):
    """One timed pass over the test set. A baseline has no sample size."""

    samples: int | None
    seconds: float
    predictions: pd.DataFrame
    doubts: list[str]


def timed(predict: Callable[[], pd.DataFrame], samples: int | None = None) -> Point:
    """Run `predict`, holding back its FitWarnings: most points have too few samples on purpose."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        began = time.perf_counter()
        predictions = predict()
        seconds = time.perf_counter() - began
    for other in (warning for warning in caught if warning.category is not FitWarning):
        warnings.warn_explicit(other.message, other.category, other.filename, other.lineno)
    return Point(samples, seconds, predictions, [str(w.message) for w in caught if w.category is FitWarning])


def doubling(measure: Callable[[int], Point], budget: float, max_samples: int) -> Iterator[Point]:
    """Points at 1, 2, 4, ... samples. There is always a first, however small the budget."""
    samples, spent = 1, 0.0
    while samples <= max_samples:
        point = measure(samples)
        yield point
        samples, spent = 2 * samples, spent + point.seconds
        if spent >= budget or spent + 2 * point.seconds > OVERSHOOT * budget:
            return
