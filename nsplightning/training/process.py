"""A DNSP whose parameters torch can learn."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from nsplightning.inference.gradients.parameters import (
    log_kernels_of,
    log_limits,
    log_parameter,
    padded,
    to_numpy,
    with_kernels,
)
from nsplightning.inference.predictable.field import Component
from nsplightning.model import DNSP, Edge
from nsplightning.model.laws import EXCESS_SHAPE_RANGE, PRODUCTIVITY_RANGE, TopRate
from nsplightning.model.population import Population
from nsplightning.model.terms import merged
from nsplightning.numerics.arrays import Floats

LEAST_RATE = 1e-10  # for each mean gap; the paper's constant background
LOG_WEIGHT_LIMIT = 25.0
EFFECT_STRIDE = 0.3  # Effects are better known than sizes, so a step moves log f by less.


@dataclass(frozen=True)
class Bounds:
    """Where parameters may go. Without a least k and scale, kernels collapse onto tied or nearly tied times.

    Attributes:
        mean_gap: The time for each event; in space, times the area.
        fixed: What is not trained, beside what each edge says: an edge's parameter by its name; "shapes", for
            all of a term or an exciting edge but its size; "weights", for those sizes; and
            "all", after a search that has left nothing to learn.
        searched: The start comes from the search, whose concave fit has done most of the work.
        spreads: In space, the least and the most. Without a least, kernels collapse onto repeated places.
        share: Of a pattern's points, those that are trained on. The parameters are of that share.
    """

    mean_gap: float
    least_scale: float
    most_scale: float
    fixed: Sequence[str] = ()
    searched: bool = False
    spreads: Sequence[float] = (0.0, math.inf)
    share: float = 1.0

    def fixing(self, *names: str) -> "Bounds":
        return replace(self, fixed=[*self.fixed, *names])

    def after_search(self) -> "Bounds":
        return replace(self.fixing("shapes"), searched=True)


def migrated(stored: Mapping[str, Any]) -> tuple[DNSP, Bounds]:
    """A checkpoint's start and bounds. Format 2 has flags for what is fixed, and ties equal edges."""
    start, bounds = DNSP.from_dict(stored["start"]), dict(stored["bounds"])
    if stored["format_version"] <= 2:
        bounds["searched"] = bounds.pop("fixed_shapes", False)
        flags = {
            "k": bounds.pop("fixed_k"),
            "shapes": bounds["searched"] or start.spatial,
            "weights": bounds.pop("fixed_weights", False),
        }
        bounds["fixed"] = [name for name, is_fixed in flags.items() if is_fixed]
        if bounds.pop("tied", False):
            tied = [replace(edge, tie=str(edge.parameters)) for edge in start.hidden_edges]
            start = start.replace(edges=[*tied, *start.excitation])
    return start, Bounds(**bounds)


def _edge_keys(edges: Sequence[Edge], fixed: Sequence[str] = ()) -> list[list[Hashable]]:
    """By edge and parameter, a key that tied parameters share, or None if it is not trained."""
    return [
        [None if name in (*edge.fixed, *fixed) else (edge.tie or row, name) for name in edge.parameters]
        for row, edge in enumerate(edges)
    ]


def _node_keys(model: DNSP, nodes: Sequence[str]) -> list[Hashable]:
    """By hidden node, a key that the top nodes with tied edges share."""
    copies = {edge.parent for edge in model.hidden_edges if edge.tie} & set(model.tops)
    return [frozenset(copies) if node in copies else node for node in nodes]


def hidden_parameters(model: DNSP) -> int:
    """How many free parameters the top rates and the hidden edges have."""
    keys = {key for row in _edge_keys(model.hidden_edges) for key in row if key}
    return len(keys) + len(set(_node_keys(model, list(model.tops))))


def _share_gradients(parameter: torch.Tensor, keys: Sequence[Hashable]) -> None:
    """Give the entries of one key the sum of their gradients, and those without a key none."""
    numbers = {key: number for number, key in enumerate(dict.fromkeys([None, *keys]))}
    if len(numbers) > len(keys) or not parameter.requires_grad:
        return

    def shared(gradient: torch.Tensor) -> torch.Tensor:
        groups = torch.tensor([numbers[key] for key in keys], device=gradient.device)
        sums = gradient.new_zeros(len(numbers)).index_add(0, groups, gradient.flatten())
        return (sums[groups] * (groups > 0)).view_as(gradient)

    parameter.register_hook(shared)


class LearnableDNSP(torch.nn.Module):
    """Logs of the positive parameters, so that a step has the same effect in any time unit.

    The start decides what is learned: its edges, its terms, and a background or a Gamma law where it has one.

    Attributes:
        edges: Those whose parameters are learned one by one, in the order of `log_kernels`.
        effect_units: By covariate of a pattern's population, the effect that one unit of `effects` adds.
        components: The rest of the predictable intensity, which is learned by a weight for each.
    """

    def __init__(self, start: DNSP, bounds: Bounds) -> None:
        super().__init__()
        self.start, self.bounds, self.least_rate = start, bounds, LEAST_RATE / bounds.mean_gap
        self.edges, self._sized = start.edges_downward(), list[Edge]()
        self._terms = [section for term in start.terms for section in term.sections()]
        if "shapes" not in bounds.fixed:
            self._terms = [piece for term in start.terms for piece in term.pieces()]
        for edge in start.excitation:
            (self._sized if self._has_fixed_shape(edge) else self.edges).append(edge)
        self.components: list[Component] = [*self._terms, *self._sized]
        top_nodes = start.hidden[: len(start.tops)]
        self.tops = [start.tops[node] for node in top_nodes]
        self.weighted = [row for row, edge in enumerate(self.edges) if _learns_exponent(edge)]
        self.log_kernels = log_kernels_of(self.edges)
        self.log_top_rate = log_parameter([top.mean for top in self.tops])
        self.log_excess_shape = log_parameter([(top.shape or 2.0) - 1 for top in self.tops])
        self.log_background = log_parameter(
            [max(start.background.get(k, 0), self.least_rate) for k in start.observed]
        )
        self.log_background.requires_grad_(bool(start.background))
        self.log_productivity = _optional(np.log(list(start.productivity.values())))
        self.log_weights = _optional(np.zeros(len(self.components)))
        self.log_weights.requires_grad_(bool(self.components) and "weights" not in bounds.fixed)
        self.magnitude_exponents = _optional([self.edges[row].magnitude_exponent for row in self.weighted])
        self.effect_units = _effect_units(start)
        self.effects = _optional(np.zeros(len(self.effect_units)))

        self._keys = padded(_edge_keys(self.edges, bounds.fixed), None)
        _share_gradients(self.log_kernels, [key for row in self._keys for key in row])
        _share_gradients(self.magnitude_exponents, [self.edges[row].tie or row for row in self.weighted])
        _share_gradients(self.log_top_rate, _node_keys(start, top_nodes))
        _share_gradients(self.log_excess_shape, _node_keys(start, top_nodes))
        _share_gradients(self.log_productivity, _node_keys(start, list(start.productivity)))
        sizes = [keys[0] for keys in _edge_keys(self._sized)]
        _share_gradients(self.log_weights, [*range(len(self._terms)), *sizes])

    def _has_fixed_shape(self, edge: Edge) -> bool:
        """Such an exciting edge is evaluated once, and only its size is learned."""
        trained = set(edge.parameters) - {"p", *edge.fixed, *self.bounds.fixed}
        return "shapes" in self.bounds.fixed or not (trained or edge.tie or _learns_exponent(edge))

    @property
    def pace(self) -> float:
        """Of full steps. A search has done most of the work, and a concave fit alone all of it."""
        if not self.bounds.searched:
            return 1.0
        return 0.3 if self.start.hidden and "all" not in self.bounds.fixed else 0.0

    def learned_edges(self) -> list[Edge]:
        edges = with_kernels(self.edges, self.log_kernels, self.bounds.fixed)
        for row, exponent in zip(self.weighted, self.magnitude_exponents.tolist(), strict=True):
            edges[row] = replace(edges[row], magnitude_exponent=exponent)
        return edges

    def model(self) -> DNSP:
        """The present parameters, as a model."""
        start, weights = self.start, self.log_weights.exp().tolist()
        terms = [term.scaled(weight) for term, weight in zip(self._terms, weights, strict=False)]
        learned = dict(zip(map(id, self.edges), self.learned_edges(), strict=True))
        for edge, weight in zip(self._sized, weights[len(terms) :], strict=True):
            learned[id(edge)] = replace(edge, p=edge.p * weight)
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
            support=start.support if self.bounds.searched else None,  # or it is of other data
            population=self._population(),
        )

    def _population(self) -> Population | None:
        population, changes = self.start.population, to_numpy(self.effects) * self.effect_units
        if not (population and len(changes)):
            return population
        effects = np.add(list(population.effects.values()), changes).tolist()
        return replace(population, effects=dict(zip(population.effects, effects, strict=True)))

    def result(self) -> DNSP:
        """The model for the user, without the ties that only served the search."""
        model = self.model()
        if self.bounds.searched and any(edge.tie for edge in model.edges):
            return model.replace(edges=[replace(edge, tie="") for edge in model.edges])
        return model

    def _log_limits(self) -> Sequence[torch.Tensor]:
        scales = self.bounds.least_scale, self.bounds.most_scale
        return log_limits(self.edges, self.log_kernels, scales, self.bounds.spreads)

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
                if self._keys[row][column]:
                    edge, value = self.edges[row], self.log_kernels[row, column].exp()
                    name = f"{list(edge.parameters)[column]} of {edge.parent} -> {edge.child}"
                    notes.append(f"{name} sits at its {side} bound ({value:.3g}).")
        return notes


def _effect_units(start: DNSP) -> Floats:
    """Without hidden events, or in time, the effects stay as the search's Poisson regression has them."""
    if not (start.population and start.region and start.hidden) or start.timed:
        return np.empty(0)
    deviations = start.population.deviations(start.region)
    return np.divide(EFFECT_STRIDE, deviations, out=np.zeros(len(deviations)), where=deviations > 0)


def _learns_exponent(edge: Edge) -> bool:
    return bool(edge.magnitude_exponent) and "magnitude_exponent" not in edge.fixed


def _optional(values: object) -> torch.Tensor:
    """A parameter only if there are values, so that a model without the part has the state of format 1."""
    tensor = torch.tensor(np.asarray(values), dtype=torch.float64)
    return torch.nn.Parameter(tensor) if len(tensor) else tensor
