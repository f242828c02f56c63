"""Models with exact answers, and the comparison of Monte Carlo estimates with them."""

import json
from pathlib import Path

import numpy as np
import pytest

from nsplightning import (
    DNSP,
    Covariate,
    Cycle,
    Edge,
    EventSequence,
    GammaRate,
    MagnitudeLaw,
    Renewal,
    Routine,
    Season,
    Trend,
)

CASES = {
    case["name"]: case
    for file in ("exact_cases.json", "exact_cases_wide.json")
    for case in json.loads(Path(__file__).with_name(file).read_text())
}
STANDARD_ERRORS = 4.5
WIDEST, SMALL = 0.2, 0.25  # No tolerance passes this share of the value, or of SMALL for a smaller one.
ROUNDING = 5e-4  # The exact answers came from a grid, and have four decimals.

THREE_LAYERS = DNSP(
    ["a", "b"],
    {"top": GammaRate(3.0, 12.0)},
    [
        Edge("top", "upper", 1.5, 0.7, 0.5),
        Edge("top", "b", 0.5, 1.0, 1.0),
        Edge("upper", "lower", 1.2, 1.5, 0.4),
        Edge("lower", "a", 1.5, 0.6, 0.2),
        Edge("lower", "b", 0.5, 1.0, 0.3),
    ],
    {"a": 0.05},
)
HEAVY_TAILS = DNSP(
    ["a", "b"],
    {"top": 0.25},
    [Edge("top", "mid", 2.0, 0.5, 0.6), Edge("mid", "a", 1.2, 0.6, 0.2), Edge("mid", "b", 0.8, 0.4, 0.3)],
    {"b": 0.05},
)
NO_HIDDEN = DNSP(
    ["a", "b"],
    {},
    [
        Edge("a", "a", 0.1, 0.6, 0.1, "lomax", magnitude_exponent=1.2),
        Edge("a", "b", 0.15, 1.0, 0.5, magnitude_exponent=0.8),
        Edge("b", "a", 0.2, 3.0, 0.1, "gamma"),
    ],
    {"a": 0.05, "b": 0.02},
    terms=[
        Cycle("b", 7.0, [0.0, 0.0, 0.3, 0.0]),
        Trend("a", 0.6, 1.0, 0.8),
        Renewal("b", [0.0, 0.4, 0.6, 1.0], {"a": [0.0, 0.0, 1.0, 0.05]}),
        Renewal("a", [0.0, 2.0], {"a": [0.0, 0.1], "b": [0.3, 0.0]}),
    ],
    magnitudes={"a": MagnitudeLaw(2.0, 2.0, 5.0)},
)
EVERY_PART = NO_HIDDEN.replace(
    top_rate={"top": 0.15},
    edges=[
        Edge("top", "mid", 1.2, 2.0, 0.2, "gamma"),
        Edge("top", "mid", 0.4, 1.5, 1.0, "lomax"),
        Edge("mid", "a", 0.8, 0.7, 0.2),
        Edge("mid", "b", 0.6, 1.0, 0.3),
        *NO_HIDDEN.edges,
    ],
    productivity={"top": 0.5, "mid": 2.0},
)
ROUTINE = Routine(
    "a",
    step=0.5,
    weights=[0.5, 0.3, 0.2],
    scales=[1.5, 6.0],
    seasons=[Season(2.0, [[0.0, 1.0, 0.5, -1.0], [0.3, 0.3, 0.0, 0.0]], [2, 7], [-1.0] * 4)],
    covariates=[
        Covariate("heat", [0.0, 3.0, 9.0, 30.0], [1.0, None, -2.0], 0.2),
        Covariate("sky", [1.0, 2.0, 12.0], ["wet", "dry"], {"wet": -0.5, "dry": 0.1}),
    ],
)
WITH_ROUTINE = HEAVY_TAILS.replace(terms=[ROUTINE.scaled(0.5)])
INCIDENTS = DNSP(
    ["a", "b"],
    {"one": 0.15, "two": 0.1},
    [Edge("one", "a", 6.0, 1.4, 0.3), Edge("one", "b", 1.0, 0.7, 0.2), Edge("two", "b", 4.0, 2.0, 0.3)],
    {"a": 0.1, "b": 0.2},
    terms=[Cycle("a", 4.0, [0.0, 2.0])],
    productivity={"one": 2.0},
)
HARD_MODELS = pytest.mark.parametrize(
    "model", [HEAVY_TAILS, THREE_LAYERS, EVERY_PART], ids=["k below 1", "three layers", "every part"]
)


def model_of(name):
    return DNSP.from_dict(CASES[name]["model"])


def events_of(name, closed=False):
    """`closed` ends the window at the last event, as the exact law of the next event does."""
    case = CASES[name]
    return EventSequence(case["times"], case["types"], case["times"][-1] if closed else case["end"])


def simulated(model, count, end, first=0):
    return [model.simulate(end, seed=seed, name=str(seed)) for seed in range(first, first + count)]


def _assert_within(distance, error, size, slack):
    """Noise widens the tolerance only so far: an estimate that is too noisy to tell anything fails."""
    np.testing.assert_array_less(STANDARD_ERRORS * error, WIDEST * size, "The estimate is too noisy")
    np.testing.assert_array_less(distance, STANDARD_ERRORS * error + slack)


def assert_close(runs, exact, slack=ROUNDING, size=None):
    """The mean of independent runs is within Monte Carlo error of the exact values, whose `size` is known."""
    runs = np.asarray(runs, dtype=float)
    error = runs.std(axis=0, ddof=1) / np.sqrt(len(runs))
    size = np.maximum(np.abs(exact), SMALL) if size is None else size
    _assert_within(np.abs(runs.mean(axis=0) - exact), error, size, slack)


def assert_agree(first, second):
    """Two sets of independent runs estimate the same values."""
    error = np.sqrt(sum(np.var(runs, axis=0, ddof=1) / len(runs) for runs in (first, second)))
    means = np.mean(first, axis=0), np.mean(second, axis=0)
    _assert_within(np.abs(means[0] - means[1]), error, np.maximum(np.abs(means[1]), SMALL), 0.0)
