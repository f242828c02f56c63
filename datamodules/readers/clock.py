"""Between the floats that models use and the times that a file and its owner write."""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from nsplightning.datamodules.readers.options import ReadOptions
from nsplightning.datamodules.readers.table import Table
from nsplightning.datamodules.readers.times.dates import offset_text
from nsplightning.datamodules.readers.times.epochs import EPOCH_TICKS
from nsplightning.datamodules.readers.times.parsing import parse_times
from nsplightning.errors import InputError
from nsplightning.events.units import When, as_lengths, as_times, form_of, unit_name, unit_seconds
from nsplightning.events.zones import find_zone

LATEST_SECONDS = 253_402_128_000.0  # The last days of the year 9999.


@dataclass(frozen=True)
class Clock:
    """How a file writes its times.

    Attributes:
        spelling: "number", "timestamp", "epoch_s", "epoch_ms", "epoch_us" or "epoch_ns". With all but
            "number", float times count from 1970 UTC.
        timezone: The zone in which timestamps are shown. None for timestamps that have no zone.
        time_unit: The unit of float times and of durations, where it is known. For dates, seconds by
            default.
    """

    spelling: str = "number"
    timezone: str | None = None
    time_unit: str | None = None

    def __post_init__(self) -> None:
        if self.spelling not in ("number", "timestamp", *EPOCH_TICKS):
            raise InputError(
                f"A clock cannot spell times as {self.spelling!r}. Pass 'number' or 'timestamp'."
            )
        if self.is_calendar:
            object.__setattr__(self, "time_unit", unit_name(self.time_unit) or "seconds")

    @property
    def is_calendar(self) -> bool:
        """Whether times are dates, rather than plain numbers."""
        return self.spelling != "number"

    @property
    def unit_seconds(self) -> float | None:
        """The length of the time unit, where it is known."""
        return unit_seconds(self.time_unit)

    @property
    def date_seconds(self) -> float:
        """What turns dates as float times into seconds since 1970. It is 1 for plain numbers."""
        return (self.is_calendar and self.unit_seconds) or 1.0

    def to_file(self, times: ArrayLike) -> NDArray[Any]:
        """Float times as the file writes them: numbers, or ISO 8601 text ("" where there is no date)."""
        values = np.atleast_1d(as_times(times, self.time_unit, self.timezone))
        if self.spelling != "timestamp":
            seconds = values if self.date_seconds == 1 else np.round(values * self.date_seconds, 6)
            return seconds * EPOCH_TICKS.get(self.spelling, 1.0)
        moments = self.to_datetimes(values)
        wall = moments.tz_localize(None).to_numpy()
        known = ~np.isnat(wall)
        unit: Any = next(
            u for u in ("s", "ms", "us") if (wall.astype(f"datetime64[{u}]") == wall)[known].all()
        )
        text = np.datetime_as_string(wall, unit=unit).astype(object)
        if self.timezone is not None:
            offsets = np.nan_to_num((moments.tz_localize(None) - moments.tz_convert(None)).total_seconds())
            distinct, which = np.unique(offsets, return_inverse=True)
            text += np.array([offset_text(offset) or "Z" for offset in distinct], dtype=object)[which]
        return np.where(known, text, "")

    def to_datetimes(self, times: ArrayLike) -> pd.DatetimeIndex:
        """Float times as datetimes in the file's zone, such as for a plot's axis."""
        if not self.is_calendar:
            raise InputError("These times are plain numbers, which have no dates. Use to_file instead.")
        values = np.atleast_1d(as_times(times, self.time_unit, self.timezone))
        known = np.abs(values) < LATEST_SECONDS / self.date_seconds
        ticks = np.round(np.where(known, values, 0) * (1e6 * self.date_seconds)).astype(np.int64)
        moments = pd.DatetimeIndex(ticks.astype("datetime64[us]")).where(known)
        return moments.tz_localize("UTC").tz_convert(find_zone(self.timezone)) if self.timezone else moments

    def label(self, time: float) -> str:
        """One time in short, for a name or a message: midnight is just its date."""
        if not self.is_calendar:
            return f"{time:.15g}"
        moment = self.to_datetimes(time)[0]
        return (
            moment.isoformat().replace("+00:00", "Z")
            if any(moment.timetuple()[3:6]) or moment.microsecond
            else str(moment.date())
        )

    def midnight_before(self, time: float) -> float:
        """Where round lengths of time are counted from. Plain numbers count from 0."""
        return self.parse_time(str(self.to_datetimes(time)[0].date())) if self.is_calendar else 0.0

    def parse_time(self, text: str | float) -> float:
        """A user's time, such as "2019-07-10" or "3.5". A date without a zone is in the file's zone."""
        table = Table("time", pd.DataFrame({"time": [str(text)]}))
        time_format = None if self.is_calendar else "number"
        options = ReadOptions(time_format=time_format, timezone=self.timezone, dst="earlier", decimal=".")
        try:
            times = parse_times(table, "time", options)
            time = float(times.values.iloc[0])
        except InputError:
            time = math.nan
        if math.isfinite(time) and (times.spelling != "number") == self.is_calendar:
            return time / self.date_seconds
        if math.isfinite(time) and self.spelling in EPOCH_TICKS:
            return time / EPOCH_TICKS[self.spelling] / self.date_seconds
        example = "year first, as in 2019-07-10 or 2019-07-10T06:30" if self.is_calendar else "as a number"
        raise InputError(f"{text!r} is not a time on the data's clock. Write it {example}.")

    def parse_duration(self, text: When) -> float:
        """A user's length of time, such as "6h" or "1d 12h". A bare number is in the time unit."""
        if form_of(text) == "duration" and self.unit_seconds is None:
            raise InputError(
                f"{text!r} has a unit, but the length of the data's unit is not known. "
                "Pass a bare number, or name the data's unit, as in --data.time_unit=days."
            )
        try:
            duration = float(as_lengths(text, self.time_unit))
        except InputError:
            duration = math.nan
        if not 0 <= duration < math.inf:
            raise InputError(
                f"{text!r} is not a length of time. Write it as in 3.5, 90s, 15min, 6h, 2d or 1w."
            )
        return duration

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, spec: Mapping[str, Any]) -> "Clock":
        return cls(spec.get("spelling", "number"), spec.get("timezone"), spec.get("time_unit"))


def recorded_clock(record: Mapping[str, Any]) -> Clock:
    """The clock in a data set's record. Data that came from no file has plain numbers."""
    return Clock.from_dict(record.get("clock", {}))


def in_clock(frame: pd.DataFrame, clock: Clock, *columns: str) -> pd.DataFrame:
    """The table, with those columns of times as the file writes them."""
    return frame.assign(**{name: clock.to_file(frame[name].to_numpy(dtype=float)) for name in columns})


def axis_of(clock: Clock) -> Callable[[NDArray[np.float64]], Any]:
    """From float times to what a plot's axis shows."""
    return clock.to_datetimes if clock.is_calendar else np.asarray
