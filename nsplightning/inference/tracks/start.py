"""How finely to follow a model's hidden events, and the state before the first observed one."""

from functools import lru_cache
from typing import Any

import numpy as np

from nsplightning.events import Region
from nsplightning.inference.filtering.tables import Tables, tables_of
from nsplightning.inference.hidden.graph import Graph, graph_of, sharpness_of
from nsplightning.inference.hidden.revealed import Revealed, revealed_of
from nsplightning.inference.tracks.birth_ages import tabulate_ages
from nsplightning.inference.tracks.places import COARSE_RULE
from nsplightning.inference.tracks.settling import SETTLE_AFTER
from nsplightning.inference.tracks.state import (
    CELL,
    HEAD,
    NODE_STEP,
    PLACED_HEAD,
    PLACED_POINT,
    POINT,
    ROUTE_STEP,
    TOP,
    TRACK,
    PlaceRoom,
    TrackPlan,
    Tracks,
)
from nsplightning.model import DNSP
from nsplightning.numerics.arrays import Floats, Integers
from nsplightning.numerics.parallel import built_once

MOST_NEW_POINTS = 8
"""A new event gets one point more than its sharpest kernel's k, since sharp delays tell its time closely.
Eight resolve the time that 30 such delays tell. On earthquakes, a third point gains 0.0007 nats an event."""

MORE_IF_LIKELY = 2
"""A likely new event gets so many more points, in time alone. No rival track makes up for its coarse age."""

SPARE_POINTS = 32  # for the copies that rival tracks take of each other's

TRACKS_PER_NODE, FEWEST_TRACKS, MOST_TRACKS = 2, 8, 32
"""Settling leaves so many tracks' points. On earthquakes, twice as many gain 0.0003 nats an event."""

SPARE_CROWDS, CROWDS_PER_NODE = 64, 4  # Beyond so many, merging coarsens. A node seldom needs more than four.

MOST_IN_SPACE = 1024
"""In space, settling leaves so many tracks' points. That bounds the cost of an event under a heavy tail."""

AGE_CELLS = 24
"""In space, a new event's rate is summed over so many cells of its age, which are even in log(1 + H)."""


def uses_tracks(model: DNSP, method: str) -> bool:
    """With no hidden node, both filters are the same exact formula."""
    return method == "adf" and bool(model.hidden)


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


def _new_points(model: DNSP) -> tuple[Integers, Floats, Floats]:
    """The plan's `new_points`, their quantiles of the new event's age, and their `shares`."""
    sharpness = [sharpness_of(e for e in model.hidden_edges if e.parent == node) for node in model.hidden]
    fewer = np.minimum(np.ceil(sharpness) + 1, MOST_NEW_POINTS).astype(int)
    new_points = np.column_stack([fewer, np.minimum(fewer + MORE_IF_LIKELY, MOST_NEW_POINTS)])
    quantiles, shares = np.zeros((2, len(new_points), new_points.sum(axis=1).max()))
    for node, counts in enumerate(new_points):
        for first, count in zip((0, counts[0]), counts, strict=True):
            # Cells that narrow towards the tails are close to the best ones for a normal law.
            cuts, own = (1 - np.cos(np.linspace(0, np.pi, count + 1))) / 2, slice(first, first + count)
            quantiles[node, own], shares[node, own] = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts)
    return new_points, quantiles, shares


def _summed_by_node(graph: Graph, tables: Tables) -> Revealed:
    """The tables for all types together, so that the cost of a silence does not grow with their number."""
    first = np.searchsorted(tables.channels["node"], np.arange(graph.hidden))
    lines, exposure, pace = (
        np.add.reduceat(rows, first) for rows in (tables.lines, tables.exposure, tables.incidence)
    )
    return Revealed(tables.grid, lines, np.arange(graph.hidden + 1), exposure, pace, None)


@built_once
def _plan_in_time(model: DNSP) -> tuple[TrackPlan, Revealed]:
    graph, tables, (new_points, quantiles, shares) = graph_of(model), tables_of(model), _new_points(model)
    most_new = shares.shape[1]
    top_channels = np.count_nonzero(tables.channels["node"] < graph.tops)
    plan = TrackPlan(
        new_points=new_points,
        shares=shares,
        top_ages=np.zeros((top_channels, most_new, tables.split_grid.size)),
        child_ages=np.zeros((len(tables.routes), most_new, tables.split_grid.size)),
        information=_information(graph, tables),
        most_points=int(new_points[:, 0].max())
        * min(max(TRACKS_PER_NODE * graph.hidden, FEWEST_TRACKS), MOST_TRACKS),
        most_crowds=SPARE_CROWDS + CROWDS_PER_NODE * graph.hidden,
        background=float(graph.nodes["rate"][graph.hidden :].sum()),
    )
    tabulate_ages(tables, plan, quantiles)
    return plan, _summed_by_node(graph, tables)


@lru_cache(maxsize=8)
def _plan_in_space(model: DNSP, region: Region) -> tuple[TrackPlan, Floats]:
    """With the cuts of each node's ages. For one layer, the terms of H are the links."""
    revealed, (new_points, _, shares) = revealed_of(model, region, True), _new_points(model)
    most_lines = revealed.expected * revealed.plane.fields.max(axis=(1, 2))[:, None]
    cuts = np.empty((len(new_points), AGE_CELLS + 1))
    for node, lines in enumerate(np.add.reduceat(most_lines, revealed.first_term[:-1])):
        levels = np.expm1(np.linspace(0, np.log1p(lines[-1]), AGE_CELLS + 1))
        cuts[node] = 0.0, *np.interp(levels[1:-1], lines, revealed.grid.ages()), np.inf
    return TrackPlan(new_points, shares, MOST_IN_SPACE * int(new_points[:, 0].max())), cuts


def _place_room(graph: Graph, plan: TrackPlan, cuts: Floats) -> PlaceRoom:
    most_new = np.bincount(graph.links["child"], plan.new_points[graph.links["parent"], 0]).max()
    return PlaceRoom(
        cuts=cuts,
        masses=np.empty((len(graph.links), AGE_CELLS + 1)),
        lines=np.empty(AGE_CELLS + 1),
        cells=np.zeros(AGE_CELLS, CELL),
        candidates=np.zeros(int(most_new), PLACED_POINT),
        by_place=np.empty((3, len(COARSE_RULE))),
    )


def new_tracks(model: DNSP, region: Region | None = None) -> Tracks:
    """The state at the start, for a model that has a hidden node. One in space needs its region."""
    graph = graph_of(model, region)
    tables: Any = None
    if region is None:
        tables, (plan, revealed), plane = tables_of(model), _plan_in_time(model), None
        head, point, most_new = HEAD, POINT, int(plan.new_points.sum())
    else:
        (plan, cuts), revealed = _plan_in_space(model, region), revealed_of(model, region, True)
        plane = _place_room(graph, plan, cuts)
        head, point, most_new = PLACED_HEAD, PLACED_POINT, len(plane.candidates)
    room = plan.most_points + SETTLE_AFTER + most_new + SPARE_POINTS
    return Tracks(
        graph=graph,
        tables=tables,
        revealed=revealed,
        plane=plane,
        plan=plan,
        head=np.zeros(1, head),
        tops=np.zeros(graph.tops, TOP),
        points=np.zeros(room, point),
        tracks=np.zeros(room, TRACK),
        crowds=np.zeros(0 if plane else room + plan.most_crowds, point),
        by_node=np.zeros(graph.hidden, NODE_STEP),
        by_route=np.zeros(0 if plane else len(tables.routes), ROUTE_STEP),
        scratch=np.empty(room + plan.most_crowds),
    )
