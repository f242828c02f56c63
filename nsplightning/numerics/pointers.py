"""A private hook: named tuples that compiled code passes as one pointer.

numba passes a tuple as all its numbers, of which an array has seven or more. With dozens of arrays, that
makes each call slow to run, and slower to compile.
"""

import hashlib
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)


class Reference(types.Type):
    def __init__(self, target: Any) -> None:
        self.target, self.fields, self.types = target, target.fields, target.types
        digest = hashlib.sha256(repr((target.fields, target.types)).encode()).hexdigest()[:12]
        super().__init__(f"{target.instance_class.__name__}_{digest}")

    @property
    def key(self) -> Any:
        return self.target


def pass_as_pointer(cls: type) -> None:
    typeof_impl.register(cls, lambda value, context: Reference(typeof_impl.dispatch(tuple)(value, context)))


@register_model(Reference)
class _Pointer(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


@unbox(Reference)
def _unbox(kind: Reference, value: Any, unboxer: Any) -> Any:
    """The tuple lies on the stack of the entry point's wrapper, which outlives every use."""
    native = unboxer.unbox(kind.target, value)
    return NativeValue(
        cgutils.alloca_once_value(unboxer.builder, native.value), native.is_error, native.cleanup
    )


@infer_getattr
class _Fields(AttributeTemplate):
    key = Reference

    def generic_resolve(self, kind: Reference, name: str) -> Any:
        return kind.types[kind.fields.index(name)] if name in kind.fields else None


def _load(builder: Any, pointer: Any, index: int) -> Any:
    """Number by number, each marked as constant. Otherwise LLVM reads it again after any store."""
    field = cgutils.gep_inbounds(builder, pointer, 0, index)
    kind = field.type.pointee
    if not isinstance(kind, ir.Aggregate):
        value = builder.load(field)
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value
    value = kind(ir.Undefined)
    for i in range(len(kind)):
        value = builder.insert_value(value, _load(builder, field, i), i)
    return value


@lower_getattr_generic(Reference)
def _read(context: Any, builder: Any, kind: Reference, pointer: Any, name: str) -> Any:
    return _load(builder, pointer, kind.fields.index(name))
