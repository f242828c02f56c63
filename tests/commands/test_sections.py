"""One set of analyses serves a run's folder, `explain`, the report and W&B, in time and in space."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
import wandb
from matplotlib.figure import Figure

from nsplightning import InputError
from nsplightning.analyses.section import Result, Section
from nsplightning.analyses.sections import SECTIONS
from nsplightning.evaluation import backtest
from tests.runs import QUICK, nsp, refusal
from tests.space.test_spacetime_search import HAWKES
from tests.training.test_dashboard import records, values


def count_types(run):
    table = run.causes.events["type"].value_counts().reset_index()
    facts = {"census": {"events": int(table["count"].sum()), "rows": [{"Name": "<b>"}]}}
    return Result(facts, {"census.csv": table}, {"census.png": Figure((1, 1))}, ["Counted."], ["A guess."])


CENSUS = Section(
    "census",
    '<h2>Census</h2>{{ table(findings.census.rows) }}{{ picture("census.png", "Types") }}',
    headline="<p>{{ findings.census.events | counted(noun) }} counted</p>",
    compute=count_types,
    files=("census.csv", "census.png"),
)
LOG = HAWKES.simulate(end=60)


@pytest.fixture(scope="module", params=["custom", "custom_spacetime"])
def run(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    pd.DataFrame(LOG.locations, columns=["x", "y"]).assign(time=LOG.times).to_csv(folder / "log.csv")
    options = f"--data.path={folder / 'log.csv'}", "--model.hidden_layers=0", "--wandb.mode=offline"
    SECTIONS.append(CENSUS)
    try:
        with pytest.MonkeyPatch.context() as patch, pytest.warns(match="A guess"):
            patch.setattr("nsplightning.reporting.style.DPI", 50)
            patch.setattr(Figure, "get_layout_engine", lambda figure: None)
            nsp("train", "--config", request.param, *QUICK, *options, "--run_dir", folder / "run")
        wandb.teardown()  # W&B's service writes the file's end after `finish` has returned.
        yield folder / "run"
    finally:
        SECTIONS.remove(CENSUS)


def test_a_new_section_is_in_the_folder_and_the_report(run):
    assert json.loads((run / "findings.json").read_text())["census"]["events"] == len(LOG)
    assert pd.read_csv(run / "census.csv")["count"].sum() == len(LOG)
    page = (run / "report.html").read_text()
    assert page.index(f"{len(LOG):,} events counted") < page.index("A guess.") < page.index("<h2>Census")
    assert "<td>&lt;b&gt;</td>" in page and '<img alt="Types"' in page


def test_a_new_section_is_in_explain_and_replaces_no_input(run, in_tmp, capsys):
    with pytest.warns(match="A guess"):
        nsp("explain", run, run.with_name("log.csv"), "--num_samples=8")
    assert "Counted." in capsys.readouterr().out and Path("explained/census.png").is_file()
    assert pd.read_csv("explained/census.csv")["count"].sum() == len(LOG)
    events = shutil.copy(run.with_name("log.csv"), "census.csv")
    assert "is an input" in refusal(capsys, "explain", run, events, "--output=.")


def test_the_findings_are_in_wandb(run):
    (file,) = run.glob("wandb/offline-run-*/*.wandb")
    logged = list(records(file))
    keys = {key.split(".")[0] for record in logged for key in values(record.history.item)}
    panels = "timeline forecast backtest census clusters_table backtest_table census_table"
    assert keys >= {f"findings/{panel}" for panel in panels.split()} | {"checks/figure"}
    assert ("findings/map" in keys) == (run / "map.png").is_file()
    summary = values(item for record in logged for item in record.summary.update)
    findings, metrics = (json.loads((run / f"{name}.json").read_text()) for name in ("findings", "metrics"))
    assert summary["findings/census/events"] == len(LOG)
    assert summary["findings/shares/triggered"] == findings["shares"]["triggered"]
    assert summary["findings/backtest/summaries/no/crps"] == findings["backtest"]["summaries"]["no"]["crps"]
    assert summary["test/filter/log_likelihood"] == metrics["methods"]["filter"]["log_likelihood"]


def test_the_backtest_counts_the_logs_events_and_knows_which_were_held_out(run):
    table, learned = pd.read_csv(run / "backtest.csv"), json.loads((run / "data.json").read_text())
    actual = [((LOG.times >= start) & (LOG.times < end)).sum() for start, end in table[["from", "to"]].values]
    assert list(table["actual"]) == actual
    assert list(table["trained_on"] == "no") == list(table["from"] >= learned["learned_from"]["end"])
    assert set(table["trained_on"]) == {"yes", "no"}
    assert "On data that the model had not seen" in (run / "report.html").read_text()


def test_a_backtest_that_fails_leaves_a_warning_the_forecast_and_no_stale_file(run, in_tmp, monkeypatch):
    def refuse(*arguments):
        raise InputError("It ran away.")

    monkeypatch.setattr(backtest, "roll", refuse)
    with pytest.warns(match="No backtest could be made. It ran away."):
        nsp("test", "--run_dir", shutil.copytree(run, "run", symlinks=True), "--wandb.mode=disabled")
    assert not list(Path("run").glob("backtest.*")) and Path("run/forecast.png").is_file()
    assert json.loads(Path("run/findings.json").read_text())["backtest"] is None
