"""Reading events from users' files, and writing results back. Imports neither Lightning nor PyTorch."""

from nsplightning.datamodules.readers.clock import Clock
from nsplightning.datamodules.readers.export import write_csv
from nsplightning.datamodules.readers.log import EventLog, read_events
from nsplightning.datamodules.readers.options import ReadOptions
from nsplightning.datamodules.readers.windows import cut_windows
from nsplightning.events.projection import Projection, recorded_projection

__all__ = [
    "Clock",
    "EventLog",
    "Projection",
    "ReadOptions",
    "cut_windows",
    "read_events",
    "recorded_projection",
    "write_csv",
]
