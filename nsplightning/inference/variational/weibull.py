"""USAP's backward kernels: Weibulls whose p, k and scale differ for each event, so no table can serve."""

import math

from nsplightning.numerics.arrays import Record
from nsplightning.numerics.elementary import exp, log
from nsplightning.numerics.jit import inline, inner


@inline
def density(kernel: Record, delay: float) -> float:
    log_power = kernel.k * log(delay / kernel.scale)
    return kernel.p * kernel.k / delay * exp(log_power - exp(log_power))


@inner
def integral(kernel: Record, delay: float) -> float:
    return -kernel.p * math.expm1(-exp(kernel.k * log(delay / kernel.scale))) if delay > 0 else 0.0


@inner
def invert_integral(kernel: Record, mass: float) -> float:
    return kernel.scale * exp(log(-math.log1p(-min(mass / kernel.p, 1 - 1e-16))) / kernel.k)
