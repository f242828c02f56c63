"""Time zones, and how far their wall clocks are ahead of UTC."""

import re
from datetime import datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from nsplightning.errors import InputError

OFFSET = r"(?:utc|gmt)?([-+])(\d{1,2}):?([0-5]\d)?"
FIRST, LAST = -2_208_988_800, 4_102_444_800  # The years 1900 and 2100. The clock runs evenly outside them.
STEP = 14 * 86_400  # No zone changes its clock twice so soon.


def offset_seconds(name: str) -> float | None:
    if name in ("z", "utc", "gmt"):
        return 0.0
    match = re.fullmatch(OFFSET, name)
    if not match or int(match[2]) > 14:
        return None
    return (-1 if match[1] == "-" else 1) * (3600.0 * int(match[2]) + 60 * int(match[3] or 0))


def find_zone(name: str) -> tzinfo:
    """The zone with an IANA name such as "Europe/Paris", or an offset such as "+02:00"."""
    offset = offset_seconds(name.lower())
    try:
        return ZoneInfo(name) if offset is None else timezone(timedelta(seconds=offset))
    except (KeyError, ValueError, OSError):
        raise InputError(
            f"There is no time zone {name!r}. Pass a name like America/Chicago, or an offset like +02:00."
        ) from None


@lru_cache(maxsize=16)
def clock_changes(name: str | None) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The seconds since 1970 at which the clock changes, and its offset before the first and after each."""
    if name is None:
        return np.empty(0), np.zeros(1)
    zone = find_zone(name)

    def offset(time: int) -> float:
        shift = datetime.fromtimestamp(time, zone).utcoffset()
        return shift.total_seconds() if shift else 0.0

    changes, offsets = [], [offset(FIRST)]
    for high in range(FIRST + STEP, LAST, STEP):
        if offset(high) != offsets[-1]:
            low = high - STEP
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (middle, high) if offset(middle) == offsets[-1] else (low, middle)
            changes.append(high)
            offsets.append(offset(high))
    return np.array(changes, dtype=np.float64), np.array(offsets)


def wall_clock(times: NDArray[np.float64], name: str | None, unit_seconds: float) -> NDArray[np.float64]:
    """What a zone's clocks show at these times since 1970 UTC, both in a unit of so many seconds."""
    changes, offsets = clock_changes(name)
    return times + offsets[np.searchsorted(changes, times * unit_seconds, side="right")] / unit_seconds
