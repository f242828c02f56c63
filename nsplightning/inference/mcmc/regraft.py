"""Giving one event of the forest another parent, with all that descends from it."""

import math

from nsplightning.inference.hidden.conjugate import draw_factor, log_moment
from nsplightning.inference.hidden.geometry import in_domain, parent_of, store, stored
from nsplightning.inference.hidden.graph import Graph, links_between, links_into
from nsplightning.inference.hidden.intensity import intensity_at
from nsplightning.inference.hidden.revealed import Revealed, expected_revealed
from nsplightning.inference.hidden.state import State, point_at
from nsplightning.inference.mcmc.forest import (
    NO_PARENT,
    Forest,
    add_member,
    attach,
    orphan_rate,
    remove_member,
)
from nsplightning.numerics.arrays import Integers, Record
from nsplightning.numerics.jit import inline, inner
from nsplightning.numerics.links import integral, invert_integral
from nsplightning.numerics.random import RngState, uniform


@inline
def _flow(graph: Graph, link: Record) -> float:
    return graph.nodes[link.parent].steady_rate * link.p


@inner
def extend(
    graph: Graph, state: State, revealed: Revealed, below: Record, step: Record, is_new: bool, rng: RngState
) -> float:
    """Draw a parent whose only child is `below` into `step`, unless it is there already.

    Return its density over its proposal's, apart from its own node's intensity there.
    """
    total = 0.0
    for link in links_into(graph, below.node):
        total += _flow(graph, link)
    if total == 0:
        return 0.0
    left = uniform(rng) * total if is_new else -1.0
    for link in links_into(graph, below.node):
        if left >= 0:
            step.node, left = link.parent, left - _flow(graph, link)
    links, mass, flow = links_between(graph, step.node, below.node), 0.0, 0.0
    longest = below.time - state.window[0]
    for link in links:
        mass, flow = mass + integral(graph.cells, link, longest), flow + _flow(graph, link)
    if is_new:
        left, e = uniform(rng) * mass, 0
        while e < len(links) - 1 and left > integral(graph.cells, links[e], longest):
            left, e = left - integral(graph.cells, links[e], longest), e + 1
        delay = invert_integral(graph.cells, links[e], left)
        store(graph, step, parent_of(graph, state, links, e, stored(graph, below), delay, rng))
        if not in_domain(graph, stored(graph, step)):
            return 0.0
    step.expected = expected_revealed(revealed, step.node, stored(graph, step), state.window[1])
    if is_new:
        step.factor = draw_factor(graph.nodes[step.node], 1.0, step.expected, rng)
    return mass * total / flow * math.exp(log_moment(graph.nodes[step.node], 1.0, step.expected))


@inner
def _detach(graph: Graph, state: State, forest: Forest, number: int) -> int:
    """Cut a member loose. Ancestors that this leaves barren go into the path; return how many there are."""
    depth, parent = 0, forest.members[number].parent
    while parent != NO_PARENT:
        member = forest.members[parent]
        member.children -= 1
        if member.children > 0:
            break
        depth += 1
        step, above = forest.path[depth], member.parent
        store(graph, step, stored(graph, member))
        step.node, step.factor = member.node, remove_member(state, forest, parent)
        parent = above
    return depth


@inner
def _regraft(graph: Graph, state: State, forest: Forest, node: int, row: int, rng: RngState) -> bool:
    """Draw an event's parent anew, among the present ones and one path of new ancestors.

    This is Neal's (2000) algorithm 8, with an event's only-child ancestors as the start of that path.
    """
    number, path = forest.numbers[node, row], forest.path
    before, kept = forest.members[number].parent, _detach(graph, state, forest, number)
    path[0].node = node
    store(graph, path[0], point_at(state, node, row))
    known, depth, weight, total = state.rates[node] + state.predictable[node, row], 0, 1.0, 0.0
    while weight > 0:
        step = path[depth]
        level = orphan_rate(graph, state, forest, step.node, state.count[step.node]) if depth else known
        step.intensity = intensity_at(graph, state, step.node, stored(graph, step), level)
        step.odds = weight * step.intensity
        total += step.odds
        depth += 1
        if step.node < graph.tops:
            break
        weight *= extend(graph, state, forest.revealed, step, path[depth], depth > kept, rng)
    left, chosen = uniform(rng) * total - path[0].odds, 0
    while left >= 0 and chosen < depth - 1:
        chosen += 1
        left -= path[chosen].odds
    child = number
    for step in path[1 : chosen + 1]:
        parent = add_member(graph, state, forest, step)
        forest.members[child].parent, forest.members[parent].children, child = parent, 1, parent
    level = state.rates[path[chosen].node] if chosen else known
    attach(graph, state, forest, child, uniform(rng) * path[chosen].intensity - level)
    return chosen != kept or (kept == 0 and forest.members[number].parent != before)


@inner
def regraft_all(graph: Graph, state: State, forest: Forest, tally: Integers, rng: RngState) -> None:
    for node in range(len(graph.nodes) - 1, graph.tops - 1, -1):
        for row in range(state.settled[node], state.count[node] if len(links_into(graph, node)) else 0):
            tally[0] += 1
            tally[1] += _regraft(graph, state, forest, node, row, rng)
