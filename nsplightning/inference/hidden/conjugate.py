"""Top rates and productivities in compiled code: what a node's record and the events so far say of them.

After `count` events in an `exposure`, a Gamma(a, b) top rate is Gamma(a + count, b + exposure).
"""

import math

from nsplightning.model.laws import LEAST_FACTOR
from nsplightning.numerics.arrays import Record
from nsplightning.numerics.jit import inline, inner
from nsplightning.numerics.random import RngState, gamma


@inline
def posterior_shape(top: Record, count: float) -> float:
    """What multiplies a top node's hazard on the clock of `clock_between`. A fixed rate is its own."""
    return top.shape + count if top.shape > 0 else top.rate


@inline
def posterior_rate(top: Record, exposure: float) -> float:
    """b + exposure, or 0 for a fixed rate."""
    return top.shape / top.rate + exposure if top.shape > 0 else 0.0


@inline
def clock_between(top: Record, exposure: float, added: float) -> float:
    """Times `posterior_shape`, this is minus the log chance of no event in the added exposure."""
    return math.log1p(added / posterior_rate(top, exposure)) if top.shape > 0 else added


@inline
def expected_rate(top: Record, count: float, exposure: float) -> float:
    return posterior_shape(top, count) / posterior_rate(top, exposure) if top.shape > 0 else top.rate


@inner
def draw_rate(top: Record, count: float, exposure: float, rng: RngState) -> float:
    return gamma(rng, top.shape + count) / posterior_rate(top, exposure) if top.shape > 0 else top.rate


@inner
def draw_factor(node: Record, children: float, expected: float, rng: RngState) -> float:
    """The factor of an event with so many children, where a factor of 1 would expect `expected`."""
    if node.productivity == 0:
        return 1.0
    return max(gamma(rng, node.productivity + children) / (node.productivity + expected), LEAST_FACTOR)


@inline
def log_moment(node: Record, children: float, expected: float) -> float:
    """log E[w^children · exp(−w · expected)] over the node's factor w."""
    shape = node.productivity
    if shape == 0:
        return -expected
    rising = 0.0
    if children > 1:
        rising = math.lgamma(shape + children) - math.lgamma(shape) - children * math.log(shape)
    return rising - (shape + children) * math.log1p(expected / shape)


@inline
def mean_factor(node: Record, children: float, expected: float) -> float:
    shape = node.productivity
    return (shape + children) / (shape + expected) if shape > 0 else 1.0
