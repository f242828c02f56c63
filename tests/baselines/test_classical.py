import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad

from nsplightning.baselines import CLASSICAL_BASELINES, baseline_from_dict, fit_baseline, hawkes_fit, history
from nsplightning.baselines.hawkes import HawkesBaseline
from nsplightning.errors import InputError
from nsplightning.events import EventSequence, Splits
from tests.baselines.examples import TRUE_HAWKES, hawkes_splits, plain_hazard, plain_intensity

SMALL = hawkes_splits(20, end=25.0)


def plain_log_likelihoods(model, sequence):
    times, kinds = sequence.times, sequence.type_indices(model.types)
    return [
        np.log(plain_intensity(model, times[:i], kinds[:i], times[i])[kinds[i]])
        - plain_hazard(model, times[:i], kinds[:i], times[i])
        for i in range(1, len(times))
    ]


def plain_whole_log_likelihood(model, sequences):
    return sum(
        sum(plain_log_likelihoods(model, s))
        - plain_hazard(model, s.times, s.type_indices(model.types), s.end)
        for s in sequences
    )


def test_constant_and_poisson_by_hand():
    train = [EventSequence([1.0, 2.0, 5.0], "abb", 9.0)]
    splits = Splits(train, [], [], ("a", "b"), fixed_end=True)
    constant = fit_baseline("constant", splits).predict_each(train)
    assert list(constant.predicted_time) == [3.0, 4.0]
    assert list(constant.predicted_type) == ["b", "b"]
    for fixed_end, watched in [(True, 8.0), (False, 4.0)]:
        poisson = fit_baseline("poisson", replace(splits, fixed_end=fixed_end)).predict_each(train)
        np.testing.assert_allclose(poisson.predicted_time, np.array([1, 2]) + watched / 3, rtol=1e-6)
        np.testing.assert_allclose(poisson.log_likelihood, np.log(2.5 / watched) - np.array([3, 9]) / watched)


def test_hawkes_likelihood_matches_the_plain_formula():
    expected = np.concatenate([plain_log_likelihoods(TRUE_HAWKES, sequence) for sequence in SMALL.train])
    np.testing.assert_allclose(TRUE_HAWKES.predict_each(SMALL.train).log_likelihood, expected, atol=1e-10)


@pytest.mark.parametrize("end", [3.001, 8.0, np.inf])
def test_hawkes_mean_with_scales_far_apart(end):
    """Most of this mean comes from the small chance of waiting for the very slow background."""
    model = HawkesBaseline("hawkes", "a", [1e-7], scales=[1e-5, 0.1, 300.0], offspring=[0.9, 2.0, 0.5])
    times, kinds = [1.0, 2.9, 3.0], [0, 0, 0]

    def moment(log_gap, power):
        now = 3.0 + np.exp(log_gap)
        survival = np.exp(-plain_hazard(model, times, kinds, now))
        return plain_intensity(model, times, kinds, now)[0] * survival * np.exp(log_gap * (power + 1))

    mass, mean = (quad(moment, -30, np.log(min(end - 3.0, 1e9)), (power,), limit=200)[0] for power in (0, 1))
    sequence = EventSequence([*times, 3.0005], "aaaa", min(end, 10.0))
    found = model.predict_each(sequence, within_window=np.isfinite(end)).predicted_time.iloc[-1]
    assert found - 3.0 == pytest.approx(mean / mass, rel=1e-5)


def test_a_simulated_hawkes_process_is_recovered():
    splits = hawkes_splits(100, end=500.0)
    fit = fit_baseline("hawkes", splits)
    # About four standard errors, with 15,000 training events of each type.
    np.testing.assert_allclose(fit.offspring.sum(axis=2), TRUE_HAWKES.offspring.sum(axis=2), atol=0.05)
    np.testing.assert_allclose(fit.background, TRUE_HAWKES.background, atol=0.03)
    loss = TRUE_HAWKES.predict_each(splits.test).log_likelihood - fit.predict_each(splits.test).log_likelihood
    assert abs(loss.mean()) < 0.003


def test_no_small_change_improves_the_fit():
    train = SMALL.train[:4]
    fit = fit_baseline("hawkes", replace(SMALL, train=train, val=[]))

    def objective(background, offspring):
        model = HawkesBaseline("hawkes", fit.types, background, fit.scales, offspring)
        return plain_whole_log_likelihood(model, train) + 0.5 * np.log(background).sum()

    best = objective(fit.background, fit.offspring)
    for factor in ([0.9, 1], [1.1, 1], [1, 0.9], [1, 1.1]):
        assert objective(fit.background * factor, fit.offspring) < best
    for index in np.ndindex(fit.offspring.shape):
        for change in (0.01, -0.01) if fit.offspring[index] > 0.01 else (0.01,):
            offspring = fit.offspring.copy()
            offspring[index] += change
            assert objective(fit.background, offspring) < best + 1e-3


def test_the_search_keeps_the_best_on_validation_data_and_ignores_test_data():
    fit = fit_baseline("hawkes", SMALL)
    scores = [candidate["val_log_likelihood"] for candidate in fit.details["tried"]]
    expected = plain_whole_log_likelihood(fit, SMALL.val) / sum(len(s) - 1 for s in SMALL.val)
    assert fit.details["chosen"]["val_log_likelihood"] == max(scores) == pytest.approx(expected, abs=1e-6)
    assert fit_baseline("hawkes", replace(SMALL, test=[])).details == fit.details


def test_no_scale_is_narrower_than_the_resolution():
    rounded = [EventSequence(np.floor(s.times * 2) / 2, s.types, s.end) for s in SMALL.train]
    assert fit_baseline("hawkes", replace(SMALL, train=rounded, resolution=0.75)).scales.min() == 0.75


def test_data_too_large_to_keep_gives_the_same_fit(monkeypatch):
    splits = hawkes_splits(10, end=400.0)
    expected = fit_baseline("hawkes", splits).predict_each(splits.train)
    monkeypatch.setattr(hawkes_fit, "KEPT_BYTES", 0)
    monkeypatch.setattr(history, "BLOCK_NUMBERS", 0)
    found = fit_baseline("hawkes", splits).predict_each(splits.train)
    columns = ["predicted_time", "log_likelihood"]
    np.testing.assert_allclose(found[columns], expected[columns], atol=1e-5)


@pytest.mark.parametrize("name", CLASSICAL_BASELINES)
def test_a_stored_baseline_predicts_the_same(name):
    fit = fit_baseline(name, SMALL)
    spec = json.loads(json.dumps(fit.to_dict(), allow_nan=False))
    restored = baseline_from_dict(spec)
    assert (restored.name, restored.fit_seconds, restored.details) == (name, fit.fit_seconds, fit.details)
    assert restored.predict_each(SMALL.test).equals(fit.predict_each(SMALL.test))
    for change, message in [
        ({"format_version": 99}, "Upgrade"),
        ({"parameters": {}}, "damaged"),
        ({"types": ["only"]}, "damaged"),
        ({"name": "thp"}, "one of the names"),
    ]:
        with pytest.raises(InputError, match=message):
            baseline_from_dict(spec | change)


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(InputError, match="constant, poisson, hawkes, thp, sahp, nhp"):
        fit_baseline("hawks", SMALL)


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "easy_tpp", None)
    with pytest.raises(InputError, match=r"pip install 'nsplightning\[neural\]'"):
        fit_baseline("thp", SMALL)


def test_the_classical_baselines_do_not_import_torch():
    code = "import sys, nsplightning.baselines; print(sorted({'torch', 'lightning'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_with_many_types_hawkes_keeps_each_type_and_the_commonest_as_sources():
    rng, types = np.random.default_rng(0), [str(kind) for kind in range(320)]
    times, kinds = np.sort(rng.uniform(0, 1000, 400)), rng.choice(types[:8] + types[:1], 400)
    echoed = EventSequence(np.sort([*times, *(times + 1e-3)]), np.repeat(kinds, 2), 1001.0)
    offspring = np.array(fit_baseline("hawkes", Splits([echoed], [], [], tuple(types))).offspring).sum(axis=2)
    assert (offspring.diagonal()[:8] > 0.3).all()
    assert set(np.nonzero(offspring - np.diag(offspring.diagonal()))[0]) <= {0}
