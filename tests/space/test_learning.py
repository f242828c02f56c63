"""Learning hidden layers in space."""

import numpy as np
import pytest
import torch

from nsplightning import (
    DNSP,
    UNSP,
    Edge,
    EventSequence,
    InputError,
    PointPattern,
    Region,
    Splits,
    fit,
    fit_variational,
    sample_posterior,
)
from nsplightning.inference.encoding import encode
from nsplightning.inference.hidden.graph import graph_of
from nsplightning.inference.hidden.state import Sample
from nsplightning.model.plane import domain_of
from nsplightning.training.held_out import held_out_terms, split_terms
from nsplightning.training.likelihood import JointLikelihood
from nsplightning.training.process import Bounds, LearnableDNSP
from nsplightning.training.settings import Learning
from tests.space.excited import MODEL, crowded
from tests.space.halo import with_halo, with_halos
from tests.space.test_hidden import IN_TIME_TOO, NOTCHED, TWO_LAYERS

SQUARE = Region.box(0, 1, 0, 1)
THOMAS = DNSP("a", {"top": 60.0}, [Edge("top", "a", 10.0, spread=0.015)])
PLAIN = {"background": False, "gamma": False, "productivity": False}
QUICK = Learning(trial_steps=60)
LAST_IS_A_MIXTURE = TWO_LAYERS.replace(edges=[*TWO_LAYERS.edges[:-1], with_halo(TWO_LAYERS.edges[-1])])


@pytest.mark.parametrize(
    "model", [TWO_LAYERS, IN_TIME_TOO, LAST_IS_A_MIXTURE], ids=["pattern", "space-time", "mixture"]
)
def test_the_likelihood_and_its_gradient_are_the_oracles(model):
    model = model.replace(productivity=None)
    events, hidden = model.simulate_with_hidden(6.0 if model.timed else None, seed=3, region=NOTCHED)
    domain = domain_of(model, NOTCHED)
    hidden = {
        node: rows[domain.padded(-0.3).contains(rows[:, -2:]) | (node != "mid")]
        for node, rows in hidden.items()
    }
    sample = Sample.of(graph_of(model), list(hidden.values()), encode(model, events))._replace(domain=domain)
    process = LearnableDNSP(model, Bounds(1.0, 1e-6, 1e6))
    value = JointLikelihood(process, [events])([0], [sample]).sum()
    value.backward()
    # The oracle counts hidden children beyond the box too, which the samplers integrate out.
    lost = sum(
        (1 - domain.gaussian_mass(hidden[e.parent][:, -2:], e.spread))
        @ (e.integral(6.0 - hidden[e.parent][:, 0]) if model.timed else np.full(len(hidden[e.parent]), e.p))
        for e in model.edges
        if e.child == "mid"
    )
    assert value.item() - lost == pytest.approx(model.log_joint(events, hidden), abs=1e-2)
    last, slopes = len(process.edges) - 1, []
    for column in range(process.log_kernels.shape[1]):
        values = []
        for step in (1e-4, -2e-4):
            process.log_kernels.data[last, column] += step
            nudged = process.model()
            shift = domain_of(nudged, NOTCHED).area
            tops = sum(
                top.log_density(len(hidden[n]), shift * events.duration) for n, top in nudged.tops.items()
            )
            values.append(nudged.log_joint(events, hidden) - tops)
        process.log_kernels.data[last, column] += 1e-4
        slopes.append((values[0] - values[1]) / 2e-4)
    assert process.log_kernels.grad[last].tolist() == pytest.approx(slopes, rel=0.01, abs=0.02)


@pytest.mark.parametrize("whole_plane", [False, True])
def test_a_start_in_space_has_the_oracles_gradient_in_every_predictable_part(whole_plane):
    model, log = with_halos(MODEL).replace(whole_plane=whole_plane), crowded(80)
    windows = [log.window(30.03, 50), log.window(10.03, 30.03)]
    process = LearnableDNSP(model, Bounds(1.0, 1e-6, 1e6))
    assert len(process.edges) == len(model.edges) and len(process.components) > len(model.terms)
    samples = [Sample.of(graph_of(model), [], encode(model, window)) for window in windows]
    value = JointLikelihood(process, windows)([0, 1], samples).sum()
    value.backward()
    whole = log.window(10.03, 50)
    assert value.item() == pytest.approx(model.log_joint(whole, {}), abs=1e-2)
    for parameter in (process.log_kernels, process.log_weights, process.magnitude_exponents):
        direction, plain = torch.tensor(np.random.default_rng(0).normal(size=parameter.shape)), []
        for step in (1e-4, -2e-4):
            parameter.data += step * direction
            plain.append(process.model().log_joint(whole, {}))
        parameter.data += 1e-4 * direction
        assert (parameter.grad * direction).sum().item() == pytest.approx(
            (plain[0] - plain[1]) / 2e-4, abs=0.02
        )


def test_chains_see_the_excitation_that_is_being_learned():
    model = with_halos(MODEL)
    model = model.replace(
        top_rate={"top": 0.1}, edges=[Edge("top", "a", 2, 1, 1, spread=0.1), *model.edges], lead_in=10
    )
    window = crowded(80).window(30.03, 50)
    likelihood = JointLikelihood(LearnableDNSP(model, Bounds(1.0, 1e-6, 1e6)), [window])
    np.testing.assert_allclose(
        likelihood.predictable_rates(model, 0)[1], encode(model, window).rates, rtol=2e-3
    )


def test_a_thomas_process_is_recovered_in_any_unit():
    places = THOMAS.simulate(region=SQUARE, seed=0).locations * 1e4 + 5e6
    found = fit(PointPattern(places, Region.box(5e6, 5.01e6, 5e6, 5.01e6)), hidden_layers=1, **PLAIN)
    (edge,), (rate,) = found.edges, found.top_rate.values()
    assert not (found.timed or found.background or found.productivity)
    # Three standard errors of 60 families and 600 points.
    assert np.log([rate * 1e8 / 60, edge.p / 10, edge.spread / 150]) / [0.4, 0.15, 0.08] == pytest.approx(
        0, abs=1
    )


def test_two_layers_are_recovered():
    edges = [Edge("top", "mid", 6.0, spread=0.03), Edge("mid", "a", 6.0, spread=0.005)]
    found = fit(DNSP("a", {"top": 30.0}, edges).simulate(region=SQUARE), hidden_layers=2, **PLAIN)
    assert [edge.spread for edge in found.edges_downward()] == pytest.approx([0.03, 0.005], rel=0.2)


def test_the_depth_is_chosen_and_chance_is_no_cluster():
    uniform = PointPattern(NOTCHED.draw(np.random.default_rng(0), 300), NOTCHED)
    found = fit(uniform, steps=100, learning=QUICK)
    assert found.hidden == ()
    assert found.background["event"] == pytest.approx(300 / NOTCHED.area, rel=0.03)
    assert len(found.simulate()) == pytest.approx(300, abs=70)
    assert fit(THOMAS.simulate(region=NOTCHED), steps=10, learning=QUICK).hidden == ("top",)


def test_rounded_places_do_not_collapse_the_spread():
    rounded = PointPattern(THOMAS.simulate(region=SQUARE).locations.round(2), SQUARE)
    assert fit(rounded, hidden_layers=1, steps=150).edges[0].spread == pytest.approx(0.015, rel=0.15)


def test_hidden_causes_are_recovered_in_space_and_time():
    true = DNSP("a", {"top": 2.0}, [Edge("top", "a", 8.0, 1.0, 0.3, spread=0.03)], {"a": 4.0})
    off = dict.fromkeys(
        ["cycles", "trend", "renewal", "excitation", "magnitudes", "gamma", "productivity"], False
    )
    (edge,) = fit(true.simulate(100.0, region=NOTCHED), hidden_layers=1, steps=200, **off).edges
    assert (edge.p, edge.k, edge.scale, edge.spread) == pytest.approx((8.0, 1.0, 0.3, 0.03), rel=0.2)


def test_training_brings_unsp_closer_to_the_posterior():
    pattern = THOMAS.simulate(region=NOTCHED)
    trained, exact = (
        fit_variational(THOMAS, [pattern], "unsp", 100),
        sample_posterior(THOMAS, pattern, 100, 1),
    )
    samples = [sample._replace(domain=domain_of(THOMAS, NOTCHED)) for sample in exact.samples]
    graphs = [graph_of(THOMAS, NOTCHED)] * len(samples)
    assert trained.log_prob(samples, graphs).mean() > UNSP(THOMAS).log_prob(samples, graphs).mean()
    assert (
        trained.log_prob(samples, graphs).mean() > UNSP(THOMAS, informed=False).log_prob(samples).mean() + 5
    )
    drawn = sample_posterior(THOMAS, pattern, 400, method="unsp", variational=trained)
    # At the optimum of the inclusive KL, the counts agree over all of the plane that is sampled.
    ours, theirs = (np.mean(list(map(len, one.locations("top")))) for one in (drawn, exact))
    assert ours == pytest.approx(theirs, rel=0.1)


def test_held_out_points_are_predicted_from_the_others_alone():
    whole, rng = THOMAS.simulate(region=SQUARE), np.random.default_rng(0)
    kept = rng.random(len(whole)) < 0.7
    seen, unseen = whole.select(kept), whole.select(~kept)
    terms = held_out_terms(THOMAS, seen, unseen, (0.7, 0.3), 0)
    assert terms.sum() > len(unseen) * np.log(600) - 180 + len(unseen)
    assert terms[-1] == pytest.approx(-len(unseen), rel=0.2)
    fewer = held_out_terms(THOMAS, seen, unseen.select(np.arange(len(unseen)) < 20), (0.7, 0.3), 0)
    assert fewer[:20].tolist() == terms[:20].tolist()


def test_options_of_time_are_refused_for_a_pattern():
    with pytest.raises(InputError, match="no times, so it has no cycles"):
        fit(THOMAS.simulate(region=SQUARE), cycles=True)
    with pytest.raises(InputError, match="fewer than two points"):
        fit(PointPattern([(0.5, 0.5)], SQUARE))


def test_a_start_takes_the_datas_region_and_needs_its_places():
    pattern = THOMAS.simulate(region=NOTCHED)
    assert fit(pattern, init=THOMAS, steps=1).region == NOTCHED
    with pytest.raises(InputError, match="no places"):
        fit(EventSequence([1, 2, 3], "aab", 4), init=IN_TIME_TOO, steps=1)


def test_other_patterns_are_no_held_out_points():
    first, second = (THOMAS.simulate(region=SQUARE, seed=seed) for seed in range(2))
    with pytest.raises(InputError, match="held out of the same"):
        split_terms(THOMAS, Splits([first], [second], [], ("a",)), "val", 0)
