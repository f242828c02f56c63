"""Repeated rows, placeholder dates, and columns that may be sequences or types."""

import json

import numpy as np
import pandas as pd
import pytest

from nsplightning.datamodules.readers import ReadOptions, read_events
from nsplightning.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SECONDS = 1_615_000_000 + np.random.default_rng(0).integers(100, 9000, 30).cumsum()
FRAME = pd.DataFrame({"time": pd.to_datetime(SECONDS, unit="s").astype(str)})


def times_of(source, **options):
    return list(read_events(source, ReadOptions(**options)).rows["recorded_time"])


def overlapping(frame):
    return pd.concat([frame[:20], frame[12:]])


@pytest.mark.parametrize(
    "frame",
    [
        overlapping(FRAME),
        overlapping(FRAME[::-1]),
        overlapping(FRAME.assign(type=["a", "b"] * 15, depth=range(30))),
        overlapping(FRAME.assign(id=range(30))).sample(frac=1, random_state=0),
        overlapping(FRAME.assign(EventID=range(30))).assign(updated=range(38)),
    ],
)
def test_overlapping_downloads_count_once(frame):
    with pytest.warns(UserWarning, match=r"8 of its rows.*left out.*--data\.repeats=keep"):
        log = read_events(frame)
    assert (list(log.rows["time"]), sum(log.record["dropped"].values())) == (list(SECONDS), 8)
    assert len(times_of(frame, repeats="keep")) == len(times_of(frame, reader_version=1)) == 38


def test_an_overlap_between_files_keeps_a_tie_within_one(write, tmp_path):
    rows = pd.concat([FRAME[:16], FRAME[15:]]).assign(type="a")
    write(rows[:20].to_csv(index=False), "a.csv")
    write(rows[12:][["type", "time"]].to_csv(index=False), "b.csv")
    with pytest.warns(UserWarning, match="repeat"):
        assert times_of(tmp_path) == sorted([*SECONDS, SECONDS[15]])


def test_equal_rows_without_proof_are_kept_and_announced():
    frame = overlapping(FRAME).sort_values("time")
    with pytest.warns(UserWarning, match=r"8 of its rows.*count as separate events.*repeats=drop"):
        assert len(times_of(frame)) == 38
    assert times_of(frame, repeats="drop") == list(SECONDS)


def test_ties_of_separate_events_pass_in_silence():
    days = pd.DataFrame({"date": np.tile(pd.date_range("2024-01-01", periods=20), 3)})
    assert len(times_of(days)) == 60
    assert len(times_of(overlapping(FRAME).assign(id=range(38)))) == 38
    assert len(times_of(days.assign(id=np.arange(60) % 2), sequence_column="id")) == 60


def test_a_revised_event_is_announced():
    frame = pd.DataFrame({"time": [*SECONDS, SECONDS[3] + 1], "id": [*range(30), 3]})
    with pytest.warns(UserWarning, match="repeat an id with another time"):
        assert len(times_of(frame)) == 31


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo", "America/Chicago"])
@pytest.mark.parametrize("date", ["1900-01-01", "1899-12-30", "1970-01-01", "0001-01-01", "9999-12-31"])
def test_a_placeholder_date_is_refused_or_left_out(write, date, zone):
    path = write(FRAME.to_csv(index=False) + f"{date} 00:00:00\n")
    clean = times_of(FRAME, timezone=zone)
    with pytest.raises(InputError, match=f"row 32: '{date}.*skip_bad_rows"):
        times_of(path, timezone=zone)
    with pytest.warns(UserWarning, match="skipped 1"):
        assert times_of(path, skip_bad_rows=True, timezone=zone) == clean


def test_an_epoch_of_zero_is_a_placeholder_unless_the_log_starts_then():
    frame = pd.DataFrame({"time": [0, *SECONDS]})
    with pytest.raises(InputError, match=r"row 0: '0' .* placeholder"):
        read_events(frame)
    assert times_of(frame, start="2021-01-01") == list(SECONDS)
    assert times_of(frame, start="1970-01-01") == [0, *SECONDS]


def test_a_mistyped_year_is_announced_and_a_long_history_is_not(write):
    with pytest.warns(UserWarning, match="2012-03-09 in row 32 lies far"):
        assert len(times_of(write(FRAME.to_csv(index=False) + "2012-03-09\n"))) == 31
    assert len(times_of(pd.DataFrame({"date": [f"{year}-01-01" for year in range(1900, 2000, 7)]}))) == 15


@pytest.mark.parametrize(
    ("header", "role"),
    [
        *((header, "sequence") for header in ("case_id", "Session ID", "userId", "case:concept:name", "id")),
        *((header, "type") for header in ("activity", "Event Name", "category", "Primary Type", "mark")),
    ],
)
def test_a_column_that_could_be_a_sequence_or_a_type_is_announced(header, role):
    frame = FRAME.assign(**{header: list("abc") * 10})
    with pytest.warns(UserWarning, match=f"--data.{role}_column='{header}'"):
        read_events(frame)
    for choice, count in ((header, 3), ("none", 1)):
        log = read_events(frame, ReadOptions(**{f"{role}_column": choice}))
        assert len(getattr(log, f"{role}s")) == count
    assert len(read_events(FRAME.assign(**{header: range(30)})).sequences) == 1


def test_easytpp_gaps_that_contradict_the_times(write):
    entry = {"time_since_start": [0, 1, 2], "time_since_last_event": [0, 1, 1], "type_event": [0, 0, 0]}
    assert times_of(write(json.dumps([entry]))) == [0, 1, 2]
    path = write(json.dumps([entry | {"time_since_last_event": [0, 1, 2]}]))
    with pytest.warns(UserWarning, match="1 of its gaps contradict its times: in sequence 0"):
        assert times_of(path) == [0, 1, 2]
    assert times_of(path, time_column="time") == [0, 1, 2]
    assert times_of(path, time_column="summed_gaps") == [0, 1, 3]
