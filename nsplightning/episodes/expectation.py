"""The counts that a log's routine expects, fitted so that no episode bends them.

A model's own routine will not do: its level follows a storm within hours, and it may have left the storm to
triggering or to hidden causes. So only the model's periods, holidays and covariates are taken from it.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from nsplightning.episodes.counts import DAY_SECONDS, Binning, Counts
from nsplightning.episodes.scores import dispersion_of
from nsplightning.events.units import unit_seconds
from nsplightning.model import DNSP, Covariate, Routine, Season
from nsplightning.numerics.arrays import Floats, Integers
from nsplightning.training.selection.routine_fit import WEEK, CellCounts, ShapeRegression

MOST_PARTS = 48  # of a period: the half hours of a day
LEVEL_REACH_BLOCKS = 7  # The level is of a week on either side, so an episode of days does not move it.
LEVEL_CLIP_SHARE = 0.25  # A block counts as at most this far from its neighbours' median, beyond chance.
PLAIN_STEPS, CLIPPED_STEPS = 5, 4  # of Newton's method. The plain ones learn what recurs, however sharp.
CLIP_DEVIATIONS = 3.0
DETAIL_ERRORS, FEWEST_SLOT_CELLS = 2.5, 3


def outline_of(model: DNSP, binning: Binning, timezone: str | None, longest_period: float) -> Routine:
    """A blank routine: a day and a week if the unit is known, and the model's other periods and factors."""
    seconds, step = unit_seconds(model.time_unit), binning.step
    day = DAY_SECONDS / seconds if seconds else math.nan

    def blank(period: float, rows: int = 1) -> Season:
        return Season(period, [[0.0] * int(np.clip(period / step + 1e-6, 1, MOST_PARTS))] * rows)

    seasons, routines = [], model.routines
    if 0.999 * step <= day <= longest_period:
        days = blank(day, WEEK if WEEK * day <= longest_period else 1)
        holidays = sorted({day for routine in routines for own in routine.seasons for day in own.holidays})
        seasons.append(replace(days, holidays=holidays, holiday_logs=days.logs[0] if holidays else ()))
    for period in model.periods:
        if 2 * step <= period <= longest_period and not np.isclose(period, [day, WEEK * day]).any():
            seasons.append(blank(period))
    outline = Routine(
        "all", step, [1.0], (), seasons or [blank(step)], model.covariates, anchor=binning.anchor
    )
    return outline.on_wall_clock(timezone if seconds else None, seconds or 1.0)


def robust_level(observed: Floats, expected: Floats) -> Floats:
    """The ratio of the sums along the last axis, with each block clipped to near the median ratio."""
    ratios = observed / np.maximum(expected, 1e-300)
    order = np.argsort(ratios, axis=-1)
    weights = np.take_along_axis(expected, order, axis=-1).cumsum(axis=-1)
    middle = (weights < weights[..., -1:] / 2).sum(axis=-1, keepdims=True)
    usual = expected * np.take_along_axis(np.take_along_axis(ratios, order, axis=-1), middle, axis=-1)
    room = LEVEL_CLIP_SHARE * usual + 2 * np.sqrt(usual) + 1
    return (np.clip(observed, usual - room, usual + room).sum(axis=-1) + 1) / (expected.sum(axis=-1) + 1)


def _levels(observed: Floats, expected: Floats, block: int) -> Floats:
    """By cell, from the blocks on either side."""
    starts = np.arange(0, len(observed), block)
    sums = (np.pad(np.add.reduceat(column, starts), LEVEL_REACH_BLOCKS) for column in (observed, expected))
    levels = robust_level(*(sliding_window_view(own, 2 * LEVEL_REACH_BLOCKS + 1) for own in sums))
    return np.interp(np.arange(len(observed)), starts + (block - 1) / 2, levels)


def _varies(covariate: Covariate, times: Floats) -> bool:
    values = (*covariate.values, None)
    return len({values[row] for row in np.unique(covariate.rows(times))} - {None}) > 1


def _details(slots: Integers, observed: Floats, means: Floats, size: int) -> Floats:
    """By slot of a season, a factor for what recurs there and is too sharp for the smooth fit.

    A slot gets one only if it is off by several standard errors, which its own scatter sets. So a job that
    runs each Monday at nine is routine, and one storm on a Monday is not.
    """
    seen, due = (np.bincount(slots, column, size) for column in (observed, means))
    ratios, cells = (seen + 0.5) / (due + 0.5), np.bincount(slots, means > 0, size)
    scatter = (
        np.bincount(slots, (observed - ratios[slots] * means) ** 2, size) * cells / np.maximum(cells - 1, 1)
    )
    squares = (seen - due) ** 2 / np.maximum(np.maximum(scatter, due), 1.0)
    trust = np.where(
        cells >= FEWEST_SLOT_CELLS, 1 - DETAIL_ERRORS**2 / np.maximum(squares, DETAIL_ERRORS**2), 0.0
    )
    return 1 + trust * (ratios - 1)


def fit_expectation(outline: Routine, counts: Counts, block: int) -> tuple[Routine, Floats]:
    """The routine's shape, and the events that it expects in each whole cell at the level there."""
    middles, durations = outline.memory.middles(counts.cells), counts.recorded * outline.step
    covariates = [covariate for covariate in outline.covariates if _varies(covariate, middles[0])]
    observed = np.where(counts.recorded > 0, counts.observed, 0.0)
    clipped = np.minimum(observed, 2 + 3 * np.quantile(observed, 0.99))
    cells = CellCounts(clipped, durations, middles)
    regression = ShapeRegression(replace(outline, covariates=covariates), cells)
    regression.coefficients[0] = np.log((clipped.sum() + 0.5) / durations.sum())
    levels, season = np.ones(len(observed)), outline.seasons[0]
    slots, details = (
        np.ravel_multi_index(season.positions(middles[1]), season.table.shape),
        np.ones(season.table.size),
    )
    for step in range(PLAIN_STEPS + CLIPPED_STEPS):
        regression.step(clipped, levels * durations)
        shape = regression.rates() * durations
        levels = _levels(observed, shape, block)
        if step >= PLAIN_STEPS - 1:
            details = _details(slots, clipped, shape * levels, season.table.size)
            means = shape * levels * details[slots]
            room = 1 + CLIP_DEVIATIONS * np.sqrt(means + dispersion_of(observed, means) * means**2)
            clipped = np.clip(observed, means - room, means + room)
    routine = regression.routine()
    *logs, holiday_logs = (routine.seasons[0].table + np.log(details).reshape(season.table.shape)).tolist()
    season = replace(routine.seasons[0], logs=logs, holiday_logs=holiday_logs if season.holidays else ())
    expected = regression.rates() * details[slots] * outline.step * levels
    return replace(routine, seasons=[season, *routine.seasons[1:]]), expected
