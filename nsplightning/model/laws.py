"""Random factors and marks: top rates, productivities and magnitudes.

A top rate and a productivity are both a mean times a factor w of mean 1, which is either fixed or
Gamma(α, α). Given w, children are Poisson. `inference.conjugate` is the compiled twin.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from nsplightning.errors import InputError
from nsplightning.model.checks import from_spec, number, set_fields, to_spec
from nsplightning.model.kernels import Floats

LEAST_FACTOR = 1e-30  # A small α draws factors that would round to 0.
PRODUCTIVITY_RANGE = (0.05, 100.0)
EXCESS_SHAPE_RANGE = (0.05, 1e3)  # of a top rate's shape, less 1


def log_moment(shape: Any, count: Any, expected: Any, special: Any) -> Any:
    """log E[w^count · exp(−w · expected)] for w ~ Gamma(shape, shape), by scipy.special or torch.special."""
    rising = special.gammaln(shape + count) - special.gammaln(shape) - special.xlogy(count, shape)
    return rising - (shape + count) * special.log1p(expected / shape)


def draw_factors(shape: float | None, rng: np.random.Generator, size: int) -> Floats:
    return np.ones(size) if shape is None else np.maximum(rng.gamma(shape, 1 / shape, size), LEAST_FACTOR)


def log_factor_density(shape: float, factors: Floats) -> Floats:
    return shape * math.log(shape) - math.lgamma(shape) + (shape - 1) * np.log(factors) - shape * factors


@dataclass(frozen=True)
class GammaRate:
    """A Gamma law from which each sequence draws its own top rate."""

    shape: float
    rate: float


@dataclass(frozen=True)
class TopRate:
    """A top node's rate, whether it is a number or a `GammaRate`."""

    value: float | GammaRate

    @classmethod
    def checked(cls, node: str, value: Any) -> "TopRate":
        if isinstance(value, Mapping):
            value = from_spec(GammaRate, f"The top rate of {node!r}", value)
        if not isinstance(value, GammaRate):
            return cls(number(f"The top rate of {node!r}", value, 0))
        # With a shape of 1 or less, the mean wait for the first top event is infinite.
        shape = number(f"The Gamma shape of {node!r}", value.shape, 1)
        return cls(GammaRate(shape, number(f"The Gamma rate of {node!r}", value.rate, 0)))

    @classmethod
    def of(cls, mean: float, shape: float | None) -> "TopRate":
        return cls(mean if shape is None else GammaRate(shape, shape / mean))

    @property
    def shape(self) -> float | None:
        return self.value.shape if isinstance(self.value, GammaRate) else None

    @property
    def mean(self) -> float:
        return self.value.shape / self.value.rate if isinstance(self.value, GammaRate) else self.value

    def draw(self, rng: np.random.Generator) -> float:
        law = self.value
        return rng.gamma(law.shape, 1 / law.rate) if isinstance(law, GammaRate) else law

    def log_density(self, count: int, duration: float) -> float:
        """Of so many top events at given times, with any Gamma law integrated out."""
        from scipy import special

        expected = self.mean * duration
        factor = -expected if self.shape is None else log_moment(self.shape, count, expected, special)
        return count * math.log(self.mean) + float(factor)

    def in_unit(self, length: float) -> "TopRate":
        law = self.value
        return TopRate(
            GammaRate(law.shape, law.rate / length) if isinstance(law, GammaRate) else law * length
        )

    def to_json(self) -> Any:
        return to_spec(self.value) if isinstance(self.value, GammaRate) else self.value


@dataclass(frozen=True)
class MagnitudeLaw:
    """A type's magnitudes have a density in proportion to exp(−decay · magnitude), from threshold to cap.

    This is the law of Gutenberg and Richter, with decay = b · ln 10. Magnitudes are simulated from it and
    are not scored. One that is not known counts as the law's average.
    """

    threshold: float
    decay: float
    cap: float

    def __post_init__(self) -> None:
        for key in ("threshold", "decay", "cap"):
            set_fields(self, **{key: number(f"The {key} of a magnitude law", getattr(self, key))})
        if self.cap <= self.threshold:
            raise InputError(
                f"A magnitude law has the cap {self.cap} and the threshold {self.threshold}. "
                "Put the cap above the threshold."
            )

    def weights(self, magnitudes: Floats, exponent: float) -> Floats:
        """exp(exponent · (magnitude − threshold)). A magnitude far outside the law is held back."""
        excess = np.clip(magnitudes - self.threshold, *np.multiply([-10, 1.5], self.cap - self.threshold))
        return np.where(
            np.isnan(excess), self.mean_weight(exponent), np.exp(np.maximum(exponent * excess, -200))
        )

    def mean_weight(self, exponent: float) -> float:
        return self._mass(self.decay - exponent) / self._mass(self.decay)

    def _mass(self, decay: float) -> float:
        width = self.cap - self.threshold
        return width if decay == 0 else -math.expm1(min(-decay * width, 700.0)) / decay

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        mass = rng.random(size) * self._mass(self.decay)
        return self.threshold + (mass if self.decay == 0 else -np.log1p(-mass * self.decay) / self.decay)
