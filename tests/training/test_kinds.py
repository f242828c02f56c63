"""Kinds of cause are found where there are some, with their order, and claimed nowhere else."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks.logs import sequence_model, typed_model
from benchmarks.study.convolutive_nmf import convolutive_nmf
from benchmarks.study.kinds import KINDS_ALONE, found_by, kinds_of, recovery
from nsplightning import DNSP, Cycle, Edge, EventSequence, Splits, fit, log_evidence, predict_next
from nsplightning.events import cut_to_length
from nsplightning.inference.filtering.tables import tables_of
from nsplightning.reporting.kinds import templates_of
from nsplightning.training.selection.choice import choose_parts, refit
from nsplightning.training.settings import AUTOMATIC, Learning, ModelOptions, Sampling
from tests.cases import assert_agree

QUICK = KINDS_ALONE | dict.fromkeys(["cycles", "trend", "renewal", "level"], False)
TWO = sequence_model(types=16, kinds=2, members=9, rate=0.3, background=0.3)
MEMBERS = sorted({edge.child for edge in TWO.edges})


@pytest.mark.parametrize("k", [0.3, 3.0, 400.0])
def test_the_normal_kernel_is_scipys_cut_at_zero(k):
    edge, law = Edge("a", "a", 2.0, k, 0.3, "normal"), stats.truncnorm(-k, np.inf, 0.3, 0.3 / k)
    delays = law.ppf([0.001, 0.2, 0.5, 0.999])
    np.testing.assert_allclose(edge.intensity(delays), 2 * law.pdf(delays))
    np.testing.assert_allclose(edge.integral(delays), 2 * law.cdf(delays))
    assert edge.quantile(0.2) == pytest.approx(delays[1])
    assert stats.kstest(edge.draw_delays(np.random.default_rng(0), 2000), law.cdf).pvalue > 0.001


def test_training_keeps_a_width_above_the_step_of_the_times():
    edge = Edge("top", "a", 1.0, 100.0, 12.0, "normal")
    assert edge.scale / edge.limits((1.0, 100.0), ())[1][1] == pytest.approx(0.6)


def test_two_sharp_layers_convolve_to_a_normal_and_the_filter_agrees_with_mcmc():
    edges = [Edge("top", "mid", 1.5, 20.0, 2.0, "normal"), Edge("mid", "a", 1e-4, 10.0, 0.5, "normal")]
    tables = tables_of(DNSP("a", {"top": 0.3}, edges))
    exact = 1.5e-4 * stats.norm(2.5, np.hypot(0.1, 0.05)).pdf(tables.grid.ages())
    assert tables.route_hazard[0] == pytest.approx(exact, abs=1e-3 * exact.max())
    members = [Edge("mid", "a", 1.0, 3.0, 0.06, "normal"), Edge("mid", "b", 1.5, 20.0, 0.5, "normal")]
    model = DNSP("ab", {"top": 0.3}, [edges[0], *members], {"a": 0.2, "b": 0.2})
    events = EventSequence([3.0, 3.43, 3.47, 5.0, 5.02], "abbaa", 5.1)
    methods = ("filter", "mcmc")
    assert_agree(
        *([predict_next(model, events, m, 1000, seed).mean_gap for seed in range(12)] for m in methods)
    )


@pytest.mark.parametrize("unit", [1e-3, 3600.0])
def test_kinds_that_share_types_are_recovered_in_any_unit(unit):
    true = TWO.in_unit(unit)
    (log, hidden), later = true.simulate_with_hidden(150 / unit), true.simulate(100 / unit, seed=1)
    model = fit(log, **QUICK)
    members, delays, found, true_ones = recovery(found_by(model, log), kinds_of(true, hidden), 0.02 / unit)
    assert (model.hidden, model.excitation) == (("kind1", "kind2"), ())
    assert members > 0.9 and delays > 0.98 and found > 0.9 and true_ones > 0.9
    templates = templates_of(model)
    assert [templates["size"].median(), templates["width"].median() * unit] == pytest.approx(
        [0.8, 0.02], rel=0.15
    )
    assert log_evidence(model, later, 256) > log_evidence(true, later, 256) - 0.1 * len(later)


def test_the_baseline_recovers_kinds_of_many_members():
    true = sequence_model(kinds=2)
    log, hidden = true.simulate_with_hidden(120.0)
    assert min(recovery(convolutive_nmf(log, 2, 0.9, 0.02, 0), kinds_of(true, hidden), 0.02)) > 0.8


def test_kinds_stand_beside_self_excitation_which_a_refit_keeps():
    true = TWO.replace(edges=[*TWO.edges, *(Edge(name, name, 0.4, 1.0, 0.1) for name in TWO.observed)])
    log = true.simulate(150.0)
    model = fit(log, **QUICK)
    assert len(model.hidden) == 2 and all(edge.parent == edge.child for edge in model.excitation)
    assert sum(edge.p for edge in model.excitation) / 16 == pytest.approx(0.4, abs=0.07)
    splits = Splits(cut_to_length([log], 1000), [], [], true.observed)
    again = refit(model, splits, ModelOptions(**AUTOMATIC | {"level": False}), Learning(), Sampling(), 0)
    assert again.edges == model.edges
    assert sum(again.background.values()) == pytest.approx(sum(model.background.values()), rel=0.1)


@pytest.mark.parametrize("height", [0.0, 2.0])
def test_a_cycle_stays_beside_kinds_only_if_it_is_not_theirs(height):
    """The causes come only in the first half of each period, which is no routine."""
    cycles = [Cycle(name, 10.0, [0.0, 0.0, 0.0, height]) for name in TWO.observed]
    routine = TWO.replace(top_rate={}, edges=[], terms=cycles).simulate(200.0)
    caused = TWO.replace(top_rate=dict.fromkeys(TWO.tops, 0.6), background={}, observed=MEMBERS).simulate(
        200.0
    )
    is_on = caused.times % 10 < 5
    times, types = (
        np.append(routine.times, caused.times[is_on]),
        np.append(routine.types, caused.types[is_on]),
    )
    model = fit(EventSequence(np.sort(times), types[np.argsort(times)], 200.0), **QUICK | {"cycles": "auto"})
    assert len(model.hidden) >= 2 and bool(model.terms) == bool(height)


def test_one_set_of_types_in_two_orders_is_two_kinds():
    forward = [edge for edge in TWO.edges if edge.parent == "kind0"]
    back = [Edge("kind1", e.child, e.p, (0.66 - e.scale) / 0.02, 0.66 - e.scale, "normal") for e in forward]
    templates = templates_of(fit(TWO.replace(edges=[*forward, *back]).simulate(150.0), **QUICK))
    delays = templates.pivot(index="type", columns="node", values="delay")
    assert delays.shape[1] == 2 and delays.corr().iloc[0, 1] < -0.98


def test_kinds_in_order_get_a_second_layer_and_lone_ones_a_top_of_their_own():
    order = [
        Edge("song", f"kind{i}", 1.0, delay / 0.08, delay, "normal") for i, delay in enumerate([0.4, 1.4])
    ]
    lone = Edge("lone", "kind1", 0.1, 4.0, 0.4, "normal")
    true = TWO.replace(top_rate={"song": 0.3, "lone": 1.0}, edges=[*order, lone, *TWO.edges])
    log = true.simulate(400.0)
    model = fit(log, **QUICK)
    templates = templates_of(model)
    first, second = templates.loc[templates["node"] == "order1", "type"]
    for found, node in ((first, "kind0"), (second, "kind1")):
        assert {*templates.loc[templates["node"] == found, "type"]} == {
            e.child for e in TWO.edges if e.parent == node
        }
    assert f"lone {second}" in model.tops
    assert fit(log, **QUICK, hidden_layers=1).hidden == ("kind1", "kind2")


@pytest.mark.parametrize("tops", [2, 4])
def test_a_number_forces_so_many_unlike_kinds(tops):
    log = sequence_model(types=16, kinds=3, members=8, rate=0.3).simulate(100.0)
    model = fit(log, **QUICK, tops=tops)
    members = {frozenset(e.child for e in model.hidden_edges if e.parent == node) for node in model.hidden}
    assert len(model.tops) == len(members) == tops


def test_one_top_keeps_to_clusters():
    assert all(edge.kernel != "normal" for edge in fit(TWO.simulate(60.0), **QUICK, tops=1).edges)


def test_types_on_clocks_of_their_own_and_chains_of_triggering_have_no_kinds():
    log = TWO.simulate(150.0)
    times = (log.times + np.random.default_rng(0).uniform(0, 150, 16)[log.type_indices(TWO.observed)]) % 150
    chain = [Edge(a, b, 0.8, 2.5, 0.05) for a, b in ("ab", "bc", "cd", "ce")]
    hawkes = DNSP("abcde", {}, chain, dict.fromkeys("abcde", 0.5)).simulate(300.0)
    for events in (pd.DataFrame({"time": times, "type": log.types}), hawkes):
        assert not fit(events, **QUICK).hidden


def test_many_types_with_few_events_keep_only_their_clear_parents():
    true = typed_model(60)
    splits = Splits(cut_to_length([true.simulate(250.0)], 1000), [], [], true.observed)
    search, later = choose_parts(splits, ModelOptions(excitation="auto")), true.simulate(250.0, seed=1)
    dense, sparse = (
        search.training.fit(search.stages()[name]) for name in ("excitation", "sparse excitation")
    )
    assert log_evidence(sparse, later) > log_evidence(dense, later)
