"""Leaving a log's gaps and silences out of its windows."""

from dataclasses import replace

import numpy as np

from nsplightning.datamodules.readers import Clock, ReadOptions
from nsplightning.datamodules.readers.clock import recorded_clock
from nsplightning.datamodules.silences import find_silences
from nsplightning.events import EventSequence, Splits
from nsplightning.events.conditions import Conditions, union_of
from nsplightning.events.gaps import Gaps, recorded_parts


def under_conditions(
    splits: Splits,
    logs: list[EventSequence],
    conditions: Conditions,
    options: ReadOptions,
    *,
    history: bool = True,
) -> Splits:
    """The splits of some logs with their conditions, and with no window over a gap.

    Silences are gaps in the training and validation windows, whose own events must show them. The test keeps
    its silences, so that no score is flattered. The record lists those of all splits.
    """
    clock, record, learned = recorded_clock(splits.record), splits.record, list[list[float]]()
    if _may_have_silences(logs, options):
        times = np.sort(np.concatenate([log.times for log in logs]))
        learned = silences = find_silences(times, clock, conditions)
        if splits.test:
            until = min(window.start for window in splits.test)
            learned = find_silences(times[times < until], clock, conditions, until)
        if silences or learned:
            record = record | {"silences": union_of(silences, learned)}
    gaps = union_of(conditions.gaps, learned)
    train, val, test = (
        _cut(windows, gaps, clock, history=history) for windows in (splits.train, splits.val, splits.test)
    )
    conditions = conditions._replace(gaps=gaps)
    return replace(splits, train=train, val=val, test=test, record=record, conditions=conditions)


def without_silences(splits: Splits) -> Splits:
    """For learning from all of the data: the silences of the test are gaps too."""
    if "silences" not in splits.record:
        return splits
    gaps, clock = union_of(splits.conditions.gaps, splits.record["silences"]), recorded_clock(splits.record)
    train, val, test = (
        _cut(windows, gaps, clock, history=splits.has_history)
        for windows in (splits.train, splits.val, splits.test)
    )
    return replace(splits, train=train, val=val, test=test, conditions=splits.conditions._replace(gaps=gaps))


def _may_have_silences(logs: list[EventSequence], options: ReadOptions) -> bool:
    """A gap holds for all sequences, so they must have been observed together."""
    if options.reader_version < 3 or options.silences == "quiet":
        return False
    if options.silences is None and options.missing_counts == "zeros":
        return False
    return len({(log.start, log.end) for log in logs}) == 1


def _cut(windows: list[EventSequence], gaps: Gaps, clock: Clock, *, history: bool) -> list[EventSequence]:
    parts = recorded_parts(windows, gaps, clock.label)
    return parts if history or not gaps else [part.without_history() for part in parts]
