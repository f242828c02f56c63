"""Reading what a run's test wrote."""

from pathlib import Path
from typing import Any

from nsplightning.files import read_json

FORMAT_VERSION = 1
RESULTS = ("metrics", "checks", "findings")


def read_result(folder: Path, name: str) -> dict[str, Any]:
    """One of RESULTS, which is empty if its file is absent."""
    path = folder / f"{name}.json"
    return read_json(path, FORMAT_VERSION) if path.is_file() else {}


def failed_checks(folder: Path) -> list[str]:
    found = [doubt for name in RESULTS for doubt in read_result(folder, name).get("warnings", [])]
    return list(dict.fromkeys(found))
