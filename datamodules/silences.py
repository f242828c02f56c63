"""Finding silences: times without events that are far too long for a log's rate and its clustering.

Time is first rescaled by the log's usual week, so that nights and weekends are short. A wait is then judged
by the rest of the log: if a share q of all windows of an eighth of its length are empty, then eight in a row
are empty by a chance of about q⁸. In a clustered log q is large, so the quiet between clusters is no silence.
"""

import numpy as np

from nsplightning.datamodules.readers import Clock
from nsplightning.events.conditions import Conditions
from nsplightning.events.gaps import unrecorded
from nsplightning.events.zones import wall_clock
from nsplightning.numerics.arrays import Floats

FEWEST_EVENTS = 100  # Fewer say too little of how long a wait can be.
MOST_SILENCES, LEAST_EXCESS = 10, 1.5  # Each is so many times the 11th longest wait, or such waits are usual.
PARTS = 8
# A cluster fades before the quiet that follows it, and a recording stops at once. So the rate is taken to be
# at most twice that of the nearest waits, which are too few to give it more closely.
NEAREST_WAITS, MOST_OVER_NEAREST = 3, 2.0
MOST_EXPECTED = 1e-3  # waits so long, in the whole log
MOST_SPAN_SHARE = 1 / 3  # A log that is silent for longer consists of bursts.
FEWEST_PERIODS = 3  # days or weeks, to know a usual one
MOST_HOURS = 2_000_000  # A longer log is too sparse for the hour to matter.
MOST_MARGIN_SHARE = 0.1


def find_silences(
    times: Floats, clock: Clock, conditions: Conditions, until: float | None = None
) -> list[list[float]]:
    """The start and end of each silence between some events in order.

    Args:
        until: Where the log is cut short, so that the wait after its last event may be a silence too.
    """
    if len(times) < FEWEST_EVENTS or times[0] == times[-1]:
        return []
    marks = times if until is None else np.append(times, until)
    rescaled = _rescaled(marks, clock, conditions)
    waits = np.diff(rescaled)
    *longest, next_longest = np.argsort(-waits, kind="stable")[: MOST_SILENCES + 1]
    chosen = [wait for wait in longest if waits[wait] > LEAST_EXCESS * waits[next_longest] > 0]
    while chosen != (kept := [wait for wait in chosen if _is_unexplained(wait, rescaled, chosen)]):
        chosen = kept  # A wait that is explained now counts against the others.
    lengths = np.diff(marks)
    silent = lengths - unrecorded(conditions.gaps, marks)
    if silent[chosen].sum() > MOST_SPAN_SHARE * silent.sum():
        return []
    silences = []
    for wait in sorted(chosen):
        # Recording went on for about one usual wait after the last event, and began one before the next.
        margin = min(np.median(lengths[lengths > 0]), MOST_MARGIN_SHARE * lengths[wait])
        end = marks[wait + 1] - margin if wait + 1 < len(times) else marks[wait + 1]
        silences.append([float(marks[wait] + margin), float(end)])
    return silences


def _rescaled(times: Floats, clock: Clock, conditions: Conditions) -> Floats:
    """The usual activity up to each time, by the hour of the week or day. Gaps and holidays have none."""
    hour = 3600 / clock.date_seconds
    hours = (times[-1] - times[0]) / hour
    if not clock.is_calendar or hours > MOST_HOURS:
        return np.append(0.0, np.maximum(np.diff(times) - unrecorded(conditions.gaps, times), 0.0).cumsum())
    grid = hour * np.arange(np.floor(times[0] / hour) + 1, np.ceil(times[-1] / hour))
    edges = np.union1d([times[0], *grid, times[-1]], np.clip(np.ravel(conditions.gaps), times[0], times[-1]))
    wall = wall_clock((edges[1:] + edges[:-1]) / 2, clock.timezone, clock.date_seconds) // hour
    exposure = np.maximum(np.diff(edges) - unrecorded(conditions.gaps, edges), 0.0)
    exposure[np.isin(wall // 24, conditions.holidays)] = 0.0
    period = next((length for length in (7 * 24, 24) if hours >= FEWEST_PERIODS * length), 1)
    slots, counts = (wall % period).astype(int), np.histogram(times, edges)[0] * (exposure > 0)
    rates = np.bincount(slots, counts) / np.maximum(np.bincount(slots, exposure), hour)
    return np.interp(times, edges, np.append(0.0, (rates[slots] * exposure).cumsum()))


def _is_unexplained(wait: int, rescaled: Floats, suspects: list[int]) -> bool:
    """Whether the wait after an event is too long, beside all that are not suspects themselves."""
    waits = np.diff(rescaled)
    length, others = waits[wait], np.delete(waits, suspects)
    # The lower of the rates in as long a time on either side, since the level may have fallen or risen.
    rates = []
    for side in (waits[:wait][::-1], waits[wait + 1 :]):
        if len(side):
            events = min(int(np.searchsorted(side.cumsum(), length)) + 1, len(side))
            rates.append(events / max(side[:events].sum(), 1e-9 * length))
            rates.append(MOST_OVER_NEAREST / max(side[:NEAREST_WAITS].mean(), 1e-9 * length))
    expected = min(rates) * length
    window = min(length, expected * others.mean()) / PARTS
    empty_share = max(np.maximum(others - window, 0.0).sum() / others.sum(), np.exp(-expected / PARTS))
    return bool(len(rescaled) * empty_share**PARTS < MOST_EXPECTED)
