"""Drawing each observed event's parent, and so its family: the descendants of a top or an observed event."""

from typing import NamedTuple

import numpy as np

from nsplightning.events import EventSequence
from nsplightning.inference.graph import Graph
from nsplightning.inference.predictable import Encoded, encode
from nsplightning.inference.state import Sample, State, fill_intensity, pick_parent
from nsplightning.model import DNSP, Edge
from nsplightning.numerics.arrays import Floats, Integers, Records, count_below
from nsplightning.numerics.jit import compiled
from nsplightning.numerics.links import density, tabulate
from nsplightning.numerics.parallel import built_once
from nsplightning.numerics.random import RngState, uniform

ROUTINE, TRIGGERED, HIDDEN = 0, 1, 2
"""An event's direct cause: the background or a term; an observed event; or a hidden one."""

NO_FAMILY = -1
LOOK_BACK = 2000  # An observed parent further back than so many events counts as one from before the window.
TRIGGER_DRAWS = 128


class Triggers(NamedTuple):
    """Excitation does not depend on the hidden events, so its parents are drawn once for all samples."""

    rates: Floats  # by observed event, in the order of time
    parents: Integers  # by event and draw; −1 for one from before the window


@compiled
def _draw_triggers(
    links: Records, cells: Floats, link_of: Integers, encoded: tuple[Floats, Integers], weights: Floats,
    out: Triggers, sums: Floats, rng: RngState,
) -> None:  # fmt: skip
    times, kinds = encoded
    for i in range(len(times)):
        total, back = 0.0, 0
        most, enough = min(i, len(sums)), 0.9999 * out.rates[i]
        while (back < most) & (total < enough):
            j = i - 1 - back
            for column in range(weights.shape[1]):
                e = link_of[kinds[i], kinds[j], column]
                if (e >= 0) & (times[j] < times[i]):
                    total += weights[j, column] * density(cells, links[e], times[i] - times[j])
            sums[back] = total
            back += 1
        for draw in range(out.parents.shape[1]):
            found = count_below(sums[:back], uniform(rng) * out.rates[i])
            out.parents[i, draw] = i - 1 - found if found < back else -1


@built_once
def _trigger_tables(model: DNSP) -> tuple[list[float], Records, Floats, Integers, DNSP]:
    """The exponents; links, cells, and the link by child, parent and exponent; and the terms alone."""
    exponents, types = sorted({edge.magnitude_exponent for edge in model.excitation}), len(model.observed)
    groups: dict[tuple[int, int], list[Edge]] = {}
    for edge in model.excitation:
        source = model.observed.index(edge.parent) * len(exponents) + exponents.index(edge.magnitude_exponent)
        groups.setdefault((source, model.observed.index(edge.child)), []).append(edge)
    links, cells = tabulate(groups)
    link_of = np.full((types, types * len(exponents)), -1)
    link_of[links["child"], links["parent"]] = np.arange(len(links))
    calm = model.replace(edges=model.hidden_edges, background=dict.fromkeys(model.observed, 1.0))
    return exponents, links, cells, link_of.reshape(types, types, -1), calm


def draw_triggers(model: DNSP, events: EventSequence, encoded: Encoded, rng: RngState) -> Triggers:
    count = len(encoded.times)
    if not model.excitation:
        return Triggers(np.zeros(count), np.full((count, 1), -1))
    exponents, links, cells, link_of, calm = _trigger_tables(model)
    weights = np.column_stack(
        [model.parent_weights(encoded.kinds, encoded.events.magnitudes, a) for a in exponents]
    )
    rates = encoded.rates - encode(calm, events).rates
    found = Triggers(np.maximum(rates, 0.0), np.empty((count, TRIGGER_DRAWS), int))
    _draw_triggers(
        links,
        cells,
        link_of,
        (encoded.times, encoded.kinds),
        weights,
        found,
        np.empty(LOOK_BACK),
        rng,
    )
    return found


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
            for link in graph.links:
                if link.child == node and left >= 0:
                    parent, left = pick_parent(graph, state, link, state.times[node, i], left)
                    if parent >= 0:
                        out.roots[at], out.causes[at] = out.roots[offsets[link.parent] + parent], HIDDEN


def draw_families(
    graph: Graph, sample: Sample, kinds: Integers, triggers: Triggers, draw: int, rng: RngState
) -> tuple[Integers, Integers]:
    """Each observed event's family and direct cause, in the order of time.

    A family is named by the position in the sample of the event that began it. An observed event with
    neither parent nor child has NO_FAMILY.
    """
    size, first = len(sample.times), sample.offsets[graph.hidden]
    place = np.empty(len(kinds), int)
    place[np.argsort(kinds, kind="stable")] = np.arange(first, size)
    found = Ancestry(np.zeros(size), np.arange(size), np.zeros(size, int), np.empty(size))
    found.triggered[place] = triggers.rates
    _draw_ancestors(
        graph, State.holding(graph, sample, np.diff(sample.offsets).max()), sample.offsets, found, rng
    )
    causes, parents = found.causes[place], triggers.parents[:, draw % triggers.parents.shape[1]]
    earliest = np.where((causes == TRIGGERED) & (parents >= 0), parents, np.arange(len(kinds)))
    while ((further := earliest[earliest]) != earliest).any():
        earliest = further
    family = found.roots[place][earliest]
    alone = (family >= first) & (np.bincount(family, minlength=size)[family] == 1)
    return np.where(alone, NO_FAMILY, family), causes
