import gc
import os

import pytest

os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false", WANDB_SILENT="true")
# The workers fill the cores already, and idle threads of torch and BLAS would spin against them.
os.environ.setdefault("OMP_NUM_THREADS", "1")
gc.set_threshold(50_000)  # With torch loaded, the usual collections take a twentieth of the time.


@pytest.fixture(autouse=True)
def coarse_figures(monkeypatch):
    monkeypatch.setattr("nsplightning.reporting.style.DPI", 50)


@pytest.fixture
def in_tmp(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path
