"""Creating and running chains from Python."""

from typing import Literal, Protocol, get_args

import numpy as np

from nsplightning.errors import InputError
from nsplightning.events import Region
from nsplightning.inference.hidden.graph import Graph
from nsplightning.inference.hidden.revealed import revealed_of
from nsplightning.inference.hidden.state import Sample, State
from nsplightning.inference.mcmc.factors import redraw_factors
from nsplightning.inference.mcmc.forest import Forest, plant, restore_barren
from nsplightning.inference.mcmc.moves import Cache, cache_children
from nsplightning.inference.mcmc.orphans import adopt_all
from nsplightning.inference.mcmc.regraft import regraft_all
from nsplightning.inference.mcmc.shift import shift_all
from nsplightning.inference.mcmc.split import split_and_merge
from nsplightning.inference.mcmc.sweep import MOVES, Chain, sweep
from nsplightning.inference.variational.children import Children
from nsplightning.inference.variational.upward import Upward, mirror, redraw
from nsplightning.model import DNSP
from nsplightning.numerics.arrays import Integers
from nsplightning.numerics.jit import compiled, inner
from nsplightning.numerics.random import RngState

Schedule = Literal["scan", "paper"]
SAMPLERS = ("mcmc", "unsp", "usap")
FACTOR_ROUNDS = 2
REGRAFT, SHIFT, SPLIT = map(MOVES.index, ("regraft", "shift", "split"))
VIRTUAL_EVERY = 16
NO_USAP = "USAP attends to events in time order, and has no kernels in space."


class Variational(Protocol):
    """A UNSP or a USAP, as the samplers see it."""

    method: str

    def upward(self, model: DNSP) -> Upward: ...


def require_usap_fits(model: DNSP) -> None:
    if model.spatial:
        raise InputError(f"{NO_USAP} Use 'unsp' or 'mcmc'.")


def upward_for(model: DNSP, method: str, variational: Variational | None) -> Upward:
    """What `method` draws from: the posterior itself, or the MCMC's proposal."""
    if "usap" in (method, getattr(variational, "method", None)):
        require_usap_fits(model)
    if method != "mcmc" and getattr(variational, "method", None) != method:
        raise InputError(
            f"method={method!r} needs a trained {method.upper()}. Pass it as variational=, "
            "from NSPModule.load_from_checkpoint or from fit_variational."
        )
    return mirror(model) if variational is None else variational.upward(model)


def new_chain(
    graph: Graph, upward: Upward, sample: Sample, rng: RngState, capacity: int, schedule: Schedule = "scan"
) -> Chain:
    if schedule not in get_args(Schedule):
        raise InputError(f"The schedule {schedule!r} is unknown. Use 'scan' or 'paper'.")
    state, children = State.holding(graph, sample, capacity), Children.empty(graph, upward.network, capacity)
    cache, tally = Cache.empty(graph, capacity), np.zeros((len(MOVES), 2), int)
    return Chain(graph, upward, state, children, cache, rng, tally, schedule == "paper")


def new_forest(model: DNSP, chain: Chain, region: Region | None = None) -> Forest:
    revealed = revealed_of(model, region if model.spatial else None, bool(chain.graph.nodes["shape"].any()))
    return Forest.empty(chain.graph, revealed, chain.state.times.shape[1])


def advance(chain: Chain, forest: Forest, sweeps: int, cold: bool, *, exchanges: bool = True) -> None:
    """Run some sweeps. A `cold` chain first gives every event a cause.

    Under the paper's schedule, a sweep exchanges virtual events. Otherwise it moves the forest, and every
    few sweeps, the last among them, `exchanges` virtual events as well.
    """
    graph, state = chain.graph, chain.state
    if not graph.hidden:
        return
    if cold:
        adopt_all(graph, state, chain.cache.log_odds, chain.rng)
    if chain.paper_schedule:
        return _exchange(chain, sweeps)
    for done in range(0, sweeps, VIRTUAL_EVERY):
        _move_forest(graph, state, forest, min(sweeps - done, VIRTUAL_EVERY), chain.tally, chain.rng)
        if exchanges:
            _exchange(chain, 1)


@inner
def move_forest(
    graph: Graph, state: State, forest: Forest, passes: int, tally: Integers, rng: RngState
) -> None:
    """Turn the open window's sample into a forest, move that, and turn it back."""
    plant(graph, state, forest, rng)
    for _ in range(passes):
        regraft_all(graph, state, forest, tally[REGRAFT], rng)
        split_and_merge(graph, state, forest, tally[SPLIT:], rng)
        shift_all(graph, state, forest, tally[SHIFT], rng)
    restore_barren(graph, state, forest.revealed, rng)


@compiled
def _move_forest(
    graph: Graph, state: State, forest: Forest, passes: int, tally: Integers, rng: RngState
) -> None:
    move_forest(graph, state, forest, passes, tally, rng)


@compiled
def _exchange(chain: Chain, sweeps: int) -> None:
    for i in range(sweeps):
        sweep(chain, moved=i == 0, draws_rates=sweeps > 0)


@inner
def redraw_factors_of_all(chain: Chain) -> None:
    """A variational posterior gives times alone. Their factors then come from the model, starting at 1."""
    for node in range(chain.graph.hidden):
        for _ in range(FACTOR_ROUNDS if chain.graph.nodes[node].productivity > 0 else 0):
            cache_children(chain.graph, chain.state, node, chain.cache)
            redraw_factors(chain.graph, chain.state, node, chain.cache, chain.rng)


@compiled
def draw_variational(chain: Chain, moved: bool, even: bool) -> None:
    redraw(chain.graph, chain.upward, chain.state, chain.children, moved, even, chain.rng)
    if chain.upward.is_informed:
        redraw_factors_of_all(chain)
