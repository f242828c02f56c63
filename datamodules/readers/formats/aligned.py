"""Text whose columns are set apart by spaces. A cell may hold spaces too, or be empty."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise

import numpy as np

QUOTED = r'"[^"]*"'
WORD = rf"{QUOTED}|\S+(?: [(\[][^)\]]*[)\]])?"  # A unit in brackets stays with its header.
HALF = r"(?: [AaPp][Mm]\b| UTC\b| [-+]\d\d:?\d\d(?!\S))?"
CLOCK = rf"\d\d?:\d\S*{HALF}"
WORDS = rf"{CLOCK}|{WORD}"
WORDS_AND_TIMESTAMPS = rf"\d+[-/.]\w+[-/.]\d+ +{CLOCK}|{WORD}"
PHRASES = r"\S+(?: \S+)*"
RULE = re.compile(r"[-=_*#+|\s]*")
WIDEST = 2000


def split_lines(text: str) -> list[str]:
    """Lines, with rules such as "-----" emptied and comment marks blanked, so that columns stay aligned."""
    lines = re.split(r"\r\n?|\n", text.removesuffix("\n"))
    return [
        "" if RULE.fullmatch(line) else re.sub(r"^\s*[#%]+", lambda mark: " " * len(mark[0]), line).rstrip()
        for line in lines
    ]


def split_words(line: str, pattern: str = WORDS) -> list[str]:
    return [cell.strip('"') for cell in re.findall(pattern, line)]


BY_WORDS = [partial(split_words, pattern=pattern) for pattern in (WORDS, WORDS_AND_TIMESTAMPS, PHRASES)]


def split_aligned(lines: list[str], *, has_header: bool = True) -> list[list[str]] | None:
    """The cells of each line, if some way to split gives all as many as the first."""
    for split in _splitters(lines) if has_header else BY_WORDS:
        width, rows = len(split(lines[0])), []
        for line in lines:
            rows.append(split(line) if line else [])
            if width < 2 or (line and len(rows[-1]) != width):
                break
        else:
            return rows
    return None


def _splitters(lines: list[str]) -> Iterator[Callable[[str], list[str]]]:
    """Ways to split, the surest first. Under "Origin Time", words can come out even by chance."""
    header, rows = lines[0], list(filter(None, lines[1:]))
    starts = _column_starts(header, rows)
    apart = [start for start in starts if not re.search(r"\S ?$", header[:start]) or header[start] == " "]
    for split in (partial(_cut, starts=apart), BY_WORDS[-1]):
        if all(
            " " not in title
            or not re.match(r"-?\d", cell)
            or len(split_words(cell, WORDS_AND_TIMESTAMPS)) == 1
            for row in rows[:100]
            for title, cell in zip(split(header), split(row), strict=False)
        ):
            yield split
    yield from BY_WORDS
    if len(starts) > 1:
        yield partial(_cut, starts=starts)
    # A last column of free text, such as a place, in a file that is otherwise single-spaced.
    last = len(header.split()) - 1
    kinds = {tuple(bool(re.search(r"\d", cell)) for cell in row.split()[:last]) for row in rows}
    if len(kinds) == 1 and all(re.search(r"[^\W\d]", "".join(row.split()[last:])) for row in rows):
        yield lambda line: line.split(maxsplit=last)


def _cut(line: str, starts: list[int]) -> list[str]:
    return [line[start:stop].strip().strip('"') for start, stop in pairwise([*starts, WIDEST])]


def _column_starts(header: str, rows: list[str]) -> list[int]:
    """Where text begins after a gutter that runs down the whole file, and has a header above it."""
    if not rows or any(len(line) > WIDEST or "\t" in line for line in (header, *rows)):
        return []
    filled = np.zeros(WIDEST + 1, bool)
    for row in rows:
        filled[: len(row)] |= np.frombuffer(row.encode("utf-32-le"), "<u4") != ord(" ")
    titled = np.array([character != " " for character in header.ljust(WIDEST + 1)])
    starts: list[int] = []
    pieces = np.flatnonzero(np.diff(filled | titled, prepend=False)).reshape(-1, 2).tolist()
    leading = None  # Words that stick out to the left of a title that is aligned to the right.
    for start, stop in pieces:
        is_apart = start < 2 or not (filled | titled)[start - 2]
        if not titled[start:stop].any():
            leading = start if is_apart else leading
        elif filled[start:stop].any() or start < 2 or not titled[start - 2]:
            starts.append(start if is_apart or leading is None else leading)
            leading = None
    has_row_labels = starts and starts[0] > pieces[0][0]
    return [0, *starts] if has_row_labels else starts
