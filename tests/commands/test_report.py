"""The report and every command, for a model with all parts and for one with no hidden node."""

import html
import json
import os
import re
import shlex
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

from nsplightning import DNSP, Edge
from nsplightning.analyses.choice import hidden_sentence
from nsplightning.callbacks.records import parameters_of
from nsplightning.model import Cycle, MagnitudeLaw, Renewal, Trend
from nsplightning.model.terms import Term
from nsplightning.reporting.parts import links_of, part_sentences, parts_sentence, plot_parts
from tests.runs import QUICK, nsp, refusal

HOUR, DAY = 3600.0, 86_400.0
KIND = "<b>$\\quake$"
EXCITATION = [Edge(KIND, KIND, 0.1, 1, 60.0), Edge(KIND, KIND, 0.1, 1, HOUR, magnitude_exponent=0.5)]
TERMS = [
    Cycle(KIND, DAY, [0, 1 / HOUR, 0], "America/Chicago"),
    Trend(KIND, 1 / HOUR, DAY, 1.1),
    Renewal(KIND, [0, 600, 1200], {KIND: [0, 0.2 / HOUR, 0]}),
]
PLAIN = DNSP(
    [KIND],
    {},
    EXCITATION,
    {KIND: 1 / DAY},
    "seconds",
    terms=TERMS,
    magnitudes={KIND: MagnitudeLaw(2, 2.3, 6)},
)
WHOLE = PLAIN.replace(
    top_rate={"top": 0.1 / DAY},
    edges=[*EXCITATION, Edge("top", KIND, 20, 1, HOUR), Edge("top", KIND, 2, 1, DAY)],
    productivity={"top": 3},
)
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("all parts")
    for name, model in (("plain", PLAIN), ("whole", WHOLE)):
        start, events = folder / f"{name}.json", folder / f"{name} & co.csv"
        model.save(start)
        nsp("simulate", start, "--duration=40d", "--start=2024-01-01", "--output", events)
        options = [f"--data.path={events}", "--data.timezone=America/Chicago", f"--model.init={start}"]
        nsp("train", "--config=custom", *QUICK, *options, "--run_dir", folder / name)
    return folder


def test_a_run_has_the_same_files_and_keys_whatever_its_parts(runs):
    def layout(run):
        files = {str(path.relative_to(run)) for path in run.rglob("*")} - {"episodes.png"}  # if it has any
        names = ("metrics", "checks", "findings", "data")
        keys = [list(json.loads((run / f"{name}.json").read_text())) for name in names]
        return files, keys, [list(pd.read_csv(run / name)) for name in ("clusters.csv", "backtest.csv")]

    assert layout(runs / "plain") == layout(runs / "whole")
    plain, whole = (
        json.loads((runs / n / "findings.json").read_text())["shares"] for n in ("plain", "whole")
    )
    assert plain["hidden"] == 0 < whole["hidden"]
    assert sum(plain.values()) == pytest.approx(1) == sum(whole.values())
    # Each event triggers a known number of others, so that is also their share, up to sampling noise.
    assert plain["triggered"] == pytest.approx(PLAIN.branching_ratio, abs=0.06)


def test_the_runs_backtest_knows_where_training_ended(runs):
    table, events = pd.read_csv(runs / "whole" / "backtest.csv"), pd.read_csv(runs / "whole & co.csv")
    tested = json.loads((runs / "whole" / "data.json").read_text())["events"]["test"]
    assert set(table.trained_on) == {"yes", "no"}
    assert table["from"][table.trained_on == "no"].min() > events.time.iloc[-tested - 1]
    assert table["from"][table.trained_on == "yes"].max() < events.time.iloc[-tested]


@pytest.mark.parametrize("name", ["plain", "whole"])
def test_the_commands_that_the_report_offers_run(runs, name, in_tmp, capsys):
    page = (runs / name / "report.html").read_text()
    commands = html.unescape(re.search(r"<pre>(.*)</pre>", page, re.DOTALL)[1]).splitlines()
    for command in commands:
        nsp(*shlex.split(command)[1:], "--num_samples=16", *["--origins=2"] * (" backtest " in command))
    assert {path.name for path in in_tmp.iterdir()} == {"explained", "forecast.png", "backtest.png"}
    assert "The largest clusters" in capsys.readouterr().out
    nsp("score", runs / name, runs / f"{name} & co.csv", "--num_samples=4")
    said = capsys.readouterr().out
    assert "RMSE (hours)" in said and "Accuracy" not in said


@pytest.mark.parametrize("command", ["forecast", "explain"])
def test_a_failed_check_is_repeated(runs, command, in_tmp, capsys):
    warnings = json.loads((runs / "whole" / "checks.json").read_text())["warnings"]
    assert "have not mixed" in warnings[0]  # as 16 samples cannot
    nsp(command, runs / "whole", runs / "whole & co.csv", "--num_samples=8")
    assert warnings[0] in capsys.readouterr().err


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not on the PATH")
def test_the_page_in_a_browser(runs, tmp_path):
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-sync"
    flags += " disable-component-update window-size=1100,2800 enable-logging=stderr dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    files = [f"--user-data-dir={tmp_path / 'profile'}", f"--screenshot={tmp_path / 'page.png'}"]
    arguments = [CHROMIUM, *(f"--{flag}" for flag in flags.split()), *files]
    shown = subprocess.run(
        [*arguments, (runs / "whole" / "report.html").as_uri()], capture_output=True, text=True, timeout=120
    )
    page = re.sub(r'src="[^"]*"', "", shown.stdout)
    assert "<h1>whole &amp; co.csv</h1>" in page and "&lt;b&gt;$\\quake$" in page
    assert re.findall(r"<h2[^>]*>(.*?)</h2>", page)[:10] == [
        "Findings", "Episodes", "Timeline", "The largest clusters", "Cycles and delays", "How sure is it?",
        "Forecast", "Backtest", "What to run next", "Scores",
    ]  # fmt: skip
    assert page.count("<img") == 8 and "Failed check" in page and "Accuracy" not in page
    assert not re.search(r"\b(nan|inf|None)\b|,\d{3} seconds", page)
    assert "Content Security Policy" not in shown.stderr
    # Only a timeline that was decoded and drawn puts the colour of hidden causes so far down.
    pixels = imread(tmp_path / "page.png")[900:, :, :3]
    assert (np.abs(pixels * 255 - [0xD5, 0x5E, 0x00]).max(axis=2) < 8).any()


def test_a_log_too_long_to_decluster_is_sampled_evenly(runs, in_tmp, monkeypatch):
    monkeypatch.setattr("nsplightning.analyses.run.MOST_EXPLAINED", 200)
    nsp("test", "--run_dir", shutil.copytree(runs / "plain", "run"))
    found = json.loads(Path("run/findings.json").read_text())
    assert found["events_examined"] == pytest.approx(200, abs=15) and found["events"] > 500
    assert "spread evenly over the data" in Path("run/report.html").read_text()


def test_simulated_events_have_magnitudes_and_follow_the_wall_clock(runs):
    events = pd.read_csv(runs / "plain & co.csv")
    assert events.magnitude.between(2, 6).all() and events.magnitude.std() > 0.2
    assert events.time.str.endswith("-06:00").all()
    assert events.time.str[11:13].astype(int).between(4, 11).mean() > 0.45  # a third of the day


def test_the_size_guard_copes_with_trends_and_endless_growth(in_tmp, capsys):
    DNSP(["a"], {}, [], terms=[Trend("a", 1e7, 1.0, -1.0)]).save("growing.json")
    assert "shorter --duration" in refusal(
        capsys, "simulate", "growing.json", "--duration=2", "--output=a.csv"
    )
    DNSP(["a"], {}, [Edge("a", "a", 1.2, 1, 1)], {"a": 5}).save("supercritical.json")
    nsp("simulate", "supercritical.json", "--duration=2", "--output=a.csv")
    assert len(pd.read_csv("a.csv")) > 5


@dataclass(frozen=True)
class Sale(Term):
    """A rate that lasts for a minute."""

    title, time_fields = "a flash sale", ("begins",)
    level: float
    begins: float

    def at(self, time):
        return self.level * ((time >= self.begins) & (time < self.begins + 60))

    def cumulative(self, time):
        return self.level * np.clip(time - self.begins, 0, 60)


def test_each_term_is_named_and_drawn_where_its_rate_is():
    model = PLAIN.replace(terms=[*TERMS, Sale(KIND, 2.0, 1000 * DAY + 30 * DAY)])
    assert "a cycle of 1 day, a trend, a rate in" in parts_sentence(model)
    assert "a flash sale" in parts_sentence(model) and "a flash sale" in part_sentences(model)[-1]
    assert parameters_of(model)["rates/trend at its start"] == 1 / HOUR
    assert parameters_of(model)["rates/cycle 86400"] == pytest.approx(1 / HOUR / 3)
    figure = plot_parts(model, [], 1000 * DAY, 1100 * DAY, np.asarray, dated=True)
    cycle, _, renewal, sale = (axes.lines[0].get_xydata() for axes in figure.axes)
    peaks = [curve[curve[:, 1].argmax(), 0] for curve in (cycle, renewal, sale)]
    assert peaks[:2] == pytest.approx([8, 600], rel=0.01)  # 08:00 on Chicago's clock, and an age
    assert peaks[2] == pytest.approx(1030 * DAY, abs=100 * DAY / len(sale))
    assert [axes.get_xscale() for axes in figure.axes] == ["linear", "log", "log", "linear"]


def test_parallel_edges_are_summed_or_kept_apart():
    found = parameters_of(WHOLE)
    assert (found[f"kernels/top to {KIND} p"], found[f"kernels/top to {KIND} (2) p"]) == (20, 2)
    assert found[f"excitation/{KIND} to {KIND}"] == pytest.approx(WHOLE.branching_ratio)
    ladder = DNSP(["a"], {}, [Edge("a", "a", 0.001, 1, 1.02**i) for i in range(500)], {"a": 1})
    assert len(parameters_of(ladder)) == 2
    (link,) = links_of(ladder, {"a": 1})
    delay = link.quantile(0.9)
    assert sum(edge.integral(delay) for edge in ladder.edges) == pytest.approx(0.45, rel=1e-3)


@pytest.mark.parametrize(
    ("low", "high", "earlier", "phrase"),
    [
        (0.01, 0.03, 0.1, "help to predict"),
        (-0.01, 0.03, 0.1, "the test is undecided"),
        (-0.01, 0.03, -0.1, "no clear difference"),
        (-0.03, -0.01, 0.1, "worse"),
        (None, None, None, "too few"),
    ],
)
def test_hidden_causes_help_only_if_the_interval_says_so(low, high, earlier, phrase):
    comparison = {"test": {"estimate": 0.02, "low": low, "high": high}, "training": earlier}
    assert phrase in hidden_sentence(comparison, has_hidden=True)


def test_a_run_that_chose_its_parts_compares_with_its_rival(in_tmp):
    model = DNSP(["a"], {"top": 0.1}, [Edge("top", "a", 15, 3, 0.3)], {"a": 0.5})
    pd.DataFrame({"time": model.simulate(600.0).times}).to_csv("events.csv", index=False)
    off = [f"--model.{part}=false" for part in ("cycles", "renewal", "excitation")]
    nsp("train", "--config=custom", *QUICK, *off, "--data.path=events.csv", "--run_dir=run")
    assert "Hidden causes help to predict" in Path("run/report.html").read_text()
