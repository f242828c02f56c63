"""The errors and warnings that users are meant to read."""

import os
from collections.abc import Collection
from contextlib import suppress
from functools import cache
from pathlib import Path

ASSUMED_MEMORY_BYTES = 2**37  # where the system does not say: more than most machines have
OBJECT_BYTES = 400  # about the least that a Python object with a few arrays takes


class InputError(ValueError):
    """Bad data, a bad model or a bad option. The message names the cause and the way out."""


class FitWarning(UserWarning):
    """A result was produced, but a check suggests that it should not be trusted as it is."""


def require_count(name: str, value: int, least: int = 1) -> None:
    """Refuse a sample size or the like that is no whole number, or is too small."""
    if not hasattr(value, "__index__") or value < least:
        raise InputError(f"{name} is {value!r}. Pass a whole number of at least {least}.")


def require_memory(name: str, count: int, bytes_each: float = OBJECT_BYTES) -> None:
    """Refuse a count that cannot fit. An allocation would often succeed, and be killed as it filled."""
    most = int(_memory_bytes() / bytes_each)
    if count > most:
        raise InputError(
            f"{name} is {count:,}, and this machine's {_memory_bytes() / 1e9:.3g} GB of memory hold at most "
            f"{most:,}. Pass far fewer."
        )


@cache
def _memory_bytes() -> int:
    """The machine's memory, or a container's share of it."""
    size = ASSUMED_MEMORY_BYTES
    with suppress(AttributeError, ValueError, OSError):
        size = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        size = min(size, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return size


def require_choice(what: str, value: object, known: Collection[str]) -> None:
    if value not in known:
        raise InputError(f"The {what} {value!r} is unknown. Use one of: {', '.join(known)}.")
