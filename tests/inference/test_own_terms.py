"""Terms from a user's own file, and the clock of a trend."""

import ast
from dataclasses import dataclass, replace

import numpy as np
import pytest

from nsplightning import (
    DNSP,
    Cycle,
    Edge,
    EventSequence,
    EventStream,
    InputError,
    Region,
    Renewal,
    Routine,
    Term,
    Trend,
    fit,
    log_evidence,
    predict_each,
    predict_next,
)
from nsplightning.diagnostics import residual_test
from tests.test_docs import blocks


def manuals_class(name):
    (block,) = (block for block in blocks("extending.md", "python") if f"class {name}" in block)
    kept = [s for s in ast.parse(block).body if isinstance(s, ast.Import | ast.ImportFrom | ast.ClassDef)]
    names = {"__name__": __name__}
    exec(compile(ast.Module(kept, []), "extending.md", "exec"), names)
    return names[name]


Doubling = manuals_class("Doubling")
DATES = tuple(range(3, 120, 4))


class Lifted(Cycle):
    def at(self, time):
        return super().at(time) + 3.0

    def cumulative(self, time):
        return super().cumulative(time) + 3.0 * time


class Tripled(Renewal):
    def rate(self, at, lead):
        return 3 * super().rate(at, lead)

    def integral(self, at, lead):
        return 3 * super().integral(at, lead)


TERMS = [
    Doubling("a", 4.0, DATES),
    Lifted("a", 5.0, [0, 4, 1]),
    Tripled("a", [0, 0.2, 1], {"a": [0, 2, 0.5]}),
]


def model_with(term, **more):
    edges = [Edge("a", "b", 0.3, 1, 0.1, spread=0.05 if more else 0.0)]
    return DNSP("ab", {}, edges, {"a": 0.2}, terms=[term], **more)


@pytest.mark.parametrize("term", TERMS, ids=lambda term: term.name)
def test_a_term_simulates_filters_predicts_saves_and_changes_unit(term, tmp_path):
    model = model_with(term)
    events = model.simulate(100.0)
    assert log_evidence(model, events) == pytest.approx(model.log_joint(events, {}), abs=1e-6)
    predictions = predict_each(model, events)
    assert residual_test(predictions).p_value > 0.001
    law = predict_next(model, events.part(0, 50, end=events.times[49]))
    assert events.times[49] + law.mean_gap == pytest.approx(predictions["predicted_time"][49], abs=2e-3)
    model.save(tmp_path / "model.json")
    assert DNSP.load(tmp_path / "model.json").terms == (term,)
    in_weeks = log_evidence(model.in_unit(7.0), events.in_unit(7.0)) - len(events) * np.log(7)
    if not isinstance(term, Lifted):  # whose added rate is no field
        assert in_weeks == pytest.approx(log_evidence(model, events))


@pytest.mark.parametrize("space", [{}, {"region": Region.box(0, 1, 0, 1)}], ids=["time", "space"])
def test_the_doubling_rate_is_learned_and_forecast(space):
    true = model_with(Doubling("a", 4.0, DATES), **space).replace(background={})
    events = true.simulate(102.0)
    assert log_evidence(true, events) == pytest.approx(true.log_joint(events, {}), abs=0.1)
    learned = fit(events, init=true.replace(terms=[Doubling("a", 1.0, DATES)]), steps=120)
    assert learned.terms[0].level == pytest.approx((events.types == "a").sum() / 127, rel=0.02)
    stream = EventStream.from_events(true, events)
    for mean in (4.0, 8.0):
        assert abs(stream.forecast(1.0, 1000).counts("a").mean() - mean) < 4 * np.sqrt(mean / 1000)
        stream.advance(stream.time + 1)


def test_the_doubling_rate_stands_beside_hidden_causes():
    model = DNSP("a", {"top": 0.1}, [Edge("top", "a", 5, 1, 0.2)], terms=[Doubling("a", 4.0, DATES)])
    predictions = predict_each(model, model.simulate(120.0), num_samples=64)
    assert residual_test(predictions).p_value > 0.001


def test_unusable_terms_are_refused():
    class Halved(Cycle):
        def at(self, time):
            return super().at(time) / 2

    @dataclass(frozen=True)
    class Hiding(Doubling):
        rate: float = 1.0

    @dataclass(frozen=True)
    class Bare(Term):
        level: float

    class Steeper(Routine):
        def rate(self, at, lead):
            return 2 * super().rate(at, lead)

        def integral(self, at, lead):
            return 2 * super().integral(at, lead)

    class Later(Edge):
        def intensity(self, delay):
            return super().intensity(delay - 1)

    with pytest.raises(InputError, match=r"replaces Edge\.intensity"):
        DNSP("a", {"top": 1}, [Later("top", "a", 1, 1, 1)])
    for term, message in [
        (Steeper("a", 1, [1]), "would ignore"),
        (Halved("a", 1, [1]), "its own integral"),
        (Bare("a", 1), "its own integral"),
        (Hiding("a", 1, DATES), "Rename it"),
    ]:
        with pytest.raises(InputError, match=message):
            model_with(term)
    with pytest.raises(InputError, match="finite number"):
        Doubling("a", 1, ["2024-01-01"])
    with pytest.raises(InputError, match="import the file"):
        DNSP.from_dict({"observed": ["a"], "tripling": []})


@pytest.mark.parametrize("power", [-1.0, 1.1])
def test_a_trend_keeps_its_clock_whenever_the_log_or_the_stream_begins(power):
    trend = Trend("a", 5.0, 20.0, power, origin=1000.0)
    model = DNSP("a", {}, [], {"a": 0.01}, terms=[trend])
    log = model.simulate(1050.0, start=1000.0)
    earlier = EventSequence([900.0, 950.0, *log.times], "a" * (len(log) + 2), log.end, start=600.0)
    from_zero = EventStream(model)
    from_zero.extend(log.times, log.types)
    from_zero.advance(log.end)
    for stream in (EventStream.from_events(model, log), EventStream.from_events(model, earlier), from_zero):
        assert stream.intensity()["a"] == pytest.approx(0.01 + 5 * 3.5**-power)
    assert log_evidence(model, earlier) == pytest.approx(model.log_joint(earlier, {}))
    assert log_evidence(model, earlier) == pytest.approx(log_evidence(model, log) + 2 * np.log(0.01) - 4)
    assert predict_each(model, earlier)["predicted_time"][1] == pytest.approx(989.5, abs=1.5)
    assert model.simulate(1050.0, start=600.0).window(600.0, 1000.0).times.size < 15
    restarted = model.replace(terms=[replace(trend, origin=None)])
    assert list(model.simulate(50.0).times) == list(restarted.simulate(50.0).times)


def test_a_sharp_delay_with_many_waiting_parents_stays_exact():
    model = DNSP("a", {}, [Edge("a", "a", 0.7, 1280.0, 100.0)], {"a": 8.0})
    events = model.simulate(330.0)
    assert len(events.window(230.0, 330.0)) > 1500
    assert log_evidence(model, events) == pytest.approx(model.log_joint(events, {}), abs=0.1)
    stream = EventStream.from_events(model, events)
    assert stream.log_evidence == pytest.approx(log_evidence(model, events))
