"""Elongated clusters, which round spreads split into several, are pointed out."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

from nsplightning import DNSP, Edge, FitWarning, PointPattern, Region, fit
from nsplightning.evaluation.elongation import alignment, elongation_of
from tests.runs import QUICK, nsp
from tests.space.test_student import student

SQUARE = Region.box(0, 1, 0, 1)


def clusters(ratio):
    """19 of 20 points each, which lie at random angles and are so many times as long as wide."""
    rng = np.random.default_rng(0)
    centres, turns = rng.uniform(0, 1, (19, 2)) @ [1, 1j], np.exp(1j * rng.uniform(0, np.pi, 19))
    points = centres + turns * (rng.normal(0, 0.02, (20, 19, 2)) @ [ratio**0.5, 1j / ratio**0.5])
    places = np.column_stack([points.real.ravel(), points.imag.ravel()])
    return PointPattern(places[SQUARE.contains(places)], SQUARE)


def test_alignment_is_1_on_a_line_and_near_0_by_chance():
    rng = np.random.default_rng(0)
    line = PointPattern(rng.random((500, 1)) * [1, 0.3], SQUARE)
    assert alignment([line], 0.0) == pytest.approx(1, abs=0.01)
    assert alignment([PointPattern(rng.random((5000, 2)), SQUARE)], 0.0) == pytest.approx(0, abs=0.02)


def test_fit_warns_of_elongated_clusters_only():
    with pytest.warns(FitWarning, match="clusters are elongated"):
        fit(clusters(8), hidden_layers=1, spread="gaussian", steps=60)
    with warnings.catch_warnings():
        warnings.simplefilter("error", FitWarning)
        fit(clusters(1), hidden_layers=1, spread="gaussian", steps=60)


@pytest.mark.parametrize("edge", [Edge("top", "a", 10, spread=0.03), student(2)])
def test_round_clusters_at_rounded_places_raise_no_alarm(edge):
    model = DNSP("a", {"top": 25.0}, [edge], {"a": 30.0})
    for seed in range(5):
        pattern = PointPattern(model.simulate(region=SQUARE, seed=seed).locations.round(2), SQUARE)
        assert not elongation_of(model, [pattern], 0.01, seed).is_clear


def test_a_run_says_so_first_and_has_intervals(in_tmp):
    pd.DataFrame(clusters(8).locations, columns=["x", "y"]).to_csv("points.csv", index=False)
    options = "--data.path=points.csv", "--model.hidden_layers=1", "--model.spread=gaussian"
    nsp("train", "--config=custom_spatial", *options, "--run_dir=run", *QUICK)
    assert json.loads((in_tmp / "run/findings.json").read_text())["elongation"]["is_clear"]
    report = (in_tmp / "run/report.html").read_text()
    assert report.index("The clusters are not round") < report.index("90% interval")
    assert "spread[top -> event]" in set(pd.read_csv("run/parameters.csv")["parameter"])
