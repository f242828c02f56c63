"""Forecasts over a horizon, by simulating whole continuations from the filter's particles."""

import math
import warnings
from collections.abc import Sequence
from copy import copy
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from nsplightning.errors import FitWarning, InputError, require_choice, require_count, require_memory
from nsplightning.events import Region
from nsplightning.events.projection import Projection
from nsplightning.model import DNSP, Term
from nsplightning.model.branching import Branching
from nsplightning.model.draws import Draws
from nsplightning.model.laws import draw_factors
from nsplightning.model.plane import background_places
from nsplightning.model.simulation import MAX_EVENTS
from nsplightning.numerics.arrays import Integers
from nsplightning.numerics.parallel import thread_map
from nsplightning.numerics.random import new_rng
from nsplightning.prediction.catalogs import Catalogs, Keeper
from nsplightning.prediction.expected import expected_counts
from nsplightning.prediction.present import InSpace, InTime

if TYPE_CHECKING:
    import pandas as pd

STEPS = 48
CHUNK, CHUNK_EVENTS = 250, 1e6  # the most paths, and about the most events, that are simulated together
PLAUSIBLE_MODELS = 50
LEVEL_CHUNK, LEVEL_MODELS = 1000, 8  # With a level, each step costs about the same for any number of paths.
NEARLY_CRITICAL = 0.95
AMPLE_SUPPORT = 2500  # events, which fix a rate to 2%
MAX_FORECAST_EVENTS = 2e9
MAX_TRIGGERED, MAX_RUNAWAY = 100_000_000, 5_000_000  # over all paths; the second for a supercritical model


class Forecast:
    """Simulated numbers of events over a horizon. A `type` of None means all types together.

    Attributes:
        cut_short: The share of continuations that grew too large, and were stopped. Their counts are too low.
        kept_share: What counts are divided by, after `unthinned`.
    """

    kept_share = 1.0

    def __init__(
        self,
        types: Sequence[str],
        horizon: float,
        counts: NDArray[np.int64],
        steps: NDArray[np.int64] | None = None,
        cut_short: float = 0.0,
        catalogs: Catalogs | None = None,
    ) -> None:
        self.types, self.horizon, self._counts, self.cut_short = tuple(types), horizon, counts, cut_short
        self._steps = self.counts()[:, None] if steps is None else steps
        self._catalogs = catalogs

    def unthinned(self, kept_share: float) -> "Forecast":
        """For a model that sees each event by that chance, the counts of all. Catalogs stay thinned."""
        whole = copy(self)
        whole.kept_share = kept_share
        return whole

    def _scaled(self, counts: NDArray[np.int64]) -> NDArray[np.int64]:
        return counts if self.kept_share == 1 else np.rint(counts / self.kept_share).astype(np.int64)

    def _kind(self, type: str | None) -> int | None:
        if type is not None:
            require_choice("type", type, self.types)
        return None if type is None else self.types.index(type)

    def _placed(self) -> Catalogs:
        if self._catalogs is None:
            raise InputError("The forecast has no places, since its model has no space. Use counts().")
        return self._catalogs

    def counts(self, type: str | None = None, *, region: Region | None = None) -> NDArray[np.int64]:
        """One count for each simulated continuation; in space, of the events in a region if one is given."""
        kind = self._kind(type)
        if region is not None:
            return self._scaled(self._placed().counts(kind, region))
        return self._scaled(self._counts.sum(axis=1) if kind is None else self._counts[:, kind])

    def catalogs(self) -> "pd.DataFrame":
        """In space, a row for each simulated event: its `catalog`, `time`, `type`, `x`, `y` and `magnitude`.

        Catalogs are the continuations, counted from 0. An empty one has no row.
        """
        return self._placed().table()

    def expected_counts(
        self, type: str | None = None, *, cell: float | None = None, projection: Projection | None = None
    ) -> "pd.DataFrame":
        """In space, a row for each square cell that meets the region: `x0`, `x1`, `y0`, `y1` and `expected`.

        The counts add up to the mean of `counts`. None is 0: where few simulated events fell, the model's
        own rates take their place.

        Args:
            cell: A cell's side. By default, a round number that puts 50 to 125 along the region.
            projection: That of a file which was read, to lay the cells out in its coordinates.
        """
        cells = expected_counts(self._placed(), self._kind(type), cell, projection)
        return cells.assign(expected=cells["expected"] / self.kept_share)

    def cumulative(self) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
        """Even lead times up to the horizon, and each continuation's count of all types by each."""
        return np.linspace(0, self.horizon, self._steps.shape[1] + 1)[1:], self._scaled(
            self._steps.cumsum(axis=1)
        )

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


def _plausible(model: DNSP, uncertain: list[str], rng: np.random.Generator) -> tuple[list[Term], float]:
    """The terms and the excitation's factor, with uncertain parts as far off as their support allows."""
    factors = {part: draw_factors(model.support[part], rng, 1)[0] for part in uncertain}
    excitation = factors.get("excitation", 1.0)
    if 0 < model.branching_ratio < 1:  # Uncertainty alone is no reason to run away.
        excitation = min(excitation, max(1.0, NEARLY_CRITICAL / model.branching_ratio))
    return [
        term.scaled(factors[term.part]) if term.part in factors else term for term in model.terms
    ], excitation


def _tally(paths: Integers, columns: Integers, shape: tuple[int, int]) -> Integers:
    return np.bincount(paths * shape[1] + columns, minlength=math.prod(shape)).reshape(shape)


def forecast(present: InTime | InSpace, horizon: float, paths: int, seed: int) -> Forecast:
    require_count("num_samples", paths)
    # Its counts by type and by step are held twice while the chunks are joined.
    require_memory("The number of simulations", paths, 16 * (STEPS + 2 * len(present.model.observed)))
    if not 0 < horizon < math.inf:
        raise InputError(f"The horizon is {horizon}. Pass a positive length of time.")
    model, horizon, now = present.model, float(horizon), present.past.now
    expected = present.expected(horizon, seed)
    if expected * paths > MAX_FORECAST_EVENTS or expected > MAX_EVENTS:
        raise InputError(
            f"A horizon of {horizon:g} holds about {expected:.3g} events, too many to simulate "
            f"{paths} times. Shorten it, or lower num_samples."
        )
    keeper = Keeper(present, horizon, paths) if isinstance(present, InSpace) else None
    rng, types = np.random.default_rng(new_rng(seed, "forecast")), len(model.observed)
    chosen, background = (
        rng.choice(len(present.weights), paths, p=present.weights),
        present.background * horizon,
    )
    routine = rng.poisson(np.outer(draw_factors(model.support.get("background"), rng, paths), background))
    uncertain = [
        part for part, events in model.support.items() if part != "background" and events < AMPLE_SUPPORT
    ]
    if model.memories and sum(model.support.values()) >= AMPLE_SUPPORT:
        uncertain = []  # The level strays far more than the parts are in doubt.
    most, models = (LEVEL_CHUNK, LEVEL_MODELS) if model.memories else (CHUNK, PLAUSIBLE_MODELS)
    chunk = int(np.clip(CHUNK_EVENTS / max(expected, 1), 1, most))
    chunk = min(chunk, -(-paths // models)) if uncertain else chunk
    budget = MAX_TRIGGERED if model.branching_ratio < 1 else MAX_RUNAWAY
    limit = int(max(min(budget / paths, MAX_RUNAWAY), min(10 * expected, MAX_RUNAWAY)))

    def simulate(first: int) -> tuple[Integers, Integers, int]:
        part, rng = slice(first, first + chunk), np.random.default_rng(new_rng(seed, "paths", first))
        size, (terms, factor) = len(chosen[part]), _plausible(model, uncertain, rng)
        if keeper:
            keeper.require_room()
        path, kind = np.divmod(np.repeat(np.arange(size * types), routine[part].ravel()), types)
        times, past = rng.uniform(now, now + horizon, len(path)), present.past
        seeds = [
            present.hidden_children(chosen[part], horizon, expected, rng, new_rng(seed, "forecast", first)),
            Draws(path, times, kind, background_places(model, rng, present.region, len(path))),
            past.draw_children(rng, horizon, size, factor),
        ]
        branching = Branching(
            model, terms, rng, past.moment, now + horizon, size, limit, present.region, past.places, factor
        )
        events, magnitudes, stopped = branching.run(Draws.join(seeds, spatial=model.spatial))
        if keeper:
            keeper.add(first, events, magnitudes)
        step = np.clip((events.times - now) / horizon * STEPS, 0, STEPS - 1).astype(int)
        return (
            _tally(events.paths, events.kinds, (size, types)),
            _tally(events.paths, step, (size, STEPS)),
            stopped.sum(),
        )

    counts, steps, stopped = zip(*thread_map(simulate, range(0, paths, chunk), "Forecasting"), strict=True)
    model.warn_if_supercritical()
    if sum(stopped):
        warnings.warn(
            f"{sum(stopped):,} of {paths:,} continuations were stopped at {limit:,} triggered events, so the "
            "mean and the upper limits are too low. Shorten the horizon, or lower num_samples.",
            FitWarning,
            stacklevel=3,
        )
    tallies, catalogs = (np.concatenate(counts), np.concatenate(steps)), keeper.catalogs() if keeper else None
    return Forecast(model.observed, horizon, *tallies, sum(stopped) / paths, catalogs)
