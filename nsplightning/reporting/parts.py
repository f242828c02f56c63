"""A model's parts in words and in a picture. Parallel edges count as one."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nsplightning.events.units import unit_seconds
from nsplightning.model import DNSP, Edge
from nsplightning.model.terms import NO_EVENT, Moments, Term
from nsplightning.numerics.arrays import Floats
from nsplightning.reporting.style import plain_legend, tidy
from nsplightning.reporting.words import LENGTHS, counted, duration, everyday_unit, listed, singular

DAY, WEEK = 86_400.0, 604_800.0
A_MONDAY = 4 * DAY  # 5 January 1970
MOST_LINES = 8
LEAST_FLOW = 0.002  # of the busiest link's
POINTS = 673  # a week's quarter hours
ROUND_SECONDS = (0.001, 0.01, 0.1, 1, 10, 60, 600, 3600, 6 * 3600, DAY, WEEK, 30 * DAY, LENGTHS["years"])


class Link(NamedTuple):
    """All the edges from one node to another, with each one's mean number of children."""

    parent: str
    child: str
    edges: list[tuple[Edge, float]]

    @property
    def children(self) -> float:
        return sum(mean for _, mean in self.edges)

    def share_by(self, delays: Floats) -> Floats:
        return np.sum([edge.integral(delays) * mean / edge.p for edge, mean in self.edges], 0) / self.children

    def quantile(self, share: float) -> float:
        own = [max(edge.quantile(share), 1e-300) for edge, _ in self.edges]  # The mixture's lies among them.
        delays = np.geomspace(min(own), max(own), 400)
        return float(np.interp(share, self.share_by(delays), delays))

    def reach(self, share: float) -> float:
        """In space, the distance within which that share of the children lie."""
        gaussians = [(width, weight * mean) for edge, mean in self.edges for weight, width in edge.mixture]
        spreads, means = np.transpose(gaussians)
        radii = np.geomspace(spreads.min(), spreads.max(), 400) * np.sqrt(-2 * np.log1p(-share))
        return float(
            np.interp(share, -np.expm1(-((radii[:, None] / spreads) ** 2) / 2) @ means / self.children, radii)
        )


def links_of(model: DNSP, rates: Mapping[str, float]) -> list[Link]:
    """Those that carry the most events first, given each node's rate. Negligible ones are left out."""
    links: dict[tuple[str, str], Link] = {}
    for edge in model.edges:
        pair = edge.parent, edge.child
        links.setdefault(pair, Link(*pair, [])).edges.append((edge, model.mean_children(edge)))
    flows = {pair: link.children * rates[link.parent] for pair, link in links.items()}
    least = LEAST_FLOW * max(flows.values(), default=0.0)
    return [
        links[pair] for pair in sorted(flows, key=flows.__getitem__, reverse=True) if flows[pair] >= least
    ]


def layers_of(model: DNSP) -> list[list[str]]:
    """Hidden nodes, grouped by the length of their longest path from a top node."""
    depth: dict[str, int] = {}
    for node in model.hidden:
        depth[node] = 1 + max((depth[edge.parent] for edge in model.edges if edge.child == node), default=-1)
    return [[node for node in depth if depth[node] == level] for level in sorted(set(depth.values()))]


def parts_sentence(model: DNSP) -> str:
    periods = sorted({cycle.period for cycle in model.cycles})
    weighted = any(edge.magnitude_exponent for edge in model.excitation)
    layers, mapped = counted(len(layers_of(model)), "layer"), bool(model.maps or model.running_maps)
    parts = {
        f"a {'uniform' if model.spatial else 'steady'} background": any(model.background.values())
        and not mapped,
        "a map of the background": mapped,
        **{f"a cycle of {duration(period, model.time_unit)}": True for period in periods},
        "a trend": model.trends,
        "a rate in the time since the last event (renewal)": model.renewals,
        "events that trigger others" + " (larger ones more)" * weighted: model.excitation,
        f"{layers} of hidden causes" + " of varying size" * bool(model.productivity): model.hidden,
    }
    ending = "" if model.hidden else " It has no hidden causes."
    return f"The model has {listed([name for name, present in parts.items() if present])}.{ending}"


def plot_parts(
    model: DNSP, links: Sequence[Link], origin: float, age: float, *, dated: bool
) -> Figure | None:
    """A panel for each cycle, the trend up to that age of the log, renewal, and the delays. None for none."""
    periods = sorted({cycle.period for cycle in model.cycles})
    count = len(periods) + sum(map(bool, (model.trends, model.renewals, links)))
    if not count:
        return None
    figure = Figure(figsize=(11, 2.5 * count), layout="constrained")
    panels = iter(figure.subplots(count, squeeze=False)[:, 0])
    for period in periods:
        _draw_cycle(next(panels), model, period, dated=dated)
    if model.trends:
        ages, axes = np.geomspace(age / 1000, age, POINTS), next(panels)
        at = Moments.single(origin, origin, 0.0, NO_EVENT, model.observed)
        _draw_rates(axes, "Trend", ages, _by_child(model, model.trends, at, ages), model.time_unit)
        _label_lengths(axes, "time since the log began", ages, model.time_unit)
    if model.renewals:
        _draw_renewal(next(panels), model)
    if links:
        _draw_delays(next(panels), links[:MOST_LINES], model.time_unit)
    for axes in figure.axes:
        tidy(axes)
    return figure


def _by_child(model: DNSP, terms: Sequence[Term], at: Moments, leads: Floats) -> dict[str, Floats]:
    """In space, over the whole region."""
    rates: dict[str, Floats] = {}
    for term in terms:
        rates[term.child] = rates.get(term.child, 0.0) + term.rate(at, leads) * (
            model.region.area if model.region else 1
        )
    return rates


def _draw_rates(axes: Axes, title: str, x: Floats, rates: Mapping[str, Floats], unit: str | None) -> None:
    names = sorted(rates, key=lambda name: -rates[name].sum())[:MOST_LINES]
    per, length = everyday_unit(20 / max(max(rates[name].max() for name in names), 1e-300), unit)
    plain_legend(axes, [axes.plot(x, rates[name] * length)[0] for name in names], names)
    axes.set_title(title, loc="left", fontsize=10, parse_math=False)
    axes.set_ylabel(f"events per {singular(per)}", fontsize=9, parse_math=False)
    axes.set_ylim(bottom=0)


def _draw_cycle(axes: Axes, model: DNSP, period: float, *, dated: bool) -> None:
    unit, phase = model.time_unit, np.linspace(0, period, POINTS)
    seconds = period * (unit_seconds(unit) or 1.0) if dated else np.nan  # In space, dates count in days.
    is_week = seconds == WEEK
    on_the_wall = [replace(cycle, timezone=None) for cycle in model.cycles if cycle.period == period]
    at = Moments.single(A_MONDAY / WEEK * period * is_week, 0.0, 0.0, NO_EVENT, model.observed)
    name, length = everyday_unit(period, unit)
    title = f"The cycle of {duration(period, unit)}"
    _draw_rates(axes, title, phase / length, _by_child(model, on_the_wall, at, phase), unit)
    axes.set_xlim(0, period / length)
    if is_week:
        axes.set_xticks(range(7), ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"], ha="left")
    elif seconds == DAY:
        axes.set_xticks(range(0, 25, 3), [f"{hour:02}:00" for hour in range(0, 25, 3)])
    else:
        since = "1 January" if abs(seconds / LENGTHS["years"] - 1) < 1e-3 else "the cycle's start"
        axes.set_xlabel(f"{name or 'time'} since {since}", fontsize=9, parse_math=False)


def _draw_renewal(axes: Axes, model: DNSP) -> None:
    least, most = min(term.ages[1] for term in model.renewals), max(term.ages[-1] for term in model.renewals)
    ages, rates = np.geomspace(least / 3, 2 * most, POINTS), {}
    for kind, name in enumerate(model.observed):
        at = Moments.single(0.0, 0.0, 0.0, kind, model.observed)
        rates[f"after {name}"] = np.sum([term.rate(at, ages) for term in model.renewals], axis=0)
    _draw_rates(axes, "Renewal: the added rate of all types", ages, rates, model.time_unit)
    _label_lengths(axes, "time since the last event", ages, model.time_unit)


def _draw_delays(axes: Axes, links: Sequence[Link], unit: str | None) -> None:
    least, most = min(link.quantile(0.05) for link in links), max(link.quantile(0.95) for link in links)
    delays = np.geomspace(max(least, most / 1e12), most, POINTS)
    lines = [axes.plot(delays, 100 * link.share_by(delays))[0] for link in links]
    plain_legend(axes, lines, [f"{link.parent} → {link.child}" for link in links])
    axes.set_title("Delays from a cause to the events that it begets", loc="left", fontsize=10)
    axes.set_ylabel("% that have come", fontsize=9)
    _label_lengths(axes, "delay", delays, unit)


def _label_lengths(axes: Axes, name: str, shown: Floats, unit: str | None) -> None:
    """Make the axis logarithmic, with ticks at everyday lengths of time if its unit is known."""
    axes.set(xscale="log", xlim=(shown[0], shown[-1]))
    ticks = np.array(ROUND_SECONDS) / (unit_seconds(unit) or np.nan)
    ticks = ticks[(ticks >= shown[0]) & (ticks <= shown[-1])]
    if len(ticks) < 2 and unit_seconds(unit):
        ticks = np.geomspace(shown[0], shown[-1], 4)
    if len(ticks) > 1:
        axes.set_xticks(ticks, [duration(tick, unit) for tick in ticks], fontsize=9)
        axes.minorticks_off()
    axes.set_xlabel(f"{name} ({unit})" if unit and len(ticks) < 2 else name, fontsize=9, parse_math=False)
