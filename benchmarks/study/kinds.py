"""Kinds of cause: how well they are recovered beside convolutive NMF, and whether false ones are claimed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from benchmarks.logs import sequence_model
from benchmarks.study.cells import table
from benchmarks.study.convolutive_nmf import Found, convolutive_nmf
from benchmarks.study.jobs import SEEDS, Outcome, Section, Study, repeated
from nsplightning import DNSP, Edge, EventSequence, decluster, fit, log_evidence, sample_posterior
from nsplightning.numerics.arrays import Floats

LOGS, SECONDS = 10, 120.0
CONDITIONS: dict[str, tuple[str, dict[str, Any]]] = {
    "usual": ("The usual log", {}),
    "background_4": ("4 times the background", {"background": 0.6}),
    "background_12": ("12 times the background", {"background": 1.8}),
    "jitter_3": ("3 times the jitter", {"width": 0.06}),
    "jitter_8": ("8 times the jitter", {"width": 0.16}),
    "overlap_4": ("4 times as many causes", {"rate": 0.8}),
    "overlap_10": ("10 times as many causes", {"rate": 2.0}),
}
# Clusters are tried after the kinds, and cannot change whether those are claimed.
KINDS_ALONE: dict[str, Any] = {"steps": 0, "learning": {"trial_steps": 1}}


def kinds_of(model: DNSP, causes: dict[str, Floats]) -> list[Found]:
    """The hidden nodes with normal delays to observed types, each type by its largest edge."""
    edges = sorted((e for e in model.hidden_edges if e.kernel == "normal"), key=lambda edge: edge.p)
    nodes = dict.fromkeys(edge.parent for edge in edges if edge.child in model.observed)
    return [Found({e.child: e.scale for e in edges if e.parent == node}, causes[node]) for node in nodes]


def found_by(model: DNSP, log: EventSequence) -> list[Found]:
    """With the times that `explain` gives the causes of two events or more."""
    if not model.hidden:
        return []
    clusters = decluster(sample_posterior(model, log, 24, burn_in=20, thin=2)).clusters.query("events > 1")
    return kinds_of(
        model, {node: clusters["time"][clusters["node"] == node].to_numpy() for node in model.hidden}
    )


def recovery(found: Sequence[Found], truth: Sequence[Found], width: float) -> list[float]:
    """Means over the true kinds, each with its own match or none.

    They are the members' Jaccard index, the delays' correlation, the share of the causes found within
    two widths, and the share of those found that are true. A kind's times may all be shifted.
    """

    def scores(true: Found, kind: Found) -> list[float]:
        shared = [name for name in true.delays if name in kind.delays]
        if len(shared) < 3 or not len(kind.causes):
            return [0.0] * 4
        theirs, ours = (np.array([side.delays[name] for name in shared]) for side in (true, kind))
        is_near = np.abs(kind.causes + np.median(ours - theirs) - true.causes[:, None]) <= 2 * width
        overlap = len(shared) / len({*true.delays, *kind.delays})
        return [
            overlap,
            np.corrcoef(theirs, ours)[0, 1],
            is_near.any(axis=1).mean(),
            is_near.any(axis=0).mean(),
        ]

    pairs = np.reshape([scores(true, kind) for true in truth for kind in found], (len(truth), len(found), 4))
    return (pairs[linear_sum_assignment(-pairs.sum(axis=2))].sum(axis=0) / len(truth)).tolist()


def _simulated(true: DNSP, length: float, seed: int) -> tuple[EventSequence, list[Found], float]:
    """A log, its kinds with the causes whose sequences it holds whole, and their width."""
    log, hidden = true.simulate_with_hidden(length, seed=seed)
    last = length - max(edge.scale for edge in true.edges)
    truth = kinds_of(true, {node: times[times < last] for node, times in hidden.items()})
    return log, truth, true.edges[0].scale / true.edges[0].k


def _compare(seed: int, study: Study, outcome: Outcome) -> None:
    for name, (_, changes) in CONDITIONS.items():
        log, truth, width = _simulated(sequence_model(seed, **changes), SECONDS, seed)
        found = found_by(fit(log, **KINDS_ALONE), log)
        outcome.scores[name] = {
            "is_right": len(found) == len(truth),
            "model": recovery(found, truth, width),
            "nmf": recovery_by_nmf(log, truth, width, seed),
        }


def recovery_by_nmf(log: EventSequence, truth: Sequence[Found], width: float, seed: int) -> list[float]:
    """It is told the number of kinds, their width, and that they last under 0.8 s."""
    return recovery(convolutive_nmf(log, len(truth), 0.8 + 8 * width, width, seed), truth, width)


def kinds_against_nmf(study: Study) -> str:
    def cells(name: str) -> list[str]:
        seeds = [seed[name] for seed in study.repeats("kinds_nmf")]
        means = (np.mean([seed[method] for seed in seeds], axis=0) for method in ("model", "nmf"))
        pairs = [f"{ours:.2f}, {theirs:.2f}" for ours, theirs in zip(*means, strict=True)]
        return [f"{sum(seed['is_right'] for seed in seeds)} of {len(seeds)}", *pairs]

    headers = ["Log", "Right number", "Members' Jaccard", "Delays' r", "Causes found", "Found ones true"]
    return table(headers, [[label, *cells(name)] for name, (label, _) in CONDITIONS.items()])


def _varied(seed: int) -> tuple[DNSP, float]:
    """A model of random size in a random unit of time, and the length of a log."""
    rng = np.random.default_rng([seed, 1])
    types, unit = int(rng.integers(30, 101)), 10 ** rng.uniform(-3, 3)
    members, kinds = int(rng.integers(15, types // 2 + 1)), int(rng.integers(2, 6))
    return sequence_model(seed, types=types, kinds=kinds, members=members).in_unit(unit), rng.uniform(
        85, 200
    ) / unit


def _recover(seed: int, study: Study, outcome: Outcome) -> None:
    true, length = _varied(seed)
    log, truth, width = _simulated(true, length, seed)
    model, later = fit(log, **KINDS_ALONE), true.simulate(length / 2, seed=LOGS + seed)
    found = found_by(model, log)
    loss = (log_evidence(true, later, 512) - log_evidence(model, later, 512)) / len(later)
    outcome.scores["recovery"] = [len(found) == len(truth), *recovery(found, truth, width)[:3], loss]
    for name, without_kinds in {"shifted": _shifted(seed), "hawkes": _hawkes(seed)}.items():
        outcome.scores[name] = any(
            edge.kernel == "normal" for edge in fit(without_kinds, **KINDS_ALONE).edges
        )


def _shifted(seed: int) -> EventSequence:
    """A log of kinds, with each type's events moved round it by a time of their own."""
    true, length = _varied(seed)
    log, shifts = (
        true.simulate(length, seed=seed),
        np.random.default_rng(seed).uniform(0, length, len(true.observed)),
    )
    times = (log.times + shifts[log.type_indices(true.observed)]) % length
    return EventSequence(np.sort(times), log.types[np.argsort(times)], length)


def _hawkes(seed: int) -> EventSequence:
    """Some 4,000 events. Each type triggers up to four others, in some logs after a peaked delay."""
    rng = np.random.default_rng([seed, 2])
    names, k = [f"n{i}" for i in range(rng.integers(8, 61))], rng.choice([1.0, 1.0, 2.5])
    edges = [
        Edge(parent, str(child), rng.uniform(0.1, 0.5), k, 10 ** rng.uniform(-2, -0.5))
        for parent in names
        for child in rng.choice(names, rng.integers(1, 5), replace=False)
    ]
    model = DNSP(names, {}, edges, dict.fromkeys(names, 8 / len(names)))
    model = model.replace(edges=[edge.scaled(min(0.7 / model.branching_ratio, 1)) for edge in edges])
    return model.simulate(4000 / sum(model.mean_rates().values()), seed=seed)


def kinds_recovered(study: Study) -> str:
    def claims(name: str) -> str:
        return f"{sum(seed[name] for seed in seeds)} of {len(seeds)}"

    seeds = study.repeats("kinds_varied")
    right, *columns = np.transpose([seed["recovery"] for seed in seeds])
    labels = ("Members' Jaccard index", "Delays' correlation", "Causes found within two widths")
    rows = [["The right number of kinds", f"{right.sum():.0f} of {len(seeds)}"]]
    for label, values in zip((*labels, "Nats an event behind the true model"), columns, strict=True):
        rows.append([label, f"{values.mean():.3f} ({values.min():.3f} to {values.max():.3f})"])
    rows.append(["Kinds claimed with each type shifted by its own time", claims("shifted")])
    rows.append(["Kinds claimed in a multivariate Hawkes log", claims("hawkes")])
    return table(["Result", "Mean and range"], rows)


SECTION = Section(
    "kinds",
    [
        *repeated("kinds_varied", LOGS, 20, _recover),
        *repeated("kinds_nmf", len(SEEDS), 135, _compare, first=0),
    ],
    [kinds_recovered, kinds_against_nmf],
)
