"""The groups of options that `NSPModule` takes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeVar, get_args

from nsplightning.errors import InputError, require_choice, require_count
from nsplightning.events import Splits
from nsplightning.inference.mcmc.chain import Schedule
from nsplightning.model.checks import number
from nsplightning.prediction.predict import Procedure

Group = TypeVar("Group")
Switch = bool | Literal["auto"]
SpreadOption = Literal["gaussian", "student", "auto"]
PREDICTABLE_PARTS = ("cycles", "trend", "renewal", "excitation", "magnitudes", "level")
AUTOMATIC: dict[str, Any] = dict.fromkeys(
    ("hidden_layers", "tops", "gamma", "productivity", "spread", *PREDICTABLE_PARTS), "auto"
)


def group_of(kind: type[Group], value: Any) -> Group:
    """Checkpoints hold option groups as plain dicts, so that they load with weights_only=True."""
    return kind(**value) if isinstance(value, Mapping) else value


@dataclass(frozen=True)
class ModelOptions:
    """The options of `NSPModule` that say which model is learned."""

    hidden_layers: int | Literal["auto"] = "auto"
    tops: int | Literal["auto"] = 1
    background: bool = True
    gamma: Switch = True
    learn_k: bool = True
    cycles: Switch | list[float] = False
    trend: Switch = False
    renewal: Switch = False
    excitation: Switch = False
    magnitudes: Switch = False
    productivity: Switch = False
    whole_plane: Switch = "auto"
    level: Switch = False
    spread: SpreadOption = "gaussian"

    def __post_init__(self) -> None:
        if self.hidden_layers != "auto":
            require_count("hidden_layers", self.hidden_layers, least=0)
        if self.tops != "auto":
            require_count("tops", self.tops)
        if isinstance(self.cycles, list | tuple):
            object.__setattr__(
                self, "cycles", [number("A period of cycles", period, 0) for period in self.cycles]
            )
        for name in ("gamma", "productivity", "whole_plane", *PREDICTABLE_PARTS):
            value = getattr(self, name)
            if not (
                isinstance(value, bool) or value == "auto" or (name == "cycles" and isinstance(value, list))
            ):
                raise InputError(f"{name} is {value!r}. Pass true, false or auto.")
        require_choice("spread", self.spread, get_args(SpreadOption))
        if self.magnitudes is True and not self.excitation:
            raise InputError(
                "Magnitudes weight the excitation, which is off. Set excitation to true or auto."
            )
        if not self.background and (self._forced or self.hidden_layers == 0):
            what = self._forced or "no hidden layer"
            raise InputError(f"A model with {what} needs a background. Leave background at true.")

    @property
    def top_count(self) -> int:
        """For clusters. Only kinds of cause find their own number."""
        return 1 if self.tops == "auto" else self.tops

    def has_gamma(self, splits: Splits) -> bool:
        """A Gamma law gives each window its own top rate, which the windows of one log do not have."""
        return not splits.has_history if self.gamma == "auto" else self.gamma

    def has_whole_plane(self, splits: Splits) -> bool:
        return splits.whole_plane if self.whole_plane == "auto" else self.whole_plane

    def switch(self, name: str) -> bool | None:
        """Whether a part is forced on or off. It is None if that is left to the search, or is no option."""
        if name == "excitation" and self.magnitudes is True:
            return True
        if name == "routine" and self.level is True:
            return True
        value = getattr(self, name, "auto")
        return None if value == "auto" else bool(value)

    @property
    def _forced(self) -> str | None:
        return next((name for name in PREDICTABLE_PARTS if self.switch(name)), None)

    @property
    def has_parts(self) -> bool:
        """Whether the model may be other than hidden layers over a constant background."""
        has_any = any(getattr(self, name) for name in PREDICTABLE_PARTS)
        return self.background and (has_any or self.hidden_layers == 0)

    def require_fit(self, splits: Splits) -> None:
        """Refuse what has no meaning for this data."""
        for name in () if splits.timed else PREDICTABLE_PARTS:
            if name != "trend" and self.switch(name):  # A pattern's trend is one across the region.
                raise InputError(f"A pattern has no times, so it has no {name}. Leave that option out.")
        if self.renewal is True and splits.spatial:
            raise InputError("A model in space has no renewal. Set renewal to false or auto.")
        if self.spread == "student" and not splits.spatial:
            raise InputError("A Student spread is for events with places. Leave the option spread out.")
        if self.whole_plane is True and not (splits.timed and splits.spatial):
            raise InputError("whole_plane is for events with both times and places. Leave that option out.")


@dataclass(frozen=True)
class Sampling:
    """How the chains move in a training step.

    Args:
        sweeps: MCMC sweeps for each sequence in a step.
        burn_in: Sweeps when a sequence is first seen.
        schedule: "scan" tries every event in a sweep; "paper" makes the paper's eight moves.
        proposal: The posterior that proposes virtual events, in training and in prediction.
    """

    sweeps: int = 4
    burn_in: int = 20
    schedule: Schedule = "scan"
    proposal: Literal["unsp", "usap"] = "unsp"

    def __post_init__(self) -> None:
        require_count("sampling.sweeps", self.sweeps)
        require_count("sampling.burn_in", self.burn_in)


@dataclass(frozen=True)
class Learning:
    """How the parameters move.

    Args:
        rate: Adam's first step size for the logs of the model's and UNSP's parameters.
        network_rate: The same for USAP's network.
        decay_steps: Step sizes are divided by 1 + step / decay_steps.
        batch_events: About how many events the model learns from in a step.
        posterior_events: About how many of those UNSP and USAP learn from.
        prefixes: How many windows that end on an event, as in prediction, they also learn from.
        epoch_steps: Steps between validations.
        trial_steps: Steps for each candidate, when the hidden layers are chosen.
        longest: Training sequences are cut into pieces of at most this many events.
        particles: The size of the filter that measures validation likelihood.
        adf_tolerance: Trials, validation and a test in space are scored by ADF where it is at most so many
            nats an event below the particles on a sample. At 0, they never are.
        trial_tolerance: In time alone, a trial beside predictable parts takes longer steps, and ends once 30
            of them gain fewer nats an event than this, or once it cannot catch up. At 0, it goes on.
    """

    rate: float = 0.05
    network_rate: float = 0.005
    decay_steps: int = 300
    batch_events: int = 6000
    posterior_events: int = 600
    prefixes: int = 16
    epoch_steps: int = 50
    trial_steps: int = 200
    longest: int = 1000
    particles: int = 128
    adf_tolerance: float = 0.0
    trial_tolerance: float = 0.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not name.endswith(("rate", "tolerance")):
                require_count(f"learning.{name}", value, least=0 if name == "prefixes" else 1)
            elif not 0 <= value < math.inf:
                raise InputError(f"learning.{name} is {value!r}. Pass a finite number of at least 0.")

    def decay(self, step: int) -> float:
        return 1 / (1 + step / self.decay_steps)


AUTOMATIC_LEARNING = Learning(adf_tolerance=0.002, trial_tolerance=0.0002)
"""That of `fit`, as of the automatic experiments."""


@dataclass(frozen=True)
class Attention:
    """USAP's network.

    Args:
        model_size: The paper's d_M.
        hidden_size: The paper's d_H.
        head_size: The paper's d_k and d_v.
        heads: The number of attention heads.
        span: An event attends to this many neighbours on each side.
        gap_features: Also show the network each event's gaps to its neighbours. The paper does not.
    """

    model_size: int = 32
    hidden_size: int = 64
    head_size: int = 8
    heads: int = 4
    span: int = 8
    gap_features: bool = True


@dataclass(frozen=True)
class Prediction:
    """How events are predicted.

    Args:
        procedure: "exact" averages each sample's law of the next event; "paper" follows Algorithm 2.
        within_window: Predict given that the event falls in its window, if the end was fixed in advance.
        method: The method of `nsp predict`.
        num_samples: The sample size of `nsp predict`.
    """

    procedure: Procedure = "exact"
    within_window: bool = True
    method: Literal["filter", "adf", "mcmc", "unsp", "usap"] = "filter"
    num_samples: int = 256

    def __post_init__(self) -> None:
        require_count("prediction.num_samples", self.num_samples)
