"""A model as the arrays that compiled code reads."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from nsplightning.errors import InputError
from nsplightning.events import EventSequence
from nsplightning.model import DNSP, TAIL_MASS, GammaRate
from nsplightning.numerics.arrays import Floats, Integers, Records

EDGE = np.dtype(
    [("parent", "i8"), ("child", "i8"), ("p", "f8"), ("k", "f8"), ("scale", "f8"), ("reach", "f8")]
)
NODE = np.dtype(
    [
        ("rate", "f8"),  # the background, the fixed top rate, or the Gamma law's rate
        ("shape", "f8"),  # the Gamma law's shape; 0 without one
        ("mean_rate", "f8"),
        ("first_edge", "i8"),  # the node's edges to its children are first_edge:last_edge
        ("last_edge", "i8"),
    ]
)

MERGE_WIDTH = 0.1
"""Old hidden events of a node are merged when their ages differ by less than this share, over max(1, k)."""


class Graph(NamedTuple):
    """Nodes are numbered as in `DNSP.nodes`: `tops` top nodes first, `hidden` hidden ones, then the types."""

    edges: Records
    nodes: Records
    tops: int
    hidden: int
    merge_width: float


def edge_order(model: DNSP) -> list[int]:
    """The positions in `model.edges` of the graph's edges, which are grouped by parent."""
    return sorted(range(len(model.edges)), key=lambda i: model.nodes.index(model.edges[i].parent))


def with_kernels(edges: Records, kernels: Floats) -> Records:
    """The same edges with other kernels, given as rows of p, k and scale."""
    edges = edges.copy()
    edges["p"], edges["k"], edges["scale"] = kernels.T
    edges["reach"] = edges["scale"] * (-np.log(TAIL_MASS)) ** (1 / edges["k"])
    return edges


@lru_cache(maxsize=8)
def graph_of(model: DNSP) -> Graph:
    number = {node: index for index, node in enumerate(model.nodes)}
    ordered = [model.edges[i] for i in edge_order(model)]
    edges = np.array([(number[e.parent], number[e.child], e.p, e.k, e.scale, e.reach) for e in ordered], EDGE)
    nodes = np.zeros(len(number), NODE)
    for node, rate in (model.background | model.top_rate).items():
        nodes[["rate", "shape"]][number[node]] = (
            (rate.rate, rate.shape) if isinstance(rate, GammaRate) else (rate, 0)
        )
    nodes["mean_rate"] = list(model.mean_rates().values())
    nodes["first_edge"] = np.searchsorted(edges["parent"], np.arange(len(nodes)), side="left")
    nodes["last_edge"] = np.searchsorted(edges["parent"], np.arange(len(nodes)), side="right")
    merge_width = MERGE_WIDTH / max(1.0, float(edges["k"].max()))
    return Graph(edges, nodes, len(model.top_rate), len(model.hidden), merge_width)


def encode(model: DNSP, events: EventSequence) -> tuple[Floats, Integers]:
    """Times from the window's start, and each event's position in `model.observed`."""
    times, kinds = events.times - events.start, events.type_indices(model.observed)
    for kind in events.types[: np.searchsorted(times, 0.0, side="right")]:
        if not model.background.get(kind):
            raise InputError(
                f"{events.label} has an event at its very start, where no parent can precede it. "
                f"Start the window earlier, or give the type {kind!r} a background rate."
            )
    return times, kinds
