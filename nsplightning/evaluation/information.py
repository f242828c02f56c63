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
from nsplightning.inference.hidden.state import Sample, row_order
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
        directions: The predictable ones; then each hidden link's size, each one's stretch and so on;
            then the top rates.
    """

    def __init__(
        self, model: DNSP, pairs: Sequence[Pair], types: Sequence[str], effects: Sequence[Direction] = ()
    ) -> None:
        self.model, self.links = model, [pair for pair in pairs if pair[0] in model.hidden]
        self.pairs, routine = pairs, [*effects, *routine_directions(model, types)]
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
        self.variants = [model, *(Direction.together(way).taken(model) for way in ways[1:])]
        # Beside the directions: each node's mean productivity factor, and each effect again; and in the
        # variance, the shares.
        self.size = len(self.directions) + len(model.productivity) + len(effects)
        self.complete, self.variance = np.zeros((self.size,) * 2), np.zeros((self.size + len(SHARES),) * 2)
        self.share_slopes, self.counts = np.zeros((len(SHARES), self.size)), np.zeros(len(SHARES))
        self.block_scores: list[Floats] = []
        self._parts: dict[tuple[int, ...], DNSP] = {}
        self._encoded: tuple[Any, ...] = (None,)

    def _times(self, sample: Sample) -> Floats:
        return sample.times

    def _background(self, events: EventSequence, model: DNSP | None = None) -> Floats:
        """The constant background at each event, of this model unless another is given."""
        model = model or self.model
        rates = np.array([model.background.get(kind, 0.0) for kind in model.observed])
        return rates[events.type_indices(model.observed)]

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
            known: dict[Any, Floats] = {}
            slopes = np.stack(
                [self._slope(direction, events, known) for direction in self.predictable], axis=2
            )
            triggered = np.zeros(len(events))
            if self.model.excitation:
                triggered = self._alone(self.model.excitation, events)[0]
            self._encoded = events, *slopes, triggered
        return self._encoded[1:]

    def _slope(self, direction: Direction, events: EventSequence, known: dict[Any, Floats]) -> Floats:
        """Of `_alone` in one direction. `known` holds that of the last direction's old parts."""
        slope = np.zeros((2, len(events) + 1))
        if direction.old:
            if (key := tuple(map(id, direction.old))) not in known:
                known.clear()
                known[key] = self._alone(direction.old, events)
            slope += (self._alone(direction.new, events) - known[key]) / STEP
        gaps = np.diff(events.times, prepend=events.start, append=events.end)
        for kind in direction.nodes:
            slope[0, :-1] += self.model.background.get(kind, 0.0) * (events.types == kind)
            slope[1] += self.model.background.get(kind, 0.0) * gaps
        return slope

    def add(self, whole: EventSequence, piece: Piece, posterior: Posterior) -> None:
        """Take in a piece's core."""
        model, (rate_slopes, area_slopes, triggered) = self.model, self._slopes(whole)
        most = MOST_SAMPLES if model.timed else len(posterior)  # A pattern is one block, so it needs all.
        samples = posterior.samples[:: -(-len(posterior) // most) if model.hidden else len(posterior)]
        graphs = [graph_of(variant, whole.region) for variant in self.variants]
        opens, closes = piece.opens - posterior.start, piece.closes - posterior.start
        delay = max((edge.quantile(0.9) for edge in model.hidden_edges if edge.timed), default=0.0)
        blocks = int(np.clip((closes - opens) / (BLOCK_DELAYS * delay or 1e-300), 1, MOST_BLOCKS))
        blocks = blocks if whole.timed else 1

        def block_of(times: Floats) -> Any:
            return np.clip((times - opens) / (closes - opens or 1.0) * blocks, 0, blocks - 1).astype(int)

        encoded, ahead = encode(model, piece.events), len(self.predictable)
        core = slice(
            *(encoded.lead_in + row - piece.rows.start for row in (piece.core.start, piece.core.stop))
        )
        ranks = np.argsort(row_order(encoded))[core]
        steady = self._background(piece.events)[core.start - encoded.lead_in : core.stop - encoded.lead_in]
        known, triggered, events = encoded.rates[core] + steady, triggered[piece.core], len(ranks)
        sums = np.zeros((len(samples), blocks, self.size + len(SHARES)))
        measured = range(0, len(samples), -(-len(samples) // INFORMATION_SAMPLES))
        for number, sample in enumerate(samples):
            first = sample.offsets[len(model.hidden)]
            middle = np.arange(sample.offsets[len(model.tops)], first)
            times = self._times(sample)
            rows = np.append(first + ranks, middle[(times[middle] > opens) & (times[middle] <= closes)])
            rates = link_rates(graphs, sample, self.columns)[:, rows]
            slopes = np.zeros((len(rows), self.size + len(SHARES)))
            self._populate(rates, slopes, encoded.places[core])
            caused = rates[0].sum(axis=1)
            total = np.maximum(caused + np.append(known, np.zeros(len(rows) - events)), 1e-300)
            slopes[:events, :ahead] = rate_slopes[piece.core]
            slopes[:, ahead : len(self.groups)] = np.hstack(
                [rates[0, :, :-1], *(rates[1:] - rates[0])[..., :-1] / STEP]
            )
            slopes[:events, self.size :] = np.column_stack([known - triggered, triggered, caused[:events]])
            slopes /= total[:, None]
            sums[number] = (block_of(times[rows]) == np.arange(blocks)[:, None]) @ slopes
            if number in measured:
                self._add_mean(slopes, events, 1 / len(measured))
        self._add_hidden(sums, samples, whole.region, (opens, closes), block_of)
        means = sums.mean(axis=0)
        deviations = (sums - means).reshape(-1, sums.shape[2])
        self.variance += deviations.T @ deviations / max(len(samples) - 1, 1)
        self.counts += means[:, self.size :].sum(axis=0)
        waits = slice(piece.core.start, piece.core.stop + (piece.core.stop == len(whole)))
        ends = np.append(whole.times, whole.end)[waits] - posterior.start
        np.subtract.at(means[:, :ahead], block_of(ends), area_slopes[waits])
        self.block_scores += list(means[:, : self.size])

    def _populate(self, rates: Floats, slopes: Floats, places: Floats) -> None:
        """Multiply the hidden links' rates at the observed events by a population. In time there is none."""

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
        self, sums: Floats, samples: Sequence[Any], region: Any, core: tuple[float, float], block_of: Any
    ) -> None:
        """What the hidden events add by themselves: their integrals, their number and their factors."""
        model, (opens, closes), (count, blocks, _) = self.model, core, sums.shape
        for index, node in enumerate(model.hidden):
            rows = [slice(*sample.offsets[index : index + 2]) for sample in samples]
            pairs = list(zip(samples, rows, strict=True))
            times = np.concatenate([self._times(sample)[own] for sample, own in pairs])
            factors = np.concatenate([sample.factors[own] for sample, own in pairs])
            places = np.empty((len(times), 0))
            if model.spatial:
                places = np.hstack([sample.places[:, own] for sample, own in pairs]).T
            cells = np.repeat(np.arange(count), [own.stop - own.start for own in rows]) * blocks + block_of(
                times
            )
            block_ends = opens + (block_of(times) + 1) * (closes - opens) / blocks
            ages = np.array([opens - times, block_ends - times, closes - times])
            is_inside = (times > opens) & (times <= closes)

            def summed(values: Any, cells: Any = cells) -> Any:
                return np.bincount(cells, values, count * blocks).reshape(count, blocks)

            for column, change in self._changes(node, region, ages, places).items():
                # A cluster that is cut has its later children in the next block, and so their integral.
                own, later = factors * np.diff(change, axis=0) / STEP
                sums[:, :, column] -= summed(own) + summed(later, cells + (cells % blocks < blocks - 1))
            if node in model.tops:
                top, by_column = model.tops[node], self._top_slopes(node, region, places)
                columns = list(by_column)
                slopes = np.array([slope * is_inside for slope, _ in by_column.values()])
                means = top.mean * (closes - opens) * np.array([area for _, area in by_column.values()])
                scores = np.stack([summed(slope) for slope in slopes], axis=2) - means / blocks
                complete = slopes @ slopes.T / count
                if top.shape:  # A Gamma rate lets the number vary more than a Poisson one, so it says less.
                    pulls = means / (top.shape + means[0])
                    lessened = np.eye(len(means)) - np.outer(pulls, np.eye(len(means))[0])
                    scores = scores @ lessened.T
                    complete = lessened @ complete @ lessened.T + top.shape * np.outer(pulls, pulls)
                sums[:, :, columns] += scores
                self.complete[np.ix_(columns, columns)] += complete
            if shape := model.productivity.get(node):
                column = len(self.directions) + list(model.productivity).index(node)
                counted = is_inside * self._relevance(node, region, places)
                sums[:, :, column] = summed(shape * (factors - 1) * counted)
                self.complete[column, column] += shape * (counted @ counted) / count

    def _changes(self, node: str, region: Any, ages: Floats, places: Floats) -> dict[int, Floats]:
        """By column, what its step adds to the children that each of a node's events has by those ages."""
        return {
            column: _children(new, ages) - _children(old, ages)
            for column, (old, new, *_) in enumerate(self.hidden, len(self.predictable))
            if old[0].parent == node
        }

    def _relevance(self, node: str, region: Any, places: Floats) -> Floats:
        """How much each of a node's events counts in its rate and factors. In time, all count in full."""
        return np.ones(len(places))

    def _top_slopes(self, node: str, region: Any, places: Floats) -> dict[int, tuple[Floats, float]]:
        """By column, the slope of a top node's log rate at each event, and its integral over the plane.

        The first is that of the node's own rate.
        """
        return {len(self.groups) + list(self.model.tops).index(node): (np.ones(len(places)), 1.0)}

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
