"""Counts as input, gaps in the recording, and tables that go with a log."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from nsplightning.cli.options import _value
from nsplightning.datamodules import CustomDataModule
from nsplightning.datamodules.readers import Clock, ReadOptions, read_events
from nsplightning.datamodules.readers.counts import MOST_COUNTED_EVENTS
from nsplightning.datamodules.readers.side_tables import read_side_table
from nsplightning.datamodules.readers.summary import reading_lines
from nsplightning.datamodules.trained import TrainedModel
from nsplightning.errors import InputError
from nsplightning.model import DNSP

START, HOUR, DAY = pd.Timestamp("2024-01-01").timestamp(), 3600.0, 86_400.0


def counted(mean=5.0, bins=24 * 28, step="h", header="count"):
    counts = np.random.default_rng(0).poisson(mean, bins)
    return pd.DataFrame({"time": pd.date_range("2024-01-01", periods=bins, freq=step), header: counts})


def read(source, **options):
    return read_events(source, ReadOptions(**options))


def run_on(log):
    model = DNSP.load(Path(__file__).parent.parent / "stored" / "v2" / "model.json")
    return TrainedModel(model, Path(), json.loads(json.dumps(log.record))), model.observed[0]


@pytest.mark.parametrize("header", ["count", "Total Count", "n_events", "value", "trips"])
@pytest.mark.parametrize("step", ["5min", "D", "MS"])
def test_each_bin_gets_its_count(header, step):
    frame = counted(bins=60, step=step, header=header)
    log = read(frame.assign(remark="checked"))
    edges = pd.date_range("2024-01-01", periods=61, freq=step).as_unit("s").astype("int64").to_numpy()
    assert np.histogram(log.sequences[0].times, edges)[0].tolist() == frame[header].tolist()
    assert log.counts["count"].tolist() == frame[header].tolist()
    assert (log.counts["start"] + log.counts["width"]).tolist()[:-1] == edges[1:-1].tolist()
    assert (log.sequences[0].start, log.kept_share, len(log.gaps)) == (START, 1, 0)
    assert "notes" not in log.record["files"][0]
    assert f"count from {header!r}" in reading_lines(log.record)[1]


def test_counted_events_are_uniform_in_their_bins_to_the_end_of_the_last():
    log = read(counted(0.8))
    assert stats.kstest(log.sequences[0].times % HOUR / HOUR, "uniform").pvalue > 0.01
    assert (log.sequences[0].end, log.fixed_end, log.resolution) == (START + 28 * DAY, True, HOUR)


@pytest.mark.parametrize("header", ["retweet_count", "value"])
def test_numbers_that_describe_events_are_no_counts(header):
    frame = counted(header=header)
    frame["time"] += pd.to_timedelta(np.random.default_rng(1).integers(3600, size=len(frame)), "s")
    assert read(frame).counts is None
    assert len(read(frame, count_column=header).rows) == frame[header].sum()


def test_doubtful_counts_are_named_and_not_read():
    frame = counted()
    with pytest.warns(UserWarning, match="running total"):
        assert read(frame.assign(count=frame["count"].cumsum())).counts is None
    with pytest.warns(UserWarning, match="'north' or 'south' could hold counts"):
        assert read(frame.assign(south=frame["count"]).rename(columns={"count": "north"})).counts is None
    assert read(frame, count_column="none").counts is read(frame, reader_version=2).counts is None
    frame.loc[3, "count"] = -1
    with pytest.raises(InputError, match="row 3: '-1' in column 'count' is not a count"):
        read(frame)


def test_large_counts_are_thinned_and_a_later_file_alike():
    frame = counted(1e7)
    log = read(frame)
    expected = log.kept_share * frame["count"].sum()
    assert 0.9 * MOST_COUNTED_EVENTS < expected <= MOST_COUNTED_EVENTS
    assert abs(len(log.rows) - expected) < 4 * np.sqrt(expected)
    assert log.counts["count"].tolist() == frame["count"].tolist()
    kept = log.rows.groupby("recorded_time").size()
    assert kept.var() / kept.mean() == pytest.approx(1, abs=4 * np.sqrt(2 / len(frame)))
    assert any("Thinned" in line for line in reading_lines(log.record))
    run, kind = run_on(log)
    later, _ = run.read(frame[:20].assign(type=kind))
    assert later.kept_share == log.kept_share
    assert abs(len(later.rows) - 20 * kept.mean()) < 4 * np.sqrt(20 * kept.mean())
    assert (
        read(frame[:20], kept_share=log.kept_share).rows["time"].equals(log.rows["time"][: kept[:20].sum()])
    )


def test_a_run_reads_a_short_file_by_its_own_column_and_reader():
    frame = counted(header="value")
    run, kind = run_on(read(frame))
    assert len(run.read(frame[:5].assign(type=kind))[0].rows) == frame["value"][:5].sum()
    del run.data["reader_version"]
    assert len(run.read(frame.assign(type=kind))[0].rows) == len(frame)


def test_missing_bins_are_gaps_where_zeros_are_written_or_incredible():
    sparse = counted(1.0).drop([100, 101])
    assert read(sparse).gaps.tolist() == [[START + 100 * HOUR, START + 102 * HOUR]]
    assert len(read(sparse, missing_counts="zeros").gaps) == 0
    assert len(read(sparse[sparse["count"] > 0]).gaps) == 0
    assert len(read(sparse[sparse["count"] > 0], missing_counts="gaps").gaps) > 100
    busy = counted(30.0).drop([100, 101])
    log = read(busy)
    assert log.gaps.tolist() == [[START + 100 * HOUR, START + 102 * HOUR]]
    assert any("2 as gaps" in line for line in reading_lines(log.record))


def test_nights_weekends_and_the_quiet_between_bursts_are_zeros():
    shop = counted(50.0)
    assert len(read(shop[shop["time"].dt.hour.between(2, 22) & (shop["time"].dt.day_of_week < 5)]).gaps) == 0
    assert len(read(shop[shop.index % 97 < 12]).gaps) == 0


@pytest.mark.parametrize(
    "gaps",
    [
        [["2024-01-03", "2024-01-04T12:00"], ["2024-01-04", "2024-01-05"]],
        ["2024-01-03/2024-01-05"],
        "2024-01-03/2024-01-05",
        "reason;From;To\nstorm;03.01.2024;05.01.2024\n",
        "2024-01-03,2024-01-05\n",
        "2024-01-03/2024-01-05\n",
    ],
)
def test_declared_gaps_are_on_the_files_clock(gaps, write):
    gaps = write(gaps, "gaps.csv") if "\n" in gaps else gaps
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(200) ** 1.1 * 2000, "s").round("s")
    inside = ((times >= "2024-01-03") & (times < "2024-01-05")).sum()
    with pytest.warns(UserWarning, match=f"left out {inside} of its rows that lie inside --data.gaps"):
        log = read(pd.DataFrame({"time": times}), gaps=gaps, timezone="Asia/Tokyo")
    assert log.gaps.tolist() == [[START + 2 * DAY - 9 * HOUR, START + 4 * DAY - 9 * HOUR]]
    assert log.record["dropped"] == {"inside a gap": inside}
    assert log.record["read_options"]["gaps"] == [["2024-01-03", "2024-01-05"]]


def test_no_event_is_spread_into_a_gap_and_gaps_take_whole_bins():
    log = read(
        pd.DataFrame({"time": [1, 2, 2, 2, 2, 2, 9]}), repeats="keep", gaps=_value("gaps", "[[2.1, 8]]")
    )
    assert log.sequences[0].times[-2] < 2.1
    with pytest.warns(UserWarning, match="inside --data.gaps"):
        data = CustomDataModule.from_dataframe(counted(), gaps=["2024-01-02T00:30/2024-01-12T00:30"])
        assert data.splits.record["gaps"] == [[START + DAY, START + 11 * DAY + HOUR]]


@pytest.mark.parametrize(
    ("gaps", "message"),
    [([[5, 3]], "does not end after"), ([1, 2], "or periods as in"), (["0/99"], "All ev")],
)
@pytest.mark.filterwarnings("ignore:.*inside --data.gaps")
def test_bad_gaps_are_refused(gaps, message):
    with pytest.raises(InputError, match=message):
        read(pd.DataFrame({"time": [1, 2, 9]}), gaps=gaps)


def test_a_side_table_comes_in_the_logs_time(write):
    path = write("Weather\n\nDate;Temp;Sky\n02.01.2024;1,5;rain\n01.01.2024;n/a;none\n;;\n03.01.2024;-2;\n")
    times, values = read_side_table(path, Clock("timestamp", "Asia/Tokyo", "days"))
    np.testing.assert_allclose(times, (START - 9 * HOUR) / DAY + np.arange(3), rtol=1e-14)
    np.testing.assert_array_equal(values["Temp"], [np.nan, 1.5, -2])
    assert values["Sky"].fillna("?").tolist() == ["none", "rain", "?"]
    times, values = read_side_table(write("2024-01-02\n2024-01-01\n"), Clock("timestamp"))
    assert (times.tolist(), values.shape) == ([START, START + DAY], (2, 0))
    assert read_side_table(write("time (h),x\n36,1\n"), Clock(time_unit="days"))[0].tolist() == [1.5]
    with pytest.raises(InputError, match="has no rows"):
        read_side_table(write("date,x\n"), Clock("timestamp"))
    with pytest.raises(InputError, match="plain numbers"):
        read_side_table(write("time,x\n36,1\n"), Clock("timestamp"))
