"""Checks of the numbers and keys that users write into a model."""

import math
from collections.abc import Callable, Mapping
from dataclasses import MISSING, fields, is_dataclass
from numbers import Real
from typing import Any, TypeVar

import numpy as np

from nsplightning.errors import InputError

Part = TypeVar("Part")


def number(what: str, value: Any, above: float = -math.inf, *, or_equal: bool = False) -> float:
    """The value as a plain float, which JSON can hold, whichever kind of number it was."""
    is_number = (
        isinstance(value, Real) and not isinstance(value, bool | np.timedelta64) and math.isfinite(value)
    )
    if not (is_number and (value > above or (or_equal and value == above))):
        bound = "" if above == -math.inf else f" {'of at least' if or_equal else 'above'} {above:g}"
        raise InputError(f"{what} is {value!r}. It must be a finite number{bound}.")
    return float(value)


def non_negative(what: str, values: Any) -> tuple[float, ...]:
    if not isinstance(values, list | tuple | np.ndarray) or not np.size(values):
        raise InputError(f"{what} are {values!r}. Write them as a list of numbers.")
    try:
        array = np.asarray(values)
        if array.ndim == 1 and array.dtype.kind in "fiu" and (array >= 0).all() and np.isfinite(array).all():
            return tuple(array.astype(float).tolist())
    except ValueError:
        pass
    return tuple(number(f"One of {what[0].lower()}{what[1:]}", value, 0, or_equal=True) for value in values)


def finite(what: str, values: Any, *, nested: bool = False) -> tuple[Any, ...]:
    """A list of numbers, which may be empty; or if `nested`, of things that the caller checks."""
    if not isinstance(values, list | tuple | np.ndarray):
        raise InputError(f"{what} are {values!r}. Write them as a list.")
    if nested or all(type(value) is float and math.isfinite(value) for value in values):
        return tuple(values)
    return tuple(number(f"One of {what[0].lower()}{what[1:]}", value) for value in values)


def each_number(function: Callable[[Any], float], value: Any) -> Any:
    """A function of a field's number, or of each in its lists and mappings. None stays None."""
    if isinstance(value, Mapping):
        return {key: each_number(function, item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return tuple(map(function, value))
    return None if value is None else function(value)


def node_name(name: Any) -> str:
    if not isinstance(name, str):
        raise InputError(f"The node name {name!r} is not text. Put it in quotes.")
    return str(name)


def require_keys(what: str, spec: Any, required: tuple[str, ...], optional: tuple[str, ...] = ()) -> None:
    known = ", ".join(required + optional)
    if not isinstance(spec, Mapping):
        raise InputError(f"{what} is {spec!r}. It must be an object with the keys {known}.")
    for key in spec:
        if key not in required + optional:
            raise InputError(f"{what} has the unknown key {key!r}. The keys are {known}.")
    for key in required:
        if key not in spec:
            raise InputError(f"{what} lacks the key {key!r}. Add it.")


def from_spec(kind: type[Part], what: str, spec: Any) -> Part:
    """A part from its JSON object, whose keys are the part's fields."""
    own = fields(kind)  # type: ignore[arg-type]
    required = tuple(field.name for field in own if field.default is MISSING)
    require_keys(what, spec, required, tuple(field.name for field in own if field.name not in required))
    return kind(**spec)


def to_spec(part: Any) -> dict[str, Any]:
    """A part's JSON object, without the fields that have their defaults."""

    def plain(value: Any) -> Any:
        if is_dataclass(value):
            return to_spec(value)
        if isinstance(value, Mapping):
            return {key: plain(item) for key, item in value.items()}
        return [plain(item) for item in value] if isinstance(value, tuple | np.ndarray) else value

    return {
        f.name: value for f in fields(part) if (value := plain(getattr(part, f.name))) != plain(f.default)
    }


def set_fields(part: Any, **values: Any) -> None:
    """Store checked values in a frozen part."""
    for name, value in values.items():
        object.__setattr__(part, name, value)
