"""The part of the plane in which events were observed."""

from functools import cached_property
from typing import Any

import numpy as np
import shapely
from numpy.typing import ArrayLike, NDArray

from nsplightning.errors import InputError

Floats = NDArray[np.float64]

REACH = 6.0  # In spreads. A side further away changes a Gaussian's mass by under 1e-8.
MOST_EXACT_SIDES, OUTLINE_ERROR = 64, 0.003  # A finer outline is simplified, by that share of a spread.
PAIRS = 2_000_000  # of a point and a side, held at once


def as_locations(what: str, locations: ArrayLike) -> Floats:
    """A row of a finite x and y for each place."""
    try:
        places = np.array(locations, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be numbers ({error}). Pass an x and a y for each.") from None
    if places.size and (places.ndim != 2 or places.shape[1] != 2):
        raise InputError(f"{what} have the shape {places.shape}. Pass a row of x and y for each.")
    places = places.reshape(-1, 2)
    if (wrong := ~np.isfinite(places).all(axis=1)).any():
        row = int(wrong.argmax())
        raise InputError(f"{what} hold {places[row].tolist()} in row {row}. Fix or remove that row.")
    return places


class Region:
    """A polygon, in the events' own units. Its outline belongs to it.

    Args:
        shape: A shapely Polygon or MultiPolygon, which may have holes.
    """

    def __init__(self, shape: Any) -> None:
        if not isinstance(shape, shapely.Polygon | shapely.MultiPolygon):
            raise InputError(
                f"A region cannot be a {type(shape).__name__}. Use Region.box or Region.polygon."
            )
        if not (shape.is_valid and shape.area > 0):
            cause = "it has no area" if shape.is_valid else shapely.is_valid_reason(shape)
            raise InputError(
                f"The region is no polygon ({cause}). List its corners in order along its outline."
            )
        self.shape, self.area = shapely.force_2d(shape), float(shape.area)

    @classmethod
    def box(cls, x0: float, x1: float, y0: float, y1: float) -> "Region":
        low, high = as_locations("The box's corners", [(x0, y0), (x1, y1)])
        if not (low < high).all():
            raise InputError(
                f"The box {x0, x1, y0, y1} is empty. Pass x0, x1, y0, y1 with x0 < x1 and y0 < y1."
            )
        return cls(shapely.box(*low, *high))

    @classmethod
    def polygon(cls, vertices: ArrayLike) -> "Region":
        """From its corners, in either direction."""
        corners = as_locations("The region's vertices", vertices)
        if len(np.unique(corners, axis=0)) < 3:
            raise InputError("The region has fewer than three corners. Pass three or more.")
        return cls(shapely.Polygon(corners))

    @classmethod
    def from_json(cls, geometry: Any) -> "Region":
        """From a GeoJSON geometry."""
        try:
            shape = shapely.geometry.shape(geometry)
        except (AttributeError, KeyError, TypeError, ValueError, shapely.errors.ShapelyError) as error:
            raise InputError(f"The region is no GeoJSON geometry ({error}). Write it as a Polygon.") from None
        return cls(shape)

    def to_json(self) -> dict[str, Any]:
        def listed(value: Any) -> Any:
            return [listed(item) for item in value] if isinstance(value, tuple | list) else value

        return {key: listed(value) for key, value in shapely.geometry.mapping(self.shape).items()}

    @cached_property
    def bounds(self) -> tuple[float, float, float, float]:
        """x0, x1, y0, y1, as for `box`."""
        x0, y0, x1, y1 = self.shape.bounds
        return x0, x1, y0, y1

    @property
    def width(self) -> float:
        """The longer side of its bounds."""
        x0, x1, y0, y1 = self.bounds
        return max(x1 - x0, y1 - y0)

    @cached_property
    def is_box(self) -> bool:
        x0, x1, y0, y1 = self.bounds
        return self.area >= (x1 - x0) * (y1 - y0) * (1 - 1e-12)

    def padded(self, margin: float) -> "Region":
        """The box that reaches so far beyond it."""
        return Region.box(*np.add(self.bounds, [-margin, margin, -margin, margin]))

    def contains(self, locations: ArrayLike) -> NDArray[np.bool_]:
        x, y = np.reshape(locations, (-1, 2)).T
        return shapely.intersects_xy(self.shape, x, y)

    def holds(self, x: float, y: float) -> bool:
        """`contains` for one place."""
        x0, x1, y0, y1 = self.bounds
        return x0 <= x <= x1 and y0 <= y <= y1 and (self.is_box or shapely.intersects_xy(self.shape, x, y))

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        """Uniform places."""
        (x0, x1, y0, y1), found = self.bounds, np.empty((0, 2))
        if self.is_box:
            return rng.uniform((x0, y0), (x1, y1), (size, 2))
        while len(found) < size:
            tries = min((size - len(found) + 8) * 1.2 * (x1 - x0) * (y1 - y0) / self.area, PAIRS)
            places = rng.uniform((x0, y0), (x1, y1), (int(tries), 2))
            found = np.concatenate([found, places[self.contains(places)]])
        return found[:size]

    def coverage(self, x_edges: Floats, y_edges: Floats) -> Floats:
        """The share of each cell of a grid that lies inside, by x and y."""
        x, y = np.meshgrid(x_edges, y_edges, indexing="ij")
        centres = np.stack([x[1:, 1:] + x[:-1, :-1], y[1:, 1:] + y[:-1, :-1]], axis=-1) / 2
        shares = self.contains(centres).reshape(centres.shape[:2]).astype(float)
        # Only cells next to the outline can be cut by it.
        step = min(np.median(np.diff(x_edges)), np.median(np.diff(y_edges)))
        cut = np.zeros(np.add(x.shape, 3), bool)
        outline = shapely.get_coordinates(shapely.segmentize(self.shape.boundary, step))
        i, j = np.searchsorted(x_edges, outline[:, 0]), np.searchsorted(y_edges, outline[:, 1])
        for di, dj in np.ndindex(3, 3):
            cut[i + di, j + dj] = True
        i, j = np.nonzero(cut[2:-2, 2:-2])
        cells = shapely.box(x_edges[i], y_edges[j], x_edges[i + 1], y_edges[j + 1])
        shares[i, j] = shapely.area(shapely.intersection(cells, self.shape)) / shapely.area(cells)
        return shares

    def gaussian_mass(self, centres: ArrayLike, spread: float) -> Floats:
        """How much lies inside of an isotropic Gaussian round each centre.

        That is 1 or 0, less what lies beyond each near side, by Owen's T function.
        """
        from scipy.special import ndtr, owens_t

        places = np.reshape(centres, (-1, 2)).astype(float)
        if self.is_box:
            ends = ndtr((np.reshape(self.bounds, (2, 2)) - places[:, :, None]) / spread)
            return np.diff(ends).prod(axis=(1, 2))
        shape = self.shape
        if shapely.get_num_coordinates(shape) > MOST_EXACT_SIDES:
            shape = shape.simplify(OUTLINE_ERROR * spread)
        rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(shape)))
        corners = [shapely.get_coordinates(ring) for ring in rings]
        sides = np.concatenate([np.stack([ring[:-1], ring[1:]], axis=1) for ring in corners])
        sides = sides[(sides[:, 0] != sides[:, 1]).any(axis=1)]
        # Off the outline itself, where the formula has no value.
        places += np.multiply([0.61, 0.79], 1e-9 * spread + 1e-12 * np.abs(self.bounds).max())
        mass, size = shapely.contains_xy(shape, *places.T).astype(float), max(PAIRS // len(sides), 1)
        low, high = sides.min(axis=1) - REACH * spread, sides.max(axis=1) + REACH * spread
        tree = shapely.STRtree(shapely.box(*low.T, *high.T))
        for first in range(0, len(places), size):
            part = places[first : first + size]
            point, side = tree.query(shapely.points(part))
            (ax, ay), (bx, by) = ((sides[side] - part[point, None]) / spread).transpose(1, 2, 0)
            cross = ax * by - ay * bx
            height = np.abs(cross) / np.hypot(bx - ax, by - ay)
            near = (height < REACH) & (cross != 0)
            begin, end = (
                owens_t(height[near], (x * (bx - ax) + y * (by - ay))[near] / np.abs(cross[near]))
                for x, y in ((ax, ay), (bx, by))
            )
            mass[first : first + size] -= np.bincount(
                point[near], np.sign(cross[near]) * (end - begin), len(part)
            )
        return np.clip(mass, 0.0, 1.0)

    @cached_property
    def _key(self) -> bytes:
        return self.shape.normalize().wkb

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Region) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return (
            f"Region.box{self.bounds}" if self.is_box else f"Region(area={self.area:g}, bounds={self.bounds})"
        )
