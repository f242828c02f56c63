"""What the two variational posteriors share."""

from collections.abc import Sequence

import torch

from nsplightning.errors import InputError
from nsplightning.inference.gradients.parameters import log_parameter
from nsplightning.inference.hidden.graph import graph_of
from nsplightning.inference.hidden.state import Sample
from nsplightning.inference.mcmc.chain import require_usap_fits
from nsplightning.inference.variational.upward import Upward, mirrored
from nsplightning.model import DNSP


class VariationalPosterior(torch.nn.Module):
    """Poisson processes that run upward from the observed events and backward in time.

    One fits any model with the graph that it was built for. It starts near that model's mirror image.
    """

    method: str

    def __init__(self, model: DNSP) -> None:
        super().__init__()
        if self.method == "usap":
            require_usap_fits(model)
        self.graph, self.shape = graph_of(model), _shape_of(model)
        self.log_base = log_parameter(mirrored(model)[0])

    def log_prob(self, samples: Sequence[Sample]) -> torch.Tensor:
        """log q(hidden | observed) of each sample. Internal to training."""
        raise NotImplementedError

    def _upward(self) -> Upward:
        raise NotImplementedError

    def upward(self, model: DNSP) -> Upward:
        """The present parameters, as the compiled samplers read them. Internal."""
        if _shape_of(model) != self.shape:
            raise InputError(
                f"This {self.method.upper()} does not fit this model's graph. Use the one trained with it."
            )
        return self._upward()


def _shape_of(model: DNSP) -> object:
    return model.nodes, model.spatial, model.timed, graph_of(model).links[["parent", "child"]].tolist()
