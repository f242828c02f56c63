"""Intervals for what a report states of a model."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri

from nsplightning.errors import InputError, require_count
from nsplightning.evaluation.directions import STEP, Pair, free_in_family
from nsplightning.evaluation.explanation import pieces_of
from nsplightning.evaluation.information import Estimate, Information
from nsplightning.evaluation.information_in_space import InformationInSpace
from nsplightning.events import EventSequence, require_sequence, volume_of
from nsplightning.inference.mcmc.posterior import THIN, sample_posterior
from nsplightning.model import DNSP
from nsplightning.model.plane import require_match
from nsplightning.reporting.effects import covariate_factors, holiday_factor
from nsplightning.reporting.parts import Link, links_of
from nsplightning.reporting.style import shorten

DEVIATIONS = float(ndtri(0.95))  # on either side, for 90%
MOST_LINKS = 12  # that carry the most events. The others are taken as known.
# A parameter is not pinned down if its interval spans this ratio, or for a share, this difference.
WIDEST_RATIO, WIDEST_SHARE = 10.0, 0.5
MOST_SHIFT, MOST_LOG_WIDTH = 1.5, 10.0  # in the logarithm. One Newton step says nothing of what lies further.
COLUMNS = "parameter estimate low high pinned_down unit meaning"
SHARE_NAMES = {"routine": "Routine share", "triggered": "Triggered share", "hidden": "Hidden causes' share"}
PATTERN_SHARE_NAMES = {"routine": "Background share", "hidden": "Clustered share"}
PATTERN_THIN = 3  # sweeps between samples
SAMPLES, PATTERN_SAMPLES = 100, 600  # A pattern has no blocks of time, each of which counts like a sample.


class Quantity(NamedTuple):
    """`unit` is "share", "time", "events", "factor", "rate", "distance", "number" or "effect"."""

    parameter: str
    meaning: str
    unit: str
    value: float

    @property
    def log(self) -> float:
        """An effect is a logarithm already."""
        return self.value if self.unit == "effect" else math.log(self.value)


def new_information(model: DNSP, sequences: Sequence[EventSequence]) -> Information:
    counts = Counter(kind for sequence in sequences for kind in sequence.types)
    volume = (volume_of(sequences) if model.spatial else sum(one.duration for one in sequences)) or 1.0
    rates = model.steady_rates() | {kind: counts[kind] / volume for kind in model.observed}
    pairs = [(link.parent, link.child) for link in links_of(model, rates)[:MOST_LINKS]]
    kind = InformationInSpace if model.spatial else Information
    return kind(model, pairs, sorted(model.observed, key=lambda kind: -counts[kind]))


def quantities_of(model: DNSP, pairs: Sequence[Pair], kept_share: float = 1.0) -> Iterator[Quantity]:
    """Those of the top nodes, some links, the routine and the population. Only effects may be negative."""
    for node, top in model.tops.items():
        if model.spatial:
            words = f"{shorten(node)}: causes in a unit of area{' and time' if model.timed else ''}"
            yield Quantity(f"rate[{node}]", words, "rate", top.mean)
        else:
            yield Quantity(f"mean_gap[{node}]", f"{shorten(node)}: time between causes", "time", 1 / top.mean)
    for parent, child in pairs:
        edges = [edge for edge in model.edges if (edge.parent, edge.child) == (parent, child)]
        link = Link(parent, child, [(edge, model.mean_children(edge)) for edge in edges])
        name, words = f"{parent} -> {child}", f"{shorten(parent)} -> {shorten(child)}"
        size = link.children / (kept_share if parent in model.hidden and child in model.observed else 1.0)
        yield Quantity(f"size[{name}]", f"{words}: events for each cause", "events", size)
        if model.timed:
            yield Quantity(f"median_delay[{name}]", f"{words}: half come within", "time", link.quantile(0.5))
            yield Quantity(f"delay_90[{name}]", f"{words}: 90% come within", "time", link.quantile(0.9))
        if model.spatial and len(edges) > 1:
            yield Quantity(
                f"median_distance[{name}]", f"{words}: half lie within", "distance", link.reach(0.5)
            )
        elif model.spatial:
            yield Quantity(f"spread[{name}]", f"{words}: spread", "distance", edges[0].spread)
            for key in free_in_family(edges[0]):
                shape = edges[0].parameters[key]
                yield Quantity(f"spread_{key}[{name}]", f"{words}: the spread's {key}", "number", shape)
    for name, effect in model.population.effects.items() if model.population else ():
        yield Quantity(f"effect[{name}]", f"{shorten(name)}: log density for each unit", "effect", effect)
    if (factor := holiday_factor(model)) is not None:
        yield Quantity("factor[holidays]", "A holiday, beside an ordinary day", "factor", factor)
    for covariate in model.covariates:
        usual, factors = covariate_factors(model, covariate)
        for value, factor in factors.items():
            words = f"{shorten(covariate.name)} at {value}, beside {usual}"
            yield Quantity(f"factor[{covariate.name}: {value} vs {usual}]", words, "factor", factor)


def interval_table(
    information: Information, shares: Sequence[float] | None = None, kept_share: float = 1.0
) -> pd.DataFrame:
    """A row for each quantity. `shares` are the estimates, if they have been stated already."""
    model, total = information.model, information.counts.sum()

    def logs(own: DNSP) -> np.ndarray:
        return np.array([quantity.log for quantity in quantities_of(own, information.pairs)])

    usual = logs(model)
    slopes = [(logs(direction.taken(model)) - usual) / np.log1p(STEP) for direction in information.directions]
    estimates, counts = information.estimates(np.transpose(slopes))
    is_possible = True, bool(model.excitation), bool(model.hidden)
    stated = information.counts / total if shares is None else shares
    names = SHARE_NAMES if model.timed else PATTERN_SHARE_NAMES
    rows = [
        _share_row(Quantity(f"share[{name}]", names[name], "share", share), count, total)
        for name, share, count, is_shown in zip(SHARE_NAMES, stated, counts, is_possible, strict=True)
        if is_shown and sum(is_possible) > 1
    ]
    deviations: Any = model.population.deviations(model.region) if model.population and model.region else []
    unread = iter(deviations)  # The effects come in their order.
    for quantity, estimate in zip(
        quantities_of(model, information.pairs, kept_share), estimates, strict=True
    ):
        if quantity.unit == "effect":
            rows.append(_effect_row(quantity, estimate, next(unread) or 1.0))
        else:
            rows.append(_positive_row(quantity, estimate))
    table = pd.DataFrame(rows, columns=COLUMNS.split()).astype({"parameter": object, "pinned_down": bool})
    # The delays and the spread of a link that may have next to no events say nothing.
    links = table["parameter"].map(link_of)
    loose = links[table["parameter"].str.startswith("size[") & ~table["pinned_down"]]
    table = table.assign(pinned_down=table["pinned_down"] & ~links.isin(loose))
    return _without_loose_triggering(table, model)


def _without_loose_triggering(table: pd.DataFrame, model: DNSP) -> pd.DataFrame:
    """Widen the shares' intervals, in case all links that are not pinned down lie at their low ends.

    Noise can only add to a link that does not exist, so several such links overstate the triggered share.
    """
    rates, shares = model.mean_rates(), table.set_index("parameter")
    loose = shares[~shares["pinned_down"]]
    # On the linear scale, since an interval in the logarithm could never reach a size of 0.
    falls = (loose["estimate"] / loose["low"]).clip(1.0, math.e).map(math.log)
    flows = np.array([rates[edge.parent] * model.mean_children(edge) for edge in model.excitation])
    if not 0 < flows.sum() < np.inf:
        return table
    lost = flows @ [falls.get(f"size[{edge.parent} -> {edge.child}]", 0.0) for edge in model.excitation]
    doubt = shares["estimate"]["share[triggered]"] * lost / flows.sum()
    for name, end, sign in (("share[routine]", "high", 1), ("share[triggered]", "low", -1)):
        share, bound = shares["estimate"][name], shares[end][name]
        shares.loc[name, end] = np.clip(share + sign * np.hypot(bound - share, doubt), 0.0, 1.0)
    return shares.reset_index()


def link_of(parameter: str) -> str:
    """Empty, if the parameter is of no link."""
    kind, _, subject = parameter.partition("[")
    return subject[:-1] if kind.startswith(("size", "median_", "delay_90", "spread")) else ""


def _positive_row(quantity: Quantity, estimate: Estimate) -> tuple[object, ...]:
    """The interval lies round where the events would move the quantity, and takes in the model's value."""
    room, shift = (
        min(DEVIATIONS * estimate.error, MOST_LOG_WIDTH),
        np.clip(estimate.shift, -MOST_SHIFT, MOST_SHIFT),
    )
    low, high = quantity.value * np.exp([min(shift - room, 0.0), max(shift + room, 0.0)])
    is_pinned = (
        estimate.is_measured and high < WIDEST_RATIO * low and abs(estimate.shift) <= min(room, MOST_SHIFT)
    )
    return quantity.parameter, quantity.value, low, high, bool(is_pinned), quantity.unit, quantity.meaning


def _effect_row(quantity: Quantity, estimate: Estimate, deviation: float) -> tuple[object, ...]:
    """An effect is judged as the factor that a standard deviation of its covariate makes."""
    scaled = estimate._replace(shift=estimate.shift * deviation, error=estimate.error * deviation)
    name, _, *factors, is_pinned, unit, meaning = _positive_row(quantity._replace(value=1.0), scaled)
    low, high = quantity.value + np.log(np.array(factors)) / deviation
    return name, quantity.value, low, high, is_pinned, unit, meaning


def _share_row(quantity: Quantity, count: Estimate, total: float) -> tuple[object, ...]:
    share, least = quantity.value, min(max(count.error, 0.5) / total / 2, 0.5)
    usual, moved = logit(np.clip([share, share + count.shift / total], least, 1 - least))
    centre = expit(np.clip(moved, usual - MOST_SHIFT, usual + MOST_SHIFT))
    room = DEVIATIONS * count.error / total / (centre * (1 - centre))
    low, high = min(expit(logit(centre) - room), share), max(expit(logit(centre) + room), share)
    is_pinned = (
        count.is_measured and high - low < WIDEST_SHARE and abs(count.shift) <= DEVIATIONS * count.error
    )
    return quantity.parameter, share, low, high, bool(is_pinned), quantity.unit, quantity.meaning


def parameter_intervals(
    model: DNSP,
    events: EventSequence | Sequence[EventSequence],
    num_samples: int | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """90% intervals for a model, from the events or patterns that it was fitted to, as in `parameters.csv`.

    Args:
        num_samples: Of the hidden events. By default 100, or 600 for a pattern.

    Returns:
        A row for each `parameter`: the shares of the causes, the top rates, the sizes, delays and spreads of
        the busiest links, and the effects of holidays and covariates. It has the model's `estimate`, `low`
        and `high`, whether the events have it `pinned_down`, its `unit` and its `meaning`.
    """
    if num_samples is None:
        num_samples = SAMPLES if model.timed else PATTERN_SAMPLES
    require_count("num_samples", num_samples, least=8)
    sequences: list[Any] = list(events) if isinstance(events, list | tuple) else [events]
    for sequence in sequences:
        require_sequence(sequence)
        require_match(model, sequence)
    if not any(map(len, sequences)):
        raise InputError("Intervals need some events. Pass those that the model was fitted to.")
    information = new_information(model, sequences)
    for sequence in sequences:
        for piece in pieces_of(sequence):
            information.add(
                sequence,
                piece,
                sample_posterior(
                    model, piece.events, num_samples, seed, thin=THIN if model.timed else PATTERN_THIN
                ),
            )
    return interval_table(information)
