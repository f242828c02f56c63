"""Loading pickled plain data without running any code that the pickle names."""

import io
import pickle
import re
from typing import Any

import numpy as np

from nsplightning.errors import InputError


class _NumberType:
    """Stands in for `numpy.dtype`, whose own unpickling trusts its state."""

    def __init__(self, code: str, *flags: object) -> None:
        if not re.fullmatch(r"[biuf][1248]", code):
            raise pickle.UnpicklingError(f"it holds NumPy values of type {code!r}")
        self.dtype = np.dtype(code)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.dtype = self.dtype.newbyteorder(">" if state[1] == ">" else "<")


def _number(kind: _NumberType, data: bytes | str) -> Any:
    return np.frombuffer(_bytes(data), kind.dtype).item()


def _bytes(data: bytes | str, encoding: str = "latin1") -> bytes:
    """Old protocols store bytes as Latin-1 text."""
    return data.encode("latin1") if isinstance(data, str) else data


class _PlainUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        # Fresh wrappers, because a pickle can set attributes on whatever it is handed.
        match module, name:
            case "numpy", "dtype":
                return lambda *arguments: _NumberType(*arguments)
            case "numpy.core.multiarray" | "numpy._core.multiarray", "scalar":
                return lambda *arguments: _number(*arguments)
            case "_codecs", "encode":
                return lambda *arguments: _bytes(*arguments)
        raise pickle.UnpicklingError(f"it asks for {module}.{name}, which could run code")


def load_plain_pickle(name: str, data: bytes) -> Any:
    """Lists, dicts, text and numbers. NumPy scalars come back as Python numbers."""
    try:
        return _PlainUnpickler(io.BytesIO(data), encoding="latin1").load()
    except Exception as error:  # A damaged pickle can raise nearly anything.
        raise InputError(
            f"{name} is not a pickle of plain lists, dicts and numbers: {error}. "
            "If you trust it, load it yourself and save the events as CSV."
        ) from None
