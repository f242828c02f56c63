"""Functions of age, tabulated on a logarithmic grid and interpolated linearly.

The knots are the floats whose low bits are 0, so a shift finds an age's cell, with no logarithm.
"""

from typing import NamedTuple

import numpy as np

from nsplightning.numerics.arrays import Floats, count_below
from nsplightning.numerics.elementary import from_bits, to_bits
from nsplightning.numerics.jit import inline


class AgeGrid(NamedTuple):
    origin: int
    shift: int
    size: int

    @classmethod
    def spanning(cls, youngest: float, oldest: float, bits: int) -> "AgeGrid":
        """A grid with 2^bits knots to each doubling of the age."""
        shift = 52 - bits
        first, last = (int(end) >> shift for end in np.array([youngest, oldest]).view(np.int64))
        return cls(first, shift, last - first + 2)

    def coarser(self, bits: int) -> "AgeGrid":
        """The same span, with 2^bits times fewer knots."""
        return self.spanning(self.ages()[0], self.ages()[-1], 52 - self.shift - bits)

    def ages(self) -> Floats:
        return ((self.origin + np.arange(self.size)) << self.shift).view(np.float64)


@inline
def knot(grid: AgeGrid, index: int) -> float:
    return from_bits((grid.origin + index) << grid.shift)


@inline
def locate(grid: AgeGrid, age: float) -> tuple[int, float]:
    """The cell of an age, and how far through the cell it lies. Ages off the grid get its ends."""
    bits = to_bits(age)
    cell = (bits >> grid.shift) - grid.origin
    if cell < 0:
        return 0, 0.0
    if cell >= grid.size - 1:
        return grid.size - 2, 1.0
    return cell, (bits & ((1 << grid.shift) - 1)) * from_bits((1023 - grid.shift) << 52)


@inline
def nearest(grid: AgeGrid, age: float) -> np.uint64:
    """The knot that is closest to an age."""
    index = ((to_bits(age) + (1 << (grid.shift - 1))) >> grid.shift) - grid.origin
    return np.uint64(min(max(index, 0), grid.size - 1))


@inline
def between(values: Floats, cell: int, fraction: float) -> float:
    at = np.uint64(cell)  # unsigned, to spare the check for a negative index
    return values[at] + fraction * (values[at + np.uint64(1)] - values[at])


@inline
def look_up(grid: AgeGrid, values: Floats, age: float) -> float:
    cell, fraction = locate(grid, age)
    return between(values, cell, fraction)


@inline
def invert(grid: AgeGrid, rising: Floats, level: float) -> float:
    """The age at which a rising function reaches that level."""
    cell = min(max(count_below(rising, level) - 1, 0), grid.size - 2)
    rise = rising[cell + 1] - rising[cell]
    fraction = min(max((level - rising[cell]) / rise, 0.0), 1.0) if rise > 0 else 0.0
    return knot(grid, cell) + fraction * (knot(grid, cell + 1) - knot(grid, cell))
