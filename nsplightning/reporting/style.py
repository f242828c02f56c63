"""What the figures share: colours, axes and saving."""

import io
from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from nsplightning.files import atomic_write
from nsplightning.reporting.fonts import legible

DPI = 130
LONGEST_NAME = 32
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


def tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25, linewidth=0.6)
    axes.set_axisbelow(True)


def as_png(figure: Figure) -> bytes:
    picture = io.BytesIO()
    with legible(figure):
        figure.savefig(picture, format="png", dpi=DPI)
    return picture.getvalue()


def save_figure(figure: Figure, path: Path) -> None:
    with atomic_write(path) as file:
        file.write(as_png(figure))


def plain_legend(axes: Axes, handles: Sequence[Line2D], names: list[str]) -> None:
    """Names are set afterwards, as plain text: a legend would hide "_a" and typeset "$a$"."""
    legend = axes.legend(
        handles, ["name"] * len(names), loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8
    )
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=shorten(name), parse_math=False)


def shorten(name: str) -> str:
    name = " ".join(name.split())
    return name if len(name) <= LONGEST_NAME else name[: LONGEST_NAME - 1] + "…"
