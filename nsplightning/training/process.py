"""A DNSP whose parameters torch can learn."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from nsplightning.inference.graph import edge_order, graph_of
from nsplightning.inference.state import Sample
from nsplightning.model import DNSP, Edge, GammaRate
from nsplightning.training.kernel_sums import kernel_log_likelihood, to_numpy

P_RANGE = (1e-4, 1e4)
K_RANGE = (0.2, 8.0)
EXCESS_SHAPE_RANGE = (0.05, 1e3)  # of a Gamma law's shape, less 1
LEAST_RATE = 1e-10  # for each mean gap; the paper's constant background


@dataclass(frozen=True)
class Bounds:
    """Where kernels may go. Without a least k and scale, they collapse onto tied or nearly tied times."""

    mean_gap: float
    least_scale: float
    most_scale: float
    fixed_k: bool

    def log_limits(self) -> torch.Tensor:
        """Rows of least and most values; columns p, k and scale."""
        return (
            torch.tensor([P_RANGE, K_RANGE, (self.least_scale, self.most_scale)], dtype=torch.float64).log().T
        )


def log_parameter(values: object) -> torch.nn.Parameter:
    return torch.nn.Parameter(torch.tensor(np.asarray(values), dtype=torch.float64).log())


class LearnableDNSP(torch.nn.Module):
    """Logs of the positive parameters, so that a step has the same effect in any time unit.

    The start decides what is learned: a background if it has one, and a Gamma law for the tops that have one.
    """

    def __init__(self, start: DNSP, bounds: Bounds) -> None:
        super().__init__()
        self.start, self.bounds, self.graph = start, bounds, graph_of(start)
        edges, tops = self.graph.edges, self.graph.nodes[: self.graph.tops]
        self.least_rate = LEAST_RATE / bounds.mean_gap
        self.log_kernels = log_parameter(np.column_stack([edges["p"], edges["k"], edges["scale"]]))
        self.log_top_rate = log_parameter(tops["mean_rate"])
        self.log_excess_shape = log_parameter(np.where(tops["shape"] > 0, tops["shape"] - 1, 1.0))
        self.log_background = log_parameter(
            np.maximum(self.graph.nodes["rate"][self.graph.hidden :], self.least_rate)
        )
        self.log_background.requires_grad_(bool(start.background))

    def model(self) -> DNSP:
        """The present parameters, as a model."""
        start, order = self.start, edge_order(self.start)
        kernels = to_numpy(self.log_kernels.exp())[np.argsort(order)].tolist()
        edges = [
            Edge(edge.parent, edge.child, *kernel) for edge, kernel in zip(start.edges, kernels, strict=True)
        ]
        rates, shapes = self.log_top_rate.exp().tolist(), (1 + self.log_excess_shape.exp()).tolist()
        top_rate = {
            node: GammaRate(shape, shape / rate) if isinstance(start.top_rate[node], GammaRate) else rate
            for node, rate, shape in zip(start.hidden, rates, shapes, strict=False)
        }
        background = dict(zip(start.observed, self.log_background.exp().tolist(), strict=True))
        return DNSP(
            start.observed, top_rate, edges, background if start.background else None, start.time_unit
        )

    def log_joint(self, samples: Sequence[Sample]) -> torch.Tensor:
        """log p(observed, hidden) of each sample."""
        graph, new = self.graph, self.log_top_rate.new_tensor
        kernels: torch.Tensor = self.log_kernels
        if self.bounds.fixed_k:
            kernels = torch.where(new([0, 1, 0]).bool(), kernels.detach(), kernels)
        rates = torch.cat(
            [new(np.full(graph.hidden - graph.tops, self.least_rate)), self.log_background.exp()]
        )
        below = kernel_log_likelihood(graph.edges, kernels, rates, graph.tops, False, samples)

        count = new(np.array([np.diff(sample.offsets[: graph.tops + 1]) for sample in samples]))
        expected = new([sample.duration for sample in samples])[:, None] * self.log_top_rate.exp()
        shape = 1 + self.log_excess_shape.exp()
        with_law = (shape + count).lgamma() - shape.lgamma() - count * shape.log()
        with_law = with_law - (shape + count) * (expected / shape).log1p()
        tops = torch.where(new(graph.nodes["shape"][: graph.tops].copy()) > 0, with_law, -expected)
        return below + (tops + count * self.log_top_rate).sum(1)

    @torch.no_grad()
    def project(self) -> None:
        """Bring the parameters back within their bounds."""
        least, most = self.bounds.log_limits().to(self.log_kernels)
        self.log_kernels.clamp_(least, most)
        self.log_excess_shape.clamp_(*map(math.log, EXCESS_SHAPE_RANGE))
        self.log_background.clamp_(min=math.log(self.least_rate))
        self.log_top_rate.clamp_(min=math.log(self.least_rate))

    def at_bounds(self) -> list[str]:
        """A sentence for each kernel parameter within 2% of a bound."""
        least, most = self.bounds.log_limits().to(self.log_kernels)
        notes = []
        for side, distance in (("lower", self.log_kernels - least), ("upper", most - self.log_kernels)):
            for row, column in (distance < 0.02).nonzero().tolist():
                edge, value = (
                    self.start.edges[edge_order(self.start)[row]],
                    self.log_kernels[row, column].exp(),
                )
                name = ("p", "k", "scale")[column]
                notes.append(
                    f"{name} of {edge.parent} -> {edge.child} sits at its {side} bound ({value:.3g})."
                )
        return notes
