"""Choosing the hidden layers, by short trainings and a penalised likelihood.

Rare incidents may all miss the validation windows, so the likelihood is that of the training windows too.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nsplightning.events import EventSequence, Splits, as_sequences, cut_to_length, volume_of
from nsplightning.inference.declustering.families import HIDDEN, draw_families
from nsplightning.inference.declustering.triggers import Triggers
from nsplightning.inference.encoding import encode
from nsplightning.inference.filtering.evidence import evidence_terms
from nsplightning.inference.hidden.graph import graph_of
from nsplightning.inference.hidden.state import row_order
from nsplightning.inference.mcmc.posterior import sample_posterior
from nsplightning.model import DNSP
from nsplightning.numerics.arrays import Floats
from nsplightning.numerics.parallel import thread_map
from nsplightning.numerics.random import new_rng
from nsplightning.training.batches import BatchSchedule
from nsplightning.training.chains import Chains
from nsplightning.training.learner import Learner
from nsplightning.training.process import Bounds, LearnableDNSP, hidden_parameters
from nsplightning.training.selection.concave import Basis, Problem
from nsplightning.training.selection.depth import LEAST_GAIN
from nsplightning.training.selection.predictable import PredictableSearch, latest
from nsplightning.training.selection.pruning import without_idle_edges
from nsplightning.training.selection.spacetime import SpaceTimeSearch
from nsplightning.training.settings import Learning, Sampling, Shape
from nsplightning.training.start import LAYER_RATIO, Clustering, layered_start, per_type_start

LEAD_IN = 200
HOPELESS = 0.03  # A trial that lags by so many nats an event after a quarter of its steps ends there.
PRODUCTIVITY = 2.0
MOST_OWN_TOPS = 25
BURST_SIZES = (6, 12, 24, 48, 96, 192)


class Start(NamedTuple):
    """Hidden layers to try beside a model that has none."""

    name: str
    plain: DNSP
    bases: Sequence[Basis]  # that `plain` was fitted with
    clustering: Clustering | None = None
    layers: int = 0
    per_type: bool = False


class Candidate(NamedTuple):
    start: Start
    model: DNSP
    log_likelihood: float
    penalty: float
    validation: float  # the part of the log-likelihood that is of events it was not trained on

    @property
    def merit(self) -> float:
        return self.log_likelihood - self.penalty


def find_bursts(model: DNSP, windows: Sequence[EventSequence], shortest: float) -> Clustering | None:
    """Runs of events that come far too fast for a model with no hidden node, summed up as clusters."""
    found, events = [], sum(map(len, windows))
    for window in windows:
        encoded = encode(model, window)
        clock = encoded.integrals[:-1].cumsum() + sum(model.background.values()) * encoded.times
        peaks = []
        for size in (size for size in BURST_SIZES if size < len(clock)):
            expected = np.clip(clock[size:] - clock[:-size], 1e-9, size)
            surprise = size * np.log(size / expected) - (size - expected)
            peaks += [
                (surprise[i], i, size, expected[i]) for i in np.flatnonzero(surprise > math.log(events) + 5)
            ]
        taken = np.zeros(len(clock), bool)
        for _, first, size, usual in sorted(peaks, reverse=True):
            if not taken[max(first - size, 0) : first + 2 * size].any():
                taken[first : first + size + 1] = True
                found.append((size - usual, encoded.times[first + size] - encoded.times[first]))
    if not found:
        return None
    size, duration = np.median(found, axis=0)
    return Clustering(size, max(duration / 2, shortest), min(len(found) * size / events, 0.8))


class HiddenSearch:
    """Tries hidden layers beside the routine, with and without the triggering that was chosen.

    Attributes:
        tried: The first is the model with no hidden node.
    """

    trial_events = 60_000

    def __init__(
        self,
        search: PredictableSearch | SpaceTimeSearch,
        bounds: Bounds,
        learning: Learning,
        sampling: Sampling,
        seed: int,
    ) -> None:
        self.search, self.bounds = search, bounds
        self.learning, self.sampling, self.seed = learning, sampling, seed
        splits, shape = search.splits, search.shape
        self.trained = cut_to_length(latest(splits.train, self.trial_events), learning.longest)
        self.scored = (
            [*self.trained, *latest(splits.val, self.trial_events // 4)] if splits.val else self.trained
        )
        self.events = sum(map(len, self.scored))
        plain = search.training.fit(search.chosen)
        self.tried = [self._judge(Start("no hidden causes", plain, search.chosen), plain)]
        self._best_early = -math.inf
        if shape.hidden_layers != 0:
            self._explore(splits, shape)

    def _explore(self, splits: Splits, shape: Shape) -> None:
        chosen, plain = self.search.chosen, self.tried[0].model
        forced = {"excitation": shape.forces_excitation, "renewals": shape.renewal is True}
        routine = [basis for basis in chosen if forced.get(basis.part, True)]
        calm = plain if routine == chosen else self.search.training.fit(routine)
        layers = 1 if shape.hidden_layers == "auto" else shape.hidden_layers
        starts = [Start("small clusters", calm, routine, Clustering.usual(splits, 0.6), layers)]
        if bursts := find_bursts(calm, self.trained, self.search.shapes.shortest):
            starts.append(Start("large clusters", calm, routine, bursts, layers))
        if routine != chosen:
            clustering = find_bursts(plain, self.trained, self.search.shapes.shortest) or Clustering.usual(
                splits, 0.25
            )
            starts.append(Start("clusters beside triggering", plain, chosen, clustering, layers))
        for start in starts:
            self._try(start)
        best = max(self.tried[1:], key=lambda candidate: candidate.merit)
        name, is_close = best.start.name, shape.hidden_layers != "auto" or self._lag(best) < HOPELESS / 2
        learned = self._clustering_of(best.model)
        if is_close and layers == shape.tops == 1 < len(splits.types) <= MOST_OWN_TOPS:
            self._try(best.start._replace(name=f"{name}, by type", clustering=learned, per_type=True))
        if shape.hidden_layers == "auto" and self._lag(best) == 0:
            # Triggering within clusters may be a second layer in disguise, so that is tried without it first.
            calmest = max(
                (one for one in self.tried[1 : 1 + len(starts)] if one.start.bases == routine),
                key=lambda one: one.merit,
            )
            for base in (calmest,) if calmest is best else (calmest, best):
                if self._lag(best) == 0:
                    learned = self._clustering_of(base.model)
                    finer = learned._replace(scale=learned.scale / math.sqrt(LAYER_RATIO))
                    self._try(
                        base.start._replace(
                            name=f"{base.start.name}, in two layers", clustering=finer, layers=2
                        )
                    )

    def _clustering_of(self, model: DNSP) -> Clustering:
        sizes, rates = [edge.p for edge in model.hidden_edges], model.steady_rates()
        scale = np.exp(np.average(np.log([edge.scale for edge in model.hidden_edges]), weights=sizes))
        caused = sum(
            rates[edge.parent] * edge.p for edge in model.hidden_edges if edge.child in model.observed
        )
        share = caused * volume_of(self.trained) / sum(map(len, self.trained))
        return Clustering(sum(sizes), float(scale), float(np.clip(share, 1e-4, 0.95)))

    def _try(self, start: Start) -> None:
        splits, shape = self.search.splits, self.search.shape
        plain, clustering = start.plain, start.clustering
        assert clustering is not None
        shape = replace(shape, gamma=shape.has_gamma(splits))
        if start.per_type:
            layered = per_type_start(splits, shape, clustering)
        else:
            layered = layered_start(splits, shape, start.layers, clustering)
        left = 1 - clustering.share
        first = plain.replace(
            top_rate=layered.top_rate,
            edges=[*layered.edges, *(replace(edge, p=edge.p * left) for edge in plain.edges)],
            background={kind: rate * left for kind, rate in plain.background.items()},
            terms=[term.scaled(left) for term in plain.terms],
            productivity=dict.fromkeys(layered.top_rate, PRODUCTIVITY) if shape.productivity else None,
            lead_in=LEAD_IN * splits.has_history,
        )
        schedule = BatchSchedule(self.trained, self.learning, self.seed)
        chains = Chains(self.sampling, self.seed)
        process = LearnableDNSP(first, self.bounds)
        process.project()
        learner = Learner(process, [], schedule, self.learning, chains)
        first_steps, label = -(-self.learning.trial_steps // 4), f"Trying {start.name}"
        if start.layers == 1 and shape.hidden_layers == "auto":  # A second layer starts far from its optimum.
            learner.run(first_steps, label)
            if self._is_hopeless(early := self._judge(start, learner.model())):
                return self.tried.append(early)
        learner.run(self.learning.trial_steps - learner.step, label)
        self.tried.append(self._judge(start, learner.model()))

    def _is_hopeless(self, early: Candidate) -> bool:
        """The model with no hidden node is at its optimum already, so its lead counts for less."""
        self._best_early, margin = max(self._best_early, early.merit), HOPELESS * self.events
        return not early.merit > max(self._best_early, self.tried[0].merit - 2 * margin) - margin

    def _lag(self, candidate: Candidate) -> float:
        """How far it is behind the best so far, in nats an event."""
        return (max(other.merit for other in self.tried) - candidate.merit) / self.events

    def _judge(self, start: Start, model: DNSP) -> Candidate:
        """Bases pay what cross-validation says that they overfit, and hidden parameters Schwarz's penalty.

        Triggering beside hidden layers pays it too, as for a size and a scale. It would else win on noise.
        """
        runs = evidence_terms(model, self.scored, 2 * self.learning.particles, self.seed)
        totals = [
            terms[np.searchsorted(window.times, window.origin, side="right") :].sum()
            for window, (terms, _) in zip(self.scored, runs, strict=True)
        ]
        parameters = hidden_parameters(model)
        parameters += 2 * bool(model.hidden) * (bool(model.excitation) + bool(model.renewals))
        depth = len(model.hidden) > len(model.tops)
        penalty = parameters * math.log(self.events) / 2 + depth * LEAST_GAIN * self.events
        # Clusters that a fit leaves unexplained pass for its overfitting, so the richest fit sets the limit.
        optimism = (
            min(self.search.problem.score(bases).optimism for bases in (start.bases, self.search.chosen))
            / 2
            * min(self.events / sum(map(len, self.search.splits.train)), 1)
        )
        return Candidate(
            start, model, float(sum(totals)), penalty + optimism, sum(totals[len(self.trained) :])
        )

    def is_kept(self, candidate: Candidate) -> bool:
        return candidate.merit > self.tried[0].merit

    @property
    def best_hidden(self) -> Candidate | None:
        """It keeps the score and the penalty of all its edges, since the data chose those that stay."""
        best = max(self.tried[1:], key=lambda one: (self.is_kept(one), one.merit), default=None)
        if best is None or self.search.shape.hidden_layers != "auto":
            return best
        return best._replace(model=without_idle_edges(best.model, self.scored))


def beside_hidden(
    model: DNSP, training: Problem, bases: Sequence[Basis], learning: Learning, sampling: Sampling, seed: int
) -> DNSP:
    """The model's hidden layers, with the bases fitted to the events that those leave them."""

    def left_over(window: EventSequence) -> Floats:
        order, rng = row_order(encode(model, window)), new_rng(seed, window.rng_key)
        samples = sample_posterior(model, window, 4, seed, burn_in=sampling.burn_in, thin=2).samples
        graph, none = graph_of(model, window.region), Triggers.none(len(order))
        causes = np.array([draw_families(graph, sample, order, none, 0, rng)[1] for sample in samples])
        return (causes != HIDDEN).mean(axis=0)[len(order) - len(window) :]

    pieces = as_sequences(cut_to_length(training.blocks, learning.longest))
    shares = np.concatenate(thread_map(left_over, pieces, "Refitting the routine"))

    def reshaped(basis: Basis) -> Basis:
        """A shared shape would keep a bump where an incident was."""
        pooled = Problem(training.frame, training.blocks, pooled=True)
        return replace(basis, shapes=pooled.fit(basis.pooled_from, shares).cycles)

    plain = training.fit([reshaped(basis) if basis.pooled_from else basis for basis in bases], shares)
    hidden = {key: getattr(model, key) for key in ("top_rate", "productivity", "lead_in")}
    return plain.replace(edges=[*model.hidden_edges, *plain.edges], **hidden)
