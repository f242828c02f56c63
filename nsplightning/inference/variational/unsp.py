"""The upward Neyman-Scott process."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch

from nsplightning.inference.gradients.kernel_sums import Pooled, Reach, kernel_sums, positions_of, summed
from nsplightning.inference.gradients.parameters import log_kernels_of, log_limits, to_numpy, with_kernels
from nsplightning.inference.hidden.graph import Graph
from nsplightning.inference.hidden.state import Sample
from nsplightning.inference.variational.base import VariationalPosterior
from nsplightning.inference.variational.network import K_RANGE
from nsplightning.inference.variational.upward import Upward, upward_kernels
from nsplightning.model import DNSP


class UNSP(VariationalPosterior):
    """A hidden node's intensity is a base rate, plus one backward kernel from each child event.

    Each edge's backward kernel is of the edge's own family. So is its spread, in space.

    Args:
        informed: Beside predictable terms, with productivity or in space, also read those parts of the
            model. The paper's posterior does not, and for the paper's models this changes nothing.

    Attributes:
        share: Of a pattern's points, those that it was trained on. Its samples are for the whole pattern.
    """

    method = "unsp"

    def __init__(self, model: DNSP, *, informed: bool = True) -> None:
        super().__init__(model, informed)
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

    def log_prob(self, samples: Sequence[Sample], graphs: Sequence[Graph] | None = None) -> torch.Tensor:
        events, log_kernels, reaches = Pooled(samples), self._bounded(), []
        weights, intensity, integrals = self._informed_terms(samples, graphs)
        for edge in with_kernels(self._edges, log_kernels):
            children, parents = (
                events.group(self._model.nodes.index(n), weighted=False) for n in (edge.child, edge.parent)
            )
            children = children._replace(weights=weights[children.positions])
            reaches.append(Reach(edge, children, parents, None, children.times, events.domains))
        sums, masses = kernel_sums(reaches, log_kernels, upward=True)
        size = len(events.times)
        terms = (intensity + summed(sums, positions_of([reach.targets for reach in reaches]), size)).log()
        masses = summed(masses, positions_of([reach.sources for reach in reaches]), size)
        return events.by_sample(terms - masses * masses.new_tensor(weights)) - integrals

    def _upward(self, model: DNSP) -> Upward:
        edges = [
            replace(edge, p=edge.p * self.share)
            if self.share < 1 and edge.child in self._model.observed
            else edge
            for edge in with_kernels(self._edges, self._bounded())
        ]
        return upward_kernels(model, to_numpy(self.log_base.exp()), edges)
