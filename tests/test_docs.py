"""The manual's examples run, and its links lead somewhere."""

import json
import re
import shlex
import subprocess
import sys
from importlib import import_module
from pathlib import Path
from unittest.mock import patch

import pandas as pd
import pytest

from benchmarks.logs import FAULTS
from nsplightning import DNSP, predict_next
from nsplightning.cli.main import main
from nsplightning.cli.watch import ALARM
from nsplightning.model.terms import TERMS
from tests.cases import assert_agree
from tests.runs import QUICK, nsp

ROOT = Path(__file__).parent.parent
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
PAGES["examples"] = ROOT / "examples/README.md"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page].read_text(), re.MULTILINE | re.DOTALL)


@pytest.fixture
def beside_examples(in_tmp):
    (in_tmp / "examples").symlink_to(ROOT / "examples")


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_python_examples_run(page, beside_examples, capsys):
    names = {}
    with patch.dict(TERMS):  # Other tests load the manual's term as a class of their own.
        exec("\n".join(blocks(page, "python")), names)
    assert capsys.readouterr().out
    if page == "extending.md":
        check_the_log_normal_kernel(names["true"], names["learned"], names["logs"][0].part(0, 8))
        # Three standard errors of the least certain, the share, from 1,200 points.
        assert names["learned_halo"].parameters == pytest.approx(names["halo"].parameters, rel=0.15)


def check_the_log_normal_kernel(true, learned, opening):
    edge, events = learned.edges[0], opening.window(0.0, opening.times[-1])
    assert (edge.p, edge.k, edge.scale) == pytest.approx((5, 0.6, 0.5), rel=0.2)
    assert DNSP.from_dict(learned.to_dict()).edges == learned.edges
    assert_agree(
        *(
            [predict_next(true, events, method, 1000, seed).mean_gap for seed in range(20)]
            for method in ("filter", "mcmc")
        )
    )


def run_commands(page, *training_options):
    """A page's `nsp` and `python` commands."""
    for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        program, *arguments = shlex.split(line)
        if program == "python":
            subprocess.run([sys.executable, *arguments], check=True)
        elif program == "nsp":
            options = training_options if arguments[0] == "train" else ()
            assert main([*arguments, *options]) == (ALARM if arguments[0] == "watch" else 0)


def test_commands_on_the_example_run(beside_examples):
    nsp(
        "train", "--config=custom", "--data.path=examples/ridgecrest.csv", "--run_dir=runs/ridgecrest", *QUICK
    )
    run_commands("commands.md")
    for name in ("forecast.csv", "backtest.csv", "explained/clusters.csv", "scores.json", "simulated.csv"):
        assert Path(name).stat().st_size


def test_the_tutorial_finds_the_incidents(in_tmp):
    # The choice of parts is the real one. Only the later training and the test's measurements are cut short.
    brief = [option for option in QUICK if not option.startswith("--model.")]
    run_commands("tutorial_incidents.md", *brief, "--model.learning.epoch_steps=3")
    assert Path("tickets.csv").read_bytes() == (ROOT / "examples/helpdesk.csv").read_bytes()
    clusters = pd.read_csv("explained/clusters.csv").query("cause == 'hidden'")
    days = ["01-30", "02-12", "03-02", "03-07", "03-20", "03-29", "04-13", "05-23", "05-29"]
    assert sorted(clusters["first_event"].head(9).str[5:10]) == days
    assert (clusters["cause_probability"].head(9) > 0.5).all()
    episodes, alarms = pd.read_csv("explained/episodes.csv"), pd.read_csv("alarms.csv")
    assert episodes["start"].equals(pd.read_csv("runs/tickets/episodes.csv")["start"])
    assert sorted(episodes["start"].str[5:10]) == days[:-1]
    high = alarms.query("direction == 'high'")["time"].str[5:10]
    assert list(high) == sorted([*days[:-1], "02-21"]) and len(alarms) == 8 + 6
    size = pd.read_csv("explained/parameters.csv", index_col=0).loc["size[top -> event]"]
    assert size["low"] < 30 < size["high"]
    # A file that continues the run's is watched from its first row.
    pd.DataFrame({"time": pd.date_range("2025-07-07 01:00", periods=9, freq="min")}).to_csv(
        "new.csv", index=False
    )
    assert main(["watch", "runs/tickets", "new.csv"]) == ALARM


def test_the_tutorial_finds_the_faults(in_tmp):
    run_commands("tutorial_alarms.md", *QUICK, "--model.learning.particles=64")
    templates = pd.read_csv("runs/alarms/templates.csv")
    assert list(templates) == ["node", "type", "size", "delay", "width"]
    assert sorted(templates.groupby("node")["type"].agg(list)) == sorted(map(list, FAULTS.values()))
    assert templates.equals(pd.read_csv("explained/templates.csv"))
    assert "3 kinds of hidden cause" in Path("runs/alarms/report.html").read_text()


def test_the_public_names_are_those_listed():
    rows = re.findall(r"^\| `(nsplightning[\w.]*)` \| (.*) \|$", PAGES["api.md"].read_text(), re.MULTILINE)
    assert rows
    for path, cell in rows:
        module, names = import_module(path), re.findall(r"`(\w+)`", cell)
        assert all(hasattr(module, name) for name in names), path
        assert sorted(names) == sorted(getattr(module, "__all__", names)), path


def test_the_config_and_the_model_file_are_valid(in_tmp):
    assert DNSP.from_dict(json.loads(blocks("model.md", "json")[0])).time_unit == "days"
    Path("mine.yaml").write_text(blocks("configuration.md", "yaml")[0])
    nsp(
        "fit",
        "--config=mine.yaml",
        *QUICK,
        f"--data.path={ROOT / 'examples/ridgecrest.csv'}",
        "--run_dir=run",
    )
    assert len(DNSP.load("run/model.json").hidden) == 3


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page].read_text()):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists(), target
        headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
