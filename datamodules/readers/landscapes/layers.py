"""A population or covariates as their source has them, in its own coordinates."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import shapely

from nsplightning.events.raster import Raster
from nsplightning.events.region import Floats

# A census lists only inhabited cells, but any rounded places fit a lattice. So this much must be filled.
LEAST_FILLED_SHARE = 0.25
LATTICE_ERROR = 0.02  # of a step, which coordinates lose when they are printed
FEWEST_LATTICE_LINES = 3


@dataclass(frozen=True, eq=False)
class Cells:
    """A raster, of which only the part round the events need be read.

    Attributes:
        name: How messages refer to the source.
        crs: Its coordinate system, or None if it names none.
        transform: Takes (column, row, 1) to the x and y of a cell's corner.
        shape: The number of columns and of rows.
        read: Gives a band's values by column and row within two slices, with NaN where one is missing.
        classes: For each band of categories, their names by their codes.
        is_density: Whether the source says that its values are for each unit of area.
        is_listed: Whether it came as a table, which need not list the cells in which nobody lives.
    """

    name: str
    crs: Any
    transform: Floats
    shape: tuple[int, int]
    columns: list[str]
    read: Callable[[str, slice, slice], Floats]
    classes: dict[str, dict[int, str]] = field(default_factory=dict)
    is_density: bool = False
    is_listed: bool = False

    @classmethod
    def of_raster(cls, name: str, column: str, raster: Raster) -> "Cells":
        (x0, x1, y0, y1), (columns, rows) = raster.bounds, raster.values.shape
        transform = np.array([[(x1 - x0) / columns, 0, x0], [0, (y1 - y0) / rows, y0]])
        return cls(
            name,
            None,
            transform,
            (columns, rows),
            [column],
            lambda _, i, j: raster.values[i, j],
            is_density=True,
        )

    def corners(self, columns: Any, rows: Any) -> Floats:
        """By column and row, the x and y at which those lines of the grid cross."""
        return np.stack(np.meshgrid(columns, rows, [1.0], indexing="ij"), axis=-1)[:, :, 0] @ self.transform.T

    @property
    def bounds(self) -> Floats:
        """The least x and y, and the greatest."""
        corners = self.corners([0, self.shape[0]], [0, self.shape[1]])
        return np.concatenate([corners.min(axis=(0, 1)), corners.max(axis=(0, 1))])


@dataclass(frozen=True, eq=False)
class Shapes:
    """Polygons or points, with a row of `table` for each. A column has floats or text, and NaN if unknown."""

    name: str
    crs: Any
    shapes: Any
    table: pd.DataFrame

    @property
    def are_points(self) -> bool:
        return bool(shapely.get_dimensions(self.shapes[0]) == 0)

    @property
    def columns(self) -> list[str]:
        return list(self.table)

    @property
    def bounds(self) -> Floats:
        return shapely.total_bounds(self.shapes)

    def coded(self, columns: list[str]) -> tuple[dict[str, Floats], dict[str, dict[int, str]]]:
        """Those columns as numbers, and for each one of text, its categories by their codes."""
        values, classes = {}, {}
        for column in columns:
            if self.table[column].dtype == object:
                codes, names = pd.factorize(self.table[column], sort=True)
                values[column], classes[column] = np.where(codes < 0, np.nan, codes), dict(enumerate(names))
            else:
                values[column] = self.table[column].to_numpy(dtype=float)
        return values, classes

    def as_cells(self) -> Cells | None:
        """The raster at whose cells' centres the points lie, if there is one."""
        if not self.are_points:
            return None
        x, y = (_lattice_line(along) for along in shapely.get_coordinates(self.shapes).T)
        if x is None or y is None:
            return None
        (i, x0, width), (j, y0, height) = x, y
        shape = (int(i.max()) + 1, int(j.max()) + 1)
        if len(i) < LEAST_FILLED_SHARE * shape[0] * shape[1] or len(np.unique(i * shape[1] + j)) < len(i):
            return None
        values, classes = self.coded(self.columns)

        def read(column: str, columns: slice, rows: slice) -> Floats:
            band = np.full(shape, np.nan)
            band[i, j] = values[column]
            return band[columns, rows]

        transform = np.array([[width, 0, x0 - width / 2], [0, height, y0 - height / 2]])
        return Cells(self.name, self.crs, transform, shape, self.columns, read, classes, is_listed=True)


@dataclass(frozen=True, eq=False)
class Formula:
    """A function of arrays of x and y, in the coordinates of the events' file."""

    name: str
    columns: list[str]
    function: Callable[[Floats, Floats], Any]


Layer: TypeAlias = Cells | Shapes | Formula


def _lattice_line(coordinates: Floats) -> tuple[Any, float, float] | None:
    """Each coordinate's number of steps from the least, that least, and the step; if there is such a step."""
    low, span = coordinates.min(), np.ptp(coordinates)
    gaps = np.diff(np.unique(coordinates))
    gaps = gaps[gaps > 1e-9 * span]
    if len(gaps) + 1 < FEWEST_LATTICE_LINES:
        return None
    step = span / np.round(gaps / gaps[gaps < 1.5 * gaps.min()].mean()).sum()
    steps = (coordinates - low) / step
    if np.abs(steps - steps.round()).max() > LATTICE_ERROR:
        return None
    return steps.round().astype(np.int64), float(low), float(step)
