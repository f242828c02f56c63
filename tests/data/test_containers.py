"""Archives, catalogs, arrays, columns aligned by spaces, and files without a header."""

import bz2
import gzip
import io
import json
import lzma
import tarfile
import zipfile

import numpy as np
import pandas as pd
import pytest

from nsplightning.datamodules.readers import ReadOptions, limits, read_events
from nsplightning.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CSV = b"time,mag\n2021-03-13 07:56:13,1.5\n2021-12-31 23:59:04,2\n"
TIMES = [1615622173, 1640995144]
QUAKES = (TIMES, [1.5, 2])


def quakes_of(source, **options):
    [sequence] = read_events(source, ReadOptions(**options)).sequences
    return list(sequence.times), None if sequence.magnitudes is None else list(sequence.magnitudes)


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def tarred(content):
    buffer, member = io.BytesIO(), tarfile.TarInfo("./data/quakes.csv")
    member.size = len(content)
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


def from_a_mac(content):
    return zipped({"data/a.csv": content, "__MACOSX/data/._a.csv": b"\0", "README.txt": "About"})


PACKERS = [gzip.compress, bz2.compress, lzma.compress, tarred, from_a_mac]


@pytest.mark.parametrize("pack", PACKERS)
def test_packed_files_read_whole_or_not_at_all(write, monkeypatch, pack):
    assert quakes_of(write(pack(CSV))) == QUAKES
    with pytest.raises(InputError, match="is not a readable"):
        read_events(write(pack(CSV)[:-12]))
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 20_000)
    with pytest.raises(InputError, match=r"unpacked, has .* the limit is 20,000"):
        read_events(write(pack(CSV + b"\n" * 30_000)))


def test_the_limit_counts_all_of_an_archive(write, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 1000)
    with pytest.raises(InputError, match="unpacked"):
        read_events(write(zipped({f"{name}.csv.gz": gzip.compress(CSV + b"\n" * 400) for name in "abc"})))
    with pytest.raises(InputError, match="within other archives"):
        read_events(write(zipped({"a.zip": zipped({"b.zip": zipped({"c.csv": CSV})})})))


def test_an_archive_keeps_its_splits(write):
    log = read_events(write(zipped({"train.csv": CSV, "test.csv.gz": gzip.compress(CSV)})))
    assert log.split_of == {"train": "train", "test": "test"}


def test_a_folder_reads_packed_files_once_and_names_what_it_passes_over(write, tmp_path):
    write("time\n1\n", "a.csv")
    write(gzip.compress(b"time\n1\n"), "a.csv.gz")
    write(gzip.compress(b"time\n2\n"), "b.csv.gz")
    assert quakes_of(tmp_path)[0] == [1, 2]
    write("{}", "region.geojson")
    with pytest.warns(UserWarning, match=r"region\.geojson.*not read"):
        assert quakes_of(tmp_path)[0] == [1, 2]
    assert quakes_of(tmp_path, reader_version=1)[0] == [1]


def test_geojson(write):
    features = [
        {
            "type": "Feature",
            "id": f"q{time}",
            "properties": {"time": 1000 * time, "mag": mag, "products": [{"a": 1}]},
            "geometry": {"type": "Point", "coordinates": [10, 40 + mag, 5]},
        }
        for time, mag in zip(*QUAKES, strict=True)
    ]
    path = write(json.dumps({"type": "FeatureCollection", "features": features}))
    assert quakes_of(path) == QUAKES
    assert quakes_of(path, ranges={"latitude": [42, 43]}) == (TIMES[1:], [2])
    assert quakes_of(write("\n".join(map(json.dumps, features)))) == QUAKES
    for broken, message in (([], "has no events"), ([3], "row 1: this is no GeoJSON feature")):
        with pytest.raises(InputError, match=message):
            read_events(write(json.dumps({"type": "FeatureCollection", "features": broken})))


def quakeml(*events, prolog=""):
    return (
        f'<?xml version="1.0"?>{prolog}<q:quakeml xmlns="http://quakeml.org/xmlns/bed/1.2" xmlns:q="q">'
        f"<eventParameters>{''.join(f'<event>{event}</event>' for event in events)}</eventParameters>"
        "</q:quakeml>"
    )


def origin(name, time):
    return f'<origin publicID="{name}"><time><value>{time}</value></time></origin>'


def magnitude(name, size):
    return f'<magnitude publicID="{name}"><mag><value>{size}</value></mag><type>ML</type></magnitude>'


def test_quakeml_takes_what_each_event_prefers(write):
    origins = origin("a", "2021-03-13T07:56:00Z") + origin("b", "2021-03-13T07:56:13Z")
    prefers = "<preferredOriginID> b </preferredOriginID><preferredMagnitudeID>d</preferredMagnitudeID>"
    first = origins + magnitude("c", 9) + magnitude("d", 1.5) + prefers + "<type>earthquake</type>"
    second = origin("e", "2021-12-31T23:59:04") + magnitude("f", 2)
    path = write(quakeml(first, second, origin("g", "2021-05-01T00:00:00Z") + "<type>not existing</type>"))
    assert quakes_of(path) == QUAKES
    assert read_events(path).types == ("earthquake", "not reported")
    with pytest.warns(UserWarning, match="several origins and prefer none"):
        assert quakes_of(write(quakeml(origins))) == ([TIMES[0] - 13], None)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (quakeml(origin("a", "&t;"), prolog='<!DOCTYPE q [<!ENTITY t "2021-03-13">]>'), "never expanded"),
        (quakeml(origin("a", "2021-03-13"))[:-5], "not valid XML"),
        (quakeml(magnitude("a", 2)), "row 1: the empty cell in column 'time'"),
        ('<?xml version="1.0"?><log/>', "not QuakeML"),
    ],
)
def test_xml_that_is_refused(write, text, message):
    with pytest.raises(InputError, match=message):
        read_events(write(text))


def test_numpy_files(tmp_path):
    path = tmp_path / "events.npz"
    np.savez_compressed(path, times=np.array(TIMES, "datetime64[s]"), magnitudes=np.array([1.5, 2], ">f4"))
    assert quakes_of(path) == QUAKES
    np.savez(path, time=[1, 2], type=[b"a", b"b"], end=5)
    log = read_events(path)
    assert (log.types, log.sequences[0].end) == (("a", "b"), 5)
    np.savez(path, a=[[1, 9], [2, 9]], b=[[3, 9]])
    log = read_events(path, ReadOptions(time_column="column1"))
    assert {s.name: list(s.times) for s in log.sequences} == {"a": [1, 2], "b": [3]}
    np.save(tmp_path / "a.npy", np.array(list(zip(*QUAKES, strict=True)), [("time", int), ("mag", float)]))
    assert quakes_of(tmp_path / "a.npy") == QUAKES
    for arrays, message in (
        ({"time": np.array([[1], [2, 3]], object)}, "no plain array"),
        ({"time": [1, 2], "type": [1]}, "not as many"),
        ({"time": np.ones((2, 2))}, "shape"),
    ):
        np.savez(path, **arrays)
        with pytest.raises(InputError, match=message):
            read_events(path)


@pytest.mark.parametrize(
    "text",
    [
        "#YYY/MM/DD HH:mm:SS.ss ET  MAG\n2021/03/13 07:56:13.00 eq 1.50\n"
        "2021/12/31 23:59:04.00 eq 2.00\n###\n",
        pd.read_csv(io.BytesIO(CSV)).to_string(),
        "Event Time (UTC)     Mag\n2021-03-13 07:56:13  1.5\n2021-12-31 23:59:04  2\n",
        "time mag\n2021-03-13 07:56:13 1.5\n2021-12-31 23:59:04 2\n",
        "# time mag\r\n1615622173 1.5\r\n\r\n1640995144 2\r\n",
        'mag "time" note\n1.5 "2021-03-13 07:56:13" "a b"\n2 "2021-12-31 23:59:04" ""\n',
        "Date Time Mag\n03/13/2021 7:56:13 AM 1.5\n12/31/2021 11:59:04 PM 2\n",
        "date time mag place\n2021-03-13 07:56:13 1.5 Toms Place, CA\n2021-12-31 23:59:04 2 Cobb\n",
        "year month day hour min sec mag\n2021  3 13  7 56 13.0 1.5\n2021 12 31 23 59  4.0 2.0\n",
        "A catalog\n\nOrigin Time (UTC)    Depth  Mag  Place\n-------------------  -----  ---  -----\n"
        "2021-03-13 07:56:13         1.5  Toms Place\n2021-12-31 23:59:04    3.5  2.0  Cobb\n",
        "10.5\t45.1\t2021\t3\t13\t1.5\t5.0\t7\t56\t13\n10.5\t45.1\t2021\t12\t31\t2\tNaN\t23\t59\t4\n",
        "% ZMAP\n -10.5 45.1 2021.1954 3 13 1.5 5 7 56 13\n -10.5 45.1 2022.0000 12 31 2 5 23 59 4\n",
        "1e1 4e1 2.021e3 3e0 1.3e1 1.5e0 5e0 7e0 5.6e1 1.3e1\n"
        "1e1 4e1 2.021e3 1.2e1 3.1e1 2e0 5e0 2.3e1 5.9e1 4e0",
    ],
)
def test_columns_aligned_by_spaces_and_zmap(write, text):
    assert quakes_of(write(text)) == QUAKES


def test_a_missing_cell_does_not_shift_the_others(write):
    path = write("time depth mag\n1 10 1.5\n2 2.5\n3 5 2\n")
    with pytest.raises(InputError, match="row 3: spaces split it into 2 cells"):
        read_events(path)
    with pytest.warns(UserWarning, match="skipped 1"):
        assert quakes_of(path, skip_bad_rows=True) == ([1, 3], [1.5, 2])


@pytest.mark.parametrize(
    "pattern", ["%FT%T", "%F %T", "%F,%T", "%d.%m.%Y;%H.%M.%S", "%B %d, %Y %T", '"%F %T"', "%Y%m%d%H%M%S"]
)
def test_times_without_a_header(write, pattern):
    rows = read_events(write("\n".join(pd.to_datetime(TIMES, unit="s").strftime(pattern)))).rows
    assert (list(rows["time"]), list(rows["row"])) == (TIMES, [1, 2])


def test_other_columns_without_a_header_go_by_their_number(write):
    assert quakes_of(write("# seconds\n0.5\n2\n"))[0] == [0.5, 2]
    path = write(CSV.partition(b"\n")[2])
    with pytest.warns(UserWarning, match=r"no header.*type_column=column2"):
        assert quakes_of(path) == (TIMES, None)
    assert quakes_of(path, magnitude_column="column2") == QUAKES
    for text in ("7,1\n8,2\n", "7 1\n8 2\n"):
        with pytest.raises(InputError, match=r"no header.*--data\.time_column=column1"):
            read_events(write(text))
        assert quakes_of(write(text), time_column="column2")[0] == [1, 2]
