"""Windows and splits of the user's own events."""

import inspect
import json
from dataclasses import fields
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from jsonargparse import ArgumentParser

from nsplightning.datamodules import CustomDataModule, SyntheticDataModule
from nsplightning.datamodules.readers import ReadOptions, cut_windows, read_events, write_csv
from nsplightning.errors import InputError
from nsplightning.events import EventSequence

MODEL = SyntheticDataModule().true_model


def frame_of(sequences):
    return pd.concat(pd.DataFrame({"time": s.times, "type": s.types, "sequence": s.name}) for s in sequences)


def load(frame, **options):
    return CustomDataModule.from_dataframe(frame, **options).splits


def everything(splits):
    return splits.train + splits.val + splits.test


@pytest.mark.parametrize("clock", ["plain", "tiny", "timestamps"])
def test_a_long_log_is_tiled_in_time_order_and_loses_nothing(clock):
    frame = frame_of([MODEL.simulate(12_000)]).drop(columns="sequence")
    days = frame["time"]
    frame["time"] = {"plain": days, "tiny": days / 1e7, "timestamps": pd.to_datetime(days, unit="D")}[clock]
    splits = load(frame)
    windows = everything(splits)
    assert sum(map(len, windows)) == len(frame)
    assert all(before.end == after.start for before, after in pairwise(windows))
    assert 200 <= np.median(list(map(len, windows))) <= 500
    assert len({window.name for window in windows}) == len(windows)
    assert sum(map(len, splits.test)) / len(frame) == pytest.approx(0.15, abs=0.03)
    assert not splits.fixed_end


def test_a_given_window_is_fixed_in_advance():
    splits = load(frame_of([MODEL.simulate(1000, name="log")]), start=0, end=1000, window=100)
    assert splits.fixed_end
    assert [(w.name, w.duration) for w in everything(splits)] == [(str(100 * i), 100) for i in range(10)]


def test_cuts_keep_events_on_edges_and_merge_slivers():
    windows = cut_windows(EventSequence([9, 20, 31], "abc", end=31, start=9), 10)
    assert [(w.start, w.end, list(w.times)) for w in windows] == [(9, 20, [9]), (20, 31, [20, 31])]


def test_window_columns_round_trip_with_empty_sequences(tmp_path):
    sequences = [MODEL.simulate(10, seed=seed, name=str(seed)) for seed in range(30)]
    empty = pd.DataFrame({"sequence": [s.name for s in sequences if not len(s)]})
    write_csv(pd.concat([frame_of(sequences), empty]).assign(start=0, end=10), tmp_path / "events.csv")
    splits = CustomDataModule(str(tmp_path / "events.csv")).splits
    assert len(empty) and splits.fixed_end
    for read, written in zip(everything(splits), sequences, strict=True):
        assert (read.name, read.start, read.end, list(read.times)) == (
            written.name,
            0,
            10,
            list(written.times),
        )


def test_window_columns_are_checked(write):
    with pytest.raises(InputError, match=r"row 3: '12'.*outside the window"):
        read_events(write("time,start,end\n1,0,10\n12,0,10\n"))
    with pytest.warns(UserWarning, match="varies within a sequence"):
        assert read_events(write("time,end\n1,2\n5,7\n")).sequences[0].end == 5
    assert not read_events(write("time,end\n1,5\n5,5\n")).fixed_end


def test_sequences_without_windows_share_one_only_if_they_look_like_it():
    sequences = [MODEL.simulate(20, seed=seed, name=str(seed)) for seed in range(200)]
    frame = frame_of(sequences)
    shared = read_events(frame)
    assert {(s.start, round(s.end)) for s in shared.sequences} == {(0, 20)}
    assert not shared.fixed_end
    cascades = frame.assign(time=frame["time"] - frame.groupby("sequence")["time"].transform("min"))
    sessions = frame.assign(time=frame["time"] + 100 * frame["sequence"].astype(int))
    for own in (read_events(cascades), read_events(sessions), read_events(frame, ReadOptions(span="own"))):
        assert all((s.start, s.end) == (s.times[0], s.times[-1]) for s in own.sequences)


def test_a_folder_keeps_its_splits_and_fills_a_missing_one(write, tmp_path):
    for name, count in (("train", 20), ("test", 3)):
        entries = [{"time_since_start": [0, 1, 2 + i], "type_event": [0, 1, 0]} for i in range(count)]
        write(json.dumps(entries), f"{name}.json")
    splits = CustomDataModule(str(tmp_path)).splits
    assert [s.name for s in splits.train + splits.val] == [f"train/{i}" for i in range(20)]
    assert [s.name for s in splits.test] == ["test/0", "test/1", "test/2"]
    write("time\n1\n", "other.csv")
    with pytest.raises(InputError, match="one file for each split"):
        CustomDataModule(str(tmp_path)).load()


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ([1], {}, "a single event"),
        ([1] * 50, {}, "two different times"),
        ([1, 2, 3], {}, "too small to split"),
        (range(50), {"window": 1e-9}, "the limit is"),
        (range(50), {"window": 0}, "above 0"),
        (range(50), {"start": 60}, "no events.*outside start and end"),
        (range(50), {"ranges": {"time": [0, 9]}, "end": 2}, r"split.* 40 \(time is not .* 7 \(outside"),
        (range(50), {"keep": {"time": [3]}}, r"single.* 49 \(time is not one of 3\)\. Loosen --data\.keep"),
        (range(50), {"val_fraction": 0.9}, "sum is below 1"),
        (range(50), {"type_column": "kind"}, "no column 'kind'"),
        (range(50), {"keep": {"kind": ["a"]}}, "no column 'kind'"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*filter no rows")
def test_data_that_cannot_be_learned_from(times, options, message):
    with pytest.raises(InputError, match=message):
        load(pd.DataFrame({"time": times}), **options)


def test_a_type_missing_from_training_and_a_hole_are_announced():
    with pytest.warns(UserWarning, match="never occur in the training set"):
        splits = load(pd.DataFrame({"time": range(100), "type": ["a"] * 99 + ["b"]}))
    assert (splits.types, splits.record["types_not_in_training"]) == (("a", "b"), ["b"])
    with pytest.warns(UserWarning, match="no events from 99 to 400"):
        load(pd.DataFrame({"time": [*range(100), *range(400, 500)]}))


def test_ridgecrest_splits_with_defaults():
    splits = CustomDataModule(str(Path(__file__).parents[2] / "examples" / "ridgecrest.csv")).splits
    counts = json.loads(json.dumps(splits.describe(), allow_nan=False))["events"]
    assert sum(counts.values()) == 829
    assert min(counts.values()) > 100


def test_every_read_option_is_a_command_line_option():
    assert {option.name for option in fields(ReadOptions)} <= set(
        inspect.signature(CustomDataModule).parameters
    )
    parser = ArgumentParser(exit_on_error=False)
    parser.add_class_arguments(CustomDataModule, "data")
    given = ["start=2019-07-10", "bins=[3.5]", "keep={type: [a, 6]}", "decimal=,", "type_column=none"]
    options = CustomDataModule(
        **parser.parse_args([f"--data.{text}" for text in given]).data.as_dict()
    ).options
    assert (options.start, options.bins, options.decimal, options.type_column) == (
        "2019-07-10",
        [3.5],
        ",",
        "none",
    )
    assert options.keep == {"type": ["a", 6]}
    for text, value in (("[date, time]", ["date", "time"]), ("Time [h]", "Time [h]")):
        assert parser.parse_args([f"--data.time_column={text}"]).data.time_column == value
