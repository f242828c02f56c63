"""Flips and swaps between the real and the virtual events of one hidden node.

Making the event at t, with the factor w, real has the odds
    λ(t) / λ̃(t) · exp(−w · its expected children) · Π over child events c of (λ(c) + w φ(c − t)) / λ(c).
The factors before the product do not change during an update, and are kept in `Cache.log_odds`.
"""

import math
from typing import NamedTuple

import numpy as np

from nsplightning.inference.hidden.geometry import add_kernel, near
from nsplightning.inference.hidden.graph import Graph, links_of
from nsplightning.inference.hidden.intensity import fill_intensity
from nsplightning.inference.hidden.state import State, open_times, open_weights, point_at
from nsplightning.numerics.arrays import Floats, Integers, Records, copy
from nsplightning.numerics.elementary import log
from nsplightning.numerics.jit import inner, view
from nsplightning.numerics.random import RngState, exponential
from nsplightning.numerics.references import by_reference

NOBODY = -1

CANCELLATION = 1e-7
"""A cached intensity that falls below this share of its peak has lost digits, and is summed afresh."""


@by_reference
class Cache(NamedTuple):
    """Rows are nodes, and columns their events in the open window."""

    intensity: Floats
    peak: Floats  # the largest value since the intensity was last summed afresh
    proposed: Floats
    touched: Integers  # the range of columns that the proposed move changes
    children: Floats  # of each hidden event, when its factor was last drawn
    log_odds: Floats
    scratch: Floats

    @classmethod
    def empty(cls, graph: Graph, capacity: int) -> "Cache":
        rows = np.empty((4, len(graph.nodes), capacity))
        touched = np.empty((len(graph.nodes), 2), int)
        return cls(rows[0], rows[1], rows[2], touched, rows[3], np.empty(capacity), np.empty((2, capacity)))


@inner
def cache_children(graph: Graph, state: State, node: int, cache: Cache) -> None:
    for link in links_of(graph, node):
        intensity = cache.intensity[link.child, : len(open_times(state, link.child))]
        fill_intensity(graph, state, link.child, state.settled[link.child], intensity)
        copy(intensity, cache.peak[link.child])


@inner
def _log_ratio(proposed: Floats, present: Floats, peak: Floats) -> float:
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


@view
def _parallel_links(links: Records, first: int) -> Records:
    """The run of a node's links that lead to one child. In space, each spread has its own."""
    last = first + 1
    while last < len(links) and links[last].child == links[first].child:
        last += 1
    return links[first:last]


@inner
def _propose(graph: Graph, state: State, node: int, birth: int, death: int, cache: Cache) -> float:
    """Fill `cache.proposed`, and return an upper bound on the log of the product over child events."""
    weights, gain = open_weights(state, node), 0.0
    come = point_at(state, node, state.settled[node] + max(birth, 0))
    gone = point_at(state, node, state.settled[node] + max(death, 0))
    links, after = links_of(graph, node), 0
    while after < len(links):
        parallel = _parallel_links(links, after)
        child, longest, after = parallel[0].child, parallel[0], after + len(parallel)
        for link in parallel[1:]:
            longest = link if link.reach > longest.reach else longest
        times, proposed = open_times(state, child), cache.proposed[child]
        born = near(graph, longest, times, come, forward=True) if birth != NOBODY else (len(times), 0)
        dead = near(graph, longest, times, gone, forward=True) if death != NOBODY else (len(times), 0)
        first, last = min(born[0], dead[0]), max(born[1], dead[1])
        cache.touched[child, 0], cache.touched[child, 1] = first, last
        if first >= last:
            continue
        copy(cache.intensity[child, first:last], proposed[first:last])
        for event, point, (begin, end) in ((birth, come, born), (death, gone, dead)):
            if event != NOBODY:
                weight, total = -weights[event], proposed[begin:end]
                for link in parallel:
                    add_kernel(graph, graph.cells, link, state, child, begin, point, weight, total)
        gain += _log_ratio(
            proposed[first:last], cache.intensity[child, first:last], cache.peak[child, first:last]
        )
    return gain


@inner
def _restore_digits(graph: Graph, state: State, node: int, cache: Cache) -> float:
    """Sum afresh each proposed intensity that lost its digits. Return the correction to the bound."""
    correction, previous = 0.0, NOBODY
    for link in links_of(graph, node):
        if link.child == previous:
            continue
        previous = link.child
        first, last = cache.touched[link.child, 0], cache.touched[link.child, 1]
        proposed, peak = cache.proposed[link.child, first:last], cache.peak[link.child, first:last]
        lost = 0
        for i in range(len(proposed)):
            lost += proposed[i] < CANCELLATION * peak[i]
        for i in range(len(proposed) if lost else 0):
            if proposed[i] < CANCELLATION * peak[i]:
                at = state.settled[link.child] + first + i
                fill_intensity(graph, state, link.child, at, proposed[i : i + 1])
                correction += math.log(proposed[i] / (CANCELLATION * peak[i]))
    return correction


@inner
def _commit(graph: Graph, node: int, cache: Cache) -> None:
    for link in links_of(graph, node):
        first, last = cache.touched[link.child, 0], cache.touched[link.child, 1]
        proposed, peak = cache.proposed[link.child, first:last], cache.peak[link.child, first:last]
        copy(proposed, cache.intensity[link.child, first:last])
        for i in range(len(proposed)):
            keeps_peak = CANCELLATION * peak[i] <= proposed[i] < peak[i]
            peak[i] = peak[i] if keeps_peak else proposed[i]


@inner
def _switch(state: State, node: int, birth: int, death: int) -> None:
    for event in (birth, death):
        if event != NOBODY:
            state.weights[node, state.settled[node] + event] *= -1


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
    _switch(state, node, birth, death)
    if death != NOBODY and margin + _restore_digits(graph, state, node, cache) <= 0:
        _switch(state, node, birth, death)
        return False
    _commit(graph, node, cache)
    return True
