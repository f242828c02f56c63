"""The two ways in which a stream in time alone follows its hidden events. Times count from its start."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nsplightning.inference.filtering.particles import Filter, Particles, new_filter
from nsplightning.inference.filtering.step import observe_all, wait_until
from nsplightning.inference.predictable.in_time import Ahead
from nsplightning.inference.tracks.draws import draw_particles
from nsplightning.inference.tracks.start import new_tracks
from nsplightning.inference.tracks.state import arrays_of, restore_arrays
from nsplightning.inference.tracks.step import track_all, track_until
from nsplightning.model import DNSP
from nsplightning.numerics.arrays import Floats, Integers
from nsplightning.numerics.random import RngState
from nsplightning.prediction.by_filter import mix_particles
from nsplightning.prediction.by_tracks import mix_tracks, new_silences
from nsplightning.prediction.workspace import Workspace


class ParticleFilter:
    def __init__(self, model: DNSP, particles: int, rng: RngState) -> None:
        self.run = new_filter(model, particles, rng)

    @property
    def weights(self) -> Floats:
        return self.run.particles.weight

    def observe(self, times: Floats, kinds: Integers, predictable: Floats, fit: Floats) -> None:
        """`fit` gets each event's log-likelihood, less the predictable integral, and the effective size."""
        observe_all(self.run, times, kinds, predictable, fit)

    def wait(self, time: float) -> float:
        """Take in that nothing happened until then. Return the log chance of that, but for the terms."""
        return wait_until(self.run, time, 0)

    def rates(self) -> Floats:
        """By type, the present intensity without the predictable rate."""
        run = self.run._replace(particles=Particles._make(map(np.copy, self.run.particles)))
        rates = np.empty(len(run.graph.nodes) - run.graph.hidden)
        for kind in range(len(rates)):
            wait_until(run, run.particles.clock[0], kind)
            rates[kind] = run.particles.weight @ run.intensity
        return rates

    def mix(self, workspace: Workspace, ahead: Ahead) -> bool:
        """Fill the workspace with the law of the next event. Return whether its leads reach far enough."""
        return mix_particles(self.run, workspace, ahead)

    def origins(self, chosen: Integers, rng: np.random.Generator) -> tuple[Filter, Integers]:
        """Particles, and the one that each path of a forecast starts from, given draws by the `weights`."""
        return self.run, chosen

    def _fixed_arrays(self) -> dict[str, Any]:
        run, particles = self.run, self.run.particles
        arrays = {name: getattr(particles, name) for name in ("count", "top_count", "weight", "clock")}
        arrays |= {"tidy_count": particles.merged_count, "stream": run.rng, "exposure": run.exposure}
        return arrays

    def _in_use(self) -> Any:
        particles = self.run.particles
        return np.arange(particles.revealed.shape[1]) < particles.count[:, None]

    def arrays(self) -> dict[str, Any]:
        return self._fixed_arrays() | {"revealed": self.run.particles.revealed[self._in_use()]}

    def restore(self, arrays: Mapping[str, Any]) -> None:
        for name, array in self._fixed_arrays().items():
            array[...] = arrays[name]
        self.run.particles.revealed[self._in_use()] = arrays["revealed"]


class TrackFilter:
    """The assumed-density filter, with the methods of `ParticleFilter`. It has one state, of weight 1."""

    def __init__(self, model: DNSP) -> None:
        self.model, self.run, self.weights = model, new_tracks(model), np.ones(1)

    def observe(self, times: Floats, kinds: Integers, predictable: Floats, fit: Floats) -> None:
        track_all(self.run, times, kinds, predictable, fit)

    def wait(self, time: float) -> float:
        return track_until(self.run, time, 0)

    def rates(self) -> Floats:
        twin, rates = TrackFilter(self.model), np.empty(len(self.model.observed))
        twin.restore(self.arrays())
        for kind in range(len(rates)):
            track_until(twin.run, twin.run.head["clock"][0], kind)
            rates[kind] = twin.run.head["intensity"][0]
        return rates

    def mix(self, workspace: Workspace, ahead: Ahead) -> bool:
        return mix_tracks(self.run, workspace, new_silences(self.model, self.run, workspace.table), ahead)

    def origins(self, chosen: Integers, rng: np.random.Generator) -> tuple[Filter, Integers]:
        return draw_particles(self.model, self.run, len(chosen), rng), np.arange(len(chosen))

    def arrays(self) -> dict[str, Any]:
        return arrays_of(self.run)

    def restore(self, arrays: Mapping[str, Any]) -> None:
        restore_arrays(self.run, arrays)
