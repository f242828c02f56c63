"""The persistent chains of Monte Carlo EM, one for each training sequence."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from nsplightning.events import EventSequence
from nsplightning.inference.graph import Graph, graph_of
from nsplightning.inference.mcmc.chain import advance, first_sample, new_chain
from nsplightning.inference.state import Sample, with_room
from nsplightning.inference.variational.upward import Upward
from nsplightning.model import DNSP
from nsplightning.numerics.arrays import Integers
from nsplightning.numerics.parallel import thread_map
from nsplightning.numerics.random import RngState, new_rng
from nsplightning.prediction.predict import HISTORY
from nsplightning.training.batches import Batch
from nsplightning.training.settings import Sampling

PREFIX_SWEEPS = 6


class Chains:
    """Each sequence's latest sample, by its key."""

    def __init__(self, sampling: Sampling, seed: int) -> None:
        self.sampling, self.seed = sampling, seed
        self.samples: dict[int, Sample] = {}

    def _run(
        self, graph: Graph, upward: Upward, start: Sample, sweeps: int, cold: bool, rng: RngState
    ) -> tuple[Sample, Integers]:
        def run(capacity: int) -> tuple[Sample, Integers]:
            chain = new_chain(graph, upward, start, rng.copy(), capacity, self.sampling.schedule)
            advance(chain, sweeps, cold)
            return chain.state.sample(), chain.tally

        return with_room(run, len(start.times))

    def advance(self, model: DNSP, upward: Upward, batch: Batch) -> tuple[list[Sample], Integers]:
        """Move the batch's chains. Return their samples, and the moves proposed and accepted."""
        graph = graph_of(model)

        def move(item: tuple[int, EventSequence]) -> tuple[Sample, Integers]:
            key, sequence = item
            rng = new_rng(self.seed, "chain", batch.step, key)
            if key in self.samples:
                return self._run(graph, upward, self.samples[key], self.sampling.sweeps, False, rng)
            start = first_sample(model, sequence, "mcmc", rng)
            return self._run(graph, upward, start, self.sampling.burn_in, True, rng)

        moved = thread_map(move, list(zip(batch.keys, batch.sequences, strict=True)))
        self.samples.update(zip(batch.keys, (sample for sample, _ in moved), strict=True))
        return [sample for sample, _ in moved], sum((tally for _, tally in moved), np.zeros((2, 2), int))

    def prefixes(self, model: DNSP, upward: Upward, keys: Sequence[int], step: int) -> list[Sample]:
        """Samples for windows like prediction's: the latest events, up to a random one."""
        graph = graph_of(model)

        def prefix(key: int) -> Sample:
            whole, rng = self.samples[key], new_rng(self.seed, "prefix", step, key)
            times = np.sort(whole.times[whole.offsets[graph.hidden] :])
            if not len(times):
                return whole
            last = int(rng[0]) % len(times)
            sample, _ = self._run(graph, upward, whole.crop(0.0, times[last]), PREFIX_SWEEPS, False, rng)
            return sample.crop(
                np.nextafter(times[last - HISTORY], times[last]) if last >= HISTORY else 0.0, times[last]
            )

        return thread_map(prefix, keys)


def pack_chains(samples: dict[int, Sample]) -> dict[str, torch.Tensor]:
    """As a few tensors, which load with weights_only=True."""
    keys = sorted(samples)
    return {
        "keys": torch.tensor(keys),
        "times": torch.from_numpy(np.concatenate([[], *(samples[key].times for key in keys)])),
        "offsets": torch.from_numpy(np.array([samples[key].offsets for key in keys])),
        "durations": torch.tensor([samples[key].duration for key in keys], dtype=torch.float64),
    }


def unpack_chains(packed: dict[str, Any]) -> dict[int, Sample]:
    keys, times, offsets, durations = (
        packed[name].cpu() for name in ("keys", "times", "offsets", "durations")
    )
    rows = np.split(times.numpy(), np.cumsum([row[-1] for row in offsets.numpy()], dtype=int))
    return dict(zip(keys.tolist(), map(Sample, rows, offsets.numpy(), durations.tolist()), strict=True))
