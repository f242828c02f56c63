"""Trials end once further steps would change no verdict."""

from types import SimpleNamespace

import numpy as np
import pytest
import yaml

from nsplightning import DNSP, Edge, EventSequence, Splits, fit
from nsplightning.callbacks import Checkpoints
from nsplightning.training.batches import BatchSchedule
from nsplightning.training.chains import Chains
from nsplightning.training.learner import Learner
from nsplightning.training.process import LearnableDNSP
from nsplightning.training.selection import progress
from nsplightning.training.selection.hidden import joined
from nsplightning.training.settings import AUTOMATIC_LEARNING, Learning, Sampling
from nsplightning.training.start import bounds_for
from tests.test_layers import ROOT


@pytest.mark.parametrize(
    ("scores", "leader", "last_step"),
    [
        ([10, 10.5, 10.2, 50, 50, 50, 50], 0, 45),
        ([10, 5, 20, 30, 28, 40, 50, 60], 0, 120),
        ([-100, -90, -80, -70, -60, -50, -40, -30], -35, 120),
        ([-100, -90, -80, -70, -60, -50, -40], 0, 45),
        ([-100, -90, -80, -70, -60, -50, -40], -25, 90),
    ],
    ids=["settled", "noisy but rising", "catches up", "hopeless", "goes on until it is close"],
)
def test_when_a_trial_is_decided(monkeypatch, scores, leader, last_step):
    monkeypatch.setattr(progress, "log_evidence", lambda score, *_, **__: score)
    rule = progress.Progress([], 120, least_gain=1.0, lag=lambda score: leader - score, close=25.0)
    for step in range(1, 121):
        if rule.is_decided(SimpleNamespace(step=step, mean_model=lambda step=step: scores[step // 15 - 1])):
            break
    assert step == last_step


def test_a_search_that_stops_early_finds_the_incidents_in_fewer_steps(monkeypatch):
    events = DNSP("a", {"top": 0.02}, [Edge("top", "a", 20, 1, 0.3)], {"a": 1.0}).simulate(400.0)
    run, taken = Learner.run, {}

    def counted(learner, *arguments):
        run(learner, *arguments)
        taken[learner] = learner.step

    monkeypatch.setattr(Learner, "run", counted)
    parts = dict.fromkeys(("cycles", "trend", "level", "renewal", "magnitudes"), False)
    model = fit(events, steps=0, tops=1, **parts)
    assert sum(edge.p for edge in model.hidden_edges) > 10
    assert sum(taken.values()) < 0.5 * Learning().trial_steps * sum(map(bool, taken.values()))


def test_the_mean_model_averages_the_logs_since_the_last_call_and_leaves_training_alone():
    start = DNSP("a", {"top": 0.05}, [Edge("top", "a", 5, 1, 0.3)], {"a": 1.0})
    log, learning = [start.simulate(100.0)], Learning()

    def learner():
        process = LearnableDNSP(start, bounds_for(Splits(log, [], [], ("a",)), learn_k=True))
        return Learner(process, [], BatchSchedule(log, learning, 0), learning, Chains(Sampling(), 0))

    plain, averaged, sizes = learner(), learner(), []
    plain.run(6, until=lambda one: sizes.append(one.model().edges[0].p))
    for own in (sizes[:3], sizes[3:]):
        averaged.run(3)
        assert averaged.mean_model().edges[0].p == pytest.approx(np.exp(np.log(own).mean()))
    assert averaged.model().edges[0].p == pytest.approx(sizes[-1])


def test_only_windows_that_continue_each_other_are_joined():
    log, other = (EventSequence(np.arange(100) + 0.5, "a" * 100, 100.0) for _ in range(2))
    spans = [(0, 10), (10, 20), (20, 30), (30, 40), (50, 60), (60.2, 70)]
    pieces = joined([*(log.window(*span) for span in spans), other.window(70, 80)], 30)
    assert [(p.start, p.end) for p in pieces] == [(0, 30), (30, 40), (50, 60), (60.2, 70), (70, 80)]
    assert [(len(p), p.place_in_log()[1]) for p in pieces] == [
        (30, 0),
        (10, 30),
        (10, 50),
        (10, 60),
        (10, 70),
    ]


@pytest.mark.parametrize(("first_epoch", "stops"), [(-1.0001, True), (-0.9, False)])
def test_the_first_epoch_must_gain_on_the_search(first_epoch, stops):
    module = SimpleNamespace(_score_of_search=lambda: -1.0, process=SimpleNamespace(pace=0.3))
    trainer = SimpleNamespace(
        global_step=0, enable_validation=True, sanity_checking=False, is_last_batch=True
    )
    trainer.state, trainer.callback_metrics = SimpleNamespace(fn="fit"), {"val/log_evidence": first_epoch}
    checkpoints = Checkpoints(patience=1)
    checkpoints.on_train_start(trainer, module)
    checkpoints.on_validation_end(trainer, module)
    assert trainer.should_stop == stops


@pytest.mark.parametrize("name", ["custom", "earthquake_auto", "homicide_auto", "retweet_auto"])
def test_the_automatic_experiments_learn_as_fit_does(name):
    config = yaml.safe_load((ROOT / "experiments" / f"{name}.yaml").read_text())
    assert Learning(**config["model"]["learning"]) == AUTOMATIC_LEARNING
