"""What each link from a hidden node adds to the rate at each event of a sample."""

import numpy as np

from nsplightning.inference.hidden.geometry import sum_kernels
from nsplightning.inference.hidden.graph import Graph, links_into
from nsplightning.inference.hidden.state import Sample, State, point_at
from nsplightning.numerics.arrays import Floats, Integers
from nsplightning.numerics.jit import compiled


@compiled
def _add_rates(graph: Graph, state: State, offsets: Integers, columns: Integers, rates: Floats) -> None:
    for node in range(graph.tops, len(graph.nodes)):
        for link in links_into(graph, node):
            column = columns[link.parent, node]
            for i in range(state.count[node]):
                rates[offsets[node] + i, column] += sum_kernels(graph, link, state, point_at(state, node, i))


def link_rates(graphs: list[Graph], sample: Sample, columns: Integers) -> Floats:
    """By graph, position in the sample and column. `columns` has each link's, by its parent and child."""
    state = State.holding(graphs[0], sample, np.diff(sample.offsets).max())
    rates = np.zeros((len(graphs), len(sample.times), columns.max() + 1))
    for graph, own in zip(graphs, rates, strict=True):
        _add_rates(graph, state, sample.offsets, columns, own)
    return rates
