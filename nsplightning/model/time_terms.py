"""The built-in terms in time: a cycle, a trend and renewal."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from nsplightning.errors import InputError
from nsplightning.events.zones import clock_changes
from nsplightning.model.checks import node_name, non_negative, number, set_fields
from nsplightning.model.kernels import Floats
from nsplightning.model.moments import Moments
from nsplightning.model.profile import Profile
from nsplightning.model.terms import Table, Term

SHORT_LEAD = 1e-7  # Over less than this share of a period, a difference of integrals has lost its digits.


@dataclass(frozen=True)
class Cycle(Term):
    """A rate that is linear between equally spaced knots, the first at time 0, and wraps round.

    Args:
        timezone: Follow this zone's wall clock. Times must then count from 1970 UTC.
        unit_seconds: With a zone, the length of the time unit.
    """

    name, title, size_field, time_fields = "cycles", "a cycle", "rates", ("period",)

    period: float
    rates: Sequence[float]
    timezone: str | None = None
    unit_seconds: float = 1.0

    def __post_init__(self) -> None:
        what = f"of the cycle of {node_name(self.child)!r}"
        period, rates = (
            number(f"The period {what}", self.period, 0),
            non_negative(f"The rates {what}", self.rates),
        )
        set_fields(
            self,
            period=period,
            rates=rates,
            unit_seconds=number(f"unit_seconds {what}", self.unit_seconds, 0),
        )
        clock_changes(self.timezone if self.timezone is None else str(self.timezone))

    @cached_property
    def profile(self) -> Profile:
        return Profile.even(self.period, np.array([*self.rates, self.rates[0]]))

    @cached_property
    def _mean(self) -> float:
        return float(np.mean(self.rates))

    @property
    def mean(self) -> float:
        return self._mean

    def _surplus(self, wall: Floats) -> Floats:
        """The integral of the rate less its mean. It repeats, so large times cost it no digits."""
        phase = wall - np.floor(wall / self.period) * self.period
        return self.profile.integral(phase) - self._mean * phase

    @cached_property
    def _changes(self) -> list[Floats]:
        return [seconds / self.unit_seconds for seconds in clock_changes(self.timezone)]

    @cached_property
    def _skipped(self) -> Floats:
        """The surplus that the clock has jumped over, after each of its changes."""
        changes, offsets = self._changes
        return np.append(
            0.0, np.cumsum(self._surplus(changes + offsets[1:]) - self._surplus(changes + offsets[:-1]))
        )

    @property
    def table(self) -> Table | None:
        changes, offsets = self._changes
        numbers = {"period": self.period, "width": self.profile.knots[1], "mean": self._mean}
        return Table(
            "periodic", numbers, self.profile, np.array([np.append(changes, np.inf), offsets, self._skipped])
        )

    def _wall(self, time: Floats) -> tuple[Floats, Any]:
        changes, offsets = self._changes
        era = np.searchsorted(changes, time, side="right") if len(changes) else 0
        return time + offsets[era], self._skipped[era]

    def at(self, time: Floats) -> Floats:
        return self.profile.value(np.mod(self._wall(time)[0], self.period))

    def cumulative(self, time: Floats) -> Floats:
        wall, skipped = self._wall(time)
        return self._mean * time + self._surplus(wall) - skipped

    def integral(self, at: Moments, lead: Floats) -> Floats:
        (begin, skipped_before), (end, skipped) = self._wall(at.now), self._wall(at.now + lead)
        change = self._surplus(end) - skipped - (self._surplus(begin) - skipped_before)
        short = lead < SHORT_LEAD * self.period
        return np.where(short, Cycle.at(self, at.now) * lead, np.maximum(self._mean * lead + change, 0.0))

    def draw(self, rng: np.random.Generator, at: Moments, end: float, copies: float) -> Floats:
        """By thinning."""
        start, most = float(at.now[0]), max(self.rates)
        times = rng.uniform(start, end, rng.poisson(most * (end - start) * copies))
        return times[rng.random(len(times)) * most < self.at(times)]

    def in_unit(self, length: float) -> Self:
        return super().in_unit(length).on_wall_clock(self.timezone, self.unit_seconds * length)

    def on_wall_clock(self, timezone: str | None, unit_seconds: float) -> Self:
        return replace(self, timezone=timezone, unit_seconds=unit_seconds if timezone else 1.0)

    def time_scales(self) -> tuple[float, float]:
        return self.period / len(self.rates), self.period

    def describe(self, span: Callable[[float], str]) -> str:
        return f"The rate of {self.child} repeats every {span(self.period)}."


@dataclass(frozen=True)
class Trend(Term):
    """The rate `initial` · (1 + age / `scale`)^−`power`, where the age is the time since the log began.

    This is Omori's law for a cause at the log's start. A negative power gives growth.

    Args:
        origin: When the log that the trend was learned from began. Every other log then keeps that clock, and
            the trend adds nothing before it.
    """

    name, title, size_field, time_fields = "trends", "a trend", "initial", ("scale", "origin")
    is_smooth = True

    initial: float
    scale: float
    power: float
    origin: float | None = None

    def __post_init__(self) -> None:
        what = f"of the trend of {node_name(self.child)!r}"
        set_fields(
            self,
            initial=number(f"The initial rate {what}", self.initial, 0),
            scale=number(f"The scale {what}", self.scale, 0),
            power=number(f"The power {what}", self.power),
            origin=None if self.origin is None else number(f"The origin {what}", self.origin),
        )

    @property
    def table(self) -> Table | None:
        origin = math.inf if self.origin is None else self.origin
        return Table(
            "power", {"initial": self.initial, "scale": self.scale, "power": self.power, "origin": origin}
        )

    def _age(self, at: Moments) -> Floats:
        return at.now - (at.origin if self.origin is None else self.origin)

    def _growth(self, log_ratio: Floats) -> Floats:
        """∫ x^−power dx from 1 to exp(log_ratio)."""
        rise = 1 - self.power
        return log_ratio if rise == 0 else np.expm1(np.minimum(rise * log_ratio, 500.0)) / rise

    def rate(self, at: Moments, lead: Floats) -> Floats:
        age = self._age(at) + lead
        return np.where(age >= 0, self.initial * (1 + np.maximum(age, 0.0) / self.scale) ** -self.power, 0.0)

    def integral(self, at: Moments, lead: Floats) -> Floats:
        age = self._age(at)
        stretch, begun = 1 + np.maximum(age, 0.0) / self.scale, np.maximum(lead + np.minimum(age, 0.0), 0.0)
        height = self.initial * self.scale * stretch ** (1 - self.power)
        return height * self._growth(np.log1p(begun / (self.scale * stretch)))

    def draw(self, rng: np.random.Generator, at: Moments, end: float, copies: float) -> Floats:
        """By inversion."""
        age, rise = float(self._age(at)[0]), 1 - self.power
        start, stretch = min(float(at.now[0]) - min(age, 0.0), end), 1 + max(age, 0.0) / self.scale
        most = self._growth(np.log1p((end - start) / (self.scale * stretch)))
        growth = most * rng.random(rng.poisson(self.initial * self.scale * stretch**rise * most * copies))
        log_ratio = growth if rise == 0 else np.log1p(rise * growth) / rise
        return np.minimum(start + self.scale * stretch * np.expm1(log_ratio), end)

    def time_scales(self) -> tuple[float, float]:
        return min(self.scale, 1 / self.initial), self.scale

    def describe(self, span: Callable[[float], str]) -> str:
        if self.power < 0:
            return f"The rate of {self.child} grows with the time since the log began."
        return (
            f"The rate of {self.child} fades as the power {self.power:.2g} of the time since the log began."
        )


@dataclass(frozen=True)
class Renewal(Term):
    """A rate in the time since the latest event, which the next event of any type restarts.

    Args:
        ages: Rising from 0. The rate is linear between them, and level after the last.
        rates: By the latest event's type, a rate for each age. After other types, and before any, it is 0.
    """

    name, size_field, time_fields = "renewals", "rates", ("ages",)
    title, follows_events = "a rate in the time since the last event (renewal)", True

    ages: Sequence[float]
    rates: Mapping[str, Sequence[float]]

    def __post_init__(self) -> None:
        what = f"of the renewal of {node_name(self.child)!r}"
        ages = non_negative(f"The ages {what}", self.ages)
        if len(ages) < 2 or ages[0] != 0 or (np.diff(ages) <= 0).any():
            raise InputError(f"The ages {what} are {list(ages)}. Give two or more, rising from 0.")
        if not isinstance(self.rates, Mapping):
            raise InputError(
                f"The rates {what} are {self.rates!r}. Give a list for each type that it follows."
            )
        rates = {node_name(kind): non_negative(f"The rates {what}", row) for kind, row in self.rates.items()}
        if any(len(row) != len(ages) for row in rates.values()):
            raise InputError(f"The rates {what} do not match its {len(ages)} ages. Give a rate for each age.")
        set_fields(self, ages=ages, rates=rates)

    @cached_property
    def profile(self) -> Profile:
        """A row for each type in `rates`, and a last one of zeros."""
        return Profile.at(np.array(self.ages), np.array([*self.rates.values(), [0.0] * len(self.ages)]))

    @property
    def table(self) -> Table | None:
        return Table("by_age", {"knots": len(self.ages)}, self.profile, after=list(self.rates))

    def _rows(self, at: Moments) -> NDArray[np.int64]:
        return rows_after(list(self.rates), at.types)[at.last_kind]

    def rate(self, at: Moments, lead: Floats) -> Floats:
        return self.profile.value(at.since_last + lead, self._rows(at))

    def integral(self, at: Moments, lead: Floats) -> Floats:
        rows, profile = self._rows(at), self.profile
        if at.since_last.any():
            return profile.integral(at.since_last + lead, rows) - profile.integral(at.since_last, rows)
        return profile.integral(lead, rows)

    def draw_waits(self, rng: np.random.Generator, at: Moments, within: float) -> Floats:
        rows = self._rows(at)
        level = self.profile.integral(at.since_last, rows) + rng.exponential(size=len(rows))
        return np.maximum(self.profile.invert(level, rows) - at.since_last, 0.0)

    def time_scales(self) -> tuple[float, float]:
        most = max(map(max, self.rates.values()), default=0.0)
        return min(self.ages[1], 1 / most if most else math.inf), self.ages[-1]

    def describe(self, span: Callable[[float], str]) -> str:
        return (
            f"The rate of {self.child} depends on the time since the last event, up to {span(self.ages[-1])}."
        )


def rows_after(followed: Sequence[str], types: Sequence[str]) -> NDArray[np.int64]:
    """A renewal's row after an event of each type, and last, before any event."""
    row = {kind: index for index, kind in enumerate(followed)}
    return np.array([*(row.get(kind, len(row)) for kind in types), len(row)])
