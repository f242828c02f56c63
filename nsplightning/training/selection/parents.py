"""Which types may excite which, where there are too many to fit every pair."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import xlogy

from nsplightning.events import EventSequence
from nsplightning.numerics.arrays import Floats

MOST_PAIRS = 625  # Each has a ladder of shapes, so more would slow every fit.
LAGS = (1, 4, 16)  # A parent is looked for among so many events before each.
EXCESS_NATS = 2.0  # over the surprise that the most striking of the pairs in question would have by chance


def possible_parents(windows: Sequence[EventSequence], types: Sequence[str]) -> NDArray[np.bool_]:
    """By child and parent. Each type has itself, the commonest types, and those that it clearly follows."""
    count, most = len(types), MOST_PAIRS // len(types)
    allowed = np.eye(count, dtype=bool)
    if most >= count:
        return np.ones_like(allowed)
    kinds = np.concatenate([window.type_indices(types) for window in windows])
    allowed[:, np.argsort(-np.bincount(kinds, minlength=count))[:most]] = True
    surprise = np.where(allowed, 0.0, _surprise(windows, types))
    children, best = np.arange(count)[:, None], np.argsort(-surprise, kind="stable")[:, : max(most, 1)]
    allowed[children, best] |= surprise[children, best] > 2 * math.log(count) + EXCESS_NATS
    return allowed


def clear_parents(windows: Sequence[EventSequence], types: Sequence[str]) -> NDArray[np.bool_]:
    """By child and parent. Each type has itself, and those that it follows more than chance explains."""
    return np.eye(len(types), dtype=bool) | (_surprise(windows, types) > math.log(len(types)) + EXCESS_NATS)


def _surprise(windows: Sequence[EventSequence], types: Sequence[str]) -> Floats:
    """By child and parent: the Poisson log-likelihood ratio of how often one comes soon after the other.

    Runs of one type would count many times over, so only the first child after a parent does.
    """
    kinds, count = np.concatenate([window.type_indices(types) for window in windows]), len(types)
    owners = np.repeat(np.arange(len(windows)), list(map(len, windows)))
    rows, pairs, surprise = np.arange(len(kinds)), np.zeros(count**2), np.zeros((count, count))
    for lag in range(1, LAGS[-1] + 1):
        rows = rows[rows >= lag]
        rows = rows[(owners[rows] == owners[rows - lag]) & (kinds[rows] != kinds[rows - lag])]
        is_nearest = np.all([kinds[rows - lag] != kinds[rows - nearer] for nearer in range(lag)], axis=0)
        pairs += np.bincount((kinds[rows] * count + kinds[rows - lag])[is_nearest], minlength=count**2)
        if lag in LAGS:
            seen = pairs.reshape(count, count)
            expected = np.outer(seen.sum(axis=1), seen.sum(axis=0)) / max(seen.sum(), 1) + 1e-12
            ratio = xlogy(seen, seen / expected) - (seen - expected)
            surprise = np.maximum(surprise, ratio * (seen > expected))
    return surprise
