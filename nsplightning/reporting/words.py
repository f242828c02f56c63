"""Names, numbers and lengths of time as people read them."""

import math

LENGTHS = {"years": 31_557_600.0, "days": 86_400.0, "hours": 3600.0, "minutes": 60.0, "seconds": 1.0}


def method_name(method: str) -> str:
    return method.capitalize() if method in ("filter", "constant", "poisson", "hawkes") else method.upper()


def metric_name(metric: str, time_unit: str | None = None) -> str:
    if metric == "rmse":
        return f"RMSE ({time_unit})" if time_unit else "RMSE"
    return {"accuracy": "Accuracy", "log_likelihood": "Log-likelihood per event"}[metric]


def number(value: float | None, digits: int = 4) -> str:
    """A number to read: a few significant digits, and an exponent only if it is extreme."""
    if value is None or math.isnan(value):
        return "-"
    if 10 ** (digits - 1) <= abs(value) < 1e7:
        return f"{value:,.0f}"
    return f"{value:#.{digits}g}" if value else "0"


def duration(value: float, unit: str | None, unit_seconds: float | None) -> str:
    """A length of time in the everyday unit that suits it, if the length of its own unit is known."""
    if unit_seconds is None or not math.isfinite(value):
        return f"{number(value, 3)} {unit or ''}".strip()
    seconds = value * unit_seconds
    name = next((name for name, length in LENGTHS.items() if seconds >= 2 * length), "seconds")
    return f"{number(seconds / LENGTHS[name], 3)} {name}"
