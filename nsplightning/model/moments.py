"""Times from which terms look ahead, each with what is known of the log by then."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from nsplightning.events import EventSequence
from nsplightning.model.kernels import Floats, Integers

NO_EVENT = -1


@dataclass(frozen=True, eq=False)
class Past:
    """A stretch of a log, for terms with a memory. A moment sees only the events before its row.

    Attributes:
        types: By event; None where only time passed.
        states: By memory, its state at `start`. Without one, the log begins there.
        worked_out: By memory, whatever it keeps of its pass over these events.
    """

    start: float
    times: Floats
    types: NDArray[np.object_]
    states: Mapping[Hashable, Floats] = field(default_factory=dict)
    worked_out: dict[Hashable, Any] = field(default_factory=dict)

    @classmethod
    def empty(cls, start: float, states: Mapping[Hashable, Floats] | None = None) -> "Past":
        return cls(start, np.empty(0), np.empty(0, object), states or {})

    @classmethod
    def of(cls, log: EventSequence) -> "Past":
        """All windows of a log share one."""
        return _PASTS.setdefault(log, cls(log.start, log.times, log.types))


_PASTS: WeakKeyDictionary[EventSequence, Past] = WeakKeyDictionary()


class Moments(NamedTuple):
    """The arrays broadcast against each other, and against lead times."""

    now: Floats
    origin: Floats  # when the log began
    since_last: Floats  # the time since the latest event
    last_kind: Integers  # its position in `types`, or NO_EVENT
    types: Sequence[str]
    pasts: Sequence[Past] = ()  # Without these, a memory is as on an average day.
    log: Any = 0  # the position of each moment's past,
    row: Any = 0  # and how many of its events have come

    @classmethod
    def single(
        cls, now: float, origin: float, since_last: float, kind: int, types: Sequence[str]
    ) -> "Moments":
        return cls(np.array([now]), np.array([origin]), np.array([since_last]), np.array([kind]), types)

    @classmethod
    def opening(cls, start: float, types: Sequence[str]) -> "Moments":
        """The start of a new log."""
        return cls.single(start, start, 0.0, NO_EVENT, types)._replace(pasts=[Past.empty(start)])

    @classmethod
    def at_start(cls, events: EventSequence, types: Sequence[str]) -> "Moments":
        """The start of a window, after its history."""
        (log, row), since_last, kind = events.place_in_log(), 0.0, NO_EVENT
        if row:
            since_last = events.start - log.times[row - 1]
            kind = int(log.part(row - 1, row).type_indices(types)[0])
        moment = cls.single(events.start, events.origin, since_last, kind, types)
        return moment._replace(pasts=[Past.of(log)], row=row)

    @classmethod
    def joined(cls, parts: "Sequence[Moments]") -> "Moments":
        """Each part is of one past."""
        position = {past: i for i, past in enumerate(dict.fromkeys(part.pasts[0] for part in parts))}
        columns = [np.concatenate([part[i] for part in parts]) for i in range(4)]
        logs = np.repeat([position[part.pasts[0]] for part in parts], [len(part.now) for part in parts])
        rows = np.concatenate([part.row for part in parts])
        return cls._make([*columns, parts[0].types, list(position), logs, rows])

    def followed_by(self, times: Floats, kinds: Integers) -> "Moments":
        """This single moment, then the one just after each event. Those are the next events of its past."""
        return self._replace(
            now=np.concatenate([self.now, times]),
            origin=np.full(len(times) + 1, self.origin[0]),
            since_last=np.concatenate([self.since_last, np.zeros(len(times))]),
            last_kind=np.concatenate([self.last_kind, kinds]),
            row=self.row + np.arange(len(times) + 1),
        )

    def pick(self, index: Any) -> "Moments":
        now, origin, since_last, last_kind, types, pasts, log, row = self
        log, row = (column[index] if np.ndim(column) else column for column in (log, row))
        return Moments(now[index], origin[index], since_last[index], last_kind[index], types, pasts, log, row)


def moments_of(events: EventSequence, types: Sequence[str]) -> tuple[Moments, Floats]:
    """A window's start and each of its events, and the gap from each to the next event or the end."""
    moments = Moments.at_start(events, types).followed_by(events.times, events.type_indices(types))
    return moments, np.diff(moments.now, append=events.end)
