"""Dates and durations, wherever the API takes a time."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from nsplightning import (
    DNSP,
    Cycle,
    Edge,
    EventSequence,
    EventStream,
    InputError,
    Trend,
    log_evidence,
    predict_each,
    predict_next,
    sample_posterior,
)
from nsplightning.datamodules.readers import Clock, cut_windows

ZONE, DAY = "America/Chicago", 86_400.0
LOCAL = pd.Series(pd.to_datetime(["2024-03-09 12:00", "2024-03-10 12:00", "2024-03-11 06:00"]))
ZONED = LOCAL.dt.tz_localize(ZONE)  # The clocks go forward after the first.
SECONDS = np.array([1710007200.0, 1710090000.0, 1710154800.0])
DATES = {
    "zoned": ZONED,
    "local": LOCAL,
    "utc": ZONED.dt.tz_convert("UTC"),
    "index": pd.DatetimeIndex(ZONED),
    "seconds": LOCAL.to_numpy().astype("datetime64[s]"),
    "nanoseconds": LOCAL.to_numpy().astype("datetime64[ns]"),
    "timestamps": list(ZONED),
    "datetimes": [one.to_pydatetime() for one in LOCAL],
    "text": [one.isoformat() for one in ZONED],
    "arrow": ZONED.astype(f"timestamp[us, tz={ZONE}][pyarrow]"),
}
HALF_DAYS = ["12h", "0.25d 6 hours", pd.Timedelta(hours=12), timedelta(hours=12), np.timedelta64(12, "h")]
IN_DAYS = DNSP(
    "a",
    {"top": 0.5},
    [Edge("top", "a", 2.0, 1.0, 0.3)],
    {"a": 0.2},
    "days",
    terms=[Cycle("a", 1.0, [0.0, 1.0, 3.0], timezone=ZONE, unit_seconds=DAY)],
)


def last_of(dates):
    return list(dates)[-1]


@pytest.mark.parametrize("form", DATES)
def test_a_sequence_counts_dates_in_seconds_and_begins_at_the_first(form):
    events = EventSequence(DATES[form], "aaa", last_of(DATES[form]), timezone=ZONE)
    assert events.times.tolist() == SECONDS.tolist()
    assert (events.start, events.end, events.timezone) == (SECONDS[0], SECONDS[-1], ZONE)
    assert events.window("2024-03-10", LOCAL[2]).start == SECONDS[0] + DAY / 2


def test_a_sequence_keeps_its_dates_zone():
    assert EventSequence(ZONED, "aaa", ZONED[2]).timezone == ZONE
    assert EventSequence(LOCAL, "aaa", LOCAL[2]).timezone == "UTC"


@pytest.mark.parametrize("form", DATES)
def test_a_stream_counts_dates_in_its_models_unit_and_zone(form, tmp_path):
    EventStream(IN_DAYS).save(tmp_path / "fresh.npz")
    dated, plain = EventStream.load(tmp_path / "fresh.npz"), EventStream(IN_DAYS, start=SECONDS[0] / DAY)
    assert dated.extend(DATES[form], "aaa").tolist() == plain.extend(SECONDS / DAY, "aaa").tolist()
    assert dated.observe(last_of(DATES[form]), "a") == plain.observe(SECONDS[-1] / DAY, "a")
    dated.advance("2024-03-11 18:00")
    assert dated.time == pytest.approx(plain.time + 0.5, abs=1e-9)
    with pytest.raises(InputError, match="in order"):
        dated.advance(LOCAL[0])


@pytest.mark.parametrize("length", HALF_DAYS, ids=repr)
def test_durations_are_in_the_models_unit(length):
    events = EventSequence(ZONED, "aaa", "2024-03-12", time_unit="days")
    stream = EventStream.from_events(IN_DAYS, events, 8)
    assert stream.forecast(length, 20).counts().tolist() == stream.forecast(0.5, 20).counts().tolist()
    for law in (stream.next_event(), predict_next(IN_DAYS, events, "mcmc", 4)):
        assert law.survival(length) == law.survival([length])[0] == law.survival(0.5)
    assert "survival_0.5" in predict_each(IN_DAYS, events, survival_at=[length])
    assert Clock(time_unit="days").parse_duration(length) == 0.5
    assert len(cut_windows(events, length)) == len(cut_windows(events, 0.5))


def test_a_posterior_is_asked_by_date():
    events = EventSequence(ZONED, "aaa", "2024-03-12", time_unit="days")
    posterior = sample_posterior(IN_DAYS, events, 50)
    by_date = posterior.counts("top", LOCAL[0], ZONED[2])
    assert by_date.any() and by_date.tolist() == posterior.counts("top", *SECONDS[::2] / DAY).tolist()
    assert posterior.intensity("top", LOCAL).tolist() == posterior.intensity("top", SECONDS / DAY).tolist()


def test_a_simulation_runs_between_dates_or_for_a_duration():
    by_date = IN_DAYS.simulate(LOCAL[2], ZONED[0])
    assert len(by_date) and by_date.times.tolist() == IN_DAYS.simulate(*SECONDS[::-2] / DAY).times.tolist()
    assert IN_DAYS.simulate("1w").end == 7
    assert IN_DAYS.in_unit("6h").background == {"a": 0.05}


def test_a_stream_counts_no_silence_from_before_its_log_began():
    trending = DNSP("a", {}, [], terms=[Trend("a", 1.0, 1.0, 0.5, origin=500.0)])
    for model, first, start in ((IN_DAYS, 19_000, 19_000), (IN_DAYS, 30, 0), (trending, 600, 600)):
        stream = EventStream(model)
        assert stream.observe(first, "a") == EventStream(model, start=start).observe(first, "a")
        assert stream.start == start


def test_durations_serve_as_times_since_the_start():
    events = EventSequence(ZONED - ZONED[0], "aaa", "2d", time_unit="hours")
    assert (events.start, events.times.tolist(), events.end) == (0, [0, 23, 41], 48)


UNITLESS = DNSP("a", {}, [], {"a": 1.0})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: EventSequence(LOCAL, "aaa", 1e18), "one form"),
        (lambda: EventSequence([1.0, LOCAL[0]], "aa", 2.0), "one form"),
        (lambda: EventSequence([LOCAL[0], pd.NaT], "aa", LOCAL[2]), "not finite"),
        (lambda: EventSequence(["2024-13-45"], "a", LOCAL[2]), "month must be"),
        (lambda: EventSequence(["2024-11-03 01:30"], "a", "2025-01-01", timezone=ZONE), "twice or never"),
        (lambda: EventSequence([1.0], "a", 2.0).window(0, "1d"), "unit is not known"),
        (lambda: log_evidence(IN_DAYS, EventSequence(LOCAL, "aaa", LOCAL[2])), "time_unit='days'"),
        (lambda: EventStream(UNITLESS).extend(LOCAL, "aaa"), "unit is not known"),
        (lambda: EventStream(IN_DAYS).forecast(LOCAL[0]), "not a length"),
        (lambda: EventStream(IN_DAYS).forecast("1M"), "not a length"),
        (lambda: EventStream(IN_DAYS).forecast(np.timedelta64(1, "M")), "must be numbers"),
        (lambda: IN_DAYS.simulate(LOCAL[0]), "both as dates"),
        (lambda: Edge("top", "a", 1.0, 1.0, np.timedelta64(5, "ns")), "finite number"),
    ],
)
def test_what_cannot_be_converted_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
