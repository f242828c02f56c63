"""Which sequences each training step sees. A pure function of the step, so a run resumes exactly."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from nsplightning.events import EventSequence


class Batch(NamedTuple):
    """One step's sequences, the same on every rank. `keys` are positions in the training set."""

    step: int
    keys: list[int]
    sequences: list[EventSequence]


def cut_to_length(sequences: Sequence[EventSequence], longest: int) -> list[EventSequence]:
    """Cut longer sequences into even pieces, midway between events, so that training time stays linear."""
    pieces = []
    for sequence in sequences:
        if len(sequence) <= longest:
            pieces.append(sequence)
            continue
        times, count = sequence.times, -(-len(sequence) // longest)
        cuts = np.linspace(0, len(sequence), count + 1).astype(int)
        bounds = [sequence.start, *((times[cuts[1:-1] - 1] + times[cuts[1:-1]]) / 2), sequence.end]
        for i in range(count):
            part, name = slice(cuts[i], cuts[i + 1]), f"{sequence.name} (piece {i + 1})"
            pieces.append(EventSequence(times[part], sequence.types[part], bounds[i + 1], bounds[i], name))
    return pieces


class BatchSchedule:
    """Shuffled passes over the sequences, about `batch_events` events at a time."""

    def __init__(self, sequences: Sequence[EventSequence], batch_events: int, seed: int) -> None:
        self.sequences, self.seed = sequences, seed
        events = sum(map(len, sequences))
        self.steps_per_pass = int(np.clip(round(events / batch_events), 1, len(sequences)))

    def batch(self, step: int) -> Batch:
        passes, position = divmod(step, self.steps_per_pass)
        order = np.random.default_rng([self.seed, passes]).permutation(len(self.sequences))
        keys = order[position :: self.steps_per_pass].tolist()
        return Batch(step, keys, [self.sequences[key] for key in keys])


class Epochs:
    """What Lightning iterates over: an epoch is `steps` steps, whatever the size of the data."""

    def __init__(self, schedule: BatchSchedule, steps: int) -> None:
        self.schedule, self.steps, self.epoch = schedule, steps, 0

    @property
    def sampler(self) -> "Epochs":
        """Lightning announces each epoch to `loader.sampler.set_epoch`."""
        return self

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return self.steps

    def __iter__(self) -> Iterator[Batch]:
        for position in range(self.steps):
            yield self.schedule.batch(self.epoch * self.steps + position)
