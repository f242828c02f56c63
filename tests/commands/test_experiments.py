"""Every packaged experiment runs through the real command line, on small files in its real format."""

import json

import numpy as np
import pandas as pd
import pytest
import yaml

from nsplightning.experiments import experiment_names
from nsplightning.reporting.budget import Point, doubling
from tests.data.places import BOX, points, quakes
from tests.data.test_splits import catalog
from tests.runs import QUICK, SMALL, nsp, refusal
from tests.space.test_spatial_baselines import ETAS

METHODS = {"mcmc", "unsp", "usap", "filter", "adf", "constant", "poisson", "hawkes"}
RIVALS_IN_SPACE = {  # beside the uniform rate and the density map
    "custom_spacetime": {"spacetime_hawkes"},
    "custom_spatial": set(),
    "earthquakenpp": {"etas"},
    "homicide_spacetime": {"spacetime_hawkes"},
    "synthetic_spatial": set(),
}
PARTS = ("edges", "cycles", "trends", "renewals")


def data_options(kind, folder):
    rng = np.random.default_rng(0)

    def moments(start, days, count):
        return pd.Timestamp(start) + pd.to_timedelta(np.sort(rng.integers(days * 86_400, size=count)), "s")

    folder.mkdir()
    if kind == "synthetic":
        return SMALL[-3:]
    if kind == "earthquake":
        columns = {"latitude": 38, "longitude": -122, "magType": "d", "type": "eq", "id": range(300)}
        times = moments("2017-12-31", 58, 300).strftime("%Y-%m-%dT%H:%M:%S.000Z")
        frame = pd.DataFrame({"time": times, "mag": rng.uniform(0, 2, 300).round(2), **columns})
        frame.to_csv(folder / "2018.ehpcsv", index=False)
    if kind == "homicide":
        times = moments("2001-01-01", 3000, 300).floor("h").strftime("%Y-%m-%dT%H:%M:%S.000")
        columns = {"primary_type": "HOMICIDE", "district": rng.choice([6, 7, 9, 10, 11], 300)}
        pd.DataFrame({"id": range(300), "date": times, **columns}).to_csv(folder / "crimes.csv", index=False)
    for i in range(12 * (kind == "retweet")):
        times = [0, *np.sort(rng.exponential(100, 20).astype(int))]
        lines = ["20 0.5", *(f"{time} {rng.choice([5, 500, 5000])}" for time in times)]
        (folder / f"RT{i}.txt").write_text("\n".join(lines))
    if kind == "custom":
        pd.DataFrame({"time": rng.uniform(0, 100, 200)}).to_csv(folder / "events.csv", index=False)
    return [f"--data.path={folder}"]


def options_in_space(name, folder):
    if name == "synthetic_spatial":
        return []
    folder.mkdir()
    frame = quakes(120)
    if name == "custom_spatial":
        frame = points(15).loc[np.repeat(range(15), 8)] + 0.03 * points(120, seed=1).to_numpy()
    if name == "homicide_spacetime":
        frame = frame.rename(columns={"time": "date"}).assign(
            id=range(120), primary_type="HOMICIDE", district=6
        )
        frame["date"] = frame["date"].str.replace("2020-", "2008-")
    if name == "earthquakenpp":
        frame, names = (
            catalog()[1::3],
            ("auxiliary_start", "train_start", "validation_start", "test_start", "test_end"),
        )
        spec = {key: f"20{year:02}-01-01" for key, year in zip(names, (8, 9, 14, 17, 21), strict=True)}
        spec |= {"polygon_lonlat": BOX, "magnitude_threshold": 0.6, "area_km2": 1e4, "etas_parameters": ETAS}
        spec |= {"published_scores": {"units": "nats", "etas": {"temporal": 2.0, "spatial": -4.5}}}
        (folder / "events.json").write_text(json.dumps(spec))
    frame.to_csv(folder / "events.csv", index=False)
    return [f"--data.path={folder / 'events.csv'}"]


@pytest.mark.parametrize("name", experiment_names())
def test_an_experiment_trains_and_tests(name, in_tmp):
    in_space, folder = name in RIVALS_IN_SPACE, in_tmp / "data"
    options = options_in_space(name, folder) if in_space else data_options(name.split("_")[0], folder)
    nsp("train", "--config", name, *QUICK, *options)
    (run,) = (in_tmp / "runs" / name).iterdir()
    (check_run_in_space if in_space else check_run)(name, run, json.loads((run / "metrics.json").read_text()))


def check_run_in_space(name, run, metrics):
    assert set(metrics["methods"]) == {"filter", "uniform", "density_map"} | RIVALS_IN_SPACE[name]
    assert metrics["predictions"] == json.loads((run / "data.json").read_text())["events"]["test"]
    for method, row in metrics["methods"].items():
        scores = pd.read_parquet(run / "predictions" / f"{method}.parquet")
        assert scores["log_likelihood"].mean() == pytest.approx(row["log_likelihood"])
    page, is_pattern = (run / "report.html").read_text(), name.endswith("spatial")
    pictures = {
        "map",
        "checks",
        *(["posteriors"] if is_pattern else ["timeline", "forecast", "forecast_map", "backtest"]),
    }
    assert pictures <= {path.stem for path in run.glob("*.png")}
    assert page.count("data:image/png") >= len(pictures)
    assert ("Region: assumed" in page) == name.startswith(("custom", "homicide"))
    if name == "earthquakenpp":
        assert metrics["published"]["etas"]["log_likelihood"] == -2.5
        assert metrics["whole_plane"] and "published parameters" in metrics["methods"]["etas"]["label"]


def check_run(name, run, metrics):
    curves = pd.read_csv(run / "curves.csv")
    assert set(metrics["methods"]) == set(curves.method) == METHODS
    assert np.isfinite(curves[["seconds", "rmse", "accuracy"]]).all(axis=None)
    facts = json.loads((run / "data.json").read_text())
    assert metrics["predictions"] == facts["events"]["test"] - facts["sequences"]["test"]
    assert metrics["within_window"] == (not name.startswith(("retweet", "custom")))
    model = json.loads((run / "model.json").read_text())
    has_parts = any(model.get(key) for key in PARTS)
    observed = model["observed"]
    causes = [e["parent"] for e in model["edges"] if e["child"] in observed and e["parent"] not in observed]
    has_kinds = len(observed) >= 4 and len(set(causes)) < len(causes)  # a raster, and the templates
    assert (run / "report.html").read_text().count("data:image/png") == 6 + has_parts + 2 * has_kinds


def test_each_fit_has_its_own_folder_and_other_commands_find_the_latest(in_tmp, capsys):
    nsp("fit", *SMALL)
    nsp("fit", *SMALL, "--seed_everything=3")
    first, second = sorted((in_tmp / "runs" / "synthetic_2hidden").iterdir())
    assert yaml.safe_load((second / "config.yaml").read_text())["model"]["seed"] == 3
    assert (first / "model.json").read_text() != (second / "model.json").read_text()
    nsp("validate", "--config", "synthetic_2hidden")
    assert "val/log_evidence" in capsys.readouterr().out
    nsp("predict", "--config", "synthetic_2hidden", "--model.prediction.method=usap")
    assert len(pd.read_csv(second / "predictions.csv")) > 50
    nsp("test", "--ckpt_path", first / "checkpoints" / "last.ckpt", "--model.prediction.procedure=paper")
    assert json.loads((first / "metrics.json").read_text())["procedure"] == "paper"


def test_a_config_file_is_read_over_the_base_with_interpolation(in_tmp):
    data = "data: {class_path: SyntheticDataModule, init_args: {train_size: 9, val_size: '${model.tops}'}}"
    (in_tmp / "mine.yaml").write_text(
        f"model: {{hidden_layers: 3, tops: 2, sampling: {{proposal: usap}}}}\n{data}"
    )
    nsp("fit", "--config", "mine.yaml", *QUICK)
    (run,) = (in_tmp / "runs" / "mine").iterdir()
    assert json.loads((run / "data.json").read_text())["sequences"]["val"] == 2
    assert len(json.loads((run / "model.json").read_text())["edges"]) == 8


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "--config=quake"], "earthquake_2hidden"),
        (["fit", "--model.hiden_layers=2"], "hiden_layers"),
        (["fit", "--model.hidden_layers=-1"], "at least 0"),
        (["fit", "--model.learning.epoch_steps=0"], "at least 1"),
        (["fit", "--curves.methods=[gibbs]"], "mcmc, unsp"),
        (["fit", "--config=custom"], "DATA=events.csv"),
        (["fit", "--config=custom", "--data.path=absent.csv"], "absent.csv"),
        (["test", "--config=custom"], "Fit first"),
        (["fit", "--trainer.num_nodes=2"], "--run_dir"),
        (["tran"], "no command"),
    ],
)
def test_mistakes_get_a_message_and_leave_no_folder(in_tmp, capsys, arguments, message):
    assert message in refusal(capsys, *arguments)
    assert not list(in_tmp.iterdir())


def test_sample_sizes_double_until_the_budget_is_spent():
    def measure(samples):
        return Point(samples, samples / 10, None, [])

    assert [point.samples for point in doubling(measure, 3.0, 4096)] == [1, 2, 4, 8, 16]
    assert [point.samples for point in doubling(measure, 0.001, 4096)] == [1]
    assert [point.samples for point in doubling(measure, 3.0, 5)] == [1, 2, 4]
