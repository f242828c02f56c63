"""A sequence of typed events on a window of time."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nsplightning.errors import InputError


class EventSequence:
    """Everything that was observed between `start` and `end`.

    Args:
        times: In increasing order; ties are allowed.
        types: One name for each time. Anything but text is turned into text.
        end: When observation stopped. The quiet time after the last event is information too.
        start: When observation began.
        name: Labels the sequence in results and errors, and selects its random stream.
    """

    def __init__(
        self, times: ArrayLike, types: Iterable[Any], end: float, start: float = 0.0, name: str = ""
    ) -> None:
        self.name = str(name)
        try:
            self.times: NDArray[np.float64] = np.array(times, dtype=np.float64)
            self.start, self.end = float(start), float(end)
        except (TypeError, ValueError) as error:
            raise InputError(f"{self.label}: times, start and end must be numbers ({error}).") from None
        self.types: NDArray[np.object_] = np.array([str(kind) for kind in types], dtype=object)
        self._check()

    def _check(self) -> None:
        times = self.times
        if times.ndim != 1 or len(times) != len(self.types):
            raise InputError(
                f"{self.label} has {times.size} times and {len(self.types)} types. "
                "Pass two flat lists of the same length."
            )
        if not (np.isfinite([self.start, self.end]).all() and self.start <= self.end):
            raise InputError(
                f"{self.label} has the window ({self.start}, {self.end}]. "
                "Pass a finite start, and a finite end after it."
            )
        faults = [
            (~np.isfinite(times), "is not finite. Fix or remove that event"),
            (np.diff(times, prepend=-np.inf) < 0, "is before the one ahead of it. Sort the events by time"),
            (
                (times < self.start) | (times > self.end),
                f"is outside the window from {self.start} to {self.end}. Widen the window with start and end",
            ),
        ]
        for wrong, cause in faults:
            if wrong.any():
                index = int(wrong.argmax())
                raise InputError(f"{self.label}, event {index}: the time {times[index]} {cause}.")

    @property
    def label(self) -> str:
        """How messages refer to this sequence."""
        return f"Sequence {self.name!r}" if self.name else "The sequence"

    @property
    def duration(self) -> float:
        return self.end - self.start

    def type_indices(self, known: Sequence[str]) -> NDArray[np.int64]:
        """Each event's position in `known`."""
        position = {kind: index for index, kind in enumerate(known)}
        try:
            return np.array([position[kind] for kind in self.types], dtype=np.int64)
        except KeyError as error:
            raise InputError(
                f"{self.label} has the unknown type {error.args[0]!r}; the model knows {list(known)}. "
                "Rename or remove those events, or train a model on data that has this type."
            ) from None

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        return f"EventSequence({len(self)} events, start={self.start}, end={self.end}, name={self.name!r})"


def require_sequence(events: object) -> None:
    """Refuse a list, a table or the like, where one sequence is needed."""
    if not isinstance(events, EventSequence):
        raise InputError(
            f"Expected one EventSequence, but got a value of type {type(events).__name__}. "
            "Build one with EventSequence(times, types, end). If you have several, pass them one at a time."
        )


def as_sequences(events: EventSequence | Iterable[EventSequence]) -> list[EventSequence]:
    sequences = [events] if isinstance(events, EventSequence) else list(events)
    if not all(isinstance(sequence, EventSequence) for sequence in sequences):
        raise InputError(
            f"Expected an EventSequence or a list of them, but this {type(events).__name__} holds other "
            "values. Build each sequence with EventSequence(times, types, end)."
        )
    return sequences


def cut_to_length(sequences: Sequence[EventSequence], longest: int) -> list[EventSequence]:
    """Cut longer sequences into even pieces, midway between events, so that MCMC's time stays linear."""
    pieces = []
    for sequence in sequences:
        if len(sequence) <= longest:
            pieces.append(sequence)
            continue
        times, count = sequence.times, -(-len(sequence) // longest)
        cuts = np.linspace(0, len(sequence), count + 1).astype(int)
        bounds = [sequence.start, *((times[cuts[1:-1] - 1] + times[cuts[1:-1]]) / 2), sequence.end]
        for i in range(count):
            part, name = slice(cuts[i], cuts[i + 1]), f"{sequence.name} (piece {i + 1})"
            pieces.append(EventSequence(times[part], sequence.types[part], bounds[i + 1], bounds[i], name))
    return pieces


def mean_gap(sequences: Iterable[EventSequence]) -> float:
    """The mean time between consecutive events of a sequence."""
    spans = [(s.times[-1] - s.times[0], len(s) - 1) for s in sequences if len(s) > 1]
    total = sum(span for span, _ in spans)
    if total <= 0:
        raise InputError("No sequence has two events at different times, so there is nothing to learn from.")
    return float(total / sum(gaps for _, gaps in spans))
