"""The search and the bounds of a neural fit."""

import math
from dataclasses import dataclass

from nsplightning.errors import InputError, require_count


@dataclass(frozen=True)
class NeuralSettings:
    """The same for THP, SAHP and NHP. Every bound counts steps, so a fit does not depend on the clock.

    Attributes:
        hidden_sizes: Each is tried with each of the learning rates.
        learning_rates: Adam's, at the start.
        trial_steps: How long each candidate trains before the best on validation data is chosen.
        max_steps: The cap on the chosen candidate's steps, its trial included.
        check_every: Steps between validations, or two passes over the data if that is fewer.
        patience: Stop after this many steps with no gain on validation data.
        batch_events: About how many events one step learns from.
        piece_length: Longer sequences are cut into overlapping pieces of this many events.
        context: The overlap: the fewest earlier events that a prediction deep in a sequence sees.
    """

    hidden_sizes: tuple[int, ...] = (32, 64)
    learning_rates: tuple[float, ...] = (0.003, 0.01)
    trial_steps: int = 100
    max_steps: int = 1500
    check_every: int = 50
    patience: int = 300
    batch_events: int = 1024
    piece_length: int = 96
    context: int = 32

    def __post_init__(self) -> None:
        for name in ("trial_steps", "check_every", "patience", "batch_events", "context"):
            require_count(name, getattr(self, name))
        require_count("max_steps", self.max_steps, self.trial_steps)
        require_count("piece_length", self.piece_length, self.context + 1)
        if self.piece_length > 5000:
            raise InputError(f"piece_length is {self.piece_length}. SAHP encodes at most 5000 positions.")
        if not self.hidden_sizes or any(size < 2 or size % 2 for size in self.hidden_sizes):
            raise InputError(f"hidden_sizes is {self.hidden_sizes}. Pass one or more even, positive numbers.")
        if not self.learning_rates or not all(0 < rate < math.inf for rate in self.learning_rates):
            raise InputError(f"learning_rates is {self.learning_rates}. Pass one or more positive numbers.")
