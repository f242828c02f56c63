"""One file's cells, with an account of every row that is left out."""

import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from nsplightning.errors import InputError

TEXT = "string[pyarrow]"
TIME_COLUMNS = ("time", "timestamp", "datetime", "time_string", "origin_time", "event_time", "date")
SKIP_HINT = "Fix the row, or pass --data.skip_bad_rows=true."
SKIP_OFFER = r",? or pass --data\.skip_bad_rows=true[^.,]*"
SHARE_SKIPPED, MOST_SKIPPED_IN_A_ROW = 0.01, 10  # More bad rows than that have a cause, and are no slips.

# Catalogs spell these differently, and a run's stored options should read any of them.
SYNONYMS = {"magnitude": "mag", "magnitudetype": "magtype", "lat": "latitude", "lon": "longitude"}


def column_key(header: object) -> str:
    """A header without its case, spaces and other decoration."""
    key = re.sub(r"[\s_\-#\ufeff\u200b]", "", unicodedata.normalize("NFKC", str(header)).casefold())
    return SYNONYMS.get(key, key)


def category_key(text: str) -> str:
    """A category without its case, its width or a closing period."""
    return unicodedata.normalize("NFKC", text).casefold().strip("\0. ")


def matching_columns(headers: Iterable[Any], names: Iterable[str]) -> list[int]:
    """The positions of the first of `names` that is a header. A unit, as in "time (s)", may follow it."""
    keys = [column_key(header) for header in headers]
    bare = [column_key(re.sub(r"[(\[].*[)\]]$", "", key)) for key in keys]
    for name in map(column_key, names):
        for spelling in (keys, bare):
            if name in spelling:
                return [position for position, key in enumerate(spelling) if key == name]
    return []


def numbered_headers(width: int) -> list[str]:
    """What users call the columns of a file without a header."""
    return [f"column{number}" for number in range(1, width + 1)]


def as_text(cells: pd.Series) -> pd.Series:
    """Cells as trimmed text, "" where they are missing. Whole numbers lose their ".0"."""
    text = cells.astype(TEXT).fillna("").str.strip()
    return text.str.replace(r"\.0$", "", regex=True) if pd.api.types.is_float_dtype(cells) else text


def sample_of(cells: pd.Series) -> pd.Series:
    """The text of about a thousand filled cells, from all over the column."""
    text = as_text(cells.iloc[:: max(1, len(cells) // 1000)])
    text = text if (text != "").any() else as_text(cells)
    return text[(text != "") & (text != str(cells.name))].iloc[:2000]


def is_blank(cells: pd.Series) -> pd.Series:
    return cells.isna() if cells.dtype.kind in "fiumM" else (as_text(cells) == "").astype(bool)


@dataclass
class Table:
    """Cells under their headers, indexed by the row numbers that messages show.

    Attributes:
        split: "train", "val" or "test", where the file or its name says so.
        delimiter: That of a text file; None for any other source.
        benchmark: Whether each sequence runs from its own first event to its last, in plain numbers.
        types: The types that the file declares, whether or not they occur.
        decimal: The decimal mark, once some column has proved it.
        time_doubt: A note to give, unless the user names the column of times.
        count_column: The header of the counts that a model was trained on.
        counts_samples: Whether its times are sample numbers, however much they look like dates.
        zones: Each row's time zone, where a column names it.
        reserved: The headers of the places, which no other role may take.
        controls: The `east` and `north` of the rows that are a sample of the population, if any are.
        facts: What the run folder records about the file, besides its rows.
    """

    name: str
    cells: pd.DataFrame
    skip_bad_rows: bool = False
    split: str | None = None
    delimiter: str | None = None
    benchmark: bool = False
    types: tuple[str, ...] = ()
    decimal: str | None = None
    time_doubt: str | None = None
    count_column: str | None = None
    counts_samples: bool = False
    zones: pd.Series | None = None
    reserved: list[str] = field(default_factory=list)
    controls: pd.DataFrame | None = None
    facts: dict[str, Any] = field(default_factory=dict)
    dropped: Counter[str] = field(default_factory=Counter)

    @property
    def free_headers(self) -> list[str]:
        return [header for header in self.cells.columns if header not in self.reserved]

    def find(self, *names: str, even_reserved: bool = False) -> str | None:
        """The header of the first of `names` that the table has."""
        among = list(self.cells.columns) if even_reserved else self.free_headers
        headers = [among[position] for position in matching_columns(among, names)]
        if len(headers) > 1:
            raise InputError(
                f"{self.name} has {len(headers)} columns named alike: {headers}. "
                "Rename all but one, or pass the whole header of one to its option."
            )
        return headers[0] if headers else None

    def distinct_headers(self) -> list[str]:
        """Those that name one column only."""
        return [header for header, count in Counter(self.free_headers).items() if count == 1]

    def require(self, option: str, *names: str) -> str:
        header = self.find(*names)
        if header is None and (taken := self.find(*names, even_reserved=True)):
            raise InputError(
                f"{self.name}: column {taken!r} holds the places, so it cannot be the {option} too. "
                f"Pass another --data.{option}, or name other columns of places."
            )
        if header is None:
            raise InputError(
                f"{self.name} has no column {names[0]!r}; its columns are {list(self.cells.columns[:30])}. "
                f"Pass --data.{option} with one of them."
            )
        return header

    def drop(self, rows: pd.Series, reason: str) -> None:
        """Leave out, and count, the rows that are marked and still present."""
        marked = self._present(rows)
        if marked.any():
            self.dropped[reason] += int(marked.sum())
            self.cells = self.cells[~marked]

    def reject(self, rows: pd.Series, column: str, cause: str, way_out: str = SKIP_HINT) -> None:
        """Stop at the marked rows, or drop them if the user allows it."""
        count = int(self._present(rows).sum())
        if count and not self.skip_bad_rows:
            raise self.error(rows, column, cause, way_out)
        if count:
            self.note(f"skipped {count:,} of its rows because the value in column {column!r} {cause}.")
            self.drop(rows, f"{column} {cause}")

    def error(self, rows: pd.Series, column: str, cause: str, way_out: str) -> InputError:
        """An error that shows the first of the marked rows."""
        marked = self._present(rows)
        first = self.cells[column][marked].iloc[:1]
        value = str(as_text(first).iloc[0])
        others = f" ({marked.sum():,} rows are like this)" if marked.sum() > 1 else ""
        place = f"row {first.index[0]}"
        if self.benchmark:
            place += f" (sequence {self.cells['sequence'][first.index[0]]})"
        way_out = safe_advice(way_out, marked)
        shown = repr(value[:60]) if value else "the empty cell"
        return InputError(f"{self.name}, {place}: {shown} in column {column!r} {cause}{others}. {way_out}")

    def note(self, message: str) -> None:
        """Warn of something that was assumed or left out, and record it."""
        self.facts.setdefault("notes", []).append(message)
        warnings.warn(f"{self.name}: {message}", stacklevel=2)

    def describe(self) -> dict[str, Any]:
        rows = len(self.cells) + self.dropped.total()
        return {"name": self.name, "rows": rows, "dropped": dict(self.dropped), **self.facts}

    def _present(self, rows: pd.Series) -> np.ndarray:
        return rows.reindex(self.cells.index, fill_value=False).to_numpy(dtype=bool, na_value=False)


def filled_cells(table: Table) -> pd.Series:
    """How many cells of each row are not empty."""
    return sum((~is_blank(cells)).astype(int) for _, cells in table.cells.items())


def safe_advice(way_out: str, is_bad: np.ndarray) -> str:
    """Without the offer to skip bad rows, where they are too many, or a whole stretch of the file."""
    rows = np.flatnonzero(is_bad)
    is_stretch = (rows[MOST_SKIPPED_IN_A_ROW:] - rows[:-MOST_SKIPPED_IN_A_ROW] == MOST_SKIPPED_IN_A_ROW).any()
    is_few = len(rows) <= max(1, min(3, len(is_bad) / 5), SHARE_SKIPPED * len(is_bad))
    if (is_few and not is_stretch) or not re.search(SKIP_OFFER, way_out):
        return way_out
    way_out = re.sub(SKIP_OFFER, "", way_out).replace("Fix the row", "Fix those rows")
    return (
        f"{way_out} Leaving out {len(rows):,} of {len(is_bad):,} rows would pass for a quiet time or place."
    )


def drop_pooled(tables: list[Table], rows: pd.DataFrame, reason: str) -> None:
    """Count these rows, which name their `table` and `row`, as left out."""
    for index, numbers in rows["row"].groupby(rows["table"]):
        tables[index].drop(pd.Series(True, numbers), reason)
