"""Moves on the forest of revealed events. Its density is

Π known rates of parentless events · Π φ(child − parent) · Π over hidden events of w^children · exp(−w H).
"""

import math

from nsplightning.inference.conjugate import draw_factor, draw_rate
from nsplightning.inference.graph import Graph
from nsplightning.inference.mcmc.forest import (
    NO_LINK,
    NO_PARENT,
    Forest,
    add_member,
    attach,
    plant,
    remove_member,
)
from nsplightning.inference.mcmc.revealed import expected_revealed, log_moment
from nsplightning.inference.mcmc.virtual import draw_from_parents
from nsplightning.inference.state import State, append, intensity_at
from nsplightning.inference.variational.upward import sort_open
from nsplightning.numerics.arrays import Floats, Integers, Record
from nsplightning.numerics.elementary import just_below, log
from nsplightning.numerics.jit import inline, inner
from nsplightning.numerics.links import density, integral, invert_integral
from nsplightning.numerics.random import RngState, exponential, uniform

REGRAFT, SHIFT = 2, 3  # rows of a chain's tally
SHIFTS = 3
WIDEST_SHIFT = 6.0  # in the logarithm of the time from a parent to its first child


@inner
def _detach(state: State, forest: Forest, number: int) -> int:
    """Cut a member loose. Ancestors that this leaves barren go into the path; return how many there are."""
    depth, parent = 0, forest.members[number].parent
    while parent != NO_PARENT:
        member = forest.members[parent]
        member.children -= 1
        if member.children > 0:
            break
        depth += 1
        step = forest.path[depth]
        step.node, step.time, step.factor = member.node, member.time, remove_member(state, forest, parent)
        parent = member.parent
    return depth


@inline
def _flow(graph: Graph, link: Record) -> float:
    return graph.nodes[link.parent].steady_rate * link.p


@inner
def _extend(graph: Graph, state: State, forest: Forest, depth: int, is_new: bool, rng: RngState) -> float:
    """Draw the path's step at a depth, unless it is there already. Return its density over its proposal's."""
    below, step, total = forest.path[depth - 1], forest.path[depth], 0.0
    for link in graph.links:
        total += _flow(graph, link) if link.child == below.node else 0.0
    if total == 0:
        return 0.0
    if is_new:
        left = uniform(rng) * total
        for link in graph.links:
            if link.child == below.node and left >= 0:
                step.node, left = link.parent, left - _flow(graph, link)
    link = graph.links[forest.link_of[step.node, below.node]]
    mass = integral(graph.cells, link, below.time)
    if is_new:
        delay = invert_integral(graph.cells, link, uniform(rng) * mass)
        step.time = max(min(below.time - delay, just_below(below.time)), 0.0)
    expected = expected_revealed(forest.revealed, step.node, state.window[1] - step.time)
    if is_new:
        step.factor = draw_factor(graph.nodes[step.node], 1.0, expected, rng)
    return mass * total / _flow(graph, link) * math.exp(log_moment(graph.nodes[step.node], 1.0, expected))


@inner
def _regraft(graph: Graph, state: State, forest: Forest, node: int, row: int, rng: RngState) -> bool:
    """Draw an event's parent anew, among the present ones and one path of new ancestors.

    This is Neal's (2000) algorithm 8, with an event's only-child ancestors as the start of that path.
    """
    number, path = forest.numbers[node, row], forest.path
    before, kept = forest.members[number].parent, _detach(state, forest, number)
    path[0].node, path[0].time = node, state.times[node, row]
    known, depth, weight, total = state.rates[node] + state.predictable[node, row], 0, 1.0, 0.0
    while weight > 0:
        step = path[depth]
        step.intensity = intensity_at(
            graph, state, step.node, step.time, state.rates[step.node] if depth else known
        )
        step.odds = weight * step.intensity
        total += step.odds
        depth += 1
        weight *= _extend(graph, state, forest, depth, depth > kept, rng) if step.node >= graph.tops else 0.0
    left, chosen = uniform(rng) * total - path[0].odds, 0
    while left >= 0 and chosen < depth - 1:
        chosen += 1
        left -= path[chosen].odds
    child = number
    for step in path[1 : chosen + 1]:
        parent = add_member(state, forest, step.node, step.time, step.factor)
        forest.members[child].parent, forest.members[parent].children, child = parent, 1, parent
    last = path[chosen]
    attach(
        graph,
        state,
        forest,
        child,
        uniform(rng) * last.intensity - (state.rates[last.node] if chosen else known),
    )
    return chosen != kept or (kept == 0 and forest.members[number].parent != before)


@inline
def _log_kernel(graph: Graph, forest: Forest, parent: int, child: int, delay: float) -> float:
    link = forest.link_of[parent, child]
    return (
        -1e300
        if link == NO_LINK or delay <= 0
        else log(max(density(graph.cells, graph.links[link], delay), 1e-300))
    )


@inline
def _log_own(graph: Graph, state: State, forest: Forest, member: Record, node: int, time: float) -> float:
    """The factors of the density that a hidden event has apart from its children's kernels."""
    expected = expected_revealed(forest.revealed, node, state.window[1] - time)
    total = log_moment(graph.nodes[node], float(member.children), expected)
    if member.parent == NO_PARENT:
        return total + log(state.rates[node])
    parent = forest.members[member.parent]
    return total + _log_kernel(graph, forest, parent.node, node, time - parent.time)


@inner
def _shift(
    graph: Graph, state: State, forest: Forest, first: int, last: int, tally: Integers, rng: RngState
) -> None:
    """Propose a new time for each event of the nodes `first:last`, and one of those nodes. Children stay."""
    members = forest.members[: forest.size[0]]
    for member in members:
        member.first_child, member.proposed_node = state.window[1], NO_PARENT
    for member in members:
        if member.parent != NO_PARENT and (member.children > 0 or member.node >= graph.hidden):
            members[member.parent].first_child = min(members[member.parent].first_child, member.time)
    for member in members:
        if first <= member.node < last and member.children > 0:
            stretch = WIDEST_SHIFT * uniform(rng) ** 2 * (2 * uniform(rng) - 1)
            time = member.first_child - (member.first_child - member.time) * math.exp(stretch)
            node = first + int(uniform(rng) * (last - first))
            member.proposed_node, member.proposed_time = node, time
            member.log_ratio = (
                stretch + _log_own(graph, state, forest, member, node, time) if time > 0 else -1e300
            )
            member.log_ratio -= _log_own(graph, state, forest, member, member.node, member.time)
    for member in members:
        if member.parent != NO_PARENT and (member.children > 0 or member.node >= graph.hidden):
            parent = members[member.parent]
            if parent.proposed_node != NO_PARENT:
                parent.log_ratio += _log_kernel(
                    graph, forest, parent.proposed_node, member.node, member.time - parent.proposed_time
                )
                parent.log_ratio -= _log_kernel(
                    graph, forest, parent.node, member.node, member.time - parent.time
                )
    for member in members:
        if member.proposed_node != NO_PARENT:
            tally[0] += 1
            if member.log_ratio + exponential(rng) > 0:
                member.node, member.time = member.proposed_node, member.proposed_time
                tally[1] += 1


@inner
def _restore(graph: Graph, state: State, forest: Forest, rng: RngState) -> None:
    """Write the revealed events back with fresh factors, and draw the barren ones, from the top down."""
    end = state.window[1]
    for node in range(graph.hidden):
        law, state.count[node] = graph.nodes[node], 0
        draw_from_parents(graph, state, node, rng)
        drawn, state.count[node] = state.count[node], 0
        for i in range(drawn):
            time, factor = state.times[node, i], draw_factor(law, 0.0, 0.0, rng)
            if exponential(rng) >= factor * expected_revealed(forest.revealed, node, end - time):
                append(state, node, time, factor)
        for member in forest.members[: forest.size[0]]:
            if member.node == node and member.children > 0:
                expected = expected_revealed(forest.revealed, node, end - member.time)
                append(state, node, member.time, draw_factor(law, float(member.children), expected, rng))
        sort_open(state, node)


@inner
def move_forest(
    graph: Graph, state: State, forest: Forest, scratch: Floats, tally: Integers, rng: RngState
) -> None:
    """One pass over a whole window, in which no event has settled."""
    for top in range(graph.tops):
        state.rates[top] = draw_rate(graph.nodes[top], float(state.count[top]), state.window[1], rng)
    plant(graph, state, forest, scratch, rng)
    for node in range(len(graph.nodes) - 1, graph.tops - 1, -1):
        for row in range(state.count[node]):
            tally[REGRAFT, 0] += 1
            tally[REGRAFT, 1] += _regraft(graph, state, forest, node, row, rng)
    for node in range(graph.hidden - 1, graph.tops - 1, -1):
        _shift(graph, state, forest, node, node + 1, tally[SHIFT], rng)
    for _ in range(SHIFTS):
        _shift(graph, state, forest, 0, graph.tops, tally[SHIFT], rng)
    _restore(graph, state, forest, rng)
