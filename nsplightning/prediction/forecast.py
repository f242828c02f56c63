"""Forecasts over a horizon, by simulating whole continuations from the filter's particles.

Each revealed event, and the unseen top events together, start new lines of descent as a Poisson process with
the tabulated hazards. Each line reveals hidden events, which start lines of their own.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nsplightning.errors import InputError, require_choice
from nsplightning.inference.filtering.particles import REVEALED, Filter
from nsplightning.inference.filtering.reveal import reveal_below, reveal_top
from nsplightning.inference.filtering.tables import NONE, exposure_at
from nsplightning.inference.state import OutOfRoomError
from nsplightning.numerics.agegrid import invert, knot, look_up
from nsplightning.numerics.arrays import Floats, Integers, Records, copy
from nsplightning.numerics.jit import compiled, inner
from nsplightning.numerics.random import exponential, gamma

if TYPE_CHECKING:
    import pandas as pd


class Forecast:
    """Simulated numbers of events over a horizon. A `type` of None means all types together."""

    def __init__(self, types: Sequence[str], horizon: float, counts: NDArray[np.int64]) -> None:
        self.types, self.horizon, self._counts = tuple(types), horizon, counts

    def counts(self, type: str | None = None) -> NDArray[np.int64]:
        """One count for each simulated continuation."""
        if type is None:
            return self._counts.sum(axis=1)
        require_choice("type", type, self.types)
        return self._counts[:, self.types.index(type)]

    def interval(self, level: float = 0.9, type: str | None = None) -> tuple[int, int]:
        """The central interval that holds the count with at least that probability."""
        if not 0 < level < 1:
            raise InputError(f"The level {level} must lie strictly between 0 and 1.")
        low, high = np.quantile(self.counts(type), [(1 - level) / 2, (1 + level) / 2], method="inverted_cdf")
        return int(low), int(high)

    def probability_at_least(self, count: int, type: str | None = None) -> float:
        return float(np.mean(self.counts(type) >= count))

    def summary(self, level: float = 0.9) -> "pd.DataFrame":
        """A row for each type and a last one, "(all)", with the `mean` count and its `low` and `high`."""
        import pandas as pd

        named = [*zip(self.types, self.types, strict=True), ("(all)", None)]
        rows = [(name, self.counts(kind).mean(), *self.interval(level, kind)) for name, kind in named]
        return pd.DataFrame(rows, columns=["type", "mean", "low", "high"])


class Pending(NamedTuple):
    """A stack of revealed events whose descendants are yet to be drawn, each as of a time `left` to go."""

    entries: Records
    left: Floats
    size: Integers

    @classmethod
    def empty(cls, capacity: int) -> "Pending":
        return cls(np.empty(capacity, REVEALED), np.empty(capacity), np.zeros(1, int))


@inner
def _grow(run: Filter, pending: Pending, size: int, left: float) -> None:
    for i in range(pending.size[0], size):
        pending.left[i] = left
    pending.size[0] = size
    if size + run.graph.hidden > len(pending.left):
        raise OutOfRoomError


@inner
def _lines_of_unseen(run: Filter, p: int, horizon: float, pending: Pending, counts: Integers) -> None:
    tables, now, oldest = run.tables, run.particles.clock[0], knot(run.tables.grid, run.tables.grid.size - 1)
    for top in range(run.graph.tops):
        law = run.graph.nodes[top]
        rate = law.rate
        if law.shape > 0:
            rate = gamma(run.rng, law.shape + run.particles.top_count[p, top]) / (rate + run.exposure[top])
        for c in tables.channel_of[top]:
            if c == NONE:
                continue
            level = exposure_at(tables, c, now) + exponential(run.rng) / rate
            while level < exposure_at(tables, c, now + horizon):
                beyond = (level - tables.exposure[c, -1]) / tables.first[c, -1]
                time = oldest + beyond if beyond > 0 else invert(tables.grid, tables.exposure[c], level)
                counts[tables.channels[c].kind] += 1
                _grow(
                    run,
                    pending,
                    reveal_top(run, c, time, pending.entries, pending.size[0]),
                    now + horizon - time,
                )
                level += exponential(run.rng) / rate


@inner
def _lines_of_last(run: Filter, pending: Pending, counts: Integers) -> None:
    tables = run.tables
    pending.size[0] -= 1
    last, left = pending.entries[pending.size[0]], pending.left[pending.size[0]]
    node, age, weight = last.node, last.age, last.weight
    for c in tables.channel_of[node]:
        if c == NONE:
            continue
        level, most = (
            look_up(tables.grid, tables.spent[c], age),
            look_up(tables.grid, tables.spent[c], age + left),
        )
        level += exponential(run.rng) / weight
        while level < most:
            then = invert(tables.grid, tables.spent[c], level)
            counts[tables.channels[c].kind] += 1
            _grow(
                run, pending, reveal_below(run, c, then, pending.entries, pending.size[0]), age + left - then
            )
            level += exponential(run.rng) / weight


@compiled
def count_descendants(
    run: Filter, chosen: Integers, horizon: float, pending: Pending, counts: Integers
) -> None:
    """Add to each row of `counts` one continuation of a chosen particle, background aside."""
    for row in range(len(chosen)):
        p = chosen[row]
        copy(run.particles.revealed[p, : run.particles.count[p]], pending.entries)
        _grow(run, pending, run.particles.count[p], horizon)
        _lines_of_unseen(run, p, horizon, pending, counts[row])
        while pending.size[0] > 0:
            _lines_of_last(run, pending, counts[row])
