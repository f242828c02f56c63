"""The commands that use a trained model, in space."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from nsplightning import DNSP, Edge, MagnitudeLaw, Region
from nsplightning.datamodules.readers import Projection, read_events
from nsplightning.datamodules.trained import TrainedModel
from nsplightning.inference.filtering.space_evidence import scores_in_space
from nsplightning.model import Map
from tests.runs import nsp, refusal
from tests.test_docs import run_commands

OUTLINE = Region.box(-118, -117, 35, 36)
PROJECTION = Projection.centred_on(OUTLINE.shape)
QUAKES = DNSP(
    ["event"],
    {},
    [Edge("event", "event", 0.3, 1, 0.5, spread=2.0, magnitude_exponent=1.0)],
    {"event": 5e-5},
    "days",
    terms=[Map("event", 2e-4, [(-20, 25)], [6.0], [1e4])],
    magnitudes={"event": MagnitudeLaw(2.5, 2.3, 6.0)},
    region=PROJECTION.region(OUTLINE.shape),
)
HOT_SPOT = PROJECTION.to_file([(-20, 25)])[0]
THOMAS = DNSP(["event"], {"top": 10.0}, [Edge("top", "event", 8, spread=0.03)], region=Region.box(0, 1, 0, 1))


def make_run(model):
    """The files of a run that the commands read."""
    Path("run").mkdir(exist_ok=True)
    model.save("run/model.json")
    places = {"projection": PROJECTION.to_dict(), "region": OUTLINE.to_json()}
    Path("run/data.json").write_text(json.dumps({"format_version": 1, "places": places}))
    Path("run/config.yaml").touch()


@pytest.fixture
def quakes(in_tmp):
    make_run(QUAKES)
    nsp("simulate", "run", "--duration=60d", "--start=2020-01-01", "--output=quakes.csv")
    table = pd.read_csv("quakes.csv").drop(columns=["sequence", "start", "end"])
    table.to_csv("quakes.csv", index=False)
    return table


def load_in_pycsep(path="forecast_catalogs.csv"):
    csep = pytest.importorskip("csep")
    corners = pd.read_csv("forecast_map.csv")[["lon_min", "lat_min"]].to_numpy()
    region = csep.core.regions.CartesianGrid2D.from_origins(
        corners, 0.1, magnitudes=np.array([0.0, 2.5, 4.0])
    )
    return csep, csep.load_catalog_forecast(path, region=region)


def test_pycsep_loads_the_catalogs_and_runs_its_tests(quakes, capsys):
    nsp("forecast", "run", "quakes.csv", "--at=2020-02-20", "--horizon=5d", "--cell=0.1", "--simulations=150")
    assert re.search(r"median 2020-02-20T\d\d:\d\d:\d\dZ", capsys.readouterr().out)
    (csep, forecast), cells = load_in_pycsep(), pd.read_csv("forecast_map.csv")
    later = quakes[quakes["time"].between("2020-02-20", "2020-02-25")]
    rows = [("", 0, row.latitude, row.longitude, 0.0, row.magnitude) for row in later.itertuples()]
    observed = csep.core.catalogs.CSEPCatalog(data=rows, region=forecast.region)
    number = csep.core.catalog_evaluations.number_test(forecast, observed)
    spatial = csep.core.catalog_evaluations.spatial_test(forecast, observed)
    assert (forecast.n_cat, len(cells)) == (150, 100)
    assert np.mean(number.test_distribution) == pytest.approx(cells["expected"].sum())
    assert min(*number.quantile, spatial.quantile[1]) > 0.005
    assert np.corrcoef(forecast.spatial_counts(), cells["expected"])[0, 1] > 0.99
    times = pd.read_csv("forecast_catalogs.csv")["time_string"].dropna()
    assert times.between("2020-02-20", "2020-02-25").all()
    assert sum(catalog.filter("depth < 30").event_count for catalog in forecast) == len(times)
    log = read_events("forecast_catalogs.csv")
    assert (len(log.sequences), len(log.rows)) == (150, len(times))


@pytest.mark.parametrize("rate", [1e-12, 2e-5])
def test_pycsep_counts_empty_catalogs_wherever_they_are(quakes, rate, capsys):
    make_run(QUAKES.replace(edges=[], terms=[], magnitudes={}, background={"event": rate}))
    quakes.drop(columns="magnitude").to_csv("quakes.csv", index=False)
    nsp("forecast", "run", "quakes.csv", "--horizon=1d", "--cell=0.1", "--simulations=120")
    (csep, forecast), table = load_in_pycsep(), pd.read_csv("forecast_catalogs.csv")
    counts = table.groupby("catalog_id")["lon"].count().tolist()
    assert (len(counts), counts[0], counts[-1], any(counts)) == (120, 0, 0, rate > 1e-9)
    assert ("mag of 0" in capsys.readouterr().out) == any(counts)
    assert [(one.catalog_id, one.event_count) for one in forecast] == list(enumerate(counts))
    observed = csep.core.catalogs.CSEPCatalog(data=[], region=forecast.region)
    assert csep.core.catalog_evaluations.number_test(forecast, observed).test_distribution == counts
    assert forecast.get_expected_rates().sum() == pytest.approx(np.mean(counts))


@pytest.mark.parametrize("zone", ["Z", "", "+09:00"])
def test_the_map_lies_where_the_models_does_on_any_clock(quakes, zone, capsys):
    quakes.assign(time=quakes["time"].str.replace("Z", zone)).to_csv("quakes.csv", index=False)
    QUAKES.replace(terms=[]).save("run/refitted.json")  # which a comparison must not use
    ahead = "--at=2020-02-10", "--horizon=15d", "--simulations=50", "--output=out/next.csv"
    nsp("forecast", "run", "quakes.csv", *ahead, "--compare")
    cells, said = pd.read_csv("out/next_map.csv"), capsys.readouterr().out
    hottest = cells.nlargest(30, "expected")[["lon_min", "lat_min"]].mean()
    assert hottest.tolist() == pytest.approx(HOT_SPOT - 0.01, abs=0.04)
    assert f"What happened: {quakes['time'].between('2020-02-10', '2020-02-25').sum()} events" in said
    assert float(re.search(r"Forecast +\S+ +(\S+)", said)[1]) > 1
    first = pd.to_datetime(pd.read_csv("out/next_catalogs.csv")["time_string"]).min()
    assert 0 < (first.tz_localize("UTC") - pd.to_datetime(f"2020-02-10T00:00{zone}", utc=True)).seconds < 7200
    assert "flatters" in said
    assert Path("out/next_map.png").stat().st_size > 10_000


def test_a_shock_beyond_the_models_magnitudes_gets_a_warning(quakes, capsys):
    for magnitude in (5.9, 7.0):
        quakes.loc[len(quakes) - 2, "magnitude"] = magnitude
        quakes.to_csv("quakes.csv", index=False)
        nsp("forecast", "run", "quakes.csv")
        assert ("far too low" in capsys.readouterr().err) == (magnitude > 6)


def test_plain_numbers_give_catalogs_in_their_own_terms(in_tmp, capsys):
    edges = [Edge("top", "=a", 3, 1, 1.0, spread=0.05), Edge("top", "b", 2, 1, 1.0, spread=0.05)]
    model = DNSP(["=a", "b"], {"top": 0.5}, edges, {"=a": 0.1, "b": 0.1}, region=THOMAS.region)
    model.save("model.json")
    nsp("simulate", "model.json", "--duration=30", "--sequences=2", "--output=events.csv")
    nsp("forecast", "model.json", "events.csv", "--horizon=0.5", "--simulations=60")
    assert "needs dates and degrees" in capsys.readouterr().out
    catalogs, cells = pd.read_csv("forecast_catalogs.csv"), pd.read_csv("forecast_map.csv")
    assert list(catalogs) == ["catalog_id", "time", "type", "x", "y"]
    assert (catalogs["catalog_id"].nunique(), set(catalogs["type"].dropna())) == (60, {"'=a", "b"})
    assert cells["expected_b"].sum() == pytest.approx((catalogs["type"] == "b").sum() / 60)
    nsp("backtest", "model.json", "events.csv", "--horizon=2", "--origins=3", "--output=rolled.csv")
    assert len(pd.read_csv("rolled.csv")) == 3
    for message, options in {
        "Pass an earlier --at": ["--horizon=1", "--compare"],
        "are for a map": ["--cell=0.1"],
        "Pass smaller": ["--horizon=1", "--cell=5"],
        "--simulations": ["--simulations=0"],
    }.items():
        assert message in refusal(capsys, "forecast", "model.json", "events.csv", *options)
    Path("events.csv").rename("forecast_map.csv")
    assert "is an input" in refusal(capsys, "forecast", "model.json", "forecast_map.csv", "--horizon=1")


def test_scores_in_space_are_the_filters_beside_the_baselines(quakes):
    nsp("score", "run", "quakes.csv", "--output=scores.json")
    methods = json.loads(Path("scores.json").read_text())["methods"]
    own = scores_in_space(QUAKES, TrainedModel.load("run").read("quakes.csv")[0].sequences, 1, 0)
    assert list(methods) == ["filter", "uniform", "density_map", "etas"]
    for score in ("log_likelihood", "log_likelihood_time", "log_likelihood_space"):
        assert methods["filter"][score] == pytest.approx(own[score].mean())
    assert methods["uniform"]["log_likelihood_space"] == pytest.approx(-np.log(QUAKES.region.area))
    assert methods["filter"]["log_likelihood"] > methods["uniform"]["log_likelihood"] + 1


def test_patterns_are_simulated_and_scored_but_not_forecast(in_tmp, capsys):
    THOMAS.save("model.json")
    nsp("simulate", "model.json", "--sequences=2", "--output=trees.csv")
    assert list(pd.read_csv("trees.csv")) == ["pattern", "type", "x", "y"]
    nsp("score", "model.json", "trees.csv", "--num_samples=64", "--output=scores.json")
    methods = json.loads(Path("scores.json").read_text())["methods"]
    assert methods["filter"]["log_likelihood"] > methods["uniform"]["log_likelihood"] + 0.5
    for command in ("forecast", "backtest"):
        assert "point patterns" in refusal(capsys, command, "model.json", "trees.csv", "--horizon=1")
    assert "Leave out --duration" in refusal(capsys, "simulate", "model.json", "--duration=1", "--output=x")
    THOMAS.replace(region=None).save("model.json")
    assert "has no region" in refusal(capsys, "simulate", "model.json", "--output=x")


def test_the_tutorials_forecast_holds(in_tmp, capsys):
    run_commands("tutorial_aftershocks.md", "--checks.num_samples=16", "--checks.thin=1")
    said = capsys.readouterr().out
    low, high = map(int, re.search(r"\(all\) .* (\d+) to (\d+)", said).groups())
    assert "What happened: 162 events" in said
    assert "may have been trained" not in said
    assert low < 162 < high
    assert float(re.search(r"\nForecast +\S+ +(\S+)", said)[1]) > 1
    nsp("score", "runs/quakes", "quakes.csv")
    assert "flatters" in capsys.readouterr().out
