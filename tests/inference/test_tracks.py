"""The assumed-density filter. It is approximate, so its errors have stated bounds; but its law is exact."""

import json
import pickle
from copy import deepcopy

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import simpson

from nsplightning import (
    DNSP,
    Edge,
    EventSequence,
    EventStream,
    GammaRate,
    InputError,
    Region,
    log_evidence,
    log_likelihood,
    predict_each,
    predict_next,
)
from tests.cases import (
    CASES,
    EVERY_PART,
    HEAVY_TAILS,
    NO_HIDDEN,
    STANDARD_ERRORS,
    THREE_LAYERS,
    WITH_ROUTINE,
    events_of,
    model_of,
    simulated,
)
from tests.runs import nsp

INCIDENTS = DNSP(
    "a", {"top": 0.02}, [Edge("top", "a", 30, 2, 0.3, "gamma")], {"a": 1.0}, productivity={"top": 4}
)
CHAINS = DNSP(
    "abcdefgh",
    {"up": 0.1, "down": GammaRate(3.0, 30.0)},
    [
        Edge(top, kind, 1.0, 4.0 + i, 0.3 + 0.1 * i)
        for top, order in (("up", "abcdef"), ("down", "hgfedc"))
        for i, kind in enumerate(order)
    ],
    dict.fromkeys("abcdefgh", 0.05),
)
MODELS = {
    "k below 1": HEAVY_TAILS,
    "three layers": THREE_LAYERS,
    "every part": EVERY_PART,
    "incidents": INCIDENTS,
    "sharp chains": CHAINS,
}
# As docs/tracks.md states them: nats an event, the share of the mean wait, and any chance.
SHALLOW_BOUNDS, DEEP_BOUNDS = (0.03, 0.06, 0.02), (0.2, 0.35, 0.12)
FORECAST_BOUND = 0.25  # of the mean count, from the middle of a cluster
EACH_MODEL = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


def mid_cluster(model):
    """Events up to the middle of their densest run, where the hidden events matter most."""
    events = model.simulate(200.0, seed=1)
    last = int(np.argmin(events.times[6:] - events.times[:-6])) + 3
    return events.part(0, last + 1, end=events.times[last])


@pytest.mark.parametrize("name", CASES)
def test_it_is_close_to_the_exact_cases(name):
    model, exact = model_of(name), CASES[name]["next_event"]
    error = log_evidence(model, events_of(name), method="adf") - CASES[name]["log_evidence"]
    law = predict_next(model, events_of(name, closed=True), "adf")
    chances = [*law.survival([0.5, 2.0, 10.0]), *law.type_probability.values()]
    exact_chances = [*exact["survival"].values(), *exact["type_probability"].values()]
    nats, wait, chance = DEEP_BOUNDS if len(model.hidden) > len(model.tops) else SHALLOW_BOUNDS
    assert abs(error) / len(events_of(name)) < nats
    assert law.mean_gap == pytest.approx(exact["mean_gap"], rel=wait)
    assert chances == pytest.approx(exact_chances, abs=chance)


@EACH_MODEL
def test_the_density_integrates_to_1_and_is_the_predicted_law(model):
    stream = EventStream.from_events(model, mid_cluster(model), method="adf")
    law, now, before = stream.next_event(), stream.time, stream.log_evidence
    gaps, survival, rates = np.geomspace(1e-9, 1e3, 801), [], []
    for gap in gaps:
        stream.advance(now + gap)
        survival.append(np.exp(stream.log_evidence - before))
        rates.append(list(stream.intensity().values()))
    by_type = simpson(np.transpose(rates) * survival * gaps, x=np.log(gaps))
    assert by_type.sum() == pytest.approx(1, abs=0.002)
    # Predictions read their rows at the nearest tabulated age, which errs by up to 2% of a point's hazard.
    assert list(law.type_probability.values()) == pytest.approx(by_type, abs=0.01)
    assert law.survival(gaps) == pytest.approx(survival, abs=0.01)
    assert law.mean_gap == pytest.approx(simpson(survival * gaps, x=np.log(gaps)), rel=0.02)


@EACH_MODEL
def test_on_simulated_data_it_is_calibrated_and_just_below_the_true_likelihood(model):
    sequences = simulated(model, 16, 200.0)
    count = sum(map(len, sequences))
    gains = [log_evidence(model, one, method="adf") - log_evidence(model, one, 512) for one in sequences]
    error = np.std(gains, ddof=1) * np.sqrt(len(gains))
    assert -0.02 * count < sum(gains) < STANDARD_ERRORS * error < 0.02 * count
    ranks = predict_each(model, sequences, "adf", within_window=True, quantiles=())["rank"]
    assert stats.kstest(ranks, "uniform").pvalue > 1e-3


@pytest.mark.parametrize("model", [EVERY_PART.replace(lead_in=5), WITH_ROUTINE, CHAINS])
def test_every_way_in_gives_the_same_answer_whatever_the_seed(model):
    log = model.simulate(200.0, seed=2)
    events = log.window(50.0, 200.0)
    scores, frame = log_likelihood(model, events, method="adf"), predict_each(model, events, "adf", 7, seed=3)
    assert scores.total == pytest.approx(log_evidence(model, events, 1, seed=4, method="adf"))
    assert scores.total == pytest.approx(EventStream.from_events(model, events, method="adf").log_evidence)
    assert frame.log_likelihood.to_numpy() == pytest.approx(scores.per_event[1:])
    now, last = events.times[-2], frame.iloc[-1]
    law = predict_next(model, events.part(0, len(events) - 1, end=now), "adf")
    assert last.predicted_time - now == pytest.approx(law.mean_gap, rel=0.005)
    assert last["quantile_0.5"] - now == pytest.approx(law.quantile(0.5), rel=0.005)
    assert last["rank"] == pytest.approx(1 - law.survival(last.time - now), abs=0.01)


def test_with_no_hidden_node_it_is_the_exact_filter():
    events = NO_HIDDEN.simulate(100.0)
    assert log_evidence(NO_HIDDEN, events, method="adf") == log_evidence(NO_HIDDEN, events)
    assert predict_each(NO_HIDDEN, events, "adf").equals(predict_each(NO_HIDDEN, events))


@EACH_MODEL
def test_its_forecasts_follow_its_own_law_and_are_near_those_of_many_particles(model):
    events, paths = mid_cluster(model), 4000
    ours, theirs = (EventStream.from_events(model, events, 4000, method=name) for name in ("adf", "filter"))
    quiet = 1 - ours.forecast(ours.next_event().quantile(0.5), paths).probability_at_least(1)
    assert abs(quiet - 0.5) < STANDARD_ERRORS * 0.5 / np.sqrt(paths)
    counts = [stream.forecast(3.0, paths).counts() for stream in (ours, theirs)]
    assert counts[0].mean() == pytest.approx(counts[1].mean(), rel=FORECAST_BOUND)


def test_a_stored_stream_goes_on_exactly_and_asking_changes_nothing(tmp_path):
    events = EVERY_PART.simulate(200.0, seed=5)
    early, late = events.part(0, 60, end=events.times[59]), events.part(60, len(events))
    stream, untouched = (EventStream.from_events(EVERY_PART, early, method="adf") for _ in range(2))
    stream.intensity(), stream.next_event(), stream.forecast(1.0, 10)
    stream.save(tmp_path / "stream.npz")
    assert json.loads(str(np.load(tmp_path / "stream.npz")["header"]))["format_version"] == 4
    expected = untouched.extend(late.times, late.types, late.magnitudes)
    copies = [EventStream.load(tmp_path / "stream.npz"), pickle.loads(pickle.dumps(stream)), deepcopy(stream)]
    for other in (*copies, stream):
        assert np.array_equal(other.extend(late.times, late.types, late.magnitudes), expected)


@pytest.mark.parametrize("model", [THREE_LAYERS, INCIDENTS, CHAINS])
def test_events_that_the_model_does_not_expect_get_finite_answers(model):
    times = [0.0, *[1.0] * 300, *np.linspace(2, 2.001, 300), 1e6, 1e6 + 1e-9]
    events = EventSequence(times, np.resize(model.observed, len(times)), 2e6)
    assert np.isfinite(predict_each(model, events, "adf").select_dtypes("number")).all(axis=None)
    assert np.isfinite(EventStream.from_events(model, events, method="adf").forecast(1.0, 10).counts()).all()
    assert log_evidence(model, EventSequence([], [], 5.0), method="adf") == pytest.approx(
        log_evidence(model, EventSequence([], [], 5.0))
    )


def test_rival_tracks_keep_the_variance_of_their_number():
    """Two close events have one cause or two, or are routine. The particles know the chance of each."""
    model = DNSP("a", {"top": 0.05}, [Edge("top", "a", 5.0, 1.0, 5.0)], {"a": 0.02})
    events = EventSequence([50.0, 52.0], "aa", 52.0)
    ours, theirs = (EventStream.from_events(model, events, 20_000, method=name) for name in ("adf", "filter"))
    present, particles = (
        1 - ours._present.filter.arrays()["tracks"]["absent"],
        theirs._present.filter.run.particles,
    )
    variance = np.cov(particles.top_count[:, 0], aweights=particles.weight)
    assert len(present) == 2 and (present * (1 - present)).sum() == pytest.approx(variance, rel=0.1)


def test_a_top_node_for_each_of_many_types():
    types = [f"t{i}" for i in range(120)]
    edges = [Edge(f"top {kind}", kind, 3.0, 1.0, 1.0) for kind in types]
    model = DNSP(types, {edge.parent: 0.02 for edge in edges}, edges, dict.fromkeys(types, 0.02))
    events = model.simulate(100.0)
    alone = 0.0  # The types are independent, so particles can follow each by itself.
    single = DNSP("a", {"top": 0.02}, [Edge("top", "a", 3.0, 1.0, 1.0)], {"a": 0.02})
    for kind in types:
        times = events.times[events.types == kind]
        alone += log_evidence(single, EventSequence(times, "a" * len(times), 100.0), 1000)
    assert log_evidence(model, events, method="adf") == pytest.approx(alone, abs=0.02 * len(events))


def test_what_it_cannot_do_is_refused():
    events, region = HEAVY_TAILS.simulate(10.0), Region.box(0, 1, 0, 1)
    with pytest.raises(InputError, match="filter, adf"):
        log_evidence(HEAVY_TAILS, events, method="mcmc")
    with pytest.raises(InputError, match="has no filter"):
        predict_each(HEAVY_TAILS, events, "adf", procedure="paper")
    edges = [Edge("top", "mid", 2.0, 1.0, 1.0, spread=0.1), Edge("mid", "a", 2.0, 1.0, 1.0, spread=0.1)]
    in_space = DNSP("a", {"top": 1.0}, edges)
    placed = in_space.simulate(3.0, region=region)
    thomas = DNSP("a", {"top": 5.0}, [Edge("top", "a", 3.0, spread=0.1)])
    with pytest.raises(InputError, match="point patterns"):
        log_evidence(thomas, thomas.simulate(region=region), method="adf")
    for ask in (log_evidence, log_likelihood, predict_each, predict_next, EventStream.from_events):
        with pytest.raises(InputError, match="several hidden layers in space"):
            ask(in_space, placed, method="adf")


def test_the_commands_take_the_method(in_tmp):
    INCIDENTS.save("model.json")
    events = INCIDENTS.simulate(300.0)
    pd.DataFrame({"time": events.times, "type": events.types}).to_csv("events.csv", index=False)
    given = ["model.json", "events.csv", "--method=adf", "--data.start=0"]
    nsp("score", *given, "--output=scores.json")
    scores = json.loads((in_tmp / "scores.json").read_text())
    assert "poisson" in scores["filter_minus"]
    expected = predict_each(INCIDENTS, events, "adf").log_likelihood.mean()
    assert scores["methods"]["adf"]["log_likelihood"] == pytest.approx(expected)
    for command, column in (("forecast", "next_mean"), ("backtest", "count_mean")):
        for samples in (1, 2):  # which would change the answer of particles
            options = ["--horizon=60", f"--num_samples={samples}", f"--output={command}{samples}.csv"]
            nsp(command, *given, *options)
        assert pd.read_csv(f"{command}1.csv")[column].equals(pd.read_csv(f"{command}2.csv")[column])
