"""Checks of a fitted model: are its predictions calibrated, have its chains mixed, does it beat another?"""

import math
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import stats

from nsplightning.errors import FitWarning, InputError, require_choice

if TYPE_CHECKING:
    from nsplightning.inference.mcmc.posterior import Posterior

METRICS = ("rmse", "accuracy", "log_likelihood")
MAX_R_HAT = 1.05
MIN_EFFECTIVE_SAMPLES = 100
MIN_SEQUENCES = 20  # With fewer, the bootstrap draws blocks of time instead.
BLOCKS = 30
MIN_BLOCKS = 5
RESAMPLES = 2000
DRAWS_AT_ONCE = 100_000


class ResidualTest(NamedTuple):
    """Time-rescaled gaps, which are unit exponentials under the true model, and their KS test."""

    residuals: NDArray[np.float64]
    statistic: float
    p_value: float


class Interval(NamedTuple):
    """An estimate and its bootstrap interval. The ends are NaN where there are too few events to tell."""

    estimate: float
    low: float
    high: float


def residual_test(predictions: pd.DataFrame) -> ResidualTest:
    """Test the time-rescaled residuals of the filter's predictions (Ogata, 1988; Brown et al., 2002).

    A gap that crosses a fixed end is never seen, so the gaps that are seen run short even under the true
    model. Where the ends were fixed in advance, predict with `within_window=True`, which allows for that.
    """
    ranks = _ranks(predictions)
    test = stats.kstest(ranks, "uniform")
    with np.errstate(divide="ignore"):
        return ResidualTest(-np.log1p(-ranks), float(test.statistic), float(test.pvalue))


def interval_coverage(predictions: pd.DataFrame, levels: Sequence[float] = (0.5, 0.9)) -> dict[float, float]:
    """The share of events inside the filter's central interval of each level. See `residual_test` on ends."""
    distance = np.abs(_ranks(predictions) - 0.5)
    return {level: float(np.mean(distance <= _checked_level(level) / 2)) for level in levels}


def _ranks(predictions: pd.DataFrame) -> NDArray[np.float64]:
    if "rank" not in predictions:
        raise InputError("These predictions have no column 'rank'. Make them with method='filter'.")
    if predictions.empty:
        raise InputError("There are no predictions to check. Pass a sequence of two events or more.")
    return predictions["rank"].to_numpy(dtype=np.float64)


def _checked_level(level: float) -> float:
    if not 0 < level < 1:
        raise InputError(f"The level is {level!r}. Pass a share between 0 and 1, such as 0.9.")
    return level


def r_hat(draws: ArrayLike) -> float:
    """Rank-normalised split R-hat of draws shaped (chains, samples), near 1 once mixed (Vehtari, 2021).

    It is the worse of two: that of the draws, which compares the chains' centres, and that of their distances
    from the median, which compares their spreads.
    """
    halves = _halves(draws)

    def of(values: NDArray[np.float64]) -> float:
        _, within, pooled = _normal_scores(values)
        if within < 1e-20:
            return 1.0 if pooled < 1e-20 else math.inf
        return math.sqrt(pooled / within)

    return max(of(halves), of(np.abs(halves - np.median(halves))))


def effective_sample_size(draws: ArrayLike) -> float:
    """How many independent samples draws shaped (chains, samples) are worth (Vehtari et al., 2021)."""
    chains, within, pooled = _normal_scores(_halves(draws))
    if pooled < 1e-20:
        return float(chains.size)
    length = chains.shape[1]
    spectrum = np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * length)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2)[:, :length].mean(axis=0) / length
    correlation = np.append(1.0, 1 - (within - covariance[1:]) / pooled)
    # Geyer's rule: sums of adjacent pairs are positive and falling, so what is not is noise.
    pairs = correlation[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    steps = 2 * np.minimum.accumulate(pairs).clip(min=0).sum() - 1
    return float(chains.size / max(steps, 1 / math.log10(chains.size)))


def _halves(draws: ArrayLike) -> NDArray[np.float64]:
    values = np.atleast_2d(np.asarray(draws, dtype=np.float64))
    if values.ndim != 2 or values.shape[1] < 4 or not np.isfinite(values).all():
        raise InputError(
            f"The draws have the shape {values.shape}. Pass a row of 4 or more finite numbers for each chain."
        )
    half = values.shape[1] // 2
    return np.vstack([values[:, :half], values[:, -half:]])


def _normal_scores(halves: NDArray[np.float64]) -> tuple[NDArray[np.float64], float, float]:
    """Half chains of normal scores, the variance within them, and the estimate of the whole variance."""
    half = halves.shape[1]
    chains = stats.norm.ppf((stats.rankdata(halves).reshape(halves.shape) - 3 / 8) / (halves.size + 1 / 4))
    within = chains.var(axis=1, ddof=1).mean()
    return chains, within, within * (half - 1) / half + chains.mean(axis=1).var(ddof=1)


def check_mixing(posterior: "Posterior") -> pd.DataFrame:
    """R-hat and the effective sample size of each hidden node's count. Warns if the chains have not mixed.

    Returns:
        The columns `node`, `mean_count`, `r_hat`, `effective_samples` and `mixed`.
    """
    rows = []
    for node in posterior.model.hidden:
        counts = posterior.counts(node).reshape(posterior.chains, -1)
        rows.append((node, counts.mean(), r_hat(counts), effective_sample_size(counts)))
    table = pd.DataFrame(rows, columns=["node", "mean_count", "r_hat", "effective_samples"])
    table["mixed"] = (table["r_hat"] <= MAX_R_HAT) & (table["effective_samples"] >= MIN_EFFECTIVE_SAMPLES)
    if not table["mixed"].all():
        warnings.warn(
            f"The chains have not mixed for {table['node'][~table['mixed']].tolist()}: R-hat is up to "
            f"{table['r_hat'].max():.2f} (at most {MAX_R_HAT} is wanted), with as few as "
            f"{table['effective_samples'].min():.0f} effective samples (at least {MIN_EFFECTIVE_SAMPLES}). "
            "Draw more samples, or thin them more, before you trust the hidden events.",
            FitWarning,
            stacklevel=2,
        )
    return table


def score_interval(
    predictions: pd.DataFrame, metric: str = "log_likelihood", level: float = 0.95, seed: int = 0
) -> Interval:
    """One method's "rmse", "accuracy" or mean "log_likelihood", resampled as in `paired_interval`."""
    return _interval(*_resample(predictions, metric, seed), level)


def paired_interval(
    first: pd.DataFrame,
    second: pd.DataFrame,
    metric: str = "log_likelihood",
    level: float = 0.95,
    seed: int = 0,
) -> Interval:
    """The score of `first` minus that of `second`, from predictions of the same events.

    Events of a sequence depend on each other, so the bootstrap draws whole sequences, the same for both
    methods. With fewer than 20 sequences it draws about 30 blocks of consecutive events.
    """
    if not all(np.array_equal(first[key], second[key]) for key in ("sequence", "event", "time")):
        raise InputError("The two tables predict different events. Predict the same sequences, in one order.")
    (ours, units), (theirs, _) = _resample(first, metric, seed), _resample(second, metric, seed)
    with np.errstate(invalid="ignore"):
        return _interval(ours - theirs, units, level)


def _resample(predictions: pd.DataFrame, metric: str, seed: int) -> tuple[NDArray[np.float64], int]:
    """The score of the table itself and then of each resample, and how many units a resample draws."""
    require_choice("metric", metric, METRICS)
    if predictions.empty:
        raise InputError("There are no predictions to score. Pass a sequence of two events or more.")
    if metric == "rmse":
        terms = (predictions["predicted_time"] - predictions["time"]) ** 2
    elif metric == "accuracy":
        terms = predictions["predicted_type"] == predictions["type"]
    elif metric in predictions:
        terms = predictions[metric]
    else:
        raise InputError("These predictions have no log_likelihood. Compare 'rmse' or 'accuracy' instead.")
    unit = _units(predictions)
    sums, sizes = np.bincount(unit, terms.to_numpy(dtype=np.float64)), np.bincount(unit)
    rng, found = np.random.default_rng(seed), [[sums.sum() / sizes.sum()]]
    at_once = max(DRAWS_AT_ONCE // len(sums), 1)
    for done in range(0, RESAMPLES, at_once):
        draws = rng.integers(len(sums), size=(min(at_once, RESAMPLES - done), len(sums)))
        found.append(sums[draws].sum(axis=1) / sizes[draws].sum(axis=1))
    means = np.concatenate(found)
    return np.sqrt(means) if metric == "rmse" else means, len(sums)


def _units(predictions: pd.DataFrame) -> NDArray[np.int64]:
    """The sequence or block of each row. A new sequence, named or not, begins where `event` falls back."""
    event, names = predictions["event"].to_numpy(), predictions["sequence"].to_numpy()
    begins = np.append(True, (np.diff(event) <= 0) | (names[1:] != names[:-1]))
    if begins.sum() < MIN_SEQUENCES:
        begins |= (event - 1) % math.ceil(len(event) / BLOCKS) == 0
    return np.cumsum(begins) - 1


def _interval(scores: NDArray[np.float64], units: int, level: float) -> Interval:
    tail = (1 - _checked_level(level)) / 2
    if units < MIN_BLOCKS or not np.isfinite(scores).all():
        return Interval(float(scores[0]), math.nan, math.nan)
    # Plain percentiles are too narrow for few units; these are the expanded ones of Hesterberg (2015).
    tail = stats.norm.cdf(math.sqrt(units / (units - 1)) * stats.t.ppf(tail, units - 1))
    return Interval(float(scores[0]), *np.quantile(scores[1:], [tail, 1 - tail]).tolist())
