"""exp and log in single precision, good to about 1e-7: twice the lanes and half the terms of `elementary`."""

from typing import Any

import numpy as np
from numba import types

from nsplightning.numerics.elementary import reinterpret
from nsplightning.numerics.jit import inline

Single = Any
f32, i32 = np.float32, np.int32

_to_bits = reinterpret(types.float32, types.int32)
_from_bits = reinterpret(types.int32, types.float32)
_ROUNDER, _LIMIT, _SQRT_HALF_BITS = f32(1.5 * 2**23), f32(80), 0x3F3504F3


@inline
def exp_single(x: Single) -> Single:
    """e^x, with x clamped to ±80."""
    x = -_LIMIT if x < -_LIMIT else x
    x = _LIMIT if x > _LIMIT else x
    shifted = x * f32(1.4426950408889634) + _ROUNDER
    n = shifted - _ROUNDER
    r = x - n * f32(0.693359375) - n * f32(-2.12194440e-4)
    r2 = r * r
    high = (f32(1 / 24) + r * f32(1 / 120)) + r2 * f32(1 / 720)
    series = (f32(1) + r) + r2 * ((f32(1 / 2) + r * f32(1 / 6)) + r2 * high)
    return series * _from_bits(i32((_to_bits(shifted) + 127) << 23))


@inline
def log_single(x: Single) -> Single:
    """The natural logarithm of a positive number. log(0) is about −88."""
    bits = _to_bits(x)
    n = i32(i32(bits - _SQRT_HALF_BITS) >> 23)
    mantissa = _from_bits(i32(bits - (n << 23)))
    s = (mantissa - f32(1)) / (mantissa + f32(1))
    z = s * s
    return s * ((f32(2) + z * f32(2 / 3)) + z * z * (f32(2 / 5) + z * f32(2 / 7))) + f32(n) * f32(
        0.6931471805599453
    )
