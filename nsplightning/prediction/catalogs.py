"""The events of a forecast in space."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from nsplightning.errors import InputError
from nsplightning.events import Region
from nsplightning.inference.predictable.in_space import SpacePredictable
from nsplightning.model.draws import Draws
from nsplightning.numerics.arrays import Floats, Integers, Records
from nsplightning.prediction.present import InSpace

if TYPE_CHECKING:
    import pandas as pd

EVENT = np.dtype([("path", "i4"), ("kind", "i4"), ("time", "f8"), ("place", "f8", 2), ("magnitude", "f8")])
MOST_KEPT = 10_000_000  # events, which take 400 MB


class Catalogs(NamedTuple):
    events: Records  # by path, then time
    paths: int
    horizon: float
    past: SpacePredictable  # at the origin

    def of_kind(self, kind: int | None) -> Records:
        return self.events if kind is None else self.events[self.events["kind"] == kind]

    def counts(self, kind: int | None, region: Region) -> Integers:
        if not isinstance(region, Region):
            raise InputError(f"The region is {region!r}. Build it with Region.box or Region.polygon.")
        if not region.shape.intersects(self.past.region.shape):
            raise InputError(
                f"{region} lies outside the forecast's {self.past.region}. Pass it in the model's x and y."
            )
        events = self.of_kind(kind)
        return np.bincount(events["path"][region.contains(events["place"])], minlength=self.paths)

    def table(self) -> "pd.DataFrame":
        import pandas as pd

        events, types = self.events, np.array(self.past.model.observed, object)
        columns = {"catalog": events["path"], "time": events["time"], "type": types[events["kind"]]}
        x, y = events["place"].T
        return pd.DataFrame(columns | {"x": x, "y": y, "magnitude": events["magnitude"]})


class Keeper:
    """Collects the paths that threads simulate, up to a bound on their memory."""

    def __init__(self, present: InSpace, horizon: float, paths: int) -> None:
        self._past, self._horizon, self._paths = present.past.copy(), horizon, paths
        self._parts: dict[int, Records] = {}
        self.require_room(paths * present.foreseen(horizon))

    def require_room(self, more: float = 0.0) -> None:
        if more + sum(map(len, list(self._parts.values()))) > MOST_KEPT:
            raise InputError(
                f"{self._paths:,} continuations over a horizon of {self._horizon:g} hold more than "
                f"{MOST_KEPT:,} events, too many to keep with their places. Shorten it, or simulate fewer."
            )

    def add(self, first: int, events: Draws, magnitudes: Floats) -> None:
        kept = np.empty(len(magnitudes), EVENT)
        kept["path"], kept["time"], kept["kind"], kept["place"] = events._replace(paths=first + events.paths)
        kept["magnitude"] = magnitudes
        self._parts[first] = kept[np.lexsort((events.times, events.paths))]

    def catalogs(self) -> Catalogs:
        events = np.concatenate([self._parts.pop(first) for first in sorted(self._parts)])
        return Catalogs(events, self._paths, self._horizon, self._past)
