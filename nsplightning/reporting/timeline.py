"""All the events over time, by their cause, with the clusters among them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nsplightning.evaluation.explanation import MOST_CLUSTERS, cause_chances, incidents
from nsplightning.events import EventSequence
from nsplightning.events.units import unit_seconds
from nsplightning.numerics.arrays import Floats
from nsplightning.reporting.style import BLUE, GREY, INK, ORANGE, label_time, plain_legend, tidy
from nsplightning.reporting.words import ToAxis, duration

LAYERS = {"routine": GREY, "triggered": BLUE, "hidden cause": ORANGE, "not examined": "#e2d9c5"}
MOST_BINS, FEWEST_BINS, EVENTS_PER_BIN = 400, 60, 4
ROUND_SECONDS = (1, 10, 60, 300, 900, 3600, 3 * 3600, 6 * 3600, 86_400, 7 * 86_400, 28 * 86_400)


def plot_timeline(
    sequences: Sequence[EventSequence],
    events: pd.DataFrame,
    clusters: pd.DataFrame,
    to_axis: ToAxis,
    unit: str | None,
) -> Figure:
    """Draw the sequences together on their clock. `events` are those of them that were declustered."""
    clusters = incidents(clusters)
    figure = Figure(figsize=(11, 4.8 if len(clusters) else 3), layout="constrained")
    panels = figure.subplots(2 if len(clusters) else 1, sharex=True, squeeze=False)[:, 0]
    draw_causes(panels[0], sequences, events, to_axis, unit)
    if len(clusters):
        draw_clusters(panels[1], clusters, to_axis)
    label_time(panels[-1], to_axis(np.array([sequences[0].start])), unit)
    for axes in panels:
        tidy(axes)
        axes.margins(x=0.01)
    return figure


def _bins(start: float, end: float, events: int, unit: str | None) -> Floats:
    """Of a round length where the unit is known, or a daily cycle would beat against them."""
    least = (end - start or 1.0) / np.clip(events / EVENTS_PER_BIN, FEWEST_BINS, MOST_BINS)
    lengths = np.array(ROUND_SECONDS) / (unit_seconds(unit) or np.nan)
    width = next((length for length in lengths if least <= length < 10 * least), least)
    return width * np.arange(np.floor(start / width), np.floor(end / width) + 2)


def draw_causes(
    axes: Axes, sequences: Sequence[EventSequence], events: pd.DataFrame, to_axis: ToAxis, unit: str | None
) -> None:
    times = np.concatenate([sequence.times for sequence in sequences])
    edges = _bins(min(s.start for s in sequences), max(s.end for s in sequences), len(times), unit)
    layers = [np.histogram(events["time"], edges, weights=w)[0] for _, w in cause_chances(events).items()]
    layers.append(np.histogram(times, edges)[0] - np.histogram(events["time"], edges)[0])
    floor, drawn = np.zeros(len(edges)), {}
    for (name, colour), counts in zip(LAYERS.items(), layers, strict=True):
        if counts.any():
            top = floor + np.append(counts, counts[-1])
            drawn[name] = axes.fill_between(
                to_axis(edges), floor, top, step="post", color=colour, linewidth=0
            )
            floor = top
    axes.set_ylim(bottom=0)
    axes.set_ylabel(f"events in\n{duration(edges[1] - edges[0], unit)}", fontsize=9, parse_math=False)
    axes.set_title("Events, by their direct cause", loc="left", fontsize=10)
    plain_legend(axes, list(drawn.values()), list(drawn))


def draw_clusters(axes: Axes, clusters: pd.DataFrame, to_axis: ToAxis) -> None:
    dots, clusters = {}, incidents(clusters)
    for cause, name, colour in (("observed", "begun by an event", BLUE), ("hidden", "hidden cause", ORANGE)):
        if len(own := clusters[clusters["cause"] == cause]):
            times, sizes = to_axis(own["first_event"].to_numpy()), own["likely_events"].to_numpy()
            areas = 6 + 34 * sizes / clusters["likely_events"].max()
            dots[name] = axes.scatter(times, sizes, areas, colour, alpha=0.7, linewidths=0)
    largest = clusters.head(MOST_CLUSTERS)
    for time, size, label in zip(
        to_axis(largest["first_event"].to_numpy()), largest["likely_events"], largest["cluster"], strict=True
    ):
        axes.annotate(str(label), (time, size), (4, 3), textcoords="offset points", fontsize=8, color=INK)
    axes.set_ylim(0, 1.2 * clusters["likely_events"].max())
    axes.set_ylabel("likely events\nin the cluster", fontsize=9)
    axes.set_title(
        "Clusters, at their first events. The largest have their numbers.", loc="left", fontsize=10
    )
    plain_legend(axes, list(dots.values()), list(dots))
