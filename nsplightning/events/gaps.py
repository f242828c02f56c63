"""Cutting the periods with no recording out of sequences, so that no time in one is exposure."""

import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from nsplightning.events.sequence import EventSequence

Gaps = Sequence[Sequence[float]]
"""The start and end of each, in order and without overlaps. No event lies inside one."""


def recorded_parts(
    sequences: Iterable[EventSequence], gaps: Gaps, label: Callable[[float], str] | None = None
) -> list[EventSequence]:
    """The parts of sequences that lie in no gap. Each has the earlier ones as its history.

    Args:
        label: Spells a time. If it is given, a part that follows a gap is named by its start as well.
    """
    if not len(gaps):
        return list(sequences)
    ends = np.append(-np.inf, np.asarray(gaps)[:, 1])
    starts = np.append(np.asarray(gaps)[:, 0], np.inf)
    parts = []
    for sequence in sequences:
        first, last = np.searchsorted(starts, sequence.start), np.searchsorted(ends, sequence.end, "right")
        for resumed, stopped in zip(ends[first:last].tolist(), starts[first:last].tolist(), strict=True):
            start, end, name = max(sequence.start, resumed), min(sequence.end, stopped), sequence.name
            if label and start > sequence.start:
                name = f"{name} (from {label(start)})"
            rows = np.searchsorted(sequence.times, start), np.searchsorted(sequence.times, end, "right")
            if start < end or rows[0] < rows[1]:
                parts.append(sequence.part(*map(int, rows), start=start, end=end, name=name))
                parts[-1].resumed = max(resumed, sequence.resumed)
    return parts


def whole_name(name: str) -> str:
    """The name of the sequence from which `recorded_parts` cut a part."""
    return re.sub(r"( \(from \S+\))+$", "", name)


def latest_part(sequence: EventSequence, gaps: Gaps) -> EventSequence:
    """The part since the last gap, which has no length if the sequence ends in one."""
    earlier = [end for start, end in gaps if start < sequence.end]
    if not earlier:
        return sequence
    resumed = min(earlier[-1], sequence.end)
    start = max(resumed, sequence.start)
    part = sequence.part(int(np.searchsorted(sequence.times, start)), len(sequence), start=start)
    part.resumed = resumed
    return part


def unrecorded(gaps: Gaps, edges: Sequence[float] | np.ndarray) -> np.ndarray:
    """The time that lies in gaps, between each two of some rising times."""
    if not len(gaps):
        return np.zeros(len(edges[1:]))
    lost = np.append(0.0, np.diff(gaps).cumsum()).repeat(2)[1:-1]
    return np.diff(np.interp(edges, np.ravel(gaps), lost))
