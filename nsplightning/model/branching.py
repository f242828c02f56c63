"""The branching simulation of observed events, which simulations and forecasts share.

Time alone is the case with no columns of places. In space, only events inside the region have children.
"""

from typing import Any

import numpy as np

from nsplightning.model.descendants import ByGeneration, Course, InTimeOrder
from nsplightning.model.draws import Draws, Outcome
from nsplightning.model.graph import ModelGraph
from nsplightning.model.kernels import Floats
from nsplightning.model.level import Level, LevelPaths
from nsplightning.model.plane import area_under, background_places
from nsplightning.model.terms import Term


def depends_on_places(model: ModelGraph) -> bool:
    """Whether an event's place or children depend on where events other than its parent lay."""
    return any(term.running_spread for term in model.terms) or any(edge.classes for edge in model.excitation)


class Branching(Course):
    """Several paths that go on from one moment."""

    def run(self, seeds: Draws) -> Outcome:
        """Add the terms' events, then all descendants. The seeds include the children of earlier events."""
        model, now = self.model, float(self.start.now[0])
        clocked = [term for term in self.terms if not (term.follows_events or term.memory)]
        parts = [seeds.inside(self.region), *map(self._events_of, clocked)]
        spreads = np.repeat([0.0, *(term.running_spread for term in clocked)], [len(p.times) for p in parts])
        in_order = depends_on_places(model) or any(term.follows_events for term in self.terms)
        descent = (InTimeOrder if in_order else ByGeneration)(self)
        descent.add(Draws.join(parts, spatial=model.spatial), spreads)
        levels = self._levels()
        # A level changes from one step to the next, with the events so far.
        for stop in np.unique([self.end, *(t for _, paths in levels for t in paths.boundaries(self.end))]):
            for terms, paths in levels:
                descent.add(self._routine_events(terms, paths.rates(now), now, stop, descent.stopped))
            events, now = descent.advance(stop), stop
            for _, paths in levels:
                paths.add(*events[:3])
        return descent.outcome()

    def _area(self, term: Term) -> float:
        return area_under(self.model, term, self.region) if self.region else 1.0

    def _places(self, term: Term, size: int) -> Floats:
        if self.region and (density := self.model.map_under(term)):
            return density.draw_places(self.rng, self.region, size)
        return background_places(self.model, self.rng, self.region, size)

    def _events_of(self, term: Term) -> Draws:
        times = term.draw(self.rng, self.start, self.end, self.paths * self._area(term))
        kind = self.model.observed.index(term.child)
        return Draws.dealt(self.rng, times, kind, self._places(term, len(times)), self.paths)

    def _levels(self) -> list[tuple[list[Term], LevelPaths]]:
        sharing: dict[Level, list[Term]] = {}
        for term in self.terms:
            if term.memory:
                sharing.setdefault(term.memory, []).append(term)
        return [
            (terms, LevelPaths(terms, np.array([*map(self._area, terms)]), self.start, self.end, self.paths))
            for terms in sharing.values()
        ]

    def _routine_events(
        self, terms: list[Term], rates: Floats, start: float, end: float, stopped: Any
    ) -> Draws:
        """Within one step, from the rates by path and term."""
        counts = self.rng.poisson(np.minimum(rates * (end - start), self.limit) * ~stopped[:, None]).T
        columns, paths = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), self.paths)
        kinds = np.array([self.model.observed.index(term.child) for term in terms])[columns]
        events = Draws.in_time(paths, self.rng.uniform(start, end, len(paths)), kinds)
        if self.region:
            places = np.concatenate([*map(self._places, terms, counts.sum(axis=1).tolist())])
            return events._replace(places=places)
        return events
