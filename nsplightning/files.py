"""Writing files so that a kill or a full disk never leaves half of one under its final name."""

import glob
import json
import os
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from platformdirs import user_cache_path

from nsplightning.errors import InputError

REPLACE_WAITS = (0.01, 0.03, 0.1, 0.3, 0.5)  # seconds; a virus scanner or another writer lets go by then


@contextmanager
def atomic_write(path: str | Path) -> Iterator[IO[bytes]]:
    """Open a binary file that takes the place of `path` only once it is whole and on disk."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        _replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def remove_partial(path: Path) -> None:
    """What killed writers of a file have left beside it. Call it only with a lock on that file."""
    for partial in path.parent.glob(f".{glob.escape(path.name)}.{'?' * 8}.partial"):
        partial.unlink(missing_ok=True)


def _replace(new: Path, path: Path) -> None:
    """Windows refuses to replace a file that any program has open."""
    for wait in REPLACE_WAITS:
        try:
            new.replace(path)
            return
        except PermissionError:
            time.sleep(wait)
    raise PermissionError(f"{path} cannot be replaced. If another program has it open, close it there")


def write_text(path: str | Path, text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode())


def _item(value: Any) -> Any:
    if not hasattr(value, "tolist"):
        raise TypeError(f"JSON cannot hold {value!r}")
    return value.tolist()


def plain(content: Any) -> Any:
    """As JSON would give it back, so with Python's numbers in place of NumPy's."""
    return json.loads(json.dumps(content, default=_item))


def write_json(path: str | Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2, ensure_ascii=False, default=_item) + "\n")


def read_json(path: Path, newest: int) -> dict[str, Any]:
    """A file of a run folder, if this release can read its format version."""
    try:
        content = dict(json.loads(path.read_bytes()))
    except (ValueError, TypeError, RecursionError) as error:
        raise InputError(f"{path} is damaged ({error}). Restore it, or run the experiment again.") from None
    check_format_version(content.get("format_version"), newest, str(path))
    return content


def check_format_version(found: object, newest: int, what: str) -> None:
    """Refuse a stored file that this release cannot read."""
    if not isinstance(found, int) or isinstance(found, bool) or found < 1:
        raise InputError(f"{what} has the format_version {found!r}. This release writes {newest}.")
    if found > newest:
        raise InputError(
            f"{what} has format version {found}, and this release reads up to {newest}. Upgrade nsplightning."
        )


def cache_folder() -> Path:
    """Where downloads and compiled code are kept: $NSP_CACHE, or the user's cache folder."""
    return Path(os.environ.get("NSP_CACHE") or user_cache_path("nsplightning"))
