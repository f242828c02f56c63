"""The density of some places, as a raster: a kernel estimate whose bandwidths they alone decide."""

import math

import numpy as np

from nsplightning.events import Region
from nsplightning.events.raster import Raster
from nsplightning.events.weighted_region import WeightedRegion, masses_between
from nsplightning.numerics.arrays import Floats, Integers

CELLS = 256  # along the longer side
RUNGS_IN_A_DOUBLING = 3  # of the ladder of bandwidths
STRETCHES = range(-6, 7, 2)  # in rungs, of all bandwidths from the pilot's
LEAST_UNIFORM_PLACES = 2.0  # The places are taken to have had so many more, spread evenly.
EM_ROUNDS = 100


class _Kernels:
    """Gaussians round the centres of the cells that hold the places, each with a mass of 1 in the region."""

    def __init__(self, places: Floats, region: Region, grid: Raster, bandwidths: Floats) -> None:
        self.grid, self.cells, self.bandwidths = grid, grid.cells_of(places), bandwidths
        self.axes = [(edges[1:] + edges[:-1]) / 2 for edges in grid.edges]
        self.blurs = [
            [
                masses_between(edges, axis, width) / np.diff(edges)
                for edges, axis in zip(grid.edges, self.axes, strict=True)
            ]
            for width in bandwidths
        ]
        inside, (x, y) = WeightedRegion(region), self.axes
        self.weights = [
            1 / np.maximum(inside.masses_on_grid(x, y, width)[self.cells], 0.01) for width in bandwidths
        ]

    def density(self, rungs: Integers) -> tuple[Floats, Floats]:
        """With each place on its own rung: the density by cell, and that of the others at each place."""
        total, own, (i, j) = np.zeros(self.grid.values.shape), np.zeros(len(rungs)), self.cells
        for rung in np.unique(rungs):
            (across, along), on, counts = self.blurs[rung], rungs == rung, np.zeros(total.shape)
            np.add.at(counts, (i[on], j[on]), self.weights[rung][on])
            total += across.T @ counts @ along
            own[on] = self.weights[rung][on] * across[0, 0] * along[0, 0]
        return total / len(rungs), np.maximum(total[i, j] - own, 0.0) / max(len(rungs) - 1, 1)


def _grid_for(region: Region, coarse: Raster | None) -> Raster:
    """Square cells over the region, or those of another raster, cut evenly if they are large."""
    coarse = coarse or Raster([[0.0]], region.bounds)
    cuts = np.maximum(np.round(np.array(coarse.cell_size) * CELLS / region.width), 1).astype(int)
    return Raster(np.zeros(cuts * coarse.values.shape), coarse.bounds)


def smooth_density(
    places: Floats, region: Region, least_bandwidth: float, grid: Raster | None = None
) -> Raster:
    """A mixture of a uniform density and of kernel estimates, weighted by how well each foretells each place
    from the others.

    A pilot has one bandwidth. The others follow Abramson's (1982) rule, by which a place's bandwidth goes as
    the inverse square root of the pilot there, so that towns stay sharp and the countryside smooth.

    Args:
        grid: The result lies on its cells, or on an even division of them.
    """
    grid = _grid_for(region, grid)
    least = max(least_bandwidth, *(float(edges[1] - edges[0]) for edges in grid.edges))
    count = max(math.ceil(RUNGS_IN_A_DOUBLING * math.log2(region.width / 2 / least)), 0) + 1
    kernels = _Kernels(places, region, grid, least * 2 ** (np.arange(count) / RUNGS_IN_A_DOUBLING))
    uniform = np.full(grid.values.shape, 1 / region.area), np.full(len(places), 1 / region.area)
    floor = uniform[1] * LEAST_UNIFORM_PLACES / len(places)
    fixed = [kernels.density(np.full(len(places), rung)) for rung in range(count)]
    best = int(np.argmax([np.log(unseen + floor).sum() for _, unseen in fixed]))
    log_pilot = np.log2(fixed[best][1] + floor)
    rungs = best + np.round(RUNGS_IN_A_DOUBLING * (log_pilot.mean() - log_pilot) / 2).astype(int)
    adaptive = [kernels.density(np.clip(rungs + stretch, 0, count - 1)) for stretch in STRETCHES]
    maps, unseen = map(np.array, zip(uniform, fixed[best], *adaptive, strict=True))
    shares, assumed = np.full(len(maps), 1 / len(maps)), np.eye(1, len(maps))[0] * LEAST_UNIFORM_PLACES
    for _ in range(EM_ROUNDS):
        shares = (shares * (unseen / (shares @ unseen)).sum(axis=1) + assumed) / (len(places) + assumed.sum())
    return Raster(np.tensordot(shares, maps, 1), grid.bounds)
