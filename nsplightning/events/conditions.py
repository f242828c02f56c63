"""What is known beside a log's events: when it was not recorded, its holidays and its covariates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Series(NamedTuple):
    """A covariate. Each value holds until the next time, so there is one more time than values."""

    name: str
    times: Sequence[float]
    values: Sequence[float | str | None]  # all numbers or all text, and None where one is missing

    def over(self, earlier: "Series") -> "Series":
        """This series, with the other's values wherever it has none."""
        times = np.union1d(self.times, earlier.times)
        new, old = (
            np.array([*series.values, None], object)[np.searchsorted(series.times, times[:-1], "right") - 1]
            for series in (self, earlier)
        )
        values = [before if value is None else value for value, before in zip(new, old, strict=True)]
        return Series(self.name, times.tolist(), values)

    def within(self, start: float, end: float) -> "Series":
        """The values that hold between two times."""
        first = max(int(np.searchsorted(self.times, start, "right")) - 1, 0)
        last = int(np.searchsorted(self.times, end))
        times = np.clip(self.times[first : last + 1], start, end).tolist()
        return Series(self.name, times, list(self.values[first:last]))


class Conditions(NamedTuple):
    """All on the log's own clock."""

    gaps: Sequence[Sequence[float]] = ()  # the start and end of each, in order
    holidays: Sequence[int] = ()  # in days since 1970, on the wall clock
    covariates: Sequence[Series] = ()

    def within(self, start: float, end: float, day: float) -> "Conditions":
        """Those that bear on the events between two times. `day` is the length of one."""
        return Conditions(
            [[float(first), float(last)] for first, last in self.gaps if first < end and last > start],
            [int(holiday) for holiday in self.holidays if start / day - 2 < holiday < end / day + 1],
            [series.within(start, end) for series in self.covariates],
        )


def union_of(*periods: Sequence[Sequence[float]]) -> list[list[float]]:
    """Several lists of starts and ends as one, in order and without overlaps."""
    union: list[list[float]] = []
    for start, end in sorted((float(start), float(end)) for some in periods for start, end in some):
        if union and start <= union[-1][1]:
            union[-1][1] = max(union[-1][1], end)
        else:
            union.append([start, end])
    return union
