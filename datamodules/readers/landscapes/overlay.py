"""The exact areas that polygons share with the cells of a grid, for millions of sides at once."""

from typing import Any, NamedTuple

import numpy as np
import shapely

from nsplightning.events.raster import Raster
from nsplightning.events.region import Floats

ROUNDING = 1e-11  # of the largest value. Running sums leave about that much where there should be 0.


class Sides(NamedTuple):
    """The straight borders of numbered zones, with the zone on each hand, or -1 for none."""

    starts: Floats
    ends: Floats
    left: Any
    right: Any

    @classmethod
    def of_polygons(cls, polygons: Any) -> "Sides":
        parts, zones = shapely.get_parts(shapely.orient_polygons(polygons), return_index=True)
        rings, part = shapely.get_rings(parts, return_index=True)
        corners, ring = shapely.get_coordinates(rings, return_index=True)
        first = np.flatnonzero(ring[1:] == ring[:-1])
        return cls(corners[first], corners[first + 1], zones[part[ring[first]]], np.full(len(first), -1))

    @classmethod
    def of_mesh(cls, corners: Floats) -> "Sides":
        """Of the cells between corners that are given by column and row, and numbered in that order."""
        columns, rows = corners.shape[0] - 1, corners.shape[1] - 1
        zones = np.pad(np.arange(columns * rows).reshape(columns, rows), 1, constant_values=-1)

        def joined(up: Any, across: Any) -> Any:
            return np.concatenate([along.reshape(-1, *along.shape[2:]) for along in (up, across)])

        left, right = joined(zones[:-1, 1:-1], zones[1:-1, 1:]), joined(zones[1:, 1:-1], zones[1:-1, :-1])
        if mesh_areas(corners).sum() < 0:  # as where the first row is the top
            left, right = right, left
        return cls(joined(corners[:, :-1], corners[:-1]), joined(corners[:, 1:], corners[1:]), left, right)


def mesh_areas(corners: Floats) -> Floats:
    """Those of the cells of a mesh. They are negative if its corners run clockwise."""
    rising, falling = corners[1:, 1:] - corners[:-1, :-1], corners[:-1, 1:] - corners[1:, :-1]
    return (rising[..., 0] * falling[..., 1] - rising[..., 1] * falling[..., 0]) / 2


class Overlay:
    """Takes a value for each zone to its mean over each cell of a grid, with 0 outside all zones.

    By Green's theorem, each piece of a side adds its step in value, times its height, to all that lies to
    its right in its row of cells. So a total is conserved, however the zones and cells cut each other.
    """

    def __init__(self, sides: Sides, grid: Raster) -> None:
        (x0, x1, y0, y1), (columns, rows) = grid.bounds, grid.values.shape
        scale = np.array([columns / (x1 - x0), rows / (y1 - y0)])
        starts, ends = (sides.starts - (x0, y0)) * scale, (sides.ends - (x0, y0)) * scale
        starts, ends, side = _cut(starts, ends, np.arange(len(starts)), 1, rows)
        middle = (starts[:, 1] + ends[:, 1]) / 2
        kept = (middle > 0) & (middle < rows) & (starts[:, 1] != ends[:, 1])
        starts, ends, side = _cut(starts[kept], ends[kept], side[kept], 0, columns)
        x, y = np.clip((starts + ends) / 2, 0, (columns, np.nextafter(rows, 0))).T
        self._shape, self._left, self._right = (columns + 2, rows), sides.left[side], sides.right[side]
        self._cell, self._past = x.astype(np.int64) * rows + y.astype(np.int64), x % 1
        self._height = starts[:, 1] - ends[:, 1]

    def __call__(self, values: Floats) -> Floats:
        padded, (columns, rows) = np.append(values, 0.0), self._shape
        steps = (padded[self._left] - padded[self._right]) * self._height
        changes = np.bincount(self._cell, steps * (1 - self._past), columns * rows)
        changes += np.bincount(self._cell + rows, steps * self._past, columns * rows)
        means = changes.reshape(self._shape).cumsum(axis=0)[:-2]
        return np.where(np.abs(means) > ROUNDING * np.abs(means).max(), means, 0.0)


def share_inside(shape: Any, grid: Raster) -> Floats:
    """By x and y, how much of each cell a polygon covers."""
    return Overlay(Sides.of_polygons([shape]), grid)(np.ones(1)).round(9)


def _cut(starts: Floats, ends: Floats, side: Any, axis: int, last: int) -> tuple[Floats, Floats, Any]:
    """The pieces into which the lines at 0, 1, ... `last` on an axis cut some segments, and their sides."""
    begin, end = starts[:, axis], ends[:, axis]
    lowest = np.clip(np.floor(np.minimum(begin, end)) + 1, 0, last + 1)
    highest = np.clip(np.ceil(np.maximum(begin, end)) - 1, -1, last)
    cuts = np.maximum(highest - lowest + 1, 0).astype(np.int64)
    segment = np.repeat(np.arange(len(cuts)), cuts + 1)
    number = np.arange(len(segment)) - np.repeat(np.cumsum(cuts + 1) - cuts - 1, cuts + 1)
    new_starts, new_ends = starts[segment], ends[segment]
    piece = np.flatnonzero(number < cuts[segment])  # Each of these ends on a line, where the next begins.
    whole = segment[piece]
    line = np.where(end[whole] > begin[whole], lowest[whole] + number[piece], highest[whole] - number[piece])
    share = (line - begin[whole]) / (end[whole] - begin[whole])
    crossings = starts[whole] + share[:, None] * (ends[whole] - starts[whole])
    crossings[:, axis] = line
    new_ends[piece], new_starts[piece + 1] = crossings, crossings
    return new_starts, new_ends, side[segment]
