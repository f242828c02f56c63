"""The parts of the wider model: their files, their maths, and what they add to inference."""

import json
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from nsplightning import (
    DNSP,
    Cycle,
    Edge,
    EventSequence,
    EventStream,
    FitWarning,
    GammaRate,
    InputError,
    MagnitudeLaw,
    Renewal,
    Trend,
    decluster,
    log_evidence,
    log_likelihood,
    predict_each,
    predict_next,
    sample_posterior,
)
from nsplightning.baselines.hawkes import HawkesBaseline
from nsplightning.events import cut_to_length
from nsplightning.inference.predictable.in_time import Predictable
from nsplightning.model.moments import Moments, moments_of
from nsplightning.prediction.curve import Curve
from tests.cases import EVERY_PART, NO_HIDDEN, assert_close, simulated

SPEC = EVERY_PART.to_dict()
LOOP = {"parent": "a", "child": "a", "p": 0.5, "k": 1, "scale": 1}


def hawkes(p, **more):
    return DNSP("a", {}, [Edge("a", "a", p, 1.0, 0.1)], {"a": 0.5}, **more)


@pytest.mark.parametrize(
    ("kernel", "law"), [("weibull", stats.weibull_min), ("gamma", stats.gamma), ("lomax", stats.lomax)]
)
@pytest.mark.parametrize("k", [0.4, 1.0, 3.0])
def test_kernels_have_scipys_shape_and_scale(kernel, law, k):
    edge, law, delays = Edge("a", "a", 2.0, k, 0.3, kernel), law(k, scale=0.3), np.geomspace(1e-4, 1.0, 9)
    np.testing.assert_allclose(edge.intensity(delays), 2 * law.pdf(delays))
    np.testing.assert_allclose(edge.integral(delays), 2 * law.cdf(delays))
    assert edge.quantile(0.7) == pytest.approx(law.ppf(0.7))
    assert stats.kstest(edge.draw_delays(np.random.default_rng(0), 2000), law.cdf).pvalue > 0.001


def test_every_part_survives_its_file_and_a_change_of_unit(tmp_path):
    EVERY_PART.save(tmp_path / "model.json")
    assert DNSP.load(tmp_path / "model.json").to_dict() == SPEC
    events, hidden = EVERY_PART.simulate_with_hidden(30.0, seed=1)
    count = len(events) + sum(map(len, hidden.values()))
    slower = EVERY_PART.in_unit(4.0).log_joint(events.in_unit(4.0), {n: t / 4 for n, t in hidden.items()})
    assert slower - count * np.log(4) == pytest.approx(EVERY_PART.log_joint(events, hidden))


def test_numpy_numbers_and_names_are_saved(tmp_path):
    one, name = np.int64(1), np.str_("a")
    model = DNSP(
        [name],
        {"top": GammaRate(2 * one, np.float32(2)), "other": one},
        [Edge("top", name, one, one, np.float32(0.5)), Edge("other", name, 1, 1, 1)],
        {name: one},
        productivity={"top": one},
        terms=[
            Cycle(name, one, np.arange(3)),
            Trend(name, one, one, one, one),
            Renewal(name, np.arange(2), {name: np.arange(2)}),
        ],
        magnitudes={name: MagnitudeLaw(one, one, 2 * one)},
        lead_in=one,
    )
    model.save(tmp_path / "model.json")
    assert json.loads((tmp_path / "model.json").read_text()) == model.to_dict()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"edges": [*SPEC["edges"], LOOP | {"kernel": "omori"}]}, "weibull, gamma, lomax"),
        ({"edges": [*SPEC["edges"], LOOP | {"child": "mid"}]}, "must be observed too"),
        ({"edges": [*SPEC["edges"], LOOP | {"parent": "b", "magnitude_exponent": 1}]}, "law in magnitudes"),
        ({"productivity": {"a": 1}}, "not a hidden node"),
        ({"productivity": {"top": 0}}, "above 0"),
        ({"cycles": [{"child": "a", "period": 1, "rates": [1, -1]}]}, "at least 0"),
        ({"cycles": [{"child": "a", "period": 1, "rates": []}]}, "list of numbers"),
        ({"cycles": [{"child": "c", "period": 1, "rates": [1]}]}, "not observed"),
        ({"cycles": [{"child": "a", "period": 1, "rates": [1], "timezone": "Mars"}]}, "time zone"),
        ({"trends": [{"child": "a", "initial": 1, "scale": 1}]}, "lacks the key 'power'"),
        ({"renewals": [{"child": "a", "ages": [1, 2], "rates": {"a": [1, 1]}}]}, "rising from 0"),
        ({"renewals": [{"child": "a", "ages": [0, 2], "rates": {"a": [1]}}]}, "a rate for each age"),
        ({"magnitudes": {"a": {"threshold": 2, "decay": 1, "cap": 1}}}, "cap above"),
        (
            {"observed": ["a", "b", "c"], "edges": [*SPEC["edges"], LOOP | {"parent": "c", "child": "c"}]},
            "never occur",
        ),
    ],
)
def test_bad_parts_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        DNSP.from_dict(SPEC | change)


@pytest.mark.parametrize("term", NO_HIDDEN.terms, ids=lambda term: type(term).__name__)
def test_a_terms_integral_is_that_of_its_rate(term):
    at, leads = Moments.single(12.3, 1.0, 0.2, 0, "ab"), np.linspace(0, 20, 200_001)
    summed = integrate.cumulative_trapezoid(term.rate(at, leads), leads, initial=0)
    np.testing.assert_allclose(term.integral(at, leads), summed, atol=1e-7)
    assert summed[-1] > 0.5


def test_a_cycle_follows_the_wall_clock_through_summer_time():
    rates, zone = np.eye(24)[9] + np.eye(24)[2], ZoneInfo("America/Chicago")
    cycle = Cycle("a", 86_400, rates, "America/Chicago")
    nine = np.array([datetime(2024, month, 1, 9, tzinfo=zone).timestamp() for month in (1, 7)])
    np.testing.assert_allclose(cycle.at(nine), 1.0)
    for month, day in ((3, 9), (11, 2)):
        at, leads = (
            Moments.single(datetime(2024, month, day, tzinfo=zone).timestamp(), 0, 0, 0, "a"),
            np.arange(2e5),
        )
        np.testing.assert_allclose(
            cycle.integral(at, leads + 1), np.cumsum(cycle.rate(at, leads + 0.5)), atol=1e-3
        )


def hourly_terms(zone, seed):
    """In hours. Types share some layouts and not others, and rates touch 0."""
    rng = np.random.default_rng(seed)

    def rates(knots):
        return rng.random(knots) * (rng.random(knots) < 0.7) / 8

    return [
        *(Cycle(kind, 24.0, rates(24), zone, 3600.0) for kind in "aab"),
        Cycle("b", 168.0, rates(42), zone, 3600.0),
        Cycle("a", 0.7, [0.01]),
        *(Trend(kind, 0.1, 5.0, power) for kind, power in zip("abba", (0.6, 0.6, 1.0, -0.2), strict=True)),
        Trend("a", 9.0, 50.0, 2.5, origin=474_000.0),
        Renewal("a", [0, 0.5, 3], {"a": rates(3), "b": rates(3)}),
        Renewal("b", [0, 2], {"a": [0.2, 0.0]}),
    ]


@pytest.mark.parametrize("longest", [30.0, 1e5])
@pytest.mark.parametrize("zone", [None, "+05:30", "America/Chicago", "Australia/Lord_Howe"])
def test_the_compiled_terms_are_their_classes(zone, longest):
    """The log covers both changes of the clock, with ties, tiny gaps, and events on knots and at changes."""
    model, rng = DNSP("ab", {}, [], terms=hourly_terms(zone, int(longest))), np.random.default_rng(0)
    change = datetime(2024, 3, 10, 3, tzinfo=ZoneInfo("America/Chicago")).timestamp() / 3600
    offsets = [*rng.uniform(-50, 7000, 80), *rng.uniform(-9, 3, 20), -1, 0, 0, 1e-7, 5711]
    log = EventSequence(change + np.sort(offsets), rng.choice([*"ab"], 105), change + 7000, change - 50)
    events, leads = log.window(change - 5, log.end), np.geomspace(1e-3, longest, 64)
    kinds, fine = events.type_indices("ab"), Curve.empty(leads, 4).fine_gaps
    scores, (moments, gaps) = np.zeros((2, len(events))), moments_of(events, "ab")
    ahead = Predictable.before(model, events).ahead(events, kinds, leads, fine, scores)
    before, after = moments.pick(slice(-1)), moments.pick((slice(1, None), None))
    rates = sum(term.rate(before, gaps[:-1]) * (events.types == term.child) for term in model.terms)
    integrals = sum(term.integral(before, gaps[:-1]) for term in model.terms)
    np.testing.assert_allclose(scores, [rates, integrals], rtol=1e-9, atol=1e-12)
    for found, terms in ((ahead.excited, model.trends), (ahead.terms, [*model.cycles, *model.renewals])):
        exact = [sum(term.integral(after, leads) for term in terms if term.child == kind) for kind in "ab"]
        np.testing.assert_allclose(found, np.diff(np.stack(exact, 1), prepend=0), rtol=1e-6, atol=1e-10)
    total = sum(term.integral(after, fine[:-1]) for term in (*model.cycles, *model.renewals))
    np.testing.assert_allclose(ahead.terms_total[:, :-1], total, rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize(
    "rates", [[0.0, 0.5, 0.0, 0.5], [0.0] * 9 + [0.5] * 8 + [0.0] * 7], ids=["gentle", "steep"]
)
def test_each_prediction_under_a_cycle_has_the_exact_law(rates):
    cycle, leads = Cycle("a", 24.0, rates), np.linspace(0, 100, 20_001)
    model = DNSP("ab", {}, [], {"b": 0.3}, terms=[cycle])
    events = model.simulate(200.0, seed=0)
    moments, gaps = moments_of(events, "ab")
    survival = np.exp(-0.3 * leads - cycle.integral(moments.pick((slice(1, -1), None)), leads))
    frame, mean = predict_each(model, events), integrate.trapezoid(survival, leads)
    np.testing.assert_allclose(frame.predicted_time - events.times[:-1], mean, rtol=1e-3)
    np.testing.assert_allclose(frame.probability_b, 0.3 * mean, atol=0.01)
    exact = -np.expm1(-0.3 * gaps - cycle.integral(moments, gaps))
    np.testing.assert_allclose(frame["rank"], exact[1:-1], atol=6e-4)


def test_with_no_hidden_node_the_likelihood_is_the_hawkes_baselines():
    offspring, scales = np.random.default_rng(0).uniform(0, 0.15, (2, 2, 3)), [0.1, 1.0, 20.0]
    edges = [Edge("ab"[i], "ab"[j], p, 1.0, scales[m]) for (i, j, m), p in np.ndenumerate(offspring)]
    model = DNSP("ab", {}, edges, {"a": 0.3, "b": 0.1})
    sequences = simulated(model, 3, 500.0)
    ours = predict_each(model, sequences, within_window=True)
    theirs = HawkesBaseline("hawkes", "ab", [0.3, 0.1], scales, offspring).predict_each(sequences, True)
    np.testing.assert_allclose(ours.log_likelihood, theirs.log_likelihood, atol=1e-9)
    np.testing.assert_allclose(ours.predicted_time, theirs.predicted_time, atol=1e-3)


def test_a_long_log_has_the_plain_formulas_likelihood_and_its_windows_add_up():
    log = NO_HIDDEN.simulate(6000.0, seed=0)
    whole, pieces = log_evidence(NO_HIDDEN, log), cut_to_length([log], 300)
    assert len(log) > 1500
    assert whole == pytest.approx(NO_HIDDEN.log_joint(log, {}), abs=1e-5 * len(log))
    assert log_evidence(NO_HIDDEN, pieces) == pytest.approx(whole, abs=1e-6)
    assert log_evidence(NO_HIDDEN, pieces[-1]) == pytest.approx(NO_HIDDEN.log_joint(pieces[-1], {}), abs=3e-3)


def test_a_lead_in_conditions_the_hidden_layers_on_the_history():
    model = DNSP("a", {"top": 0.02}, [Edge("top", "a", 10.0, 1.0, 2.0)], {"a": 0.05}, lead_in=100)
    log = EventSequence([9.0, 9.2, 9.5, 9.7, 9.9, 10.3, 10.8], "a" * 7, 12.0)
    past, window = log.window(0.0, 10.0), log.window(10.0, 12.0)
    given = EventSequence(
        window.times, window.types, 12.0, 10.0, history=EventSequence(past.times, past.types, 10.0)
    )
    exact = log_evidence(model, log, 200_000) - log_evidence(model, past, 200_000)
    assert_close([log_evidence(model, given, 2000, seed) for seed in range(20)], exact, slack=0.01)
    assert log_evidence(model.replace(lead_in=0), window) < exact - 2
    assert EventStream.from_events(model, window, 20_000).log_evidence == pytest.approx(exact, abs=0.05)
    posterior = sample_posterior(model, window, 200)
    assert posterior.counts("top").mean() < 0.3 < 0.9 < posterior.counts("top", 0.0).mean()
    assert list(decluster(posterior).events.cluster) == [0, 0]


def test_slices_keep_their_marks_history_and_origin():
    log = EventSequence(np.arange(1.0, 10), "abcabcabc", 10.0, 0.5, magnitudes=np.arange(9), timezone="UTC")
    piece = cut_to_length([log.window(2.5, 9.0)], 3)[1]
    assert (list(piece.times), list(piece.magnitudes), piece.origin, piece.timezone) == (
        [6, 7, 8],
        [5, 6, 7],
        0.5,
        "UTC",
    )
    assert (list(piece.history.magnitudes), piece.history.start, piece.history.end) == (
        [0, 1, 2, 3, 4],
        0.5,
        5.5,
    )
    assert list(piece.in_unit(0.5).history.times) == [2, 4, 6, 8, 10]
    assert piece.without_history().history is log.history is None


@pytest.mark.parametrize(
    ("shape", "quiet", "method"),
    [
        (4.0, 1e4, "filter"),
        (4.0, 1e8, "filter"),
        (1.5, 1e5, "filter"),
        (50.0, 1e6, "filter"),
        (4.0, 1e4, "mcmc"),
    ],
)
def test_the_next_event_after_a_long_quiet_time(shape, quiet, method):
    """The wait is Lomax, with the posterior's shape, and its rate over the chance of a child."""
    model = DNSP("a", {"top": GammaRate(shape, 4.0)}, [Edge("top", "a", 2.0, 1.0, 0.1)])
    exact = stats.lomax(shape, scale=quiet + 4 / -np.expm1(-2))
    if method == "filter":
        law = predict_next(model, EventSequence([], [], quiet))
        assert [law.mean_gap, law.quantile(0.99)] == pytest.approx([exact.mean(), exact.ppf(0.99)], rel=0.002)
    else:  # whose samples hold the childless top events too
        laws = [predict_next(model, EventSequence([], [], quiet), method, 300, seed) for seed in range(10)]
        assert_close([law.mean_gap / exact.mean() for law in laws], 1.0, slack=0.002)


def test_each_prediction_follows_a_rate_that_falls_far_below_its_mean():
    model = DNSP("a", {"top": GammaRate(4.0, 4.0)}, [Edge("top", "a", 2.0, 1.0, 0.1)])
    events = EventSequence([1e6, 2e6], "aa", 3e6)
    law = predict_next(model, events.part(0, 1, end=1e6), num_samples=2000)
    assert predict_each(model, events, num_samples=2000).predicted_time[0] - 1e6 == pytest.approx(
        law.mean_gap, rel=0.02
    )


def test_a_model_that_may_fall_silent_has_no_mean_wait():
    law = predict_next(DNSP("a", {}, [], terms=[Trend("a", 1.0, 1.0, 2.0)]), EventSequence([], [], 1.0))
    assert (law.mean_gap, law.quantile(0.5)) == (np.inf, np.inf)
    assert law.survival(1e6) == pytest.approx(np.exp(-0.5), abs=1e-4)


def test_the_next_event_waits_for_the_working_day():
    rates = np.where(
        (np.arange(672) % 96 >= 36) & (np.arange(672) % 96 < 68) & (np.arange(672) < 480), 3.0, 0.0
    )
    model, friday = DNSP("a", {}, [], terms=[Cycle("a", 168.0, rates)]), EventSequence([], [], 114.0)
    assert predict_next(model, friday).quantile(0.5) == pytest.approx(63 - 0.125 + np.log(2) / 3, abs=0.03)


@pytest.mark.parametrize(
    ("kernel", "k", "time"),
    [
        ("weibull", 8, 0.1),
        ("weibull", 8, 1e-3),
        ("gamma", 30, 2.0),
        ("weibull", 1, 1e-10),
        ("weibull", 8, 1e-9),
    ],
)
def test_an_early_event_under_a_steep_kernel_has_its_exact_likelihood(kernel, k, time):
    edge = Edge("top", "a", 1.0, k, 1.0, kernel)
    found = log_likelihood(DNSP("a", {"top": 0.03}, [edge]), EventSequence([time], "a", time), 8).per_event[0]
    assert found == pytest.approx(np.log(0.03 * edge.integral(time)), abs=0.01)


def test_sequences_of_one_name_have_their_own_random_numbers():
    events = EVERY_PART.simulate(20.0, seed=1)
    assert log_evidence(EVERY_PART, [events, events], 8) != 2 * log_evidence(EVERY_PART, events, 8)
    for method in ("filter", "mcmc"):
        first, second = np.split(
            predict_each(EVERY_PART, [events, events], method, 2).predicted_time.to_numpy(), 2
        )
        assert list(first) == list(predict_each(EVERY_PART, events, method, 2).predicted_time) != list(second)


@pytest.mark.parametrize(
    "terms", [[], [Renewal("a", [0, 1], {"a": [0.1, 0.1]})]], ids=["alone", "with renewal"]
)
def test_a_supercritical_model_warns_and_ends(terms, monkeypatch):
    monkeypatch.setattr("nsplightning.model.simulation.MAX_TRIGGERED", 20_000)
    monkeypatch.setattr("nsplightning.prediction.forecast.MAX_RUNAWAY", 20_000)
    model = hawkes(1.5, terms=terms)
    with (
        pytest.warns(FitWarning, match="supercritical"),
        pytest.raises(InputError, match=r"branching ratio of 1\.5"),
    ):
        model.simulate(100.0)
    with pytest.warns(FitWarning) as caught:
        forecast = EventStream(model).forecast(100.0, 20)
    assert forecast.cut_short == 1
    assert {"supercritical", "stopped"} <= {
        word.strip(":") for w in caught for word in str(w.message).split()
    }


def test_excited_counts_have_their_exact_mean():
    model = hawkes(0.6)
    exact = 0.5 / 0.4 * (5 - 0.6 * 0.1 / 0.4 * -np.expm1(-0.4 * 5 / 0.1))
    assert_close(EventStream(model).forecast(5.0, 20_000).counts(), exact, slack=0)
    assert model.mean_rates() == pytest.approx({"a": 1.25})


def test_little_support_widens_a_forecast():
    counts = (
        EventStream(DNSP("a", {}, [], {"a": 1.0}, support={"background": 4.0}))
        .forecast(20.0, 20_000)
        .counts()
    )
    assert_close(np.column_stack([counts, (counts - 20) ** 2]), [20, 20 + 20**2 / 4], slack=0)


def test_a_family_that_an_observed_event_began_is_a_marked_cluster():
    edges = [Edge("top", "b", 6.0, 1.0, 0.2), Edge("a", "a", 0.5, 1.0, 0.1)]
    model = DNSP("ab", {"top": 0.01}, edges, {"a": 0.01})
    events = EventSequence([10.0, 10.05, 10.1, 40.0, 70.0, 70.1, 70.2, 70.3], "aaaabbbb", 100.0)
    found = decluster(sample_posterior(model, events, 400))
    assert list(found.events.cluster) == [0, 0, 0, -1, 1, 1, 1, 1]
    expected = {"cause": ["observed", "hidden"], "node": ["a", "top"], "events": [3, 4]}
    pd.testing.assert_frame_equal(found.clusters[list(expected)], pd.DataFrame(expected), check_dtype=False)
    assert found.clusters.time[0] == 10.0
    assert list(found.events.hidden_probability) == [0] * 4 + [1] * 4


def test_the_chance_of_being_triggered_is_exact():
    model, events = hawkes(0.5), EventSequence([1.0, 1.2], "aa", 2.0)
    found = [decluster(sample_posterior(model, events, 200), seed).events for seed in range(20)]
    chance = 5 * np.exp(-2) / (5 * np.exp(-2) + 0.5)
    assert_close(
        [[f.triggered_probability[1], f.background_probability[0]] for f in found], [chance, 1 - chance]
    )


@pytest.mark.parametrize(("kernel", "k"), [("weibull", 1.0), ("lomax", 0.5)])
def test_tied_events_do_not_excite_each_other_and_excite_what_follows(kernel, k):
    edge = Edge("a", "a", 0.5, k, 0.01, kernel)
    model, events = DNSP("a", {}, [edge], {"a": 1.0}), EventSequence([1.0] * 1100 + [1.01], "a" * 1101, 2.0)
    assert log_evidence(model, events) == pytest.approx(model.log_joint(events, {}), abs=1e-3)
    stream = EventStream(model)
    stream.observe(1.0, "a")
    assert stream.intensity()["a"] == pytest.approx(1 + edge.intensity(1e-12), rel=1e-3)


def test_a_cycle_keeps_its_wall_clock_in_another_unit():
    model = DNSP("a", {}, [], terms=[Cycle("a", 86_400, np.eye(24)[9] / 600 + 1e-6, "America/Chicago")])
    events = model.simulate(1.712e9, 1.709e9)
    in_hours = log_evidence(model.in_unit(3600), events.in_unit(3600))
    assert in_hours - len(events) * np.log(3600) == pytest.approx(log_evidence(model, events))


def test_a_horizon_that_renewal_would_flood_is_refused():
    stream = EventStream(DNSP("a", {}, [], {"a": 1e-9}, terms=[Renewal("a", [0, 1], {"a": [1.0, 1.0]})]))
    stream.observe(1.0, "a")
    with pytest.raises(InputError, match="too many to simulate"):
        stream.forecast(1e8)
