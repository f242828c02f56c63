"""Each type's background density, as a map whose level is fitted to events that the map has not seen."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nsplightning.events import EventSequence, Region
from nsplightning.inference.predictable.densities import density_at, mass_function
from nsplightning.inference.predictable.field import Field
from nsplightning.model import DNSP, Map
from nsplightning.numerics.arrays import Floats, Integers
from nsplightning.training.selection.concave import Basis, Problem
from nsplightning.training.space_timeline import SpaceTimeline

STAGES = 6  # Each costs a map, and the first sees later events.
MOST_CELLS = 1000  # about; no cell is split that holds a smaller share of the events
FLOOR_EVENTS = 2.0  # A map is taken to have had so many more, spread evenly.
FLAT = Map("", 1.0, [(0.0, 0.0)], [1.0], [0.0], floor=1.0)
"""Stands for each type's own map in a basis."""


class Smoothing(NamedTuple):
    cell_events: float  # A cell is split in four while it holds more.
    least_spread: float
    pilot: DNSP | None  # Events count as far as this model does not take them to be triggered.


def _cells(places: Floats, side: float) -> Integers:
    x, y = np.floor(places / side).astype(np.int64).T
    return np.unique((x << 32) + y, return_inverse=True)[1]


def learn_map(places: Floats, weights: Floats, region: Region, smoothing: Smoothing) -> Map:
    """A kernel density whose Gaussians are narrower where events are denser, with a mean of 1.

    Each quarter of a cell that is not split gives one Gaussian, whose spread is the quarter's side.
    """
    if not weights.sum() > 0:
        return FLAT
    corner, side, parts = np.array(region.bounds[::2]), region.width / 2, []
    most, total = max(smoothing.cell_events, weights.sum() / MOST_CELLS), weights.sum() + FLOOR_EVENTS
    places, weights = places[weights > 0], weights[weights > 0]
    while len(places):
        cells, spread = _cells(places - corner, side), max(side / 2, smoothing.least_spread)
        split = (np.bincount(cells, weights) > most)[cells] & (side / 4 >= smoothing.least_spread)
        quarters, settled = _cells(places[~split] - corner, side / 2), weights[~split]
        sizes = np.bincount(quarters, settled)
        centres = np.column_stack(
            [np.bincount(quarters, settled * axis) / sizes for axis in places[~split].T]
        )
        if len(sizes):
            parts.append(
                (centres, np.full(len(sizes), spread), sizes, mass_function(region, spread)(centres))
            )
        places, weights, side = places[split], weights[split], side / 2
    centres, spreads, sizes, masses = map(np.concatenate, zip(*parts, strict=True))
    floor = FLOOR_EVENTS / total
    return Map("", 1.0, centres, spreads, sizes * (1 - floor) * region.area / (sizes @ masses), floor)


class SpaceProblem(Problem):
    """Blocks of events in space, whose terms may lie on maps learned from those same blocks.

    In the fit, a stage of the blocks has the map of the stages before it, as a forecast would. The first
    has that of the others.
    """

    timeline: SpaceTimeline

    def __init__(
        self, frame: DNSP, blocks: Sequence[EventSequence], smoothing: Smoothing | None = None
    ) -> None:
        super().__init__(frame, blocks)
        self._untriggered: dict[DNSP | None, Floats] = {None: np.ones(len(self.timeline.kinds))}
        self.use(smoothing)

    def use(self, smoothing: Smoothing | None) -> None:
        """Put the terms that are evaluated from now on onto such maps."""
        timeline, self.smoothing = self.timeline, smoothing
        timeline.density = np.ones(len(timeline.kinds))
        if smoothing is None:
            return
        stages = np.arange(len(timeline.kinds)) * STAGES // max(len(timeline.kinds), 1)
        for kind, stage in np.ndindex(len(self.frame.observed), STAGES):
            of_type = timeline.kinds == kind
            if (judged := of_type & (stages == stage)).any():
                chart = self._map(of_type & ((stages < stage) if stage else (stages > 0)))
                timeline.density[judged] = density_at(chart, timeline.places[judged])

    def _map(self, events: np.ndarray) -> Map:
        assert self.smoothing and self.frame.region
        timeline, pilot = self.timeline, self.smoothing.pilot
        if pilot and pilot not in self._untriggered:
            field = Field(pilot, timeline.field.logs, timeline.field.known)
            routine, excited = (timeline.at_events(rate) for rate in (field.routine, field.excited))
            routine += np.array([pilot.background[kind] for kind in pilot.observed])[timeline.kinds]
            self._untriggered[pilot] = routine / (routine + excited)
        return learn_map(
            timeline.places[events], self._untriggered[pilot][events], self.frame.region, self.smoothing
        )

    def rough_fit(self, bases: Sequence[Basis], shares: Floats | None = None) -> DNSP:
        """With flat maps in the place of the learned ones."""
        return super().fit(bases, shares)

    def fit(self, bases: Sequence[Basis], shares: Floats | None = None) -> DNSP:
        return self.with_maps(self.rough_fit(bases, shares))

    def with_maps(self, model: DNSP) -> DNSP:
        terms = [term for term in model.terms if term not in model.maps]
        on_maps = {term.child for term in model.terms if not term.running_spread} if self.smoothing else ()
        for kind, child in enumerate(model.observed):
            if child in on_maps:
                level = sum(chart.level for chart in model.maps if chart.child == child)
                terms.append(replace(self._map(self.timeline.kinds == kind), child=child, level=level))
        return model.replace(
            terms=terms, crowding=model.crowding if any(e.classes for e in model.edges) else None
        )
