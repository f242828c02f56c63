"""How code is compiled.

Compiled code never allocates: Python passes in every buffer. That lets numba's reference counting be
switched off, whose atomic updates on arrays shared between threads would otherwise dominate the hot loops.

Private hooks into numba make compiling and calls faster. They are imported only on the versions on which the
tests have passed with them. Any other version, or NSP_COMPILER=plain, gets numba's documented API alone.
"""

import hashlib
import os
import pickle
import sys
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from tempfile import TemporaryFile
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
from numba.extending import overload

from nsplightning.errors import require_choice
from nsplightning.files import cache_folder

Function = TypeVar("Function", bound=Callable[..., Any])

VERIFIED_VERSIONS = ("0.68.0", "0.68.1")
_COMPILER = os.environ.get("NSP_COMPILER") or "auto"
require_choice("NSP_COMPILER", _COMPILER, ("auto", "plain"))
USES_HOOKS = _COMPILER == "auto" and numba.__version__ in VERIFIED_VERSIONS

# Sums may be reordered, so that they vectorise. Infinities and NaNs keep their meaning.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
_ENTRY = _OPTIONS | {"nogil": True}
_PYTHON_ONLY = ("errors", "events", "files", "model")

if USES_HOOKS:
    from nsplightning.numerics.linking import EntryPipeline, register

    _ENTRY |= {"no_cfunc_wrapper": True, "pipeline_class": EntryPipeline}
    _LOCATOR = "nsplightning.numerics.linking.SharedLocator"
else:
    _LOCATOR = ""

    def register(function: Callable[..., Any], choose: Callable[..., Any], options: dict[str, Any]) -> None:
        overload(function, jit_options=options, strict=False)(lambda *types, **named: choose(*types))


def compiled(function: Function) -> Function:
    """An entry point: called from Python, releases the GIL, and is cached on disk.

    Its folder is named by a hash of its sources, as numba notices changes only in a function's own file.
    """
    config = numba.config
    root = Path(config.CACHE_DIR or cache_folder() / "compiled")
    folder = root / _digest(function)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=folder).close()
    except OSError:
        _warn_unwritable(root)
        return cast(Function, numba.njit(**_ENTRY)(function))
    usual = config.CACHE_DIR, getattr(config, "CACHE_LOCATOR_CLASSES", "")
    config.CACHE_DIR, config.CACHE_LOCATOR_CLASSES = str(folder), _LOCATOR
    try:
        entry = numba.njit(cache=True, **_ENTRY)(function)
    finally:
        config.CACHE_DIR, config.CACHE_LOCATOR_CLASSES = usual
    load_or_compile = entry.compile

    def compile_despite_damage(signature: Any) -> Any:
        try:
            return load_or_compile(signature)
        except (EOFError, ValueError, pickle.UnpicklingError):
            for file in _cached_files(entry):
                file.unlink(missing_ok=True)
            return load_or_compile(signature)

    entry.compile = compile_despite_damage
    return cast(Function, entry)


def _cached_files(function: Any) -> list[Path]:
    return list(Path(function.stats.cache_path).glob(f"*.{function.__name__}-*.nb[ci]"))


def can_cache(function: Any) -> bool:
    """Whether an entry point's machine code will outlive this process."""
    return function.stats.cache_path is not None


def is_cached(function: Any) -> bool:
    """Whether an entry point has been compiled before."""
    return can_cache(function) and bool(_cached_files(function))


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


@cache  # Python would repeat the warning after each import that changes its filters.
def _warn_unwritable(folder: Path) -> None:
    warnings.warn(f"{folder} is not writable, so each run compiles anew. Set NSP_CACHE.", stacklevel=1)


def _digest(function: Callable[..., Any]) -> str:
    """A hash of the compiler, the function's file, and the compiled code that it imports, however deep.

    The model and the events are plain Python, and reach compiled code only as arguments and constants.
    """
    found, waiting = dict[str, bytes](), [function.__module__]
    while waiting:
        name = waiting.pop()
        if name not in found and name.startswith("nsplightning.") and name.split(".")[1] not in _PYTHON_ONLY:
            values = vars(sys.modules[name])
            constants = sorted(item for item in values.items() if isinstance(item[1], float | int))
            found[name] = Path(values["__file__"]).read_bytes() + repr(constants).encode()
            waiting += [
                value.__name__ if isinstance(value, ModuleType) else str(getattr(value, "__module__", ""))
                for value in values.values()
            ]
    compiler = repr((numba.__version__, USES_HOOKS, numba.config.BOUNDSCHECK)).encode()
    return hashlib.sha256(compiler + b"".join(found[name] for name in sorted(found))).hexdigest()[:16]
