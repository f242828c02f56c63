"""Whole commands, from start to exit."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measure import ROOT, Figure, command, data_path, fitted_model, seconds

RETWEET_EVENTS = 108


def commands(data: str | None) -> Iterator[Figure]:
    took = seconds(lambda: command("--help"))
    yield Figure("`nsp --help`", f"{took:.2f} s", "1 s", took <= 1)
    with tempfile.TemporaryDirectory() as name:
        model, events = Path(name) / "model.json", Path(name) / "events.csv"
        fitted_model("earthquake").save(model)
        command("simulate", model, "--duration=7d", "--start=2020-01-06", "--output", events)
        took = seconds(lambda: command("forecast", model, events, "--horizon=1d"))
    yield Figure("`nsp forecast` on a week of earthquakes", f"{took:.1f} s", "5 s", took <= 5)


def train_earthquakes(data: str | None, folder: Path, *options: str) -> tuple[float, float, dict[str, float]]:
    """The seconds, the memory in GB, and each method's log-likelihood."""
    path = [f"--data.path={data_path(data, 'earthquake')}"] if data else []
    with tempfile.TemporaryDirectory() as name:
        took, memory = command(
            "train", "--config=earthquake_2hidden", *path, *options, "--run_dir", name, folder=folder
        )
        scores = json.loads((Path(name) / "metrics.json").read_text())["methods"]
    return took, memory, {method: scores[method]["log_likelihood"] for method in ("filter", "hawkes")}


def earthquakes(data: str | None) -> Iterator[Figure]:
    train_earthquakes(data, ROOT, "--trainer.max_epochs=1", "--curves.budget=0.1")  # to compile
    took, memory, scores = train_earthquakes(data, ROOT)
    measured = (
        f"{took:.0f} s, {memory:.2f} GB; log-likelihood {scores['filter']:.4f}, Hawkes {scores['hawkes']:.4f}"
    )
    yield Figure("`make train EXP=earthquake_2hidden`", measured, "2 GB", memory <= 2)


def retweets(data: str | None) -> Iterator[Figure]:
    model = fitted_model("retweet")
    end = 1e4
    for _ in range(8):  # the window that gives sequences of the paper's length
        end *= (RETWEET_EVENTS * 400 / sum(len(model.simulate(end, seed=seed)) for seed in range(400))) ** 0.7
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        model.save(folder / "true.json")
        sizes = {
            "train_size": 20_000,
            "val_size": 2000,
            "test_size": 2000,
            "end": end,
            "path": folder / "true.json",
        }
        simulated = ["--data=SyntheticDataModule", *(f"--data.{key}={value}" for key, value in sizes.items())]
        runs = [command("fit", "--config=retweet_2hidden", *simulated, "--run_dir", folder / "run")]
        runs.append(command("predict", "--run_dir", folder / "run"))
        events = sum(json.loads((folder / "run" / "data.json").read_text())["events"].values())
    took, memory = sum(took for took, _ in runs), max(memory for _, memory in runs)
    yield Figure(
        "24,000 simulated retweet sequences, 2-hidden: fit and predict",
        f"{took / 60:.1f} minutes, {memory:.2f} GB, at {events / 24_000:.0f} events a sequence",
        "30 minutes, 4 GB",
        took <= 1800 and memory <= 4,
    )
