"""All the events over time, by their cause, with the clusters among them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nsplightning.episodes.logs import Survey
from nsplightning.evaluation.explanation import MOST_CLUSTERS, cause_chances, sizeable
from nsplightning.events import EventSequence
from nsplightning.events.units import unit_seconds
from nsplightning.numerics.arrays import Floats
from nsplightning.reporting.episodes import MOST_EPISODES, SHADES, leading_episodes
from nsplightning.reporting.style import BLUE, GREY, INK, ORANGE, label, label_time, new_panels, plain_legend
from nsplightning.reporting.words import ToAxis, duration

LAYERS = {"routine": GREY, "triggered": BLUE, "hidden cause": ORANGE, "not examined": "#e2d9c5"}
MOST_BINS, FEWEST_BINS, EVENTS_PER_BIN = 400, 60, 4
ROUND_SECONDS = (1, 10, 60, 300, 900, 3600, 3 * 3600, 6 * 3600, 86_400, 7 * 86_400, 28 * 86_400)


class Backdrop(NamedTuple):
    """What the events are drawn against: their episodes, and the share of the file's counts that they are."""

    survey: Survey
    kept_share: float


def plot_timeline(
    sequences: Sequence[EventSequence],
    events: pd.DataFrame,
    clusters: pd.DataFrame,
    to_axis: ToAxis,
    unit: str | None,
    backdrop: Backdrop | None = None,
) -> Figure:
    """Draw the sequences together on their clock. `events` are those of them that were declustered."""
    clusters = sizeable(clusters)
    rows, height = (2, 4.8) if len(clusters) else (1, 3)
    figure, panels = new_panels((11, height), rows, sharex=True)
    draw_causes(panels[0], sequences, events, to_axis, unit, backdrop)
    if len(clusters):
        draw_clusters(panels[1], clusters, to_axis)
    label_time(panels[-1], to_axis(np.array([sequences[0].start])), unit)
    for axes in panels:
        axes.margins(x=0.01)
    return figure


def _bins(start: float, end: float, events: int, unit: str | None) -> Floats:
    """Of a round length where the unit is known, or a daily cycle would beat against them."""
    least = (end - start or 1.0) / np.clip(events / EVENTS_PER_BIN, FEWEST_BINS, MOST_BINS)
    lengths = np.array(ROUND_SECONDS) / (unit_seconds(unit) or np.nan)
    width = next((length for length in lengths if least <= length < 10 * least), least)
    return width * np.arange(np.floor(start / width), np.floor(end / width) + 2)


def draw_causes(
    axes: Axes,
    sequences: Sequence[EventSequence],
    events: pd.DataFrame,
    to_axis: ToAxis,
    unit: str | None,
    backdrop: Backdrop | None,
) -> None:
    times = np.concatenate([sequence.times for sequence in sequences])
    edges = _bins(min(s.start for s in sequences), max(s.end for s in sequences), len(times), unit)
    layers = [np.histogram(events["time"], edges, weights=w)[0] for _, w in cause_chances(events).items()]
    layers.append(np.histogram(times, edges)[0] - np.histogram(events["time"], edges)[0])
    totals = _totals(backdrop.survey, sequences, edges) if backdrop else None
    if backdrop and backdrop.kept_share < 1:  # The kept events only share out the file's own counts.
        kept = np.sum(layers, axis=0)
        whole = kept / backdrop.kept_share if totals is None else totals[0]
        layers = [whole * layer / np.maximum(kept, 1e-9) for layer in layers]
        layers[-1] += whole * (kept == 0)
    floor, drawn = np.zeros(len(edges)), dict[str, Any]()
    for (name, colour), counts in zip(LAYERS.items(), layers, strict=True):
        if counts.any():
            top = floor + np.append(counts, counts[-1])
            drawn[name] = axes.fill_between(
                to_axis(edges), floor, top, step="post", color=colour, linewidth=0
            )
            floor = top
    if totals is not None:
        steps = np.append(totals[1], totals[1, -1])
        drawn["expected"] = axes.step(to_axis(edges), steps, where="post", color=INK, linewidth=0.6)[0]
    if backdrop:
        drawn |= _draw_episodes(axes, backdrop.survey, sequences, edges, to_axis)
    axes.set_ylim(bottom=0)
    label(axes, "Events, by their direct cause", y=f"events in\n{duration(edges[1] - edges[0], unit)}")
    plain_legend(axes, drawn)


def _totals(survey: Survey, sequences: Sequence[EventSequence], edges: Floats) -> Floats | None:
    """The observed and the expected counts of these sequences, if all were examined for episodes."""
    names = {sequence.name for sequence in sequences}
    logs = [log for log in survey.logs if not log.name or log.name in names]
    if not logs or (logs[0].name and len(logs) < len(names)):
        return None
    return np.sum([log.between(edges) for log in logs], axis=0)


def _draw_episodes(
    axes: Axes, survey: Survey, sequences: Sequence[EventSequence], edges: Floats, to_axis: ToAxis
) -> dict[str, Any]:
    """Bands for the most unusual episodes of these sequences."""
    names, drawn = {"", *(sequence.name for sequence in sequences)}, dict[str, Any]()
    episodes = leading_episodes(survey.table, MOST_EPISODES)
    episodes = episodes[episodes["sequence"].isin(names) & episodes["start"].between(edges[0], edges[-1])]
    for turn, episode in enumerate(episodes.sort_values("start").itertuples()):
        bins = np.searchsorted(edges, [episode.start, episode.end], side="right") - [1, 0]
        start, end = to_axis(edges[np.minimum(bins, len(edges) - 1)])
        shade = SHADES[str(episode.direction)]
        drawn[f"{episode.direction} episode"] = axes.axvspan(start, end, color=shade, linewidth=0, zorder=0)
        place, scales = (end, 0.94 - 0.07 * (turn % 3)), ("data", "axes fraction")
        axes.annotate(f"E{episode.Index + 1}", place, xycoords=scales, fontsize=8, color=INK)
    return drawn


def draw_clusters(axes: Axes, clusters: pd.DataFrame, to_axis: ToAxis) -> None:
    dots, clusters = {}, sizeable(clusters)
    for cause, name, colour in (("observed", "begun by an event", BLUE), ("hidden", "hidden cause", ORANGE)):
        if len(own := clusters[clusters["cause"] == cause]):
            times, sizes = to_axis(own["first_event"].to_numpy()), own["likely_events"].to_numpy()
            areas = 6 + 34 * sizes / clusters["likely_events"].max()
            dots[name] = axes.scatter(times, sizes, areas, colour, alpha=0.7, linewidths=0)
    for cluster in clusters.head(MOST_CLUSTERS).itertuples():
        place = to_axis(np.array([cluster.first_event]))[0], cluster.likely_events
        axes.annotate(str(cluster.cluster), place, (4, 3), textcoords="offset points", fontsize=8, color=INK)
    axes.set_ylim(0, 1.2 * clusters["likely_events"].max())
    title = "Clusters, at their first events. The largest have their numbers."
    label(axes, title, y="likely events\nin the cluster")
    plain_legend(axes, dots)
