"""Choosing test data that is small enough to check or draw in seconds."""

import numpy as np

from nsplightning.events import EventSequence, cut_to_length

WARM_UP_EVENTS = 8


def warm_up_of(sequences: list[EventSequence], ranks: int = 1) -> list[EventSequence]:
    """A few events for each rank to predict first, so that none compiles while it is being timed."""
    first = next(sequence for sequence in sequences if len(sequence) > 1)
    return [first.part(0, WARM_UP_EVENTS, name=f"warm-up-{rank}") for rank in range(ranks)]


def sample_of(sequences: list[EventSequence], events: int) -> tuple[list[EventSequence], list[int]]:
    """The openings of evenly spaced sequences, with at most so many events in all.

    Also their rows among the predictions for all the sequences.
    """
    usable = [sequence for sequence in sequences if len(sequence) > 1]
    first_rows = np.cumsum([0, *(len(sequence) - 1 for sequence in usable)])
    chosen, rows = [], list[int]()
    for i in range(0, len(usable), max(sum(map(len, usable)) // events, 1)):
        if events > 1:
            chosen.append(usable[i].part(0, events))
            rows += range(first_rows[i], first_rows[i] + len(chosen[-1]) - 1)
            events -= len(chosen[-1])
    return chosen, rows


def typical_window(sequences: list[EventSequence], events: int) -> EventSequence:
    """The sequence that holds the median event by length, closed early if it has more than so many events."""
    by_length = sorted(sequences, key=len)
    left = sum(map(len, by_length)) / 2
    for sequence in by_length:
        left -= len(sequence)
        if left <= 0 and len(sequence) > 1:
            break
    if len(sequence) <= events:
        return sequence
    return sequence.part(0, events, end=sequence.times[events])


def spread_over(sequences: list[EventSequence], events: int) -> list[EventSequence]:
    """All the sequences, or else evenly spaced ones and parts of long ones, with about so many events."""
    total = sum(map(len, sequences))
    if total <= events:
        return sequences
    pieces = [
        piece.part(0, len(piece), name=sequence.name)
        for sequence in sequences
        for piece in cut_to_length([sequence], events // 20)
    ]
    picks = np.linspace(0, len(pieces) - 1, max(len(pieces) * events // total, 1))
    return [pieces[index] for index in picks.round().astype(int)]


def ending(sequence: EventSequence, events: int) -> EventSequence:
    """A sequence's last events, with the earlier ones as their history."""
    if len(sequence) <= events:
        return sequence
    return sequence.window(sequence.times[-events - 1 : 1 - events].mean(), sequence.end)
