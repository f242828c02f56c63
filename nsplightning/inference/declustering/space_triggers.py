"""Drawing which observed event triggered which, in space: first an edge, then a parent on it."""

from typing import NamedTuple

import numpy as np

from nsplightning.events import EventSequence
from nsplightning.inference.encoding import scored_log
from nsplightning.model import DNSP
from nsplightning.model.edges import gaussians_into
from nsplightning.numerics.arrays import Floats, Integers, Records
from nsplightning.numerics.elementary import exp
from nsplightning.numerics.gaussians import REACH
from nsplightning.numerics.jit import compiled
from nsplightning.numerics.links import density, tabulate

# A parent is sought among so many before, then among the weightiest earlier ones.
LATEST, HEAVIEST = 1000, 200


class _Parents(NamedTuple):
    rows: Integers
    times: Floats
    x: Floats  # in spreads
    y: Floats
    heights: Floats
    heavy: Integers  # positions of the weightiest, rising


class _Children(NamedTuple):
    rows: Integers
    before: Integers  # how many parents come before each
    times: Floats
    places: Floats  # in spreads
    first: Integers  # The draws from `first` up to `last` fall on this edge.
    last: Integers
    levels: Floats  # The first one's parent is where the sum reaches this.
    steps: Floats  # from one draw's level to the next


@compiled
def _walk_back(links: Records, cells: Floats, parents: _Parents, children: _Children, out: Integers) -> None:
    link = links[0]
    for i in range(len(children.rows)):
        draw, missing, j = children.first[i], children.levels[i], children.before[i] - 1
        heavy, x, y = len(parents.heavy) - 1, children.places[i, 0], children.places[i, 1]
        while j >= 0 and draw < children.last[i] and children.times[i] - parents.times[j] < link.reach:
            square = (parents.x[j] - x) ** 2 + (parents.y[j] - y) ** 2
            if square < REACH**2:
                age = children.times[i] - parents.times[j]
                missing -= parents.heights[j] * density(cells, link, age) * exp(-square / 2)
                while missing < 0 and draw < children.last[i]:
                    out[children.rows[i], draw] = parents.rows[j]
                    draw, missing = draw + 1, missing + children.steps[i]
            j -= 1
            if j < children.before[i] - LATEST:
                while heavy >= 0 and parents.heavy[heavy] > j:
                    heavy -= 1
                j = parents.heavy[heavy] if heavy >= 0 else -1


def draw_space_triggers(
    model: DNSP, events: EventSequence, draws: int, rng: np.random.Generator
) -> tuple[Floats, Integers]:
    """Each event's excitation, and draws of its parent: −1 for one that is before the window or not found."""
    log, row = events.place_in_log()
    scored, rows = scored_log(model, log), slice(row, row + len(events))
    field, rates, found = scored.field, scored.excited[rows], np.full((len(events), draws), -1)
    times, places = events.times, field.logs.places[rows]
    for kind, child in enumerate(model.observed):
        own = np.flatnonzero((field.logs.kinds[rows] == kind) & (rates > 0))
        edges, steps = gaussians_into(model.excitation, [child]), rates[own] / draws
        # The draws lie evenly along the sum over edges and parents. `passed` counts in their steps.
        passed = -rng.random(len(own))
        for j, added in field.edge_rates(edges, field.targets(times[own], places[own]), row):
            edge = edges[j]
            first, last = np.ceil([passed, passed + added / steps]).clip(0, draws).astype(int)
            levels, passed, hit = (first - passed) * steps, passed + added / steps, last > first
            if hit.any():
                sources = np.flatnonzero(weights := field.weights(edge)[rows])
                heights = weights[sources] / (2 * np.pi * edge.spread**2)
                heavy = np.sort(np.argpartition(-heights, min(HEAVIEST, len(heights) - 1))[:HEAVIEST])
                x, y = np.ascontiguousarray(places[sources].T / edge.spread)
                parents, at = _Parents(sources, times[sources], x, y, heights, heavy), own[hit]
                where = at, np.searchsorted(parents.times, times[at]), times[at], places[at] / edge.spread
                children = _Children(*where, first[hit], last[hit], levels[hit], steps[hit])
                _walk_back(*tabulate({(0, 0): [edge]}), parents, children, found)
    return rates.copy(), rng.permuted(found, axis=1)
