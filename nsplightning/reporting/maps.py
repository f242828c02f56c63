"""Maps of a declustering, of the excess over a population, of two posteriors and of a forecast."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, PowerNorm, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from nsplightning.evaluation.excess import Excess
from nsplightning.evaluation.explanation import (
    MOST_CLUSTERS,
    Explanation,
    cause_chances,
    incidents,
    is_likely,
)
from nsplightning.evaluation.maps import routine_counts, side_of
from nsplightning.inference.declustering.clusters import BACKGROUND
from nsplightning.model import DNSP
from nsplightning.numerics.arrays import Floats
from nsplightning.reporting.atlas import WIDTH, Atlas
from nsplightning.reporting.clusters import COLOURS, cluster_counts, cluster_legend, layer_name
from nsplightning.reporting.parts import layers_of
from nsplightning.reporting.style import BLUE, GREY, INK, ORANGE, shorten
from nsplightning.reporting.words import counted, everyday_unit, number, population_name, singular

DECADES = 4  # the most that a logarithmic key spans
FORECAST_DECADES = 5
MOST_CAUSES = 300
MOST_LAYERS = 3
LEAST_TOP_RATIO = 4.0  # of a key of observed over expected, so that chance stays pale
PALE = 0.62 + 0.38 * to_rgba_array(COLOURS.tolist())
HALO = [withStroke(linewidth=2.5, foreground="white")]


def plot_map(model: DNSP, explanation: Explanation, atlas: Atlas, *, named: bool) -> Figure:
    """A sequence's events by cluster, over their causes and the background. One of several is `named`."""
    name = f" (“{shorten(explanation.sequence.name)}”)" if named else ""
    if not (model.edges or model.terms):  # All is background, and there is no more to show.
        figure = Figure(figsize=(WIDTH, atlas.height(1)), layout="constrained")
        _draw_events(figure.subplots(), explanation, atlas, name)
        return figure
    heights = [atlas.height(1), atlas.height(2)]
    figure = Figure(figsize=(WIDTH, sum(heights)), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=heights, squeeze=False)[:, 0]
    _draw_events(top.subplots(), explanation, atlas, name)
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
    noun = "Events" if explanation.sequence.timed else "Points"
    atlas.frame(axes, f"{noun}: {cluster_counts(label)}{name}")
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
        if model.population:
            return atlas.frame(axes, f"The background follows\n{population_name(model.population)}")
        has_one = any(model.background.values()) or model.terms
        return atlas.frame(
            axes, "The background is the same everywhere" if has_one else "The model has no background"
        )
    per, length = everyday_unit(2 * events.duration, model.time_unit)
    density = atlas.density(routine_counts(model, events, atlas.grid)) * length / (events.duration or 1.0)
    norm = _logarithmic(np.nanmin(density), np.nanmax(density), DECADES)
    atlas.paint(axes, density, "Blues", norm, f"events per {atlas.area_unit} and {singular(per)}")
    atlas.frame(axes, "The background: the routine rate")


def plot_excess(
    excess: Excess, explanation: Explanation, atlas: Atlas, name: str, kept_share: float
) -> Figure:
    """The events over those that `name` leads one to expect, and the ratio of the two with the clusters."""
    figure = Figure(figsize=(WIDTH, atlas.height(2)), layout="constrained")
    left, right = figure.subplots(1, 2)
    noun, density = (
        "events" if explanation.sequence.timed else "points",
        atlas.density(excess.expected) / kept_share,
    )
    norm = _logarithmic(np.nanquantile(density, 0.02), np.nanmax(density), DECADES - 1)
    atlas.paint(left, density, "Blues", norm, f"expected {noun} per {atlas.area_unit}")
    size = _dot_size(len(explanation.events)) / 3
    left.scatter(*atlas.located(explanation.events), size, ORANGE, edgecolors="white", linewidths=size / 40)
    atlas.frame(left, f"The {noun}, over what is expected\nfrom {name}")

    ratio = np.where(np.isnan(density), np.nan, excess.ratio)
    top = max(np.nanmax(ratio), LEAST_TOP_RATIO)
    atlas.paint(right, ratio, "RdBu_r", LogNorm(1 / top, top, clip=True), "observed over expected")
    turn = np.linspace(0, 2 * np.pi, 60)
    for x, y, radius in excess.circles[["x", "y", "radius"]].to_numpy(dtype=float):
        ring = np.column_stack([x + radius * np.cos(turn), y + radius * np.sin(turn)])
        right.plot(*atlas.grid.located(ring).T, color=INK, linewidth=0.7)
    _number_largest(right, explanation.clusters, atlas)
    atlas.frame(right, "The excess: observed over expected, smoothed")
    return figure


def _up_to(*densities: Floats) -> PowerNorm:
    return PowerNorm(0.6, 0.0, max(float(np.nanquantile(densities, 0.999)), 1e-300))


def _logarithmic(least: float, most: float, decades: int) -> LogNorm:
    most = max(most, 1e-300)
    return LogNorm(float(np.clip(least, most / 10**decades, most / 10)), most, clip=True)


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
            count = number(sums[method].sum(), 3)
            atlas.frame(axes, f"{titles[method]}\n{layer_name(depth)}: {count} events in the region")
    return figure


def plot_forecast_map(
    maps: Mapping[str, Floats], atlas: Atlas, dots: Floats, dots_name: str, title: str
) -> Figure:
    """Expected counts side by side, on one scale, under the same events. Dots are in the model's x and y."""
    grid, first, height = atlas.grid, next(iter(maps.values())), atlas.height(len(maps))
    figure = Figure(figsize=(WIDTH, height + 0.4), layout="constrained")
    panels = figure.subplots(1, len(maps), squeeze=False)[0]
    least = first[grid.shares >= grid.shares.max() / 2].min()  # A sliver on the outline expects less.
    norm = _logarithmic(least, max(counts.max() for counts in maps.values()), FORECAST_DECADES)
    side = f"{side_of(grid):g}" + ("°" if grid.in_degrees else f" {atlas.unit or ''}".rstrip())
    size = float(np.clip(1500 / (len(dots) + 1), 1, 14))
    for axes, (name, counts) in zip(panels, maps.items(), strict=True):
        key = f"expected events in a cell of side {side}" if axes is panels[-1] else None
        atlas.paint(axes, np.where(grid.areas > 0, counts, np.nan), "YlOrRd", norm, key)
        points = axes.scatter(*grid.located(dots).T, size, "black", edgecolors="white", linewidths=size / 30)
        atlas.frame(axes, f"{name}: {number(counts.sum(), 3)} events expected")
    figure.legend([points], [f"{counted(len(dots), 'event')} {dots_name}"], loc="outside lower center")
    figure.suptitle(title, fontsize=11, parse_math=False)
    return figure
