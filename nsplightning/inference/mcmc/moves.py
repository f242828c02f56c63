"""Flips and swaps between the real and the virtual events of one hidden node.

Making the event at t real has the odds
    λ(t) / λ̃(t) · exp(−Σ Φ(T − t)) · Π over child events c of (λ(c) + φ(c − t)) / λ(c).
The factors before the product do not change during an update, and are kept in `Cache.log_odds`.
"""

import math
from typing import NamedTuple

import numpy as np

from nsplightning.inference.graph import Graph
from nsplightning.inference.state import State, fill_intensity, intensity_at, open_times
from nsplightning.numerics.arrays import Floats, Integers, copy
from nsplightning.numerics.elementary import log
from nsplightning.numerics.jit import inner
from nsplightning.numerics.random import RngState, exponential
from nsplightning.numerics.weibull import add_density, within_reach

NOBODY = -1

CANCELLATION = 1e-7
"""A cached intensity that falls below this share of its peak has lost digits, and is summed afresh."""


class Cache(NamedTuple):
    """Rows are nodes, and columns their events in the open window."""

    intensity: Floats
    peak: Floats  # the largest value since the intensity was last summed afresh
    proposed: Floats
    touched: Integers  # the range of columns that the proposed move changes
    log_odds: Floats
    scratch: Floats

    @classmethod
    def empty(cls, graph: Graph, capacity: int) -> "Cache":
        rows = np.empty((3, len(graph.nodes), capacity))
        touched = np.empty((len(graph.nodes), 2), int)
        return cls(rows[0], rows[1], rows[2], touched, np.empty(capacity), np.empty((2, capacity)))


@inner
def cache_children(graph: Graph, state: State, node: int, cache: Cache) -> None:
    for edge in graph.edges[graph.nodes[node].first_edge : graph.nodes[node].last_edge]:
        fill_intensity(graph, state, edge.child, cache.intensity[edge.child])
        copy(cache.intensity[edge.child, : len(open_times(state, edge.child))], cache.peak[edge.child])


@inner
def _log_gain(proposed: Floats, present: Floats, peak: Floats) -> float:
    """Σ log(proposed / present). Where digits were lost, an upper bound takes the place of `proposed`."""
    product = 1.0
    for i in range(len(proposed)):
        least = CANCELLATION * peak[i]
        product *= (proposed[i] if proposed[i] > least else least) / present[i]
    if 1e-200 < product < 1e200:
        return log(product)
    total = 0.0
    for i in range(len(proposed)):
        total += log(max(proposed[i], CANCELLATION * peak[i]) / present[i])
    return total


@inner
def _propose(graph: Graph, state: State, node: int, birth: int, death: int, cache: Cache) -> float:
    """Fill `cache.proposed`, and return an upper bound on the log of the product over child events."""
    own, gain = open_times(state, node), 0.0
    for edge in graph.edges[graph.nodes[node].first_edge : graph.nodes[node].last_edge]:
        child = edge.child
        times, proposed = open_times(state, child), cache.proposed[child]
        born = within_reach(edge, times, own[birth], True) if birth != NOBODY else (len(times), 0)
        dead = within_reach(edge, times, own[death], True) if death != NOBODY else (len(times), 0)
        first, last = min(born[0], dead[0]), max(born[1], dead[1])
        cache.touched[child, 0], cache.touched[child, 1] = first, last
        if first >= last:
            continue
        copy(cache.intensity[child, first:last], proposed[first:last])
        if birth != NOBODY:
            add_density(edge, times[born[0] : born[1]], own[birth], 1.0, proposed[born[0] : born[1]])
        if death != NOBODY:
            add_density(edge, times[dead[0] : dead[1]], own[death], -1.0, proposed[dead[0] : dead[1]])
        gain += _log_gain(
            proposed[first:last], cache.intensity[child, first:last], cache.peak[child, first:last]
        )
    return gain


@inner
def _restore_digits(graph: Graph, state: State, node: int, cache: Cache) -> float:
    """Sum afresh each proposed intensity that lost its digits. Return the correction to the bound."""
    correction = 0.0
    for edge in graph.edges[graph.nodes[node].first_edge : graph.nodes[node].last_edge]:
        first, last = cache.touched[edge.child, 0], cache.touched[edge.child, 1]
        proposed, peak = cache.proposed[edge.child, first:last], cache.peak[edge.child, first:last]
        lost = 0
        for i in range(len(proposed)):
            lost += proposed[i] < CANCELLATION * peak[i]
        for i in range(len(proposed) if lost else 0):
            if proposed[i] < CANCELLATION * peak[i]:
                proposed[i] = intensity_at(graph, state, edge.child, open_times(state, edge.child)[first + i])
                correction += math.log(proposed[i] / (CANCELLATION * peak[i]))
    return correction


@inner
def _commit(graph: Graph, node: int, cache: Cache) -> None:
    for edge in graph.edges[graph.nodes[node].first_edge : graph.nodes[node].last_edge]:
        first, last = cache.touched[edge.child, 0], cache.touched[edge.child, 1]
        proposed, peak = cache.proposed[edge.child, first:last], cache.peak[edge.child, first:last]
        copy(proposed, cache.intensity[edge.child, first:last])
        for i in range(len(proposed)):
            keeps_peak = CANCELLATION * peak[i] <= proposed[i] < peak[i]
            peak[i] = peak[i] if keeps_peak else proposed[i]


@inner
def _set_real(state: State, node: int, event: int, weight: float) -> None:
    if event != NOBODY:
        state.weights[node, state.settled[node] + event] = weight


@inner
def try_move(
    graph: Graph, state: State, node: int, birth: int, death: int, cache: Cache, rng: RngState
) -> bool:
    """Propose to make `birth` real and `death` virtual. With one of them NOBODY, that is a flip."""
    margin = exponential(rng)
    if death != NOBODY:
        margin -= cache.log_odds[death]
    if birth != NOBODY:
        margin += cache.log_odds[birth]
    margin += _propose(graph, state, node, birth, death, cache)
    if not margin > 0:
        return False
    _set_real(state, node, birth, 1.0)
    _set_real(state, node, death, 0.0)
    if death != NOBODY and margin + _restore_digits(graph, state, node, cache) <= 0:
        _set_real(state, node, birth, 0.0)
        _set_real(state, node, death, 1.0)
        return False
    _commit(graph, node, cache)
    return True
