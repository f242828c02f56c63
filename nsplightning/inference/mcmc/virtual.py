"""The virtual events that an update of one hidden node chooses among.

Their intensity λ̃ is the variational posterior's, plus the exact intensity of events that have no children,
λ(t) · exp(−Σ Φ(T − t)). That second part may look at the node's parents, since they are fixed during the
update. It keeps a floor under λ̃ near the window's end, where predictions are made and no child points.
"""

from nsplightning.inference.graph import Graph
from nsplightning.inference.mcmc.moves import Cache
from nsplightning.inference.state import State, append, fill_intensity, open_times
from nsplightning.inference.variational.upward import Upward, add_upward_kernels, draw_upward, sort_open
from nsplightning.numerics.arrays import Records, fill
from nsplightning.numerics.elementary import exp, log
from nsplightning.numerics.jit import inner
from nsplightning.numerics.random import RngState, exponential
from nsplightning.numerics.weibull import add_integral, integral, invert_integral

BASE_FLOOR = 0.1
"""The virtual base rate is at least this share of the node's mean rate, whatever the posterior learned."""


@inner
def _keep_if_childless(graph: Graph, state: State, node: int, time: float, rng: RngState) -> None:
    allowance = exponential(rng)
    for edge in graph.edges[graph.nodes[node].first_edge : graph.nodes[node].last_edge]:
        allowance -= integral(edge, state.window[1] - time)
        if allowance < 0:
            return
    append(state, node, time, 0.0)


@inner
def _draw_childless(graph: Graph, state: State, node: int, rng: RngState) -> None:
    start, end = state.window[0], state.window[1]
    time = start + exponential(rng) / state.rates[node]
    while time < end:
        _keep_if_childless(graph, state, node, time, rng)
        time += exponential(rng) / state.rates[node]
    for edge in graph.edges:
        if edge.child == node:
            for i in range(state.count[edge.parent]):
                parent, weight = state.times[edge.parent, i], state.weights[edge.parent, i]
                mass, most = integral(edge, start - parent), integral(edge, end - parent)
                mass += exponential(rng) / weight
                while mass < most:
                    time = min(max(parent + invert_integral(edge, mass), start), end)
                    _keep_if_childless(graph, state, node, time, rng)
                    mass += exponential(rng) / weight


@inner
def add_virtual_events(
    graph: Graph, upward: Upward, state: State, node: int, children: Records, cache: Cache, rng: RngState
) -> None:
    """Draw virtual events into the node's row, and fill `cache.log_odds` for real and virtual alike."""
    base = max(upward.base[node], BASE_FLOOR * graph.nodes[node].mean_rate)
    draw_upward(state, node, children, base, 0.0, False, rng)
    _draw_childless(graph, state, node, rng)
    sort_open(state, node)

    times = open_times(state, node)
    prior, virtual, offspring = cache.log_odds, cache.scratch[0, : len(times)], cache.scratch[1, : len(times)]
    fill_intensity(graph, state, node, prior)
    fill(virtual, base)
    add_upward_kernels(graph, upward, state, node, children, virtual)
    fill(offspring, 0.0)
    for edge in graph.edges[graph.nodes[node].first_edge : graph.nodes[node].last_edge]:
        add_integral(edge, times, state.window[1], offspring)
    for i in range(len(times)):
        prior[i] = log(prior[i] / (virtual[i] + prior[i] * exp(-offspring[i]))) - offspring[i]


@inner
def drop_virtual_events(state: State, node: int) -> None:
    kept = state.settled[node]
    for i in range(kept, state.count[node]):
        if state.weights[node, i] > 0:
            state.times[node, kept], state.weights[node, kept] = state.times[node, i], 1.0
            kept += 1
    state.count[node] = kept
