"""What a real offline W&B run records, and how its mode and its place are chosen."""

import json
import os
import struct
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from unittest.mock import Mock
from urllib.parse import urlsplit

import pytest
import wandb
import yaml
from click.testing import CliRunner
from wandb.cli.cli import cli
from wandb.proto.wandb_internal_pb2 import Record
from wandb.sdk.launch.sweeps.utils import create_sweep_command_args

from nsplightning.callbacks import Dashboard
from tests.runs import QUICK, SMALL, nsp

ROOT = Path(__file__).parents[2]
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


@pytest.fixture
def home(in_tmp, monkeypatch):
    """A user who has never used W&B. `wandb.init` is a mock, so no run can go online."""
    wandb.teardown()
    for name in [name for name in os.environ if name.startswith(("WANDB_", "NETRC"))]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    monkeypatch.setenv("HOME", str(in_tmp))
    monkeypatch.setattr(wandb, "init", Mock())
    yield in_tmp
    wandb.teardown()


def log_in(home, url):
    (home / ".netrc").write_text(f"machine {urlsplit(url).netloc} login user password {'0' * 40}")


def opened_with(home, **options):
    """The arguments with which a new process would open its W&B run, if it opens one."""
    wandb.teardown()
    wandb.init.reset_mock()
    dashboard = Dashboard(**options)
    dashboard.attach(home / "run", "quakes", {})
    dashboard.log_metrics({"train/loss": 1.0}, 0)
    return wandb.init.call_args and wandb.init.call_args.kwargs


def test_looking_for_a_login_asks_no_server(home, monkeypatch):
    with HTTPServer(("127.0.0.1", 0), BaseHTTPRequestHandler) as server:
        server.verify_request = Mock(return_value=False)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("WANDB_BASE_URL", f"http://127.0.0.1:{server.server_port}")
        log_in(home, os.environ["WANDB_BASE_URL"])
        mode = opened_with(home)["mode"]
        wandb.teardown()
        server.shutdown()
    assert (mode, server.verify_request.call_count) == ("online", 0)


def test_it_is_online_only_for_those_logged_in(home):
    assert opened_with(home)["mode"] == "offline"
    with pytest.warns(UserWarning, match="not logged in"):
        assert opened_with(home, mode="online")["mode"] == "offline"
    log_in(home, wandb.Settings().base_url)
    assert opened_with(home)["mode"] == "online"


@pytest.mark.parametrize(("command", "mode"), [("offline", "offline"), ("disabled", None)])
def test_a_wish_not_to_upload_holds_unless_a_flag_says_otherwise(home, monkeypatch, command, mode):
    log_in(home, wandb.Settings().base_url)
    assert CliRunner().invoke(cli, [command]).exit_code == 0
    assert (opened_with(home) or {}).get("mode") == mode
    assert opened_with(home, mode="online")["mode"] == "online"
    assert CliRunner().invoke(cli, ["enabled"]).exit_code == 0
    assert opened_with(home)["mode"] == "online"
    monkeypatch.setenv("WANDB_MODE", command)
    assert (opened_with(home) or {}).get("mode") == mode


def test_the_environment_says_where_a_run_goes_unless_a_flag_does(home, monkeypatch):
    def place(**options):
        opened = opened_with(home, mode="offline", **options)
        return opened["project"], opened["group"], opened["name"]

    assert place() == ("nsplightning", "quakes", "quakes/run")
    for name in ("PROJECT", "RUN_GROUP", "NAME"):
        monkeypatch.setenv(f"WANDB_{name}", name.lower())
    assert place() == ("project", "run_group", "name")
    assert place(project="mine", group="ours") == ("mine", "ours", "name")


def test_the_sweep_runs_as_an_agent_would_start_it(home, monkeypatch):
    sweep = yaml.safe_load((ROOT / "examples" / "sweep.yaml").read_text())
    drawn = {key: {"value": law.get("max") or law["values"][-1]} for key, law in sweep["parameters"].items()}
    _, program, *command, last = sweep["command"]
    assert (program, last) == ("nsp", "${args}")
    (home / "examples").symlink_to(ROOT / "examples")
    monkeypatch.setenv("WANDB_RUN_ID", "chosen")
    nsp(*command, *create_sweep_command_args({"args": drawn})["args"], *QUICK, "--wandb.mode=offline")
    opened = wandb.init.call_args.kwargs
    assert (opened["id"], opened["config"]["model"]["gamma"]) == ("chosen", False)
    assert any(sweep["metric"]["name"] in call.args[0] for call in wandb.init.return_value.log.call_args_list)
