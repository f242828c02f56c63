"""What an informed posterior takes from the model, at the events of its training samples.

The samplers' own code works it out, so that training and sampling cannot differ.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nsplightning.inference.hidden.graph import Graph
from nsplightning.inference.hidden.known import settled_rate
from nsplightning.inference.hidden.state import Sample, State, point_at
from nsplightning.inference.variational.children import Children
from nsplightning.inference.variational.lone import add_onsets, find_onsets
from nsplightning.inference.variational.network import NO_NETWORK
from nsplightning.inference.variational.upward import child_weight, childless_rate
from nsplightning.numerics.arrays import Floats
from nsplightning.numerics.jit import compiled, in_time_alone


class ModelTerms(NamedTuple):
    """For samples laid end to end."""

    weights: Floats  # by event: of its upward kernels
    intensity: Floats  # by event: in time of lone causes, and in space of childless events
    masses: Floats  # by sample and hidden node: the integral of the lone causes' intensity

    @classmethod
    def none(cls, samples: Sequence[Sample], hidden: int) -> "ModelTerms":
        size = sum(len(sample.times) for sample in samples)
        return cls(np.ones(size), np.zeros(size), np.zeros((len(samples), hidden)))


def _fill_in_time(
    graph: Graph, state: State, shares: Floats, children: Children, terms: ModelTerms, sample: int
) -> None:
    find_onsets(graph, state, shares, children)
    at = 0
    for node in range(len(graph.nodes)):
        if node < graph.hidden:
            events = children.events[node, : children.count[node]]
            add_onsets(graph, state, node, events, terms.intensity[at:])
            for event in events:
                terms.masses[sample, node] += event.onset
        for row in range(state.count[node]):
            terms.weights[at + row] = child_weight(graph, state, node, row)
        at += state.count[node]


@in_time_alone(_fill_in_time)
def _fill(
    graph: Graph, state: State, shares: Floats, children: Children, terms: ModelTerms, sample: int
) -> None:
    at = 0
    for node in range(graph.hidden):
        for row in range(state.count[node]):
            terms.intensity[at + row] = childless_rate(graph, state, node, point_at(state, node, row))
        at += state.count[node]


@compiled
def _evaluate(
    graph: Graph, state: State, shares: Floats, children: Children, terms: ModelTerms, sample: int
) -> None:
    _fill(graph, state, shares, children, terms, sample)


def model_terms_of(samples: Sequence[Sample], graphs: Sequence[Graph], has_lone_causes: Floats) -> ModelTerms:
    """Each sample has its own graph, since in space that holds its region."""
    whole, at = ModelTerms.none(samples, len(has_lone_causes)), 0
    for number, (sample, graph) in enumerate(zip(samples, graphs, strict=True)):
        size = len(sample.times)
        state, children = State.holding(graph, sample, size + 1), Children.empty(graph, NO_NETWORK, size + 1)
        own = ModelTerms(whole.weights[at : at + size], whole.intensity[at : at + size], whole.masses)
        _evaluate(graph, state, has_lone_causes, children, own, number)
        at += size
    return whole


@compiled
def _add_settled_rates(graph: Graph, state: State) -> None:
    for node in range(graph.hidden, len(graph.nodes)):
        for row in range(state.settled[node], state.count[node]):
            state.predictable[node, row] += settled_rate(graph, state, node, state.times[node, row])


def open_window(graph: Graph, sample: Sample, start: float) -> Sample:
    """A sample in time from `start` on. What earlier parents add counts as predictable, as in prediction."""
    state = State.holding(graph, sample, len(sample.times) + 1)
    state.window[0] = start
    state.settled[:] = [sample.row(node).searchsorted(start) for node in range(len(graph.nodes))]
    _add_settled_rates(graph, state)
    return state.sample().crop(start, sample.duration)
