"""NumPy's npy and npz files. No pickled object in them is loaded."""

import io
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from nsplightning.datamodules.readers import limits
from nsplightning.datamodules.readers.table import Table, numbered_headers
from nsplightning.errors import InputError

NPY_MARK = b"\x93NUMPY"
SINGULARS = {
    **{f"{name}s": name for name in ("time", "timestamp", "type", "sequence", "magnitude", "mag")},
    **{"event_times": "time", "arrival_times": "time", "event_types": "type"},
}
LAYOUT = "Save an array with an entry for each event under 'time', and others under 'type' or 'sequence'."


def read_arrays(name: str, files: dict[str, bytes]) -> Table:
    """Flat arrays are columns. Otherwise each array is a sequence, with a row for each event."""
    arrays = {PurePosixPath(key).stem: load_array(name, key, data) for key, data in files.items()}
    limits.check_rows(name, max(array.size and len(np.atleast_1d(array)) for array in arrays.values()))
    first = next(iter(arrays.values()))
    if (
        len(arrays) == 1
        and first.dtype.names
        and first.ndim == 1
        and not any(first[n].ndim > 1 for n in first.dtype.names)
    ):
        arrays = {field: first[field] for field in first.dtype.names}
    arrays = {SINGULARS.get(key.lower(), key): _plain(name, array) for key, array in arrays.items()}
    if list(arrays) != ["time"] and len(arrays) == 1 and first.ndim == 1:
        arrays = {"time": next(iter(arrays.values()))}
    if "time" not in arrays and all(a.ndim == 2 and a.shape[1:] == first.shape[1:] for a in arrays.values()):
        return _stacked(name, arrays)
    times = arrays.get("time", max(arrays.values(), key=lambda array: array.size if array.ndim == 1 else 0))
    if times.ndim != 1:
        raise InputError(f"{name} has times of shape {times.shape}. {LAYOUT}")
    columns = {key: array for key, array in arrays.items() if array.shape in ((), times.shape)}
    table = Table(name, pd.DataFrame({k: np.broadcast_to(a, times.shape) for k, a in columns.items()}))
    table.cells.index += 1
    if others := [key for key in arrays if key not in columns]:
        if {"type", "sequence", "magnitude", "mag"} & set(others):
            raise InputError(f"{name} has {len(times):,} times, but not as many in {others}. {LAYOUT}")
        table.note(f"the arrays {others} do not have an entry for each event, and were not read.")
    return table


def load_array(name: str, key: str, data: bytes) -> NDArray[Any]:
    try:
        return np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)
    except (ValueError, MemoryError, EOFError, OverflowError) as error:
        raise InputError(
            f"{name}: {key!r} is no plain array of numbers or text ({error}). {LAYOUT}"
        ) from None


def _plain(name: str, array: NDArray[Any]) -> NDArray[Any]:
    if array.dtype.kind in "Vc":
        raise InputError(f"{name} has an array of type {array.dtype}. {LAYOUT}")
    if array.dtype.kind == "S":
        return np.char.decode(array, errors="replace")
    return array.astype(array.dtype.newbyteorder("="))


def _stacked(name: str, arrays: dict[str, NDArray[Any]]) -> Table:
    values = np.concatenate(list(arrays.values()))
    limits.check_rows(name, len(values))
    limits.require_within(name, values.shape[1], limits.MAX_TYPES, "columns", LAYOUT)
    headers = ["time"] if values.shape[1] == 1 else numbered_headers(values.shape[1])
    cells = pd.DataFrame(values, range(1, len(values) + 1), headers)
    if len(arrays) > 1:
        cells["sequence"] = np.repeat(list(arrays), [len(array) for array in arrays.values()])
    return Table(name, cells)
