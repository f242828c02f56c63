"""What the figures share: colours, axes and saving."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager
from matplotlib.lines import Line2D

from nsplightning.files import atomic_write

DPI = 130
LONGEST_NAME = 32
WIDE_FONTS = ("Noto Sans CJK JP", "WenQuanYi Zen Hei", "Arial Unicode MS", "Microsoft YaHei", "Malgun Gothic")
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


def save_figure(figure: Figure, path: Path) -> None:
    with atomic_write(path) as file:
        figure.savefig(file, format="png", dpi=DPI)


def plain_text() -> dict[str, Any]:
    """How to set a user's name: as no formula, and with any installed font that has its script."""
    installed = {font.name for font in fontManager.ttflist}
    return {"parse_math": False, "fontfamily": ["sans-serif", *(f for f in WIDE_FONTS if f in installed)]}


def plain_legend(axes: Axes, handles: Sequence[Line2D], names: list[str]) -> None:
    """Names are set afterwards, as plain text: a legend would hide "_a" and typeset "$a$"."""
    legend = axes.legend(
        handles, ["name"] * len(names), loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8
    )
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=shorten(name), **plain_text())


def shorten(name: str) -> str:
    name = " ".join(name.split())
    return name if len(name) <= LONGEST_NAME else name[: LONGEST_NAME - 1] + "…"
