"""MCMC and the filter against exact answers, and against each other where there are none."""

from functools import cache

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from nsplightning import (
    DNSP,
    UNSP,
    USAP,
    Edge,
    EventSequence,
    GammaRate,
    log_evidence,
    log_likelihood,
    predict_each,
    predict_next,
    sample_posterior,
)
from nsplightning.diagnostics import effective_sample_size
from nsplightning.inference.encoding import encode
from nsplightning.inference.hidden.graph import graph_of
from nsplightning.inference.hidden.state import Sample
from nsplightning.inference.mcmc.chain import advance, new_chain, new_forest
from nsplightning.inference.mcmc.starts import first_sample
from nsplightning.inference.variational.upward import informed_proposal, mirror
from nsplightning.model.simulation import simulate
from nsplightning.numerics.links import KNOT_MASS
from nsplightning.numerics.parallel import thread_map
from nsplightning.numerics.random import new_rng
from tests.cases import (
    CASES,
    EVERY_PART,
    HARD_MODELS,
    HEAVY_TAILS,
    INCIDENTS,
    THREE_LAYERS,
    WITH_ROUTINE,
    assert_agree,
    assert_close,
    events_of,
    model_of,
)

RUNS = 20
PROPOSALS = {"default": lambda model: None, "usap": USAP}
EVENTS = events_of("synthetic_1hidden", closed=True)
TWO_SIZES = DNSP(
    "a",
    {"small": 0.3, "large": GammaRate(2.0, 20.0)},
    [
        Edge("small", "mid", 1.5, 0.5, 0.3),
        Edge("large", "mid", 10.0, 0.8, 1.0),
        Edge("mid", "a", 0.6, 0.6, 0.1),
    ],
    {"a": 0.2},
    productivity={"small": 1.0},
)


def summary(law):
    return [law.mean_gap, *law.survival([0.5, 2.0, 10.0]), *law.type_probability.values()]


def exact_summary(name):
    law = CASES[name]["next_event"]
    return [law["mean_gap"], *law["survival"].values(), *law["type_probability"].values()]


def assert_exact_counts(name, **options):
    posterior = sample_posterior(model_of(name), events_of(name), RUNS * 300, chains=RUNS, **options)
    cells = CASES[name]["mean_counts"]
    means = [posterior.counts(c["node"], c["start"], c["end"]).reshape(RUNS, -1).mean(axis=1) for c in cells]
    assert_close(np.transpose(means), [cell["value"] for cell in cells])


@pytest.mark.parametrize("proposal", PROPOSALS)
@pytest.mark.parametrize("name", CASES)
def test_mcmc_mean_counts(name, proposal):
    assert_exact_counts(
        name,
        variational=PROPOSALS[proposal](model_of(name)),
        thin=12,
    )


@pytest.mark.parametrize("name", CASES)
def test_an_untrained_unsp_is_the_default_proposal(name):
    model = model_of(name)
    ours, usual = UNSP(model, informed=False).upward(model), mirror(model)
    assert ours.base == pytest.approx(usual.base)
    assert ours.links["p"] == pytest.approx(usual.links["p"])
    np.testing.assert_allclose(ours.cells[KNOT_MASS], usual.cells[KNOT_MASS])


@pytest.mark.parametrize("name", ["synthetic_2hidden", "parallel_edges"])
def test_mcmc_mean_counts_with_another_unsp(name):
    unsp = UNSP(model_of(name))
    unsp.log_kernels.data += unsp.log_kernels.new_tensor([0.5, -0.3, 0.7])
    assert_exact_counts(name, variational=unsp, thin=12)


@pytest.mark.parametrize(
    "name", ["synthetic_1hidden", "events_at_6_10_20", "parallel_edges", "excitation_and_cycle"]
)
def test_mcmc_mean_counts_with_the_papers_schedule(name):
    assert_exact_counts(name, schedule="paper", thin=12)


@pytest.mark.parametrize("proposal", PROPOSALS)
@pytest.mark.parametrize("name", CASES)
def test_mcmc_next_event(name, proposal):
    model, events = model_of(name), events_of(name, closed=True)
    variational = PROPOSALS[proposal](model)
    laws = thread_map(
        lambda s: predict_next(model, events, "mcmc", 1000, s, variational=variational), range(RUNS)
    )
    assert_close([summary(law) for law in laws], exact_summary(name))


@pytest.mark.parametrize("name", CASES)
def test_filter_evidence_and_next_event(name):
    model = model_of(name)
    evidence = [log_evidence(model, events_of(name), 5000, seed) for seed in range(RUNS)]
    assert_close(np.exp(np.array(evidence) - CASES[name]["log_evidence"]), 1.0)
    laws = [predict_next(model, events_of(name, closed=True), "filter", 5000, seed) for seed in range(RUNS)]
    assert_close([summary(law) for law in laws], exact_summary(name))


@HARD_MODELS
def test_filter_and_mcmc_agree(model):
    by_method = [
        thread_map(lambda seed, m=method: summary(predict_next(model, EVENTS, m, 2000, seed)), range(RUNS))
        for method in ("filter", "mcmc")
    ]
    assert_agree(*by_method)


@pytest.mark.parametrize("method", ["filter", "mcmc"])
def test_the_last_of_each_prediction_is_the_exact_next_event(method):
    events = EventSequence([*EVENTS.times, 9.0], [*EVENTS.types, "a"], 10.0)
    runs = [predict_each(model_of("two_tops"), events, method, 3000, seed).iloc[-1] for seed in range(RUNS)]
    found = [[row.predicted_time - EVENTS.end, row.probability_a] for row in runs]
    assert_close(found, np.array(exact_summary("two_tops"))[[0, 4]])


def test_the_gamma_law_agrees_with_quadrature_over_fixed_rates():
    fixed, events = model_of("synthetic_2hidden"), events_of("synthetic_2hidden")
    rates = stats.gamma(3.0, scale=1 / 15).ppf((np.arange(100) + 0.5) / 100)
    models = [DNSP(fixed.observed, {"top": rate}, fixed.edges) for rate in rates]
    with_law = DNSP(fixed.observed, {"top": GammaRate(3.0, 15.0)}, fixed.edges)
    terms = np.array(
        [[log_evidence(m, events, 500, 100 * s + i) for s in range(8)] for i, m in enumerate(models)]
    )
    mixed = logsumexp(terms, axis=0) - np.log(len(models))
    assert_agree(mixed, [log_evidence(with_law, events, 20_000, seed) for seed in range(8)])


def test_the_standard_error_covers_the_exact_evidence():
    found = log_likelihood(model_of("two_tops"), events_of("two_tops"), 2000, repeats=RUNS)
    assert 0 < found.total_error < 0.02
    assert abs(found.total - CASES["two_tops"]["log_evidence"]) < 4.5 * found.total_error
    assert found.per_event.shape == found.per_event_error.shape == (5,)


@cache
def simulated_sample(model, seed):
    events, hidden, factors = simulate(model, 0.0, 6.0, seed, "")
    sample = Sample.of(graph_of(model), list(hidden.values()), encode(model, events))
    for node, own in factors.items():
        sample.factors[sample.offsets[model.hidden.index(node)] :][: len(own)] = own
    return sample


@pytest.mark.parametrize("proposal", PROPOSALS)
@pytest.mark.parametrize(
    "model",
    [HEAVY_TAILS, THREE_LAYERS, EVERY_PART, TWO_SIZES, WITH_ROUTINE],
    ids=["k below 1", "three layers", "every part", "two sizes", "routine"],
)
def test_sweeps_preserve_the_joint_distribution(model, proposal):
    """Geweke's test: simulated hidden events are a posterior sample, and must stay one under the sweeps."""
    upward = mirror(model) if proposal == "default" else USAP(model).upward(model)
    assert_sweeps_preserve(model, upward)


@pytest.mark.parametrize("model", [THREE_LAYERS, EVERY_PART, TWO_SIZES], ids=["Gamma", "parts", "two sizes"])
def test_the_forest_of_an_open_window_preserves_the_joint_distribution(model):
    """As in `predict_each`, events before the window are settled, and still have children in it."""
    assert_sweeps_preserve(model, mirror(model), opens=4.0, exchanges=False)


def test_a_proposal_of_lone_causes_preserves_the_joint_distribution():
    upward = informed_proposal(INCIDENTS, mirror(INCIDENTS))
    assert upward.lone_shares.all()
    assert_sweeps_preserve(INCIDENTS, upward, opens=2.0, schedule="paper")


def assert_sweeps_preserve(model, upward, opens=0.0, exchanges=True, schedule="scan"):
    graph = graph_of(model)

    def statistics(sample):
        observed, values = sample.times[sample.offsets[graph.hidden] :], []
        if model.productivity:
            values.append(np.sqrt(sample.factors[: sample.offsets[graph.hidden]]).sum())
        for row in map(sample.row, range(graph.hidden)):
            delays = (observed[:, None] - row).ravel()
            values += [len(row), row.sum(), *(((delays > 0) & (delays < d)).sum() for d in (0.003, 0.1))]
        return np.array(values)

    def change(seed):
        start = simulated_sample(model, seed)
        chain = new_chain(graph, upward, start, new_rng(seed, "geweke"), 2000, schedule)
        state = chain.state
        state.window[0] = opens
        state.settled[:] = [start.row(node).searchsorted(opens) for node in range(len(model.nodes))]
        state.settled_total[:] = state.settled
        before = statistics(state.sample())
        advance(chain, new_forest(model, chain), 15, False, exchanges=exchanges)
        return before, statistics(state.sample()) - before

    values, changes = np.array(thread_map(change, range(2500))).swapaxes(0, 1)
    assert (changes != 0).any(axis=0).all()
    assert_close(changes, 0.0, slack=0, size=values.std(axis=0))


def test_large_families_mix_with_the_default_settings():
    posterior = sample_posterior(model_of("large_families"), events_of("large_families"), 8000)
    assert min(effective_sample_size(posterior.counts(node)) for node in ("top", "mid")) > 2000


def test_a_chain_finds_large_clusters_under_a_strong_background():
    edges = [Edge("top", "mid", 12.0, 1.0, 0.3), Edge("mid", "a", 1.0, 1.0, 0.05)]
    model = DNSP(["a"], {"top": 0.05}, edges, {"a": 0.5})
    events, hidden = model.simulate_with_hidden(200.0, seed=0)
    found = sample_posterior(model, events, 200).counts("top").mean()
    assert found == pytest.approx(len(hidden["top"]), abs=2)


def test_chains_start_apart_and_then_agree():
    """One event at a time, a family of 40 could neither rise from the background nor absorb 39 others."""
    model = DNSP("a", {"top": 0.03}, [Edge("top", "a", 40.0, 1.0, 0.5)], {"a": 1.0})
    events, hidden = model.simulate_with_hidden(100.0, seed=2)
    starts = [first_sample(model, encode(model, events), "mcmc", new_rng(0), chain) for chain in (1, 2)]
    assert [len(start.row(0)) for start in starts] == [0, len(events)]
    counts = sample_posterior(model, events, 300, chains=3).counts("top", 0.0, 97.0).reshape(3, -1)
    assert counts.mean(axis=1) == pytest.approx((hidden["top"] < 97).sum(), abs=0.1)


def test_simulation_based_calibration_from_far_starts():
    def ranks(seed):
        events, hidden = TWO_SIZES.simulate_with_hidden(40.0, seed=seed)
        posterior, rng = sample_posterior(TWO_SIZES, events, 3, seed, chains=3), np.random.default_rng(seed)
        gaps = np.array([posterior.counts(node) - len(times) for node, times in hidden.items()])
        return (gaps < 0).sum(axis=1) + rng.integers((gaps == 0).sum(axis=1) + 1)

    for column in np.transpose(thread_map(ranks, range(200))):
        assert stats.chisquare(np.bincount(column, minlength=4)).pvalue > 1e-3


def test_a_path_of_the_filter_explains_every_event_with_the_priors_mean_count():
    """Over simulated data, a posterior's mean is the prior's: here, μ ∫ (1 − G) top events with offspring."""
    model = DNSP(["a"], {"top": 0.5}, [Edge("top", "a", 2.0, 0.7, 0.5)])
    ages = (np.arange(1000) + 0.5) / 100
    exact = 0.5 * 10 * -np.expm1(-model.edges[0].integral(ages)).mean()

    def revealed(model, seed):
        events = model.simulate(10.0, seed=seed)
        path = first_sample(model, encode(model, events), "mcmc", new_rng(seed))
        assert np.isfinite(
            model.log_joint(events, {node: path.row(i) for i, node in enumerate(model.hidden)})
        )
        return len(path.row(0))

    assert_close([revealed(model, seed) for seed in range(2000)], exact)
    assert sum(revealed(THREE_LAYERS, seed) for seed in range(200)) > 0


def test_an_event_too_improbable_for_the_filter_still_gets_a_parent():
    model = DNSP(["a"], {"top": 0.01}, [Edge("top", "a", 2.0, 8.0, 1.0)])
    posterior = sample_posterior(model, EventSequence([0.05], "a", 5.0), 20, burn_in=0)
    assert (posterior.counts("top", 0.0, 0.05) >= 1).all()
