"""Runs and commands say how they read a file."""

import argparse
import json
import os
import subprocess
from pathlib import Path

import pytest

from nsplightning.callbacks.records import summary_of
from nsplightning.cli.options import read_for
from nsplightning.datamodules import CustomDataModule, SyntheticDataModule, TrainedModel
from tests.runs import NSP, nsp, refusal

ROWS = [f"2024-01-{day:02},{day}:30,{'ab'[day % 2]},{day / 10},x" for day in range(1, 21)]
LINES = [
    "Columns: time from 'on' + 'at', type from 'type', magnitude from 'mag'",
    "Times: 2024-01-03T03:30:00+09:00 to 2024-01-20T20:30:00+09:00, dates in Asia/Tokyo, counted in seconds",
    "Types: a (9), b (9)",
    "Rows left out: 2 (mag is not from 0.3 to 9)",
]


@pytest.fixture
def path(write):
    return write("\n".join(["on,at,type,mag,note", *ROWS]))


def test_inspect(path, capsys):
    options = ["time_column=[on, at]", "timezone=Asia/Tokyo", "ranges={mag: [0.3, 9]}"]
    nsp("inspect", path, *(f"--data.{option}" for option in options))
    printed = capsys.readouterr().out
    for line in (*LINES, "Other columns: 'note'", "Magnitudes: 0.3 to 2, 0 unknown"):
        assert line in printed
    assert "--data.time_column" in refusal(capsys, "inspect", path, "--data.reader_version=2")


def test_a_console_that_lacks_a_letter(write):
    command = [*NSP, "inspect", write("time,type\n1,日\n")]
    assert b"Types: \\u65e5 (1)" in subprocess.check_output(
        command, env=os.environ | {"PYTHONIOENCODING": "cp1252"}
    )


def test_a_run_prints_the_same_lines(path):
    splits = CustomDataModule(
        path, time_column=["on", "at"], timezone="Asia/Tokyo", ranges={"mag": [0.3, 9]}
    ).splits
    assert [line.strip() for line in summary_of(splits).splitlines()[1:5]] == LINES
    assert json.loads(json.dumps(splits.describe()))["type_counts"] == {"a": 9, "b": 9}
    assert summary_of(SyntheticDataModule(train_size=3, val_size=1, test_size=1).splits).startswith("Events")


def test_commands_keep_the_lines_apart_from_their_results(write, capsys):
    trained = TrainedModel.load(Path(__file__).parents[1] / "stored" / "v1")
    read_for(trained, argparse.Namespace(events=write("time (hours)\n0\n1.5\n")))
    printed = capsys.readouterr()
    assert ("Times: 0 to 1.5, in hours" in printed.err, printed.out) == (True, "")
