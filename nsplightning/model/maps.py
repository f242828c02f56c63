"""Backgrounds that vary over the plane. Both are steady in time, and are terms with one free rate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from nsplightning.errors import InputError
from nsplightning.events import Region
from nsplightning.events.region import PAIRS, as_locations
from nsplightning.model.checks import non_negative, number, set_fields
from nsplightning.model.kernels import Floats
from nsplightning.model.moments import Moments
from nsplightning.model.spreads import gaussian
from nsplightning.model.terms import Term


@dataclass(frozen=True)
class Steady(Term, abstract=True):
    """The constant rate `level`, for each unit of area."""

    title, part, needs_space = "a map of the background", "maps", True

    level: float

    def at(self, time: Floats) -> Floats:
        return np.full(np.shape(time), self.level)

    def integral(self, at: Moments, lead: Floats) -> Floats:
        return self.rate(at, lead) * lead

    @property
    def mean(self) -> float:
        return self.level

    def draw(self, rng: np.random.Generator, at: Moments, end: float, copies: float) -> Floats:
        return rng.uniform(at.now[0], end, rng.poisson(self.level * (end - at.now[0]) * copies))

    def describe(self, span: Callable[[float], str]) -> str:
        return f"The routine rate of {self.child} varies from place to place."


@dataclass(frozen=True)
class Map(Steady):
    """The rate `level` · density(place). The density multiplies the child's cycles and trends too.

    The density is `floor` plus a sum of Gaussians. A learned one has a mean of 1 over the region.

    Args:
        centres: A row of x and y for each Gaussian.
        areas: The integral of each over the plane.
    """

    name = "maps"

    centres: Sequence[Sequence[float]] | Floats
    spreads: Sequence[float] | Floats
    areas: Sequence[float] | Floats
    floor: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        what = f"of the map of {self.child!r}"
        centres = as_locations(f"The centres {what}", self.centres)
        spreads = non_negative(f"The spreads {what}", self.spreads)
        areas = non_negative(f"The areas {what}", self.areas)
        if not (len(centres) == len(spreads) == len(areas) and min(spreads) > 0):
            raise InputError(f"Each centre {what} needs a positive spread and an area. Give one of each.")
        floor = number(f"The floor {what}", self.floor, 0, or_equal=True)
        set_fields(
            self, centres=tuple(map(tuple, centres.tolist())), spreads=spreads, areas=areas, floor=floor
        )

    @cached_property
    def arrays(self) -> tuple[Floats, Floats, Floats]:
        return np.array(self.centres), np.array(self.spreads), np.array(self.areas)

    def density(self, places: Floats) -> Floats:
        """By the plain formula."""
        (centres, spreads, areas), pieces = self.arrays, len(places) * len(self.areas) // PAIRS + 1
        sums = [gaussian(part[:, None] - centres, spreads) @ areas for part in np.array_split(places, pieces)]
        return self.floor + np.concatenate(sums)

    relief = density  # its earlier name

    def area_in(self, region: Region) -> float:
        """The density's integral."""
        gaussians: Any = self.centres, self.spreads, self.areas
        return self.floor * region.area + _area_in(gaussians, region)

    def draw_places(self, rng: np.random.Generator, region: Region, size: int) -> Floats:
        """From the density inside the region."""
        (centres, spreads, areas), whole = self.arrays, self.area_in(region)
        found = region.draw(rng, rng.binomial(size, self.floor * region.area / whole) if size else 0)
        while len(found) < size:
            tries = min((size - len(found) + 8) * areas.sum() / (whole - self.floor * region.area), PAIRS)
            picks = rng.choice(len(areas), int(tries), p=areas / areas.sum())
            places = centres[picks] + spreads[picks, None] * rng.standard_normal((len(picks), 2))
            found = np.concatenate([found, places[region.contains(places)]])
        return rng.permutation(found[:size])


@lru_cache(maxsize=64)  # Training makes a new map at each step, with another level.
def _area_in(gaussians: Any, region: Region) -> float:
    centres, spreads, areas = map(np.array, gaussians)
    masses = (
        areas[spreads == s] @ region.gaussian_mass(centres[spreads == s], s) for s in np.unique(spreads)
    )
    return float(sum(masses))


@dataclass(frozen=True)
class RunningMap(Steady):
    """A background that lies where the log's earlier events of any type did. It is uniform before the first.

    Its mean over the region is always `level`, so events move it and beget nothing.

    Args:
        spread: Of the Gaussian round each earlier event.
    """

    name = "running_maps"

    spread: float

    def __post_init__(self) -> None:
        super().__post_init__()
        set_fields(self, spread=number(f"The spread of the running map of {self.child!r}", self.spread, 0))

    @property
    def running_spread(self) -> float:
        return self.spread

    def density(self, place: Floats, earlier: Floats, region: Region) -> float:
        """By the plain formula."""
        if not len(earlier):
            return 1.0
        mass = region.gaussian_mass(earlier, self.spread).sum()
        return float(region.area * gaussian(place - earlier, self.spread).sum() / mass)

    relief = density  # its earlier name
