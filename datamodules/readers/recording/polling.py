"""Logs that are filled by asking a source at regular steps, so that each time is that of the next poll.

Polls have an offset and some jitter, and their phase may drift or jump. So the step is sought in the gaps
between neighbouring events, which are whole numbers of steps whatever the phase.
"""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

SHORTEST_SECONDS, LONGEST_SECONDS = 2.0, 3600.0  # Slower rhythms are those of shifts and days.
ROUND_SECONDS = np.concatenate(
    [[2, 3, 5, 10, 15, 20, 30], 60 * np.array([1, 1.5, 2, 3, 4, 5, 6, 10, 15, 20, 30, 60])]
)
FEWEST_TICKS = 3  # of the recorded resolution in a step, or rounding would pass for polling
FEWEST_DAILY_POLLS = 6  # Events that come at a few set times of day follow a daily cycle.
MOST_STEPS = 20  # in a gap by which a step is sought; the grid of candidates must be finer for longer ones
FEWEST_GAPS, MOST_GAPS = 30, 400
LEAST_COHERENCE = 0.5  # the mean cosine of the gaps' phases, which is 0 at twice the true step
LEAST_SIGMAS = 6  # by which the coherence exceeds 0, since over a thousand steps are tried
LONG_GAPS = 0.15  # the longest share of the gaps, which lie between bursts
LONG_SIGMAS = 4  # for those, on which only a few steps are tried
NEIGHBOURS, SAME_PHASE = 8, 0.05  # polls on either side, and a share of the step
SHARE_POLLED = 0.9
SHARE_ALIKE = 0.6  # of the polls; at most 37% of a Poisson log's have the same size and the same wait


def find_polling_step(events: pd.DataFrame, resolution: float) -> float:
    """The seconds between polls, or 0 if the log was not polled.

    Args:
        events: Sorted by `order` and `recorded_time`, which is in seconds like the `resolution`.
    """
    times = events["recorded_time"].to_numpy()
    gaps = np.where(events["order"].diff() == 0, np.diff(times, prepend=np.nan), np.inf)
    ordered = np.sort(gaps[np.isfinite(gaps) & (gaps > 0)])
    shortest = max(SHORTEST_SECONDS, FEWEST_TICKS * resolution)
    if len(ordered) < FEWEST_GAPS or shortest > LONGEST_SECONDS:
        return 0.0
    tried = np.inf
    for candidate in _candidates(ordered, shortest):
        if candidate < 0.9 * tried:  # Nearer ones would be refined to the same step.
            tried, step = candidate, _refined(times, gaps, candidate)
            if _is_timetable(times, gaps, step):
                return 0.0
            if _is_polled(times, gaps, step):
                return step
    return 0.0


def _candidates(ordered: NDArray[np.float64], shortest: float) -> list[float]:
    """Steps that the gaps keep to, longest first. Round ones are tried on long gaps too."""
    grid = np.exp(np.arange(np.log(shortest), np.log(LONGEST_SECONDS), 0.15 / MOST_STEPS))
    rounds = ROUND_SECONDS[shortest <= ROUND_SECONDS]
    steps, longest = np.append(grid, rounds), np.append(MOST_STEPS * grid, np.full(len(rounds), np.inf))
    first, stop = np.searchsorted(ordered, steps / 2), np.searchsorted(ordered, longest)
    used = np.minimum(stop - first, MOST_GAPS)[:, None]
    ranks = np.arange(MOST_GAPS)
    positions = first[:, None] + ranks * (stop - first)[:, None] // np.maximum(used, 1)
    cosines = np.cos(2 * np.pi * ordered[np.minimum(positions, len(ordered) - 1)] / steps[:, None])
    coherence = (cosines * (ranks < used)).sum(axis=1) / np.maximum(used[:, 0], 1)
    is_strong = (coherence >= LEAST_COHERENCE) & (coherence * np.sqrt(2 * used[:, 0]) >= LEAST_SIGMAS)
    strong = pd.Series(coherence, steps)[is_strong & (used[:, 0] >= FEWEST_GAPS)]
    peaks = [strong[np.abs(strong.index / step - 1) < 0.2].idxmax() for step in strong.index]
    return sorted(set(peaks), reverse=True)


def _polls(times: NDArray[np.float64], gaps: NDArray[np.float64], step: float) -> pd.DataFrame:
    """The `time` of each poll that found events, their number as `size`, and the `wait` since the last."""
    first = np.flatnonzero(gaps >= step / 2)
    waits = np.where(np.isfinite(gaps[first]), np.diff(times[first], prepend=np.nan), np.nan)
    return pd.DataFrame({"time": times[first], "size": np.diff(first, append=len(times)), "wait": waits})


def _refined(times: NDArray[np.float64], gaps: NDArray[np.float64], step: float) -> float:
    """A poller that sleeps between rounds has no round step. Ever longer waits tell it more precisely."""
    waits = _polls(times, gaps, step)["wait"].dropna().to_numpy()
    nearest, most = float(ROUND_SECONDS[np.abs(ROUND_SECONDS - step).argmin()]), MOST_STEPS
    while most < 3 * waits.max() / step:
        if len(short := waits[waits < most * step]):
            step = float(np.median(short / np.round(short / step).clip(1)))
        most *= 3
    is_round = _coherence(waits, nearest) >= _coherence(waits, step) - 0.02
    return nearest if is_round and abs(nearest / step - 1) < SAME_PHASE else step


def _coherence(waits: NDArray[np.float64], step: float) -> float:
    return float(np.cos(2 * np.pi * waits / step).mean())


def _is_timetable(times: NDArray[np.float64], gaps: NDArray[np.float64], step: float) -> bool:
    """Heartbeats and scheduled jobs really are regular: as many come each time, after the same wait."""
    polls = _polls(times, gaps, step).dropna()
    kinds = polls.groupby(["size", (polls["wait"] / step).round()]).size()
    return bool(kinds.max() > SHARE_ALIKE * len(polls))


def _is_polled(times: NDArray[np.float64], gaps: NDArray[np.float64], step: float) -> bool:
    """Whether all events keep to the step, unlike retries within bursts or a rush at each full hour."""
    polls = _polls(times, gaps, step)
    waits = np.sort(polls["wait"].dropna().to_numpy())
    long = waits[int((1 - LONG_GAPS) * len(waits)) :]
    if _coherence(long, step) < max(LEAST_COHERENCE / 2, LONG_SIGMAS / np.sqrt(2 * len(long))):
        return False
    if ((polls["time"] - times[0] + step / 2) % 86_400 // step).nunique() < FEWEST_DAILY_POLLS:
        return False
    phases = polls["time"] / step
    distances = [(phases.diff(lag) + 0.5) % 1 - 0.5 for lag in range(-NEIGHBOURS, NEIGHBOURS + 1) if lag]
    is_in_phase = (np.abs(distances) <= SAME_PHASE).any(axis=0)
    is_prompt = times - np.repeat(polls["time"].to_numpy(), polls["size"]) <= step / 3
    return bool(is_in_phase.mean() >= SHARE_POLLED and is_prompt.mean() >= SHARE_POLLED)
