"""Times that lie in several columns, numbers that are dates, and what headers say about them."""

from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest

from nsplightning.datamodules.readers import ReadOptions, read_events
from nsplightning.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MOMENTS = [datetime(2021, 3, 13, 0, 7, 5) + timedelta(seconds=71_317 * step) for step in range(14)]
EARLY = [moment.replace(year=1968) for moment in MOMENTS]


def seconds(moments=MOMENTS, step=1):
    return [(moment - datetime(1970, 1, 1)).total_seconds() // step * step for moment in moments]


def table(header, row, moments=MOMENTS):
    """A row is a function, or a format in which `t` is the moment."""
    return "\n".join([header, *(row(t) if callable(row) else row.format(t=t) for t in moments)])


def times_of(source, **options):
    return list(read_events(source, ReadOptions(**options)).rows["recorded_time"])


def since_midnight(moment):
    return 3600 * moment.hour + 60 * moment.minute + moment.second


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("date,time", "{t:%F,%H%M%S}"),
        ("date,time", lambda t: f"{t:%F},{int(f'{t:%H%M%S}')}"),
        ("YYMMDD,TIME", "{t:%Y%m%d,%H%M%S}.00"),
        ("YYMMDD,HHMMSS", "{t:%y%m%d,%H%M%S}"),
        ("Date;Time", "{t:%d.%m.%Y;%H.%M.%S}"),
        ("Datum;Uhrzeit", "{t:%d.%m.%y;%T}"),
        ("Date,Time", "{t:%F 00:00:00,1899-12-30 %T}"),
        ("Date,Time", "{t:%m/%d/%Y 12:00:00 AM,12/30/1899 %I:%M:%S %p}"),
        ("Date,Time", "{t:%FT00:00:00.000Z,1970-01-01T%T}"),
        ("Date,Time", "{t:%F,2025-06-01 %T}"),
        ("Date,Time", "{t:%F %T,%H:%M}"),
        ("Date,Time", "{t:%F,0 days %T}"),
        ("Date,Time", "{t:%F %T},"),
        ("Date,Time", lambda t: f"{t:%F},{since_midnight(t) / 86_400:.10f}"),
        ("Date,Time (s)", lambda t: f"{t:%F},{since_midnight(t)}"),
        ("Date,Time UTC", "{t:%F,%T}"),
        ("Date,Time of day", "{t:%a %d %b %Y,%T}"),
        ("Local Time,Date", "{t:%T,%F}"),
        ("Date,Origin Time", "{t:%F,%H%M%S}"),
        ("OCCUR_DATE,OCCUR_TIME", "{t:%m/%d/%Y,%T}"),
        ("CMPLNT_FR_DT,CMPLNT_FR_TM", "{t:%m/%d/%Y,%T}"),
        ("eventDate,eventTime", "{t:%F,%T}"),
        ("crash_date,time", "{t:%F,%T}"),
        ("Date Rptd,DATE OCC,TIME OCC", "01/01/2022,{t:%m/%d/%Y 12:00:00 AM,%H%M%S}"),
        ("year,month,day,hour,minute,second", "{t:%Y,%m,%d,%H,%M,%S}.0"),
        ("Day;Month;Year;Hr;Min;Sec", "{t:%d;%b;%Y;%H;%M;%S},00"),
        ("YY,MM,DD,hh,mm,ss", "{t:%y,%m,%d,%H,%M,%S}"),
        ("Year,Month,Day,Time", "{t:%Y,%m,%d,%T}"),
        ("Year,Month,Day,Time", "{t:%Y,%m,%d,%H%M%S}"),
        ("year,doy,hour,min,sec", "{t:%Y,%j,%H,%M,%S}"),
        ("date,hour,minute,second", "{t:%F,%H,%M,%S}"),
        ("created_at,response_time", "{t:%F %T},3"),
        ("Date,Start Time,End Time", "{t:%F,%T},23:59:59"),
        ("Date,UTC", "{t:%F,%T}"),
        ("Date,Time,AM/PM", "{t:%F,%I:%M:%S,%p}"),
        ("Date,Time", "{t:%d%b%Y,%H-%M-%S}"),
        ("Date,Time", lambda t: f"{seconds([t], 86_400)[0]:.0f}000,{t:%T}"),
        ("day,time", "{t:%F,%H%M%S}"),
        ("crash_date,time", "{t:%F,%H%M%S}"),
        ("OCC_DATE,OCC_HOUR,OCC_MINUTE,OCC_SECOND", "{t:%F,%H,%M,%S}"),
        ("OCC_YEAR,OCC_MONTH,OCC_DAY,OCC_TIME", "{t:%Y,%B,%d,%T}"),
        ("birth_year,birth_month,birth_day,created_at", "1980,1,1,{t}"),
        ("time", "{t:%d%b%Y:%T}"),
        ("time", "{t}:000"),
        ("Date/Time", "{t:%F %T}"),
        ("time", "{t.year}-{t.month}-{t.day} {t.hour}:{t.minute}:{t.second}"),
        ("time", "{t:%F} {t.hour:2}:{t.minute:2}:{t.second:2}.0"),
        ("time", "{t:%Y%m%d%H%M%S}.00"),
        ("time", "{t:%Y%m%d%H%M%S}000"),
        ("time", "{t:%Y%m%d %H%M%S}"),
        ("time", "{t:%Y%m%d_%H%M%S}"),
        ("time", "２０２１／{t:%m／%d %H：%M：%S}"),
        ("time", "{t:%F_%H-%M-%S}"),
        ("time", "{t:%d/%b/%Y:%T} +0000"),
        ("time_ms", lambda t: f"{seconds([t])[0]:.0f}000"),
        ("Time (UTC+8)", lambda t: f"{t + timedelta(hours=8)}"),
        ("Origin Time(GMT-03:30)", lambda t: f"{t - timedelta(hours=3.5)}"),
        ("time_jst", lambda t: f"{t + timedelta(hours=9)}"),
        ("Date,Time [Europe/Paris]", lambda t: f"{t + timedelta(hours=1):%F,%T}"),
    ],
)
def test_spellings_to_the_second(write, header, row):
    assert times_of(write(table(header, row))) == seconds()


@pytest.mark.parametrize(
    ("header", "row", "step"),
    [
        ("date,time", "{t:%F,%H%M}", 60),
        ("acq_date,acq_time", lambda t: f"{t:%F},{100 * t.hour + t.minute}", 60),
        ("date,time (hrs)", "{t:%F,%H%M}", 60),
        ("date,time", "{t:%F,%H%M}Z", 60),
        ("date,time", "{t:%F,%H.%M}", 60),
        ("date,heure", "{t:%F,%Hh%M}", 60),
        ("time", "{t:%Y%m%d%H%M}", 60),
        ("time", "{t:%Y%m%d%H%M}.0", 60),
        ("time", "{t:%Y%m%dT%H%M}Z", 60),
        ("time", "{t:%F %H%M}", 60),
        ("time", "{t:%Y%m%d%H}", 3600),
        ("date,hour", "{t:%F},{t.hour}", 3600),
        ("date,HR", "{t:%F},4", 86_400),
        ("year,month,day", "{t:%Y,%m,%d}", 86_400),
        ("Date (YY/MM/DD)", "{t:%y/%m/%d}", 86_400),
    ],
)
def test_coarser_spellings(write, header, row, step):
    assert times_of(write(table(header, row))) == seconds(step=step)


@pytest.mark.parametrize(
    ("row", "options"),
    [
        ("{t:%F,%T},,,,", {"time_column": ["a", "b"]}),
        ("{t:%T,%F},,,,", {"time_column": "a,b"}),
        ("{t:%Y,%m,%d,%H,%M,%S}", {"time_column": list("abcdef")}),
        ("{t:%j %Y,%H%M%S},,,,", {"time_column": ["a", "b"], "time_format": "%j %Y %H%M%S"}),
        ("{t:%y%m%d,%T},,,,", {"time_column": ["a", "b"], "time_format": "%y%m%d"}),
        (lambda t: f"{t.day + 44_255},{t:%T},,,,", {"time_column": ["a", "b"], "time_format": "excel"}),
        (lambda t: f"{t:%F},{since_midnight(t) / 60},,,,", {"time_column": ["a", "b"], "time_unit": "min"}),
    ],
)
def test_columns_that_the_user_lists(write, row, options):
    assert times_of(write(table("a,b,c,d,e,f", row)), **options) == seconds()


def test_dates_and_clocks_in_dataframes_and_workbooks(tmp_path):
    stamps = pd.Series(MOMENTS)
    days = stamps.dt.normalize()
    for clock in (stamps.dt.time, stamps - days):
        assert times_of(pd.DataFrame({"date": days, "time": clock})) == seconds()
    zoned = pd.DataFrame({"date": days.dt.tz_localize("Asia/Tokyo"), "time": stamps.dt.time})
    assert times_of(zoned) == [time - 9 * 3600 for time in seconds()]
    book = openpyxl.Workbook()
    for row in (["CRASH DATE", "CRASH TIME"], *([t.date(), t.time()] for t in MOMENTS)):
        book.active.append(row)
    book.save(tmp_path / "events.xlsx")
    assert times_of(tmp_path / "events.xlsx") == seconds()


def test_a_stopwatch_beside_a_date_stays_as_it_is(write):
    for elapsed in (lambda t: 100 * t.day, lambda t: seconds([t])[0]):
        path = write(table("date,time", lambda t, elapsed=elapsed: f"{t:%F},{elapsed(t):.0f}"))
        assert times_of(path) == list(map(elapsed, MOMENTS))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,time\n2021-03-13,15:52\n2021-03-14,\n", r"row 3: .* gives no time of day.*'\[date\]'"),
        (table("date,time", "{t:%F,%H%M}") + "\n2021-04-01,2575", "row 16: '2575' .* no valid time"),
        (table("date,time", lambda t: f"{t:%F},{since_midnight(t)}"), "could be times of day.*time_unit"),
        (table("open_date,close_date", "{t:%F,%F}"), "times in the columns.*--data.time_column"),
        (table("open_date,close_date,time", "{t:%F,%F,%T}"), "dates in.*--data.time_column"),
        (table("date,time", "{t:%F 05:00,%T}"), "times of day in both"),
        (table("date,time", "{t:%y%m%d,%T}"), "is not a date.*--data.time_format"),
        (table("time", "{t:%y%m%d%H%M}"), "ambiguous.*time_format=%y%m%d%H%M,"),
        (table("date,time", lambda t: f"{t.day + 44_255},{t:%H%M}"), "is not a date.*excel"),
        ("date,hour,minute\n2021-03-13,7,n/a\n", "'n/a' in column 'minute'"),
        ("year,month,day\n2021,2,30\n", "row 2: .* is not a date"),
        (table("time", "{t:%Y%m%d.%H%M}"), "a date that a spreadsheet took for one"),
        (table("Date (UTC),Time (UTC+8)", "{t:%F,%T}"), "name the zones"),
        ("response_time\n3\n", "no column 'time'"),
    ],
)
def test_doubtful_columns_are_refused(write, text, message):
    with pytest.raises(InputError, match=message):
        read_events(write(text))


def test_blank_clocks_can_be_skipped_filtered_or_done_without(write):
    path = write("date,time,type\n1970-01-02,0:01,a\n\ndate,time,type\n1970-01-03,,b\n")
    with pytest.warns(UserWarning, match="skipped 1"):
        assert times_of(path, skip_bad_rows=True) == [86_460]
    assert times_of(path, drop={"type": ["b"]}) == [86_460]
    assert times_of(path, time_column=["date"]) == [86_400, 172_800]


@pytest.mark.parametrize(
    ("header", "options"), [("date,lap", {}), ("date,MIN", {}), ("date,time", {"time_column": "date"})]
)
def test_a_clock_that_is_not_used_is_announced(write, header, options):
    with pytest.warns(UserWarning, match="without the times of day"):
        assert times_of(write(table(header, "{t:%F,%T}")), **options) == seconds(step=86_400)


def test_a_fuller_column_and_a_column_of_zones_are_announced(write):
    with pytest.warns(UserWarning, match="--data.time_column='created_at'"):
        assert times_of(write(table("date,created_at", "{t:%F,%F %T}"))) == seconds(step=86_400)
    with pytest.warns(UserWarning, match="'Time Zone' is not used"):
        assert times_of(write(table("time,Time Zone", "{t},IST"))) == seconds()


def test_epochs_before_1973():
    early = np.array(seconds(EARLY))
    for times, more in ((early, {}), (early + 1e8, {"mag": 3}), (np.append(early, early + 1.6e9), {})):
        with pytest.warns(UserWarning, match="read as dates from 19.*epoch_ms"):
            assert times_of(pd.DataFrame({"time": 1000 * times, **more})) == list(times)
    for times, name in ((1000 * (early + 1e8), "epoch_ms"), (early, "epoch_s")):
        with pytest.warns(UserWarning, match=f"read as plain numbers.*{name}"):
            assert times_of(pd.DataFrame({"time": times})) == list(times)
    assert times_of(pd.DataFrame({"unix_time_ms": 1000 * early})) == list(early)
    assert times_of(pd.DataFrame({"time": [0, 3e10, 9e10]})) == [0, 3e10, 9e10]


@pytest.mark.parametrize("options", [{}, {"time_format": "%m/%d/%y %H:%M:%S"}])
def test_two_digit_years_do_not_land_in_the_future(write, options):
    moments = [MOMENTS[0].replace(year=year) for year in (1965, 1968, 1969, 1990, 2005)]
    with pytest.warns(UserWarning, match="two-digit years were read as 1965 to 2005"):
        assert times_of(write(table("date", "{t:%m/%d/%y %T}", moments)), **options) == seconds(moments)
    assert times_of(write("date\n2060-01-01\n")) == seconds([datetime(2060, 1, 1)])


def test_a_header_can_give_the_order_of_day_and_month(write):
    assert times_of(write("Date (DD/MM/YYYY)\n02/01/1970\n")) == [86_400]
    assert times_of(write("Date (MM/DD/YYYY),Time (hh:mm)\n01/02/1970,0:01\n")) == [86_460]


@pytest.mark.parametrize(
    "header", ["time (hours)", "Time [h]", "time_hrs", "Time in hours", "t/h", "timeHours"]
)
def test_a_unit_in_the_header(write, header):
    path = write(f"{header}\n0\n1.5\n")
    log = read_events(path)
    assert (list(log.rows["time"]), log.time_unit) == ([0, 1.5], "hours")
    with pytest.raises(InputError, match="is in hours, but time_unit is 'days'"):
        times_of(path, time_unit="days")


def test_files_that_disagree_on_their_unit(write, tmp_path):
    write("time (h)\n1.5\n", "a.csv")
    write("time (min)\n30\n", "b.csv")
    with pytest.warns(UserWarning, match="hours were turned into minutes"):
        assert times_of(tmp_path) == [30, 90]
    write("time\n1\n", "c.csv")
    with pytest.raises(InputError, match=r"Only some of .* name the unit"):
        read_events(tmp_path)


def test_files_that_disagree_on_their_zone(write, tmp_path):
    write("time (UTC+8),end\n1970-01-01 08:01,1970-01-01 08:05\n", "a.csv")
    write("time (UTC)\n1970-01-01 00:02\n", "b.csv")
    [sequence] = read_events(tmp_path).sequences
    assert (list(sequence.times), sequence.end, sequence.timezone) == ([60, 120], 300, "+08:00")
    write("time (EST)\n1969-12-31 19:03\n", "c.csv")
    with pytest.warns(UserWarning, match="zone EST"), pytest.raises(InputError, match=r"--data\.timezone"):
        read_events(tmp_path)
    assert times_of(tmp_path, timezone="America/New_York") == [60, 120, 180]
    write("time (PST)\n1969-12-31 16:04\n", "d.csv")
    with pytest.raises(InputError, match=r"EST.*PST"):
        times_of(tmp_path, timezone="America/New_York")


@pytest.mark.parametrize(("library", "maker"), [("pytz", "timezone"), ("dateutil.tz", "gettz")])
def test_a_column_keeps_its_zone_whichever_library_made_it(library, maker):
    zone = getattr(pytest.importorskip(library), maker)("America/Chicago")
    log = read_events(pd.DataFrame({"time": pd.Series(MOMENTS).dt.tz_localize("UTC").dt.tz_convert(zone)}))
    assert (list(log.rows["time"]), log.sequences[0].timezone) == (seconds(), "America/Chicago")


@pytest.mark.parametrize(
    ("text", "time"),
    [
        ("date,time\n2021-03-13,1552", 1552),
        ("Date,Time UTC\n1970-01-02,07:56", 86_400),
        ("date,time\n1970-01-01,0:00\n1970-01-02,", 86_400),
        ("time\n202103131552", 202103131.552),
        ("time\n-51491999000", -51491999000),
        ("date\n05/15/68", seconds([datetime(2068, 5, 15)])[0]),
        ("Time (UTC+8)\n1970-01-01 08:00", 28_800),
    ],
)
def test_version_1_is_still_there_for_its_runs(write, text, time):
    assert times_of(write(text), reader_version=1)[-1] == time
