"""A run's record says what was downloaded."""

import hashlib
import json

import pytest

from nsplightning.datamodules import EarthquakeDataModule, HomicideDataModule, RetweetDataModule, earthquake
from nsplightning.errors import InputError
from tests.data.test_paper_data import catalog, socrata


def checksums(module):
    return {file["sha256"] for file in module.splits.describe()["files"]}


def cascades(path, query):
    """Each file of each revision differs."""
    cascade = {"dim_process": 3, "time_since_start": [0, sum(path.encode())], "type_event": [0, 0]}
    return json.dumps([cascade] * 2).encode()


def test_other_data_does_not_pass_for_the_retweets(server):
    server.answer = lambda path, query: cascades(path, query).replace(b'process": 3', b'process": 22')
    with pytest.raises(InputError, match=r"three types.*a folder with train\.json.*--data\.path"):
        RetweetDataModule(base_url=server.url).load()


def test_no_other_revision_passes_for_a_pinned_one(server):
    pinned = "1" * 40
    server.answer = cascades
    for name, revision in (("main", None), (pinned, pinned), ("0" * 40, "0" * 40), (pinned, pinned)):
        module = RetweetDataModule(base_url=f"{server.url}/{name}")
        served = [cascades(f"/{name}/{split}.json", {}) for split in ("train", "dev", "test")]
        assert checksums(module) == {hashlib.sha256(body).hexdigest() for body in served}
        assert module.splits.describe()["revision"] == revision
    assert len(server.requests) == 9


def test_earthquakes_record_what_was_served(server, monkeypatch):
    body = catalog("2018-01-01", "2018-03-01")
    blob = hashlib.sha1(b"blob %d\0%b" % (len(body), body)).hexdigest()
    monkeypatch.setattr(earthquake, "BLOB_IDS", {2018: blob})
    server.answer = lambda path, query: body
    assert checksums(EarthquakeDataModule(base_url=server.url)) == {hashlib.sha256(body).hexdigest()}


def test_homicides_record_the_file_that_their_pages_make(server, tmp_path):
    server.answer = socrata
    found = checksums(HomicideDataModule(base_url=server.url))
    assert found == {hashlib.sha256((tmp_path / "cache/homicide/homicides.csv").read_bytes()).hexdigest()}
