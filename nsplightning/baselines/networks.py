"""easy-tpp's THP, SAHP and NHP behind one interface: a state after each event, and the intensity from it.

easy-tpp's own `compute_intensities_at_sample_times` gives the same numbers, but encodes the whole history
again on each call, which would slow the quadrature several times over.
"""

from abc import ABC, abstractmethod

import torch
from easy_tpp.config_factory import ModelConfig
from easy_tpp.model import NHP, SAHP, THP
from easy_tpp.model.baselayer import EncoderLayer, ScaledSoftplus
from torch import Tensor

from nsplightning.baselines.pieces import Batch

INTENSITY_FLOOR = float(torch.finfo(torch.float32).eps)  # As in easy-tpp's likelihood.


class Network(ABC):
    """Holds the easy-tpp model in `module`."""

    model_class: type

    def __init__(self, num_types: int, hidden_size: int) -> None:
        self.hidden_size = hidden_size
        self.module = self.model_class(
            ModelConfig(
                hidden_size=hidden_size,
                num_event_types=num_types,
                num_event_types_pad=num_types + 1,
                event_pad_index=num_types,
                use_ln=True,
            )
        )
        for layer in self.module.modules():
            if isinstance(layer, ScaledSoftplus):
                # It clamps its input at 11.5 but turns linear at 20, which leaves a plateau and a jump.
                layer.threshold = 11.5

    @abstractmethod
    def start_near(self, rates: Tensor) -> None:
        """Before training, move the intensity towards these constant rates [types]."""

    @abstractmethod
    def states(self, batch: Batch) -> Tensor:
        """Just after each scored event, from it and the events before it [events, features]."""

    @abstractmethod
    def intensity(self, states: Tensor, gaps: Tensor) -> Tensor:
        """At the gaps [events, gaps] after each event, if nothing happens meanwhile [events, gaps, types]."""

    @abstractmethod
    def fastest_decay(self, states: Tensor) -> Tensor:
        """About how quickly the intensity can change after each event, as a rate [events]."""


class AttentionNetwork(Network):
    def __init__(self, num_types: int, hidden_size: int) -> None:
        super().__init__(num_types, hidden_size)
        # easy-tpp builds its layers with their residual connections off, so an event's own type and time
        # reach its state only through attention.
        self.module.stack_layers = torch.nn.ModuleList(
            EncoderLayer(hidden_size, layer.self_attn, layer.feed_forward, use_residual=True, dropout=0.0)
            for layer in self.module.stack_layers
        )

    def intensity(self, states: Tensor, gaps: Tensor) -> Tensor:
        return self.module.softplus(self.module.compute_states_at_sample_times(states[None], gaps[None]))[0]


def _future_mask(batch: Batch) -> Tensor:
    """True where attention is barred. Padding comes last, so it is barred too."""
    length = batch.types.shape[1]
    return torch.ones(1, length, length, dtype=torch.bool).triu(diagonal=1)


def _inverse_softplus(rates: Tensor) -> Tensor:
    return rates.expm1().log()


class TransformerHawkes(AttentionNetwork):
    model_class = THP

    def start_near(self, rates: Tensor) -> None:
        # easy-tpp draws these slopes at random, and a wrong sign takes much of the training to undo.
        self.module.factor_intensity_decay.detach().zero_()
        self.module.factor_intensity_base.detach().copy_(_inverse_softplus(rates))
        for parameter in self.module.layer_intensity_hidden.parameters():
            parameter.detach().mul_(0.1)

    def states(self, batch: Batch) -> Tensor:
        return self.module(batch.times, batch.types, _future_mask(batch))[batch.scored]

    def fastest_decay(self, states: Tensor) -> Tensor:
        slopes = self.module.factor_intensity_decay * self.module.softplus.log_beta.exp()
        return slopes.abs().max().expand(len(states))


class SelfAttentiveHawkes(AttentionNetwork):
    model_class = SAHP

    def start_near(self, rates: Tensor) -> None:
        # There is no bias, and the GELU before the softplus never falls below −0.17, so low intensities
        # need a sharp softplus. From easy-tpp's start of 0, this takes hundreds of steps to get there.
        torch.nn.init.constant_(self.module.softplus.log_beta, 2.5)

    def states(self, batch: Batch) -> Tensor:
        return self.module(batch.times, batch.gaps, batch.types, _future_mask(batch))[batch.scored]

    def fastest_decay(self, states: Tensor) -> Tensor:
        return self.module.gamma(states).amax(dim=1)


class NeuralHawkes(Network):
    model_class = NHP

    def start_near(self, rates: Tensor) -> None:
        self.module.layer_intensity[0].bias.detach().copy_(_inverse_softplus(rates))

    def states(self, batch: Batch) -> Tensor:
        _, after_events = self.module((batch.times, batch.gaps, batch.types, None, None))
        return after_events[batch.scored]

    def intensity(self, states: Tensor, gaps: Tensor) -> Tensor:
        return self.module.layer_intensity(self.module.get_states(states[None], gaps[None]))[0]

    def fastest_decay(self, states: Tensor) -> Tensor:
        _, _, decay, _ = states.chunk(4, dim=1)
        return decay.amax(dim=1)


NETWORKS: dict[str, type[Network]] = {
    "thp": TransformerHawkes,
    "sahp": SelfAttentiveHawkes,
    "nhp": NeuralHawkes,
}
