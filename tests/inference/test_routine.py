"""The routine: its formula, its memory through every pass, and its simulation."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from nsplightning import (
    DNSP,
    Covariate,
    Edge,
    EventSequence,
    EventStream,
    InputError,
    Region,
    Renewal,
    Routine,
    Season,
    fit,
    log_evidence,
    predict_each,
    predict_next,
)
from nsplightning.diagnostics import residual_test
from nsplightning.events.conditions import Conditions, Series
from nsplightning.inference.predictable.term_steps import add_integrals
from nsplightning.model.branching import Branching
from nsplightning.model.draws import Draws
from nsplightning.model.moments import moments_of
from tests.cases import ROUTINE, WITH_ROUTINE, assert_close

SQUARE = Region.box(0, 2, 0, 1)
OWN = replace(ROUTINE, child="b", weights=[0.1, 0.2, 0.1], counted=["b"], gaps=[[3.2, 5.9]])
ALONE = DNSP("ab", {}, [], terms=[ROUTINE, OWN])
EXCITED = ALONE.replace(edges=[Edge("a", "b", 0.3, 1, 0.2)])
RENEWED = EXCITED.replace(terms=[ROUTINE, OWN, Renewal("b", [0, 0.3, 1], {"a": [0, 0.5, 0]})])
IN_SPACE = ALONE.replace(
    edges=[Edge("a", "b", 0.3, 1, 0.2, spread=0.1)],
    terms=[ROUTINE.scaled(0.5), OWN.scaled(0.5)],
    region=SQUARE,
)
MODELS = pytest.mark.parametrize(
    "model", [EXCITED, RENEWED, WITH_ROUTINE, IN_SPACE], ids=["excited", "renewed", "hidden", "space"]
)


def plain_rates(routine, events, cells):
    """Cell by cell, as the manual gives the formula."""
    scales = np.array([*routine.scales, np.inf])
    seen, due, rates = np.zeros(len(scales)), np.zeros(len(scales)), []
    for start in routine.anchor + routine.step * np.asarray(cells):
        end, middle = start + routine.step, np.array([start + routine.step / 2])
        shape = np.exp(sum(f.log_at(middle, middle)[0] for f in (*routine.seasons, *routine.covariates)))
        ratios = (1 + seen) / (1 + due)
        rates.append(shape * np.dot(routine.weights, [1, *ratios[:-1]]))
        lost = sum(max(min(end, b) - max(start, a), 0) for a, b in routine.gaps)
        exposure = shape * (end - max(start, events.start) - lost)
        count = sum(
            start <= time < end
            and kind in (routine.counted or "ab")
            and not any(a < time <= b for a, b in routine.gaps)
            for time, kind in zip(events.times, events.types, strict=True)
        )
        seen = np.exp(-routine.step / scales) * seen + [
            *np.minimum(count, 1 + 3 * exposure * ratios[1:]),
            count,
        ]
        due = np.exp(-routine.step / scales) * due + exposure
    return np.array(rates)


@pytest.mark.parametrize("routine", [ROUTINE, OWN], ids=["all types", "one type, with a gap"])
def test_rates_and_integrals_are_those_of_the_plain_formula(routine):
    burst = np.linspace(8.0, 8.4, 30)
    times = np.sort(np.append(EXCITED.simulate(20.0, start=0.1).times, burst))
    events = EventSequence(times, np.resize(list("abb"), len(times)), 20.0, start=0.1)
    moments, gaps = moments_of(events, "ab")
    rates = plain_rates(routine, events, range(40))
    np.testing.assert_allclose(routine.rate(moments, gaps)[:-1], rates[(times // 0.5).astype(int)])
    whole = 0.5 * rates.sum() - 0.1 * rates[0]
    assert routine.integral(moments, gaps).sum() == pytest.approx(whole)
    assert routine.compensator(moments.pick(slice(1)), np.array([19.9]))[0] == pytest.approx(whole)
    # Looking ahead from the midst of the burst sees a silence, though the log goes on.
    row, leads = int(np.searchsorted(times, 8.2)), np.linspace(0, 11, 500)
    silent, now = plain_rates(routine, events.part(0, row), range(40)), times[row - 1]
    areas = np.interp(now + leads, np.arange(41) / 2, np.append(0, silent.cumsum() / 2))
    np.testing.assert_allclose(routine.integral(moments.pick([row]), leads), areas - areas[0], atol=1e-9)


@pytest.mark.parametrize("routine", [ROUTINE, OWN, replace(ROUTINE, weights=[0.7, 0, 0])])
def test_its_compiled_integrals_are_its_own(routine):
    moments = moments_of(EXCITED.simulate(20.0, start=0.1), "ab")[0].pick((slice(None), None))
    leads = np.append(
        np.geomspace(1e-6, 1e5, 60), np.linspace(0.01, 3, 40)
    )  # past the furthest, and unsorted
    found = np.zeros((len(moments.now), len(leads)))
    add_integrals(routine._steps_ahead(moments, leads.max()), leads, found)
    np.testing.assert_allclose(found, routine.integral(moments, leads), rtol=1e-8)


def test_an_incident_hardly_lifts_the_level_and_a_lasting_change_does():
    routine = Routine("a", 1.0, [0.0, 1.0, 0.0, 0.0], scales=[10.0, 40.0, 160.0])
    model, usual = DNSP("a", {}, [], terms=[routine]), np.arange(0.5, 1000)

    def level_after(times):
        log = EventSequence([*usual, *times], "a" * (1000 + len(times)), times[-1] + 1)
        return EventStream.from_events(model, log).intensity()["a"]

    assert level_after(np.linspace(1000, 1001.9, 200)) < 2
    assert level_after(np.arange(1000, 1100, 0.1)) == pytest.approx(10, rel=0.15)


@MODELS
def test_simulations_have_the_models_own_law(model):
    logs = [model.simulate(60.0, seed=seed) for seed in range(8)]
    if model.spatial:
        moments = [moments_of(log, "ab") for log in logs]
        expected = sum(model.terms[0].integral(*own).sum() for own in moments) * SQUARE.area
        assert abs(sum((log.types == "a").sum() for log in logs) - expected) < 4 * np.sqrt(expected)
    else:
        predictions = predict_each(model, logs, num_samples=64, within_window=True)
        assert residual_test(predictions).p_value > 0.001
    if not model.hidden:
        window = logs[0].window(17.3, 41.0)
        assert log_evidence(model, window) == pytest.approx(
            model.log_joint(window, {}), abs=0.02 if model.spatial else 1e-6
        )


@pytest.mark.parametrize("model", [EXCITED, RENEWED, IN_SPACE], ids=["excited", "renewed", "space"])
@pytest.mark.parametrize("count", [1, 25], ids=["after a lull", "after a rush"])
def test_paths_from_a_stream_have_the_routines_own_rate(model, count):
    """Type a has the routine alone. Its count less the routine's integral along the path has a mean of 0."""
    places = {"locations": np.full((count, 2), 0.5), "region": SQUARE} if model.spatial else {}
    past = EventSequence(np.linspace(0.1, 2.1, count), "b" * count, 2.2, **places)
    stream, paths, area = EventStream.from_events(model, past), 300, SQUARE.area if model.spatial else 1
    assert_close(stream.forecast(0.3, 20_000).counts("a"), 0.3 * stream.intensity()["a"])
    start, rng = stream._present.past.moment, np.random.default_rng(0)
    branching = Branching(model, model.terms, rng, start, 10.0, paths, 10_000, model.region)
    drawn, expected = branching.run(Draws.join([], spatial=model.spatial)).draws, 0.0
    for path in range(paths):
        times = [*past.times, *np.sort(drawn.times[drawn.paths == path])]
        window = EventSequence(times, "a" * len(times), 10.0).window(2.2, 10.0)
        expected += area * model.terms[0].integral(*moments_of(window, "ab")).sum()
    assert abs((drawn.kinds == 0).sum() - expected) < 4 * np.sqrt(expected)


@pytest.mark.parametrize("method", ["filter", "mcmc"])
def test_a_prediction_sees_nothing_of_its_target_or_later(method):
    events = WITH_ROUTINE.simulate(30.0)
    tied = np.full(9, events.times[19])
    other = EventSequence([*events.times[:20], *tied, 29.0], [*events.types[:20], *"b" * 10], 30.0)
    first, second = (
        predict_each(WITH_ROUTINE, log, method, 8)["predicted_time"][:20] for log in (events, other)
    )
    np.testing.assert_allclose(first, second, rtol=1e-9)


def test_looking_ahead_from_each_event_agrees_with_the_next_events_law():
    events = RENEWED.simulate(30.0)
    predicted = predict_each(RENEWED, events)["predicted_time"]
    for count in (1, 12, 30):
        law = predict_next(RENEWED, events.part(0, count, end=events.times[count - 1]))
        assert predicted[count - 1] - events.times[count - 1] == pytest.approx(law.mean_gap, rel=5e-3)


@MODELS
def test_a_stream_keeps_its_level_through_a_file_and_in_any_steps(model, tmp_path):
    events, stream = model.simulate(20.0), EventStream(model, 16, start=0.0)
    for row in range(len(events)):
        event = events.part(row, row + 1)
        stream.advance((stream.time + event.times[0]) / 2)
        stream.extend(event.times, event.types, locations=event.locations)
        if row == 10:
            stream.save(tmp_path / "stream.npz")
            stream = pickle.loads(pickle.dumps(EventStream.load(tmp_path / "stream.npz")))
    stream.advance(20.0)
    whole = EventStream.from_events(model, events, 16)
    assert stream.log_evidence == pytest.approx(whole.log_evidence, abs=3.0 if model.hidden else 1e-3)
    if not model.hidden:
        assert stream.intensity() == pytest.approx(whole.intensity(), rel=1e-6)


def test_a_routine_survives_its_file_and_a_change_of_unit(tmp_path):
    EXCITED.save(tmp_path / "model.json")
    assert DNSP.load(tmp_path / "model.json").terms == EXCITED.terms
    events = EXCITED.simulate(30.0)
    slower = log_evidence(EXCITED.in_unit(4.0), events.in_unit(4.0)) - len(events) * np.log(4)
    assert slower == pytest.approx(log_evidence(EXCITED, events))


def test_seasons_follow_the_wall_clock_and_take_later_holidays_and_covariates():
    nine, noon = 1_720_101_600.0, 1_704_132_000.0  # in Chicago, on 4 July and 1 January 2024
    day = Season(86_400, [np.log(1 + np.arange(24.0))], holidays=[19_723], holiday_logs=[0.0] * 24)
    rain = Covariate("rain", [nine - 7200, nine - 3600], [1.0], np.log(2), bounds=[0, 3])
    routine = Routine("a", 1800, [1.0], seasons=[day], covariates=[rain], timezone="America/Chicago")
    np.testing.assert_allclose(routine.at(np.array([nine, nine - 7200, noon])), [10, 16, 1])
    later = routine.given(
        Conditions(holidays=[19_908], covariates=[Series("rain", [nine, nine + 3600], [9.0])])
    )
    np.testing.assert_allclose(later.at(np.array([nine, nine - 7200, nine - 3600])), [8, 2, 1])
    assert later.covariates[0].covers(nine, nine + 3600) and not later.covariates[0].covers(
        nine - 1, nine + 1
    )


def test_training_learns_a_routines_weights():
    true = DNSP("a", {}, [], terms=[Routine("a", 1.0, [1.0, 0.7], [8.0])])
    start = true.replace(terms=[Routine("a", 1.0, [3.0, 0.1], [8.0])])
    learned = fit(true.simulate(1500.0), init=start, steps=200)
    assert learned.terms[0].weights[1] == pytest.approx(0.7, abs=0.15)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"weights": [1.0]}, "one fewer than its weights"),
        ({"scales": [2, 1]}, "rising"),
        ({"gaps": [[2, 1]]}, "in order"),
        ({"counted": ["c"]}, "not observed"),
        ({"seasons": [{"period": 1, "logs": [[0], [0, 0]]}]}, "differ in length"),
        ({"seasons": [{"period": 1, "logs": [0]}]}, "as a list"),
        ({"covariates": [{"name": "x", "times": [0], "values": [1], "effect": 1}]}, "one time more"),
        ({"covariates": [{"name": "x", "times": [0, 1], "values": ["wet"], "effect": 1}]}, "finite number"),
    ],
)
def test_bad_routines_are_refused(change, message):
    spec = ALONE.to_dict()
    with pytest.raises(InputError, match=message):
        DNSP.from_dict(spec | {"routines": [spec["routines"][0] | change, spec["routines"][1]]})
