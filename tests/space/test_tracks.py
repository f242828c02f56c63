"""The assumed-density filter in space and time, within the bounds that docs/tracks.md states."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from lightning.pytorch import Trainer
from scipy import stats

from nsplightning import (
    DNSP,
    Edge,
    EventSequence,
    EventStream,
    GammaRate,
    NSPModule,
    Region,
    log_evidence,
    log_likelihood,
    predict_each,
)
from nsplightning.callbacks import BudgetCurves
from nsplightning.datamodules import CustomDataModule
from nsplightning.inference.filtering.sizing import quickest_method
from nsplightning.inference.tracks import start
from nsplightning.training.space_scores import score_test
from tests.cases import STANDARD_ERRORS, simulated
from tests.inference.test_tracks import SHALLOW_BOUNDS
from tests.runs import nsp
from tests.space.ahead import BOTH, HIDDEN
from tests.space.halo import with_halos
from tests.space.test_hidden import CASES, NOTCHED, case_of
from tests.space.test_population import populated
from tests.space.test_stream import feed

SQUARE = Region.box(0, 1, 0, 1)
CLUSTERS = DNSP("a", {"top": 1.0}, [Edge("top", "a", 6, 1, 1.0, spread=0.1)], {"a": 2.0}, region=SQUARE)
UNEVEN = DNSP(
    "ab",
    {"small": 1.0, "large": GammaRate(4.0, 8.0)},
    [
        Edge("small", "a", 2, 0.7, 0.3, spread=0.05),
        Edge("large", "a", 6, 2, 1.0, spread=0.08),
        Edge("large", "b", 3, 1, 0.5, spread=0.12),
    ],
    {"a": 1.0, "b": 0.5},
    productivity={"large": 1.5},
    region=NOTCHED,
)
MODELS = {"clusters": CLUSTERS, "uneven": UNEVEN, "mixtures": with_halos(CLUSTERS)}
MODELS |= {f"a population of {what}": populated(CLUSTERS, what, SQUARE) for what in ("children", "causes")}
each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


def mid_cluster(model):
    """Events up to the middle of their densest run, where the hidden events matter most."""
    events = model.simulate(12.0, seed=1)
    last = int(np.argmin(events.times[6:] - events.times[:-6])) + 3
    return events.part(0, last + 1, end=events.times[last])


def test_it_is_close_to_the_exact_case():
    model, events = case_of("space_and_time")
    error = log_evidence(model, events, method="adf") - CASES["space_and_time"]["log_evidence"]
    assert abs(error) / len(events) < SHALLOW_BOUNDS[0]


@each_model
def test_the_intensity_integrates_to_the_rate_of_silence(model):
    """So the score is an honest likelihood. The region's outline is near most clusters."""
    stream, cells = EventStream.from_events(model, mid_cluster(model), method="adf"), 24
    step, rate, centres = 1e-4, 0.0, (np.arange(cells) + 0.5) / cells
    stream.advance(stream.time + 0.05)
    edges, stored = np.linspace(0, 1, cells + 1), pickle.dumps(stream)
    shares = np.ones((cells, cells)) if model.region.is_box else model.region.coverage(edges, edges)
    places = np.stack(np.meshgrid(centres, centres, indexing="ij"), axis=-1)[shares > 0]
    present = stream._present.filter
    state = {name: array.copy() for name, array in present.arrays().items()}
    for place, share in zip(places, shares[shares > 0], strict=True):
        for kind in range(len(model.observed)):
            now, zero = present.now, np.zeros(1)
            terms = present.observe(np.array([now]), np.array([kind]), place[None], zero, zero)
            rate += np.exp(terms.total[0]) * share / cells**2
            present.restore(now, state)
    waited = pickle.loads(stored)
    waited.advance(waited.time + step)
    assert (stream.log_evidence - waited.log_evidence) / step == pytest.approx(rate, rel=0.01)
    assert sum(stream.intensity().values()) == pytest.approx(rate, rel=0.01)


@each_model
def test_on_simulated_data_it_is_calibrated_and_near_the_true_likelihood(model):
    sequences = simulated(model, 32, 4.0)  # so short that the particles lose little
    count = sum(map(len, sequences))
    gains = [log_evidence(model, one, method="adf") - log_evidence(model, one, 2048) for one in sequences]
    error = np.std(gains, ddof=1) * np.sqrt(len(gains))
    assert -0.02 * count < sum(gains) < STANDARD_ERRORS * error < 0.04 * count
    ranks = predict_each(model, model.simulate(150.0), "adf")["rank"]
    assert stats.kstest(ranks, "uniform").pvalue > 1e-3


def test_every_way_in_gives_the_same_answer_and_none_sees_ahead():
    events = BOTH.simulate(60.0, seed=2)
    scores, frame = log_likelihood(BOTH, events, method="adf"), predict_each(BOTH, events, "adf", 7, seed=3)
    assert scores.total == pytest.approx(EventStream.from_events(BOTH, events, method="adf").log_evidence)
    assert frame.log_likelihood.to_numpy() == pytest.approx(scores.per_event[1:])
    assert frame.log_likelihood_time.to_numpy() == pytest.approx(scores.per_event_time[1:])
    early = log_likelihood(BOTH, events.part(0, 30, end=events.times[29]), method="adf")
    assert early.per_event == pytest.approx(scores.per_event[:30])


@pytest.mark.parametrize("model", [CLUSTERS, UNEVEN])
def test_its_forecasts_follow_its_own_law_and_are_near_those_of_many_particles(model):
    events, paths = mid_cluster(model), 3000
    ours, theirs = (EventStream.from_events(model, events, 2000, method=name) for name in ("adf", "filter"))
    quiet = 1 - ours.forecast(ours.next_event().quantile(0.5), paths).probability_at_least(1)
    assert abs(quiet - 0.5) < STANDARD_ERRORS * 0.5 / np.sqrt(paths)
    catalogs = [stream.forecast(1.0, paths).catalogs() for stream in (ours, theirs)]
    assert len(catalogs[0]) == pytest.approx(len(catalogs[1]), rel=0.1)
    assert catalogs[0][["x", "y"]].mean().tolist() == pytest.approx(catalogs[1][["x", "y"]].mean(), abs=0.03)


def test_it_knows_whether_a_cause_is_still_active():
    events = EventSequence([5.0, 5.2, 5.5], "aaa", 6.0, locations=np.full((3, 2), 0.5), region=SQUARE)
    ours, theirs = (
        EventStream.from_events(CLUSTERS, events, 4000, method=name) for name in ("adf", "filter")
    )
    assert 0.2 < theirs.active_probability() < 0.95
    assert ours.active_probability() == pytest.approx(theirs.active_probability(), abs=0.1)


def test_a_stored_stream_goes_on_exactly_and_asking_changes_nothing(tmp_path):
    events = BOTH.simulate(45.0, 5.0, seed=2)
    before, after = events.window(5.0, 25.0), events.window(25.0, 45.0)
    stream, untouched = (EventStream.from_events(BOTH, before, method="adf") for _ in range(2))
    stream.intensity(), stream.next_event(), stream.forecast(1.0, 10)
    stream.save(tmp_path / "stream.npz")
    expected = feed(untouched, after).tolist()
    for other in (EventStream.load(tmp_path / "stream.npz"), pickle.loads(pickle.dumps(stream)), stream):
        assert feed(other, after).tolist() == expected


def test_unexpected_events_get_finite_answers_in_bounded_room(monkeypatch):
    monkeypatch.setattr(start, "MOST_IN_SPACE", 8)
    times = [0.0, *[1.0] * 100, *np.linspace(2, 2.001, 100), 1e6, 1e6 + 1e-9]
    places = np.random.default_rng(0).random((len(times), 2)).round(1)
    events = EventSequence(times, "a" * len(times), 2e6, locations=places, region=SQUARE)
    model = CLUSTERS.replace(productivity={"top": 0.1})
    assert np.isfinite(predict_each(model, events, "adf")["log_likelihood"]).all()
    stream = EventStream.from_events(model, events.part(0, 201, end=2.001), method="adf")
    assert len(stream._present.filter.arrays()["points"]) < 40
    assert np.isfinite(stream.forecast(1.0, 10).counts()).all()


def test_it_is_chosen_where_particles_run_low_and_scores_from_the_command_line(in_tmp):
    model = CLUSTERS.replace(edges=[Edge("top", "a", 8, 1, 1.0, spread=0.02)], top_rate={"top": 4.0})
    events = model.simulate(20.0)
    assert quickest_method(model, [events], 128, 0, 0.002) == "adf"
    assert quickest_method(HIDDEN, [HIDDEN.simulate(20.0)], 128, 0, 0.002) == "filter"
    model.save("model.json")
    table = pd.DataFrame(events.locations, columns=["x", "y"]).assign(time=events.times, type="a")
    table.to_csv("events.csv", index=False)
    nsp("score", "model.json", "events.csv", "--method=adf", "--data.start=0", "--output=scores.json")
    scores = json.loads((in_tmp / "scores.json").read_text())
    expected = predict_each(model, events, "adf").log_likelihood.mean()
    assert scores["methods"]["filter"]["log_likelihood"] == pytest.approx(expected)
    assert scores["scored_by"] == "adf"


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("tolerance", "method"), [(0.0, "filter"), (0.002, "adf")])
def test_a_run_is_validated_and_tested_by_it_where_it_is_close_enough(in_tmp, tolerance, method):
    events = CLUSTERS.replace(edges=[Edge("top", "a", 8, 1, 1.0, spread=0.02)]).simulate(80.0)
    pd.DataFrame(events.locations, columns=["x", "y"]).assign(time=events.times).to_csv("a.csv", index=False)
    data = CustomDataModule("a.csv", read="both", history=True)
    learning = {"adf_tolerance": tolerance, "particles": 4, "batch_events": 200, "posterior_events": 50}
    module, curves = NSPModule(1, learning=learning), BudgetCurves(filter_particles=4, baselines=["uniform"])
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)
    trainer = Trainer(max_steps=2, callbacks=[curves], accelerator="cpu", **quiet)
    trainer.fit(module, datamodule=data)
    trainer.test(module, datamodule=data, verbose=False)
    metrics = json.loads((in_tmp / "metrics.json").read_text())
    expected = score_test(module.to_model(), data.splits, 4, module.seed, method)["log_likelihood"].mean()
    assert (metrics["scored_by"], module._validation_method()) == (method, method)
    assert metrics["methods"]["filter"]["log_likelihood"] == pytest.approx(expected)
