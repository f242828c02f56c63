"""Forecasts of a day of aftershocks, from a model that has seen only the days before."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from benchmarks.study.automatic import RIDGECREST, parts_of
from benchmarks.study.cells import table
from benchmarks.study.jobs import Job, Outcome, Section, Study, Worth
from benchmarks.study.runs import Setting, forecast_count, train
from nsplightning import DNSP, EventStream, fit
from nsplightning.datamodules.readers import ReadOptions, read_events, write_csv

CUTS = (2, 4, 6)
DAY = pd.Timedelta("1D")


def _counts(days: pd.Series, cut: int) -> tuple[int, int]:
    """In the day after the cut, and in the day before."""
    return int(days.between(cut, cut + 1, "left").sum()), int(days.between(cut - 1, cut, "left").sum())


def _log_error(forecast: ArrayLike, actual: ArrayLike) -> str:
    return f"{np.abs(np.log(np.divide(forecast, actual))).mean():.2f}"


def _forecast_ridgecrest(study: Study, outcome: Outcome) -> None:
    events, found = pd.read_csv(RIDGECREST), []
    times = pd.to_datetime(events["time"])
    days = (times - times.min()) / DAY
    for cut in CUTS:
        folder, file = outcome.folder / str(cut), outcome.folder / f"{cut}.csv"
        write_csv(events[days < cut], file)
        train(study, Setting("custom", None, [f"--data.path={file}"]), folder, refit=True)
        ours = forecast_count(folder, file, (times.min() + cut * DAY).isoformat(), "1d")
        found.append((parts_of(DNSP.load(folder / "refitted.json")), *ours, *_counts(days, cut)))
    outcome.scores["forecasts"] = found


def ridgecrest(study: Study) -> str:
    found = study.scores("ridgecrest_forecasts")["forecasts"]
    rows = [
        [cut, parts, f"{mean:.0f} [{low:.0f}, {high:.0f}]", naive, actual]
        for cut, (parts, mean, low, high, actual, naive) in zip(CUTS, found, strict=True)
    ]
    _, means, _, _, actuals, naives = zip(*found, strict=True)
    rows.append(["Mean absolute log error", "", _log_error(means, actuals), _log_error(naives, actuals), ""])
    return table(
        ["After day", "Parts chosen", "Model, with its 90% interval", "The day before", "Actual"], rows
    )


def _forecast_california(study: Study, outcome: Outcome) -> None:
    """The week after each shock of magnitude 6 before 2019 with 100 aftershocks within two days and 80 km."""
    catalog, found = pd.read_csv(study.path("earthquakenpp/ComCat_25.csv"), parse_dates=["time"]), []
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
    outcome.scores["forecasts"] = found


def california(study: Study) -> str:
    mean, low, high, actual, naive = np.transpose(study.scores("california_forecasts")["forecasts"])
    held = ((low <= actual) & (actual <= high)).mean()
    return table(
        ["Forecasts", "Mean absolute log error", "That of the day before", "90% intervals that held"],
        [[len(mean), _log_error(mean, actual), _log_error(naive, actual), f"{held:.0%}"]],
    )


SECTION = Section(
    "aftershocks",
    [
        Job("ridgecrest_forecasts", Worth.SUPPORT, 25, _forecast_ridgecrest),
        Job("california_forecasts", Worth.REST, 160, _forecast_california),
    ],
    [ridgecrest, california],
)
