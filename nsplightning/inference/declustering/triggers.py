"""Drawing which observed event triggered which."""

from typing import NamedTuple

import numpy as np

from nsplightning.events import EventSequence
from nsplightning.inference.declustering.space_triggers import draw_space_triggers
from nsplightning.inference.encoding import Encoded, encode
from nsplightning.model import DNSP, Edge
from nsplightning.numerics.arrays import Floats, Integers, Records, count_below
from nsplightning.numerics.jit import compiled
from nsplightning.numerics.links import density, tabulate
from nsplightning.numerics.parallel import built_once
from nsplightning.numerics.random import RngState, uniform

LOOK_BACK = 2000  # An observed parent further back than so many events counts as one from before the window.
TRIGGER_DRAWS = 128


class Triggers(NamedTuple):
    """Excitation does not depend on the hidden events, so its parents are drawn once for all samples."""

    rates: Floats  # by observed event, in the order of time
    parents: Integers  # by event and draw; −1 for one from before the window

    @classmethod
    def none(cls, count: int) -> "Triggers":
        return cls(np.zeros(count), np.full((count, 1), -1))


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
        return Triggers.none(count)
    if model.spatial:
        rates, parents = draw_space_triggers(model, encoded.events, TRIGGER_DRAWS, np.random.default_rng(rng))
        return Triggers(rates / model.density_of("children").at(encoded.places), parents)  # as in a sample
    exponents, links, cells, link_of, calm = _trigger_tables(model)
    weights = np.column_stack(
        [model.parent_weights(encoded.kinds, encoded.events.magnitudes, a) for a in exponents]
    )
    rates = encoded.rates - encode(calm, events).rates
    found = Triggers(np.maximum(rates, 0.0), np.empty((count, TRIGGER_DRAWS), int))
    _draw_triggers(
        links, cells, link_of, (encoded.times, encoded.kinds), weights, found, np.empty(LOOK_BACK), rng
    )
    return found
