"""Times are recorded in steps, so events tie. A kernel would collapse onto a gap of zero."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from nsplightning.datamodules.readers.clock import Clock

DECIMAL_STEPS = [10.0**-digits for digits in range(10)]
CLOCK_STEPS = [86_400.0, 3600.0, 1800.0, 900.0, 600.0, 300.0, 60.0]
MONTH_SECONDS = 2_629_800.0
FEWEST_MONTHS = 3
SHARE_ON_GRID = 0.99
SHARE_WITHIN_STEP = 0.1  # of the waits, which a Poisson log has at a mean wait of 14 steps
FEWEST_SHOWING_STEPS = 100  # events


def find_resolution(events: pd.DataFrame, clock: Clock) -> float:
    """The step in which times were recorded, or 0 if they show neither a step nor a tie."""
    times = np.unique(events["recorded_time"])
    if clock.is_calendar:
        wall = clock.to_datetimes(times).tz_localize(None).to_numpy().astype(np.int64) / 1e6
        # A few times fall on round minutes by chance, so they prove no step but a day.
        steps = CLOCK_STEPS if len(times) >= 10 else [CLOCK_STEPS[0], CLOCK_STEPS[-1]]
        step = max(_coarsest_grid(wall, steps + DECIMAL_STEPS[:6]), _coarsest_grid(times, steps), 1e-6)
        return _heaping_step(wall, step) if step >= 60 else step
    step = _coarsest_grid(times, DECIMAL_STEPS)
    if step == 1 and len(times) >= 10 and np.abs(times).max() < 2**53:
        return float(max(1, np.gcd.reduce(np.diff(np.round(times).astype(np.int64)))))
    if step == 0 and len(times) > 1 and events.duplicated(["sequence", "recorded_time"]).any():
        return float(np.diff(times).min())
    return step


def are_months(events: pd.DataFrame, resolution: float, clock: Clock) -> bool:
    """Whether dates without a clock are all the first of a month, and so stand for the whole of it."""
    if not clock.is_calendar or resolution != CLOCK_STEPS[0]:
        return False
    days = events["recorded_time"].unique()
    return len(days) >= FEWEST_MONTHS and bool((clock.to_datetimes(days).day == 1).all())


def is_coarse(events: pd.DataFrame, resolution: float) -> bool:
    """Whether times lie on steps so wide that a model would learn them, were only the ties spread.

    Args:
        events: Sorted by time within each sequence.
    """
    if resolution <= 0 or len(events) < FEWEST_SHOWING_STEPS:
        return False
    steps = events.groupby("sequence")["recorded_time"].diff().dropna() / resolution
    is_whole = (steps - steps.round()).abs() < 0.05  # A day is 4% longer when clocks go back.
    return bool(is_whole.mean() >= SHARE_ON_GRID and (steps < 1.5).mean() >= SHARE_WITHIN_STEP)


def spread_ties(
    events: pd.DataFrame, widths: pd.Series | float, seed: int, *, spreads_all: bool = False
) -> NDArray[np.float64]:
    """A time for each event. Events are sorted by sequence, recorded time and type.

    One event of each tie, chosen at random, keeps its time; the others fall uniformly in the step after it.

    Args:
        widths: That step, for all events or for each.
        spreads_all: Whether every event falls so, tied or not, which leaves no trace of the steps.
    """
    keys, steps = ["sequence", "recorded_time"], pd.Series(widths, events.index)
    tied = events[(events.duplicated(keys, keep=False) | spreads_all) & (steps > 0)]
    times = events["recorded_time"].copy()
    if len(tied):
        draws = pd.Series(keyed_draws(tied[keys], seed), tied.index)
        least = 0.0 if spreads_all else draws.groupby(tied.groupby(keys).ngroup()).transform("min")
        room, step = tied["end"] - tied["recorded_time"], steps[tied.index]
        times[tied.index] += room.where(room > 0, step).clip(upper=step) * (draws - least) / (1 - least)
    return times.to_numpy()


def keyed_draws(keys: pd.DataFrame, seed: int) -> NDArray[np.float64]:
    """A uniform draw for each row, on which neither rows with other keys nor their order have any effect."""
    rank = keys.groupby(list(keys), sort=False, dropna=False).cumcount()
    identity = keys.astype({"sequence": object}).assign(rank=rank, seed=seed)
    bits = pd.util.hash_array(pd.util.hash_pandas_object(identity, index=False).to_numpy())
    return (bits >> np.uint64(11)) / 2.0**53


def strictly_increasing(times: NDArray[np.float64]) -> NDArray[np.float64]:
    """Sorted times, with any that rounding left equal moved up to the next floats."""
    bits = (times + 0.0).view(np.int64)
    ranks = np.where(bits < 0, np.iinfo(np.int64).min - bits, bits)  # Consecutive floats, consecutive ranks.
    position = np.arange(len(times))
    ranks = np.maximum.accumulate(ranks - position) + position
    return np.where(ranks < 0, np.iinfo(np.int64).min - ranks, ranks).view(np.float64)


def _share_on_grid(times: NDArray[np.float64], step: float) -> float:
    error = np.abs(times - step * np.round(times / step))
    return float(np.mean(error <= 2 * np.spacing(np.abs(times))))


def _coarsest_grid(times: NDArray[np.float64], steps: list[float]) -> float:
    finest = 16 * np.spacing(np.abs(times).max())
    return next(
        (step for step in steps if step > finest and _share_on_grid(times, step) >= SHARE_ON_GRID), 0.0
    )


def _heaping_step(wall: NDArray[np.float64], recorded_step: float) -> float:
    """The coarsest step, up to an hour, to which people often rounded the minutes that they noted."""
    for step in CLOCK_STEPS[1:]:
        chance = recorded_step / step
        excess = _share_on_grid(wall, step) - chance
        if excess > max(chance, 0.02, 5 * np.sqrt(chance / len(wall))):
            return step
    return recorded_step
