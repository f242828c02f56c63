"""Polled times lose their comb, and nothing else is taken for polling."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from nsplightning.datamodules.readers import ReadOptions, read_events
from nsplightning.datamodules.readers.summary import reading_lines
from nsplightning.datamodules.ties import with_ties_spread
from nsplightning.events import EventSequence, Splits
from tests.data.test_counts import run_on

START, DAY = 1_700_000_000, 86_400


def poisson(rng, count=1500, gap=2000.0):
    return np.cumsum(rng.exponential(gap, count))


def polled(rng, step=300.0, jitter=3.0, gap=2000.0, wander=0.0, jumps=0):
    times = poisson(rng, gap=gap)
    waits = step + wander * rng.standard_normal(int(times[-1] / step * 1.1) + 9)
    waits[rng.integers(len(waits), size=jumps)] += rng.uniform(0, step, jumps)
    polls = 77 + np.cumsum(waits) + rng.uniform(0, jitter, len(waits))
    return polls[np.searchsorted(polls, times)]


def bursts(rng, delays):
    return np.concatenate([start + np.cumsum(delays()) for start in poisson(rng, 300, 9000)])


POLLED = {
    "offset": (300, lambda rng: polled(rng)),
    "much jitter": (60, lambda rng: polled(rng, 60, jitter=10, gap=200)),
    "sparse": (60, lambda rng: polled(rng, 60, gap=30_000)),
    "busy": (900, lambda rng: polled(rng, 900, gap=100)),
    "drifting": (303.7, lambda rng: polled(rng, 303.7, wander=1.0)),
    "jumping": (600, lambda rng: polled(rng, 600, jumps=40)),
    "to the minute": (300, lambda rng: polled(rng) // 60 * 60 + 160),
}
UNPOLLED = {
    "poisson": poisson,
    "dense": lambda rng: poisson(rng, gap=0.7),
    "to the minute": lambda rng: poisson(rng) // 60 * 60 + 40,
    "bursts": lambda rng: bursts(rng, lambda: rng.exponential(20, rng.poisson(5))),
    "retries": lambda rng: bursts(rng, lambda: 30 * 2.0 ** np.arange(rng.integers(1, 6))),
    "even retries": lambda rng: bursts(rng, lambda: np.full(rng.integers(1, 5), 30.0)),
    "heartbeat": lambda rng: (300 * np.arange(1500) + rng.uniform(0, 3, 1500))[rng.random(1500) < 0.9],
    "regular": lambda rng: np.cumsum(rng.gamma(30, 10, 1500)),
    "daily": lambda rng: DAY * rng.integers(300, size=1500) + rng.normal(0, 1200, 1500),
    "sharply daily": lambda rng: DAY * rng.integers(300, size=600) + rng.normal(0, 60, 600),
    "hourly cycle": lambda rng: 3600 * (rng.integers(900, size=1500) + rng.normal(0, 0.15, 1500)),
    "hourly rush": lambda rng: np.append(polled(rng, 3600, 60), poisson(rng, 500, 6000)),
}


def frame_of(times):
    return pd.DataFrame({"time": pd.to_datetime(START + np.round(times), unit="s")})


@pytest.mark.parametrize("kind", POLLED)
def test_the_polling_step_is_the_resolution_and_leaves_no_comb(kind):
    step, draw = POLLED[kind]
    log = read_events(frame_of(draw(np.random.default_rng(0))), ReadOptions(repeats="keep"))
    assert log.resolution == log.record["polling_step"] == pytest.approx(step, rel=2e-3)
    assert any(line.startswith("  Polling") for line in reading_lines(log.record))
    times = log.sequences[0].times
    assert stats.kstest(times % step / step, "uniform").pvalue > 0.001
    assert abs(np.cos(2 * np.pi * (times[200:] - times[:-200]) / step).mean()) < 0.1


@pytest.mark.parametrize("kind", UNPOLLED)
def test_other_logs_are_not_taken_for_polled(kind):
    frame = frame_of(UNPOLLED[kind](np.random.default_rng(0)))
    now, before = (read_events(frame, ReadOptions(repeats="keep", reader_version=n)) for n in (3, 2))
    assert "polling_step" not in now.record
    assert now.resolution == before.resolution
    assert (now.rows["time"] - now.rows["recorded_time"]).max() < before.resolution


@pytest.mark.parametrize("days", [300, 1000, 4000])
def test_every_event_on_bare_dates_is_spread_over_its_day(days):
    times = np.sort(np.random.default_rng(0).integers(days, size=600))
    log = read_events(frame_of(DAY * times - START % DAY), ReadOptions(repeats="keep"))
    sequence = EventSequence(times, ["a"] * 600, days)
    given = with_ties_spread(Splits([sequence], [sequence], [sequence], ("a",), None, True)).train[0]
    for spread in (log.sequences[0].times / DAY - START // DAY, given.times):
        assert (spread // 1 == times).all()
        assert stats.kstest(spread % 1, "uniform").pvalue > 0.001


def test_polling_can_be_denied_and_a_run_passes_its_step_on():
    frame = frame_of(polled(np.random.default_rng(0))).drop_duplicates()
    for options in ({"resolution": 0}, {"reader_version": 2}):
        rows = read_events(frame, ReadOptions(**options)).rows
        assert rows["time"].equals(rows["recorded_time"])
    log = read_events(frame)
    run, kind = run_on(log)
    later, _ = run.read(frame[:5].assign(type=kind))
    assert later.rows["time"].equals(log.rows["time"][:5])
