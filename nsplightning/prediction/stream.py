"""A filter that is fed events as they happen."""

import json
import math
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nsplightning.errors import FitWarning, InputError, require_count
from nsplightning.events import EventSequence, Region, require_sequence
from nsplightning.events.units import When, as_lengths, form_of, unit_seconds
from nsplightning.files import atomic_write, check_format_version
from nsplightning.inference.encoding import with_lead_in
from nsplightning.inference.filtering.evidence import require_filter, warn_of_collapse
from nsplightning.model import DNSP
from nsplightning.model.plane import region_for, require_match, require_time
from nsplightning.numerics.progress import progress_bar
from nsplightning.numerics.random import new_rng
from nsplightning.prediction.forecast import Forecast, forecast
from nsplightning.prediction.next_event import NextEvent
from nsplightning.prediction.present import InSpace, InTime

FORMAT_VERSION, FORMAT_IN_SPACE, FORMAT_IN_TIME = 4, 3, 2  # A stream is written in the oldest that holds it.
YEAR_SECONDS = 365 * 86_400
LEAST_DATE_YEARS = 10  # No log that counts in days or less waits so long for its first event.
LACKS_VALUES = "The forecast lacks values of"


def lacking_values(model: DNSP, start: float, end: float) -> str | None:
    """A sentence on the covariates that are not known all through a forecast's horizon, if there are any."""
    names = [repr(covariate.name) for covariate in model.covariates if not covariate.covers(start, end)]
    if not names:
        return None
    return (
        f"{LACKS_VALUES} {', '.join(names)} for some or all of its horizon, so it lets the last ones fade "
        "to the average. Pass those that you expect to nsp forecast, as --data.covariates=future.csv."
    )


class EventStream:
    """The state of a process, kept up to date at a cost per event that does not grow.

    Asking for an intensity or a forecast does not change the state. In space, the stream keeps its events and
    each call goes over them, so pass many at once where you can.

    Times are numbers in the model's unit, or dates. Dates without a zone are in that of the model's cycles,
    or else UTC. A copy or a pickle of a stream goes on by itself, exactly as the stream would.

    Args:
        start: When observation began. By default at 0; but at the first time that it is given, if that is
            a date (also as a number since 1970), follows the `origin` of one of the model's terms, or if
            the model has a level, which a silence since 0 would bring down.
        region: In space, where events are observed. By default, the model's own.
        method: "filter", with `num_samples` particles; or "adf", which has none, and no seed.

    Attributes:
        time: Everything up to this time has been taken in.
        log_evidence: The log-likelihood of all that has been taken in.
    """

    method = "filter"  # for pickles that do not say

    def __init__(
        self,
        model: DNSP,
        num_samples: int = 256,
        seed: int = 0,
        *,
        start: When = None,
        region: Region | None = None,
        method: str = "filter",
    ) -> None:
        require_count("num_samples", num_samples)
        require_time(model)
        require_filter(model, method)
        self.method = method
        self.model, self.log_evidence, self.region = model, 0.0, region_for(model, region)
        self._open_seed = int(seed) if start is None else None  # to begin again with, at its first time
        start = 0.0 if start is None else self.model.on_clock(start)
        self.start = self.time = EventSequence([], [], start, start).start
        self._present = self._new_present(num_samples, seed)

    def _new_present(self, particles: int, seed: int) -> InTime | InSpace:
        parts = self.model, particles, new_rng(seed, "", 0), self.start, self.method
        return InSpace(*parts, self.region) if self.region else InTime(*parts)

    def _reach(self, time: float, *, is_date: bool) -> None:
        """Check the next time. On a clock that began long before, the first one begins the stream."""
        if self._open_seed is not None and math.isfinite(time) and (is_date or self._is_offset(time)):
            self.start = self.time = time
            self._present = self._new_present(len(self._present.weights), self._open_seed)
        if not self.time <= time < math.inf:
            raise InputError(
                f"The stream is at {self.time}, and was given {time}. Feed it finite times in order."
            )

    def _is_offset(self, time: float) -> bool:
        """Whether a number is a date counted from 1970, or may be on a clock that began after 0."""
        unit = unit_seconds(self.model.time_unit) or 0.0
        is_date = unit < YEAR_SECONDS and time * unit > LEAST_DATE_YEARS * YEAR_SECONDS
        has_origin = any(0 < (term.origin or 0) <= time for term in self.model.terms)
        return is_date or has_origin or bool(self.model.memories)

    @classmethod
    def from_events(
        cls,
        model: DNSP,
        events: EventSequence,
        num_samples: int = 256,
        seed: int = 0,
        *,
        method: str = "filter",
    ) -> "EventStream":
        """A stream that has taken in a sequence up to its end, given its history."""
        require_sequence(events)
        require_time(model)
        require_match(model, events)
        whole = with_lead_in(model, events)
        region = events.region if model.spatial else None
        stream = cls(model, num_samples, seed, start=whole.start, region=region, method=method)
        stream._present.recall(whole)
        if whole is not events:
            lead_in = whole.part(0, len(whole) - len(events))
            stream.extend(lead_in.times, lead_in.types, lead_in.magnitudes, locations=lead_in.locations)
            stream.advance(events.start)
            stream.log_evidence = 0.0
        stream.extend(events.times, events.types, events.magnitudes, locations=events.locations)
        stream.advance(events.end)
        return stream

    def observe(
        self, time: When, type: str, magnitude: float | None = None, *, location: ArrayLike | None = None
    ) -> float:
        """Take in one event, and return its log-likelihood given the past."""
        magnitudes, places = (
            None if magnitude is None else [magnitude],
            None if location is None else [location],
        )
        return float(self.extend([time], [type], magnitudes, locations=places)[0])  # type: ignore[arg-type]

    def extend(
        self,
        times: When,
        types: Iterable[Any],
        magnitudes: ArrayLike | None = None,
        *,
        locations: ArrayLike | None = None,
    ) -> NDArray[np.float64]:
        """Take in events in time order, and return the log-likelihood of each. Bad input changes nothing.

        A model with no space ignores the locations.
        """
        types = list(types)
        if self.region and locations is None and types:
            raise InputError("The stream is in space. Pass each event's place, as in location=(x, y).")
        places: Any = None if self.region is None else [] if locations is None else locations
        numbers, end = self.model.on_clock(times), np.finfo(float).max / 4
        events = EventSequence(
            numbers, types, end, -end, magnitudes=magnitudes, locations=places, region=self.region
        )
        kinds, (terms, effective) = events.type_indices(self.model.observed), np.empty((2, len(events)))
        if len(events):
            self._reach(float(events.times[0]), is_date=form_of(times) == "date")
        events.start, present = self.start, self._present
        with progress_bar("Filtering" if len(events) > present.batch else None, len(events)) as bar:
            for first in range(0, len(events), present.batch):
                part, piece = slice(first, first + present.batch), events.part(first, first + present.batch)
                terms[part], effective[part] = present.take(piece, kinds[part])
                self.time, self._open_seed = float(piece.times[-1]), None
                self.log_evidence += float(terms[part].sum())
                bar.update(len(piece))
        warn_of_collapse(self.model, effective, len(present.weights))
        return terms

    def advance(self, time: When) -> None:
        """Take in that nothing happened until `time`."""
        until = float(self.model.on_clock(time))
        self._reach(until, is_date=form_of(time) == "date")
        self.log_evidence += self._present.wait(until)
        self.time, self._open_seed = until, None

    def intensity(self) -> dict[str, float]:
        """The present rate of each type; in space, over the whole region."""
        return dict(zip(self.model.observed, self._present.rates().tolist(), strict=True))

    def active_probability(self) -> float:
        """The chance that a hidden cause is active: it has had an observed descendant, and will have another.

        In space, that is anywhere in the region. It is 0 for a model with no hidden node.
        """
        return self._present.active_probability()

    def next_event(self) -> NextEvent:
        """The law of its time and type; in space, wherever in the region it lies."""
        law = self._present.next_event()
        law._time_unit = self.model.time_unit
        return law

    def forecast(self, horizon: When, num_samples: int = 2000, seed: int = 0) -> Forecast:
        """Simulate `num_samples` continuations over the next `horizon` of time.

        It warns if a covariate lacks values there. The model's `given` adds them.
        """
        length = float(as_lengths(horizon, self.model.time_unit))
        result = forecast(self._present, length, num_samples, seed)
        if lacks := lacking_values(self.model, self.time, self.time + length):
            warnings.warn(lacks, FitWarning, stacklevel=2)
        return result

    def __getstate__(self) -> dict[str, Any]:
        header, arrays = self._present.stored()
        copies = {name: np.array(array) for name, array in arrays.items()}
        return vars(self) | {"_present": (header | {"time": self.time}, copies)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        header, arrays = state["_present"]
        self._present = self._new_present(len(arrays["weight"]), seed=0)
        self._present.restore(header, arrays)

    def save(self, path: str | Path) -> None:
        """Write the stream and its model. A restored stream goes on exactly as this one would."""
        own, arrays = self._present.stored()
        with_particles = FORMAT_IN_SPACE if self.region else FORMAT_IN_TIME
        header = {
            "format_version": with_particles if self.method == "filter" else FORMAT_VERSION,
            "method": self.method,
            "model": self.model.to_dict(),
            "start": self.start,
            "time": self.time,
            "log_evidence": self.log_evidence,
            "open_seed": self._open_seed,
        }
        with atomic_write(path) as file:
            np.savez(file, header=json.dumps(header | own), **arrays)

    @classmethod
    def load(cls, path: str | Path) -> "EventStream":
        try:
            with Path(path).open("rb") as file, np.load(file, allow_pickle=False) as stored:
                header = json.loads(str(stored["header"]))
                check_format_version(header["format_version"], FORMAT_VERSION, str(path))
                model = DNSP.from_dict(header["model"])
                region = Region.from_json(header["region"]) if model.spatial else None
                size, method = len(stored["weight"]), header.get("method", "filter")
                stream = cls(model, size, start=header["start"], region=region, method=method)
                stream.time, stream.log_evidence = header["time"], header["log_evidence"]
                stream._open_seed = header.get("open_seed")
                stream._present.restore(header, stored)
        except InputError:
            raise
        except (OSError, EOFError, ValueError, KeyError, TypeError, RecursionError, BadZipFile) as error:
            raise InputError(
                f"{path} is no saved stream, or is damaged ({error}). Pass a file from save()."
            ) from None
        return stream
