"""Whole commands, from start to exit."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from benchmarks.measure import ROOT, Cost, Figure, command, cost_of, data_path, fitted_model, seconds

RETWEET_EVENTS = 108


class Automatic(NamedTuple):
    """A run of an automatic experiment on a file or folder under DATA."""

    config: str
    path: str
    title: str


AUTOMATIC = {
    "tickets": Automatic("custom", "tickets/tickets.csv", "A year of 6,800 tickets"),
    "bikes": Automatic("custom", "logs/bike_sample.csv", "Two years of 16,500 bike trips"),
    "earthquake_auto": Automatic("earthquake_auto", "earthquake", "The earthquakes"),
}


class Outcome(NamedTuple):
    cost: Cost
    log_likelihood: float
    hawkes: float
    hidden_share: float

    def figure(self, run: Automatic) -> Figure:
        cost = f"{self.cost.cpu_seconds:.0f} CPU s, {self.cost.gigabytes:.2f} GB"
        scores = f"log-likelihood {self.log_likelihood:.4f}, Hawkes {self.hawkes:.4f}"
        return Figure(f"{run.title}, `EXP={run.config}`", f"{cost}; {scores}; {self.hidden_share:.1%} hidden")


def compile_automatic(folder: Path) -> None:
    """A short run with hidden causes, triggering and renewal, so that no timed one has to compile."""
    forced = "hidden_layers=1", "excitation=true", "renewal=true", "cycles=false", "learning.trial_steps=1"
    options = [f"--model.{option}" for option in (*forced, "learning.epoch_steps=1")]
    options += ["--trainer.max_epochs=1", "--curves.max_samples=1", "--checks.num_samples=16"]
    with tempfile.TemporaryDirectory() as name:
        path = ROOT / "examples" / "helpdesk.csv"
        command("train", "--config=custom", f"--data.path={path}", *options, "--run_dir", name, folder=folder)


def has_data(run: Automatic, data: str | None) -> bool:
    """Only the earthquakes can be downloaded."""
    is_there = Path(data, run.path).exists() if data else run.config != "custom"
    if not is_there:
        print(f"{run.title}: skipped, since it needs {run.path} under DATA.")
    return is_there


def train_automatic(run: Automatic, data: str | None, folder: Path) -> Outcome:
    path = [f"--data.path={data_path(data, run.path)}"] if data else []
    with tempfile.TemporaryDirectory() as name:
        cost = cost_of("train", f"--config={run.config}", *path, "--run_dir", name, folder=folder)
        metrics, findings = (json.loads(Path(name, f"{f}.json").read_text()) for f in ("metrics", "findings"))
    ours, hawkes = (metrics["methods"][method]["log_likelihood"] for method in ("filter", "hawkes"))
    return Outcome(cost, ours, hawkes, findings["shares"]["hidden"])


def automatic(data: str | None) -> Iterator[Figure]:
    compile_automatic(ROOT)
    for run in AUTOMATIC.values():
        if has_data(run, data):
            yield train_automatic(run, data, ROOT).figure(run)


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
