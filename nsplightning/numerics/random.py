"""Random streams for compiled code.

Its state is one SplitMix64 word, derived from the seed and from what it is for. So results do not
depend on threads, batches or ranks, and a checkpoint need not store any. A NumPy generator costs more to
create and hand to numba than a short sequence costs to sample.
"""

import hashlib
import math

import numpy as np
from numpy.typing import NDArray

from nsplightning.numerics.jit import inline, inner

RngState = NDArray[np.uint64]


def new_rng(seed: int, *purpose: int | str) -> RngState:
    key = "/".join(map(str, (seed, *purpose))).encode(errors="replace")
    return np.frombuffer(hashlib.blake2b(key, digest_size=8).digest(), dtype="<u8").copy()


@inline
def uniform(rng: RngState) -> float:
    """A number strictly between 0 and 1."""
    rng[0] += np.uint64(0x9E3779B97F4A7C15)
    word = rng[0]
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    word = word ^ (word >> np.uint64(31))
    return (np.int64(word >> np.uint64(12)) + 0.5) * 2.0**-52


@inline
def exponential(rng: RngState) -> float:
    return -math.log(uniform(rng))


@inner
def gamma(rng: RngState, shape: float) -> float:
    """A Gamma(shape, 1) number by Marsaglia and Tsang's rejection method, boosted for a shape below 1."""
    boost = uniform(rng) ** (1 / shape) if shape < 1 else 1.0
    d = shape + (shape < 1) - 1 / 3
    while True:
        normal = math.sqrt(2 * exponential(rng)) * math.cos(2 * math.pi * uniform(rng))
        cube = (1 + normal / math.sqrt(9 * d)) ** 3
        if cube > 0 and -exponential(rng) < normal * normal / 2 + d * (1 - cube + math.log(cube)):
            return boost * d * cube
