"""What `design.Timeline` is to windows in time, for windows in space and time."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from nsplightning.events import EventSequence
from nsplightning.inference.predictable.field import Component, Field, Logs
from nsplightning.inference.predictable.ground_intensity import Totals
from nsplightning.model import DNSP, Edge
from nsplightning.numerics.arrays import Floats, Integers
from nsplightning.numerics.gaussians import Points
from nsplightning.training.layout import Layout


class SpaceTimeline(Layout):
    """Rates are for each unit of area, and integrals are over the region too.

    Attributes:
        kinds: Of the events, lead-ins included.
        volumes: Each window's duration times its area, which a population weights.
        background: At each event, what multiplies the constant background.
        field: Of the logs, with the same rows.
    """

    def __init__(self, model: DNSP, windows: Sequence[EventSequence], lead_in: int = 0) -> None:
        super().__init__(windows, lead_in)
        self.model, self.field = model, Field(model, Logs.of(self.logs, model.observed))
        field, owners = self.field, self.owners
        self.kinds, self.places = field.logs.kinds[self.rows], field.logs.places[self.rows]
        self.volumes = np.array([window.duration for window in windows]) * field.areas(None)[owners]
        self.background = model.density_of("background").at(self.places)
        rows, self._target_of = np.unique(self.rows, return_inverse=True)
        self._targets, self._kinds = field.targets(*field.events.pick(rows)[:3]), field.logs.kinds[rows]
        order = np.lexsort((np.array([window.start for window in windows]), owners))
        self._bounds = [
            field.targets([getattr(windows[i], side) for i in order], logs=owners[order])
            for side in ("start", "end")
        ]
        self._bound_of = np.argsort(order)
        self._prepared: dict[Edge, Any] = {}

    @cached_property
    def density(self) -> Floats:
        """At each event, that of its own type's map."""
        density = np.ones(len(self.kinds))
        for kind, child in enumerate(self.model.observed):
            density[self.kinds == kind] = self.field.density(child, self.places[self.kinds == kind])
        return density

    def prepare(self, components: Sequence[Component]) -> None:
        """Edges of one spread are far quicker to evaluate together."""
        edges = [component for component in components if component.has_parents]
        rates = self.field.edge_rates(edges, self._targets)
        self._prepared |= {edges[j]: values.astype(np.float32) for j, values in rates}

    def evaluate(self, component: Component, events: Integers) -> tuple[Floats, Floats]:
        """A component's rate at some events, and its integral over each window.

        A term lies on the map of each event's own type.
        """
        field, targets, rows = self.field, self._targets, self._target_of[events]
        if component.has_parents:
            rates = self._prepared.pop(component, None)
            if rates is None:
                _, rates = next(field.edge_rates([component], targets))
            return rates[rows].astype(float), self.integrals(component)
        integrals = field.term_integral(component, *self._bounds)[self._bound_of]
        if component.running_spread:
            return field.running_rates(component, targets)[rows], integrals
        return field.levels(component, targets)[rows] * self.density[events], integrals

    def integrals(self, edge: Edge) -> Floats:
        """By window, the children that an edge expects."""
        return self.integrate(Totals(self.field.events, edge, self.field.sizes([edge])))

    def integrate(self, totals: Totals) -> Floats:
        return totals.integral(*self._bounds)[self._bound_of]

    def at_events(self, rate: Callable[[Points, Integers], Floats]) -> Floats:
        """A function of targets and their kinds, such as a field's `rates`."""
        return rate(self._targets, self._kinds)[self._target_of]
