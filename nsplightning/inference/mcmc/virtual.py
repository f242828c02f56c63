"""The virtual events that an update of one hidden node chooses among.

Their intensity λ̃ is the variational posterior's, plus the exact intensity of events that have no children,
λ(t) · exp(−w Σ Φ(T − t)). That second part may look at the node's parents, since they are fixed during the
update. It keeps a floor under λ̃ near the window's end, where predictions are made and no child points.
Both parts draw the factor w from its prior, which then cancels in the odds.
"""

from nsplightning.inference.conjugate import draw_factor
from nsplightning.inference.graph import Graph, links_of
from nsplightning.inference.mcmc.moves import Cache
from nsplightning.inference.state import State, append, fill_intensity, open_times, open_weights
from nsplightning.inference.variational.upward import Upward, add_upward_kernels, draw_upward, sort_open
from nsplightning.numerics.arrays import Records, fill
from nsplightning.numerics.elementary import exp, log
from nsplightning.numerics.jit import inline, inner
from nsplightning.numerics.links import integral, invert_integral
from nsplightning.numerics.random import RngState, exponential

BASE_FLOOR = 0.1
"""The virtual base rate is at least this share of the node's mean rate, whatever the posterior learned."""


@inline
def expected_children(graph: Graph, node: int, age: float) -> float:
    total = 0.0
    for link in links_of(graph, node):
        total += integral(graph.cells, link, age)
    return total


@inner
def draw_from_parents(graph: Graph, state: State, node: int, rng: RngState) -> None:
    """Append a draw from the node's intensity in the open window, unsorted."""
    start, end = state.window[0], state.window[1]
    time = start + exponential(rng) / state.rates[node]
    while time < end:
        append(state, node, time, 1.0)
        time += exponential(rng) / state.rates[node]
    for link in graph.links:
        if link.child == node:
            for i in range(state.count[link.parent]):
                parent, weight = state.times[link.parent, i], state.weights[link.parent, i]
                mass, most = (
                    integral(graph.cells, link, start - parent),
                    integral(graph.cells, link, end - parent),
                )
                mass += exponential(rng) / weight
                while mass < most:
                    append(
                        state,
                        node,
                        min(max(parent + invert_integral(graph.cells, link, mass), start), end),
                        1.0,
                    )
                    mass += exponential(rng) / weight


@inner
def add_virtual_events(
    graph: Graph, upward: Upward, state: State, node: int, children: Records, cache: Cache, rng: RngState
) -> None:
    """Draw virtual events into the node's row, and fill `cache.log_odds` for real and virtual alike."""
    base = max(upward.base[node], BASE_FLOOR * graph.nodes[node].steady_rate)
    real = state.count[node]
    draw_upward(upward, state, node, children, base, rng, even=False)
    upward_end = state.count[node]
    draw_from_parents(graph, state, node, rng)
    drawn, state.count[node] = state.count[node], real
    for i in range(real, drawn):
        time, factor = state.times[node, i], draw_factor(graph.nodes[node], 0.0, 0.0, rng)
        if i < upward_end or exponential(rng) >= factor * expected_children(
            graph, node, state.window[1] - time
        ):
            append(state, node, time, -factor)
    sort_open(state, node)

    times, weights = open_times(state, node), open_weights(state, node)
    intensity, proposal = cache.scratch[0, : len(times)], cache.scratch[1, : len(times)]
    fill_intensity(graph, state, node, state.settled[node], intensity)
    fill(proposal, base)
    add_upward_kernels(graph, upward, state, node, children, proposal)
    log_odds = cache.log_odds
    for i in range(len(times)):
        log_odds[i] = -abs(weights[i]) * expected_children(graph, node, state.window[1] - times[i])
    for i in range(len(times)):
        log_odds[i] += log(intensity[i] / (proposal[i] + intensity[i] * exp(log_odds[i])))


@inner
def drop_virtual_events(state: State, node: int) -> None:
    kept = state.settled[node]
    for i in range(kept, state.count[node]):
        if state.weights[node, i] > 0:
            state.times[node, kept], state.weights[node, kept] = state.times[node, i], state.weights[node, i]
            kept += 1
    state.count[node] = kept
