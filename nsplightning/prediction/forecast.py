"""Forecasts over a horizon, by simulating whole continuations from the filter's particles."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from nsplightning.errors import FitWarning, InputError, require_choice, require_count
from nsplightning.inference.filtering.descent import draw_descendants
from nsplightning.inference.filtering.particles import Filter
from nsplightning.inference.predictable import Predictable
from nsplightning.model import DNSP
from nsplightning.model.laws import draw_factors
from nsplightning.model.simulation import MAX_EVENTS, Draws, expected_untriggered, unfold
from nsplightning.numerics.arrays import Floats, Integers
from nsplightning.numerics.parallel import thread_map
from nsplightning.numerics.random import new_rng

if TYPE_CHECKING:
    import pandas as pd

STEPS = 48
CHUNK, CHUNK_EVENTS = 250, 1e6  # the most paths, and about the most events, that are simulated together
PLAUSIBLE_MODELS = 50
TRIAL_EVENTS = 200
NEARLY_CRITICAL = 0.95
AMPLE_SUPPORT = 2500  # events, which fix a rate to 2%
MAX_FORECAST_EVENTS = 2e9
MAX_TRIGGERED, MAX_RUNAWAY = 100_000_000, 5_000_000  # over all paths; the second for a supercritical model


class Forecast:
    """Simulated numbers of events over a horizon. A `type` of None means all types together.

    Attributes:
        cut_short: The share of continuations that grew too large, and were stopped. Their counts are too low.
    """

    def __init__(
        self,
        types: Sequence[str],
        horizon: float,
        counts: NDArray[np.int64],
        steps: NDArray[np.int64] | None = None,
        cut_short: float = 0.0,
    ) -> None:
        self.types, self.horizon, self._counts, self.cut_short = tuple(types), horizon, counts, cut_short
        self._steps = self.counts()[:, None] if steps is None else steps

    def counts(self, type: str | None = None) -> NDArray[np.int64]:
        """One count for each simulated continuation."""
        if type is None:
            return self._counts.sum(axis=1)
        require_choice("type", type, self.types)
        return self._counts[:, self.types.index(type)]

    def cumulative(self) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
        """Even lead times up to the horizon, and each continuation's count of all types by each."""
        return np.linspace(0, self.horizon, self._steps.shape[1] + 1)[1:], self._steps.cumsum(axis=1)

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


def _plausible(model: DNSP, doubted: list[str], rng: np.random.Generator) -> tuple[DNSP, float]:
    """A model whose doubted parts are as far off as their support allows, and its excitation's factor."""
    if not doubted:
        return model, 1.0
    factor = dict.fromkeys(model.PARTS, 1.0) | {
        part: draw_factors(model.support[part], rng, 1)[0] for part in doubted
    }
    if 0 < model.branching_ratio < 1:  # Doubt alone is no reason to run away.
        factor["excitation"] = min(factor["excitation"], max(1.0, NEARLY_CRITICAL / model.branching_ratio))
    terms = [
        term.scaled(factor[part])
        for part in ("cycles", "trends", "renewals")
        for term in getattr(model, part)
    ]
    excitation = [replace(edge, p=edge.p * factor["excitation"]) for edge in model.excitation]
    return model.replace(terms=terms, edges=[*model.hidden_edges, *excitation]), factor["excitation"]


def _renewed(model: DNSP, past: Predictable, horizon: float, seed: int) -> float:
    """About how many events renewal alone keeps going, from the pace of one short trial."""
    rng = np.random.default_rng(new_rng(seed, "trial"))
    alone = model.replace(
        edges=model.hidden_edges, terms=model.renewals, background=dict.fromkeys(model.observed, 1.0)
    )
    events, _, stopped = unfold(alone, rng, Draws.join([]), past.moment, past.now + horizon, 1, TRIAL_EVENTS)
    return len(events.times) * (horizon / (events.times.max() - past.now) if stopped[0] else 1.0)


def _tally(paths: Integers, columns: Integers, shape: tuple[int, int]) -> Integers:
    return np.bincount(paths * shape[1] + columns, minlength=math.prod(shape)).reshape(shape)


def forecast(model: DNSP, run: Filter, past: Predictable, horizon: float, paths: int, seed: int) -> Forecast:
    require_count("num_samples", paths)
    if not 0 < horizon < math.inf:
        raise InputError(f"The horizon is {horizon}. Pass a positive length of time.")
    expected, horizon = expected_untriggered(model, past.moment, horizon), float(horizon)
    expected += _renewed(model, past, horizon, seed) if model.renewals else 0.0
    if expected * paths > MAX_FORECAST_EVENTS or expected > MAX_EVENTS:
        raise InputError(
            f"A horizon of {horizon:g} holds about {expected:.3g} events, too many to simulate "
            f"{paths} times. Shorten it, or lower num_samples."
        )
    rng, types, now = np.random.default_rng(new_rng(seed, "forecast")), len(model.observed), past.now
    chosen = rng.choice(len(run.copies), paths, p=run.particles.weight)
    background: Floats = run.graph.nodes["rate"][run.graph.hidden :] * horizon
    routine = rng.poisson(np.outer(draw_factors(model.support.get("background"), rng, paths), background))
    doubted = [
        part for part, events in model.support.items() if part != "background" and events < AMPLE_SUPPORT
    ]
    chunk = int(np.clip(CHUNK_EVENTS / max(expected, 1), 1, CHUNK))
    chunk = min(chunk, -(-paths // PLAUSIBLE_MODELS)) if doubted else chunk
    budget = MAX_TRIGGERED if model.branching_ratio < 1 else MAX_RUNAWAY
    limit = int(max(min(budget / paths, MAX_RUNAWAY), min(10 * expected, MAX_RUNAWAY)))

    def simulate(first: int) -> tuple[Integers, Integers, int]:
        part, own = slice(first, first + chunk), np.random.default_rng(new_rng(seed, "paths", first))
        size, (drawn, factor) = len(chosen[part]), _plausible(model, doubted, own)
        hidden = draw_descendants(run, chosen[part], horizon, expected, new_rng(seed, "forecast", first))
        path, kind = np.divmod(np.repeat(np.arange(size * types), routine[part].ravel()), types)
        seeds = [
            hidden._replace(times=np.minimum(now + hidden.times, now + horizon)),
            Draws(path, own.uniform(now, now + horizon, len(path)), kind),
            past.draw_children(own, horizon, size, factor),
        ]
        events, _, stopped = unfold(drawn, own, Draws.join(seeds), past.moment, now + horizon, size, limit)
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
    return Forecast(
        model.observed, horizon, np.concatenate(counts), np.concatenate(steps), sum(stopped) / paths
    )
