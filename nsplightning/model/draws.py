"""Simulated events of several independent paths."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nsplightning.events import Region
from nsplightning.model.kernels import Floats, Integers


class Draws(NamedTuple):
    """Observed events of several independent paths, in no order."""

    paths: Integers
    times: Floats
    kinds: Integers
    places: Floats

    @classmethod
    def in_time(cls, paths: Integers, times: Floats, kinds: Integers) -> "Draws":
        return cls(paths, times, kinds, np.empty((len(times), 0)))

    @classmethod
    def join(cls, parts: "Sequence[Draws]", *, spatial: bool) -> "Draws":
        empty = cls(np.empty(0, int), np.empty(0), np.empty(0, int), np.empty((0, 2 * spatial)))
        return cls._make(map(np.concatenate, zip(empty, *parts, strict=True)))

    @classmethod
    def dealt(
        cls, rng: np.random.Generator, times: Floats, kinds: Any, places: Floats, paths: int
    ) -> "Draws":
        """Deal out the events of so many Poisson processes together, which makes the paths independent."""
        return cls(rng.integers(paths, size=len(times)), times, np.full(len(times), kinds), places)

    def pick(self, index: Any) -> "Draws":
        return Draws._make(column[index] for column in self)

    def inside(self, region: Region | None) -> "Draws":
        return self.pick(region.contains(self.places)) if region else self


class Outcome(NamedTuple):
    draws: Draws
    magnitudes: Floats
    stopped: NDArray[np.bool_]  # by path: whether it reached the limit, and was cut short


def after(times: Floats, delays: Floats) -> Floats:
    return np.maximum(times + delays, np.nextafter(times, np.inf))
