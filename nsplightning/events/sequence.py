"""A sequence of typed events on a window of time."""

from collections import Counter
from collections.abc import Iterable, Sequence
from copy import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nsplightning.errors import InputError
from nsplightning.events.region import Region, as_locations
from nsplightning.events.units import When, as_lengths, as_times, form_of, unit_seconds, zone_of

COLUMNS = ("times", "types", "magnitudes", "locations")
"""The attributes with a row for each event. Slicing and joining treat them alike; a mark may be None."""


class EventSequence:
    """Everything that was observed between `start` and `end`.

    Args:
        times: In increasing order; ties are allowed. Numbers; or dates or durations, which are then counted
            in `time_unit`, dates from 1970 UTC. `start` and `end` come in the same form.
        types: One name for each time. Anything but text is turned into text.
        end: When observation stopped. The quiet time after the last event is information too.
        start: When observation began. By default at 0; for dates, at the first, or where the history ends.
        name: Labels the sequence in results and errors, and selects its random stream.
        magnitudes: One for each time, or NaN where it is not known.
        history: The same log up to `start`. Models condition on its events, and do not score them.
        timezone: The zone whose wall clock the events follow, if times are seconds since 1970 UTC. By
            default that of the dates. Dates without a zone are read in it.
        locations: A row of x and y for each time. A model with no spread ignores them.
        region: With locations, where events were observed.
        time_unit: Such as "days"; for dates and durations, seconds by default. A model in another is refused.

    Attributes:
        origin: When the log began, of which this may be a later window. Trends count from then.
        resumed: When the last gap in the log's recording before this window ended.
    """

    timed, _noun = True, "sequence"
    time_unit: str | None = None
    resumed = -np.inf
    _zone: str | None = None  # of dates that name none, in whatever unit they are counted

    def __init__(
        self,
        times: When,
        types: Iterable[Any],
        end: When,
        start: When = None,
        name: str = "",
        *,
        magnitudes: ArrayLike | None = None,
        history: "EventSequence | None" = None,
        timezone: str | None = None,
        locations: ArrayLike | None = None,
        region: Region | None = None,
        time_unit: str | None = None,
    ) -> None:
        self.name, self.timezone, self.region, self.time_unit = str(name), timezone, region, time_unit
        self.locations = (
            None if locations is None else as_locations(f"{self.label}: the locations", locations)
        )
        if history is not None:
            require_sequence(history)
        try:
            self._set_times(times, start, end, history)
            self.magnitudes = None if magnitudes is None else np.array(magnitudes, dtype=np.float64)
        except InputError as error:
            raise InputError(f"{self.label}: {error}") from None
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{self.label}: times and magnitudes must be numbers, or the times dates ({error})."
            ) from None
        self.types: NDArray[np.object_] = np.array([str(kind) for kind in types], dtype=object)
        self.origin = self.start
        self._check()
        self._check_places()
        # A window points into its whole log, so that history costs nothing: that log, and its row there.
        self._log: EventSequence | None = None
        self._row = 0
        self._namesakes = 0
        if history is not None:
            self._follow(history)

    def _set_times(self, times: When, start: When, end: When, history: "EventSequence | None") -> None:
        forms = {form_of(value) for value in (times, start, end) if value is not None and np.size(value)}
        if len(forms) > 1:
            raise InputError(
                f"Its times, start and end are {'s and '.join(sorted(forms))}s. Pass all of them in one form."
            )
        if forms - {"number"}:
            self.time_unit = self.time_unit or "seconds"
        self._zone = self.timezone
        if "date" in forms:
            self._zone = self.timezone or zone_of(times if np.size(times) else [end])
            self.timezone = self._zone if unit_seconds(self.time_unit) == 1 else None
        self.times, self.end = self.on_clock(times), float(self.on_clock(end))
        if start is None and "date" in forms:  # At 0, the window would begin with decades of silence.
            start = np.nanmin(self.times, initial=self.end) if history is None else history.end
        self.start = 0.0 if start is None else float(self.on_clock(start))

    def on_clock(self, times: When, usual_unit: str | None = None) -> NDArray[np.float64]:
        """Dates or durations as numbers like the sequence's own. `usual_unit` serves if it names none."""
        return as_times(times, self.unit or usual_unit, self._zone)

    @property
    def unit(self) -> str | None:
        """The unit of its times, if that is known."""
        return "seconds" if self.timezone else self.time_unit

    def _follow(self, history: "EventSequence") -> None:
        if history.end != self.start:
            raise InputError(
                f"{self.label} starts at {self.start}, and its history ends at {history.end}. "
                "Pass a history that ends where the sequence starts."
            )
        if history.region != self.region:
            raise InputError(f"{self.label} and its history differ in their region. Give both the same one.")
        parts, log = (history.with_history(), self), copy(self)
        for column in COLUMNS:
            if any(getattr(part, column) is not None for part in parts):
                values = [getattr(part, column) for part in parts]
                filled = [
                    np.full(len(p), np.nan) if v is None else v for p, v in zip(parts, values, strict=True)
                ]
                setattr(log, column, np.concatenate(filled))
        log.start, log.origin, self.origin = parts[0].start, history.origin, history.origin
        self._log, self._row = log, len(parts[0])

    def _check(self) -> None:
        times = self.times
        if times.ndim != 1 or len(times) != len(self.types):
            raise InputError(
                f"{self.label} has {times.size} times and {len(self.types)} types. "
                "Pass two flat lists of the same length."
            )
        if self.magnitudes is not None and (
            self.magnitudes.shape != times.shape or np.isinf(self.magnitudes).any()
        ):
            raise InputError(
                f"{self.label} has {times.size} times and {np.isfinite(self.magnitudes).sum()} finite "
                "magnitudes. Pass a number, or NaN, for each event."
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

    def _check_places(self) -> None:
        if self.locations is None and self.region is None:
            return
        if self.locations is None or not isinstance(self.region, Region):
            raise InputError(
                f"{self.label} needs both locations and a region, such as Region.box(x0, x1, y0, y1)."
            )
        if len(self.locations) != len(self):
            raise InputError(
                f"{self.label} has {len(self.locations)} locations and {len(self)} types. Pass one of each "
                "for each event."
            )
        if (outside := ~self.region.contains(self.locations)).any():
            index = int(outside.argmax())
            raise InputError(
                f"{self.label}, event {index}: the place {self.locations[index].tolist()} is outside "
                f"{self.region}. Widen the region, or remove that event."
            )

    @property
    def label(self) -> str:
        """How messages refer to this sequence."""
        return f"{self._noun.title()} {self.name!r}" if self.name else f"The {self._noun}"

    @property
    def rng_key(self) -> str:
        """What selects its random stream: its name, and how many before it in one call had that name."""
        return f"{self.name}/namesake {self._namesakes}" if self._namesakes else self.name

    @property
    def duration(self) -> float:
        return self.end - self.start

    @property
    def history(self) -> "EventSequence | None":
        """The log before `start`, if this is a later window of one."""
        log, row = self.place_in_log()
        return log.part(0, row, end=self.start) if log.start < self.start or row else None

    def place_in_log(self) -> tuple["EventSequence", int]:
        """The log that this was cut from, and its first row there. Later rows are no part of its past."""
        return (self, 0) if self._log is None else (self._log, self._row)

    def part(
        self,
        first: int,
        last: int,
        *,
        start: float | None = None,
        end: float | None = None,
        name: str | None = None,
    ) -> "EventSequence":
        """The events `first:last`, with their marks, on a window of their own. Earlier ones are history."""
        piece, (log, row) = copy(self), self.place_in_log()
        for column in COLUMNS:
            if getattr(self, column) is not None:
                setattr(piece, column, getattr(self, column)[first:last])
        piece.start = self.start if start is None else float(start)
        piece.end = self.end if end is None else float(end)
        piece.name = self.name if name is None else name
        piece._log, piece._row = log, row + first
        return piece

    def window(self, start: When, end: When, name: str | None = None) -> "EventSequence":
        """The part from `start` up to `end`, which includes `end` only if the sequence ends there."""
        start, end = float(self.on_clock(start)), float(self.on_clock(end))
        if not self.start <= start <= end <= self.end:
            raise InputError(
                f"{self.label} runs from {self.start} to {self.end}, not over {start} to {end}. "
                "Pass a start and a later end inside it."
            )
        first, last = np.searchsorted(self.times, [start, end]).tolist()
        return self.part(first, len(self) if end == self.end else last, start=start, end=end, name=name)

    def with_history(self, events: int | None = None) -> "EventSequence":
        """The window, stretched back over so many earlier events but into no gap; by default, over all."""
        log, row = self.place_in_log()
        first = 0 if events is None else max(row - events, 0)
        if log is self or events == 0:
            return self
        start = (log.times[first - 1] + log.times[first]) / 2 if first else log.start
        if events is not None and start < self.resumed:
            first, start = min(int(np.searchsorted(log.times, self.resumed)), row), self.resumed
        return log.part(first, row + len(self), start=start, end=self.end, name=self.name)

    def without_history(self) -> "EventSequence":
        alone = copy(self)
        alone._log, alone._row = None, 0
        return alone

    def in_unit(self, length: When) -> "EventSequence":
        """The same events, measured in a time unit that is `length` of their own."""
        whole, length = self.with_history().without_history(), float(as_lengths(length, self.unit))
        whole.times = whole.times / length
        if length != 1:
            whole.timezone = whole.time_unit = None
        whole.start, whole.end, whole.origin = whole.start / length, whole.end / length, whole.origin / length
        whole.resumed = self.resumed / length
        return whole.part(len(whole) - len(self), len(whole), start=self.start / length)

    def type_indices(self, known: Sequence[str]) -> NDArray[np.int64]:
        """Each event's position in `known`."""
        position = {kind: index for index, kind in enumerate(known)}
        try:
            return np.fromiter(map(position.__getitem__, self.types.tolist()), np.int64, len(self))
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
    """A list in which every sequence has its own random stream."""
    sequences = [events] if isinstance(events, EventSequence) else list(events)
    if not all(isinstance(sequence, EventSequence) for sequence in sequences):
        raise InputError(
            f"Expected an EventSequence or a list of them, but this {type(events).__name__} holds other "
            "values. Build each sequence with EventSequence(times, types, end)."
        )
    if len({sequence.rng_key for sequence in sequences}) < len(sequences):
        seen: Counter[str] = Counter()
        for i, sequence in enumerate(sequences):
            if seen[sequence.name] != sequence._namesakes:
                sequences[i] = copy(sequence)
                sequences[i]._namesakes = seen[sequence.name]
            seen[sequence.name] += 1
    return sequences


def cut_to_length(sequences: Sequence[EventSequence], longest: int) -> list[EventSequence]:
    """Cut longer sequences into even pieces, midway between events, so that MCMC's time stays linear."""
    pieces = []
    for sequence in sequences:
        if len(sequence) <= longest or not sequence.timed:
            pieces.append(sequence)
            continue
        times, count = sequence.times, -(-len(sequence) // longest)
        cuts = np.linspace(0, len(sequence), count + 1).astype(int)
        bounds = [sequence.start, *((times[cuts[1:-1] - 1] + times[cuts[1:-1]]) / 2), sequence.end]
        for i in range(count):
            name = f"{sequence.name} (piece {i + 1})"
            pieces.append(sequence.part(cuts[i], cuts[i + 1], start=bounds[i], end=bounds[i + 1], name=name))
    return pieces


def volume_of(sequences: Iterable[EventSequence]) -> float:
    """The time for which they were observed; in space, times the area."""
    return sum(one.duration * (one.region.area if one.region else 1.0) for one in sequences)


def mean_gap(sequences: Iterable[EventSequence]) -> float:
    """The mean time between consecutive events of a sequence."""
    spans = [(s.times[-1] - s.times[0], len(s) - 1) for s in sequences if len(s) > 1]
    total = sum(span for span, _ in spans)
    if total <= 0:
        raise InputError("No sequence has two events at different times, so there is nothing to learn from.")
    return float(total / sum(gaps for _, gaps in spans))
