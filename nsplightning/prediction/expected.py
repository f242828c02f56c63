"""A forecast's expected counts on a grid.

Simulated events alone leave most cells empty, and blotch others. So each cell's count is shrunk towards a
guess that needs no simulation: the routine and the direct children of past events, by their formulas, and
the rest spread round those. Half of the paths score the other half's map, to say how far and how widely.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from nsplightning.events.projection import Projection
from nsplightning.events.region import PAIRS
from nsplightning.model.edges import gaussians_into
from nsplightning.numerics.arrays import Floats
from nsplightning.prediction.catalogs import Catalogs
from nsplightning.prediction.grid import Grid

if TYPE_CHECKING:
    import pandas as pd

UNIFORM_SHARE = 1e-3  # of the guess
WIDTHS = (0.0, 0.6, 1.0, 2.0, 4.0)  # in cells
STRENGTHS = np.geomspace(0.25, 4096, 15)  # how many simulated events the guess for a cell is worth


def _scaled(values: Floats, total: float) -> Floats:
    return values * (total / (values.sum() or 1.0))


def _first_generation(catalogs: Catalogs, grid: Grid, children: tuple[str, ...]) -> Floats:
    """What no simulated event begets. Hidden events count at their long-run rate."""
    past, horizon, model = catalogs.past, catalogs.horizon, catalogs.past.model
    field, steady = past.field, model.steady_rates()
    level = sum(model.background.get(child, 0.0) for child in children)
    level += sum(steady[edge.parent] * edge.p for edge in model.hidden_edges if edge.child in children)
    routine = level * horizon * grid.populated_areas(model)
    for term in (term for term in model.terms if term.child in children):
        routine += term.integral(past.moment, np.array([horizon]))[0] * grid.term_areas(
            model, term, past.places
        )
    ages, chances, sizes = past.now - field.logs.times, {}, defaultdict[float, Any](float)
    for edge in gaussians_into(model.excitation, children):
        if edge.delays not in chances:
            chances[edge.delays] = np.maximum(edge.integral(ages + horizon) - edge.integral(ages), 0) / edge.p
        sizes[edge.spread] += edge.p * chances[edge.delays] * field.weights(edge)
    return routine + grid.scatter(past.places, list(sizes.items()))


def _guess(catalogs: Catalogs, grid: Grid, kind: int | None, total: float) -> Floats:
    model = catalogs.past.model
    children = model.observed if kind is None else (model.observed[kind],)
    guess, sizes = _first_generation(catalogs, grid, children), defaultdict[float, float](float)
    for edge in gaussians_into(model.excitation, children):
        sizes[edge.spread] += model.mean_children(edge) * float(edge.integral(catalogs.horizon / 2)) / edge.p
    if sizes and total > guess.sum():
        parents = (guess if kind is None else _first_generation(catalogs, grid, model.observed)).ravel()
        most = np.argsort(parents)[-2 * PAIRS // sum(guess.shape) :]  # which bounds the work on a fine grid
        later = grid.scatter(grid.centres[most], [(s, size * parents[most]) for s, size in sizes.items()])
        guess = guess + _scaled(later, total - guess.sum())
    return guess + _scaled(grid.areas, UNIFORM_SHARE * guess.sum() or 1e-12)


def _shrunk(hits: Floats, guess: Floats, width: float) -> Iterator[Floats]:
    """For each strength, the cells' shares, if their rates are the guess times a Gamma factor of that shape.

    A cell's factor is learned from its neighbours too, within about `width` cells.
    """
    from scipy.ndimage import gaussian_filter

    cells = max(2 * np.pi * width**2, 1.0)
    seen, due = (cells * gaussian_filter(own, width) for own in (hits, _scaled(guess, hits.sum())))
    for strength in STRENGTHS:
        yield _scaled(guess * (seen + strength) / (due + strength), 1.0)


def _smoothed(even: Floats, odd: Floats, guess: Floats) -> Floats:
    """From the tallies of two halves of the paths."""
    inside = guess > 0

    def scores(seen: Floats, unseen: Floats) -> Floats:
        return np.array(
            [[unseen[inside] @ np.log(own[inside]) for own in _shrunk(seen, guess, w)] for w in WIDTHS]
        )

    width, strength = divmod(int(np.argmax(scores(even, odd) + scores(odd, even))), len(STRENGTHS))
    return list(_shrunk(even + odd, guess, WIDTHS[width]))[strength]


def expected_counts(
    catalogs: Catalogs, kind: int | None, cell: float | None, projection: Projection | None
) -> "pd.DataFrame":
    import pandas as pd

    grid, events = Grid(catalogs.past.region, cell, projection), catalogs.of_kind(kind)
    total = len(events) / catalogs.paths
    guess = _guess(catalogs, grid, kind, total)
    even, odd = (grid.tally(events["place"][events["path"] % 2 == half]).astype(float) for half in (0, 1))
    expected = _smoothed(even, odd, guess) * (total or min(guess.sum(), 1 / catalogs.paths))
    (i, j), (x, y) = np.nonzero(grid.areas > 0), grid.edges
    return pd.DataFrame({"x0": x[i], "x1": x[i + 1], "y0": y[j], "y1": y[j + 1], "expected": expected[i, j]})
