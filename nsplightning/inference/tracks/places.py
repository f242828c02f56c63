"""What the steps of the assumed-density filter need in space, for one hidden layer.

A point's place is a round Gaussian. An event moves it by Kalman's update, and a silence towards where few
children would be seen. After each, it is again the Gaussian of the same mean and variance.
"""

import math

import numpy as np

from nsplightning.inference.hidden.conjugate import expected_rate, log_moment, mean_factor
from nsplightning.inference.hidden.geometry import bell, share_kept, top_density
from nsplightning.inference.hidden.graph import Graph, links_between, links_of
from nsplightning.inference.tracks.state import Tracks
from nsplightning.numerics.agegrid import look_up
from nsplightning.numerics.arrays import Floats, Record, Records, fill
from nsplightning.numerics.elementary import exp
from nsplightning.numerics.jit import inline, inner
from nsplightning.numerics.links import density, integral, invert_integral


def _rings(corners: int) -> Floats:
    """Two polygons, at the Gauss-Laguerre nodes of half the squared radius."""
    nodes, weights = np.repeat(np.polynomial.laguerre.laggauss(2), corners, axis=1)
    angles = 2 * np.pi * np.append(np.arange(corners) + 0.25, np.arange(corners) + 0.75) / corners
    radii = np.sqrt(2 * nodes)
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), weights / corners])


def _square(side: int) -> Floats:
    nodes, weights = np.polynomial.hermite_e.hermegauss(side)
    weights = np.outer(weights, weights).ravel()
    return np.column_stack([np.repeat(nodes, side), np.tile(nodes, side), weights / weights.sum()])


COARSE_RULE, FINE_RULE = _rings(6), _square(5)
"""Quadratures of a standard Gaussian in the plane, as rows of x, y and weight, exact to the degrees 5 and 9.
A new point needs the finer: at the outline, its first child is far likelier to come from outside."""

CENTRE = np.array([(0.0, 0.0, 1.0)])

FEW_CHILDREN = 1e-3
"""A point that expects fewer children than this is aged as if it lay at its centre. Most points are such."""

LEAST_NARROWING = 0.25
"""A silence leaves at least this share of a variance. A long one can put all weight on one node of a rule."""

LEAST_RISE = 1e-6  # of H over a cell of ages. Below it, a difference of survivals would lose its digits.


@inline
def _set_place(point: Record, x: float, y: float, scale: float, dx: float, dy: float, square: float) -> None:
    """From the mean offset from (x, y) and its mean square, both in units of the scale."""
    point.x, point.y = x + scale * dx, y + scale * dy
    point.variance = scale**2 * max((square - dx * dx - dy * dy) / 2, LEAST_NARROWING)


@inline
def _offer(graph: Graph, link: Record, point: Record, event: Record) -> float:
    """The link's kernel at the event, averaged over the point's place."""
    across = bell(math.sqrt(link.spread**2 + point.variance), event.x - point.x, event.y - point.y)
    return across * density(graph.cells, link, point.age) if across > 0 and point.age > 0 else 0.0


@inline
def children_to_come(run: Tracks, point: Record) -> float:
    """How many observed children the point is still expected to have, if it exists."""
    graph, left = run.graph, 0.0
    for link in links_of(graph, point.node):
        share = share_kept(graph, link, (0.0, point.x, point.y))
        left += share * (link.p - integral(graph.cells, link, point.age))
    return point.factor * left


@inline
def _age_point(run: Tracks, point: Record, gap: float, kind: int, rule: Floats) -> float:
    """Return the chance that the point, if it exists, has been silent over the gap."""
    graph, scale, shape = run.graph, math.sqrt(point.variance), run.graph.nodes[point.node].productivity
    before, added, slope = run.plane.by_place[0], run.plane.by_place[1], run.plane.by_place[2]
    for q in range(len(rule)):
        before[q], added[q], slope[q] = 0.0, 0.0, 0.0
    older = point.age + gap
    for link in links_of(graph, point.node):
        spent, rate = integral(graph.cells, link, point.age), density(graph.cells, link, older)
        rise = max(integral(graph.cells, link, older) - spent, 0.0)
        for q in range(len(rule)):
            place = 0.0, point.x + scale * rule[q, 0], point.y + scale * rule[q, 1]
            share = share_kept(graph, link, place)
            before[q] += share * spent
            added[q] += share * rise
            slope[q] += share * rate
    total, dx, dy, square, lines, unweighted, ground = 0.0, 0.0, 0.0, 0.0, 0.0, 1e-300, 0.0
    for q in range(len(rule)):
        hazard, factor, (x, y, weight) = added[q], 1.0, rule[q]
        if shape > 0:
            hazard = point.weight * math.log1p(added[q] / (shape + before[q]))
            factor = point.weight / (shape + before[q] + added[q])
        weight *= exp(-hazard)
        total, dx, dy = total + weight, dx + weight * x, dy + weight * y
        square, lines = square + weight * (x * x + y * y), lines + weight * (before[q] + added[q])
        unweighted, ground = unweighted + weight * slope[q], ground + weight * slope[q] * factor
    if len(rule) > 1:
        _set_place(point, point.x, point.y, scale, dx / total, dy / total, square / total)
    point.age, point.compensator, point.ground, point.hazard = older, lines / total, ground / total, 0.0
    # With this mean of the factor, the hazard's integral over the region is `ground`.
    point.factor = ground / unweighted
    for link in links_between(graph, point.node, graph.hidden + kind):
        point.hazard += point.factor * _offer(graph, link, point, run.head[0])
    return total


def age_in_space(run: Tracks, points: Records, gap: float, kind: int, quiet: Floats) -> None:
    for i in range(len(points)):
        if points[i].mass * children_to_come(run, points[i]) < FEW_CHILDREN:
            quiet[i] = _age_point(run, points[i], gap, kind, CENTRE)
        else:
            quiet[i] = _age_point(run, points[i], gap, kind, COARSE_RULE)
    for i in range(len(points)):
        quiet[i] *= exp(-run.by_node[points[i].node].elapsed)


def move_towards_event(run: Tracks, point: Record, kind: int, whole: float) -> None:
    """If the point exists, each of its links has caused the event with the chance of its part in `whole`."""
    graph, event, pull, square_pull = run.graph, run.head[0], 0.0, 0.0
    for link in links_between(graph, point.node, graph.hidden + kind):
        chance = point.factor * _offer(graph, link, point, event) / whole
        gain = point.variance / (point.variance + link.spread**2)
        pull, square_pull = pull + chance * gain, square_pull + chance * gain**2
    dx, dy = event.x - point.x, event.y - point.y
    point.variance = point.variance * (1 - pull) + (square_pull - pull**2) * (dx * dx + dy * dy) / 2
    point.x, point.y = point.x + pull * dx, point.y + pull * dy


def blend_places(run: Tracks, point: Record, other: Record, share: float) -> None:
    """Let the other's place be that share of the point's."""
    dx, dy = other.x - point.x, other.y - point.y
    point.variance += share * (other.variance - point.variance + (1 - share) * (dx * dx + dy * dy) / 2)
    point.x, point.y = point.x + share * dx, point.y + share * dy


@inner
def _weigh_cells(run: Tracks, link: Record) -> float:
    """Fill `cells` for unseen parents whose first observed child the event is, along a link. Return the sum.

    Within a cell of ages, H is taken as linear in the link's Φ, which is exact for a node with one link.
    """
    graph, cells, masses, event = run.graph, run.plane.cells, run.plane.masses, run.head[0]
    law, lines, total = graph.nodes[link.parent], run.plane.lines, 0.0
    for cell in cells:
        cell.rate, cell.x, cell.y, cell.square = 0.0, 0.0, 0.0, 0.0
    for q in range(len(FINE_RULE)):
        x, y, weight = FINE_RULE[q]
        place = 0.0, event.x + link.spread * x, event.y + link.spread * y
        weight *= top_density(graph, place)
        fill(lines, 0.0)
        for other in links_of(graph, link.parent):
            share = share_kept(graph, other, place)
            for c in range(len(lines)):
                lines[c] += share * masses[other.number, c]
        unseen = 1.0
        for c, cell in enumerate(cells):
            rise, still_unseen = lines[c + 1] - lines[c], exp(log_moment(law, 0.0, lines[c + 1]))
            if rise > LEAST_RISE:
                chance = (unseen - still_unseen) / rise
            else:
                chance = unseen * mean_factor(law, 0.0, lines[c])
            rate = weight * max(chance * (masses[link.number, c + 1] - masses[link.number, c]), 0.0)
            cell.rate, cell.x, cell.y = cell.rate + rate, cell.x + rate * x, cell.y + rate * y
            cell.square += rate * (x * x + y * y)
            total, unseen = total + rate, still_unseen
    return total


@inner
def _add_candidates(run: Tracks, link: Record, total: float) -> None:
    """Cut the `cells` at quantiles of the age, and make a point of each part. Its mass is a rate so far."""
    graph, head, node, masses, high = run.graph, run.head[0], link.parent, run.plane.masses[link.number], 0.0
    for i in range(run.plan.new_points[node, 0]):
        rate = total * run.plan.shares[node, i]
        low, high, middle = high, high + rate, high + rate / 2
        dx, dy, square, level, below = 0.0, 0.0, 0.0, 0.0, 0.0
        for c, cell in enumerate(run.plane.cells):
            overlap = min(high, below + cell.rate) - max(low, below)
            if overlap > 0:
                part = overlap / cell.rate / rate
                dx, dy, square = dx + part * cell.x, dy + part * cell.y, square + part * cell.square
                if below <= middle:
                    level = masses[c] + (masses[c + 1] - masses[c]) * min((middle - below) / cell.rate, 1.0)
            below += cell.rate
        point = run.plane.candidates[head.candidates]
        point.node, point.age, point.mass = node, invert_integral(graph.cells, link, level), rate
        point.copies, point.weight, point.factor = 1.0, graph.nodes[node].productivity + 1.0, 1.0
        _set_place(point, head.x, head.y, link.spread, dx, dy, square)
        head.candidates += 1


def incidence_in_space(run: Tracks, node: int, kind: int, time: float) -> float:
    """Also list the node's `candidates`, whose masses sum to 1."""
    graph, head, cuts, total = run.graph, run.head[0], run.plane.cuts[node], 0.0
    first = head.candidates
    for link in links_of(graph, node):
        for c in range(len(cuts)):
            run.plane.masses[link.number, c] = integral(graph.cells, link, min(cuts[c], time))
    for link in links_between(graph, node, graph.hidden + kind):
        rate = _weigh_cells(run, link)
        if rate > 1e-200:
            _add_candidates(run, link, rate)
            total += rate
    for point in run.plane.candidates[first : head.candidates]:
        point.mass /= total
    return total


@inner
def ground_rate(run: Tracks) -> float:
    """The rate of all events with a hidden parent, over the whole region, at the end of a silence."""
    graph, revealed, total = run.graph, run.revealed, 0.0
    for node in range(graph.tops):
        count = run.tops[node].count
        for point in run.points[: run.head[0].points]:
            if point.node == node:
                count, total = count + point.mass, total + point.mass * point.ground
        pace = look_up(revealed.grid, revealed.pace[node], run.head[0].clock)
        total += pace * expected_rate(graph.nodes[node], count, run.tops[node].exposure)
    return total
