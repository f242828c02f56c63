"""A model's parts in words and in a picture. Parallel edges count as one."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nsplightning.events.units import unit_seconds
from nsplightning.events.zones import clock_changes
from nsplightning.model import DNSP, Edge, Routine
from nsplightning.model.moments import NO_EVENT, Moments
from nsplightning.model.terms import Term
from nsplightning.numerics.arrays import Floats
from nsplightning.reporting.effects import factor_names
from nsplightning.reporting.style import label, label_time, new_panels, plain_legend
from nsplightning.reporting.words import (
    LENGTHS,
    ToAxis,
    counted,
    duration,
    everyday_unit,
    listed,
    population_name,
    singular,
)

DAY, WEEK = 86_400.0, 604_800.0
A_MONDAY = 4 * DAY  # 5 January 1970
WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
MOST_LINES = 8
MOST_SENTENCES = 4  # for one kind of term, of which each type may have several
STEEP = 5  # A rate that starts so many times above its median is drawn over the logarithm of time.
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
        delays = [max(edge.quantile(share), 1e-300) for edge, _ in self.edges]
        between = np.geomspace(min(delays), max(delays), 400)  # The mixture's lies among the edges'.
        return float(np.interp(share, self.share_by(between), between))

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


def _by_title(model: DNSP) -> dict[str, list[Term]]:
    """The terms of each kind, and of each period. The shortest periods come first."""
    groups: dict[str, list[Term]] = {}
    for term in sorted(model.terms, key=lambda term: term.period or np.inf):
        title = f"{term.title} of {duration(term.period, model.time_unit)}" if term.period else term.title
        groups.setdefault(title, []).append(term)
    return groups


def parts_sentence(model: DNSP) -> str:
    parts = list(_by_title(model))
    if factors := factor_names(model):
        parts[parts.index(Routine.title)] += f" (with {listed(factors)})"
    if any(model.background.values()) and not (model.population or any(t.needs_space for t in model.terms)):
        parts.insert(0, "a uniform background" if model.spatial else "a steady background")
    if any(edge.magnitude_exponent for edge in model.excitation):
        parts.append("events that trigger others (larger ones more)")
    elif model.excitation:
        parts.append("events that trigger others")
    if model.hidden:
        causes = "hidden causes of varying size" if model.productivity else "hidden causes"
        parts.append(f"{counted(len(layers_of(model)), 'layer')} of {causes}")
    if model.population:
        parts.append(f"a background that follows {population_name(model.population)}")
    return f"The model has {listed(parts)}.{'' if model.hidden else ' It has no hidden causes.'}"


def part_sentences(model: DNSP) -> list[str]:
    """What the terms say of themselves, and the spreads other than the usual Gaussian."""
    span = partial(duration, unit=model.time_unit)
    groups = [[term.describe(span) for term in terms] for terms in _by_title(model).values()]
    scatters: dict[str, list[str]] = {}
    for edge in model.edges:
        if edge.gaussians() != [edge]:
            sentence = f"{edge.parent} → {edge.child}: they scatter as {edge.describe_spread()}."
            scatters.setdefault(edge.spread_family, []).append(sentence)
    return [
        line for group in (*groups, *scatters.values()) for line in [*dict.fromkeys(group)][:MOST_SENTENCES]
    ]


def plot_parts(
    model: DNSP, links: Sequence[Link], start: float, end: float, to_axis: ToAxis, *, dated: bool
) -> Figure | None:
    """A panel for each kind of term that changes in a log of that span, and for the delays. None for none."""
    panels = []
    for title, terms in _by_title(model).items():
        heading = title[0].upper() + title[1:]
        if isinstance(terms[0], Routine):  # It has a figure of its own.
            continue
        if terms[0].period:
            panels.append(partial(_draw_over_period, model, terms, heading, dated=dated))
        elif terms[0].follows_events:
            panels.append(partial(_draw_over_age, model, terms, heading))
        elif not all(term.needs_space and term.mean for term in terms):  # Steady maps have their own figure.
            panels.append(partial(_draw_over_log, model, terms, heading, start, end, to_axis))
    if links:
        panels.append(partial(_draw_delays, links[:MOST_LINES], model.time_unit))
    if not panels:
        return None
    figure, rows = new_panels((11, 2.5 * len(panels)), len(panels))
    for draw, axes in zip(panels, rows, strict=True):
        draw(axes)
    return figure


def _mean_rates(model: DNSP, terms: Sequence[Term], start: float, leads: Floats) -> dict[str, Floats]:
    """By type, between each two leads, so that no brief spike is missed. In space, over the whole region."""
    at, rates = Moments.single(start, start, 0.0, NO_EVENT, model.observed), dict[str, Floats]()
    area = model.region.area if model.region else 1.0
    for term in terms:
        rates[term.child] = rates.get(term.child, 0.0) + area * np.diff(term.integral(at, leads)) / np.diff(
            leads
        )
    return rates


def draw_rates(
    axes: Axes, title: str, x: Floats, rates: Mapping[str, Floats], unit: str | None, period: float = 0.0
) -> None:
    """Rates are per a unit of time that holds some events, and is not tiny beside any period."""
    names = sorted(rates, key=lambda name: -rates[name].sum())[:MOST_LINES]
    highest = max(max(rates[name].max() for name in names), 1e-300)
    per, length = everyday_unit(max(20 / highest, period / 10), unit)
    plain_legend(axes, {name: axes.plot(x, rates[name] * length)[0] for name in names})
    label(axes, title, y=f"events per {singular(per)}")
    axes.set_ylim(bottom=0)


def _draw_over_period(model: DNSP, terms: Sequence[Term], title: str, axes: Axes, *, dated: bool) -> None:
    period, unit_length = terms[0].period or 1.0, unit_seconds(model.time_unit) or 1.0
    seconds = period * unit_length if dated else np.nan  # In space, dates count in days.
    on_the_wall = A_MONDAY if seconds == WEEK else 0.0
    changes, offsets = clock_changes(terms[0].timezone)
    start = (on_the_wall - offsets[np.searchsorted(changes, on_the_wall)]) / unit_length
    phase, (_, length) = np.linspace(0, period, POINTS), everyday_unit(period, model.time_unit)
    middles = (phase[1:] + phase[:-1]) / 2 / length
    draw_rates(axes, title, middles, _mean_rates(model, terms, start, phase), model.time_unit)
    label_period(axes, period, model.time_unit, dated=dated)


def label_period(axes: Axes, period: float, unit: str | None, *, dated: bool) -> None:
    """Tick an axis that runs over one period, in its `everyday_unit`."""
    seconds = period * (unit_seconds(unit) or 1.0) if dated else np.nan
    name, length = everyday_unit(period, unit)
    axes.set_xlim(0, period / length)
    if seconds == WEEK:
        axes.set_xticks(range(7), WEEKDAYS, ha="left")
    elif seconds == DAY:
        axes.set_xticks(range(0, 25, 3), [f"{hour:02}:00" for hour in range(0, 25, 3)])
    else:
        since = "1 January" if abs(seconds / LENGTHS["years"] - 1) < 1e-3 else "the cycle's start"
        label(axes, x=f"{name or 'time'} since {since}")


def _draw_over_log(
    model: DNSP, terms: Sequence[Term], title: str, start: float, end: float, to_axis: ToAxis, axes: Axes
) -> None:
    ages, unit = np.linspace(0, end - start, POINTS), model.time_unit
    rates = _mean_rates(model, terms, start, ages)
    total = np.sum(list(rates.values()), axis=0)
    if total.argmax() == 0 and total[0] > STEEP * np.median(total):
        ages = np.geomspace(ages[-1] / 1000, ages[-1], POINTS)
        draw_rates(axes, title, ages[1:], _mean_rates(model, terms, start, ages), unit)
        _label_lengths(axes, "time since the log began", ages, unit)
    else:
        times = to_axis(start + (ages[1:] + ages[:-1]) / 2)
        draw_rates(axes, title, times, rates, unit)
        label_time(axes, times, unit)


def _draw_over_age(model: DNSP, terms: Sequence[Term], title: str, axes: Axes) -> None:
    scales = np.array([term.time_scales() for term in terms])
    ages, rates = np.geomspace(scales[:, 0].min() / 3, 2 * scales[:, 1].max(), POINTS), {}
    for kind, name in enumerate(model.observed):
        at = Moments.single(0.0, 0.0, 0.0, kind, model.observed)
        rates[f"after {name}"] = np.sum([term.rate(at, ages) for term in terms], axis=0)
    draw_rates(axes, f"{title}: what it adds to all types", ages, rates, model.time_unit)
    _label_lengths(axes, "time since the last event", ages, model.time_unit)


def _draw_delays(links: Sequence[Link], unit: str | None, axes: Axes) -> None:
    least, most = min(link.quantile(0.05) for link in links), max(link.quantile(0.95) for link in links)
    delays = np.geomspace(max(least, most / 1e12), most, POINTS)
    shares = {f"{link.parent} → {link.child}": 100 * link.share_by(delays) for link in links}
    plain_legend(axes, {name: axes.plot(delays, share)[0] for name, share in shares.items()})
    label(axes, "Delays from a cause to the events that it brings about", y="% that have come")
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
    label(axes, x=f"{name} ({unit})" if unit and len(ticks) < 2 else name)
