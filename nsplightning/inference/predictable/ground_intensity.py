"""Excitation in space, summed over the region: a function of time alone."""

from collections.abc import Callable, Iterator

import numpy as np

from nsplightning.events.region import PAIRS
from nsplightning.model import Edge
from nsplightning.numerics.arrays import Floats
from nsplightning.numerics.gaussians import Points, decayed_sums


def pair_blocks(events: Points, at: Points, reach: float) -> Iterator[tuple[slice, slice, Floats]]:
    """Blocks of targets and of earlier events, with the ages: 0 where the logs differ."""
    size = max(PAIRS // max(len(events.times), 1), 1)
    for first in range(0, len(at.times), size):
        part = slice(first, first + size)
        low = np.searchsorted(events.logs, at.logs[first])
        high = np.searchsorted(events.rows, at.rows[part][-1])
        if at.logs[first] == at.logs[part][-1]:
            low += np.searchsorted(events.times[low:high], at.times[first] - reach)
        ages = at.times[part, None] - events.times[low:high]
        yield part, slice(low, high), ages * (at.logs[part, None] == events.logs[low:high])


class Totals:
    """The children of all events over the region, for one law of delays.

    Args:
        sizes: By event, how many it expects there.
    """

    def __init__(self, events: Points, edge: Edge, sizes: Floats) -> None:
        self.events, self.edge, self.sizes = events, edge, sizes
        if edge.is_exponential:
            self._born = np.append(0.0, sizes.cumsum())
            self._levels = decayed_sums(events.times, events.logs, sizes, edge.scale)

    def _left(self, at: Points) -> Floats:
        if not len(self.sizes):
            return np.zeros(len(at.times))
        last = at.rows - 1
        own = (last >= 0) & (self.events.logs[last] == at.logs)
        ratio = np.where(own, (at.times - self.events.times[last]) / self.edge.scale, np.inf)
        return self._levels[last] * np.exp(-ratio, where=ratio < 200, out=np.zeros(len(ratio)))

    def _summed(self, function: Callable[[Floats], Floats], at: Points, reach: float) -> Floats:
        total = np.zeros(len(at.times))
        for part, rows, ages in pair_blocks(self.events, at, reach):
            total[part] = function(ages) @ self.sizes[rows] / self.edge.p
        return total

    def rate(self, at: Points) -> Floats:
        if self.edge.is_exponential:
            return self._left(at) / self.edge.scale
        return self._summed(self.edge.intensity, at, self.edge.reach)

    def integral(self, start: Points, end: Points) -> Floats:
        """From each start to its end in the same log."""
        return np.maximum(self.compensator(end) - self.compensator(start), 0.0)

    def compensator(self, at: Points) -> Floats:
        """Up to a constant for each log."""
        if self.edge.is_exponential:
            return self._born[at.rows] - self._left(at)
        return self._summed(self.edge.integral, at, np.inf)
