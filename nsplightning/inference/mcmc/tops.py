"""What a sample says of the top rates, with its barren top events summed out.

Given the revealed events, the barren ones are Poisson at the model's own rate, so they only add noise to what
is learned of it. Under a spread with long tails, nine in ten top events of the box are barren.
"""

from typing import NamedTuple, Self

import numpy as np

from nsplightning.events import Region
from nsplightning.inference.hidden.graph import graph_of
from nsplightning.inference.hidden.revealed import revealed_of
from nsplightning.inference.mcmc.forest import USED, Forest
from nsplightning.model import DNSP
from nsplightning.numerics.arrays import Floats


def counting_forest(model: DNSP, region: Region | None, capacity: int) -> Forest:
    """An empty forest that knows the top nodes' exposure, even where their rates are fixed."""
    return Forest.empty(graph_of(model, region), revealed_of(model, region, with_exposure=True), capacity)


class RevealedTops(NamedTuple):
    """By top node: its events that have an observed descendant, and their mean number at a rate of 1."""

    counts: Floats
    exposure: Floats

    @classmethod
    def of(cls, forest: Forest) -> Self:
        """Of a `counting_forest` that has been planted."""
        members, tops = forest.members[: forest.slots[USED]], len(forest.exposure)
        counts = np.bincount(members["node"][members["children"] > 0], minlength=tops)
        return cls(counts[:tops].astype(float), forest.exposure)
