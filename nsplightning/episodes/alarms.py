"""Raising an alarm when an episode begins, from earlier counts alone.

All that is learned changes only between blocks, so the alarms do not depend on how the cells are handed in.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from nsplightning.episodes.counts import MOST_CELLS, NO_COUNTS, Binning, Counts
from nsplightning.episodes.expectation import LEVEL_REACH_BLOCKS, fit_expectation, robust_level
from nsplightning.episodes.scores import (
    DIRECTIONS,
    HIGH,
    SAME_EPISODE_BLOCKS,
    USUAL_DEVIATIONS,
    Noise,
    measure_noise,
    window_scores,
    windows_by_score,
)
from nsplightning.model import Routine
from nsplightning.numerics.arrays import Floats

REFIT_GROWTH = 1 / 6  # The routine and the thresholds are fitted again when the past has grown by this share.
FORGOTTEN_SHARE = 1 / 4  # Of a past that is still growing, the earliest expectations were the poorest.
# The routine's tail is fitted to the peaks of score that come once in so many blocks, or up to five times
# as often. Higher ones may be episodes, which say nothing of false alarms.
TAIL_BLOCKS, TAIL_RANKS, FEWEST_RANKS = 10, 5, 3
STEEPEST_RISE = 1 / 4  # of the lowest of those peaks, for each e-fold in rarity
AFTERMATH_BLOCKS = 1 / 2  # For so long after an episode, only something worse is a new one.
WORSENING = 2.0  # An episode that has lasted that long begins anew at so many times its highest score.
NORMAL_ROOM = 0.7  # Windows of all lengths pass a score so much higher than those of one cell do.
LEAST_PEAK, LEAST_THRESHOLD = 1.0, 1.5  # in standard deviations


class Alarm(NamedTuple):
    """A window of cells, from `first` to `last`, that begins an episode."""

    first: int
    last: int
    direction: int
    observed: float
    expected: float
    score: float
    threshold: float


class Spell(NamedTuple):
    """An episode so far: the detector's ages at which it began and was last seen, and its highest score."""

    began: int
    seen: int
    peak: float


def threshold_for(scores: Floats, noises: list[Noise], block: int, allowed: float) -> float:
    """The score that the routine would pass so many times in a past with these `window_scores`.

    Beyond the peaks that it is fitted to, the tail falls as a normal one does, or as much more slowly as
    those peaks show.
    """
    cells = scores.shape[1]
    rank = max(FEWEST_RANKS, math.ceil(allowed), cells // (TAIL_BLOCKS * block))
    peaks = list(islice(_peaks(scores, noises, block), TAIL_RANKS * rank + 1))
    independent = max(-float(ndtri(min(allowed / cells, 0.5))), LEAST_THRESHOLD)  # for one test in each cell
    if len(peaks) <= rank:
        return independent
    tail, rarer = np.array(peaks[rank - 1 :]), math.log(rank / allowed)
    # Peaks that are common hide each other, so their rates come from the share of the blocks that have one.
    rates = -np.log1p(-np.arange(rank, len(peaks) + 1) / max(cells / block, 1.5 * len(peaks)))
    fitted = math.sqrt(tail[0] ** 2 + 2 * rarer) + _heaviness(tail, rates) * rarer
    # Where bursts are so common that they are among those peaks, they must not hide each other. So the
    # routine's tail is at most exponential from the lowest peak.
    heaviest = peaks[-1] * (1 + STEEPEST_RISE * math.log(len(peaks) / allowed))
    return max(min(fitted, max(heaviest, independent + NORMAL_ROOM)), LEAST_THRESHOLD)


def _heaviness(tail: Floats, rates: Floats) -> float:
    """How much more than a normal tail's these peaks rise for each e-fold in rarity.

    Peaks within the usual deviations have no say: a sparse log has so few that they seem to rise steeply.
    """
    is_unusual = tail > USUAL_DEVIATIONS
    rises = -np.diff(tail[is_unusual]) / np.diff(np.log(rates[is_unusual]))
    if len(rises) == 0:
        return 0.0
    return max(float(rises.mean() - 1 / tail[is_unusual].mean()), 0.0)


def _peaks(scores: Floats, noises: list[Noise], block: int) -> Iterator[float]:
    """The scores of the windows that would each raise an alarm of their own, the highest first."""
    taken = bytearray(scores.shape[1])
    for score, first, end in windows_by_score(scores, noises, LEAST_PEAK):
        if taken.find(1, first, end) < 0:
            yield score
            room = max(end - first, int(SAME_EPISODE_BLOCKS * block))
            first, end = max(first - room, 0), min(end + room, len(taken))
            taken[first:end] = b"\1" * (end - first)


class Detector:
    """Takes a log's recorded cells in order, and keeps the latest MOST_CELLS of them.

    Each cell is judged by the expectation that was made before it came, and so is the noise.

    Args:
        outline: The blank routine for a past of a given duration.
        interval: The mean time between false alarms, half of which are high and half low.
        warm_up: The cells, in whole blocks, that pass before any alarm.

    Attributes:
        age: How many cells it has taken.
        spells: By direction, the latest episode.
    """

    def __init__(
        self, binning: Binning, outline: Callable[[float], Routine], interval: float, warm_up: int
    ) -> None:
        self.binning, self.outline, self.interval, self.warm_up = binning, outline, interval, warm_up
        self.past, self.expected, self.age, self.next_fit = NO_COUNTS, np.empty(0), 0, binning.block
        self.routine: Routine | None = None
        self.level, self.noises, self.thresholds = 0.0, list[Noise](), dict[int, float]()
        self.spells = dict.fromkeys(DIRECTIONS, Spell(-2 * binning.block, -2 * binning.block, 0.0))

    def take(self, counts: Counts) -> Iterator[Alarm]:
        """Take in whole cells. Each alarm is yielded when the cells before its last have been taken."""
        counts, block = counts.pick(counts.recorded > 0), self.binning.block
        while len(counts.cells):
            some = counts.pick(slice(block - self.age % block))
            counts, start = counts.pick(slice(len(some.cells), None)), self.age
            scores, taken = self._scores(some), 0
            is_unusual = np.zeros(len(some.cells), bool)
            for sign, threshold in self.thresholds.items():
                is_unusual |= (sign * scores > threshold).any(axis=0)
            for position in np.flatnonzero(is_unusual).tolist():
                for sign in DIRECTIONS:
                    if not (hit := self._hit(scores[:, position], start + position, sign)):
                        continue
                    row, spell = hit
                    if spell.began != self.spells[sign].began:
                        self._append(some.pick(slice(taken, position)))
                        taken = position
                        yield self._alarm(
                            some.pick(slice(position, position + 1)), scores[row, position], row
                        )
                    self.spells[sign] = spell
            self._append(some.pick(slice(taken, None)))
            if self.age % block == 0:
                self._learn()

    def would_raise(self, cell: Counts) -> Alarm | None:
        """The high alarm that the next cell would raise with that count. More events would raise one too."""
        if not self.thresholds:
            return None
        scores = self._scores(cell)[:, 0]
        hit = self._hit(scores, self.age, HIGH)
        if hit is None or hit[1].began == self.spells[HIGH].began:
            return None
        return self._alarm(cell, scores[hit[0]], hit[0])

    def _hit(self, scores: Floats, age: int, sign: int) -> tuple[int, Spell] | None:
        """The shortest unusual window that ends at that age, and its episode as that leaves it.

        A window may not reach back into an earlier one, or one burst would be found again for a block.
        """
        (began, seen, peak), block = self.spells[sign], self.binning.block
        rows = [
            row
            for row, noise in enumerate(self.noises)
            if age - noise.length >= seen and sign * scores[row] > self.thresholds[sign]
        ]
        if not rows:
            return None
        length, score = self.noises[rows[0]].length, float(np.max(sign * scores[rows]))
        briefest = (SAME_EPISODE_BLOCKS if score > peak else AFTERMATH_BLOCKS) * block
        is_apart = age - length - seen > max(briefest, length, min(seen - began + 1, block))
        is_far_worse = score > WORSENING * peak and age - length - began > AFTERMATH_BLOCKS * block
        if is_apart or is_far_worse:
            return rows[0], Spell(age - length + 1, age, score)
        return rows[0], Spell(began, age, max(peak, score))

    def _alarm(self, cell: Counts, score: float, row: int) -> Alarm:
        earlier = slice(len(self.expected) + 1 - self.noises[row].length, None)
        window, sign = self.past.pick(earlier).followed_by(cell), int(np.sign(score))
        expected = self.expected[earlier].sum() + self.level * self._shape(cell).sum()
        numbers = map(float, (window.observed.sum(), expected, abs(score), self.thresholds[sign]))
        return Alarm(int(window.cells[0]), int(window.cells[-1]), sign, *numbers)

    def _shape(self, counts: Counts) -> Floats:
        if self.routine is None:
            return np.zeros(len(counts.cells))
        return self.routine.memory.shape(counts.cells) * self.binning.step * counts.recorded

    def _scores(self, counts: Counts) -> Floats:
        """Of the windows that end with each of these next cells."""
        earlier = slice(-self.binning.block, None)
        observed = np.append(self.past.observed[earlier], counts.observed)
        expected = np.append(self.expected[earlier], self.level * self._shape(counts))
        return window_scores(observed, expected, self.noises, is_additive=True)[:, -len(counts.cells) :]

    def _append(self, counts: Counts) -> None:
        kept = slice(-max(MOST_CELLS, 2 * LEVEL_REACH_BLOCKS * self.binning.block), None)
        self.expected = np.append(self.expected, self.level * self._shape(counts))[kept]
        self.past, self.age = self.past.followed_by(counts).pick(kept), self.age + len(counts.cells)

    def _learn(self) -> None:
        """At the end of a block."""
        block, size = self.binning.block, len(self.expected)
        if self.age >= self.next_fit:
            self.routine = fit_expectation(self.outline(size * self.binning.step), self.past, block)[0]
            self.next_fit = self.age + max(block, int(REFIT_GROWTH * size) // block * block)
            self.calibrate()
        elif not self.thresholds:
            self.calibrate()
        recent = self.past.pick(slice(-LEVEL_REACH_BLOCKS * block, None))
        sums = (column.reshape(-1, block).sum(axis=1) for column in (recent.observed, self._shape(recent)))
        self.level = float(robust_level(*sums))

    def calibrate(self) -> None:
        """Measure the noise, and set the thresholds for the `interval`."""
        if self.age + self.binning.block <= self.warm_up:
            return
        block = self.binning.block
        known = slice(max(block, int(FORGOTTEN_SHARE * self.age)) - self.age, None)
        observed, expected = self.past.observed[known], self.expected[known]
        noises = measure_noise(observed, expected, block)
        scores = window_scores(observed, expected, noises, is_additive=True)
        self.noises = [noise.with_spikiness(row, block) for noise, row in zip(noises, scores, strict=True)]
        scores = np.where(scores > 0, scores / [[noise.spikiness] for noise in self.noises], scores)
        allowed = len(observed) * self.binning.step / self.interval / len(DIRECTIONS)
        self.thresholds = {
            sign: threshold_for(sign * scores, self.noises, block, allowed) for sign in DIRECTIONS
        }

    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Its entries in a file's header, and its arrays."""
        header = {
            key: getattr(self, key) for key in ("interval", "warm_up", "age", "next_fit", "level", "noises")
        }
        header |= {key: list(getattr(self, key).items()) for key in ("thresholds", "spells")}
        header["routine"] = self.routine and asdict(self.routine)
        return header, self.past._asdict() | {"expected": self.expected}

    def restore(self, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
        for key in ("interval", "warm_up", "age", "next_fit", "level"):
            setattr(self, key, header[key])
        self.thresholds = dict(header["thresholds"])
        self.spells = {sign: Spell(*spell) for sign, spell in header["spells"]}
        self.noises = [Noise(*noise) for noise in header["noises"]]
        self.routine = header["routine"] and Routine(**header["routine"])
        self.past, self.expected = Counts._make(arrays[key] for key in Counts._fields), arrays["expected"]
