"""Functions that are linear between knots and level after the last, with their integrals."""

from typing import Any, NamedTuple

import numpy as np

from nsplightning.model.kernels import Floats


class Profile(NamedTuple):
    """Several functions on the same knots, laid end to end. A `row` selects one."""

    knots: Floats
    values: Floats
    slopes: Floats
    areas: Floats
    is_even: bool

    @classmethod
    def at(cls, knots: Floats, values: Floats, *, is_even: bool = False) -> "Profile":
        values, widths = np.atleast_2d(values), np.diff(knots)
        slopes, areas = np.zeros((2, *values.shape))
        slopes[:, :-1] = np.diff(values) / widths
        areas[:, 1:] = np.cumsum(widths * (values[:, 1:] + values[:, :-1]) / 2, axis=1)
        return cls(knots, values.ravel(), slopes.ravel(), areas.ravel(), is_even)

    @classmethod
    def even(cls, length: float, values: Floats) -> "Profile":
        return cls.at(np.linspace(0, length, len(values)), values, is_even=True)

    def _locate(self, x: Floats, row: Any) -> tuple[Any, Floats]:
        if self.is_even:
            cell = np.clip(x / self.knots[1], 0, len(self.knots) - 1).astype(np.int64)
        else:
            cell = np.searchsorted(self.knots[1:], x, side="right")
        return row * len(self.knots) + cell, x - self.knots[cell]

    def value(self, x: Floats, row: Any = 0) -> Floats:
        index, into = self._locate(x, row)
        return np.maximum(self.values[index] + into * self.slopes[index], 0.0)

    def integral(self, x: Floats, row: Any = 0) -> Floats:
        index, into = self._locate(x, row)
        return self.areas[index] + into * (self.values[index] + into / 2 * self.slopes[index])

    def invert(self, area: Floats, row: Any) -> Floats:
        """Where the integral reaches each area; infinity if it never does."""
        cell = (self.areas.reshape(-1, len(self.knots))[row, 1:] < area[:, None]).sum(axis=1)
        index = row * len(self.knots) + cell
        left, value = area - self.areas[index], self.values[index]
        root = np.sqrt(np.maximum(value**2 + 2 * self.slopes[index] * left, 0.0))
        with np.errstate(divide="ignore"):
            return self.knots[cell] + 2 * left / (value + root)
