"""The JSON files of a run's test."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nsplightning.files import read_json

FORMAT_VERSION = 1
RESULTS = ("metrics", "checks", "findings")


def strict_json(content: Any) -> Any:
    """The content with null for each number that is not finite, as JSON has no spelling for those."""
    if isinstance(content, Mapping):
        return {key: strict_json(value) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return [strict_json(value) for value in content]
    return None if isinstance(content, float) and not math.isfinite(content) else content


def read_result(folder: Path, name: str) -> dict[str, Any]:
    """One of RESULTS, which is empty if its file is absent."""
    path = folder / f"{name}.json"
    return read_json(path, FORMAT_VERSION) if path.is_file() else {}


def failed_checks(folder: Path) -> list[str]:
    warnings = [warning for name in RESULTS for warning in read_result(folder, name).get("warnings", [])]
    return list(dict.fromkeys(warnings))
