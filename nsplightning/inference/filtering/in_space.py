"""The particle filter in space: a forest of revealed events that grows by one observed event at a time.

A particle's weight follows the forest's density (`mcmc.forest`), with H taken at the present time. Each event
finds its parent as in a regraft, among the revealed events and one path of new ancestors. A pattern's points
come in any order, with H as it is at the end.
"""

import math
from typing import NamedTuple

from nsplightning.inference.hidden.conjugate import (
    clock_between,
    expected_rate,
    log_moment,
    mean_factor,
    posterior_shape,
)
from nsplightning.inference.hidden.geometry import (
    in_domain,
    kernel,
    pair_kernel,
    scattered,
    store,
    stored,
    top_density,
)
from nsplightning.inference.hidden.graph import RARE_CAUSES, Graph, links_between
from nsplightning.inference.hidden.rasters import field_at
from nsplightning.inference.hidden.revealed import Revealed, expected_revealed, revealed_exposure
from nsplightning.inference.hidden.state import State
from nsplightning.inference.mcmc.regraft import extend
from nsplightning.model.edges import SPREAD_REACH
from nsplightning.numerics.agegrid import knot, locate, look_up
from nsplightning.numerics.arrays import Floats, Integers, Record, Records, copy, count_below, sum_of
from nsplightning.numerics.jit import compiled, inner
from nsplightning.numerics.random import RngState, exponential, uniform
from nsplightning.numerics.references import by_reference

NOBODY = -1


@by_reference
class Run(NamedTuple):
    graph: Graph
    state: State  # for its window, which ends at the present
    revealed: Revealed
    fades: Floats  # by hidden node, the age at which an event is forgotten
    movable: Integers  # by hidden node: whether an event's place is drawn anew as its family grows
    members: Records  # by particle
    count: Integers  # type: ignore[assignment]
    top_count: Floats  # by particle and top node
    weight: Floats
    exposure: Floats  # by top node
    hazard: Floats  # by particle: the rate of all events with a hidden parent
    pool: Records  # possible new parents of the present event
    sums: Floats  # running sums of their weights
    path: Records
    copies: Integers
    serial: Integers  # the last number that a member may have had
    rng: RngState


@inner
def _slope(revealed: Revealed, member: Record, age: float) -> float:
    """Of H."""
    total, (cell, _) = 0.0, locate(revealed.grid, age)
    for term in range(revealed.first_term[member.node], revealed.first_term[member.node + 1]):
        rise = revealed.expected[term, cell + 1] - revealed.expected[term, cell]
        total += rise * field_at(revealed.plane, term, member.x, member.y)
    return max(total, 0.0) / (knot(revealed.grid, cell + 1) - knot(revealed.grid, cell)) * (age > 0)


@inner
def _tie(run: Run, member: Record, other: Record) -> None:
    """Draw a member's place towards a child's or its parent's. That lasts if the other can no longer move.

    Of a mixture, one Gaussian is drawn by its part in the pair's kernel. Given that, the place is Gaussian.
    """
    graph, parent, child = run.graph, stored(run.graph, member), stored(run.graph, other)
    if other.node < member.node:
        parent, child = child, parent
    links = links_between(graph, min(member.node, other.node), max(member.node, other.node))
    spread, total = links[0].spread, 0.0
    if len(links) > 1 and run.movable[member.node]:
        for link in links:
            part = kernel(graph, link, parent, child)
            total += part
            if uniform(run.rng) * total < part:
                spread = link.spread
    pull = 1 / spread**2
    member.precision += pull
    member.centre_x += (other.x - member.centre_x) * pull / member.precision
    member.centre_y += (other.y - member.centre_y) * pull / member.precision


@inner
def _age(run: Run, p: int, now: float) -> float:
    """Bring a particle's members to the present. Return minus the log chance that they begot nothing."""
    compensator, kept = 0.0, 0
    for member in run.members[p, : run.count[p]]:
        for other in run.members[p, : run.count[p] * (now - member.time >= run.fades[member.node])]:
            if other.parent == member.number or other.number == member.parent:
                _tie(run, other, member)
    for member in run.members[p, : run.count[p]]:
        law, before = run.graph.nodes[member.node], member.expected
        member.expected = max(
            expected_revealed(run.revealed, member.node, stored(run.graph, member), now), before
        )
        shape, rise = law.productivity, member.expected - before
        compensator += (shape + member.children) * math.log1p(rise / (shape + before)) if shape > 0 else rise
        if now - member.time < run.fades[member.node]:
            factor = mean_factor(law, member.children, member.expected)
            run.hazard[p] += factor * _slope(run.revealed, member, now - member.time)
            run.members[p, kept], kept = member, kept + 1
    run.count[p] = kept
    return compensator


@compiled
def pass_time(run: Run, now: float) -> float:
    """Return the log chance that no hidden event had an observed child until then."""
    graph, compensator, least = run.graph, run.sums, math.inf
    run.state.window[1] = now
    for p in range(len(run.weight)):
        run.hazard[p] = 0.0
        compensator[p] = _age(run, p, now) if graph.plane.timed else 0.0
    for top in range(graph.tops):
        law, before = graph.nodes[top], run.exposure[top]
        run.exposure[top] = revealed_exposure(run.revealed, top, now) if now > 0 else 0.0
        clock = clock_between(law, before, run.exposure[top] - before)
        pace = look_up(run.revealed.grid, run.revealed.pace[top], now)
        for p in range(len(run.weight)):
            compensator[p] += posterior_shape(law, run.top_count[p, top]) * clock
            run.hazard[p] += expected_rate(law, run.top_count[p, top], run.exposure[top]) * pace
    for p in range(len(run.weight)):
        least = min(least, compensator[p] if run.weight[p] > 0 else math.inf)
    for p in range(len(run.weight)):
        run.weight[p] *= math.exp(min(least - compensator[p], 0.0))
    total = sum_of(run.weight)
    for p in range(len(run.weight)):
        run.weight[p] /= total
    return math.log(total) - least


@inner
def _parents(run: Run, p: int, step: Record, known: float, stop: float) -> tuple[int, float]:
    """Sum the intensity at a step, from its known rate on. End at a member that takes it past `stop`."""
    graph, total, point = run.graph, known, stored(run.graph, step)
    for m in range(run.count[p] - 1, -1 if total <= stop else run.count[p], -1):
        member = run.members[p, m]
        if (member.x - step.x) ** 2 + (member.y - step.y) ** 2 < member.reach**2:
            value = pair_kernel(graph, member, step.node, point)
            total += value * mean_factor(graph.nodes[member.node], member.children, member.expected)
            if total > stop:
                return m, total
    return NOBODY, total


@inner
def _known(run: Run, p: int, step: Record, observed: float) -> float:
    graph, node = run.graph, step.node
    if node >= graph.tops:
        return observed if node >= graph.hidden else 0.0
    rate = expected_rate(graph.nodes[node], run.top_count[p, node], run.exposure[node])
    return rate * top_density(graph, stored(graph, step))


@inner
def _refresh(run: Run, p: int, member: Record) -> None:
    """Propose a member's place anew from its relatives', or it would stay where its first child put it."""
    graph, settled = run.graph, (member.precision, member.centre_x, member.centre_y)
    for other in run.members[p, : run.count[p] * (graph.hidden > graph.tops)]:
        if other.parent == member.number or other.number == member.parent:
            _tie(run, member, other)
    centre, spread = (member.time, member.centre_x, member.centre_y), 1 / math.sqrt(member.precision)
    member.precision, member.centre_x, member.centre_y = settled
    point, law = scattered(graph, centre, member.time, spread, run.rng), graph.nodes[member.node]
    expected = expected_revealed(run.revealed, member.node, point, run.state.window[1])
    gain = log_moment(law, member.children, expected) - log_moment(law, member.children, member.expected)
    if member.node < graph.tops:
        gain += math.log(top_density(graph, point) / top_density(graph, stored(graph, member)))
    if in_domain(graph, point) and gain + exponential(run.rng) > 0:
        store(graph, member, point)
        member.expected = expected


@inner
def _graft(run: Run, p: int, depth: int, known: float) -> None:
    """Reveal the path up to a depth, and give its last step a parent."""
    graph, last, first = run.graph, run.path[depth], run.count[p]
    level = _known(run, p, last, known)
    parent, _ = _parents(run, p, last, level, uniform(run.rng) * last.intensity)
    for d in range(1, depth + 1):
        step, member = run.path[d], run.members[p, first + d - 1]
        member.node, member.children, member.expected = step.node, 1.0, step.expected
        member.precision, member.centre_x, member.centre_y, member.reach = 0.0, 0.0, 0.0, 0.0
        for link in graph.links[graph.nodes[step.node].first_link : graph.nodes[step.node].last_link]:
            member.reach = max(member.reach, SPREAD_REACH * link.spread)
        store(graph, member, stored(graph, step))
        member.number, member.parent = run.serial[0] + d, run.serial[0] + d + 1
        if d == 1:
            _tie(run, member, run.path[0])
        if d == depth:
            member.parent = NOBODY if parent == NOBODY else run.members[p, parent].number
    run.count[p] += depth
    if last.node < graph.tops:
        run.top_count[p, last.node] += 1
    if parent != NOBODY:
        member = run.members[p, parent]
        member.children += 1
        if depth == 0:
            _tie(run, member, last)
        if run.movable[member.node]:
            _refresh(run, p, member)


@inner
def _explain(run: Run, p: int, known: float, pooled: float) -> tuple[float, float]:
    """Return the particle's intensity at the event, and the correction for how it chose the cause."""
    graph, path, depth, weight, total = run.graph, run.path, 0, 1.0, 0.0
    while weight > 0:
        step = path[depth]
        _, step.intensity = _parents(run, p, step, _known(run, p, step, known), math.inf)
        step.odds = weight * step.intensity
        total += step.odds
        depth += 1
        if step.node < graph.tops:
            break
        if depth > 1:
            weight *= extend(graph, run.state, run.revealed, step, path[depth], depth > 0, run.rng)
        else:
            weight = pooled / len(run.pool)
            path[1] = run.pool[min(count_below(run.sums, uniform(run.rng) * pooled), len(run.pool) - 1)]
    fresh = 0.0
    for step in path[1:depth]:
        fresh += step.odds
    tried = max(fresh / total, RARE_CAUSES * (fresh > 0))
    if uniform(run.rng) >= tried:
        _graft(run, p, 0, known)
        return total, path[0].odds / total / (1 - tried)
    left, chosen = uniform(run.rng) * fresh - path[1].odds, 1
    while left >= 0 and chosen < depth - 1:
        chosen += 1
        left -= path[chosen].odds
    _graft(run, p, chosen, known)
    return total, fresh / total / tried


@inner
def _resample(run: Run) -> None:
    """Systematically and in place: the particles that leave make room for copies of others."""
    size, total, spare = len(run.weight), sum_of(run.weight), 0
    position, drawn = uniform(run.rng), 0
    for p in range(size):
        position += run.weight[p] * size / total
        reached = size if p == size - 1 else min(int(position), size)
        run.copies[p], run.weight[p], drawn = reached - drawn, total / size, reached
    for p in range(size):
        for _ in range(run.copies[p] - 1):
            while run.copies[spare] > 0:
                spare += 1
            copy(run.members[p, : run.count[p]], run.members[spare])
            copy(run.top_count[p], run.top_count[spare])
            run.count[spare], run.copies[spare] = run.count[p], 1


@compiled
def observe(run: Run, events: Records, fit: Floats) -> int:
    """Take in events, until the members might run out of room. Return how many were taken.

    A row of `fit` gets the log survival before the event, the mean hazard, its intensity, and the effective
    number of particles.
    """
    graph = run.graph
    for i, event in enumerate(events):
        for size in run.count:
            if size + graph.hidden > run.members.shape[1]:
                return i
        fit[i, 0] = pass_time(run, event.time if graph.plane.timed else 1.0)
        run.path[0].node = event.node
        store(graph, run.path[0], stored(graph, event))
        pooled, hazard, mean, squares = 0.0, 0.0, 0.0, 0.0
        for j in range(len(run.pool)):
            pooled += extend(graph, run.state, run.revealed, run.path[0], run.pool[j], j >= 0, run.rng)
            run.sums[j] = pooled
        for p in range(len(run.weight)):
            intensity, correction = _explain(run, p, event.known, pooled)
            hazard, mean = hazard + run.weight[p] * run.hazard[p], mean + run.weight[p] * intensity
            run.weight[p] *= intensity * correction
        for p in range(len(run.weight)):
            run.weight[p] /= mean
            squares += run.weight[p] ** 2
        run.serial[0] += graph.hidden
        fit[i, 1], fit[i, 2], fit[i, 3] = hazard, mean, sum_of(run.weight) ** 2 / squares
        if fit[i, 3] < len(run.weight) / 2:
            _resample(run)
    return len(events)


@compiled
def fill_expected(revealed: Revealed, node: int, points: Floats, now: float, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = expected_revealed(revealed, node, (points[i, 0], points[i, 1], points[i, 2]), now)
