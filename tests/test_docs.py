"""The manual's examples run, and its links lead somewhere."""

import json
import re
import shlex
from pathlib import Path

import pytest

from nsplightning import DNSP, predict_next
from tests.cases import assert_agree
from tests.runs import QUICK, nsp

ROOT = Path(__file__).parent.parent
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page].read_text(), re.MULTILINE | re.DOTALL)


@pytest.fixture
def beside_examples(in_tmp):
    (in_tmp / "examples").symlink_to(ROOT / "examples")


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_python_examples_run(page, beside_examples, capsys):
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    assert capsys.readouterr().out
    if page == "architecture.md":
        check_the_log_normal_kernel(names["true"], names["learned"], names["logs"][0].part(0, 8))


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


@pytest.mark.parametrize(("page", "example"), [("README.md", "helpdesk"), ("commands.md", "ridgecrest")])
def test_commands_on_the_example_run(page, example, beside_examples):
    nsp(
        "train", "--config=custom", f"--data.path=examples/{example}.csv", f"--run_dir=runs/{example}", *QUICK
    )
    lines = re.findall(r"^(?:\.venv/bin/)?nsp (.*)", "".join(blocks(page, "sh")), re.MULTILINE)
    assert lines
    for line in lines:
        nsp(*shlex.split(line, comments=True))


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
        assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
