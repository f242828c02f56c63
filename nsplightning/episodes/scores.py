"""How far the count in a window lies from its expectation, in standard deviations.

Real counts vary more than Poisson counts do. A window's count is taken to be negative binomial, with the
variance E + φE², and φ is measured on the log itself, for each length of window and size of E.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, xlogy

from nsplightning.numerics.arrays import Floats, Integers

HIGH, LOW = 1, -1
DIRECTIONS = {HIGH: "high", LOW: "low"}
# φ makes this share of the windows lie within so many deviations, as a normal law does. The rest, which hold
# the episodes, have no say.
USUAL_SHARE, USUAL_DEVIATIONS = 0.9, 1.645
FEWEST_WINDOWS = 12  # that do not overlap, for a length to be tested
GROUP_WINDOWS, MOST_GROUPS = 100, 4  # Windows are grouped by their expectation, if each group gets so many.
FEWEST_EVENTS = 3  # that a window must have in excess, or lack, to be tested at all
CALM_SHARE = 0.75  # of the blocks are taken to hold no episode, so their highest scores are the routine's.
SAME_EPISODE_BLOCKS = 1 / 8  # Unusual windows so close, usually 3 hours, are always of one episode.


def deviations(observed: Floats, expected: Floats, dispersion: Floats | float) -> Floats:
    """The signed root of the negative binomial deviance, with half an event allowed for rounding."""
    expected, shape = np.maximum(expected, 1e-9), 1 / np.maximum(dispersion, 1e-9)
    nearer = observed - np.clip(observed - expected, -0.5, 0.5)
    half = xlogy(nearer, nearer / expected) - (nearer + shape) * np.log1p(
        (nearer - expected) / (expected + shape)
    )
    return np.sign(nearer - expected) * np.sqrt(2 * np.maximum(half, 0.0))


def dispersion_of(observed: Floats, expected: Floats) -> float:
    """The φ of some windows. A deviation is about the Poisson one over √(1 + φE)."""
    observed, expected = observed[expected > 0], expected[expected > 0]
    squares = 2 * (xlogy(observed, observed / expected) - observed + expected)
    needed = (squares / USUAL_DEVIATIONS**2 - 1) / expected
    return max(float(np.quantile(needed, USUAL_SHARE)), 0.0) if len(needed) else 0.0


def window_sums(values: Floats, length: int) -> Floats:
    """By cell, the sum of so many cells that end with it, or of as many as there are."""
    totals = np.cumsum(values)
    return np.maximum(totals - np.append(np.zeros(length), totals)[: len(totals)], 0.0)


class Noise(NamedTuple):
    """How much the routine's windows of one length vary.

    Attributes:
        dispersions: φ at some `sizes` of their expectation.
        spikiness: How many times as high as normal scores their excesses reach in most blocks.
    """

    length: int
    sizes: list[float]
    dispersions: list[float]
    spikiness: float = 1.0

    @classmethod
    def measured(cls, observed: Floats, expected: Floats, length: int) -> "Noise":
        some = slice(length - 1, None, max(length // 4, 1))
        seen, due = window_sums(observed, length)[some], window_sums(expected, length)[some]
        seen, due = seen[due > 1e-9], due[due > 1e-9]
        if len(due) == 0:
            return cls(length, [1.0], [0.0])
        count = np.clip(len(due) // min(length, 4) // GROUP_WINDOWS, 1, MOST_GROUPS)
        groups = np.array_split(np.argsort(due, kind="stable"), count)
        sizes = [float(np.median(due[group])) for group in groups]
        return cls(length, sizes, [dispersion_of(seen[group], due[group]) for group in groups])

    def score(self, observed: Floats, expected: Floats, *, is_additive: bool = False) -> Floats:
        """About normal in a routine log, unless it `is_additive`.

        Then an excess is scored as events that were added, not as a multiple of the usual count, so a burst
        at a busy hour stands out too. Its tail is heavier, and thresholds must come from the log's past.
        """
        dispersion = np.interp(expected, self.sizes, self.dispersions)
        if not is_additive:
            return deviations(observed, expected, dispersion)
        in_excess = dispersion * (observed > expected)
        scores = deviations(observed, expected, dispersion - in_excess) / np.sqrt(1 + in_excess * expected)
        return np.where(scores > 0, scores / self.spikiness, scores)

    def with_spikiness(self, scores: Floats, block: int) -> "Noise":
        """Given its additive scores by cell. Else a log's daily spikes would hide a rise that lasts hours."""
        highest = scores[len(scores) % block :].reshape(-1, block).max(axis=1)
        tests = min(2 * block / self.length, block)  # A window that overlaps another by half is a new test.
        normal = max(float(ndtri(CALM_SHARE ** (1 / tests))), USUAL_DEVIATIONS)
        return self._replace(spikiness=max(float(np.quantile(highest, CALM_SHARE)) / normal, 1.0))


def measure_noise(observed: Floats, expected: Floats, block: int) -> list[Noise]:
    """For lengths that about double, from one cell up to a block."""
    lengths = np.unique(np.round(np.geomspace(1, block, int(np.ceil(np.log2(block))) + 1))).astype(int)
    most = max(np.count_nonzero(expected) // FEWEST_WINDOWS, 1)
    return [Noise.measured(observed, expected, int(length)) for length in lengths if length <= most]


def window_scores(
    observed: Floats, expected: Floats, noises: list[Noise], *, is_additive: bool = False
) -> Floats:
    """By length and by the window's last cell. One that is cut short, or off by only a few events, has 0."""
    scores = np.zeros((len(noises), len(observed)))
    for row, noise in zip(scores, noises, strict=True):
        seen, due = window_sums(observed, noise.length), window_sums(expected, noise.length)
        is_tested = (np.abs(seen - due) >= FEWEST_EVENTS) & (np.arange(len(row)) >= noise.length - 1)
        row[is_tested] = noise.score(seen[is_tested], due[is_tested], is_additive=is_additive)
    return scores


def windows_by_score(scores: Floats, noises: list[Noise], least: float) -> Iterator[tuple[float, int, int]]:
    """The score, first cell and end of each window that scores more than the least, the highest first."""
    rows, lasts = np.nonzero(scores > least)
    order = np.argsort(-scores[rows, lasts], kind="stable")
    rows, ends = rows[order], lasts[order] + 1
    lengths: Integers = np.array([noise.length for noise in noises])[rows]
    return zip(scores[rows, ends - 1].tolist(), (ends - lengths).tolist(), ends.tolist(), strict=True)
