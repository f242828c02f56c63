"""A model's hidden layers as the arrays that compiled code reads."""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from nsplightning.events import Region
from nsplightning.inference.hidden.rasters import plane_of
from nsplightning.model import DNSP, Edge
from nsplightning.numerics.arrays import Floats, Records
from nsplightning.numerics.jit import view
from nsplightning.numerics.links import tabulate
from nsplightning.numerics.references import by_reference

NODE = np.dtype(
    [
        ("rate", "f8"),  # the background, or a top node's mean rate
        ("shape", "f8"),  # of a top rate's Gamma law; 0 without one
        ("productivity", "f8"),  # α; 0 without one
        ("steady_rate", "f8"),
        ("first_link", "i8"),  # the node's links to its children are first_link:last_link
        ("last_link", "i8"),
        ("first_inward", "i8"),  # and those from its parents, in `Graph.inward`
        ("last_inward", "i8"),
        ("spread", "f8"),  # the narrowest of its links
    ]
)

MERGE_WIDTH = 0.1
"""A node's old events are merged when their ages differ by less than this share, over the sharpness."""

RARE_CAUSES = 0.04
"""The share of particles that try a new hidden cause at each observed event, however unlikely that is."""


@by_reference
class Graph(NamedTuple):
    """Nodes are numbered as in `DNSP.nodes`: `tops` top nodes first, `hidden` hidden ones, then the types."""

    links: Records
    cells: Floats
    nodes: Records
    tops: int
    hidden: int
    merge_width: float
    rare_share: float  # for each top node; 0 where the filter draws every cause by its odds
    inward: Records  # the links again, by child and then parent
    plane: Any  # in space, a `Plane`; or else None


@view
def links_of(graph: Graph, node: int) -> Records:
    return graph.links[graph.nodes[node].first_link : graph.nodes[node].last_link]


@view
def links_into(graph: Graph, node: int) -> Records:
    return graph.inward[graph.nodes[node].first_inward : graph.nodes[node].last_inward]


@view
def links_between(graph: Graph, parent: int, child: int) -> Records:
    """More than one only where their spreads differ."""
    first, end = graph.nodes[child].first_inward, graph.nodes[child].last_inward
    while first < end and graph.inward[first].parent != parent:
        first += 1
    last = first
    while last < end and graph.inward[last].parent == parent:
        last += 1
    return graph.inward[first:last]


def grouped(model: DNSP, edges: Iterable[Edge]) -> dict[tuple[Any, ...], list[Edge]]:
    """The Gaussian edges of each link, by a key that begins with the numbers of its parent and child.

    Parallel edges of one spread share a link. A mixture's Gaussians share none, since training moves them.
    The links between two nodes come in a run.

    Args:
        edges: They stand for the model's own downward edges, which decide the links.
    """
    number = {node: index for index, node in enumerate(model.nodes)}
    pairs: dict[tuple[int, int], dict[Any, list[Edge]]] = {}
    for row, (edge, stand_in) in enumerate(zip(model.edges_downward(), edges, strict=True)):
        links = pairs.setdefault((number[edge.parent], number[edge.child]), {})
        for i, part in enumerate(stand_in.gaussians()):
            link = (row, i) if edge.spread_family != "gaussian" else edge.spread
            links.setdefault(link, []).append(part)
    return {(*pair, link): parts for pair, links in pairs.items() for link, parts in links.items()}


def sharpness_of(edges: Iterable[Edge]) -> float:
    return max((edge.sharpness for edge in edges if edge.timed), default=1.0)


def graph_of(model: DNSP, region: Region | None = None) -> Graph:
    """In space, for events that were observed in a region."""
    return _graph_in(model, region if model.spatial else None)


@lru_cache(maxsize=8)
def _graph_in(model: DNSP, region: Region | None) -> Graph:
    if region is not None:
        graph = graph_of(model)
        return graph._replace(plane=plane_of(model, region, graph.links))
    links, cells = tabulate(grouped(model, model.edges_downward()))
    nodes = np.zeros(len(model.nodes), NODE)
    tops = [model.tops[node] for node in model.hidden[: len(model.tops)]]
    nodes["rate"] = [
        *(top.mean for top in tops),
        *(model.background.get(n, 0) for n in model.nodes[len(tops) :]),
    ]
    nodes["shape"][: len(tops)] = [top.shape or 0 for top in tops]
    nodes["productivity"] = [model.productivity.get(node, 0) for node in model.nodes]
    nodes["steady_rate"] = list(model.steady_rates().values())
    nodes["first_link"] = np.searchsorted(links["parent"], np.arange(len(nodes)), side="left")
    nodes["last_link"] = np.searchsorted(links["parent"], np.arange(len(nodes)), side="right")
    inward = links[np.argsort(links["child"], kind="stable")]
    nodes["first_inward"] = np.searchsorted(inward["child"], np.arange(len(nodes)), side="left")
    nodes["last_inward"] = np.searchsorted(inward["child"], np.arange(len(nodes)), side="right")
    nodes["spread"] = np.inf
    np.minimum.at(nodes["spread"], links["parent"], links["spread"])
    # Beside other terms or with uneven sizes, a cause may be far too rare for any particle to hit upon.
    may_be_rare = tops and (model.terms or model.excitation or model.productivity)
    merge_width = MERGE_WIDTH / sharpness_of(model.hidden_edges)
    rare_share = RARE_CAUSES / len(tops) if may_be_rare else 0.0
    return Graph(links, cells, nodes, len(tops), len(model.hidden), merge_width, rare_share, inward, None)
