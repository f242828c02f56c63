"""One step of the filter. Given a particle's revealed events (v, z), the intensity of type k is exactly

    background + predictable + Σ weight · hazard[v, k](t − z) + Σ over top nodes of μ · incidence[top, k](t),

where μ is the top rate that the revealed top events lead one to expect. The predictable part is the same for
all particles, so its integral is left to the caller.
"""

import math

import numpy as np

from nsplightning.inference.filtering.particles import Filter, effective_size, prune_and_merge, resample
from nsplightning.inference.filtering.reveal import reveal_below, reveal_top
from nsplightning.inference.filtering.tables import NONE, Tables, exposure_at, incidence_at
from nsplightning.inference.hidden.conjugate import clock_between, expected_rate, posterior_shape
from nsplightning.numerics.agegrid import between, locate
from nsplightning.numerics.arrays import Floats, Integers, Records, fill
from nsplightning.numerics.elementary import exp
from nsplightning.numerics.jit import compiled, inline, inner
from nsplightning.numerics.random import uniform

RESAMPLE_BELOW = 0.5
"""Resample when the effective number of particles falls below this share."""


@inline
def top_rate(run: Filter, p: int, top: int) -> float:
    return expected_rate(run.graph.nodes[top], run.particles.top_count[p, top], run.exposure[top])


@inline
def _age(tables: Tables, entries: Records, gap: float, kind: int) -> tuple[float, float]:
    """Age the entries. Return their integrated intensity over the gap, and their intensity of that type."""
    grid = tables.grid
    node_compensator = tables.node_compensator
    hazard = tables.hazard
    channel_of = tables.channel_of
    integral, intensity = 0.0, 0.0
    for entry in entries:
        entry.age += gap
        cell, fraction = locate(grid, entry.age)
        compensator = between(node_compensator[entry.node], cell, fraction)
        integral += entry.weight * (compensator - entry.compensator)
        entry.compensator = compensator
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
        elapsed = clock_between(law, run.exposure[top], exposure - run.exposure[top])
        for p in range(len(run.log_survival)):
            run.log_survival[p] -= posterior_shape(law, run.particles.top_count[p, top]) * elapsed
        channel = tables.channel_of[top, kind]
        run.exposure[top] = exposure
        run.fresh[top] = 0.0 if channel == NONE else incidence_at(tables, channel, time)


@inner
def pass_time(run: Filter, time: float, kind: int, predictable: float) -> float:
    """Condition on no event until `time`, and return its log chance. Fill `run.intensity` for a type."""
    graph, particles = run.graph, run.particles
    gap = time - particles.clock[0]
    particles.clock[0] = time
    fill(run.log_survival, 0.0)
    _pass_time_for_tops(run, time, kind)
    best = -np.inf
    for p in range(len(particles.count)):
        integral, intensity = _age(run.tables, particles.revealed[p, : particles.count[p]], gap, kind)
        for top in range(graph.tops):
            intensity += top_rate(run, p, top) * run.fresh[top]
        run.intensity[p] = max(intensity + graph.nodes[graph.hidden + kind].rate + predictable, 1e-300)
        run.log_survival[p] -= integral
        best = max(best, run.log_survival[p]) if particles.weight[p] > 0 else best
    for p in range(len(particles.count)):
        run.log_survival[p] = exp(min(run.log_survival[p] - best, 0.0))
    log_survival = best + _reweigh(particles.weight, run.log_survival)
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
def _fresh_share(run: Filter, p: int, top: int) -> float:
    return top_rate(run, p, top) * run.fresh[top] / run.intensity[p]


@inline
def _pick_cause(run: Filter, p: int, known: float) -> int:
    """A term of the intensity by its odds: a top node, `tops` plus an entry, or NONE for the known rate."""
    entries, left = run.particles.revealed[p], uniform(run.rng) * run.intensity[p] - known
    if left < 0:
        return NONE
    for top in range(run.graph.tops):
        left -= top_rate(run, p, top) * run.fresh[top]
        if left < 0:
            return top
    for i in range(run.particles.count[p] - 1, -1, -1):
        left -= entries[i].hazard
        if left < 0:
            return run.graph.tops + i
    return NONE


@inner
def _favour_rare_tops(run: Filter, p: int, cause: int) -> int:
    """Sometimes take an unlikely top node for the cause instead, and correct the particle's weight."""
    extra, drawn, kept = run.graph.rare_share, uniform(run.rng), 1.0
    for top in range(run.graph.tops):
        if 0 < _fresh_share(run, p, top) < extra:
            cause = top if kept - extra < drawn <= kept else cause
            kept -= extra
    share = _fresh_share(run, p, cause) if 0 <= cause < run.graph.tops else 1.0
    run.particles.weight[p] /= kept + (extra / share if share < extra else 0.0)
    return cause


@inline
def sample_parent(run: Filter, p: int, kind: int, predictable: float) -> int:
    """Draw which term of the intensity produced the event, and reveal the path down to it.

    The path's hidden events follow the particle's entries. Return how many there are of both.
    """
    graph, particles, channel_of = run.graph, run.particles, run.tables.channel_of
    entries, count = particles.revealed[p], particles.count[p]
    cause = _pick_cause(run, p, graph.nodes[graph.hidden + kind].rate + predictable)
    if graph.rare_share > 0:
        cause = _favour_rare_tops(run, p, cause)
    if cause == NONE:
        return count
    if cause < graph.tops:
        particles.top_count[p, cause] += 1
        return reveal_top(run, channel_of[cause, kind], particles.clock[0], entries, count)
    entry = entries[cause - graph.tops]
    entry.weight += graph.nodes[entry.node].productivity > 0
    return reveal_below(run, channel_of[entry.node, kind], entry.age, entries, count)


@inner
def weigh(run: Filter, time: float, kind: int, predictable: float) -> tuple[float, float]:
    """Weigh the particles by an event. Return its log-likelihood, and the effective number of particles."""
    weight = run.particles.weight
    log_likelihood = pass_time(run, time, kind, predictable) + _reweigh(weight, run.intensity)
    effective = effective_size(weight)
    for p in range(len(weight)):
        run.source[p] = p
    if effective < RESAMPLE_BELOW * len(weight):
        resample(run)
    return log_likelihood, effective


@inner
def observe(run: Filter, time: float, kind: int, predictable: float) -> tuple[float, float]:
    """Take in one event, and return what `weigh` does."""
    log_likelihood, effective = weigh(run, time, kind, predictable)
    for p in range(len(run.particles.weight)):
        prune_and_merge(run.graph, run.tables, run.particles, p, sample_parent(run, p, kind, predictable))
    if run.graph.rare_share > 0:
        fill(run.log_survival, 1.0)
        log_likelihood += _reweigh(run.particles.weight, run.log_survival)
    return log_likelihood, effective


@compiled
def observe_all(run: Filter, times: Floats, kinds: Integers, predictable: Floats, fit: Floats) -> None:
    """`fit` gets a row for each event, of what `weigh` returns."""
    for i in range(len(times)):
        fit[i, 0], fit[i, 1] = observe(run, times[i], kinds[i], predictable[i])


@compiled
def wait_until(run: Filter, time: float, kind: int) -> float:
    return pass_time(run, time, kind, 0.0)
