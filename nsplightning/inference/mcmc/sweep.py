"""One MCMC sweep: for each hidden node, resample its virtual events, then flip and swap."""

from typing import NamedTuple

from nsplightning.inference.hidden.conjugate import draw_rate
from nsplightning.inference.hidden.geometry import top_area
from nsplightning.inference.hidden.graph import Graph
from nsplightning.inference.hidden.state import State, open_weights
from nsplightning.inference.mcmc.factors import redraw_factors
from nsplightning.inference.mcmc.moves import NOBODY, Cache, cache_children, try_move
from nsplightning.inference.mcmc.virtual import add_virtual_events, drop_virtual_events
from nsplightning.inference.variational.children import Children, has_hidden_children
from nsplightning.inference.variational.lone import find_onsets
from nsplightning.inference.variational.upward import Upward, look_at_children
from nsplightning.numerics.arrays import Floats, Integers, pick, sum_of
from nsplightning.numerics.jit import inline, inner
from nsplightning.numerics.random import RngState, uniform
from nsplightning.numerics.references import by_reference

MOVES = ("flip", "swap", "regraft", "shift", "split", "merge")
FLIP, SWAP = 0, 1
SWAP_DISTANCE = 3


@by_reference
class Chain(NamedTuple):
    """Everything that sampling one sequence reads and writes."""

    graph: Graph
    upward: Upward
    state: State
    children: Children
    cache: Cache
    rng: RngState
    tally: Integers  # a row for each of MOVES; columns proposed and accepted
    paper_schedule: bool


@inline
def _switch(chain: Chain, node: int, real: Floats, first: int, second: int) -> None:
    """Propose to switch the state of one event, or of two that differ."""
    birth, death = (second, first) if real[first] > 0 else (first, second)
    move = FLIP if second == NOBODY else SWAP
    chain.tally[move, 0] += 1
    chain.tally[move, 1] += try_move(chain.graph, chain.state, node, birth, death, chain.cache, chain.rng)


@inner
def _scan(chain: Chain, node: int, real: Floats) -> None:
    """Flip every event, and swap it with a near neighbour: a distant one would hardly ever be accepted."""
    for i in range(len(real)):
        _switch(chain, node, real, i, NOBODY)
        other = i + 1 + int(uniform(chain.rng) * SWAP_DISTANCE)
        if other < len(real) and (real[other] > 0) != (real[i] > 0):
            _switch(chain, node, real, i, other)


@inner
def _paper_moves(chain: Chain, node: int, real: Floats) -> None:
    """3 flips, a swap, 3 flips and a swap, on events picked uniformly."""
    for move in range(8 if len(real) > 0 else 0):
        first, second = int(uniform(chain.rng) * len(real)), NOBODY
        if move % 4 == 3:
            flags = chain.cache.scratch[0, : len(real)]
            for i in range(len(real)):
                flags[i] = real[i] > 0
            if not 0 < sum_of(flags) < len(real):
                continue
            second = pick(flags, uniform(chain.rng))
            while real[first] > 0:
                first = int(uniform(chain.rng) * len(real))
        _switch(chain, node, real, first, second)


@inline
def top_events(state: State, top: int) -> float:
    return state.settled_total[top] + state.count[top] - state.settled[top]


@inner
def sweep(chain: Chain, moved: bool, draws_rates: bool) -> None:
    """Update every hidden node once. `moved` says that the observed events changed since the last sweep."""
    graph, state, children = chain.graph, chain.state, chain.children
    if moved and chain.upward.is_informed:
        find_onsets(graph, state, chain.upward.lone_shares, children)
    for node in range(graph.hidden - 1, -1, -1):
        if draws_rates and node < graph.tops:
            exposure = state.window[1] * top_area(graph)
            state.rates[node] = draw_rate(graph.nodes[node], top_events(state, node), exposure, chain.rng)
        if moved or has_hidden_children(graph, node):
            look_at_children(graph, chain.upward, state, node, children)
        cache_children(graph, state, node, chain.cache)
        events = children.events[node, : children.count[node]]
        add_virtual_events(graph, chain.upward, state, node, events, chain.cache, chain.rng)
        real = open_weights(state, node)
        if chain.paper_schedule:
            _paper_moves(chain, node, real)
        else:
            _scan(chain, node, real)
        drop_virtual_events(state, node)
        if graph.nodes[node].productivity > 0:
            redraw_factors(graph, state, node, chain.cache, chain.rng)
