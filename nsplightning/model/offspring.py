"""Drawing the children that observed events trigger, for many edges at once."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from nsplightning.model.edges import Edge
from nsplightning.model.graph import ModelGraph
from nsplightning.model.kernels import Floats, Integers

FEW_EDGES = 32  # So few are drawn one by one, and a seed gives them the events that it always has.


class Offspring(NamedTuple):
    """A row for each child."""

    parents: Integers
    edges: Integers  # positions in the model's `excitation`
    kinds: Integers
    delays: Floats
    offsets: Floats  # from the parent's place; with no columns, if the model has no space


class Bundle:
    """Edges with one family of delays, one of spreads and one magnitude exponent, in their parents' order."""

    def __init__(self, model: ModelGraph, positions: Sequence[int]) -> None:
        kind, edges = {name: i for i, name in enumerate(model.observed)}, model.excitation
        self.model, self.positions = model, np.array(sorted(positions, key=lambda i: kind[edges[i].parent]))
        members = [edges[i] for i in self.positions]
        self.standard = replace(members[0], p=1.0, scale=1.0, spread=float(model.spatial))
        self.p, self.scales, self.spreads = np.transpose([(e.p, e.scale, e.spread) for e in members])
        parents, self.children = np.transpose([(kind[e.parent], kind[e.child]) for e in members])
        self.first_edge = np.searchsorted(parents, np.arange(len(kind) + 1))  # by parent type

    def draw(
        self,
        rng: np.random.Generator,
        kinds: Integers,
        magnitudes: Floats,
        within: float,
        factor: float,
        most: int,
    ) -> Offspring | None:
        """As `draw_offspring`, or None if there is no child."""
        fertile = np.flatnonzero(np.diff(self.first_edge)[kinds])
        if not len(fertile):
            return None
        summed = np.append(0.0, (self.p * self.standard.integral(within / self.scales)).cumsum())
        sizes, exponent = np.diff(summed[self.first_edge]), self.standard.magnitude_exponent
        weights = self.model.parent_weights(kinds[fertile], magnitudes[fertile], exponent)
        expected = factor * weights * sizes[kinds[fertile]]
        parents = np.repeat(fertile, rng.poisson(expected * min(1.0, most / max(expected.sum(), 1.0))))
        if not len(parents):
            return None
        edges = self.first_edge[kinds[parents]]
        if len(self.p) > 1:
            points = summed[edges] + rng.random(len(parents)) * sizes[kinds[parents]]
            edges = np.clip(
                np.searchsorted(summed, points) - 1, edges, self.first_edge[kinds[parents] + 1] - 1
            )
        scales = self.scales[edges]
        delays = scales * self.standard.draw_delays_between(rng, np.zeros(len(edges)), within / scales)
        offsets = self.spreads[edges, None] * self.standard.draw_offsets(rng, len(edges))
        return Offspring(parents, self.positions[edges], self.children[edges], delays, offsets)


def _families(edge: Edge) -> Hashable:
    spread = edge.spread_family, *sorted((edge.spread_parameters or {}).items())
    return edge.kernel, edge.k, edge.magnitude_exponent, spread


@lru_cache(maxsize=8)
def bundles_of(model: ModelGraph) -> list[Bundle]:
    alike: dict[Hashable, list[int]] = {}
    one_by_one = len(model.excitation) <= FEW_EDGES and not (model.spatial or model.memories)
    for position, edge in enumerate(model.excitation):
        alike.setdefault(position if one_by_one else _families(edge), []).append(position)
    return [Bundle(model, positions) for positions in alike.values()]


def draw_offspring(
    model: ModelGraph, rng: np.random.Generator, kinds: Integers, magnitudes: Floats, within: float,
    *, factor: float, most: int,
) -> Offspring:  # fmt: skip
    """What these events trigger within a time, in any place, as though each were in every crowding class.

    Args:
        factor: Multiplies every edge's p.
        most: About how many children are enough, since more would stop the simulation anyway.
    """
    drawn = [bundle.draw(rng, kinds, magnitudes, within, factor, most) for bundle in bundles_of(model)]
    none = np.empty(0, int)
    empty = Offspring(none, none, none, np.empty(0), np.empty((0, 2 * model.spatial)))
    return Offspring._make(map(np.concatenate, zip(empty, *filter(None, drawn), strict=True)))
