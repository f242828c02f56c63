"""The test stage in space scores what it says, and a run there does all that one in time does."""

import json
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import yaml
from lightning.pytorch import Trainer
from scipy import stats

from nsplightning import DNSP, Edge, InputError, NSPModule, PointPattern, Region, Splits
from nsplightning.analyses.scores import difference
from nsplightning.baselines.patterns import fit_pattern_baseline
from nsplightning.baselines.published import published_etas
from nsplightning.baselines.spatial_base import PlainModel
from nsplightning.callbacks import BudgetCurves, Findings, FitChecks, Report
from nsplightning.datamodules import CustomDataModule
from nsplightning.datamodules.splitting import PATTERN_SHARES, thin
from nsplightning.model.spreads import gaussian
from nsplightning.training import module
from nsplightning.training.space_scores import pattern_table, score_test
from tests.data.places import points, quakes
from tests.runs import QUICK, nsp, refusal
from tests.space.test_spacetime_search import BOX, HAWKES, split
from tests.space.test_spatial_baselines import ETAS

CLUSTERS = DNSP(["a"], {"top": 0.01}, [Edge("top", "a", 4, 1, 0.3, spread=0.2)], {"a": 0.01}, region=BOX)
THOMAS = DNSP(["a"], {"top": 0.3}, [Edge("top", "a", 12, spread=0.2)], region=BOX)
SCORES = ["log_likelihood", "log_likelihood_time", "log_likelihood_space"]


def thinned(pattern):
    return Splits(*thin([pattern], PATTERN_SHARES, 0), ("a",), shares=PATTERN_SHARES)


def test_scores_do_not_depend_on_where_windows_are_cut():
    log = HAWKES.simulate(end=60)
    splits, cuts = split(log), np.linspace(48, 60, 40)
    cut = replace(splits, test=[log.window(a, b, str(a)) for a, b in pairwise(cuts)])
    assert not all(map(len, cut.test))
    expected = PlainModel("", HAWKES).score_each(log)[SCORES].tail(len(splits.test[0]))
    np.testing.assert_allclose(score_test(HAWKES, cut, 1, 0)[SCORES], expected, atol=1e-5)


@pytest.mark.parametrize("model", [HAWKES, CLUSTERS])
def test_ranks_are_uniform_under_the_true_model_alone(model):
    log = model.simulate(end=200)
    splits = replace(split(log), test=[log])
    table = score_test(model, splits, 64, 0)
    assert stats.kstest(table["rank"], "uniform").pvalue > 0.001
    assert stats.kstest(score_test(model.in_unit(0.2), splits, 16, 0)["rank"], "uniform").pvalue < 1e-6


def test_published_etas_pays_for_the_published_area():
    splits = split(HAWKES.simulate(end=30))
    benchmark = {"etas_parameters": ETAS, "magnitude_threshold": 2.0, "area": BOX.area}
    own, larger = (
        published_etas(splits, benchmark | {"area": area}).score_each(splits.test) for area in (100, 110)
    )
    span = splits.test[0].times[-1] - splits.val[0].times[-1]
    assert (own.log_likelihood - larger.log_likelihood).sum() == pytest.approx(ETAS["mu"] * 10 * span)


def test_pattern_baselines_follow_their_formulas_and_never_see_the_test():
    splits = thinned(THOMAS.simulate())
    (seen,), (unseen,) = splits.train, splits.test
    ((flat,), _), ((terms,), chosen) = (
        fit_pattern_baseline(name, splits) for name in ("uniform", "density_map")
    )
    rate, (bandwidth, floor) = len(seen) / 0.8 / BOX.area, chosen.values()
    assert flat == pytest.approx([*[np.log(rate)] * len(unseen), -len(seen) / 8], rel=0.005)
    kernels = gaussian(unseen.locations[:, None] - seen.locations, bandwidth)
    density = kernels @ (1 / BOX.gaussian_mass(seen.locations, bandwidth)) / 0.8
    assert terms[:-1] == pytest.approx(np.log(floor * rate + (1 - floor) * density), abs=0.02)
    other = replace(splits, test=[PointPattern(BOX.draw(np.random.default_rng(0), 500), BOX, ["a"] * 500)])
    assert fit_pattern_baseline("density_map", other)[1] == chosen
    ours, theirs = score_test(THOMAS, splits, 64, 0), pattern_table(splits.test, [flat])
    assert theirs.log_likelihood.sum() == pytest.approx(flat.sum())
    assert ours.log_likelihood.mean() > theirs.log_likelihood.mean() + 1


def test_intervals_for_patterns_hold_the_true_lead():
    """The truth has 60 points on one half and 30 on the other, and the rival has 30 on each."""
    rng, held = np.random.default_rng(0), 0
    for _ in range(200):
        left, right = rng.poisson([60, 30])
        pattern = PointPattern(BOX.draw(rng, left + right), BOX)
        ours, theirs = np.log([60] * left + [30] * right), np.full(left + right, np.log(30))
        tables = [pattern_table([pattern], [np.append(*terms)]) for terms in ((ours, -90), (theirs, -60))]
        lead = difference(*tables, "log_likelihood", 0)
        held += lead.low < (60 * np.log(2) - 30) / (left + right) < lead.high
    assert stats.binomtest(held, 200, 0.95).pvalue > 0.001


def test_a_run_resumes_validates_and_predicts_from_any_folder(in_tmp, monkeypatch, capsys):
    log, run = HAWKES.simulate(end=50), in_tmp / "run"
    pd.DataFrame(log.locations, columns=["x", "y"]).assign(time=log.times).to_csv("events.csv", index=False)
    (in_tmp / "region.json").write_text(json.dumps(BOX.to_json()))
    data = "--data.path=events.csv", "--data.region=region.json", "--model.hidden_layers=0"
    nsp("fit", "--config=custom_spacetime", *QUICK, *data, "--run_dir", run)
    monkeypatch.chdir(run)
    assert yaml.safe_load((run / "config.yaml").read_text())["data"]["init_args"]["region"].startswith("/")
    assert len(pd.read_csv("training.csv").columns) < 15
    for command, said in (
        ("fit", "Resuming"),
        ("validate", "val/log_evidence"),
        ("predict", "predictions.csv"),
    ):
        nsp(command, "--run_dir", run)
        assert said in capsys.readouterr().out
    table = pd.read_csv("predictions.csv")
    truth = PlainModel("", HAWKES).score_each(log).tail(len(table))
    np.testing.assert_allclose(table.time, truth.time)
    assert table.log_likelihood.mean() == pytest.approx(truth.log_likelihood.mean(), abs=0.5)


@pytest.mark.parametrize(
    ("experiment", "option", "message"),
    [
        ("custom_spatial", "--model.sampling.proposal=usap", "USAP"),
        ("custom_spacetime", "--model.prediction.method=usap", "USAP"),
        ("custom_spacetime", "--curves.methods=[usap]", "USAP"),
        ("custom_spacetime", "--curves.baselines=[mtpp]", "spacetime_hawkes"),
        ("custom_spatial", "--curves.baselines=[etas]", "not for patterns"),
        ("custom", "--curves.baselines=[etas]", "needs places"),
    ],
)
def test_what_has_no_meaning_is_refused_before_training(in_tmp, capsys, experiment, option, message):
    quakes().to_csv("events.csv", index=False)
    assert message in refusal(capsys, "train", "--config", experiment, "--data.path=events.csv", option)
    assert not (in_tmp / "runs").exists()


@pytest.mark.filterwarnings("ignore")
def test_a_trainer_built_by_hand_scores_the_test_once(in_tmp, monkeypatch):
    passes, frame = (
        [],
        pd.DataFrame(THOMAS.simulate(region=Region.box(0, 6, 0, 6)).locations, columns=["x", "y"]),
    )
    monkeypatch.setattr(module, "score_test", lambda *given: passes.append(given[2]) or score_test(*given))
    callbacks = [BudgetCurves(filter_particles=20), FitChecks(16, 1), Findings(8), Report()]
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)
    trainer, model = (
        Trainer(max_steps=2, callbacks=callbacks, accelerator="cpu", **quiet),
        NSPModule(1, gamma=False),
    )
    data = CustomDataModule.from_dataframe(frame, read="places")
    trainer.fit(model, datamodule=data)
    (logged,) = trainer.test(model, datamodule=data, verbose=False)
    row = json.loads((in_tmp / "metrics.json").read_text())["methods"]["filter"]
    assert (passes, row["log_likelihood"]) == ([20], pytest.approx(logged["test/log_evidence"]))
    assert "MCMC" in row["label"] and "pair correlation" in (in_tmp / "report.html").read_text()
    with pytest.raises(InputError, match="USAP"):
        unfit = NSPModule(sampling={"proposal": "usap"})
        Trainer(accelerator="cpu", **quiet).fit(
            unfit, CustomDataModule.from_dataframe(points(), read="places")
        )
