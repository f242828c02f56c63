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
from nsplightning.training.selection.kinds.discovery import Baseline, Fit, discover
from nsplightning.training.selection.kinds.sampling import edges_of, sampled_fit
from nsplightning.training.selection.kinds.templates import Kind, Log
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


def _with_layer(model: DNSP, kinds: Sequence[Kind], nodes: Sequence[str], children: Sequence[str], *, productive: bool) -> DNSP:
    """With new top nodes, above some types or former top nodes."""
    pairs = list(zip(nodes, kinds, strict=True))
    edges = [edge for node, kind in pairs for edge in edges_of(kind, node, children)]
    rates = model.top_rate | {node: kind.rate for node, kind in pairs}
    return model.replace(
        top_rate={node: rate for node, rate in rates.items() if all(edge.child != node for edge in edges)},
        edges=[*edges, *model.edges],
        productivity=model.productivity | {node: kind.productivity for node, kind in pairs if productive},
    )


def propose_kinds(search: SearchBesideParts) -> Iterator[Trial]:
    """Kinds of cause, and then a second layer if they come in order."""
    splits, options, settings, problem = search.splits, search.options, search.settings, search.parts.training
    if options.tops == 1 or len(splits.types) < FEWEST_LOG_TYPES or options.hidden_layers not in ("auto", 1, 2):
        return
    count, productive = None if options.tops == "auto" else options.tops, bool(options.productivity)
    log = _log_of(problem.blocks, splits.types, settings.bounds.least_scale)
    routine = search.routine
    bases = routine if options.switch("excitation") else [*routine, *self_excitation(search.parts, splits.types)]
    plain = search.fit(tuple(bases))
    fit = discover(Fit(log, _baseline(log, plain, problem), FEWEST_TYPES), count)
    if not fit.kinds:
        return
    if not options.switch("excitation"):
        fit = _without_idle_excitation(fit, plain)
    fit = sampled_fit(fit, settings.sampling, settings.seed, has_productivity=productive)
    if not fit.kinds:
        return
    kinds = sorted(fit.kinds, key=lambda kind: -kind.rate * kind.sizes.sum())
    nodes = [unused_name(splits, f"kind{i + 1}") for i in range(len(kinds))]
    model = _with_layer(_weighted(plain, fit.baseline), kinds, nodes, splits.types, productive=productive)
    if not options.switch("excitation"):
        bases = [*routine, *self_excitation(search.parts, [edge.child for edge in model.excitation])]
    name, penalty = f"{len(kinds)} kinds of cause", _penalty(fit)
    model = _with_lead_in(search, model, log)
    yield search.fitted_trial(name, model, bases, penalty)

    times = np.concatenate([kind.causes for kind in kinds])
    order, codes = np.argsort(times), np.repeat(np.arange(len(kinds)), [len(kind.causes) for kind in kinds])
    causes = Log(times[order], codes[order], len(kinds), log.duration, log.least_width)
    if len(kinds) < 2:
        return
    upper = discover(Fit(causes, Baseline.steady(causes), 2))
    if upper.kinds:
        upper = sampled_fit(upper, settings.sampling, settings.seed, has_productivity=productive)
    if upper.kinds:
        print(upper.baseline.weights*log.duration)
        tops = [unused_name(splits, f"order{i + 1}") for i in range(len(upper.kinds))]
        deep = _with_layer(model, upper.kinds, tops, nodes, productive=productive)
        yield search.fitted_trial(f"{name}, in order", _with_lead_in(search, deep, log), bases, penalty + _penalty(upper))


def _with_lead_in(search: SearchBesideParts, model: DNSP, log: Log) -> DNSP:
    """A window must look back over twice the events that a sequence usually spans."""
    longest = sum(max((e.scale for e in model.hidden_edges if (e.child in model.observed) == low), default=0) for low in (True, False))
    events = max(LEAD_IN_EVENTS, math.ceil(2 * longest * len(log.times) / log.duration))
    return model.replace(lead_in=events if search.splits.has_history else 0)
