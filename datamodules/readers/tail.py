"""Reading only the rows that a file has gained, a bounded piece at a time.

Each piece is parsed behind the file's opening lines, so its header and its spellings are read as the whole
file's would be. A file that is not lines of text is read whole each time.
"""

import hashlib
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, NamedTuple

import pandas as pd

from nsplightning.datamodules.readers.clock import Clock
from nsplightning.datamodules.readers.options import ReadOptions
from nsplightning.datamodules.readers.places.locating import Precedent, placed
from nsplightning.datamodules.readers.pooling import pool
from nsplightning.datamodules.readers.sources import load_tables, parse_tables
from nsplightning.datamodules.readers.table import Table
from nsplightning.errors import InputError

PIECE_BYTES, OPENING_BYTES, MARK_BYTES = 4_000_000, 8000, 256
NOT_LINES = re.compile(rb"(\xef\xbb\xbf)?\s*(<[?!a-zA-Z]|\[\s*[\[\]{]|\{(?![^\n]*\}\r?\n)[^\n]*\n)|BZh|PAR1")
FAR_DATE = "lies far from most others"  # as new rows do from the opening ones, which is no fault
OPEN_CELL = re.compile(rb'(?:^|[,;|\t])"(?:[^"]|"")*\Z', re.MULTILINE)


class Position(NamedTuple):
    """How many bytes and lines have been read, and a checksum of the first and last of those bytes."""

    offset: int = 0
    lines: int = 0
    mark: str = ""


class Piece(NamedTuple):
    """Rows as `pool` or `placed` gives them. If it `starts_over`, it and later ones may repeat rows."""

    rows: pd.DataFrame
    clock: Clock
    position: Position
    starts_over: bool


@dataclass(frozen=True)
class Tail:
    """A file that may grow, or be replaced.

    Attributes:
        precedent: The model, its data's column of counts, and in space its map.
        is_finished: Whether a last line without a line break counts, if it can be read.
    """

    path: Path
    options: ReadOptions
    precedent: Precedent
    is_finished: bool

    def pieces(self, position: Position) -> Iterator[Piece]:
        if not self._has_lines():
            yield self._whole()
            return
        with self.path.open("rb") as file:
            starts_over = position.offset > 0 and _mark(file, position.offset) != position.mark
            if starts_over:
                yield from self._rest_of_rotated(position)
                position = Position()
            for piece in self._pieces_of(file, position, is_finished=self.is_finished):
                times = piece.rows["recorded_time"].dropna()
                if position.offset == 0 and len(times) and times.diff().lt(0).mean() > 1 / 4:
                    yield self._whole()  # Newest first, or in no order.
                    return
                yield piece._replace(starts_over=starts_over)
                position, starts_over = piece.position, False

    def _has_lines(self) -> bool:
        if not self.path.is_file():
            return False
        with self.path.open("rb") as file:
            head = file.read(OPENING_BYTES)
        is_binary = re.search(rb"[\x00-\x08]", head) or (b"\r" in head[:-1] and b"\n" not in head)
        return not (is_binary or NOT_LINES.match(head))

    def _whole(self) -> Piece:
        return Piece(*self._pooled(load_tables(self.path, self.options)), Position(), starts_over=True)

    def _pooled(self, tables: list[Table]) -> tuple[pd.DataFrame, Clock]:
        for table in tables:
            table.count_column = self.precedent.count_column
        if not self.precedent.model.spatial:
            return pool(tables, self.options)
        projection = self.precedent.projection
        rows, clock = pool(tables, self.options, projection.is_geographic if projection else None)
        return placed(str(self.path), rows, tables, self.precedent), clock

    def _rest_of_rotated(self, position: Position) -> Iterator[Piece]:
        """The rows that the old file gained before it was moved aside, if it still lies in that folder."""
        for path in sorted(self.path.parent.iterdir()):
            if path.name.startswith(self.path.stem) and path != self.path and path.is_file():
                with path.open("rb") as file:
                    if _mark(file, position.offset) == position.mark:
                        warnings.warn(f"{self.path} was rotated to {path.name}. Both are read.", stacklevel=2)
                        yield from self._pieces_of(file, position, is_finished=True)
                        return
        warnings.warn(
            f"{self.path} was rotated or rewritten, so it is read from its start, for rows later than those "
            "read before. Any that the old file gained since the last reading are lost.",
            stacklevel=2,
        )

    def _pieces_of(self, file: BinaryIO, position: Position, *, is_finished: bool) -> Iterator[Piece]:
        while True:
            file.seek(position.offset)
            data = file.read(PIECE_BYTES)
            lines, is_last = _whole_lines(data), len(data) < PIECE_BYTES
            if not (lines or is_last):
                raise InputError(
                    f"{self.path} has a line of over {PIECE_BYTES:,} bytes. Pass a table of events."
                )
            parsed, rest = None, data[len(lines) :].strip() if is_last else b""
            if rest and is_finished:
                with suppress(InputError):  # If the fault lies in a whole line, it is raised below.
                    parsed, lines, rest = self._parse(file, position, data), data, b""
            has_rows = lines.strip() if position.offset else lines.count(b"\n") > 1 or lines.startswith(b"{")
            if parsed or has_rows:
                parsed, offset = parsed or self._parse(file, position, lines), position.offset + len(lines)
                position = Position(offset, position.lines + lines.count(b"\n"), _mark(file, offset))
                yield Piece(*parsed, position, starts_over=False)
            if rest:
                warnings.warn(
                    f"The last line of {self.path} is not finished, so it is not read yet.", stacklevel=2
                )
            if is_last or not has_rows:
                return

    def _parse(self, file: BinaryIO, position: Position, lines: bytes) -> tuple[pd.DataFrame, Clock]:
        def read(data: bytes) -> tuple[pd.DataFrame, Clock, int]:
            tables = parse_tables(str(self.path), data, self.options)
            last_row = int(max(tables[0].cells.index[-1:], default=0))
            return (*self._pooled(tables), last_row)

        if position.offset == 0:
            return read(lines)[:2]
        file.seek(0)
        opening = _whole_lines(file.read(min(position.offset, OPENING_BYTES)))
        skipped = position.lines - opening.count(b"\n")
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always")
            last_row, old = read(opening)[2], {str(warning.message) for warning in raised}

            def renumbered(message: object) -> str:
                def shifted(number: re.Match[str]) -> str:
                    row = int(number[0].replace(",", ""))
                    return str(row + skipped if row > last_row else row)

                return re.sub(r"(?<=\brow )\d+(,\d{3})*", shifted, str(message))

            try:
                rows, clock, _ = read(opening + lines)
            except InputError as error:
                raise InputError(renumbered(error)) from None
        for warning in raised:
            if str(warning.message) not in old and FAR_DATE not in str(warning.message):
                warnings.warn(renumbered(warning.message), stacklevel=2)
        rows = rows[rows["row"] > last_row]
        return rows.assign(row=rows["row"] + skipped), clock


def _whole_lines(data: bytes) -> bytes:
    """Up to the last line break that lies outside a quoted cell."""
    lines = data[: data.rfind(b"\n") + 1]
    if lines.count(b'"') % 2 and (cell := OPEN_CELL.search(lines, max(len(lines) - OPENING_BYTES, 0))):
        return lines[: lines.rfind(b"\n", 0, cell.start()) + 1]
    return lines


def _mark(file: BinaryIO, offset: int) -> str:
    file.seek(0)
    opening = file.read(min(offset, OPENING_BYTES))
    file.seek(max(offset - MARK_BYTES, 0))
    return hashlib.sha256(opening + file.read(min(offset, MARK_BYTES))).hexdigest()
