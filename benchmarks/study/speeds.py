"""Every predictor of one run, timed in turns, so that a busy spell of the machine slows them alike."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measure import data_path, once
from nsplightning import NSPModule, predict_each
from nsplightning.baselines import NEURAL_BASELINES, fit_baseline
from nsplightning.datamodules import EarthquakeDataModule
from nsplightning.datamodules.readers import write_csv
from nsplightning.evaluation.metrics import score
from nsplightning.reporting.budget import held_doubts

TIMED = "earthquake_2hidden"
SIZES = {"mcmc": [1], "unsp": [1], "usap": [1], "filter": [1, 4, 16, 64]}
ROUNDS = 7


def time_side_by_side(root: Path, data: str | None) -> None:
    """Write the run's speeds.csv, unless it is there: each predictor's scores and median seconds."""
    path = root / TIMED / "speeds.csv"
    if path.is_file():
        return
    splits = EarthquakeDataModule(data_path(data, "earthquake")).splits
    module = NSPModule.load_from_checkpoint(root / TIMED / "checkpoints" / "best.ckpt")
    ours = partial(predict_each, module.to_model(), splits.test, within_window=True, quantiles=())
    predictors: dict[tuple[str, int | None], Callable[[], pd.DataFrame]] = {
        (method, size): partial(
            ours, method, size, variational=module.usap if method == "usap" else module.unsp
        )
        for method, sizes in SIZES.items()
        for size in sizes
    }
    for name in ("constant", "hawkes", *NEURAL_BASELINES):
        predictors[name, None] = partial(fit_baseline(name, splits).predict_each, splits.test, True)
    with held_doubts():
        rows = [
            {"method": name, "samples": size, **score(work())} for (name, size), work in predictors.items()
        ]
        seconds = np.median([[once(work) for work in predictors.values()] for _ in range(ROUNDS)], axis=0)
    write_csv(pd.DataFrame(rows).assign(seconds=seconds), path)
