"""The Weibull kernel in compiled code. A `kernel` is any record with the fields p, k, scale and reach."""

import math

from nsplightning.numerics.arrays import Floats, Record, count_below, count_up_to
from nsplightning.numerics.elementary import exp, log
from nsplightning.numerics.jit import inline, inner
from nsplightning.numerics.single import BLOCK, Block, exp_single, f32, log_single, new_block

LANES = 32


@inline
def density(kernel: Record, delay: float) -> float:
    """φ(delay), for a positive delay."""
    log_power = kernel.k * log(delay / kernel.scale)
    return kernel.p * kernel.k / delay * exp(log_power - exp(log_power))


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


@inline
def weibull_terms(
    kernel: Record, times: Floats, origin: float, log_ratio: Block, power: Block, unit: Block
) -> None:
    """For up to BLOCK times, with r = |time − origin| / scale: log r, r^k, and φ · scale / (p · k).

    Every sum uses these same terms, so one that is added to a cache and later subtracted leaves nothing.
    Short passes over whole groups of LANES run four times as fast as one loop, which waits on its own
    chain of results and ends in a scalar remainder.
    """
    k, inverse, groups = f32(kernel.k), 1.0 / kernel.scale, (len(times) + LANES - 1) // LANES
    for i in range(LANES):
        log_ratio[(groups - 1) * LANES + i] = f32(1)
    for i in range(len(times)):
        log_ratio[i] = f32(abs(times[i] - origin) * inverse)
    for group in range(groups):
        for i in range(LANES):
            log_ratio[group * LANES + i] = log_single(log_ratio[group * LANES + i])
    for group in range(groups):
        for i in range(LANES):
            power[group * LANES + i] = exp_single(k * log_ratio[group * LANES + i])
    for group in range(groups):
        for i in range(LANES):
            at = group * LANES + i
            unit[at] = exp_single((k - f32(1)) * log_ratio[at] - power[at])


@inner
def add_density(kernel: Record, times: Floats, origin: float, weight: float, total: Floats) -> None:
    """Add weight · φ(|time − origin|) to `total`, for each time."""
    log_ratio, power, unit = new_block(), new_block(), new_block()
    height = weight * kernel.p * kernel.k / kernel.scale
    for first in range(0, len(times), BLOCK):
        part, out = times[first : first + BLOCK], total[first : first + BLOCK]
        weibull_terms(kernel, part, origin, log_ratio, power, unit)
        for i in range(len(part)):
            out[i] += height * unit[i]


@inner
def sum_density(kernel: Record, times: Floats, weights: Floats, origin: float) -> float:
    """Σ weight · φ(|time − origin|)."""
    log_ratio, power, unit, total = new_block(), new_block(), new_block(), 0.0
    for first in range(0, len(times), BLOCK):
        part, counts = times[first : first + BLOCK], weights[first : first + BLOCK]
        weibull_terms(kernel, part, origin, log_ratio, power, unit)
        for i in range(len(part)):
            total += counts[i] * unit[i]
    return total * kernel.p * kernel.k / kernel.scale


@inner
def add_integral(kernel: Record, times: Floats, end: float, total: Floats) -> None:
    """Add Φ(end − time) to `total`, for each time."""
    log_ratio, power, unit, p = new_block(), new_block(), new_block(), kernel.p
    for first in range(0, len(times), BLOCK):
        part, out = times[first : first + BLOCK], total[first : first + BLOCK]
        weibull_terms(kernel, part, end, log_ratio, power, unit)
        for i in range(len(part)):
            out[i] += p * (1.0 - exp_single(-power[i]))
