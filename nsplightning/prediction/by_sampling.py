"""Algorithm 2: predictions from samples of the hidden events, by MCMC or from a variational posterior."""

from typing import NamedTuple

import numpy as np

from nsplightning.inference.mcmc.orphans import adopt
from nsplightning.inference.mcmc.sweep import Chain, sweep, top_events
from nsplightning.inference.state import FLOOR, append
from nsplightning.inference.variational.upward import redraw
from nsplightning.numerics.arrays import Floats, Integers, fill, pick, sum_of
from nsplightning.numerics.jit import compiled, inner
from nsplightning.numerics.random import exponential, uniform
from nsplightning.numerics.rows import add_scaled, new_sum
from nsplightning.prediction.curve import MEAN, summarise
from nsplightning.prediction.hazards import LEADS
from nsplightning.prediction.history import slide
from nsplightning.prediction.mixture import (
    add_hidden_event,
    add_unseen,
    begin_component,
    clear,
    finish_component,
    set_unseen,
)
from nsplightning.prediction.workspace import Workspace

PAPER_BACKGROUND = 1e-10


class Plan(NamedTuple):
    samples: int
    sweeps: int  # of MCMC, for each sample; 0 draws from the variational posterior instead
    paper: bool  # a maximum-likelihood top rate and sampled next events
    history: int
    scratch: Floats  # by node


@inner
def _next_sample(chain: Chain, plan: Plan, moved: bool) -> None:
    graph, state = chain.graph, chain.state
    for i in range(plan.sweeps):
        sweep(chain, moved and i == 0, not plan.paper)
    if plan.sweeps == 0:
        redraw(graph, chain.upward, state, chain.children, moved, not plan.paper, chain.rng)
        # A Poisson process often leaves the newest events with no parent, which the model rules out.
        for node in range(len(graph.nodes) - 1, graph.tops - 1, -1):
            if not plan.paper and state.count[node] > state.settled[node]:
                adopt(graph, state, node, state.times[node, state.count[node] - 1], chain.rng)


@inner
def _fit_top_rates(chain: Chain, plan: Plan) -> None:
    """The paper's first round of samples, from which it takes each top rate's maximum-likelihood value."""
    state, tops = chain.state, chain.graph.tops
    fill(plan.scratch, 0.0)
    for s in range(plan.samples):
        _next_sample(chain, plan, s == 0)
        for top in range(tops):
            plan.scratch[top] += top_events(state, top)
    for top in range(tops):
        state.rates[top] = max(plan.scratch[top] / plan.samples / max(state.window[1], FLOOR), FLOOR)


@inner
def _fill_hazard(chain: Chain, workspace: Workspace, paper: bool) -> None:
    graph, state, table, mixture = chain.graph, chain.state, workspace.table, workspace.mixture
    begin_component(mixture)
    for top in range(graph.tops):
        shape = 0.0 if paper else graph.nodes[top].shape
        add_unseen(table, mixture, top, shape + top_events(state, top) if shape > 0 else state.rates[top])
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
def _mix_samples(chain: Chain, workspace: Workspace, plan: Plan) -> float:
    """Fill the workspace's mixture. Under the paper's procedure, return the mean of the sampled gaps."""
    graph, mean_gap = chain.graph, 0.0
    if plan.paper:
        _fit_top_rates(chain, plan)
    clear(workspace.mixture)
    for top in range(graph.tops):
        has_law = graph.nodes[top].shape > 0 and not plan.paper
        set_unseen(
            workspace.table,
            workspace.mixture,
            top,
            0.0,
            has_law * (graph.nodes[top].rate + chain.state.window[1]),
        )
    for s in range(plan.samples):
        _next_sample(chain, plan, s == 0)
        _fill_hazard(chain, workspace, plan.paper)
        if plan.paper:
            mean_gap += _draw_next_event(chain, workspace, plan) / plan.samples
        else:
            finish_component(workspace.mixture, 1 / plan.samples)
    return mean_gap


@compiled
def sample_each(
    chain: Chain,
    workspace: Workspace,
    plan: Plan,
    times: Floats,
    kinds: Integers,
    first: int,
    end: float,
    rows: Floats,
) -> None:
    """For each row, take in the event `first`, `first + 1`, ... and predict the one after it.

    With no times, predict once from the chain as it stands.
    """
    graph, state = chain.graph, chain.state
    for row in range(len(rows)):
        i = first + row
        if len(times) > 0:
            if i >= plan.history and times[i - plan.history] < times[i]:
                slide(graph, state, times[i - plan.history])
            state.window[1] = times[i]
            append(state, graph.hidden + kinds[i], times[i], 1.0)
            adopt(graph, state, graph.hidden + kinds[i], times[i], chain.rng)
        sampled_gap = _mix_samples(chain, workspace, plan)
        limit = np.inf if plan.paper else end - state.window[1]
        summarise(workspace.mixture, workspace.curve, limit, 0.0, workspace.asked, rows[row])
        if plan.paper:
            rows[row, MEAN] = sampled_gap
