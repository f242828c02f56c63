"""Functions of place, on a grid over the box that holds the hidden events.

Near the region's outline, fewer of a hidden event's descendants are seen, and a population may multiply them.
That varies over no less than a spread. Cells are a quarter of the narrowest spread, if so many fit. Most of a
thin or scattered region is near its outline, so it gets a far larger grid, at a cost.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np

from nsplightning.errors import FitWarning
from nsplightning.events import Region
from nsplightning.events.region import REACH
from nsplightning.events.weighted_region import OUTLINE_CELLS, THIN, UNIFORM, WeightedRegion, outline_cells
from nsplightning.model import DNSP
from nsplightning.model.plane import domain_of, weighted
from nsplightning.numerics.arrays import Floats, Records
from nsplightning.numerics.jit import inline
from nsplightning.numerics.references import by_reference

FEWEST_CELLS, MOST_CELLS = 128, 256  # along the longer side
CELLS_IN_A_SPREAD = 4
THIN_CELLS_IN_A_SPREAD = 2
THIN_KNOTS = 2**22  # for all links together, which is 34 MB
AGES_COST = 4  # With time, a field is worked out at several ages, so it counts as so many.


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
    causes: Floats  # by cell of a grid of its own, what multiplies the top rates
    causes_frame: tuple[float, float, float, float]  # that grid's x0 and y0, and its cells in a unit of each
    most_causes: float  # the largest of those
    causes_area: float  # their integral over the box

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


def causes_at_knots(model: DNSP, region: Region, plane: Plane) -> Floats | float:
    """What multiplies the top rates, averaged round each knot so that no town slips between two."""
    if (density := model.density_of("causes")) is UNIFORM:
        return 1.0
    spread = 0.6 * max(plane.dx, plane.dy)  # Such Gaussians sum to a constant, within 0.2%.
    around = WeightedRegion(domain_of(model, region).padded(REACH * spread), density)
    return around.masses_on_grid(*plane.knots(), spread)


def _causes(model: DNSP, region: Region) -> tuple[Floats, tuple[float, float, float, float], float, float]:
    causes = weighted(model, "causes", region)
    (x0, x1, y0, y1), (columns, rows) = causes.density.bounds, causes.density.values.shape
    frame = x0, y0, columns / (x1 - x0), rows / (y1 - y0)
    return np.array(causes.density.values, order="C"), frame, causes.density.largest, causes.area


def _cell_width(model: DNSP, region: Region, domain: Region, links: Records) -> float:
    spread = links["spread"].min(initial=math.inf)
    cells = np.clip(CELLS_IN_A_SPREAD * domain.width / spread, FEWEST_CELLS, MOST_CELLS)
    if outline_cells(region) == OUTLINE_CELLS or not len(links):
        return domain.width / cells
    affordable = math.sqrt(THIN_KNOTS / len(links) / (AGES_COST if model.timed else 1))
    useful = min(THIN_CELLS_IN_A_SPREAD * domain.width / spread, 2 * outline_cells(region))
    step = domain.width / max(cells, min(useful, affordable))
    if step > 2 * spread and region.shape.length * step > THIN * region.area:
        warnings.warn(
            "The region is too thin or scattered for so narrow a spread, so hidden events and likelihoods "
            "are biased. Turn it so that it fills its bounds, or pass each part as a pattern of its own.",
            FitWarning,
            stacklevel=3,
        )
    return step


def plane_of(model: DNSP, region: Region, links: Records) -> Plane:
    domain = domain_of(model, region)
    (x0, x1, y0, y1), step = domain.bounds, _cell_width(model, region, domain, links)
    columns, rows = (max(math.ceil(side / step), FEWEST_CELLS // 4) for side in (x1 - x0, y1 - y0))
    fields = np.empty((len(links), columns + 1, rows + 1))
    grid = x0, y0, (x1 - x0) / columns, (y1 - y0) / rows, x1 - x0, y1 - y0
    plane, seen = (
        Plane(*grid, model.timed, fields, *_causes(model, region)),
        weighted(model, "children", region),
    )
    for link, field in zip(links, fields, strict=True):
        kept = WeightedRegion(domain) if link["child"] < len(model.hidden) else seen
        field[:] = kept.masses_on_grid(*plane.knots(), link["spread"])
    return plane


@inline
def causes_at(plane: Plane, x: float, y: float) -> float:
    (x0, y0, across, along), (columns, rows) = plane.causes_frame, plane.causes.shape
    i, j = min(max((x - x0) * across, 0.0), columns - 1.0), min(max((y - y0) * along, 0.0), rows - 1.0)
    return plane.causes[int(i), int(j)]


@inline
def field_at(plane: Plane, number: int, x: float, y: float) -> float:
    field = plane.fields[number]
    across = min(max((x - plane.x0) / plane.dx, 0.0), field.shape[0] - 1.000001)
    along = min(max((y - plane.y0) / plane.dy, 0.0), field.shape[1] - 1.000001)
    i, j = int(across), int(along)
    low = field[i, j] + (along - j) * (field[i, j + 1] - field[i, j])
    high = field[i + 1, j] + (along - j) * (field[i + 1, j + 1] - field[i + 1, j])
    return low + (across - i) * (high - low)
