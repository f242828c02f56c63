"""How code is compiled.

Compiled code never allocates: Python passes in every buffer. That lets numba's reference counting be
switched off, whose atomic updates on arrays shared between threads would otherwise dominate the hot loops.
"""

import hashlib
import sys
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import UserProvidedCacheLocator

from nsplightning.files import cache_folder
from nsplightning.numerics.linking import EntryPipeline, register

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. Infinities and NaNs keep their meaning.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
_ENTRY = _OPTIONS | {"nogil": True, "no_cfunc_wrapper": True, "pipeline_class": EntryPipeline}
_PLAIN = ("errors", "events", "files", "model")


class ContentLocator(UserProvidedCacheLocator):
    """Keeps compiled code in a folder named by a hash of its source.

    numba itself notices changes only in a function's own file, and compiles again for each install.
    """

    def __init__(self, function: Callable[..., Any], file: str) -> None:
        super().__init__(function, file)
        self.folder = _cache_root() / _digest(function)

    def get_cache_path(self) -> str:
        return str(self.folder)

    def get_source_stamp(self) -> str:
        return self.folder.name

    @classmethod
    def from_function(cls, function: Callable[..., Any], file: str) -> "ContentLocator":
        locator = cls(function, file)
        locator.ensure_cache_path()
        return locator


def compiled(function: Function) -> Function:
    """An entry point: called from Python, releases the GIL, and is cached on disk."""
    usual = numba.config.CACHE_LOCATOR_CLASSES
    numba.config.CACHE_LOCATOR_CLASSES = f"{__name__}.ContentLocator"
    try:
        return cast(Function, numba.njit(cache=True, **_ENTRY)(function))
    except OSError:
        _warn_unwritable(_cache_root())
        return cast(Function, numba.njit(**_ENTRY)(function))
    finally:
        numba.config.CACHE_LOCATOR_CLASSES = usual


def can_cache(function: Any) -> bool:
    """Whether an entry point's machine code will outlive this process."""
    return function.stats.cache_path is not None


def is_cached(function: Any) -> bool:
    """Whether an entry point has been compiled before."""
    pattern = f"*.{function.__name__}-*.nbc"
    return can_cache(function) and any(Path(function.stats.cache_path).glob(pattern))


def _callable(function: Function, **options: Any) -> Function:
    register(function, lambda *types: function, _OPTIONS | options)
    return function


def inner(function: Function) -> Function:
    """A function that compiled code calls."""
    return _callable(function, forceinline=False)


def inline(function: Function) -> Function:
    """A small function that melts into its caller's loop, with its arithmetic in the order written."""
    return _callable(function, fastmath={"contract"}, forceinline=True)


def view(function: Function) -> Function:
    """A function that returns a slice. numba insists on counting then, but our arrays have no count."""
    return _callable(function, _nrt=True, forceinline=True)


def in_time_alone(plain: Callable[..., Any]) -> Callable[[Function], Function]:
    """Decorates a function for space, whose place `plain` takes where the first argument's `plane` is None.

    Only the one that is needed is compiled, so models in time alone pay nothing for space.
    """

    def decorate(spatial: Function) -> Function:
        def choose(first: Any, *others: Any) -> Any:
            plane = first.types[first.fields.index("plane")]
            return plain if isinstance(plane, numba.types.NoneType) else spatial

        register(spatial, choose, _OPTIONS | {"forceinline": True})
        return spatial

    return decorate


def _cache_root() -> Path:
    return Path(numba.config.CACHE_DIR or cache_folder() / "compiled")


@cache  # Python would repeat the warning after each import that changes its filters.
def _warn_unwritable(folder: Path) -> None:
    warnings.warn(f"{folder} is not writable, so each run compiles anew. Set NSP_CACHE.", stacklevel=1)


def _digest(function: Callable[..., Any]) -> str:
    """A hash of the function's file and of each file of compiled code that it imports from, however deep.

    The model and the events are plain Python, and reach compiled code only as arguments and constants.
    """
    found, waiting = dict[str, bytes](), [function.__module__]
    while waiting:
        name = waiting.pop()
        if name not in found and name.startswith("nsplightning.") and name.split(".")[1] not in _PLAIN:
            values = vars(sys.modules[name])
            constants = sorted(item for item in values.items() if isinstance(item[1], float | int))
            found[name] = Path(values["__file__"]).read_bytes() + repr(constants).encode()
            waiting += [
                value.__name__ if isinstance(value, ModuleType) else str(getattr(value, "__module__", ""))
                for value in values.values()
            ]
    return hashlib.sha256(b"".join(found[name] for name in sorted(found))).hexdigest()[:16]
