"""A DNSP whose parameters torch can learn."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from nsplightning.inference.gradients.parameters import (
    log_kernels_of,
    log_parameter,
    parameters_of,
    with_kernels,
)
from nsplightning.inference.predictable.field import Component
from nsplightning.model import DNSP, Edge, Term
from nsplightning.model.laws import EXCESS_SHAPE_RANGE, PRODUCTIVITY_RANGE, TopRate
from nsplightning.model.terms import merged

LEAST_RATE = 1e-10  # for each mean gap; the paper's constant background
LOG_WEIGHT_LIMIT = 25.0


@dataclass(frozen=True)
class Bounds:
    """Where parameters may go. Without a least k and scale, kernels collapse onto tied or nearly tied times.

    Attributes:
        mean_gap: The time for each event; in space, times the area.
        fixed_shapes: Terms and excitation come from a concave fit, and only their sizes are learned further.
        fixed_weights: Their sizes stay too, since they were fitted to more events than training sees.
        tied: The top nodes are copies of one, for each type. They keep the ratios that they start with, so
            that a type whose incidents are yet to come learns from the others.
        spreads: In space, the least and the most. Without a least, kernels collapse onto repeated places.
        share: Of a pattern's points, those that are trained on. The parameters are of that share.
    """

    mean_gap: float
    least_scale: float
    most_scale: float
    fixed_k: bool
    fixed_shapes: bool = False
    tied: bool = False
    spreads: Sequence[float] = (0.0, math.inf)
    share: float = 1.0
    fixed_weights: bool = False


class LearnableDNSP(torch.nn.Module):
    """Logs of the positive parameters, so that a step has the same effect in any time unit.

    The start decides what is learned: its edges, its terms, and a background or a Gamma law where it has one.

    Attributes:
        edges: Those whose p, k and scale are learned, in the order of `log_kernels`.
        components: The rest of the predictable intensity, which is learned by a weight for each.
    """

    def __init__(self, start: DNSP, bounds: Bounds) -> None:
        super().__init__()
        self.start, self.bounds, self.least_rate = start, bounds, LEAST_RATE / bounds.mean_gap
        self.keeps_shapes = bounds.fixed_shapes or start.spatial
        self.edges = [*start.edges_downward(), *(() if self.keeps_shapes else start.excitation)]
        self.components: list[Component] = [*start.terms, *start.excitation]
        if not self.keeps_shapes:
            self.components = [piece for term in start.terms for piece in term.pieces()]
        self.tops = [start.tops[node] for node in start.hidden[: len(start.tops)]]
        self.weighted = [row for row, edge in enumerate(self.edges) if edge.magnitude_exponent]
        self.log_kernels = log_kernels_of(self.edges)
        self.log_top_rate = log_parameter([top.mean for top in self.tops])
        self.log_excess_shape = log_parameter([(top.shape or 2.0) - 1 for top in self.tops])
        self.log_background = log_parameter(
            [max(start.background.get(k, 0), self.least_rate) for k in start.observed]
        )
        self.log_background.requires_grad_(bool(start.background))
        self.log_productivity = _optional(np.log(list(start.productivity.values())))
        self.log_weights = _optional(np.zeros(len(self.components)))
        self.log_weights.requires_grad_(bool(self.components) and not bounds.fixed_weights)
        self.magnitude_exponents = _optional([self.edges[row].magnitude_exponent for row in self.weighted])

        if bounds.tied:
            kernels = self.log_kernels.detach()
            alike = (kernels[:, None] == kernels).all(2).double()
            self.log_kernels.register_hook(lambda gradient: alike.to(gradient) @ gradient)
            for values in (self.log_top_rate, self.log_excess_shape, self.log_productivity):
                if values.requires_grad:
                    values.register_hook(lambda gradient: gradient.sum().expand_as(gradient))

    @property
    def pace(self) -> float:
        """Of full steps. A search has done most of the work, and a concave fit alone all of it."""
        return 1.0 if not self.bounds.fixed_shapes else 0.3 if self.start.hidden else 0.0

    def learned_edges(self) -> list[Edge]:
        edges = with_kernels(self.edges, self.log_kernels)
        for row, exponent in zip(self.weighted, self.magnitude_exponents.tolist(), strict=True):
            edges[row] = replace(edges[row], magnitude_exponent=exponent)
        if self.bounds.fixed_k:  # exactly, which exp(log k) is not
            edges = [replace(edge, k=first.k) for edge, first in zip(edges, self.edges, strict=True)]
        return edges

    def model(self) -> DNSP:
        """The present parameters, as a model."""
        start, terms = self.start, list[Term]()
        learned = dict(zip(map(id, self.edges), self.learned_edges(), strict=True))
        for component, weight in zip(self.components, self.log_weights.exp().tolist(), strict=True):
            if isinstance(component, Edge):
                learned[id(component)] = replace(component, p=component.p * weight)
            else:
                terms.append(component.scaled(weight))
        laws = zip(
            self.tops, self.log_top_rate.exp().tolist(), self.log_excess_shape.exp().tolist(), strict=True
        )
        top_rates = [TopRate.of(rate, top.shape and 1 + excess).value for top, rate, excess in laws]
        background = dict(zip(start.observed, self.log_background.exp().tolist(), strict=True))
        return start.replace(
            top_rate=dict(zip(start.hidden, top_rates, strict=False)),
            edges=[learned[id(edge)] for edge in start.edges],
            background=background if start.background else None,
            productivity=dict(zip(start.productivity, self.log_productivity.exp().tolist(), strict=True)),
            terms=merged(terms),
            support=start.support if self.bounds.fixed_shapes else None,  # or it is of other data
        )

    def _log_limits(self) -> Sequence[torch.Tensor]:
        """The least and the most of `log_kernels`."""
        bounds, names = self.bounds, parameters_of(self.edges)
        rows = (
            zip(("p", "k", "scale"), e.limits(bounds.least_scale, bounds.most_scale), strict=True)
            for e in self.edges
        )
        limits = [[{**own, "spread": bounds.spreads}[name] for name in names] for own in map(dict, rows)]
        return self.log_kernels.new_tensor(np.reshape(limits, (-1, len(names), 2))).log().unbind(2)

    @torch.no_grad()
    def project(self) -> None:
        """Bring the parameters back within their bounds."""
        self.log_kernels.clamp_(*self._log_limits())
        self.log_excess_shape.clamp_(*map(math.log, EXCESS_SHAPE_RANGE))
        self.log_productivity.clamp_(*map(math.log, PRODUCTIVITY_RANGE))
        self.log_weights.clamp_(-LOG_WEIGHT_LIMIT, LOG_WEIGHT_LIMIT)
        self.log_background.clamp_(min=math.log(self.least_rate))
        self.log_top_rate.clamp_(min=math.log(self.least_rate))

    def at_bounds(self) -> list[str]:
        """A sentence for each kernel parameter within 2% of a bound."""
        (least, most), notes = self._log_limits(), []
        for side, distance in (("lower", self.log_kernels - least), ("upper", most - self.log_kernels)):
            for row, column in (distance < 0.02).nonzero().tolist():
                edge = self.edges[row]
                value = self.log_kernels[row, column].exp()
                name = parameters_of(self.edges)[column]
                notes.append(
                    f"{name} of {edge.parent} -> {edge.child} sits at its {side} bound ({value:.3g})."
                )
        return notes


def _optional(values: object) -> torch.Tensor:
    """A parameter only if there are values, so that a model without the part has the state of format 1."""
    tensor = torch.tensor(np.asarray(values), dtype=torch.float64)
    return torch.nn.Parameter(tensor) if len(tensor) else tensor
