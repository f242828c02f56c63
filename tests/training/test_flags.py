"""Each everyday flag of Lightning's Trainer works, or is refused in one line."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch
import yaml
from lightning.pytorch.accelerators import MPSAccelerator

from nsplightning import NSPModule
from tests.runs import SMALL, checkpoint, nsp, refusal

SCORE = "val/log_evidence"


def flags(text):
    return [word if word.startswith("--") else f"--trainer.{word}" for word in text.split()]


def steps(folder):
    """Those of the best and of the last checkpoint."""
    return tuple(checkpoint(Path(folder), name)["global_step"] for name in ("best", "last"))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def scores(monkeypatch):
    """The validation scores to come, in place of the model's own."""
    coming = []
    monkeypatch.setattr(
        NSPModule, "validation_step", lambda self, *batch: self.log(SCORE, float(coming.pop(0)), batch_size=1)
    )
    return coming


@pytest.mark.parametrize(
    ("given", "last"),
    [
        ("max_steps=4", 4),
        ("max_time=01:00:00:00 num_sanity_val_steps=2 logger=false", 6),
        ("limit_train_batches=1", 2),
        ("limit_train_batches=1.0 limit_val_batches=0", 6),
        ("accumulate_grad_batches=2 gradient_clip_val=0.5", 4),
        ("precision=bf16-mixed accelerator=auto devices=auto", 6),
        ("precision=64-true --model.init=None --ckpt_path=last", 6),
        ("min_epochs=3 max_epochs=5 --checkpoints.patience=1", 9),
    ],
)
def test_a_flag_trains_as_far_as_it_says(tmp_path, given, last):
    nsp("fit", *SMALL, "--checkpoints.tolerance=100", *flags(given), "--run_dir", tmp_path)
    assert steps(tmp_path) == (last, last)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("precision=bf16-true", "float64"),
        ("precision=16-true", "float64"),
        ("accelerator=mps", "float64"),
        pytest.param(
            "accelerator=gpu", "=cpu", marks=pytest.mark.skipif(torch.cuda.is_available(), reason="GPU")
        ),
        ("enable_checkpointing=false", "fast_dev_run"),
        ("barebones=true", "fast_dev_run"),
        ("limit_val_batches=0.5", "one batch"),
        ("limit_test_batches=0.5", "one batch"),
        ("limit_train_batches=0.1", "3 steps"),
        ("val_check_interval=4", "3 steps"),
        ("check_val_every_n_epoch=0", "at least 1"),
        ("overfit_batches=1", "new batch"),
        ("max_epochs=0", "nothing to train"),
        ("max_time=00:00:00:00", "nothing to train"),
        ("max_time=5m", "DD:HH:MM:SS"),
        ("max_epochs=many", "max_epochs=many is not valid"),
        ("strategy=fsdp", "ddp"),
        ("callbacks+=EarlyStopping callbacks.monitor=a callbacks.mode=big", "min, max"),
        ("--ckpt_path=best", "Fit first"),
        ("--ckpt_path=absent.ckpt", "absent.ckpt"),
        ("--model.init=absent.json", "absent.json"),
    ],
)
def test_a_flag_that_cannot_work_is_refused_in_one_line(in_tmp, capsys, given, message):
    (line,) = [
        line for line in refusal(capsys, "train", *SMALL, *flags(given)).splitlines() if "Seed" not in line
    ]
    assert message in line
    assert not list(in_tmp.iterdir())


def test_a_mac_trains_on_its_cpu(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    assert "MPS" in refusal(capsys, "fit", *SMALL, "--trainer.accelerator=gpu", "--run_dir", tmp_path)
    nsp("fit", *SMALL, "--trainer.accelerator=auto", "--run_dir", tmp_path)
    assert steps(tmp_path)[1] == 6


def test_epochs_with_no_validation_use_no_patience_and_replace_no_best(tmp_path, scores):
    scores += [1, 3, 2, 2]
    given = "check_val_every_n_epoch=2 max_epochs=5 --checkpoints.patience=2"
    nsp("fit", *SMALL, *flags(given), "--run_dir", tmp_path)
    assert steps(tmp_path) == (12, 15)
    nsp("fit", "--trainer.max_epochs=20", "--run_dir", tmp_path)
    assert steps(tmp_path) == (12, 24)
    assert pd.read_csv(tmp_path / "training.csv")[SCORE].fillna(0).tolist() == [0, 1, 0, 3, 0, 2, 0, 2]


def test_the_best_model_may_come_from_inside_an_epoch(tmp_path, scores):
    scores += [1, 2, 2, 5, 3, 4]
    nsp("fit", *SMALL, "--trainer.val_check_interval=1", "--run_dir", tmp_path)
    assert steps(tmp_path) == (4, 6)


def test_a_fast_dev_run_keeps_nothing_and_changes_no_run(in_tmp):
    nsp("train", *SMALL, "--trainer.fast_dev_run=true")
    assert not list(in_tmp.iterdir())
    nsp("fit", *SMALL, "--run_dir=run")
    before = contents(in_tmp)
    nsp("train", "--run_dir=run", "--trainer.fast_dev_run=true", "--trainer.max_epochs=9")
    assert contents(in_tmp) == before


def test_a_stored_fast_dev_run_is_not_the_latest_run_and_can_be_trained_on(in_tmp):
    real, tried = (Path("runs/synthetic_2hidden", name) for name in ("real", "tried"))
    nsp("fit", *SMALL, "--run_dir", real)
    shutil.copytree(real, tried, copy_function=shutil.copy)
    config = yaml.safe_load((tried / "config.yaml").read_text())
    config["trainer"]["fast_dev_run"] = True
    (tried / "config.yaml").write_text(yaml.safe_dump(config))
    nsp("predict", "--config=synthetic_2hidden", "--model.prediction.num_samples=2")
    assert list(Path().rglob("predictions.csv")) == [real / "predictions.csv"]
    nsp("fit", "--run_dir", tried, "--trainer.max_epochs=3")
    assert steps(tried)[1] == 9


def test_checkpoints_are_found_by_name(in_tmp, scores, capsys):
    scores += [2, 1, 1, 1]
    nsp("fit", *SMALL, "--ckpt_path=last")
    nsp("fit", *SMALL, "--ckpt_path=last", "--trainer.max_epochs=4")
    (run,) = Path("runs/synthetic_2hidden").iterdir()
    assert steps(run) == (3, 12)
    predictions = []
    for choice in ([], ["--ckpt_path=best"], ["--ckpt_path=last"]):
        nsp("predict", "--config=synthetic_2hidden", "--model.prediction.num_samples=2", *choice)
        predictions.append((run / "predictions.csv").read_text())
    assert predictions[0] == predictions[1] != predictions[2]
    before = contents(run)
    assert "at least 4" in refusal(capsys, "fit", "--run_dir", run, "--trainer.max_epochs=1")
    assert contents(run) == before
    nsp("fit", "--run_dir", run)
    assert "at its limit" in capsys.readouterr().out


def test_a_skipped_test_names_no_report(tmp_path, capsys):
    nsp("train", *SMALL, "--trainer.limit_test_batches=0", "--run_dir", tmp_path)
    said = capsys.readouterr().out
    assert "skipped" in said and "report.html" not in said
    assert "limit_test_batches=1" in refusal(capsys, "test", "--run_dir", tmp_path)
