"""Learning each type's map, and fitting its level without letting it see the events that it is judged on."""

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

STAGES = 6
MOST_CELLS = 1000  # about; no cell is split that holds a smaller share of the events
FLOOR_EVENTS = 2.0  # A map is taken to have had so many more, spread evenly.
FLAT = Map("", 1.0, [(0.0, 0.0)], [1.0], [0.0], floor=1.0)
"""Stands for each type's own map in a basis."""


class Recipe(NamedTuple):
    cell_events: float  # A cell is split in four while it holds more.
    least_spread: float
    pilot: DNSP | None  # Events count as far as this model does not take them to be triggered.


def _cells(places: Floats, side: float) -> Integers:
    x, y = np.floor(places / side).astype(np.int64).T
    return np.unique((x << 32) + y, return_inverse=True)[1]


def learn_map(places: Floats, weights: Floats, region: Region, recipe: Recipe) -> Map:
    """A kernel density whose Gaussians are narrower where events are denser, with a mean of 1.

    Each quarter of a cell that is not split gives one Gaussian, whose spread is the quarter's side.
    """
    if not weights.sum() > 0:
        return FLAT
    corner, side, parts = np.array(region.bounds[::2]), region.width / 2, []
    most, total = max(recipe.cell_events, weights.sum() / MOST_CELLS), weights.sum() + FLOOR_EVENTS
    places, weights = places[weights > 0], weights[weights > 0]
    while len(places):
        cells, spread = _cells(places - corner, side), max(side / 2, recipe.least_spread)
        split = (np.bincount(cells, weights) > most)[cells] & (side / 4 >= recipe.least_spread)
        quarters, own = _cells(places[~split] - corner, side / 2), weights[~split]
        sizes = np.bincount(quarters, own)
        centres = np.column_stack([np.bincount(quarters, own * axis) / sizes for axis in places[~split].T])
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

    def __init__(self, frame: DNSP, blocks: Sequence[EventSequence], recipe: Recipe | None = None) -> None:
        super().__init__(frame, blocks)
        self._untriggered: dict[DNSP | None, Floats] = {None: np.ones(len(self.timeline.kinds))}
        self.use(recipe)

    def use(self, recipe: Recipe | None) -> None:
        """Put the terms that are evaluated from now on onto such maps."""
        timeline, self.recipe = self.timeline, recipe
        timeline.density = np.ones(len(timeline.kinds))
        stages = np.arange(len(timeline.kinds)) * STAGES // max(len(timeline.kinds), 1)
        for kind, stage in np.ndindex(len(self.frame.observed) if recipe else 0, STAGES):
            own = timeline.kinds == kind
            if (judged := own & (stages == stage)).any():
                chart = self._map(own & ((stages < stage) if stage else (stages > 0)))
                timeline.density[judged] = density_at(chart, timeline.places[judged])

    def _map(self, events: np.ndarray) -> Map:
        assert self.recipe and self.frame.region
        timeline, pilot = self.timeline, self.recipe.pilot
        if pilot and pilot not in self._untriggered:
            field = Field(pilot, timeline.field.logs, timeline.field.known)
            routine, excited = (timeline.at_events(rate) for rate in (field.routine, field.excited))
            routine += np.array([pilot.background[kind] for kind in pilot.observed])[timeline.kinds]
            self._untriggered[pilot] = routine / (routine + excited)
        return learn_map(
            timeline.places[events], self._untriggered[pilot][events], self.frame.region, self.recipe
        )

    def rough_fit(self, bases: Sequence[Basis], shares: Floats | None = None) -> DNSP:
        """With flat maps in the place of the learned ones."""
        return super().fit(bases, shares)

    def fit(self, bases: Sequence[Basis], shares: Floats | None = None) -> DNSP:
        return self.with_maps(self.rough_fit(bases, shares))

    def with_maps(self, model: DNSP) -> DNSP:
        terms = [term for term in model.terms if not isinstance(term, Map)]
        on_maps = {term.child for term in (*model.maps, *model.cycles, *model.trends)} if self.recipe else ()
        for kind, child in enumerate(model.observed):
            if child in on_maps:
                level = sum(chart.level for chart in model.maps if chart.child == child)
                terms.append(replace(self._map(self.timeline.kinds == kind), child=child, level=level))
        return model.replace(
            terms=terms, crowding=model.crowding if any(e.classes for e in model.edges) else None
        )
