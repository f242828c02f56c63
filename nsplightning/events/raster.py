"""What is known of a region beside its events: where people live, and covariates that vary by place."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nsplightning.errors import InputError
from nsplightning.events.region import Floats, Region


class Raster:
    """A number for each cell of a regular grid, which holds throughout that cell.

    Args:
        values: By x and then y, both rising. For an image whose first row is the top, pass `image[::-1].T`.
            NaN marks a missing cell.
        bounds: x0, x1, y0, y1 of the grid's outer edges, in the events' own units.
    """

    def __init__(self, values: ArrayLike, bounds: ArrayLike) -> None:
        try:
            self.values = np.array(values, dtype=np.float64)
            x0, x1, y0, y1 = np.array(bounds, dtype=np.float64).tolist()
        except (TypeError, ValueError) as error:
            raise InputError(
                f"A raster cannot be made of these ({error}). Pass a table of numbers, and x0, x1, y0, y1."
            ) from None
        if self.values.ndim != 2 or not self.values.size:
            raise InputError(f"A raster's values have the shape {self.values.shape}. Pass them by x and y.")
        self.values.setflags(write=False)
        self.bounds = Region.box(x0, x1, y0, y1).bounds

    @cached_property
    def edges(self) -> tuple[Floats, Floats]:
        """Those of the cells, along x and along y."""
        (x0, x1, y0, y1), (columns, rows) = self.bounds, self.values.shape
        return np.linspace(x0, x1, columns + 1), np.linspace(y0, y1, rows + 1)

    @property
    def cell_size(self) -> tuple[float, float]:
        (x0, x1, y0, y1), (columns, rows) = self.bounds, self.values.shape
        return (x1 - x0) / columns, (y1 - y0) / rows

    @property
    def cell_area(self) -> float:
        return self.cell_size[0] * self.cell_size[1]

    @property
    def centres(self) -> Floats:
        """By x and y, each cell's x and y."""
        return np.stack(np.meshgrid(*((at[1:] + at[:-1]) / 2 for at in self.edges), indexing="ij"), axis=-1)

    @cached_property
    def largest(self) -> float:
        return float(self.values.max())

    def cells_of(self, places: ArrayLike) -> tuple[Any, Any]:
        """The index into `values` of each place. One beyond the grid gets the nearest cell."""
        x, y = np.reshape(places, (-1, 2)).T
        across, along = self.edges
        return np.searchsorted(across[1:-1], x, "right"), np.searchsorted(along[1:-1], y, "right")

    def at(self, places: ArrayLike) -> Floats:
        return self.values[self.cells_of(places)]

    @cached_property
    def checksum(self) -> str:
        grid = repr((self.bounds, self.values.shape)).encode()
        return hashlib.sha256(grid + self.values.astype("<f8").tobytes()).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Raster) and self.checksum == other.checksum

    def __hash__(self) -> int:
        return hash(self.checksum)

    def __repr__(self) -> str:
        return f"Raster({self.values.shape[0]} by {self.values.shape[1]} cells, bounds={self.bounds})"


@dataclass(frozen=True, eq=False)
class Landscape:
    """All rasters lie on one grid, which covers the region and has no missing cell.

    Attributes:
        offset: The population for each unit of area. It is above 0 in every cell.
        covariates: By name. A class of a categorical one is a raster of 0 and 1.
        controls: In place of an offset, a row of x and y for each member of a sample of the population.
    """

    offset: Raster | None = None
    covariates: Mapping[str, Raster] = field(default_factory=dict)
    controls: Floats | None = None

    @property
    def is_empty(self) -> bool:
        return self.offset is None and not self.covariates and self.controls is None

    @cached_property
    def checksum(self) -> str:
        rasters = [(name, raster.checksum) for name, raster in self.covariates.items()]
        digest = hashlib.sha256(repr((self.offset and self.offset.checksum, rasters)).encode())
        if self.controls is not None:
            digest.update(self.controls.astype("<f8").tobytes())
        return digest.hexdigest()
