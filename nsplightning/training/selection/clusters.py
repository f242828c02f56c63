"""Hidden causes of clusters as candidates, beside the predictable parts."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from nsplightning.events import EventSequence, volume_of
from nsplightning.inference.encoding import encode
from nsplightning.model import DNSP
from nsplightning.training.population import acting_the_other_way
from nsplightning.training.selection.concave import Basis
from nsplightning.training.selection.hidden import (
    HOPELESS_NATS_PER_EVENT,
    SearchBesideParts,
    Trial,
    name_acting,
)
from nsplightning.training.start import (
    LAYER_RATIO,
    PRODUCTIVITY,
    SPREAD_RATIO,
    Clustering,
    layered_start,
    per_type_start,
)

LEAD_IN_EVENTS = 200  # enough for a cluster that is under way when a window opens
BURST_EVENTS = (6, 12, 24, 48, 96, 192)
BURST_EXCESS_NATS = 5.0  # over the most surprising run that chance gives, so one log in 150 has a false one
LARGER = 3.0  # In space, clusters beside triggering start so many times as large, slow and wide as without.
MOST_TYPES_WITH_TOPS = 25  # Each top node slows the filter.


def _trial(
    search: SearchBesideParts, name: str, bases: Sequence[Basis], clustering: Clustering, layers: int = 1
) -> Trial:
    if search.options.hidden_layers != "auto":
        layers = search.options.hidden_layers
    layered = layered_start(search.splits, search.options, layers, clustering)
    return search.trial(name, _beside(search, bases, layered, clustering.share), bases)


def _beside(search: SearchBesideParts, bases: Sequence[Basis], layered: DNSP, share: float) -> DNSP:
    """The bases' own fit, which leaves a share of the events to some hidden layers."""
    plain = search.fit(tuple(bases))
    return plain.replace(
        top_rate=layered.top_rate,
        edges=[*layered.edges, *(edge.scaled(1 - share) for edge in plain.edges)],
        background={kind: rate * (1 - share) for kind, rate in plain.background.items()},
        terms=[term.scaled(1 - share) for term in plain.terms],
        productivity=dict.fromkeys(layered.top_rate, PRODUCTIVITY) if search.options.productivity else None,
        lead_in=LEAD_IN_EVENTS if search.splits.has_history else 0,
    )


def _usual(search: SearchBesideParts, share: float) -> Clustering:
    return Clustering.usual(replace(search.splits, train=search.trained), share)


def propose_small(search: SearchBesideParts) -> Iterator[Trial]:
    yield _trial(search, "small clusters", search.routine, _usual(search, 0.6))


def propose_large(search: SearchBesideParts) -> Iterator[Trial]:
    if bursts := find_bursts(search.fit(tuple(search.routine)), search.trained, search.parts.scales.shortest):
        yield _trial(search, "large clusters", search.routine, bursts)


def propose_beside_triggering(search: SearchBesideParts) -> Iterator[Trial]:
    """Triggering explains small clusters, so these start large."""
    plain, usual = search.tried[0], _usual(search, 0.25)
    if search.routine == plain.bases:
        return
    if search.splits.spatial:
        clustering = Clustering(usual.size * LARGER, usual.scale * LARGER, 0.1, usual.spread * LARGER)
    else:
        clustering = find_bursts(plain.model, search.trained, search.parts.scales.shortest) or usual
    yield _trial(search, "clusters beside triggering", plain.bases, clustering)


def propose_by_type(search: SearchBesideParts) -> Iterator[Trial]:
    """The best clusters so far, if they came close, with a top node for each type."""
    splits, best = search.splits, max(_clusters(search), key=lambda trial: trial.score.penalised)
    lag = (search.chosen.score.penalised - best.score.penalised) / search.events
    has_one_node = len(best.model.hidden) == 1
    if has_one_node and lag < HOPELESS_NATS_PER_EVENT / 2 and 1 < len(splits.types) <= MOST_TYPES_WITH_TOPS:
        learned = _clustering_of(search, best.model)
        start = _beside(search, best.bases, per_type_start(splits, search.options, learned), learned.share)
        yield search.trial(f"{best.name}, by type", start, best.bases)


def propose_other_action(search: SearchBesideParts) -> Iterator[Trial]:
    """The leading clusters, with the population multiplying their children in place of their causes."""
    leader = search.chosen
    if leader.model.hidden and leader.model.population:
        start = acting_the_other_way(leader.model)
        yield search.trial(name_acting(leader.name, start), start, leader.bases)


def propose_two_layers(search: SearchBesideParts) -> Iterator[Trial]:
    """Only if one layer leads. Triggering may be the second in disguise, so it is left out at first."""
    leader = search.chosen
    if (
        search.options.hidden_layers != "auto"
        or not leader.model.hidden
        or leader.is_final
        or _is_by_type(leader)
    ):
        return
    untriggered = [
        trial for trial in _clusters(search) if trial.bases == search.routine and not _is_by_type(trial)
    ]
    shallow = [max(untriggered, key=lambda trial: trial.score.penalised)]
    if shallow[0] is not leader and not search.splits.spatial:  # A trial costs far more in space.
        shallow.append(leader)
    for trial in shallow:
        if search.chosen is leader:
            size, scale, share, spread = _clustering_of(search, trial.model)
            finer = Clustering(size, scale / math.sqrt(LAYER_RATIO), share, spread / math.sqrt(SPREAD_RATIO))
            yield _trial(search, f"{trial.name}, in two layers", trial.bases, finer, layers=2)


def _clusters(search: SearchBesideParts) -> list[Trial]:
    return [trial for trial in search.tried[1:] if not trial.is_final]


def _is_by_type(trial: Trial) -> bool:
    return any(edge.tie for edge in trial.model.hidden_edges)


def _clustering_of(search: SearchBesideParts, model: DNSP) -> Clustering:
    edges, rates = model.hidden_edges, model.steady_rates()
    sizes, lengths = [edge.p for edge in edges], [(edge.scale, edge.spread or 1.0) for edge in edges]
    scale, spread = np.exp(np.average(np.log(lengths), axis=0, weights=sizes)).tolist()
    caused = sum(rates[edge.parent] * edge.p for edge in edges if edge.child in model.observed)
    share = caused * volume_of(search.trained) / sum(map(len, search.trained))
    return Clustering(sum(sizes), scale, float(np.clip(share, 1e-4, 0.95)), spread if model.spatial else 0.0)


def find_bursts(model: DNSP, windows: Sequence[EventSequence], shortest: float) -> Clustering | None:
    """Runs of events that come far too fast for a model with no hidden node, summed up as clusters."""
    bursts, events = [], sum(map(len, windows))
    for window in windows:
        encoded = encode(model, window)
        clock = encoded.integrals[:-1].cumsum() + sum(model.background.values()) * encoded.times
        peaks = []
        for size in (size for size in BURST_EVENTS if size < len(clock)):
            expected = np.clip(clock[size:] - clock[:-size], 1e-9, size)
            surprise = size * np.log(size / expected) - (size - expected)
            clear = np.flatnonzero(surprise > math.log(events) + BURST_EXCESS_NATS)
            peaks += [(surprise[i], i, size, expected[i]) for i in clear]
        taken = np.zeros(len(clock), bool)
        for _, first, size, usual in sorted(peaks, reverse=True):
            if not taken[max(first - size, 0) : first + 2 * size].any():
                taken[first : first + size + 1] = True
                bursts.append((size - usual, encoded.times[first + size] - encoded.times[first]))
    if not bursts:
        return None
    size, duration = np.median(bursts, axis=0)
    return Clustering(size, max(duration / 2, shortest), min(len(bursts) * size / events, 0.8))
