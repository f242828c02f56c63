"""Kinds of cause as candidates, beside the routine and each type's excitation of itself."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nsplightning.events import EventSequence
from nsplightning.inference.filtering.evidence import log_evidence
from nsplightning.model import DNSP, Edge
from nsplightning.model.kernels import LEAST_WIDTH_STEPS
from nsplightning.training.selection.clusters import LEAD_IN_EVENTS
from nsplightning.training.selection.concave import Basis
from nsplightning.training.selection.hidden import SearchBesideParts, Trial
from nsplightning.training.selection.kinds.baseline import Baseline
from nsplightning.training.selection.kinds.discovery import (
    FEWEST_CAUSES,
    Fit,
    discover,
    faint_kind,
    with_births,
)
from nsplightning.training.selection.kinds.sampling import edges_of, sampled_fit
from nsplightning.training.selection.kinds.templates import Log
from nsplightning.training.selection.predictable import PredictableSearch
from nsplightning.training.selection.triggering import DELAYED_K, exponentials
from nsplightning.training.start import unused_name

FEWEST_TYPES = 3  # in a kind. With two, one might as well trigger the other.
FEWEST_LOG_TYPES = 4  # Among fewer, every kind would hold all types, as the clusters do.
PEAKED_GAP_QUANTILES = (
    0.2,
    0.5,
)  # of the gaps within a type, since a burst's events often keep their distance
HOPELESS_SHARE = (
    0.85  # The search's likelihood misses faint causes, which are worth under a tenth of the gain.
)
ROUTINE_OPTIONS = ("trend", "cycles", "level")
LONE_SIZE = 0.25  # of the top node for a kind's causes outside any order. Few of them then come in twos.


def _loops(parts: PredictableSearch, log: Log) -> list[Edge]:
    """Each type's excitation of itself, unless the user has switched excitation on or off for all pairs."""
    if parts.options.switch("excitation") is not None:
        return []
    types, scales = parts.splits.types, parts.scales
    gaps = np.concatenate([np.diff(log.times[log.rows_of(kind)]) for kind in range(len(types))])
    longest = min(len(types) * scales.gaps.mean(), scales.longest_past / 10)  # Anything slower is a drift.
    peaks = np.clip(np.quantile(np.append(gaps, longest), PEAKED_GAP_QUANTILES), scales.shortest, None)
    edges: list[Any] = [Edge(kind, "", 1.0, DELAYED_K, scale) for kind in types for scale in np.unique(peaks)]
    edges += exponentials(parts, longest).shapes
    return [replace(edge, child=edge.parent) for edge in sorted(edges, key=lambda e: types.index(e.parent))]


def _as_basis(loops: Sequence[Edge], types: Sequence[str]) -> Basis:
    return Basis("excitation", loops, 1.0, np.equal.outer(types, [edge.parent for edge in loops]))


def _log_of(windows: Sequence[EventSequence], types: Sequence[str], resolution: float) -> Log:
    """The windows, laid end to end."""
    starts = np.cumsum([0.0, *(window.duration for window in windows)])
    times = np.concatenate([w.times - w.start + start for w, start in zip(windows, starts, strict=False)])
    codes = np.concatenate([window.type_indices(types) for window in windows])
    times = np.minimum(np.maximum.accumulate(times), starts[-1])  # against rounding at the joins
    return Log(times, codes, len(types), float(starts[-1]), LEAST_WIDTH_STEPS * resolution)


def _penalty(fit: Fit) -> float:
    """Schwarz's penalty, each parameter by the events that teach it, and the cost of naming the members."""
    total = 0.0
    for kind in fit.kinds:
        events = np.maximum(kind.sizes * len(kind.causes), math.e)
        total += 1.5 * np.log(events).sum() + math.log(len(kind.causes))
        total += math.log(math.comb(fit.log.type_count, len(set(kind.types))))
    return total


def _with_layer(search: SearchBesideParts, model: DNSP, fit: Fit, name: str, children: Sequence[str]) -> DNSP:
    """With a top node for each kind, above some types or former top nodes."""
    pairs = [(unused_name(search.splits, f"{name}{i + 1}"), kind) for i, kind in enumerate(fit.kinds)]
    edges = [edge for node, kind in pairs for edge in edges_of(kind, node, children)]
    rates = model.top_rate | {node: kind.rate for node, kind in pairs}
    return model.replace(
        top_rate={node: rate for node, rate in rates.items() if all(edge.child != node for edge in edges)},
        edges=[*edges, *model.edges],
        productivity=model.productivity
        | {node: kind.productivity for node, kind in pairs if kind.productivity},
    )


def _find(search: SearchBesideParts, log: Log) -> tuple[Fit, DNSP]:
    """The kinds, and the predictable parts as they are beside them."""
    plain, problem, tops = search.fit(tuple(search.routine)), search.parts.training, search.options.tops
    # Self-excitation would hide all but the first event of a member's burst, so it joins in afterwards.
    fit = with_births(routine := Fit(log, Baseline.of(log, plain, problem), FEWEST_TYPES))
    if not fit.kinds:
        return fit, plain
    fit = discover(
        replace(fit, baseline=Baseline.of(log, plain, problem, _loops(search.parts, log))),
        None if tops == "auto" else tops,
    )
    if tops == "auto" == search.options.hidden_layers and _is_hopeless(search, fit, routine):
        return routine, plain
    fit = _sampled(search, fit)
    baseline = fit.baseline.without_idle_loops(fit.caused)
    if plain.terms and not any(map(search.options.switch, ROUTINE_OPTIONS)):
        baseline = baseline.without_idle_terms(fit.caused, len(plain.terms))
    return fit, baseline.model(plain)


def _is_hopeless(search: SearchBesideParts, fit: Fit, routine: Fit) -> bool:
    """Whether the kinds add less to the routine, on their own events, than triggering does on unseen ones."""
    parts = search.parts
    triggering = parts.score(parts.chosen).penalised - parts.score(search.routine).penalised
    gain = (fit.log_likelihood - routine.log_likelihood) / len(fit.log.times)
    return gain < HOPELESS_SHARE * triggering / sum(map(len, parts.blocks))


def _is_distinct(fit: Fit) -> bool:
    """Whether the largest kind has types or an order of its own, which a cluster of all types lacks."""
    kind = fit.kinds[0]
    return len(set(kind.types)) < fit.log.type_count / 2 or bool(kind.delays.std() > np.median(kind.widths))


def _sampled(search: SearchBesideParts, fit: Fit) -> Fit:
    """The final fit, with the kinds that make the most events first."""
    if not fit.kinds:
        return fit
    _, _, sampling, seed = search.settings
    fit = sampled_fit(fit, sampling, seed, has_productivity=bool(search.options.productivity))
    return replace(fit, kinds=sorted(fit.kinds, key=lambda kind: -kind.rate * kind.sizes.sum()))


def propose_kinds(search: SearchBesideParts) -> Iterator[Trial]:
    """Kinds of cause, and then a second layer if they come in order."""
    splits, options = search.splits, search.options
    if (
        options.tops == 1
        or len(splits.types) < FEWEST_LOG_TYPES
        or options.hidden_layers not in ("auto", 1, 2)
    ):
        return
    log = _log_of(search.parts.training.blocks, splits.types, search.settings.bounds.least_scale)
    fit, plain = _find(search, log)
    if not fit.kinds or options.tops not in ("auto", len(fit.kinds)):
        return
    bases = list(search.routine)
    if plain.excitation and not options.switch("excitation"):
        bases.append(_as_basis(plain.excitation, splits.types))
    name = "one kind" if len(fit.kinds) == 1 else f"{len(fit.kinds)} kinds"
    model = _with_layer(search, plain, fit, "kind", splits.types)
    model = _with_lead_in(search, model, log)
    flat = search.fitted_trial(f"{name} of cause", model, bases, _penalty(fit), ends_search=_is_distinct(fit))
    if options.hidden_layers != 2:
        yield search.keep(flat)
    if options.hidden_layers != 1 and options.tops == "auto" and len(fit.kinds) > 1:
        causes, nodes = _log_of_causes(fit), list(model.tops)
        upper = discover(Fit(causes, Baseline.steady(causes), fewest_types=2))
        upper = _sampled(search, upper if upper.kinds else faint_kind(upper))
        if upper.kinds:
            deep = _with_lone_causes(search, _with_layer(search, model, upper, "order", nodes), upper, nodes)
            deep, gain = _with_lead_in(search, deep, log), _order_gain(search, upper, nodes)
            yield search.keep(search.deepened(flat, f"{flat.name}, in order", deep, gain, _penalty(upper)))


def _order_gain(search: SearchBesideParts, upper: Fit, nodes: Sequence[str]) -> float:
    """What the second layer adds to the log-likelihood of the sampled causes, over steady rates.

    The first layer stays as it is. Filtering all events twice would bury this difference in noise.
    """
    log, steady = upper.log, Baseline.steady(upper.log)
    alone, left = (
        DNSP(nodes, {}, [], dict(zip(nodes, b.weights, strict=True))) for b in (steady, upper.baseline)
    )
    causes = EventSequence(log.times, np.array(nodes)[log.types], log.duration)
    ordered = _with_layer(search, left, upper, "order", nodes)
    return log_evidence(ordered, causes, seed=search.settings.seed) - log_evidence(alone, causes)


def _log_of_causes(fit: Fit) -> Log:
    """The causes as events, with their kinds as types."""
    times = np.concatenate([kind.causes for kind in fit.kinds])
    codes = np.repeat(np.arange(len(fit.kinds)), [len(kind.causes) for kind in fit.kinds])
    order = np.argsort(times)
    return Log(times[order], codes[order], len(fit.kinds), fit.log.duration, fit.log.least_width)


def _with_lone_causes(search: SearchBesideParts, model: DNSP, upper: Fit, nodes: Sequence[str]) -> DNSP:
    """A middle node has no background. So a kind that also occurs outside its order gets a top node."""
    rates, edges = dict(model.top_rate), list(model.edges)
    for node, rate in zip(nodes, upper.baseline.weights.tolist(), strict=True):
        if node not in model.tops and rate * upper.log.duration >= FEWEST_CAUSES:
            like, lone = (
                next(edge for edge in edges if edge.child == node),
                unused_name(search.splits, f"lone {node}"),
            )
            rates[lone] = rate / LONE_SIZE
            edges.insert(0, replace(like, parent=lone, p=LONE_SIZE))
    return model.replace(top_rate=rates, edges=edges)


def _with_lead_in(search: SearchBesideParts, model: DNSP, log: Log) -> DNSP:
    """A window must look back over twice the events that a sequence usually spans."""
    longest = sum(
        max((e.scale for e in model.hidden_edges if (e.child in model.observed) == low), default=0)
        for low in (True, False)
    )
    events = max(LEAD_IN_EVENTS, math.ceil(2 * longest * len(log.times) / log.duration))
    return model.replace(lead_in=events if search.splits.has_history else 0)
