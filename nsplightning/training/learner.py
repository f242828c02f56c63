"""Algorithm 1: a step moves some chains by MCMC, then the parameters by Adam. All training uses it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import numpy as np
import torch
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from nsplightning.errors import InputError
from nsplightning.events import EventSequence
from nsplightning.inference.hidden.graph import graph_of
from nsplightning.inference.hidden.state import Sample
from nsplightning.inference.mcmc.posterior import acceptance_rates
from nsplightning.inference.predictable.in_time import has_predictable
from nsplightning.inference.variational.base import VariationalPosterior
from nsplightning.inference.variational.upward import Upward, mirror
from nsplightning.model import DNSP
from nsplightning.numerics.parallel import thread_map
from nsplightning.numerics.progress import progress_bar
from nsplightning.training.batches import Batch, BatchSchedule
from nsplightning.training.chains import Chains
from nsplightning.training.likelihood import JointLikelihood
from nsplightning.training.process import LearnableDNSP
from nsplightning.training.settings import Learning

BETAS = (0.9, 0.99)
# A needless part has a dwindling gradient, which a long memory would all but stop.
SEARCH_BETAS = (0.8, 0.95)
PREFIX_EVENTS = 4  # Prefixes come from sequences that hold this many times `posterior_events`.


@contextmanager
def one_torch_thread() -> Iterator[None]:
    """The tensors are small. More threads would only spin against the samplers', and reorder sums."""
    usual = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(usual)


class Learner:
    """Trains a process, some posteriors or both.

    Args:
        process: Learnable, or a model that is held still.
        posteriors: The one that `chains.sampling` names proposes; or else the first; or else the mirror.
        pace: Multiplies the process's step size.
    """

    def __init__(
        self,
        process: LearnableDNSP | DNSP,
        posteriors: Sequence[VariationalPosterior],
        schedule: BatchSchedule,
        learning: Learning,
        chains: Chains,
        pace: float = 1.0,
    ) -> None:
        self.process, self.posteriors, self.schedule = process, posteriors, schedule
        self.learning, self.chains, self.pace, self.step = learning, chains, pace, 0
        # In space, a model that stays still has too many parts to evaluate at each step for nothing.
        self.is_idle = not isinstance(process, DNSP) and process.start.spatial and not pace
        self.likelihood = None
        if not (isinstance(process, DNSP) or self.is_idle):
            self.likelihood = JointLikelihood(process, schedule.sequences)
        self._optimizer: tuple[torch.optim.Adam, torch.optim.lr_scheduler.LambdaLR] | None = None
        self._sum: torch.Tensor | float = 0.0  # of the process's parameters, over `_summed` steps
        self._summed = 0

    def model(self) -> DNSP:
        return self.process if isinstance(self.process, DNSP) else self.process.model()

    @torch.no_grad()
    def mean_model(self) -> DNSP:
        """The model at the mean of its parameters over the steps that `run` has made since the last call."""
        if isinstance(self.process, DNSP) or not self._summed:
            return self.model()
        parameters = list(self.process.parameters())
        present = parameters_to_vector(parameters)
        vector_to_parameters(torch.as_tensor(self._sum / self._summed), parameters)
        model, self._sum, self._summed = self.process.model(), 0.0, 0
        vector_to_parameters(present, parameters)
        return model

    def new_optimizer(self) -> tuple[torch.optim.Adam, torch.optim.lr_scheduler.LambdaLR]:
        """The logs of rates and kernels take longer steps than a network's weights."""
        learning, groups = self.learning, []
        if isinstance(self.process, LearnableDNSP):
            groups.append((list(self.process.parameters()), self.pace * learning.rate))
        for posterior in self.posteriors:
            for is_log, rate in ((True, learning.rate), (False, learning.network_rate)):
                values = [v for name, v in posterior.named_parameters() if name.startswith("log_") == is_log]
                groups.append((values, rate))
        optimizer = torch.optim.Adam(
            [{"params": v, "lr": rate} for v, rate in groups if v], betas=BETAS, foreach=True
        )
        if isinstance(self.process, LearnableDNSP) and self.process.bounds.searched:
            optimizer.param_groups[0]["betas"] = SEARCH_BETAS
        return optimizer, torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: learning.decay(step))

    def losses(
        self, model: DNSP, batch: Batch, rank: int = 0, ranks: int = 1
    ) -> tuple[dict[str, torch.Tensor], dict[str, float]]:
        """Move one rank's chains. Return the losses that it has samples for, and the acceptance rates."""
        named = [
            posterior for posterior in self.posteriors if posterior.method == self.chains.sampling.proposal
        ]
        upward = (named or self.posteriors)[0].upward(model) if self.posteriors else mirror(model)
        own = batch.share(rank, ranks)
        rates = self.likelihood.predictable_rates if self.likelihood and has_predictable(model) else None
        moved = self.chains.advance(model, upward, own, rates)
        works: dict[str, Callable[[], torch.Tensor]] = {}
        if self.likelihood and moved:
            children = np.concatenate([move.children for move in moved]) if model.productivity else None
            tops = [move.tops for move in moved if move.tops]
            log_probs = partial(self.likelihood, own.keys, [move.sample for move in moved], children, tops)
            works["model"] = partial(_mean_loss, log_probs, own.sequences, batch.events / ranks, "the model")
        if self.posteriors and model.hidden:
            samples, sequences, events = self._training_samples(model, upward, batch, rank, ranks)
            graphs = [graph_of(model, sequence.region) for sequence in sequences]
            for posterior in self.posteriors if samples else ():
                name = posterior.method
                loss = partial(
                    _mean_loss, partial(posterior.log_prob, samples, graphs), sequences, events, name.upper()
                )
                if name == "usap":  # Its backward pass is long and needs no GIL, so it goes beside the rest.
                    works = {name: partial(_differentiated, loss(), posterior)} | works
                else:
                    works[name] = loss
        losses = thread_map(lambda work: work(), list(works.values()))
        return dict(zip(works, losses, strict=True)), acceptance_rates([move.tally for move in moved])

    def _training_samples(
        self, model: DNSP, upward: Upward, batch: Batch, rank: int, ranks: int
    ) -> tuple[list[Sample], list[EventSequence], float]:
        """For the posteriors: some whole windows and some prefixes, their sequences, and a rank's events."""
        learning = self.learning
        first = batch.first(learning.posterior_events)
        whole = first.share(rank, ranks)
        if model.spatial:  # Prefixes are for predictions by sampling, which need time alone.
            return [self.chains.samples[key] for key in whole.keys], whole.sequences, first.events / ranks
        _, keys, sequences = batch.first(PREFIX_EVENTS * learning.posterior_events)
        cut = Batch(batch.step, keys[: learning.prefixes], sequences[: learning.prefixes]).share(rank, ranks)
        samples = [self.chains.samples[key] for key in whole.keys]
        samples += self.chains.prefixes(model, upward, cut.keys, batch.step)
        return samples, whole.sequences + cut.sequences, first.events / ranks

    def run(
        self, steps: int, label: str | None = None, until: Callable[["Learner"], bool] | None = None
    ) -> None:
        """Take so many further steps, without Lightning; or fewer, if `until` holds after one."""
        optimizer, decay = self._optimizer = self._optimizer or self.new_optimizer()
        with progress_bar(label, steps) as bar, torch.enable_grad():
            for _ in range(steps):
                losses, _ = self.losses(self.model(), self.schedule.batch(self.step))
                optimizer.zero_grad()
                if losses:
                    torch.stack(list(losses.values())).sum().backward()
                optimizer.step()
                decay.step()
                if isinstance(self.process, LearnableDNSP):
                    self.process.project()
                    self._sum += parameters_to_vector(self.process.parameters()).detach()
                    self._summed += 1
                self.step += 1
                bar.update()
                if until and until(self):
                    break

    def settle(
        self, steps: int, label: str | None = None, until: Callable[["Learner"], bool] | None = None
    ) -> None:
        """`run`, and end at the mean of the later half of those steps, which has less of their noise."""
        assert isinstance(self.process, LearnableDNSP)
        values, path = list(self.process.parameters()), list[torch.Tensor]()

        def record(_: Learner) -> bool:
            path.append(parameters_to_vector(values).detach())
            return bool(until and until(self))

        self.run(steps, label, record)
        if path:
            later = torch.stack(path[len(path) // 2 :])
            # As a change from the last step, so that a parameter that never moved keeps its exact value.
            vector_to_parameters(path[-1] + (later - path[-1]).mean(0), values)


def _differentiated(loss: torch.Tensor, module: torch.nn.Module) -> torch.Tensor:
    """A stand-in with the same value and gradient, whose own backward pass costs next to nothing."""
    values = [value for value in module.parameters() if value.requires_grad]
    gradients = torch.autograd.grad(loss, values, allow_unused=True) if values else ()
    changes = [((v - v.detach()) * g).sum() for v, g in zip(values, gradients, strict=True) if g is not None]
    return sum(changes, loss.detach())


def _mean_loss(
    evaluate: Callable[[], torch.Tensor], sequences: Sequence[EventSequence], events: float, what: str
) -> torch.Tensor:
    """Minus the log-probability for each of so many events. It must be finite."""
    log_probs = evaluate()
    if not log_probs.isfinite().all():
        index = int((~log_probs.isfinite()).int().argmax())
        raise InputError(
            f"{sequences[index].label} has the log-likelihood {log_probs[index].item()} under {what}, so "
            "training stopped. The last checkpoint is untouched. Look for extreme times in that sequence, or "
            "start a run with a lower --model.learning.rate."
        )
    return -log_probs.sum() / max(events, 1)
