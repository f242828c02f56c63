"""The model, its file, its likelihood, and the statistics that check a fit."""

import numpy as np
import pandas as pd
import pytest
import torch

from nsplightning import (
    DNSP,
    EventSequence,
    EventStream,
    FitWarning,
    InputError,
    log_evidence,
    log_likelihood,
    predict_each,
    predict_next,
    sample_posterior,
)
from nsplightning.diagnostics import check_mixing, effective_sample_size, paired_interval, r_hat
from nsplightning.inference.encoding import encode
from nsplightning.inference.hidden.graph import graph_of
from nsplightning.inference.hidden.state import Sample
from nsplightning.training.likelihood import JointLikelihood
from nsplightning.training.process import Bounds, LearnableDNSP
from tests.cases import EVERY_PART, THREE_LAYERS, assert_close, events_of, model_of, simulated

SPEC = THREE_LAYERS.to_dict()
LOOP = {"parent": "lower", "child": "upper", "p": 1, "k": 1, "scale": 1}


def test_a_model_survives_its_file(tmp_path):
    THREE_LAYERS.save(tmp_path / "model.json")
    assert DNSP.load(tmp_path / "model.json").to_dict() == SPEC


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"edges": [*SPEC["edges"], LOOP]}, "cycle"),
        ({"top_rate": {"top": -1}}, "above 0"),
        ({"top_rate": {"top": {"shape": 1, "rate": 1}}}, "above 1"),
        ({"observed": ["a", "b", "c"]}, "can never occur"),
        ({"backgrund": {}}, "unknown key 'backgrund'"),
        ({"format_version": 99}, "Upgrade"),
    ],
)
def test_bad_models_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        DNSP.from_dict(SPEC | change)


@pytest.mark.parametrize(
    ("times", "message"), [([2, 1], "Sort"), ([1, np.inf], "not finite"), ([1, 9], "outside")]
)
def test_bad_events_are_refused(times, message):
    with pytest.raises(InputError, match=message):
        EventSequence(times, "aa", 5.0)


def test_simulated_counts_have_their_exact_mean():
    counts = [
        [(s.types == kind).sum() for kind in "ab"] for s in simulated(model_of("synthetic_1hidden"), 4000, 20)
    ]
    assert_close(counts, [0.15 * 3 * (20 - 0.25), 0.15 * 2 * (20 - 0.5)], slack=0)


@pytest.mark.parametrize("seed", range(1, 5))
@pytest.mark.parametrize(
    ("model", "fixed_shapes"),
    [
        (THREE_LAYERS, False),
        (EVERY_PART, False),
        (EVERY_PART, True),
    ],
    ids=["three layers", "every part", "fixed shapes"],
)
def test_the_compiled_likelihood_and_its_gradient_match_the_plain_formula(model, fixed_shapes, seed):
    log, hidden = model.simulate_with_hidden(40.0, seed=seed)
    events = log.window(0.0, 30.0) if model is THREE_LAYERS else log.window(10.0, 40.0)
    hidden = {node: times[(times > events.start) & (times < events.end)] for node, times in hidden.items()}
    if model is not THREE_LAYERS:  # whose parents may have come before the window
        hidden["top"] = np.append(events.start, hidden["top"])
    sample = Sample.of(
        graph_of(model), [times - events.start for times in hidden.values()], encode(model, events)
    )
    bounds = Bounds(1.0, 1e-6, 1e6)
    process = LearnableDNSP(model, bounds.after_search() if fixed_shapes else bounds)
    value = JointLikelihood(process, [events])([0], [sample]).sum()
    assert value.item() == pytest.approx(process.model().log_joint(events, hidden), abs=1e-3)
    value.backward()
    for parameter in (value for value in process.parameters() if value is not process.log_productivity):
        direction, plain = torch.tensor(np.random.default_rng(seed).normal(size=parameter.shape)), []
        for step in (1e-5, -2e-5, 1e-5):
            parameter.data += step * direction
            plain.append(process.model().log_joint(events, hidden))
        assert (parameter.grad * direction).sum().item() == pytest.approx(
            (plain[0] - plain[1]) / 2e-5, abs=1e-3
        )


def test_r_hat_and_effective_size_on_known_chains():
    noise = np.random.default_rng(0).normal(size=(4, 20_000))
    sticky = pd.DataFrame(noise.T).ewm(alpha=0.2, adjust=False).mean().to_numpy().T  # autocorrelation 0.8
    assert effective_sample_size(sticky) == pytest.approx(noise.size * 0.2 / 1.8, rel=0.15)
    assert r_hat(sticky) < 1.01 < 1.1 < r_hat(noise + np.arange(4)[:, None])


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("fault", ["none", "spread", "centre", "sticky", "counts", "odd length"])
def test_the_diagnostics_agree_with_arviz(fault):
    import arviz

    rng = np.random.default_rng(0)
    noise = rng.normal(size=(4, 1000))
    draws = {
        "none": noise,
        "spread": noise * [[1], [1], [1], [10]],
        "centre": noise + np.array([[0], [0], [0], [0.2]]),
        "sticky": pd.DataFrame(noise.T).ewm(alpha=0.2, adjust=False).mean().to_numpy().T,
        "counts": rng.poisson([[2], [2], [2], [2.2]], noise.shape),
        "odd length": noise[:, :333],
    }[fault]
    assert r_hat(draws) == pytest.approx(arviz.rhat(draws), abs=1e-9)
    assert effective_sample_size(draws) == pytest.approx(arviz.ess(draws), rel=0.02)


def test_short_chains_are_reported_and_long_ones_are_not():
    model, events = model_of("events_at_6_10_20"), events_of("events_at_6_10_20")
    with pytest.warns(FitWarning, match="not mixed"):
        check_mixing(sample_posterior(model, events, 32, chains=4, thin=1))
    assert check_mixing(sample_posterior(model, events, 2000, chains=4)).mixed.all()


def test_the_paired_interval_allows_for_dependence_within_sequences():
    rng, covered = np.random.default_rng(0), []
    base = pd.DataFrame(
        {"sequence": np.repeat(range(25), 20), "event": np.tile(range(1, 21), 25), "time": 0.0}
    )
    for _ in range(60):
        gains = 0.3 + np.repeat(rng.normal(size=25), 20)
        _, low, high = paired_interval(base.assign(log_likelihood=gains), base.assign(log_likelihood=0.0))
        covered.append(low < 0.3 < high)
    assert np.mean(covered) > 0.95 - 4.5 * np.sqrt(0.95 * 0.05 / 60)


@pytest.mark.parametrize(
    "call",
    [
        log_likelihood,
        sample_posterior,
        EventStream.from_events,
        lambda model, events: predict_next(model, events, "mcmc"),
        lambda model, events: model.log_joint(events, {node: [] for node in model.hidden}),
    ],
)
def test_a_list_is_refused_where_one_sequence_is_needed(call):
    with pytest.raises(InputError, match=r"type list.*one at a time"):
        call(THREE_LAYERS, [THREE_LAYERS.simulate(5.0, seed=0)])


@pytest.mark.parametrize("call", [log_evidence, predict_each])
@pytest.mark.parametrize("events", [[1.0, 2.0], pd.DataFrame({"time": [1.0, 2.0]})])
def test_bare_times_are_refused_as_sequences(call, events):
    with pytest.raises(InputError, match="Build each sequence"):
        call(THREE_LAYERS, events)
