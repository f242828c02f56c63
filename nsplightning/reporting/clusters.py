"""The picture of a declustering: events coloured by cluster, under the intensity of each hidden layer."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from nsplightning.inference.clusters import BACKGROUND, Clusters
from nsplightning.inference.posterior import Posterior
from nsplightning.model import DNSP
from nsplightning.reporting.style import plain_legend, shorten

ToAxis = Callable[[NDArray[np.float64]], Any]

# No grey among them, since grey means background.
COLOURS = np.array(["#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#17becf", "#e377c2", "#8c564b"])
GREY, INK = "#a8a8a8", "#333333"
BINS = 300
MOST_LINES = 6
MOST_TYPES = 20


def plot_clusters(posterior: Posterior, clusters: Clusters, to_axis: ToAxis) -> Figure:
    """Draw a sequence's events, coloured by cluster, under the posterior intensity of each hidden layer.

    Args:
        clusters: What `decluster` made of `posterior`.
        to_axis: Turns an array of times into the datetimes or numbers that the axis shows.
    """
    events, layers, unit = posterior.events, _layers(posterior.model), posterior.model.time_unit
    heights = [1.3] * len(layers) + [1.2 + 0.25 * min(clusters.events["type"].nunique(), MOST_TYPES)]
    figure = Figure(figsize=(11, sum(heights) + 1.2), dpi=130, layout="constrained")
    panels = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    edges = np.linspace(events.start, events.end if events.duration else events.end + 1, BINS + 1)
    shown = to_axis(edges)
    for depth, (axes, nodes) in enumerate(zip(panels, layers, strict=False)):
        _draw_layer(axes, posterior, nodes, edges, shown)
        name = f"Hidden layer {depth + 1}" if depth else "Top layer"
        axes.set_title(f"{name}: posterior intensity", loc="left", fontsize=10)
        per = unit.removesuffix("s") if unit and len(unit) > 3 else unit or "unit of time"
        axes.set_ylabel(f"events per\n{per}", fontsize=9, parse_math=False)
    _draw_events(panels[-1], clusters, posterior.model.observed, to_axis)
    _label_time(panels[-1], shown, unit)
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=9)
        axes.margins(x=0.01)
    return figure


def _layers(model: DNSP) -> list[list[str]]:
    """Hidden nodes, grouped by the length of their longest path from a top node."""
    depth: dict[str, int] = {}
    for node in model.hidden:
        depth[node] = 1 + max((depth[edge.parent] for edge in model.edges if edge.child == node), default=-1)
    return [[node for node in depth if depth[node] == level] for level in range(max(depth.values()) + 1)]


def _draw_layer(
    axes: Axes, posterior: Posterior, nodes: list[str], edges: NDArray[np.float64], shown: Any
) -> None:
    curves = {node: posterior.intensity(node, edges) for node in nodes}
    if len(nodes) > MOST_LINES:
        curves = {f"{len(nodes)} nodes together": np.sum(list(curves.values()), axis=0)}
    lines = []
    for curve, colour in zip(curves.values(), [INK] if len(curves) == 1 else COLOURS, strict=False):
        steps = np.append(curve, curve[-1])
        axes.fill_between(shown, steps, step="post", color=colour, alpha=0.15, linewidth=0)
        lines += axes.step(shown, steps, where="post", color=colour, linewidth=0.9)
    axes.set_ylim(bottom=0)
    plain_legend(axes, lines, list(curves))


def _draw_events(axes: Axes, clusters: Clusters, observed: Sequence[str], to_axis: ToAxis) -> None:
    events = clusters.events
    commonest = events["type"].value_counts().index[:MOST_TYPES]
    names = [kind for kind in observed if kind in commonest]
    rows = events["type"].map({kind: row for row, kind in enumerate(names)}).fillna(len(names)).to_numpy()
    names += ["(other types)"] * bool((rows == len(names)).any())
    # A burst would hide behind one dot, so events fan out within their row, evenly and repeatably.
    heights = rows + 0.7 * ((0.5 + np.arange(len(events)) * 0.618034) % 1 - 0.5)
    label = events["cluster"].to_numpy()
    colours = np.where(label == BACKGROUND, GREY, COLOURS[label % len(COLOURS)])
    size = float(np.clip(6000 / max(len(events), 1), 7, 30))
    if len(events):
        axes.scatter(to_axis(events["time"].to_numpy()), heights, s=size, c=colours, linewidths=0)
    axes.set_yticks(range(len(names)), list(map(shorten, names)), parse_math=False)
    axes.set_ylim(max(len(names), 1) - 0.5, -0.5)
    for row in range(1, len(names)):
        axes.axhline(row - 0.5, color="#e5e5e5", linewidth=0.6)
    count, background = len(set(label) - {BACKGROUND}), int((label == BACKGROUND).sum())
    title = f"Observed events: {len(events) - background:,} in {count:,} cluster{'s' * (count != 1)}"
    title += " (colours repeat)" * (count > len(COLOURS)) + f", {background:,} background"
    axes.set_title(title, loc="left", fontsize=10)
    dots = [Line2D([], [], marker="o", linestyle="", color=c, markersize=5) for c in (COLOURS[0], GREY)]
    plain_legend(axes, dots, ["a colour for each cluster", "background"])


def _label_time(axes: Axes, shown: Any, unit: str | None) -> None:
    note = unit
    if pd.Index(shown).dtype.kind == "M":
        zone = pd.DatetimeIndex(shown).tz
        locator = AutoDateLocator(tz=zone)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=zone))
        note = str(zone) if zone else None
    axes.set_xlabel(f"time ({note})" if note else "time", fontsize=9, parse_math=False)
