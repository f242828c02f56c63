"""What a user's file counted in a period, whatever share of its events a model was given."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from nsplightning.events import EventSequence
from nsplightning.events.gaps import Gaps, unrecorded
from nsplightning.numerics.arrays import Floats

ROUNDING = 1e-6  # of a period, which may lie in a gap or before the log


class Tally(NamedTuple):
    """How a file was recorded and read.

    Attributes:
        kept_share: The chance with which each of its events was kept.
        bins: Its counts before thinning, with the columns `sequence`, `start`, `width` and `count`.
    """

    gaps: Gaps = ()
    kept_share: float = 1.0
    bins: pd.DataFrame | None = None

    def counter(self, sequence: EventSequence) -> Callable[[Floats], Floats]:
        """From rising times to the count between each two, which is NaN unless all of that was recorded.

        A period holds its start and not its end, unless that is the end of the sequence.
        """
        log = sequence.with_history()
        before = self._running_count(log)

        def between(edges: Floats) -> Floats:
            slack = ROUNDING * np.diff(edges)
            is_recorded = (edges[:-1] >= log.start - slack) & (unrecorded(self.gaps, edges) <= slack)
            counts = np.diff(before(np.where(edges >= log.end, math.inf, edges)))
            return np.where(is_recorded, counts.round(), np.nan)

        return between

    def _running_count(self, log: EventSequence) -> Callable[[Floats], Floats]:
        if self.bins is None or self.kept_share == 1:
            return lambda times: np.searchsorted(log.times, times) / self.kept_share
        bins = self.bins
        if bins["sequence"].nunique() > 1:
            bins = bins[bins["sequence"] == log.name]
        bins = bins[bins["start"] <= log.end].groupby("start").agg({"width": "max", "count": "sum"})
        starts = bins.index.to_numpy()
        ends, counts = np.append(0.0, starts + bins["width"]), np.append(0, bins["count"])
        widths = np.append(1.0, np.maximum(bins["width"], np.finfo(float).tiny ** 0.5))

        def before(times: Floats) -> Floats:
            """A bin that a time cuts is shared in proportion."""
            latest = np.searchsorted(starts, times)
            still_to_come = np.clip((ends[latest] - times) / widths[latest], 0, 1)
            return counts.cumsum()[latest] - counts[latest] * still_to_come

        return before
