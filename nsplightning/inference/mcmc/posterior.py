"""Samples of the hidden events behind a sequence."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nsplightning.errors import OBJECT_BYTES, InputError, require_choice, require_count, require_memory
from nsplightning.events import EventSequence, Region, require_sequence
from nsplightning.events.units import When
from nsplightning.events.weighted_region import WeightedRegion
from nsplightning.inference.encoding import encode, with_lead_in
from nsplightning.inference.hidden.graph import graph_of
from nsplightning.inference.hidden.state import Sample, with_room
from nsplightning.inference.mcmc.chain import (
    SAMPLERS,
    VIRTUAL_EVERY,
    Schedule,
    Variational,
    advance,
    draw_variational,
    new_chain,
    new_forest,
    upward_for,
)
from nsplightning.inference.mcmc.starts import first_sample
from nsplightning.inference.mcmc.sweep import MOVES
from nsplightning.model import DNSP
from nsplightning.model.plane import domain_of
from nsplightning.numerics.parallel import thread_map
from nsplightning.numerics.progress import progress_bar
from nsplightning.numerics.random import new_rng

BURN_IN = 200
THIN = 4
FRINGE = 2.5  # in spreads


class Posterior:
    """Samples of the hidden events, chain after chain. Made by `sample_posterior`.

    Attributes:
        chains: How many independent chains of equal length the samples come from.
        acceptance: The share of each kind of move that MCMC accepted; empty for other methods.
        samples: The samples in their internal layout. Read them through the methods.
        start: When the hidden layers begin: at the window's start, or at that of its lead-in.
    """

    def __init__(
        self,
        model: DNSP,
        events: EventSequence,
        samples: list[Sample],
        chains: int,
        acceptance: dict[str, float],
    ) -> None:
        self.model, self.events, self.chains, self.acceptance = model, events, chains, acceptance
        self.samples, self.start = samples, with_lead_in(model, events).start

    def __len__(self) -> int:
        return len(self.samples)

    def _index(self, node: str) -> int:
        require_choice("hidden node", node, self.model.hidden)
        return self.model.hidden.index(node)

    def times(self, node: str) -> list[NDArray[np.float64]]:
        """The node's event times in each sample."""
        index = self._index(node)
        if not self.events.timed:
            raise InputError("A pattern's hidden events have no times. Ask for their locations.")
        return [sample.row(index) + self.start for sample in self.samples]

    def locations(self, node: str) -> list[NDArray[np.float64]]:
        """A row of x and y for each of the node's events in each sample. Some lie outside the region."""
        index = self._index(node)
        if not self.model.spatial:
            raise InputError("The model has no spreads, so its hidden events have no places. Ask for times.")
        return [s.places[:, s.offsets[index] : s.offsets[index + 1]].T for s in self.samples]  # type: ignore[index]

    def _on_clock(self, times: When) -> NDArray[np.float64]:
        return self.events.on_clock(times, self.model.time_unit)

    def _in_period(self, node: str, start: float | None, end: float | None) -> list[NDArray[np.bool_]]:
        if not self.events.timed and start is None and end is None:
            return [np.ones(len(places), bool) for places in self.locations(node)]
        opens = self.events.start if self.start < self.events.start else -np.inf
        low, high = opens if start is None else start, np.inf if end is None else end
        if start is not None and not low <= high:
            raise InputError(f"The interval ({start}, {end}] runs backwards. Pass a start before the end.")
        return [(times > low) & (times <= high) for times in self.times(node)]

    def counts(
        self, node: str, start: When = None, end: When = None, *, region: Region | None = None
    ) -> NDArray[np.int64]:
        """The node's number of events in (start, end] and in a region, in each sample.

        The defaults are the events' own window and region. Far from that region nothing is sampled, and
        counts there are Poisson at the model's mean rate.
        """
        if isinstance(start, Region):
            raise InputError("A region is passed by name. Write counts(node, region=...).")
        start, end = (None if time is None else float(self._on_clock(time)) for time in (start, end))
        chosen, seen = self._in_period(node, start, end), self.events.region
        if region is None and not self.model.spatial:
            return np.array([np.count_nonzero(own) for own in chosen])
        places, region = self.locations(node), seen if region is None else region
        if not isinstance(region, Region) or seen is None:
            raise InputError(f"The region is {region!r}. Build it with Region.box or Region.polygon.")
        sampled = _sampled_box(self.model, seen, node)
        rows = [own[kept] for own, kept in zip(places, chosen, strict=True)]
        pooled, owner = np.concatenate(rows), np.repeat(np.arange(len(self)), list(map(len, rows)))
        counts = np.bincount(owner[region.contains(pooled) & sampled.contains(pooled)], minlength=len(self))
        asked = [-np.inf if start is None else start, np.inf if end is None else end]
        period = np.clip(asked, self.events.start, self.events.end)
        outside, density = region.shape.difference(sampled.shape), self.model.density_of("causes")
        beyond = WeightedRegion(Region(outside), density).area * np.diff(period)[0] if outside.area else 0.0
        return counts + np.random.default_rng(0).poisson(beyond * self.model.steady_rates()[node], len(self))

    def intensity(self, node: str, bins: ArrayLike, y_bins: ArrayLike | None = None) -> NDArray[np.float64]:
        """The node's mean number of events per unit of time, between each two of the edges `bins`.

        With `y_bins`, the `bins` are those of x, and the result is a map by x and y: the mean number per unit
        of area, over the whole window. Without them, only events in the region count.
        """
        edges = self._on_clock(bins)
        if y_bins is None:
            times, region = np.concatenate(self.times(node)), self.events.region
            if self.model.spatial and region is not None:
                times = times[region.contains(np.concatenate(self.locations(node)))]
            return np.histogram(times, edges)[0] / (len(self) * np.diff(edges))
        places = np.concatenate(self.locations(node))[np.concatenate(self._in_period(node, None, None))]
        heights = np.asarray(y_bins, dtype=np.float64)
        counts = np.histogram2d(places[:, 0], places[:, 1], [edges, heights])[0]
        return counts / (len(self) * np.outer(np.diff(edges), np.diff(heights)))


def _sampled_box(model: DNSP, region: Region, node: str) -> Region:
    """Where samples hold all of a node's events. Nearer the domain's edge, some ancestors are cut off."""
    spreads = dict.fromkeys(model.hidden, 0.0)
    for edge in (edge for edge in model.edges_downward() if edge.child in spreads):
        widest = max(spread for _, spread in edge.mixture)
        spreads[edge.child] = max(spreads[edge.child], math.hypot(widest, spreads[edge.parent]))
    return domain_of(model, region).padded(-FRINGE * spreads[node])


def acceptance_rates(tallies: list[NDArray[np.int64]]) -> dict[str, float]:
    tally = sum(tallies, np.zeros((len(MOVES), 2), int))
    return {move: float(took / max(tried, 1)) for move, (tried, took) in zip(MOVES, tally, strict=True)}


def sample_posterior(
    model: DNSP,
    events: EventSequence,
    num_samples: int = 1000,
    seed: int = 0,
    *,
    method: str = "mcmc",
    variational: Variational | None = None,
    chains: int = 1,
    burn_in: int = BURN_IN,
    thin: int = THIN,
    schedule: Schedule = "scan",
    start_apart: bool = True,
) -> Posterior:
    """Sample the hidden events, given the observed ones.

    Args:
        method: "mcmc", which is exact in the limit, or the approximations "unsp" and "usap".
        variational: A trained UNSP or USAP. MCMC uses it as its proposal, and needs none.
        chains: Independent chains, in parallel and from different starts. They
            share `num_samples`, rounded up.
        burn_in: Sweeps before a chain's first sample.
        thin: Sweeps from one sample to the next.
        schedule: "scan" moves every event in a sweep; "paper" makes the paper's eight moves.
        start_apart: Whether later chains begin from unlikely states, which tests the mixing. If it is
            slow, they spoil the answer. Otherwise each begins from a likely state of its own.
    """
    require_sequence(events)
    require_choice("method", method, SAMPLERS)
    for name, value in (("num_samples", num_samples), ("chains", chains), ("thin", thin)):
        require_count(name, value)
    require_count("burn_in", burn_in, least=0)
    encoded, length = encode(model, events), -(-num_samples // chains)
    require_memory("The number of samples", length * chains, OBJECT_BYTES + 8 * len(encoded.times))
    graph, upward = graph_of(model, events.region), upward_for(model, method, variational)

    def run(number: int, capacity: int) -> tuple[list[Sample], NDArray[np.int64]]:
        rng = new_rng(seed, events.rng_key, number)
        start = first_sample(model, encoded, method, rng, number if start_apart else 0)
        chain = new_chain(graph, upward, start, rng, capacity + len(start.times), schedule)
        samples, forest = [], new_forest(model, chain, events.region)
        if method == "mcmc":
            advance(chain, forest, burn_in, cold=True)
        for i in range(length):
            if method == "mcmc":
                advance(chain, forest, thin, cold=False, exchanges=i * thin % VIRTUAL_EVERY < thin)
            else:
                draw_variational(chain, moved=i == 0, even=False)
            samples.append(chain.state.sample())
            bar.update()
        return samples, chain.tally

    with progress_bar("Sampling", length * chains) as bar:
        runs = thread_map(
            lambda number: with_room(lambda room: run(number, room), len(encoded.times)), range(chains)
        )
    acceptance = acceptance_rates([tally for _, tally in runs]) if method == "mcmc" else {}
    return Posterior(model, events, [sample for samples, _ in runs for sample in samples], chains, acceptance)
