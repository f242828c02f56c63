"""The picture of a declustering: events coloured by cluster, under the intensity of each hidden layer."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from nsplightning.evaluation.explanation import Explanation, is_likely, sizeable
from nsplightning.inference.declustering.clusters import BACKGROUND
from nsplightning.model import DNSP
from nsplightning.numerics.arrays import Floats, Integers
from nsplightning.reporting.parts import layers_of
from nsplightning.reporting.style import GREY, INK, label, label_time, new_panels, plain_legend, shorten
from nsplightning.reporting.timeline import Backdrop, draw_causes, draw_clusters
from nsplightning.reporting.words import ToAxis, counted, everyday_unit, singular

# No grey among them, since grey means background.
COLOURS = np.array(["#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#17becf", "#e377c2", "#8c564b"])
PALE = 0.8 + 0.2 * to_rgba_array(COLOURS.tolist())
MOST_LINES = 6
MOST_TYPES = 20
CROWDED = 500  # With more events, dots alone no longer show how many there are.


def plot_clusters(
    model: DNSP, explanation: Explanation, to_axis: ToAxis, backdrop: Backdrop | None = None
) -> Figure:
    """Draw a sequence's events, coloured by cluster, under the posterior intensity of each hidden layer.

    A timeline comes first if the events are many, or if there is no hidden layer.
    """
    layers, unit, shown = layers_of(model), model.time_unit, to_axis(explanation.edges)
    timeline = []  # the heights of its panels
    if len(explanation.events) > CROWDED or not layers:
        timeline = [1.7, 1.5] if len(sizeable(explanation.clusters)) else [1.7]
    types = min(explanation.events["type"].nunique(), MOST_TYPES)
    heights = timeline + [1.3] * len(layers) + [1.2 + 0.25 * types]
    figure, panels = new_panels((11, sum(heights) + 1.2), len(heights), sharex=True, height_ratios=heights)
    per, length = everyday_unit(explanation.sequence.duration / 20, unit)
    if timeline:
        draw_causes(panels[0], [explanation.sequence], explanation.events, to_axis, unit, backdrop)
    if len(timeline) > 1:
        draw_clusters(panels[1], explanation.clusters, to_axis)
    for depth, (axes, nodes) in enumerate(zip(panels[len(timeline) :], layers, strict=False)):
        _draw_layer(axes, {node: explanation.intensity[node] * length for node in nodes}, shown)
        label(axes, f"{layer_name(depth)}: posterior intensity", y=f"events per\n{singular(per)}")
    _draw_events(panels[-1], explanation.events, model.observed, to_axis)
    label_time(panels[-1], shown, unit)
    for axes in panels:
        axes.grid(visible=False)
        axes.tick_params(labelsize=9)
        axes.margins(x=0.01)
    return figure


def layer_name(depth: int) -> str:
    return f"Hidden layer {depth + 1}" if depth else "Top layer"


def cluster_legend(axes: Axes, pale: Floats) -> None:
    """The legend of events that are coloured by cluster, and in such a `pale` colour if doubtful."""
    looks = {"a cluster (colours repeat)": COLOURS[0], "pale if doubtful": pale, "background": GREY}
    plain_legend(axes, {name: Line2D([], [], marker="o", ls="", c=c, ms=5) for name, c in looks.items()})


def cluster_counts(clusters: Integers) -> str:
    """From each event's cluster, how many are in one and how many are background."""
    count, background = len(set(clusters) - {BACKGROUND}), int((clusters == BACKGROUND).sum())
    return f"{len(clusters) - background:,} in {counted(count, 'cluster')}, {background:,} background"


def _draw_layer(axes: Axes, curves: dict[str, Floats], shown: Any) -> None:
    if len(curves) > MOST_LINES:
        curves = {f"{len(curves)} nodes together": np.sum(list(curves.values()), axis=0)}
    lines = []
    for curve, colour in zip(curves.values(), [INK] if len(curves) == 1 else COLOURS, strict=False):
        steps = np.append(curve, curve[-1])
        axes.fill_between(shown, steps, step="post", color=colour, alpha=0.15, linewidth=0)
        lines += axes.step(shown, steps, where="post", color=colour, linewidth=0.9)
    axes.set_ylim(bottom=0)
    plain_legend(axes, dict(zip(curves, lines, strict=True)))


def _draw_events(axes: Axes, events: pd.DataFrame, observed: Sequence[str], to_axis: ToAxis) -> None:
    commonest = events["type"].value_counts().index[:MOST_TYPES]
    names = [kind for kind in observed if kind in commonest]
    rows = events["type"].map({kind: row for row, kind in enumerate(names)}).fillna(len(names)).to_numpy()
    names += ["(other types)"] * bool((rows == len(names)).any())
    # A burst would hide behind one dot, so events fan out within their row, evenly and repeatably.
    heights = rows + 0.7 * ((0.5 + np.arange(len(events)) * 0.618034) % 1 - 0.5)
    cluster = events["cluster"].to_numpy()
    times, size = events["time"].to_numpy(), float(np.clip(6000 / max(len(events), 1), 3, 30))
    # Colours take turns in the order of time, so that neighbours differ.
    turns = np.where(cluster == BACKGROUND, -1, pd.factorize(cluster)[0] % len(COLOURS))
    likely = is_likely(events).to_numpy() | (cluster == BACKGROUND)
    for sure, turn in itertools.product((False, True), np.unique(turns)):
        own = (turns == turn) & (likely == sure)
        colour = GREY if turn < 0 else (COLOURS if sure else PALE)[turn]
        axes.plot(to_axis(times[own]), heights[own], "o", ms=size**0.5, mew=0, color=colour)
    axes.set_yticks(range(len(names)), list(map(shorten, names)), parse_math=False)
    axes.set_ylim(max(len(names), 1) - 0.5, -0.5)
    for row in range(1, len(names)):
        axes.axhline(row - 0.5, color="#e5e5e5", linewidth=0.6)
    label(axes, f"Observed events: {cluster_counts(cluster)}")
    cluster_legend(axes, PALE[0])
