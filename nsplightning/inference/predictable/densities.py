"""Quick forms of a map's density and of a Gaussian's mass in a region, for many places at once."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from nsplightning.events import Region
from nsplightning.model import Map
from nsplightning.numerics.arrays import Floats
from nsplightning.numerics.gaussians import Points, gaussian_sums

WIDE, KNOTS = 40, 3  # A spread above 1/WIDE of a polygon has its mass tabulated, at so many knots a spread.


@lru_cache(maxsize=64)
def mass_function(region: Region, spread: float) -> Callable[[Floats], Floats]:
    """`Region.gaussian_mass` for centres in the region. Where all sides count, a spline is good to 1e-4."""
    if region.is_box or spread < region.width / WIDE:
        return lambda centres: region.gaussian_mass(centres, spread)
    from scipy.interpolate import RectBivariateSpline

    x, y = (
        np.linspace(low, high, math.ceil(KNOTS * (high - low) / spread) + 8)
        for low, high in np.reshape(region.bounds, (2, 2))
    )
    masses = region.gaussian_mass(np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1), spread)
    spline = RectBivariateSpline(x, y, masses.reshape(len(x), len(y)))
    return lambda centres: np.clip(spline.ev(*centres.T), 0.0, 1.0)


def density_at(chart: Map, places: Floats) -> Floats:
    """`Map.density`, in linear time."""
    (centres, spreads, areas), size = chart.arrays, len(places)
    sources = Points(np.zeros(len(areas)), centres, np.zeros(len(areas), int), np.arange(len(areas)))
    at, total = Points(np.zeros(size), places, np.zeros(size, int), np.full(size, len(areas))), np.zeros(size)
    heights = areas / (2 * math.pi * spreads**2)
    for spread in np.unique(spreads):
        own = spreads == spread
        total += gaussian_sums(sources.pick(own), at, spread, heights[own, None], [0], [np.inf])[:, 0]
    return chart.floor + total
