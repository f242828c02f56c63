"""Sequences cut into overlapping pieces, so that a network's memory does not grow with their length."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from nsplightning.baselines.history import flatten
from nsplightning.baselines.neural_settings import NeuralSettings
from nsplightning.events import EventSequence


class Batch(NamedTuple):
    """Pieces [pieces, length], padded on the right.

    Attributes:
        scored: The events from whose state this batch predicts the next one.
        positions: Where those events lie among all events [scored events].
    """

    times: torch.Tensor
    gaps: torch.Tensor
    types: torch.Tensor
    scored: torch.Tensor
    positions: NDArray[np.int64]


class Pieces:
    """Which piece predicts from an event depends on that event's index alone, never on what follows.

    Attributes:
        has_next: For each event, whether another follows in its sequence.
        remaining: For each event, the time left in its window (see `FlatEvents`). Times are in `unit`s.
        waits: For each event, the time to the next, or `remaining` for a sequence's last.
        next_types: The next event's type, where there is one.
        sizes: For each piece, how many events it scores.
    """

    def __init__(
        self,
        sequences: Sequence[EventSequence],
        types: Sequence[str],
        unit: float,
        settings: NeuralSettings,
        use_end: bool,
    ) -> None:
        events = flatten([sequence.without_history() for sequence in sequences], types, use_end)
        self._times = np.concatenate([np.empty(0), *(s.times - s.start for s in sequences)]) / unit
        self._gaps = np.where(events.is_target, events.gaps, 0.0) / unit
        self._types, self._padding = events.types, len(types)
        self.has_next = np.roll(events.is_target, -1)
        self.remaining = events.remaining / unit
        self.waits = np.where(self.has_next, np.roll(self._gaps, -1), self.remaining)
        self.next_types = np.roll(events.types, -1)

        spans, offset = [], 0
        length, context = settings.piece_length, settings.context
        for count in map(len, sequences):
            for begin in range(0, max(count - context, min(count, 1)), length - context):
                first_scored = begin + context if begin else 0
                spans.append((offset + begin, offset + first_scored, offset + min(begin + length, count)))
            offset += count
        self._begin, self._first_scored, self._stop = np.array(spans, dtype=np.int64).reshape(-1, 3).T
        self.sizes = self._stop - self._first_scored

    def __len__(self) -> int:
        return len(self.sizes)

    def batch(self, chosen: NDArray[np.int64]) -> Batch:
        begin, stop = self._begin[chosen, None], self._stop[chosen, None]
        # NHP needs two columns.
        positions = begin + np.arange(max((stop - begin).max(), 2))
        real = positions < stop
        scored = real & (positions >= self._first_scored[chosen, None])
        positions = np.minimum(positions, stop - 1)
        return Batch(
            torch.tensor(self._times[positions], dtype=torch.float32),
            torch.tensor(self._gaps[positions], dtype=torch.float32),
            torch.tensor(np.where(real, self._types[positions], self._padding)),
            torch.tensor(scored),
            positions[scored],
        )

    def groups(self, events_each: int) -> list[NDArray[np.int64]]:
        """All pieces, in groups of like length that hold about `events_each` events with their padding."""
        lengths = self._stop - self._begin
        order, groups = np.argsort(-lengths, kind="stable"), []
        while len(order):
            count = max(events_each // int(lengths[order[0]]), 1)
            groups.append(order[:count])
            order = order[count:]
        return groups
