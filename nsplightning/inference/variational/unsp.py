"""The upward Neyman-Scott process."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch

from nsplightning.inference.gradients.kernel_sums import Pooled, Reach, kernel_sums, positions_of, summed
from nsplightning.inference.gradients.parameters import log_kernels_of, log_limits, to_numpy, with_kernels
from nsplightning.inference.hidden.state import Sample
from nsplightning.inference.variational.base import VariationalPosterior
from nsplightning.inference.variational.network import K_RANGE
from nsplightning.inference.variational.upward import Upward, mirrored, upward_kernels
from nsplightning.model import DNSP


class UNSP(VariationalPosterior):
    """A hidden node's intensity is a base rate, plus one backward kernel from each child event.

    Each edge's backward kernel is of the edge's own family. So is its spread, in space.

    Attributes:
        share: Of a pattern's points, those that it was trained on. Its samples are for the whole pattern.
    """

    method = "unsp"

    def __init__(self, model: DNSP) -> None:
        super().__init__(model)
        self._model, self._edges = model, mirrored(model)[1]
        self.share = 1.0
        self.log_kernels = log_kernels_of(self._edges)
        # The families bound k and their own parameters. Nothing bounds p, the scale or the spread.
        least, most = log_limits(self._edges, self.log_kernels, (0.0, math.inf), (0.0, math.inf))
        least[:, 0], most[:, 0] = -math.inf, math.inf
        for row, edge in enumerate(self._edges):
            if edge.timed and edge.kernel == "weibull":
                least[row, 1], most[row, 1] = map(math.log, K_RANGE)
        self._limits = least, most

    def _bounded(self) -> torch.Tensor:
        return self.log_kernels.clamp(*(limit.to(self.log_kernels) for limit in self._limits))

    def log_prob(self, samples: Sequence[Sample]) -> torch.Tensor:
        events, log_kernels, reaches = Pooled(samples), self._bounded(), []
        for edge in with_kernels(self._edges, log_kernels):
            children, parents = (
                events.group(self._model.nodes.index(n), weighted=False) for n in (edge.child, edge.parent)
            )
            reaches.append(Reach(edge, children, parents, None, children.times, events.domains))
        sums, masses = kernel_sums(reaches, log_kernels, upward=True)
        base, size = self.log_base.exp(), len(events.times)
        # A base rate of 1 leaves nothing of the observed events in the logarithm.
        rates = torch.cat([base, base.new_ones(len(self._model.observed))])[torch.as_tensor(events.node)]
        terms = (rates + summed(sums, positions_of([reach.targets for reach in reaches]), size)).log()
        terms = terms - summed(masses, positions_of([reach.sources for reach in reaches]), size)
        return events.by_sample(terms) - base.new_tensor(events.durations * events.areas) * base.sum()

    def _upward(self) -> Upward:
        edges = [
            replace(edge, p=edge.p * self.share)
            if self.share < 1 and edge.child in self._model.observed
            else edge
            for edge in with_kernels(self._edges, self._bounded())
        ]
        return upward_kernels(self._model, to_numpy(self.log_base.exp()), edges)
