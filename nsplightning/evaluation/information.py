"""How well a log pins a model down: the information of its likelihood, with the hidden events summed out.

Given a sample of the hidden events, the process is Poisson: a direction's score is Σ ∂log λ − ∂∫λ, and the
information is Σ ∂log λ ∂log λᵀ. The mean of that, less the variance of the score over the samples, is the
information in the observed events alone (Louis, JRSS B 44, 1982). The variance is summed over blocks of time,
which are nearly independent, so that few samples will do.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from nsplightning.evaluation.directions import (
    STEP,
    STRETCH,
    Direction,
    Pair,
    link_directions,
    routine_directions,
)
from nsplightning.evaluation.explanation import Piece
from nsplightning.events import EventSequence
from nsplightning.inference.declustering.link_rates import link_rates
from nsplightning.inference.encoding import encode
from nsplightning.inference.hidden.graph import graph_of
from nsplightning.inference.hidden.state import row_order
from nsplightning.inference.mcmc.posterior import Posterior
from nsplightning.model import DNSP, Edge, Term
from nsplightning.numerics.arrays import Floats

SHARES = ROUTINE, TRIGGERED, HIDDEN = range(3)
MOST_SAMPLES, INFORMATION_SAMPLES = 100, 10  # of a piece, for the variance of the score and for the rest
MOST_BLOCKS, BLOCK_DELAYS = 24, 30  # A block lasts so many of the longest delays, so few clusters are cut.
FEWEST_BLOCKS = 10  # for their scatter to say whether the log varies more than the model does
MOST_MISSING = 0.97  # of the information. The samples cannot tell so much from all of it.
PRIOR_DEVIATION = 3.0  # of each logarithm, which keeps directions that say the same apart


class Estimate(NamedTuple):
    """Where the events would move a quantity, its standard error, and whether that could be measured."""

    shift: float
    error: float
    is_measured: bool


class Information:
    """Sums over the pieces of some sequences, for the routine, the top rates and some links.

    Attributes:
        directions: The predictable ones; then each hidden link's size, each one's stretch and each one's
            shape; then the top rates.
    """

    def __init__(self, model: DNSP, pairs: Sequence[Pair], types: Sequence[str]) -> None:
        self.model, self.links = model, [pair for pair in pairs if pair[0] in model.hidden]
        self.pairs, routine = pairs, routine_directions(model, types)
        exciting = [way for pair in pairs if pair not in self.links for way in link_directions(model, pair)]
        ways = list(zip(*(link_directions(model, pair) for pair in self.links), strict=True))
        self.predictable, self.hidden = (
            [*routine, *exciting],
            [direction for way in ways for direction in way],
        )
        self.directions = [*self.predictable, *self.hidden, *(Direction(nodes=[top]) for top in model.tops)]
        self.groups = np.repeat(SHARES, [len(routine), len(exciting), len(self.hidden)])
        self.columns = np.full((len(model.nodes),) * 2, len(self.links))
        for column, (parent, child) in enumerate(self.links):
            self.columns[model.nodes.index(parent), model.nodes.index(child)] = column
        moved = (Direction.together(way).taken(model) for way in ways[STRETCH:])
        self.graphs = [graph_of(own) for own in (model, *moved)]
        # Beside the directions: each node's mean productivity factor; and in the variance, the shares.
        self.size = len(self.directions) + len(model.productivity)
        self.complete, self.variance = np.zeros((self.size,) * 2), np.zeros((self.size + len(SHARES),) * 2)
        self.share_slopes, self.counts = np.zeros((len(SHARES), self.size)), np.zeros(len(SHARES))
        self.block_scores: list[Floats] = []
        self._parts: dict[tuple[int, ...], DNSP] = {}
        self._encoded: tuple[Any, ...] = (None,)

    def _alone(self, parts: Sequence[Edge | Term], events: EventSequence) -> Floats:
        """Of some predictable parts, the rate at each event, and the integrals up to each and to the end."""
        if (key := tuple(map(id, parts))) not in self._parts:
            self._parts[key] = self.model.replace(
                top_rate={},
                productivity={},
                edges=[part for part in parts if isinstance(part, Edge)],
                terms=[part for part in parts if isinstance(part, Term)],
                background=dict.fromkeys(self.model.observed, 1.0),
            )
        encoded = encode(self._parts[key], events)
        return np.array([np.append(encoded.rates, 0.0), encoded.integrals])

    def _slopes(self, events: EventSequence) -> tuple[Floats, Floats, Floats]:
        """By event and predictable direction, the slopes of rate and integral; and the triggered rate."""
        if self._encoded[0] is not events:
            slopes, known = np.zeros((2, len(events) + 1, len(self.predictable))), dict[Any, Floats]()
            gaps = np.diff(events.times, prepend=events.start, append=events.end)
            for column, (old, new, nodes) in enumerate(self.predictable):
                if old:
                    if (key := tuple(map(id, old))) not in known:
                        known = {key: self._alone(old, events)}
                    slopes[:, :, column] = (self._alone(new, events) - known[key]) / STEP
                for kind in nodes:
                    slopes[0, :-1, column] += self.model.background.get(kind, 0.0) * (events.types == kind)
                    slopes[1, :, column] += self.model.background.get(kind, 0.0) * gaps
            self._encoded = events, *slopes, self._alone(self.model.excitation, events)[0]
        return self._encoded[1:]

    def add(self, whole: EventSequence, piece: Piece, posterior: Posterior) -> None:
        """Take in a piece's core."""
        model, (rate_slopes, area_slopes, triggered) = self.model, self._slopes(whole)
        samples = posterior.samples[:: -(-len(posterior) // MOST_SAMPLES) if model.hidden else len(posterior)]
        opens, closes = piece.opens - posterior.start, piece.closes - posterior.start
        delay = max((edge.quantile(0.9) for edge in model.hidden_edges), default=0.0)
        blocks = int(np.clip((closes - opens) / (BLOCK_DELAYS * delay or 1e-300), 1, MOST_BLOCKS))

        def block_of(times: Floats) -> Any:
            return np.clip((times - opens) / (closes - opens or 1.0) * blocks, 0, blocks - 1).astype(int)

        encoded, ahead = encode(model, piece.events), len(self.predictable)
        core = slice(
            *(encoded.lead_in + row - piece.rows.start for row in (piece.core.start, piece.core.stop))
        )
        ranks = np.argsort(row_order(encoded))[core]
        steady = np.array([model.background.get(kind, 0.0) for kind in model.observed])[encoded.kinds[core]]
        known, triggered, events = encoded.rates[core] + steady, triggered[piece.core], len(ranks)
        sums = np.zeros((len(samples), blocks, self.size + len(SHARES)))
        measured = range(0, len(samples), -(-len(samples) // INFORMATION_SAMPLES))
        for number, sample in enumerate(samples):
            first = sample.offsets[len(model.hidden)]
            middle = np.arange(sample.offsets[len(model.tops)], first)
            rows = np.append(
                first + ranks, middle[(sample.times[middle] > opens) & (sample.times[middle] <= closes)]
            )
            rates = link_rates(self.graphs, sample, self.columns)[:, rows]
            caused = rates[0].sum(axis=1)
            total = np.maximum(caused + np.append(known, np.zeros(len(rows) - events)), 1e-300)
            slopes = np.zeros((len(rows), self.size + len(SHARES)))
            slopes[:events, :ahead] = rate_slopes[piece.core]
            slopes[:, ahead : len(self.groups)] = np.hstack(
                [rates[0, :, :-1], *(rates[1:] - rates[0])[..., :-1] / STEP]
            )
            slopes[:events, self.size :] = np.column_stack([known - triggered, triggered, caused[:events]])
            slopes /= total[:, None]
            sums[number] = (block_of(sample.times[rows]) == np.arange(blocks)[:, None]) @ slopes
            if number in measured:
                self._add_mean(slopes, events, 1 / len(measured))
        self._add_hidden(sums, samples, (opens, closes), block_of)
        means = sums.mean(axis=0)
        deviations = (sums - means).reshape(-1, sums.shape[2])
        self.variance += deviations.T @ deviations / max(len(samples) - 1, 1)
        self.counts += means[:, self.size :].sum(axis=0)
        waits = slice(piece.core.start, piece.core.stop + (piece.core.stop == len(whole)))
        ends = np.append(whole.times, whole.end)[waits] - posterior.start
        np.subtract.at(means[:, :ahead], block_of(ends), area_slopes[waits])
        self.block_scores += list(means[:, : self.size])

    def _add_mean(self, slopes: Floats, events: int, weight: float) -> None:
        """What one sample's events add to the information, and to the shares' slopes and variances."""
        logs, chances, own = slopes[:, : self.size], slopes[:events, self.size :], np.arange(len(self.groups))
        self.complete += weight * logs.T @ logs
        self.share_slopes -= weight * chances.T @ logs[:events]
        self.share_slopes[self.groups, own] += weight * logs[:events, own].sum(axis=0)
        self.variance[self.size :, self.size :] += weight * (
            np.diag(chances.sum(axis=0)) - chances.T @ chances
        )

    def _add_hidden(
        self, sums: Floats, samples: Sequence[Any], core: tuple[float, float], block_of: Any
    ) -> None:
        """What the hidden events add by themselves: their integrals, their number and their factors."""
        model, (opens, closes), (count, blocks, _) = self.model, core, sums.shape
        for index, node in enumerate(model.hidden):
            rows = [slice(*sample.offsets[index : index + 2]) for sample in samples]
            times = np.concatenate([sample.times[own] for sample, own in zip(samples, rows, strict=True)])
            factors = np.concatenate([sample.factors[own] for sample, own in zip(samples, rows, strict=True)])
            cells = np.repeat(np.arange(count), [own.stop - own.start for own in rows]) * blocks + block_of(
                times
            )
            block_ends = opens + (block_of(times) + 1) * (closes - opens) / blocks
            ages = np.array([opens - times, block_ends - times, closes - times])
            is_inside = (times > opens) & (times <= closes)

            def summed(values: Any, cells: Any = cells) -> Any:
                return np.bincount(cells, values, count * blocks).reshape(count, blocks)

            for column, (old, new, _) in enumerate(self.hidden, len(self.predictable)):
                if old[0].parent == node:
                    # A cluster that is cut has its later children in the next block, and so their integral.
                    changes = np.diff(_children(new, ages) - _children(old, ages), axis=0)
                    own, later = factors * changes / STEP
                    sums[:, :, column] -= summed(own) + summed(later, cells + (cells % blocks < blocks - 1))
            if node in model.tops:
                column, top = len(self.groups) + list(model.tops).index(node), model.tops[node]
                mean = top.mean * (closes - opens)
                # A Gamma rate lets the number vary more than a Poisson one, so it says less of the mean.
                weight = top.shape / (top.shape + mean) if top.shape else 1.0
                sums[:, :, column] = weight * (summed(is_inside) - mean / blocks)
                self.complete[column, column] += weight * (
                    weight * is_inside.sum() / count + (1 - weight) * mean
                )
            if shape := model.productivity.get(node):
                column = len(self.directions) + list(model.productivity).index(node)
                sums[:, :, column] = summed(shape * (factors - 1) * is_inside)
                self.complete[column, column] += shape * is_inside.sum() / count

    def _mixing(self) -> Floats:
        """By direction, the columns whose scores make its own.

        Larger causes may have larger links or larger factors. Both give one mean score, and this blend of
        them varies least over the samples.
        """
        model, ahead, mixing = self.model, len(self.predictable), np.eye(self.size)[: len(self.directions)]
        for position, (node, shape) in enumerate(model.productivity.items()):
            own = [ahead + i for i, (parent, _) in enumerate(self.links) if parent == node]
            sizes = np.array([sum(edge.p for edge in self.directions[i].old) for i in own])
            mixing[np.ix_(own, own)] -= (sizes / (sizes.sum() + shape))[:, None]
            mixing[own, len(self.directions) + position] = sizes / (sizes.sum() + shape)
        return mixing

    def estimates(self, slopes: Floats) -> tuple[list[Estimate], list[Estimate]]:
        """Of quantities with these rows of slopes by direction; and of the numbers of events in SHARES."""
        mixing, size = self._mixing(), self.size
        complete = mixing @ self.complete @ mixing.T + np.eye(len(mixing)) / PRIOR_DEVIATION**2
        missing, axes = linalg.eigh(mixing @ self.variance[:size, :size] @ mixing.T, complete)
        variances, scores = (
            1 / (1 - np.minimum(missing, MOST_MISSING)),
            np.array(self.block_scores) @ mixing.T @ axes,
        )
        # A step along an axis that the samples could not measure would be noise.
        is_lost = missing > MOST_MISSING

        def estimate(slope: Floats, own_variance: float = 0.0) -> Estimate:
            loads = slope @ axes
            parts, pulls = loads**2 * variances, scores @ (loads * variances * ~is_lost)
            scatter = len(pulls) * pulls.var() if len(pulls) >= FEWEST_BLOCKS else 0.0
            error = np.sqrt(max(parts.sum(), scatter) + own_variance)
            return Estimate(float(pulls.sum()), float(error), bool(parts[is_lost].sum() <= error**2 / 2))

        share_slopes = (self.share_slopes + self.variance[size:, :size]) @ mixing.T
        shares = map(estimate, share_slopes, np.maximum(self.variance.diagonal()[size:], 0.0))
        return list(map(estimate, slopes)), list(shares)


def _children(edges: Sequence[Any], ages: Floats) -> Floats:
    """The mean number that a parent has had by each age."""
    return np.sum([edge.integral(ages) for edge in edges], axis=0)
