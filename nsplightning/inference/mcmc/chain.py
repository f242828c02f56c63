"""Creating and running chains from Python."""

from typing import Literal, Protocol, get_args

import numpy as np

from nsplightning.errors import InputError
from nsplightning.events import EventSequence
from nsplightning.inference.filtering.path import draw_path
from nsplightning.inference.graph import Graph, encode, graph_of
from nsplightning.inference.mcmc.moves import Cache
from nsplightning.inference.mcmc.orphans import adopt_all
from nsplightning.inference.mcmc.sweep import Chain, sweep
from nsplightning.inference.state import Sample, State
from nsplightning.inference.variational.upward import Children, Upward, mirror, redraw
from nsplightning.model import DNSP
from nsplightning.numerics.jit import compiled
from nsplightning.numerics.random import RngState, new_rng

Schedule = Literal["scan", "paper"]
SAMPLERS = ("mcmc", "unsp", "usap")
START_PARTICLES = 64


class Variational(Protocol):
    """A UNSP or a USAP, as the samplers see it."""

    method: str

    def upward(self, model: DNSP) -> Upward: ...


def upward_for(model: DNSP, method: str, variational: Variational | None) -> Upward:
    """What `method` draws from: the posterior itself, or the MCMC's proposal."""
    if method != "mcmc" and getattr(variational, "method", None) != method:
        raise InputError(
            f"method={method!r} needs a trained {method.upper()}. Pass it as variational=, "
            "from NSPModule.load_from_checkpoint or from fit_variational."
        )
    return mirror(graph_of(model)) if variational is None else variational.upward(model)


def first_sample(model: DNSP, events: EventSequence, method: str, rng: RngState) -> Sample:
    """Where a method starts: MCMC at a path of the filter, and the others with no hidden events.

    A flip adds or removes a parent of p children about once in exp(p) tries. So a chain has to start with
    about the right number of large clusters.
    """
    observed = Sample.of_observed(graph_of(model), *encode(model, events), events.duration)
    if method != "mcmc":
        return observed
    return draw_path(model, observed, START_PARTICLES, new_rng(int(rng[0]), "start"))


def new_chain(
    graph: Graph, upward: Upward, sample: Sample, rng: RngState, capacity: int, schedule: Schedule = "scan"
) -> Chain:
    if schedule not in get_args(Schedule):
        raise InputError(f"The schedule {schedule!r} is unknown. Use 'scan' or 'paper'.")
    state, children = State.holding(graph, sample, capacity), Children.empty(graph, upward, capacity)
    cache, tally = Cache.empty(graph, capacity), np.zeros((2, 2), int)
    return Chain(graph, upward, state, children, cache, rng, tally, schedule == "paper")


@compiled
def advance(chain: Chain, sweeps: int, cold: bool) -> None:
    """Run some sweeps. A `cold` chain first gives every event a cause."""
    if cold:
        adopt_all(chain.graph, chain.state, chain.rng)
    for i in range(sweeps):
        sweep(chain, i == 0, sweeps > 0)


@compiled
def draw_variational(chain: Chain, moved: bool, even: bool) -> None:
    redraw(chain.graph, chain.upward, chain.state, chain.children, moved, even, chain.rng)
