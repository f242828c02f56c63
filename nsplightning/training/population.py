"""A model's population from a data set's landscape: the controls' density, and the covariates' effects."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import shapely

from nsplightning.errors import InputError
from nsplightning.events import EventSequence, Region, Splits
from nsplightning.events.raster import Raster
from nsplightning.events.weighted_region import WeightedRegion
from nsplightning.model import DNSP
from nsplightning.model.laws import TopRate
from nsplightning.model.population import Population
from nsplightning.numerics.arrays import Floats
from nsplightning.training.density import smooth_density

EFFECT_PRIOR = 10.0  # a standard deviation, for each of the covariate's. It bounds a class with no event.
TREND_CELLS = 96  # along the longer side
FEWEST_TREND_CELLS = 4  # across a thin strip. On one cell y never changes, and on two y² does not.


def joint_region(windows: Sequence[EventSequence]) -> Region:
    """The union of the windows' regions."""
    regions = list(dict.fromkeys(window.region for window in windows if window.region))
    return regions[0] if len(regions) == 1 else Region(shapely.union_all([one.shape for one in regions]))


def mean_density(population: Population | None, windows: Sequence[EventSequence]) -> float:
    """The population's mean over the windows. It is 1 over the first one's region, which is the model's."""
    regions = [window.region for window in windows if window.region]
    if population is None or len(set(regions)) == 1:
        return 1.0
    density = population.density(regions[0])
    return sum(WeightedRegion(one, density).area for one in regions) / sum(one.area for one in regions)


def population_of(splits: Splits) -> Population | None:
    """With the effects of a Poisson regression on the training events. None without a landscape."""
    landscape = splits.landscape
    if landscape.is_empty or not splits.spatial:
        return None
    offset, covariates = landscape.offset, landscape.covariates
    if landscape.controls is not None:
        region, grid = joint_region(splits.train), next(iter(covariates.values()), None)
        offset = smooth_density(landscape.controls, region, splits.space_resolution / 2, grid)
        covariates = {
            name: Raster(raster.at(offset.centres).reshape(offset.values.shape), offset.bounds)
            for name, raster in covariates.items()
        }
    effects = fit_effects(offset, covariates, splits.train)
    source: Any = "" if landscape.controls is None else "controls"
    return Population(offset, covariates, effects, "causes" if splits.timed else "children", source)


def acting_the_other_way(model: DNSP) -> DNSP:
    """The model whose population multiplies the causes in place of their children, or the reverse.

    It expects as many events, and as many close pairs.
    """
    assert model.population and model.region
    density = model.density_of("background")
    crowding = WeightedRegion(model.region, density).times(density).area / model.region.area
    to_causes = model.population.acts_on == "children"
    growth = crowding if to_causes else 1 / crowding
    return model.replace(
        population=replace(model.population, acts_on="causes" if to_causes else "children"),
        edges=[
            e.scaled(growth) if e.parent in model.hidden and e.child in model.observed else e
            for e in model.edges
        ],
        top_rate={node: TopRate.of(top.mean / growth, top.shape).value for node, top in model.tops.items()},
    )


def trend_of(patterns: Sequence[EventSequence], degree: int) -> Population:
    """A density whose logarithm is a polynomial in x and y, measured from the middle in half widths."""
    region = joint_region(patterns)
    ends = np.reshape(region.bounds, (2, 2))
    cells = np.ceil(TREND_CELLS * np.ptp(ends, axis=1) / region.width).astype(int)
    grid = Raster(np.zeros(np.maximum(cells, FEWEST_TREND_CELLS)), region.bounds)
    x, y = np.moveaxis((grid.centres - ends.mean(axis=1)) / (region.width / 2), -1, 0)
    powers = {"x": x, "y": y} | ({"x²": x * x, "xy": x * y, "y²": y * y} if degree == 2 else {})
    covariates = {name: Raster(values, region.bounds) for name, values in powers.items()}
    return Population(None, covariates, fit_effects(None, covariates, patterns), source="trend")


def fit_effects(
    offset: Raster | None, covariates: Mapping[str, Raster], windows: Sequence[EventSequence]
) -> dict[str, float]:
    """The likeliest effects if the events were independent. Clusters make these less sure, but not biased."""
    from scipy.optimize import minimize
    from scipy.special import logsumexp, softmax

    if not covariates:
        return {}
    grid = next(iter(covariates.values()))
    density = offset or Raster(np.ones(grid.values.shape), grid.bounds)
    durations: dict[Region | None, float] = {}
    for window in windows:
        durations[window.region] = durations.get(window.region, 0.0) + window.duration
    exposure: Any = sum(
        time * WeightedRegion(region, density).by_cell for region, time in durations.items() if region
    )
    exposed = exposure > 0
    cells = np.column_stack([raster.values[exposed] for raster in covariates.values()])
    places = np.concatenate([window.locations for window in windows])
    events = np.column_stack([raster.at(places) for raster in covariates.values()])
    means, deviations = cells.mean(axis=0), cells.std(axis=0)
    for name, values in zip(covariates, cells.T, strict=True):
        if values.min() == values.max():
            raise InputError(f"The covariate {name!r} is the same throughout the region. Leave it out.")
    cells, totals = (cells - means) / deviations, ((events - means) / deviations).sum(axis=0)
    log_exposure = np.log(exposure[exposed])

    def loss(effects: Floats) -> tuple[float, Floats]:
        exponent, pull = log_exposure + cells @ effects, effects / EFFECT_PRIOR**2
        value = len(events) * logsumexp(exponent) - totals @ effects + pull @ effects / 2
        return value, len(events) * softmax(exponent) @ cells - totals + pull

    best = minimize(loss, np.zeros(len(covariates)), jac=True, method="BFGS").x
    return dict(zip(covariates, (best / deviations).tolist(), strict=True))
