"""One kind of cause: a template of members, the times of its causes, and EM's steps on both."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln

from nsplightning.numerics.arrays import Floats, Integers

REACH_WIDTHS = 4.0  # Further from its delay, a member's density is ignored: 6e-5 of its mass lies there.
FIRST_PRODUCTIVITY = 4.0  # Sizes that vary by half are one kind, and not a stack of smaller causes.
DETECTION_PASSES = 3  # Each can add a cause that overlaps those found before.
LEAST_PRIOR_VARIANCE = 0.005  # of the members' log sizes or widths, so that one can still move away
MEMBER_COLUMNS = ("types", "sizes", "delays", "widths")


@dataclass(frozen=True, eq=False)
class Log:
    """Events on one axis of time from 0, in order, with their types as numbers.

    Attributes:
        least_width: No member is narrower, so that none collapses onto rounded times.
    """

    times: Floats
    types: Integers
    type_count: int
    duration: float
    least_width: float

    @cached_property
    def _by_type(self) -> list[Integers]:
        counts = np.bincount(self.types, minlength=self.type_count)
        return np.split(np.argsort(self.types, kind="stable"), counts.cumsum()[:-1])

    def rows_of(self, kind: int) -> Integers:
        return self._by_type[kind]


def ranges(first: Integers, last: Integers) -> tuple[Integers, Integers]:
    """Every index from each `first` up to its `last`: the range's number, and the index."""
    owners = np.repeat(np.arange(len(first)), last - first)
    return owners, np.arange(len(owners)) + (last - (last - first).cumsum())[owners]


def sums_by(groups: Integers, values: Floats, count: int) -> Floats:
    return np.bincount(groups, values, count).astype(float, copy=False)


class Pairs(NamedTuple):
    """Each event with each cause and member that may have made it."""

    events: Integers
    causes: Integers
    members: Integers
    residuals: Floats  # the event's time, less the cause's and the member's delay
    rates: Floats


@dataclass(frozen=True, eq=False)
class Kind:
    """A cause at τ gives each member Poisson(factor · size) events, normally spread round τ + delay.

    A type may be a member twice. Until the kind becomes a model, delays may be negative.

    Attributes:
        types, sizes, delays, widths: By member.
        causes, factors: By cause, in order of time.
        rate, productivity: The causes' rate and their factors' shape, or 0. Only the final fit learns them.
    """

    log: Log
    types: Integers
    sizes: Floats
    delays: Floats
    widths: Floats
    causes: Floats
    factors: Floats
    rate: float = 0.0
    productivity: float = 0.0

    def with_members(self, kept: np.ndarray) -> "Kind":
        return replace(self, **{key: getattr(self, key)[kept] for key in MEMBER_COLUMNS})

    def with_more(self, types: Integers, sizes: Floats, delays: Floats, widths: Floats) -> "Kind":
        new = zip(MEMBER_COLUMNS, (types, sizes, delays, widths), strict=True)
        columns: dict[str, Any] = {key: np.append(getattr(self, key), values) for key, values in new}
        return replace(self, **columns)

    def with_causes(self, causes: Floats, factors: Floats | None = None) -> "Kind":
        order = np.argsort(causes)
        return replace(
            self, causes=causes[order], factors=np.ones(len(order)) if factors is None else factors[order]
        )

    @cached_property
    def _implied(self) -> tuple[Integers, Integers, Floats]:
        """Each member's events, that member, and when a cause of each would have been."""
        rows = [self.log.rows_of(kind) for kind in self.types]
        events, members = (
            np.concatenate([np.empty(0, int), *rows]),
            np.repeat(np.arange(len(rows)), [*map(len, rows)]),
        )
        return events, members, self.log.times[events] - self.delays[members]

    @cached_property
    def pairs(self) -> Pairs:
        events, members, implied = self._implied
        reach = REACH_WIDTHS * self.widths[members]
        rows, causes = ranges(*np.searchsorted(self.causes, [implied - reach, implied + reach]))
        members, residuals = members[rows], implied[rows] - self.causes[causes]
        heights = (self.sizes / self.widths / math.sqrt(2 * math.pi))[members] * self.factors[causes]
        rates = heights * np.exp(-((residuals / self.widths[members]) ** 2) / 2)
        return Pairs(events[rows], causes, members, residuals, rates)

    @cached_property
    def rates(self) -> Floats:
        """What the kind adds to the intensity at each event of the log."""
        return sums_by(self.pairs.events, self.pairs.rates, len(self.log.times))

    def shares(self, other: Floats) -> Floats:
        """By pair, the chance that the cause made the event, where all else has the intensity `other`."""
        return self.pairs.rates / (other + self.rates)[self.pairs.events]

    def _by_cause(self, shares: Floats) -> tuple[Floats, Floats]:
        """Each cause's number of events, and the precision with which they fix its time."""
        pairs, count = self.pairs, len(self.causes)
        precisions = sums_by(pairs.causes, shares / self.widths[pairs.members] ** 2, count)
        return sums_by(pairs.causes, shares, count), precisions + 1 / self.widths.max() ** 2

    def log_prior(self, other: Floats) -> float:
        """What the kind adds to the log-likelihood beside its rates at the events.

        Each cause's time and factor are integrated out by Laplace's method.
        """
        (counts, precisions), alpha, factors = (
            self._by_cause(self.shares(other)),
            FIRST_PRODUCTIVITY,
            self.factors,
        )
        times = np.log(len(factors) / self.log.duration * np.sqrt(2 * np.pi / precisions)) - 1
        sizes = (
            alpha * (np.log(alpha * factors) - factors)
            - gammaln(alpha)
            + np.log(2 * np.pi / (alpha + counts)) / 2
        )
        return float((times + sizes - factors * self.sizes.sum()).sum())

    def member_gains(self, other: Floats) -> Floats:
        """By member, the log-likelihood that would be lost if a steady rate made its events."""
        (events, members, _), pairs, total = self._implied, self.pairs, other + self.rates
        keys = members * len(total) + events  # rising, since each member's events are
        slots = np.searchsorted(keys, pairs.members * len(total) + pairs.events)
        left = np.maximum(total[events] - sums_by(slots, pairs.rates, len(keys)), other[events])
        steady = self.sizes[members] * self.factors.sum() / self.log.duration
        return sums_by(members, np.log(total[events] / (left + steady)), len(self.types))

    def moved(self, other: Floats) -> "Kind":
        """A step of EM on the causes' times and factors."""
        pairs, shares = self.pairs, self.shares(other)
        counts, precisions = self._by_cause(shares)
        pulls = np.bincount(
            pairs.causes, shares * pairs.residuals / self.widths[pairs.members] ** 2, len(counts)
        )
        factors = (FIRST_PRODUCTIVITY + counts) / (FIRST_PRODUCTIVITY + self.sizes.sum())
        return self.with_causes(self.causes + pulls / precisions, factors)

    def moments(self, shares: Floats, *, is_sample: bool = False) -> Floats:
        """By member: the causes' factors, and its events' number and sums of lags and of their squares.

        Causes that were fitted, and not sampled, lie too close to their events by their own variance.
        """
        pairs, count = self.pairs, len(self.types)
        lags = pairs.residuals + self.delays[pairs.members]
        squares = lags**2 if is_sample else lags**2 + 1 / self._by_cause(shares)[1][pairs.causes]
        sums = [sums_by(pairs.members, shares * values, count) for values in (1.0, lags, squares)]
        return np.array([np.full(count, self.factors.sum()), *sums])

    def with_moments(self, moments: Floats) -> "Kind":
        """A step of EM on the template. Members with few events borrow a size and a width from the others."""
        exposure, counts, lags, squares = moments
        counts, is_seen = np.maximum(counts, 0.01), counts > 0.01
        delays = np.where(is_seen, lags / counts, self.delays)
        # One more event, at the present width, keeps a member from collapsing onto a single one.
        variances = (np.maximum(squares - counts * delays**2, 0.0) + self.widths**2) / np.maximum(counts, 1)
        widths = np.maximum(_shrunk(np.sqrt(variances), 0.5 / counts), self.log.least_width)
        return replace(self, sizes=_shrunk(counts / exposure, 1 / counts), delays=delays, widths=widths)

    def refitted(self, other: Floats) -> "Kind":
        """A step on the causes, then one on the template."""
        kind = self.moved(other)
        return kind.with_moments(kind.moments(kind.shares(other)))

    def detected(self, other: Floats) -> "Kind":
        """With its causes found afresh, at peaks of the matched filter where one is likelier than none."""
        information = self.sizes / self.widths**2
        width = math.sqrt(self.sizes.sum() / information.sum())
        grid = self.with_causes(np.unique(np.round(self._implied[2] / width * 2)) * width / 2)
        log_odds = math.log(len(self.causes) / self.log.duration * math.sqrt(2 * math.pi / information.sum()))
        kind, pairs = self.with_causes(np.empty(0)), grid.pairs
        for _ in range(DETECTION_PASSES):
            gains = np.log1p(pairs.rates / (other + kind.rates)[pairs.events])
            scores = sums_by(pairs.causes, gains, len(grid.causes)) - self.sizes.sum() + log_odds
            times, scores = grid.causes[scores > 0], scores[scores > 0]
            if not len(times):
                break
            owners, near = ranges(
                *np.searchsorted(times, [times - REACH_WIDTHS * width, times + REACH_WIDTHS * width])
            )
            is_beaten = (scores[near] > scores[owners]) | ((scores[near] == scores[owners]) & (near < owners))
            peaks = times[np.bincount(owners, is_beaten) == 0]
            kind = kind.with_causes(
                np.append(kind.causes, peaks), np.append(kind.factors, np.ones(len(peaks)))
            )
            kind = kind.moved(other)
        return kind


def _shrunk(values: Floats, variances: Floats) -> Floats:
    """Empirical Bayes on the logarithms, which have those sampling variances. Three are too few."""
    if len(values) <= 3:
        return values
    logs, weights = np.log(values), 1 / (variances + np.median(variances))
    mean = np.average(logs, weights=weights)
    between = max(np.average((logs - mean) ** 2 - variances, weights=weights), LEAST_PRIOR_VARIANCE)
    return np.exp(mean + (logs - mean) * between / (between + variances))
