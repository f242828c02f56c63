"""The upward Neyman-Scott process."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch

from nsplightning.inference.gradients.kernel_sums import Pooled, Reach, kernel_sums, positions_of, summed
from nsplightning.inference.gradients.parameters import log_kernels_of, to_numpy, with_kernels
from nsplightning.inference.hidden.state import Sample
from nsplightning.inference.variational.base import VariationalPosterior
from nsplightning.inference.variational.network import K_RANGE
from nsplightning.inference.variational.upward import Upward, mirrored, upward_kernels
from nsplightning.model import DNSP


class UNSP(VariationalPosterior):
    """A hidden node's intensity is a base rate, plus one backward kernel from each child event.

    Each edge's backward kernel is of the edge's own family. In space it has a spread too.

    Attributes:
        share: Of a pattern's points, those that it was trained on. Its samples are for the whole pattern.
    """

    method = "unsp"

    def __init__(self, model: DNSP) -> None:
        super().__init__(model)
        self._model, self._edges = model, mirrored(model)[1]
        self.share = 1.0
        self.log_kernels = log_kernels_of(self._edges)
        ranges = [K_RANGE if edge.kernel == "weibull" else edge.family.k_range for edge in self._edges]
        self._log_k_range = [[math.log(own[end]) for own in ranges] for end in (0, 1)]

    def _bounded(self) -> torch.Tensor:
        if not self._model.timed:
            return self.log_kernels
        p, k, *others = self.log_kernels.unbind(1)
        return torch.stack([p, k.clamp(*k.new_tensor(self._log_k_range)), *others], dim=1)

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
