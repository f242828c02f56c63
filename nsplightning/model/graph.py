"""A model's parts and their graph: what is checked of them, and what follows from them alone."""

import graphlib
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import cached_property
from inspect import signature
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from nsplightning.errors import FitWarning, InputError, require_count
from nsplightning.events import Region
from nsplightning.events.conditions import Conditions
from nsplightning.events.projection import Projection
from nsplightning.events.raster import Raster
from nsplightning.events.units import When, as_lengths, as_times
from nsplightning.events.weighted_region import UNIFORM
from nsplightning.model.checks import node_name, number
from nsplightning.model.crowding import Crowding
from nsplightning.model.edges import Edge
from nsplightning.model.factors import Covariate
from nsplightning.model.kernels import Floats
from nsplightning.model.laws import GammaRate, MagnitudeLaw, TopRate
from nsplightning.model.maps import Map, RunningMap
from nsplightning.model.population import Multiplied, Population
from nsplightning.model.routine import Routine
from nsplightning.model.terms import TERMS, Term
from nsplightning.model.time_terms import Cycle, Renewal, Trend

Kind = TypeVar("Kind", bound=Term)


class ModelGraph:
    """The base of `DNSP`, which documents the arguments. Files, simulation and the oracle need no more."""

    PARTS = ("background", "cycles", "trends", "renewals", "excitation", "maps")

    def __init__(
        self,
        observed: Iterable[str],
        top_rate: Mapping[str, float | GammaRate],
        edges: Iterable[Edge],
        background: Mapping[str, float] | None = None,
        time_unit: str | None = None,
        *,
        productivity: Mapping[str, float] | None = None,
        terms: Iterable[Term] = (),
        magnitudes: Mapping[str, MagnitudeLaw] | None = None,
        lead_in: int = 0,
        support: Mapping[str, float] | None = None,
        region: Region | None = None,
        crowding: Crowding | None = None,
        whole_plane: bool = False,
        projection: Projection | None = None,
        population: Population | None = None,
        timed: bool = True,
    ) -> None:
        require_count("The model's lead_in", lead_in, least=0)
        self.observed, self.time_unit, self.lead_in = tuple(map(node_name, observed)), time_unit, int(lead_in)
        self.tops = {node_name(node): TopRate.checked(node, rate) for node, rate in top_rate.items()}
        self.top_rate = {node: top.value for node, top in self.tops.items()}
        self.edges, self.magnitudes = tuple(edges), dict(magnitudes or {})
        self.terms: tuple[Term, ...] = tuple(terms)
        self.background = _numbers("background", background, or_zero=True)
        self.productivity = _numbers("productivity", productivity, or_zero=False)
        self.support = _numbers("support", support, or_zero=False)
        self.region, self.crowding, self.whole_plane = region, crowding, whole_plane
        self.projection, self.population = projection, population
        self._check_kinds()
        order = list(TERMS)  # That of model.json, so that a model is the same after saving and loading.
        self.terms = tuple(sorted(self.terms, key=lambda term: order.index(term.name)))
        self.cycles, self.trends = self._terms_of(Cycle), self._terms_of(Trend)
        self.renewals, self.maps = self._terms_of(Renewal), self._terms_of(Map)
        self.running_maps, self.routines = self._terms_of(RunningMap), self._terms_of(Routine)
        self.memories = tuple(dict.fromkeys(term.memory for term in self.terms if term.memory))
        self.spatial = bool(
            region or any(t.needs_space for t in self.terms) or any(e.spread for e in self.edges)
        )
        self.timed = all(edge.timed for edge in self.edges) if self.edges or not self.spatial else bool(timed)
        self.hidden_edges = tuple(edge for edge in self.edges if edge.parent not in self.observed)
        self.excitation = tuple(edge for edge in self.edges if edge.parent in self.observed)
        self.hidden = self._sort_hidden()
        self.nodes = self.hidden + self.observed
        self._check_graph()
        self._check_geometry()

    def _terms_of(self, kind: type[Kind]) -> tuple[Kind, ...]:
        return tuple(term for term in self.terms if isinstance(term, kind))

    def _check_kinds(self) -> None:
        for key, parts, kind, way_out in (
            ("edges hold", self.edges, Edge, "each with Edge"),
            ("terms hold", self.terms, Term, "each with Cycle, Trend, Renewal, Map or your own Term"),
            ("magnitudes hold", self.magnitudes.values(), MagnitudeLaw, "each with MagnitudeLaw"),
            ("region is", [self.region], Region | None, "it with Region.box or Region.polygon"),
            ("crowding is", [self.crowding], Crowding | None, "it with Crowding"),
            ("projection is", [self.projection], Projection | None, "it with Projection"),
            ("population is", [self.population], Population | None, "it with Population"),
        ):
            for part in parts:
                if not isinstance(part, kind):
                    raise InputError(f"The model's {key} {part!r}. Build {way_out}.")
        for term in {term.name: term for term in self.terms}.values():
            term.require_usable()
        for given in set(map(type, (*self.edges, *self.terms, *self.magnitudes.values(), self.crowding))):
            _require_unchanged(given)

    def _sort_hidden(self) -> tuple[str, ...]:
        sorter: graphlib.TopologicalSorter[str] = graphlib.TopologicalSorter(dict.fromkeys(self.tops, ()))
        for edge in self.hidden_edges:
            sorter.add(edge.child, edge.parent)
        try:
            return tuple(node for node in sorter.static_order() if node not in self.observed)
        except graphlib.CycleError as error:
            cycle = " -> ".join(error.args[1])
            raise InputError(f"The graph has the cycle {cycle}. Remove one of those edges.") from None

    def _check_graph(self) -> None:
        if not self.observed:
            raise InputError("A model needs at least one observed type.")
        parents, children = {e.parent for e in self.edges}, {e.child for e in self.edges}
        observed, tops, hidden = set(self.observed), set(self.tops), set(self.hidden)
        rated = {*self.background, *self.magnitudes, *(term.child for term in self.terms)}
        rated |= {kind for term in self.terms for kind in term.causes() if kind is not None}
        rated |= {kind for memory in self.memories for kind in memory.counted}
        parts = dict.fromkeys([*self.PARTS, *(kind.part for kind in TERMS.values())])
        weighted = {edge.parent for edge in self.edges if edge.magnitude_exponent}
        faults: list[tuple[set[str], str]] = [
            (
                {n for n, times in Counter(self.observed).items() if times > 1},
                "is listed twice in observed. Remove one",
            ),
            (observed & tops, "is observed, so it cannot be in top_rate. Give it a background instead"),
            (
                {e.child for e in self.excitation} - observed,
                "has an observed parent, so it must be observed too",
            ),
            (tops & children, "is in top_rate and has a parent. Remove the rate or the edge"),
            (hidden - children - tops, "has no parent. Give it an edge or a top_rate"),
            (hidden - parents, "has no children. Give it an edge, or list it in observed"),
            (
                rated - observed,
                "has a background, a term or magnitudes but is not observed. Check its spelling",
            ),
            (
                set(self.productivity) - hidden,
                "has a productivity but is not a hidden node. Check its spelling",
            ),
            (
                weighted - set(self.magnitudes),
                "has an edge with a magnitude_exponent. Give it a law in magnitudes",
            ),
            (set(self.support) - set(parts), f"has a support but is none of {', '.join(parts)}"),
            (observed - self._possible(), "can never occur. Give it an edge or a background"),
        ]
        for names, cause in faults:
            if names:
                raise InputError(f"In the model, {min(names)!r} {cause}.")

    def _check_geometry(self) -> None:
        crowding = self.crowding if self.spatial else None
        for edge in self.edges:
            name = f"The edge {edge.parent!r} -> {edge.child!r}"
            if self.spatial and not edge.spread:
                raise InputError(f"{name} has no spread, in a model in space. Give every edge one, or none.")
            if edge.classes and not (
                crowding and crowding.has(edge.classes) and edge.parent in self.observed
            ):
                raise InputError(
                    f"{name} has the classes {list(edge.classes)}. They need an observed parent, and a "
                    "model in space whose crowding has such classes."
                )
            if edge.timed and not self.timed:
                raise InputError(
                    f"{name} has a k and a scale, and others have none. Give them to all, or none."
                )
        if not isinstance(self.whole_plane, bool) or (self.whole_plane and not self.spatial):
            raise InputError(
                f"The model's whole_plane is {self.whole_plane!r}. It is true or false, in space."
            )
        if self.population and not self.region:
            raise InputError("A population has a mean of 1 over the model's region. Give the model a region.")
        if self.spatial and any(term.follows_events for term in self.terms):
            raise InputError(
                "A model in space has no renewal. Remove it, or use excitation with a wide spread."
            )
        if len({density.child for density in self.maps}) < len(self.maps):
            raise InputError("A type has two maps. Put all of their Gaussians in one.")
        if not self.timed and (self.excitation or self.terms or self.lead_in):
            raise InputError(
                "Excitation, terms and a lead-in need time, and the edges have none. "
                "Give each a k and a scale."
            )

    def _possible(self) -> set[str | None]:
        """The nodes that some cause leads to."""
        reached = {None, *self.tops, *(node for node, rate in self.background.items() if rate > 0)}
        steps = {(cause, term.child) for term in self.terms for cause in term.causes()}
        steps |= {(edge.parent, edge.child) for edge in self.edges}
        while new := {child for parent, child in steps if parent in reached} - reached:
            reached |= new
        return reached

    def replace(self, **changes: Any) -> Self:
        """A model with some of the constructor's arguments changed."""
        return type(self)(**{key: getattr(self, key) for key in _ARGUMENTS} | changes)

    def in_unit(self, length: When, name: str | None = None) -> Self:
        """The same process, measured in a time unit that is `length` of the model's own."""
        length = float(as_lengths(length, self.time_unit))
        return self.replace(
            top_rate={node: top.in_unit(length).value for node, top in self.tops.items()},
            edges=[edge.in_unit(length) for edge in self.edges],
            background={kind: rate * length for kind, rate in self.background.items()},
            terms=[term.in_unit(length) for term in self.terms],
            time_unit=name or self.time_unit,
        )

    def given(self, conditions: Conditions) -> Self:
        """The same model, with further gaps, holidays and values of covariates in its own time unit."""
        return self.replace(terms=[term.given(conditions) for term in self.terms])

    @property
    def covariates(self) -> list[Covariate]:
        """One of each name that a routine has. All of a name have the same values."""
        return list({each.name: each for routine in self.routines for each in routine.covariates}.values())

    @property
    def has_holidays(self) -> bool:
        return any(season.holidays for routine in self.routines for season in routine.seasons)

    @property
    def periods(self) -> list[float]:
        """Those of its cycles and of its routines' seasons, from the shortest."""
        seasons = [season for routine in self.routines for season in routine.seasons]
        periods = {period for season in seasons for period in season.periods}
        return sorted(periods | {term.period for term in self.terms if term.period})

    def for_log_until(self, end: float) -> Self:
        """A log that ends before a term's origin is on another clock, and so gets an origin of its own."""
        if all(term.origin is None or term.origin < end for term in self.terms):
            return self
        return self.replace(terms=[term.restarted() for term in self.terms])

    @property
    def timezone(self) -> str | None:
        """The zone whose wall clock the terms follow, if times are seconds since 1970."""
        in_seconds = (t for t in self.terms if t.timezone and t.on_wall_clock(t.timezone, 1.0) == t)
        return next((term.timezone for term in in_seconds), None)

    def on_clock(self, times: When) -> Floats:
        """Dates or durations in the model's unit. Dates without a zone are in its terms', or else UTC."""
        return as_times(times, self.time_unit, next((t.timezone for t in self.terms if t.timezone), None))

    def density_of(self, what: Multiplied) -> Raster:
        """What multiplies the background, the hidden events' observed children, or the top rates."""
        if self.population and self.region and what in ("background", self.population.acts_on):
            return self.population.density(self.region)
        return UNIFORM

    def map_of(self, child: str) -> Map | None:
        return next((density for density in self.maps if density.child == child), None)

    def map_under(self, term: Term) -> Map | None:
        """The map whose density multiplies a term, if any."""
        return None if term.running_spread else self.map_of(term.child)

    def parent_weights(self, kinds: NDArray[np.int64], magnitudes: Floats | None, exponent: float) -> Floats:
        """What multiplies p for observed parents, on an edge with that `magnitude_exponent`."""
        weights = np.ones(len(kinds))
        for kind, law in self.magnitudes.items() if exponent else ():
            own = kinds == self.observed.index(kind)
            weights[own] = (
                law.mean_weight(exponent) if magnitudes is None else law.weights(magnitudes[own], exponent)
            )
        return weights

    def mean_children(self, edge: Edge) -> float:
        """An edge's p, averaged over its parents' magnitudes and crowding."""
        exponent, p = edge.magnitude_exponent, edge.p
        p *= self.crowding.share(edge.classes) if self.crowding and edge.classes else 1.0
        return p * self.magnitudes[edge.parent].mean_weight(exponent) if exponent else p

    def draw_magnitudes(self, rng: np.random.Generator, kinds: NDArray[np.int64]) -> Floats:
        magnitudes = np.full(len(kinds), np.nan)
        for kind, law in self.magnitudes.items():
            own = kinds == self.observed.index(kind)
            magnitudes[own] = law.draw(rng, int(own.sum()))
        return magnitudes

    @cached_property
    def _offspring(self) -> Floats:
        """By observed child and parent."""
        matrix, index = np.zeros((len(self.observed),) * 2), self.observed.index
        for edge in self.excitation:
            matrix[index(edge.child), index(edge.parent)] += self.mean_children(edge)
        return matrix

    @cached_property
    def branching_ratio(self) -> float:
        """How each generation of excited events compares with the last. From 1 on, they multiply for ever."""
        return float(np.abs(np.linalg.eigvals(self._offspring)).max()) if self.excitation else 0.0

    def warn_if_supercritical(self) -> None:
        if self.branching_ratio >= 1:
            warnings.warn(
                f"The model is supercritical: each event triggers {self.branching_ratio:.3g} more in the "
                "long run, so counts grow without bound. Trust it over short times only, or lower p between "
                "observed types.",
                FitWarning,
                stacklevel=3,
            )

    def steady_rates(self) -> dict[str, float]:
        """Each node's mean rate from top nodes, the background and the terms that have a mean."""
        rates = {node: self.background.get(node, 0.0) for node in self.nodes}
        rates |= {node: top.mean for node, top in self.tops.items()}
        for term in self.terms:
            rates[term.child] += term.mean
        for edge in self.edges_downward():
            rates[edge.child] += rates[edge.parent] * edge.p
        return rates

    def mean_rates(self) -> dict[str, float]:
        """Each node's expected number of events in a unit of time, far from the window's start.

        Terms with no long-run mean, such as trends and renewal, are left out.
        """
        rates = self.steady_rates()
        if self.branching_ratio >= 1:
            return rates | dict.fromkeys(self.observed, np.inf)
        if self.excitation:
            direct = [rates[kind] for kind in self.observed]
            total = np.linalg.solve(np.eye(len(direct)) - self._offspring, direct)
            rates |= dict(zip(self.observed, total.tolist(), strict=True))
        return rates

    def edges_downward(self) -> list[Edge]:
        """The edges from hidden nodes, in the order of their parents."""
        position = {node: index for index, node in enumerate(self.hidden)}
        return sorted(self.hidden_edges, key=lambda edge: position[edge.parent])


_ARGUMENTS = tuple(signature(ModelGraph).parameters)


def _require_unchanged(given: type) -> None:
    """Fast paths and files read these parts' fields, and would ignore a method that is replaced."""
    for kind in (Edge, MagnitudeLaw, Crowding, Map, RunningMap, Routine):
        if given is not kind and issubclass(given, kind):
            for name in (name for name in dir(kind) if not name.startswith("_") and name != "describe"):
                if callable(getattr(kind, name)) and getattr(given, name) is not getattr(kind, name):
                    raise InputError(
                        f"{given.__name__} replaces {kind.__name__}.{name}, which inference would ignore. "
                        "Subclass Term, Kernel or Spread instead."
                    )


def _numbers(what: str, values: Mapping[str, float] | None, *, or_zero: bool) -> dict[str, float]:
    return {
        node_name(node): number(f"The {what} of {node!r}", value, 0, or_equal=or_zero)
        for node, value in (values or {}).items()
    }
