"""The study's machinery: resuming, sharing, and tables that hide nothing."""

import math
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from benchmarks.measure import DOCS
from benchmarks.study.cells import cell, difference
from benchmarks.study.jobs import Job, Section, Study, Worth, repeated, select
from benchmarks.study.pages import EARLIER, write_pages
from benchmarks.study.peers import LEVELS, ORIGINS, from_deciles, roll
from benchmarks.study.runs import Setting, train
from benchmarks.study.sections import SECTIONS
from nsplightning.diagnostics import paired_interval
from tests.runs import QUICK, nsp

PAGES = [page.name for page in DOCS.glob("*.md") if page.name != "performance.md"]


@pytest.fixture
def study(tmp_path):
    (tmp_path / "docs").mkdir()
    for page in PAGES:
        shutil.copy(DOCS / page, tmp_path / "docs")
    return Study(tmp_path / "runs", tmp_path / "docs")


def job(name, log, worth=Worth.HEADLINE, needs=(), seconds=1):
    def work(study, outcome):
        log.append(name)
        outcome.scores["value"] = 1 / len(name.removeprefix("broken"))

    return Job(name, worth, seconds, work, needs)


def test_jobs_are_chosen_by_worth_with_what_they_need():
    jobs = [job("late", [], Worth.REST), job("a1", [], needs=("late",)), job("a2", [], Worth.SUPPORT)]
    sections = [Section("some", jobs, []), Section("extra", [job("dear", [], Worth.MORE_SEEDS)], [])]
    for patterns, names in [([], "late a1 a2 dear"), (["extra", "*2"], "a2 dear"), (["a1"], "late a1")]:
        assert [job.name for job in select(sections, patterns)] == names.split()
    with pytest.raises(SystemExit, match="no job and no section"):
        select(sections, ["a3"])


def test_each_job_runs_once_and_a_failure_stops_only_what_needs_it(study):
    log = []
    jobs = [job("broken", log), job("after", log, needs=("broken",)), job("theirs", log), job("ours", log)]
    with study.holding("theirs", wait=False):
        assert study.carry_out(jobs, math.inf) == ["broken"]
    assert log == ["broken", "ours"]
    study.carry_out([job("dear", log, seconds=100), *jobs[1:]], budget=50)
    assert log == ["broken", "ours", "theirs"]
    with pytest.raises(SystemExit, match="another folder"):
        Study(study.root, study.docs, options=["--trainer.max_epochs=1"])


def test_seeds_run_in_turns_and_a_table_reads_those_that_are_done(study):
    def work(seed, study, outcome):
        if seed == 2:
            raise SystemExit("A command failed.")
        outcome.scores["seed"] = seed

    jobs = select([Section(name, repeated(name, 3, 1, work, first=1), []) for name in ("a", "a_b")], [])
    assert [job.name for job in jobs] == ["a_0", "a_b_0", "a_1", "a_b_1", "a_2", "a_b_2"]
    assert study.carry_out(jobs, math.inf) == ["a_2", "a_b_2"]
    assert [scores["seed"] for scores in study.repeats("a")] == [0, 1]


def test_a_table_that_fails_is_named_and_the_others_are_written(study):
    def headline(study):
        return study.scores("ab")["no such score"]

    def claims(study):
        return str(study.scores("ab")["value"])

    section = Section("some", [job("ab", [])], [headline, claims])
    study.carry_out(section.jobs, math.inf)
    assert write_pages(study, [section]) == ["the table headline"]
    page = (study.docs / "results.md").read_text()
    assert f"<!-- headline -->\n{EARLIER}" in page and "<!-- claims -->\n0.5\n" in page


def test_a_peer_sees_every_period_before_its_origin_and_no_other():
    counts = pd.Series(np.arange(ORIGINS + 5.0), pd.date_range("2024-01-01", periods=ORIGINS + 5))
    forecasts = roll(lambda question: [len(question.past), question.past.max()], counts)
    assert np.stack(forecasts["draws"]).tolist() == [
        [count, count - 1] for count in counts[forecasts["from"]]
    ]


def test_a_normal_forecast_loses_nothing_by_being_given_as_deciles():
    law = norm(20, 4)
    assert from_deciles(law.ppf(np.arange(9, 0, -1) / 10)) == pytest.approx(law.ppf(LEVELS))


def test_no_number_is_kept_in_silence(study):
    def headline(study):
        return " ".join(cell(lambda name: study.scores(name)["value"], name) for name in ("ab", "abcd"))

    def page():
        write_pages(study, [section])
        return "".join((study.docs / name).read_text() for name in PAGES)

    section = Section("some", [job("ab", []), job("abcd", [])], [headline])
    study.carry_out(section.jobs, math.inf)
    assert "<!-- headline -->\n0.5 0.25\n" in page()
    shutil.rmtree(study.root / "ab")
    assert "<!-- headline -->\nnot run 0.25\n" in page() and "Not run: `ab`." in page()
    assert "has changed" not in page()
    study.code = "other"
    assert "The code has changed since 1 of them ran, in `some`." in page()
    shutil.rmtree(study.root / "abcd")
    page()
    assert f"<!-- headline -->\n{EARLIER}\n\nnot run 0.25\n" in page()


def test_every_table_has_a_marker_and_a_name_of_its_own(study):
    assert not write_pages(study, SECTIONS)
    pages = "".join((study.docs / page).read_text() for page in PAGES)
    tables = [table.__name__ for section in SECTIONS for table in section.tables]
    assert pages.count("<!-- end -->") == len(set(tables)) + 1 == len(tables) + 1
    names = [job.name for section in SECTIONS for job in section.jobs]
    assert len(names) == len(set(names))


@pytest.mark.parametrize("metric", ["rmse", "accuracy", "log_likelihood"])
def test_seeds_that_agree_do_not_narrow_an_interval(metric):
    random = np.random.default_rng(0)
    events = pd.DataFrame({"sequence": np.arange(40), "event": 1, "time": 5.0, "type": "a"})
    ours, theirs, other = (
        events.assign(
            predicted_time=random.normal(5, 1, 40),
            predicted_type=random.choice(["a", "b"], 40),
            log_likelihood=random.normal(0, 1, 40),
        )
        for _ in range(3)
    )
    found = difference({0: ours, 1: ours, 2: other}, {0: theirs, 1: theirs}, metric)
    assert found.interval == pytest.approx(paired_interval(ours, theirs, metric))
    assert found.by_seed == pytest.approx([found.interval.estimate] * 2)
    assert "(2 seeds)" in str(found)


def test_a_run_with_a_kept_search_has_the_model_that_nsp_gives(study, tmp_path):
    options = [f"--data.path={DOCS.parent / 'examples/ridgecrest.csv'}", *QUICK]
    for seed in (0, 1):
        train(study, Setting("custom", None, options), tmp_path / str(seed), seed)
    nsp("fit", "--config=custom", *options, "--seed_everything=1", f"--run_dir={tmp_path / 'plain'}")
    assert len(list((study.root / "searches").iterdir())) == 1
    assert (tmp_path / "1/model.json").read_text() == (tmp_path / "plain/model.json").read_text()
