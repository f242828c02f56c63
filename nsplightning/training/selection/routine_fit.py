"""Fitting a routine's shape to the counts in its cells, in turns with the level that it multiplies."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import xlogy

from nsplightning.events import EventSequence
from nsplightning.model import Covariate, Routine, Season
from nsplightning.model.level import MOST_RATIO, Level, ratios_of
from nsplightning.model.moments import Past
from nsplightning.numerics.arrays import Floats, Integers
from nsplightning.training.selection.scales import time_covered
from nsplightning.training.selection.smoothing import Factor, Group, SmoothedRegression

ALTERNATIONS, NEWTON_STEPS, LEVEL_ROUNDS = 3, 4, 30  # More change the likelihood by under a nat.
MOST_TURNS, SETTLED_NATS = 15, 0.05  # Covariates and the level take further turns until one gains so little.
COARSE_KNOTS = 12  # in a day, for how a weekday or a holiday differs from its kind of day
SPARE_EVENTS = (
    2.0  # A cell's count is cut to this plus MOST_RATIO times its mean, so no incident shapes a day.
)
WEEK = 7
SLOPE_STEP = 1e-3  # of a coefficient, for a finite difference


class RoutineFit(NamedTuple):
    routine: Routine
    coefficients: Floats
    degrees: float  # the effective number of coefficients


class Cells:
    """The cells of a level that some windows cover, log by log, with the events that it counts in each."""

    def __init__(self, level: Level, windows: Sequence[EventSequence]) -> None:
        logs: dict[EventSequence, list[EventSequence]] = {}
        for window in windows:
            logs.setdefault(window.place_in_log()[0], []).append(window)
        self.logs, columns = list[tuple[EventSequence, Integers]](), []
        for log, parts in logs.items():
            first, last = level.cells(np.array([min(w.start for w in parts), max(w.end for w in parts)]))
            edges = level.starts(np.arange(first, last + 2))
            times = np.concatenate([w.times[level.is_counted(w.times, w.types)] for w in parts])
            counts = np.bincount(level.cells(times) - first, minlength=last + 1 - first)
            durations = np.diff(time_covered(parts, edges))
            covered = np.flatnonzero(durations > 1e-6 * level.step)
            self.logs.append((log, first + covered))
            columns.append((counts[covered], durations[covered]))
        self.counts, self.durations = map(np.concatenate, zip(*columns, strict=True))
        self.middles = level.middles(np.concatenate([cells for _, cells in self.logs]))

    def ratios(self, level: Level) -> Floats:
        """By weight of a routine and cell, what multiplies the shape."""
        parts = []
        for log, cells in self.logs:
            track = level.track(Past(log.start, log.times, log.types), int(cells.max(initial=0)))
            columns = cells - track.opening.cell
            parts.append(ratios_of(track.seen[:-1, columns], track.due[:-1, columns]))
        return np.vstack([np.ones(len(self.counts)), np.hstack(parts)])


class CellCounts(NamedTuple):
    """What a regression needs of `Cells`."""

    counts: Floats
    durations: Floats
    middles: tuple[Floats, Floats]


class ShapeRegression(SmoothedRegression):
    """Of the counts in some cells on a routine's seasons and covariates."""

    def __init__(self, outline: Routine, cells: Cells | CellCounts, centre: Floats | None = None) -> None:
        self.outline, self.parts = outline, [_season_part(season, cells) for season in outline.seasons]
        self.parts += [_covariate_part(covariate, cells) for covariate in outline.covariates]
        super().__init__([factor for factor, _ in self.parts], len(cells.counts), centre)

    def routine(self) -> Routine:
        """The outline, with the factors that the coefficients give."""
        (intercept,), *tables = self.tables()
        factors = [build(table) for (_, build), table in zip(self.parts, tables, strict=True)]
        first, *seasons = factors[: len(self.outline.seasons)]
        seasons = [first.scaled(np.exp(intercept)), *seasons]
        return replace(self.outline, seasons=seasons, covariates=factors[len(seasons) :])


def fit_routine(
    outline: Routine, windows: Sequence[EventSequence], centre: Floats | None = None
) -> RoutineFit:
    """A routine with the outline's grid, scales and factors, whatever values those have there.

    Args:
        centre: The coefficients of a fit with the same factors, to which this one is shrunk.
    """
    cells, weights = Cells(outline.memory, windows), np.full(len(outline.weights), 1 / len(outline.weights))
    regression = ShapeRegression(outline, cells, centre)
    counts, level = cells.counts.astype(float), np.ones(len(cells.counts))

    def normalised() -> Routine:
        """The shape expects the events that came, so that the level is 1 on average."""
        regression.coefficients[0] += np.log((counts.sum() + 0.5) / (regression.rates() @ cells.durations))
        return replace(regression.routine(), weights=weights.tolist())

    normalised()
    for turn in range(1, MOST_TURNS + 1):
        for _ in range(NEWTON_STEPS if turn <= ALTERNATIONS else 0):
            regression.step(counts, level * cells.durations)
        gain = _step_with_level(regression, cells, counts, weights) if outline.scales else 0.0
        routine, means = normalised(), regression.rates() * cells.durations
        ratios = cells.ratios(routine.memory)
        for _ in range(LEVEL_ROUNDS):
            weights *= (ratios @ (counts / (weights @ ratios)) + 1e-9) / (ratios @ means)
        level = weights @ ratios
        counts = np.minimum(cells.counts, SPARE_EVENTS + MOST_RATIO * means * level)
        if turn >= ALTERNATIONS and gain < SETTLED_NATS:
            break
    return RoutineFit(normalised(), regression.coefficients, regression.degrees)


def _step_with_level(regression: ShapeRegression, cells: Cells, counts: Floats, weights: Floats) -> float:
    """Fisher scoring for the numeric covariates, in which the level answers to them as it does in the model.

    With the level held, one that changes slowly keeps whatever drift of the level it first took for its own.
    Return the expected gain in log-likelihood.
    """
    widths = [sum(group.effects.shape[1] for group in factor.groups) for factor, _ in regression.parts]
    lasts = np.cumsum(widths)[len(regression.outline.seasons) :]  # The intercept comes first.
    free = lasts[[not covariate.is_categorical for covariate in regression.outline.covariates]]
    if not len(free):
        return 0.0

    def log_means(moved: int | None = None) -> Floats:
        usual = regression.coefficients
        regression.coefficients = usual + SLOPE_STEP * (np.arange(len(usual)) == moved)
        means = regression.rates() * (weights @ cells.ratios(regression.routine().memory))
        regression.coefficients = usual
        return np.log(means * cells.durations)

    logs = log_means()
    slopes, means = np.array([log_means(column) - logs for column in free]) / SLOPE_STEP, np.exp(logs)
    precisions = regression.precisions[regression.group] * regression.weights
    stiffness = (regression.contrasts.T**2 @ precisions)[free]
    gradient = slopes @ (counts - means) - stiffness * (regression.coefficients - regression.centre)[free]
    information = (slopes * means) @ slopes.T + np.diag(stiffness)
    change = np.linalg.solve(information, gradient)
    regression.coefficients[free] += change
    return float(change @ gradient) / 2


Part = tuple[Factor, Callable[[Floats], Any]]
"""A factor of the regression, and what makes a factor of the routine from its table."""


def _lookup(entries: Integers, size: int, values: Floats | float = 1.0) -> sparse.csr_array:
    rows = np.arange(len(entries))
    return sparse.csr_array((np.broadcast_to(values, len(rows)), (rows, entries)), shape=(len(rows), size))


def _hats(parts: int) -> Floats:
    """By part of a period and coarse knot, the weights of a closed line through the knots."""
    knots = min(COARSE_KNOTS, parts)
    middles, places = (np.arange(parts) + 0.5) / parts, (np.arange(knots) + 0.5) / knots
    return np.column_stack([np.interp(middles, places, hat, period=1.0) for hat in np.eye(knots)])


def _season_part(season: Season, cells: Cells | CellCounts) -> Part:
    """One curve; for a week, another for days off, and what each day and the holidays add to theirs."""
    (size, parts), (rows, columns) = season.table.shape, season.positions(cells.middles[1])
    groups, is_holiday = [Group.cyclic(np.tile(np.eye(parts), (size, 1)))], np.arange(size) == size - 1
    days = np.eye(size, size - 1)
    if len(season.logs) == WEEK:
        is_off = _days_off(rows, columns * min(parts, 6) // parts, cells)
        days[-1] = is_off / is_off.sum()
        groups.append(Group.cyclic(np.kron(np.append(is_off, 1.0)[:, None], np.eye(parts))))
        groups.append(Group.independent(np.kron(days, np.ones((parts, 1)))))
        if parts > 1:
            groups.append(Group.cyclic(np.kron(days, _hats(parts)), curves=WEEK))
    if season.holidays:
        groups.append(Group.independent(np.repeat(is_holiday, parts)[:, None].astype(float)))
        groups.append(Group.cyclic(np.kron(is_holiday[:, None], _hats(parts))))

    def build(table: Floats) -> Season:
        *logs, holiday_logs = table.reshape(size, parts).tolist()
        return replace(season, logs=logs, holiday_logs=holiday_logs if season.holidays else ())

    return Factor(_lookup(rows * parts + columns, size * parts), groups), build


def _days_off(days: Integers, quarters: Integers, cells: Cells | CellCounts) -> Floats:
    """By day of the week, 1 for the run of one to three that differs most from the rest in any way."""
    counts, durations = np.zeros((2, WEEK + 1, quarters.max() + 1))
    np.add.at(counts, (days, quarters), cells.counts)
    np.add.at(durations, (days, quarters), cells.durations)

    def log_likelihood(is_off: Floats) -> float:
        seen, due = (np.array([is_off, 1 - is_off]) @ table[:WEEK] for table in (counts, durations))
        return float(xlogy(seen, seen / np.maximum(due, 1e-300)).sum())

    runs = (
        np.roll(np.arange(WEEK) < length, first).astype(float)
        for length in (1, 2, 3)
        for first in range(WEEK)
    )
    return max(runs, key=log_likelihood)


def _covariate_part(covariate: Covariate, cells: Cells | CellCounts) -> Part:
    """Its logarithm averages to 0 over the cells, so that a missing value counts as a usual one."""
    rows = covariate.rows(cells.middles[0])
    values = np.array([*covariate.values, None], object)[rows]
    is_known = np.not_equal(values, None)  # type: ignore[call-overload]
    if covariate.is_categorical:
        names, codes = np.unique(values[is_known].astype(str), return_inverse=True)
        entries = np.zeros(len(rows), int)
        entries[is_known] = codes
        effects = np.eye(len(names)) - np.bincount(codes) / len(codes)
        factor = Factor(_lookup(entries, len(names), is_known * 1.0), [Group.independent(effects)])
        return factor, lambda table: replace(covariate, effect=dict(zip(names.tolist(), table, strict=True)))
    known = values[is_known].astype(float)
    centre, unit, bounds = float(known.mean()), float(known.std()) or 1.0, (known.min(), known.max())
    scores = np.nan_to_num((values.astype(float) - centre) / unit)
    factor = Factor(_lookup(np.zeros(len(rows), int), 1, scores), [Group.independent(np.eye(1))])
    return factor, lambda table: replace(covariate, effect=table[0] / unit, centre=centre, bounds=bounds)
