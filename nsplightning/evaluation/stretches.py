"""A data set's windows as the stretches of log that they were cut from, and which of them training saw."""

from typing import Any

import numpy as np

from nsplightning.events import EventSequence, Splits
from nsplightning.events.gaps import whole_name


def log_name(splits: Splits, window: EventSequence) -> str:
    """A window is named by its sequence and its start. A data set's only log has no name."""
    name = whole_name(window.name)
    return name.rpartition(" ")[0] if splits.record.get("window") else name


def stretches_of(splits: Splits, *, across_gaps: bool = False) -> list[EventSequence]:
    """All the data, with the windows that continue each other joined. Those that end in the test are last."""
    gaps = splits.conditions.gaps if across_gaps else ()
    chains: list[list[EventSequence]] = []
    ends: dict[tuple[str, float, float], list[EventSequence]] = {}
    for window in (*splits.train, *splits.val, *splits.test):
        name = log_name(splits, window)
        chain = ends.pop((name, window.origin, window.start), [])
        if not chain:
            chains.append(chain)
        chain.append(window)
        resumes = next((end for start, end in gaps if start <= window.end < end), window.end)
        ends[name, window.origin, resumes] = chain
    tested = set(map(id, splits.test))
    chains.sort(key=lambda chain: id(chain[-1]) in tested)
    return [_join(chain, log_name(splits, chain[0])) for chain in chains]


def _join(windows: list[EventSequence], name: str) -> EventSequence:
    first = windows[0]
    if len(windows) == 1:
        return first.part(0, len(first), name=name)
    whole = EventSequence(
        np.concatenate([window.times for window in windows]),
        np.concatenate([window.types for window in windows]),
        windows[-1].end,
        first.start,
        name,
        magnitudes=None if first.magnitudes is None else np.hstack([w.magnitudes for w in windows]),  # type: ignore[misc]
        locations=None if first.locations is None else np.vstack([w.locations for w in windows]),  # type: ignore[misc]
        region=first.region,
        history=first.history,
        timezone=first.timezone,
    )
    whole.origin, whole.resumed = first.origin, first.resumed
    return whole


def learned_from(splits: Splits) -> dict[str, Any]:
    """The period of the training and validation windows, and when each sequence leaves it early."""
    seen = (*splits.train, *splits.val)
    start, end = min(window.start for window in seen), max(window.end for window in seen)
    early = {log_name(splits, window): window.start for window in splits.test[::-1] if window.start < end}
    return {"start": start, "end": end, "held_out_from": early}
