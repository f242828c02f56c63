"""Kinds of cause as candidates, beside the routine and each type's excitation of itself."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from nsplightning.events import EventSequence
from nsplightning.model import DNSP
from nsplightning.model.kernels import LEAST_WIDTH_STEPS
from nsplightning.model.terms import merged
from nsplightning.training.design import Design
from nsplightning.training.selection.clusters import LEAD_IN_EVENTS
from nsplightning.training.selection.concave import CROSS_VALIDATED, LEAST_EVENTS, Basis, Problem
from nsplightning.training.selection.hidden import SearchBesideParts, Trial
from nsplightning.training.selection.kinds.discovery import FEWEST_CAUSES, Baseline, Fit, discover, with_births
from nsplightning.training.selection.kinds.sampling import edges_of, sampled_fit
from nsplightning.training.selection.kinds.templates import Log
from nsplightning.training.selection.predictable import PredictableSearch
from nsplightning.training.start import unused_name

FEWEST_TYPES = 3  # in a kind. With two, one might as well trigger the other.
FEWEST_LOG_TYPES = 4  # Among fewer, every kind would hold all types, as the clusters do.
LONE_SIZE = 0.25  # of the top node for a kind's causes outside any order. Few of them then come in twos.


def self_excitation(parts: PredictableSearch, types: Sequence[str]) -> list[Basis]:
    """The best basis of excitation, whether or not it was taken, from each of some types to itself."""
    bases = [verdict.proposal[-1] for verdict in parts.verdicts if verdict.name == "excitation"]
    edges = [edge for basis in bases for edge in basis.shapes if edge.parent in types]
    if not edges:
        return []
    return [Basis("excitation", edges, 1.0, np.equal.outer(parts.splits.types, [e.parent for e in edges]))]


def _log_of(windows: Sequence[EventSequence], types: Sequence[str], resolution: float) -> Log:
    """The windows, laid end to end."""
    starts = np.cumsum([0.0, *(window.duration for window in windows)])
    times = np.concatenate([w.times - w.start + start for w, start in zip(windows, starts, strict=False)])
    codes = np.concatenate([window.type_indices(types) for window in windows])
    times = np.minimum(np.maximum.accumulate(times), starts[-1])  # against rounding at the joins
    return Log(times, codes, len(types), float(starts[-1]), LEAST_WIDTH_STEPS * resolution)


def _baseline(log: Log, plain: DNSP, problem: Problem) -> Baseline:
    """The backgrounds, and then a weight for each of the model's terms and edges."""
    steady, components = Baseline.steady(log), [*plain.terms, *plain.excitation]
    design = Design(problem.timeline, components)
    rows, slots = np.nonzero(design.values)
    at = rows, design.columns[log.types[rows], slots]
    values = sparse.csr_array((design.values[rows, slots].astype(float), at), (len(log.times), len(components)))
    return Baseline(
        sparse.hstack([steady.values, values], format="csr"),
        np.append(steady.exposures, design.integrals.sum(axis=0)),
        np.arange(log.type_count + len(components)) < log.type_count + len(plain.terms),
        np.append([plain.background[kind] for kind in plain.observed], np.ones(len(components))),
    )


def _without_idle_excitation(fit: Fit, plain: DNSP) -> Fit:
    """Before kinds are known, a member's events in one cause look like self-excitation."""
    baseline, log, count = fit.baseline, fit.log, fit.log.type_count
    owners = np.array([plain.observed.index(edge.child) for edge in plain.excitation], int)
    exciting = baseline.weights * ~baseline.is_routine
    steady = np.bincount(owners, (exciting * baseline.exposures)[~baseline.is_routine], count) / log.duration
    without = np.maximum(fit.rates - baseline.values @ exciting, 0.0) + steady[log.types]
    is_idle = np.bincount(log.types, np.log(fit.rates / without), count) < CROSS_VALIDATED.nats
    weights = baseline.weights.copy()
    weights[:count] += steady * is_idle
    weights[~baseline.is_routine] *= ~is_idle[owners]
    return replace(fit, baseline=replace(baseline, weights=weights)).with_kinds(fit.kinds, steps=10)


def _weighted(plain: DNSP, baseline: Baseline) -> DNSP:
    """The model whose components `_baseline` took, at the weights that they have now."""
    ends = np.cumsum([len(plain.observed), len(plain.terms)])
    background, of_terms, of_edges = np.split(baseline.weights, ends)
    counts = of_edges * baseline.exposures[ends[1] :]
    edges = [e.scaled(w) for e, w, n in zip(plain.excitation, of_edges, counts, strict=True) if n >= LEAST_EVENTS]
    return plain.replace(
        background=dict(zip(plain.observed, background.tolist(), strict=True)),
        terms=merged(term.scaled(max(w, 1e-12)) for term, w in zip(plain.terms, of_terms, strict=True)),
        edges=edges,
        support={part: events for part, events in plain.support.items() if part != "excitation" or edges},
    )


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
        productivity=model.productivity | {node: kind.productivity for node, kind in pairs if search.options.productivity},
    )


def _find(search: SearchBesideParts, log: Log) -> tuple[Fit, DNSP]:
    """The kinds, and the predictable parts as they are beside them."""
    options, bases = search.options, search.routine
    is_forced = options.switch("excitation")  # The routine then holds the excitation between all types.
    plain, problem = search.fit(tuple(bases)), search.parts.training
    # Self-excitation would hide all but the first event of a member's burst, so it joins in afterwards.
    fit = with_births(Fit(log, _baseline(log, plain, problem), FEWEST_TYPES))
    if not fit.kinds:
        return fit, plain
    plain = search.fit((*bases, *self_excitation(search.parts, () if is_forced else search.splits.types)))
    fit = discover(replace(fit, baseline=_baseline(log, plain, problem)), None if options.tops == "auto" else options.tops)
    fit = _sampled(search, fit if is_forced else _without_idle_excitation(fit, plain))
    return fit, _weighted(plain, fit.baseline)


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
    if options.tops == 1 or len(splits.types) < FEWEST_LOG_TYPES or options.hidden_layers not in ("auto", 1, 2):
        return
    log = _log_of(search.parts.training.blocks, splits.types, search.settings.bounds.least_scale)
    fit, plain = _find(search, log)
    if not fit.kinds or options.tops not in ("auto", len(fit.kinds)):
        return
    excited = () if options.switch("excitation") else [edge.child for edge in plain.excitation]
    bases, name = [*search.routine, *self_excitation(search.parts, excited)], "one kind" if len(fit.kinds) == 1 else f"{len(fit.kinds)} kinds"
    model = _with_layer(search, plain, fit, "kind", splits.types)
    if options.hidden_layers != 2:
        yield search.fitted_trial(f"{name} of cause", _with_lead_in(search, model, log), bases, _penalty(fit))
    if options.hidden_layers != 1 and options.tops == "auto" and len(fit.kinds) > 1:
        causes = _log_of_causes(fit)
        upper = _sampled(search, discover(Fit(causes, Baseline.steady(causes), fewest_types=2)))
        if upper.kinds:
            deep = _with_lone_causes(search, _with_layer(search, model, upper, "order", [*model.tops]), upper, [*model.tops])
            penalty = _penalty(fit) + _penalty(upper)
            yield search.fitted_trial(f"{name} of cause, in order", _with_lead_in(search, deep, log), bases, penalty)


def _log_of_causes(fit: Fit) -> Log:
    """The causes as events, with their kinds as types."""
    times = np.concatenate([kind.causes for kind in fit.kinds])
    codes = np.repeat(np.arange(len(fit.kinds)), [len(kind.causes) for kind in fit.kinds])
    order = np.argsort(times)
    return Log(times[order], codes[order], len(fit.kinds), fit.log.duration, fit.log.least_width)


def _with_lone_causes(search: SearchBesideParts, model: DNSP, upper: Fit, nodes: Sequence[str]) -> DNSP:
    """A middle node has no background. So a kind that also occurs outside its order gets a top node for that."""
    rates, edges = dict(model.top_rate), list(model.edges)
    for node, rate in zip(nodes, upper.baseline.weights.tolist(), strict=True):
        if node not in model.tops and rate * upper.log.duration >= FEWEST_CAUSES:
            like, lone = next(edge for edge in edges if edge.child == node), unused_name(search.splits, f"lone {node}")
            rates[lone] = rate / LONE_SIZE
            edges.insert(0, replace(like, parent=lone, p=LONE_SIZE))
    return model.replace(top_rate=rates, edges=edges)


def _with_lead_in(search: SearchBesideParts, model: DNSP, log: Log) -> DNSP:
    """A window must look back over twice the events that a sequence usually spans."""
    longest = sum(max((e.scale for e in model.hidden_edges if (e.child in model.observed) == low), default=0) for low in (True, False))
    events = max(LEAD_IN_EVENTS, math.ceil(2 * longest * len(log.times) / log.duration))
    return model.replace(lead_in=events if search.splits.has_history else 0)
