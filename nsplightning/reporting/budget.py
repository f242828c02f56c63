"""Timing one method's predictions at growing sample sizes, until its budget is spent."""

import re
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from nsplightning.errors import FitWarning
from nsplightning.files import atomic_write

OVERSHOOT = 1.25  # A point is started only if it should end within this multiple of the budget.


class Point(NamedTuple):
    """One timed pass over the test set. A baseline has no sample size."""

    samples: int | None
    seconds: float
    predictions: pd.DataFrame
    warnings: list[str]


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Hold back FitWarnings. The list has their messages once the block has ended."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        yield messages
    for warning in caught:
        if warning.category is FitWarning:
            messages.append(str(warning.message))
        else:
            warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)


def distinct(messages: Iterable[str]) -> list[str]:
    """One of each kind: a loop repeats its warnings with other figures."""
    return list({re.sub(r"[\d.,]+", "", message): message for message in messages}.values())


def timed(predict: Callable[[], pd.DataFrame], samples: int | None = None) -> Point:
    """Run `predict`, holding back its FitWarnings: most points have too few samples on purpose."""
    with held_warnings() as messages:
        began = time.perf_counter()
        predictions = predict()
        seconds = time.perf_counter() - began
    return Point(samples, seconds, predictions, messages)


def doubling(measure: Callable[[int], Point], budget: float, max_samples: int) -> Iterator[Point]:
    """Points at 1, 2, 4, ... samples. There is always a first, however small the budget."""
    samples, spent = 1, 0.0
    while samples <= max_samples:
        point = measure(samples)
        yield point
        samples, spent = 2 * samples, spent + point.seconds
        if spent >= budget or spent + 2 * point.seconds > OVERSHOOT * budget:
            return


def write_predictions(folder: Path, points: Mapping[str, Point], names: Iterable[str]) -> None:
    """Write a run's predictions/. Any other of the names is of an earlier test, and is removed."""
    for name in names:
        path = folder / "predictions" / f"{name}.parquet"
        if name in points:
            with atomic_write(path) as file:
                points[name].predictions.to_parquet(file, index=False)
        else:
            path.unlink(missing_ok=True)
