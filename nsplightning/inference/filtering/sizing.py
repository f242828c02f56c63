"""How many particles a model needs, and whether it can do without them."""

import math
from collections.abc import Iterable
from functools import cache

from nsplightning.errors import InputError
from nsplightning.events import EventSequence, as_sequences
from nsplightning.events.sequence import cut_to_length
from nsplightning.inference.filtering.evidence import evidence_terms, filter_terms, suits_adf
from nsplightning.model import DNSP
from nsplightning.numerics.arrays import Floats
from nsplightning.numerics.parallel import thread_map

MOST_PARTICLES = 1024
TRIAL_EVENTS, PIECE = 8192, 1024
CHECKED_EVENTS = 2048  # on which ADF is compared with particles
LEAST_REFERENCE, REFERENCE_FACTOR = 256, 8
SEEN_SHARE = 0.7
"""The share of a filter's loss that its reference makes up, if the loss falls as particles^−0.6."""

LEAST_WORK, MOST_REPEATS = 32 * TRIAL_EVENTS, 16
"""A small filter is noisy, so it is repeated until it has made this many steps of one particle."""


def _trial_pieces(sequences: list[EventSequence], events: int = TRIAL_EVENTS) -> list[EventSequence]:
    """About so many events, from all over the data."""
    pieces = [piece for piece in cut_to_length(sequences, PIECE) if len(piece)]
    return pieces[:: max(round(sum(map(len, pieces)) / events), 1)]


def lead_of_adf(model: DNSP, sequences: list[EventSequence], particles: int, seed: int) -> float:
    """In nats an event over the particles, on a sample. It is −∞ where ADF cannot be tried."""
    pieces = _trial_pieces(sequences, CHECKED_EVENTS)
    if not (pieces and model.hidden and suits_adf(model)):
        return -math.inf
    ours, theirs = (
        sum(terms.sum() for terms, _ in evidence_terms(model, pieces, particles, seed, method))
        for method in ("adf", "filter")
    )
    return (ours - theirs) / sum(map(len, pieces))


def quickest_method(
    model: DNSP, sequences: list[EventSequence], particles: int, seed: int, tolerance: float
) -> str:
    """It is "adf" if that is at most `tolerance` nats an event below the particles on a sample, or "filter".

    Both run low, so ADF is not refused for being higher. A tolerance of 0 always gives the particles.
    """
    return "adf" if tolerance and lead_of_adf(model, sequences, particles, seed) >= -tolerance else "filter"


def quick_terms(
    model: DNSP, sequences: list[EventSequence], particles: int, seed: int, tolerance: float
) -> list[tuple[Floats, Floats]]:
    """`evidence_terms`, by the `quickest_method`."""
    method = quickest_method(model, sequences, particles, seed, tolerance)
    return evidence_terms(model, sequences, particles, seed, method)


def sufficient_particles(
    model: DNSP,
    events: EventSequence | Iterable[EventSequence],
    tolerance: float = 0.005,
    seed: int = 0,
    adf_tolerance: float = 0.0,
) -> int:
    """The smallest power of two at which the filter loses at most `tolerance` nats an event.

    The loss is measured on validation `events`, against a filter with many more particles. ADF stands in for
    that if it is within `adf_tolerance` of MOST_PARTICLES on a sample; the loss may then be so much larger.
    If no number is enough, or there is no event to judge by, the answer is MOST_PARTICLES.
    """
    if not 0 < tolerance < math.inf:
        raise InputError(f"The tolerance is {tolerance}. Pass a positive number of nats an event.")
    if not model.hidden:
        return 1
    pieces = _trial_pieces(as_sequences(events))
    count = sum(map(len, pieces))

    @cache
    def score(particles: int) -> float:
        repeats = min(math.ceil(LEAST_WORK / (count * particles)), MOST_REPEATS)
        jobs = [(piece, particles, seed, repeat) for piece in pieces for repeat in range(repeats)]
        return sum(thread_map(lambda job: filter_terms(model, *job)[0].sum(), jobs)) / (repeats * count)

    lead = lead_of_adf(model, pieces, MOST_PARTICLES, seed) if adf_tolerance else -math.inf
    best = None
    if abs(lead) <= adf_tolerance:
        runs = evidence_terms(model, pieces, 1, seed, "adf")
        best = sum(terms.sum() for terms, _ in runs) / count

    particles = 1 if count else MOST_PARTICLES
    while particles < MOST_PARTICLES:
        reference = min(max(REFERENCE_FACTOR * particles, LEAST_REFERENCE), 2 * MOST_PARTICLES)
        if (score(reference) if best is None else best) - score(particles) <= SEEN_SHARE * tolerance:
            break
        particles *= 2
    return particles
