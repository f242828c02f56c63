"""The Weibull kernel in compiled code. A `kernel` is any record with the fields p, k, scale and reach."""

import math

from nsplightning.numerics.arrays import Floats, Record, count_below, count_up_to
from nsplightning.numerics.elementary import exp, log
from nsplightning.numerics.jit import inline, inner


@inline
def unit_density(ratio: float, k: float) -> float:
    """The Weibull density at delay / scale, times scale / k."""
    log_ratio = log(ratio)
    return exp((k - 1.0) * log_ratio - exp(k * log_ratio))


@inline
def density(kernel: Record, delay: float) -> float:
    """φ(delay), for a positive delay."""
    return kernel.p * kernel.k / kernel.scale * unit_density(delay / kernel.scale, kernel.k)


@inner
def integral(kernel: Record, delay: float) -> float:
    """Φ(delay)."""
    if delay <= 0:
        return 0.0
    ratio = delay / kernel.scale
    return -kernel.p * math.expm1(-(ratio if kernel.k == 1 else exp(kernel.k * log(ratio))))


@inner
def invert_integral(kernel: Record, mass: float) -> float:
    """The delay at which Φ reaches `mass`."""
    power = -math.log1p(-min(mass / kernel.p, 1 - 1e-16))
    return kernel.scale * (power if kernel.k == 1 else exp(log(power) / kernel.k))


@inline
def within_reach(kernel: Record, times: Floats, origin: float, forward: bool) -> tuple[int, int]:
    """The range of the sorted times that lie after (or before) `origin`, within the kernel's reach."""
    if forward:
        return count_up_to(times, origin), count_below(times, origin + kernel.reach)
    return count_below(times, origin - kernel.reach), count_below(times, origin)


@inner
def add_density(kernel: Record, times: Floats, origin: float, weight: float, total: Floats) -> None:
    """Add weight · φ(|time − origin|) to `total`, for each time."""
    k, inverse = kernel.k, 1.0 / kernel.scale
    height = weight * kernel.p * k * inverse
    if k == 1:
        for i in range(len(times)):
            total[i] += height * exp(-abs(times[i] - origin) * inverse)
    else:
        for i in range(len(times)):
            total[i] += height * unit_density(abs(times[i] - origin) * inverse, k)


@inner
def sum_density(kernel: Record, times: Floats, weights: Floats, origin: float) -> float:
    """Σ weight · φ(|time − origin|)."""
    k, inverse, total = kernel.k, 1.0 / kernel.scale, 0.0
    for i in range(len(times)):
        total += weights[i] * unit_density(abs(times[i] - origin) * inverse, k)
    return total * kernel.p * k * inverse


@inner
def add_integral(kernel: Record, times: Floats, end: float, total: Floats) -> None:
    """Add Φ(end − time) to `total`, for each time."""
    p, k, inverse = kernel.p, kernel.k, 1.0 / kernel.scale
    for i in range(len(times)):
        total[i] += p * (1.0 - exp(-exp(k * log((end - times[i]) * inverse))))
