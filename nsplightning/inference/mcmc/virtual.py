"""The virtual events that an update of one hidden node chooses among.

Their intensity λ̃ is the variational posterior's, plus the exact intensity of events that have no children,
λ(t) · exp(−w · expected children). That second part may look at the node's parents, which are fixed during
the update. It keeps a floor under λ̃ near the window's end, where predictions are made and no child points.
Both parts draw the factor w from its prior, which then cancels in the odds.
"""

from nsplightning.inference.hidden.conjugate import draw_factor
from nsplightning.inference.hidden.graph import Graph
from nsplightning.inference.hidden.intensity import draw_from_parents, expected_children, fill_intensity
from nsplightning.inference.hidden.state import (
    State,
    append,
    move_row,
    open_times,
    open_weights,
    point_at,
    sort_open,
)
from nsplightning.inference.mcmc.moves import Cache
from nsplightning.inference.variational.upward import Upward, add_upward_kernels, draw_upward
from nsplightning.numerics.arrays import Records, fill
from nsplightning.numerics.elementary import exp, log
from nsplightning.numerics.jit import inner
from nsplightning.numerics.random import RngState, exponential

BASE_FLOOR = 0.1
"""The virtual base rate is at least this share of the node's mean rate, whatever the posterior learned."""


@inner
def add_virtual_events(
    graph: Graph, upward: Upward, state: State, node: int, children: Records, cache: Cache, rng: RngState
) -> None:
    """Draw virtual events into the node's row, and fill `cache.log_odds` for real and virtual alike."""
    base = max(upward.base[node], BASE_FLOOR * graph.nodes[node].steady_rate)
    real = state.count[node]
    draw_upward(graph, upward, state, node, children, base, rng, even=False)
    upward_end = state.count[node]
    draw_from_parents(graph, state, node, rng)
    drawn, state.count[node] = state.count[node], real
    for i in range(real, drawn):
        point, factor = point_at(state, node, i), draw_factor(graph.nodes[node], 0.0, 0.0, rng)
        if i < upward_end or exponential(rng) >= factor * expected_children(graph, state, node, point):
            append(state, node, point, -factor)
    sort_open(state, node)

    times, weights = open_times(state, node), open_weights(state, node)
    intensity, proposal = cache.scratch[0, : len(times)], cache.scratch[1, : len(times)]
    fill_intensity(graph, state, node, state.settled[node], intensity)
    fill(proposal, base)
    add_upward_kernels(graph, upward, state, node, children, proposal)
    log_odds = cache.log_odds
    for i in range(len(times)):
        point = point_at(state, node, state.settled[node] + i)
        log_odds[i] = -abs(weights[i]) * expected_children(graph, state, node, point)
    for i in range(len(times)):
        log_odds[i] += log(intensity[i] / (proposal[i] + intensity[i] * exp(log_odds[i])))


@inner
def drop_virtual_events(state: State, node: int) -> None:
    kept = state.settled[node]
    for i in range(kept, state.count[node]):
        if state.weights[node, i] > 0:
            move_row(state, node, i, kept)
            kept += 1
    state.count[node] = kept
