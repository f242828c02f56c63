"""Where the events of some windows lie in the logs that they were cut from."""

from collections.abc import Sequence

import numpy as np

from nsplightning.events import EventSequence


class Layout:
    """Windows laid end to end, each after its lead-in. Their logs are laid end to end too, and have rows.

    Attributes:
        wholes: The windows with their lead-ins.
        offsets: Where each of those begins among the events.
        window: Each event's window.
        logs: Each up to the end of its last window.
        first_rows: The row at which each log begins, and then the number of rows.
        owners: Each window's log.
        rows: Each event's row.
        end_rows: By window, the row after its last event.
    """

    def __init__(self, windows: Sequence[EventSequence], lead_in: int) -> None:
        self.count, self.wholes = len(windows), [window.with_history(lead_in) for window in windows]
        self.offsets = np.cumsum([0, *map(len, self.wholes)])
        self.window = np.repeat(np.arange(self.count), np.diff(self.offsets))
        needed: dict[EventSequence, tuple[int, float]] = {}
        for window in windows:
            log, row = window.place_in_log()
            needed[log] = max(needed.get(log, (0, log.start)), (row + len(window), window.end))
        self.logs = [log.part(0, rows, end=end) for log, (rows, end) in needed.items()]
        self.first_rows = np.cumsum([0, *map(len, self.logs)])
        number = {log: index for index, log in enumerate(needed)}
        self.owners = np.array([number[window.place_in_log()[0]] for window in windows])
        begins = self.first_rows[self.owners] + [whole.place_in_log()[1] for whole in self.wholes]
        self.rows = np.arange(self.offsets[-1]) + (begins - self.offsets[:-1])[self.window]
        self.end_rows = begins + np.diff(self.offsets)
