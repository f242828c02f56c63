"""Units of time by the names that people give them, and dates and durations as numbers in such a unit."""

import math
import re
from datetime import date, timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nsplightning.errors import InputError
from nsplightning.events.zones import find_zone

When = Any
"""A time or a length of time, or an array of them: a number, a date, a duration, or text for one of those."""

PLAIN = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
DURATION_TERM = rf"({PLAIN})\s*([a-z]+)\s*"
SECOND = np.timedelta64(1, "s")
SPELLINGS = {
    "nanoseconds": (1e-9, "ns nsec nanosecond"),
    "microseconds": (1e-6, "us μs usec microsecond"),
    "milliseconds": (1e-3, "ms msec millis millisecond"),
    "seconds": (1.0, "s sec second"),
    "minutes": (60.0, "m min minute"),
    "hours": (3600.0, "h hr hour"),
    "days": (86_400.0, "d day"),
    "weeks": (604_800.0, "w wk week"),
    "years": (31_557_600.0, "y yr year"),
}
UNITS = {name: unit for unit, (_, names) in SPELLINGS.items() for name in names.split()}


def unit_name(spelling: str | None) -> str | None:
    """The full name, such as "hours" for "hrs"."""
    spelling = (spelling or "").strip().lower()
    return UNITS.get(spelling) or UNITS.get(spelling.removesuffix("s"))


def unit_seconds(spelling: str | None) -> float | None:
    unit = unit_name(spelling)
    return SPELLINGS[unit][0] if unit else None


def form_of(value: When) -> str:
    """Whether that is a "date", a "duration" or a "number". NumPy would take either for a count of ticks."""
    kind = getattr(getattr(value, "dtype", None), "kind", None) or np.asarray(value).dtype.kind
    if kind not in "OU":
        return {"M": "date", "m": "duration"}.get(kind, "number")
    forms = set(map(_form_of_one, np.asarray(value, dtype=object).flat))
    if len(forms) > 1:
        raise InputError(f"The times are {'s and '.join(sorted(forms))}s. Pass all of them in one form.")
    return forms.pop() if forms else "number"


def _form_of_one(value: Any) -> str:
    text = value if isinstance(value, str) else ""
    if isinstance(value, date | np.datetime64) or re.match(r"\d{4}-\d\d", text):
        return "date"
    if isinstance(value, timedelta | np.timedelta64) or re.fullmatch(f"(?:{DURATION_TERM})+", _spelt(text)):
        return "duration"
    return "number"


def _spelt(text: str) -> str:
    return re.sub(r"M\b", "month", text).strip().lower()  # Months vary in length: no unit has that name.


def as_times(value: When, unit: str | None, zone: str | None = None) -> NDArray[np.float64]:
    """Numbers stay as they are. Dates count from 1970 UTC, and those without a zone are in `zone`, or UTC."""
    try:
        form = form_of(value)
        if form == "number":
            return np.array(value, dtype=np.float64)
        if form == "date":
            seconds = _seconds_since_1970(value if hasattr(value, "dt") else np.ravel(value), zone)
        else:
            seconds = _duration_seconds(np.ravel(value))
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"Times must be numbers, dates or durations such as '6h' ({error}).") from None
    if (length := unit_seconds(unit)) is None:
        raise InputError(
            f"A {form} was given, but the length of the time unit is not known. Pass plain numbers, or name "
            "the unit, as in time_unit='days'."
        )
    return np.reshape(seconds / length, np.shape(value))


def as_lengths(value: When, unit: str | None) -> NDArray[np.float64]:
    if form_of(value) == "date":
        raise InputError(f"{value!r} is a date, not a length of time. Pass a number, or a length as in '6h'.")
    return as_times(value, unit)


def _duration_seconds(values: NDArray[Any]) -> NDArray[np.float64]:
    if values.dtype.kind == "m":
        return values / SECOND
    seconds = np.empty(len(values))
    for i, value in enumerate(values):
        if isinstance(value, str):
            terms = re.findall(DURATION_TERM, _spelt(value))
            seconds[i] = sum(float(count) * (unit_seconds(unit) or math.nan) for count, unit in terms)
            if math.isnan(seconds[i]):
                raise InputError(f"{str(value)!r} is not a length of time. Write it as in 90s, 6h, 2d or 1w.")
        else:
            seconds[i] = value.total_seconds() if isinstance(value, timedelta) else value / SECOND
    return seconds


def _seconds_since_1970(values: Any, zone: str | None) -> NDArray[np.float64]:
    import pandas as pd  # Slow to import.

    try:
        dates = pd.DatetimeIndex(values.tolist() if values.dtype.kind == "U" else values)
    except (TypeError, ValueError):  # An index has one zone, and each date may have its own offset.
        if len(values) == 1:
            raise
        return np.concatenate([_seconds_since_1970(np.array([value]), zone) for value in values])
    if dates.tz is None:
        local = dates.tz_localize(find_zone(zone or "UTC"), ambiguous="NaT", nonexistent="NaT")
        if (unclear := local.isna() & dates.notna()).any():
            raise InputError(
                f"{dates[unclear][0]} came twice or never in {zone}, as the clocks changed. Pass dates with "
                "their zone, as from tz_localize."
            )
        dates = local
    return (dates.tz_convert(None).to_numpy() - np.datetime64(0, "s")) / SECOND


def zone_of(dates: When) -> str:
    """The name of the first date's zone, or else its offset. Dates without one are read as UTC."""
    import pandas as pd

    first = pd.Timestamp(pd.Series(dates).iloc[0])
    offset = first.strftime("%z") if first.utcoffset() else "UTC"
    return getattr(first.tz, "key", None) or getattr(first.tz, "zone", None) or offset
