"""What places add to the information: the outline, the population, and top events far from the region.

A pattern counts as one block of a time of 1, in which each parent has all of its children.
"""

from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any

import numpy as np

from nsplightning.evaluation.directions import STEP, Direction, Pair, effect_directions
from nsplightning.evaluation.information import HIDDEN, Information
from nsplightning.events import EventSequence, Region
from nsplightning.events.weighted_region import WeightedRegion
from nsplightning.inference.encoding import encode
from nsplightning.inference.hidden.graph import graph_of
from nsplightning.inference.hidden.rasters import causes_at_knots
from nsplightning.inference.hidden.revealed import revealed_of
from nsplightning.inference.hidden.state import Sample
from nsplightning.model import DNSP, Edge
from nsplightning.model.plane import area_under, domain_of, places_of, weighted
from nsplightning.numerics.arrays import Floats

FAINT = 0.02  # of the usual hidden event's seen descendants. Those with fewer have about 1% of all events.


class Surroundings:
    """Functions of a hidden event's place, on the samplers' grid round one region."""

    def __init__(self, model: DNSP, region: Region) -> None:
        self.model, self.region, self.plane = model, region, graph_of(model, region).plane
        self.kept, self.relevance = cache(self._kept), cache(self._relevance)

    def at(self, field: Floats, places: Floats) -> Floats:
        from scipy.ndimage import map_coordinates

        knots = (places - [self.plane.x0, self.plane.y0]) / [self.plane.dx, self.plane.dy]
        return map_coordinates(field, knots.T, order=1, mode="nearest")

    def top_integral(self, field: Floats, model: DNSP) -> float:
        """Its sum over the events of a top node with a rate of 1, under a model's population."""
        return float(self.plane.integrals(field * causes_at_knots(model, self.region, self.plane)))

    def _kept(self, edge: Edge, model: DNSP) -> Floats:
        """The share of a parent's children that are seen under a model's population, or stay in the box."""
        inside = weighted(model, "children", self.region)
        if edge.child in model.hidden:
            inside = WeightedRegion(domain_of(self.model, self.region))
        x, y = self.plane.knots()
        return np.sum([weight * inside.masses_on_grid(x, y, width) for weight, width in edge.mixture], axis=0)

    def _relevance(self, node: str) -> Floats:
        """From 0 to 1, how much a hidden event counts in its node's rate and factors.

        The many that lie far out are drawn as by the prior. They add as much to the variance of a score as to
        its information, and the samples would measure that difference of 0 with a large error.
        """
        revealed, index = revealed_of(self.model, self.region, False), self.model.hidden.index(node)
        terms = slice(*revealed.first_term[index : index + 2])
        seen = np.maximum(np.tensordot(revealed.expected[terms, -1], revealed.plane.fields[terms], 1), 0.0)
        return np.minimum(seen / (FAINT * np.average(seen, weights=seen)), 1.0)


class InformationInSpace(Information):
    """The first directions are the covariates' effects.

    An effect's own column has what it does to the background. One of the last has what it does to the hidden
    events, since a share tells the two apart.
    """

    def __init__(self, model: DNSP, pairs: Sequence[Pair], types: Sequence[str]) -> None:
        effects = effect_directions(model)
        super().__init__(model, pairs, types, effects)
        self.affected = [direction.taken(model) for direction in effects]
        self.through_hidden = np.arange(self.size - len(effects), self.size)
        self._surroundings = lru_cache(maxsize=1)(lambda region: Surroundings(model, region))

    def _times(self, sample: Sample) -> Floats:
        return sample.times if self.model.timed else np.full(len(sample.times), 0.5)

    def _background(self, events: EventSequence, model: DNSP | None = None) -> Floats:
        model = model or self.model
        densities = model.density_of("background").at(places_of(model, events))
        return super()._background(events, model) * densities

    def _routine(self, model: DNSP, events: EventSequence) -> Floats:
        """Like `_alone`, of the background and all terms together, since a map multiplies the others."""
        assert events.region is not None
        gaps = np.diff(events.times, prepend=events.start, append=events.end)
        total = sum(model.background.values()) * area_under(model, None, events.region)
        values = np.array([np.append(self._background(events, model), 0.0), total * gaps])
        if model.terms:
            background = dict.fromkeys(model.observed, 1.0)
            alone = model.replace(
                top_rate={}, productivity={}, edges=[], crowding=None, background=background
            )
            encoded = encode(alone, events)
            values += [np.append(encoded.rates, 0.0), encoded.integrals]
        return values

    def _slope(self, direction: Direction, events: EventSequence, known: dict[Any, Floats]) -> Floats:
        if direction.old and isinstance(direction.old[0], Edge):
            return super()._slope(direction, events, known)
        if None not in known:
            known[None] = self._routine(self.model, events)
        return (self._routine(direction.taken(self.model), events) - known[None]) / STEP

    def _populate(self, rates: Floats, slopes: Floats, places: Floats) -> None:
        density, events = self.model.density_of("children").at(places), len(places)
        rates[:, :events] *= density[:, None]
        for column, model in zip(self.through_hidden, self.affected, strict=True):
            growth = model.density_of("children").at(places) / density - 1
            slopes[:events, column] = rates[0, :events].sum(axis=1) * growth / STEP

    def _add_mean(self, slopes: Floats, events: int, weight: float) -> None:
        super()._add_mean(slopes, events, weight)
        self.share_slopes[HIDDEN, self.through_hidden] += weight * slopes[:events, self.through_hidden].sum(0)

    def _changes(self, node: str, region: Any, ages: Floats, places: Floats) -> dict[int, Floats]:
        around, model = self._surroundings(region), self.model

        def children(edges: Sequence[Edge], populated: DNSP = model) -> Floats:
            by_age = (edge.integral(ages) if edge.timed else edge.p * (ages > 0) for edge in edges)
            kept = (around.at(around.kept(edge, populated), places) for edge in edges)
            return np.sum([means * share for means, share in zip(by_age, kept, strict=True)], axis=0)

        changes = {
            column: children(new) - children(old)
            for column, (old, new, *_) in enumerate(self.hidden, len(self.predictable))
            if old[0].parent == node
        }
        seen = [edge for edge in model.hidden_edges if edge.parent == node and edge.child in model.observed]
        if seen and model.population and model.population.acts_on == "children":
            for column, affected in zip(self.through_hidden.tolist(), self.affected, strict=True):
                changes[column] = children(seen, affected) - children(seen)
        return changes

    def _relevance(self, node: str, region: Any, places: Floats) -> Floats:
        around = self._surroundings(region)
        return around.at(around.relevance(node), places)

    def _top_slopes(self, node: str, region: Any, places: Floats) -> dict[int, tuple[Floats, float]]:
        around, model = self._surroundings(region), self.model
        (column,) = super()._top_slopes(node, region, places)
        relevance, area = (
            self._relevance(node, region, places),
            around.top_integral(around.relevance(node), model),
        )
        slopes = {column: (relevance, area)}
        if model.population and model.population.acts_on == "causes":
            for column, affected in zip(self.through_hidden.tolist(), self.affected, strict=True):
                growth = affected.density_of("causes").at(places) / model.density_of("causes").at(places) - 1
                added = around.top_integral(around.relevance(node), affected) - area
                slopes[column] = relevance * growth / STEP, added / STEP
        return slopes

    def _mixing(self) -> Floats:
        mixing = super()._mixing()
        mixing[np.arange(len(self.affected)), self.through_hidden] = 1.0
        return mixing
