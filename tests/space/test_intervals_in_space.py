"""Intervals in space are as wide as is known for simple cases, and allow for the clustering."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest

from nsplightning import DNSP, Edge, InputError, Raster, Region, parameter_intervals
from nsplightning.analyses import intervals
from nsplightning.analyses.intervals import DEVIATIONS
from nsplightning.model.population import Population
from tests.runs import nsp
from tests.space.excited import MODEL
from tests.space.test_student import student

SQUARE = Region.box(0, 1, 0, 1)
CLEAR = DNSP("a", {"top": 60.0}, [Edge("top", "a", 12, spread=0.003)], region=SQUARE)
HALVES = Raster([[-1.0], [1.0]], (0, 1, 0, 1))  # a covariate with a standard deviation of 1
TOLERANCE = 0.2  # The number of causes varies by 13%, and so the errors by 7%.


def table_of(model, events, samples=60):
    return parameter_intervals(model, events, samples).set_index("parameter")


def errors(model, events, samples=60):
    """By parameter, the standard error of its logarithm, or of an effect itself."""
    with patch.object(intervals, "MOST_SHIFT", 0.0):  # or an interval may be widened to take in the estimate
        table = table_of(model, events, samples).query("unit != 'share'")
    widths = (table["high"] - table["low"]).where(table["unit"] == "effect")
    return widths.fillna(np.log((table["high"] / table["low"]).abs())) / (2 * DEVIATIONS)


@pytest.mark.parametrize("timed", [False, True])
def test_clear_clusters_have_the_errors_of_their_counts(timed):
    model = CLEAR.replace(edges=[replace(CLEAR.edges[0], k=1, scale=1e-4)]) if timed else CLEAR
    found = errors(model, model.simulate(1.0) if timed else model.simulate())
    # In time, the scatter of the blocks may set the width, and it is within 15% more.
    tolerance = TOLERANCE + 0.15 * timed
    assert found["rate[top]"] == pytest.approx(60**-0.5, rel=tolerance)
    assert found["size[top -> a]"] == pytest.approx(720**-0.5, rel=tolerance)
    assert found["spread[top -> a]"] == pytest.approx((4 * 60 * 11) ** -0.5, rel=tolerance)


@pytest.mark.parametrize(
    ("hidden", "acts_on", "independent"),
    [(False, "children", 720), (True, "children", 720), (True, "causes", 60)],
)
def test_an_effect_is_known_from_the_points_or_only_from_their_causes(hidden, acts_on, independent):
    model = CLEAR if hidden else DNSP("a", {}, [], {"a": 720.0}, region=SQUARE)
    model = model.replace(population=Population(None, {"soil": HALVES}, {"soil": 0.0}, acts_on))
    assert errors(model, model.simulate())["effect[soil]"] == pytest.approx(independent**-0.5, rel=TOLERANCE)


def test_wide_clusters_blur_an_effect():
    """Only near the line between two soils can their effect be told from the clusters themselves."""
    true = DNSP("a", {"top": 20.0}, [Edge("top", "a", 20, spread=0.1)], region=SQUARE)
    true = true.replace(population=Population(None, {"soil": HALVES}, {"soil": 0.0}))
    pattern = true.simulate()
    row = table_of(true, pattern, 200).loc["effect[soil]"]
    assert (row["high"] - row["low"]) / (2 * DEVIATIONS) > 1.3 * len(pattern) ** -0.5


@pytest.mark.parametrize("acts_on", ["children", "causes"])
def test_the_interval_of_a_wrong_effect_reaches_towards_the_truth(acts_on):
    wrong = CLEAR.replace(population=Population(None, {"soil": HALVES}, {"soil": 0.6}, acts_on))
    row = table_of(wrong, CLEAR.simulate()).loc["effect[soil]"]
    assert row["low"] < 0.1 and row["high"] == 0.6 and not row["pinned_down"]


def test_long_tails_leave_the_rate_pinned_down():
    """Nine in ten top events of the box are barren, and would hide what the others say."""
    model = DNSP("a", {"top": 25.0}, [student(1, p=12, spread=0.015)], region=SQUARE)
    found = errors(model, model.simulate(), 200)
    # Between the errors of the 25 causes inside the region and of half as many.
    assert 0.85 * 25**-0.5 < found["rate[top]"] < 12.5**-0.5
    assert found["spread_degrees[top -> a]"] < 0.3


def test_every_predictable_part_in_space_gets_its_rows():
    table = table_of(MODEL, MODEL.simulate(300.0))
    assert {"share[triggered]", "median_distance[a -> a]", "spread[a -> b]"} <= set(table.index)
    assert table["pinned_down"].mean() > 0.7  # The true model's values lie in their intervals.


def test_explain_writes_a_patterns_table(in_tmp):
    model = CLEAR.replace(background={"a": 50.0})
    pattern = model.simulate()
    model.save("model.json")
    pd.DataFrame(pattern.locations, columns=["x", "y"]).assign(type="a").to_csv("points.csv", index=False)
    nsp("explain", "model.json", "points.csv", "--num_samples=60", "--thin=2")
    written, table = pd.read_csv("explained/parameters.csv"), table_of(model, pattern)
    assert list(written["parameter"]) == list(table.index)
    assert written[["low", "high"]].to_numpy() == pytest.approx(table[["low", "high"]].to_numpy(), rel=0.1)
    with pytest.raises(InputError, match="has times"):
        parameter_intervals(model, DNSP("a", {}, [], {"a": 1.0}).simulate(9.0))
