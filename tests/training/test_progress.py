"""Trials end once further steps would change no verdict."""

from types import SimpleNamespace

import pytest
import yaml

from nsplightning import DNSP, Edge, fit
from nsplightning.training.learner import Learner
from nsplightning.training.selection import progress
from nsplightning.training.settings import AUTOMATIC_LEARNING, Learning
from tests.test_layers import ROOT


@pytest.mark.parametrize(
    ("scores", "leader", "last_step"),
    [
        ([10, 10.5, 10.2, 50, 50, 50, 50], 0, 75),
        ([10, 5, 20, 30, 28, 40, 50], 0, 200),
        ([-100, -90, -80, -70, -60, -50, -40], -35, 200),
        ([-100, -90, -80, -70, -60, -50, -40], 0, 75),
        ([-100, -90, -80, -70, -60, -50, -40], -25, 150),
    ],
    ids=["settled", "noisy but rising", "catches up", "hopeless", "goes on until it is close"],
)
def test_when_a_trial_is_decided(monkeypatch, scores, leader, last_step):
    monkeypatch.setattr(progress, "log_evidence", lambda score, *_, **__: score)
    rule = progress.Progress([], 200, least_gain=1.0, lag=lambda score: leader - score, close=25.0)
    for step in range(1, 201):
        if rule.is_decided(SimpleNamespace(step=step, model=lambda step=step: scores[step // 25 - 1])):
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
    assert sum(taken.values()) < 0.7 * Learning().trial_steps * sum(map(bool, taken.values()))


@pytest.mark.parametrize("name", ["custom", "earthquake_auto", "homicide_auto", "retweet_auto"])
def test_the_automatic_experiments_learn_as_fit_does(name):
    config = yaml.safe_load((ROOT / "experiments" / f"{name}.yaml").read_text())
    assert Learning(**config["model"]["learning"]) == AUTOMATIC_LEARNING
