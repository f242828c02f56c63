"""The region to assume where none is given. Too large a one would pass for clustering."""

import math
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from nsplightning.events.projection import Floats, near

CELLS = 32
SLACK = 3  # in mean gaps between places along an axis
WIDENING = (1.01, 1.2)
FEWEST_FOR_STRAYS, SHARE_OF_STRAYS, FAR_IN_RADII = 20, 0.01, 2.5
SHARE_OF_REMOTE = 0.2


def side_by_side(longitudes: Floats) -> Floats:
    """The same meridians, numbered so that no two neighbours lie a turn apart."""
    ordered = np.unique(longitudes % 360)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    return near(longitudes, float(near(ordered[gaps.argmax()] + gaps.max() / 2 + 180, 0)))


def find_strays(places: Floats, share: float = SHARE_OF_STRAYS) -> NDArray[np.bool_]:
    """The places, if any, that a wide empty ring sets apart from all the others.

    They are at most that share of the distinct places, since many rows may hold one placeholder.
    """
    distinct, which = np.unique(places, axis=0, return_inverse=True)
    strays = np.zeros(len(distinct), bool)
    if len(distinct) >= FEWEST_FOR_STRAYS:
        ordered, order = _by_remoteness(distinct, few := _few(distinct, share))
        jumps = np.flatnonzero(ordered[-few:] > FAR_IN_RADII * ordered[-few - 1 : -1])
        if len(jumps) and ordered[-few - 1] > 0:
            strays[order[jumps[0] - few :]] = True
    return strays[which.ravel()]


def is_stretched(places: Floats) -> bool:
    """Whether a few places, or a remote group of them, make up most of the hull."""
    if len(places) < FEWEST_FOR_STRAYS:
        return False
    few = _few(places, SHARE_OF_STRAYS)
    cores = (_by_remoteness(places, few)[1][:-few], ~find_strays(places, SHARE_OF_REMOTE))
    return min(_hull(places[core]).area for core in cores) < _hull(places).area / 2


def assume_region(places: Floats) -> tuple[Any, str] | None:
    """A "box" for places that fill one, or else their widened "hull". None if they lie on one line."""
    hull, low, high = _hull(places), places.min(axis=0), places.max(axis=0)
    if not hull.area > 1e-9 * np.prod(high - low):
        return None
    # Clustered places probe the outline no better than one place for each cell that they occupy.
    cells = np.minimum((places - low) / (high - low) * CELLS, CELLS - 1).astype(int)
    count = len(np.unique(cells @ (CELLS, 1)))
    # The hull of n uniform places misses about 8/3 · log(n) / n of their box (Rényi and Sulanke).
    if 1 - hull.area / np.prod(high - low) <= min(6 * math.log(count) / count, 0.4) or count < 10:
        slack = (high - low) * min(SLACK / count, 0.2)
        lows, highs = map(_roundest, low - slack, low), map(_roundest, high, high + slack)
        return shapely.box(*lows, *highs), "box"
    corners = len(hull.exterior.coords) - 1
    factor = np.clip(1 / math.sqrt(max(1 - corners / len(places), 0.1)), *WIDENING)  # Ripley and Rasson
    return shapely.affinity.scale(hull, factor, factor, origin="centroid"), "hull"


def _hull(places: Floats) -> Any:
    return shapely.linestrings(np.concatenate([places, places[:1]])).convex_hull.normalize()


def _few(places: Floats, share: float) -> int:
    return max(int(share * len(places)), min(3, len(places) // FEWEST_FOR_STRAYS))


def _by_remoteness(places: Floats, few: int) -> tuple[Floats, NDArray[np.intp]]:
    """The distances from the middle of all but a few, in their width along each axis; and that order."""
    low, high = np.sort(places, axis=0)[[few, -1 - few]]
    remoteness = np.hypot(*((places - (low + high) / 2) / np.where(high > low, high - low, np.inf)).T)
    order = np.argsort(remoteness, kind="stable")
    return remoteness[order], order


def _roundest(low: float, high: float) -> float:
    """The number between them that has the fewest digits. Plots and queries mostly end on such a one."""
    for digits in range(-math.ceil(math.log10(max(abs(low), abs(high)))), 330):
        if low <= (value := round(float(low + high) / 2, digits)) <= high:
            return value + 0.0
    return float(low)
