"""Maximising the likelihood of a non-negative sum of fixed shapes, for several fits at once."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from scipy import sparse

from nsplightning.numerics.arrays import Floats, Integers, Singles
from nsplightning.numerics.jit import compiled, inline
from nsplightning.numerics.lanes import LANES, Lanes, load, load_one, spread, store

PRIOR_EVENTS = 0.5  # Jeffreys' prior on the background: even a type never seen has a positive rate.
ROUNDS, TOLERANCE_NATS = 100, 0.02  # for all events of a type, which is far below any margin of the search
SPARSE_SHARE = 0.3  # of values not 0, under which a sparse block is both smaller and quicker
GROUP = 4  # events that the compiled loop takes at once, so that their sums do not wait for each other
CHUNK = 512  # events that are added up in single precision

Block: TypeAlias = Singles | sparse.csc_array
"""Some shapes by the events."""


def compact(values: Singles) -> Block:
    """Hats are 0 at most events, and then cost only where they are not."""
    return sparse.csc_array(values) if np.count_nonzero(values) < SPARSE_SHARE * values.size else values


class Values:
    """The shapes of several blocks at the same events, for as many fits at once as there are LANES.

    Args:
        blocks: Of which the first is dense and positive.
        counted: By fit and event, how much of the event the fit has to explain.
    """

    def __init__(self, blocks: Sequence[Block], counted: Floats) -> None:
        is_sparse = np.repeat([sparse.issparse(block) for block in blocks], [b.shape[0] for b in blocks])
        self._order = np.argsort(is_sparse, kind="stable")  # Compiled code has the dense shapes first.
        (fits, events), self.counted = counted.shape, counted
        padded, dense = events + -events % GROUP, np.count_nonzero(~is_sparse)
        self._dense = np.ones((padded, dense), np.float32)
        np.concatenate([b.T for b in blocks if not sparse.issparse(b)], axis=1, out=self._dense[:events])
        none = sparse.csc_array((0, events), dtype=np.float32)
        rest = sparse.vstack([none, *filter(sparse.issparse, blocks)], format="csc")
        starts = np.pad(rest.indptr, (0, padded - events), mode="edge").astype(np.int64)
        self._sparse = starts, (rest.indices + dense).astype(np.int32), rest.data
        self._counted, self._rates = np.zeros((2, padded, LANES), np.float32)
        self._counted[:events, :fits] = counted.T

    def sums(self, weights: Floats) -> Floats:
        """By fit and shape, Σ counted · value / rate over the events, from weights by fit and shape."""
        in_lanes, chunk = np.ones((2, len(self._order), LANES), np.float32)
        in_lanes[:, : len(weights)] = weights.T[self._order]
        totals, sums = np.zeros(chunk.shape), np.empty(weights.shape)
        _expectation(self._dense, *self._sparse, in_lanes, self._counted, self._rates, chunk, totals)
        sums[:, self._order] = totals.T[: len(weights)]
        return sums

    def log_rates(self) -> Singles:
        """By fit and event, under the weights of the latest `sums`."""
        fits, events = self.counted.shape
        return np.log(np.ascontiguousarray(self._rates[:events, :fits].T))


@inline
def _sparse_rate(starts: Integers, shapes: Integers, values: Singles, weights: Singles, event: int) -> Lanes:
    rate = spread(0.0)
    for j in range(starts[event], starts[event + 1]):
        rate += load(weights, shapes[j] * LANES) * load_one(values, j)
    return rate


@compiled
def _expectation(
    dense: Singles,
    starts: Integers,
    shapes: Integers,
    values: Singles,
    weights: Singles,
    counted: Singles,
    rates: Singles,
    chunk: Singles,
    totals: Floats,
) -> None:
    """Fill `rates` by event and `totals` by shape, with a lane for each fit, in one pass over the values."""
    events, width = dense.shape
    for first in range(0, events, CHUNK):
        for k in range(len(chunk)):
            store(chunk, k * LANES, spread(0.0))
        for i in range(first, min(first + CHUNK, events), GROUP):
            a = _sparse_rate(starts, shapes, values, weights, i)
            b = _sparse_rate(starts, shapes, values, weights, i + 1)
            c = _sparse_rate(starts, shapes, values, weights, i + 2)
            d = _sparse_rate(starts, shapes, values, weights, i + 3)
            for k in range(width):
                weight, at = load(weights, k * LANES), i * width + k
                a += weight * load_one(dense, at)
                b += weight * load_one(dense, at + width)
                c += weight * load_one(dense, at + 2 * width)
                d += weight * load_one(dense, at + 3 * width)
            store(rates, i * LANES, a)
            store(rates, (i + 1) * LANES, b)
            store(rates, (i + 2) * LANES, c)
            store(rates, (i + 3) * LANES, d)
            a, b = load(counted, i * LANES) / a, load(counted, (i + 1) * LANES) / b
            c, d = load(counted, (i + 2) * LANES) / c, load(counted, (i + 3) * LANES) / d
            for k in range(width):
                total, at = load(chunk, k * LANES), i * width + k
                total += a * load_one(dense, at)
                total += b * load_one(dense, at + width)
                total += c * load_one(dense, at + 2 * width)
                total += d * load_one(dense, at + 3 * width)
                store(chunk, k * LANES, total)
            for event in range(i, i + GROUP):
                if starts[event] < starts[event + 1]:
                    factor = load(counted, event * LANES) / load(rates, event * LANES)
                    for j in range(starts[event], starts[event + 1]):
                        at = shapes[j] * LANES
                        store(chunk, at, load(chunk, at) + factor * load_one(values, j))
        for k in range(len(chunk)):
            for fit in range(LANES):
                totals[k, fit] += chunk[k, fit]


def maximise(values: Values, costs: Floats, start: Floats) -> Floats:
    """For each row, the w ≥ 0 with the most Σ counted · log(w · values) − w · costs, by EM.

    Each round takes two steps, and goes on along their path in the logarithms where that gains (SQUAREM;
    Varadhan and Roland, 2008). Few rounds leave like shapes with like weights, which is a mild smoothing.
    """
    prior = np.eye(1, start.shape[1]) * PRIOR_EVENTS

    def step(logs: Floats, *, scored: bool = False) -> tuple[Floats, Floats]:
        weights = np.exp(logs)
        explained = weights * values.sums(weights) + prior
        value = np.einsum("fe,fe->f", values.counted, values.log_rates()) if scored else 0.0
        value = value + (prior * logs - weights * costs).sum(axis=1)
        return np.log(np.maximum(explained / np.maximum(costs, 1e-9), 1e-9)), value

    logs = np.log(np.maximum(start, 1e-9))
    best = np.full(len(start), -np.inf)
    longest = np.full((len(start), 1), 2.0)
    for _ in range(ROUNDS):
        once, value = step(logs, scored=True)
        if (value - best < TOLERANCE_NATS).all():
            break
        twice, best = step(once)[0], value
        first, bend, size = once - logs, twice - 2 * once + logs, np.exp(twice) * costs
        ratio = (size * first**2).sum(axis=1, keepdims=True) / (
            (size * bend**2).sum(axis=1, keepdims=True) + 1e-30
        )
        length = np.clip(np.sqrt(ratio), 1.0, longest)
        leap = np.clip(logs + 2 * length * first + length**2 * bend, twice - 3, twice + 3)
        beyond, reached = step(np.maximum(leap, np.log(1e-9)), scored=True)
        gained = (reached >= value)[:, None]
        logs = np.where(gained, beyond, twice)
        longest = np.where(gained, 2 * longest, np.maximum(length / 2, 1.0))
    return np.exp(logs)
