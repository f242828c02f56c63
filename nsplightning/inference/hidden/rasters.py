"""Functions of place, on a grid over the box that holds the hidden events.

Near the region's outline, fewer of a hidden event's descendants are seen. That is all that varies by place,
and it varies over no less than a spread. Cells are a quarter of the narrowest spread, if so many fit.
"""

import math
import warnings
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from nsplightning.errors import FitWarning
from nsplightning.events import Region
from nsplightning.model import DNSP
from nsplightning.model.plane import domain_of
from nsplightning.numerics.arrays import Floats, Records
from nsplightning.numerics.jit import inline
from nsplightning.numerics.references import by_reference

FEWEST_CELLS, MOST_CELLS = 128, 256  # along the longer side
CELLS_IN_A_SPREAD = 4
THIN = 0.15  # the share of a region that may lie within a cell of its outline


@by_reference
class Plane(NamedTuple):
    """Knot (i, j) of a field lies at (x0 + i · dx, y0 + j · dy)."""

    x0: float
    y0: float
    dx: float
    dy: float
    width: float
    height: float
    timed: bool
    fields: Floats  # in a graph, by link: the share of the children that are seen, or stay in the box

    def knots(self) -> tuple[Floats, Floats]:
        _, columns, rows = self.fields.shape
        return self.x0 + self.dx * np.arange(columns), self.y0 + self.dy * np.arange(rows)

    def blurred(self, field: Floats, spread: float) -> Floats:
        """Its mean under a Gaussian round each knot. It is 0 beyond the box."""
        return _bell(len(field), self.dx / spread) @ field @ _bell(field.shape[1], self.dy / spread)

    def integrals(self, fields: Floats) -> Floats:
        return np.asarray(np.trapezoid(np.trapezoid(fields, dx=self.dy), dx=self.dx))


def _bell(size: int, step: float) -> Floats:
    from scipy.linalg import toeplitz

    heights = np.exp(-0.5 * np.minimum(np.arange(max(size, 8 / step)) * step, 12.0) ** 2)
    return toeplitz(heights[:size] / (2 * heights.sum() - 1))


@lru_cache(maxsize=16)
def _coverage(region: Region) -> tuple[Floats, Floats, Floats]:
    x0, x1, y0, y1 = region.bounds
    cells = [
        1 if region.is_box else math.ceil(MOST_CELLS * side / region.width) for side in (x1 - x0, y1 - y0)
    ]
    xs, ys = np.linspace(x0, x1, cells[0] + 1), np.linspace(y0, y1, cells[1] + 1)
    return xs, ys, np.ones((1, 1)) if region.is_box else region.coverage(xs, ys)


def _mass_inside(plane: Plane, region: Region, spread: float) -> Floats:
    from scipy.special import ndtr

    *edges, shares = _coverage(region)
    across, along = (
        np.diff(ndtr((own - knots[:, None]) / spread))
        for own, knots in zip(edges, plane.knots(), strict=True)
    )
    return across @ shares @ along.T


def plane_of(model: DNSP, region: Region, links: Records) -> Plane:
    domain = domain_of(model, region)
    x0, x1, y0, y1 = domain.bounds
    wanted = CELLS_IN_A_SPREAD * domain.width / links["spread"].min(initial=math.inf)
    step = domain.width / np.clip(wanted, FEWEST_CELLS, MOST_CELLS)
    is_blurred = (
        wanted > 2 * CELLS_IN_A_SPREAD * MOST_CELLS and region.shape.length * step > THIN * region.area
    )
    if is_blurred and not region.is_box:
        warnings.warn(
            "The region is too thin or scattered for so narrow a spread, so hidden events and likelihoods "
            "are biased. Turn it so that it fills its bounds, or pass each part as a pattern of its own.",
            FitWarning,
            stacklevel=2,
        )
    columns, rows = (max(math.ceil(side / step), FEWEST_CELLS // 4) for side in (x1 - x0, y1 - y0))
    fields = np.empty((len(links), columns + 1, rows + 1))
    plane = Plane(x0, y0, (x1 - x0) / columns, (y1 - y0) / rows, x1 - x0, y1 - y0, model.timed, fields)
    for link, field in zip(links, fields, strict=True):
        field[:] = _mass_inside(
            plane, domain if link["child"] < len(model.hidden) else region, link["spread"]
        )
    return plane


@inline
def field_at(plane: Plane, number: int, x: float, y: float) -> float:
    field = plane.fields[number]
    across = min(max((x - plane.x0) / plane.dx, 0.0), field.shape[0] - 1.000001)
    along = min(max((y - plane.y0) / plane.dy, 0.0), field.shape[1] - 1.000001)
    i, j = int(across), int(along)
    low = field[i, j] + (along - j) * (field[i, j + 1] - field[i, j])
    high = field[i + 1, j] + (along - j) * (field[i + 1, j + 1] - field[i + 1, j])
    return low + (across - i) * (high - low)
