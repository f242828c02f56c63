"""Kernels as compiled code sees them: a quadratic in each cell of a logarithmic grid of delays.

A *link* is the sum of some parallel edges. Its first cell reaches down to 0 with a level density, and its
last one lies past its reach. With 32 cells to a doubling, the relative error is about a millionth.
A link with no time has one cell, in which its density and its integral are both p.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from nsplightning.model import Edge
from nsplightning.model.edges import SPREAD_REACH
from nsplightning.numerics.agegrid import AgeGrid
from nsplightning.numerics.arrays import Floats, Record, Records, count_below, count_up_to
from nsplightning.numerics.elementary import from_bits, to_bits
from nsplightning.numerics.jit import inline, inner

LINK = np.dtype(
    [
        *((name, "i8") for name in ("parent", "child")),
        *((name, "f8") for name in ("p", "reach")),
        *((name, "i8") for name in ("origin", "shift", "first", "last")),  # where its cells are
        ("spread", "f8"),
        ("number", "i8"),  # its position among the links
    ]
)
DENSITY, MASS, KNOT_MASS, GUIDE = 0, 1, 2, 3
"""The rows of `cells`. The first two hold three coefficients a cell, and the third Φ where each cell begins.
The last holds the cells in which Φ passes evenly spaced levels, so that a draw need not search them all."""

SHORTEST = 2.0**-44  # In scales. Times in double precision resolve little that is shorter.
MOST_CELLS = 2**18  # of a link, which then takes 25 MB. Only a sharp edge beside a broad one asks for more.


class Mesh(NamedTuple):
    """The cells of one link. `points` are the knots and the midpoints between them."""

    grid: AgeGrid
    points: Floats

    @classmethod
    def covering(cls, edges: Sequence[Edge]) -> "Mesh":
        shortest = min(max(edge.scale * SHORTEST, edge.quantile(1e-60), edge.level_below) for edge in edges)
        longest = max(shortest, *(edge.reach for edge in edges))
        most_bits = int(math.log2(MOST_CELLS / math.log2(2 * longest / shortest)))
        bits = min(5 + int(math.log2(max(edge.sharpness for edge in edges))), most_bits)
        grid = AgeGrid.spanning(shortest, longest, bits)
        return cls(grid, AgeGrid(2 * grid.origin, grid.shift - 1, 2 * grid.size - 1).ages())

    def link(self, parent: int, child: int, p: float, first: int) -> tuple[float, ...]:
        origin, shift, size = self.grid
        return parent, child, p, self.points[-1], origin - 1 - first, shift, first, first + size, 0.0, 0

    def _fit(self, values: Floats, bends: Floats | float = 1.0) -> Floats:
        """The cells of functions along the last axis."""
        cells = np.zeros((*values.shape[:-1], self.grid.size + 1, 3))
        left, middle, right = values[..., :-2:2], values[..., 1::2], values[..., 2::2]
        begin, end = self.points[:-2:2], self.points[2::2]
        square = (left + right - 2 * middle) * (2 * bends / (end - begin) ** 2)
        slope = (right - left) / (end - begin)
        cells[..., 1:-1, 0] = left + begin * (square * end - slope)
        cells[..., 1:-1, 1], cells[..., 1:-1, 2] = slope - square * (begin + end), square
        return cells

    def densities_of_each(self, edges: Sequence[Edge]) -> Floats:
        """A cell in which the density changes steeply stays straight, and so never turns negative."""
        values = np.array([edge.intensity(self.points) for edge in edges])
        left, right = values[:, :-2:2].sum(axis=0), values[:, 2::2].sum(axis=0)
        cells = self._fit(values, (left < 4 * right) & (right < 4 * left))
        cells[:, 0, 0] = [edge.integral(self.points[0]) / self.points[0] for edge in edges]
        return cells

    def masses(self, edges: Sequence[Edge]) -> tuple[Floats, Floats]:
        values = np.sum([edge.integral(self.points) for edge in edges], axis=0)
        cells = self._fit(values)
        cells[0, 1], cells[-1, 0] = values[0] / self.points[0], values[-1]
        return cells, np.append(0.0, values[::2])


def tabulate(groups: Mapping[Any, list[Edge]]) -> tuple[Records, Floats]:
    """The links and their `cells`, for groups of edges by keys that begin with the parent and the child."""
    meshes = [Mesh.covering(edges) if edges[0].timed else None for edges in groups.values()]
    starts = np.cumsum([0, *(mesh.grid.size + 1 if mesh else 1 for mesh in meshes)]).tolist()
    links, cells = np.empty(len(groups), LINK), np.zeros((4, 3 * starts[-1]))
    for i, (mesh, ((parent, child, *_), edges)) in enumerate(zip(meshes, groups.items(), strict=True)):
        (first, last), spread = starts[i : i + 2], edges[0].spread
        if mesh is None:
            cells[:KNOT_MASS, 3 * first] = p = sum(edge.p for edge in edges)
            links[i] = parent, child, p, SPREAD_REACH * spread, 0, 0, first, first, spread, i
            continue
        masses, cells[KNOT_MASS, first:last] = mesh.masses(edges)
        cells[DENSITY, 3 * first : 3 * last] = mesh.densities_of_each(edges).sum(axis=0).ravel()
        cells[MASS, 3 * first : 3 * last] = masses.ravel()
        levels = np.linspace(0, cells[KNOT_MASS, last - 1], last - first)[1:-1]
        passed = cells[KNOT_MASS, first + 1 : last - 1].searchsorted(levels)
        cells[GUIDE, first:last] = first + np.concatenate([[0], passed, [last - first - 2]])
        links[i] = *mesh.link(parent, child, cells[KNOT_MASS, last - 1], first)[:-2], spread, i
    return links, cells


@inline
def cell_of(origin: int, shift: int, first: int, last: int, delay: float) -> np.uint64:
    """A link's fields come as numbers, which a loop can keep in registers."""
    return np.uint64(min(max((to_bits(delay) >> shift) - origin, first), last))


@inline
def _quadratic(row: Floats, cell: np.uint64, delay: float) -> float:
    at = np.uint64(3) * cell
    return row[at] + delay * (row[at + np.uint64(1)] + delay * row[at + np.uint64(2)])


@inline
def density(cells: Floats, link: Record, delay: float) -> float:
    """φ(delay), for a positive delay."""
    return _quadratic(cells[DENSITY], cell_of(link.origin, link.shift, link.first, link.last, delay), delay)


@inline
def integral(cells: Floats, link: Record, delay: float) -> float:
    """Φ(delay)."""
    delay = max(delay, 0.0)
    return _quadratic(cells[MASS], cell_of(link.origin, link.shift, link.first, link.last, delay), delay)


@inner
def invert_integral(cells: Floats, link: Record, mass: float) -> float:
    """The delay at which Φ reaches `mass`."""
    steps = link.last - link.first
    if steps == 0:
        return 0.0
    level = np.uint64(link.first + min(max(int(mass * (steps / link.p)), 0), steps - 1))
    low, high = int(cells[GUIDE, level]), int(cells[GUIDE, level + np.uint64(1)])
    cell = low + count_below(cells[KNOT_MASS, low + 1 : high + 1], mass)
    begin = from_bits((link.origin + cell) << link.shift) if cell > link.first else 0.0
    end, square = from_bits((link.origin + cell + 1) << link.shift), cells[MASS, 3 * cell + 2]
    slope, left = cells[MASS, 3 * cell + 1] + 2 * square * begin, mass - cells[KNOT_MASS, cell]
    step = 2 * left / max(slope + math.sqrt(max(slope * slope + 4 * square * left, 0.0)), 1e-300)
    return min(begin + step, end)


@inline
def within_reach(link: Record, times: Floats, origin: float, forward: bool) -> tuple[int, int]:
    """The range of the sorted times that lie after (or before) `origin`, within the link's reach."""
    if forward:
        return count_up_to(times, origin), count_below(times, origin + link.reach)
    return count_below(times, origin - link.reach), count_below(times, origin)


@inner
def add_density(
    cells: Floats, link: Record, times: Floats, time: float, weight: float, total: Floats
) -> None:
    """Add weight · φ(|each of the times − time|) to `total`."""
    row, origin, shift, first, last = cells[DENSITY], link.origin, link.shift, link.first, link.last
    for i in range(len(times)):
        delay = abs(times[i] - time)
        total[i] += weight * _quadratic(row, cell_of(origin, shift, first, last, delay), delay)


@inner
def sum_density(cells: Floats, link: Record, times: Floats, weights: Floats, time: float) -> float:
    """Σ weight · φ(time − parent) over the parents before `time`. A negative weight counts as 0."""
    total, (first, last) = 0.0, within_reach(link, times, time, forward=False)
    times, weights = times[first:last], weights[first:last]
    for i in range(len(times)):
        total += max(weights[i], 0.0) * density(cells, link, time - times[i])
    return total


@inner
def merge_close(times: Floats, weights: Floats, now: float, width: float, reach: float) -> int:
    """Forget parents out of reach, and merge those whose ages differ by under a share. Return the count."""
    kept = 0
    for i in range(len(times)):
        age = now - times[i]
        if age >= reach:
            continue
        if kept > 0 and times[i] - times[kept - 1] <= width * age:
            weights[kept - 1] += weights[i]
            times[kept - 1] += (times[i] - times[kept - 1]) * weights[i] / weights[kept - 1]
        else:
            times[kept], weights[kept] = times[i], weights[i]
            kept += 1
    return kept
