"""Text files as people save them give the clean file's events, or an error that names the way out."""

import subprocess
import sys

import pandas as pd
import pytest

from nsplightning.datamodules.readers import ReadOptions, limits, read_events, write_csv
from nsplightning.errors import InputError

CLEAN = "time,type\n0.5,café\n12.25,NA\n1234.5,café\n"
EVENTS = [(0.5, "café"), (12.25, "NA"), (1234.5, "café")]


def events_of(source, **options):
    rows = read_events(source, ReadOptions(**options)).rows
    return list(zip(rows["time"], rows["type"], strict=True))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_encodings(write, encoding):
    assert events_of(write(CLEAN, encoding=encoding)) == EVENTS


def test_a_guessed_code_page_is_announced_and_can_be_named(write):
    with pytest.warns(UserWarning, match="cp1252.*--data.encoding"):
        assert events_of(write(CLEAN, encoding="cp1252")) == EVENTS
    assert events_of(write("time,type\n1,да\n", encoding="cp1251"), encoding="cp1251") == [(1, "да")]


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("\n", ",note\n").encode().replace(b"NA,note", b"NA,\xff\0"),
        CLEAN.replace("é", "e\u0301", 1),
        "sep=;\ntime;type\n0,5;café\n12,25;NA\n1.234,5;café\n",
        ' TIME (s) , Type\n0.5, "café"\n 12.25 ,NA \n"1,234.5",café',
        "Events by time, 2024\nDate,2024-05-01\n\n" + CLEAN,
        "#Id | Type | Time\n3|café|1234.5\n\n||\n1|café|0.5\n#Id | Type | Time\n2|NA|12.25\n",
        'note,time,type\n"two\nlines",0.5,café\n,12.25,NA\n,1 234.5,café\n',
    ],
)
def test_layouts(write, text):
    assert events_of(write(text)) == EVENTS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("time,type\n", "has no events"),
        ("when,type\n1,a\n", "no column 'time'.*--data.time_column"),
        ("time,Time\n1,2\n", "2 columns named"),
        ("Title\n\ntime\n1\n\ninf\n3\n", "row 6: 'inf' in column 'time'.*--data.skip_bad_rows"),
        ("time,type\n1,a\n,b\n", "row 3: the empty cell in column 'time'"),
        ("time,type\n1,a\n2,\n", "row 3: .* names no type"),
        ("time,sequence\n1,a\n2,\n", "row 3: .* names no sequence"),
        ("time,type\n1,a\n2,5,b\n", "row 3: it has more cells"),
        ('time,note\n1,"open\n2,x\n3,y\n', "row 2: a quote opens"),
        ('time,type\n"1,234",a\n', "ambiguous.*--data.decimal"),
        ("time;type\n1.234;a\n", "ambiguous.*--data.decimal"),
        ("time;type\n1,5;a\n2,5;a\n3.5;a\n", "row 4: '3.5'"),
        ("time,type\n1,éé\n2,".encode() + b"\xff\n", "row 3: .*bytes that are not text.*--data.encoding"),
        (b"7z\xbc\xaf\x27\x1c\x00\x04", "Unpack it"),
    ],
)
def test_errors_name_the_file_the_row_and_the_way_out(write, content, message):
    with pytest.raises(InputError, match=f"events.csv.*{message}"):
        read_events(write(content))


def test_every_row_is_accounted_for(write):
    path = write("time,type\n3,a\n\nsoon,a\n1,b\n2,a,extra\n4,c\n99,a\n")
    with pytest.warns(UserWarning, match="skipped 1"):
        log = read_events(path, ReadOptions(skip_bad_rows=True, drop={"type": ["C"]}, end=10))
    assert list(log.rows["row"]) == [5, 2]
    assert log.record["files"][0]["rows"] == 7
    assert list(log.record["dropped"].values()) == [1] * 5


def test_skipping_every_row_is_an_error(write):
    with pytest.warns(UserWarning, match="skipped"), pytest.raises(InputError, match="has no events"):
        read_events(write("time,sequence\nsoon,a\n"), ReadOptions(skip_bad_rows=True))


def test_bins_include_their_lower_edge_and_survive_in_the_record(write):
    path = write("time,Magnitude\n1,0.99\n2,1\n3,3\n")
    log = read_events(path, ReadOptions(type_column="mag", bins=[1, 3], start=0))
    assert log.types == tuple(log.rows["type"]) == ("under 1", "1 to 3", "3 and over")
    assert ReadOptions.from_dict(log.record["read_options"]) == ReadOptions(type_column="mag", bins=[1, 3])


@pytest.mark.parametrize(
    "options",
    [
        {"bins": [2, 1]},
        {"bin_names": ["a"]},
        {"timezone": "Mars"},
        {"encoding": "?"},
        {"colum": "x"},
        {"dst": "x"},
    ],
)
def test_bad_options(options):
    with pytest.raises(InputError, match=r"option|time zone"):
        ReadOptions.from_dict(options)


@pytest.mark.parametrize("limit", ["MAX_FILE_BYTES", "MAX_ROWS", "MAX_TYPES", "MAX_SEQUENCE_EVENTS"])
def test_limits(write, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 1)
    with pytest.raises(InputError, match="the limit is 1"):
        read_events(write(CLEAN))


def test_written_names_are_no_formulas_and_read_back(tmp_path):
    names = ["=1+1", "+a", "-1", "@b", "'=quoted", "'plain", "a,b", "007", "日本", "a\r=b"]
    path = tmp_path / "out.csv"
    write_csv(pd.DataFrame({"time": range(-10, 0), "type": names, "=header": 1}), path)
    written = pd.read_csv(path, dtype=str)
    assert not written["type"].str.match("[-=+@]").any()
    assert written.columns[2] == "'=header"
    assert events_of(path) == list(zip(range(-10, 0), names, strict=True))


def test_readers_load_without_torch():
    code = "import sys, nsplightning.datamodules.readers; print({'torch', 'lightning'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
