"""What a real offline W&B run records."""

import json
import struct

import pytest
import wandb
from wandb.proto.wandb_internal_pb2 import Record

from nsplightning.callbacks import dashboard
from tests.runs import SMALL, nsp

BLOCK, HEADER = 32768, 7


def records(path):
    """A .wandb file is a LevelDB log: blocks of chunks, whose kinds 1 and 4 end a record."""
    content, at, pending = path.read_bytes(), HEADER, b""
    while at + HEADER <= len(content):
        _, length, kind = struct.unpack_from("<IHB", content, at)
        pending, at = pending + content[at + HEADER : at + HEADER + length], at + HEADER + length
        if kind in (1, 4):
            yield Record.FromString(pending)
            pending = b""
        if -at % BLOCK < HEADER:
            at += -at % BLOCK


def values(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}


def test_an_offline_run_holds_the_dashboard(tmp_path):
    nsp("train", *SMALL, "--wandb.mode=auto", "--run_dir", tmp_path)
    wandb.teardown()  # W&B's service writes the file's end after `finish` has returned.
    (file,) = tmp_path.glob("wandb/offline-run-*/*.wandb")
    found = list(records(file))
    run = next(record.run for record in found if record.HasField("run"))
    assert run.run_group == "synthetic_2hidden"
    assert values(run.config.update)["model"]["seed"] == 0
    history = [values(record.history.item) for record in found if record.HasField("history")]
    for key in ("train/model_loss", "val/log_evidence", "mcmc/flip_acceptance", "kernels/top to h1:a scale"):
        assert [row["step"] for row in history if key in row] == [2, 5]
    keys = {key.split(".")[0] for row in history for key in row}
    assert keys >= {"curves/points", "curves/at_fixed_times", "curves/rmse_table", "checks/clusters"}
    summary = values(item for record in found for item in record.summary.update)
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    assert summary["test/usap/rmse"] == metrics["methods"]["usap"]["rmse"]
    (table,) = file.parent.glob("files/media/table/curves/points*")
    assert {row[0] for row in json.loads(table.read_text())["data"]} == set(metrics["methods"])


def test_a_failure_of_wandb_does_not_end_the_run(tmp_path, monkeypatch):
    monkeypatch.setattr(wandb, "init", lambda **options: 1 / 0)
    with pytest.warns(UserWarning, match="W&B failed"):
        nsp("fit", *SMALL, "--wandb.mode=offline", "--run_dir", tmp_path)
    assert (tmp_path / "model.json").is_file()


def test_it_is_online_only_for_those_logged_in(tmp_path, monkeypatch):
    for name in ("WANDB_MODE", "WANDB_API_KEY", "WANDB_BASE_URL", "WANDB_IDENTITY_TOKEN_FILE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    assert dashboard._default_mode() == "offline"
    (tmp_path / "netrc").write_text("machine api.wandb.ai login user password not-a-key")
    assert dashboard._default_mode() == "online"
