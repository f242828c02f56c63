"""What tables are made of: scores and paired differences over seeds, and "not run" for what is missing."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from tabulate import tabulate

from benchmarks.study.jobs import NotRun
from nsplightning.analyses.scores import outcome
from nsplightning.evaluation.diagnostics import Interval, paired_interval
from nsplightning.evaluation.metrics import score
from nsplightning.reporting.words import number

NOT_RUN = "not run"
Seeds: TypeAlias = Mapping[int, pd.DataFrame] | pd.DataFrame
"""Predictions by seed, or those of a method that draws no random numbers."""


def table(headers: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    return tabulate(rows, headers, "github", disable_numparse=True)


def cell(make: Callable[..., object], *arguments: Any) -> str:
    try:
        return str(make(*arguments))
    except NotRun:
        return NOT_RUN


def row(label: str, width: int, make: Callable[..., Sequence[object]], *arguments: Any) -> list[str]:
    """A label, and so many cells that all come from one job."""
    try:
        return [label, *map(str, make(*arguments))]
    except NotRun:
        return [label, NOT_RUN, *[""] * (width - 1)]


def _spread(values: Sequence[float], metric: str) -> str:
    """The standard deviation over seeds. One has none, and unless there are three, their number is shown."""
    if len(values) == 1:
        return ""
    deviation = float(np.std(values, ddof=1))
    shown = number(deviation, 2) if metric == "rmse" else f"{deviation:.4f}"
    return f" ±{shown}" + f" ({len(values)} seeds)" * (len(values) != 3)


def mean_score(predictions: Seeds, metric: str = "log_likelihood") -> str:
    is_seeded = not isinstance(predictions, pd.DataFrame)
    values = [score(frame)[metric] for frame in (predictions.values() if is_seeded else [predictions])]
    mean = float(np.mean(values))
    return (number(mean) if metric == "rmse" else f"{mean:.3f}") + _spread(values, metric) * is_seeded


class Difference(NamedTuple):
    """`interval` is that of the mean over seeds, for other test events. `by_seed` has each seed's own."""

    metric: str
    interval: Interval
    by_seed: list[float]

    @property
    def outcome(self) -> str:
        return "unknown" if np.isnan(self.interval.low) else outcome(self.metric, self.interval._asdict())

    def brief(self) -> str:
        """Bold if the interval excludes 0."""
        estimate = self._shown(self.interval.estimate)
        return f"**{estimate}**" if self.outcome in ("better", "worse") else estimate

    def spread(self) -> str:
        return self.brief() + _spread(self.by_seed, self.metric)

    def bounds(self) -> str:
        return f"[{self._shown(self.interval.low)}, {self._shown(self.interval.high)}]"

    def _shown(self, value: float) -> str:
        return "+" * (value > 0) + number(value, 2) if self.metric == "rmse" else f"{value:+.3f}"

    def __str__(self) -> str:
        return f"{self.spread()} {self.bounds()}"


def difference(first: Seeds, second: Seeds, metric: str = "log_likelihood") -> Difference:
    """The first's score minus the second's, over the seeds that both have."""
    seeded = [set(side) for side in (first, second) if not isinstance(side, pd.DataFrame)]
    seeds = sorted(set.intersection(*seeded)) if seeded else [0]
    if not seeds:
        raise NotRun("the two sides have no seed in common")
    ours, theirs = (
        [s if isinstance(s, pd.DataFrame) else s[seed] for seed in seeds] for s in (first, second)
    )
    by_seed = [score(a)[metric] - score(b)[metric] for a, b in zip(ours, theirs, strict=True)]
    pooled = "rmse" if metric == "rmse" else "log_likelihood"
    return Difference(metric, paired_interval(_pool(ours, metric), _pool(theirs, metric), pooled), by_seed)


def _pool(frames: Sequence[pd.DataFrame], metric: str) -> pd.DataFrame:
    """One row an event, with its mean loss over seeds. Seeds share their events, so they are no more data."""
    if metric == "rmse":
        squares = np.mean([(frame["predicted_time"] - frame["time"]) ** 2 for frame in frames], axis=0)
        return frames[0].assign(predicted_time=frames[0]["time"] + np.sqrt(squares))
    terms = [f["predicted_type"] == f["type"] if metric == "accuracy" else f[metric] for f in frames]
    return frames[0].assign(log_likelihood=np.mean(terms, axis=0))
