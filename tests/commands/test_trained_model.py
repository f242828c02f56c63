"""From a user's file to a report, and on to forecasts, clusters and scores."""

import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from nsplightning import DNSP, Edge
from tests.cases import CASES, model_of
from tests.runs import QUICK, nsp, refusal

NAMES = ["=1+1", "<script>$\\oops$"]
MODEL = DNSP(NAMES, {"top": 0.3}, [Edge("top", kind, 2.0, 1.0, 0.1) for kind in NAMES], time_unit="days")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("own")
    MODEL.save(folder / "true.json")
    nsp(
        "simulate",
        folder / "true.json",
        "--duration=20w",
        "--start=2024-01-01",
        "--output",
        folder / "dates.csv",
    )
    pd.read_csv(folder / "dates.csv").rename(columns={"type": "kind"}).to_csv(
        folder / "dates.csv", index=False
    )
    data = [f"--data.path={folder / 'dates.csv'}", "--data.type_column=kind"]
    nsp("train", "--config=custom", *QUICK, *data, "--run_dir", folder / "run")
    return folder


def test_type_names_stay_text_in_the_report(folder):
    page = (folder / "run" / "report.html").read_text()
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert "In test log-likelihood, the model" in page


def test_a_forecast_is_in_the_files_clock_and_sees_nothing_later(folder, in_tmp):
    events = pd.read_csv(folder / "dates.csv")
    events[events.time < "2024-03-01"].to_csv("early.csv", index=False)
    for source, output in ((folder / "dates.csv", "a.csv"), ("early.csv", "b.csv")):
        nsp("forecast", folder / "run", source, "--at=2024-03-01", "--horizon=10d", "--output", output)
    assert Path("a.csv").read_text() == Path("b.csv").read_text()
    table = pd.read_csv("a.csv")
    assert set(table.type) == {"'=1+1", NAMES[1], "(all)"}
    assert table["from"][0] == "2024-03-01T00:00:00Z"
    assert table["from"][0] < table.next_median[0] < table.next_high[0] < "2025"
    assert table.count_mean[:2].sum() == pytest.approx(table.count_mean[2])


def test_a_forecast_has_the_exact_law_and_needs_no_torch(in_tmp):
    case = CASES["two_tops"]
    model_of("two_tops").save("model.json")
    pd.DataFrame({"time": case["times"], "type": case["types"]}).to_csv("events.csv", index=False)
    arguments = [
        "forecast",
        "model.json",
        "events.csv",
        "--data.start=0",
        "--num_samples=20000",
        "--output=f.csv",
    ]
    script = (
        f"from nsplightning.cli.main import main, sys; main({arguments}); assert 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
    assert pd.read_csv("f.csv").next_mean[0] - 6.2 == pytest.approx(case["next_event"]["mean_gap"], rel=0.05)


def test_explain_has_a_row_for_each_event(folder, in_tmp):
    nsp("explain", folder / "true.json", folder / "dates.csv", "--data.type_column=kind", "--num_samples=40")
    events, assigned = pd.read_csv(folder / "dates.csv"), pd.read_csv("explained/assignments.csv")
    assert (list(assigned.time), list(assigned.type)) == (list(events.time), list(events.kind))
    clusters = pd.read_csv("explained/clusters.csv")
    assert list(clusters.events) == list(assigned.groupby("cluster").size())
    assert 0.5 < len(clusters) / (0.3 * 140) < 1.5
    assert (clusters.time_low <= assigned.groupby("cluster").time.min()).mean() > 0.9
    assert Path("explained/clusters.png").is_file()


def test_scores_agree_between_time_units(folder, in_tmp):
    nsp("simulate", folder / "true.json", "--duration=20w", "--output=days.csv")
    nsp("score", folder / "run", folder / "dates.csv", "--output=dates.json")
    nsp(
        "score",
        folder / "run",
        "days.csv",
        "--data.type_column=null",
        "--data.time_unit=days",
        "--output=days.json",
    )
    dates, days = (json.loads(Path(name).read_text())["methods"] for name in ("dates.json", "days.json"))
    assert set(dates) == {"filter", "constant", "poisson", "hawkes"}
    for name in dates:
        assert dates[name]["rmse"] / 86_400 == pytest.approx(days[name]["rmse"], rel=0.01)


def test_a_model_alone_is_scored_beside_fresh_baselines(folder, capsys):
    nsp("score", folder / "true.json", folder / "dates.csv", "--data.type_column=kind")
    assert "beats Poisson" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("time,kind\n2024-01-01,other\n", [], "unknown type 'other'"),
        ("time,kind\n1.5,=1+1\n", [], "Name their unit"),
        ("", [], "new.csv"),
        ("time,kind\n2024-01-01,=1+1\n", ["--horizon=soon"], "not a length of time"),
        ("time,kind\n2024-01-01,=1+1\n", ["--data.bins=[a]"], "Write it as in"),
        ("time,kind\n2024-01-01,=1+1\n", ["--output=new.csv"], "is an input"),
    ],
)
def test_mistakes_get_a_message(folder, in_tmp, capsys, content, options, message):
    Path("new.csv").write_text(content)
    assert message in refusal(capsys, "forecast", folder / "run", "new.csv", *options)
    assert Path("new.csv").read_text() == content
