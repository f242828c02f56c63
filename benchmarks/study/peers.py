"""Other libraries' forecasts of the real logs' counts. Each sees only the periods before its origin.

They need the `peers` extra.
"""

import logging
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.interpolate import make_interp_spline
from scipy.stats import norm

from benchmarks.study.automatic import RUNS
from benchmarks.study.jobs import Job, NotRun, Outcome, Section, Study, Worth
from nsplightning.analyses.backtest import tally_of
from nsplightning.datamodules.readers import read_events
from nsplightning.numerics.arrays import Floats

HORIZONS = {"bikes": "24h", "bikes_weather": "24h", "storms": "24h", "passengers": "6h"}
ORIGINS = 100
CHRONOS = "amazon/chronos-bolt-small"
LEVELS = (np.arange(200) + 0.5) / 200  # A forecast is its quantiles at these, which serve as draws.
DECILES = np.arange(1, 10) / 10
WEEK, YEAR = pd.Timedelta(days=7), pd.Timedelta(days=365)


class Question(NamedTuple):
    """The counts so far by their periods' starts, the next period's start, and any covariates by date."""

    past: pd.Series
    origin: pd.Timestamp
    covariates: pd.DataFrame | None = None


def holt_winters(question: Question) -> Floats:
    """An additive level and weekly season, on the square roots, which steady a count's variance."""
    from statsmodels.tsa.exponential_smoothing.ets import ETSModel

    roots, season = np.sqrt(question.past), WEEK // (question.origin - question.past.index[-1])
    model = ETSModel(roots, seasonal="add", seasonal_periods=season, initialization_method="heuristic")
    forecast = model.fit(disp=False).get_prediction(len(roots), len(roots))
    mean, variance = forecast.predicted_mean.iloc[0], np.asarray(forecast.var_pred_mean)[0]
    return np.maximum(norm.ppf(LEVELS, mean, np.sqrt(variance)), 0) ** 2


def prophet(question: Question) -> Floats:
    """On the square roots, with a yearly season after a year. With covariates it gets the US holidays too."""
    from prophet import Prophet

    # By default Prophet waits for two years, and warns otherwise; but then it does far worse on the bikes.
    for library in ("cmdstanpy", "prophet"):
        logging.getLogger(library).disabled = True
    past, origin, covariates = question
    model = Prophet(yearly_seasonality=origin - past.index[0] >= YEAR)
    frame = pd.DataFrame({"ds": [*past.index, origin], "y": [*np.sqrt(past), np.nan]})
    if covariates is not None:
        model.add_country_holidays("US")
        frame = frame.join(covariates, on="ds")
        for name in covariates:
            model.add_regressor(name)
    model.fit(frame[:-1])
    np.random.seed(0)  # Prophet draws from NumPy's global generator.
    return np.maximum(np.quantile(model.predictive_samples(frame[-1:])["yhat"], LEVELS), 0) ** 2


@cache
def _pretrained() -> Any:
    from chronos import BaseChronosPipeline

    try:
        return BaseChronosPipeline.from_pretrained(CHRONOS, device_map="cpu")
    except OSError as error:
        raise NotRun(f"{CHRONOS} could not be loaded ({error})") from error


def chronos(question: Question) -> Floats:
    """The pretrained network, as it comes."""
    import torch

    counts = torch.tensor(question.past.to_numpy(), dtype=torch.float32)
    deciles, _ = _pretrained().predict_quantiles(counts, 1, DECILES.round(1).tolist())
    return from_deciles(deciles[0, 0].numpy())


def from_deciles(deciles: Floats) -> Floats:
    """The quantiles at LEVELS, linear in the normal score between the deciles and beyond them.

    Nine draws alone would have no tails, and CRPS would charge for that.
    """
    return make_interp_spline(norm.ppf(DECILES), np.sort(deciles), k=1)(norm.ppf(LEVELS))


# The label, the forecaster, and its CPU seconds for a log.
PEERS: dict[str, tuple[str, Callable[[Question], Floats], float]] = {
    "prophet": ("Prophet", prophet, 15),
    "holt_winters": ("Exponential smoothing, by statsmodels", holt_winters, 2),
    "chronos": ("Chronos-Bolt, small", chronos, 7),
}


def roll(
    forecaster: Callable[[Question], Floats], counts: pd.Series, covariates: pd.DataFrame | None = None
) -> pd.DataFrame:
    """The `draws` of the count `from` each of the latest origins, as whole numbers."""
    origins = counts.index[-ORIGINS:]
    draws = [forecaster(Question(counts[counts.index < origin], origin, covariates)) for origin in origins]
    return pd.DataFrame({"from": origins, "draws": list(np.maximum(draws, 0).round())})


def _counts(study: Study, name: str) -> pd.Series:
    """Of the log's whole periods from midnight, as `nsp backtest` counts them."""
    log = read_events(study.path(str(RUNS[name].setting.data)))
    (sequence,), step = log.sequences, pd.Timedelta(HORIZONS[name]).total_seconds()
    edges = step * np.arange(np.ceil(sequence.start / step), sequence.end // step + 1)
    counts = tally_of(log.record).counter(sequence)(edges)
    return pd.Series(counts, pd.to_datetime(edges[:-1], unit="s")).asfreq(HORIZONS[name])


def _work(peer: str, name: str, study: Study, outcome: Outcome) -> None:
    covariates = None
    if file := RUNS[name].setting.covariates:
        by_date = pd.read_csv(study.path(file), index_col=0, parse_dates=True)
        covariates = pd.get_dummies(by_date, drop_first=True, dtype=float)
    try:
        outcome.keep("draws", roll(PEERS[peer][1], _counts(study, name), covariates))
    except ModuleNotFoundError as error:
        raise NotRun(f"it needs {error.name}, of the `peers` extra") from error


SECTION = Section(
    "peers",
    [
        Job(f"{peer}_{name}", Worth.HEADLINE, seconds, partial(_work, peer, name))
        for name in HORIZONS
        for peer, (*_, seconds) in PEERS.items()
    ],
    [],
)
