"""A picture of a model's routines: the level along a log, and each season's shape."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nsplightning.events import EventSequence
from nsplightning.events.gaps import Gaps, unrecorded
from nsplightning.events.units import unit_seconds
from nsplightning.model import DNSP, Routine, Season
from nsplightning.model.moments import Past
from nsplightning.numerics.arrays import Floats
from nsplightning.reporting.parts import DAY, WEEKDAYS, draw_rates, label_period
from nsplightning.reporting.style import BLUE, GREY, ORANGE, label, label_time, new_panels, plain_legend
from nsplightning.reporting.words import ToAxis, duration, everyday_unit, singular

FEWEST_BINS, MOST_BINS = 25, 150
FIRST_MONDAY = 4  # A week's rows begin on a Thursday, as 1970 did.


class Course(NamedTuple):
    """Rates of all types in even bins along a log. They are NaN where most of a bin was not recorded.

    Attributes:
        level: The routine's rate, were the seasons and covariates as on average.
    """

    edges: Floats
    observed: Floats
    routine: Floats
    level: Floats
    gaps: Gaps

    def unit(self, model: DNSP) -> tuple[str, float]:
        """An everyday unit of time for these rates, and its length."""
        fifty_events = 50 / max(float(np.nanmean(self.observed)), 1e-300)
        name, length = everyday_unit(max(fifty_events, (self.edges[1] - self.edges[0]) / 3), model.time_unit)
        return singular(name), length


def course_of(model: DNSP, log: EventSequence, gaps: Gaps, kept_share: float) -> Course:
    """A bin holds whole cycles, so that they do not hide the level."""
    cycle = max((period for period in model.periods if period <= log.duration / FEWEST_BINS), default=0.0)
    width = cycle * math.ceil(log.duration / MOST_BINS / cycle) if cycle else log.duration / MOST_BINS
    edges = log.end - width * np.arange(int(log.duration / width + 1e-9), -1, -1)
    recorded = width - unrecorded(gaps, edges)
    recorded[recorded < width / 2] = np.nan
    past, (expected, level) = Past(log.start, log.times, log.types), np.zeros((2, len(recorded)))
    for routine in model.routines:
        times, exposure, levels = routine.along(past, log.end)
        due, made = (
            np.diff(np.interp(edges, times, np.append(0.0, cells.cumsum())))
            for cells in (exposure, exposure * levels)
        )
        expected += made / recorded
        level += routine.mean_shape * made / np.where(np.isfinite(recorded) & (due > 0), due, np.nan)
    factor, observed = _area(model) / kept_share, np.histogram(log.times, edges)[0] / recorded / kept_share
    return Course(edges, observed, factor * expected, factor * level, gaps)


def _area(model: DNSP) -> float:
    return model.region.area if model.region else 1.0


def plot_routine(model: DNSP, course: Course, kept_share: float, to_axis: ToAxis, *, dated: bool) -> Figure:
    shapes: dict[tuple[float, int, int], list[tuple[Routine, Season]]] = defaultdict(list)
    for routine in model.routines:
        for season in routine.seasons:
            if season.periods:
                shapes[season.period, len(season.logs), len(season.logs[0])].append((routine, season))
    figure, (first, *others) = new_panels((11, 2.8 + 2.5 * len(shapes)), 1 + len(shapes))
    _draw_course(first, model, course, to_axis)
    for axes, key in zip(others, sorted(shapes), strict=True):
        _draw_season(axes, model, shapes[key], _area(model) / kept_share, dated=dated)
    return figure


def _draw_course(axes: Axes, model: DNSP, course: Course, to_axis: ToAxis) -> None:
    (per, length), middles = course.unit(model), to_axis((course.edges[1:] + course.edges[:-1]) / 2)
    drawn = {
        "all events": axes.plot(middles, length * course.observed, "o", ms=3, color=GREY)[0],
        "routine": axes.plot(middles, length * course.routine, color=BLUE, linewidth=1)[0],
    }
    if not np.allclose(course.level, course.routine, rtol=0.02, atol=0, equal_nan=True):
        drawn["its level alone"] = axes.plot(middles, length * course.level, color=ORANGE)[0]
    for gap in np.clip(np.reshape(course.gaps, (-1, 2)), course.edges[0], course.edges[-1])[:MOST_BINS]:
        drawn["left out"] = axes.axvspan(*to_axis(gap), color=GREY, alpha=0.4, linewidth=0)  # type: ignore[assignment]
    width = duration(course.edges[1] - course.edges[0], model.time_unit)
    label(axes, f"The routine along the log, in means over {width}", y=f"events per {per}")
    axes.set_ylim(bottom=0)
    plain_legend(axes, drawn)
    label_time(axes, middles, model.time_unit)


def _draw_season(
    axes: Axes, model: DNSP, owners: list[tuple[Routine, Season]], factor: float, *, dated: bool
) -> None:
    """A week of dates begins on Monday. Holidays follow the ordinary days."""
    first, unit = owners[0][1], model.time_unit
    is_daily = dated and math.isclose(first.period * (unit_seconds(unit) or 0.0), DAY)
    is_week, rows = is_daily and len(first.logs) == len(WEEKDAYS), list(range(len(first.logs)))
    if is_week:
        rows = rows[FIRST_MONDAY:] + rows[:FIRST_MONDAY]
    if is_daily and first.holidays:
        rows.append(len(rows))
    rates: dict[str, Floats] = defaultdict(lambda: np.zeros(1))
    for routine, season in owners:
        shape = np.exp(season.table[rows]) / np.exp(season.logs).mean()
        rates[routine.child] = rates[routine.child] + factor * routine.mean * shape.ravel().repeat(2)
    period, size = first.period * len(first.logs), len(rows) * len(first.logs[0])
    edges = np.linspace(0, first.period * len(rows), size + 1).repeat(2)[1:-1]
    title = f"The shape of {duration(period, unit)}, at an average level"
    if is_week or len(rows) > len(first.logs):
        draw_rates(axes, title, edges / first.period, rates, unit, period)
        days = [*(WEEKDAYS if is_week else ["Ordinary day"] * len(first.logs)), "Holiday"][: len(rows)]
        axes.set_xticks(range(len(rows)), days, ha="left")
        axes.set_xlim(0, len(rows))
    else:
        draw_rates(axes, title, edges / everyday_unit(period, unit)[1], rates, unit, period)
        label_period(axes, period, unit, dated=dated)
