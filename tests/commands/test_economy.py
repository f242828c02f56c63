"""A run does no work twice, and `make bench` loses no row."""

import json

import pandas as pd
import pytest

from benchmarks.measure import Figure, merge_into
from nsplightning import DNSP, Edge, predict_each
from nsplightning.analyses import checks
from nsplightning.evaluation.diagnostics import residual_test
from nsplightning.evaluation.windows import sample_of
from tests.runs import QUICK, SMALL, nsp, refusal

HAWKES = DNSP(["event"], {}, [Edge("event", "event", 0.5, 1, 0.1)], {"event": 1.0})


def test_the_checks_judge_the_scored_predictions_of_the_chosen_particles(in_tmp, monkeypatch):
    monkeypatch.setattr(checks, "predict_each", lambda *_, **__: pytest.fail("The checks filtered again."))
    options = [
        "--curves.filter_particles=auto",
        "--curves.filter_tolerance=0.05",
        "--curves.methods=[filter]",
    ]
    nsp("train", *SMALL, *options, "--run_dir=run")
    metrics, found = (json.loads((in_tmp / f"run/{name}.json").read_text()) for name in ("metrics", "checks"))
    assert metrics["filter_tolerance"] == 0.05 and metrics["methods"]["filter"]["samples"] < 512
    assert found["ks_statistic"] == residual_test(pd.read_parquet("run/predictions/filter.parquet")).statistic


def test_a_tolerance_must_be_positive(in_tmp, capsys):
    assert "filter_tolerance" in refusal(capsys, "fit", *SMALL, "--curves.filter_tolerance=0")


def test_a_sample_of_sequences_knows_its_rows():
    sequences = [HAWKES.simulate(end, seed=i, name=str(i)) for i, end in enumerate([30, 0.1, 9, 20, 0.2] * 4)]
    sample, rows = sample_of(sequences, 150)
    assert 2 < len(sample) < 12 and sum(map(len, sample)) <= 150
    every, some = (predict_each(HAWKES, own)[["sequence", "event"]] for own in (sequences, sample))
    assert every.iloc[rows].to_numpy().tolist() == some.to_numpy().tolist()


def test_a_model_with_no_hidden_node_takes_one_step_and_one_point_for_each_method(in_tmp):
    pd.DataFrame({"time": HAWKES.simulate(200.0).times}).to_csv("events.csv", index=False)
    options = ["--config=custom", "--data.path=events.csv", "--model.hidden_layers=0", "--run_dir=run"]
    nsp("train", *QUICK, *options, "--curves.filter_particles=auto")
    nsp("fit", "--run_dir=run")
    assert list(pd.read_csv("run/training.csv").step) == [1]
    assert pd.read_csv("run/curves.csv").method.is_unique


def test_figures_are_merged_by_name(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "<!-- figures -->\n| Work | Measured | Met |\n|-|-|-|\n| a | 1 | no |\n| b | 2 | no |\n<!-- end -->"
    )
    merge_into(page, Figure("c", "0.30"))
    merge_into(page, Figure("a", "4", "5", met=True))
    rows = [line.replace(" ", "") for line in page.read_text().splitlines() if line.startswith("| ")]
    assert rows == ["|Work|Measured|", "|a|4|", "|b|2|", "|c|0.30|"]
