"""The templates of a model's hidden nodes, as a table and as pictures."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nsplightning.evaluation.explanation import Explanation
from nsplightning.model import DNSP
from nsplightning.reporting.parts import Link
from nsplightning.reporting.style import GREY, INK, label, label_time, new_panels, shorten
from nsplightning.reporting.words import ToAxis, with_unit

PALETTE = ("#d55e00", "#0072b2", "#009e73", "#cc79a7", "#e69f00", "#7b4fa6", "#56b4e9", "#8c564b")
ONE_WIDTH = 0.3413  # the share of a normal law between its median and one standard deviation
SHOWN_LENGTHS, MOST_SHOWN_EVENTS = 40, 6000  # In a longer raster, a sequence's slope could not be seen.
MOST_NAMED_ROWS, MOST_PANELS, PANELS_IN_ROW = 45, 32, 4


def templates_of(model: DNSP) -> pd.DataFrame:
    """A row for each hidden node and child, by node and delay. Parallel edges count as one.

    The size is the mean number of children, the delay their median, and the width half the span of the middle
    68% of them. For a normal kernel, those are its mean and its standard deviation.
    """
    links: dict[tuple[str, str], Link] = {}
    for edge in model.hidden_edges:
        links.setdefault((edge.parent, edge.child), Link(edge.parent, edge.child, [])).edges.append(
            (edge, edge.p)
        )
    rows = []
    for link in links.values():
        early, delay, late = (link.quantile(0.5 + side * ONE_WIDTH) for side in (-1, 0, 1))
        rows.append((link.parent, link.child, link.children, delay, (late - early) / 2))
    nodes = list(dict.fromkeys(parent for parent, _ in links))
    rows.sort(key=lambda row: (nodes.index(row[0]), row[3]))
    return pd.DataFrame(rows, columns=["node", "type", "size", "delay", "width"])


def _colours(members: pd.DataFrame) -> dict[str, str]:
    return {node: PALETTE[i % len(PALETTE)] for i, node in enumerate(members["node"].unique())}


def _name_rows(axes: Axes, places: Any, names: Any, size: float) -> None:
    axes.set_yticks(places, [shorten(name) for name in names], fontsize=size, parse_math=False)


def _shown_span(members: pd.DataFrame, explanation: Explanation) -> tuple[float, float]:
    """The stretch with the most events of hidden causes."""
    sequence, times = explanation.sequence, explanation.events["time"].to_numpy()
    length = SHOWN_LENGTHS * (members["delay"] + members["width"]).groupby(members["node"]).max().median()
    length = min(length, sequence.duration * min(MOST_SHOWN_EVENTS / len(times), 1))
    caused = np.append(0.0, explanation.events["hidden_probability"].cumsum())
    first = (caused[np.searchsorted(times, times + 0.95 * length)] - caused[:-1]).argmax()
    start = max(min(times[first] - 0.025 * length, sequence.end - length), sequence.start)
    return start, start + length


def _likely_kinds(model: DNSP, events: pd.DataFrame, hidden: pd.DataFrame, nodes: list[str]) -> np.ndarray:
    """By event, the node whose sampled causes add most to its rate, or "" if its cause is likely no kind."""
    rates, times = np.zeros((len(events), len(nodes))), events["time"].to_numpy()
    causes = {node: hidden.loc[hidden["node"] == node, "time"].to_numpy() for node in nodes}
    rows_of = events.groupby("type").indices
    for edge in model.hidden_edges:
        if edge.parent in nodes and edge.child in rows_of:
            rows, parents = rows_of[edge.child], causes[edge.parent]
            parents = parents[(parents > times[0] - edge.reach) & (parents < times[-1])]
            rates[rows, nodes.index(edge.parent)] += edge.intensity(times[rows, None] - parents).sum(axis=1)
    is_caused = (events["hidden_probability"] > 0.5) & rates.any(axis=1)
    return np.where(is_caused, np.array(nodes, object)[rates.argmax(axis=1)], "")


def plot_raster(model: DNSP, members: pd.DataFrame, explanation: Explanation, to_axis: ToAxis) -> Figure:
    """A block of rows for each kind, and one for the rest. Below, the causes over the whole sequence."""
    colours, (start, end) = _colours(members), _shown_span(members, explanation)
    events = explanation.events[explanation.events["time"].between(start, end)]
    events = events.assign(kind=_likely_kinds(model, events, explanation.hidden, list(colours)))
    others = pd.DataFrame({"node": "no kind", "type": sorted(set(model.observed) - set(members["type"]))})
    rows = pd.concat([members[["node", "type"]], others], ignore_index=True).reset_index(names="row")
    nodes = [*colours, *(node for node in model.hidden if node not in colours)][:MOST_PANELS]
    heights = float(np.clip(0.04 * len(rows), 4, 11)), 0.5 + 0.17 * len(nodes)
    figure, (raster, occurrences) = new_panels((11, sum(heights) + 1), 2, height_ratios=heights)
    dots, area = events.merge(rows, on="type"), float(np.clip(700 / len(rows), 2.5, 14))
    is_caused = dots["kind"] == dots["node"]
    for shown, colour in ((dots[~is_caused], GREY), (dots[is_caused], dots["node"][is_caused].map(colours))):
        raster.scatter(to_axis(shown["time"].to_numpy()), shown["row"], area, colour, linewidths=0)
    blocks = rows.groupby("node", sort=False)["row"]
    for last in blocks.max().iloc[:-1]:
        raster.axhline(last + 0.5, color=INK, linewidth=0.4)
    if len(rows) <= MOST_NAMED_ROWS:
        _name_rows(raster, rows["row"], rows["type"], 7)
        for tick, node in zip(raster.get_yticklabels(), rows["node"], strict=True):
            tick.set_color(colours.get(node, INK))
    else:
        _name_rows(raster, blocks.mean(), blocks.mean().index, 9)
    raster.set(xlim=to_axis(np.array([start, end])), ylim=(len(rows), -1))
    raster.grid(visible=False)
    label(raster, "Events, with their types sorted by kind and delay, and coloured by their cause")
    for row, node in enumerate(nodes):
        times = explanation.hidden.loc[explanation.hidden["node"] == node, "time"].to_numpy()
        occurrences.plot(
            to_axis(times), np.full(len(times), row), "|", color=colours.get(node, INK), markersize=8
        )
    occurrences.axvspan(*to_axis(np.array([start, end])), color=GREY, alpha=0.25, linewidth=0)
    _name_rows(occurrences, range(len(nodes)), nodes, 8)
    span = np.array([explanation.sequence.start, explanation.sequence.end])
    occurrences.set(xlim=to_axis(span), ylim=(len(nodes) - 0.4, -0.6))
    label(occurrences, "When each kind occurred. The shaded stretch is drawn above.")
    for axes in (raster, occurrences):
        label_time(axes, to_axis(span), model.time_unit)
    return figure


def plot_templates(members: pd.DataFrame, unit: str | None) -> Figure:
    """A panel for each kind: a dot at each member's delay, as large as its size, and a bar for its width."""
    kinds, colours = list(members.groupby("node", sort=False))[:MOST_PANELS], _colours(members)
    columns = min(len(kinds), PANELS_IN_ROW)
    rows, longest = math.ceil(len(kinds) / columns), max(len(kind) for _, kind in kinds)
    figure, panels = new_panels(
        (11, rows * (1.2 + 0.09 * np.clip(longest, 12, MOST_NAMED_ROWS))), rows, columns
    )
    for axes, (node, kind) in zip(list(panels), kinds, strict=False):
        places, colour = np.arange(len(kind)), colours[str(node)]
        axes.hlines(places, kind["delay"] - kind["width"], kind["delay"] + kind["width"], colour, linewidth=1)
        axes.scatter(kind["delay"], places, 40 * kind["size"] / members["size"].max(), colour, linewidths=0)
        step = math.ceil(len(kind) / MOST_NAMED_ROWS)
        _name_rows(axes, places[::step], kind["type"][::step], 6 if len(kind) > 20 else 8)
        axes.set(ylim=(len(kind), -1), xlim=(0, None))
        label(axes, shorten(str(node)), x=with_unit("delay ± width", unit))
    for axes in panels[len(kinds) :]:
        axes.set_visible(False)
    return figure
