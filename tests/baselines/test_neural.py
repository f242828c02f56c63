import json
import logging
from dataclasses import replace

import numpy as np
import pytest

pytest.importorskip("easy_tpp")

import torch

from nsplightning.baselines import NEURAL_BASELINES, NeuralSettings, fit_baseline
from nsplightning.baselines.neural_fit import log_likelihood
from nsplightning.baselines.pieces import Pieces
from nsplightning.errors import InputError
from nsplightning.events import EventSequence
from tests.baselines.examples import QUICK, hawkes_splits, quick_fit

SPLITS = hawkes_splits(100, end=40.0)
BRIEF = replace(QUICK, trial_steps=2, max_steps=4)


@pytest.fixture(scope="module", params=NEURAL_BASELINES)
def baseline(request):
    return quick_fit(request.param, SPLITS)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NSP_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache" / "baselines"


def test_training_beats_poisson(baseline):
    poisson = fit_baseline("poisson", SPLITS).predict_each(SPLITS.test)
    assert baseline.predict_each(SPLITS.test).log_likelihood.mean() > poisson.log_likelihood.mean()


def test_our_likelihood_is_easy_tpps_on_a_fine_grid(baseline, monkeypatch):
    sequence = EventSequence(SPLITS.test[0].times[:12], SPLITS.test[0].types[:12], 40.0)
    times = torch.tensor(sequence.times / baseline.unit, dtype=torch.float32)[None]
    module = baseline.network.module
    monkeypatch.setattr(module, "use_mc_samples", False)
    monkeypatch.setattr(module, "loss_integral_num_sample_per_step", 5000)
    loss, count = module.loglike_loss(
        time_seqs=times,
        time_delta_seqs=times.diff(prepend=times[:, :1]),
        type_seqs=torch.tensor(sequence.type_indices(baseline.types))[None],
        seq_non_pad_mask=torch.ones(1, 12, dtype=torch.bool),
        attention_mask=torch.ones(1, 12, 12, dtype=torch.bool).triu(diagonal=1),
    )
    found = baseline.predict_each(sequence).log_likelihood.mean()
    assert found == pytest.approx(-loss.item() / count - np.log(baseline.unit), abs=1e-4)


def test_the_training_objective_is_an_unbiased_estimate_of_the_likelihood(baseline):
    pieces = Pieces(SPLITS.val[:3], baseline.types, baseline.unit, QUICK, use_end=False)
    batch, random = pieces.batch(np.arange(len(pieces))), torch.Generator().manual_seed(0)
    offsets = torch.rand(100, len(batch.positions), 6, generator=random)
    draws = np.array([log_likelihood(baseline.network, pieces, batch, each).item() for each in offsets])
    exact = (baseline.predict_each(SPLITS.val[:3]).log_likelihood + np.log(baseline.unit)).sum()
    assert abs(draws.mean() - exact) < 4 * draws.std() / np.sqrt(len(draws))


@pytest.mark.parametrize("count", [1, 4, 5, 12, 13, 20, 21, 1000])
def test_pieces_score_each_event_once_with_its_context(count):
    pieces = Pieces([EventSequence(np.arange(count), "a" * count, count)], "a", 1.0, QUICK, use_end=False)
    batch = pieces.batch(np.arange(len(pieces)))
    assert list(batch.positions) == batch.times[batch.scored].tolist() == list(range(count))
    assert batch.scored.shape[1] <= QUICK.piece_length
    assert not batch.scored[1:, : QUICK.context].any()


def test_the_search_continues_its_best_candidate_and_says_what_ended_it():
    settings = replace(QUICK, learning_rates=(1e-6, 0.02), max_steps=20)
    details = fit_baseline("sahp", SPLITS, neural=settings, cache=False).details
    assert [candidate["steps"] for candidate in details["tried"]] == [10, 10]
    assert (details["chosen"]["learning_rate"], details["chosen"]["steps"]) == (0.02, 20)
    assert details["ended_by"] == "max_steps"
    assert json.loads(json.dumps(details, allow_nan=False)) == details

    overfitting = replace(SPLITS, train=SPLITS.train[:1], fixed_end=False)
    fit = fit_baseline("sahp", overfitting, neural=replace(QUICK, max_steps=1000, patience=10), cache=False)
    assert fit.details["ended_by"] == "early_stopping"
    kept = fit.predict_each(SPLITS.val).log_likelihood.mean()
    assert kept == pytest.approx(fit.details["chosen"]["val_log_likelihood"], abs=0.005)


def test_a_fit_depends_on_its_seed_alone_and_leaves_no_trace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    state, handlers = torch.get_rng_state(), list(logging.root.handlers)
    first = fit_baseline("thp", SPLITS, neural=BRIEF, cache=False)
    assert torch.equal(torch.get_rng_state(), state)
    assert logging.root.handlers == handlers
    assert not list(tmp_path.iterdir())
    with torch.inference_mode():  # As inside Lightning's test loop.
        assert (
            fit_baseline("thp", replace(SPLITS, test=[]), neural=BRIEF, cache=False).details == first.details
        )
    assert fit_baseline("thp", SPLITS, seed=1, neural=BRIEF, cache=False).details != first.details


@pytest.mark.parametrize("name", NEURAL_BASELINES)
def test_a_cached_fit_is_reused(name, cache):
    first, second = (fit_baseline(name, SPLITS, neural=BRIEF) for _ in range(2))
    assert (second.fit_seconds, second.details) == (first.fit_seconds, first.details)
    assert second.predict_each(SPLITS.test[:2]).equals(first.predict_each(SPLITS.test[:2]))


def test_the_cache_tells_fits_apart_and_survives_damage(cache):
    first = fit_baseline("thp", SPLITS, neural=BRIEF)
    (path,) = cache.iterdir()
    path.write_bytes(path.read_bytes()[:1000])
    with pytest.warns(UserWarning, match="damaged"):
        assert fit_baseline("thp", SPLITS, neural=BRIEF).details == first.details
    fit_baseline("thp", SPLITS, seed=1, neural=BRIEF)
    fit_baseline("thp", SPLITS, neural=replace(BRIEF, max_steps=3))
    fit_baseline("thp", replace(SPLITS, val=SPLITS.test), neural=BRIEF)
    fit_baseline("thp", replace(SPLITS, fixed_end=False), neural=BRIEF)
    assert len(list(cache.iterdir())) == 5


def test_a_cache_that_cannot_be_written_does_not_lose_the_fit(cache):
    cache.parent.write_text("a file where the folder should be")
    with pytest.warns(UserWarning, match="not cached"):
        assert fit_baseline("thp", SPLITS, neural=BRIEF).name == "thp"


@pytest.mark.parametrize(
    "wrong", [{"max_steps": 5}, {"piece_length": 32}, {"hidden_sizes": (7,)}, {"learning_rates": ()}]
)
def test_bad_settings_are_refused(wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        NeuralSettings(**wrong)
