"""Training a variational posterior for a model that is already known."""

from collections.abc import Iterable

import torch

from nsplightning.errors import InputError, require_choice, require_count
from nsplightning.events import EventSequence, as_sequences
from nsplightning.inference.variational.unsp import UNSP
from nsplightning.inference.variational.usap import USAP
from nsplightning.model import DNSP
from nsplightning.numerics.parallel import progress_bar
from nsplightning.training.batches import BatchSchedule
from nsplightning.training.chains import Chains
from nsplightning.training.objective import BETAS, lessons_of, parameter_groups, posterior_loss
from nsplightning.training.settings import Learning, Sampling


def fit_variational(
    model: DNSP,
    events: EventSequence | Iterable[EventSequence],
    method: str = "unsp",
    steps: int = 300,
    seed: int = 0,
) -> UNSP | USAP:
    """Train a UNSP or a USAP on MCMC samples of the hidden events behind these sequences."""
    require_choice("method", method, ("unsp", "usap"))
    require_count("steps", steps)
    sequences = as_sequences(events)
    if not sequences:
        raise InputError("There are no sequences to learn from. Pass at least one.")
    posterior = UNSP(model) if method == "unsp" else USAP(model, seed=seed)
    learning = Learning(batch_events=Learning.posterior_events, decay_steps=max(steps // 4, 1))
    schedule, chains = BatchSchedule(sequences, learning, seed), Chains(Sampling(), seed)
    optimizer = torch.optim.Adam(parameter_groups(posterior, learning), betas=BETAS)
    decay = torch.optim.lr_scheduler.LambdaLR(optimizer, learning.decay)
    with progress_bar(f"Training {method.upper()}", steps) as bar, torch.enable_grad():
        for step in range(steps):
            batch, upward = schedule.batch(step), posterior.upward(model)
            chains.advance(model, upward, batch)
            optimizer.zero_grad()
            posterior_loss(posterior, lessons_of(chains, model, upward, batch, learning)).backward()
            optimizer.step()
            decay.step()
            bar.update()
    return posterior
