"""Which files of a folder or an archive hold events."""

import os
import re
import warnings
from pathlib import Path, PurePath

from nsplightning.datamodules.readers.formats.archives import COMPRESSED_SUFFIXES
from nsplightning.datamodules.readers.formats.gis import SUFFIXES as MAP_SUFFIXES
from nsplightning.errors import InputError

PICKLE_SUFFIXES = (".pkl", ".pickle")
SUFFIXES = (".csv", ".tsv", ".txt", ".ehpcsv", ".parquet", ".xlsx", ".json", ".jsonl", *PICKLE_SUFFIXES)
# Beside a table, these are more often its outline, its metadata or its backup than more events.
RARER_SUFFIXES = (
    ".geojson",
    ".xml",
    ".quakeml",
    ".qml",
    ".zmap",
    ".dat",
    ".npz",
    ".npy",
    ".zip",
    ".tar",
    ".tgz",
)
# Maps and plain logs, rotated ones too, come last.
RAREST = rf"(?:{'|'.join(map(re.escape, MAP_SUFFIXES))}|(?:[._]log|^syslog|^messages)(?:[-.][-\d]+)?)$"


def plain_name(name: str | PurePath) -> PurePath:
    """The name without a compressor's suffix."""
    path = PurePath(name)
    return path.with_suffix("") if path.suffix.lower() in COMPRESSED_SUFFIXES else path


def list_files(given: str | os.PathLike[str], *, only_plain: bool = False) -> list[Path]:
    """The file itself, or a folder's files of events. With `only_plain`, not its compressed ones."""
    path = Path(given).expanduser()
    try:
        if not path.is_dir():
            return [path]
        names = [entry.name for entry in path.iterdir()]
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Pass a file or folder that you can read.") from None
    names = [name for name in names if not only_plain or name.lower().endswith(SUFFIXES)]
    return [path / name for name in choose_files(str(path), names)]


def choose_files(source: str, names: list[str]) -> list[str]:
    """The files of events, in order. One that is there both packed and unpacked counts once."""
    visible = {
        plain_name(name): name
        for name in sorted(names, reverse=True)
        if not PurePath(name).name.lower().startswith((".", "~$", "readme", "license"))
    }
    usual, rarer = (
        sorted(name for plain, name in visible.items() if plain.suffix.lower() in suffixes)
        for suffixes in (SUFFIXES, RARER_SUFFIXES)
    )
    last = sorted(name for plain, name in visible.items() if re.search(RAREST, plain.name.lower()))
    unread = rarer + last if usual else last if rarer else []
    if unread:
        warnings.warn(
            f"{source}: {unread[:5]} were not read, as it has tables too. Convert any that hold events.",
            stacklevel=2,
        )
    if not (usual or rarer or last):
        raise InputError(
            f"{source} has no file ending in {', '.join(SUFFIXES + RARER_SUFFIXES + MAP_SUFFIXES)} or .log. "
            "Pass a file of events."
        )
    return usual or rarer or last
