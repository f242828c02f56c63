"""Plain logs, the dates of programs and languages, rival times, zones, simulations and spikes."""

import io
import shutil
import sys

import numpy as np
import pandas as pd
import pytest
from babel.dates import format_datetime

from nsplightning.cli import inspect
from nsplightning.datamodules.readers import ReadOptions, read_events
from nsplightning.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TIMES = pd.Timestamp("2023-01-13 06:51:55") + pd.to_timedelta(np.arange(24) ** 1.1 * 930_011 // 1, "s")
SECONDS = [time.timestamp() for time in TIMES]


def read(source, **options):
    return read_events(source, ReadOptions(**options))


def times_of(source, **options):
    return read(source, **options).rows["recorded_time"].tolist()


def lines(pattern, times=TIMES):
    return "".join(f"{time.strftime(pattern)}\n" for time in times)


@pytest.mark.parametrize(
    ("pattern", "shift"),
    [
        ("%Y-%m-%d %H:%M:%S,747 INFO worker started, at last", 0.747),
        ("%Y-%m-%d %H:%M:%S,747 - app - ERROR - failed\nTraceback:\n  File 'a.py', line 3", 0.747),
        ("%Y-%m-%dT%H:%M:%S+01:00 box app[5]: disk; ok", -3600),
        ("<34>1 %Y-%m-%dT%H:%M:%SZ box su - ID47 - failed", 0),
        ('10.0.0.1 - ann [%d/%b/%Y:%H:%M:%S -0700] "GET /a HTTP/1.1" 200 23 "-" "curl"', 7 * 3600),
        ("[%a %b %d %H:%M:%S.250000 %Y] [core:error] [pid 3] no such file", 0.25),
        ("%Y/%m/%d %H:%M:%S [error] 7#0: open() failed", 0),
        ("%Y-%m-%d %H:%M:%S UTC [41] LOG:  checkpoint", 0),
        ("%Y-%m-%d %H:%M:%S GET /index", 0),
        ("\x1b[32m%Y-%m-%d %H:%M:%S.500\x1b[0m | INFO | main - the time is up", 0.5),
        ('time="%Y-%m-%dT%H:%M:%SZ" level=info msg="a b"', 0),
        ("WARN [%Y-%m-%d %H:%M:%S] slow", 0),
        ("%b %e %H:%M:%S box sshd[1]: Failed password", 0),
    ],
)
def test_plain_logs(write, pattern, shift):
    path = write(lines(pattern), "app.log")
    assert times_of(path, year=2023) == pytest.approx(np.add(SECONDS, shift), abs=1e-5)


def test_syslog_gets_its_years_and_a_pattern_picks_types(write, tmp_path):
    text = "Dec 31 23:59:58 box sshd[1]: Failed\nDec 31 23:59:59 box cron[2]: ran\n"
    text += "Jan  1 00:00:05 box sshd[1]: Ok\n"
    path = write(text, "logs/auth.log.1")
    with pytest.warns(UserWarning, match="name no year.*--data.year"):
        assert np.diff(times_of(path)).tolist() == [1, 6]
    assert read(path, year=2023, type_column="program").types == ("cron", "sshd")
    log = read(tmp_path / "logs", year=2023, type_pattern=r"sshd.*: (\w+)")
    assert log.rows[["row", "type"]].to_numpy().tolist() == [[1, "Failed"], [3, "Ok"]]
    assert log.record["last_time"] == "2024-01-01T00:00:05"
    assert log.record["dropped"] == {"does not match --data.type_pattern": 1}


@pytest.mark.parametrize(
    ("pattern", "shift"),
    [
        ("%a %b %e %H:%M:%S %Y", 0),
        ("%a %b %d %H:%M:%S UTC %Y", 0),
        ("%a %b %d %I:%M:%S %p +0200 %Y", -7200),
        ("%a %b %d %H:%M:%S %Y -0100", 3600),
        ("%a %b %d %Y %H:%M:%S GMT+0100 (Central European Standard Time)", -3600),
        ("%Y-%m-%dT%H:%M:%S+09:00[Asia/Tokyo]", -9 * 3600),
        ("%Y-%m-%d %H:%M:%S +0000 UTC", 0),
    ],
)
@pytest.mark.parametrize("layout", ["time\n{}", "Level,Seen\nx,{}", "{}"])
def test_dates_as_programs_print_them(write, pattern, shift, layout):
    header, _, row = layout.rpartition("\n")
    path = write((f"{header}\n" if header else "") + lines(row.format(pattern)))
    assert times_of(path) == np.add(SECONDS, shift).tolist()


@pytest.mark.parametrize(
    ("language", "pattern"),
    [
        ("es", "dd/MMM/yy HH:mm:ss"),
        ("es", "EEE, d 'de' MMMM 'de' y, H:mm:ss"),
        ("fr", "EEEE d MMMM y 'à' HH:mm:ss"),
        ("fr", "d MMM y HH:mm:ss"),
        ("de", "d. MMMM y 'um' HH:mm:ss 'Uhr'"),
        ("pt", "EEEE, d 'de' MMM 'de' y HH:mm:ss"),
        ("ru", "d MMMM y 'г'., HH:mm:ss"),
        ("pl", "d MMMM y HH:mm:ss"),
        ("tr", "d MMM y HH:mm:ss"),
        ("hu", "y. MMMM d. H:mm:ss"),
        ("it", "EEE MMM d HH:mm:ss y"),
    ],
)
def test_months_in_other_languages(language, pattern):
    dates = [format_datetime(time, pattern, locale=language) for time in TIMES]
    assert times_of(pd.DataFrame({"Creada": dates})) == SECONDS


@pytest.mark.parametrize("row", ["%Y-%m,", "%m/%Y,", "%B %Y,", "%YM%m,", "%Y%m,", "%m,%Y"])
def test_a_month_alone_stands_for_all_its_days(write, row):
    log = read(write(f"Month,{'note' if row.endswith(',') else 'Year'}\n" + lines(row)))
    assert log.rows["recorded_time"].tolist() == [t.replace(day=1).normalize().timestamp() for t in TIMES]
    spread = log.clock.to_datetimes(log.sequences[0].times)
    assert spread.month.tolist() == TIMES.month.tolist() and spread.day.nunique() > 10


def test_the_events_own_date_beats_an_upload_and_a_rival_is_named():
    frame = pd.DataFrame({"timestamp": 1_706_000_000 + np.arange(24) ** 2, "Incident Date": TIMES})
    with pytest.warns(UserWarning, match=r"read from \['Incident Date'\], and \['timestamp'\] gives other"):
        assert times_of(frame) == SECONDS
    assert times_of(frame, reader_version=2) == times_of(frame, time_column="timestamp") != SECONDS
    later = TIMES + pd.Timedelta(days=9)
    with pytest.warns(UserWarning, match="'strike_date'"):
        assert times_of(pd.DataFrame({"time": TIMES, "strike_date": later})) == SECONDS
    assert times_of(pd.DataFrame({"time": TIMES, "updated_at": later, "local_date": TIMES.date})) == SECONDS


def test_a_full_date_and_clock_beats_year_month_and_day():
    frame = pd.DataFrame({"year": TIMES.year, "month": TIMES.month, "day": TIMES.day})
    assert times_of(frame.assign(eventDate=TIMES.astype(str))) == SECONDS


@pytest.mark.parametrize(
    ("header", "zones"),
    [
        ("CZ_TIMEZONE", ["CST-6", "MST-7"]),
        ("tz", ["America/Regina", "America/Phoenix"]),
        ("Zone", ["-06:00", "UTC-7"]),
        ("utcOffset", ["-6", "-7"]),
    ],
)
def test_a_column_gives_each_rows_zone(header, zones):
    frame = pd.DataFrame({"time": TIMES, header: zones * 12})
    assert times_of(frame) == np.add(SECONDS, [6 * 3600, 7 * 3600] * 12).tolist()
    assert times_of(frame, zone_column="none") == SECONDS
    assert times_of(frame.assign(time=TIMES.tz_localize("UTC"))) == SECONDS


def test_doubtful_zones_are_named_and_districts_are_no_zones():
    for column in ({"timezone": "CST"}, {"user_timezone": "Asia/Tokyo"}):
        with pytest.warns(UserWarning, match="is not used.*--data.zone_column"):
            assert times_of(pd.DataFrame({"time": TIMES, **column})) == SECONDS
    assert times_of(pd.DataFrame({"time": TIMES, "zone": [1, 2] * 12})) == SECONDS


def test_an_abbreviation_has_the_offset_of_its_day():
    days = ["2010-12-01", "2012-12-01", "2014-12-01"]
    frame = pd.DataFrame({"time": [f"{day} 12:00 MSK" for day in days]})
    for version, hours in ((3, [9, 8, 9]), (2, [9, 9, 9])):
        times = times_of(frame, timezone="Europe/Moscow", reader_version=version)
        assert [time % 86_400 / 3600 for time in times] == hours


@pytest.mark.parametrize("header", ["catalog_id", "Simulation"])
def test_simulated_catalogs_are_sequences_even_if_empty(write, header):
    rows = "".join(f"{time},3.1,{number % 2}\n" for number, time in enumerate(TIMES))
    log = read(write(f"time,mag,{header}\n{rows},,2\n"))
    assert [(len(one), one.start, one.end) for one in log.sequences] == [
        (size, SECONDS[0], SECONDS[-1]) for size in (12, 12, 0)
    ]
    assert len(read(pd.DataFrame({"time": TIMES, header: range(24)})).sequences) == 1


def test_a_bad_first_row_is_no_header(write):
    with pytest.raises(InputError, match="row 2: 'unknown'"):
        read(write("Creada,Estado\nunknown,a\n" + lines("%F,a")))


def test_lone_quotes_between_tabs(write):
    notes = ['"Old mill', "bank", 'depth 14"', '"a ""b"""']
    rows = "".join(f"{number}\t{note}\t.\n" for number, note in enumerate(notes))
    assert read(write(f"time\ttype\tmore\n{rows}")).rows["type"].tolist() == [*notes[:3], 'a "b"']
    assert read(write('time\ttype\n1\t"two\nlines"\n2\t"a\tb"\n')).types == ("a\tb", "two\nlines")


def test_a_spike_sorters_folder(tmp_path):
    folder, samples = tmp_path / "sorted", 110_000_000 + 7919 * np.arange(12, dtype=np.uint64) ** 2
    folder.mkdir()
    for name, values in {
        "times": samples[:, None],
        "clusters": np.arange(12) % 3,
        "templates": samples,
    }.items():
        np.save(folder / f"spike_{name}.npy", values)
    for source in (folder, folder / "spike_times.npy"):
        with pytest.warns(UserWarning, match="sample numbers.*--data.sample_rate"):
            log = read(source)
        assert not log.clock.is_calendar and log.rows["time"].tolist() == samples.tolist()
    assert times_of(folder, sample_rate=2e4) == (samples / 2e4).tolist()
    (folder / "params.py").write_text("raise SystemExit\nsample_rate = 30000.\n")
    (folder / "cluster_group.tsv").write_text("cluster_id\tgroup\n0\tgood\n1\tnoise\n2\tmua\n")
    for source in (folder, shutil.make_archive(tmp_path / "packed", "zip", folder)):
        log = read(source, keep={"group": ["good"]})
        assert (log.types, log.time_unit) == (("0",), "seconds")
        assert log.rows["time"].tolist() == (samples[::3] / 3e4).tolist()


def test_numbers_that_would_end_before_1990_are_no_dates():
    frame = pd.DataFrame({"time": 110_000_000 + 7919 * np.arange(12) ** 2})
    with pytest.warns(UserWarning, match="could be dates from 1973 on"):
        assert not read(frame).clock.is_calendar
    assert read(frame.assign(mag=3.5)).clock.is_calendar and read(frame, reader_version=2).clock.is_calendar


@pytest.mark.parametrize(
    ("bad", "is_offered"), [([7, 900], True), (range(30, 45), False), (range(0, 2000, 9), False)]
)
def test_skipping_is_advised_only_for_a_few_scattered_rows(bad, is_offered):
    times = pd.Series(np.arange(2000).astype(str))
    times[list(bad)] = "soon"
    with pytest.raises(InputError) as error:
        read(pd.DataFrame({"time": times}))
    assert ("skip_bad_rows" in str(error.value)) == is_offered


def test_inspect_prints_to_an_ascii_terminal(write, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True))
    inspect.main([write("lon,lat,type\n8.1,47.2,é\n8.3,47.1,a\n8.2,47.4,a\n"), "--data.read=places"])
    assert b"km^2" in sys.stdout.buffer.getvalue()
