"""Between a layer's own coordinates and the plane in which the events lie."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import shapely

from nsplightning.datamodules.readers.landscapes.layers import Cells, Shapes
from nsplightning.datamodules.readers.places.locating import Located, bounds_text
from nsplightning.datamodules.readers.places.points import coordinate_system, to_degrees
from nsplightning.datamodules.readers.table import Table
from nsplightning.errors import InputError
from nsplightning.events.projection import Projection, near
from nsplightning.events.region import Floats, Region

DEGREES = "EPSG:4326"
PROBES = 33  # a side of the lattice by which the region's bounds are found in another system


@dataclass(frozen=True, eq=False)
class Plane:
    """Where the events lie.

    Attributes:
        events: A row of the model's x and y for each.
        crs: The system from which the events were turned into degrees, if they were.
        is_assumed: Whether the region was drawn round the events, and so may reach a little too far.
    """

    region: Region
    events: Floats
    projection: Projection
    crs: str | None = None
    is_assumed: bool = False

    @classmethod
    def of_table(cls, located: Located, tables: list[Table]) -> "Plane":
        events, region, facts = located
        systems = {crs for table in tables for crs in table.facts.get("crs", [])}
        crs = systems.pop() if len(systems) == 1 else None
        projection = Projection.from_dict(facts["projection"])
        return cls(region, events[["x", "y"]].to_numpy(), projection, crs, facts["assumed"])

    @property
    def file_frame(self) -> "Frame":
        """That of the events' own file."""
        return Frame("The events", self, (self.crs or DEGREES) if self.projection.is_geographic else None)

    @property
    def file_bounds(self) -> Floats:
        """The region's least x and y, and its greatest, in the coordinates of the events' file."""
        outline = shapely.segmentize(self.region.shape.convex_hull, self.region.width / PROBES)
        corners = self.file_frame.from_model(shapely.get_coordinates(outline))
        return np.concatenate([corners.min(axis=0), corners.max(axis=0)])

    def place_text(self, place: Floats) -> str:
        x, y = self.file_frame.from_model(place.reshape(1, 2))[0]
        return f"({x:.7g}, {y:.7g})"

    def frame_of(self, layer: Cells | Shapes) -> "Frame":
        """A layer that names no system is in that of the events, or in degrees if its numbers could be."""
        system = None if layer.crs is None else coordinate_system(layer.name, layer.crs)
        if system is not None and system.geodetic_crs is None:  # a site's own grid
            system = None
        could_be_degrees = (np.abs(layer.bounds) <= (361, 91, 361, 91)).all()
        if not self.projection.is_geographic:
            if system is not None and system.is_geographic:
                raise self.mismatch(layer)
            return Frame(layer.name, self, None)
        if not could_be_degrees and (system.is_geographic if system else self.crs is None):
            raise InputError(
                f"{layer.name} spans {bounds_text(tuple(layer.bounds))}, which are no degrees, and "
                + (
                    f"yet names the coordinate system {system.name!r}. "
                    if system
                    else "names no coordinate system. "
                )
                + "The events have longitudes and latitudes. Save it with its own system, as a GeoTIFF or a "
                "GeoPackage or with a .prj file, or in degrees."
            )
        return Frame(layer.name, self, system or (DEGREES if could_be_degrees else self.crs))

    def mismatch(self, layer: Cells | Shapes) -> InputError:
        """The error for a layer that lies nowhere near the events, or is in degrees while they are not."""
        system = None if layer.crs is None else coordinate_system(layer.name, layer.crs)
        x0, y0, x1, y1 = self.file_bounds
        if system is not None and not self.projection.is_geographic:
            way_out = (
                "The events name no coordinate system, so the two cannot be matched. Name theirs, as in "
                "--data.crs=EPSG:27700, or EPSG:4326 for degrees."
            )
        elif shapely.box(*layer.bounds).intersects(shapely.box(y0, x0, y1, x1)):
            way_out = "The coordinates of one of them look swapped: x, or the longitude, comes first."
        else:
            way_out = (
                "Check that both are of one area, and that each has the right coordinate system and unit."
            )
        own = f"in the coordinate system {system.name!r}" if system else "in no named coordinate system"
        return InputError(
            f"{layer.name} does not match the events' region. It spans {bounds_text(tuple(layer.bounds))} "
            f"{own}, and the region {bounds_text((x0, y0, x1, y1))}. {way_out}"
        )


@dataclass(frozen=True, eq=False)
class Frame:
    """One layer's coordinates. With no `crs`, they are the model's own."""

    name: str
    plane: Plane
    crs: Any

    @cached_property
    def in_degrees(self) -> bool:
        return self.crs is not None and coordinate_system(self.name, self.crs).is_geographic

    def to_model(self, places: Floats) -> Floats:
        if self.crs is None:
            return places
        return self.plane.projection.to_model(to_degrees(self.name, places, self.crs))

    def from_model(self, places: Floats) -> Floats:
        """Longitudes stay side by side, even across the date line."""
        if self.crs is None:
            return places
        import pyproj  # Slow to import, and needed only for degrees.

        transformer = pyproj.Transformer.from_crs(DEGREES, self.crs, always_xy=True)
        x, y = transformer.transform(*self.plane.projection.to_file(places).T.tolist())
        return np.column_stack([near(x, x[len(x) // 2]) if self.in_degrees else x, y])

    def probes(self, margin: float) -> Floats:
        """Places all over the region's bounds and that far beyond, in the layer's coordinates."""
        x0, x1, y0, y1 = self.plane.region.padded(margin).bounds
        lattice = np.meshgrid(np.linspace(x0, x1, PROBES), np.linspace(y0, y1, PROBES))
        places = self.from_model(np.reshape(lattice, (2, -1)).T)
        return places[np.isfinite(places).all(axis=1)]
