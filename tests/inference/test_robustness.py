"""Copies of streams, files that others hold, and input that would exhaust the stack or the memory."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Barrier

import pytest

from nsplightning import (
    DNSP,
    Edge,
    EventStream,
    InputError,
    Region,
    log_evidence,
    log_likelihood,
    sample_posterior,
)
from nsplightning.files import atomic_write, read_json, write_text
from tests.cases import EVERY_PART
from tests.runs import refusal

IN_SPACE = DNSP(
    "a",
    {"top": 1.0},
    [Edge("top", "a", 2.0, 1.0, 0.3, spread=0.05), Edge("a", "a", 0.2, 1.0, 0.2, spread=0.02)],
    {"a": 0.5},
    region=Region.box(0, 1, 0, 1),
)
MODELS = pytest.mark.parametrize("model", [EVERY_PART, IN_SPACE], ids=["in time", "in space"])


@MODELS
@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy, lambda one: pickle.loads(pickle.dumps(one))])
def test_a_copy_of_a_stream_goes_on_alike_and_apart(model, clone):
    log = model.simulate(20.0)
    stream, later = EventStream.from_events(model, log.window(0, 10), 16), log.window(10, 20)
    twin = clone(stream)
    first, second = (
        one.extend(later.times, later.types, later.magnitudes, locations=later.locations).tolist()
        for one in (twin, stream)
    )
    assert len(first) > 3 and first == second
    assert twin.log_evidence == stream.log_evidence


def test_threads_write_one_path_together(tmp_path):
    all_open = Barrier(4, timeout=30)

    def write(number):
        with atomic_write(tmp_path / "file") as file:
            all_open.wait()
            file.write(bytes([number]) * 1000)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, range(4)))
    assert [path.name for path in tmp_path.iterdir()] == ["file"]
    assert (tmp_path / "file").read_bytes() in [bytes([number]) * 1000 for number in range(4)]


def test_a_file_that_is_held_open_is_waited_for_and_then_named(tmp_path, monkeypatch):
    replace, refusals, path = Path.replace, iter([True, True, False]), tmp_path / "file"

    def as_on_windows(new, old):
        if next(refusals, True):
            raise PermissionError(13, "Access is denied")
        return replace(new, old)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    monkeypatch.setattr("nsplightning.files.REPLACE_WAITS", [0] * 3)
    write_text(path, "first")
    with pytest.raises(PermissionError, match="close it"):
        write_text(path, "second")
    assert path.read_text() == "first" and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("depth", [*range(800, 1001, 20), 100_000])
def test_deeply_nested_json_is_refused(tmp_path, depth):
    path = tmp_path / "model.json"
    path.write_text('{"observed": ["a"], "edges": ' + "[" * depth + "]" * depth + "}")
    for read in (DNSP.load, lambda path: read_json(path, 1)):
        with pytest.raises(InputError):
            read(path)


def test_a_deeply_nested_config_is_refused(tmp_path, capsys):
    (tmp_path / "deep.yaml").write_text("name: " + "[" * 600 + "]" * 600)
    assert "not a YAML file of settings" in refusal(capsys, "fit", "--config", tmp_path / "deep.yaml")


@MODELS
def test_counts_that_memory_cannot_hold_are_refused(model):
    events, many = model.simulate(1.0), 10**11
    for ask in (
        lambda: log_evidence(model, events, many),
        lambda: sample_posterior(model, events, many),
        lambda: sample_posterior(model, events, chains=many),
        lambda: log_likelihood(model, events, repeats=many),
        lambda: EventStream(model, many),
        lambda: EventStream(model).forecast(1e-9, many),
    ):
        with pytest.raises(InputError, match="of memory"):
            ask()


@pytest.mark.parametrize("option", ["checks.num_samples", "curves.filter_particles", "data.train_size"])
def test_a_run_refuses_such_counts_before_it_begins(in_tmp, capsys, option):
    assert "of memory" in refusal(capsys, "train", "--config=synthetic_1hidden", f"--{option}={10**11}")
    assert not list(in_tmp.iterdir())
