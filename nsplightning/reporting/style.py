"""What the figures and tables share: names, colours, number formats and saving."""

import math
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nsplightning.files import atomic_write

DPI = 130
COLOURS = {
    "mcmc": "#0072b2",
    "unsp": "#e69f00",
    "usap": "#009e73",
    "filter": "#c0262d",
    "constant": "#222222",
    "poisson": "#999999",
    "hawkes": "#7b4fa6",
    "thp": "#8c564b",
    "sahp": "#cc79a7",
    "nhp": "#56b4e9",
}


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


def tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25, linewidth=0.6)
    axes.set_axisbelow(True)


def save_figure(figure: Figure, path: Path) -> None:
    with atomic_write(path) as file:
        figure.savefig(file, format="png", dpi=DPI)
