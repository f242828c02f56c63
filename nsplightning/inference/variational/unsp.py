"""The upward Neyman-Scott process."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from nsplightning.inference.graph import with_kernels
from nsplightning.inference.state import Sample
from nsplightning.inference.variational.base import VariationalPosterior
from nsplightning.inference.variational.network import K_RANGE
from nsplightning.inference.variational.upward import Upward, mirror
from nsplightning.model import DNSP
from nsplightning.training.kernel_sums import kernel_log_likelihood, to_numpy
from nsplightning.training.process import log_parameter


class UNSP(VariationalPosterior):
    """A hidden node's intensity is a base rate, plus one backward Weibull kernel from each child event."""

    method = "unsp"

    def __init__(self, model: DNSP) -> None:
        super().__init__(model)
        edges = mirror(self.graph).edges
        self.log_kernels = log_parameter(np.column_stack([edges["p"], edges["k"], edges["scale"]]))

    def _bounded(self) -> torch.Tensor:
        p, k, scale = self.log_kernels.unbind(1)
        return torch.stack([p, k.clamp(*map(math.log, K_RANGE)), scale], dim=1)

    def log_prob(self, samples: Sequence[Sample]) -> torch.Tensor:
        return kernel_log_likelihood(self.graph.edges, self._bounded(), self.log_base.exp(), 0, True, samples)

    def _upward(self) -> Upward:
        return Upward(
            to_numpy(self.log_base.exp()), with_kernels(self.graph.edges, to_numpy(self._bounded().exp()))
        )
