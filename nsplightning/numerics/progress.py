"""Every progress bar. Bars are drawn on terminals only, and leave compiling out of their estimates.

Where a command writes to a file or a pipe, a long stage prints its label instead.
"""

import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from threading import Timer
from typing import Any

from numba.core import event
from tqdm.auto import tqdm

SILENT_SECONDS = 10.0


class Compiling(event.Listener):
    """Says so while our code compiles, and adds up how long that takes. numba compiles one call at a time."""

    def __init__(self) -> None:
        self.seconds, self._depth, self._began = 0.0, 0, 0.0
        self._notice: Any = None

    def on_start(self, started: event.Event) -> None:
        if self._depth:
            self._depth += 1
        elif str(started.data["dispatcher"].py_func.__module__).startswith("nsplightning."):
            self._depth, self._began = 1, time.perf_counter()
            self._notice = progress_bar("Compiling, for the first use...", bar_format="{desc}", delay=0)

    def on_end(self, ended: event.Event) -> None:
        if self._depth == 1:
            self.seconds += time.perf_counter() - self._began
            self._notice.close()
        self._depth = max(self._depth - 1, 0)


COMPILING = Compiling()
event.register("numba:compile", COMPILING)


class Bar(tqdm):
    """A bar whose clock stands still during compilation."""

    hidden, in_command = False, False

    def __init__(self, over: Iterable[Any] | None, label: str | None, *args: Any, **kwargs: Any) -> None:
        self._compiled_before = COMPILING.seconds
        self._notice = Timer(SILENT_SECONDS, sys.stderr.write, [f"{str(label).rstrip('.')}...\n"])
        super().__init__(over, label, *args, **kwargs)
        if self.disable and label and Bar.in_command and not Bar.hidden:
            self._notice.daemon = True
            self._notice.start()

    def __iter__(self) -> Iterator[Any]:
        with self:
            yield from super().__iter__()

    def close(self) -> None:
        self._notice.cancel()
        super().close()

    @property
    def format_dict(self) -> dict[str, Any]:
        values = super().format_dict
        return values | {"elapsed": max(values["elapsed"] - (COMPILING.seconds - self._compiled_before), 0)}


def progress_bar(
    label: str | None, total: float | None = None, over: Iterable[Any] | None = None, **options: Any
) -> Any:
    """A bar that appears only once the work has proved long, and never if it has no label.

    Args:
        over: Items that the bar yields and counts.
        options: For tqdm.
    """
    # With disable=None, tqdm draws only on a terminal. With smoothing=0, its estimates follow the clock.
    usual = {"delay": 2, "leave": False, "mininterval": 0.5, "smoothing": 0}
    return Bar(over, label, total, disable=label is None or Bar.hidden or None, **(usual | options))


@contextmanager
def showing_bars(shown: bool) -> Iterator[None]:
    """For the time of a command."""
    usual, Bar.hidden, Bar.in_command = (Bar.hidden, Bar.in_command), not shown, True
    try:
        yield
    finally:
        Bar.hidden, Bar.in_command = usual
