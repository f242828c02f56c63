"""Kills, full disks, damaged files and several processes."""

import errno
import json
import os
import shutil
import signal
import subprocess
import time
from itertools import pairwise
from pathlib import Path

import pandas as pd
import pytest
import torch
from filelock import FileLock, Timeout

from nsplightning import Covariate, InputError, NSPModule, Routine
from nsplightning.cli.runs import find_run
from nsplightning.training.likelihood import JointLikelihood
from tests.cases import EVERY_PART
from tests.runs import NSP, QUICK, SMALL, checkpoint, nsp, refusal

RUN = [*SMALL, "--trainer.max_epochs=12", "--checkpoints.patience=12"]


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    nsp("train", *RUN, "--run_dir", folder)
    return folder


@pytest.fixture
def copy(unbroken, tmp_path):
    return shutil.copytree(unbroken, tmp_path / "copy")


def assert_same_state(first, second, **tolerance):
    ours, theirs = checkpoint(first), checkpoint(second)
    tolerance = tolerance or {"rtol": 0, "atol": 0}
    assert ours["global_step"] == theirs["global_step"]
    torch.testing.assert_close(ours["state_dict"], theirs["state_dict"], **tolerance)
    torch.testing.assert_close(ours["nsplightning"]["chains"], theirs["nsplightning"]["chains"], **tolerance)


def heed_ctrl_c():
    """A shell's background jobs ignore SIGINT, and their children would inherit that."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


@pytest.mark.parametrize("sign", [signal.SIGKILL, signal.SIGINT], ids=["kill -9", "Ctrl-C"])
def test_a_killed_run_resumes_to_the_same_parameters(unbroken, tmp_path, sign):
    one_thread = os.environ | {"NUMBA_NUM_THREADS": "1"}
    with subprocess.Popen(
        [*NSP, "fit", *RUN, f"--run_dir={tmp_path}"], env=one_thread, preexec_fn=heed_ctrl_c
    ) as process:
        while process.poll() is None and not (tmp_path / "checkpoints" / "last.ckpt").exists():
            time.sleep(0.005)
        process.send_signal(sign)
    assert checkpoint(tmp_path)["global_step"] < 36
    nsp("fit", "--run_dir", tmp_path)
    assert_same_state(tmp_path, unbroken)
    assert (tmp_path / "model.json").read_text() == (unbroken / "model.json").read_text()
    assert list(pd.read_csv(tmp_path / "training.csv").epoch) == list(range(12))


def test_a_run_that_stopped_early_stays_stopped(tmp_path):
    nsp("fit", *RUN, "--checkpoints.patience=1", "--checkpoints.tolerance=100", "--run_dir", tmp_path)
    assert checkpoint(tmp_path)["global_step"] == 6
    nsp("fit", "--run_dir", tmp_path)
    assert checkpoint(tmp_path)["global_step"] == 6


def with_every_part(folder, how):
    """Options for windows of one log, whose model is given as a start or is searched for."""
    log = EVERY_PART.simulate(600.0)
    pd.DataFrame({"time": log.times, "type": log.types, "mag": log.magnitudes}).to_csv(
        folder / "log.csv", index=False
    )
    pd.DataFrame({"time": [0, 150, 300, 450], "heat": [0, 2, 1, 2]}).to_csv(folder / "heat.csv", index=False)
    gap = max(pairwise(log.times[:100].round(3).tolist()), key=lambda wait: wait[1] - wait[0])
    heat = Covariate("heat", [0, 1], [0], effect=0.2)
    routine = Routine(log.types[0], 5.0, [0.02, 0.02], [50.0], covariates=[heat])
    EVERY_PART.replace(lead_in=10, terms=[*EVERY_PART.terms, routine]).save(folder / "start.json")
    conditions = [f"--data.covariates={folder / 'heat.csv'}", f"--data.gaps={gap[0] + 0.01}/{gap[1] - 0.01}"]
    forced = [f"--model.{part}=true" for part in ("trend", "renewal", "excitation", "magnitudes")]
    model = {
        "given": [f"--model.init={folder / 'start.json'}", *conditions],
        "searched": [*forced, "--model.cycles=[7]", "--model.hidden_layers=1"],
    }
    return ["--config=custom", *QUICK, f"--data.path={folder / 'log.csv'}", *model[how]]


@pytest.mark.parametrize("how", ["given", "searched"])
def test_a_run_with_every_part_resumes_to_the_same_parameters(tmp_path, how, capsys):
    options = with_every_part(tmp_path, how)
    nsp("fit", *options, "--run_dir", tmp_path / "whole")
    nsp("fit", *options, "--trainer.max_epochs=1", "--run_dir", tmp_path / "halves")
    assert "other data" in refusal(capsys, "fit", "--data.history=false", "--run_dir", tmp_path / "halves")
    nsp("fit", "--trainer.max_epochs=2", "--run_dir", tmp_path / "halves")
    assert_same_state(tmp_path / "whole", tmp_path / "halves")


def test_a_run_that_was_cut_short_inside_an_epoch_goes_on_from_there(unbroken, tmp_path):
    nsp("fit", *RUN, "--trainer.max_steps=4", "--run_dir", tmp_path)
    nsp("fit", "--trainer.max_steps=36", "--trainer.max_epochs=13", "--run_dir", tmp_path)
    assert_same_state(tmp_path, unbroken)


def test_two_processes_match_one(tmp_path):
    one, two = tmp_path / "one", tmp_path / "two"
    options = [*with_every_part(tmp_path, "given"), "--checkpoints.patience=5"]  # so that it can go on
    nsp("train", *options, "--run_dir", one)
    loopback = os.environ | {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}
    ddp = ["--trainer.strategy=ddp", "--trainer.devices=2", f"--run_dir={two}"]
    subprocess.run([*NSP, "train", *options, *ddp], env=loopback, check=True, timeout=300)
    assert_same_state(one, two, rtol=1e-4, atol=1e-4)  # float32 gradients, summed in another order
    for method in ("filter", "unsp"):
        frames = [pd.read_parquet(folder / "predictions" / f"{method}.parquet") for folder in (one, two)]
        pd.testing.assert_frame_equal(*frames, rtol=1e-3, atol=1e-3)
    nsp("fit", "--run_dir", two, "--trainer.strategy=auto", "--trainer.devices=1", "--trainer.max_epochs=3")
    assert checkpoint(two)["global_step"] == 9


def test_a_full_disk_leaves_the_old_files_whole(unbroken, copy, monkeypatch, capsys):
    def save_half(content, file):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(torch, "save", save_half)
    assert "No space left" in refusal(capsys, "fit", "--run_dir", copy, "--trainer.max_epochs=13")
    assert_same_state(copy, unbroken)
    assert sorted(path.name for path in (copy / "checkpoints").iterdir()) == ["best.ckpt", "last.ckpt"]


def test_a_loss_that_is_not_finite_names_the_sequence(unbroken, copy, monkeypatch, capsys):
    log_joint = JointLikelihood.__call__
    monkeypatch.setattr(JointLikelihood, "__call__", lambda *arguments: log_joint(*arguments) * torch.nan)
    assert "Sequence 'train-" in refusal(capsys, "fit", "--run_dir", copy, "--trainer.max_epochs=13")
    assert_same_state(copy, unbroken)


@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:-40000] + bytes(9) + b[-39991:]]
)
def test_a_damaged_checkpoint_is_refused(copy, capsys, damage):
    path = copy / "checkpoints" / "best.ckpt"
    path.write_bytes(damage(path.read_bytes()))
    assert "is damaged" in refusal(capsys, "validate", "--run_dir", copy)


def test_a_gradient_that_is_not_finite_never_reaches_a_checkpoint(unbroken, copy, monkeypatch, capsys):
    monkeypatch.setattr(NSPModule, "on_after_backward", lambda self: self.usap.log_base.grad.fill_(torch.nan))
    assert "gradient is not finite" in refusal(capsys, "fit", "--run_dir", copy, "--trainer.max_epochs=13")
    assert_same_state(copy, unbroken)


def test_a_newer_checkpoint_is_refused(copy, capsys):
    content = checkpoint(copy)
    content["nsplightning"]["format_version"] += 1
    torch.save(content, copy / "checkpoints" / "last.ckpt")
    assert "Upgrade nsplightning" in refusal(capsys, "fit", "--run_dir", copy)


@pytest.mark.parametrize(
    ("command", "option", "message"),
    [
        ("fit", "--data.seed=1", "other data"),
        ("test", "--data.seed=1", "other data"),
        ("fit", "--model.hidden_layers=1", "model.hidden_layers is 2"),
        ("fit", "--config=custom", "holds a run of 'synthetic_2hidden'"),
    ],
)
def test_a_run_is_not_continued_as_another(unbroken, copy, capsys, command, option, message):
    assert message in refusal(capsys, command, "--run_dir", copy, option)
    for name in ("config.yaml", "metrics.json"):
        assert (copy / name).read_text() == (unbroken / name).read_text()


def test_a_checkpoint_loads_by_itself(unbroken):
    module = NSPModule.load_from_checkpoint(unbroken / "checkpoints" / "best.ckpt", weights_only=True)
    assert module.to_model().to_dict() == json.loads((unbroken / "model.json").read_text())


def test_a_folder_in_use_is_refused_and_left_as_it_is(copy, capsys):
    before = {path: path.read_bytes() for path in copy.rglob("*.*") if path.is_file()}
    with FileLock(copy / ".lock"):
        for command in ("train", "test"):
            said = refusal(capsys, command, "--run_dir", copy, "--trainer.max_epochs=13")
            assert "Another run is using" in said
    assert all(path.read_bytes() == content for path, content in before.items() if path.name != ".lock")


def test_a_run_holds_its_folder_from_the_fit_to_the_end_of_the_test(tmp_path, monkeypatch):
    held = []

    def probe(*_, **__):
        with pytest.raises(Timeout):
            FileLock(tmp_path / ".lock").acquire(timeout=0)
        held.append(True)

    monkeypatch.setattr("nsplightning.cli.trainer.RunTrainer.fit", probe)
    monkeypatch.setattr("nsplightning.cli.trainer.NSPCLI.test", probe)
    late = find_run([f"--run_dir={tmp_path}"], trains=True)
    nsp("train", *SMALL, "--run_dir", tmp_path)
    assert len(held) == 2
    with FileLock(tmp_path / ".lock", timeout=0):
        pass
    with pytest.raises(InputError, match="Another run"):  # It found the folder empty, and would overwrite.
        late.claim()
    late.release()


def test_a_viewer_that_holds_training_csv_does_not_end_the_run(tmp_path, monkeypatch):
    replace = Path.replace

    def as_on_windows(new, old):
        if Path(old).name == "training.csv" and Path(old).exists():
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(new, old)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    with pytest.warns(UserWarning, match="training.new.csv"):
        nsp("fit", *SMALL, "--run_dir", tmp_path)
    assert list(pd.read_csv(tmp_path / "training.new.csv").epoch) == [0, 1]
