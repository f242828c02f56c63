"""The state of a pass over a log in space: what `predictable.Predictable` is in time alone."""

from collections.abc import Mapping
from copy import copy
from typing import Any

import numpy as np

from nsplightning.events import EventSequence, Region
from nsplightning.inference.encoding import scored_log
from nsplightning.inference.predictable.field import Field, Logs
from nsplightning.model import DNSP
from nsplightning.model.draws import Draws
from nsplightning.model.moments import NO_EVENT, Moments
from nsplightning.model.plane import require_match
from nsplightning.numerics.arrays import Floats, Integers

COLUMNS = ("times", "kinds", "magnitudes", "places")


class SpacePredictable:
    """It keeps all events so far, so each call takes time in proportion to them: pass events in batches.

    As in `encode`, the constant background is no part of any rate or integral.

    Attributes:
        now: The present.
    """

    def __init__(self, model: DNSP, start: float, origin: float, region: Region) -> None:
        self.start = float(start)
        self.model, self.now, self.origin, self.region = model, float(start), float(origin), region
        self._keep([np.empty(0), np.empty(0, int), np.empty(0), np.empty((0, 2))], {})

    def _keep(self, columns: list[Any], known: dict[Any, Any]) -> None:
        size = len(columns[0])
        logs = Logs._make(
            [*columns, np.array([size]), np.array([self.start]), np.array([self.origin]), [self.region]]
        )
        self.field = Field(self.model, logs, {key: values[:size] for key, values in list(known.items())})

    @classmethod
    def before(cls, model: DNSP, events: EventSequence) -> "SpacePredictable":
        """The state at a window's start, after its history."""
        return cls.after(model, events, 0)

    @classmethod
    def after(cls, model: DNSP, events: EventSequence, count: int) -> "SpacePredictable":
        """The state just after a window's first events."""
        require_match(model, events)
        assert events.region is not None
        (log, row), now = events.place_in_log(), events.times[count - 1] if count else events.start
        state = cls(model, log.start, events.origin, events.region)
        state.now = float(now)
        if row + count:
            field = scored_log(model, log).field
            state._keep([getattr(field.logs, name)[: row + count] for name in COLUMNS], field.known)
        return state

    def copy(self) -> "SpacePredictable":
        return copy(self)  # A field's events never change.

    def to_arrays(self) -> dict[str, Any]:
        """All that `from_arrays` needs, beside the model and the region."""
        columns = {name: getattr(self.field.logs, name) for name in COLUMNS}
        return {**columns, "clock": np.array([self.now, self.origin, self.start])}

    @classmethod
    def from_arrays(cls, model: DNSP, region: Region, arrays: Mapping[str, Any]) -> "SpacePredictable":
        clock = arrays["clock"].tolist()  # Without a start, the log began at its origin.
        state = cls(model, clock[-1], clock[1], region)
        state.now = clock[0]
        state._keep([np.array(arrays[name]) for name in COLUMNS], {})
        return state

    @property
    def places(self) -> Floats:
        """Of the events so far: the `past` of `Branching`."""
        return self.field.logs.places

    @property
    def moment(self) -> Moments:
        times, kinds = self.field.logs[:2]
        since, kind = (self.now - times[-1], kinds[-1]) if len(times) else (0.0, NO_EVENT)
        moment = Moments.single(self.now, self.origin, since, kind, self.model.observed)
        return moment._replace(pasts=self.field.pasts, row=len(times))

    def take(
        self, times: Floats, kinds: Integers, magnitudes: Floats | None, places: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Take in events. Return their `rates`, `integrals` and `ground_rates`, as `Encoded` has them."""
        if not len(times):
            return np.empty(0), np.empty(0), np.empty(0)
        new = times, kinds, np.full(len(times), np.nan) if magnitudes is None else magnitudes, places
        old = self.field
        self._keep([np.concatenate(both) for both in zip(old.logs[:4], new, strict=True)], old.known)
        field, starts, self.now = self.field, np.append(self.now, times[:-1]), float(times[-1])
        at = field.targets(times, places)
        return (
            field.rates(at, kinds),
            field.integrals(field.targets(starts), at),
            field.ground_rates(at, kinds),
        )

    def wait(self, time: float) -> float:
        """Take in that nothing happened until then, and return the integral of all rates."""
        field, start, self.now = self.field, self.now, float(time)
        return float(field.integrals(field.targets([start]), field.targets([time]))[0])

    def rate_now(self, kind: int) -> float:
        """Over the whole region, just after any event at the present time."""
        at = self.field.targets([np.nextafter(self.now, np.inf)])
        return float(self.field.ground_rates(at, np.array([kind]))[0])

    def draw_children(self, rng: np.random.Generator, horizon: float, paths: int, factor: float) -> Draws:
        """What past events excite directly in the horizon and the region, with their rates times a factor."""
        field, parts, chances = self.field, [], dict[Any, Floats]()
        ages = self.now - field.logs.times
        for edge in self.model.excitation:
            if edge.delays not in chances:
                young = ages[ages < edge.reach]
                chances[edge.delays] = (
                    np.maximum(edge.integral(young + horizon) - edge.integral(young), 0) / edge.p
                )
            first = len(ages) - len(chances[edge.delays])
            summed = np.append(0.0, chances[edge.delays] * field.weights(edge)[first:]).cumsum()
            size = rng.poisson(factor * paths * edge.p * summed[-1])
            parents = first + np.searchsorted(summed[1:-1], summed[-1] * rng.random(size), side="right")
            times = self.now + (
                edge.draw_delays_between(rng, ages[parents], ages[parents] + horizon) - ages[parents]
            )
            places = self.places[parents] + edge.draw_offsets(rng, size)
            parts.append(Draws.dealt(rng, times, self.model.observed.index(edge.child), places, paths))
        return Draws.join(parts, spatial=True).inside(self.region)
