"""Sixteen singles as one value, for the loops that LLVM will not vectorise by itself.

Compiled code can add, subtract, multiply and divide them. A plain number stands for itself in every lane.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Lanes = Any
LANES = 16
ONE_REGISTER = bool(binding.get_host_cpu_features().get("avx512f"))  # whether one holds all the lanes
_VECTOR, _INDEX = ir.VectorType(ir.FloatType(), LANES), ir.IntType(32)


class _LanesType(types.Type):
    pass


_LANES = _LanesType("lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _spread(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == _LANES:
        return value
    single = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_VECTOR(ir.Undefined), single, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)([0] * LANES))


def _on_lanes(build: Callable[..., Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        return build(builder, *(_spread(context, builder, *pair) for pair in pairs))

    return generate


def _add_operator(function: Any, instruction: str) -> None:
    type_callable(function)(lambda context: lambda a, b: _LANES if _LANES in (a, b) else None)
    generate = _on_lanes(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"]))
    for kinds in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(function, *kinds)(generate)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _add_operator(getattr(operator, _name), _instruction)
    _add_operator(getattr(operator, f"i{_name}"), _instruction)


def _call(builder: Any, name: str, result: Any, *values: Any, **options: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32")
    return builder.call(function, values, **options)


def _address(context: Any, builder: Any, kind: Any, array: Any, at: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [at]), ir.VectorType(data.type.pointee, LANES).as_pointer())


def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    vector = builder.load(_address(context, builder, signature.args[0], *values), align=4)
    return vector if vector.type == _VECTOR else builder.fptrunc(vector, _VECTOR)


def _load_one(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return _spread(context, builder, signature.args[0].dtype, builder.load(builder.gep(data, [values[1]])))


def _store(context: Any, builder: Any, signature: Any, values: Any) -> None:
    address, vector = _address(context, builder, signature.args[0], *values[:2]), values[2]
    is_single = address.type.pointee == _VECTOR
    builder.store(vector if is_single else builder.fpext(vector, address.type.pointee), address, align=4)


def _if_below(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)


def _sum(builder: Any, x: Any) -> Any:
    zero = ir.FloatType()(-0.0)
    return _call(builder, "vector.reduce.fadd", ir.FloatType(), zero, x, fastmath=["reassoc"])


def _as_exponent(builder: Any, x: Any) -> Any:
    words = ir.VectorType(_INDEX, LANES)
    return builder.bitcast(builder.shl(builder.bitcast(x, words), words([23] * LANES)), _VECTOR)


load = intrinsic(lambda typing, array, at: (_LANES(array, types.intp), _load))
"""`load(array, at)` reads from that flat position of a contiguous array of singles or doubles."""

load_one = intrinsic(lambda typing, array, at: (_LANES(array, types.intp), _load_one))
"""The same, but one number goes into every lane."""

store = intrinsic(lambda typing, array, at, x: (types.void(array, types.intp, _LANES), _store))

spread = intrinsic(lambda typing, x: (_LANES(x), _on_lanes(lambda builder, x: x)))

if_below = intrinsic(lambda typing, a, b, x, y: (_LANES(a, b, x, y), _on_lanes(_if_below)))
"""`if_below(a, b, x, y)` is `x if a < b else y`, in each lane."""

sum_lanes = intrinsic(lambda typing, x: (types.float32(_LANES), _on_lanes(_sum)))

root = intrinsic(
    lambda typing, x: (_LANES(_LANES), _on_lanes(lambda builder, x: _call(builder, "sqrt", _VECTOR, x)))
)

as_exponent = intrinsic(lambda typing, x: (_LANES(_LANES), _on_lanes(_as_exponent)))
"""The number whose exponent's bits are the lowest bits of x."""
