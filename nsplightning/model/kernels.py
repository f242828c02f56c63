"""Families of delays from a parent to its child, with SciPy's shape `k` and a scale of 1."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import NDArray

from nsplightning.errors import InputError

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Family = TypeVar("Family")

LEAST_WIDTH_STEPS = 0.6  # Such a Gaussian gains under 0.4% from its events' lying on a lattice.


class Kernel(ABC):
    """A family of laws for a positive delay. Defining a subclass lets edges use it, by its `name`.

    The methods take arrays of positive delays x, or of shares between 0 and 1. Samplers and training see
    only tables of them, so a family needs no compiling and no gradient.

    Attributes:
        k_range: The shapes that training may reach.
    """

    name: ClassVar[str]
    k_range: ClassVar[tuple[float, float]] = (0.2, 8.0)

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            _FAMILIES[cls.name] = cls

    @abstractmethod
    def density(self, x: Floats, k: float) -> Floats: ...

    @abstractmethod
    def cdf(self, x: Floats, k: float) -> Floats: ...

    @abstractmethod
    def quantile(self, share: Floats, k: float) -> Floats: ...

    def draw(self, rng: np.random.Generator, k: float, size: int) -> Floats:
        return self.quantile(rng.random(size), k)

    def is_exponential(self, k: float) -> bool:
        """Exponential delays have no memory, so one number sums up all earlier parents."""
        return False

    def level_below(self, k: float) -> float:
        """The delay under which tables may take the density as level. That makes them far smaller."""
        return 0.0

    def k_limits(self, resolution: float) -> tuple[float, float]:
        """The `k_range`, for times that were recorded in steps of so many scales."""
        return self.k_range


_FAMILIES: dict[str, type[Kernel]] = {}


def family_named(what: str, families: Mapping[str, type[Family]], name: Any) -> Family:
    if not isinstance(name, str) or name not in families:
        raise InputError(
            f"The {what} {name!r} is unknown. Use one of: {', '.join(families)}. "
            "If it is your own, import the file that defines it first."
        )
    return families[name]()


kernel_named = partial(family_named, "kernel", _FAMILIES)


class Weibull(Kernel):
    """The paper's kernel. A k below 1 gives a quick burst with a long tail."""

    name = "weibull"

    def density(self, x: Floats, k: float) -> Floats:
        log_x = np.log(x)
        return k * np.exp((k - 1) * log_x - np.exp(np.minimum(k * log_x, 700.0)))

    def cdf(self, x: Floats, k: float) -> Floats:
        with np.errstate(over="ignore"):
            return -np.expm1(-(x**k))

    def quantile(self, share: Floats, k: float) -> Floats:
        return (-np.log1p(-share)) ** (1 / k)

    def draw(self, rng: np.random.Generator, k: float, size: int) -> Floats:
        return rng.weibull(k, size)

    def is_exponential(self, k: float) -> bool:
        return k == 1


class Gamma(Kernel):
    """The kernel of Hong and Shelton's earlier model. SciPy loads only if a model has one."""

    name = "gamma"
    k_range = (0.2, 50.0)

    def density(self, x: Floats, k: float) -> Floats:
        from scipy.special import gammaln

        return np.exp((k - 1) * np.log(x) - x - gammaln(k))

    def cdf(self, x: Floats, k: float) -> Floats:
        from scipy.special import gammainc

        return gammainc(k, x)

    def quantile(self, share: Floats, k: float) -> Floats:
        from scipy.special import gammaincinv

        return gammaincinv(k, share)

    def is_exponential(self, k: float) -> bool:
        return k == 1


class Lomax(Kernel):
    """Omori's law, with his exponent p = 1 + k and his c as the scale."""

    name = "lomax"
    k_range = (0.05, 20.0)

    def density(self, x: Floats, k: float) -> Floats:
        return k * np.exp(-(k + 1) * np.log1p(x))

    def cdf(self, x: Floats, k: float) -> Floats:
        return -np.expm1(-k * np.log1p(x))

    def quantile(self, share: Floats, k: float) -> Floats:
        return np.expm1(np.minimum(-np.log1p(-share) / k, 600.0))


class Normal(Kernel):
    """A delay with jitter, cut at 0. The scale is the usual delay, and k that over the jitter's width."""

    name = "normal"
    k_range = (0.2, 1000.0)

    def density(self, x: Floats, k: float) -> Floats:
        from scipy.special import ndtr

        return np.exp(-((k * (x - 1)) ** 2) / 2) * (k / np.sqrt(2 * np.pi) / ndtr(k))

    def cdf(self, x: Floats, k: float) -> Floats:
        from scipy.special import ndtr

        return (ndtr(k * (x - 1)) - ndtr(-k)) / ndtr(k)

    def quantile(self, share: Floats, k: float) -> Floats:
        from scipy.special import ndtr, ndtri

        return np.maximum(1 + ndtri(np.minimum(ndtr(-k) + share * ndtr(k), 1 - 1e-16)) / k, 0.0)

    def level_below(self, k: float) -> float:
        """Seven widths before the peak the density is nil, and over a 64th of a width it hardly changes."""
        return max(k - 7, 1 / 64) / k

    def k_limits(self, resolution: float) -> tuple[float, float]:
        """No width may be so narrow that it singles out rounded times."""
        least, most = self.k_range
        return least, min(max(1 / (LEAST_WIDTH_STEPS * resolution), least), most) if resolution else most
