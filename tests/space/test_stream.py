import numpy as np
import pytest

from nsplightning import DNSP, Edge, EventStream, InputError, Region
from nsplightning.inference.filtering.evidence import filter_terms
from tests.space.ahead import BOTH, MODELS, REGION

each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


def feed(stream, events):
    return stream.extend(events.times, events.types, events.magnitudes, locations=events.locations)


@each_model
def test_a_stream_agrees_with_the_batch_filter(model):
    events = model.simulate(140.0, 100.0, seed=1)
    terms = filter_terms(model, events, 64, 3)[0]
    stream = EventStream(model, 64, 3, start=100.0)
    first = stream.observe(
        events.times[0],
        events.types[0],
        None if events.magnitudes is None or np.isnan(events.magnitudes[0]) else events.magnitudes[0],
        location=events.locations[0],
    )
    found = [first, *feed(stream, events.part(1, 10)), *feed(stream, events.part(10, len(events)))]
    stream.advance(events.end)
    assert found == pytest.approx(terms[:-1], rel=1e-5, abs=1e-5)
    assert stream.log_evidence == pytest.approx(terms.sum(), rel=1e-6)
    later = events.window(125.0, 140.0)
    expected = filter_terms(model, later, 64, 3)[0].sum()
    assert EventStream.from_events(model, later, 64, 3).log_evidence == pytest.approx(expected, rel=1e-6)


@each_model
def test_a_restored_stream_goes_on_exactly_and_questions_change_nothing(model, tmp_path):
    events = model.simulate(45.0, 5.0, seed=2)
    before, after = events.window(5.0, 25.0), events.window(25.0, 45.0)
    stream = EventStream.from_events(model.replace(region=None), before, 64)
    stream.save(tmp_path / "stream.npz")
    restored = EventStream.load(tmp_path / "stream.npz")
    assert restored.region == REGION
    assert stream.forecast(2.0, 20).catalogs().equals(restored.forecast(2.0, 20).catalogs())
    stream.intensity(), stream.next_event()
    assert feed(stream, after).tolist() == feed(restored, after).tolist()
    assert (stream.log_evidence, stream.intensity()) == (restored.log_evidence, restored.intensity())


@each_model
def test_the_intensity_and_the_next_event_agree_with_simulated_continuations(model):
    events = model.simulate(20.0, seed=4)
    stream = EventStream.from_events(model, events, 128)
    law, rate, paths = stream.next_event(), sum(stream.intensity().values()), 1500
    assert -np.log(law.survival(1e-3 / rate)) == pytest.approx(1e-3, rel=0.02)
    gaps = law.quantile([0.2, 0.5, 0.8])
    first = stream.forecast(gaps[-1], paths).catalogs().groupby("catalog").first()
    shares = [(first["time"] <= 20.0 + gap).sum() / paths for gap in gaps]
    assert shares == pytest.approx([0.2, 0.5, 0.8], abs=4 * 0.5 / paths**0.5)


def test_the_next_event_of_a_poisson_process_is_exponential():
    model = DNSP(["a", "b"], {}, [], {"a": 0.1, "b": 0.4}, region=Region.box(0, 2, 0, 3))
    law = EventStream(model, start=2e4).next_event()
    assert (law.mean_gap, law.quantile(0.5)) == pytest.approx((1 / 3, np.log(2) / 3), rel=1e-6)
    assert law.survival([-1.0, 1.0, 10.0, np.inf]) == pytest.approx([1, np.exp(-3), np.exp(-30), 0])
    assert law.type_probability == pytest.approx({"a": 0.2, "b": 0.8})


@pytest.mark.parametrize(
    ("times", "types", "places", "message"),
    [
        ([11, 12], "aa", None, "Pass each event's place"),
        ([11, 12], "aa", [(1, 1), (9, 9)], "outside"),
        ([11, 12], "aa", [(1, 1), (1, np.nan)], "row 1"),
        ([11, 12], "aa", [(1, 1)], "1 locations"),
        ([11, 12], "az", [(1, 1), (1, 1)], "unknown type"),
        ([9, 12], "aa", [(1, 1), (1, 1)], "in order"),
    ],
)
def test_bad_input_changes_nothing(times, types, places, message):
    stream, twin = (EventStream.from_events(BOTH, BOTH.simulate(10.0), 32) for _ in range(2))
    with pytest.raises(InputError, match=message):
        stream.extend(times, types, locations=places)
    assert stream.extend([], []).size == 0
    assert stream.observe(11, "a", location=(1, 1)) == twin.observe(11, "a", location=(1, 1))


def test_what_does_not_suit_a_stream_is_refused():
    thomas = DNSP(["a"], {"top": 1.0}, [Edge("top", "a", 3, spread=0.1)], region=REGION)
    plain = DNSP(["a"], {}, [], {"a": 1.0})
    for message, attempt in {
        "point patterns": lambda: EventStream.from_events(thomas, thomas.simulate()),
        "has no times": lambda: EventStream.from_events(BOTH, thomas.simulate()),
        "has no places": lambda: EventStream.from_events(BOTH, plain.simulate(3.0)),
        "Pass a region": lambda: EventStream(BOTH.replace(region=None)),
        "has no space": lambda: EventStream(plain).forecast(1.0, 5).catalogs(),
    }.items():
        with pytest.raises(InputError, match=message):
            attempt()
