"""A run with a population: its rivals, its checks, the excess over it, and the doubt where there is none."""

import json
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest

from nsplightning import DNSP, Edge, PointPattern, Raster, Region, Splits, sample_posterior
from nsplightning.analyses.baselines import baselines_for
from nsplightning.analyses.population import SECTION
from nsplightning.analyses.run import Run, Training
from nsplightning.analyses.sections import compute_findings
from nsplightning.baselines import CLASSICAL_BASELINES
from nsplightning.baselines.spatial import fit_spatial_baseline, spatial_baseline_from_dict
from nsplightning.datamodules.readers import Clock, Projection
from nsplightning.errors import InputError
from nsplightning.evaluation.correlation import pair_correlation
from nsplightning.evaluation.excess import excess_of
from nsplightning.evaluation.explanation import Effort, explain, ranked
from nsplightning.evaluation.maps import grid_for, routine_counts
from nsplightning.events.raster import Landscape
from nsplightning.model.population import Population
from tests.runs import QUICK, nsp

SQUARE = Region.box(0, 1, 0, 1)
TOWN = Raster([[13, 1], [1, 1]], SQUARE.bounds)  # Its densities are 3.25 and 0.25.
INDEPENDENT = DNSP(["case"], {}, [], {"case": 400}, region=SQUARE, population=Population(TOWN), timed=False)


def run_of(model, pattern, training=None):
    return Run(
        model, [pattern], [pattern], pattern, Clock(), Projection(), 0, Effort(16, 1, 20), training=training
    )


def test_an_outbreak_in_the_country_is_an_excess_and_the_town_is_none():
    outbreak = np.random.default_rng(0).normal(0.75, 0.01, (20, 2))
    pattern = PointPattern(np.vstack([INDEPENDENT.simulate().locations, outbreak]), SQUARE)
    model = INDEPENDENT.replace(
        top_rate={"top": 1.0},
        edges=[Edge("top", "case", 20, spread=0.01)],
        population=Population(TOWN, acts_on="causes"),
    )
    grid = grid_for(pattern, None)
    (found,) = ranked([explain(pattern, partial(sample_posterior, model, num_samples=40), 0, grid)])
    excess = excess_of(model, found, grid)
    in_town = (grid.centres < 0.5).all(axis=1)
    assert excess.expected.ravel()[in_town].sum() == pytest.approx(len(pattern) * 13 / 16, rel=0.02)
    assert grid.centres[excess.ratio.argmax()] == pytest.approx((0.75, 0.75), abs=0.02)
    assert excess.ratio.max() > 4 and excess.ratio.ravel()[in_town].mean() == pytest.approx(1, abs=0.1)
    circle = excess.circles.iloc[0]
    assert 18 <= circle["observed"] <= 22
    assert circle["expected"] == pytest.approx(len(pattern) * 0.25 * np.pi * circle["radius"] ** 2)


def test_independent_points_have_a_pair_correlation_of_one_beside_their_population():
    pairs = pair_correlation(INDEPENDENT, [INDEPENDENT.simulate()], 0.0, 0)
    assert pairs.simulated.mean(axis=0)[5:] == pytest.approx(1, abs=0.06)


def test_rivals_in_space_and_time_see_the_population():
    truth = INDEPENDENT.replace(timed=True, background={"case": 40})
    log = truth.simulate(end=10)
    windows = [[log.window(start, end)] for start, end in ((0, 6), (6, 8), (8, 10))]
    splits = Splits(*windows, ("case",), landscape=Landscape(TOWN))
    assert baselines_for(splits, CLASSICAL_BASELINES) == [
        "uniform",
        "population",
        "density_map",
        "spacetime_hawkes",
    ]
    with pytest.raises(InputError, match=r"needs --data\.offset"):
        baselines_for(replace(splits, landscape=Landscape()), ["population"])
    exact = np.log(TOWN.at(splits.test[0].locations) / 4)
    for name, error in (("population", 1e-9), ("spacetime_hawkes", 0.05), ("etas", 0.05)):
        stored = json.loads(json.dumps(fit_spatial_baseline(name, splits).to_dict()))
        scores = spatial_baseline_from_dict(stored).score_each(splits.test)["log_likelihood_space"]
        assert scores.mean() == pytest.approx(exact.mean(), abs=error)
    counts = routine_counts(truth, log, grid := grid_for(log, None)).ravel()
    assert counts[(grid.centres < 0.5).all(axis=1)].sum() == pytest.approx(400 * 13 / 16, rel=0.02)


def test_the_effects_are_stated_in_the_covariates_own_units():
    height = Raster(np.repeat(np.arange(100.0, 200.0), 2).reshape(100, 2), SQUARE.bounds)
    clay = Raster([[0, 1]] * 100, SQUARE.bounds)
    population = Population(None, {"height": height, "soil=clay": clay}, {"height": 0.02, "soil=clay": -0.7})
    model = INDEPENDENT.replace(population=population)
    _, of_height, of_clay = SECTION.compute(run_of(model, model.simulate())).lines
    assert "Each 10 more of “height” multiplies the rate by 1.22" in of_height
    assert "“soil=clay”, the rate is 0.50 times that in the most widespread" in of_clay


def test_the_doubt_comes_first(tmp_path):
    pattern = INDEPENDENT.simulate()
    plain = INDEPENDENT.replace(population=None)
    splits = Splits([pattern], [pattern], [pattern], ("case",))

    def first_line(model, **choice):
        return compute_findings(
            run_of(model, pattern, Training(tmp_path, splits, model, 0, choice, None, []))
        ).lines[0]

    assert first_line(plain, may_be_population=True).startswith("This may be population. A smooth map")
    trend = Population(None, {"x": TOWN}, {"x": 0.2}, source="trend")
    assert "--data.controls" in first_line(plain.replace(population=trend))
    assert first_line(plain, may_be_population=False).startswith("Of the points")
    lead = {"density_map": {"log_likelihood": {"estimate": -0.4, "low": -0.6, "high": -0.2}}}
    (tmp_path / "metrics.json").write_text(json.dumps({"format_version": 1, "filter_minus": lead}))
    assert first_line(plain).startswith("This may be population. The points crowd")


def test_a_run_with_controls_and_no_cause_is_reported_and_reads_its_file_again(in_tmp, capsys):
    cases, controls = (INDEPENDENT.simulate(seed=seed).locations for seed in (1, 2))
    table = pd.DataFrame(np.vstack([cases, controls]), columns=["x", "y"])
    table.assign(type=["case"] * len(cases) + ["well"] * len(controls)).to_csv("cases.csv", index=False)
    data = "--data.path=cases.csv", "--data.controls=well", "--model.hidden_layers=0"
    nsp("train", "--config=custom_spatial", *QUICK, *data, "--run_dir=run")
    page, leads = (
        (in_tmp / "run/report.html").read_text(),
        json.loads((in_tmp / "run/metrics.json").read_text()),
    )
    assert "The excess over the density of the controls" in page and "Backtest" not in page
    assert f"sampled by {len(controls)} controls" in page and "may be population" not in page
    assert leads["filter_minus"]["population"]["log_likelihood"]["estimate"] == pytest.approx(0, abs=0.02)
    assert not DNSP.load(in_tmp / "run/model.json").timed
    nsp("explain", "run", "cases.csv", "--num_samples=8")
    assert len(pd.read_csv("explained/assignments.csv")) == len(cases)
    assert (in_tmp / "explained/population.png").is_file()
    nsp("score", "run", "cases.csv", "--num_samples=8", "--output=scores.json")
    scores = {
        name: row["log_likelihood"]
        for name, row in json.loads((in_tmp / "scores.json").read_text())["methods"].items()
    }
    assert scores["population"] == pytest.approx(scores["filter"], abs=0.02)
    assert scores["population"] > scores["uniform"] + 0.4
