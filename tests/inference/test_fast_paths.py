"""Each quick way to predict, against a slow and plain one."""

import numba
import numpy as np
import pytest
import torch
from scipy import integrate

from nsplightning import (
    DNSP,
    USAP,
    Cycle,
    Edge,
    EventSequence,
    EventStream,
    MagnitudeLaw,
    Renewal,
    Trend,
    log_likelihood,
    predict_each,
    predict_next,
)
from nsplightning.baselines.hawkes import HawkesBaseline
from nsplightning.baselines.quadrature import next_event
from nsplightning.inference.filtering.evidence import evidence_terms
from nsplightning.inference.hidden.graph import graph_of
from nsplightning.inference.hidden.state import Sample, State
from nsplightning.inference.predictable import excited_hazards
from nsplightning.inference.variational.children import Children
from nsplightning.inference.variational.tokens import tokenise
from nsplightning.inference.variational.upward import redraw
from nsplightning.model.moments import moments_of
from nsplightning.numerics.random import new_rng
from nsplightning.prediction import each
from nsplightning.prediction.fineness import fineness_of
from tests.cases import NO_HIDDEN, STANDARD_ERRORS, THREE_LAYERS

SMOOTH_RENEWAL = NO_HIDDEN.replace(terms=[Renewal("b", [0.0, 0.2, 1.0], {"a": [0.0, 1.0, 0.05]})])
SHARP_RENEWAL = NO_HIDDEN.replace(terms=NO_HIDDEN.renewals)
TREND = NO_HIDDEN.replace(terms=NO_HIDDEN.trends)


@pytest.mark.parametrize(
    "model",
    [NO_HIDDEN, SMOOTH_RENEWAL, SHARP_RENEWAL, TREND],
    ids=["every term", "smooth renewal", "sharp renewal", "trend"],
)
def test_one_pass_with_no_hidden_node_gives_each_law_and_likelihood(model, monkeypatch):
    monkeypatch.setattr(each, "CHUNK", 8)
    log = model.simulate(900.0, seed=1)
    events = log.window(300.0, 900.0)
    frame = predict_each(model, events, quantiles=(0.1, 0.9), survival_at=(0.5,))
    assert len(frame) > 70
    np.testing.assert_allclose(frame.log_likelihood, log_likelihood(model, events).per_event[1:], atol=1e-10)
    for i in range(0, len(frame), 7):
        row, now = frame.iloc[i], events.times[i]
        law = predict_next(model, events.part(0, i + 1, end=now))
        gaps = row[["predicted_time", "quantile_0.1", "quantile_0.9"]].to_numpy(float) - now
        assert gaps == pytest.approx([law.mean_gap, *law.quantile([0.1, 0.9])], rel=5e-3)
        chances = [law.type_probability["a"], law.survival(0.5), 1 - law.survival(row.time - now)]
        assert list(row[["probability_a", "survival_0.5", "rank"]]) == pytest.approx(chances, abs=2e-3)


GENTLE = DNSP(
    "ab",
    {},
    [Edge("a", "b", 0.4, 2.5, 3.0), Edge("b", "b", 0.3, 0.6, 1.0), Edge("b", "a", 0.2, 1.0, 0.1)],
    {"a": 0.3, "b": 0.1},
    terms=[
        Cycle("a", 60.0, 0.1 + 0.1 * np.sin(np.arange(12) * np.pi / 6)),
        Renewal("b", [0.0, 2.0], {"a": [0.0, 0.2]}),
        Trend("b", 0.2, 5.0, 0.7),
    ],
)


def test_only_smooth_terms_go_without_a_finer_grid():
    assert fineness_of(GENTLE, 0, by_formula=True) == 0 < fineness_of(GENTLE, 0, by_formula=False)
    for term in (Cycle("a", 6.0, [0.0] * 9 + [2.0]), Renewal("a", [0, 1, 1.1], {"b": [0, 0, 9]})):
        assert fineness_of(GENTLE.replace(terms=[term]), 0, by_formula=True) > 0


@pytest.mark.parametrize("within_window", [False, True])
def test_smooth_laws_agree_with_direct_integration(within_window):
    events = GENTLE.simulate(120.0, seed=3)
    frame = predict_each(GENTLE, events, within_window=within_window, quantiles=(0.5,))
    moments, _ = moments_of(events, "ab")
    assert len(frame) > 70
    for i, row in frame.iterrows():
        now, at = events.times[i], moments.pick(i + 1)
        gaps = np.append(0, np.geomspace(1e-7, events.end - now if within_window else 100, 4000))
        hazards = {kind: rate * gaps for kind, rate in GENTLE.background.items()}
        for term in GENTLE.terms:
            hazards[term.child] += term.integral(at, gaps)
        for edge in GENTLE.edges:
            ages = now - events.times[: i + 1][events.types[: i + 1] == edge.parent, None]
            hazards[edge.child] += (edge.integral(ages + gaps) - edge.integral(ages)).sum(axis=0)
        survival = np.exp(-sum(hazards.values()))
        share = (1 - survival) / (1 - survival[-1])
        assert row.predicted_time - now == pytest.approx(integrate.trapezoid(1 - share, gaps), rel=1e-3)
        chances = np.interp([row.time - now, row["quantile_0.5"] - now], gaps, share)
        assert [row["rank"], 0.5] == pytest.approx(chances, abs=1e-3)
        chance = integrate.trapezoid(survival, hazards["a"]) / (1 - survival[-1])
        assert row.probability_a == pytest.approx(chance, abs=2e-3)


def test_a_rare_cycle_is_followed_closely_within_a_window():
    cycle = Cycle("a", 24.0, 1e-5 * np.array([0.1, 0.1, 0.1, 1, 3, 2, 1, 0.1]))
    events, times = EventSequence([1, 2], "aa", 48), np.linspace(1, 48, 10_000)
    frame = predict_each(DNSP("a", {}, [], terms=[cycle]), events, within_window=True)
    assert frame.predicted_time[0] == pytest.approx(np.average(times, weights=cycle.at(times)), rel=3e-3)


@pytest.mark.parametrize("age", [10.0, 26.1, 88.5, 200.0])
@pytest.mark.parametrize("shape", [(0.2, 0.01, "lomax"), (0.5, 1.0, "weibull")])
def test_a_great_parent_counts_in_full_at_any_age(shape, age):
    edge, law = Edge("a", "a", 0.1, *shape, magnitude_exponent=2.0), MagnitudeLaw(2.5, 2.3, 9.5)
    model = DNSP("a", {}, [edge], {"a": 0.01}, magnitudes={"a": law})
    events = EventSequence([0, age, age + 1], "aaa", age + 2, magnitudes=[9, 2.5, 2.5])
    gaps, weights = np.geomspace(1e-9, 5000, 20_000), law.weights(events.magnitudes, 2.0)
    hazard = weights[0] * (edge.integral(age + gaps) - edge.integral(np.array(age))) + weights[
        1
    ] * edge.integral(gaps)
    mean = integrate.trapezoid(np.exp(-0.01 * gaps - hazard), gaps)
    assert predict_each(model, events).predicted_time[1] - age == pytest.approx(mean, rel=5e-3)


@pytest.mark.parametrize("particles", [64, 400])
def test_a_sample_of_the_particles_predicts_as_all_do_on_average(particles):
    events = THREE_LAYERS.simulate(400.0, seed=1).part(0, 200, name="")
    frame = predict_each(THREE_LAYERS, events, num_samples=particles, quantiles=())
    assert frame.log_likelihood.to_numpy() == pytest.approx(
        evidence_terms(THREE_LAYERS, [events], particles, 0)[0][0][1:-1]
    )
    stream, means = EventStream(THREE_LAYERS, num_samples=particles), []
    for time, kind in zip(events.times[:-1], events.types, strict=False):
        stream.observe(time, kind)
        means.append(stream.next_event().mean_gap)
    errors = (frame.predicted_time - events.times[:-1]) / means - 1
    if particles == 64:
        assert errors.abs().max() < 1e-3
    else:
        assert abs(errors.mean()) < STANDARD_ERRORS * errors.sem()
        assert 1e-3 < errors.std() < 0.1


def test_asking_for_quantiles_changes_no_other_column():
    events = GENTLE.simulate(120.0, seed=4)
    plain = predict_each(GENTLE, events, within_window=True, quantiles=())
    assert predict_each(GENTLE, events, within_window=True)[plain.columns].equals(plain)


def test_a_model_too_large_for_a_table_predicts_alike(monkeypatch):
    events = SHARP_RENEWAL.simulate(300.0, seed=2)
    tabulated = predict_each(SHARP_RENEWAL, events).predicted_time - events.times[:-1]
    monkeypatch.setattr(excited_hazards, "MOST_ROWS", 0)
    integrated = (
        predict_each(SHARP_RENEWAL.replace(time_unit="days"), events).predicted_time - events.times[:-1]
    )
    assert 0 < np.abs(tabulated / integrated - 1).max() < 2e-3


@pytest.mark.parametrize("within_window", [False, True])
@pytest.mark.parametrize("size", [0.01, 1.0, 300.0], ids=["calm", "usual", "explosive"])
def test_shared_panels_agree_with_adaptive_quadrature(size, within_window):
    rng, scales = np.random.default_rng(0), np.geomspace(1e-3, 1e3, 7)
    background, offspring = np.array([0.02, 0.01, 0.03]), size * rng.exponential(0.05, (3, 3, 7))
    times, kinds = np.cumsum(rng.lognormal(-1, 2, 60)), rng.integers(3, size=60)
    events = EventSequence(times, np.array([*"abc"])[kinds], times[-1] + 1e-3)
    frame = HawkesBaseline("hawkes", "abc", background, scales, offspring).predict_each(events, within_window)

    ages = (times[:-1, None] - times)[..., None]
    decays = np.where(ages >= 0, np.exp(-np.abs(ages) / scales), 0.0) / scales
    levels = np.einsum("rem,ekm->rmk", decays, offspring[kinds])
    law = next_event(
        lambda rows, gaps: np.exp(-gaps[..., None] / scales) @ levels[rows] + background,
        3,
        np.full(59, 1e-5),
        events.end - times[:-1] if within_window else np.full(59, np.inf),
    )
    np.testing.assert_allclose(frame.predicted_time - times[:-1], law.mean_gap, rtol=1e-5)
    assert list(frame.predicted_type) == ["abc"[kind] for kind in law.type_probability.argmax(axis=1)]


@numba.njit(_nrt=False)
def redraw_all(graph, upward, state, children, rng):
    redraw(graph, upward, state, children, True, False, rng)


@pytest.mark.parametrize(("count", "span"), [(1, 8), (16, 3), (45, 8), (45, 20), (20, 1000)])
def test_the_compiled_network_is_torchs(count, span):
    """Two top nodes share their children, and so one pass of the network."""
    edges = [Edge(top, "mid", 1.0, 1.0, 1.0) for top in ("one", "two")]
    model = DNSP("ab", {"one": 0.1, "two": 0.2}, [*edges, *(Edge("mid", k, 1.0, 1.0, 0.5) for k in "ab")])
    usap, graph, rng = USAP(model, 12, 20, 4, 3, span), graph_of(model), np.random.default_rng(count)
    with torch.no_grad():
        usap.output.weight.mul_(50)
    times = np.sort(rng.uniform(0, 60, count))
    rows = [*[np.empty(0)] * 3, times[::2], times[1::2]]
    upward, state = usap.upward(model), State.holding(graph, Sample.pack(rows, 60.0), 512)
    children = Children.empty(graph, upward.network, 512)
    children.buffer[:] = np.nan
    redraw_all(graph, upward, state, children, new_rng(0))

    found = np.concatenate([children.events[node, : children.count[node]] for node in range(3)])
    log_p, k, log_scale = (x.detach().numpy() for x in usap._kernels(tokenise(graph, [state.sample()])))
    assert len(found) >= count
    np.testing.assert_allclose(
        [found["p"], found["k"], found["scale"]], [np.exp(log_p), k, np.exp(log_scale)], rtol=2e-5
    )
