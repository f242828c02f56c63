"""Which types follow some moments more often than chance explains, and at what delay."""

import math
from typing import NamedTuple

import numpy as np

from nsplightning.numerics.arrays import Floats
from nsplightning.training.selection.kinds.templates import Log, ranges

BINS, BOXES = 512, (1, 2, 4, 8, 16, 32, 64)  # of a correlogram; and a peak's widths, in bins
MOST_MOMENTS = 400  # More would cost time, and show only members that hardly matter.


class Peaks(NamedTuple):
    """The highest peak of each type."""

    gains: Floats  # in nats, less `chance_nats`
    sizes: Floats
    delays: Floats
    widths: Floats


def chance_nats(log: Log, members: int, places: Floats, events: Floats) -> Floats:
    """What a member must gain: the odds against its type and against its delay among so many places.

    Its size, delay and width add Schwarz's penalty, for the events that teach them.
    """
    odds = max(log.type_count / members - 1, 1.0) * np.maximum(places, 1.0)
    return np.log(odds) + 1.5 * np.log(np.maximum(events, math.e))


def _surprise(counts: Floats, expected: Floats) -> Floats:
    """The Poisson log-likelihood ratio of an excess."""
    ratios = np.maximum(counts / expected, 1.0)
    return expected * (ratios * np.log(ratios) - ratios + 1)


def scan(
    log: Log, weights: Floats, moments: Floats, reach: float, core: float = math.inf, members: int = 1
) -> Peaks:
    """The correlograms of all types, from −`reach` to `reach` round the moments.

    Args:
        weights: By event, the chance that nothing explains it yet.
        core: Peaks within this span round 0 are expected, and need to be less high than those beyond it.
        members: How many the kind has so far.
    """
    moments, step = moments[:: math.ceil(len(moments) / MOST_MOMENTS)], 2 * reach / BINS
    owners, events = ranges(*np.searchsorted(log.times, [moments - reach, moments + reach]))
    bins = np.clip(((log.times[events] - moments[owners] + reach) / step).astype(int), 0, BINS - 1)
    counts = np.bincount(log.types[events] * BINS + bins, weights[events], log.type_count * BINS)
    totals = np.pad(counts.reshape(-1, BINS).cumsum(axis=1), [(0, 0), (1, 0)])
    # The moments may share a busy season with a type, so its rate near them counts if that is higher.
    overall = (np.bincount(log.types, weights, log.type_count) + 0.5) / log.duration * len(moments) * step
    usual, rows = np.maximum(totals[:, -1] / BINS, overall), np.arange(log.type_count)
    best = np.zeros((4, log.type_count)) - [[np.inf], [0], [0], [0]]
    for box in (box for box in BOXES if box * step >= log.least_width or box == BOXES[-1]):
        starts = np.arange(0, BINS - box + 1, max(box // 4, 1))
        delays, sums = (starts + box / 2) * step - reach, totals[:, starts + box] - totals[:, starts]
        span = np.maximum(min(core, 2 * reach), 2 * np.abs(delays))
        gains = _surprise(sums, usual[:, None] * box) - chance_nats(log, members, span / (box * step), sums)
        at, width = gains.argmax(axis=1), max(box * step / 3, log.least_width)
        peaks = [
            gains[rows, at],
            (sums[rows, at] - usual * box) / len(moments),
            delays[at],
            np.full(len(at), width),
        ]
        best = np.where(peaks[0] > best[0], peaks, best)
    return Peaks(*best)
