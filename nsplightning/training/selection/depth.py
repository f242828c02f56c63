"""The search for hidden layers over a background alone: the paper's model, and that of a pattern."""

import math
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from nsplightning.events import Splits
from nsplightning.inference.filtering.space_evidence import terms_in_space
from nsplightning.model import DNSP
from nsplightning.model.population import Population
from nsplightning.numerics.parallel import thread_map
from nsplightning.training.population import population_of
from nsplightning.training.process import hidden_parameters
from nsplightning.training.selection import surfaces
from nsplightning.training.selection.action import likelier_action
from nsplightning.training.selection.hidden import (
    DEPTH_NAMES,
    HiddenSearch,
    Trial,
    TrialSettings,
    name_acting,
)
from nsplightning.training.selection.outbreaks import outbreak_start
from nsplightning.training.selection.patterns import has_two_scales, pattern_start
from nsplightning.training.selection.search import HELD_OUT, Candidate, improves
from nsplightning.training.selection.spreads import propose_long_tails, propose_no_background
from nsplightning.training.settings import ModelOptions
from nsplightning.training.start import PRODUCTIVITY, Clustering, layered_start

FILTERS, PARTICLES, FEWEST_PARTICLES = 3, 256, 8
FILTERED_POINTS = 2000  # The filter's time grows with the square of the points, so more get fewer particles.
LIKELIER_NATS = 2.0  # beyond the penalty and two standard errors of the filters
CLEAR_FAMILY_POINTS = 2.5  # Rare causes among many points train to smaller families, or to none.


class DepthSearch(HiddenSearch):
    """Its trials are scored on held-out windows or points.

    Attributes:
        population: That of the data; or for a pattern without one, any trend among independent points.
    """

    def __init__(self, splits: Splits, options: ModelOptions, settings: TrialSettings) -> None:
        super().__init__(splits, options, settings)
        self.population: Population | None = population_of(splits)
        self.evidence = cache(self._evidence)
        if not (splits.timed or self.population) and options.trend and options.background:
            self.population = surfaces.likeliest_trend(
                self.start(0), splits.train, is_forced=options.trend is True
            )
        self._beside_clusters = cache(self._population_beside_clusters)

    def _population_beside_clusters(self) -> Population | None:
        """Clusters make a trend by chance, so beside them one must be clearer."""
        if not (self.population and self.population.source == "trend") or self.options.trend is True:
            return self.population
        clustered = pattern_start(self.splits, self.options, self.settings.bounds, 1, self.population)
        is_clear = surfaces.exceeds_clusters(clustered, self.splits.train, self.settings.seed)
        return self.population if is_clear else None

    def start(self, layers: int) -> DNSP:
        splits, options = self.splits, self.options
        population = self._beside_clusters() if layers else self.population
        if not splits.timed:
            return pattern_start(splits, options, self.settings.bounds, layers, population)
        clustering = Clustering.usual(splits, 0.8 if options.background else 1.0)
        model = layered_start(splits, options, layers, clustering)
        factors = dict.fromkeys(model.tops, PRODUCTIVITY) if options.productivity is True else None
        return model.replace(
            productivity=factors, whole_plane=options.has_whole_plane(splits), population=population
        )

    def trial_of_depth(self, layers: int) -> Trial:
        start = self.start(layers)
        if self.tried and self.chosen.model.hidden:
            start = start.replace(population=self.chosen.model.population)
        has_trend = start.population and start.population.source == "trend"
        return self.trial(DEPTH_NAMES[layers] + (" over a smooth trend" if has_trend else ""), start)

    def _evidence(self, model: DNSP) -> tuple[float, float]:
        """The log-likelihood of all training points less Schwarz's penalty, and its Monte Carlo error."""
        patterns, seed = self.splits.train, self.settings.seed
        share = min(FILTERED_POINTS / max(map(len, patterns)), 1)
        particles = max(round(PARTICLES * share**2), FEWEST_PARTICLES)

        def total(repeat: int) -> float:
            return sum(terms_in_space(model, one, particles, seed, repeat).total.sum() for one in patterns)

        totals = np.array(thread_map(total, range(FILTERS)))
        penalty = hidden_parameters(model) * math.log(sum(map(len, patterns))) / 2
        return totals.mean() - penalty, totals.std(ddof=1) / math.sqrt(FILTERS)

    def is_likelier(self, trial: Trial) -> bool:
        """Held-out points say little of a few clusters, so the filter on all training points may decide.

        It runs low under many clusters, so the held-out points keep a veto.
        """
        (new, error), (old, old_error) = self.evidence(trial.model), self.evidence(self.chosen.model)
        leads = new - old > LIKELIER_NATS + 2 * math.hypot(error, old_error)
        return leads and not improves(self.chosen.score, trial.score, HELD_OUT)

    def record_of_choice(self) -> dict[str, Any]:
        record: dict[str, Any] = {"gains": {}, "tried": self.record(), "rival": None}
        if self.chosen.model.hidden and self.splits.landscape.is_empty:
            record["may_be_population"] = surfaces.density_map_is_level(self)
        return record


def _propose_one_layer(search: DepthSearch) -> Iterator[Trial]:
    yield search.trial_of_depth(1)


def _propose_layer_again(search: DepthSearch) -> Iterator[Trial]:
    if not search.chosen.model.hidden and search.is_likelier(search.tried[-1]):
        yield search.tried[-1]


def _propose_two_layers(search: DepthSearch) -> Iterator[Trial]:
    if search.splits.timed or has_two_scales(search.splits, search.settings.bounds, search.chosen.model):
        yield search.trial_of_depth(2)


def _propose_outbreaks(search: DepthSearch) -> Iterator[Trial]:
    if sum(edge.p for edge in search.chosen.model.edges) >= CLEAR_FAMILY_POINTS:
        return
    start = outbreak_start(search.start(0), search.splits, search.options, search.settings.bounds)
    if start and search.is_likelier(trial := search.trial("one hidden layer of rare causes", start)):
        yield trial


def _propose_other_action(search: DepthSearch) -> Iterator[Trial]:
    """The population multiplies the causes in place of their children, or the reverse."""
    leader, splits = search.chosen, search.splits
    if len(leader.model.hidden) != 1 or splits.landscape.is_empty or not search.population:
        return
    if start := likelier_action(leader.model, search.population, splits.train, search.settings.seed):
        yield search.trial(name_acting(leader.name, start), start)


ONE_LAYER = (
    Candidate("a hidden layer", _propose_one_layer, HELD_OUT),
    Candidate("that layer on all points", _propose_layer_again, None),
)
TWO_LAYERS = Candidate("a further layer", _propose_two_layers, HELD_OUT)
OUTBREAKS = Candidate("rare causes", _propose_outbreaks, None)
OTHER_ACTION = Candidate("what the population multiplies", _propose_other_action, None)
LONG_TAILS = (
    Candidate("a Student spread", propose_long_tails, None),
    Candidate("no background", propose_no_background, HELD_OUT, simplifies=True),
)


def choose_depth(
    splits: Splits, options: ModelOptions, settings: TrialSettings
) -> tuple[DNSP, dict[str, Any]]:
    """The start, and for a pattern, a record of what was tried."""
    search, layers = DepthSearch(splits, options, settings), options.hidden_layers
    if layers == "auto" and splits.timed:
        least, candidates = 1, [TWO_LAYERS]
    elif layers == "auto" and options.background:
        least, candidates = 0, [*ONE_LAYER, OUTBREAKS, OTHER_ACTION, *LONG_TAILS, TWO_LAYERS]
    elif layers == "auto":
        least, candidates = 1, [OTHER_ACTION, *LONG_TAILS, TWO_LAYERS]
    elif layers == 1 and not splits.timed and (options.spread == "auto" or not splits.landscape.is_empty):
        least, candidates = 1, [*([OUTBREAKS] if options.background else []), OTHER_ACTION, *LONG_TAILS]
    else:
        return search.start(layers), {}
    search.trial_of_depth(least)
    search.run(candidates)
    return search.chosen.model, {} if splits.timed else search.record_of_choice()
