"""How far a zone's wall clock is ahead of UTC, through its changes to and from summer time."""

from datetime import UTC, datetime, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from nsplightning.errors import InputError
from nsplightning.model.kernels import Floats

FIRST, LAST = -2_208_988_800, 4_102_444_800  # The years 1900 and 2100. The clock runs evenly outside them.
STEP = 14 * 86_400  # No zone changes its clock twice so soon.


def _zone(name: str) -> tzinfo:
    try:
        offset = name.removeprefix("UTC") or "Z"
        if offset == "Z" or offset[0] in "+-":
            return datetime.strptime(offset, "%z").tzinfo or UTC
        return ZoneInfo(name)
    except (ValueError, KeyError, OSError, AttributeError):
        raise InputError(f"The time zone {name!r} is unknown. Write it as in America/Chicago.") from None


@lru_cache(maxsize=16)
def clock_changes(name: str | None) -> tuple[Floats, Floats]:
    """The seconds since 1970 at which the clock changes, and its offset before the first and after each."""
    if name is None:
        return np.empty(0), np.zeros(1)
    zone = _zone(name)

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
