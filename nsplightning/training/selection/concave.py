"""Fitting a non-negative sum of fixed shapes, whose likelihood is concave, and cross-validating it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from nsplightning.events import EventSequence
from nsplightning.inference.predictable.field import Component
from nsplightning.model import DNSP
from nsplightning.model.terms import merged
from nsplightning.numerics.arrays import Floats
from nsplightning.numerics.parallel import thread_map
from nsplightning.training.design import timeline_of
from nsplightning.training.selection.em import Block, Values, compact, maximise
from nsplightning.training.selection.search import Margin, Score, improves

FOLDS = 4
EARLY_SHARE = 0.75  # of the blocks, whose fit scores the later ones
MOST_COST = 1e3  # of a shape with next to no exposure, whose term would swamp the sum
LEAST_EVENTS = 0.05  # A shape that explains fewer is dropped.
CROSS_VALIDATED = Margin(nats=3.0, standard_errors=1.0)  # odds of 20 to 1, and not from one block alone
BEST_OF_MANY = CROSS_VALIDATED._replace(nats=7.0)  # Noise alone lifts the best of many bases past 3 nats.
FINER = Margin(nats=1.0)  # between resolutions of one part, where a wrong choice costs little


@dataclass(frozen=True, eq=False)
class Basis:
    """Shapes that any type may use, whatever `child` they name.

    Attributes:
        part: Its name in `DNSP.PARTS`.
        unseen: For each shape, exposure in which it is taken to have had no event. This keeps a shape that
            the data has hardly met from getting a wild weight.
        allowed: By type and shape, where not every type may use every shape.
        assumed: For each shape, events that each type is taken to have had besides its own, in the final fit.
        replaces_background: Whether the background is held near 0.
        most_support: Where the shapes are themselves uncertain, the most events that they count as.
        pooled_from: For cycles that all types share, the bases that their shapes were fitted with.
        degrees: The effective number of parameters that were fitted to make the shapes. Each costs a nat.
        fallback: For a routine with a level, what serves if the level proves needless.
        naming_nats: Where the data chose which shapes are `allowed`, the cost of saying which.
    """

    part: str
    shapes: Sequence[Component]
    unseen: Floats | float = 0.0
    allowed: np.ndarray | None = None
    assumed: Floats | None = None
    replaces_background: bool = False
    most_support: float = np.inf
    pooled_from: Sequence["Basis"] = ()
    degrees: float = 0.0
    fallback: Sequence["Basis"] | None = None
    naming_nats: float = 0.0


class Columns(NamedTuple):
    """A basis on the blocks."""

    values: list[Block]  # by type: the shapes that it may use, at its events
    used: list[np.ndarray]  # by type: those shapes
    exposure: Floats  # by block and shape


class Problem:
    """Blocks of events, on which bases are fitted and compared.

    An event at its log's very start marks that start, as a tweet does for its retweets, and is not fitted.
    """

    def __init__(self, frame: DNSP, blocks: Sequence[EventSequence], *, pooled: bool = False) -> None:
        """`frame` gives the types, the time unit and the laws of magnitudes.

        A `pooled` problem fits the rate of all types together, as though it were the first one's.
        """
        self.frame, self.blocks, self.timeline = frame, blocks, timeline_of(frame, blocks)
        self.durations = self.timeline.volumes  # In space, times the area.
        fitted = np.concatenate([block.times > block.origin for block in blocks])
        self.events = [
            np.flatnonzero(fitted & (self.timeline.kinds == k)) for k in range(len(frame.observed))
        ]
        self.events = [np.flatnonzero(fitted)] if pooled else self.events
        self._columns: dict[Basis, Columns] = {}
        self._scores: dict[frozenset[Basis], Score] = {}

    def _evaluate(self, basis: Basis) -> Columns:
        if basis not in self._columns:
            allowed = np.ones((len(self.events), len(basis.shapes)), bool)
            if basis.allowed is not None:
                allowed = basis.allowed[: len(self.events)]
            slots, exposure = allowed.cumsum(axis=1) - 1, np.empty((len(self.durations), len(basis.shapes)))
            values = [
                np.empty((row.sum(), len(events)), np.float32)
                for row, events in zip(allowed, self.events, strict=True)
            ]

            unseen = np.broadcast_to(basis.unseen, len(basis.shapes))

            def fill(j: int) -> None:
                kinds = np.flatnonzero(allowed[:, j])
                rows = [self.events[kind] for kind in kinds]
                rates, exposure[:, j] = self.timeline.evaluate(
                    basis.shapes[j], np.concatenate([np.empty(0, int), *rows])
                )
                if exposure[:, j].sum() * MOST_COST < unseen[j]:
                    # Met only by a rounding error, it would get a boundless weight at the capped cost.
                    exposure[:, j] = 0.0
                # A mean of 1 suits single precision.
                rates *= self.durations.sum() / (exposure[:, j].sum() or np.inf)
                rates[rates < 1e-12] = 0.0
                for kind, part in zip(kinds, np.split(rates, np.cumsum([*map(len, rows)])), strict=False):
                    values[kind][slots[kind, j]] = part

            self.timeline.prepare(basis.shapes)
            thread_map(fill, range(len(basis.shapes)))
            used = [np.flatnonzero(row) for row in allowed]
            self._columns[basis] = Columns(list(map(compact, values)), used, exposure)
        return self._columns[basis]

    def _solve(
        self, bases: Sequence[Basis], kind: int, masks: Floats, shares: Floats | None
    ) -> tuple[Floats, Floats]:
        """One type's weights by fit and shape, the background first; and log-likelihoods by fit and block.

        Args:
            masks: By fit and block, 1 where the fit sees the block.
            shares: By event, how much of it these shapes have to explain.
        """
        columns = [self._evaluate(basis) for basis in bases]
        events = self.events[kind]
        length = self.durations.sum()
        exposure = np.column_stack(
            [self.durations, *(column.exposure[:, column.used[kind]] for column in columns)]
        )
        unseen = [
            np.broadcast_to(b.unseen, len(b.shapes))[column.used[kind]]
            for b, column in zip(bases, columns, strict=True)
        ]
        totals, block = np.maximum(exposure.sum(axis=0), 1e-100), self.timeline.window[events]
        costs = np.minimum((masks @ exposure + np.concatenate([[0.0], *unseen])) / totals, MOST_COST)
        if any(basis.replaces_background for basis in bases):
            costs[:, 0] *= MOST_COST
        sizes = np.array([1, *(len(column.used[kind]) for column in columns)])
        counted = masks.take(block, axis=1) * (1.0 if shares is None else shares[events])
        even = (counted.sum(axis=1, keepdims=True) + 1) / len(sizes) / np.repeat(sizes, sizes)
        start = even / np.maximum(costs, 0.1) * (masks @ exposure > 0)
        background = self.timeline.background[None, events].astype(np.float32)
        values = Values([background, *(column.values[kind] for column in columns)], counted)
        counts = maximise(values, costs, start)
        counts *= exposure.sum(axis=0) > 0
        values.sums(counts)
        log_rates = values.log_rates() - np.log(length)
        by_block = np.array([np.bincount(block, row, len(self.durations)) for row in log_rates])
        return counts / totals, by_block - counts / totals @ exposure.T

    def score(self, bases: Sequence[Basis]) -> Score:
        """Each block's log-likelihood under the fit to the other folds."""
        key, index = frozenset(bases), np.arange(len(self.durations))
        if key not in self._scores:
            for basis in bases:
                self._evaluate(basis)
            # Neighbouring blocks go to different folds, in an order that no cycle keeps step with.
            fold = np.random.default_rng(0).permuted(
                np.tile(np.arange(FOLDS), (len(index) // FOLDS + 1, 1)), axis=1
            )
            fold, early = fold.ravel()[index], index < max(EARLY_SHARE * len(index), 1)
            masks = np.array([*(fold != f for f in range(FOLDS)), early, index >= 0], dtype=float)
            fits = thread_map(lambda kind: self._solve(bases, kind, masks, None)[1], range(len(self.events)))
            total = np.sum(fits, axis=0)
            unseen = total[fold, index]
            later, degrees = total[-2, ~early].sum(), sum(basis.degrees for basis in bases)
            self._scores[key] = Score(unseen, later, degrees, optimism=(total[-1] - unseen).sum())
        return self._scores[key]

    def improves(
        self, bases: Sequence[Basis], rival: Sequence[Basis], margin: Margin = CROSS_VALIDATED
    ) -> bool:
        return improves(self.score(bases), self.score(rival), margin)

    def best(self, others: Sequence[Basis], ladder: Iterable[Basis], patience: int = 1) -> Basis:
        """The best of ever richer bases, beside some others. It stops once so many in a row gain nothing."""
        rungs, misses = iter(ladder), 0
        best = next(rungs)
        for basis in rungs:
            if self.improves([*others, basis], [*others, best], FINER):
                best, misses = basis, 0
            elif (misses := misses + 1) >= patience:
                break
        return best

    def fit(self, bases: Sequence[Basis], shares: Floats | None = None) -> DNSP:
        """The model with no hidden node that fits all blocks best."""
        columns, masks = [self._evaluate(basis) for basis in bases], np.ones((1, len(self.durations)))
        fits = thread_map(lambda kind: self._solve(bases, kind, masks, shares)[0][0], range(len(self.events)))
        background = dict(self.frame.background)
        edges, terms = list[Any](), list[Any]()
        support = dict.fromkeys(["background", *(b.part for b in bases)], 0.0)
        for kind, (child, weights) in enumerate(zip(self.frame.observed, fits, strict=False)):
            background[child], weights = weights[0], weights[1:]
            support["background"] += background[child] * self.durations.sum()
            for basis, column in zip(bases, columns, strict=True):
                used, totals = column.used[kind], column.exposure.sum(axis=0)
                for j, weight in zip(used, weights, strict=False):
                    assumed = 0.0 if basis.assumed is None else basis.assumed[j]
                    if assumed:
                        weight += assumed / (totals[j] + np.asarray(basis.unseen)[j])
                    if assumed or weight * totals[j] >= LEAST_EVENTS:
                        parts = edges if basis.part == "excitation" else terms
                        parts.append(replace(basis.shapes[j].scaled(weight), child=child))
                        support[basis.part] += weight * totals[j]
                weights = weights[len(used) :]
        for basis in bases:
            support[basis.part] = min(support[basis.part], basis.most_support)
        weighted = {edge.parent for edge in edges if edge.magnitude_exponent}
        return self.frame.replace(
            edges=edges,
            background=background,
            terms=merged(terms),
            magnitudes=self.frame.magnitudes if weighted else None,
            support={part: max(events, 1.0) for part, events in support.items() if events},
        )
