"""Forecasts of a day of aftershocks, from a model that has seen only the days before."""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.defaults.real import RIDGECREST
from benchmarks.defaults.runs import Rows, count_text, parts_of, trained
from benchmarks.measure import command
from nsplightning import DNSP, EventStream, fit
from nsplightning.datamodules.readers import ReadOptions, read_events

CUTS = (2, 4, 6)
DAY = pd.Timedelta("1D")


def _counts(days: pd.Series, cut: int) -> tuple[int, int]:
    """In the day after the cut, and in the day before."""
    return int(days.between(cut, cut + 1, "left").sum()), int(days.between(cut - 1, cut, "left").sum())


def _log_error(forecast: object, actual: object) -> float:
    return float(np.abs(np.log(np.divide(forecast, actual))).mean())  # type: ignore[call-overload]


def ridgecrest(data: Path, root: Path) -> Rows:
    events, rows, scores = pd.read_csv(RIDGECREST), [], []
    times = pd.to_datetime(events["time"])
    days = (times - times.min()) / DAY
    root.mkdir(parents=True, exist_ok=True)
    for cut in CUTS:
        folder, file = root / f"ridgecrest_{cut}", root / f"ridgecrest_{cut}.csv"
        events[days < cut].to_csv(file, index=False)
        trained(folder, "--config=custom", f"--data.path={file}")
        at = (times.min() + cut * DAY).isoformat()
        command("forecast", folder, file, "--at", at, "--horizon=1d", "--output", folder / "forecast.csv")
        ours, (actual, naive) = pd.read_csv(folder / "forecast.csv").iloc[-1], _counts(days, cut)
        scores.append((ours["count_mean"], naive, actual))
        rows.append(
            {
                "After day": str(cut),
                "Parts chosen": parts_of(DNSP.load(folder / "refitted.json")),
                "Model, with its 90% interval": count_text(ours, 0),
                "The day before": str(naive),
                "Actual": str(actual),
            }
        )
    means, naives, actuals = np.transpose(scores)
    errors = [f"{_log_error(forecast, actuals):.2f}" for forecast in (means, naives)]
    return [*rows, dict(zip(rows[0], ["Mean absolute log error", "", *errors, ""], strict=True))]


def california(data: Path, root: Path) -> Rows:
    """The week after each shock of magnitude 6 before 2019 with 100 aftershocks within two days and 80 km."""
    catalog, found = pd.read_csv(data / "earthquakenpp" / "ComCat_25.csv", parse_dates=["time"]), []
    for _, shock in catalog[(catalog["magnitude"] >= 6) & (catalog["time"] < "2019")].iterrows():
        days = (catalog["time"] - shock["time"]) / DAY
        is_near = np.hypot(catalog["x"] - shock["x"], catalog["y"] - shock["y"]) < 80
        own = days[is_near & days.between(0, 7, "neither")]
        if (own < 2).sum() < 100 or (
            days.between(-7, 0, "neither") & (catalog["magnitude"] > shock["magnitude"])
        ).any():
            continue
        for cut in CUTS:
            seen = catalog.loc[own.index[own < cut], ["time", "magnitude"]]
            log = read_events(seen, ReadOptions(end=(shock["time"] + cut * DAY).isoformat())).sequences[0]
            forecast = EventStream.from_events(fit(seen, steps=100), log, 64).forecast(
                DAY.total_seconds(), 500
            )
            found.append((forecast.counts().mean(), *forecast.interval(), *_counts(own, cut)))
    mean, low, high, actual, naive = np.transpose(found)
    return [
        {
            "Forecasts": str(len(found)),
            "Mean absolute log error": f"{_log_error(mean, actual):.2f}",
            "That of the day before": f"{_log_error(naive, actual):.2f}",
            "90% intervals that held": f"{((low <= actual) & (actual <= high)).mean():.0%}",
        }
    ]
