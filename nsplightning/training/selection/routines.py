"""The routine as a candidate: the cycles as factors, times a level, holidays and covariates.

It takes the place of cycles that add, and only if one of those factors improves on them.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from nsplightning.errors import InputError
from nsplightning.events import EventSequence
from nsplightning.events.conditions import Series
from nsplightning.events.units import unit_seconds
from nsplightning.events.zones import wall_clock
from nsplightning.model import Covariate, Routine, Season
from nsplightning.training.selection.concave import CROSS_VALIDATED, Basis
from nsplightning.training.selection.cycles import DAY_SECONDS, zone_of
from nsplightning.training.selection.predictable import FIT_EVENTS, PredictableSearch, Proposals, latest
from nsplightning.training.selection.routine_fit import WEEK, RoutineFit, fit_routine
from nsplightning.training.selection.search import Candidate, Score, Search
from nsplightning.training.selection.triggering import LONGEST_DELAY_GAPS, exponentials

SCALE_RATIO, MOST_SCALES = 4.0, 7  # The level mixes neighbouring scales, so a coarse ladder will do.
LONGEST_SCALE_SHARE = 1 / 3  # of a log's length. A slower level is the steady part.
FEWEST_LOG_EVENTS = 300  # in the usual log, or a level could not tell a drift from one sequence's size
STEP_GAPS, MOST_STEPS = (
    2.5,
    20_000,
)  # A step is this long, unless a log would have more. Each slows forecasts.
PERIOD_PARTS, MOST_PERIOD_PARTS = 48, 96  # of a season: half hours, or at the finest, quarters
ROUND_STEPS_SECONDS = (1, 2, 5, 10, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 14_400, 43_200, 86_400)
MOST_OWN_ROUTINES, FEWEST_OWN_EVENTS = 8, 200  # Only so many common types may have routines of their own.


class FactorSearch(Search[RoutineFit]):
    """Chooses the factors of one routine for all types together."""

    def __init__(self, parts: PredictableSearch, outline: Routine) -> None:
        self.parts, self.windows = parts, latest(parts.splits.train, FIT_EVENTS)
        # A curve that fades to nothing is a rival of the routine, and no part of it.
        self.others = [b for b in parts.chosen if b.part != "cycles" and not b.replaces_background]
        self._bases: dict[int, Any] = {}
        super().__init__(fit_routine(outline, self.windows))

    def refit(self, **changes: Any) -> RoutineFit:
        if "scales" in changes:
            changes["weights"] = np.ones(len(changes["scales"]) + 1)
        return fit_routine(replace(self.chosen.routine, **changes), self.windows)

    def basis(self, fit: RoutineFit) -> Basis:
        """The same one each time, so that its scores are remembered."""
        shapes = replace(fit.routine, weights=np.ones(len(fit.routine.weights))).pieces()  # type: ignore[arg-type]
        return self._bases.setdefault(id(fit), (fit, Basis("routines", shapes, degrees=fit.degrees)))[1]

    def score(self, proposal: RoutineFit) -> Score:
        return self.parts.pooled.score([*self.others, self.basis(proposal)])

    def switch(self, candidate: Candidate) -> bool | None:
        return self.parts.options.switch(candidate.name)


def propose_routine(search: PredictableSearch) -> Proposals:
    conditions = search.splits.conditions
    if not (search.options.level or conditions.holidays or conditions.covariates):
        return
    cycles = [basis for basis in search.chosen if basis.part == "cycles"]
    factors = FactorSearch(search, _outline(search, cycles))
    factors.run(
        [
            Candidate("level", _propose_level, CROSS_VALIDATED),
            Candidate("holidays", _propose_holidays, CROSS_VALIDATED),
            *(
                Candidate(f"covariate {series.name}", partial(_propose_covariate, series), CROSS_VALIDATED)
                for series in conditions.covariates
            ),
        ]
    )
    search.verdicts += [verdict._replace(proposal=[]) for verdict in factors.verdicts]  # for their gains
    routine = factors.chosen.routine
    is_steady_alone = not routine.covariates and not any(season.holidays for season in routine.seasons)
    if is_steady_alone and not routine.scales and len(routine.seasons) < 2:
        return
    bases = _for_each_type(factors, factors.chosen)
    if routine.scales:
        trends = [basis for basis in search.chosen if basis.part == "trends"]
        steady = cycles if is_steady_alone else _for_each_type(factors, factors.refit(scales=()))
        bases[0] = replace(bases[0], fallback=[*trends, *steady])
    yield [*factors.others, *bases]


def _for_each_type(search: FactorSearch, shared: RoutineFit) -> list[Basis]:
    """The shared routine, and where that improves on it, one for each common type that is shrunk to it."""
    types, routine, bases = search.parts.splits.types, shared.routine, [search.basis(shared)]
    counts = Counter(kind for window in search.windows for kind in window.types)
    # Beside excitation, so that a type's bursts do not pass for a level of its own.
    others = [*search.others, exponentials(search.parts, LONGEST_DELAY_GAPS * _mean_gap(search.windows))]
    for kind, count in counts.most_common(MOST_OWN_ROUTINES if len(counts) > 1 else 0):
        if count >= FEWEST_OWN_EVENTS:
            shortest = min(routine.scales, default=0.0) * counts.total() / count / math.sqrt(SCALE_RATIO)
            scales = [scale for scale in routine.scales if scale >= shortest]
            outline = replace(routine, counted=[kind], scales=scales, weights=[1.0] * (len(scales) + 1))
            basis = search.basis(fit_routine(outline, search.windows, shared.coefficients))
            allowed = np.repeat(np.equal(types, kind)[:, None], len(basis.shapes), axis=1)
            richer = [*bases, replace(basis, allowed=allowed)]
            if search.parts.problem.improves([*others, *richer], [*others, *bases]):
                bases = richer
    return bases


def _mean_gap(windows: Sequence[EventSequence]) -> float:
    return sum(window.duration for window in windows) / max(sum(map(len, windows)), 1)


def _outline(search: PredictableSearch, cycles: Sequence[Basis]) -> Routine:
    """A routine with no level, on a grid that resolves the cycles and covariates. Its values are blank."""
    splits, seconds = search.splits, unit_seconds(search.splits.time_unit)
    day, conditions = DAY_SECONDS / seconds if seconds else math.nan, splits.conditions
    periods = {getattr(shape, "period", 0.0) for basis in cycles for shape in basis.shapes}
    days = {period for period in periods if math.isclose(period, day) or math.isclose(period, WEEK * day)}
    wanted = [max(STEP_GAPS * _mean_gap(splits.train), search.scales.longest_past / MOST_STEPS)]
    wanted += [(day if period in days else period) / PERIOD_PARTS for period in periods]
    wanted += [float(np.median(np.diff(series.times))) for series in conditions.covariates]
    wanted += [day] if conditions.holidays else []
    step = max(min(wanted), splits.resolution, search.scales.longest_past / (20 * MOST_STEPS))
    if seconds and 1 <= step * seconds <= DAY_SECONDS:
        steps = np.array(ROUND_STEPS_SECONDS) / seconds
        step = float(max(steps[steps <= step * 1.001].max(), steps[steps >= splits.resolution * 0.999].min()))
    elif periods and step <= min(periods):
        step = min(periods) / math.floor(min(periods) / step)

    def blank(period: float, rows: int) -> Season:
        return Season(period, [[0.0] * int(np.clip(period / step + 1e-6, 1, MOST_PERIOD_PARTS))] * rows)

    seasons = [blank(period, 1) for period in sorted(periods - days)]
    if days:
        seasons.insert(0, blank(day, WEEK if max(days) > 2 * day else 1))
    (zone, unit), first = zone_of(splits), np.array([splits.train[0].start])
    anchor = float((first - wall_clock(first, zone, unit))[0]) % step
    seasons = seasons or [Season(day if conditions.holidays else step, [[0.0]])]
    return Routine(
        "", step, [1.0], (), seasons, gaps=conditions.gaps, anchor=anchor, timezone=zone, unit_seconds=unit
    )


def _propose_level(search: FactorSearch) -> Iterator[RoutineFit]:
    """Dependence that is much slower than the gap between events is the level, and not triggering."""
    windows, longest = search.windows, LONGEST_SCALE_SHARE * search.parts.scales.longest_past
    events = np.median([len(log) for log in {window.place_in_log()[0] for window in windows}])
    shortest = max(LONGEST_DELAY_GAPS * _mean_gap(windows), search.chosen.routine.step)
    is_forced = search.parts.options.switch("level")
    if shortest < longest and (events >= FEWEST_LOG_EVENTS or is_forced):
        count = min(int(math.log(longest / shortest, SCALE_RATIO)) + 1, MOST_SCALES)
        yield search.refit(scales=shortest * SCALE_RATIO ** np.arange(count))
    elif is_forced:
        raise InputError("level is true, and the logs are too short to follow one. Set it to auto or false.")


def _propose_holidays(search: FactorSearch) -> Iterator[RoutineFit]:
    splits, seasons = search.parts.splits, list(search.chosen.routine.seasons)
    if holidays := splits.conditions.holidays:
        day = DAY_SECONDS / (unit_seconds(splits.time_unit) or 1.0)
        if not math.isclose(seasons[0].period, day):
            seasons.insert(0, Season(day, [[0.0]]))
        seasons[0] = replace(seasons[0], holidays=holidays, holiday_logs=seasons[0].logs[0])
        yield search.refit(seasons=seasons)


def _propose_covariate(series: Series, search: FactorSearch) -> Iterator[RoutineFit]:
    """One that does not vary over the training windows can teach nothing."""
    first, last = min(w.start for w in search.windows), max(w.end for w in search.windows)
    rows = zip(series.times, series.times[1:], series.values, strict=False)
    seen = {value for start, end, value in rows if value is not None and start < last and end > first}
    if len(seen) > 1:
        covariate = Covariate(*series, effect={} if isinstance(seen.pop(), str) else 0.0)
        yield search.refit(covariates=[*search.chosen.routine.covariates, covariate])


def propose_steady_routine(search: PredictableSearch) -> Proposals:
    """Triggering may explain all that the level did."""
    if search.has_level:
        yield search.without_level()
