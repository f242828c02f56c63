"""The persistent chains of Monte Carlo EM, one for each training sequence."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from nsplightning.events import EventSequence, Region
from nsplightning.inference.encoding import Encoded, encode, populated_rates
from nsplightning.inference.hidden.graph import graph_of
from nsplightning.inference.hidden.state import Sample, with_room
from nsplightning.inference.mcmc.chain import advance, new_chain, new_forest
from nsplightning.inference.mcmc.starts import first_sample
from nsplightning.inference.mcmc.tops import RevealedTops, counting_forest
from nsplightning.inference.predictable.in_time import has_predictable
from nsplightning.inference.variational.informed import open_window
from nsplightning.inference.variational.upward import Upward
from nsplightning.model import DNSP
from nsplightning.model.plane import domain_of
from nsplightning.numerics.arrays import Floats, Integers
from nsplightning.numerics.parallel import built_once, thread_map
from nsplightning.numerics.random import RngState, new_rng
from nsplightning.prediction.predict import HISTORY
from nsplightning.training.batches import Batch
from nsplightning.training.settings import Sampling

PREFIX_SWEEPS = 6


Rates = Callable[[DNSP, int], tuple[Integers, Floats]]


class Moved(NamedTuple):
    sample: Sample
    tally: Integers
    children: Floats  # by event of the sample; counted only for nodes with a productivity
    tops: RevealedTops | None  # of a pattern


@built_once
def _hidden_alone(model: DNSP) -> DNSP:
    return model.replace(edges=model.hidden_edges, terms=(), background=dict.fromkeys(model.observed, 1.0))


def _populated(model: DNSP, sample: Sample) -> Sample:
    """With its predictable rates as samplers need them under the model's present population."""
    if not model.population or sample.places is None:
        return sample
    first, sizes = sample.offsets[len(model.hidden)], np.diff(sample.offsets)[len(model.hidden) :]
    kinds, rates = np.repeat(np.arange(len(sizes)), sizes), sample.predictable.copy()
    rates[first:] = populated_rates(model, kinds, sample.places.T[first:], rates[first:])
    return sample._replace(predictable=rates)


class Chains:
    """Each sequence's latest sample, by its key."""

    def __init__(self, sampling: Sampling, seed: int) -> None:
        self.sampling, self.seed = sampling, seed
        self.samples: dict[int, Sample] = {}

    def _run(
        self,
        model: DNSP,
        upward: Upward,
        start: Sample,
        sweeps: int,
        rng: RngState,
        *,
        cold: bool,
        region: Region | None = None,
    ) -> Moved:
        graph = graph_of(model, region)
        domain = domain_of(model, region) if region and model.spatial else None

        def run(capacity: int) -> Moved:
            chain = new_chain(graph, upward, start, rng.copy(), capacity, self.sampling.schedule)
            counts_tops = bool(model.hidden) and not (model.timed or chain.paper_schedule)
            forest = (
                counting_forest(model, region, capacity) if counts_tops else new_forest(model, chain, region)
            )
            advance(chain, forest, sweeps, cold)
            sample = chain.state.sample()._replace(domain=domain)
            children = np.zeros(len(sample.times))
            for node in np.flatnonzero(graph.nodes["productivity"]):
                first, last = sample.offsets[node : node + 2]
                children[first:last] = chain.cache.children[node, : last - first]
            return Moved(sample, chain.tally, children, RevealedTops.of(forest) if counts_tops else None)

        return with_room(run, len(start.times))

    def advance(self, model: DNSP, upward: Upward, batch: Batch, rates: Rates | None) -> list[Moved]:
        """Move the batch's chains. `rates` gives a key's predictable rates, where those are being learned."""

        def encoded(key: int, sequence: EventSequence) -> Encoded:
            """Under each step's new model, `encode` would go through the window's whole history again."""
            if rates is None or model.spatial:
                return encode(model, sequence)
            return encode(_hidden_alone(model), sequence)._replace(rates=rates(model, key)[1])

        def move(item: tuple[int, EventSequence]) -> Moved:
            key, sequence = item
            rng = new_rng(self.seed, "chain", batch.step, key)
            is_new = key not in self.samples
            start = first_sample(model, encoded(key, sequence), "mcmc", rng) if is_new else self.samples[key]
            if rates and not is_new:
                start = _populated(model, start.with_rates(*rates(model, key)))
            elif model.population and not has_predictable(model):
                start = _populated(model, start._replace(predictable=np.zeros(len(start.times))))
            sweeps = self.sampling.burn_in if is_new else self.sampling.sweeps
            return self._run(model, upward, start, sweeps, rng, cold=is_new, region=sequence.region)

        moved = thread_map(move, list(zip(batch.keys, batch.sequences, strict=True)))
        self.samples.update(zip(batch.keys, (move.sample for move in moved), strict=True))
        return moved

    def prefixes(self, model: DNSP, upward: Upward, keys: Sequence[int], step: int) -> list[Sample]:
        """Samples for windows like prediction's: the latest events, up to a random one."""
        graph = graph_of(model)

        def prefix(key: int) -> Sample:
            whole, rng = self.samples[key], new_rng(self.seed, "prefix", step, key)
            times = np.sort(whole.times[whole.offsets[graph.hidden] :])
            if not len(times):
                return whole
            last = int(rng[0]) % len(times)
            moved = self._run(model, upward, whole.crop(0.0, times[last]), PREFIX_SWEEPS, rng, cold=False)
            start = np.nextafter(times[last - HISTORY], times[last]) if last >= HISTORY else 0.0
            return open_window(graph, moved.sample, start)

        return thread_map(prefix, keys)


def pack_chains(samples: dict[int, Sample]) -> dict[str, torch.Tensor]:
    """As a few tensors, which load with weights_only=True."""
    keys = sorted(samples)
    places = [own for key in keys if (own := samples[key].places) is not None]
    return ({"places": torch.from_numpy(np.hstack(places))} if places else {}) | {
        "keys": torch.tensor(keys),
        "times": torch.from_numpy(np.concatenate([[], *(samples[key].times for key in keys)])),
        "factors": torch.from_numpy(np.concatenate([[], *(samples[key].factors for key in keys)])),
        "offsets": torch.from_numpy(np.array([samples[key].offsets for key in keys])),
        "durations": torch.tensor([samples[key].duration for key in keys], dtype=torch.float64),
    }


def unpack_chains(packed: dict[str, Any]) -> dict[int, Sample]:
    """Predictable rates are not stored, as each step sets them. Format 1 has no factors."""
    keys, times, offsets, durations = (
        packed[name].cpu().numpy() for name in ("keys", "times", "offsets", "durations")
    )
    factors = packed["factors"].cpu().numpy() if "factors" in packed else np.ones(len(times))
    ends = np.cumsum([row[-1] for row in offsets], dtype=int)
    rows = (np.split(column, ends) for column in (times, factors, np.zeros(len(times))))
    places = np.hsplit(packed["places"].cpu().numpy(), ends) if "places" in packed else [None] * len(keys)
    samples = map(Sample, next(rows), offsets, durations.tolist(), *rows, places)
    return dict(zip(keys.tolist(), samples, strict=True))
