"""A model's routines in plain words: the level, and what holidays and each covariate do to the rate.

Where types have routines of their own, each counts by its mean rate.
"""

from collections import defaultdict

import numpy as np

from nsplightning.model import DNSP, Covariate, Season
from nsplightning.reporting.style import shorten
from nsplightning.reporting.words import duration, listed, number

LOW_AND_HIGH = (0.1, 0.9)  # the quantiles of a numeric covariate that its sentence compares
MOST_CATEGORIES = 6  # in a sentence, the most common first


def level_scale(model: DNSP) -> float | None:
    """The time over which the level follows the log: the median of its scales, by weight. None if steady."""
    weights: dict[float, float] = defaultdict(float)
    for routine in model.routines:
        for scale, weight in zip(routine.scales, routine.weights[1:], strict=True):
            weights[scale] += weight * routine.mean_shape
    if not any(weights.values()):
        return None
    scales = sorted(weights)
    running = np.cumsum([weights[scale] for scale in scales])
    return scales[int(np.searchsorted(running, running[-1] / 2))]


def holiday_factor(model: DNSP) -> float | None:
    """The events of a holiday over those of the ordinary days that it replaces."""

    def ratio(season: Season) -> float:
        rates = np.exp(season.table).mean(axis=1)
        return float(rates[-1] / rates[np.mod(season.holidays, len(season.logs))].mean())

    pairs = [(ratio(s), routine.mean) for routine in model.routines for s in routine.seasons if s.holidays]
    return _weighted_mean(pairs) if pairs else None


def covariate_factors(model: DNSP, covariate: Covariate) -> tuple[str, dict[str, float]]:
    """A value to compare with, and the factor of the rate at others: the common categories, or a high one."""
    known = np.array([value is not None for value in covariate.values])
    values, lengths = np.array(covariate.values, object)[known], np.diff(covariate.times)[known]
    if isinstance(covariate.effect, dict):
        shown: list = sorted(covariate.effect, key=lambda name: -lengths[values == name].sum())
        shown = shown[:MOST_CATEGORIES]
        names = [repr(shorten(name)) for name in shown]
    else:
        least, most = covariate.bounds or (-np.inf, np.inf)
        numbers = np.clip(values.astype(float), least, most)
        shown = np.quantile(numbers, LOW_AND_HIGH, method="inverted_cdf", weights=lengths).tolist()
        shown = shown if shown[0] < shown[1] else [numbers.min(), numbers.max()]
        names = [f"{value:g}" if value % 1 == 0 else number(value, 3) for value in shown]

    def ratio(own: Covariate, value: float | str) -> float:
        if isinstance(own.effect, dict):
            return float(np.exp(own.effect.get(value, 0.0) - own.effect.get(shown[0], 0.0)))
        return float(np.exp(own.effect * (value - shown[0])))

    owners = [(c, routine.mean) for routine in model.routines for c in routine.covariates]
    owners = [(own, mean) for own, mean in owners if own.name == covariate.name]
    factors = [_weighted_mean([(ratio(own, value), mean) for own, mean in owners]) for value in shown[1:]]
    return names[0], dict(zip(names[1:], factors, strict=True))


def _weighted_mean(pairs: list[tuple[float, float]]) -> float:
    values, weights = np.transpose(pairs)
    return float(np.average(values, weights=weights + 1e-300))


def change(factor: float) -> str:
    """Such as "50% fewer", to go before "events"."""
    if factor >= 2:
        return f"{factor:.1f} times as many"
    percent = f"{abs(factor - 1):.0%}"
    return "about as many" if percent == "0%" else f"{percent} {'more' if factor > 1 else 'fewer'}"


def effect_sentences(model: DNSP) -> list[str]:
    sentences = []
    if (factor := holiday_factor(model)) is not None:
        sentences.append(
            f"Beside an ordinary day of the same weekday, a holiday has {change(factor)} events."
        )
    for covariate in model.covariates:
        usual, factors = covariate_factors(model, covariate)
        name = shorten(covariate.name)
        if covariate.is_categorical and factors:
            changes = listed([f"{change(factor)} events when it is {key}" for key, factor in factors.items()])
            sentences.append(f"Beside times when {name} is {usual}, there are {changes}.")
        elif factors:
            ((high, factor),) = factors.items()
            sentences.append(
                f"When {name} is high ({high}) rather than low ({usual}), there are {change(factor)} events."
            )
    return sentences


def factor_names(model: DNSP) -> list[str]:
    """What its routines multiply, as noun phrases."""
    seasons = [season for routine in model.routines for season in routine.seasons]
    periods = sorted({period for season in seasons for period in season.periods})
    names = ["a level"] if level_scale(model) else []
    names += [f"a cycle of {duration(period, model.time_unit)}" for period in periods]
    if model.has_holidays:
        names.append("holidays")
    return names + [shorten(covariate.name) for covariate in model.covariates]
