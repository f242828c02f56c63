"""Cutting long sequences into windows."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from nsplightning.datamodules.readers import limits
from nsplightning.datamodules.readers.clock import Clock
from nsplightning.errors import InputError
from nsplightning.events import EventSequence
from nsplightning.events.units import When, as_lengths

DAY = 86_400.0
CLOCK_LENGTHS = [
    *(1.0, 2.0, 5.0, 10.0, 15.0, 30.0),
    *(60.0 * minutes for minutes in (1, 2, 5, 10, 15, 30)),
    *(3600.0 * hours for hours in (1, 2, 3, 6, 12)),
    *(DAY * days for days in (1, 2, 4, 7, 14, 28, 56, 91, 182, 364)),
]


def cut_windows(sequence: EventSequence, length: When, clock: Clock | None = None) -> list[EventSequence]:
    """Cut a sequence into consecutive windows of `length`, each named by its start. No event is lost.

    Cuts fall on round times, counted from the midnight before the start or from 0. A piece at either end
    that is shorter than half a window joins its neighbour. An event on a cut belongs to the later window.
    """
    clock = clock or Clock()
    length = float(as_lengths(length, clock.time_unit or sequence.unit))
    if not 0 < length < math.inf:
        raise InputError(f"The window is {length}. Pass a length of time above 0.")
    count = sequence.duration / length
    limits.require_within(
        sequence.label, count, limits.MAX_SEQUENCES, "windows", "Pass a longer --data.window."
    )
    origin = clock.midnight_before(sequence.start)
    first = math.ceil((sequence.start - origin) / length + 0.5)
    last = math.floor((sequence.end - origin) / length - 0.5)
    edges = [sequence.start, *(origin + length * index for index in range(first, last + 1)), sequence.end]
    return cut_at(sequence, list(pairwise(edges)), clock)


def cut_at(
    sequence: EventSequence, bounds: Sequence[tuple[float, float]], clock: Clock
) -> list[EventSequence]:
    """The parts of a sequence from each start up to each end, which only the sequence's own end includes."""
    windows = []
    for start, end in bounds:
        first, last = np.searchsorted(sequence.times, [start, end]).tolist()
        last, name = len(sequence) if end == sequence.end else last, f"{sequence.name} {clock.label(start)}"
        windows.append(sequence.part(first, last, start=start, end=end, name=name.strip()))
    return windows


def round_length(most: float, clock: Clock) -> float:
    """The longest round length of time that is no longer than `most`."""
    if clock.date_seconds != 1:
        return round_length(most * clock.date_seconds, Clock("timestamp")) / clock.date_seconds
    if clock.is_calendar and CLOCK_LENGTHS[0] <= most < 2 * CLOCK_LENGTHS[-1]:
        return max(length for length in CLOCK_LENGTHS if length <= most)
    unit = CLOCK_LENGTHS[-1] if clock.is_calendar and most > 1 else 1.0
    decade = unit * 10.0 ** math.floor(math.log10(most / unit))
    return max((digit * decade for digit in (2, 5) if digit * decade <= most), default=decade)
