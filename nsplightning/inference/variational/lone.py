"""The intensity of *lone* causes: hidden events whose families have no rival but the known rate.

A sum of kernels grows with each child. But one family has one parent, however large it is, and events at the
routine's pace have none. So each observed event is tried as the first child of a cause at z. With r the known
rate, μ the node's mean rate and H the expected children, the odds for that cause are

    ∫ μ · E[w φ(first − z) / r(first) · Π over later events c of (1 + w φ(c − z) / r(c)) · exp(−w H)] dz.

The integrand is taken to have the shape φ · exp(−Φ) of a first child's delay, and is read at its median.
Causes that claim the same event exclude each other, and so share one unit of mass by their odds.
"""

import math

from nsplightning.inference.hidden.conjugate import log_moment, mean_factor
from nsplightning.inference.hidden.graph import Graph, links_of
from nsplightning.inference.hidden.intensity import expected_children
from nsplightning.inference.hidden.known import known_rate
from nsplightning.inference.hidden.state import State, open_times
from nsplightning.inference.variational.children import Children, merge_children
from nsplightning.model import DNSP
from nsplightning.numerics.arrays import Floats, Record, Records, fill
from nsplightning.numerics.elementary import exp, log
from nsplightning.numerics.jit import in_time_alone, inline, inner
from nsplightning.numerics.links import density, integral, invert_integral, within_reach

NEGLIGIBLE_LOG_ODDS = -12.0  # A cause with less would be drawn once in 160,000 samples.
FAMILY_SHARE = 0.9  # A family lasts until this share of its slowest edge's children has come.
FEWEST_LONE = 0.2  # Where a smaller share of a node's events is lone, looking for them is not worth its time.


def lone_shares(model: DNSP) -> list[float]:
    """By hidden node, about the chance that no other event of it comes while one's family lasts.

    It is 0 where that is small, in space, and for a node with hidden children, which change at each sample.
    """
    rates, shares = model.steady_rates(), []
    for node in model.hidden:
        edges = [edge for edge in model.hidden_edges if edge.parent == node]
        if model.spatial or any(edge.child in model.hidden for edge in edges):
            shares.append(0.0)
            continue
        span = max(edge.quantile(FAMILY_SHARE) for edge in edges)
        inward = [edge for edge in model.hidden_edges if edge.child == node]
        siblings = sum(edge.p * min(span / edge.quantile(FAMILY_SHARE), 1.0) for edge in inward)
        share = math.exp(-rates[node] * span - siblings)
        shares.append(share if share >= FEWEST_LONE else 0.0)
    return shares


@inline
def _any_child(graph: Graph, state: State, event: Record) -> float:
    """∫ φ · exp(−Φ), over the delays that put the event's parent in the open window."""
    return -math.expm1(-integral(graph.cells, graph.links[event.link], event.time - state.window[0]))


@inner
def onset_delay(graph: Graph, state: State, event: Record, share: float) -> float:
    """A quantile of the delay from a parent in the open window to the event, as its first child."""
    mass = -math.log1p(-min(share, 1 - 1e-16) * _any_child(graph, state, event))
    return invert_integral(graph.cells, graph.links[event.link], mass)


@inner
def _try_cause(graph: Graph, state: State, node: int, children: Children, first: int) -> int:
    """Set the log odds of a cause with this first child. List the events that it claims, and count them.

    Its factor is integrated out child by child, each of which counts by its chance of being one.
    """
    events, law = children.events[node, : children.count[node]], graph.nodes[node]
    event, reach = events[first], 0.0
    for link in links_of(graph, node):
        reach = max(reach, link.reach)
    any_child, delay = _any_child(graph, state, event), onset_delay(graph, state, event, 0.5)
    born = event.time - delay
    expected = expected_children(graph, state, node, born)
    log_odds = log(law.steady_rate * any_child / event.known) + log_moment(law, 1.0, expected)
    log_odds += integral(graph.cells, graph.links[event.link], delay)
    children.family[0], claimed, size = first, 1, 1.0
    for i in range(first + 1, len(events)):
        if events[i].time - born > reach:
            break
        kernel = density(graph.cells, graph.links[events[i].link], events[i].time - born)
        ratio = kernel * mean_factor(law, size, expected) / events[i].known
        log_odds, size = log_odds + log(1 + ratio), size + ratio / (1 + ratio)
        if ratio > 1:
            children.family[claimed], claimed = i, claimed + 1
    event.log_odds = log_odds if any_child > 0 else -math.inf
    return claimed


@inner
def _claim(graph: Graph, state: State, node: int, children: Children) -> None:
    """Add the odds of each of the node's possible causes to the events that it claims."""
    merge_children(graph, state, node, children)
    events = children.events[node, : children.count[node]]
    for event in events:
        event.known = known_rate(graph, state, event.node, event.row)
    for first, event in enumerate(events):
        claimed = _try_cause(graph, state, node, children, first)
        if event.log_odds < NEGLIGIBLE_LOG_ODDS:
            continue
        for i in children.family[:claimed]:
            before = children.claims[events[i].node, events[i].row]
            total = max(before, event.log_odds) + log(1 + exp(-abs(before - event.log_odds)))
            children.claims[events[i].node, events[i].row] = total


@inner
def _share_out(graph: Graph, state: State, node: int, children: Children, share: float) -> None:
    """A cause's chance is its part of the claims on the most contested of its children."""
    events = children.events[node, : children.count[node]]
    for first, event in enumerate(events):
        event.onset, strongest = 0.0, 0.0
        if event.log_odds < NEGLIGIBLE_LOG_ODDS:
            continue
        for i in children.family[: _try_cause(graph, state, node, children, first)]:
            strongest = max(strongest, children.claims[events[i].node, events[i].row])
        if event.log_odds - strongest >= NEGLIGIBLE_LOG_ODDS:
            event.onset = share * exp(event.log_odds - strongest)


def _find_in_time(graph: Graph, state: State, shares: Floats, children: Children) -> None:
    for node in range(graph.hidden, len(graph.nodes)):
        fill(children.claims[node, : state.count[node]], 0.0)
    for node in range(graph.hidden):
        if shares[node] > 0:
            _claim(graph, state, node, children)
    for node in range(graph.hidden):
        if shares[node] > 0:
            _share_out(graph, state, node, children, shares[node])


@in_time_alone(_find_in_time)
def find_onsets(graph: Graph, state: State, shares: Floats, children: Children) -> None:
    """Set each child's `onset`, scaled by its hidden node's share. In space, no cause counts as lone."""


@inner
def add_onsets(graph: Graph, state: State, node: int, events: Records, total: Floats) -> None:
    """Add the intensity of lone causes at each of the node's events in the open window."""
    times = open_times(state, node)
    for event in events:
        if event.onset == 0:
            continue
        link, height = graph.links[event.link], event.onset / _any_child(graph, state, event)
        first, last = within_reach(link, times, event.time, forward=False)
        for i in range(first, last):
            delay = event.time - times[i]
            total[i] += height * density(graph.cells, link, delay) * exp(-integral(graph.cells, link, delay))
