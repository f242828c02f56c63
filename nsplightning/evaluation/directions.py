"""The ways in which a model may be wrong, each as a small step from it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nsplightning.model import DNSP, Edge, Routine, Term
from nsplightning.model.laws import TopRate
from nsplightning.model.population import Population

STEP = 0.03  # in the logarithm of a parameter. The tables of kernels are far more precise than that.
MOST_TYPES = 8  # have a routine whose size is free by itself. The others' move together.
Pair = tuple[str, str]


class Direction(NamedTuple):
    """One step: `old` edges or terms give way to `new` ones, `nodes`' rates grow, or `population` comes."""

    old: Sequence[Any] = ()
    new: Sequence[Any] = ()
    nodes: Sequence[str] = ()
    population: Population | None = None

    @classmethod
    def together(cls, steps: Sequence["Direction"]) -> "Direction":
        """Of steps that change different edges."""
        return cls(
            [part for step in steps for part in step.old], [part for step in steps for part in step.new]
        )

    def taken(self, model: DNSP) -> DNSP:
        changed = dict(zip(map(id, self.old), self.new, strict=True))
        growth = dict.fromkeys(self.nodes, 1 + STEP)
        return model.replace(
            edges=[changed.get(id(edge), edge) for edge in model.edges],
            terms=[changed.get(id(term), term) for term in model.terms],
            background={kind: rate * growth.get(kind, 1) for kind, rate in model.background.items()},
            top_rate={
                node: TopRate.of(top.mean * growth.get(node, 1), top.shape).value
                for node, top in model.tops.items()
            },
            population=self.population or model.population,
        )


def link_directions(model: DNSP, pair: Pair) -> list[Direction]:
    """Its size; in time, its stretch and shape; and in space, its spread and each parameter of a family.

    All links of a model have as many, so one that lacks a parameter has a step that changes nothing.
    """
    edges = [edge for edge in model.edges if (edge.parent, edge.child) == pair]

    def grown(name: str) -> Direction:
        values = (
            {name: edge.parameters[name] * (1 + STEP)} if name in edge.parameters else {} for edge in edges
        )
        return Direction(edges, list(map(Edge.with_parameters, edges, values)))

    directions = [grown("p")]
    if model.timed:
        directions += [grown("scale"), _reshaped(edges)]
    if model.spatial:
        families = dict.fromkeys(name for edge in model.edges for name in free_in_family(edge))
        directions += map(grown, ["spread", *families])
    return directions


def free_in_family(edge: Edge) -> list[str]:
    """The parameters of its spread's family that training learns."""
    return [name for name in edge.spread_parameters or {} if name not in edge.fixed]


def _reshaped(edges: Sequence[Edge]) -> Direction:
    """A mixture's shape changes by moving weight to its slower edges."""
    factor = 1 + STEP
    logs, sizes = np.log([edge.quantile(0.5) for edge in edges]), np.array([edge.p for edge in edges])
    logs -= np.average(logs, weights=sizes)
    width = math.sqrt(np.average(logs**2, weights=sizes))
    reshaped = [replace(edge, k=edge.k * factor) for edge in edges]
    if width > 0.5:  # Edges that lie closer are much like one.
        reshaped = [replace(e, p=e.p * factor ** (log / width)) for e, log in zip(edges, logs, strict=True)]
    return Direction(edges, reshaped)


def effect_directions(model: DNSP) -> list[Direction]:
    """By covariate, the step that multiplies the population by 1 + STEP for a standard deviation of it."""
    population, directions = model.population, []
    if population and model.region:
        for (name, effect), deviation in zip(
            population.effects.items(), population.deviations(model.region), strict=True
        ):
            effects = {**population.effects, name: effect + math.log1p(STEP) / (deviation or 1.0)}
            directions.append(Direction(population=replace(population, effects=effects)))
    return directions


def routine_directions(model: DNSP, types: Sequence[str]) -> list[Direction]:
    """Its size by type, the commonest first; each kind of term; the quick level; holidays; and covariates."""

    def resized(terms: list[Term], nodes: Sequence[str] = ()) -> Direction:
        return Direction(terms, [term.scaled(1 + STEP) for term in terms], nodes)

    groups = [*([kind] for kind in types[:MOST_TYPES]), list(types[MOST_TYPES:])]
    directions = [resized([t for t in model.terms if t.child in group], group) for group in groups if group]
    for name in dict.fromkeys(term.name for term in model.terms):
        directions.append(resized([term for term in model.terms if term.name == name]))
    if levelled := [routine for routine in model.routines if routine.scales]:
        directions.append(Direction(levelled, list(map(_quicker, levelled))))
    if model.has_holidays:
        directions.append(Direction(model.routines, list(map(_busier_holidays, model.routines))))
    for covariate in model.covariates:
        for category in covariate.effect if isinstance(covariate.effect, dict) else [None]:
            directions.append(
                Direction(model.routines, [_stronger(r, covariate.name, category) for r in model.routines])
            )
    return directions


def _quicker(routine: Routine) -> Routine:
    """With weight added to the quickest scale, where the level competes with triggering."""
    steady, quickest, *slower = routine.weights
    return replace(routine, weights=[steady, quickest + STEP * sum(routine.weights), *slower])


def _busier_holidays(routine: Routine) -> Routine:
    seasons = [replace(s, holiday_logs=np.add(s.holiday_logs, STEP).tolist()) for s in routine.seasons]
    return replace(routine, seasons=seasons)


def _stronger(routine: Routine, name: str, category: str | None) -> Routine:
    covariates = list(routine.covariates)
    for position, covariate in enumerate(covariates):
        if covariate.name != name:
            continue
        if isinstance(effect := covariate.effect, Mapping):
            effect = {key: value + STEP * (key == category) for key, value in effect.items()}
        else:
            effect += STEP / (np.nanstd(np.array(covariate.values, float)) or 1.0)
        covariates[position] = replace(covariate, effect=effect)
    return replace(routine, covariates=covariates)
