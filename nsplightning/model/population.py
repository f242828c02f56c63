"""A relative density over the plane: where people live, or where the ground suits a tree."""

import base64
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, Literal

import numpy as np

from nsplightning.errors import InputError, require_choice
from nsplightning.events import Region
from nsplightning.events.raster import Raster
from nsplightning.events.weighted_region import WeightedRegion
from nsplightning.model.checks import number, require_keys, set_fields
from nsplightning.model.kernels import Floats

Multiplied = Literal["background", "children", "causes"]
LEAST_DENSITY = 1e-6  # of the mean, so that an event where nobody lives is very unlikely, and not impossible


@dataclass(frozen=True, eq=False)
class Population:
    """The density f = `offset` · exp(Σ effect · covariate), scaled to a mean of 1 over the model's region.

    It multiplies the background, and the terms of each type that has no `Map`. It leaves excitation alone.
    All rasters lie on one grid, and beyond it a place has the values of the nearest cell.

    Args:
        effects: By covariate, the rise in log f for each of its units.
        acts_on: What else f multiplies. With "children", hidden causes lie evenly, and have more events where
            f is high. With "causes", top events follow f, and a cluster has the same size anywhere.
        source: For the report: "controls" if the offset is their density, and "trend" if the covariates are
            powers of x and y.
    """

    offset: Raster | None = None
    covariates: Mapping[str, Raster] = field(default_factory=dict)
    effects: Mapping[str, float] = field(default_factory=dict)
    acts_on: Literal["children", "causes"] = "children"
    source: Literal["", "controls", "trend"] = ""

    def __post_init__(self) -> None:
        require_choice("acts_on", self.acts_on, ("children", "causes"))
        require_choice("source", self.source, ("", "controls", "trend"))
        require_keys("The population's effects", self.effects, tuple(self.covariates))
        effects = {name: number(f"The effect of {name!r}", self.effects[name]) for name in self.covariates}
        set_fields(self, covariates=dict(self.covariates), effects=effects)
        rasters = self._rasters
        if not rasters or not all(isinstance(raster, Raster) for raster in rasters):
            raise InputError("A population needs an offset or covariates. Build each with Raster.")
        if len({(raster.bounds, raster.values.shape) for raster in rasters}) > 1:
            raise InputError("The population's rasters lie on different grids. Put them on one.")
        if not all(np.isfinite(raster.values).all() for raster in rasters):
            raise InputError("A raster of the population has missing cells. Give each a finite number.")
        if self.offset and not (self.offset.values.min() >= 0 and self.offset.values.any()):
            raise InputError(
                "The population's offset is negative, or 0 everywhere. Pass counts or densities."
            )

    @property
    def _rasters(self) -> list[Raster]:
        return [*([] if self.offset is None else [self.offset]), *self.covariates.values()]

    def density(self, region: Region) -> Raster:
        """f, with a mean of 1 over that region."""
        return _density(self, region)

    def centred(self, region: Region) -> list[Raster]:
        """Each covariate less its mean under f, which is the derivative of log f by its effect."""
        whole = WeightedRegion(region, self.density(region))
        return [
            Raster(raster.values - whole.times(raster).area / whole.area, raster.bounds)
            for raster in self.covariates.values()
        ]

    def deviations(self, region: Region) -> Floats:
        """Each covariate's standard deviation under f."""
        whole = WeightedRegion(region, self.density(region))
        return np.sqrt([whole.times(own).times(own).area / whole.area for own in self.centred(region)])

    def to_spec(self) -> dict[str, Any]:
        spec = {
            "offset": self.offset and _raster_spec(self.offset),
            "covariates": {name: _raster_spec(raster) for name, raster in self.covariates.items()},
            "effects": dict(self.effects),
            "acts_on": self.acts_on,
            "source": self.source,
        }
        return {key: value for key, value in spec.items() if value}

    @classmethod
    def from_spec(cls, spec: Any) -> "Population":
        require_keys("The population", spec, (), ("offset", "covariates", "effects", "acts_on", "source"))
        if not isinstance(covariates := spec.get("covariates", {}), Mapping):
            raise InputError("The population's covariates are no dict. Write a raster for each name.")
        rasters = {
            "offset": _raster_of(spec["offset"]) if "offset" in spec else None,
            "covariates": {name: _raster_of(raster) for name, raster in covariates.items()},
        }
        return cls(**{**spec, **rasters})


@lru_cache(maxsize=8)
def _density(population: Population, region: Region) -> Raster:
    grid = population._rasters[0]
    exponent = np.zeros(grid.values.shape)
    for name, raster in population.covariates.items():
        exponent += population.effects[name] * raster.values
    values = np.exp(exponent - exponent.max()) * (population.offset.values if population.offset else 1.0)
    mean = WeightedRegion(region, Raster(values, grid.bounds)).area / region.area
    if not mean > 0:
        raise InputError("The population is 0 throughout the region. Check that both have the same units.")
    return Raster(np.maximum(values / mean, LEAST_DENSITY), grid.bounds)


def _raster_spec(raster: Raster) -> dict[str, Any]:
    """Its values are little-endian doubles by x and y, compressed with zlib, in Base64."""
    packed = base64.b64encode(zlib.compress(raster.values.astype("<f8").tobytes())).decode()
    return {"bounds": list(raster.bounds), "shape": list(raster.values.shape), "values": packed}


def _raster_of(spec: Any) -> Raster:
    """A person may write the values as a list for each x."""
    require_keys("A raster of the population", spec, ("bounds", "values"), ("shape",))
    if not isinstance(values := spec["values"], str):
        return Raster(values, spec["bounds"])
    try:
        values = np.frombuffer(zlib.decompress(base64.b64decode(values)), "<f8").reshape(spec["shape"])
    except (KeyError, TypeError, ValueError, zlib.error) as error:
        raise InputError(f"A raster of the population is damaged ({error}). Restore the file.") from None
    return Raster(values, spec["bounds"])
