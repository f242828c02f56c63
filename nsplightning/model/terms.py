"""Predictable terms: rates that need only the clock and the latest observed event."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from nsplightning.errors import InputError
from nsplightning.events import EventSequence
from nsplightning.events.zones import clock_changes
from nsplightning.model.checks import node_name, non_negative, number, set_fields
from nsplightning.model.kernels import Floats
from nsplightning.model.profile import Profile

NO_EVENT = -1
SHORT_LEAD = 1e-7  # Over less than this share of a period, a difference of integrals has lost its digits.


class Moments(NamedTuple):
    """Times from which to look ahead. The arrays broadcast against each other, and against lead times."""

    now: Floats
    origin: Floats  # when the log began
    since_last: Floats  # the time since the latest event
    last_kind: NDArray[np.int64]  # its position in `types`, or NO_EVENT
    types: Sequence[str]

    @classmethod
    def single(
        cls, now: float, origin: float, since_last: float, kind: int, types: Sequence[str]
    ) -> "Moments":
        return cls(np.array([now]), np.array([origin]), np.array([since_last]), np.array([kind]), types)

    @classmethod
    def at_start(cls, events: EventSequence, types: Sequence[str]) -> "Moments":
        log, row = events.place_in_log()
        if row == 0:
            return cls.single(events.start, events.origin, 0.0, NO_EVENT, types)
        kind = int(log.part(row - 1, row).type_indices(types)[0])
        return cls.single(events.start, events.origin, events.start - log.times[row - 1], kind, types)

    def followed_by(self, times: Floats, kinds: NDArray[np.int64]) -> "Moments":
        """This single moment, then the one just after each event."""
        return Moments(
            np.concatenate([self.now, times]),
            np.full(len(times) + 1, self.origin[0]),
            np.concatenate([self.since_last, np.zeros(len(times))]),
            np.concatenate([self.last_kind, kinds]),
            self.types,
        )

    def pick(self, index: Any) -> "Moments":
        return Moments(*(values[index] for values in self[:4]), self.types)  # type: ignore[call-arg]


def moments_of(events: EventSequence, types: Sequence[str]) -> tuple[Moments, Floats]:
    """A window's start and each of its events, and the gap from each to the next event or the end."""
    moments = Moments.at_start(events, types).followed_by(events.times, events.type_indices(types))
    return moments, np.diff(moments.now, append=events.end)


class Term(ABC):
    """A rate that adds to one observed type's. Lead times assume that no event comes in between."""

    child: str

    @abstractmethod
    def rate(self, at: Moments, lead: Floats) -> Floats: ...

    @abstractmethod
    def integral(self, at: Moments, lead: Floats) -> Floats:
        """Of the rate, from each moment over the lead time."""

    @abstractmethod
    def scaled(self, factor: float) -> Self: ...

    @abstractmethod
    def in_unit(self, length: float) -> Self:
        """The same term, in a time unit that is `length` of its own."""

    @abstractmethod
    def layout(self) -> Hashable:
        """Terms of one child and one layout add up to a single term."""

    @abstractmethod
    def plus(self, other: Self) -> Self: ...

    @abstractmethod
    def time_scales(self) -> tuple[float, float]:
        """About the shortest and the longest time over which the rate changes."""

    @property
    def running_spread(self) -> float:
        """In space. If 0, the term lies on its child's `Map`; or else so widely round the earlier events."""
        return 0.0

    def pieces(self) -> list[Self]:
        """Terms that add up to this one, each with one free rate."""
        return [self]


def merged(terms: Iterable[Term]) -> list[Term]:
    """The same rates in as few terms as can be."""
    found: dict[Hashable, Term] = {}
    for term in terms:
        key = (type(term), term.child, term.layout())
        found[key] = found[key].plus(term) if key in found else term
    return list(found.values())


def summed(terms: Iterable[Term]) -> list[Term]:
    """The rate of all types together, as terms with no child."""
    return merged(replace(term, child="") for term in terms)  # type: ignore[type-var]


def _one_each(rates: Sequence[float]) -> Floats:
    """A knot at 0 starts a little above it, or its logarithm could not be learned."""
    return np.diag(np.maximum(rates, 1e-3 * max(rates)))[: len(rates) * any(rates)]


@dataclass(frozen=True)
class Cycle(Term):
    """A rate that is linear between equally spaced knots, the first at time 0, and wraps round.

    Args:
        timezone: Follow this zone's wall clock. Times must then count from 1970 UTC.
        unit_seconds: With a zone, the length of the time unit.
    """

    child: str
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
    def mean(self) -> float:
        return float(np.mean(self.rates))

    def _surplus(self, wall: Floats) -> Floats:
        """The integral of the rate less its mean. It repeats, so large times cost it no digits."""
        phase = wall - np.floor(wall / self.period) * self.period
        return self.profile.integral(phase) - self.mean * phase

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

    def eras(self) -> Floats:
        """For each stretch in which the clock runs evenly: its end, the offset, and the surplus skipped."""
        changes, offsets = self._changes
        return np.array([np.append(changes, np.inf), offsets, self._skipped])

    def _wall(self, time: Floats) -> tuple[Floats, Any]:
        changes, offsets = self._changes
        era = np.searchsorted(changes, time, side="right") if len(changes) else 0
        return time + offsets[era], self._skipped[era]

    def at(self, time: Floats) -> Floats:
        return self.profile.value(np.mod(self._wall(time)[0], self.period))

    def rate(self, at: Moments, lead: Floats) -> Floats:
        return self.at(at.now + lead)

    def integral(self, at: Moments, lead: Floats) -> Floats:
        (begin, skipped_before), (end, skipped) = self._wall(at.now), self._wall(at.now + lead)
        change = self._surplus(end) - skipped - (self._surplus(begin) - skipped_before)
        short = lead < SHORT_LEAD * self.period
        return np.where(short, self.at(at.now) * lead, np.maximum(self.mean * lead + change, 0.0))

    def draw(self, rng: np.random.Generator, start: float, end: float, origin: float, copies: int) -> Floats:
        """The events of so many independent copies together, by thinning."""
        most = max(self.rates)
        times = rng.uniform(start, end, rng.poisson(most * (end - start) * copies))
        return times[rng.random(len(times)) * most < self.at(times)]

    def scaled(self, factor: float) -> Self:
        return replace(self, rates=np.multiply(self.rates, factor))  # type: ignore[arg-type]

    def in_unit(self, length: float) -> Self:
        unit = self.unit_seconds * length if self.timezone else 1.0
        return replace(self.scaled(length), period=self.period / length, unit_seconds=unit)

    def layout(self) -> Hashable:
        return self.period, len(self.rates), self.timezone, self.unit_seconds

    def plus(self, other: Self) -> Self:
        return replace(self, rates=np.add(self.rates, other.rates))  # type: ignore[arg-type]

    def time_scales(self) -> tuple[float, float]:
        return self.period / len(self.rates), self.period

    def pieces(self) -> list[Self]:
        return [replace(self, rates=rates) for rates in _one_each(self.rates)]


@dataclass(frozen=True)
class Trend(Term):
    """The rate `initial` · (1 + age / `scale`)^−`power`, where the age is the time since the log began.

    This is Omori's law for a cause at the log's start. A negative power gives growth.

    Args:
        origin: When the log that the trend was learned from began. A later excerpt keeps that clock.
    """

    child: str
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

    def _stretch(self, time: Any, origin: Any) -> Floats:
        return 1 + (time - (origin if self.origin is None else np.minimum(origin, self.origin))) / self.scale

    def _growth(self, log_ratio: Floats) -> Floats:
        """∫ x^−power dx from 1 to exp(log_ratio)."""
        rise = 1 - self.power
        return log_ratio if rise == 0 else np.expm1(np.minimum(rise * log_ratio, 500.0)) / rise

    def rate(self, at: Moments, lead: Floats) -> Floats:
        return self.initial * self._stretch(at.now + lead, at.origin) ** -self.power

    def integral(self, at: Moments, lead: Floats) -> Floats:
        stretch = self._stretch(at.now, at.origin)
        height = self.initial * self.scale * stretch ** (1 - self.power)
        return height * self._growth(np.log1p(lead / (self.scale * stretch)))

    def draw(self, rng: np.random.Generator, start: float, end: float, origin: float, copies: int) -> Floats:
        """The events of so many independent copies together, by inversion."""
        stretch, rise = self._stretch(start, origin), 1 - self.power
        most = self._growth(np.log1p((end - start) / (self.scale * stretch)))
        growth = most * rng.random(rng.poisson(self.initial * self.scale * stretch**rise * most * copies))
        log_ratio = growth if rise == 0 else np.log1p(rise * growth) / rise
        return np.minimum(start + self.scale * stretch * np.expm1(log_ratio), end)

    def scaled(self, factor: float) -> Self:
        return replace(self, initial=self.initial * factor)

    def in_unit(self, length: float) -> Self:
        origin = None if self.origin is None else self.origin / length
        return replace(self.scaled(length), scale=self.scale / length, origin=origin)

    def layout(self) -> Hashable:
        return self.scale, self.power, self.origin

    def plus(self, other: Self) -> Self:
        return replace(self, initial=self.initial + other.initial)

    def time_scales(self) -> tuple[float, float]:
        return min(self.scale, 1 / self.initial), self.scale


@dataclass(frozen=True)
class Renewal(Term):
    """A rate in the time since the latest event, which the next event of any type restarts.

    Args:
        ages: Rising from 0. The rate is linear between them, and level after the last.
        rates: By the latest event's type, a rate for each age. After other types, and before any, it is 0.
    """

    child: str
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

    def rows_after(self, types: Sequence[str]) -> NDArray[np.int64]:
        """The profile's row after an event of each type, and last, before any event."""
        row = {kind: index for index, kind in enumerate(self.rates)}
        return np.array([*(row.get(kind, len(row)) for kind in types), len(row)])

    def _rows(self, at: Moments) -> NDArray[np.int64]:
        return self.rows_after(at.types)[at.last_kind]

    def rate(self, at: Moments, lead: Floats) -> Floats:
        return self.profile.value(at.since_last + lead, self._rows(at))

    def integral(self, at: Moments, lead: Floats) -> Floats:
        rows, profile = self._rows(at), self.profile
        if at.since_last.any():
            return profile.integral(at.since_last + lead, rows) - profile.integral(at.since_last, rows)
        return profile.integral(lead, rows)

    def draw_waits(self, rng: np.random.Generator, at: Moments) -> Floats:
        """From each moment until this term fires, if no other event comes first. It may be infinite."""
        rows = self._rows(at)
        level = self.profile.integral(at.since_last, rows) + rng.exponential(size=len(rows))
        return np.maximum(self.profile.invert(level, rows) - at.since_last, 0.0)

    def scaled(self, factor: float) -> Self:
        return replace(self, rates={kind: np.multiply(row, factor) for kind, row in self.rates.items()})  # type: ignore[misc]

    def in_unit(self, length: float) -> Self:
        return replace(self.scaled(length), ages=np.divide(self.ages, length))  # type: ignore[arg-type]

    def layout(self) -> Hashable:
        return tuple(self.ages)

    def plus(self, other: Self) -> Self:
        both = {kind: np.add(row, self.rates.get(kind, 0.0)) for kind, row in other.rates.items()}
        return replace(self, rates={**self.rates, **both})  # type: ignore[dict-item]

    def time_scales(self) -> tuple[float, float]:
        most = max(map(max, self.rates.values()), default=0.0)
        return min(self.ages[1], 1 / most if most else math.inf), self.ages[-1]

    def pieces(self) -> list[Self]:
        return [
            replace(self, rates={kind: one}) for kind, row in self.rates.items() for one in _one_each(row)
        ]
