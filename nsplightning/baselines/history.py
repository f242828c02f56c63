"""Sequences laid end to end, and the exponentially decayed counts that sum up each event's past."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nsplightning.events import EventSequence
from nsplightning.numerics.arrays import Floats
from nsplightning.numerics.jit import compiled

BLOCK_NUMBERS = 200_000  # Small enough for the processor's cache.


class FlatEvents(NamedTuple):
    """One entry for each event of each sequence, and of any history before it.

    Attributes:
        gaps: Since the previous event; infinite at a log's first, which wipes the past.
        remaining: Until the window's end, or until the sequence's last event if the end is not to be used.
            It is 0 in a history.
        is_target: Whether the event is predicted, as all of a window's are but its first.
    """

    gaps: Floats
    types: NDArray[np.int64]
    remaining: Floats
    is_target: NDArray[np.bool_]

    @property
    def exposed(self) -> Floats:
        """The time after each event in which the next is awaited and scored."""
        return np.where(np.roll(self.is_target, -1), np.roll(self.gaps, -1), self.remaining)


def flatten(sequences: Sequence[EventSequence], types: Sequence[str], use_end: bool) -> FlatEvents:
    """A window that follows the one before it in the same log goes on from there, so history comes once."""
    parts = [FlatEvents(np.empty(0), np.empty(0, np.int64), np.empty(0), np.empty(0, bool))]
    latest, done = None, 0
    for window in (sequence for sequence in sequences if len(sequence)):
        log, row = window.place_in_log()
        first = done if log is latest and done <= row else 0
        events, own = log.part(first, row + len(window)), np.arange(first - row, len(window))
        gaps = np.diff(events.times, prepend=log.times[first - 1] if first else -np.inf)
        remaining = ((window.end if use_end else window.times[-1]) - events.times) * (own >= 0)
        parts.append(FlatEvents(gaps, events.type_indices(types), remaining, own > 0))
        latest, done = log, row + len(window)
    return FlatEvents(*map(np.concatenate, zip(*parts, strict=True)))


def decayed_counts(
    events: FlatEvents, num_types: int, scales: Floats, wanted: NDArray[np.bool_]
) -> Iterator[tuple[NDArray[np.int64], Floats]]:
    """Σ exp(−age / scale) over the earlier events of each type, at each wanted event, in linear time.

    Yields:
        Blocks of bounded size: the events' positions [rows], and their counts [rows, types, scales].
    """
    state = np.zeros((num_types, len(scales)))
    step = max(BLOCK_NUMBERS // max(state.size, 16), 1024)
    for begin in range(0, len(wanted), step):
        block = slice(begin, begin + step)
        positions = begin + np.flatnonzero(wanted[block])
        counts = np.empty((len(positions), *state.shape))
        _advance(
            state, np.exp(-events.gaps[block, None] / scales), events.types[block], wanted[block], counts
        )
        yield positions, counts


@compiled
def _advance(
    state: Floats, decays: Floats, types: NDArray[np.int64], wanted: NDArray[np.bool_], counts: Floats
) -> None:
    row = 0
    for event in range(len(types)):
        for source in range(state.shape[0]):
            for scale in range(state.shape[1]):
                state[source, scale] *= decays[event, scale]
        if wanted[event]:
            for source in range(state.shape[0]):
                for scale in range(state.shape[1]):
                    counts[row, source, scale] = state[source, scale]
            row += 1
        for scale in range(state.shape[1]):
            state[types[event], scale] += 1.0
