"""What a stream knows of the present: a filter and the predictable state, in time alone or in space too."""

from collections.abc import Mapping
from copy import copy
from functools import partial
from typing import Any

import numpy as np

from nsplightning.events import EventSequence, Region
from nsplightning.inference.encoding import require_cause_at_start
from nsplightning.inference.filtering.descent import draw_descendants
from nsplightning.inference.filtering.particles import Particles, new_filter
from nsplightning.inference.filtering.space_filter import SpaceFilter
from nsplightning.inference.filtering.step import observe_all, wait_until
from nsplightning.inference.predictable.in_space import SpacePredictable
from nsplightning.inference.predictable.in_time import Predictable
from nsplightning.model import DNSP
from nsplightning.model.branching import Branching
from nsplightning.model.draws import Draws
from nsplightning.model.moments import NO_EVENT, Moments
from nsplightning.model.plane import domain_of
from nsplightning.model.simulation import expected_untriggered
from nsplightning.numerics.arrays import Floats, Integers
from nsplightning.numerics.random import RngState, new_rng
from nsplightning.prediction.by_filter import mix_particles
from nsplightning.prediction.next_event import NextEvent, settled_law
from nsplightning.prediction.waiting import WaitedEvent

TRIAL_EVENTS = 200


class InTime:
    """The state of a stream whose model has no space.

    Attributes:
        batch: The most events to take in at once.
        background: By type, the constant rate.
    """

    batch, region = 1024, None

    def __init__(self, model: DNSP, particles: int, rng: RngState, start: float) -> None:
        self.model, self.start = model, start
        self.run, self.past = new_filter(model, particles, rng), Predictable(model, start, start)
        self.background: Floats = self.run.graph.nodes["rate"][self.run.graph.hidden :]

    @property
    def weights(self) -> Floats:
        return self.run.particles.weight

    def recall(self, events: EventSequence) -> None:
        """Condition on the history of a window that begins at the start."""
        self.past = Predictable.before(self.model, events)

    def take(self, events: EventSequence, kinds: Integers) -> tuple[Floats, Floats]:
        """Take in events. Return the log-likelihood and the effective number of particles at each."""
        past, fit = self.past.copy(), np.empty((len(events), 2))
        rates, integrals = past.take(events.times, kinds, events.magnitudes)
        require_cause_at_start(self.model, events, rates)
        observe_all(self.run, events.times - self.start, kinds, rates, fit)
        self.past = past
        return fit[:, 0] - integrals, fit[:, 1]

    def wait(self, time: float) -> float:
        """Take in that nothing happened until then, and return the log chance of that."""
        return wait_until(self.run, time - self.start, 0) - self.past.wait(time)

    def rates(self) -> Floats:
        run = self.run._replace(particles=Particles._make(map(np.copy, self.run.particles)))
        rates = np.empty(len(self.model.observed))
        for kind in range(len(rates)):
            wait_until(run, run.particles.clock[0], kind)
            rates[kind] = run.particles.weight @ run.intensity + self.past.rate_now(kind)
        return rates

    def next_event(self) -> NextEvent:
        workspace = settled_law(self.model, self.past, partial(mix_particles, self.run), collapsed=True)
        return NextEvent(self.model.observed, workspace)

    def expected(self, horizon: float, seed: int) -> float:
        """About how many events, hidden ones too, a continuation draws before they excite any."""
        model, now = self.model, self.past.moment
        expected = expected_untriggered(model, now, horizon)
        renewals = [term for term in model.terms if term.follows_events]
        if not renewals:
            return expected
        rng, end = np.random.default_rng(new_rng(seed, "trial")), self.past.now + horizon
        alone = Branching(model, renewals, rng, now, end, 1, TRIAL_EVENTS, factor=0.0)
        events, _, stopped = alone.run(Draws.join([], spatial=False))
        pace = horizon / (events.times.max() - self.past.now) if stopped[0] else 1.0
        return expected + len(events.times) * pace

    def hidden_children(
        self, chosen: Integers, horizon: float, expected: float, rng: np.random.Generator, state: RngState
    ) -> Draws:
        """The observed descendants of hidden events, on a path for each chosen particle."""
        drawn, now = draw_descendants(self.run, chosen, horizon, expected, state), self.past.now
        return drawn._replace(times=np.minimum(now + drawn.times, now + horizon))

    def _fixed_arrays(self) -> dict[str, Any]:
        run, particles = self.run, self.run.particles
        arrays = {name: getattr(particles, name) for name in ("count", "top_count", "weight", "clock")}
        arrays |= {"tidy_count": particles.merged_count, "stream": run.rng, "exposure": run.exposure}
        return arrays

    def _in_use(self) -> Any:
        particles = self.run.particles
        return np.arange(particles.revealed.shape[1]) < particles.count[:, None]

    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Its entries in a file's header, and its arrays."""
        header = {"moment": [column.item() for column in self.past.moment[:4]]}
        arrays = self._fixed_arrays() | {"revealed": self.run.particles.revealed[self._in_use()]}
        return header, arrays | self.past.to_arrays()

    def restore(self, header: dict[str, Any], arrays: Mapping[str, Any]) -> None:
        moment = header.get("moment", [header["time"], self.start, 0.0, NO_EVENT])  # Format 1 has none.
        self.past.restore(Moments.single(*moment, self.model.observed), arrays)  # type: ignore[call-arg]
        for name, array in self._fixed_arrays().items():
            array[...] = arrays[name]
        self.run.particles.revealed[self._in_use()] = arrays["revealed"]


class InSpace:
    """As `InTime`, with rates that are over the whole region."""

    batch = 2**62  # Each batch costs a pass over all earlier events.

    def __init__(self, model: DNSP, particles: int, rng: RngState, start: float, region: Region) -> None:
        self.model, self.start, self.region = model, start, region
        self.filter = SpaceFilter(model, region, particles, rng)
        self.past = SpacePredictable(model, start, start, region)
        self.background: Floats = self.filter.background

    @property
    def weights(self) -> Floats:
        return self.filter.run.weight

    def recall(self, events: EventSequence) -> None:
        self.past = SpacePredictable.before(self.model, events)

    def take(self, events: EventSequence, kinds: Integers) -> tuple[Floats, Floats]:
        past, places = self.past.copy(), events.locations
        assert places is not None
        rates, integrals, ground_rates = past.take(events.times, kinds, events.magnitudes, places)
        require_cause_at_start(self.model, events, rates)
        terms = self.filter.observe(events.times - self.start, kinds, places, rates, ground_rates)
        self.past = past
        return terms.total - integrals, terms.effective

    def wait(self, time: float) -> float:
        return self.filter.wait(time - self.start) - self.past.wait(time)

    def rates(self) -> Floats:
        return self.filter.rates_now() + [self.past.rate_now(kind) for kind in range(len(self.background))]

    def next_event(self) -> NextEvent:
        twin = copy(self)
        twin.filter = SpaceFilter(self.model, self.region, len(self.weights), new_rng(0))
        twin.filter.restore(self.filter.now, self.filter.arrays())
        twin.past, steady = self.past.copy(), self.model.steady_rates()
        usual = self.region.area * sum(steady[kind] for kind in self.model.observed)
        return WaitedEvent(self.model.observed, self.past.now, usual, twin.wait, twin.rates)

    def expected(self, horizon: float, seed: int) -> float:
        """Hidden events are drawn round the region too, and as far back as they still matter."""
        model, rates = self.model, self.model.steady_rates()
        span = horizon + min(self.filter.now, self.filter.run.fades.max(initial=0.0))
        hidden = sum(rates[node] for node in model.hidden) * span
        hidden += sum(rates[edge.parent] * edge.p for edge in model.hidden_edges) * horizon
        return self.foreseen(horizon) + hidden * domain_of(model, self.region).area

    def foreseen(self, horizon: float) -> float:
        """The mean number of routine events, and of past events' children."""
        return self.past.copy().wait(self.past.now + horizon) + float(self.background.sum()) * horizon

    def hidden_children(
        self, chosen: Integers, horizon: float, expected: float, rng: np.random.Generator, state: RngState
    ) -> Draws:
        """The filter in space picks its own particles."""
        drawn, now = self.filter.draw_descendants(rng, horizon, len(chosen)), self.past.now
        return drawn._replace(
            times=np.clip(self.start + drawn.times, np.nextafter(now, np.inf), now + horizon)
        )

    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return {"region": self.region.to_json()}, self.filter.arrays() | self.past.to_arrays()

    def restore(self, header: dict[str, Any], arrays: Mapping[str, Any]) -> None:
        self.filter.restore(header["time"] - self.start, dict(arrays))
        self.past = SpacePredictable.from_arrays(self.model, self.region, arrays)
