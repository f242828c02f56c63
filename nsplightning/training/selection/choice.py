"""The tables of candidates, and the model that training starts from once they have been searched."""

from dataclasses import replace
from typing import Any, NamedTuple

from nsplightning.events import Splits
from nsplightning.model import DNSP
from nsplightning.model.kernels import Normal
from nsplightning.training.process import Bounds
from nsplightning.training.selection import clusters, in_space, spreads, triggering
from nsplightning.training.selection.concave import BEST_OF_MANY, CROSS_VALIDATED
from nsplightning.training.selection.cycles import propose_cycles
from nsplightning.training.selection.depth import choose_depth
from nsplightning.training.selection.hidden import (
    SearchBesideParts,
    TrialSettings,
    beside_hidden,
)
from nsplightning.training.selection.kinds.candidates import propose_kinds
from nsplightning.training.selection.predictable import PredictableSearch, removal
from nsplightning.training.selection.pruning import without_idle_edges
from nsplightning.training.selection.routines import propose_routine, propose_steady_routine
from nsplightning.training.selection.search import Candidate, Margin
from nsplightning.training.selection.trends import propose_trend
from nsplightning.training.settings import Learning, ModelOptions, Sampling
from nsplightning.training.start import bounds_for

# Blocks in between say nothing of how a trend goes on, so it must gain on the latest ones too.
EXTRAPOLATED = CROSS_VALIDATED._replace(most_later_loss_nats=0.0)
# Slow triggering and a level fit the same data about equally well, so only a clear lead counts.
BEYOND_LEVEL = Margin(nats=7.0, standard_errors=2.0)
PENALISED = Margin(nats=0.0)  # The score holds Schwarz's penalty already.
# In space, top events come at one rate everywhere and always, so a win on the past may not carry on. A few
# incidents that fail to come cost about 3 nats.
PENALISED_IN_SPACE = Margin(nats=0.0, most_later_loss_nats=3.0)

# The routine comes first, so that triggering has to explain what the clock does not.
ROUTINE = (
    Candidate("trend", propose_trend, EXTRAPOLATED, "trends"),
    Candidate("cycles", propose_cycles, CROSS_VALIDATED, "cycles"),
)
PRODUCT = Candidate("routine", propose_routine, CROSS_VALIDATED, "routines")
NO_LEVEL = Candidate("level", propose_steady_routine, CROSS_VALIDATED, simplifies=True)
EXCITATION = Candidate("excitation", triggering.propose_excitation, CROSS_VALIDATED, "excitation")
PARTS_IN_TIME = (
    *ROUTINE,
    PRODUCT,
    EXCITATION,
    Candidate("excitation", triggering.propose_quick_excitation, BEST_OF_MANY),
    Candidate("slow excitation", triggering.propose_slow_excitation, BEYOND_LEVEL),
    Candidate("sparse excitation", triggering.propose_sparse, CROSS_VALIDATED),
    Candidate("delayed excitation", triggering.propose_delayed, CROSS_VALIDATED),
    Candidate("magnitudes", triggering.propose_magnitudes, CROSS_VALIDATED),
    Candidate("renewal", triggering.propose_renewal, CROSS_VALIDATED),
    NO_LEVEL,
    *map(removal, (*ROUTINE, EXCITATION)),
)
PARTS_IN_SPACE = (
    Candidate("maps", in_space.propose_maps, None),
    *map(in_space.with_places, (*ROUTINE, PRODUCT)),
    Candidate("excitation", in_space.propose_excitation, BEST_OF_MANY),
    *map(removal, map(in_space.with_places, ROUTINE)),
    Candidate("magnitudes", triggering.propose_magnitudes, BEST_OF_MANY),
    Candidate("crowding", in_space.propose_crowding, BEST_OF_MANY),
    NO_LEVEL._replace(margin=BEST_OF_MANY),
)
CAUSES_IN_TIME = (
    Candidate("kinds", propose_kinds, PENALISED),
    Candidate("small clusters", clusters.propose_small, PENALISED),
    Candidate("large clusters", clusters.propose_large, PENALISED),
    Candidate("clusters beside triggering", clusters.propose_beside_triggering, PENALISED),
    Candidate("clusters by type", clusters.propose_by_type, PENALISED),
    Candidate("two layers", clusters.propose_two_layers, PENALISED),
)
CAUSES_IN_SPACE = (
    Candidate("small clusters", clusters.propose_small, PENALISED_IN_SPACE),
    Candidate("clusters beside triggering", clusters.propose_beside_triggering, PENALISED_IN_SPACE),
    Candidate("what the population multiplies", clusters.propose_other_action, PENALISED_IN_SPACE),
    Candidate("two layers", clusters.propose_two_layers, PENALISED_IN_SPACE),
    Candidate("a Student spread", spreads.propose_student, PENALISED_IN_SPACE),
)


class Choice(NamedTuple):
    """A start, its bounds, and what was tried, as JSON. That `record` is empty for the paper's model.

    Its keys are `gains`, by predictable part, in nats an event on unseen blocks; `tried`, with the `name`,
    `log_likelihood` and `penalty` of each trial in nats an event; and `rival`, the best model with hidden
    causes if the start has none, and else the best without. `level_may_be_triggering` is true where the data
    cannot tell the two apart, and `may_be_population` where a density map does as well as a pattern's
    clusters.
    """

    start: DNSP
    bounds: Bounds
    record: dict[str, Any]


def choose_parts(splits: Splits, options: ModelOptions) -> PredictableSearch:
    """The finished search over predictable parts."""
    if splits.spatial:
        return choose_in_space(splits, options)
    return PredictableSearch(splits, options).run(PARTS_IN_TIME)


def choose_in_space(splits: Splits, options: ModelOptions) -> in_space.SpaceTimeSearch:
    in_time = PredictableSearch(splits, options).run([*ROUTINE, PRODUCT, *map(removal, ROUTINE)])
    search = in_space.SpaceTimeSearch(splits, options, in_time.chosen).run(PARTS_IN_SPACE)
    # The routine's factors are judged without the places alone, and the report lists them.
    names = {candidate.name for candidate in (*ROUTINE, PRODUCT)}
    search.verdicts += [verdict for verdict in in_time.verdicts if verdict.name not in names]
    return search


def choose(
    splits: Splits, options: ModelOptions, learning: Learning, sampling: Sampling, seed: int
) -> Choice:
    options.require_fit(splits)
    bounds = bounds_for(splits, options.learn_k)
    if not (splits.timed and options.has_parts):
        start, tried = choose_depth(splits, options, TrialSettings(bounds, learning, sampling, seed))
        return Choice(start, bounds, tried)
    parts, bounds = choose_parts(splits, options), bounds.after_search()
    search = SearchBesideParts(parts, TrialSettings(bounds, learning, sampling, seed))
    search.run(CAUSES_IN_SPACE if splits.spatial else CAUSES_IN_TIME)
    record: dict[str, Any] = {"gains": parts.gains(), "tried": search.record(), "rival": None}
    record["level_may_be_triggering"] = parts.level_may_be_triggering
    plain, *others = search.tried
    best = max(others, key=lambda trial: (trial is search.chosen, trial.score.penalised), default=None)
    if search.chosen.is_final:
        return Choice(search.chosen.model, bounds.fixing("all"), record | {"rival": plain.model.to_dict()})
    if best and options.hidden_layers == "auto" and not best.is_final:
        # It was charged for all of its edges, since the data chose those that stay.
        best = best._replace(model=without_idle_edges(best.model, search.scored))
    if best is None or search.chosen is plain:
        start = plain.model if parts.final is parts.training else parts.final.fit(parts.chosen)
        return Choice(start, bounds, record | {"rival": best and best.model.to_dict()})
    start = beside_hidden(best.model, parts.final, best.bases, search.settings)
    bounds = bounds.fixing("weights") if splits.spatial else bounds
    return Choice(start, bounds, record | {"rival": plain.model.to_dict()})


def refit(
    model: DNSP, splits: Splits, options: ModelOptions, learning: Learning, sampling: Sampling, seed: int
) -> DNSP:
    """A chosen model with its predictable parts fitted to all of the data, the latest events included.

    Hidden layers stay as they are, and so does the choice between them and triggering. Separate sequences
    have no latest events that matter most, and keep their model.
    """
    if not splits.has_history:
        return model
    whole = replace(splits, train=[*splits.train, *splits.val, *splits.test], val=[], test=[])
    # The self-excitation beside kinds of cause is pooled over the types, and stays as it is too.
    has_kinds = any(edge.kernel == Normal.name for edge in model.hidden_edges)
    kept = model.excitation if has_kinds and not options.switch("excitation") else ()
    if model.hidden and (kept or not (model.excitation or model.renewals)):
        options = replace(options, excitation=False, renewal=False, magnitudes=False)
    if has_kinds and not model.terms:
        options = replace(options, trend=False, cycles=False, level=False)
    parts = choose_parts(whole, options)
    if not model.hidden:
        return parts.training.fit(parts.chosen)
    settings = TrialSettings(bounds_for(whole, options.learn_k), learning, sampling, seed)
    return beside_hidden(model, parts.training, parts.chosen, settings, kept)
