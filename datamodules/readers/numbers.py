"""Numbers as people write them: decimal commas, and marks between thousands."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from nsplightning.datamodules.readers.table import Table, as_text
from nsplightning.events.units import PLAIN

NUMBER_LIKE = "[-+\u2212]?[0-9.,][0-9.,'\u2019 \u00a0\u202f]*(?:[eE][-+]?[0-9]+)?"
FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("+"), ord(":") + 1)}
OTHER_MARK = {".": ",", ",": "."}


def parse_numbers(table: Table, column: str, decimal: str | None) -> pd.Series:
    """A column as floats, with NaN for whatever is not a finite number."""
    cells = table.cells[column]
    if cells.dtype.kind in "fiu":
        values = pd.Series(cells.to_numpy(dtype=float, na_value=np.nan), cells.index)
    else:
        text = narrow(as_text(cells)).str.replace("\u2212", "-")
        text = text.where(text.str.fullmatch(NUMBER_LIKE), "")
        values = _to_floats(text, decimal or _find_decimal_mark(table, column, text))
    return values.where(np.isfinite(values))


def narrow(text: pd.Series) -> pd.Series:
    """With the full-width digits and marks of East Asian keyboards as ASCII."""
    return text.str.translate(FULL_WIDTH) if text.str.contains("[\uff10-\uff19]").any() else text


def plain_floats(text: pd.Series) -> pd.Series:
    """Text in Python's own spelling as floats, correctly rounded; NaN for any other text."""
    valid = pa.array(text.where(text.str.fullmatch(PLAIN)))
    return pd.Series(pc.cast(valid, pa.float64()).to_numpy(zero_copy_only=False), text.index)


def _to_floats(text: pd.Series, decimal: str) -> pd.Series:
    marks = f"[{OTHER_MARK[decimal]}'\u2019 \u00a0\u202f]"
    if text.str.contains(marks).any():
        grouped = text.str.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(?:{marks}\d{{3}})+(?:[{decimal}]\d*)?")
        text = text.mask(grouped, text.str.replace(marks, "", regex=True))
        text = text.mask(text.str.contains(marks), "")
    return plain_floats(text.str.replace(",", "."))


def _find_decimal_mark(table: Table, column: str, text: pd.Series) -> str:
    """The mark that some value proves to be the decimal one: 1.5 does, and 1.500 does not."""
    usual = table.decimal or ("," if table.delimiter == ";" else ".")
    if not text.str.contains(OTHER_MARK[usual], regex=False).any():
        return usual
    votes = {}
    for mark, other in OTHER_MARK.items():
        could_group = text.str.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+")
        is_last = text.str.contains(rf"[{mark}][^.,]*$")
        votes[mark] = (is_last & ~could_group).sum() + text.str.contains(rf"[{other}]\d{{3}}[{other}]").sum()
    if any(votes.values()):
        table.decimal = max(votes, key=lambda mark: votes[mark])
    if table.decimal is None:
        raise table.error(
            text.str.contains(OTHER_MARK[usual], regex=False),
            column,
            "is ambiguous: its mark could separate decimals or thousands",
            "Pass the decimal mark as --data.decimal=. or --data.decimal=,",
        )
    return table.decimal
