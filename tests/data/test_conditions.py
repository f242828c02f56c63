"""Holidays, covariates, gaps and silences, from the user's files to the splits."""

import numpy as np
import pandas as pd
import pytest

from nsplightning import EventSequence, InputError, fit
from nsplightning.datamodules import CustomDataModule
from nsplightning.datamodules.exposure import without_silences
from nsplightning.datamodules.readers import Clock, ReadOptions, read_events
from nsplightning.datamodules.silences import find_silences
from nsplightning.evaluation.stretches import stretches_of
from nsplightning.events.conditions import Conditions
from nsplightning.events.gaps import latest_part, recorded_parts, unrecorded

DAY, START = 86_400.0, pd.Timestamp("2023-01-01")
DATES = pd.date_range(START, periods=365)


def table(days):
    return pd.DataFrame({"time": START + pd.to_timedelta(np.sort(days), "D")})


def poisson(seed=0, events=1500, without=()):
    days = np.sort(np.random.default_rng(seed).uniform(0, 365, events))
    return days[np.searchsorted(np.ravel(without), days) % 2 == 0]


def splits_of(days, **options):
    return CustomDataModule.from_dataframe(table(days), history=True, **options).splits


def conditions_of(**options):
    return read_events(table(poisson()), ReadOptions(**options)).conditions


def day_number(date):
    return (pd.Timestamp(date) - pd.Timestamp(0)).days


def test_a_country_gives_holidays_from_before_the_log_to_long_after():
    country, state = (set(conditions_of(holidays=code).holidays) for code in ("US", "us-ca"))
    assert {day_number(date) for date in ("2022-07-04", "2023-11-23", "2050-12-25")} <= country
    assert day_number("2023-03-31") in state - country


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo", "America/Chicago"])
def test_holidays_are_dates_on_the_wall_clock(tmp_path, zone):
    dates = ["2023-05-01", "2023-12-25"]
    (tmp_path / "named.csv").write_text("name,date\nLate,2023-12-25\nEarly,2023-05-01\n")
    (tmp_path / "bare.txt").write_text("\n".join(dates))
    for given in (dates, pd.to_datetime(dates), tmp_path / "named.csv", tmp_path / "bare.txt"):
        found = conditions_of(holidays=given, timezone=zone, dst="earlier").holidays
        assert found == [day_number(date) for date in dates]


def test_each_useful_column_is_a_covariate_and_the_last_row_holds_as_long_as_others():
    rng = np.random.default_rng(0)
    columns = {"heat": rng.random(365), "sky": rng.choice(["wet", "dry"], 365), "row": range(365), "site": 1}
    frame = pd.DataFrame({"date": DATES, **columns, "remark": [f"note {i}" for i in range(365)]})
    frame.loc[3, ["heat", "sky"]] = None
    with pytest.warns(UserWarning, match="'row' only numbers.*'site' never changes.*'remark' has 365"):
        heat, sky = conditions_of(covariates=frame[::-1]).covariates
    assert heat.times == sky.times == (START.timestamp() + DAY * np.arange(366)).tolist()
    assert heat.values[:4] == [*columns["heat"][:3], None] and sky.values[:4] == [*columns["sky"][:3], None]


def test_rows_of_one_time_and_spellings_of_one_category_are_merged():
    frame = pd.DataFrame({"date": DATES[[0, 0, 0, 1, 2]], "heat": [1, 2, 6, 5, 4], "sky": list("baBab")})
    with pytest.warns(UserWarning, match="rows that differ"):
        heat, sky = conditions_of(covariates=frame).covariates
    assert (heat.values, sky.values) == ([3, 5, 4], ["b", "a", "b"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"holidays": "Narnia"}, "no file and no country's code"),
        ({"holidays": "US-ZZ"}, "no subdivision 'ZZ'"),
        ({"holidays": False}, "in quotes"),
        ({"holidays": "absent.csv"}, "absent.csv"),
        ({"holidays": "US", "read": "places"}, "is for times"),
        ({"covariates": pd.DataFrame({"date": DATES})}, "has only times"),
        ({"covariates": pd.DataFrame({"date": DATES, "a": 1})}, "no column that can serve"),
        ({"covariates": pd.DataFrame({"date": ["1999-01-01", "1999-01-02"], "a": [1, 3]})}, "own time"),
    ],
)
def test_mistakes_get_a_message(options, message):
    with pytest.raises(InputError, match=message):
        conditions_of(**options)


def test_sequences_refuse_conditions_that_do_not_fit_them():
    events = EventSequence([1.0, 2.0], "aa", 3.0)
    with pytest.raises(InputError, match="needs events with dates"):
        fit(events, holidays="US")
    with pytest.raises(InputError, match="event at 2, inside one of the gaps"):
        fit(events, gaps=[[1.5, 2.5]])


def test_parts_keep_their_history_but_no_lead_in_reaches_into_a_gap():
    log, gaps = EventSequence([1.0, 2.0, 6.0, 7.0, 9.0], "aaaaa", 10.0), [[3, 6], [9.5, 11]]
    first, second = recorded_parts([log], gaps)
    assert [(part.start, part.end, len(part)) for part in (first, second)] == [(0, 3, 2), (6, 9.5, 3)]
    assert len(second.history) == 2 and second.window(8, 9.5).with_history(4).start == 6
    assert (latest_part(log, gaps[:1]).start, latest_part(log, gaps).duration) == (6, 0)
    assert unrecorded(gaps, [0, 4, 10]).tolist() == [1, 2.5]


def test_no_window_covers_a_declared_gap():
    gaps = [["2023-02-01", "2023-04-01"], ["2023-12-01", "2023-12-03"]]
    days = poisson(without=[31, 90, 334, 336])
    splits = splits_of(days, gaps=gaps)
    windows = [*splits.train, *splits.val, *splits.test]
    assert sum(window.duration for window in windows) / DAY == pytest.approx(np.ptp(days) - 61)
    assert sum(map(len, windows)) == len(days) and len({window.name for window in windows}) == len(windows)
    assert np.diff(splits.conditions.gaps).ravel().tolist() == [59 * DAY, 2 * DAY]
    assert (len(stretches_of(splits)), len(stretches_of(splits, across_gaps=True))) == (3, 1)


def test_a_silence_is_a_gap_in_training_and_the_refit_but_not_in_the_test():
    days = poisson(without=[100, 117, 330, 347])
    splits = splits_of(days)
    found = (np.array(splits.record["silences"]) - START.timestamp()) / DAY
    assert found.ravel() == pytest.approx([100, 117, 330, 347], abs=1.5)
    assert [len(own.conditions.gaps) for own in (splits, without_silences(splits))] == [1, 2]
    assert [len(stretches_of(own)) for own in (splits, without_silences(splits))] == [2, 3]
    for options in ({"silences": "quiet"}, {"reader_version": 2}):
        assert not splits_of(days, **options).conditions.gaps


def clusters(rng, count, size, delay):
    causes = np.repeat(rng.uniform(0, 365, count), size)
    return causes + rng.exponential(delay, len(causes))


def office(rng):
    days = rng.uniform(0, 365, 20_000)
    return days[(days % 7 < 5) & (abs(days % 1 - 0.5) < 0.17)]


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: 365 * rng.random(3000) ** 0.25,
        lambda rng: np.exp(rng.uniform(-6, 6, 2000)),
        lambda rng: clusters(rng, 5, 100, 0.5),
        lambda rng: clusters(rng, 100, 20, 0.1),
        office,
    ],
    ids=["growth", "aftershocks", "a few bursts", "many clusters", "nights and weekends"],
)
def test_ordinary_quiet_is_no_silence(draw):
    for seed in range(10):
        days = np.sort(draw(np.random.default_rng(seed)))
        assert not find_silences(days, Clock(), Conditions())
        assert not find_silences(days * DAY, Clock("timestamp"), Conditions())


def test_a_closed_week_is_a_silence_unless_it_is_holidays():
    days = np.sort(office(np.random.default_rng(0)))
    times, clock = days[abs(days - 73.5) > 3.5] * DAY, Clock("timestamp")
    assert len(find_silences(times, clock, Conditions())) == 1
    assert not find_silences(times, clock, Conditions(holidays=range(70, 75)))


def test_the_checksum_follows_the_conditions_within_the_log():
    heat = pd.DataFrame({"date": pd.date_range(START, periods=400), "heat": np.sin(np.arange(400))})
    plain, whole, shorter, other, festive = (
        splits_of(poisson(), **options).context_checksum
        for options in (
            {},
            {"covariates": heat},
            {"covariates": heat[:380]},
            {"covariates": heat.assign(heat=-heat["heat"])},
            {"holidays": "US"},
        )
    )
    assert whole == shorter and len({plain, whole, other, festive}) == 4
