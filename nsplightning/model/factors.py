"""The factors of a routine's shape: what the clock, the calendar and covariates multiply its rate by."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from nsplightning.errors import InputError
from nsplightning.events.conditions import Conditions, Series
from nsplightning.model.checks import each_number, finite, node_name, number, set_fields
from nsplightning.model.kernels import Floats

FEWEST_ROWS_TO_PERSIST = 30  # Fewer values of a covariate do not show how slowly it changes.


@dataclass(frozen=True)
class Season:
    """A factor that repeats on the wall clock, and is constant within equal parts of a period.

    Args:
        logs: The factor's logarithm in each part. Periods take the rows in turn, the first from time 0, so
            seven rows of a day make a week that begins on Thursday.
        holidays: The periods, counted from time 0, that take the row `holiday_logs` instead.
    """

    period: float
    logs: Sequence[Sequence[float]] = field(hash=False)
    holidays: Sequence[int] = field(default=(), hash=False)
    holiday_logs: Sequence[float] = field(default=(), hash=False)

    def __post_init__(self) -> None:
        rows = tuple(
            finite("The logs of a season", row) for row in finite("A season", self.logs, nested=True)
        )
        set_fields(self, period=number("The period of a season", self.period, 0), logs=rows)
        set_fields(self, holidays=tuple(map(int, finite("The holidays of a season", self.holidays))))
        set_fields(self, holiday_logs=finite("The holiday_logs of a season", self.holiday_logs))
        lengths = {
            len(row) for row in (*rows, self.holiday_logs if self.holidays else rows[0] if rows else ())
        }
        if len(lengths) > 1 or 0 in lengths:
            raise InputError(
                "A season's rows of logs are empty or differ in length. Give each as many numbers."
            )

    @cached_property
    def table(self) -> Floats:
        """The rows, and last, that of holidays."""
        return np.array([*self.logs, self.holiday_logs or self.logs[0]])

    @property
    def periods(self) -> list[float]:
        """The lengths after which it repeats: that of a row that varies, and that of several rows."""
        periods = [self.period] if len(self.logs[0]) > 1 else []
        return [*periods, self.period * len(self.logs)] if len(self.logs) > 1 else periods

    def positions(self, wall: Floats) -> tuple[Any, Any]:
        """Each time's row and column of the table."""
        periods, phase = np.divmod(wall / self.period, 1.0)
        rows = np.where(np.isin(periods, self.holidays), len(self.logs), periods.astype(int) % len(self.logs))
        return rows, np.minimum(phase * self.table.shape[1], self.table.shape[1] - 1).astype(int)

    def log_at(self, time: Floats, wall: Floats) -> Floats:
        return self.table[self.positions(wall)]

    def scaled(self, factor: float) -> Self:
        logs, holiday_logs = (
            np.add(logs, np.log(factor)).tolist() for logs in (self.logs, self.holiday_logs)
        )
        return replace(self, logs=logs, holiday_logs=holiday_logs)

    def in_unit(self, length: float) -> Self:
        return replace(self, period=self.period / length)

    def given(self, conditions: Conditions) -> Self:
        """A season that has learned what holidays are like takes further ones."""
        return (
            replace(self, holidays=sorted({*self.holidays, *conditions.holidays})) if self.holidays else self
        )


@dataclass(frozen=True)
class Covariate:
    """A factor from a series of numbers or categories. Where no value is known, it is 1, as on average.

    After the series ends, it fades from its last value to that, as slowly as its values have changed.

    Args:
        times: Rising. Each value holds until the next time, so there is one more time than values.
        values: Numbers or text, and None where one is missing.
        effect: For categories, each one's logarithm of the factor. For numbers, that for each unit above
            `centre`.
        bounds: For numbers, the least and the most that were learned from. Others count as those.
    """

    name: str
    times: Sequence[float] = field(hash=False)
    values: Sequence[float | str | None] = field(hash=False)
    effect: float | Mapping[str, float] = field(hash=False)
    centre: float = 0.0
    bounds: Sequence[float] | None = field(default=None, hash=False)

    def __post_init__(self) -> None:
        what = f"of the covariate {node_name(self.name)!r}"
        times = finite(f"The times {what}", self.times)
        if not isinstance(self.values, list | tuple | np.ndarray) or len(times) != len(self.values) + 1:
            raise InputError(f"The values {what} do not match its times. Give one time more than values.")
        if (np.diff(times) <= 0).any():
            raise InputError(f"The times {what} do not rise. Sort them, and remove any that repeat.")

        def checked(value: Any) -> float | str:
            return str(value) if self.is_categorical else number(f"A value {what}", value)

        set_fields(
            self,
            times=times,
            values=tuple(None if value is None else checked(value) for value in self.values),
            effect=each_number(lambda effect: number(f"The effect {what}", effect), self.effect),
            centre=number(f"The centre {what}", self.centre),
            bounds=None if self.bounds is None else finite(f"The bounds {what}", self.bounds),
        )

    @property
    def is_categorical(self) -> bool:
        return isinstance(self.effect, Mapping)

    @cached_property
    def _logs(self) -> Floats:
        """By row, and last, where there is none."""
        if isinstance(self.effect, Mapping):
            effects: Mapping[Any, float] = self.effect
            return np.array([effects.get(value, 0.0) for value in (*self.values, None)])
        values, limits = np.array([*self.values, None], float), self.bounds or (-np.inf, np.inf)
        return np.nan_to_num(self.effect * (np.clip(values, limits[0], limits[-1]) - self.centre))

    @cached_property
    def _times(self) -> Floats:
        return np.array(self.times)

    def rows(self, time: Floats) -> Any:
        """The position of the value that holds at each time. Outside the series, it is one past the last."""
        return (np.searchsorted(self._times, time, side="right") - 1) % len(self.times)

    def log_at(self, time: Floats, wall: Floats) -> Floats:
        rows_ahead = np.maximum(time - self._times[-1], 0.0) / self._spacing
        fading = self._logs[max(len(self.values) - 1, 0)] * self._persistence ** (np.floor(rows_ahead) + 1)
        return np.where(time >= self._times[-1], fading, self._logs[self.rows(time)])

    @cached_property
    def _spacing(self) -> float:
        return float(np.median(np.diff(self._times))) if self.values else 1.0

    @cached_property
    def _persistence(self) -> float:
        """The share of a row's logarithm that is left in the next, as in an autoregression."""
        logs = self._logs[:-1]
        if len(logs) < FEWEST_ROWS_TO_PERSIST or not logs.any():
            return 0.0
        return max(float(logs[1:] @ logs[:-1] / (logs @ logs)), 0.0)

    def covers(self, start: float, end: float) -> bool:
        """Whether it has a value all the way."""
        first, last = np.searchsorted(self._times, [start, end - 1e-9 * (end - start)], side="right") - 1
        return first >= 0 and last < len(self.values) and None not in self.values[first : last + 1]

    def in_unit(self, length: float) -> Self:
        return replace(self, times=self._times / length)  # type: ignore[arg-type]

    def given(self, conditions: Conditions) -> Self:
        """With the values of the series of its name, wherever that has any."""
        for series in conditions.covariates:
            if series.name == self.name:
                _, times, values = series.over(Series(self.name, self.times, self.values))
                return replace(self, times=times, values=values)
        return self
