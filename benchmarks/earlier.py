"""This code against an earlier commit, which is taken from git history and run in turns with it."""

import io
import json
import os
import subprocess
import sys
import tarfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np

from benchmarks.jobs import AUTOMATIC, compile_automatic, has_data, train_automatic, train_earthquakes
from benchmarks.measure import MODELS, ROOT, Figure, command, median_week
from nsplightning.evaluation.diagnostics import effective_sample_size

SEEDS, SAMPLES = 3, 4000
YARDSTICK, TARGET_SHARES = "a2a52fb", {"tickets": 1 / 3, "bikes": 1 / 2, "earthquake_auto": 1 / 2}
"""A commit, and the share of its CPU time that each automatic run should take."""
TIED_NATS = 0.001  # an event, which is the filter's own tolerance

SAMPLING = """
import json, sys, time
from nsplightning import DNSP, EventSequence, sample_posterior

path, events, options = json.load(sys.stdin)
model, events = DNSP.load(path), EventSequence(*events)
sample_posterior(model, events, 1)
began = time.perf_counter()
posterior = sample_posterior(model, events, chains=2, **options)
took = time.perf_counter() - began
layers = model.top_rate, [node for node in model.hidden if node not in model.top_rate]
print(json.dumps([took, [sum(posterior.counts(node) for node in layer).tolist() for layer in layers]]))
"""

COMPILING = """
import time
from nsplightning import DNSP, Edge, EventSequence, log_evidence, predict_each, sample_posterior
import pandas

model, events = DNSP("a", {"top": 1.0}, [Edge("top", "a", 1.0, 1.0, 1.0)]), EventSequence([1, 2], "aa", 3)
began = time.process_time()
sample_posterior(model, events, 2), log_evidence(model, events, 2)
predict_each(model, events, "filter", 2), predict_each(model, events, "mcmc", 2)
print(time.process_time() - began)
"""


@contextmanager
def _checked_out(commit: str) -> Iterator[Path]:
    """A folder in which Python imports that commit."""
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise SystemExit(f"The commit {commit} is missing. Run this in a clone with the whole history.")
    with TemporaryDirectory() as name, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(name, filter="data")
        for part in ("callbacks", "datamodules", "experiments"):
            (Path(name) / part).rename(Path(name) / "nsplightning" / part)
        yield Path(name)


def _sample(data: str | None, folder: Path, **options: int) -> tuple[float, float, float]:
    """The seconds, and the effective samples of each layer's number of events."""
    week = median_week(data)
    events = week.times.tolist(), week.types.tolist(), week.end, week.start
    asked = json.dumps([os.fspath(MODELS / "earthquake.json"), events, options])
    quiet = os.environ | {"TQDM_DISABLE": "1"}
    took, layers = json.loads(
        subprocess.check_output(
            [sys.executable, "-c", SAMPLING], input=asked, cwd=folder, env=quiet, text=True
        )
    )
    top, lower = (effective_sample_size(np.reshape(counts, (2, -1))) for counts in layers)
    return took, top, lower


def effective_samples(commit: str, data: str | None) -> Iterator[Figure]:
    with _checked_out(commit) as old:
        sample = partial(_sample, data, num_samples=SAMPLES)
        runs = [[sample(ROOT, seed=seed), sample(old, seed=seed)] for seed in range(SEEDS)]
    ours, theirs = (min(sizes) / took for took, *sizes in np.sum(runs, axis=0))
    measured = f"{ours:.0f}, against {theirs:.1f}: {ours / theirs:.1f} times"
    yield Figure("Effective samples a second, on a week of earthquakes", measured, is_comparison=True)


@contextmanager
def _nothing_compiled() -> Iterator[None]:
    with TemporaryDirectory() as empty, patch.dict(os.environ, NUMBA_CACHE_DIR=empty):
        yield


def _compiling(folder: Path) -> float:
    with _nothing_compiled():
        return float(subprocess.check_output([sys.executable, "-c", COMPILING], cwd=folder))


def _first_wait(folder: Path) -> float:
    """How much longer a small run takes the first time than the second."""
    small = (
        "--config=synthetic_2hidden",
        "--data.train_size=50",
        "--trainer.max_epochs=1",
        "--curves.max_samples=2",
    )
    with _nothing_compiled(), TemporaryDirectory() as name:
        first, second = (
            command("train", *small, "--run_dir", Path(name) / run, folder=folder)[0] for run in "ab"
        )
    return first - second


def first_run(commit: str, data: str | None) -> Iterator[Figure]:
    with _checked_out(commit) as old:
        for work, unit, measure in (
            ("Compiling MCMC, the filter and their predictions", "CPU s", _compiling),
            ("What a first `nsp train` waits for compiling", "s", _first_wait),
        ):
            ours, theirs = measure(ROOT), measure(old)
            measured = f"{ours:.0f} {unit}, against {theirs:.0f}: × {ours / theirs:.2f}"
            yield Figure(work, measured, is_comparison=True)


def earthquakes(commit: str, data: str | None) -> Iterator[Figure]:
    with _checked_out(commit) as old:
        for folder in (ROOT, old):  # to compile
            train_earthquakes(
                data, folder, "--trainer.max_epochs=1", "--curves.budget=0.1", "--curves.filter_particles=8"
            )
        (before, _, ours), (took_then, _, theirs) = (
            train_earthquakes(data, ROOT),
            train_earthquakes(data, old),
        )
    took = (
        before + train_earthquakes(data, ROOT)[0]
    ) / 2  # On both sides, so that a drift of the machine cancels.
    gain = ours["filter"] - theirs["filter"]
    measured = f"time × {took / took_then:.2f}; {gain:+.4f} nats"
    yield Figure("`make train EXP=earthquake_2hidden`", measured, is_comparison=True)


def automatic(commit: str, data: str | None) -> Iterator[Figure]:
    with _checked_out(commit) as old:
        for folder in (ROOT, old):
            compile_automatic(folder)
        for name, run in AUTOMATIC.items():
            if not has_data(run, data):
                continue
            ours, theirs = (train_automatic(run, data, folder) for folder in (ROOT, old))
            yield ours.figure(run)
            share, gain = (
                ours.cost.cpu_seconds / theirs.cost.cpu_seconds,
                ours.log_likelihood - theirs.log_likelihood,
            )
            yield Figure(
                f"{run.title}, against {commit}",
                f"CPU time × {share:.2f}; {gain:+.4f} nats; it took {theirs.figure(run).measured}",
                f"× {TARGET_SHARES[name]:.2f}, and no loss" if commit.startswith(YARDSTICK) else "",
                share <= TARGET_SHARES[name] and gain >= -TIED_NATS,
                is_comparison=True,
            )


COMPARISONS = (automatic, effective_samples, first_run, earthquakes)
