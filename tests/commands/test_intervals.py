"""Intervals are as wide as is known for simple cases, and say when the events cannot tell."""

import numpy as np
import pandas as pd
import pytest

from nsplightning import (
    DNSP,
    Covariate,
    Edge,
    EventSequence,
    InputError,
    Routine,
    Season,
    parameter_intervals,
)
from nsplightning.analyses.intervals import DEVIATIONS
from nsplightning.training.selection.routine_fit import fit_routine
from tests.runs import nsp

CLEAR = DNSP(["a"], {"top": 0.02}, [Edge("top", "a", 20, 1, 0.05)], {"a": 0.01})
# An error is the larger of the model's and that from the scatter of 24 blocks or more, which is within 15%.
TOLERANCE = 0.3


def errors(model, events):
    """By parameter, the standard error of its logarithm."""
    table = parameter_intervals(model, events, num_samples=60).set_index("parameter")
    return np.log(table["high"] / table["low"]) / (2 * DEVIATIONS)


@pytest.mark.parametrize("shape", [None, 2.0])
def test_clear_causes_have_the_errors_of_their_counts(shape):
    model = CLEAR.replace(productivity={"top": shape} if shape else None)
    found, causes = errors(model, model.simulate(end=5000.0)), 100
    assert found["mean_gap[top]"] == pytest.approx(causes**-0.5, rel=TOLERANCE)
    size_variance = 1 / 20 + (1 / shape if shape else 0)
    assert found["size[top -> a]"] == pytest.approx((size_variance / causes) ** 0.5, rel=TOLERANCE)


def test_clear_triggering_and_holidays_have_the_errors_of_their_counts():
    season = Season(1.0, [[np.log(10)]], list(range(5, 400, 10)), [np.log(5)])
    model = DNSP(
        ["a"], {}, [Edge("a", "a", 0.2, 1, 1e-5)], terms=[Routine("a", 1.0, [1.0], seasons=[season])]
    )
    events = model.simulate(end=400.0)
    found = errors(model, events)
    assert found["size[a -> a]"] == pytest.approx((0.2 * len(events)) ** -0.5, rel=TOLERANCE)
    assert found["factor[holidays]"] == pytest.approx((1 / 200 + 1 / 3600) ** 0.5, rel=TOLERANCE)


def test_causes_that_look_like_the_background_are_not_pinned_down():
    model = DNSP(["a"], {"top": 2.0}, [Edge("top", "a", 0.2, 1, 3.0)], {"a": 1.0})
    assert not parameter_intervals(model, model.simulate(end=300.0))["pinned_down"].any()


def test_the_interval_of_a_wrong_size_reaches_towards_the_truth():
    wrong = CLEAR.replace(edges=[Edge("top", "a", 17, 1, 0.05)])
    size = (
        parameter_intervals(wrong, CLEAR.simulate(end=5000.0), 20)
        .set_index("parameter")
        .loc["size[top -> a]"]
    )
    assert size["low"] == size["estimate"] == 17 and size["high"] > 19 and not size["pinned_down"]


def test_the_triggered_share_may_lack_the_events_of_a_link_that_is_not_pinned_down():
    true = DNSP(["a", "b"], {}, [Edge("a", "b", 0.3, 1, 1e-4)], {"a": 1.0, "b": 1.0})
    spurious = true.replace(
        edges=[*true.edges, Edge("b", "a", 0.1, 1, 20.0)], background={"a": 0.87, "b": 1.0}
    )
    table = parameter_intervals(spurious, true.simulate(end=1000.0)).set_index("parameter")
    assert not table["pinned_down"]["size[b -> a]"]
    assert table["low"]["share[triggered]"] < 0.3 / 2.3 < table["estimate"]["share[triggered]"] - 0.03


def test_a_slow_covariate_is_not_credited_with_the_drift_of_the_level():
    """The rate grows fourfold by itself while the covariate rises, so only daily changes tell the effect."""
    rng, days = np.random.default_rng(0), np.arange(200)
    values = days / 50 + 0.4 * rng.normal(size=200)
    counts = rng.poisson(30 * 4 ** (days / 200) * np.exp(0.2 * values))
    times = np.sort(np.repeat(days, counts) + rng.random(counts.sum()))
    log = EventSequence(times, ["a"] * len(times), 200.0)
    covariate = Covariate("heat", np.arange(201.0).tolist(), values.tolist(), 0.0)
    outline = Routine("a", 1.0, [1.0] * 4, [2.0, 8.0, 32.0], [Season(1.0, [[0.0]])], [covariate])
    error = 1 / (0.4 * np.sqrt(len(times)))
    assert fit_routine(outline, [log]).routine.covariates[0].effect == pytest.approx(0.2, abs=4 * error)


def test_explain_writes_the_same_table(in_tmp):
    events = CLEAR.simulate(end=2000.0)
    CLEAR.save("model.json")
    pd.DataFrame({"time": events.times, "type": "a", "start": 0, "end": 2000}).to_csv("log.csv", index=False)
    nsp("explain", "model.json", "log.csv", "--num_samples=100", "--thin=2")
    written, table = pd.read_csv("explained/parameters.csv"), parameter_intervals(CLEAR, events)
    assert list(written) == list(table) and list(written["parameter"]) == list(table["parameter"])
    assert written[["low", "high"]].to_numpy() == pytest.approx(table[["low", "high"]].to_numpy(), rel=0.1)
    with pytest.raises(InputError, match="some events"):
        parameter_intervals(CLEAR, [])
