"""Sources other than delimited text."""

import json
import pickle

import numpy as np
import openpyxl
import pandas as pd
import pytest

from nsplightning.datamodules.readers import ReadOptions, read_events
from nsplightning.errors import InputError

FRAME = pd.DataFrame({"time": pd.to_datetime(["2024-01-05 08:30", "2024-01-06 00:00"]), "type": [1, 2]})
EVENTS = [[1704443400.0, "1"], [1704499200.0, "2"]]
SEQUENCES = [([0.0, 1.5, 2.0], [0, 1, 0]), ([0.0, 4.0], [1, 1])]


def events_of(source, **options):
    return read_events(source, ReadOptions(**options)).rows[["time", "type"]].to_numpy().tolist()


def assert_is_the_benchmark(log):
    assert [(list(s.times), list(map(int, s.types))) for s in log.sequences] == SEQUENCES
    assert (log.types, log.fixed_end, [s.end for s in log.sequences]) == (("0", "1", "2"), False, [2, 4])


def test_dataframes_and_parquet(tmp_path):
    before = FRAME.copy()
    FRAME.to_parquet(tmp_path / "events.parquet")
    zoned = FRAME.assign(time=FRAME["time"].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"))
    with_empty_row = FRAME.reindex([0, 7, 1])
    for source in (FRAME, FRAME.set_index("time"), zoned, with_empty_row, tmp_path / "events.parquet"):
        assert events_of(source) == EVENTS
    assert read_events(zoned).clock.timezone == "Asia/Tokyo"
    assert FRAME.equals(before)


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "events.xlsx"
    book.active.append(["Notes"])
    sheet = book.create_sheet("Log")
    for row in (["A title"], [], ["Time", "Type"], *FRAME.to_numpy().tolist()):
        sheet.append(row)
    book.save(path)
    assert events_of(path) == EVENTS
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(InputError, match=r"--data\.sheet"):
        read_events(path)
    assert events_of(path, sheet="Log") == EVENTS


@pytest.mark.parametrize("lines", [False, True])
def test_easytpp_json(write, lines):
    entries = [
        {"dim_process": 3, "time_since_start": times, "type_event": types} for times, types in SEQUENCES
    ]
    text = "\n".join(map(json.dumps, entries)) if lines else json.dumps(entries)
    assert_is_the_benchmark(read_events(write(text, "events.json")))


@pytest.mark.parametrize("protocol", [0, 2, 3, 5])
def test_pickles_with_numpy_scalars(write, protocol):
    train = [
        [{"time_since_start": np.float32(t), "type_event": np.int32(k)} for t, k in zip(*pair, strict=True)]
        for pair in SEQUENCES
    ]
    content = {"dim_process": np.int64(3), "train": train, "dev": [], "args": None}
    assert_is_the_benchmark(read_events(write(pickle.dumps(content, protocol), "train.pkl")))


def test_a_pickle_runs_no_code(write, tmp_path):
    class MakesFile:
        def __reduce__(self):
            return open, (str(tmp_path / "made"), "w")

    with pytest.raises(InputError, match="could run code"):
        read_events(write(pickle.dumps({"train": [MakesFile()]}), "train.pkl"))
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"PAR1 broken", "Parquet"),
        (b"PK\x03\x04 broken", "xlsx"),
        (pickle.dumps({"train": [[]]})[:-3], "not a pickle"),
        (pickle.dumps([1, 2]), "no list of sequences"),
        (pickle.dumps({"train": [[{"time": 1}]]}), "sequence 0"),
        ('[{"time_since_start": [0, 1], "type_event": [0]}]', "sequence 0.*one length"),
        ('[{"time_since_start": [0, null], "type_event": [0, 0]}]', r"row 2 \(sequence 0\)"),
        ('[{"time_since_start": [0, ', "not valid JSON"),
        ("[]", "no list of objects"),
    ],
)
def test_damaged_files(write, content, message):
    with pytest.raises(InputError, match=message):
        read_events(write(content))


def test_files_in_a_folder_continue_each_other(write, tmp_path):
    write("time\n3\n4\n", "b.csv")
    write("time\n1\n", "a.csv")
    write("About these files", "README.txt")
    log = read_events(tmp_path)
    assert [list(sequence.times) for sequence in log.sequences] == [[1, 3, 4]]
    assert [file[-5:] for file in log.rows["file"]] == ["a.csv", "b.csv", "b.csv"]
    write("time\n2024-01-01\n", "c.csv")
    with pytest.raises(InputError, match="mix plain numbers"):
        read_events(tmp_path)
