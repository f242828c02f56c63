"""Declustering in space: `explanation.explain`, with the places of the hidden events and of the routine."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from nsplightning.evaluation.explanation import Explanation, Piece, explain, pieces_of
from nsplightning.events import EventSequence
from nsplightning.inference.declustering.clusters import decluster
from nsplightning.inference.mcmc.posterior import Posterior
from nsplightning.model import DNSP
from nsplightning.model.terms import Moments
from nsplightning.numerics.arrays import Floats
from nsplightning.prediction.grid import Coordinates, Grid

FEWEST_CELLS = 100  # along a map's longer side


def grid_for(events: EventSequence, projection: Coordinates | None) -> Grid:
    assert events.region is not None
    grid = Grid(events.region, None, projection)
    if max(grid.shares.shape) >= FEWEST_CELLS:
        return grid
    return Grid(events.region, side_of(grid) / 2, projection)


def side_of(grid: Grid) -> float:
    return float(f"{grid.edges[0][1] - grid.edges[0][0]:.6g}")


def _hidden_in(posterior: Posterior, node: str, piece: Piece) -> list[Floats]:
    """By sample, the time, x and y of each of the node's events for which the piece speaks."""
    places = posterior.locations(node)
    if not piece.events.timed:
        return [np.column_stack([np.zeros(len(own)), own]) for own in places]
    rows = map(np.column_stack, zip(posterior.times(node), places, strict=True))
    return [own[(own[:, 0] > piece.opens) & (own[:, 0] <= piece.closes)] for own in rows]


def hidden_counts(posterior: Posterior, grid: Grid, piece: Piece | None = None) -> dict[str, Floats]:
    """By hidden node, its mean number of events in each cell's part of the region."""
    piece, region, found = piece or Piece.whole(posterior.events), posterior.events.region, {}
    assert region is not None
    for node in posterior.model.hidden:
        places = np.concatenate(_hidden_in(posterior, node, piece))[:, 1:]
        found[node] = grid.tally(places[region.contains(places)]) / len(posterior)
    return found


def explain_in_space(
    sequence: EventSequence, sample: Callable[[EventSequence], Posterior], seed: int, grid: Grid | None
) -> Explanation:
    """Its `hidden` has `x` and `y` too, and its `intensity` is `hidden_counts`. A pattern's times are all 0.

    Args:
        grid: None for a sequence that will not be drawn.
    """
    pieces = {piece.events.name: piece for piece in pieces_of(sequence)} if sequence.timed else {}
    counts: dict[str, Floats] = {}
    hidden = [pd.DataFrame({"node": [], "time": [], "x": [], "y": []})]

    def sampled(events: EventSequence) -> Posterior:
        posterior, piece = sample(events), pieces.get(events.name, Piece.whole(events))
        for node, own in hidden_counts(posterior, grid, piece).items() if grid else ():
            counts[node] = counts.get(node, 0.0) + own
        for node in posterior.model.hidden:
            times, x, y = _hidden_in(posterior, node, piece)[-1].T
            hidden.append(pd.DataFrame({"node": node, "time": times, "x": x, "y": y}))
        return posterior

    if sequence.timed:
        found = explain(sequence, sampled, seed)
        events, clusters = found.events, found.clusters
    else:
        whole = decluster(sampled(sequence), seed)
        events, clusters = whole.events.assign(time=0.0), whole.clusters.assign(time=0.0)
    if sequence.magnitudes is not None:
        events = events.assign(magnitude=sequence.magnitudes)
    table = pd.concat(hidden[1:] or hidden, ignore_index=True)
    return Explanation(sequence, events, clusters, table, np.empty(0), counts)


def routine_counts(model: DNSP, events: EventSequence, grid: Grid) -> Floats:
    """The events that the background, its maps, cycles and trends expect in each cell over a sequence.

    A running map is taken as it stands at the sequence's end.
    """
    counts = sum(model.background.values()) * events.duration * grid.areas
    places = events.with_history().locations
    assert places is not None
    start, duration = Moments.at_start(events, model.observed), np.array([events.duration])
    for term in model.terms:
        counts += grid.term_areas(model, term, places) * term.integral(start, duration)[0]
    return counts
