"""One step of the filter. Given a particle's revealed events (v, z), the intensity of type k is exactly

    background + Σ hazard[v, k](t − z) + Σ over top nodes of μ · first[top, k](t),

where a Gamma(a, b) law makes μ = (a + revealed top events) / (b + exposure(t)).
"""

import math

import numpy as np

from nsplightning.inference.filtering.particles import Filter, effective_size, resample, tidy
from nsplightning.inference.filtering.reveal import reveal_below, reveal_top
from nsplightning.inference.filtering.tables import NONE, Tables, exposure_at
from nsplightning.numerics.agegrid import between, locate, look_up
from nsplightning.numerics.arrays import Floats, Integers, Records, fill
from nsplightning.numerics.elementary import exp
from nsplightning.numerics.jit import compiled, inline, inner
from nsplightning.numerics.random import uniform

RESAMPLE_BELOW = 0.5
"""Resample when the effective number of particles falls below this share."""


@inline
def top_rate(run: Filter, p: int, top: int) -> float:
    law = run.graph.nodes[top]
    if law.shape == 0:
        return law.rate
    return (law.shape + run.particles.top_count[p, top]) / (law.rate + run.exposure[top])


@inline
def _age(tables: Tables, entries: Records, gap: float, kind: int) -> tuple[float, float]:
    """Age the entries. Return their integrated intensity over the gap, and their intensity of that type."""
    grid, node_spent, hazard, channel_of = tables.grid, tables.node_spent, tables.hazard, tables.channel_of
    integral, intensity = 0.0, 0.0
    for entry in entries:
        entry.age += gap
        cell, fraction = locate(grid, entry.age)
        spent = between(node_spent[entry.node], cell, fraction)
        integral += entry.weight * (spent - entry.spent)
        entry.spent = spent
        channel = channel_of[entry.node, kind]
        entry.hazard = 0.0 if channel == NONE else entry.weight * between(hazard[channel], cell, fraction)
        intensity += entry.hazard
    return integral, intensity


@inner
def _pass_time_for_tops(run: Filter, time: float, kind: int) -> None:
    tables = run.tables
    for top in range(run.graph.tops):
        exposure, law = 0.0, run.graph.nodes[top]
        for channel in tables.channel_of[top]:
            exposure += 0.0 if channel == NONE else exposure_at(tables, channel, time)
        added = exposure - run.exposure[top]
        growth = math.log1p(added / (law.rate + run.exposure[top]))
        for p in range(len(run.log_gain)):
            shape = law.shape + run.particles.top_count[p, top]
            run.log_gain[p] -= law.rate * added if law.shape == 0 else shape * growth
        channel = tables.channel_of[top, kind]
        run.exposure[top] = exposure
        run.fresh[top] = 0.0 if channel == NONE else look_up(tables.grid, tables.first[channel], time)


@inner
def pass_time(run: Filter, time: float, kind: int) -> float:
    """Condition on no event until `time`, and return its log chance. Fill `run.intensity` for a type."""
    graph, particles = run.graph, run.particles
    gap = time - particles.clock[0]
    particles.clock[0] = time
    fill(run.log_gain, 0.0)
    _pass_time_for_tops(run, time, kind)
    best = -np.inf
    for p in range(len(particles.count)):
        integral, intensity = _age(run.tables, particles.revealed[p, : particles.count[p]], gap, kind)
        for top in range(graph.tops):
            intensity += top_rate(run, p, top) * run.fresh[top]
        run.intensity[p] = max(intensity + graph.nodes[graph.hidden + kind].rate, 1e-300)
        run.log_gain[p] -= integral
        best = max(best, run.log_gain[p]) if particles.weight[p] > 0 else best
    for p in range(len(particles.count)):
        run.log_gain[p] = exp(min(run.log_gain[p] - best, 0.0))
    log_survival = best + _reweigh(particles.weight, run.log_gain)
    for node in range(graph.hidden, len(graph.nodes)):
        log_survival -= graph.nodes[node].rate * gap
    return log_survival


@inner
def _reweigh(weight: Floats, factor: Floats) -> float:
    total = 0.0
    for p in range(len(weight)):
        weight[p] *= factor[p]
        total += weight[p]
    for p in range(len(weight)):
        weight[p] /= total
    return math.log(total)


@inline
def explain(run: Filter, p: int, kind: int) -> int:
    """Draw which term of the intensity produced the event, and reveal the path down to it.

    The path's hidden events follow the particle's entries. Return how many there are of both.
    """
    graph, particles, channel_of = run.graph, run.particles, run.tables.channel_of
    entries, count = particles.revealed[p], particles.count[p]
    left = uniform(run.rng) * run.intensity[p] - graph.nodes[graph.hidden + kind].rate
    if left < 0:
        return count
    for top in range(graph.tops):
        left -= top_rate(run, p, top) * run.fresh[top]
        if left < 0:
            particles.top_count[p, top] += 1
            return reveal_top(run, channel_of[top, kind], particles.clock[0], entries, count)
    for i in range(count - 1, -1, -1):
        left -= entries[i].hazard
        if left < 0:
            return reveal_below(run, channel_of[entries[i].node, kind], entries[i].age, entries, count)
    return count


@inner
def weigh(run: Filter, time: float, kind: int) -> tuple[float, float]:
    """Weigh the particles by an event. Return its log-likelihood, and the effective number of particles."""
    weight = run.particles.weight
    log_likelihood = pass_time(run, time, kind) + _reweigh(weight, run.intensity)
    effective = effective_size(weight)
    for p in range(len(weight)):
        run.source[p] = p
    if effective < RESAMPLE_BELOW * len(weight):
        resample(run)
    return log_likelihood, effective


@inner
def observe(run: Filter, time: float, kind: int) -> tuple[float, float]:
    """Take in one event, and return what `weigh` does."""
    fit = weigh(run, time, kind)
    for p in range(len(run.particles.weight)):
        tidy(run.graph, run.tables, run.particles, p, explain(run, p, kind))
    return fit


@compiled
def observe_all(
    run: Filter, times: Floats, kinds: Integers, log_likelihood: Floats, effective: Floats
) -> None:
    for i in range(len(times)):
        log_likelihood[i], effective[i] = observe(run, times[i], kinds[i])


@compiled
def wait_until(run: Filter, time: float) -> float:
    return pass_time(run, time, 0)


@compiled
def intensity_now(run: Filter, kind: int) -> float:
    """The mean over the particles of a type's intensity. It leaves the state exactly as it is."""
    graph, tables, particles = run.graph, run.tables, run.particles
    total = graph.nodes[graph.hidden + kind].rate
    for p in range(len(particles.weight)):
        for top in range(graph.tops):
            channel = tables.channel_of[top, kind]
            if channel != NONE:
                fresh = look_up(tables.grid, tables.first[channel], particles.clock[0])
                total += particles.weight[p] * top_rate(run, p, top) * fresh
        for entry in particles.revealed[p, : particles.count[p]]:
            channel = tables.channel_of[entry.node, kind]
            if channel != NONE:
                hazard = look_up(tables.grid, tables.hazard[channel], entry.age)
                total += particles.weight[p] * entry.weight * hazard
    return total
