"""Names, numbers and lengths of time as people read them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from nsplightning.events.units import unit_seconds
from nsplightning.model.population import Population
from nsplightning.numerics.arrays import Floats

ToAxis = Callable[[Floats], Any]
"""Turns an array of times into the datetimes or numbers that people see."""

LENGTHS = {"years": 31_557_600.0, "days": 86_400.0, "hours": 3600.0, "minutes": 60.0, "seconds": 1.0}
NAMES_IN_SPACE = {
    "uniform": "Uniform Poisson",
    "population": "Poisson with the population",
    "density_map": "Density map",
    "spacetime_hawkes": "Space-time Hawkes",
    "etas_with_map": "ETAS with a map",
}


def method_name(method: str) -> str:
    if method in NAMES_IN_SPACE:
        return NAMES_IN_SPACE[method]
    return method.capitalize() if method in ("filter", "constant", "poisson", "hawkes") else method.upper()


def population_name(population: Population) -> str:
    """What a model's background follows."""
    if population.source == "trend":
        return "a smooth trend"
    if population.offset is None:
        return "the covariates"
    people = "the density of the controls" if population.source == "controls" else "the population"
    return f"{people} and the covariates" if population.covariates else people


def with_unit(name: str, unit: str | None) -> str:
    return f"{name} ({unit})" if unit else name


def metric_name(metric: str, time_unit: str | None = None) -> str:
    if metric == "rmse":
        return with_unit("RMSE", time_unit)
    return {"accuracy": "Accuracy", "log_likelihood": "Log-likelihood per event"}[metric]


def number(value: float | None, digits: int = 4, per: float = 1.0) -> str:
    """A number to read: a few significant digits, and an exponent only if it is extreme. `per` divides it."""
    if value is None or math.isnan(value):
        return "-"
    value /= per
    if 10 ** (digits - 1) <= abs(value) < 1e7:
        return f"{value:,.0f}"
    return f"{value:#.{digits}g}" if value else "0"


def percent(share: float) -> str:
    return f"{share:.1%}" if 0 < min(share, 1 - share) < 0.095 else f"{share:.0%}"


def thinning_sentence(kept_share: float) -> str:
    return (
        f"The model sees a random {100 * kept_share:g}% of the file's events. Rates, sizes and forecasts are "
        "scaled up to the file's own counts, so their intervals include the noise of that thinning."
    )


def everyday_unit(value: float, unit: str | None) -> tuple[str | None, float]:
    """The unit that suits a length of time, and its length in `unit`. An unknown unit stays as it is."""
    own = unit_seconds(unit)
    if own is None or not math.isfinite(value):
        return unit, 1.0
    name = next((name for name, length in LENGTHS.items() if value * own >= 2 * length), "seconds")
    return name, LENGTHS[name] / own


def duration(value: float, unit: str | None) -> str:
    """A length of time in the everyday unit that suits it, if the length of its own unit is known."""
    is_one = any(math.isclose(value * (unit_seconds(unit) or 0), length) for length in LENGTHS.values())
    name, length = everyday_unit(value * (3 if is_one else 1), unit)  # "1 day", but "30 hours"
    amount = number(value / length, 3)
    amount = amount.rstrip("0").rstrip(".") if "." in amount and "e" not in amount else amount
    return f"{amount} {singular(name) if amount == '1' and name else name or ''}".strip()


def distance(value: float, unit: str | None) -> str:
    value, unit = (1000 * value, "m") if unit == "km" and value < 1 else (value, unit)
    return f"{number(value, 3)} {unit or ''}".strip()


def singular(unit: str | None) -> str:
    return unit.removesuffix("s") if unit and len(unit) > 3 else unit or "unit of time"


def moments(times: Any, to_axis: ToAxis) -> list[str]:
    """Times to read: dates with their weekday, to the minute if that tells them apart, or numbers."""
    shown = pd.Index(to_axis(np.asarray(times, dtype=np.float64)))
    if shown.dtype.kind != "M":
        return [f"{time:.8g}" for time in shown]
    coarse = pd.DatetimeIndex(shown).strftime("%a %Y-%m-%d %H:%M")
    fine = pd.DatetimeIndex(shown).strftime("%a %Y-%m-%d %H:%M:%S")
    return list(coarse if coarse.nunique() == fine.nunique() else fine)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
