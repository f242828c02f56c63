"""What a stream knows of the present: a filter and the predictable state, in time alone or in space too."""

from collections.abc import Mapping
from copy import copy
from typing import Any

import numpy as np

from nsplightning.events import EventSequence, Region
from nsplightning.inference.encoding import require_cause_at_start
from nsplightning.inference.filtering.descent import draw_descendants
from nsplightning.inference.hidden.graph import graph_of
from nsplightning.inference.predictable.in_space import SpacePredictable
from nsplightning.inference.predictable.in_time import Predictable
from nsplightning.inference.tracks.draws import ACTIVE_DRAWS
from nsplightning.inference.tracks.in_space import new_space_filter
from nsplightning.inference.tracks.start import uses_tracks
from nsplightning.model import DNSP
from nsplightning.model.branching import Branching
from nsplightning.model.draws import Draws
from nsplightning.model.moments import NO_EVENT, Moments
from nsplightning.model.plane import domain_of, weighted
from nsplightning.model.simulation import expected_untriggered
from nsplightning.numerics.arrays import Floats, Integers
from nsplightning.numerics.random import RngState, new_rng
from nsplightning.prediction.filters import ParticleFilter, TrackFilter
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

    def __init__(self, model: DNSP, particles: int, rng: RngState, start: float, method: str) -> None:
        self.model, self.start, self.past = model, start, Predictable(model, start, start)
        self.filter = (
            TrackFilter(model) if uses_tracks(model, method) else ParticleFilter(model, particles, rng)
        )
        self.background: Floats = graph_of(model).nodes["rate"][len(model.hidden) :]

    @property
    def weights(self) -> Floats:
        return self.filter.weights

    def recall(self, events: EventSequence) -> None:
        """Condition on the history of a window that begins at the start."""
        self.past = Predictable.before(self.model, events)

    def take(self, events: EventSequence, kinds: Integers) -> tuple[Floats, Floats]:
        """Take in events. Return the log-likelihood and the effective number of particles at each."""
        past, fit = self.past.copy(), np.empty((len(events), 2))
        rates, integrals = past.take(events.times, kinds, events.magnitudes)
        require_cause_at_start(self.model, events, rates)
        self.filter.observe(events.times - self.start, kinds, rates, fit)
        self.past = past
        return fit[:, 0] - integrals, fit[:, 1]

    def wait(self, time: float) -> float:
        """Take in that nothing happened until then, and return the log chance of that."""
        return self.filter.wait(time - self.start) - self.past.wait(time)

    def rates(self) -> Floats:
        return self.filter.rates() + [self.past.rate_now(kind) for kind in range(len(self.background))]

    def active_probability(self) -> float:
        """Each revealed event stays silent for good with the chance exp(−its remaining compensator)."""
        if not self.model.hidden:
            return 0.0
        every = np.repeat(np.arange(len(self.weights)), -(-ACTIVE_DRAWS // len(self.weights)))
        run, chosen = self.filter.origins(every, np.random.default_rng(0))
        in_use = np.arange(run.particles.revealed.shape[1]) < run.particles.count[:, None]
        entries, totals = run.particles.revealed[in_use], run.tables.node_compensator[:, -1]
        left = entries["weight"] * np.maximum(totals[entries["node"]] - entries["compensator"], 0.0)
        chances = -np.expm1(-np.bincount(np.nonzero(in_use)[0], left, len(in_use)))
        return min(float(np.average(chances[chosen], weights=self.weights[every])), 1.0)

    def next_event(self) -> NextEvent:
        workspace = settled_law(self.model, self.past, self.filter.mix, collapsed=True)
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
        run, chosen = self.filter.origins(chosen, rng)
        drawn, now = draw_descendants(run, chosen, horizon, expected, state), self.past.now
        return drawn._replace(times=np.minimum(now + drawn.times, now + horizon))

    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Its entries in a file's header, and its arrays."""
        header = {"moment": [column.item() for column in self.past.moment[:4]]}
        return header, self.filter.arrays() | self.past.to_arrays()

    def restore(self, header: dict[str, Any], arrays: Mapping[str, Any]) -> None:
        moment = header.get("moment", [header["time"], self.start, 0.0, NO_EVENT])  # Format 1 has none.
        self.past.restore(Moments.single(*moment, self.model.observed), arrays)  # type: ignore[call-arg]
        self.filter.restore(arrays)


class InSpace:
    """As `InTime`, with rates that are over the whole region."""

    batch = 2**62  # Each batch costs a pass over all earlier events.

    def __init__(
        self, model: DNSP, particles: int, rng: RngState, start: float, method: str, region: Region
    ) -> None:
        self.model, self.start, self.method, self.region = model, start, method, region
        self.filter = new_space_filter(model, region, particles, rng, method)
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

    def active_probability(self) -> float:
        return self.filter.active_probability()

    def next_event(self) -> NextEvent:
        twin = copy(self)
        twin.filter = new_space_filter(self.model, self.region, len(self.weights), new_rng(0), self.method)
        twin.filter.restore(self.filter.now, self.filter.arrays())
        twin.past, steady = self.past.copy(), self.model.steady_rates()
        usual = self.region.area * sum(steady[kind] for kind in self.model.observed)
        return WaitedEvent(self.model.observed, self.past.now, usual, twin.wait, twin.rates)

    def expected(self, horizon: float, seed: int) -> float:
        """Hidden events are drawn round the region too, and as far back as they still matter."""
        model, rates = self.model, self.model.steady_rates()
        span = horizon + min(self.filter.now, self.filter.run.fades.max(initial=0.0))
        hidden = sum(rates[node] for node in model.hidden) * span
        hidden += (
            sum(rates[edge.parent] * edge.p for edge in model.hidden_edges)
            * horizon
            * weighted(model, "children", self.region).highest
        )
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
