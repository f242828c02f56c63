"""Writing results as CSV that is safe to open in a spreadsheet."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from nsplightning.files import atomic_write

# Text that already begins with an apostrophe gets another, so that removing one always restores it.
FORMULA_START = re.compile(r"'*\s*[-=+@\t\r＝＋－＠]")


def write_csv(frame: pd.DataFrame, path: str | Path) -> None:
    """Write a table without its index, atomically.

    Text that a spreadsheet would run as a formula gets a leading apostrophe, which `read_events` removes.
    """
    columns = [
        cells if cells.dtype.kind in "biufmM" else cells.astype(object).map(_escape)
        for _, cells in frame.items()
    ]
    safe = pd.concat(columns, axis=1) if columns else frame
    safe = safe.rename(columns=_escape)
    text = safe.to_csv(index=False, lineterminator="\n")
    if "\r" in text:  # Python quotes a cell with a line break only if rows end in that same character.
        text = safe.to_csv(index=False, lineterminator="\r\n")
    with atomic_write(path) as file:
        # Excel takes a file without a byte-order mark to be in the machine's legacy code page.
        file.write(text.encode("ascii" if text.isascii() else "utf-8-sig"))


def unescape(text: str) -> str:
    return text[1:] if text.startswith("'") and FORMULA_START.match(text, 1) else text


def _escape(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and FORMULA_START.match(value) else value
