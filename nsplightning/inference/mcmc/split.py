"""Splitting a family in two, and merging two into one.

A split draws a new parent above one event, the *anchor*. The other children of the anchor's *host* then
follow it or stay, one by one by their odds (as in Dahl's sequential allocation). A merge gives all of the
anchor's siblings to a host. The host may be the background, and then a whole family is born or dies at once.
Both parents' factors are integrated out.
"""

import math

from nsplightning.inference.hidden.conjugate import draw_factor, mean_factor
from nsplightning.inference.hidden.geometry import kernel, near, pair_kernel, store, stored
from nsplightning.inference.hidden.graph import Graph, links_between, links_into
from nsplightning.inference.hidden.intensity import intensity_at
from nsplightning.inference.hidden.known import known_rate
from nsplightning.inference.hidden.state import State, point_at
from nsplightning.inference.mcmc.forest import (
    NO_PARENT,
    Forest,
    add_member,
    attach,
    expected_of,
    orphan_rate,
    remove_member,
    row_of,
)
from nsplightning.inference.mcmc.regraft import extend
from nsplightning.numerics.arrays import Integers
from nsplightning.numerics.elementary import log
from nsplightning.numerics.jit import inner
from nsplightning.numerics.random import RngState, exponential, uniform

SPLIT, MERGE = 0, 1  # rows of the tally
UNBORN = -2
SHARE = 0.12  # of the events that anchor a proposal in a pass


@inner
def _hosts(
    graph: Graph, state: State, forest: Forest, node: int, row: int, other: int, stop: float
) -> tuple[int, float]:
    """Sum an anchor's kernels from every host but one, the background first. End at a host past `stop`."""
    total, point = known_rate(graph, state, node, row), point_at(state, node, row)
    for link in links_into(graph, node):
        first, last = near(graph, link, state.times[link.parent, : state.count[link.parent]], point, False)
        first = max(first, state.settled[link.parent])
        for i in range(last - 1, first - 1 if total <= stop else last, -1):
            if forest.numbers[link.parent, i] != other:
                total += kernel(graph, link, point_at(state, link.parent, i), point)
                if total > stop:
                    return forest.numbers[link.parent, i], total
    return NO_PARENT, total


@inner
def _allocate(
    graph: Graph, state: State, forest: Forest, anchor: int, host: int, guest: int, rng: RngState
) -> tuple[float, int]:
    """Share the children between the host and the parent in the path, or go through a guest's present share.

    Return the log of the split's density over its proposal's and the merged density, as far as the children
    decide it; and the number of the anchor's followers.
    """
    new, hosted = forest.path[1], host != NO_PARENT
    old = forest.members[host if hosted else anchor]
    law, expected = graph.nodes[old.node], expected_of(graph, state, forest, old) if hosted else 0.0
    centre, above = (stored(graph, old), old.node) if hosted else (stored(graph, new), new.node)
    stayed, followed, gain = 0, 0, 0.0
    for node in range(above + 1, len(graph.nodes)):
        first, last = state.count[node], 0
        for link in links_between(graph, above, node):
            begin, end = near(graph, link, state.times[node, : state.count[node]], centre, True)
            first, last = min(first, begin), max(last, end)
        for row in range(max(first, state.settled[node]), last):
            number = forest.numbers[node, row]
            parent = forest.members[number].parent
            if number == anchor or (parent != host and parent != guest):
                continue
            point = point_at(state, node, row)
            own = pair_kernel(graph, old, node, point) if hosted else known_rate(graph, state, node, row)
            stay = own * mean_factor(law, float(stayed), expected)
            go = pair_kernel(graph, new, node, point)
            go *= mean_factor(graph.nodes[new.node], followed + 1.0, new.expected)
            if own <= 0:
                return math.inf if parent == guest else math.nan, 0
            gain += log((stay + go) / (own * mean_factor(law, float(stayed + followed), expected)))
            if parent == guest or (guest == UNBORN and uniform(rng) * (stay + go) < go):
                forest.followers[followed] = number
                followed += 1
            else:
                stayed += 1
    if hosted and stayed == 0:
        return math.nan, 0
    return gain - log(mean_factor(law, float(stayed + followed), expected)), followed


@inner
def _hand_over(
    graph: Graph, state: State, forest: Forest, count: int, source: int, target: int, rng: RngState
) -> None:
    """Give the first followers another parent, and draw both parents' factors again."""
    for number in forest.followers[:count]:
        forest.members[number].parent = target
    for number, change in ((source, -count), (target, count)):
        if number != NO_PARENT:
            member = forest.members[number]
            member.children += change
            expected = expected_of(graph, state, forest, member)
            factor = draw_factor(graph.nodes[member.node], float(member.children), expected, rng)
            state.weights[member.node, row_of(state, forest, number)] = factor


@inner
def _propose(
    graph: Graph, state: State, forest: Forest, node: int, row: int, splits: bool, rng: RngState
) -> bool:
    anchor, new = forest.numbers[node, row], forest.path[1]
    present = forest.members[anchor].parent
    host, guest = (present, UNBORN) if splits else (NO_PARENT, present)
    if not splits:
        if guest == NO_PARENT:
            return False
        above = forest.members[guest].parent
        if above != NO_PARENT and forest.members[above].children == 1:
            return False  # No split reveals two ancestors.
        new.node = forest.members[guest].node
        store(graph, new, stored(graph, forest.members[guest]))
    forest.path[0].node = node
    store(graph, forest.path[0], point_at(state, node, row))
    weight = extend(graph, state, forest.revealed, forest.path[0], new, splits, rng)
    if splits and weight == 0:
        return False
    level = orphan_rate(graph, state, forest, new.node, state.count[new.node] - (not splits))
    intensity = intensity_at(graph, state, new.node, stored(graph, new), level)
    _, hosts = _hosts(graph, state, forest, node, row, guest, math.inf)
    if not splits:
        host, _ = _hosts(graph, state, forest, node, row, guest, uniform(rng) * hosts)
    if host != NO_PARENT and _is_above(graph, forest.members[host].node, new.node):
        return False
    gain, count = _allocate(graph, state, forest, anchor, host, guest, rng)
    gain += log(weight) + log(intensity / hosts)
    if not (gain if splits else -gain) + exponential(rng) > 0:
        return False
    forest.followers[count] = anchor
    if splits:
        guest = add_member(graph, state, forest, new)
        attach(graph, state, forest, guest, uniform(rng) * intensity - level)
        _hand_over(graph, state, forest, count + 1, host, guest, rng)
        return True
    if count + 1 != forest.members[guest].children:  # The others are out of the host's reach.
        return False
    _hand_over(graph, state, forest, count + 1, guest, host, rng)
    if forest.members[guest].parent != NO_PARENT:
        forest.members[forest.members[guest].parent].children -= 1
    remove_member(state, forest, guest)
    return True


@inner
def _is_above(graph: Graph, first: int, second: int) -> bool:
    """Whether one of two parents could be the other's, so that the move would change their own links."""
    return len(links_between(graph, min(first, second), max(first, second))) > 0


@inner
def split_and_merge(graph: Graph, state: State, forest: Forest, tally: Integers, rng: RngState) -> None:
    for node in range(len(graph.nodes) - 1, graph.tops - 1, -1):
        first = state.settled[node]
        size = state.count[node] - first if len(links_into(graph, node)) else 0
        for _ in range(math.ceil(SHARE * size)):
            splits = uniform(rng) < 0.5
            move = SPLIT if splits else MERGE
            tally[move, 0] += 1
            row = first + int(uniform(rng) * size)
            tally[move, 1] += _propose(graph, state, forest, node, row, splits, rng)
