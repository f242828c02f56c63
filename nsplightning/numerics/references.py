"""Marking a named tuple that Python makes, and whose fields compiled code only reads by name."""

from typing import TypeVar

from nsplightning.numerics.jit import USES_HOOKS

if USES_HOOKS:
    from nsplightning.numerics.pointers import pass_as_pointer

Class = TypeVar("Class", bound=type)


def by_reference(cls: Class) -> Class:
    if USES_HOOKS:
        pass_as_pointer(cls)
    return cls
