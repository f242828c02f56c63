"""A window of events as samplers and filters read it."""

from threading import Lock
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from nsplightning.errors import InputError
from nsplightning.events import EventSequence
from nsplightning.inference.predictable.field import Field, Logs
from nsplightning.inference.predictable.in_time import Predictable, has_predictable
from nsplightning.model import DNSP
from nsplightning.model.plane import places_of, require_match
from nsplightning.numerics.arrays import Floats, Integers
from nsplightning.numerics.parallel import built_once


class Encoded(NamedTuple):
    """A window after the lead-in from its history, as samplers and filters read it."""

    events: EventSequence
    lead_in: int  # how many of the events come before the window
    opens: float  # when the window begins
    times: Floats  # like `opens`, from the start of the lead-in
    kinds: Integers
    rates: Floats  # predictable, at each event
    integrals: Floats  # of those: up to each event and then to the end, from the event before or from `opens`
    places: Floats  # with no columns, if the model has no space
    ground_rates: Floats  # like `rates`, but in space, integrated over the region
    populated_rates: Floats | None = None  # under a population, what samplers take for `rates`


def populated_rates(model: DNSP, kinds: Integers, places: Floats, rates: Floats) -> Floats:
    """Predictable rates that make a population invisible to the samplers.

    An event's cause depends only on the ratios of its rates. So all are divided by the density that
    multiplies the hidden events' kernels, and these make up what the background then differs from its mean.
    """
    background = np.array([model.background.get(kind, 0.0) for kind in model.observed])[kinds]
    known = rates + background * model.density_of("background").at(places)
    return known / model.density_of("children").at(places) - background


def with_lead_in(model: DNSP, events: EventSequence) -> EventSequence:
    return events.with_history(model.lead_in if model.hidden else 0)


class Scored(NamedTuple):
    """A whole log in space, by event."""

    field: Field
    routine: Floats
    excited: Floats
    ground_rates: Floats


@built_once
def _scored_logs(model: DNSP) -> tuple[Lock, WeakKeyDictionary[EventSequence, Scored]]:
    return Lock(), WeakKeyDictionary()


def scored_log(model: DNSP, log: EventSequence) -> Scored:
    """One pass serves all windows of a log. No event's rates depend on later ones."""
    lock, found = _scored_logs(model)
    with lock:
        if log not in found:
            field = Field(model, Logs.of([log], model.observed))
            at = field.targets(log.times, log.locations), field.logs.kinds
            found[log] = Scored(field, field.routine(*at), field.excited(*at), field.ground_rates(*at))
        return found[log]


def _in_space(model: DNSP, whole: EventSequence, events: EventSequence) -> tuple[Floats, Floats, Floats]:
    (log, row), lead_in = whole.place_in_log(), len(whole) - len(events)
    (field, routine, excited, ground_rates), rows = scored_log(model, log), slice(row, row + len(whole))
    starts, ends = np.append(whole.start, whole.times), np.append(whole.times, events.end)
    starts[lead_in] = events.start
    integrals = field.integrals(field.targets(starts), field.targets(ends))
    return routine[rows] + excited[rows], ground_rates[rows].copy(), integrals


def encode(model: DNSP, events: EventSequence) -> Encoded:
    require_match(model, events)
    whole = with_lead_in(model, events)
    lead_in, kinds = len(whole) - len(events), whole.type_indices(model.observed)
    rates, integrals = np.zeros(len(whole)), np.zeros(len(whole) + 1)
    ground_rates = rates
    if model.spatial and has_predictable(model):
        rates, ground_rates, integrals = _in_space(model, whole, events)
    elif has_predictable(model):
        state = Predictable.before(model, whole)
        for part, end in ((slice(lead_in), events.start), (slice(lead_in, len(whole)), events.end)):
            magnitudes = None if whole.magnitudes is None else whole.magnitudes[part]
            rates[part], integrals[part] = state.take(whole.times[part], kinds[part], magnitudes)
            integrals[-1] = state.wait(end)
    if model.timed:
        require_cause_at_start(model, whole, rates)
    opens, times = events.start - whole.start, whole.times - whole.start
    places = places_of(model, whole)
    populated = populated_rates(model, kinds, places, rates) if model.population else None
    return Encoded(whole, lead_in, opens, times, kinds, rates, integrals, places, ground_rates, populated)


def require_cause_at_start(model: DNSP, events: EventSequence, rates: Floats) -> None:
    for i in range(events.times.searchsorted(events.start, side="right")):
        if not (model.background.get(events.types[i]) or rates[i] > 0):
            raise InputError(
                f"{events.label} has an event at its very start, where no parent can precede it. "
                f"Start the window earlier, or give the type {events.types[i]!r} a background rate."
            )
