"""Moving the hidden events of the forest, while each keeps its parent and its children."""

import math

from nsplightning.inference.hidden.conjugate import draw_rate, log_moment
from nsplightning.inference.hidden.geometry import (
    has_time,
    in_domain,
    pair_kernel,
    scattered,
    store,
    stored,
    top_density,
)
from nsplightning.inference.hidden.graph import Graph
from nsplightning.inference.hidden.known import settled_rate
from nsplightning.inference.hidden.state import State
from nsplightning.inference.mcmc.forest import NO_PARENT, USED, Forest, expected_of, forgotten, write_back
from nsplightning.numerics.arrays import Integers, Record
from nsplightning.numerics.elementary import log
from nsplightning.numerics.jit import inner
from nsplightning.numerics.random import RngState, exponential, uniform

TOP_SHIFTS = 2
WIDEST_SHIFT = 6.0  # in the logarithm of the time from a parent to its first child
STRIDE = 1.7  # in standard errors of the children's mean place
IMPOSSIBLE = -1e300


@inner
def _log_link(graph: Graph, parent: Record, child: Record) -> float:
    value = pair_kernel(graph, parent, child.node, stored(graph, child))
    return log(value) if value > 0 else IMPOSSIBLE


@inner
def _log_own(graph: Graph, state: State, forest: Forest, member: Record, at: Record) -> float:
    """The factors of the density that a hidden event has apart from its children's kernels."""
    total = log_moment(graph.nodes[at.node], float(member.children), expected_of(graph, state, forest, at))
    if member.parent == NO_PARENT:
        point = stored(graph, at)
        density = top_density(graph, point) if at.node < graph.tops else 1.0
        return total + log(state.rates[at.node] * density + settled_rate(graph, state, at.node, point))
    return total + _log_link(graph, forest.members[member.parent], at)


@inner
def _propose(graph: Graph, state: State, forest: Forest, number: int, node: int, rng: RngState) -> None:
    """Another time, or in space as often another place."""
    member, proposal = forest.members[number], forest.proposals[number]
    spread = STRIDE * math.sqrt(graph.nodes[node].spread * graph.nodes[member.node].spread / member.children)
    time, stretch = member.time, 0.0
    if has_time(graph) and (spread == 0 or uniform(rng) < 0.5):
        stretch, spread = WIDEST_SHIFT * uniform(rng) ** 2 * (2 * uniform(rng) - 1), 0.0
        time = proposal.first_child - (proposal.first_child - member.time) * math.exp(stretch)
    point = scattered(graph, stored(graph, member), time, spread, rng)
    store(graph, proposal, point)
    proposal.node, proposal.log_ratio = node, -math.inf
    if in_domain(graph, point) and (time > state.window[0] or not has_time(graph)):
        proposal.log_ratio = stretch + _log_own(graph, state, forest, member, proposal)
        proposal.log_ratio -= _log_own(graph, state, forest, member, member)


@inner
def _shift(
    graph: Graph, state: State, forest: Forest, first: int, last: int, tally: Integers, rng: RngState
) -> None:
    """Propose a new point for each event of the nodes `first:last`, and one of those nodes."""
    members, proposals = forest.members[: forest.slots[USED]], forest.proposals
    for number in range(len(members)):
        proposals[number].first_child, proposals[number].node = math.inf, NO_PARENT
    children = 0
    for number, member in enumerate(members):
        is_live = member.children > 0 or member.node >= graph.hidden
        if is_live and member.parent != NO_PARENT and first <= members[member.parent].node < last:
            proposals[member.parent].first_child = min(proposals[member.parent].first_child, member.time)
            forest.followers[children], children = number, children + 1
    for number, member in enumerate(members):
        if first <= member.node < last and member.children > 0:
            _propose(graph, state, forest, number, first + int(uniform(rng) * (last - first)), rng)
    for number in forest.followers[:children]:
        child, proposal = members[number], proposals[members[number].parent]
        proposal.log_ratio += _log_link(graph, proposal, child) - _log_link(
            graph, members[child.parent], child
        )
    for number, member in enumerate(members):
        if proposals[number].node != NO_PARENT:
            tally[0] += 1
            if proposals[number].log_ratio + exponential(rng) > 0:
                member.node = proposals[number].node
                store(graph, member, stored(graph, proposals[number]))
                tally[1] += 1


@inner
def shift_all(graph: Graph, state: State, forest: Forest, tally: Integers, rng: RngState) -> None:
    """Draw the top rates, which the other moves integrate out, then shift, and then draw the factors."""
    for top in range(graph.tops):
        count = state.count[top] + forgotten(state, top)
        state.rates[top] = draw_rate(graph.nodes[top], count, forest.exposure[top], rng)
    for step in range(graph.hidden - 1, graph.tops - 1 - TOP_SHIFTS, -1):
        first, last = (step, step + 1) if step >= graph.tops else (0, graph.tops)
        _shift(graph, state, forest, first, last, tally, rng)
    write_back(graph, state, forest, rng)
