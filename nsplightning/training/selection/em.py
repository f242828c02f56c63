"""Maximising the likelihood of a non-negative sum of fixed shapes, for several fits at once."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import torch
from scipy import sparse

from nsplightning.numerics.arrays import Floats, Singles

PRIOR_EVENTS = 0.5  # Jeffreys' prior on the background: even a type never seen has a positive rate.
ROUNDS, TOLERANCE_NATS = 100, 0.02  # for all events of a type, which is far below any margin of the search
SPARSE_SHARE, FEWEST_SPARSE = 0.12, 100_000  # of values not 0, and in all, where sparse products are quicker

Block: TypeAlias = Singles | sparse.csc_array
"""Some shapes by the events."""


def compact(values: Singles) -> Block:
    """Hats are 0 at most events, and then cost only where they are not."""
    is_sparse = values.size >= FEWEST_SPARSE and np.count_nonzero(values) < SPARSE_SHARE * values.size
    return sparse.csc_array(values) if is_sparse else values


class Values:
    """The shapes of several blocks at the same events. Products use torch, whose threads we can hold."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        is_sparse = np.repeat([sparse.issparse(block) for block in blocks], [b.shape[0] for b in blocks])
        self._dense_rows, self._sparse_rows = np.flatnonzero(~is_sparse), np.flatnonzero(is_sparse)
        self._dense = torch.from_numpy(np.concatenate([b for b in blocks if not sparse.issparse(b)]))
        if is_sparse.any():
            self._sparse = sparse.vstack([b for b in blocks if sparse.issparse(b)], format="csc")
            self._by_event = self._sparse.T

    def rates(self, weights: Floats) -> torch.Tensor:
        """By fit and event, from weights by fit and shape."""
        singles = weights.astype(np.float32)
        rates = torch.from_numpy(singles.take(self._dense_rows, axis=1)) @ self._dense
        if len(self._sparse_rows):
            rates += torch.from_numpy(self._by_event @ singles.T[self._sparse_rows]).T
        return rates

    def sums(self, factors: torch.Tensor) -> Floats:
        """By fit and shape, from factors by fit and event."""
        sums = np.empty((len(factors), len(self._dense_rows) + len(self._sparse_rows)))
        sums[:, self._dense_rows] = (factors @ self._dense.T).numpy()
        if len(self._sparse_rows):
            sums[:, self._sparse_rows] = (self._sparse @ factors.numpy().T).T
        return sums


def maximise(values: Values, counted: torch.Tensor, costs: Floats, start: Floats) -> Floats:
    """For each row, the w ≥ 0 with the most Σ counted · log(w · values) − w · costs, by EM.

    Each round takes two steps, and goes on along their path in the logarithms where that gains (SQUAREM;
    Varadhan and Roland, 2008). Few rounds leave like shapes with like weights, which is a mild smoothing.
    """
    prior = np.eye(1, start.shape[1]) * PRIOR_EVENTS

    def step(logs: Floats, *, scored: bool = False) -> tuple[Floats, Floats]:
        weights = np.exp(logs)
        rates = values.rates(weights)
        explained = weights * values.sums(counted / rates) + prior
        value = (counted * rates.log()).sum(1, dtype=torch.float64).numpy() if scored else 0.0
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
