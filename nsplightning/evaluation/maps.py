"""Maps on a grid: of the routine, and of a forecast beside a naive one, scored by where events fell."""

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter

from nsplightning.events import EventSequence
from nsplightning.events.projection import Projection
from nsplightning.model import DNSP
from nsplightning.model.moments import Moments
from nsplightning.numerics.arrays import Floats
from nsplightning.prediction.grid import Grid

UNIFORM_SHARE = 0.01
FEWEST_CELLS = 100  # along a map's longer side


def grid_for(events: EventSequence, projection: Projection | None) -> Grid:
    assert events.region is not None
    grid = Grid(events.region, None, projection)
    if max(grid.shares.shape) >= FEWEST_CELLS:
        return grid
    return Grid(events.region, side_of(grid) / 2, projection)


def side_of(grid: Grid) -> float:
    return float(f"{grid.edges[0][1] - grid.edges[0][0]:.6g}")


def routine_counts(model: DNSP, events: EventSequence, grid: Grid) -> Floats:
    """The events that the background, its maps, cycles and trends expect in each cell over a sequence.

    A running map is taken as it stands at the sequence's end.
    """
    counts = sum(model.background.values()) * events.duration * grid.populated_areas(model)
    places = events.with_history().locations
    assert places is not None
    start, duration = Moments.at_start(events, model.observed), np.array([events.duration])
    for term in model.terms:
        counts += grid.term_areas(model, term, places) * term.integral(start, duration)[0]
    return counts


def naive_map(grid: Grid, past: EventSequence) -> Floats:
    """Each cell's share of the earlier events, blurred by a cell."""
    assert past.locations is not None
    seen = gaussian_filter(grid.tally(past.locations) * 1.0, 1.0) * grid.shares
    mixed = seen + grid.areas / grid.areas.sum() * max(seen.sum() * UNIFORM_SHARE / (1 - UNIFORM_SHARE), 1e-9)
    return mixed / mixed.sum()


def compare_maps(
    expected: Floats, grid: Grid, past: EventSequence, horizon: float, later: Floats
) -> tuple[dict[str, Floats], pd.DataFrame]:
    """Both maps, and for each its `expected` count and its `gain`, in nats an event over a uniform map."""
    period, shares = min(horizon, past.duration), naive_map(grid, past)
    count = len(past.window(max(past.end - period, past.start), past.end)) * horizon / (period or 1.0)
    hits, inside = grid.tally(later), grid.areas > 0

    def gain(values: Floats) -> float:
        ratios = values[inside] / values.sum() / grid.areas[inside] * grid.areas.sum()
        return float(hits[inside] @ np.log(ratios) / len(later)) if len(later) else np.nan

    scores = {"expected": [expected.sum(), count], "gain": [gain(expected), gain(shares)]}
    maps = {"Forecast": expected, "Naive": count * shares}
    return maps, pd.DataFrame(scores, index=list(maps))
