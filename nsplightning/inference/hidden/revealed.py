"""H: how many children with an observed descendant a hidden event expects by some age, at a factor of 1.

In space, H is a short sum of terms, each a function of the age times one of the place. The filter's tables in
time hold the same by type, but take too long to build at every step of training.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from nsplightning.events import Region
from nsplightning.inference.filtering.tables import two_ended_cuts
from nsplightning.inference.hidden.graph import Graph, graph_of, sharpness_of
from nsplightning.inference.hidden.rasters import causes_at_knots, field_at
from nsplightning.inference.hidden.state import Point
from nsplightning.model import DNSP
from nsplightning.numerics.agegrid import AgeGrid, between, knot, locate, look_up
from nsplightning.numerics.arrays import Floats, Integers, Records
from nsplightning.numerics.jit import compiled, in_time_alone, inline
from nsplightning.numerics.links import SHORTEST, integral
from nsplightning.numerics.references import by_reference

CELLS = 32  # in each half of a convolution, for kernels no sharper than an exponential
SKELETON = np.array([1.0, 0.7, 0.45, 0.2, 0.06, 0.01, 1e-3])
"""The chance of a descendant is a blend of those at the places where H ends at these shares of its most."""

FITTED_AGES = 16


@by_reference
class Revealed(NamedTuple):
    grid: AgeGrid
    expected: Floats  # by term and age; in time alone, each node has one term
    first_term: Integers  # by hidden node
    exposure: Floats  # by top node and the window's length: its revealed events at a rate of 1
    pace: Floats  # by top node and age: how fast that grows
    plane: Any  # in space, with a field for each term


class Terms(NamedTuple):
    ages: Floats
    fields: Floats  # in time alone, of a single knot


@in_time_alone(
    lambda revealed, node, point, now: look_up(revealed.grid, revealed.expected[node], now - point)
)
def expected_revealed(revealed: Revealed, node: int, point: Point, now: float) -> float:
    total, (cell, fraction) = 0.0, locate(revealed.grid, now - point[0])
    for term in range(revealed.first_term[node], revealed.first_term[node + 1]):
        total += between(revealed.expected[term], cell, fraction) * field_at(
            revealed.plane, term, point[1], point[2]
        )
    return max(total, 0.0)


@inline
def revealed_exposure(revealed: Revealed, top: int, length: float) -> float:
    beyond = max(length - knot(revealed.grid, revealed.grid.size - 1), 0.0)
    return look_up(revealed.grid, revealed.exposure[top], length) + beyond * revealed.pace[top, -1]


@compiled
def _convolve(
    links: Records, cells: Floats, e: int, grid: AgeGrid, chance: Floats, cuts: Floats, out: Floats
) -> None:
    """∫ φ(delay) · chance(age − delay), for each age and each row of chances."""
    for i in range(grid.size):
        age, below = knot(grid, i), 0.0
        for j in range(len(cuts) - 1):
            above = integral(cells, links[e], age * cuts[j + 1])
            cell, fraction = locate(grid, age * (1 - (cuts[j] + cuts[j + 1]) / 2))
            for row in range(len(chance)):
                out[row, i] += (above - below) * between(chance[row], cell, fraction)
            below = above


def _chance(expected: Floats, shape: float) -> Floats:
    """That an event has an observed descendant."""
    expected = np.maximum(expected, 0.0)
    return -np.expm1(-shape * np.log1p(expected / shape) if shape else -expected)


def _chance_terms(terms: Terms, shape: float) -> Terms:
    ages, fields = terms
    if fields[0].size == 1 or (ages == ages[:, :1]).all():
        whole = _chance(np.tensordot(ages.T, fields, 1), shape)
        return (
            Terms(whole.reshape(1, -1), fields[:1])
            if whole[0].size == 1
            else Terms(ages[:1] * 0 + 1, whole[:1])
        )
    flat = fields.reshape(len(fields), -1)
    final = ages[:, -1] @ flat
    knots = [np.abs(final - share * final.max()).argmin() for share in SKELETON]
    skeleton, rising = _chance(flat[:, knots].T @ ages, shape), flat[:, knots[0]] @ ages
    levels = rising[-1] * np.geomspace(min(0.01, 0.01 / rising[-1]), 1, FITTED_AGES - 3)
    levels = np.append(levels, rising[-1] * np.array([0.5, 0.7, 0.85]))
    chosen = np.minimum(np.maximum.accumulate(rising).searchsorted(levels), len(rising) - 1)
    blend = np.linalg.pinv(skeleton[:, chosen].T, rcond=1e-6) @ _chance(ages[:, chosen].T @ flat, shape)
    return Terms(skeleton, blend.reshape(-1, *fields.shape[1:]))


def _grid_for(model: DNSP, graph: Graph, sharpness: float) -> AgeGrid:
    if not model.timed:
        return AgeGrid.spanning(1.0, 1.0, 0)
    youngest = min(
        (max(e.quantile(1e-6 / max(1, e.p)), e.scale * SHORTEST) for e in model.hidden_edges), default=1.0
    )
    return AgeGrid.spanning(
        youngest, max(graph.links["reach"].sum(), youngest), 5 + int(math.log2(sharpness))
    )


@lru_cache(maxsize=8)
def revealed_of(model: DNSP, region: Region | None, with_exposure: bool) -> Revealed:
    graph, sharpness = graph_of(model, region), min(sharpness_of(model.hidden_edges), 16)
    grid, plane = _grid_for(model, graph, sharpness), graph.plane
    found: list[Terms] = []
    chances: dict[int, Terms] = {}

    def through(link: Any) -> Terms:
        """A child that is observed has an observed descendant at once."""
        below, e = chances.get(link["child"]), link["number"]
        chance = below.ages if below else np.ones((1, grid.size))
        ages = np.zeros_like(chance) if model.timed else link["p"] * chance
        if model.timed:
            cuts = two_ended_cuts(int(CELLS * sharpness)) if below else np.array([0.0, 1.0])
            _convolve(graph.links, graph.cells, e, grid, chance, cuts, ages)
        if plane is None:
            return Terms(ages, np.ones((1, 1, 1)))
        fields = (
            [plane.blurred(field, link["spread"]) for field in below.fields] if below else [plane.fields[e]]
        )
        return Terms(ages, np.array(fields))

    for node in reversed(range(graph.hidden)):
        law = graph.nodes[node]
        parts = map(through, graph.links[law["first_link"] : law["last_link"]])
        ages, fields = map(np.concatenate, zip(*parts, strict=True))
        if plane is None:
            ages, fields = ages.sum(axis=0, keepdims=True), fields[:1]
        elif not model.timed:
            ages, fields = np.ones((1, grid.size)), np.tensordot(ages[:, :1].T, fields, 1)
        found.insert(0, Terms(ages, fields))
        if node >= graph.tops or with_exposure:
            chances[node] = _chance_terms(found[0], law["productivity"])
    pace = np.zeros((graph.tops, grid.size))
    for top in range(graph.tops * with_exposure):
        ages, fields = chances[top]
        if plane and region:
            ages = plane.integrals(fields * causes_at_knots(model, region, plane))[None] @ ages
        pace[top] = np.maximum(ages[0], 0.0)
    means = (pace + np.column_stack([pace[:, :1], pace[:, :-1]])) / 2
    exposure = np.cumsum(means * np.diff(grid.ages(), prepend=0.0), axis=1)
    expected = np.concatenate([np.empty((0, grid.size)), *(terms.ages for terms in found)])
    plane = plane and plane._replace(
        fields=np.concatenate([plane.fields[:0], *(terms.fields for terms in found)])
    )
    return Revealed(
        grid, expected, np.cumsum([0, *(len(terms.ages) for terms in found)]), exposure, pace, plane
    )
