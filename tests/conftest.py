import gc
import os

import pytest

os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false", WANDB_SILENT="true")
# The workers fill the cores already, and idle threads of torch and BLAS would spin against them.
os.environ.setdefault("OMP_NUM_THREADS", "1")
gc.set_threshold(50_000)  # With torch loaded, the usual collections take a twentieth of the time.


@pytest.fixture(autouse=True)
def coarse_figures(request, monkeypatch):
    """All figures are drawn. Laying them out takes longer than that, and is left to the reports' tests."""
    monkeypatch.setattr("nsplightning.reporting.style.DPI", 50)
    if request.path.name != "test_report.py":
        monkeypatch.setattr("matplotlib.figure.Figure.get_layout_engine", lambda figure: None)


@pytest.fixture
def in_tmp(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path
