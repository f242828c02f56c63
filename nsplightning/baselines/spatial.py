"""Models of times and places to compare with, all fitted by `fit_spatial_baseline`."""

import itertools
import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import minimize

from nsplightning.baselines.base import restore
from nsplightning.baselines.patterns import best_smoothing
from nsplightning.baselines.spatial_base import PlainModel, SpatialBaseline
from nsplightning.baselines.spatial_etas import Catalog, Etas, Triggering, given_parameters
from nsplightning.baselines.spatial_etas_fit import EtasFit
from nsplightning.errors import InputError, require_choice
from nsplightning.events import EventSequence, Splits, cut_to_length, volume_of
from nsplightning.inference.predictable.densities import density_at, mass_function
from nsplightning.model import DNSP, Edge, Map
from nsplightning.numerics.arrays import Floats, Integers
from nsplightning.training.population import population_of
from nsplightning.training.selection.background_density import SpaceProblem
from nsplightning.training.selection.choice import choose_in_space
from nsplightning.training.selection.concave import Basis
from nsplightning.training.selection.em import PRIOR_EVENTS
from nsplightning.training.selection.in_space import SpaceTimeSearch
from nsplightning.training.selection.scales import BELOW_THRESHOLD_SHARE, TimeScales, least_spread
from nsplightning.training.settings import ModelOptions

SPATIAL_BASELINES = ("uniform", "population", "density_map", "spacetime_hawkes", "etas", "etas_with_map")
FLOORS = (0.001, 0.01, 0.1)  # the shares of a density map that may be uniform


def fit_spatial_baseline(
    name: str,
    splits: Splits,
    *,
    whole_plane: bool = False,
    parameters: Mapping[str, float] | None = None,
    magnitude_threshold: float | None = None,
    magnitude_step: float = 0.0,
    search: SpaceTimeSearch | None = None,
) -> SpatialBaseline:
    """Fit one of `SPATIAL_BASELINES` to the training and validation windows, as EarthquakeNPP does.

    Where the splits have a landscape, every background follows it but that of "uniform" and "density_map".

    Args:
        whole_plane: As for `DNSP`.
        parameters: For "etas", take these and fit nothing: mu, k0, a, c, omega, tau, d, gamma and rho.
        magnitude_threshold: For ETAS, where m is 0. By default, near the least magnitude.
        magnitude_step: For ETAS, to which magnitudes are rounded.
        search: For "etas_with_map", a finished search whose maps it takes, which saves running one.
    """
    require_choice("baseline", name, SPATIAL_BASELINES)
    if not (splits.spatial and splits.timed):
        raise InputError(
            f"The baseline {name!r} needs times and places, and the data lacks one. Use fit_baseline."
        )
    if parameters is not None and name != "etas":
        raise InputError(f"Only 'etas' takes parameters. Pass none for {name!r}.")
    began, windows = time.perf_counter(), [*splits.train, *splits.val]
    counts = np.bincount(_pooled(windows, splits.types)[0], minlength=len(splits.types)) + PRIOR_EVENTS
    rates = counts / volume_of(windows)
    background = dict(zip(splits.types, rates.tolist(), strict=True))
    frame = DNSP(
        splits.types, {}, [], background, splits.time_unit, region=windows[0].region, whole_plane=whole_plane
    )
    if name not in ("uniform", "density_map"):
        frame = frame.replace(population=population_of(replace(splits, train=windows)))
    if name in ("uniform", "population"):
        fitted = PlainModel(name, frame)
    elif name == "density_map":
        fitted = _density_map(frame, splits, windows)
    elif name == "spacetime_hawkes":
        fitted = _hawkes(frame, splits, windows)
    else:
        if name == "etas_with_map":
            search = search or choose_in_space(splits, ModelOptions(excitation="auto", whole_plane=False))
        marks = _threshold(windows) if magnitude_threshold is None else magnitude_threshold, magnitude_step
        shares = counts / counts.sum()
        if parameters is None:
            model, kernel = _etas(frame, splits, windows, shares, marks, search if name != "etas" else None)
        else:
            rate, kernel = given_parameters(parameters)
            model = frame.replace(background=dict(zip(splits.types, rate * shares, strict=True)))
        fitted = Etas(name, model, kernel, shares.tolist(), *marks)
    fitted.fit_seconds = time.perf_counter() - began
    return fitted


def spatial_baseline_from_dict(spec: Mapping[str, Any]) -> SpatialBaseline:
    def build(name: str, types: object, model: Any, kernel: Any = None, **others: Any) -> SpatialBaseline:
        if kernel is None:
            return PlainModel(name, DNSP.from_dict(model))
        return Etas(name, DNSP.from_dict(model), Triggering(**kernel), **others)

    return restore(spec, build)


def _pooled(windows: Sequence[EventSequence], types: Sequence[str]) -> tuple[Integers, Floats]:
    kinds = np.concatenate([window.type_indices(types) for window in windows])
    return kinds, np.concatenate([window.locations for window in windows])


def _threshold(windows: Sequence[EventSequence]) -> float:
    marks = np.concatenate([[], *(window.magnitudes for window in windows if window.magnitudes is not None)])
    return float(np.nanquantile(marks, BELOW_THRESHOLD_SHARE)) if np.isfinite(marks).any() else 0.0


def _density_map(frame: DNSP, splits: Splits, windows: Sequence[EventSequence]) -> PlainModel:
    """One bandwidth and uniform share for all types. With no validation events, the last quarter serves."""
    region, types = frame.region, frame.observed
    assert region is not None

    def chart(places: Floats, bandwidth: float) -> Map:
        centres, counts = np.unique(places, axis=0, return_counts=True)
        areas = counts * region.area / (counts @ mass_function(region, bandwidth)(centres))
        return Map("", 1.0, centres, np.full(len(centres), bandwidth), areas)

    kinds, places = _pooled(windows, types)
    is_early = np.arange(len(kinds)) < (sum(map(len, splits.train)) if any(splits.val) else 0.75 * len(kinds))

    def later_densities(bandwidth: float) -> Floats:
        densities = np.ones(len(kinds))
        for kind in np.unique(kinds[is_early]):
            early, late = (kinds == kind) & is_early, (kinds == kind) & ~is_early
            densities[late] = density_at(chart(places[early], bandwidth), places[late])
        return densities

    bandwidth, floor = best_smoothing(later_densities, least_spread(splits), region.width, FLOORS)
    background, maps = dict(frame.background), []
    for kind in np.unique(kinds):
        child, rate = types[kind], background[types[kind]]
        maps.append(replace(chart(places[kinds == kind], bandwidth), child=child, level=(1 - floor) * rate))
        background[child] = floor * rate
    fitted = PlainModel("density_map", frame.replace(background=background, terms=maps))
    fitted.details = {"bandwidth": bandwidth, "uniform_share": floor}
    return fitted


def _hawkes(frame: DNSP, splits: Splits, windows: Sequence[EventSequence]) -> PlainModel:
    """One scale and one spread for all pairs of types, from the best point of a grid."""
    problem = SpaceProblem(frame, cut_to_length(windows, max(sum(map(len, windows)) // 8, 1)))
    shapes, width = TimeScales(splits), problem.blocks[0].region.width  # type: ignore[union-attr]
    least = np.log([shapes.shortest, least_spread(splits)])
    most = np.maximum(np.log([shapes.longest_past, width]), least + math.log(10))

    def basis(point: Floats) -> Basis:
        scale, spread = np.exp(point)
        return Basis(
            "excitation", [Edge(kind, "", 1.0, 1.0, scale, spread=spread) for kind in frame.observed]
        )

    def loss(point: Floats) -> float:
        score = problem.score([basis(point)])
        return -float(score.terms.sum() + score.optimism)  # of the fit to all blocks

    start = min(map(np.array, itertools.product(*np.linspace(least, most, 11)[1::2].T)), key=loss)
    options = {"xatol": 0.02, "fatol": 0.1, "initial_simplex": start + np.eye(3, 2) * (most - least) / 12}
    best = minimize(
        loss, start, method="Nelder-Mead", bounds=np.column_stack([least, most]), options=options
    ).x
    fitted = PlainModel("spacetime_hawkes", problem.fit([basis(best)]))
    fitted.details = dict(zip(("scale", "spread"), np.exp(best).tolist(), strict=True))
    return fitted


def _etas(
    frame: DNSP, splits: Splits, windows: Sequence[EventSequence], shares: Floats, marks: tuple[float, float],
    search: SpaceTimeSearch | None,
) -> tuple[DNSP, Triggering]:  # fmt: skip
    """The background and the kernel."""
    problem = SpaceProblem(frame, windows, search.problem.smoothing if search else None)
    shapes: list[Any] = [
        s for basis in (search.stages().get("maps", []) if search else []) for s in basis.shapes
    ]
    fit = EtasFit(problem.timeline, Catalog(problem.timeline.field, *marks), shapes, shares)
    best = fit.run(TimeScales(splits).shortest, least_spread(splits))
    terms = [
        replace(shape, child=child, level=level)
        for child, levels in zip(frame.observed, best.levels, strict=True)
        for shape, level in zip(shapes, levels[1:], strict=True)
    ]
    background = dict(zip(frame.observed, best.levels[:, 0], strict=True))
    return problem.with_maps(frame.replace(background=background, terms=terms)), best.kernel
