"""What the figures share: colours, axes and saving."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from nsplightning.files import atomic_write
from nsplightning.reporting.fonts import legible
from nsplightning.reporting.words import with_unit

DPI = 130
LONGEST_NAME = 32
BLUE, ORANGE, GREY, INK = "#0072b2", "#d55e00", "#a8a8a8", "#333333"
COLOURS = {
    "mcmc": "#0072b2",
    "unsp": "#e69f00",
    "usap": "#009e73",
    "filter": "#c0262d",
    "adf": "#f0709a",
    "constant": "#222222",
    "poisson": "#999999",
    "hawkes": "#7b4fa6",
    "thp": "#8c564b",
    "sahp": "#cc79a7",
    "nhp": "#56b4e9",
    "mtpp": "#8a8a00",
}


def tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25, linewidth=0.6)
    axes.set_axisbelow(True)


def new_panels(size: tuple[float, float], *grid: int, **options: Any) -> tuple[Figure, list[Axes]]:
    """A figure of that size in inches, and its tidy panels. `grid` and `options` are as for `subplots`."""
    figure = Figure(figsize=size, layout="constrained")
    for axes in figure.subplots(*grid, squeeze=False, **options).flat:
        tidy(axes)
    return figure, figure.axes


def label(axes: Axes, title: str = "", x: str = "", y: str = "") -> None:
    """Set the texts that are given. They are plain text, since they may hold the user's names."""
    if title:
        axes.set_title(title, loc="left", fontsize=10, parse_math=False)
    for axis, text in ((axes.xaxis, x), (axes.yaxis, y)):
        if text:
            axis.set_label_text(text, fontsize=9, parse_math=False)


def label_time(axes: Axes, shown: Any, unit: str | None) -> None:
    """Name the axis of time, and tick it in the zone of the times `shown`, if they are dates."""
    note = unit
    if pd.Index(shown).dtype.kind == "M":
        zone = pd.DatetimeIndex(shown).tz
        locator = AutoDateLocator(tz=zone)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=zone))
        note = str(zone) if zone else None
    label(axes, x=with_unit("time", note))


def as_png(figure: Figure) -> bytes:
    picture = io.BytesIO()
    with legible(figure):
        figure.savefig(picture, format="png", dpi=DPI)
    return picture.getvalue()


def save_figure(figure: Figure, path: Path) -> None:
    with atomic_write(path) as file:
        file.write(as_png(figure))


def plain_legend(axes: Axes, handles: Mapping[str, Any]) -> None:
    """Names are set afterwards, as plain text: a legend would hide "_a" and typeset "$a$"."""
    marks, blanks = handles.values(), ["name"] * len(handles)
    legend = axes.legend(marks, blanks, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8)
    for text, name in zip(legend.get_texts(), handles, strict=True):
        text.set(text=shorten(name), parse_math=False)


def shorten(name: str) -> str:
    name = " ".join(name.split())
    return name if len(name) <= LONGEST_NAME else name[: LONGEST_NAME - 1] + "…"
