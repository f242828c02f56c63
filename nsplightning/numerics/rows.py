"""Sums of rows of singles, held in vector registers. A sum kept in memory waits for its own stores."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

ROW = 64
_VECTOR, _SUM, _ROW = ir.VectorType(ir.FloatType(), ROW), types.CPointer(types.float32), types.float32[::1]


def _as_vector(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    data = value if kind == _SUM else context.make_array(kind)(context, builder, value).data
    return builder.bitcast(data, _VECTOR.as_pointer())


def _new_sum(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    slot = cgutils.alloca_once(builder, _VECTOR)
    builder.store(_VECTOR([0.0] * ROW), slot)
    return builder.bitcast(slot, ir.FloatType().as_pointer())


def _add_scaled(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    total, row = (_as_vector(context, builder, signature.args[i], arguments[i]) for i in (0, 2))
    first = builder.insert_element(_VECTOR(ir.Undefined), arguments[1], ir.IntType(32)(0))
    factor = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), ROW)([0] * ROW))
    term = builder.fmul(factor, builder.load(row, align=4), flags=["contract"])
    builder.store(builder.fadd(builder.load(total, align=4), term, flags=["contract"]), total, align=4)


def _signature(typing_context: Any, total: Any, factor: Any, row: Any) -> Any:
    return (types.void(total, types.float32, row), _add_scaled) if {total, row} <= {_SUM, _ROW} else None


new_sum = intrinsic(lambda typing_context: (_SUM(), _new_sum))
"""A row of zeros that lives in the caller's registers."""

add_scaled = intrinsic(_signature)
"""`add_scaled(total, factor, row)` is `total += factor * row`, for sums or contiguous rows of ROW singles."""
