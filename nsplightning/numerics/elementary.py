"""exp and log as branch-free polynomials, good to about 1e-15.

A call into the C library stops a loop from vectorising; these do not.
"""

from typing import Any

from numba import types
from numba.extending import intrinsic

from nsplightning.numerics.jit import inline

_LOG2_HIGH, _LOG2_LOW = 0.693147180369123816490, 1.90821492927058770002e-10
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD


def reinterpret(source: Any, target: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(target))

    return intrinsic(lambda typing_context, value: (target(source), generate))


to_bits = reinterpret(types.float64, types.int64)
from_bits = reinterpret(types.int64, types.float64)


@inline
def exp(x: float) -> float:
    """e^x, with x clamped to ±600 so that products of results are never subnormal."""
    x = -600.0 if x < -600.0 else x
    x = 600.0 if x > 600.0 else x
    shifted = x * 1.4426950408889634 + _ROUNDER
    n = shifted - _ROUNDER
    r = x - n * _LOG2_HIGH - n * _LOG2_LOW
    r2 = r * r
    r4 = r2 * r2
    low = (1.0 + r) + r2 * (1 / 2 + r * (1 / 6))
    middle = (1 / 24 + r * (1 / 120)) + r2 * (1 / 720 + r * (1 / 5040))
    high = (1 / 40320 + r * (1 / 362880)) + r2 * (1 / 3628800 + r * (1 / 39916800)) + r4 * (1 / 479001600)
    return (low + r4 * (middle + r4 * high)) * from_bits((to_bits(shifted) + 1023) << 52)


@inline
def log(x: float) -> float:
    """The natural logarithm of a positive number. log(0) is about −709."""
    bits = to_bits(x)
    n = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = from_bits(bits - (n << 52))
    s = (mantissa - 1.0) / (mantissa + 1.0)
    z = s * s
    z2 = z * z
    z4 = z2 * z2
    low = (2.0 + z * (2 / 3)) + z2 * (2 / 5 + z * (2 / 7))
    high = (2 / 9 + z * (2 / 11)) + z2 * (2 / 13 + z * (2 / 15)) + z4 * (2 / 17)
    return s * (low + z4 * high) + n * 0.6931471805599453


@inline
def just_below(x: float) -> float:
    """The float next to a positive x, towards 0."""
    return from_bits(to_bits(x) - 1) if x > 0 else x
