"""The losses of Algorithm 1."""

from collections.abc import Sequence
from typing import NamedTuple

import torch

from nsplightning.errors import InputError
from nsplightning.events import EventSequence
from nsplightning.inference.state import Sample
from nsplightning.inference.variational.base import VariationalPosterior
from nsplightning.inference.variational.upward import Upward
from nsplightning.model import DNSP
from nsplightning.training.batches import Batch
from nsplightning.training.chains import Chains
from nsplightning.training.settings import Learning

BETAS = (0.9, 0.99)
PREFIX_EVENTS = 4  # Prefixes come from sequences that hold this many times `posterior_events`.


class Lessons(NamedTuple):
    """The samples that the posteriors learn from in a step, and the sequence that each came from."""

    samples: list[Sample]
    sequences: list[EventSequence]
    events: float  # in the whole windows, for each rank


def mean_loss(
    log_probs: torch.Tensor, sequences: Sequence[EventSequence], events: float, what: str
) -> torch.Tensor:
    """Minus the log-probability for each of so many events. It must be finite."""
    if not log_probs.isfinite().all():
        index = int((~log_probs.isfinite()).int().argmax())
        raise InputError(
            f"{sequences[index].label} has the log-likelihood {log_probs[index].item()} under {what}, so "
            "training stopped. The last checkpoint is untouched. Look for extreme times in that sequence, or "
            "start a run with a lower --model.learning.rate."
        )
    return -log_probs.sum() / max(events, 1)


def lessons_of(
    chains: Chains,
    model: DNSP,
    upward: Upward,
    batch: Batch,
    learning: Learning,
    rank: int = 0,
    ranks: int = 1,
) -> Lessons:
    """One rank's share of some whole windows and some prefixes, from chains that have just moved."""
    first = batch.first(learning.posterior_events)
    whole = first.share(rank, ranks)
    _, keys, sequences = batch.first(PREFIX_EVENTS * learning.posterior_events)
    cut = Batch(batch.step, keys[: learning.prefixes], sequences[: learning.prefixes]).share(rank, ranks)
    samples = [chains.samples[key] for key in whole.keys]
    samples += chains.prefixes(model, upward, cut.keys, batch.step)
    return Lessons(samples, whole.sequences + cut.sequences, first.events / ranks)


def posterior_loss(posterior: VariationalPosterior, lessons: Lessons) -> torch.Tensor:
    log_probs = posterior.log_prob(lessons.samples)
    return mean_loss(log_probs, lessons.sequences, lessons.events, posterior.method.upper())


def parameter_groups(posterior: VariationalPosterior, learning: Learning) -> list[dict[str, object]]:
    """Adam's groups: the logs of rates and kernels take longer steps than a network's weights."""
    logs = [value for name, value in posterior.named_parameters() if name.startswith("log_")]
    weights = [value for name, value in posterior.named_parameters() if not name.startswith("log_")]
    groups = ((logs, learning.rate), (weights, learning.network_rate))
    return [{"params": values, "lr": rate} for values, rate in groups if values]
