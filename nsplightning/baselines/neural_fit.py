"""Training THP, SAHP and NHP: a short trial of each candidate, then the best goes on until it stops early."""

import copy
import itertools
import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from nsplightning.baselines.networks import INTENSITY_FLOOR, NETWORKS, Network
from nsplightning.baselines.neural import EVENTS_AT_ONCE, NeuralBaseline
from nsplightning.baselines.neural_settings import NeuralSettings
from nsplightning.baselines.pieces import Batch, Pieces
from nsplightning.events import Splits, mean_gap
from nsplightning.numerics.progress import Bar, progress_bar

TRAINING_POINTS, VALIDATION_POINTS = 6, 16  # For the integral over each gap.
MOST_VALIDATION_EVENTS = 30_000
AVERAGED_STEPS = 40  # Without averaging, the noise of single steps decides when training stops.


def fit_neural(name: str, splits: Splits, settings: NeuralSettings, seed: int) -> NeuralBaseline:
    began = time.perf_counter()
    unit = mean_gap(splits.train)
    has_val = any(len(sequence) > 1 for sequence in splits.val)
    train, val = (
        Pieces(split, splits.types, unit, settings, splits.fixed_end)
        for split in (splits.train, splits.val if has_val else splits.train)
    )
    counts = np.bincount(train.next_types[train.has_next], minlength=len(splits.types)) + 0.5
    candidates = list(itertools.product(settings.hidden_sizes, settings.learning_rates))
    total = settings.max_steps + (len(candidates) - 1) * settings.trial_steps
    progress = progress_bar(f"Fitting {name}", total, unit="step")
    # The caller may be a Lightning hook, where gradients are off and the random stream is not ours.
    with progress, torch.inference_mode(False), torch.enable_grad(), torch.random.fork_rng(devices=[]):
        trials = []
        for hidden_size, learning_rate in candidates:
            torch.default_generator.manual_seed(seed)
            network = NETWORKS[name](len(splits.types), hidden_size)
            network.start_near(torch.tensor(counts / counts.sum()))  # The total rate is 1 in this unit.
            trials.append(Trial(network, learning_rate, train, val, settings, seed))
            trials[-1].advance(settings.trial_steps, progress)
        tried = [trial.describe(unit) for trial in trials]
        best = max(trials, key=lambda trial: trial.best_score)
        best.advance(settings.max_steps, progress)
    best.network.module.load_state_dict(best.best_weights)

    baseline = NeuralBaseline(name, splits.types, best.network, unit, settings)
    baseline.details = {
        "tried": tried,
        "chosen": best.describe(unit),
        "ended_by": "early_stopping" if best.has_stalled else "max_steps",
        "validated_on": "val" if has_val else "train",
        "threads": torch.get_num_threads(),
    }
    baseline.fit_seconds = time.perf_counter() - began
    return baseline


def log_likelihood(network: Network, pieces: Pieces, batch: Batch, offsets: torch.Tensor) -> torch.Tensor:
    """Of what follows each scored event: the next event, or the quiet time to the window's end.

    The integral over a wait takes one point in each of several strata, which are narrow near the event,
    where intensities change fastest. Uniform `offsets` [events or 1, strata] make it unbiased.
    """
    waits = torch.tensor(pieces.waits[batch.positions, None], dtype=torch.float32)
    roots = (torch.arange(offsets.shape[1]) + offsets) / offsets.shape[1]
    gaps = torch.cat([waits, waits * roots**2], dim=1)
    rates = network.intensity(network.states(batch), gaps) + INTENSITY_FLOOR
    hazard = (rates[:, 1:].sum(dim=2) * 2 * roots * waits).mean(dim=1)
    own = rates[:, 0].gather(1, torch.tensor(pieces.next_types[batch.positions, None]))[:, 0]
    return (own.log() * torch.tensor(pieces.has_next[batch.positions]) - hazard).sum()


class Trial:
    """One candidate in training. A running average of its weights is validated, and the best one is kept."""

    def __init__(
        self,
        network: Network,
        learning_rate: float,
        train: Pieces,
        val: Pieces,
        settings: NeuralSettings,
        seed: int,
    ) -> None:
        self.network, self.learning_rate, self.settings = network, learning_rate, settings
        self.train, self.val = train, val
        self.average = copy.deepcopy(network)
        self.optimizer = torch.optim.Adam(network.module.parameters(), learning_rate, fused=True)
        self.schedule = torch.optim.lr_scheduler.CosineAnnealingLR(self.optimizer, settings.max_steps)
        self.random = np.random.default_rng(seed)
        steps_per_epoch = math.ceil(train.sizes.sum() / settings.batch_events)
        self.batches = self._shuffled(min(steps_per_epoch, len(train)))
        # A network overfits a small data set within a few passes.
        self.check_every = min(settings.check_every, 2 * steps_per_epoch)
        self.val_batches = self._validation_batches()
        self.step, self.best_step, self.best_score = 0, 0, -math.inf
        self.best_weights = copy.deepcopy(network.module.state_dict())
        self._validate()

    @property
    def has_stalled(self) -> bool:
        return self.step - self.best_step >= self.settings.patience

    def advance(self, last_step: int, progress: Bar) -> None:
        while self.step < last_step:
            self._learn(self.train.batch(next(self.batches)))
            self.step += 1
            progress.update()
            if self.step % self.check_every == 0 or self.step == last_step:
                self._validate()
                if self.has_stalled:
                    return

    def describe(self, unit: float) -> dict[str, Any]:
        return {
            "hidden_size": self.network.hidden_size,
            "learning_rate": self.learning_rate,
            "steps": self.step,
            "best_step": self.best_step,
            "val_log_likelihood": self.best_score - math.log(unit),
        }

    def _shuffled(self, steps_per_epoch: int) -> Iterator[NDArray[np.int64]]:
        while True:
            yield from np.array_split(self.random.permutation(len(self.train)), steps_per_epoch)

    def _validation_batches(self) -> list[Batch]:
        """All of the validation data, or an even share of a large set's pieces."""
        stride = math.ceil(self.val.sizes.sum() / MOST_VALIDATION_EVENTS)
        kept = np.concatenate(self.val.groups(EVENTS_AT_ONCE))[::stride]
        count = math.ceil(len(kept) * self.settings.piece_length / EVENTS_AT_ONCE)
        return [self.val.batch(group) for group in np.array_split(kept, min(count, len(kept)))]

    def _learn(self, batch: Batch) -> None:
        self.network.module.train()
        offsets = torch.tensor(self.random.random((len(batch.positions), TRAINING_POINTS), dtype=np.float32))
        loss = -log_likelihood(self.network, self.train, batch, offsets) / self.settings.batch_events
        self.optimizer.zero_grad()
        loss.backward()
        # One very long gap can give a gradient that would undo all the training so far.
        if torch.nn.utils.clip_grad_norm_(self.network.module.parameters(), 1.0).isfinite():
            self.optimizer.step()
            self.schedule.step()
        share = max(1 / AVERAGED_STEPS, 10 / (self.step + 10))
        for mean, weight in zip(
            self.average.module.parameters(), self.network.module.parameters(), strict=True
        ):
            mean.detach().lerp_(weight.detach(), share)

    @torch.no_grad()
    def _validate(self) -> None:
        self.average.module.eval()
        middles = torch.full((1, VALIDATION_POINTS), 0.5)
        total = sum(
            float(log_likelihood(self.average, self.val, batch, middles)) for batch in self.val_batches
        )
        score = total / sum(int(self.val.has_next[batch.positions].sum()) for batch in self.val_batches)
        if score > self.best_score:
            self.best_step, self.best_score = self.step, score
            self.best_weights = copy.deepcopy(self.average.module.state_dict())
