"""Models with exact answers, and the comparison of Monte Carlo estimates with them."""

import json
from pathlib import Path

import numpy as np

from nsplightning import DNSP, Edge, EventSequence, GammaRate

CASES = {case["name"]: case for case in json.loads(Path(__file__).with_name("exact_cases.json").read_text())}
STANDARD_ERRORS = 4.5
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


def model_of(name):
    return DNSP.from_dict(CASES[name]["model"])


def events_of(name, closed=False):
    """`closed` ends the window at the last event, as the exact law of the next event does."""
    case = CASES[name]
    return EventSequence(case["times"], case["types"], case["times"][-1] if closed else case["end"])


def simulated(model, count, end, first=0):
    return [model.simulate(end, seed=seed, name=str(seed)) for seed in range(first, first + count)]


def assert_close(runs, exact, slack=ROUNDING):
    """The mean of independent runs is within Monte Carlo error of the exact values."""
    runs = np.asarray(runs, dtype=float)
    error = runs.std(axis=0, ddof=1) / np.sqrt(len(runs))
    np.testing.assert_array_less(np.abs(runs.mean(axis=0) - exact), STANDARD_ERRORS * error + slack)


def assert_agree(first, second):
    """Two sets of independent runs estimate the same values."""
    error = np.sqrt(sum(np.var(runs, axis=0, ddof=1) / len(runs) for runs in (first, second)))
    np.testing.assert_array_less(
        np.abs(np.mean(first, axis=0) - np.mean(second, axis=0)), STANDARD_ERRORS * error
    )
