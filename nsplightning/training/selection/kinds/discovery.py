"""A greedy search for kinds, by births, splits and deaths that raise an approximate likelihood."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from nsplightning.numerics.arrays import Floats, Integers
from nsplightning.numerics.progress import progress_bar
from nsplightning.training.selection.kinds.baseline import Baseline
from nsplightning.training.selection.kinds.correlograms import Peaks, chance_nats, scan
from nsplightning.training.selection.kinds.templates import Kind, Log

NEAR_EVENTS, NEAR_EVENTS_PER_TYPE = 128, 2  # A member is sought so many events to each side of a cause.
MOST_REACH_SHARE = 1 / 16  # of the log, which must hold a sequence many times over
FEWEST_CAUSES = 4  # Fewer do not show that a sequence recurs.
LEAST_ROUNDS, MOST_ROUNDS = 3, 8  # of finding members and causes in turn, until the members stay
MOST_FAILURES = 12  # births in a row. Seeds come strongest first, so the rest would fail too.
SEED_SLACK_NATS = 6.0  # A pair that falls short of significance by so little may still grow into a kind.
MOST_KINDS = 32  # Each slows the filter.
SHIFT_TEST_LEVEL = 0.05
KIND_NATS = 15.0  # beside its members' costs. The best way to split a true kind gains up to 10 by chance.
FACTOR_STEPS = 60


@dataclass(frozen=True, eq=False)
class Fit:
    """Some kinds beside a baseline.

    Attributes:
        fewest_types: That a kind must have among its members.
    """

    log: Log
    baseline: Baseline
    fewest_types: int
    kinds: Sequence[Kind] = ()

    @cached_property
    def caused(self) -> Floats:
        return sum((kind.rates for kind in self.kinds), np.zeros(len(self.log.times)))

    @cached_property
    def rates(self) -> Floats:
        return self.baseline.rates + self.caused

    def other_than(self, kind: Kind) -> Floats:
        return np.maximum(self.rates - kind.rates, self.baseline.rates)

    @cached_property
    def unexplained(self) -> Floats:
        """By event, the chance that it is routine."""
        return self.baseline.routine_rates / self.rates

    @cached_property
    def log_likelihood(self) -> float:
        priors = sum(kind.log_prior(self.other_than(kind)) for kind in self.kinds)
        return float(np.log(self.rates).sum() - self.baseline.integral + priors)

    @cached_property
    def penalised(self) -> float:
        return self.log_likelihood - sum(member_costs(kind).sum() + KIND_NATS for kind in self.kinds)

    @cached_property
    def reach(self) -> float:
        """How far to each side of an event the rest of its sequence is sought."""
        events = max(NEAR_EVENTS, NEAR_EVENTS_PER_TYPE * self.log.type_count)
        return self.log.duration * min(events / len(self.log.times), MOST_REACH_SHARE)

    def reach_of(self, kind: Kind) -> float:
        """The same round a template's middle. A long one may grow further."""
        return min(max(self.reach, 0.75 * np.ptp(kind.delays)), 2 * MOST_REACH_SHARE * self.log.duration)

    def with_kinds(self, kinds: Sequence[Kind], steps: int = 2) -> "Fit":
        caused = sum((kind.rates for kind in kinds), np.zeros(len(self.log.times)))
        return replace(self, kinds=kinds, baseline=self.baseline.beside(caused, steps))

    def settled(self, changing: Sequence[Kind], *, without: Sequence[Kind] = ()) -> "Fit":
        """With some new or present kinds fitted in turn, and others taken out. A kind may come to nothing."""
        kept = [kind for kind in self.kinds if kind not in changing and kind not in without]
        fit = self.with_kinds([*kept, *changing])
        for done in range(1, MOST_ROUNDS + 1):
            before = sum(len(kind.types) for kind in fit.kinds)
            for kind in fit.kinds[len(kept) :]:
                better = fit._improved(kind)
                fit = fit.with_kinds(
                    [*(other for other in fit.kinds if other is not kind), *filter(None, [better])]
                )
            if done >= LEAST_ROUNDS and sum(len(kind.types) for kind in fit.kinds) == before:
                break
        return fit.with_kinds(fit.kinds, steps=4)

    def _improved(self, kind: Kind) -> Kind | None:
        """Admit members, find the causes afresh, and drop the members that turn out idle."""
        other, middle = self.other_than(kind), (kind.delays.min() + kind.delays.max()) / 2
        core = max(np.ptp(kind.delays), kind.widths.max())
        peaks = scan(
            self.log, self.unexplained, kind.causes + middle, self.reach_of(kind), core, len(kind.types)
        )
        new = np.flatnonzero(peaks.gains > 0)
        kind = kind.with_more(new, peaks.sizes[new], peaks.delays[new] + middle, peaks.widths[new])
        kind = kind.refitted(other).detected(other)
        if len(kind.causes) < FEWEST_CAUSES:
            return None
        kind = kind.refitted(other).refitted(other)
        kind = _without_idle_members(_with_twins_merged(kind, other), other)
        return kind if len(set(kind.types)) >= self.fewest_types else None


def member_costs(kind: Kind) -> Floats:
    """`chance_nats` of each member. A type's lesser memberships are far rarer, and cost twice as much.

    A width unlike the others' has its own odds against it. Or a slow swell of one type would often pass.
    """
    span = 2 * np.maximum(np.abs(kind.delays - np.median(kind.delays)), np.std(kind.delays))
    largest, usual = np.zeros(kind.log.type_count), np.median(kind.widths)
    np.maximum.at(largest, kind.types, kind.sizes)
    costs = chance_nats(kind.log, len(kind.types), span / (3 * usual), kind.sizes * len(kind.causes))
    costs += np.abs(np.log(kind.widths / usual))
    return np.where(kind.sizes < largest[kind.types], 2 * costs, costs)


def _with_twins_merged(kind: Kind, other: Floats) -> Kind:
    """Neighbouring members of one type become one, unless two gain more than a member costs."""
    order = np.lexsort((kind.delays, kind.types))
    for twins in (order[i : i + 2] for i in np.flatnonzero(np.diff(kind.types[order]) == 0)):
        pair = kind.with_members(twins)
        delay = np.average(pair.delays, weights=pair.sizes)
        variance = np.average(pair.widths**2 + (pair.delays - delay) ** 2, weights=pair.sizes)
        sizes, delays, widths = np.array([[pair.sizes.sum()], [delay], [math.sqrt(variance)]])
        single = replace(pair, types=pair.types[:1], sizes=sizes, delays=delays, widths=widths)
        rows, total = kind.log.rows_of(pair.types[0]), other + kind.rates
        merged = np.maximum(total - pair.rates, other) + single.rates
        if np.log(total[rows] / merged[rows]).sum() < member_costs(kind)[twins].max():
            rest = kind.with_members(np.delete(np.arange(len(order)), twins))
            return _with_twins_merged(
                rest.with_more(single.types, single.sizes, single.delays, single.widths), other
            )
    return kind


def _without_idle_members(kind: Kind, other: Floats) -> Kind:
    """Two members of one type may each make the other idle, so only the weaker goes at a time."""
    gains = kind.member_gains(other) - member_costs(kind)
    weakest = np.full(kind.log.type_count, np.inf)
    np.minimum.at(weakest, kind.types, gains)
    return kind.with_members((gains > 0) | (gains > weakest[kind.types]))


def _partners(fit: Fit, anchor: int) -> tuple[Floats, Peaks]:
    """A type's unexplained events, and the other types' peaks round them."""
    rows = fit.log.rows_of(anchor)
    moments = fit.log.times[rows[fit.unexplained[rows] > 0.5]]
    if len(moments) < FEWEST_CAUSES:
        return moments, Peaks(*np.full((4, fit.log.type_count), -np.inf))
    peaks = scan(fit.log, fit.unexplained, moments, fit.reach)
    peaks.gains[anchor] = -np.inf
    return moments, peaks


def _seed(fit: Fit, anchor: int) -> Kind | None:
    """A pair of types at a sharp lag. The anchor may belong to several kinds, but the pair rarely does."""
    moments, peaks = _partners(fit, anchor)
    if peaks.gains.max() < -SEED_SLACK_NATS:
        return None
    partner = int(peaks.gains.argmax())
    delay, width, times = (
        peaks.delays[partner],
        peaks.widths[partner],
        fit.log.times[fit.log.rows_of(partner)],
    )
    first, last = np.searchsorted(times, [moments + delay - 1.5 * width, moments + delay + 1.5 * width])
    causes = moments[last > first]
    if len(causes) < FEWEST_CAUSES:
        return None
    members = np.array([anchor, partner]), np.ones(2), np.array([0.0, delay]), np.full(2, width)
    return Kind(fit.log, *members, causes, np.ones(len(causes)))


def _halves(kind: Kind, other: Floats) -> Iterator[list[Kind]]:
    """Ways to make two kinds of one: by which members fire together and how, and by a cut in time."""
    pairs, shares = kind.pairs, kind.shares(other)
    layouts = pairs.members, 2 * pairs.members + (pairs.residuals > 0)  # The second tells early from late.
    _, parts = max((_two_factors(pairs.causes, columns, shares) for columns in layouts), key=lambda f: f[0])
    yield [_part(kind, shares * part) for part in parts.T]
    # A cut is best where the two sides are even, and far apart.
    order, before = np.sort(kind.delays), np.arange(1, len(kind.delays))
    is_early = kind.delays <= order[(np.diff(order) * before * before[::-1]).argmax()]
    yield [kind.with_members(is_early), kind.with_members(~is_early)]


def _two_factors(rows: Integers, columns: Integers, values: Floats) -> tuple[float, Floats]:
    """Poisson NMF of rank 2: how far a second factor stands above noise, and each entry's share in each."""
    counts = sparse.coo_array((values, (rows, columns))).toarray() + 1e-9
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    by_row, heights, by_column = np.linalg.svd(
        (counts - expected) / np.sqrt(expected + 0.1), full_matrices=False
    )
    loads = 0.1 + np.column_stack([by_row[:, 0] > 0, by_row[:, 0] <= 0])
    profiles = 0.1 + np.array([by_column[0] > 0, by_column[0] <= 0])
    for _ in range(FACTOR_STEPS):
        loads *= (counts / (loads @ profiles + 1e-12)) @ profiles.T / profiles.sum(axis=1)
        profiles *= loads.T @ (counts / (loads @ profiles + 1e-12)) / loads.sum(axis=0)[:, None]
    parts = loads[rows] * profiles.T[columns] + 1e-300
    return heights[0] / np.sqrt(counts.shape).sum(), parts / parts.sum(axis=1, keepdims=True)


def _part(kind: Kind, shares: Floats) -> Kind:
    """The causes and members that hold some of a kind's events."""
    counts = np.bincount(kind.pairs.causes, shares, len(kind.causes))
    is_active = counts >= 0.3 * (counts @ counts) / counts.sum()
    moments = kind.moments(shares)
    moments[0] = is_active.sum()
    part = kind.with_moments(moments).with_causes(kind.causes[is_active])
    return part.with_members(moments[1] >= min(1.0, moments[1].max()))


def _splits(fit: Fit, kind: Kind) -> list[Fit]:
    ways = (
        halves
        for halves in _halves(kind, fit.other_than(kind))
        if min(len(half.types) for half in halves) > 1
    )
    fits = (fit.settled(halves, without=[kind]) for halves in ways)
    return [split for split in fits if len(split.kinds) > len(fit.kinds)]


def _heirs(fit: Fit, kind: Kind) -> list[Kind]:
    """The kinds that might take over one's events: that with the most like members, and like times."""

    def shared_types(other: Kind) -> float:
        return len(set(kind.types) & set(other.types)) / len(set(kind.types) | set(other.types))

    def shared_times(other: Kind) -> float:
        times, theirs = kind.causes + np.median(kind.delays), other.causes + np.median(other.delays)
        after = np.searchsorted(theirs, times)
        return -float(np.median(np.abs(theirs.take([after - 1, after], mode="clip") - times).min(axis=0)))

    others = [other for other in fit.kinds if other is not kind]
    return list(dict.fromkeys(max(others, key=key) for key in (shared_types, shared_times))) if others else []


def _best(fits: Sequence[Fit]) -> Fit:
    return max(fits, key=lambda fit: fit.penalised)


def _with_splits(fit: Fit, kinds: Sequence[Kind] = ()) -> Fit:
    """Of some kinds, or else of all. The halves may split again."""
    unchecked = list(kinds or fit.kinds)
    while unchecked and len(fit.kinds) < MOST_KINDS:
        before, fit = fit, _best([fit, *_splits(fit, unchecked.pop())])
        unchecked += [kind for kind in fit.kinds if kind not in before.kinds]
    return fit


def _with_deaths(fit: Fit) -> Fit:
    """Each kind is tried for once, the smallest first. Its heirs change, so kinds go by their places."""
    waiting = sorted(fit.kinds, key=lambda kind: -kind.sizes.sum() * len(kind.causes))
    while waiting:
        heirs = _heirs(fit, kind := waiting.pop())
        before, fit = fit, _best([fit, fit.settled(heirs, without=[kind])])
        if fit is not before:
            waiting = [
                *(k for k in fit.kinds if k not in before.kinds),
                *(k for k in waiting if k in fit.kinds),
            ]
    return fit


def _ranked_anchors(fit: Fit) -> list[int]:
    """The types, by how clearly enough others follow or precede them. The clearest is last."""
    anchors = progress_bar("Looking for sequences", over=range(fit.log.type_count))
    return np.argsort(
        [np.sort(_partners(fit, a)[1].gains)[1 - fit.fewest_types :].sum() for a in anchors]
    ).tolist()


def is_aligned(kind: Kind) -> bool:
    """Whether some run of members lies closer together than it would if each type had a clock of its own.

    Types with one pattern and random shifts do line up now and then. That raises the likelihood, but is no
    sequence. Of N types, m fall within a share s of the log some C(N, m) · m · s^(m − 1) times.
    """
    log, by_size = kind.log, np.argsort(-kind.sizes)
    delays = np.sort(kind.delays[by_size[np.unique(kind.types[by_size], return_index=True)[1]]])
    for count in range(2, len(delays) + 1):
        span = (delays[count - 1 :] - delays[: 1 - count]).min() + np.median(kind.widths)
        ways = math.log(math.comb(log.type_count, count) * count)
        if ways + (count - 1) * math.log(span / log.duration) < math.log(SHIFT_TEST_LEVEL):
            return True
    return False


def with_births(fit: Fit) -> Fit:
    """An anchor is tried until it gives no further kind."""
    anchors, failures = _ranked_anchors(fit), 0
    with progress_bar("Finding kinds of cause", bar_format="{desc}: {n} so far, in {elapsed}") as bar:
        while anchors and failures < MOST_FAILURES and len(fit.kinds) < MOST_KINDS:
            seed = _seed(fit, anchors[-1])
            born = fit.settled([seed]) if seed else fit
            if (
                len(born.kinds) > len(fit.kinds)
                and born.penalised > fit.penalised
                and is_aligned(born.kinds[-1])
            ):
                fit, failures = _with_splits(born, [born.kinds[-1]]), 0
            else:
                anchors.pop()
                failures += bool(seed)
            bar.update(len(fit.kinds) - bar.n)
    return fit


def _with_count(fit: Fit, count: int) -> Fit:
    """With the deaths or the splits that cost least. If there are not enough, it has no kinds."""
    while len(fit.kinds) > count:
        fit = _best([fit.settled(_heirs(fit, kind), without=[kind]) for kind in fit.kinds])
    while 0 < len(fit.kinds) < count:
        fit = _best([split for kind in fit.kinds for split in _splits(fit, kind)] or [fit.with_kinds([])])
    return fit


def discover(fit: Fit, count: int | None = None) -> Fit:
    """The kinds that the log shows, from those of the fit on. Given a count, it has that many or none."""
    fit = with_births(fit.with_kinds(fit.kinds, steps=10).settled(fit.kinds))
    for move in progress_bar("Sorting out the kinds", over=(_with_splits, _with_deaths) if fit.kinds else ()):
        fit = move(fit.settled(fit.kinds))
    return _with_count(fit, count) if count else fit.with_kinds(list(filter(is_aligned, fit.kinds)))


def faint_kind(fit: Fit) -> Fit:
    """One kind straight from the clearest anchor's correlograms, if enough of them have a peak.

    Where a cause has only two or three events, none is certain, and `discover` undervalues them all.
    """
    moments, peaks = _partners(fit, anchor := _ranked_anchors(fit)[-1])
    partners = np.flatnonzero(peaks.gains > 0)
    if len(partners) + 1 < fit.fewest_types:
        return fit
    member = np.array([anchor]), np.ones(1), np.zeros(1), peaks.widths[partners].min(keepdims=True)
    kind = Kind(fit.log, *member, moments, np.ones(len(moments)))
    kind = kind.with_more(partners, peaks.sizes[partners], peaks.delays[partners], peaks.widths[partners])
    return fit.with_kinds([kind], steps=10) if is_aligned(kind) else fit
