"""Drawing each observed event's parent, and so its family: the descendants of a top or an observed event."""

from typing import NamedTuple

import numpy as np

from nsplightning.inference.declustering.triggers import Triggers
from nsplightning.inference.hidden.graph import Graph, links_into
from nsplightning.inference.hidden.intensity import fill_intensity, pick_parent
from nsplightning.inference.hidden.state import Sample, State, point_at
from nsplightning.numerics.arrays import Floats, Integers
from nsplightning.numerics.jit import compiled
from nsplightning.numerics.random import RngState, uniform

ROUTINE, TRIGGERED, HIDDEN = 0, 1, 2
"""An event's direct cause: the background or a term; an observed event; or a hidden one."""

NO_FAMILY = -1


class Ancestry(NamedTuple):
    """By position in a sample."""

    triggered: Floats  # the rate of excitation
    roots: Integers  # the position of the event that began the family
    causes: Integers
    intensity: Floats


@compiled
def _draw_ancestors(graph: Graph, state: State, offsets: Integers, out: Ancestry, rng: RngState) -> None:
    """Give each event a cause in proportion to its rate. One with no hidden parent is its own root."""
    for node in range(graph.tops, len(graph.nodes)):
        fill_intensity(graph, state, node, 0, out.intensity[offsets[node] : offsets[node + 1]])
        for i in range(state.count[node]):
            at = offsets[node] + i
            left = uniform(rng) * out.intensity[at]
            out.causes[at] = TRIGGERED if left < out.triggered[at] else ROUTINE
            left -= state.rates[node] + state.predictable[node, i]
            above, parent = pick_parent(graph, state, links_into(graph, node), point_at(state, node, i), left)
            if parent >= 0:
                out.roots[at], out.causes[at] = out.roots[offsets[above] + parent], HIDDEN


def draw_families(
    graph: Graph, sample: Sample, order: Integers, triggers: Triggers, draw: int, rng: RngState
) -> tuple[Integers, Integers]:
    """Each observed event's family and direct cause, in the order of time.

    A family is named by the position in the sample of the event that began it. An observed event with
    neither parent nor child has NO_FAMILY. `order` is the events' `row_order`.
    """
    size, first = len(sample.times), sample.offsets[graph.hidden]
    place = np.empty(len(order), int)
    place[order] = np.arange(first, size)
    found = Ancestry(np.zeros(size), np.arange(size), np.zeros(size, int), np.empty(size))
    found.triggered[place] = triggers.rates
    _draw_ancestors(
        graph, State.holding(graph, sample, np.diff(sample.offsets).max()), sample.offsets, found, rng
    )
    causes, parents = found.causes[place], triggers.parents[:, draw % triggers.parents.shape[1]]
    earliest = np.where((causes == TRIGGERED) & (parents >= 0), parents, np.arange(len(order)))
    while ((further := earliest[earliest]) != earliest).any():
        earliest = further
    family = found.roots[place][earliest]
    alone = (family >= first) & (np.bincount(family, minlength=size)[family] == 1)
    return np.where(alone, NO_FAMILY, family), causes
