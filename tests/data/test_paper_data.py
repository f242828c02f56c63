"""The paper's data sets, on generated files in the publishers' formats."""

import hashlib
import json

import numpy as np
import pandas as pd
import pytest

from nsplightning.datamodules import (
    EarthquakeDataModule,
    HomicideDataModule,
    RetweetDataModule,
    SyntheticDataModule,
    earthquake,
)
from nsplightning.errors import InputError


def everything(splits):
    return splits.train + splits.val + splits.test


def sizes(splits):
    return list(splits.describe()["sequences"].values())


def test_synthetic_sets_are_seeded_and_have_the_models_rate(tmp_path):
    module = SyntheticDataModule(train_size=300, val_size=2, test_size=2)
    counts = [len(sequence) for sequence in module.splits.train]
    assert min(counts) >= 2 and module.splits.fixed_end
    # 15 events are expected, less those past the end, given that there are two or more.
    assert np.mean(counts) == pytest.approx(15.6, abs=4 * np.std(counts) / np.sqrt(300))
    module.true_model.save(tmp_path / "model.json")
    again, other = (SyntheticDataModule(str(tmp_path / "model.json"), 1, 2, 2, seed=seed) for seed in (0, 1))
    assert list(again.splits.test[1].times) == list(module.splits.test[1].times)
    assert again.splits.checksum != other.splits.checksum
    with pytest.raises(InputError, match="synthetic_2hidden"):
        SyntheticDataModule("synthetic_3hidden")


def catalog(start, end):
    """An earthquake every six hours, and three rows that the paper leaves out."""
    times = pd.date_range(f"{start} 01:00", end, freq="6h").strftime("%Y-%m-%dT%H:%M:%S.%fZ")
    rows = [f"{time},38,-122,{(0.99, 1.0)[i % 2]},d,{i},eq" for i, time in enumerate(times)]
    rows += [f"{times[9]},{rest}" for rest in ("38,-122,2,d,a,qb", "38,-122,0,Unk,b,eq", "30,-122,2,d,c,eq")]
    return "\n".join(["time,latitude,longitude,mag,magType,id,type", *rows]).encode()


def test_earthquake_weeks_lie_only_where_files_have_coverage(write, tmp_path):
    write(catalog("2017-01-01", "2017-03-01"), "2017.partial.ehpcsv")
    write(catalog("2018-01-01", "2019-01-01"), "2018.ehpcsv")
    write(catalog("2018-01-01", "2018-02-01"), "2018.copy.ehpcsv")
    splits = EarthquakeDataModule(str(tmp_path)).splits
    assert splits.record["coverage"] == [["2017-01-01", "2017-02-28"], ["2018-01-01", "2019-01-01"]]
    assert sizes(splits) == [40, 10, 10]
    assert [week.name for week in splits.train[7:9]] == ["2017-02-20", "2018-01-01"]
    assert all(list(week.types) == ["small", "large"] * 14 for week in everything(splits))
    rows = sum(file["rows"] for file in splits.record["files"])
    assert rows == 60 * 28 + sum(splits.record["dropped"].values())


@pytest.fixture
def quakes(server, monkeypatch):
    body = catalog("2018-01-01", "2018-03-01")
    monkeypatch.setattr(
        earthquake, "BLOB_IDS", {2018: hashlib.sha1(b"blob %d\0%b" % (len(body), body)).hexdigest()}
    )
    server.answer = lambda path, query: body if path == "/EHP_CSV/2018.ehpcsv" else None
    return EarthquakeDataModule(base_url=server.url)


def test_a_download_is_retried_cached_and_mended(server, quakes, tmp_path):
    server.faults = [503, "cut", "silence"]
    checksum = quakes.load().checksum
    assert (quakes.load().checksum, len(server.requests)) == (checksum, 4)
    (tmp_path / "cache/earthquake/2018.ehpcsv").write_text("damaged")
    assert (quakes.load().checksum, len(server.requests)) == (checksum, 5)


@pytest.mark.parametrize(
    ("fault", "cause", "attempts"),
    [(404, "404", 1), (500, "500", 4), ("portal", "checksum", 4), ("cut", "failed", 4)],
)
def test_a_failed_download_names_the_url_and_leaves_nothing(server, quakes, tmp_path, fault, cause, attempts):
    server.faults = [fault] * 9
    with pytest.raises(InputError, match=f"{server.url}/EHP_CSV/2018.ehpcsv: .*{cause}.*DATA="):
        quakes.load()
    assert len(server.requests) == attempts
    assert not list(tmp_path.rglob("*ehpcsv*"))


def crimes():
    rng = np.random.default_rng(0)
    times = pd.Timestamp("2001-01-01") + pd.to_timedelta(rng.integers(0, 20 * 365 * 24, 3000), unit="h")
    frame = pd.DataFrame({"id": range(3000), "date": times, "primary_type": "HOMICIDE"})
    frame.loc[:99, "primary_type"] = "THEFT"
    return frame.assign(district=rng.choice(["006", "007", "009", "010", "011", "012"], 3000))


def socrata(path, query):
    """Pages are capped, and are stable only under $order."""
    if path != "/resource/ijzp-q8t2.csv":
        return None
    rows = crimes().query(query["$where"].replace("=", "=="))
    rows = rows if "$order" in query else rows.sample(frac=1)
    page = rows[int(query.get("$offset", 0)) :][: min(int(query.get("$limit", 1000)), 1200)]
    return page.to_csv(index=False, date_format="%Y-%m-%dT%H:%M:%S.000", quoting=1).encode()


def test_homicides_from_the_api_equal_the_portals_export(server, write):
    server.answer, server.faults = socrata, [202, None, 429, "cut", None, "portal"]
    splits = HomicideDataModule(base_url=server.url).splits
    export = crimes().rename(columns=lambda name: name.replace("_", " ").title())
    path = write(export.to_csv(index=False, date_format="%m/%d/%Y %I:%M:%S %p"))
    assert splits.checksum == HomicideDataModule(path).splits.checksum
    expected = crimes().query("primary_type == 'HOMICIDE' and district != '012' and date < '2020-01-01'")
    assert sum(map(len, everything(splits))) == len(expected)
    assert (sizes(splits), splits.types, splits.resolution) == ([6, 2, 2], ("6", "7", "9", "10", "11"), 3600)
    assert len({window.duration for window in everything(splits)}) == 1


def test_paging_that_does_not_advance_is_refused(server):
    server.answer = lambda path, query: socrata(path, query | {"$offset": 0})
    with pytest.raises(InputError, match="same page twice"):
        HomicideDataModule(base_url=server.url).load()


def test_retweets_download_in_easytpps_layout(server):
    cascade = {"dim_process": 3, "time_since_start": [0.0, 5.0, 5.0, 9.0], "type_event": [2, 0, 1, 0]}
    counts = {"/train.json": 5, "/dev.json": 2, "/test.json": 3}
    server.answer = lambda path, query: json.dumps([cascade] * counts[path]).encode()
    server.faults = ["portal"]
    splits = RetweetDataModule(base_url=server.url).splits
    assert (sizes(splits), splits.time_unit, splits.fixed_end) == ([5, 2, 3], "seconds", False)
    assert all(5 < cascade.times[2] < 6 for cascade in everything(splits))


def test_cascade_files_are_typed_and_cut(write, tmp_path):
    for index in range(12):
        write("4 0.5\n0 119 \n3 120 \n4 1362 \n8 1363 \n9 5 \n", f"RT{index}.txt")
    splits = RetweetDataModule(str(tmp_path), max_events=4).splits
    assert (sizes(splits), splits.test[0].name, splits.test[0].end) == ([10, 1, 1], "RT11", 8)
    assert list(splits.test[0].types) == ["small", "medium", "medium", "large"]
    assert splits.record["dropped"] == {"after a cascade's first 4 events": 12}
