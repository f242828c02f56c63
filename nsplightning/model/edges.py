"""An edge of the model: how many children an event has, how soon, and how far away."""

import math
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike

from nsplightning.errors import InputError, require_count
from nsplightning.events import Region
from nsplightning.events.weighted_region import WeightedRegion
from nsplightning.model.checks import node_name, number, require_keys, set_fields
from nsplightning.model.kernels import Floats, Kernel, kernel_named
from nsplightning.model.spreads import gaussian, spread_named

TAIL_MASS = 1e-9
"""The share of a kernel's mass that lies beyond its reach, and that the samplers ignore."""

LONGEST_REACH = 2.0**60
"""In scales. A power law has mass further out, but no window is so long."""

SPREAD_REACH = 5.5
"""In spreads. Further out, the samplers ignore a Gaussian: it has 3e-7 of its mass there."""

WIDEST_TAIL = 3.0
"""In the widest spreads that training allows. A mixture's widest Gaussian sets the samplers' box and cost."""

P_RANGE = (1e-4, 1e4)


@dataclass(frozen=True)
class Edge:
    """Each `parent` event has Poisson(`p`) `child` events, after random delays.

    Args:
        k: The shape of the delays' law.
        scale: Its scale, in the model's time unit.
        kernel: Its family: "weibull", "gamma", "lomax", "normal", or the name of your own `Kernel`.
        magnitude_exponent: For an observed parent, p is multiplied by exp(this · (magnitude − threshold)).
        spread: In space, the scale of a child's place round its parent's: for a Gaussian, the standard
            deviation of x and y. A model with no time has this, and neither `k` nor `scale`.
        classes: For an observed parent in space, a class in each of the first measures of the model's
            `Crowding`, counted from 0. p is multiplied by the parent's part in each.
        spread_family: "gaussian", or the name of your own `Spread`.
        spread_parameters: The values of that family's parameters, by name.
        fixed: The names of the parameters that training leaves as they are.
        tie: Edges with the same tie are trained as one: each parameter keeps its ratios among them. So do
            the rates of the top nodes that have tied edges.
    """

    has_parents: ClassVar[Literal[True]] = True  # Its events are children of others, unlike a term's.

    parent: str
    child: str
    p: float
    k: float = 0.0
    scale: float = 0.0
    kernel: str = "weibull"
    magnitude_exponent: float = 0.0
    spread: float = 0.0
    classes: tuple[int, ...] = ()
    spread_family: str = "gaussian"
    spread_parameters: Mapping[str, float] | None = field(default=None, hash=False)
    fixed: tuple[str, ...] = ()
    tie: str = ""

    def __post_init__(self) -> None:
        set_fields(self, parent=node_name(self.parent), child=node_name(self.child))
        label = f"the edge {self.parent!r} -> {self.child!r}"
        given = ["spread"] if self.spread else []
        given += ["k", "scale"] if self.k or self.scale or not given else []
        set_fields(self, **{key: 0.0 for key in ("k", "scale", "spread") if key not in given})
        for key, least in {"p": 0, **dict.fromkeys(given, 0), "magnitude_exponent": -math.inf}.items():
            set_fields(self, **{key: number(f"{key} of {label}", getattr(self, key), least)})
        kernel_named(self.kernel)
        if not isinstance(self.classes, list | tuple):
            raise InputError(f"The classes of an edge are {self.classes!r}. Write them as a list.")
        for index in self.classes:
            require_count("A class of an edge", index, least=0)
        set_fields(self, classes=tuple(map(int, self.classes)))
        if self.spread_family != "gaussian" or self.spread_parameters is not None:
            self._check_spread(label)
        if self.fixed != () or self.tie != "":
            self._check_training(label)

    def _check_training(self, edge: str) -> None:
        names = [*self.parameters, "magnitude_exponent"]
        if not isinstance(self.fixed, list | tuple) or any(name not in names for name in self.fixed):
            raise InputError(f"fixed of {edge} is {self.fixed!r}. Write a list from: {', '.join(names)}.")
        if not isinstance(self.tie, str):
            raise InputError(f"The tie of {edge} is {self.tie!r}. Write a name, in quotes.")
        set_fields(self, fixed=tuple(self.fixed))

    def _check_spread(self, edge: str) -> None:
        names = spread_named(self.spread_family).parameters
        given = {} if self.spread_parameters is None else self.spread_parameters
        require_keys(f"spread_parameters of {edge}", given, tuple(names))
        values = {name: number(f"{name} of {edge}", given[name], 0) for name in names}
        set_fields(self, spread_parameters=values or None)
        if not self.spread:
            raise InputError(f"The spread family of {edge} needs a scale. Give the edge a spread.")
        is_positive = all(0 < value < math.inf for pair in self.mixture for value in pair)
        if not (is_positive and math.isclose(sum(weight for weight, _ in self.mixture), 1, rel_tol=1e-6)):
            raise InputError(
                f"The spread of {edge} is the mixture {list(self.mixture)}. Weights and standard deviations "
                f"must be positive, and the weights must sum to 1. Check {self.spread_family!r} at {values}."
            )

    @property
    def timed(self) -> bool:
        return self.scale > 0

    @property
    def weighting(self) -> tuple[str, float, tuple[int, ...]]:
        """Edges that agree in this give each parent the same weight."""
        return self.parent, self.magnitude_exponent, self.classes

    @property
    def delays(self) -> tuple[str, float, float]:
        """Edges that agree in this have one law of delays."""
        return self.kernel, self.k, self.scale

    @cached_property
    def mixture(self) -> tuple[tuple[float, float], ...]:
        """The weight and the standard deviation of each Gaussian of the spread. Without space, none."""
        if not self.spread:
            return ()
        pairs = spread_named(self.spread_family).mixture(**self.spread_parameters or {})
        return tuple((float(weight), float(width) * self.spread) for weight, width in pairs)

    def describe_spread(self) -> str:
        """A phrase that follows "They scatter as"."""
        return spread_named(self.spread_family).describe(**self.spread_parameters or {})

    def gaussians(self) -> list["Edge"]:
        """Parallel edges that add up to this one, each with a Gaussian spread or none."""
        if self.spread_family == "gaussian":
            return [self]
        plain = replace(self, spread_family="gaussian", spread_parameters=None, fixed=())
        return [replace(plain, p=self.p * weight, spread=width) for weight, width in self.mixture]

    def scatter(self, offsets: Floats) -> Floats:
        """The density of a child's place less its parent's, whose x and y are the last axis."""
        return np.sum([weight * gaussian(offsets, width) for weight, width in self.mixture], axis=0)

    def share_inside(self, region: Region | WeightedRegion, parents: Floats) -> Floats:
        """For each parent's place, the share of its children that fall in the region."""
        shares = [weight * region.gaussian_mass(parents, width) for weight, width in self.mixture]
        return np.sum(shares, axis=0)

    def draw_offsets(self, rng: np.random.Generator, size: int) -> Floats:
        """A row for each child: empty, if the edge has no spread."""
        if not self.spread:
            return np.empty((size, 0))
        weights, widths = np.transpose(self.mixture)
        if len(widths) > 1:
            widths = rng.choice(widths, size, p=weights / weights.sum())
        return widths[:, None] * rng.standard_normal((size, 2))

    @cached_property
    def family(self) -> Kernel:
        return kernel_named(self.kernel)

    def intensity(self, delay: ArrayLike) -> Floats:
        """φ(delay) = p · pdf(delay), which is 0 up to and at a delay of 0."""
        return self._of_positive(self.family.density, delay) / self.scale

    def integral(self, delay: ArrayLike) -> Floats:
        """Φ(delay): the expected number of children up to that delay."""
        return self._of_positive(self.family.cdf, delay)

    def _of_positive(self, function: Any, delay: ArrayLike) -> Floats:
        ratio = np.asarray(delay, dtype=np.float64) / self.scale
        return np.where(ratio > 0, self.p * function(np.where(ratio > 0, ratio, 1.0), self.k), 0.0)

    def quantile(self, share: float) -> float:
        """The delay within which that share of the children comes."""
        return float(self.scale * self.family.quantile(np.asarray(share, dtype=np.float64), self.k))

    def draw_delays(self, rng: np.random.Generator, size: int) -> Floats:
        return self.scale * self.family.draw(rng, self.k, size)

    def draw_delays_between(self, rng: np.random.Generator, least: Floats, most: Floats) -> Floats:
        low, high = self.integral(least) / self.p, self.integral(most) / self.p
        shares = np.minimum(rng.uniform(low, np.maximum(low, high)), 1 - 1e-16)
        return np.clip(self.scale * self.family.quantile(shares, self.k), least, most)

    @cached_property
    def reach(self) -> float:
        return min(self.quantile(1 - TAIL_MASS), self.scale * LONGEST_REACH)

    @property
    def level_below(self) -> float:
        """The delay under which tables may take the density as level."""
        return self.scale * self.family.level_below(self.k)

    @cached_property
    def weibull_k(self) -> float:
        """The k of a Weibull whose quartiles are in the same ratio."""
        with np.errstate(all="ignore"):
            spread = np.log(np.divide(self.quantile(0.75), self.quantile(0.25)))
            return round(float(np.fmax(math.log(math.log(4) / math.log(4 / 3)) / spread, 0.0)), 12)

    @property
    def sharpness(self) -> float:
        """How much finer than an exponential's its tables must be."""
        return max(self.weibull_k, 1.0)

    @property
    def is_exponential(self) -> bool:
        return self.family.is_exponential(self.k)

    @property
    def parameters(self) -> dict[str, float]:
        """The positive parameters by name, which training learns as logarithms."""
        values = {"p": self.p}
        if self.timed:
            values |= {"k": self.k, "scale": self.scale}
        if self.spread:
            values |= {"spread": self.spread, **(self.spread_parameters or {})}
        return values

    def with_parameters(self, values: Mapping[str, float]) -> "Edge":
        """The edge with other values for some of its parameters."""
        changes: dict[str, Any] = dict(values)
        if self.spread_parameters:
            changes["spread_parameters"] = {
                n: changes.pop(n, old) for n, old in self.spread_parameters.items()
            }
        return replace(self, **changes)

    def limits(self, scales: Sequence[float], spreads: Sequence[float]) -> list[Sequence[float]]:
        """The least and the most of each of the `parameters`, given those that the data sets."""
        shapes = self.family.k_limits(scales[0] / self.scale if self.timed else 0.0)
        if self.spread:
            widest = max(width for _, width in self.mixture) / self.spread
            spreads = spreads[0], max(spreads[1] * min(WIDEST_TAIL / widest, 1.0), spreads[0])
        ranges = {"p": P_RANGE, "k": shapes, "scale": scales, "spread": spreads}
        ranges.update(spread_named(self.spread_family).parameters)
        return [ranges[name] for name in self.parameters]

    def scaled(self, factor: float) -> "Edge":
        return replace(self, p=self.p * factor)

    def in_unit(self, length: float) -> "Edge":
        return replace(self, scale=self.scale / length)


def gaussians_into(edges: Iterable[Edge], children: Container[str]) -> list[Edge]:
    """The edges that lead to those children, split into edges with a Gaussian spread."""
    return [part for edge in edges if edge.child in children for part in edge.gaussians()]
