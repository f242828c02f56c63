"""One particle's whole history: nearly a sample of the hidden events that have an observed descendant."""

import numpy as np

from nsplightning.inference.encoding import Encoded
from nsplightning.inference.filtering.particles import Filter, new_filter, prune_and_merge
from nsplightning.inference.filtering.step import pass_time, sample_parent, weigh
from nsplightning.inference.hidden.state import OutOfRoomError, with_room
from nsplightning.model import DNSP
from nsplightning.numerics.arrays import Floats, Integers, Records, pick
from nsplightning.numerics.elementary import just_below
from nsplightning.numerics.jit import compiled
from nsplightning.numerics.random import RngState, uniform

# Particles forget, so each birth is also written to one shared list. `before` is its particle's previous one.
BIRTH = np.dtype([("node", "i8"), ("time", "f8"), ("before", "i8"), ("chosen", "?")])
NO_BIRTH = -1


@compiled
def _trace(
    run: Filter, times: Floats, kinds: Integers, rates: Floats, end: float, births: Records, latest: Integers
) -> int:
    """Filter the events, and mark the births of one particle. Return how many births there were in all."""
    particles, size = run.particles, 0
    for i in range(len(times)):
        weigh(run, times[i], kinds[i], rates[i])
        for p in range(len(latest)):
            latest[p] = latest[run.source[p]]
        for p in range(len(latest)):
            count, limit = sample_parent(run, p, kinds[i], rates[i]), times[i]
            if size + count > len(births):
                raise OutOfRoomError
            for new in range(count - 1, particles.count[p] - 1, -1):  # upward, so that parents come earlier
                entry, birth = particles.revealed[p, new], births[size]
                limit = max(min(times[i] - entry.age, just_below(limit)), 0.0)
                birth.node, birth.time, birth.before = entry.node, limit, latest[p]
                latest[p], size = size, size + 1
            prune_and_merge(run.graph, run.tables, particles, p, count)
    pass_time(run, end, 0, 0.0)
    at = latest[pick(particles.weight, uniform(run.rng))]
    while at != NO_BIRTH:
        births[at].chosen, at = True, births[at].before
    return size


def draw_path(model: DNSP, encoded: Encoded, particles: int, rng: RngState) -> list[Floats]:
    """By hidden node, the events that one of so many particles revealed."""

    def trace(capacity: int) -> Records:
        run, births = new_filter(model, particles, rng.copy()), np.zeros(capacity * particles // 4, BIRTH)
        latest, end = np.full(particles, NO_BIRTH), encoded.events.duration
        size = _trace(run, encoded.times, encoded.kinds, encoded.rates, end, births, latest)
        return births[:size][births["chosen"][:size]]

    path = with_room(trace, len(encoded.times))
    return [np.sort(path["time"][path["node"] == node]) for node in range(len(model.hidden))]
