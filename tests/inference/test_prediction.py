"""What holds for all five ways to predict."""

import numpy as np
import pandas as pd
import pytest

from nsplightning import (
    DNSP,
    UNSP,
    USAP,
    Edge,
    EventSequence,
    FitWarning,
    GammaRate,
    InputError,
    Region,
    predict_each,
    predict_next,
)
from nsplightning.diagnostics import interval_coverage, residual_test
from nsplightning.metrics import score
from nsplightning.prediction.history import Window
from tests.cases import EVERY_PART, HEAVY_TAILS, NO_HIDDEN, THREE_LAYERS, model_of, simulated

METHODS = ["filter", "adf", "mcmc", "unsp", "usap"]
VARIANTS = [*((method, "exact") for method in METHODS), *((method, "paper") for method in METHODS[2:])]


def predict(model, events, method, samples=4, **options):
    variational = {"unsp": UNSP, "usap": USAP}.get(method, lambda model: None)(model)
    return predict_each(model, events, method, samples, variational=variational, **options)


@pytest.mark.parametrize("within_window", [False, True])
@pytest.mark.parametrize(("method", "procedure"), VARIANTS)
@pytest.mark.parametrize(
    "model", [THREE_LAYERS, EVERY_PART.replace(lead_in=5)], ids=["three layers", "every part"]
)
def test_a_prediction_sees_neither_its_target_nor_what_follows(model, method, procedure, within_window):
    end = 160.0 if model.lead_in else 80.0
    log, first = model.simulate(end, seed=3), 8 * bool(model.lead_in)
    times, types, magnitudes = (
        log.times,
        log.types,
        np.zeros(len(log)) if log.magnitudes is None else log.magnitudes,
    )

    def predicted(times, types, magnitudes):
        window = EventSequence(times, types, end, magnitudes=magnitudes)
        window = window.window(log.times[first] if first else 0.0, end)
        frame = predict(model, window, method, procedure=procedure, within_window=within_window)
        return frame[[name for name in frame if name.startswith(("predicted", "probability", "quantile"))]]

    original = predicted(times, types, magnitudes)
    assert len(original) > 44
    for target in (1, 2, 7, 33, 44):
        at = first + target
        later = np.arange(len(times)) >= at
        sooner = np.where(later, times[at - 1] + (times - times[at - 1]) / 10, times)
        for changed in (
            (
                sooner,
                np.where(later, np.where(types == "a", "b", "a"), types),
                np.where(later, 4.5, magnitudes),
            ),
            (times[: at + 1], types[: at + 1], magnitudes[: at + 1]),
        ):
            pd.testing.assert_frame_equal(predicted(*changed)[:target], original[:target], check_exact=True)


@pytest.mark.parametrize(("method", "procedure"), VARIANTS)
def test_accuracy_on_noise_is_at_chance(method, procedure):
    edges = [e for k in "abcde" for e in (Edge("top", f"h{k}", 1, 1, 1), Edge(f"h{k}", k, 2, 1, 0.3))]
    rng = np.random.default_rng(0)
    noise = [
        EventSequence(np.sort(rng.uniform(0, 20, 41)), rng.choice([*"abcde"], 41), 20) for _ in range(40)
    ]
    frame = predict(DNSP("abcde", {"top": 0.2}, edges), noise, method, procedure=procedure)
    assert abs(score(frame)["accuracy"] - 0.2) < 4.5 * np.sqrt(0.2 * 0.8 / len(frame))


@pytest.mark.parametrize("method", METHODS)
def test_a_single_sample_gives_sensible_predictions(method):
    model = model_of("synthetic_2hidden")
    sequences = simulated(model, 40, 20.0)
    frame = predict(model, sequences, method, samples=1, within_window=True)
    gaps = np.concatenate([np.diff(sequence.times) for sequence in sequences])
    assert np.isfinite(frame.select_dtypes("number")).all(axis=None)
    assert score(frame)["rmse"] < 1.5 * gaps.std()


@pytest.mark.parametrize("method", METHODS)
def test_results_depend_on_neither_threads_nor_company(method, monkeypatch):
    sequences = simulated(HEAVY_TAILS, 8, 30.0)
    monkeypatch.setenv("NUMBA_NUM_THREADS", "3")
    together = predict(HEAVY_TAILS, sequences, method)
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    alone = pd.concat([predict(HEAVY_TAILS, s, method) for s in sequences if len(s) > 1], ignore_index=True)
    pd.testing.assert_frame_equal(together, alone, check_exact=True)


@pytest.mark.parametrize(
    ("edge", "productivity"),
    [
        (Edge("top", "a", 50, 1, 60), None),
        (Edge("top", "a", 50, 3, 60), None),
        (Edge("top", "a", 50, 1, 30), {"top": 0.7}),
        (Edge("top", "a", 50, 0.7, 20, "lomax"), None),
    ],
    ids=["slow", "delayed", "productivity", "power law"],
)
def test_settling_old_events_adds_little_error_under_long_kernels(edge, productivity):
    """The kernels reach over about a hundred events. A chain that settles nothing shows the noise."""
    model = DNSP("a", {"top": 0.02}, [edge], {"a": 0.2}, productivity=productivity)
    sequences, errors = simulated(model, 6, 300.0), {32: [], 10_000: []}
    for events in sequences:
        rows = np.arange(40, len(events) - 1, 8)
        exact = [
            predict_next(model, events.part(0, i + 1, end=events.times[i]), num_samples=400).mean_gap
            for i in rows
        ]
        for history, found in errors.items():
            gaps = (
                predict(model, events, "mcmc", 100, history=history, quantiles=()).predicted_time[rows]
                - events.times[rows]
            )
            found += list(np.log(gaps / exact))
    added = np.sqrt(max(np.mean(np.square(errors[32])) - np.mean(np.square(errors[10_000])), 0))
    assert len(errors[32]) > 100
    assert added < 0.12
    assert abs(np.mean(errors[32])) < 0.05


def test_the_time_unit_and_origin_do_not_matter():
    events = HEAVY_TAILS.simulate(40.0, seed=1)
    shifted = EventSequence(1e6 + 1024 * events.times, events.types, 1e6 + 1024 * 40.0, 1e6)
    ours = predict(HEAVY_TAILS, events, "filter")
    theirs = predict(HEAVY_TAILS.in_unit(1 / 1024), shifted, "filter")
    np.testing.assert_allclose((theirs.predicted_time - 1e6) / 1024, ours.predicted_time, rtol=1e-4)
    np.testing.assert_allclose(theirs.log_likelihood + np.log(1024), ours.log_likelihood, atol=1e-3)


@pytest.mark.parametrize(
    "model",
    [HEAVY_TAILS, THREE_LAYERS, EVERY_PART, NO_HIDDEN],
    ids=["k below 1", "three layers", "every part", "no hidden node"],
)
def test_the_true_model_passes_the_checks_of_fit_and_a_wrong_one_fails(model):
    sequences = simulated(model, 80, 60.0)
    frame = predict(model, sequences, "filter", 128, within_window=True)
    assert residual_test(frame).p_value > 0.001
    for level, share in interval_coverage(frame).items():
        assert abs(share - level) < 4.5 * np.sqrt(level * (1 - level) / len(frame))
    inside = (frame["quantile_0.05"] <= frame.time) & (frame.time <= frame["quantile_0.95"])
    assert inside.mean() == pytest.approx(interval_coverage(frame)[0.9], abs=0.002)
    wrong = predict(model.in_unit(3.0), sequences, "filter", 16, within_window=True)
    assert residual_test(wrong).p_value < 1e-6


def test_collapsed_particles_are_reported():
    narrow = DNSP(["a"], {"top": 0.01}, [Edge("top", "h", 1, 8, 5.0), Edge("h", "a", 30, 8, 5.0)])
    with pytest.warns(FitWarning, match="collapsed"):
        predict(narrow, EventSequence(np.cumsum(np.tile([4.0, 0.01], 60)), "a" * 120, 300), "filter", 32)


@pytest.mark.parametrize(
    ("events", "options", "message"),
    [
        (EventSequence([1, 2], "az", 3), {}, "unknown type 'z'"),
        (EventSequence([0, 2], "aa", 3), {}, "at its very start"),
        (EventSequence([1, 2], "aa", 3), {"method": "gibbs"}, "mcmc, unsp, usap, filter"),
        (EventSequence([1, 2], "aa", 3), {"num_samples": 0}, "at least 1"),
    ],
)
def test_bad_requests_are_refused(events, options, message):
    with pytest.raises(InputError, match=message):
        predict_each(HEAVY_TAILS, events, **options)


def test_only_the_filter_predicts_in_space():
    model = DNSP("a", {"top": 1.0}, [Edge("top", "a", 2.0, 1.0, 1.0, spread=0.1)])
    events = EventSequence([1, 2], "aa", 3, locations=[[0.5, 0.5]] * 2, region=Region.box(0, 1, 0, 1))
    assert np.isfinite(predict_each(model, events).log_likelihood_space).all()
    for predictor in (predict_each, predict_next):
        with pytest.raises(InputError, match="Use the method 'filter'"):
            predictor(model, events, "mcmc")


def test_a_window_cut_short_in_a_quiet_time_predicts_as_the_filter_does():
    """Nearly all hidden events are childless, so 32 events' worth of time would hold thousands."""
    model = DNSP("a", {"top": 20.0}, [Edge("top", "a", 0.02, 1.0, 0.2)])
    events = EventSequence(10.0 * np.arange(1, 80), "a" * 79, 800.0)
    assert Window.of(model, 32, is_local=False).longest < 40
    gaps = [
        (predict(model, events, method, 8, quantiles=()).predicted_time - events.times[:-1])[40:].mean()
        for method in ("mcmc", "filter")
    ]
    assert gaps[0] == pytest.approx(gaps[1], rel=0.02)


def test_a_few_sweeps_follow_a_top_rate_that_is_far_below_its_mean():
    """The background explains these events, so a new one must not be handed a parent and a grandparent."""
    edges = [Edge("top", "h", 9.0, 0.4, 100.0), Edge("h", "a", 2.0, 0.7, 40.0)]
    model = DNSP("a", {"top": GammaRate(1.1, 5.0)}, edges, {"a": 0.004})
    events = EventSequence(500.0 * np.arange(1, 100), "a" * 99, 5e4)
    gaps = [
        (predict(model, events, method, samples, quantiles=()).predicted_time - events.times[:-1])[50:].mean()
        for method, samples in (("mcmc", 2), ("filter", 256))
    ]
    assert gaps[0] == pytest.approx(gaps[1], rel=0.15)
