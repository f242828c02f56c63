"""Spellings of time, zones, the clock and ties."""

from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from nsplightning.datamodules.readers import Clock, ReadOptions, read_events
from nsplightning.errors import InputError

MOMENTS = [datetime(2024, 1, 5, 0, 30, tzinfo=UTC), datetime(2024, 3, 20, 14, 5, 9, tzinfo=UTC)]
SECONDS = [moment.timestamp() for moment in MOMENTS]


def read(times, types="a", **options):
    return read_events(pd.DataFrame({"time": times, "type": types}), ReadOptions(**options))


def times_of(times, **options):
    return list(read(times, **options).rows["time"])


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y-%m-%d %H:%M:%S UTC",
        "%Y/%m/%d %H:%M:%S.00",
        "%m/%d/%Y %I:%M:%S %p",
        "%d/%m/%Y %H:%M:%S",
        "%d.%m.%y %H:%M:%S",
        "%d-%b-%y %H:%M:%S",
        "%B %d, %Y, %I:%M:%S %p",
        "%a, %d %b %Y %H:%M:%S +0000",
        "%Y%m%dT%H%M%S",
        "%Y%m%d%H%M%S",
    ],
)
def test_date_spellings(pattern):
    assert times_of([moment.strftime(pattern) for moment in MOMENTS]) == SECONDS


@pytest.mark.parametrize("ticks", [1, 1000, 10**6, 10**9])
def test_epochs_come_back_in_their_own_unit(ticks):
    written = [int(time) * ticks for time in SECONDS]
    log = read(written)
    assert (list(log.rows["time"]), log.time_unit) == (SECONDS, "seconds")
    assert list(log.clock.to_file(SECONDS)) == written


def test_plain_numbers_stay_as_they_are():
    log = read(["0.1", "2.718281828459045"])
    assert (list(log.rows["time"]), log.time_unit) == ([0.1, 2.718281828459045], None)
    assert read([2e9, 3e9], time_unit="ms").clock == Clock("number", None, "ms")


def test_spreadsheet_serials_patterns_and_separate_date_columns(write):
    serials = [25_569 + time / 86_400 for time in SECONDS]
    with pytest.warns(UserWarning, match="time_format=excel"):
        assert times_of(serials) == serials
    assert times_of(serials, time_format="excel") == SECONDS
    assert times_of([f"{moment:%j %Y %H%M%S}" for moment in MOMENTS], time_format="%j %Y %H%M%S") == SECONDS
    log = read_events(write("Date,Time\n2024-01-05,0:30\n2024-03-20,2:05:09 PM\n"))
    assert list(log.rows["time"]) == SECONDS


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["01/02/2024", "03/02/2024"], "ambiguous.*--data.day_first"),
        (["19/07/06", "19/07/07"], "the year could come first"),
        (["13/01/2024", "14/01/2024", "01/15/2024"], "row 2: .* another order"),
        (["13/02/2020", "31/02/2020"], "row 1: '31/02/2020' in column 'time' is not a date"),
        (["2024-01-01 10:00", "2024-01-01 25:00"], "row 1"),
        (["2024-01-01T10:00Z", "2024-01-01T11:00"], "no time zone.*--data.timezone"),
        (["2024-01-01 10:00 CST"], "--data.timezone"),
        (["10:00", "11:00"], "--data.time_format"),
    ],
)
def test_doubtful_dates_are_refused(times, message):
    with pytest.raises(InputError, match=message):
        read(times)


def test_day_first_settles_the_order():
    assert times_of(["05/01/2024 00:30"], day_first=True) == times_of(["01/05/2024 00:30"], day_first=False)
    assert times_of(["05/01/2024 00:30"], day_first=True) == SECONDS[:1]


def test_daylight_saving():
    zone = "America/Chicago"
    night = [f"2023-11-05 {time}" for time in ("00:40", "01:40", "01:10", "02:10")]
    for rows in (night, night[::-1]):
        assert list(np.diff(times_of(rows, timezone=zone))) == [3600, 1800, 3600]
    assert np.diff(times_of([f"{night[1]} CDT", f"{night[1]} CST"], timezone=zone)) == 3600
    for doubtful in (night[1], "2023-03-12 02:30"):
        with pytest.raises(InputError, match=r"--data\.dst"):
            read([doubtful], timezone=zone)
        [earlier], [later] = (times_of([doubtful], timezone=zone, dst=dst) for dst in ("earlier", "later"))
        assert later - earlier == 3600


@pytest.mark.parametrize(
    ("times", "zone"),
    [
        (["2024-01-05T00:30:00.250", "2024-07-05T00:30:00.000"], None),
        (["2024-01-05T00:30:00+05:30", "2024-07-05T00:30:00+05:30"], None),
        (["2024-01-05T00:30:00-06:00", "2024-07-05T00:30:00-05:00"], "America/Chicago"),
        (["1960-05-22T19:11:14.000001Z", "2024-07-05T00:30:00.000000Z"], None),
    ],
)
def test_the_clock_writes_what_it_read(times, zone):
    log = read(times, timezone=zone)
    clock = Clock.from_dict(log.record["clock"])
    assert list(clock.to_file([*log.rows["time"], np.inf])) == [*times, ""]
    assert [clock.parse_time(time) for time in times] == list(log.rows["time"])


def test_the_clock_parses_users_text():
    paris, days = Clock("timestamp", "Europe/Paris"), Clock(time_unit="days")
    assert paris.parse_time("2024-01-05 01:30") == SECONDS[0]
    assert [paris.parse_duration(text) for text in ("6h", "1d 12 hours", "3.5", "2ms")] == [
        21600,
        129600,
        3.5,
        0.002,
    ]
    assert (days.parse_duration("6h"), days.parse_time("3.5")) == (0.25, 3.5)
    for parse, text in [
        (paris.parse_time, "3.5"),
        (days.parse_time, "2024-01-05"),
        (paris.parse_duration, "-1"),
        (paris.parse_duration, "2 moons"),
        (paris.parse_duration, "1M"),
        (Clock().parse_duration, "6h"),
    ]:
        with pytest.raises(InputError, match=text):
            parse(text)


def test_ties_are_spread_uniformly_and_hide_the_order_of_types():
    days = np.repeat(pd.date_range("2024-01-01", periods=500).strftime("%Y-%m-%d"), 2)
    log = read(days, ["a", "b"] * 500, reader_version=2)  # Version 3 moves every event on such a grid.
    shift = (log.rows["time"] - log.rows["recorded_time"]).to_numpy() / 86_400
    assert (log.resolution, log.record["ties"]["tied"]) == (86_400, 500)
    assert (shift[::2] == 0).all()
    assert stats.kstest(shift[1::2], "uniform").pvalue > 1e-3
    assert stats.binomtest(int((log.rows["type"][::2] == "a").sum()), 500).pvalue > 1e-3


def test_spreading_depends_on_the_seed_but_not_on_row_order_or_later_events():
    times, types = [1, 1, 1, 2, 5, 5], list("abcabc")
    rows = read(times, types).rows[["time", "type"]]
    assert rows.equals(read(times[::-1], types[::-1]).rows[["time", "type"]])
    assert rows[:4].equals(read([*times[:4], 3, 9], types).rows[["time", "type"]][:4])
    assert not rows.equals(read(times, types, seed=1).rows[["time", "type"]])


def test_ties_at_the_limit_of_precision_still_separate():
    assert (np.diff(times_of(["2024-01-05T00:30:00.000001"] * 50)) > 0).all()


def test_heaping_on_round_times_widens_the_resolution():
    minutes = np.random.default_rng(0).integers(0, 10**6, 2000)
    stamps = pd.Series(pd.to_datetime(minutes, unit="m"))
    assert read(stamps).resolution == 60
    assert read(stamps.mask(stamps.index < 200, stamps.dt.floor("h"))).resolution == 3600
