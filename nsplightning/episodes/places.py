"""Where an excess of events lies."""

import math

import numpy as np
from scipy.spatial import KDTree

from nsplightning.numerics.arrays import Floats

MOST_PLACES = 1000  # More are thinned evenly, since the work grows with their square.


def densest_place(places: Floats, excess_share: float) -> tuple[float, float]:
    """The middle of the tightest group that holds half of the excess. Without an excess there is none.

    A plain mean would lie between the incident and the routine's events.
    """
    if excess_share <= 0 or len(places) == 0:
        return math.nan, math.nan
    places = places[:: math.ceil(len(places) / MOST_PLACES)]
    size = min(max(math.ceil(excess_share * len(places) / 2), 2), len(places))
    distances, neighbours = KDTree(places).query(places, np.arange(1, size + 1))
    x, y = np.median(places[neighbours[np.argmin(distances[:, -1])]], axis=0)
    return float(x), float(y)
