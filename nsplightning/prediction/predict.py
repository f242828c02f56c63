"""Predicting the next event, and each event of a sequence from those before it."""

import threading
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np

from nsplightning.errors import InputError, require_choice, require_count
from nsplightning.events import EventSequence, as_sequences, require_sequence
from nsplightning.events.units import When, as_lengths
from nsplightning.inference.encoding import encode
from nsplightning.inference.filtering.evidence import FILTERS, require_filter, warn_of_collapse
from nsplightning.inference.filtering.space_evidence import scores_in_space
from nsplightning.inference.hidden.graph import graph_of
from nsplightning.inference.hidden.state import with_room
from nsplightning.inference.mcmc.chain import (
    SAMPLERS,
    Schedule,
    Variational,
    advance,
    new_chain,
    new_forest,
    upward_for,
)
from nsplightning.inference.mcmc.posterior import BURN_IN, THIN
from nsplightning.inference.mcmc.starts import first_sample
from nsplightning.inference.predictable.in_time import Ahead, Predictable
from nsplightning.inference.variational.upward import informed_proposal
from nsplightning.model import DNSP
from nsplightning.model.plane import require_time, require_time_alone
from nsplightning.numerics.arrays import Floats, Integers
from nsplightning.numerics.parallel import thread_map
from nsplightning.numerics.progress import progress_bar
from nsplightning.numerics.random import new_rng
from nsplightning.prediction.by_sampling import Plan, for_procedure, sample_each
from nsplightning.prediction.each import (
    Job,
    by_filter,
    by_formula,
    by_sampling,
    by_tracks,
    events_of,
    unscored,
)
from nsplightning.prediction.frame import prediction_frame
from nsplightning.prediction.history import Window
from nsplightning.prediction.next_event import FINENESS, NextEvent, settled_law
from nsplightning.prediction.stream import EventStream
from nsplightning.prediction.summary import MEAN, PIT, TYPES
from nsplightning.prediction.workspace import Chunk, Workspace, questions

if TYPE_CHECKING:
    import pandas as pd

METHODS = (*SAMPLERS, *FILTERS)
Procedure = Literal["exact", "paper"]
HISTORY = 32
FOREST_EVERY = 8  # in samples: a sweep of the forest costs up to about eight of flips and swaps


def _plan(
    model: DNSP,
    method: str,
    num_samples: int,
    procedure: Procedure,
    schedule: Schedule,
    *,
    sweeps: int,
    forest_every: int,
    history: int,
) -> Plan:
    require_choice("method", method, METHODS)
    require_choice("procedure", procedure, get_args(Procedure))
    require_count("num_samples", num_samples)
    require_count("history", history)
    if method in FILTERS and procedure == "paper":
        raise InputError(
            "The paper's procedure has no filter. Use the method 'mcmc', 'unsp' or 'usap' with it."
        )
    sweeps = sweeps if method == "mcmc" else 0
    moves_forest = model.hidden and (method, procedure, schedule) == ("mcmc", "exact", "scan")
    draws = procedure == "paper" or (model.hidden and method != "adf")
    samples = int(num_samples) if draws else 1
    return Plan(
        samples,
        sweeps,
        forest_every if moves_forest else 0,
        procedure == "paper",
        bool(model.productivity),
        Window.of(model, int(history), is_local=method == "usap"),
        np.empty(len(model.nodes)),
    )


def predict_next(
    model: DNSP,
    events: EventSequence,
    method: str = "filter",
    num_samples: int = 1000,
    seed: int = 0,
    *,
    variational: Variational | None = None,
    procedure: Procedure = "exact",
    schedule: Schedule = "scan",
) -> NextEvent:
    """The law of the first event after `events.end`. The arguments are those of `predict_each`."""
    require_sequence(events)
    require_time(model)
    plan = _plan(
        model, method, num_samples, procedure, schedule, sweeps=THIN, forest_every=1, history=HISTORY
    )
    if method in FILTERS:
        return EventStream.from_events(model, events, num_samples, seed, method=method).next_event()
    require_time_alone(model, f"Predicting by {method}", "the method 'filter'")
    graph, upward, encoded = graph_of(model), upward_for(model, method, variational), encode(model, events)
    start = first_sample(model, encoded, method, new_rng(seed, events.rng_key))
    row = np.empty((1, TYPES + len(model.observed)))

    def fill(workspace: Workspace, ahead: Ahead) -> bool:
        def run(capacity: int) -> bool:
            chain = new_chain(graph, upward, start, new_rng(seed, events.rng_key), capacity, schedule)
            forest = new_forest(model, chain)
            if method == "mcmc":
                advance(chain, forest, BURN_IN, cold=True)
            chunk = Chunk(*events_of(encoded), np.inf, 0, for_procedure(ahead, plan), row)
            return sample_each(chain, forest, workspace, plan, chunk, 0, 1) == 1

        return with_room(run, len(start.times))

    past = Predictable.after(model, events, len(events))
    past.wait(events.end)
    workspace = settled_law(model, past, fill, collapsed=False, fineness=plan.fineness(FINENESS))
    law = NextEvent(model.observed, workspace, float(row[0, MEAN]) if plan.paper else None)
    law._time_unit = model.time_unit
    return law


def predict_each(
    model: DNSP,
    events: EventSequence | Iterable[EventSequence],
    method: str = "filter",
    num_samples: int = 64,
    seed: int = 0,
    *,
    variational: Variational | None = None,
    within_window: bool = False,
    quantiles: Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95),
    survival_at: Sequence[When] = (),
    procedure: Procedure = "exact",
    schedule: Schedule = "scan",
    history: int = HISTORY,
) -> "pd.DataFrame":
    """Predict each event but the first of each sequence, from the events before it alone.

    Args:
        method: "filter", "adf", "mcmc", "unsp" or "usap". "adf" uses neither `num_samples` nor `seed`.
        num_samples: Particles, or samples for each prediction. All particles give the likelihood; a sample
            of a quarter of them, and at least 64, gives the rest.
        variational: A trained UNSP or USAP, for those methods or as the MCMC's proposal.
        within_window: Predict given that the event comes before the sequence's end. Use it only if that end
            was fixed in advance; an end read off the last event would be a leak.
        quantiles: The quantiles of the event's time to give.
        survival_at: Gaps at which to give the chance that no event has come.
        procedure: "exact" averages each sample's exact law of the next event. "paper" fits the top rate by
            maximum likelihood, draws one next event for each sample, and ignores `within_window`.
        schedule: The MCMC's moves, as in `sample_posterior`.
        history: The samplers redraw hidden events among this many latest events; older ones stay put.
            Under slow kernels they take in up to 16 times as many, and in a long quiet time, fewer.

    Returns:
        Columns `sequence`, `event`, `time`, `type`, `predicted_time` (the mean), `predicted_type`, and one
        `probability_<type>`, `quantile_<share>` and `survival_<gap>` for each. Both filters add
        `log_likelihood`, and `rank`: the PIT value, or predicted chance of an event by the true time.
        In space there are the first four, `rank`, `effective_particles`, and `log_likelihood` with its parts
        `log_likelihood_time` and `log_likelihood_space`. A window with a history loses no first event.
    """
    require_time(model)
    if model.spatial and method in FILTERS:
        require_filter(model, method)
        return scores_in_space(model, events, num_samples, seed, method)
    require_time_alone(model, f"Predicting by {method}", "the method 'filter'")
    survival_at = [float(as_lengths(gap, model.time_unit)) for gap in survival_at]
    sequences, asked = as_sequences(events), questions(quantiles, survival_at)
    plan = _plan(
        model, method, num_samples, procedure, schedule, sweeps=1, forest_every=FOREST_EVERY, history=history
    )
    upward = None if method in FILTERS else upward_for(model, method, variational)
    if upward is not None and plan.forest_every:
        upward = informed_proposal(model, upward)
    width, spare = asked.columns(len(model.observed)), threading.local()

    def predict(sequence: EventSequence) -> tuple[Floats, Integers]:
        is_direct = upward is None and not model.hidden
        encoded = unscored(model, sequence) if is_direct else encode(model, sequence)
        job = Job(
            model, encoded, plan, asked, encoded.events.duration if within_window else np.inf, bar, spare
        )
        if upward is not None:
            rows = by_sampling(job, upward, schedule, new_rng(seed, sequence.rng_key))
        elif is_direct:
            rows = by_formula(job)
        else:
            rows = by_tracks(job) if method == "adf" else by_filter(job, new_rng(seed, sequence.rng_key, 0))
        return rows, encoded.kinds[encoded.lead_in + 1 :]

    with progress_bar(f"Predicting by {method}", sum(max(len(s) - 1, 0) for s in sequences)) as bar:
        found = thread_map(predict, sequences)
    rows = np.concatenate([np.empty((0, width + 2 * (upward is None))), *(rows for rows, _ in found)])
    kinds = np.concatenate([np.empty(0, int), *(kinds for _, kinds in found)])
    chances, answers = np.split(rows[:, TYPES:width], [len(model.observed)], axis=1)
    previous = np.concatenate([[], *(sequence.times[:-1] for sequence in sequences)])
    columns = {}
    if upward is None:
        warn_of_collapse(model, rows[:, -1], num_samples)
        columns = {"log_likelihood": rows[:, -2], "rank": rows[:, PIT]}
    columns |= {f"probability_{kind}": chances[:, i] for i, kind in enumerate(model.observed)}
    columns |= {f"quantile_{share:g}": previous + answers[:, i] for i, share in enumerate(quantiles)}
    columns |= {f"survival_{gap:g}": answers[:, i] for i, gap in enumerate(survival_at, len(quantiles))}
    return prediction_frame(
        sequences, model.observed, rows[:, MEAN], chances.argmax(axis=1), kinds, **columns
    )
