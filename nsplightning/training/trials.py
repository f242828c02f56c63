"""Choosing among starts by short runs of Monte Carlo EM and their validation likelihood."""

from collections.abc import Sequence

import numpy as np
import torch

from nsplightning.events import EventSequence, Splits
from nsplightning.inference.filtering.evidence import evidence_terms
from nsplightning.inference.graph import graph_of
from nsplightning.inference.variational.upward import mirror
from nsplightning.model import DNSP
from nsplightning.numerics.arrays import Floats
from nsplightning.numerics.parallel import progress_bar
from nsplightning.training.batches import BatchSchedule
from nsplightning.training.chains import Chains
from nsplightning.training.objective import BETAS, mean_loss
from nsplightning.training.process import Bounds, LearnableDNSP
from nsplightning.training.settings import Learning, Sampling

LEAST_GAIN = 0.002  # nats an event
STANDARD_ERRORS = 2.0


def best_start(
    starts: Sequence[DNSP], bounds: Bounds, splits: Splits, learning: Learning, sampling: Sampling, seed: int
) -> DNSP:
    """The first start after its trial, unless a later one is clearly better on validation data."""
    schedule = BatchSchedule(splits.train, learning, seed)
    best, best_terms = None, np.empty(0)
    for start in starts:
        model = _trial(LearnableDNSP(start, bounds), schedule, learning, Chains(sampling, seed))
        terms = _terms(model, splits.val, learning.particles, seed)
        if best is None or _clearly_positive(terms - best_terms):
            best, best_terms = model, terms
    assert best is not None
    return best


def _trial(process: LearnableDNSP, schedule: BatchSchedule, learning: Learning, chains: Chains) -> DNSP:
    optimizer = torch.optim.Adam(process.parameters(), learning.rate, BETAS)
    with progress_bar(f"Trying {len(process.start.hidden)} hidden nodes", learning.trial_steps) as bar:
        for step in range(learning.trial_steps):
            batch, model = schedule.batch(step), process.model()
            samples, _ = chains.advance(model, mirror(graph_of(model)), batch)
            optimizer.zero_grad()
            mean_loss(process.log_joint(samples), batch.sequences, batch.events, "the model").backward()
            optimizer.param_groups[0]["lr"] = learning.rate * learning.decay(step)
            optimizer.step()
            process.project()
            bar.update()
    return process.model()


def _terms(model: DNSP, sequences: list[EventSequence], particles: int, seed: int) -> Floats:
    return np.concatenate([terms for terms, _ in evidence_terms(model, sequences, particles, seed)])


def _clearly_positive(gains: Floats) -> bool:
    return bool(gains.mean() > max(LEAST_GAIN, STANDARD_ERRORS * gains.std() / np.sqrt(len(gains))))
