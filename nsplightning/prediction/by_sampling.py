"""Algorithm 2: predictions from samples of the hidden events, by MCMC or from a variational posterior."""

from typing import NamedTuple

import numpy as np

from nsplightning.inference.hidden.conjugate import posterior_rate, posterior_shape
from nsplightning.inference.hidden.state import FLOOR, append
from nsplightning.inference.mcmc.chain import move_forest, redraw_factors_of_all
from nsplightning.inference.mcmc.forest import Forest
from nsplightning.inference.mcmc.orphans import adopt
from nsplightning.inference.mcmc.sweep import Chain, sweep, top_events
from nsplightning.inference.predictable.in_time import NOTHING_AHEAD, Ahead
from nsplightning.inference.variational.upward import redraw
from nsplightning.numerics.arrays import Floats, fill, pick, sum_of
from nsplightning.numerics.jit import compiled, inner
from nsplightning.numerics.random import exponential, uniform
from nsplightning.numerics.references import by_reference
from nsplightning.numerics.rows import add_scaled, new_sum
from nsplightning.prediction.hazards import LEADS
from nsplightning.prediction.history import Window, slide
from nsplightning.prediction.mixture import (
    add_hidden_event,
    add_unseen,
    begin_component,
    clear,
    finish_component,
    set_unseen,
)
from nsplightning.prediction.summary import MEAN, summarise
from nsplightning.prediction.workspace import Chunk, Workspace, finish_law

PAPER_BACKGROUND = 1e-10


@by_reference
class Plan(NamedTuple):
    samples: int
    sweeps: int  # of MCMC, for each sample; 0 draws from the variational posterior instead
    forest_every: int  # In one of so many samples, those are the forest's, and then one more; 0 for never.
    paper: bool  # a maximum-likelihood top rate and sampled next events
    has_factors: bool
    window: Window
    scratch: Floats  # by node

    def fineness(self, usual: int) -> int:
        return 0 if self.paper else usual


@inner
def _next_sample(chain: Chain, forest: Forest, plan: Plan, number: int) -> None:
    """The first sample of a prediction has the `number` 0."""
    graph, state, moved, exchanges = chain.graph, chain.state, number == 0, plan.sweeps
    if plan.forest_every > 0 and (number + 1) % plan.forest_every == 0:
        move_forest(graph, state, forest, plan.sweeps, chain.tally, chain.rng)
        exchanges = 1
    for i in range(exchanges):
        sweep(chain, moved=moved and i == 0, draws_rates=not plan.paper)
    if plan.sweeps == 0:
        redraw(graph, chain.upward, state, chain.children, moved, not plan.paper, chain.rng)
        # A Poisson process often leaves the newest events with no parent, which the model rules out.
        for node in range(len(graph.nodes) - 1, graph.tops - 1, -1):
            if not plan.paper and state.count[node] > state.settled[node]:
                adopt(graph, state, node, state.count[node] - 1, plan.scratch, chain.rng)
        if plan.has_factors:
            redraw_factors_of_all(chain)


@inner
def _fit_top_rates(chain: Chain, forest: Forest, plan: Plan) -> None:
    """The paper's first round of samples, from which it takes each top rate's maximum-likelihood value."""
    state, tops = chain.state, chain.graph.tops
    fill(plan.scratch, 0.0)
    for s in range(plan.samples):
        _next_sample(chain, forest, plan, s)
        for top in range(tops):
            plan.scratch[top] += top_events(state, top)
    for top in range(tops):
        state.rates[top] = max(plan.scratch[top] / plan.samples / max(state.window[1], FLOOR), FLOOR)


@inner
def _fill_hazard(chain: Chain, workspace: Workspace, paper: bool) -> None:
    graph, state, table, mixture = chain.graph, chain.state, workspace.table, workspace.mixture
    begin_component(mixture)
    for top in range(graph.tops):
        factor = state.rates[top] if paper else posterior_shape(graph.nodes[top], top_events(state, top))
        add_unseen(table, mixture, top, factor)
    for node in range(graph.hidden):
        for channel in range(table.first_channel[node], table.first_channel[node + 1]):
            total = new_sum()
            for i in range(state.count[node]):
                age = state.window[1] - state.times[node, i]
                add_hidden_event(table, total, channel, age, state.weights[node, i])
            add_scaled(mixture.hazard[table.kinds[channel]], np.float32(1), total)


@inner
def _draw_next_event(chain: Chain, workspace: Workspace, plan: Plan) -> float:
    """Draw one next event from the present component, count it in the mixture, and return its gap."""
    mixture, lead_times, level = workspace.mixture, workspace.table.lead_times, exponential(chain.rng)
    odds, q = plan.scratch[: len(mixture.mass)], 0
    while q < LEADS - 1 and sum_of(mixture.hazard[:, q]) < level:
        level -= sum_of(mixture.hazard[:, q])
        mixture.survival[q] += 1 / plan.samples
        q += 1
    start = lead_times[q - 1] if q > 0 else 0.0
    for kind in range(len(odds)):
        odds[kind] = mixture.hazard[kind, q] / (lead_times[q] - start) + PAPER_BACKGROUND
    mixture.mass[pick(odds, uniform(chain.rng)), q] += 1 / plan.samples
    return start + level / sum_of(odds)


@inner
def _begin_mixture(chain: Chain, workspace: Workspace, ahead: Ahead, row: int, paper: bool) -> None:
    clear(workspace.mixture, ahead.excited, row)
    for top in range(chain.graph.tops):
        gamma_rate = 0.0 if paper else posterior_rate(chain.graph.nodes[top], chain.state.window[1])
        set_unseen(workspace.table, workspace.mixture, top, 0.0, gamma_rate)


@inner
def _mix_samples(
    chain: Chain, forest: Forest, workspace: Workspace, plan: Plan, ahead: Ahead, row: int
) -> float:
    """Fill the workspace's mixture. Under the paper's procedure, return the mean of the sampled gaps."""
    mixture, mean_gap = workspace.mixture, 0.0
    if plan.paper:
        _fit_top_rates(chain, forest, plan)
    _begin_mixture(chain, workspace, ahead, row, plan.paper)
    for s in range(plan.samples):
        _next_sample(chain, forest, plan, s)
        _fill_hazard(chain, workspace, plan.paper)
        if plan.paper:
            mean_gap += _draw_next_event(chain, workspace, plan) / plan.samples
        else:
            finish_component(mixture, 1 / plan.samples)
    return mean_gap


@inner
def _take_in(chain: Chain, plan: Plan, chunk: Chunk, i: int) -> None:
    graph, state, times = chain.graph, chain.state, chunk.times
    slide(graph, state, times, i, plan.window)
    state.window[1], node = times[i], graph.hidden + chunk.kinds[i]
    append(state, node, times[i], 1.0)
    state.predictable[node, state.count[node] - 1] = chunk.rates[i]
    adopt(graph, state, node, state.count[node] - 1, plan.scratch, chain.rng)


@compiled
def sample_each(
    chain: Chain, forest: Forest, workspace: Workspace, plan: Plan, chunk: Chunk, first: int, taken: int
) -> int:
    """From the row `first` on, take in each row's event, unless it is before `taken`, and predict the next.

    Return the row at which the lead times proved too short, or else the number of rows.
    """
    for row in range(first, len(chunk.rows)):
        if row >= taken:
            _take_in(chain, plan, chunk, chunk.offset + row)
        sampled_gap = _mix_samples(chain, forest, workspace, plan, chunk.ahead, row)
        limit = np.inf if plan.paper else chunk.end - chain.state.window[1]
        if not (finish_law(workspace, chunk.ahead, row, limit) or plan.paper):
            return row
        summarise(workspace.mixture, workspace.curve, limit, 0.0, workspace.asked, chunk.rows[row])
        if plan.paper:
            chunk.rows[row, MEAN] = sampled_gap
    return len(chunk.rows)


def for_procedure(ahead: Ahead, plan: Plan) -> Ahead:
    """The paper's procedure draws next events from the coarse hazards, so those must hold the terms too."""
    if not (plan.paper and len(ahead.terms)):
        return ahead
    terms = ahead.terms[ahead.term_rows]
    return NOTHING_AHEAD._replace(excited=terms + (ahead.excited if len(ahead.excited) else 0))
