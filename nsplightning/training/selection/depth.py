"""Choosing the depth of the paper's model, by short trainings and their validation likelihood."""

from collections.abc import Sequence

import numpy as np

from nsplightning.events import EventSequence, Splits
from nsplightning.inference.filtering.evidence import evidence_terms
from nsplightning.model import DNSP
from nsplightning.numerics.arrays import Floats
from nsplightning.training.batches import BatchSchedule
from nsplightning.training.chains import Chains
from nsplightning.training.learner import Learner
from nsplightning.training.process import Bounds, LearnableDNSP
from nsplightning.training.settings import Learning, Sampling

LEAST_GAIN = 0.002  # nats an event, that a further layer must gain
STANDARD_ERRORS = 2.0


def best_start(
    starts: Sequence[DNSP], bounds: Bounds, splits: Splits, learning: Learning, sampling: Sampling, seed: int
) -> DNSP:
    """The first start after its trial, unless a later one is clearly better on validation data."""
    held = splits.val or splits.train[-max(len(splits.train) // 5, 1) :]
    schedule = BatchSchedule(
        splits.train if splits.val else splits.train[: -len(held)] or held, learning, seed
    )
    best, best_terms = None, np.empty(0)
    for start in starts:
        learner = Learner(LearnableDNSP(start, bounds), [], schedule, learning, Chains(sampling, seed))
        learner.run(learning.trial_steps, f"Trying {len(start.hidden)} hidden nodes")
        model = learner.model()
        terms = _terms(model, held, learning.particles, seed)
        if best is None or _clearly_positive(terms - best_terms):
            best, best_terms = model, terms
    assert best is not None
    return best


def _terms(model: DNSP, sequences: list[EventSequence], particles: int, seed: int) -> Floats:
    return np.concatenate([terms for terms, _ in evidence_terms(model, sequences, particles, seed)])


def _clearly_positive(gains: Floats) -> bool:
    return bool(gains.mean() > max(LEAST_GAIN, STANDARD_ERRORS * gains.std() / np.sqrt(len(gains))))
