"""The search over hidden layers. A proposal is a trial: a model after a short training, with its score."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from nsplightning.events import EventSequence, Splits, as_sequences, cut_to_length
from nsplightning.inference.declustering.families import HIDDEN, draw_families
from nsplightning.inference.declustering.triggers import Triggers
from nsplightning.inference.encoding import encode
from nsplightning.inference.filtering.evidence import evidence_terms
from nsplightning.inference.filtering.sizing import lead_of_adf, quick_terms
from nsplightning.inference.hidden.graph import graph_of
from nsplightning.inference.hidden.state import row_order
from nsplightning.inference.mcmc.posterior import sample_posterior
from nsplightning.model import DNSP, Edge
from nsplightning.numerics.arrays import Floats
from nsplightning.numerics.parallel import thread_map
from nsplightning.numerics.random import new_rng
from nsplightning.training.batches import BatchSchedule
from nsplightning.training.chains import Chains
from nsplightning.training.held_out import split_terms, thinned
from nsplightning.training.learner import Learner
from nsplightning.training.process import Bounds, LearnableDNSP, hidden_parameters
from nsplightning.training.selection.concave import Basis, Problem
from nsplightning.training.selection.patterns import pattern_steps
from nsplightning.training.selection.predictable import PredictableSearch, latest
from nsplightning.training.selection.progress import Progress
from nsplightning.training.selection.search import Candidate, Score, Search
from nsplightning.training.settings import Learning, ModelOptions, Sampling

DEPTH_NAMES = ("no hidden causes", "one hidden layer", "two hidden layers")
TRIAL_EVENTS, TRIAL_EVENTS_IN_SPACE = 60_000, 10_000  # the latest, to bound a trial's time
TRIAL_POINT_SHARE = 0.75  # of a pattern, which leaves enough points to judge by
DEPTH_NATS_PER_EVENT = 0.002  # A second layer slows every prediction, so it must gain enough to notice.
HOPELESS_NATS_PER_EVENT = 0.03  # A trial that lags so far after a quarter of its steps does not catch up.
# A trial that `Progress` watches and averages can afford noise. Its steps start longer, and shrink sooner.
WATCHED_RATE_FACTOR, WATCHED_DECAY_DIVISOR = 3.0, 7


class Trial(NamedTuple):
    name: str
    model: DNSP
    score: Score
    bases: Sequence[Basis] = ()  # that its predictable parts were fitted with
    is_final: bool = False  # whether it has been fitted to all training events, and needs no more steps
    ends_search: bool = False  # whether no later candidate could match it


class Estimate(NamedTuple):
    """ADF's score, with a correction in nats: what the particles gain on it, judging by a sample."""

    score: Score
    correction: float


class TrialSettings(NamedTuple):
    """How trials are trained."""

    bounds: Bounds
    learning: Learning
    sampling: Sampling
    seed: int


def by_point(terms: Floats) -> Floats:
    """`held_out_terms`, with the expected number of points shared among those that came."""
    return terms[:-1] + terms[-1] / (len(terms) - 1) if len(terms) > 1 else terms


def name_acting(name: str, model: DNSP) -> str:
    """A trial's name, with what its population multiplies."""
    follows = model.population and model.population.acts_on == "causes"
    return f"{name}, {'more frequent' if follows else 'larger'} where the population is dense"


class HiddenSearch(Search[Trial]):
    """Trains on some windows, and scores on others that it has held out, or on a pattern's held-out points.

    Attributes:
        events: How many a trial is scored on.
        tried: Every trial, in order.
    """

    def __init__(self, splits: Splits, options: ModelOptions, settings: TrialSettings) -> None:
        self.splits, self.options, self.settings = splits, options, settings
        self.trained, self.scored = self._windows()
        self.events, self.tried, self.verdicts = max(sum(map(len, self.scored)), 1), list[Trial](), []

    def _windows(self) -> tuple[list[EventSequence], list[EventSequence]]:
        train, fifth = self.splits.train, max(len(self.splits.train) // 5, 1)
        if self.splits.timed:
            return (train, self.splits.val) if self.splits.val else (train[:-fifth] or train, train[-fifth:])
        rng = np.random.default_rng([self.settings.seed, len(train)])
        dealt: list[Any] = [(pattern, rng.random(len(pattern)) < TRIAL_POINT_SHARE) for pattern in train]
        return [whole.select(kept) for whole, kept in dealt], [whole.select(~kept) for whole, kept in dealt]

    def learner(self, start: DNSP, settings: TrialSettings | None = None) -> Learner:
        bounds, learning, sampling, seed = settings or self.settings
        process = LearnableDNSP(start, bounds)
        process.project()
        return Learner(
            process, [], BatchSchedule(self.trained, learning, seed), learning, Chains(sampling, seed)
        )

    def trial(self, name: str, start: DNSP, *, until: Callable[[Learner], bool] | None = None) -> Trial:
        (_, learning, _, seed), share = self.settings, 1.0 if self.splits.timed else TRIAL_POINT_SHARE
        learner = self.learner(thinned(start, share))
        if start.hidden and self.splits.timed:
            learner.run(learning.trial_steps, f"Trying {name}", until)
        elif start.hidden:
            learner.settle(pattern_steps(start, learning.trial_steps), f"Trying {name}", until)
        model = thinned(learner.model(), 1 / share)
        if self.splits.timed:
            runs = quick_terms(model, self.scored, learning.particles, seed, learning.adf_tolerance)
            terms = [row for row, _ in runs]
        else:
            held = replace(self.splits, train=self.trained, val=self.scored, shares=(share, 1 - share, 0.0))
            terms = list(map(by_point, split_terms(model, held, "val", seed)))
        return self.keep(Trial(name, model, Score(np.concatenate(terms), penalty=self.depth_penalty(model))))

    def keep(self, trial: Trial) -> Trial:
        """The first trial is the one to beat."""
        if not self.tried:
            self.chosen = trial
        self.tried.append(trial)
        return trial

    def depth_penalty(self, model: DNSP) -> float:
        return DEPTH_NATS_PER_EVENT * self.events if len(model.hidden) > len(model.tops) else 0.0

    def score(self, proposal: Trial) -> Score:
        return proposal.score

    def switch(self, candidate: Candidate) -> bool | None:
        if self.chosen.ends_search or self.options.hidden_layers == 0:
            return False
        return True if self._takes_any_layers else None

    @property
    def _takes_any_layers(self) -> bool:
        """If the user asks for hidden layers, the first trial that has them need not beat the one without."""
        is_asked = self.options.hidden_layers != "auto" or self.options.top_count > 1
        return is_asked and not self.chosen.model.hidden

    def record(self) -> list[dict[str, Any]]:
        """Each trial in nats an event. Its penalty includes the margin that it needed."""
        rows, margins = [], {verdict.proposal.name: verdict.required for verdict in self.verdicts}
        for name, _, score, *_ in self.tried:
            likelihood, penalty = float(score.terms.sum()), score.penalty + margins.get(name, 0.0)
            leads = name in margins and likelihood - penalty > self.chosen.score.penalised
            if leads and self.splits.timed:
                name += ", but worse on later events"
            rows.append(
                {"name": name, "log_likelihood": likelihood / self.events, "penalty": penalty / self.events}
            )
        return rows


class SearchBesideParts(HiddenSearch):
    """Tries hidden layers beside predictable parts. The first trial has those alone.

    Rare incidents may all miss the validation windows, so the training windows are scored too.

    Attributes:
        routine: The chosen bases, without any triggering that the user has not asked for.
        fit: From a tuple of bases, the model that they make alone.
    """

    def __init__(self, parts: PredictableSearch, settings: TrialSettings) -> None:
        super().__init__(parts.splits, parts.options, settings)
        switches = {
            "excitation": parts.options.switch("excitation"),
            "renewals": parts.options.switch("renewal"),
        }
        self.routine = [basis for basis in parts.chosen if switches.get(basis.part, True)]
        self.parts, self.fit, self._best_early = parts, cache(parts.training.fit), -math.inf
        plain, self._charges_in_full = self.fit(tuple(parts.chosen)), False
        score = self.judge(plain, parts.chosen)
        if self.splits.spatial and self.options.hidden_layers != 0:
            # A trial tunes hundreds of weights again, to the events that the map was drawn from. That gains
            # much with no hidden layer too.
            (learner := self.learner(plain)).run(settings.learning.trial_steps, f"Trying {DEPTH_NAMES[0]}")
            tuned = self.judge(learner.model(), parts.chosen)
            score = score._replace(terms=max(score.terms, tuned.terms, key=np.sum))
        self.keep(Trial(DEPTH_NAMES[0], plain, score, parts.chosen))

    def _windows(self) -> tuple[list[EventSequence], list[EventSequence]]:
        splits, most = self.splits, TRIAL_EVENTS_IN_SPACE if self.splits.spatial else TRIAL_EVENTS
        longest, val = self.settings.learning.longest, latest(splits.val, most // 4)
        trained = cut_to_length(latest(splits.train, most), longest)
        if not (splits.spatial or self.options.has_gamma(splits)):
            trained, val = joined(trained, longest), joined(val, longest)
        return trained, [*trained, *val]

    def trial(
        self,
        name: str,
        start: DNSP,
        bases: Sequence[Basis] = (),
        *,
        until: Callable[[Learner], bool] | None = None,
    ) -> Trial:
        steps, label = self.settings.learning.trial_steps, f"Trying {name}"
        progress = self._progress(bases)
        learner = self._watched_learner(start) if progress else self.learner(start)

        def train(until_step: int) -> Trial:
            learner.run(until_step - learner.step, label, progress.is_decided if progress else until)
            model = (progress and progress.latest) or learner.model()
            rough = None if self._takes_any_layers else self._estimate(model, bases)
            if rough and rough.score.penalised + rough.correction < self.chosen.score.penalised:
                return Trial(name, model, rough.score, bases)  # It would lose with twice the correction.
            return Trial(name, model, self.judge(model, bases), bases)

        # A second layer starts far from its optimum, so its early lag tells nothing.
        if self.options.hidden_layers == "auto" and len(start.hidden) == len(start.tops):
            early, lag = train(math.ceil(steps / 4)), HOPELESS_NATS_PER_EVENT * self.events
            self._best_early = max(self._best_early, early.score.penalised)
            # The model with no hidden node is at its optimum already, so its lead counts for less.
            least = max(self._best_early, self.tried[0].score.penalised - 2 * lag) - lag
            if not early.score.penalised > least or (progress and progress.is_over):
                return self.keep(early)
        return self.keep(train(steps))

    def _watched_learner(self, start: DNSP) -> Learner:
        """Its first samples are of a rough model, and chains that move at every step lag little behind it."""
        bounds, learning, sampling, seed = self.settings
        decay_steps = math.ceil(learning.decay_steps / WATCHED_DECAY_DIVISOR)
        learning = replace(learning, rate=WATCHED_RATE_FACTOR * learning.rate, decay_steps=decay_steps)
        sampling = replace(sampling, burn_in=math.ceil(sampling.burn_in / 2))
        if BatchSchedule(self.trained, learning, seed).steps_per_pass == 1:
            sampling = replace(sampling, sweeps=math.ceil(sampling.sweeps / 2))
        return self.learner(start, TrialSettings(bounds, learning, sampling, seed))

    def _progress(self, bases: Sequence[Basis]) -> Progress | None:
        learning = self.settings.learning
        if self.splits.spatial or not learning.trial_tolerance:
            return None

        def lag(model: DNSP) -> float:
            if self._takes_any_layers:
                return -math.inf
            rough = self._estimate(model, bases)
            return (
                self.chosen.score.penalised - (rough.score if rough else self.judge(model, bases)).penalised
            )

        least_gain, close = learning.trial_tolerance * self.events, HOPELESS_NATS_PER_EVENT / 2 * self.events
        return Progress(self.scored, learning.trial_steps, least_gain, lag, close)

    def fitted_trial(
        self, name: str, model: DNSP, bases: Sequence[Basis], penalty: float, *, ends_search: bool
    ) -> Trial:
        """For a model that is at its optimum on all training events, with its hidden layers' penalty there.

        Half of the bases' optimism is what they gain on the events that they were fitted to, and the other
        half what they lose on new ones. Against such a model, which has as many parameters as they do and is
        charged for naming them, both halves count, and so does naming theirs.
        """
        plain, self._charges_in_full = self.tried[0], True
        self.tried[0] = plain._replace(
            score=plain.score._replace(penalty=self._penalty(plain.model, plain.bases))
        )
        if self.chosen is plain:
            self.chosen = self.tried[0]
        score = self.judge(model, bases, penalty * self._scored_share)
        self._best_early = max(self._best_early, score.penalised)
        return Trial(name, model, score, bases, is_final=True, ends_search=ends_search)

    def deepened(self, trial: Trial, name: str, model: DNSP, gain: float, penalty: float) -> Trial:
        """A fitted trial under a further layer, which has that gain and penalty on all training events."""
        terms = trial.score.terms + gain * self._scored_share / len(trial.score.terms)
        penalty = trial.score.penalty + penalty * self._scored_share + self.depth_penalty(model)
        return trial._replace(
            name=name, model=model, score=trial.score._replace(terms=terms, penalty=penalty)
        )

    @property
    def _scored_share(self) -> float:
        return min(self.events / sum(map(len, self.splits.train)), 1)

    def judge(self, model: DNSP, bases: Sequence[Basis], penalty: float | None = None) -> Score:
        """The filter's likelihood. An event at its log's very start only marks it, and is left out."""
        _, learning, _, seed = self.settings
        runs = quick_terms(model, self.scored, 2 * learning.particles, seed, learning.adf_tolerance)
        return self._score_of(runs, self._penalty(model, bases, penalty))

    def _estimate(self, model: DNSP, bases: Sequence[Basis]) -> Estimate | None:
        """For two layers in time that ADF scores too low, where particles cost as much as the training."""
        _, learning, _, seed = self.settings
        if self.splits.spatial or not learning.adf_tolerance or len(model.hidden) == len(model.tops):
            return None
        shortfall = -lead_of_adf(model, self.scored, 2 * learning.particles, seed)
        if not learning.adf_tolerance < shortfall < math.inf:
            return None
        runs, correction = evidence_terms(model, self.scored, 1, seed, "adf"), shortfall * self.events
        score = self._score_of(runs, self._penalty(model, bases))
        return Estimate(score._replace(terms=score.terms + correction / len(score.terms)), correction)

    def _score_of(self, runs: Sequence[tuple[Floats, Floats]], penalty: float) -> Score:
        marks = [np.searchsorted(window.times, window.origin, side="right") for window in self.scored]
        totals = np.array([terms[first:].sum() for first, (terms, _) in zip(marks, runs, strict=True)])
        return Score(totals, totals[len(self.trained) :].sum(), penalty)

    def _penalty(self, model: DNSP, bases: Sequence[Basis], hidden_nats: float | None = None) -> float:
        """Bases are charged their cross-validated overfitting, and hidden layers `hidden_nats` or Schwarz's.

        Triggering beside hidden layers is charged for a size and a scale too, or it would win on noise.
        """
        each = math.log(self.events) / 2
        nats = hidden_parameters(model) * each if hidden_nats is None else hidden_nats
        if model.hidden:
            nats += 2 * each * (bool(model.excitation) + bool(model.renewals)) + self.depth_penalty(model)
        # Clusters that a fit leaves unexplained pass for its overfitting, so the richest fit sets the limit.
        optimism = min(self.parts.score(list(bases)).optimism, self.parts.score(self.parts.chosen).optimism)
        overfit = (
            optimism + sum(basis.naming_nats for basis in bases) if self._charges_in_full else optimism / 2
        )
        return float(nats + overfit * self._scored_share)


def joined(windows: Sequence[EventSequence], longest: int) -> list[EventSequence]:
    """Windows that continue each other, joined up to so many events. Each costs a lead-in, however short."""
    pieces = list(windows[:1])
    for window in windows[1:]:
        last = pieces[-1]
        (log, row), events = last.place_in_log(), len(last) + len(window)
        its_log, its_row = window.place_in_log()
        if its_log is log and its_row == row + len(last) and window.start == last.end and events <= longest:
            pieces[-1] = log.part(row, row + events, start=last.start, end=window.end, name=last.name)
            pieces[-1].origin, pieces[-1].resumed = last.origin, last.resumed
        else:
            pieces.append(window)
    return pieces


def beside_hidden(
    model: DNSP, problem: Problem, bases: Sequence[Basis], settings: TrialSettings, kept: Sequence[Edge] = ()
) -> DNSP:
    """The model's hidden layers and any `kept` excitation, with the bases fitted to the other events."""
    routine = model.replace(edges=model.hidden_edges)
    _, learning, sampling, seed = settings

    def left_over(window: EventSequence) -> Floats:
        order, rng = row_order(encoded := encode(model, window)), new_rng(seed, window.rng_key)
        samples = sample_posterior(model, window, 4, seed, burn_in=sampling.burn_in, thin=2).samples
        graph, none = graph_of(model, window.region), Triggers.none(len(order))
        causes = np.array([draw_families(graph, sample, order, none, 0, rng)[1] for sample in samples])
        shares = (causes != HIDDEN).mean(axis=0)
        if kept:
            steady = np.array([model.background[kind] for kind in model.observed])[encoded.kinds]
            shares *= (steady + encode(routine, window).rates) / (steady + encoded.rates)
        return shares[len(order) - len(window) :]

    pieces = as_sequences(cut_to_length(problem.blocks, learning.longest))
    shares = np.concatenate(thread_map(left_over, pieces, "Refitting the routine"))

    def reshaped(basis: Basis) -> Basis:
        """A shared shape would keep a bump where an incident was."""
        pooled = Problem(problem.frame, problem.blocks, pooled=True)
        return replace(basis, shapes=pooled.fit(basis.pooled_from, shares).cycles)

    plain = problem.fit([reshaped(basis) if basis.pooled_from else basis for basis in bases], shares)
    hidden = {key: getattr(model, key) for key in ("top_rate", "productivity", "lead_in", "population")}
    return plain.replace(edges=[*model.hidden_edges, *kept, *plain.edges], **hidden)
