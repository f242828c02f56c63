"""Maps of a declustering, and of two posteriors."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, PowerNorm, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from nsplightning.evaluation.explanation import (
    MOST_CLUSTERS,
    Explanation,
    cause_chances,
    incidents,
    is_likely,
)
from nsplightning.evaluation.maps import routine_counts
from nsplightning.inference.declustering.clusters import BACKGROUND
from nsplightning.model import DNSP
from nsplightning.numerics.arrays import Floats
from nsplightning.reporting.atlas import WIDTH, Atlas
from nsplightning.reporting.clusters import COLOURS, cluster_legend
from nsplightning.reporting.parts import layers_of
from nsplightning.reporting.style import BLUE, GREY, INK, shorten
from nsplightning.reporting.words import counted, everyday_unit, number, singular

DECADES = 4  # the most that a logarithmic key spans
MOST_CAUSES = 300
MOST_LAYERS = 3
PALE = 0.62 + 0.38 * to_rgba_array(COLOURS.tolist())
HALO = [withStroke(linewidth=2.5, foreground="white")]


def plot_map(model: DNSP, explanation: Explanation, atlas: Atlas, *, named: bool) -> Figure:
    """A sequence's events by cluster, over their causes and the background. One of several is `named`."""
    heights = [atlas.height(1), atlas.height(2)]
    figure = Figure(figsize=(WIDTH, sum(heights)), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=heights, squeeze=False)[:, 0]
    _draw_events(
        top.subplots(), explanation, atlas, f" (“{shorten(explanation.sequence.name)}”)" if named else ""
    )
    causes, background = bottom.subplots(1, 2)
    _draw_causes(causes, model, explanation, atlas)
    _draw_background(background, model, explanation, atlas)
    return figure


def _dot_size(count: int) -> float:
    return float(np.clip(25_000 / max(count, 1), 1.5, 22))


def _turns(clusters: pd.DataFrame) -> pd.Series:
    """By cluster, its place in COLOURS. The largest in turn take the colour that is in use furthest away."""
    by_size = clusters.sort_values("events", ascending=False, kind="stable")
    places, turns = by_size[["x", "y"]].to_numpy(), np.arange(len(by_size)) % len(COLOURS)
    for i in range(len(COLOURS), min(len(turns), MOST_CAUSES)):
        nearest = np.full(len(COLOURS), np.inf)
        np.minimum.at(nearest, turns[:i], np.hypot(*(places[:i] - places[i]).T))
        turns[i] = nearest.argmax()
    return pd.Series(turns, by_size["cluster"])


def _draw_events(axes: Axes, explanation: Explanation, atlas: Atlas, name: str) -> None:
    events, label = explanation.events, explanation.events["cluster"].to_numpy()
    inside, likely = label != BACKGROUND, is_likely(events).to_numpy()
    turns = events["cluster"].map(_turns(explanation.clusters)).fillna(0).to_numpy(dtype=int)
    colours = np.where(likely[:, None], to_rgba_array(COLOURS.tolist())[turns], PALE[turns])
    colours[~inside] = to_rgba_array(GREY)
    order = np.lexsort((-label, likely))  # The clearest and largest clusters lie on top.
    x, y = atlas.located(events)[:, order]
    axes.scatter(x, y, _dot_size(len(events)), colours[order], linewidths=0)
    _number_largest(axes, explanation.clusters, atlas)
    count, noun = len(set(label[inside])), "Events" if explanation.sequence.timed else "Points"
    title = f"{noun}: {inside.sum():,} in {counted(count, 'cluster')}, {(~inside).sum():,} background"
    atlas.frame(axes, title + name)
    cluster_legend(axes, PALE[0])


def _number_largest(axes: Axes, clusters: pd.DataFrame, atlas: Atlas) -> None:
    """A number that would cover an earlier one moves round its place, on a longer line."""
    largest, taken = incidents(clusters).head(MOST_CLUSTERS), list[Floats]()
    scale = np.array([np.ptp(edges) for edges in atlas.grid.edges])
    for name, place in zip(largest["cluster"], atlas.located(largest).T, strict=True):
        near = sum(np.abs((place - other) / scale).max() < 0.05 for other in taken)
        offset = (16 + 3 * near) * np.array([np.cos(0.8 + 2.4 * near), np.sin(0.8 + 2.4 * near)])
        line = {"arrowstyle": "-", "linewidth": 0.6, "color": INK, "shrinkA": 0, "shrinkB": 0}
        axes.annotate(
            str(name), tuple(place), tuple(offset), textcoords="offset points", ha="center", va="center",
            fontsize=9, weight="bold", color=INK, path_effects=HALO, arrowprops=line,
        )  # fmt: skip
        taken.append(place)


def _draw_causes(axes: Axes, model: DNSP, explanation: Explanation, atlas: Atlas) -> None:
    if model.hidden:
        density = atlas.density(
            np.sum([explanation.intensity[node] for node in model.tops], axis=0), blurred=True
        )
        atlas.paint(axes, density, "Oranges", _up_to(density), f"hidden causes per {atlas.area_unit}")
    clusters = incidents(explanation.clusters).head(MOST_CAUSES)
    for cause, colour in (("observed", BLUE), ("hidden", INK)):
        begun = clusters[clusters["cause"] == cause]
        areas = 4 + 160 * begun["likely_events"] / clusters["likely_events"].max()
        x, y = atlas.located(begun)
        axes.scatter(x, y, areas, facecolors="none", edgecolors=colour, linewidths=0.6)
    title = "Where hidden causes lie" if model.hidden else "The model has no hidden causes"
    rings = {"hidden": "black if hidden", "observed": "blue if an event"}
    notes = [text for cause, text in rings.items() if clusters["cause"].eq(cause).any()]
    if notes:
        title += "\nRings: the causes of clusters, by size"
    atlas.frame(axes, f"{title},\n{', '.join(notes)}" if len(notes) > 1 else title)


def _draw_background(axes: Axes, model: DNSP, explanation: Explanation, atlas: Atlas) -> None:
    events = explanation.sequence
    if not any(term.needs_space for term in model.terms):
        chances = cause_chances(explanation.events)["routine"].to_numpy()
        order, size = np.argsort(chances), _dot_size(len(chances)) / 2
        x, y = atlas.located(explanation.events)[:, order]
        dots = axes.scatter(x, y, size, chances[order], cmap="viridis_r", vmin=0, vmax=1, linewidths=0)
        atlas.key(axes, dots, "chance of being background")
        has_one = any(model.background.values()) or model.terms
        return atlas.frame(
            axes, "The background is the same everywhere" if has_one else "The model has no background"
        )
    per, length = everyday_unit(2 * events.duration, model.time_unit)
    density = atlas.density(routine_counts(model, events, atlas.grid)) * length / (events.duration or 1.0)
    atlas.paint(
        axes, density, "Blues", _logarithmic(density), f"events per {atlas.area_unit} and {singular(per)}"
    )
    atlas.frame(axes, "The background: the routine rate")


def _up_to(*densities: Floats) -> PowerNorm:
    return PowerNorm(0.6, 0.0, max(float(np.nanquantile(densities, 0.999)), 1e-300))


def _logarithmic(density: Floats) -> LogNorm:
    most = max(float(np.nanmax(density)), 1e-300)
    return LogNorm(float(np.clip(np.nanmin(density), most / 10**DECADES, most / 10)), most, clip=True)


def plot_posteriors(
    model: DNSP, counts: Mapping[str, Mapping[str, Floats]], titles: Mapping[str, str], atlas: Atlas
) -> Figure:
    """A column for each method's `hidden_counts`, and a row with one key for each layer."""
    layers = layers_of(model)[:MOST_LAYERS]
    figure = Figure(figsize=(WIDTH, atlas.height(len(counts)) * len(layers)), layout="constrained")
    rows = figure.subplots(len(layers), len(counts), squeeze=False)
    for depth, (row, nodes) in enumerate(zip(rows, layers, strict=True)):
        sums = {method: np.sum([cells[node] for node in nodes], axis=0) for method, cells in counts.items()}
        maps = {method: atlas.density(cells, blurred=True) for method, cells in sums.items()}
        for axes, (method, density) in zip(row, maps.items(), strict=True):
            label = f"hidden events per {atlas.area_unit}" if axes is row[-1] else None
            atlas.paint(axes, density, "Oranges", _up_to(*maps.values()), label)
            layer = f"Hidden layer {depth + 1}" if depth else "Top layer"
            atlas.frame(
                axes, f"{titles[method]}\n{layer}: {number(sums[method].sum(), 3)} events in the region"
            )
    return figure
