"""Measure episodes and alarms: python -m benchmarks.episodes PART [--data FOLDER].

The folder holds `nab/`, with five files of the Numenta Anomaly Benchmark and its `windows.json`, and `logs/`.
"""

import argparse
import io
import json
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.stats import poisson
from tabulate import tabulate

from nsplightning import DNSP, Edge
from nsplightning.cli.main import main
from nsplightning.episodes.alarms import Detector
from nsplightning.episodes.counts import choose_binning, count_events
from nsplightning.episodes.expectation import outline_of
from nsplightning.episodes.search import find_episodes

HOUR, DAY, STEP = 3600.0, 86_400.0, 300.0
STEADY = DNSP(["event"], {}, [], {"event": 1 / HOUR}, "seconds")
# Episodes and alarms come from the file's own counts, so a run need not spend time on its model.
BRIEF = (
    "--config=custom --model.hidden_layers=0 --model.excitation=false --model.renewal=false "
    "--trainer.max_epochs=1 --model.learning.epoch_steps=1 --trainer.enable_progress_bar=false "
    "--curves.max_samples=2 --checks.num_samples=16 --wandb.mode=disabled"
)
CLUSTERED = "Each sets off 0.6 more, 150 a day"
STORMS = ["2016-02-24", "2016-04-02", "2016-06-08", "2016-07-25"]
Rows = Iterator[dict[str, object]]


def nsp(*arguments: object) -> None:
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as said:
        if main(list(map(str, arguments))) not in (0, 3):
            raise SystemExit(said.getvalue())


def _windows(data: Path) -> dict[str, list[pd.DatetimeIndex]]:
    windows = json.loads((data / "nab/windows.json").read_text())
    return {Path(name).name: [pd.to_datetime(pair) for pair in pairs] for name, pairs in windows.items()}


def _nab_points(alarms: pd.Series, windows: list[pd.DatetimeIndex]) -> tuple[float, int, int]:
    """By the benchmark's standard profile: the points, the windows found, and the alarms outside them."""

    def sigmoid(x: float) -> float:
        return 2 / (1 + np.exp(min(5 * x, 50))) - 1

    earned, outside = dict[pd.Timestamp, float](), []
    for time in alarms:
        start, end = ([window for window in windows if window[0] <= time] or [(None, None)])[-1]
        if start is not None and time <= end:
            earned.setdefault(start, sigmoid((time - end) / (end - start)) / sigmoid(-1))
        else:
            outside.append(0.11 * (1 if start is None else -sigmoid((time - end) / (end - start))))
    return sum(earned.values()) - (len(windows) - len(earned)) - sum(outside), len(earned), len(outside)


def _naive_alarms(counts: pd.Series) -> pd.Series:
    """More than 3 standard deviations from the mean of all earlier bins, at most once in 12 hours."""
    past, alarms = counts.shift().expanding(), list[pd.Timestamp]()
    for time in counts.index[(counts - past.mean()).abs() > 3 * past.std()]:
        if not alarms or time - alarms[-1] >= pd.Timedelta("12h"):
            alarms.append(time)
    return pd.Series(alarms, dtype=counts.index.dtype) + (counts.index[1] - counts.index[0])


def nab(data: Path, folder: Path) -> Rows:
    """Each run learns from the rows before the first window, three weeks at most. Alarms count from there."""
    points: dict[str, list[tuple[float, int, int]]] = {}
    for name, windows in _windows(data).items():
        path, run = data / "nab" / name, folder / name
        counts = pd.read_csv(path, index_col=0, parse_dates=True)["value"]
        learned = min(windows[0][0], counts.index[0] + pd.Timedelta("21d"))
        counts[counts.index < learned].to_csv(folder / "early.csv")
        share = f"--data.kept_share={min(1000 / counts[counts.index < learned].sum(), 1):.2g}"
        nsp("train", *BRIEF.split(), "--data.path", folder / "early.csv", share, "--run_dir", run)
        found = {"3 deviations from the mean": _naive_alarms(counts)}
        for every in ("7d", "30d", "120d"):
            nsp("watch", run, path, "--false_alarm_every", every, "--output", folder / "alarms.csv")
            found[f"watch, {every}"] = pd.to_datetime(pd.read_csv(folder / "alarms.csv")["time"])
        for method, alarms in found.items():
            points.setdefault(method, []).append(_nab_points(alarms[alarms >= learned], windows))
    total = sum(map(len, _windows(data).values()))
    for method, by_file in points.items():
        earned, hits, outside = np.sum(by_file, axis=0)
        score = 100 * (earned + total) / (2 * total)
        yield {"Method": method, "Score": round(score, 1), f"Of {total} windows": hits, "Outside": outside}


def real(data: Path, folder: Path) -> Rows:
    """The ranks of known events, beside those of days by their distance from their weekday's median."""
    cases = {
        "nab/nyc_taxi.csv": (_windows(data)["nyc_taxi.csv"], ("high", "low")),
        "logs/storm_calls.csv": (
            [pd.Timestamp(day) + pd.to_timedelta([0, 36], "h") for day in STORMS],
            ["high"],
        ),
        "logs/bike_counts.csv": ([pd.to_datetime(["2012-10-29", "2012-10-31"])], ["low"]),
    }
    STEADY.save(folder / "model.json")
    for name, (windows, directions) in cases.items():
        table = pd.read_csv(data / name, index_col=0, parse_dates=True).select_dtypes("number")
        options = ["--data.type_column=none", "--num_samples=8", "--output", folder]
        if table.shape[1]:
            options.append("--data.kept_share=0.0001")
        nsp("explain", folder / "model.json", data / name, *options)
        episodes = pd.read_csv(folder / "episodes.csv", parse_dates=["start", "end"])
        days = (table.iloc[:, 0] if table.shape[1] else pd.Series(1, table.index)).resample("1D").sum()
        off = days - days.groupby(days.index.weekday).transform("median")
        off = off[off.abs().sort_values(ascending=False).index]
        naive = {
            "start": off.index,
            "end": off.index + pd.Timedelta("1d"),
            "direction": np.where(off > 0, "high", "low"),
        }
        row: dict[str, object] = {"File": name}
        for method, found in {"Episodes": episodes, "Days": pd.DataFrame(naive)}.items():
            found = found[found["direction"].isin(directions)].reset_index()
            overlaps = (
                found.index[(found["start"] < end) & (found["end"] > start)] for start, end in windows
            )
            row[method] = ", ".join(str(rows[0] + 1) if len(rows) else "none" for rows in overlaps)
        yield row


def _routine_means(kind: str, days: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """By STEP, the calendar's mean count, and what the log's own noise makes of it."""
    hours = (np.arange(int(days * DAY / STEP)) + 0.5) * STEP / HOUR

    def drift(memory_hours: float, size: float) -> np.ndarray:
        kept = np.exp(-STEP / HOUR / memory_hours)
        return np.exp(lfilter([size * np.sqrt(1 - kept**2)], [1, -kept], rng.normal(size=len(hours))))

    def spikes() -> np.ndarray:
        sizes = (rng.random(len(hours)) < 2 * STEP / DAY) * rng.lognormal(0, 0.8, len(hours))
        return 1 + lfilter([1], [1, -0.75], sizes)

    wave, is_open = np.exp(np.sin(hours / 24 * 2 * np.pi)), (abs(hours % 24 - 13) < 4) & (hours // 24 % 7 < 5)
    by_hour, noise = {
        "Office hours, 18 a day": (np.where(is_open, 3, 0.03), 1.0),
        "A daily wave, 3 a day": (0.1 * wave, 1.0),
        "A daily wave, 9,000 a day": (300 * wave, 1.0),
        "That, with noise over hours and weeks": (300 * wave, drift(3, 0.2) * drift(500, 0.3)),
        CLUSTERED: (2 * wave, 1.0),
        "Two spikes a day, 700 events a day": (20 * wave, drift(10, 0.12) * spikes()),
    }[kind]
    return by_hour * STEP / HOUR, by_hour * STEP / HOUR * noise


def false_alarms(data: Path, folder: Path, logs: int = 3, days: int = 365) -> Rows:
    """On routine logs. The rival knows the true calendar, and takes each hour's count to be Poisson."""
    kinds = "Office hours, 18 a day; A daily wave, 3 a day; A daily wave, 9,000 a day"
    noisy = "That, with noise over hours and weeks", CLUSTERED, "Two spikes a day, 700 events a day"
    for kind in [*kinds.split("; "), *noisy]:
        totals = dict.fromkeys(["Asked for", "Alarms", "Poisson", "Logs with an episode"], 0.0)
        for seed in range(100, 100 + logs):
            rng = np.random.default_rng(seed)
            calendar, means = _routine_means(kind, days, rng)
            observed = children = rng.poisson(means).astype(float)
            if kind == CLUSTERED:  # The children come within about half an hour.
                calendar = calendar / (1 - 0.6)
                while children.any():
                    children = rng.poisson(lfilter([0.6 * 0.2], [1, -0.8], children))
                    observed = observed + children
            clock: dict[str, Any] = {"time_unit": "seconds", "timezone": None, "cycle": None}
            binning = choose_binning(0, days * DAY, observed.sum(), STEP, is_counted=False, **clock)
            counts = count_events(
                binning, (np.arange(len(means)) + 0.5) * STEP, observed, np.array([[0, days * DAY]])
            )
            detector = Detector(
                binning,
                partial(outline_of, STEADY, binning, None),
                30 * DAY,
                8 * binning.block,
            )
            totals["Alarms"] += len(list(detector.take(counts)))
            totals["Asked for"] += (days - 8 * binning.block * binning.step / DAY) / 30
            seen, due = (column.reshape(-1, int(HOUR / STEP)).sum(axis=1) for column in (observed, calendar))
            totals["Poisson"] += (
                np.minimum(poisson.cdf(seen, due), poisson.sf(seen - 1, due)) < 0.5 / 720
            ).sum()
            found = find_episodes(outline_of(STEADY, binning, None, days * DAY / 2), counts, binning.block)
            totals["Logs with an episode"] += bool(found.episodes)
        yield {"Log": kind} | {name: round(total) for name, total in totals.items()}


def _cost(*arguments: object) -> tuple[float, int]:
    """The CPU seconds and the peak MB of a call."""
    command = [sys.executable, "-m", "nsplightning", "watch", *map(str, arguments)]
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    if os.waitstatus_to_exitcode(status) not in (0, 3):
        raise SystemExit("nsp watch failed.")
    return round(usage.ru_utime + usage.ru_stime, 1), usage.ru_maxrss // 1000


def speed(data: Path, folder: Path) -> Rows:
    """Whole calls, on 9,000 events a day, with a model that has hidden causes."""
    model, log, state, rng = (
        folder / "model.json",
        folder / "log.csv",
        folder / "state",
        np.random.default_rng(0),
    )
    rare = STEADY.replace(top_rate={"top": 0.1 / DAY}, edges=[Edge("top", "event", 200, 1, HOUR)])
    rare.replace(background={"event": 380 / HOUR}).save(model)

    def append(start: float, means: np.ndarray) -> int:
        times = np.repeat(np.arange(len(means)), rng.poisson(means))
        times = pd.to_datetime(np.sort(start + STEP * (times + rng.random(len(times)))).round(3), unit="s")
        pd.DataFrame({"time": times.astype("datetime64[ms]")}).to_csv(
            log, mode="a", header=not log.exists(), index=False
        )
        return len(times)

    events, end = 0, 20_000 * DAY
    for days in (110, 220):
        for _ in range(days // 10):  # in parts, since a child's peak memory counts its parent's
            events, end = (
                events + append(end, _routine_means("A daily wave, 9,000 a day", 10, rng)[1]),
                end + 10 * DAY,
            )
        state.unlink(missing_ok=True)
        seconds, memory = _cost(model, log, "--state", state)
        yield {"Call": f"Replay of {events:,} events", "CPU seconds": seconds, "MB": memory}
    for step, (name, mean) in enumerate(
        {"Five more minutes": 25.0, "Five more, with an alarm": 200.0}.items()
    ):
        append(end + step * STEP, np.array([mean]))
        seconds, memory = _cost(model, log, "--state", state)
        yield {"Call": name, "CPU seconds": seconds, "MB": memory}


if __name__ == "__main__":
    parts = {part.__name__: part for part in (real, nab, false_alarms, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=list(parts))
    parser.add_argument("--data", type=Path, default=Path("data"))
    asked = parser.parse_args()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        print(tabulate(list(parts[asked.part](asked.data, Path(scratch))), "keys", "github"))
