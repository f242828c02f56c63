"""The Weibull kernel that sits on each edge of a model."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

TAIL_MASS = 1e-9
"""The share of a kernel's mass that lies beyond its reach, and that the samplers ignore."""


@dataclass(frozen=True)
class Edge:
    """Each `parent` event has Poisson(`p`) `child` events, after Weibull(`k`, `scale`) delays."""

    parent: str
    child: str
    p: float
    k: float
    scale: float

    def intensity(self, delay: ArrayLike) -> NDArray[np.float64]:
        """φ(delay) = p · pdf(delay), which is 0 up to and at a delay of 0."""
        ratio = np.asarray(delay, dtype=np.float64) / self.scale
        log_ratio = np.log(np.where(ratio > 0, ratio, 1.0))
        power = np.exp(np.minimum(self.k * log_ratio, 700.0))
        density = self.k / self.scale * np.exp((self.k - 1) * log_ratio - power)
        return np.where(ratio > 0, self.p * density, 0.0)

    def integral(self, delay: ArrayLike) -> NDArray[np.float64]:
        """Φ(delay): the expected number of children up to that delay."""
        with np.errstate(over="ignore"):
            return -self.p * np.expm1(-((np.maximum(delay, 0.0) / self.scale) ** self.k))

    def quantile(self, share: float) -> float:
        """The delay within which that share of the children comes."""
        return float(self.scale * (-np.log1p(-share)) ** (1 / self.k))

    @property
    def reach(self) -> float:
        return self.quantile(1 - TAIL_MASS)
