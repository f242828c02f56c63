"""Running the assumed-density filter in space and time, for a model with one hidden layer."""

import math
from typing import Any

import numpy as np

from nsplightning.events import Region
from nsplightning.inference.filtering.in_space import fill_expected
from nsplightning.inference.filtering.space_filter import EVENT, MEMBER, SpaceFilter
from nsplightning.inference.filtering.tables import NONE
from nsplightning.inference.tracks.draws import ACTIVE_DRAWS, draw_points
from nsplightning.inference.tracks.places import ground_rate
from nsplightning.inference.tracks.start import new_tracks, uses_tracks
from nsplightning.inference.tracks.state import Tracks, arrays_of, restore_arrays
from nsplightning.inference.tracks.step import keep_silent, take_event
from nsplightning.model import DNSP
from nsplightning.model.draws import Draws
from nsplightning.numerics.arrays import Floats, Records
from nsplightning.numerics.jit import compiled
from nsplightning.numerics.random import RngState, new_rng


@compiled
def _track(run: Tracks, events: Records, fit: Floats) -> None:
    """Fill `fit` as the particle filter's `observe` does. An event of no node only ends a silence."""
    head = run.head[0]
    for i, event in enumerate(events):
        # No link leads to the last hidden node, which the kind NONE stands for.
        kind = NONE if event.node == NONE else event.node - run.graph.hidden
        head.x, head.y, head.candidates = event.x, event.y, 0
        log_survival, intensity = keep_silent(run, event.time, kind, event.known)
        fit[i, 0], fit[i, 1], fit[i, 2], fit[i, 3] = log_survival, ground_rate(run), intensity, math.inf
        if kind != NONE:
            take_event(run, kind, intensity)


class SpaceTracks(SpaceFilter):
    """The filter in space with one state of tracks. It draws particles from them to simulate the future."""

    def __init__(self, model: DNSP, region: Region) -> None:
        super().__init__(model, region, 1, new_rng(0))
        self.tracks = new_tracks(model, region)

    def _take(self, events: Records, fit: Floats) -> None:
        _track(self.tracks, events, fit)

    def _silence(self, tracks: Tracks, time: float) -> Floats:
        """The log chance of no event until then, and the rate of events with a hidden parent then."""
        nothing, fit = np.zeros(1, EVENT), np.empty((1, 4))
        nothing["node"], nothing["time"] = NONE, time
        _track(tracks, nothing, fit)
        return fit[0, :2]

    def _pass_time(self) -> float:
        return float(self._silence(self.tracks, self.now)[0])

    def _hazard_now(self) -> float:
        twin = new_tracks(self.model, self.region)
        restore_arrays(twin, arrays_of(self.tracks))
        return float(self._silence(twin, np.nextafter(self.now, np.inf))[1])

    def arrays(self) -> dict[str, Any]:
        return arrays_of(self.tracks)

    def restore(self, now: float, arrays: dict[str, Any]) -> None:
        restore_arrays(self.tracks, arrays)
        self.now = now

    def particles(self, size: int, rng: np.random.Generator) -> SpaceFilter:
        """So many independent draws of the revealed events."""
        tracks, drawn = self.tracks, SpaceFilter(self.model, self.region, size, new_rng(0))
        owner, index = np.nonzero(draw_points(tracks, size, rng))
        points, count = tracks.points[index], np.bincount(owner, minlength=size)
        own = np.zeros(len(points), MEMBER)
        own["node"], own["time"] = points["node"], self.now - points["age"]
        for axis in "xy":
            own[axis] = rng.normal(points[axis], np.sqrt(points["variance"]))
        own["children"] = points["weight"] - tracks.graph.nodes["productivity"][points["node"]]
        for node in range(tracks.graph.hidden):
            is_own = own["node"] == node
            rows = np.column_stack([own[name][is_own] for name in ("time", "x", "y")])
            fill_expected(tracks.revealed, node, rows, self.now, expected := np.empty(len(rows)))
            own["expected"][is_own] = expected
        members = np.zeros((size, max(count.max(), 1)), MEMBER)
        members[np.arange(members.shape[1]) < count[:, None]] = own
        top_count = np.tile(tracks.tops["count"], (size, 1))
        np.add.at(top_count, (owner, points["node"]), 1.0)
        changed = {"members": members, "count": count, "top_count": top_count}
        drawn.restore(self.now, drawn.arrays() | changed | {"exposure": tracks.tops["exposure"]})
        return drawn

    def active_probability(self) -> float:
        return self.particles(ACTIVE_DRAWS, np.random.default_rng(0)).active_probability()

    def draw_descendants(self, rng: np.random.Generator, horizon: float, paths: int) -> Draws:
        return self.particles(paths, rng).draw_descendants(rng, horizon, paths)


def new_space_filter(
    model: DNSP, region: Region, particles: int, rng: RngState, method: str, *, timed: bool = True
) -> SpaceFilter:
    if uses_tracks(model, method):
        return SpaceTracks(model, region)
    return SpaceFilter(model, region, particles, rng, timed=timed)
