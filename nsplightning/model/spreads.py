"""Families of laws for a child's place less its parent's, with a scale of 1."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from functools import lru_cache, partial
from typing import Any, ClassVar

import numpy as np

from nsplightning.errors import InputError
from nsplightning.model.kernels import Floats, family_named

EDGE_PARAMETERS = ("p", "k", "scale", "spread", "magnitude_exponent")


def gaussian(offsets: Floats, spread: Floats | float) -> Floats:
    """The density of an isotropic Gaussian. The last axis of the offsets is x and y."""
    return np.exp(-(offsets**2).sum(axis=-1) / (2 * spread**2)) / (2 * math.pi * spread**2)


class Spread(ABC):
    """A family of laws in the plane. Defining a subclass lets edges use it, by its `name`.

    Algorithms see only its `mixture`, so a family needs no compiling and no gradient.

    Attributes:
        parameters: By name, the least and the most that training may reach, both above 0. An edge gives
            the values, which the methods get by name.
    """

    name: ClassVar[str]
    parameters: ClassVar[Mapping[str, tuple[float, float]]] = {}

    def __init_subclass__(cls) -> None:
        for name, limits in cls.parameters.items():
            if name in EDGE_PARAMETERS or np.shape(limits) != (2,) or not 0 < limits[0] <= limits[1]:
                raise InputError(
                    f"{cls.__name__} has the parameter {name!r}: {limits!r}. Give its least and its most, "
                    f"both above 0, and a name other than {', '.join(EDGE_PARAMETERS)}."
                )
        if "name" in vars(cls):
            _FAMILIES[cls.name] = cls

    @abstractmethod
    def mixture(self, *args: Any, **values: Any) -> Iterable[tuple[float, float]]:
        """The weight and the standard deviation of each isotropic Gaussian. The weights sum to 1.

        Their number must not depend on the values.
        """

    def describe(self, *args: Any, **values: Any) -> str:
        """A phrase for the report, which follows "They scatter as"."""
        listed = ", ".join(f"{name} {value:.3g}" for name, value in values.items())
        return f"the law {self.name!r}" + (f" ({listed})" if listed else "")


_FAMILIES: dict[str, type[Spread]] = {}
spread_named = partial(family_named, "spread family", _FAMILIES)


class Gaussian(Spread):
    """The spread of a Thomas process."""

    name = "gaussian"

    def mixture(self) -> Iterable[tuple[float, float]]:
        return [(1.0, 1.0)]

    def describe(self) -> str:
        return "a Gaussian"


@lru_cache(maxsize=16)
def _gamma_parts(shape: float, shares: tuple[float, ...]) -> tuple[tuple[float, float], ...]:
    """Cut a Gamma precision of mean 1 into shares. Each comes with 1 / its mean root, as a deviation."""
    from scipy.special import gammainc, gammaincinv, poch

    cuts = gammaincinv(shape, np.cumsum(shares[:-1]))
    parts = (
        np.diff(gammainc(shape + 0.5, cuts), prepend=0.0, append=1.0) * poch(shape, 0.5) / math.sqrt(shape)
    )
    return tuple(zip(shares, shares / parts, strict=True))[::-1]


class Student(Spread):
    """Student's t in the plane, as four Gaussians. With one of `degrees` of freedom it is Cauchy's law.

    The t is a Gaussian whose precision is Gamma(degrees / 2, degrees / 2). That law is cut into `SHARES`, and
    each part is one Gaussian. Up to 10 scales, the share of children within a distance errs by at most 0.02.
    A Cauchy's widest Gaussian spans 12 scales, and there is no tail beyond that one's.
    """

    name = "student"
    # With fewer, the widest Gaussian passes 25 scales. With more, the law is a Gaussian to any data.
    parameters: ClassVar[Mapping[str, tuple[float, float]]] = {"degrees": (0.75, 30.0)}
    SHARES = (0.13, 0.24, 0.33, 0.3)  # from the widest Gaussian to the narrowest

    def mixture(self, degrees: float) -> Iterable[tuple[float, float]]:
        return _gamma_parts(degrees / 2, self.SHARES)

    def describe(self, degrees: float) -> str:
        return f"Student's t with {degrees:.2g} degrees of freedom: a tight core, and some that lie far out"
