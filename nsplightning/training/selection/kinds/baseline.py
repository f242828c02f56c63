"""The predictable intensity beside the kinds: the routine, and each type's excitation of itself."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from nsplightning.model import DNSP, Edge, Term
from nsplightning.model.terms import merged
from nsplightning.numerics.arrays import Floats
from nsplightning.training.design import Design
from nsplightning.training.selection.concave import BEST_OF_MANY, LEAST_EVENTS, Problem
from nsplightning.training.selection.em import PRIOR_EVENTS
from nsplightning.training.selection.kinds.templates import Log

FIRST_BRANCHING_RATIO = 0.3  # From here, EM soon reaches either none or much.
PRIOR_PARENTS = np.geomspace(1, 1000, 13)  # how many parents the types' mean may count for
LEAST_SHAPE_SHARE = 0.02  # of the excitation. A shape with less would only add an edge to every type.


@dataclass(frozen=True, eq=False)
class Baseline:
    """A weight for each component: first the types' backgrounds, then any terms, and last the loops.

    Loops are edges from a type to itself. All types have the same shapes of them, and most have few events.
    So each type's weights are drawn towards the mean of all, as far as the types turn out alike.

    Attributes:
        values: By event and component.
        exposures: By component, its integral over the log.
        loops: By type, and within it by shape.
    """

    log: Log
    values: sparse.csr_array
    exposures: Floats
    weights: Floats
    loops: Sequence[Edge] = ()

    @classmethod
    def steady(cls, log: Log) -> "Baseline":
        count, rows = log.type_count, np.arange(len(log.times))
        values = sparse.csr_array((np.ones(len(rows)), (rows, log.types)), (len(rows), count))
        rates = (np.bincount(log.types, minlength=count) + PRIOR_EVENTS) / log.duration
        return cls(log, values, np.full(count, log.duration), rates)

    @classmethod
    def of(cls, log: Log, plain: DNSP, problem: Problem, loops: Sequence[Edge] = ()) -> "Baseline":
        """A model's backgrounds, terms and edges on the problem's blocks, which make up the log."""
        components: list[Term | Edge] = [*plain.terms, *plain.excitation, *loops]
        steady, design = cls.steady(log), Design(problem.timeline, components)
        rows, slots = np.nonzero(design.values)
        at, shape = (rows, design.columns[log.types[rows], slots]), (len(log.times), len(components))
        values = sparse.hstack(
            [steady.values, sparse.csr_array((design.values[rows, slots], at), shape)], "csr"
        )
        weights = np.append([plain.background[kind] for kind in plain.observed], np.ones(len(components)))
        weights[len(weights) - len(loops) :] = FIRST_BRANCHING_RATIO * log.type_count / max(len(loops), 1)
        return cls(log, values, np.append(steady.exposures, design.integrals.sum(axis=0)), weights, loops)

    @property
    def _first_loop(self) -> int:
        return len(self.weights) - len(self.loops)

    def _of_loops(self, values: Floats) -> Floats:
        """A view, by type and shape."""
        return values[self._first_loop :].reshape(self.log.type_count, -1)

    @cached_property
    def rates(self) -> Floats:
        return self.values @ self.weights

    @cached_property
    def routine_rates(self) -> Floats:
        return self.values @ (self.weights * (np.arange(len(self.weights)) < self._first_loop))

    @property
    def integral(self) -> float:
        return float(self.weights @ self.exposures)

    def beside(self, caused: Floats, steps: int) -> "Baseline":
        """After some steps of EM, beside the kinds' rates at each event."""
        weights = self.weights
        for _ in range(steps):
            counts = weights * (1 / (self.values @ weights + caused) @ self.values)
            counts[: self.log.type_count] += PRIOR_EVENTS
            weights = counts / np.maximum(self.exposures, 1e-300)
            if self.loops:
                self._of_loops(weights)[:] = _pooled(self._of_loops(counts), self._of_loops(self.exposures))
        return replace(self, weights=weights)

    def without_idle_loops(self, caused: Floats) -> "Baseline":
        """Until kinds are known, a member's events in one cause look like self-excitation."""
        weights, kept = self.weights.copy(), slice(self._first_loop)
        by_shape = self._of_loops(weights * self.exposures).sum(axis=0)
        self._of_loops(weights)[:] *= by_shape >= LEAST_SHAPE_SHARE * by_shape.sum()
        some = replace(self, weights=weights).beside(caused, steps=10)
        none = Baseline(self.log, self.values[:, kept], self.exposures[kept], weights[kept]).beside(
            caused, steps=10
        )
        return some if some._improves_on(none, caused) else none

    def without_idle_terms(self, caused: Floats, count: int) -> "Baseline":
        """Until kinds are known, their causes may look like a drift. The model has so many terms."""
        weights, types = self.weights.copy(), self.log.type_count
        weights[:types], weights[types : types + count] = self.steady(self.log).weights, 0.0
        none = replace(self, weights=weights).beside(caused, steps=30)
        return self if self._improves_on(none, caused) else none

    def _improves_on(self, simpler: "Baseline", caused: Floats) -> bool:
        """By more than the half nat that a weight for each type would gain by chance."""
        gain = (
            np.log((self.rates + caused) / (simpler.rates + caused)).sum() - self.integral + simpler.integral
        )
        return bool(gain > BEST_OF_MANY.nats + self.log.type_count / 2)

    def model(self, plain: DNSP) -> DNSP:
        """The model that the components came from, at their present weights and with the loops."""
        ends = np.cumsum([len(plain.observed), len(plain.terms)])
        background, of_terms, of_edges = np.split(self.weights, ends)
        rows = zip([*plain.excitation, *self.loops], of_edges, self.exposures[ends[1] :], strict=True)
        edges = [edge.scaled(weight) for edge, weight, parents in rows if weight * parents >= LEAST_EVENTS]
        return plain.replace(
            background=dict(zip(plain.observed, background.tolist(), strict=True)),
            terms=merged(term.scaled(w) for term, w in zip(plain.terms, of_terms, strict=True) if w > 0),
            edges=edges,
        )


def _pooled(children: Floats, parents: Floats) -> Floats:
    """By type and shape, the children of a parent, under the Gamma prior that fits all types best."""
    means = children.sum(axis=0) / np.maximum(parents.sum(axis=0), 1e-300)
    shapes, rates = PRIOR_PARENTS[:, None, None] * means + 1e-300, PRIOR_PARENTS[:, None, None]
    terms = gammaln(shapes + children) - gammaln(shapes) + shapes * np.log(rates)
    best = PRIOR_PARENTS[(terms - (shapes + children) * np.log(rates + parents)).sum(axis=(1, 2)).argmax()]
    return (children + best * means) / (parents + best)
