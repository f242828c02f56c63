"""Ties in sequences that came from no table. They are spread as a table's are, and for the same reason."""

from collections import defaultdict
from copy import copy
from dataclasses import replace

import numpy as np
import pandas as pd

from nsplightning.datamodules.readers.clock import Clock
from nsplightning.datamodules.readers.pooling import ONLY_SEQUENCE
from nsplightning.datamodules.readers.recording.ties import (
    find_resolution,
    is_coarse,
    spread_ties,
    strictly_increasing,
)
from nsplightning.events import EventSequence, Splits, as_sequences
from nsplightning.events.sequence import COLUMNS


def with_ties_spread(splits: Splits, seed: int = 0) -> Splits:
    """The data with its resolution, and each tie spread over that. What a reader made stays as it is."""
    parts = {"train": splits.train, "val": splits.val, "test": splits.test}
    windows = defaultdict(list)
    for window in (window for part in parts.values() for window in part):
        windows[window.place_in_log()[0]].append(window)
    if "ties" in splits.record or not any(len(log) and log.timed for log in windows):
        return splits
    events = _table_of(windows)
    zone = next(iter(windows)).timezone
    resolution = splits.resolution or find_resolution(events, Clock("timestamp", zone) if zone else Clock())
    changes = {}
    spreads_all = is_coarse(events, resolution)
    if spreads_all or events.duplicated(["sequence", "recorded_time"]).any():
        events = events.sort_values(["sequence", "recorded_time", "type"], kind="stable")
        drawn = pd.Series(
            spread_ties(events, resolution, seed, spreads_all=spreads_all), events.index
        ).sort_index()
        times = np.split(drawn.to_numpy(), np.cumsum([len(log) for log in windows])[:-1])
        logs = {log: _at_times(log, own) for log, own in zip(windows, times, strict=True)}
        changes = {name: [_cut_from(logs, window) for window in part] for name, part in parts.items()}
    spread = replace(splits, resolution=resolution, **changes)  # type: ignore[arg-type]
    if changes:  # Checkpoints know their data as it was given.
        vars(spread).update(checksum=splits.checksum, context_checksum=splits.context_checksum)
    return spread


def _table_of(windows: dict[EventSequence, list[EventSequence]]) -> pd.DataFrame:
    """The logs' events, named as a table's would be, since names select the draws."""
    names = [log.rng_key or ONLY_SEQUENCE for log in as_sequences(windows)]
    columns = {
        "sequence": np.repeat(names, [len(log) for log in windows]),
        "recorded_time": np.concatenate([log.times for log in windows]),
        "type": np.concatenate([log.types for log in windows]),
        "end": np.concatenate([_next_bounds(log, own) for log, own in windows.items()]),
    }
    return pd.DataFrame(columns)


def _next_bounds(log: EventSequence, windows: list[EventSequence]) -> np.ndarray:
    """For each event, the next time at which a window starts or ends. No tie is spread across one."""
    bounds = np.unique([log.end, *(time for window in windows for time in (window.start, window.end))])
    return bounds[np.minimum(np.searchsorted(bounds, log.times, side="right"), len(bounds) - 1)]


def _at_times(log: EventSequence, times: np.ndarray) -> EventSequence:
    moved, order = copy(log), np.argsort(times, kind="stable")
    for column in COLUMNS:
        if getattr(log, column) is not None:
            setattr(moved, column, getattr(log, column)[order])
    moved.times = strictly_increasing(times[order])
    moved.end = float(moved.times.max(initial=log.end))  # A tie at the very end is spread past it.
    return moved


def _cut_from(logs: dict[EventSequence, EventSequence], window: EventSequence) -> EventSequence:
    """The same rows of the moved log. A bound that lay inside a tie moves with it."""
    log, first = window.place_in_log()
    moved, last = logs[log], first + len(window)
    start, end = max([window.start, *moved.times[:first][-1:]]), max([window.end, *moved.times[:last][-1:]])
    cut = moved.part(first, last, start=start, end=end, name=window.name)
    cut._namesakes, cut.resumed = window._namesakes, window.resumed
    return moved if window is log else cut
