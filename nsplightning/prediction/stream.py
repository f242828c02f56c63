"""A filter that is fed events as they happen."""

import json
import math
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nsplightning.errors import InputError, require_count
from nsplightning.events import EventSequence, require_sequence
from nsplightning.files import atomic_write, check_format_version
from nsplightning.inference.filtering.evidence import warn_of_collapse
from nsplightning.inference.filtering.particles import new_filter
from nsplightning.inference.filtering.step import intensity_now, observe_all, wait_until
from nsplightning.inference.graph import encode
from nsplightning.inference.state import with_room
from nsplightning.model import DNSP
from nsplightning.numerics.parallel import progress_bar, thread_map
from nsplightning.numerics.random import new_rng
from nsplightning.prediction.by_filter import mix_particles
from nsplightning.prediction.forecast import Forecast, Pending, count_descendants
from nsplightning.prediction.next_event import NextEvent
from nsplightning.prediction.workspace import new_workspace, questions

FORMAT_VERSION = 1
CHUNK = 1024
FORECAST_CHUNK = 250
MAX_FORECAST_EVENTS = 2e9


class EventStream:
    """The state of a process, kept up to date at a cost per event that does not grow.

    Asking for an intensity or a forecast does not change the state.

    Attributes:
        time: Everything up to this time has been taken in.
        log_evidence: The log-likelihood of all that has been taken in.
    """

    def __init__(self, model: DNSP, num_samples: int = 256, seed: int = 0, *, start: float = 0.0) -> None:
        require_count("num_samples", num_samples)
        self.model, self.log_evidence = model, 0.0
        self.start = self.time = EventSequence([], [], start, start).start
        self._run = new_filter(model, num_samples, new_rng(seed, "", 0))

    @classmethod
    def from_events(
        cls, model: DNSP, events: EventSequence, num_samples: int = 256, seed: int = 0
    ) -> "EventStream":
        """A stream that has taken in a sequence, up to its end."""
        require_sequence(events)
        stream = cls(model, num_samples, seed, start=events.start)
        stream.extend(events.times, events.types)
        stream.advance(events.end)
        return stream

    def observe(self, time: float, type: str) -> float:
        """Take in one event, and return its log-likelihood given the past."""
        return float(self.extend([time], [type])[0])

    def extend(self, times: ArrayLike, types: Iterable[Any]) -> NDArray[np.float64]:
        """Take in events in time order, and return the log-likelihood of each. Bad input changes nothing."""
        events = EventSequence(times, types, np.finfo(float).max / 2, self.start)
        if len(events):
            self._require_present(events.times[0])
        since_start, kinds = encode(self.model, events)
        terms, effective = np.empty((2, len(events)))
        with progress_bar("Filtering" if len(events) > CHUNK else None, len(events)) as bar:
            for first in range(0, len(events), CHUNK):
                part = slice(first, first + CHUNK)
                observe_all(self._run, since_start[part], kinds[part], terms[part], effective[part])
                self.time = float(events.times[part][-1])
                self.log_evidence += float(terms[part].sum())
                bar.update(len(terms[part]))
        warn_of_collapse(effective, len(self._run.copies))
        return terms

    def advance(self, time: float) -> None:
        """Take in that nothing happened until `time`."""
        self._require_present(time)
        self.log_evidence += wait_until(self._run, float(time) - self.start)
        self.time = float(time)

    def _require_present(self, time: float) -> None:
        if not self.time <= time < math.inf:
            raise InputError(
                f"The stream is at {self.time}, and was given {time}. Feed it finite times in order."
            )

    def intensity(self) -> dict[str, float]:
        """The present rate of each type."""
        return {kind: intensity_now(self._run, i) for i, kind in enumerate(self.model.observed)}

    def next_event(self) -> NextEvent:
        workspace = new_workspace(self.model, True, questions())
        mix_particles(self._run, workspace)
        return NextEvent(self.model.observed, workspace)

    def forecast(self, horizon: float, num_samples: int = 2000, seed: int = 0) -> Forecast:
        """Simulate `num_samples` continuations over the next `horizon` of time."""
        require_count("num_samples", num_samples)
        if not 0 < horizon < math.inf:
            raise InputError(f"The horizon is {horizon}. Pass a positive length of time.")
        run, rng = self._run, np.random.default_rng(new_rng(seed, "forecast"))
        expected = horizon * sum(self.model.mean_rates().values())
        if expected * num_samples > MAX_FORECAST_EVENTS:
            raise InputError(
                f"A horizon of {horizon:g} holds about {expected:.3g} events, too many to simulate "
                f"{num_samples} times. Shorten it, or lower num_samples."
            )
        chosen = rng.choice(len(run.copies), num_samples, p=run.particles.weight)
        background = run.graph.nodes["rate"][run.graph.hidden :]

        def simulate(first: int, capacity: int) -> NDArray[np.int64]:
            part = chosen[first : first + FORECAST_CHUNK]
            own = run._replace(rng=new_rng(seed, "forecast", first), cells=run.cells.copy())
            counts = np.zeros((len(part), len(background)), int)
            count_descendants(own, part, float(horizon), Pending.empty(capacity), counts)
            return counts

        chunks, room = range(0, num_samples, FORECAST_CHUNK), run.particles.revealed.shape[1]
        parts = thread_map(lambda first: with_room(lambda c: simulate(first, c), room), chunks, "Forecasting")
        counts = np.concatenate(parts) + rng.poisson(background * horizon, (num_samples, len(background)))
        return Forecast(self.model.observed, horizon, counts)

    def _arrays(self) -> dict[str, NDArray[Any]]:
        run = self._run
        arrays = run.particles._asdict() | {"stream": run.rng, "exposure": run.exposure}
        return {name: array for name, array in arrays.items() if name != "revealed"}

    def _in_use(self) -> NDArray[np.bool_]:
        particles = self._run.particles
        return np.arange(particles.revealed.shape[1]) < particles.count[:, None]

    def save(self, path: str | Path) -> None:
        """Write the stream and its model. A restored stream goes on exactly as this one would."""
        header = {"format_version": FORMAT_VERSION, "model": self.model.to_dict()}
        header |= {"start": self.start, "time": self.time, "log_evidence": self.log_evidence}
        arrays: dict[str, Any] = self._arrays() | {"revealed": self._run.particles.revealed[self._in_use()]}
        with atomic_write(path) as file:
            np.savez(file, header=json.dumps(header), **arrays)

    @classmethod
    def load(cls, path: str | Path) -> "EventStream":
        try:
            with Path(path).open("rb") as file, np.load(file, allow_pickle=False) as stored:
                header = json.loads(str(stored["header"]))
                check_format_version(header["format_version"], FORMAT_VERSION, str(path))
                stream = cls(DNSP.from_dict(header["model"]), len(stored["weight"]), start=header["start"])
                stream.time, stream.log_evidence = header["time"], header["log_evidence"]
                for name, array in stream._arrays().items():
                    array[...] = stored[name]
                stream._run.particles.revealed[stream._in_use()] = stored["revealed"]
        except InputError:
            raise
        except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
            raise InputError(
                f"{path} is no saved stream, or is damaged ({error}). Pass a file from save()."
            ) from None
        return stream
