"""How finely to follow a model's hidden events, and the state before the first observed one."""

import numpy as np

from nsplightning.inference.filtering.tables import Tables, tables_of
from nsplightning.inference.hidden.graph import Graph, graph_of, sharpness_of
from nsplightning.inference.tracks.birth_ages import tabulate_ages
from nsplightning.inference.tracks.settling import SETTLE_AFTER
from nsplightning.inference.tracks.state import (
    HEAD,
    NODE_STEP,
    POINT,
    ROUTE_STEP,
    TOP,
    TRACK,
    TrackPlan,
    Tracks,
)
from nsplightning.model import DNSP
from nsplightning.numerics.arrays import Floats
from nsplightning.numerics.parallel import built_once

MOST_NEW_POINTS = 8
"""A new event gets one point more than its sharpest kernel's k, since sharp delays tell its time closely.
Eight resolve the time that 30 such delays tell. On earthquakes, a third point gains 0.0007 nats an event."""

TRACKS_PER_NODE, FEWEST_TRACKS, MOST_TRACKS = 2, 8, 32
"""Settling leaves so many tracks' points. On earthquakes, twice as many gain 0.0003 nats an event."""

SPARE_CROWDS, CROWDS_PER_NODE = 64, 4  # Beyond so many, merging coarsens. A node seldom needs more than four.


def _information(graph: Graph, tables: Tables) -> Floats:
    """Σ over types of ∫ h² / (steady rate + h), from each age on, for an event of weight 1."""
    ages = tables.grid.ages()
    gains = np.zeros((graph.hidden, len(ages)))
    for channel, lines in zip(tables.channels, tables.lines, strict=True):
        added = np.maximum(np.diff(lines), 0.0)
        usual = graph.nodes["steady_rate"][graph.hidden + channel["kind"]] * np.diff(ages)
        gains[channel["node"], :-1] += added**2 / (added + usual + 1e-300)
    information = gains[:, ::-1].cumsum(axis=1)[:, ::-1]
    for node, shape in enumerate(graph.nodes["productivity"][: graph.hidden]):
        if shape:  # The factor is the weight over α + H.
            information[node] /= (shape * np.exp(tables.node_compensator[node])) ** 2
    return np.array([np.interp(tables.split_grid.ages(), ages, row) for row in information])


@built_once
def _plan_of(model: DNSP) -> TrackPlan:
    graph, tables = graph_of(model), tables_of(model)
    sharpness = [sharpness_of(e for e in model.hidden_edges if e.parent == node) for node in model.hidden]
    new_points = np.minimum(np.ceil(sharpness) + 1, MOST_NEW_POINTS).astype(int)
    most_new = int(new_points.max())
    quantiles, shares = np.zeros((2, graph.hidden, most_new))
    for node, count in enumerate(new_points):
        # Cells that narrow towards the tails are close to the best ones for a normal law.
        cuts = (1 - np.cos(np.linspace(0, np.pi, count + 1))) / 2
        quantiles[node, :count], shares[node, :count] = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts)
    top_channels = np.count_nonzero(tables.channels["node"] < graph.tops)
    plan = TrackPlan(
        new_points=new_points,
        shares=shares,
        top_ages=np.zeros((top_channels, most_new, tables.split_grid.size)),
        child_ages=np.zeros((len(tables.routes), most_new, tables.split_grid.size)),
        information=_information(graph, tables),
        most_points=most_new * min(max(TRACKS_PER_NODE * graph.hidden, FEWEST_TRACKS), MOST_TRACKS),
        most_crowds=SPARE_CROWDS + CROWDS_PER_NODE * graph.hidden,
        background=float(graph.nodes["rate"][graph.hidden :].sum()),
    )
    tabulate_ages(tables, plan, quantiles)
    return plan


def new_tracks(model: DNSP) -> Tracks:
    """The state at the start, for a model in time that has a hidden node."""
    graph, tables, plan = graph_of(model), tables_of(model), _plan_of(model)
    room = plan.most_points + SETTLE_AFTER + int(plan.new_points.sum())
    return Tracks(
        graph=graph,
        tables=tables,
        plan=plan,
        head=np.zeros(1, HEAD),
        tops=np.zeros(graph.tops, TOP),
        points=np.zeros(room, POINT),
        tracks=np.zeros(room, TRACK),
        crowds=np.zeros(room + plan.most_crowds, POINT),
        by_node=np.zeros(graph.hidden, NODE_STEP),
        by_route=np.zeros(len(tables.routes), ROUTE_STEP),
        scratch=np.empty(room + plan.most_crowds),
    )
