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
    """One entry for each event of each sequence.

    Attributes:
        gaps: Since the previous event; infinite at a sequence's first, which wipes the past.
        remaining: Until the window's end, or until the sequence's last event if the end is not to be used.
    """

    gaps: Floats
    types: NDArray[np.int64]
    remaining: Floats

    @property
    def is_first(self) -> NDArray[np.bool_]:
        return np.isinf(self.gaps)


def flatten(sequences: Sequence[EventSequence], types: Sequence[str], use_end: bool) -> FlatEvents:
    filled = [s for s in sequences if len(s)]
    return FlatEvents(
        np.concatenate([np.empty(0), *(np.diff(s.times, prepend=-np.inf) for s in filled)]),
        np.concatenate([np.empty(0, np.int64), *(s.type_indices(types) for s in filled)]),
        np.concatenate([np.empty(0), *((s.end if use_end else s.times[-1]) - s.times for s in filled)]),
    )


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
