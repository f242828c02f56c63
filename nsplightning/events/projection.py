"""Between the coordinates that a file has and the plane that models use."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
import shapely
from numpy.typing import ArrayLike, NDArray

from nsplightning.errors import InputError
from nsplightning.events.region import Region

Floats = NDArray[np.float64]

EARTH_RADIUS = 6371.0  # km
FURTHEST = 4000.0  # km from the centre, where an equal-area map bends lengths by 5%
OUTLINE_ERROR = 1e-5  # of a region's width
OUTLINE_STEPS = 2000


@dataclass(frozen=True)
class Projection:
    """How a file's coordinates become a model's x and y. Both come as a row for each place.

    Attributes:
        proj: A PROJ string from longitude and latitude to x east and y north. None if the file has x and y,
            which are used as they are.
        unit: That of the model's x and y, where it is known.
        outline: Where the events were observed, in the file's coordinates, if that is known.
    """

    proj: str | None = None
    unit: str | None = None
    outline: Region | None = field(default=None, compare=False, repr=False)

    @classmethod
    def centred_on(cls, outline: Any) -> "Projection":
        """Lambert's equal-area map of a shape in degrees, so that rates for each km² hold all over it."""
        longitude, latitude = centre_of(_outline_points(outline))
        return cls(f"+proj=laea +lon_0={longitude:.4f} +lat_0={latitude:.4f} +ellps=WGS84 +units=km", "km")

    @property
    def is_geographic(self) -> bool:
        """Whether the file has longitudes and latitudes."""
        return self.proj is not None

    def to_model(self, coordinates: ArrayLike) -> Floats:
        return self._convert(coordinates, inverse=False)

    def to_file(self, locations: ArrayLike) -> Floats:
        """Longitudes come first, and from -180 to 180, as GeoJSON and pyCSEP want them."""
        return self._convert(locations, inverse=True)

    def _convert(self, places: ArrayLike, *, inverse: bool) -> Floats:
        rows = np.array(places, dtype=np.float64).reshape(-1, 2)
        if self.proj is None or not len(rows):
            return rows
        # Lists, as pyproj takes an array of one value for a scalar.
        return np.column_stack(_proj(self.proj)(*rows.T.tolist(), inverse=inverse))

    def region(self, outline: Any) -> Region:
        """The model's region, from a shapely polygon whose sides are straight in the file's coordinates.

        Such sides curve on the map. The polygon that follows them keeps to their outside, by a hair, so
        that it holds an event which lies right on one.
        """
        if self.proj is None:
            return Region(outline)
        curved = shapely.transform(_subdivided(outline), self.to_model)
        points, margin = shapely.get_coordinates(curved), OUTLINE_ERROR * Region(curved.envelope).width
        coarse = shapely.make_valid(curved, method="structure", keep_collapsed=False).simplify(margin)
        while not (region := Region(coarse.buffer(1.2 * margin, join_style="mitre"))).contains(points).all():
            margin *= 2
        return region

    def to_dict(self) -> dict[str, Any]:
        spec: dict[str, Any] = {"proj": self.proj, "unit": self.unit}
        return spec | {"outline": self.outline.to_json()} if self.outline else spec

    @classmethod
    def from_dict(cls, spec: Any) -> "Projection":
        if not isinstance(spec, Mapping) or not isinstance(spec.get("proj"), str | None):
            raise InputError(f"The projection is {spec!r}. Write it as a dict whose proj is a PROJ string.")
        outline = Region.from_json(spec["outline"]) if spec.get("outline") else None
        return cls(spec.get("proj"), spec.get("unit"), outline)


def recorded_projection(record: Mapping[str, Any]) -> Projection:
    """The projection in a data set's record. Data that came from no file keeps its x and y."""
    places = record.get("places", {})
    return Projection.from_dict(places.get("projection", {}) | {"outline": places.get("region")})


def centre_of(degrees: Floats) -> tuple[float, float]:
    x, y, z = _directions(degrees).mean(axis=0)
    return math.degrees(math.atan2(y, x)), math.degrees(math.atan2(z, math.hypot(x, y)))


def distances(degrees: Floats, centre: ArrayLike) -> Floats:
    """Along the Earth, in km."""
    chords = np.linalg.norm(_directions(degrees) - _directions(np.reshape(centre, (1, 2))), axis=1)
    return 2 * EARTH_RADIUS * np.arcsin(np.minimum(chords / 2, 1))


def reach_of(outline: Any, projection: Projection | None) -> float:
    """How far a shape in degrees reaches from the projection's centre, or else from its own, in km."""
    points = _outline_points(outline)
    return float(distances(points, projection.to_file([0, 0]) if projection else centre_of(points)).max())


def near(longitudes: ArrayLike, middle: float) -> Floats:
    """The same meridians, numbered so that they lie within half a turn of `middle`."""
    values = np.asarray(longitudes, dtype=np.float64)
    turns = np.round((values - middle) / 360)
    return np.where(turns == 0, values, np.round(values - 360 * turns, 11))


def _subdivided(outline: Any) -> Any:
    return shapely.segmentize(outline, outline.envelope.length / OUTLINE_STEPS)


def _outline_points(outline: Any) -> Floats:
    """Evenly spaced, so that a finely drawn coast weighs no more than a straight border."""
    line = outline.convex_hull.exterior
    shares = np.linspace(0, 1, 400, endpoint=False)
    return shapely.get_coordinates(shapely.line_interpolate_point(line.normalize(), shares, normalized=True))


def _directions(degrees: Floats) -> Floats:
    longitude, latitude = np.radians(degrees).T
    across = np.cos(latitude)
    return np.column_stack([across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)])


@lru_cache(maxsize=8)
def _proj(definition: str) -> Any:
    import pyproj  # Slow to import, and needed only for degrees.

    try:
        return pyproj.Proj(definition)
    except pyproj.exceptions.ProjError as error:
        raise InputError(
            f"{definition!r} is no projection ({error}). Restore the file that holds it."
        ) from None
