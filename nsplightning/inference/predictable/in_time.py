"""The part of the intensity that the clock and earlier observed events decide: excitation and the terms.

It needs no sampling, so samplers and particles share one pass. The constant background is not part of it.
"""

from collections.abc import Hashable, Mapping, Sequence
from copy import copy
from threading import Lock
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from nsplightning.events import EventSequence
from nsplightning.inference.predictable.excitation import (
    Arrivals,
    Excited,
    excitation_of,
    excite,
    pooled_edges,
)
from nsplightning.inference.predictable.excited_hazards import Leads, Placed, look_ahead
from nsplightning.inference.predictable.term_hazards import TermLeads, add_trends, cycles_ahead
from nsplightning.inference.predictable.term_steps import add_integrals
from nsplightning.inference.predictable.term_tables import score_terms, tables_of_terms
from nsplightning.model import DNSP
from nsplightning.model.draws import Draws
from nsplightning.model.moments import NO_EVENT, Moments, Past
from nsplightning.model.terms import Term, summed
from nsplightning.numerics.arrays import Floats, Integers, Singles
from nsplightning.numerics.parallel import built_once
from nsplightning.numerics.references import by_reference
from nsplightning.numerics.rows import ROW, empty_rows

STRIDE = 1024  # A log's state is kept every so many events, so that no window goes through all its history.
NO_ROWS = np.empty((0, 0, ROW), np.float32)
UNSCORED = np.empty((2, 0))


@by_reference
class Ahead(NamedTuple):
    """The predictable hazard after each of some events. A part that the model lacks has no rows."""

    excited: Singles  # by type and lead time: the integral since the lead time before, if it is smooth
    terms: Singles  # the same for the terms, which may act abruptly
    terms_total: Floats  # by fine lead time: the terms' whole integral, for all types together
    term_rows: Integers  # by event: its row of those two


NOTHING_AHEAD = Ahead(NO_ROWS, NO_ROWS, np.empty((0, 0)), np.empty(0, int))


class _Shared:
    """What every pass with one model shares."""

    def __init__(self, model: DNSP) -> None:
        self.excitation, self.lock = excitation_of(model), Lock()
        self.tables = tables_of_terms(model.terms, model.observed)
        self.untabulated = [term for term in model.terms if term.table is None]
        self.strides: WeakKeyDictionary[EventSequence, list[Predictable]] = WeakKeyDictionary()


_shared = built_once(_Shared)


def _add_integral(term: Term, moments: Moments, leads: Floats, out: Floats) -> None:
    if len(leads) and (steps := term._steps_ahead(moments, leads.max())):
        add_integrals(steps, leads, out)
    else:
        out += term.integral(moments, leads)


def _integrals(
    terms: Sequence[Term], moments: Moments, lead_times: Floats, fine: Floats
) -> tuple[Singles, Floats]:
    """`Ahead.terms` and `terms_total` from the terms' own methods, with a row for each moment."""
    count, types, moments = len(moments.now), moments.types, moments.pick((slice(None), None))
    by_type, total = np.zeros((len(types), count, len(lead_times))), np.zeros((count, len(fine)))
    for term in terms:
        _add_integral(term, moments, lead_times, by_type[types.index(term.child)])
    for term in summed(terms):
        _add_integral(term, moments, fine, total)
    return np.clip(np.diff(by_type, prepend=0.0), 0.0, 1e30).swapaxes(0, 1).astype(
        np.float32, order="C"
    ), total


@built_once
def _term_leads(model: DNSP, lead_times: bytes, fine: bytes) -> TermLeads:
    """Just after an event, renewals depend on its kind alone."""
    zeros, kinds = np.zeros(len(model.observed)), np.arange(len(model.observed))
    moments = Moments(zeros, zeros, zeros, kinds, model.observed)
    coarse, finer = np.frombuffer(lead_times), np.frombuffer(fine)
    renewals = [term for term in model.terms if term.follows_events and term.table]
    return TermLeads(coarse, finer, *_integrals(renewals, moments, coarse, finer))


@built_once
def _tabulated_leads(model: DNSP, lead_times: bytes) -> Leads:
    return Leads.of(_shared(model).excitation, np.frombuffer(lead_times).copy(), tabulated=True)


def has_predictable(model: DNSP) -> bool:
    return bool(model.terms or model.excitation)


def has_long_rows(model: DNSP) -> bool:
    """Whether looking ahead needs rows of the terms for each event, and not only for each type."""
    return bool(len(_shared(model).tables.cycles) or _shared(model).untabulated)


class Predictable:
    """The state of a pass over a log.

    Attributes:
        moment: The present, with what the terms need to know of the past.
    """

    places = np.empty((0, 2))  # of the events so far, as in space

    def __init__(self, model: DNSP, start: float, origin: float) -> None:
        self.model, self._shared = model, _shared(model)
        self.moment = Moments.opening(start, model.observed)._replace(origin=np.array([origin]))
        self.excited = Excited.empty(self._shared.excitation)

    @classmethod
    def before(cls, model: DNSP, events: EventSequence) -> "Predictable":
        """The state at a window's start, after its history."""
        (log, row), state = events.place_in_log(), cls(model, events.start, events.origin)
        if row and model.excitation:
            with state._shared.lock:
                strides = state._shared.strides.setdefault(log, [cls(model, log.start, log.origin)])
                for first in range((len(strides) - 1) * STRIDE, row - STRIDE + 1, STRIDE):
                    strides.append(strides[-1]._after(log.part(first, first + STRIDE)))
            state = strides[row // STRIDE]._after(log.part(row // STRIDE * STRIDE, row))
            state.wait(events.start)
        if row and has_predictable(model):
            state.moment = Moments.at_start(events, model.observed)
        return state

    @classmethod
    def after(cls, model: DNSP, events: EventSequence, count: int) -> "Predictable":
        """The state just after a window's first events."""
        state = cls.before(model, events)
        return state._after(events.part(0, count)) if count else state

    def _after(self, events: EventSequence) -> "Predictable":
        state, kinds = self.copy(), events.type_indices(self.model.observed)
        if self.model.excitation:
            state._excite(state._arrivals(events.times, kinds, events.magnitudes))
        state._move(events.times, kinds)
        return state

    def copy(self) -> "Predictable":
        twin = copy(self)
        twin.excited = self.excited.copy()
        return twin

    def to_arrays(self) -> dict[str, Any]:
        """What `restore` needs beside the moment."""
        arrays = self.excited.copy()._asdict() if self.model.excitation else {}
        levels = {f"level_{i}": state for i, state in enumerate(self._memory_states().values())}
        return {f"excited_{name}": array for name, array in arrays.items()} | levels

    def _memory_states(self) -> dict[Hashable, Floats]:
        past, row = self.moment.pasts[0], int(np.ravel(self.moment.row)[0])
        return {memory: memory.state(past, self.now, row).packed() for memory in self.model.memories}

    def restore(self, moment: Moments, arrays: Mapping[str, Any]) -> None:
        states: dict[Hashable, Floats] = {m: arrays[f"level_{i}"] for i, m in enumerate(self.model.memories)}
        self.moment, empty = moment._replace(pasts=[Past.empty(moment.now[0], states)]), self.excited
        if self.model.excitation:
            self.excited = Excited._make(arrays[f"excited_{name}"] for name in Excited._fields)
            stored = self.excited.copy()  # which fails if the pools are not as large as they say
            if any(a.shape[:1] != b.shape[:1] for a, b in zip(stored, empty, strict=True)) or (
                stored.levels.shape != empty.levels.shape
            ):
                raise ValueError("its excitation does not match its model")

    def _excite(self, events: Arrivals) -> None:
        self.excited = self.excited.copy(room=len(events.times))
        excite(self._shared.excitation, self.excited, events)

    @property
    def now(self) -> float:
        return float(self.moment.now[0])

    def _arrivals(
        self, times: Floats, kinds: Integers, magnitudes: Floats | None, scores: Floats = UNSCORED
    ) -> Arrivals:
        excitation = self._shared.excitation
        weights = np.empty((len(times), len(excitation.exponents)))
        for column, exponent in enumerate(excitation.exponents):
            weights[:, column] = self.model.parent_weights(kinds, magnitudes, exponent)
        times, to_come = np.ascontiguousarray(times), np.full(len(excitation.pools), np.nan)
        scratch, expired = np.empty((2, len(excitation.scales))), np.zeros(len(to_come), np.int64)
        return Arrivals(self.now, times, kinds, weights, scores[0], scores[1], scratch, to_come, expired)

    def _move(self, times: Floats, kinds: Integers) -> Moments:
        """Go on past events, or past one NO_EVENT. Return the present moment, and that after each."""
        if self.model.memories:  # Their states stand for all earlier events, so a stream does not grow.
            types = np.array([*self.model.observed, None], object)[kinds]
            past = Past(self.now, times, types, self._memory_states())
            self.moment = self.moment._replace(pasts=[past], row=0)
        moments = self.moment.followed_by(times, kinds)
        if len(kinds) and kinds[-1] == NO_EVENT:
            moments.since_last[-1] = moments.since_last[0] + (times[-1] - self.now)
            moments.last_kind[-1] = moments.last_kind[0]
        self.moment = moments.pick(slice(-1, None))
        return moments

    def _score_terms(self, moments: Moments, kinds: Integers, scores: Floats) -> None:
        if self.model.terms and scores.size:
            now, origin, since_last, last_kind = moments[:4]
            score_terms(self._shared.tables, now, float(origin[0]), since_last, last_kind, kinds, scores)
            for term in self._shared.untabulated:
                before, gaps = moments.pick(slice(-1)), np.diff(now)
                own = kinds == self.model.observed.index(term.child)
                scores[0, own] += term.rate(before.pick(own), gaps[own])
                scores[1] += term.compensator(before, gaps)

    def take(self, times: Floats, kinds: Integers, magnitudes: Floats | None) -> tuple[Floats, Floats]:
        """Take in events. Return each one's own rate, and the integral of all rates over its gap."""
        scores = np.zeros((2, len(times)))
        if len(times):
            if self.model.excitation:
                self._excite(self._arrivals(times, kinds, magnitudes, scores))
            self._score_terms(self._move(times, kinds), kinds, scores)
        return scores[0], scores[1]

    def wait(self, time: float) -> float:
        """Take in that nothing happened until then, and return the integral of all rates."""
        if time == self.now:
            return 0.0
        return float(self.take(np.array([time]), np.array([NO_EVENT]), None)[1][0])

    def rate_now(self, kind: int) -> float:
        """Just after any event at the present time."""
        return float(self.copy().take(np.nextafter(self.moment.now, np.inf), np.array([kind]), None)[0][0])

    def _excited_ahead(self, events: Arrivals, leads: Leads) -> Singles:
        hazards = empty_rows(len(events.times), len(self.model.observed))
        self.excited = self.excited.copy(room=len(events.times))
        look_ahead(self._shared.excitation, self.excited, events, leads, Placed.empty(self.excited), hazards)
        return hazards

    def ahead(
        self,
        events: EventSequence,
        kinds: Integers,
        lead_times: Floats,
        fine: Floats,
        scores: Floats = UNSCORED,
    ) -> Ahead:
        """Take in events, and look ahead from each. `scores`, two rows of zeros, gets what `take` returns."""
        model, times, excited = self.model, events.times, NO_ROWS
        if model.excitation:
            leads = _tabulated_leads(model, lead_times.tobytes())
            excited = self._excited_ahead(self._arrivals(times, kinds, events.magnitudes, scores), leads)
        moments = self._move(times, kinds)
        self._score_terms(moments, kinds, scores)
        if not model.terms:
            return NOTHING_AHEAD._replace(excited=excited)
        tables, known = self._shared.tables, _term_leads(model, lead_times.tobytes(), fine.tobytes())
        times, shape, scratch = moments.now[1:], (len(times), len(model.observed), ROW), np.empty(ROW + 2)
        if len(tables.trends):  # which are as smooth as excitation
            excited = excited if len(excited) else np.zeros(shape, np.float32)
            add_trends(tables, known.times, times, float(moments.origin[0]), excited, scratch)
        if has_long_rows(model):
            by_kind, total = empty_rows(*shape[:2]), np.empty((len(times), len(fine)))
            cycles_ahead(tables, known, times, kinds, by_kind, total, scratch)
            if self._shared.untabulated:
                others = _integrals(self._shared.untabulated, moments.pick(slice(1, None)), lead_times, fine)
                by_kind += others[0]
                total += others[1]
            return Ahead(excited, by_kind, total, np.arange(len(times)))
        if len(tables.renewals):
            return Ahead(excited, known.renewals, known.renewals_total, kinds)
        return NOTHING_AHEAD._replace(excited=excited)

    def ahead_now(self, lead_times: Floats, fine: Floats) -> Ahead:
        """Look ahead from the present."""
        model, excited = self.model, NO_ROWS
        if model.excitation:
            leads = Leads.of(self._shared.excitation, lead_times, tabulated=False)
            excited = self.copy()._excited_ahead(
                self._arrivals(self.moment.now, np.array([NO_EVENT]), None), leads
            )
        if model.terms:
            return Ahead(excited, *_integrals(model.terms, self.moment, lead_times, fine), np.zeros(1, int))
        return NOTHING_AHEAD._replace(excited=excited)

    def draw_children(self, rng: np.random.Generator, horizon: float, paths: int, factor: float) -> Draws:
        """What past events excite directly within the horizon, with their rates multiplied by a factor."""
        state, scales = self.excited, self._shared.excitation.scales
        shares = -np.expm1(-horizon / scales)  # of each exponential level's children
        counts = rng.poisson(factor * paths * state.levels * scales * shares).ravel()
        kinds, rungs = np.divmod(np.repeat(np.arange(len(counts)), counts), max(len(scales), 1))
        delays, children = [-scales[rungs] * np.log1p(-shares[rungs] * rng.random(len(rungs)))], [kinds]
        for pool, edges in enumerate(pooled_edges(self.model).values()):
            size = state.sizes[pool, 0]
            ages, weights = self.now - state.times[pool, :size], state.weights[pool, :size]
            for edge in edges:
                expected = weights * np.maximum(edge.integral(ages + horizon) - edge.integral(ages), 0.0)
                parents = np.repeat(ages, rng.poisson(factor * paths * expected))
                delays.append(edge.draw_delays_between(rng, parents, parents + horizon) - parents)
                children.append(np.full(len(parents), self.model.observed.index(edge.child)))
        times = self.now + np.concatenate(delays)
        return Draws.dealt(rng, times, np.concatenate(children), np.empty((len(times), 0)), paths)
