"""A region whose places count by a density, such as that of the people who live there."""

import math
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nsplightning.events.raster import Raster
from nsplightning.events.region import PAIRS, REACH, Floats, Region

UNIFORM = Raster([[1.0]], (0, 1, 0, 1))
"""Like any raster, it reaches beyond its bounds."""

# Where there are more centres than knots along a side, masses are interpolated. Spare knots lie beyond them.
KNOTS_IN_A_SPREAD, MOST_KNOTS, SPARE_KNOTS = 2.5, 600, 6
OUTLINE_CELLS, THIN_OUTLINE_CELLS = 256, 2048  # along the longer side of a region that is no box
SPARSE_SPREAD = 0.01  # in widths of the region. A narrower Gaussian leaves most cells without mass.
THIN = 0.15  # the share of a region that may lie within a cell of its outline


def outline_cells(region: Region) -> int:
    """How many cells a side it takes to draw a region: more for one that is thin or scattered."""
    cells = OUTLINE_CELLS
    while cells < THIN_OUTLINE_CELLS and region.shape.length * region.width / cells > THIN * region.area:
        cells *= 2
    return OUTLINE_CELLS if region.is_box else cells


@lru_cache(maxsize=16)
def _cells(
    region: Region, bounds: tuple[float, ...], shape: tuple[int, ...]
) -> tuple[Floats, Floats, Floats]:
    """The edges of cells that each lie within one of a raster's, and the share of each in the region."""
    edges = []
    for (low, high), (first, last), count in zip(
        np.reshape(region.bounds, (2, 2)), np.reshape(bounds, (2, 2)), shape, strict=True
    ):
        if count == 1:
            first, last = low, high
        if not region.is_box:
            count *= math.ceil((last - first) / count * outline_cells(region) / region.width - 1e-9)
        lines = np.linspace(first, last, count + 1)[1:-1]
        edges.append(np.concatenate([[low], lines[(lines > low) & (lines < high)], [high]]))
    xs, ys = edges
    return xs, ys, np.ones((len(xs) - 1, len(ys) - 1)) if region.is_box else region.coverage(xs, ys)


def masses_between(edges: Floats, centres: Floats, spread: float) -> Floats:
    """By centre and cell, the mass of a Gaussian along one axis."""
    from scipy.special import ndtr

    distances = (edges - centres[:, None]) / spread
    below, near = (distances > 0).astype(float), np.abs(distances) < REACH
    below[near] = ndtr(distances[near])
    return np.diff(below)


class WeightedRegion:
    """It has a region's `area`, `gaussian_mass` and `draw`, each of which counts a place by its density."""

    def __init__(self, region: Region, density: Raster = UNIFORM) -> None:
        self.region, self.density = region, density

    @cached_property
    def _grid(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The cells' edges along x and y, their densities, and those times their shares in the region."""
        xs, ys, shares = _cells(self.region, self.density.bounds, self.density.values.shape)
        densities = self.density.values[self._within(xs, ys)]
        return xs, ys, densities, densities * shares

    @cached_property
    def _weights(self) -> Any:
        """The last of `_grid`, as a sparse matrix if the region is thin."""
        from scipy.sparse import csr_array

        return csr_array(self._grid[3]) if outline_cells(self.region) > OUTLINE_CELLS else self._grid[3]

    def _within(self, xs: Floats, ys: Floats) -> tuple[Any, ...]:
        """The index of the density's cell that holds each of the cells between those edges."""
        pairs = zip(self.density.edges, (xs, ys), strict=True)
        return np.ix_(*(np.searchsorted(edges[1:-1], (own[1:] + own[:-1]) / 2) for edges, own in pairs))

    @property
    def by_cell(self) -> Floats:
        """The `area` within each of the density's cells."""
        (xs, ys, _, weights), areas = self._grid, np.zeros(self.density.values.shape)
        np.add.at(areas, self._within(xs, ys), weights * np.outer(np.diff(xs), np.diff(ys)))
        return areas

    @cached_property
    def area(self) -> float:
        if self.density is UNIFORM:
            return self.region.area
        xs, ys, _, weights = self._grid
        return float(np.diff(xs) @ weights @ np.diff(ys))

    @cached_property
    def highest(self) -> float:
        """The largest density within the region."""
        if self.density is UNIFORM:
            return 1.0
        _, _, densities, weights = self._grid
        return float(densities[weights > 0].max())

    def keeps(self, rng: np.random.Generator, places: Floats) -> NDArray[np.bool_]:
        """Which places stay when a draw at the `highest` density is thinned to this one, in the region."""
        inside = self.region.contains(places)
        if self.density is UNIFORM:
            return inside
        return inside & (rng.uniform(0, self.highest, len(places)) < self.density.at(places))

    def gaussian_mass(self, centres: ArrayLike, spread: float) -> Floats:
        if self.density is UNIFORM:
            return self.region.gaussian_mass(centres, spread)
        (xs, ys, *_), weights, places = self._grid, self._weights, np.reshape(centres, (-1, 2))
        # A power of two, so that a slightly other spread, as for a derivative, has the same knots.
        step = 2.0 ** math.floor(math.log2(spread / KNOTS_IN_A_SPREAD))
        if len(places) and np.ptp(places, axis=0).max() / step + 2 * SPARE_KNOTS < min(
            len(places), MOST_KNOTS
        ):
            return self._interpolated_mass(places, spread, step)
        masses = [
            ((masses_between(xs, x, spread) @ weights) * masses_between(ys, y, spread)).sum(axis=1)
            for x, y in np.array_split(places.T, len(places) * max(weights.shape) // PAIRS + 1, axis=1)
        ]
        return np.concatenate(masses)

    def _interpolated_mass(self, places: Floats, spread: float, step: float) -> Floats:
        """By a cubic spline, which is good to about 1e-4 of the masses nearby."""
        from scipy.ndimage import map_coordinates

        first, last = (
            np.floor(places.min(axis=0) / step) - SPARE_KNOTS,
            places.max(axis=0) / step + SPARE_KNOTS,
        )
        x, y = (step * np.arange(*ends) for ends in zip(first, last, strict=True))
        return map_coordinates(self.masses_on_grid(x, y, spread), (places / step - first).T, mode="nearest")

    def masses_on_grid(self, x: Floats, y: Floats, spread: float) -> Floats:
        """By x and y, `gaussian_mass` round each crossing of those lines."""
        from scipy.sparse import csr_array, issparse

        xs, ys, *_ = self._grid
        across, along = masses_between(xs, x, spread), masses_between(ys, y, spread)
        if issparse(self._weights) and spread < SPARSE_SPREAD * self.region.width:
            return (csr_array(across) @ self._weights @ csr_array(along).T).toarray()
        return across @ self._weights @ along.T

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        if self.density is UNIFORM:
            return self.region.draw(rng, size)
        (xs, ys, densities, weights), found = self._grid, np.empty((0, 2))
        # A cell that the outline cuts is drawn as though it were whole, and its places outside are dropped.
        summed = (densities * (weights > 0) * np.outer(np.diff(xs), np.diff(ys))).cumsum()
        while len(found) < size:
            cells = np.searchsorted(summed, summed[-1] * rng.random(size - len(found)), side="right")
            i, j = np.unravel_index(cells, weights.shape)
            places = np.column_stack([rng.uniform(xs[i], xs[i + 1]), rng.uniform(ys[j], ys[j + 1])])
            found = np.concatenate([found, places[self.region.contains(places)]])
        return found

    def times(self, factor: Raster) -> "WeightedRegion":
        """With its density multiplied by a raster on the same grid."""
        return WeightedRegion(self.region, Raster(self.density.values * factor.values, factor.bounds))
