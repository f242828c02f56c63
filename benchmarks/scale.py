"""Whole runs of the automatic model on many types and on many events, each with a check of its answer."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks.logs import sequence_model, service_model, typed_model, write_log
from benchmarks.measure import Figure, command, data_path
from nsplightning import DNSP, EventSequence, log_likelihood
from nsplightning.numerics.arrays import Floats

TYPED_EVENTS, SEQUENCE_EVENTS, LONG_LOG = 20_000, 200_000, 1_000_000
IN_HOURS = "--data.time_unit=hours"
NEAR = 0.05  # hours between an incident and the estimate that finds it, where incidents are 50 apart


class Run(NamedTuple):
    seconds: float
    gigabytes: float
    metrics: dict[str, Any]

    def scores(self) -> str:
        ours, poisson = (self.metrics["methods"][name]["log_likelihood"] for name in ("filter", "poisson"))
        return f"log-likelihood {ours:.3f}, Poisson {poisson:.3f}"


def _train(path: object, folder: Path, *options: str) -> Run:
    cost = command("train", "--config=custom", f"--data.path={path}", "--run_dir", folder, *options)
    return Run(*cost, json.loads((folder / "metrics.json").read_text()))


def _true_score(model: DNSP, log: EventSequence, folder: Path) -> float:
    """The true model's log-likelihood of the events that a run predicted."""
    times = pd.read_parquet(folder / "predictions" / "filter.parquet", columns=["time"])["time"].to_numpy()
    rows = np.searchsorted(log.times, times - 1e-9)
    tested = log.part(rows[0] - 1, len(log), start=log.times[rows[0] - 2 : rows[0]].mean())
    return float(log_likelihood(model, tested, 64, repeats=2).per_event[rows - rows[0] + 1].mean())


def stackoverflow(data: str | None) -> Iterator[Figure]:
    path = data_path(data, "formats/stackoverflow")
    if not (path and Path(path).is_dir()):
        print("Stack Overflow is skipped: it needs formats/stackoverflow under DATA.")
        return
    with tempfile.TemporaryDirectory() as name:
        run = _train(path, Path(name))
    measured = f"{run.seconds / 60:.1f} minutes, {run.gigabytes:.2f} GB; {run.scores()}"
    yield Figure("Stack Overflow, 22 types, `EXP=custom`", measured, "10 minutes", run.seconds <= 600)


def types(data: str | None) -> Iterator[Figure]:
    costs = []
    for count in (20, 200):
        with tempfile.TemporaryDirectory() as name:
            model, path, folder = typed_model(count), Path(name) / "events.csv", Path(name) / "run"
            log, _ = write_log(model, TYPED_EVENTS, path)
            run = _train(path, folder, IN_HOURS)
            scores = f"{run.scores()}, true model {_true_score(model, log, folder):.3f}"
        costs.append(run.seconds / len(log))
        work = f"{count} simulated types in {TYPED_EVENTS:,} events, `EXP=custom`"
        yield Figure(work, f"{run.seconds:.0f} s, {run.gigabytes:.2f} GB; {scores}")
    ratio = costs[1] / costs[0]
    yield Figure("10 times the types: a whole run", f"time × {ratio:.1f} an event", "× 15", ratio <= 15)


def _matched(times: Floats, others: Floats) -> int:
    return int((np.abs(times[:, None] - others) < NEAR).any(axis=1).sum())


def sequences(data: str | None) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as name:
        model, path = sequence_model(types=300, kinds=10, members=40), Path(name) / "events.csv"
        log, _ = write_log(model, SEQUENCE_EVENTS, path)
        run = _train(path, folder := Path(name) / "run")
        kinds = pd.read_csv(folder / "templates.csv")["node"].nunique()
        scores = f"{kinds} kinds; {run.scores()}, true model {_true_score(model, log, folder):.3f}"
    work = f"10 simulated kinds among 300 types in {SEQUENCE_EVENTS:,} events, `EXP=custom`"
    is_met = run.seconds <= 600 and run.gigabytes <= 4
    yield Figure(work, f"{run.seconds:.0f} s, {run.gigabytes:.2f} GB; {scores}", "10 minutes, 4 GB", is_met)


def million(data: str | None) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as name:
        model, path, folder = service_model(), Path(name) / "events.csv", Path(name) / "run"
        log, hidden = write_log(model, LONG_LOG, path)
        run = _train(path, folder, IN_HOURS)
        seconds, gigabytes = command("explain", folder, path, "--output", folder / "explained")
        clusters = pd.read_csv(folder / "explained" / "clusters.csv")
        scores = f"{run.scores()}, true model {_true_score(model, log, folder):.3f}"
    total, memory = run.seconds + seconds, max(run.gigabytes, gigabytes)
    yield Figure(
        "One log of a million events, `EXP=custom`: train, test and explain",
        f"{total / 60:.1f} minutes, of which explain {seconds / 60:.1f}; {memory:.2f} GB",
        "20 minutes, 4 GB",
        total <= 1200 and memory <= 4,
    )
    true = hidden["incident"]
    found = clusters.loc[clusters["cause"].eq("hidden") & (clusters["probability"] > 0.5), "time"].to_numpy()
    counts = f"{_matched(true, found)} of {len(true)} incidents, in {len(found)} hidden causes"
    yield Figure("What that run finds", f"{counts}; {scores}")
