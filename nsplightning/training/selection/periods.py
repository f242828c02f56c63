"""Finding a period that no calendar names."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import median_filter
from scipy.optimize import minimize_scalar

from nsplightning.events import EventSequence

FEWEST_PERIODS = 3
MOST_BINS = 2**18
PADDING = 4
ROUNDING = 0.98  # of the mean phase vector, which is 1 where every event falls on a multiple of the period
EXCESS = 4.0  # Noise has a peak so far above its usual highest in about one log of fifty.


def strongest_period(windows: Sequence[EventSequence], shortest: float) -> float | None:
    """The highest peak of the periodogram among those that stand clear of their neighbourhood.

    Clustering raises whole bands of frequencies, and a cycle only one. A step to which the times were
    rounded is no cycle, however well it would predict them.
    """
    start, end = min(w.start for w in windows), max(w.end for w in windows)
    times, span = np.concatenate([w.times for w in windows]) - start, end - start
    bins = int(np.clip(4 * len(times), 256, MOST_BINS))
    edges = np.linspace(0, span, bins + 1)
    covered = sum(np.clip(edges + start, w.start, w.end) - w.start for w in _joined(windows))
    residuals = np.histogram(times, edges)[0] - len(times) * np.diff(covered) / covered[-1]  # type: ignore[index]
    power = np.abs(np.fft.rfft(residuals, PADDING * bins)) ** 2
    usual = np.repeat(median_filter(power[::PADDING], 41, mode="mirror"), PADDING)[: len(power)] / np.log(2)
    clear = power > np.maximum(usual, len(times)) * 1.5 * (np.log(bins) + EXCESS)
    clear[: FEWEST_PERIODS * PADDING] = clear[int(PADDING * span / shortest) :] = False
    if not clear.any():
        return None
    peak = int(np.argmax(power * clear)) / PADDING
    best = minimize_scalar(
        lambda turns: -abs(np.exp(2j * np.pi * turns * times / span).mean()), bounds=(peak - 0.3, peak + 0.3)
    )
    turns, is_rounding = best.x, -best.fun > ROUNDING
    if is_rounding:
        return None
    # Real periods are often round. One that drifts by a fiftieth of a turn over the data does as well.
    rounded = (float(f"{span / turns:.{digits}g}") for digits in range(1, 17))
    return next(period for period in rounded if abs(span / period - turns) < 0.02)


def _joined(windows: Sequence[EventSequence]) -> list[EventSequence]:
    """Empty windows that cover the same time, with those that touch made one."""
    spans: list[list[float]] = []
    for window in windows:
        if spans and spans[-1][1] == window.start:
            spans[-1][1] = window.end
        else:
            spans.append([window.start, window.end])
    return [EventSequence([], [], end, start) for start, end in spans]
