"""Layers in the model's plane, as zones that each have one value, and the one grid for all of them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import shapely

from nsplightning.datamodules.readers.landscapes.layers import Cells, Formula, Shapes
from nsplightning.datamodules.readers.landscapes.overlay import Overlay, Sides, mesh_areas
from nsplightning.datamodules.readers.landscapes.plane import Frame, Plane
from nsplightning.errors import InputError
from nsplightning.events.projection import near
from nsplightning.events.raster import Raster
from nsplightning.events.region import Floats, Region

MOST_CELLS = 512  # a side of a grid that is made here; a model stores every cell
MOST_OWN_CELLS = 1024  # a side of a file's own grid. A finer one is read in blocks.
SMOOTH_CELLS = 256  # a side, which is enough for a function or an interpolation
CELLS_IN_A_CELL = 4  # a side of a raster's cell, where the grid cannot follow its edges
MOST_CELLS_READ = 16_000_000  # at once
MARGIN = 0.01  # of the region's width, by which a layer is read beyond it
SAME_EDGE = 1e-6  # of a cell


@dataclass(frozen=True, eq=False)
class Zones:
    """A layer's cells or polygons round the region.

    Attributes:
        values: For each column, that of each zone, or NaN.
        classes: For each column of categories, their names by their codes.
        areas: That over which each zone's value was counted. A block of cells has the area of one.
        known: For each column, the share of each zone that has a value, where it may be a part.
        sides: Makes their borders.
        cell: The width of a raster's cell, or 0.
        extent: The polygon beyond which the layer says nothing, if it has such an end.
        lattice: Each zone's number, where they are the cells of an upright grid.
    """

    name: str
    values: dict[str, Floats]
    classes: dict[str, dict[int, str]]
    areas: Floats
    sides: Callable[[], Sides]
    known: dict[str, Floats] = field(default_factory=dict)
    cell: float = 0.0
    extent: Any = None
    lattice: Raster | None = None

    def onto(self, grid: Raster) -> Callable[[Floats], Floats]:
        """What takes a value for each zone to its mean over each cell, with 0 outside all zones."""
        if self.lattice is None or not _divides(grid, self.lattice):
            return Overlay(self.sides(), grid)
        centres = grid.centres.reshape(-1, 2)
        zones = np.where(Region.box(*self.lattice.bounds).contains(centres), self.lattice.at(centres), -1)
        return lambda values: np.append(values, 0.0)[zones.astype(np.int64)].reshape(grid.values.shape)


def zones_of_cells(layer: Cells, columns: list[str], plane: Plane) -> Zones:
    frame = plane.frame_of(layer)
    across, down = _window(layer, frame)
    block = math.ceil(max(len(across), len(down)) / (MOST_OWN_CELLS + 2))
    lines = [np.append(np.arange(along.start, along.stop, block), along.stop) for along in (across, down)]
    own = layer.corners(*lines)
    corners = frame.to_model(own.reshape(-1, 2)).reshape(own.shape)
    if not np.isfinite(corners).all():
        raise plane.mismatch(layer)
    areas = np.abs(mesh_areas(corners))
    means = {column: _block_means(layer, column, across, down, block) for column in columns}
    rim = np.concatenate([corners[:, 0], corners[-1], corners[::-1, -1], corners[0, ::-1]])
    extent = shapely.make_valid(shapely.Polygon(rim), method="structure")
    if not extent.intersection(plane.region.shape).area:
        raise plane.mismatch(layer)
    lattice, (x_step, x_skew, _), (y_skew, y_step, _) = None, *layer.transform
    if frame.crs is None and block == 1 and x_skew == y_skew == 0:
        numbers = np.arange(areas.size).reshape(areas.shape)[:: int(np.sign(x_step)), :: int(np.sign(y_step))]
        lattice = Raster(numbers, np.array(extent.bounds)[[0, 2, 1, 3]])
        areas = np.full(areas.shape, abs(x_step * y_step))
    return Zones(
        layer.name,
        {column: values.ravel() for column, (values, _) in means.items()},
        layer.classes,
        (areas / np.outer(*map(np.diff, lines))).ravel(),
        lambda: Sides.of_mesh(corners),
        {column: known.ravel() for column, (_, known) in means.items()},
        math.sqrt(np.median(areas)),
        extent,
        lattice,
    )


def _window(layer: Cells, frame: Frame) -> tuple[range, range]:
    """The columns and rows round the region. Those of a raster of the whole Earth may run past its end."""
    probes, is_round = frame.probes(MARGIN * frame.plane.region.width * (frame.crs is not None)), False
    if frame.in_degrees and len(probes):
        west, _, east, _ = layer.bounds
        middle = (probes[:, 0].min() + probes[:, 0].max()) / 2
        probes[:, 0] += near(middle, (west + east) / 2) - middle
        is_round = math.isclose(east - west, 360, abs_tol=abs(layer.transform[0, 0]) / 2)
    if not len(probes):
        raise frame.plane.mismatch(layer)
    cells = np.linalg.solve(layer.transform[:, :2], (probes - layer.transform[:, 2]).T)
    first, last = np.floor(cells.min(axis=1) + SAME_EDGE), np.ceil(cells.max(axis=1) - SAME_EDGE)
    ends = np.clip([first, last], 0, layer.shape).astype(int)
    across = range(int(first[0]), int(last[0])) if is_round else range(*ends[:, 0])
    if not (across and (down := range(*ends[:, 1]))):
        raise frame.plane.mismatch(layer)
    return across, down


def _block_means(layer: Cells, column: str, across: range, down: range, block: int) -> tuple[Floats, Floats]:
    """The mean of each block's known cells, and their share. A block of categories takes its first."""
    width, strips = layer.shape[0], []
    turns = range(across.start // width * width, across.stop, width)
    spans = [slice(max(across.start - turn, 0), min(across.stop - turn, width)) for turn in turns]
    height = block * max(MOST_CELLS_READ // (block * len(across)), 1)
    for first in range(down.start, down.stop, height):
        rows = slice(first, min(first + height, down.stop))
        values = np.concatenate([layer.read(column, span, rows) for span in spans])
        is_known = np.isfinite(values)
        if column in layer.classes:
            strips.append([values[::block, ::block], is_known[::block, ::block].astype(float)])
            continue
        total, known, cells = (
            _block_sums(part, block)
            for part in (np.where(is_known, values, 0), is_known, np.ones_like(is_known))
        )
        strips.append([total / np.where(known > 0, known, np.nan), known / cells])
    means, shares = np.concatenate(strips, axis=2)
    return means, shares


def _block_sums(values: Any, block: int) -> Floats:
    for axis in (0, 1):
        values = np.add.reduceat(values, np.arange(0, values.shape[axis], block), axis, np.float64)
    return values


def near_region(layer: Shapes, plane: Plane, margin: float) -> tuple[Any, Any]:
    """The rows of the shapes within about a margin of the region's bounds, and those shapes in the plane."""
    frame = plane.frame_of(layer)
    if not len(probes := frame.probes(margin)):
        raise plane.mismatch(layer)
    low, high, tree = probes.min(axis=0), probes.max(axis=0), shapely.STRtree(layer.shapes)
    turns = (-360, 0, 360) if frame.in_degrees else (0,)
    boxes = [shapely.box(low[0] + turn, low[1], high[0] + turn, high[1]) for turn in turns]
    rows = np.unique(tree.query(boxes)[1])
    shapes = layer.shapes[rows]
    if frame.crs is not None:  # Sides that are straight in one system are curves in another.
        shapes = shapely.transform(shapely.segmentize(shapes, (high - low).max() / 100), frame.to_model)
    is_placed = np.isfinite(shapely.bounds(shapes)).all(axis=1)
    if not is_placed.any():
        raise plane.mismatch(layer)
    return rows[is_placed], shapes[is_placed]


def zones_of_polygons(layer: Shapes, columns: list[str], plane: Plane) -> Zones:
    rows, polygons = near_region(layer, plane, MARGIN * plane.region.width)
    flawed = ~shapely.is_valid(polygons)
    polygons[flawed] = shapely.make_valid(polygons[flawed], method="structure", keep_collapsed=False)
    has_area = shapely.area(polygons) > 0
    rows, polygons = rows[has_area], polygons[has_area]
    if not len(shapely.STRtree(polygons).query(plane.region.shape, "intersects")):
        raise plane.mismatch(layer)
    values, classes = layer.coded(columns)
    values = {column: own[rows] for column, own in values.items()}
    return Zones(layer.name, values, classes, shapely.area(polygons), lambda: Sides.of_polygons(polygons))


def zones_round_points(layer: Shapes, column: str, plane: Plane, *, is_density: bool) -> Zones:
    """Each point in the region stands for the part of it to which no other is nearer."""
    rows, points = near_region(layer, plane, MARGIN * plane.region.width)
    outline = plane.region.shape
    shapely.prepare(outline)
    inside = shapely.dwithin(outline, points, MARGIN * plane.region.width / 10)
    if not inside.any():
        raise plane.mismatch(layer)
    x, y = shapely.get_coordinates(points[inside]).T
    by_place = pd.Series(layer.table[column].to_numpy()[rows[inside]]).groupby([x, y])
    values = by_place.mean() if is_density else by_place.sum(min_count=1)
    places = np.array(values.index.tolist())
    diagram = shapely.voronoi_polygons(shapely.multipoints(places), extend_to=outline, ordered=True)
    polygons = shapely.get_parts(diagram) if len(places) > 1 else np.array([outline])
    cut = ~shapely.contains(outline, polygons)
    polygons[cut] = shapely.intersection(polygons[cut], outline).tolist()
    polygons[cut] = shapely.buffer(polygons[cut], 0)  # without any lines and points that the cut left
    kept = shapely.area(polygons) > 0
    return Zones(
        layer.name,
        {column: values.to_numpy()[kept]},
        {},
        shapely.area(polygons[kept]),
        lambda: Sides.of_polygons(polygons[kept]),
        extent=_reach_of(places, plane),
    )


def _reach_of(places: Floats, plane: Plane) -> Any:
    """The hull of some places, widened by twice the distance that they would keep if evenly spread."""
    hull = shapely.multipoints(places).convex_hull
    return hull.buffer(2 * math.sqrt((hull.area or plane.region.area) / len(places)))


def interpolated(layer: Shapes, columns: list[str], plane: Plane, grid: Raster) -> Zones:
    """Numbers change linearly between the points. Categories, and all beyond the points, take the nearest."""
    from scipy.interpolate import griddata
    from scipy.spatial import QhullError

    rows, points = near_region(layer, plane, plane.region.width / 2)
    places, centres = shapely.get_coordinates(points), grid.centres.reshape(-1, 2)
    extent = _reach_of(places, plane)
    if not extent.intersects(plane.region.shape):
        raise plane.mismatch(layer)
    values, classes = layer.coded(columns)
    for column, own in values.items():
        by_place = pd.Series(own[rows]).groupby([*places.T])
        known = (by_place.min() if column in classes else by_place.mean()).dropna()
        if known.empty:
            values[column] = np.full(len(centres), np.nan)
            continue
        at = np.array(known.index.tolist())
        values[column] = griddata(at, known.to_numpy(), centres, "nearest")
        if column not in classes:
            try:
                linear = griddata(at, known.to_numpy(), centres, "linear")
            except QhullError:  # The points lie on one line.
                continue
            values[column] = np.where(np.isnan(linear), values[column], linear)
    return _on_grid(layer.name, values, classes, grid, extent)


def evaluated(layer: Formula, plane: Plane, grid: Raster) -> Zones:
    x, y = plane.file_frame.from_model(grid.centres.reshape(-1, 2)).T
    try:
        try:
            values = layer.function(x, y)
        except (TypeError, ValueError):  # It may take one place at a time.
            values = [layer.function(*place) for place in zip(x.tolist(), y.tolist(), strict=True)]
        values = np.broadcast_to(np.asarray(values, dtype=np.float64), x.shape)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{layer.name} gave no number for each place ({error}). Pass a function of arrays of x and y."
        ) from error
    return _on_grid(
        layer.name, {layer.columns[0]: np.where(np.isfinite(values), values, np.nan)}, {}, grid, None
    )


def _on_grid(name: str, values: dict[str, Floats], classes: Any, grid: Raster, extent: Any) -> Zones:
    size, (x, y) = grid.values.size, grid.edges
    return Zones(
        name,
        values,
        classes,
        np.full(size, grid.cell_area),
        lambda: Sides.of_mesh(np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1)),
        extent=extent,
        lattice=Raster(np.arange(size).reshape(grid.values.shape), grid.bounds),
    )


def common_grid(layers: list[Zones], region: Region, *, has_smooth: bool) -> Raster:
    """One that covers the region: that of the rasters if they share one, cut finer for any other layers.

    Args:
        has_smooth: Whether a function or an interpolation is still to be put on it.
    """
    lattices = [zones.lattice for zones in layers if zones.lattice]
    finest = min(lattices, key=lambda lattice: lattice.cell_area, default=None)
    is_shared = finest is not None and all(_divides(finest, lattice) for lattice in lattices)
    wanted = [
        region.width / zones.cell * CELLS_IN_A_CELL if zones.cell else MOST_CELLS
        for zones in layers
        if not (is_shared and zones.lattice)
    ]
    cells = min(max([*wanted, SMOOTH_CELLS]), MOST_CELLS) if wanted or has_smooth else 1
    low, high = np.reshape(region.bounds, (2, 2)).T
    if finest and is_shared:
        origin, step = np.array(finest.bounds[::2]), np.array(finest.cell_size)
        step /= np.maximum(step * cells // region.width, 1)
        first = np.floor((low - origin) / step + SAME_EDGE)
        shape = np.ceil((high - origin) / step - SAME_EDGE) - first
        if shape.max() <= MOST_OWN_CELLS + 2:
            low, high = (
                np.minimum(origin + first * step, low),
                np.maximum(origin + (first + shape) * step, high),
            )
            return Raster(np.zeros(shape.astype(int)), np.column_stack([low, high]).ravel())
        cells = MOST_CELLS
    return Raster(np.zeros(np.ceil((high - low) / region.width * int(cells)).astype(int)), region.bounds)


def _divides(fine: Raster, coarse: Raster) -> bool:
    """Whether every edge of the coarse grid would be an edge of the fine one, if that reached so far."""
    for start, step, edges in zip(fine.bounds[::2], fine.cell_size, coarse.edges, strict=True):
        steps = (edges - start) / step
        if np.abs(steps - steps.round()).max() > 1000 * SAME_EDGE:
            return False
    return True
