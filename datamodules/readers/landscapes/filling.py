"""A value for every cell of the grid, and a message wherever a layer falls short of the region or its events.

No value depends on where the events lie, so none tells of a test event.
"""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from nsplightning.datamodules.readers.landscapes.overlay import share_inside
from nsplightning.datamodules.readers.landscapes.plane import Plane
from nsplightning.datamodules.readers.landscapes.zones import Zones
from nsplightning.errors import InputError
from nsplightning.events.raster import Raster
from nsplightning.events.region import Floats

# The least and the most by which two maps' outlines may differ, as shares of the region's width.
HAIR_SHARES = (0.005, 0.02)
MOST_UNCOVERED_SHARE = 0.01  # of a given region, beyond that hair
MOST_STRAY_SHARE, MOST_STRAYS_ANYWAY = 0.02, 2  # of the events. So few are slips of the geocoder.
MOST_FILLED_SHARE = 0.1  # of the events, which may take a covariate from elsewhere
NOTED_SHARE = 0.01  # of the region. Less goes without a warning.
EMPTY_DENSITY = 1e-3  # of the mean, where nobody lives, so that an event there is rare and not impossible
SPILL = 0.3  # of the mean density round an empty cell, which it takes: a tenth of that along a straight coast
LEAST_KNOWN_SHARE = 1e-6  # of a cell
MOST_CLASSES = 20  # Each has a raster to store and an effect to learn.
DIRECTIONS = np.array([(x, y) for x in (-1, 0, 1) for y in (-1, 0, 1)])


class Filler:
    """Puts one layer on the grid."""

    def __init__(self, zones: Zones, plane: Plane, grid: Raster, inside: Floats) -> None:
        self.zones, self.plane, self.grid, self.inside = zones, plane, grid, inside
        self.mean = zones.onto(grid)
        least, most = np.multiply(HAIR_SHARES, plane.region.width)
        self.coast = max(1.5 * zones.cell, least)  # reaches the cell that is diagonally next
        self.hair = min(self.coast, most)

    def require_cover(self, *, of_region: bool) -> None:
        """Refuse a layer that ends well short of the events, or if asked, of a region that was given."""
        if self.zones.extent is None:
            return
        region, reach = self.plane.region, self.zones.extent.buffer(self.hair, join_style="mitre")
        beyond = ~shapely.intersects_xy(reach, *self.plane.events.T)
        is_short = region.shape.difference(reach).area > MOST_UNCOVERED_SHARE * region.area
        if self._are_many(beyond) or (of_region and is_short and not self.plane.is_assumed):
            share = region.shape.difference(self.zones.extent).area / region.area
            events = f", with {self._events_text(beyond)}" if beyond.any() else ""
            raise InputError(
                f"{self.zones.name} does not cover the region: {share:.0%} of it lies beyond{events}. Pass "
                "one that covers all of it, or a smaller --data.region. If it should, check its coordinate "
                "system."
            )

    def population(self, column: str, *, is_density: bool, is_whole: bool) -> tuple[Raster, dict[str, Any]]:
        """The people for each unit of area, and the facts for the record.

        Args:
            is_whole: Whether the layer was meant to have every cell, so that people live on beyond its end.
        """
        from scipy.ndimage import distance_transform_edt, uniform_filter

        name, values = self.zones.name, self.zones.values[column]
        if (values < 0).any():
            raise InputError(
                f"{name} has the value {np.nanmin(values):g}, and a population cannot be negative. If that "
                "marks missing values, declare it as the file's no-data value, or empty them. If it is a "
                "logarithm, pass the population itself."
            )
        people, known = self._known_means(column, values if is_density else values / self.zones.areas)
        if self._share(known > 1.5) > NOTED_SHARE:
            warnings.warn(f"{name}: its polygons overlap, and their people were added up.", stacklevel=2)
        is_missing = known == 0
        density = people / np.where(is_missing, 1, np.clip(known, self.inside, 1))
        total = float((density * self.inside).sum() * self.grid.cell_area)
        if not total > 0:
            raise InputError(
                f"{name} has nobody in the region: its values there are 0 or missing. Pass another."
            )

        nearest, distance = self._nearest(density, is_missing)
        is_coastal = np.zeros_like(is_missing)
        if (self.inside < 1).any():
            from_outline = distance_transform_edt(self.inside == 1, self.grid.cell_size)
            is_coastal = (distance <= self.coast) & (from_outline < self.coast - self.zones.cell)
        is_borrowed = is_missing & (is_coastal | (self.inside == 0) | (self._is_beyond & is_whole))
        density, is_missing = np.where(is_borrowed, nearest, density), is_missing & ~is_borrowed

        is_empty = density == 0
        self._check_empty(is_empty, is_missing)
        if (missing := self._share(is_missing)) > NOTED_SHARE and is_whole:
            warnings.warn(
                f"{name} has missing values in {missing:.0%} of the region, where nobody is taken to live. "
                "If people do, fill them in, or leave that part out of --data.region.",
                stacklevel=2,
            )
        window = 2 * np.round(self.hair / np.array(self.grid.cell_size)).astype(int) + 1
        least = np.maximum(
            SPILL * uniform_filter(density, window), EMPTY_DENSITY * total / self.plane.region.area
        )
        facts = {"total": None if is_density else total, "empty_share": self._share(is_empty)}
        return Raster(np.where(is_empty, least, density), self.grid.bounds), facts

    def _check_empty(self, is_empty: NDArray[np.bool_], is_missing: NDArray[np.bool_]) -> None:
        is_in, is_deep = is_empty[self.grid.cells_of(self.plane.events)], self._deep_in(is_empty)
        are_many = self._are_many(is_deep)
        marked = is_deep if are_many else is_in
        if not marked.any():
            return
        is_unknown = is_missing[self.grid.cells_of(self.plane.events[marked])].mean() > 0.5
        value = "missing" if is_unknown else 0
        cause = f"{self.zones.name}: the population is {value} at {self._events_text(marked)}."
        if are_many:
            raise InputError(
                f"{cause} Check that it is the population at risk, and its coordinate system. Then give "
                "those places a population, however small, or leave them out of --data.region."
            )
        warnings.warn(
            f"{cause} They are kept, since a few people are assumed in every empty place.", stacklevel=2
        )

    def covariates(self, column: str, name: str) -> dict[str, Raster]:
        """A column's raster; or for categories, one of 0 and 1 for each but the most widespread."""
        values = self.zones.values[column]
        total, known = self._known_means(column, values)
        is_missing = known == 0
        self._check_missing(name, is_missing)
        if column not in self.zones.classes:
            filled, _ = self._nearest(total / np.where(is_missing, 1, known), is_missing)
            return {name: Raster(filled, self.grid.bounds)}
        codes = np.unique(values[np.isfinite(values)])
        if len(codes) > MOST_CLASSES:
            raise InputError(
                f"{self.zones.name}: {name!r} has {len(codes):,} categories, and the limit is "
                f"{MOST_CLASSES}. Merge some of them, or remove it."
            )
        largest = np.argmax([self.mean((values == code).astype(float)) for code in codes], axis=0)
        classes, _ = self._nearest(largest, is_missing)
        areas, names = (
            np.bincount(classes.ravel(), self.inside.ravel(), len(codes)),
            self.zones.classes[column],
        )
        return {
            f"{name}={names.get(int(code), int(code))}": Raster(classes == index, self.grid.bounds)
            for index, code in enumerate(codes)
            if areas[index] > 0 and index != areas.argmax()
        }

    def _check_missing(self, name: str, is_missing: NDArray[np.bool_]) -> None:
        share, is_deep = self._share(is_missing & ~self._is_beyond), self._deep_in(is_missing)
        cause = f"{self.zones.name}: {name!r} is missing in {share:.0%} of the region"
        if is_deep.any():
            cause += f", and at {self._events_text(is_deep)}"
        if is_deep.mean() > MOST_FILLED_SHARE or is_missing.all():
            raise InputError(f"{cause}. Fill in the missing values, or leave that part out of --data.region.")
        if share > NOTED_SHARE or is_deep.any():
            warnings.warn(f"{cause}. The nearest known value stands in there.", stacklevel=2)

    def _known_means(self, column: str, values: Floats) -> tuple[Floats, Floats]:
        """Each cell's mean with the missing values as 0, and the share of it that is known."""
        shares = self.zones.known.get(column, np.isfinite(values).astype(float))
        known = self.mean(shares)
        known[known < LEAST_KNOWN_SHARE] = 0
        return self.mean(np.nan_to_num(values) * shares) * (known > 0), known

    def _nearest(self, values: Any, is_missing: NDArray[np.bool_]) -> tuple[Any, Floats]:
        """The value of the nearest known cell, and the distance to it."""
        from scipy.ndimage import distance_transform_edt

        distance, cells = distance_transform_edt(is_missing, self.grid.cell_size, return_indices=True)
        return values[tuple(cells)], distance

    @cached_property
    def _is_beyond(self) -> NDArray[np.bool_]:
        """Which cells lie past the layer's end."""
        if self.zones.extent is None:
            return np.zeros(self.inside.shape, bool)
        return share_inside(self.zones.extent, self.grid) == 0

    def _deep_in(self, cells: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Which events lie in the marked cells by more than a hair."""
        around = self.plane.events[:, None] + self.hair * DIRECTIONS
        return cells[self.grid.cells_of(around)].reshape(around.shape[:2]).all(axis=1)

    def _share(self, cells: NDArray[np.bool_]) -> float:
        return float(self.inside[cells].sum() / self.inside.sum())

    def _are_many(self, events: NDArray[np.bool_]) -> bool:
        return bool(events.sum() > max(MOST_STRAY_SHARE * len(events), MOST_STRAYS_ANYWAY))

    def _events_text(self, marked: NDArray[np.bool_]) -> str:
        example = self.plane.place_text(self.plane.events[marked][0])
        return f"{marked.sum():,} of the {len(marked):,} events, such as that at {example}"
