"""The counts round the most unusual episodes, beside what the routine expects."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nsplightning.episodes.logs import Log, Survey
from nsplightning.reporting.style import GREY, INK, label, label_time, new_panels, plain_legend, shorten
from nsplightning.reporting.words import ToAxis, duration, moments

MOST_EPISODES, MOST_PANELS = 10, 6  # that tables list and the timeline numbers; that are drawn up close
SHADES = {"high": "#fbeaa8", "low": "#cfe3f2"}
PANEL_BINS = 100


def leading_episodes(table: pd.DataFrame, most: int) -> pd.DataFrame:
    """The most unusual of a survey's episodes that are no part of another."""
    return table[table["part_of"].isna()].head(most)


def plot_episodes(survey: Survey, to_axis: ToAxis, unit: str | None) -> Figure:
    episodes, logs = leading_episodes(survey.table, MOST_PANELS), {log.name: log for log in survey.logs}
    columns = min(len(episodes), 2)
    rows = math.ceil(len(episodes) / columns)
    figure, panels = new_panels((11, 0.3 + 2.1 * rows), rows, columns)
    for number, (axes, episode) in enumerate(zip(panels, episodes.itertuples(), strict=False), 1):
        parts = survey.table[survey.table["part_of"].isin([number]) | (survey.table.index == number - 1)]
        drawn = _draw_close(axes, logs[str(episode.sequence)], parts, to_axis, unit)
        name = f", in {shorten(str(episode.sequence))}" if episode.sequence else ""
        (began,) = moments([episode.start], to_axis)
        label(axes, f"Episode {number}{name}: {episode.direction}, from {began}")
        if number == columns:
            plain_legend(axes, drawn)
    for axes in panels[len(episodes) :]:
        axes.set_visible(False)
    return figure


def _draw_close(
    axes: Axes, log: Log, parts: pd.DataFrame, to_axis: ToAxis, unit: str | None
) -> dict[str, Any]:
    """An episode and its parts."""
    counts, binning = log.counts, log.binning
    first, end = binning.cells(np.array([parts["start"].min(), parts["end"].max()])) - counts.cells[0]
    margin = max(end - first, min(binning.block, 12 * (end - first)))
    low, high = max(first - margin, 0), min(end + margin, len(counts.cells))
    width = math.ceil((high - low) / PANEL_BINS)
    rows = np.arange(low + (first - low) % width, high + 1, width)
    edges = to_axis(binning.starts(counts.cells[0] + rows))
    observed, expected = (
        np.diff(np.append(0, own.cumsum())[rows]) for own in (counts.observed, log.found.expected)
    )
    for start, stop, direction in parts[["start", "end", "direction"]].itertuples(index=False):
        axes.axvspan(*to_axis(np.array([start, stop])), color=SHADES[direction], lw=0)
    drawn = {
        "observed": axes.fill_between(
            edges, np.append(observed, observed[-1]), step="post", color=GREY, lw=0
        ),
        "expected": axes.step(edges, np.append(expected, expected[-1]), where="post", color=INK, lw=1)[0],
    }
    axes.set_ylim(bottom=0)
    axes.margins(x=0)
    label_time(axes, edges, unit)
    axes.tick_params(labelsize=8)
    axes.xaxis.get_offset_text().set_fontsize(8)
    label(axes, y=f"events in\n{duration(width * binning.step, unit)}")
    return drawn
