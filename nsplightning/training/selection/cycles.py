"""Cycles as a candidate: those of the calendar, and any period that the periodogram shows."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import median_filter
from scipy.optimize import minimize_scalar

from nsplightning.errors import InputError
from nsplightning.events import EventSequence, Splits
from nsplightning.events.units import unit_seconds
from nsplightning.model import Cycle
from nsplightning.training.selection.concave import BEST_OF_MANY, Basis
from nsplightning.training.selection.predictable import FIT_EVENTS, PredictableSearch, Proposals, latest
from nsplightning.training.selection.scales import time_covered
from nsplightning.training.selection.triggering import exponentials

DAY_SECONDS, YEAR_SECONDS = 86_400.0, 31_557_600.0
DAY_KNOTS, YEAR_KNOTS, STEP_KNOTS = (4, 8, 24, 48, 96), (4, 12), 48
FEWEST_PERIODS = 3  # With fewer, a cycle cannot be told from a drift.
BURST_GAPS = 30  # Excitation over so many mean gaps stands beside a cycle, so that no burst passes for one.
MOST_BINS, PADDING = 2**18, 4  # of the periodogram
ROUNDED_COHERENCE = 0.98  # The mean phase vector is 1 where every event falls on a multiple of the period.
PEAK_EXCESS_NATS = 4.0  # Noise has a peak so far above its usual highest in about one log of fifty.


def propose_cycles(search: PredictableSearch) -> Proposals:
    """Periods are judged one by one, with all types as one. Types share a shape unless theirs differ."""
    data, chosen, is_forced = search.scales, search.chosen, search.options.cycles != "auto"
    controls = [*chosen, exponentials(search, min(BURST_GAPS * float(data.gaps.mean()), data.longest_past))]
    named = search.options.cycles if isinstance(search.options.cycles, list) else []
    cycles = list[Basis]()
    for name, period in [("other", period) for period in named] or _periods(search):
        rival = [*controls, *cycles]
        basis = _finest(search, rival, name, period)
        if (
            named
            or (is_forced and not cycles)
            or search.pooled.improves([*rival, basis], rival, BEST_OF_MANY)
        ):
            cycles.append(basis)
    if is_forced and not cycles:
        raise InputError(
            "cycles is true, and the data shows no period that it holds three times. Name the periods in "
            "the data's unit, as in --model.cycles=[24], or name that unit with --data.time_unit."
        )
    separate = [*chosen, *cycles]
    if cycles and len(search.splits.types) > 1:
        shared = [*chosen, Basis("cycles", search.pooled_fit(separate).cycles, pooled_from=separate)]
        yield separate if search.problem.improves(separate, shared) else shared
    elif cycles:
        yield separate


def _periods(search: PredictableSearch) -> list[tuple[str, float]]:
    """By name, the periods that the data holds a few times over."""
    splits, periods, harmonics = search.splits, [], []
    if seconds := unit_seconds(splits.time_unit or ""):
        periods = [("day", DAY_SECONDS / seconds), ("year", YEAR_SECONDS / seconds)]
        harmonics = [YEAR_SECONDS / seconds, *(7 * DAY_SECONDS / seconds / np.arange(1, 43))]
    shortest = max(8 * splits.resolution, float(np.median(search.scales.gaps)))
    peak = strongest_period(latest([*splits.train, *splits.val], FIT_EVENTS), shortest)
    if peak and not np.isclose(peak, harmonics, rtol=0.02).any():
        periods.insert(0, ("other", peak))
    return [(name, period) for name, period in periods if splits.resolution <= period <= _longest(splits)]


def _longest(splits: Splits) -> float:
    """The longest period that the training windows hold often enough."""
    span = max(window.end for window in splits.train) - min(window.start for window in splits.train)
    return min(span, sum(window.duration for window in splits.train)) / FEWEST_PERIODS


def zone_of(splits: Splits) -> tuple[str | None, float]:
    """A `Cycle`'s last two arguments. Dates that were read as days name their zone in the record alone."""
    if splits.train[0].timezone or not (name := splits.record.get("clock", {}).get("timezone")):
        return splits.train[0].timezone, 1.0
    return name, unit_seconds(splits.time_unit) or 1.0


def _finest(search: PredictableSearch, others: list[Basis], name: str, period: float) -> Basis:
    """The best cycle of a period, or of a week of them."""
    zone = zone_of(search.splits)

    def basis(knots: int, groups: Sequence[ArrayLike]) -> Basis:
        """Hats over a period, or one level. A group says which of some consecutive periods share them."""
        hats, whole = np.eye(knots) if knots > 1 else np.ones((1, STEP_KNOTS)), period * np.size(groups[0])
        return Basis("cycles", [Cycle("", whole, np.kron(g, hat), *zone) for g in groups for hat in hats])  # type: ignore[arg-type]

    def best(sizes: Sequence[int], groups: Sequence[ArrayLike]) -> Basis:
        return search.pooled.best(others, (basis(knots, groups) for knots in sizes), patience=2)

    if name == "year":
        return best(YEAR_KNOTS, [[True]])
    sizes = [knots for knots in DAY_KNOTS if period / knots >= search.splits.resolution]
    layouts = [best(sizes or [1], [[True]])]
    for multiple in (7,) if name == "day" else (2, 3, 7):
        if multiple * period <= _longest(search.splits):
            if multiple == 7:
                busy = _busy_days(search.blocks, period, zone)
                layouts.append(best([1, *sizes], [busy, ~busy]))
            layouts.append(best([1, *sizes[:3]], list(np.eye(multiple))))
    return search.pooled.best(others, layouts, patience=len(layouts))


def _busy_days(blocks: Sequence[EventSequence], day: float, zone: tuple[str | None, float]) -> np.ndarray:
    """Which days of the week are the busy ones: the split of their counts with the least spread."""
    times, days = np.concatenate([block.times for block in blocks]), np.repeat(np.eye(7), 24, axis=1)
    counts = np.sqrt([Cycle("", 7 * day, hours, *zone).at(times).sum() for hours in days])
    order = np.sort(counts)
    cut = min(range(1, 7), key=lambda i: order[:i].var() * i + order[i:].var() * (7 - i))
    return np.argsort(np.argsort(counts)) >= cut


def strongest_period(windows: Sequence[EventSequence], shortest: float) -> float | None:
    """The highest peak of the periodogram among those that stand clear of their neighbourhood.

    Clustering raises whole bands of frequencies, and a cycle only one. A step to which the times were
    rounded is no cycle, however well it would predict them.
    """
    start, end = min(w.start for w in windows), max(w.end for w in windows)
    times, span = np.concatenate([w.times for w in windows]) - start, end - start
    bins = int(np.clip(4 * len(times), 256, MOST_BINS))
    edges = np.linspace(0, span, bins + 1)
    covered = time_covered(windows, edges + start)
    residuals = np.histogram(times, edges)[0] - len(times) * np.diff(covered) / covered[-1]
    power = np.abs(np.fft.rfft(residuals, PADDING * bins)) ** 2
    usual = np.repeat(median_filter(power[::PADDING], 41, mode="mirror"), PADDING)[: len(power)] / np.log(2)
    clear = power > np.maximum(usual, len(times)) * 1.5 * (np.log(bins) + PEAK_EXCESS_NATS)
    clear[: FEWEST_PERIODS * PADDING] = clear[int(PADDING * span / shortest) :] = False
    if not clear.any():
        return None
    peak = int(np.argmax(power * clear)) / PADDING
    best = minimize_scalar(
        lambda turns: -abs(np.exp(2j * np.pi * turns * times / span).mean()), bounds=(peak - 0.3, peak + 0.3)
    )
    if -best.fun > ROUNDED_COHERENCE:
        return None
    # Real periods are often round. One that drifts by a fiftieth of a turn over the data does as well.
    rounded = (float(f"{span / best.x:.{digits}g}") for digits in range(1, 17))
    return next(period for period in rounded if abs(span / period - best.x) < 0.02)
