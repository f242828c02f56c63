"""Compiled sampling from a variational posterior, and its intensity.

Both posteriors give a hidden node a base rate plus one backward kernel for each event of its children.
UNSP's kernel depends on the edge alone and reaches back to the window's start. USAP's comes from the
network and stops at the previous child event.

An *informed* posterior also reads the model. In time, it weights each child's kernel by how little the known
rate explains that child, and adds the intensity of `lone` causes. In space, it adds that of childless events.
"""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from nsplightning.inference.hidden.conjugate import log_moment
from nsplightning.inference.hidden.geometry import (
    add_kernel,
    in_domain,
    most_top_density,
    near,
    parent_of,
    stored,
    top_density,
)
from nsplightning.inference.hidden.graph import Graph, grouped, links_into, links_of
from nsplightning.inference.hidden.intensity import draw_level, expected_children
from nsplightning.inference.hidden.known import known_rate
from nsplightning.inference.hidden.state import Point, State, append, open_times, point_at, sort_open
from nsplightning.inference.variational import weibull
from nsplightning.inference.variational.children import Children, has_hidden_children, merge_children
from nsplightning.inference.variational.lone import add_onsets, find_onsets, lone_shares, onset_delay
from nsplightning.inference.variational.network import NO_NETWORK, Network, choose_kernels, read_children
from nsplightning.model import DNSP, Edge
from nsplightning.numerics.arrays import Floats, Records
from nsplightning.numerics.jit import in_time_alone, inner
from nsplightning.numerics.links import integral, invert_integral, tabulate
from nsplightning.numerics.random import RngState, exponential, uniform
from nsplightning.numerics.references import by_reference

LEAST_BASE = 0.02  # of a node's mean rate: an untrained posterior rules out no time and no place


@by_reference
class Upward(NamedTuple):
    """A variational posterior's parameters: UNSP's kernel for each link, or USAP's network."""

    base: Floats
    links: Records
    cells: Floats
    network: Network = NO_NETWORK
    is_informed: bool = False
    lone_shares: Floats = np.empty(0)  # if so, by hidden node: what multiplies the intensity of lone causes


def needs_informing(model: DNSP) -> bool:
    """Whether the model has a part that the paper's posteriors cannot see."""
    return bool(model.hidden and (model.terms or model.excitation or model.productivity or model.spatial))


def mirrored(model: DNSP, *, is_informed: bool = False) -> tuple[Floats, list[Edge]]:
    """Base rates and the model's own kernels turned round, with about the right number of parents."""
    rates, edges = model.steady_rates(), model.edges_downward()
    offspring = dict.fromkeys(model.hidden, 0.0)
    for edge in edges:
        offspring[edge.parent] += edge.p

    def parents_of_a_child(edge: Edge) -> float:
        share_of_child = rates[edge.parent] * edge.p / rates[edge.child]
        return share_of_child * -math.expm1(-offspring[edge.parent]) / offspring[edge.parent]

    base = []
    for node in model.hidden:
        if not model.spatial:
            share = max(math.exp(-offspring[node]), LEAST_BASE)
        elif is_informed:
            share = LEAST_BASE
        else:
            share = max(math.exp(-offspring[node]), 0.25)  # Beyond a region, most hidden events are barren.
        base.append(rates[node] * share)
    return np.array(base), [replace(edge, p=parents_of_a_child(edge), fixed=()) for edge in edges]


def upward_kernels(model: DNSP, base: Floats, edges: list[Edge]) -> Upward:
    """`edges` stand for the model's, in their downward order. The links stay the graph's."""
    return Upward(base, *tabulate(grouped(model, edges)))


@lru_cache(maxsize=8)
def mirror(model: DNSP) -> Upward:
    """The paper's UNSP, untrained."""
    return upward_kernels(model, *mirrored(model))


def informed_proposal(model: DNSP, upward: Upward) -> Upward:
    """The same proposal, with which MCMC finds a rare cause as soon as its first children come."""
    if upward.is_informed or not needs_informing(model):
        return upward
    return upward._replace(is_informed=True, lone_shares=np.sign(lone_shares(model)))


@in_time_alone(lambda graph: False)
def has_places(graph: Graph) -> bool:
    return True


@inner
def child_weight(graph: Graph, state: State, node: int, row: int) -> float:
    """An observed event's chance of a hidden parent, over that chance at its type's mean rate."""
    if node < graph.hidden:
        return 1.0
    flow = 0.0
    for link in links_into(graph, node):
        flow += graph.nodes[link.parent].steady_rate * link.p
    return graph.nodes[node].steady_rate / (flow + known_rate(graph, state, node, row))


@inner
def childless_rate(graph: Graph, state: State, node: int, point: Point) -> float:
    """The mean intensity there of a hidden node's events that have no child that is sampled or seen."""
    law, expected = graph.nodes[node], expected_children(graph, state, node, point)
    return law.steady_rate * top_density(graph, point) * math.exp(log_moment(law, 0.0, expected))


@inner
def look_at_children(
    graph: Graph, upward: Upward, state: State, node: int, children: Children, just_read: bool = False
) -> None:
    """Work out the upward kernels of the node's children in the open window.

    `just_read` says that the last node to be looked at has the same children.
    """
    merge_children(graph, state, node, children)
    events, attends = children.events[node, : children.count[node]], upward.network.nodes > 0
    for j in range(len(events)):
        events[j].limit = events[j].time - (events[j - 1].time if attends and j > 0 else state.window[0])
    if attends and len(events):
        if not just_read:
            read_children(upward.network, events, state.window[1], children.buffer)
        choose_kernels(upward.network, node, graph.hidden, events, children.buffer)
    for event in events:
        event.weight = 1.0
        if upward.is_informed and not has_places(graph):
            event.weight = child_weight(graph, state, event.node, event.row)
        if attends:
            event.mass = event.weight * weibull.integral(event, event.limit)
        else:
            event.mass = event.weight * integral(upward.cells, upward.links[event.link], event.limit)


@inner
def draw_upward(
    graph: Graph,
    upward: Upward,
    state: State,
    node: int,
    events: Records,
    base: float,
    rng: RngState,
    even: bool,
) -> None:
    """Append a draw to the node's row, unsorted, by inverting the integrated intensity.

    A Poisson process has exponential steps in the integrated intensity. `even` takes steps of 1 from a
    uniform offset: the intensity is the same, but a cluster that should have one parent gets one.
    """
    ahead = uniform(rng) if even else exponential(rng)
    for event in events:
        while ahead < event.mass + event.onset:
            if ahead >= event.mass:
                delay = onset_delay(graph, state, event, (ahead - event.mass) / event.onset)
            elif upward.network.nodes > 0:
                delay = weibull.invert_integral(event, ahead / event.weight)
            else:
                delay = invert_integral(upward.cells, upward.links[event.link], ahead / event.weight)
            point = parent_of(graph, state, upward.links, event.link, stored(graph, event), delay, rng)
            if in_domain(graph, point):
                append(state, node, point, 1.0)
            ahead += 1.0 if even else exponential(rng)
        ahead -= event.mass + event.onset
    draw_level(graph, state, node, base, rng)


@inner
def add_upward_kernels(
    graph: Graph, upward: Upward, state: State, node: int, events: Records, total: Floats
) -> None:
    """Add the posterior's intensity, less its base rate, at each of the node's events in the open window."""
    times = open_times(state, node)
    if upward.is_informed:
        add_onsets(graph, state, node, events, total)
    if upward.network.nodes > 0:
        j = 0
        for i in range(len(times)):
            while j < len(events) and events[j].time <= times[i]:
                j += 1
            if j < len(events):
                total[i] += events[j].weight * weibull.density(events[j], events[j].time - times[i])
        return
    for event in events:
        link, child = upward.links[event.link], stored(graph, event)
        first, last = near(graph, link, times, child, forward=False)
        add_kernel(graph, upward.cells, link, state, node, first, child, event.weight, total[first:last])


@inner
def _draw_childless(graph: Graph, state: State, node: int, rng: RngState) -> None:
    """Append a draw from `childless_rate`, by thinning one at the node's highest mean rate."""
    before, most = state.count[node], graph.nodes[node].steady_rate * most_top_density(graph)
    draw_level(graph, state, node, most, rng)
    drawn, state.count[node] = state.count[node], before
    for i in range(before, drawn):
        point = point_at(state, node, i)
        if uniform(rng) * most < childless_rate(graph, state, node, point):
            append(state, node, point, 1.0)


@inner
def _have_same_children(graph: Graph, node: int, other: int) -> bool:
    own, others = links_of(graph, node), links_of(graph, other)
    same = len(own) == len(others)
    for e in range(len(own) if same else 0):
        same &= own[e].child == others[e].child
    return same


@inner
def redraw(
    graph: Graph, upward: Upward, state: State, children: Children, moved: bool, even: bool, rng: RngState
) -> None:
    """Replace the hidden events of the open window by a draw from the posterior, from the bottom up."""
    if moved and upward.is_informed:
        find_onsets(graph, state, upward.lone_shares, children)
    for node in range(graph.hidden - 1, -1, -1):
        if moved or has_hidden_children(graph, node):
            just_read = node + 1 < graph.hidden and _have_same_children(graph, node, node + 1)
            look_at_children(graph, upward, state, node, children, just_read)
        state.count[node] = state.settled[node]
        events = children.events[node, : children.count[node]]
        draw_upward(graph, upward, state, node, events, upward.base[node], rng, even)
        if upward.is_informed and has_places(graph):
            _draw_childless(graph, state, node, rng)
        sort_open(state, node)
