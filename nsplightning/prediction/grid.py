"""The cells of a map, in the coordinates that its reader uses."""

import math
from typing import Any

import numpy as np
import shapely

from nsplightning.errors import InputError
from nsplightning.events import Region
from nsplightning.events.projection import Projection
from nsplightning.events.region import PAIRS, REACH
from nsplightning.events.weighted_region import WeightedRegion
from nsplightning.model import DNSP, Term
from nsplightning.model.checks import number
from nsplightning.numerics.arrays import Floats, Integers

FEWEST_ALONG, MOST_CELLS, MOST_ALONG = 50, 250_000, 4000
SLIVER = 0.01  # of a cell. A region that reaches no further into a row of cells gets none.
ALL_ROUND = 340.0  # degrees of longitude


class Grid:
    """Square cells on multiples of their side, in a file's coordinates or else in the model's.

    Longitudes run on past 180 where the region does.

    Attributes:
        outline: The region's boundary, in the grid's coordinates.
        shares: By x and y, how much of each cell lies in the region.
        areas: The area of that part, in the model's units.
        centres: Of all cells in turn, in the model's x and y.
    """

    def __init__(self, region: Region, cell: float | None, projection: Projection | None) -> None:
        self._projection = projection if projection and projection.is_geographic else None
        self._step, boundary = (
            1e-4 * region.width,
            shapely.segmentize(region.shape.boundary, region.width / 400),
        )
        self._middle, reached = 0.0, shapely.get_coordinates(boundary)
        if self._projection:
            self._middle = self._projection.to_file(region.shape.centroid.coords)[0, 0]
            if np.ptp((reached := self.located(reached))[:, 0]) > ALL_ROUND:
                self._middle, poles = 0.0, np.array([(0.0, -90.0), (0.0, 90.0)])
                poles = poles[region.padded(self._step).contains(self._projection.to_model(poles))]
                reached = np.vstack([[(-180, y) for y in reached[:, 1]], (180, reached[0, 1]), poles])
        self.outline = shapely.transform(boundary, self.located)
        self.edges = _edges(reached.min(axis=0), reached.max(axis=0), cell)
        x, y = np.meshgrid(*self.edges, indexing="ij")
        cells, side = shapely.box(x[:-1, :-1], y[:-1, :-1], x[1:, 1:], y[1:, 1:]), x[1, 0] - x[0, 0]
        if self._projection:
            cells = shapely.transform(shapely.segmentize(cells, min(side * 2, 0.5)), self._to_model)
            cells = shapely.make_valid(cells, method="structure")
        shapely.prepare(region.shape)
        whole, met = shapely.area(cells), shapely.intersects(region.shape, cells)
        self.areas, cut = whole * met, met & ~shapely.contains(region.shape, cells)
        self.areas[cut] = shapely.area(shapely.intersection(cells[cut], region.shape))
        self.shares, self.centres = self.areas / whole, shapely.get_coordinates(shapely.centroid(cells))

    @property
    def in_degrees(self) -> bool:
        return self._projection is not None

    def spread_out(self, values: Floats) -> Floats:
        """By x and y, from a value for each cell that meets the region."""
        whole = np.zeros(self.areas.shape)
        whole[self.areas > 0] = values
        return whole

    def _to_model(self, degrees: Floats) -> Floats:
        assert self._projection
        return self._projection.to_model(degrees.clip((-np.inf, -90), (np.inf, 90)))

    def located(self, places: Floats) -> Floats:
        """From the model's x and y."""
        if self._projection is None:
            return places
        degrees = self._projection.to_file(places)
        degrees[:, 0] -= 360 * np.round((degrees[:, 0] - self._middle) / 360)
        return degrees

    def _slopes(self, places: Floats) -> Floats:
        """By place, the grid's coordinate and the model's."""
        moved = np.stack([self.located(places + step) for step in self._step * np.eye(2)], axis=-1)
        return (moved - self.located(places)[..., None]) / self._step

    def tally(self, places: Floats) -> Integers:
        counts = np.zeros(self.shares.size, int)
        for first in range(0, len(places), PAIRS // 8):
            columns = zip(self.edges, self.located(places[first : first + PAIRS // 8]).T, strict=True)
            cells = [np.searchsorted(edges[1:-1], values, side="right") for edges, values in columns]
            counts += np.bincount(np.ravel_multi_index(cells, self.shares.shape), minlength=len(counts))
        return counts.reshape(self.shares.shape)

    def scatter(self, places: Floats, parts: list[tuple[Any, Floats]]) -> Floats:
        """The mass in each cell of Gaussians round the places. A part is their spreads and their weights."""
        from scipy.special import ndtr

        total, size = np.zeros(self.shares.shape), max(PAIRS // sum(self.shares.shape), 1)
        centres, stretch = self.located(places), np.linalg.norm(self._slopes(places), axis=2)
        for spreads, weights in parts:
            widths = stretch * np.reshape(spreads, (-1, 1))
            rows = np.flatnonzero(weights > 1e-9 * weights.mean()) if len(weights) else np.empty(0, int)
            for own in (rows[first : first + size] for first in range(0, len(rows), size)):
                across, along = (
                    np.diff(ndtr((edges - centres[own, i, None]) / widths[own, i, None]))
                    for i, edges in enumerate(self.edges)
                )
                total += (across.T * weights[own]) @ along
        return total * self.shares

    def term_areas(self, model: DNSP, term: Term, earlier: Floats) -> Floats:
        """By cell, the integral of the background density that multiplies a term, after events at places."""
        if term.running_spread and len(earlier):
            near = self.scatter(earlier, [(term.running_spread, np.ones(len(earlier)))])
            return near * (self.areas.sum() / (near.sum() or 1.0))
        if chart := model.map_under(term):
            centres, spreads, areas = chart.arrays
            return chart.floor * self.areas + self.scatter(centres, [(spreads, areas)])
        return self.areas if term.running_spread else self.populated_areas(model)

    def populated_areas(self, model: DNSP) -> Floats:
        """By cell, the integral of the population's density. A cell is taken to be a Gaussian as wide."""
        if not model.population:
            return self.areas
        spread, density = math.sqrt(self.areas.max() / 12), model.density_of("background")
        low, high = self.centres.min(axis=0) - spread, self.centres.max(axis=0) + spread
        around = WeightedRegion(Region(shapely.box(*low, *high)).padded(REACH * spread), density)
        return self.areas * around.gaussian_mass(self.centres, spread).reshape(self.areas.shape)


def _round_side(width: float) -> float:
    most = width / FEWEST_ALONG
    power = 10.0 ** math.floor(math.log10(most))
    return power * max(step for step in (1, 2, 5) if step * power <= most * (1 + 1e-9))


def _edges(low: Floats, high: Floats, cell: float | None) -> list[Floats]:
    cell = _round_side((high - low).max()) if cell is None else number("The cell's side", cell, 0)
    first = np.floor(low / cell + SLIVER)
    sizes = np.maximum(np.ceil(high / cell - SLIVER) - first, 1)
    if sizes.max() > MOST_ALONG or sizes.prod() > MOST_CELLS:
        raise InputError(
            f"Cells of {cell:g} make a grid of {sizes[0]:,.0f} by {sizes[1]:,.0f}. Pass larger ones."
        )
    if cell > (high - low).max() * (1 + SLIVER):
        raise InputError(
            f"Cells of {cell:g} are wider than the region, of {(high - low).max():.3g}. Pass smaller ones."
        )
    digits = 9 - math.floor(math.log10(cell))
    return [np.round((a + np.arange(n + 1)) * cell, digits) for a, n in zip(first, sizes, strict=True)]
