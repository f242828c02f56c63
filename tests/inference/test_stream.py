"""Streams, forecasts and declustering."""

import numba
import numpy as np
import pytest

from nsplightning import DNSP, Edge, EventSequence, EventStream, InputError, decluster, sample_posterior
from nsplightning.inference.filtering.particles import new_filter, prune_and_merge
from nsplightning.numerics.random import new_rng
from tests.cases import (
    CASES,
    EVERY_PART,
    HARD_MODELS,
    HEAVY_TAILS,
    NO_HIDDEN,
    THREE_LAYERS,
    assert_agree,
    assert_close,
    events_of,
    model_of,
)


@pytest.mark.parametrize(
    "model", [THREE_LAYERS, EVERY_PART, NO_HIDDEN], ids=["three layers", "every part", "no hidden"]
)
def test_a_restored_stream_goes_on_as_the_original_would(model, tmp_path):
    events = model.simulate(400.0, seed=3)
    columns = [column for column in (events.times, events.types, events.magnitudes) if column is not None]
    whole, first = EventStream(model, 32), EventStream(model, 32)
    terms = whole.extend(*columns)
    first.extend(*(column[:20] for column in columns))
    first.forecast(5.0), first.next_event(), first.intensity()
    first.save(tmp_path / "stream.npz")
    second = EventStream.load(tmp_path / "stream.npz")
    assert [second.observe(*event) for event in list(zip(*columns, strict=True))[20:]] == list(terms[20:])
    assert second.intensity() == whole.intensity()


def test_bad_input_leaves_a_stream_as_it_was(tmp_path):
    stream = EventStream.from_events(HEAVY_TAILS, events_of("two_tops"))
    before = stream.intensity()
    for times, types in (([9.0], "a"), ([11.0, 12.0], "az"), ([np.nan], "a")):
        with pytest.raises(InputError):
            stream.extend(times, types)
    assert (stream.time, stream.intensity()) == (10.0, before)
    (tmp_path / "other").write_text("no stream")
    with pytest.raises(InputError, match="damaged"):
        EventStream.load(tmp_path / "other")


@pytest.mark.parametrize(
    "name",
    ["synthetic_2hidden", "weibull_with_background", "two_tops", "productivity", "excitation_and_cycle"],
)
def test_the_chance_of_a_quiet_horizon_is_exact(name):
    streams = [
        EventStream.from_events(model_of(name), events_of(name, closed=True), 3000, s) for s in range(20)
    ]
    quiet = [1 - stream.forecast(2.0, seed=s).probability_at_least(1) for s, stream in enumerate(streams)]
    assert_close(quiet, CASES[name]["next_event"]["survival"]["2.0"])


@HARD_MODELS
def test_forecasts_have_the_law_of_the_true_continuations(model):
    def moments(a, b):
        return [a, b, min(a + b, 6) ** 2]

    forecast, truth = [], []
    for seed in range(3000):
        events = model.simulate(8.0, seed=seed)
        past = events.times <= 4.0
        counts = EventStream.from_events(model, events.window(0.0, 4.0), 64, seed).forecast(4.0, 1, seed)
        forecast.append(moments(counts.counts("a")[0], counts.counts("b")[0]))
        truth.append(moments(*((events.types[~past] == kind).sum() for kind in "ab")))
    assert_agree(forecast, truth)


def test_declustering_finds_bursts_and_background():
    model = DNSP(["a"], {"top": 0.02}, [Edge("top", "a", 6.0, 1.0, 0.2)], {"a": 0.05})
    times = [10.0, 10.05, 10.1, 10.2, 10.4, 40.0, 70.0, 70.1, 70.15, 70.2, 70.3, 70.5]
    found = decluster(sample_posterior(model, EventSequence(times, "a" * 12, 100.0), 1000))
    assert list(found.events.cluster) == [0] * 5 + [-1] + [1] * 6
    assert list(found.clusters.events) == [5, 6]
    assert ((found.clusters.time_low < [10, 70]) & (found.clusters.time > [9.8, 69.8])).all()


def test_the_chance_of_background_is_exact_for_a_lone_event():
    """A lone event is background or an only child, with odds of b to μ p exp(−p)."""
    model = DNSP(["a"], {"top": 0.3}, [Edge("top", "a", 1.0, 1.0, 0.2)], {"a": 0.1})
    posteriors = [sample_posterior(model, EventSequence([10.0], "a", 20.0), 300, seed) for seed in range(20)]
    found = [decluster(p, seed).events.background_probability[0] for seed, p in enumerate(posteriors)]
    assert_close(found, 0.1 / (0.1 + 0.3 / np.e))


@pytest.mark.parametrize("model", [THREE_LAYERS, NO_HIDDEN], ids=["three layers", "no hidden node"])
def test_the_intensity_is_the_density_of_an_event_right_now(model):
    stream = EventStream.from_events(model, events_of("two_tops"))
    assert np.log(stream.intensity()["b"]) == pytest.approx(stream.observe(stream.time, "b"))


@pytest.mark.parametrize("model", [HEAVY_TAILS, THREE_LAYERS], ids=["k below 1", "three layers"])
def test_merging_shrinks_a_particle_and_keeps_what_it_expects(model):
    run, rng = new_filter(model, 1, new_rng(0)), np.random.default_rng(0)
    ages, entries = run.tables.grid.ages(), run.particles.revealed[0]

    def spent(part, lead):
        return np.array(
            [np.interp(e["age"] + lead, ages, run.tables.node_compensator[e["node"]]) for e in part]
        )

    def expected(part):
        return np.array([part["weight"] @ (spent(part, lead) - spent(part, 0)) for lead in (0.1, 1, 10, 1e9)])

    entries["node"][:150], entries["weight"][:150] = rng.integers(len(model.hidden), size=150), 1.0
    entries["age"][:150] = rng.exponential(3.0, 150)
    entries["compensator"][:150] = spent(entries[:150], 0)
    before = expected(entries[:150])
    numba.njit(lambda run: prune_and_merge(run.graph, run.tables, run.particles, 0, 150))(run)
    after = expected(entries[: run.particles.count[0]])
    assert run.particles.count[0] < 75
    np.testing.assert_allclose(after, before, rtol=0.003)
    assert after[-1] == pytest.approx(before[-1], rel=1e-7)
