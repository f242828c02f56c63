"""The model that training starts from, and the record of how it was chosen."""

from dataclasses import replace
from typing import Any, NamedTuple

from nsplightning.events import Splits
from nsplightning.model import DNSP
from nsplightning.training.process import Bounds
from nsplightning.training.selection.depth import best_start
from nsplightning.training.selection.hidden import PRODUCTIVITY, HiddenSearch, beside_hidden
from nsplightning.training.selection.hidden_in_space import HiddenSearchInSpace
from nsplightning.training.selection.patterns import choose_for_patterns
from nsplightning.training.selection.predictable import PredictableSearch
from nsplightning.training.selection.spacetime import SpaceTimeSearch
from nsplightning.training.settings import Learning, Sampling, Shape
from nsplightning.training.start import Clustering, bounds_for, layered_start


class Choice(NamedTuple):
    """A start, its bounds, and what was tried, as JSON. That `record` is empty if there was no search.

    Its keys are `gains`, by predictable part, in nats an event on unseen blocks; `tried`, with the `name`,
    `log_likelihood` and `penalty` of each candidate in nats an event; and `rival`, the best model with hidden
    causes if the start has none, and else the best without.
    """

    start: DNSP
    bounds: Bounds
    record: dict[str, Any]


def _search(splits: Splits, shape: Shape) -> PredictableSearch | SpaceTimeSearch:
    if not splits.spatial:
        return PredictableSearch(splits, shape)
    return SpaceTimeSearch(splits, shape, whole_plane="benchmark" in splits.record)


def choose(splits: Splits, shape: Shape, learning: Learning, sampling: Sampling, seed: int) -> Choice:
    bounds = bounds_for(splits, shape.learn_k)
    if not splits.timed:
        start, record = choose_for_patterns(splits, shape, bounds, learning, sampling, seed)
        return Choice(start, bounds, record)
    if not shape.is_wide:
        depths = [1, 2] if shape.hidden_layers == "auto" else [shape.hidden_layers]
        shape = replace(shape, gamma=shape.has_gamma(splits))
        starts = [
            layered_start(splits, shape, layers, Clustering.usual(splits, 0.8 if shape.background else 1.0))
            for layers in depths
        ]
        if shape.productivity is True:
            starts = [start.replace(productivity=dict.fromkeys(start.tops, PRODUCTIVITY)) for start in starts]
        start = best_start(starts, bounds, splits, learning, sampling, seed) if len(starts) > 1 else starts[0]
        return Choice(start, bounds, {})
    bounds, predictable = bounds.after_search(), _search(splits, shape)
    search = (HiddenSearchInSpace if splits.spatial else HiddenSearch)(
        predictable, bounds, learning, sampling, seed
    )
    plain, hidden = search.tried[0], search.best_hidden
    start, rival = plain.model, hidden and hidden.model
    if hidden and (shape.hidden_layers != "auto" or search.is_kept(hidden)):
        problem = predictable.known if isinstance(predictable, SpaceTimeSearch) else predictable.training
        start = beside_hidden(hidden.model, problem, hidden.start.bases, learning, sampling, seed)
        rival, bounds = plain.model, bounds.fixing("weights") if splits.spatial else bounds
    elif isinstance(predictable, SpaceTimeSearch):
        # Training has nothing left to choose, so validation events may teach too.
        start = predictable.final()
    tried = [
        {
            "name": one.start.name
            + ", but worse on later events" * bool(one.merit > plain.merit and not search.is_kept(one)),
            "log_likelihood": one.log_likelihood / search.events,
            "penalty": float(one.penalty / search.events),
        }
        for one in search.tried
    ]
    return Choice(
        start, bounds, {"gains": predictable.gains, "tried": tried, "rival": rival and rival.to_dict()}
    )


def refit(
    model: DNSP, splits: Splits, shape: Shape, learning: Learning, sampling: Sampling, seed: int
) -> DNSP:
    """A chosen model with its predictable parts fitted to all of the data, the latest events included.

    Hidden layers stay as they are, and so does the choice between them and triggering. Separate sequences
    have no latest events that matter most, and keep their model.
    """
    if not splits.has_history:
        return model
    whole = replace(splits, train=[*splits.train, *splits.val, *splits.test], val=[], test=[])
    if model.hidden and not (model.excitation or model.renewals):
        shape = replace(shape, excitation=False, renewal=False, magnitudes=False)
    search = _search(whole, shape)
    if not model.hidden:
        return search.training.fit(search.chosen)
    return beside_hidden(model, search.training, search.chosen, learning, sampling, seed)
