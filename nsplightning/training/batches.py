"""Which sequences each training step sees. A pure function of the step, so a run resumes exactly."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from nsplightning.errors import InputError
from nsplightning.events import EventSequence, Splits, as_sequences, cut_to_length
from nsplightning.training.settings import Learning


def splits_of(trainer: object) -> Splits:
    """The data of a Lightning trainer."""
    splits = getattr(getattr(trainer, "datamodule", None), "splits", None)
    if splits is None:
        raise InputError("The trainer has no EventDataModule. Pass one to it as datamodule=.")
    return splits


def owner_of(key: int, ranks: int) -> int:
    """A sequence always belongs to the same rank, which keeps its chain."""
    return key % ranks


class Batch(NamedTuple):
    """One step's sequences, the same on every rank. `keys` are positions in the training set."""

    step: int
    keys: list[int]
    sequences: list[EventSequence]

    @property
    def events(self) -> int:
        return sum(map(len, self.sequences))

    def share(self, rank: int, ranks: int) -> "Batch":
        """The part that one rank owns."""
        own = [i for i, key in enumerate(self.keys) if owner_of(key, ranks) == rank]
        return Batch(self.step, [self.keys[i] for i in own], [self.sequences[i] for i in own])

    def first(self, events: int) -> "Batch":
        """The fewest leading sequences that hold so many events."""
        count = int(np.searchsorted(np.cumsum([len(s) for s in self.sequences]), events)) + 1
        return Batch(self.step, self.keys[:count], self.sequences[:count])


class BatchSchedule:
    """Shuffled passes over the sequences, about `batch_events` events at a time."""

    def __init__(self, sequences: Sequence[EventSequence], learning: Learning, seed: int) -> None:
        self.sequences, self.seed = cut_to_length(sequences, learning.longest), seed
        events = sum(map(len, sequences))
        self.steps_per_pass = int(np.clip(round(events / learning.batch_events), 1, len(self.sequences)))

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


class Whole:
    """A split as one batch. Every rank gets all of it, and works on its own share."""

    def __init__(self, sequences: list[EventSequence]) -> None:
        self.batch = Batch(0, list(range(len(sequences))), as_sequences(sequences))

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator[Batch]:
        yield self.batch
