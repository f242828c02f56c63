"""Finding a log's episodes in hindsight."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri

from nsplightning.episodes.counts import Counts
from nsplightning.episodes.expectation import fit_expectation
from nsplightning.episodes.scores import (
    DIRECTIONS,
    SAME_EPISODE_BLOCKS,
    Noise,
    measure_noise,
    window_scores,
    windows_by_score,
)
from nsplightning.model import Routine
from nsplightning.numerics.arrays import Floats

MOST_P_VALUE = 0.1  # So one routine log in ten has an episode.
JOINING_SCORE = 3.0  # A window that scores this much lengthens an episode beside it, but makes none alone.
LEANING_SCORE = 1.0
# The overlapping windows of all lengths, in both directions, count as so many independent tests for each
# cell, or for each event if those are fewer.
TESTS_PER_CELL, TESTS_PER_EVENT = 10.0, 6.0
FEWEST_EPISODE_EVENTS = 5  # in excess, or lacking. A few events in one minute are no incident.


class Episode(NamedTuple):
    """`first` and `end` are positions among the counts, and `end` is past the last.

    Attributes:
        part_of: The position among all episodes of a more unusual one that it leads up to or follows.
    """

    first: int
    end: int
    direction: int
    score: float
    part_of: int | None = None


class Episodes(NamedTuple):
    """A log's episodes, the most unusual first, with the events `expected` in each cell's recorded part."""

    episodes: list[Episode]
    expected: Floats
    tests: float

    def p_value(self, score: float) -> float:
        """The chance that the routine's own variation gives so high a score somewhere in the log."""
        return float(-np.expm1(self.tests * log_ndtr(score)))


def find_episodes(outline: Routine, counts: Counts, block: int) -> Episodes:
    """The routine is fitted a second time without the episodes that the first fit shows."""
    tests = min(TESTS_PER_CELL * counts.recorded.sum(), TESTS_PER_EVENT * counts.observed.sum())
    least = max(-ndtri(MOST_P_VALUE / max(tests, 1.0)), JOINING_SCORE)

    def search(recorded: Floats) -> Episodes:
        expected = fit_expectation(outline, counts._replace(recorded=recorded), block)[1] * counts.recorded
        episodes = _scan(counts.observed, expected, block)
        episodes = [episode for episode in episodes if episode.score > least]
        return Episodes(_grouped(episodes, block), expected, tests)

    first, routine = search(counts.recorded), counts.recorded.copy()
    for episode in first.episodes:
        routine[episode.first : episode.end] = 0.0
    return search(routine) if first.episodes and routine.sum() > counts.recorded.sum() / 2 else first


def _grouped(episodes: list[Episode], block: int) -> list[Episode]:
    """Each of these, the most unusual first, takes the lesser ones beside it as its parts.

    An outage is followed by its backlog, and a holiday's busy night by a quiet morning. They are one occasion
    if the lull is shorter than its parts so far have lasted, and than a block.
    """
    episodes = list(episodes)
    for position in range(len(episodes)):
        first, end, *_, part_of = episodes[position]
        lasted, has_grown = end - first, part_of is None
        while has_grown:
            has_grown = False
            for row, other in enumerate(episodes[position + 1 :], position + 1):
                lull = max(other.first - end, first - other.end)
                if other.part_of is None and lull <= min(max(lasted, SAME_EPISODE_BLOCKS * block), block):
                    episodes[row], has_grown = other._replace(part_of=position), True
                    first, end = min(first, other.first), max(end, other.end)
                    lasted += other.end - other.first
    return episodes


def _scan(observed: Floats, expected: Floats, block: int) -> list[Episode]:
    noises = measure_noise(observed, expected, block)
    scores = window_scores(observed, expected, noises)
    pieces = {sign: _pieces(observed, expected, scores, noises, sign) for sign in DIRECTIONS}

    def score_of(first: int, end: int) -> float:
        noise = [noise for noise in noises if noise.length <= end - first][-1]
        return float(noise.score(observed[first:end].sum(), expected[first:end].sum()))

    episodes = [
        Episode(first, end, sign, max(score, sign * score_of(first, end)))
        for sign in DIRECTIONS
        for first, end, _, score, _ in _joined(pieces[sign], pieces[-sign], block, score_of)
        if sign * (observed[first:end] - expected[first:end]).sum() >= FEWEST_EPISODE_EVENTS
    ]
    # A holiday's busy night lies within its quiet days, and is part of them.
    kept, is_taken = [], np.zeros(len(observed), bool)
    for episode in sorted(episodes, key=lambda episode: -episode.score):
        if not is_taken[episode.first : episode.end].all():
            is_taken[episode.first : episode.end] = True
            kept.append(episode)
    return kept


def _pieces(
    observed: Floats, expected: Floats, scores: Floats, noises: list[Noise], sign: int
) -> list[Episode]:
    """The best windows that do not overlap, each with its ends moved to where the rate changes."""
    pieces, taken = [], bytearray(len(observed))
    for score, first, end in windows_by_score(sign * scores, noises, JOINING_SCORE):
        if taken.find(1, first, end) >= 0:
            continue
        ratio = (observed[first:end].sum() + 0.5) / (expected[first:end].sum() + 0.5)
        room = (end - first) // 2
        low = max(first - room, taken.rfind(1, max(first - room, 0), first) + 1)
        high = taken.find(1, end, end + room)
        near = slice(low, end + room if high < 0 else high)
        # By cell, the log-likelihood ratio of that multiple of the routine. The best run of cells is kept.
        gains = np.append(0.0, np.cumsum(observed[near] * np.log(ratio) - (ratio - 1) * expected[near]))
        stop = max(int(np.argmax(gains - np.minimum.accumulate(gains))), 1)
        first, end = low + stop - 1 - int(np.argmin(gains[:stop][::-1])), low + stop
        taken[first:end] = b"\1" * (end - first)
        pieces.append(Episode(first, end, sign, score))
    return sorted(pieces)


def _joined(
    pieces: list[Episode], opposed: list[Episode], block: int, score_of: Callable[[int, int], float]
) -> list[Episode]:
    """Join the pieces of one direction across their lulls.

    A lull that is not brief must be shorter than a block and than both sides; or than one side, if the lull
    leans the same way itself.
    """
    joined: list[Episode] = []
    for piece in pieces:
        while joined:
            last = joined[-1]
            lull, score = piece.first - last.end, max(last.score, piece.score)
            if lull > SAME_EPISODE_BLOCKS * block:
                shorter, longer = sorted((last.end - last.first, piece.end - piece.first))
                leans = piece.direction * score_of(last.end, piece.first) > LEANING_SCORE
                if lull > min(block, longer if leans else shorter):
                    break
            if any(last.first < other.first < piece.first and other.score > score for other in opposed):
                break
            piece = piece._replace(first=joined.pop().first, score=score)
        joined.append(piece)
    return joined
