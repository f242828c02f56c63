"""Going through one sequence, and predicting after each event."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nsplightning.events import EventSequence
from nsplightning.inference.encoding import Encoded, encode, require_cause_at_start
from nsplightning.inference.filtering.particles import new_filter
from nsplightning.inference.filtering.step import observe_all
from nsplightning.inference.hidden.graph import graph_of
from nsplightning.inference.hidden.state import Sample, with_room
from nsplightning.inference.mcmc.chain import Schedule, new_chain, new_forest
from nsplightning.inference.predictable.in_time import (
    NOTHING_AHEAD,
    UNSCORED,
    Predictable,
    has_long_rows,
    has_predictable,
)
from nsplightning.inference.tracks.start import new_tracks
from nsplightning.inference.tracks.step import track_all
from nsplightning.inference.variational.upward import Upward
from nsplightning.model import DNSP
from nsplightning.model.plane import require_match
from nsplightning.numerics.arrays import Floats, Integers
from nsplightning.numerics.random import RngState
from nsplightning.prediction.by_filter import filter_each
from nsplightning.prediction.by_formula import solve_each
from nsplightning.prediction.by_sampling import Plan, for_procedure, sample_each
from nsplightning.prediction.by_tracks import new_silences, track_each
from nsplightning.prediction.fineness import fineness_of
from nsplightning.prediction.summary import PIT, Questions
from nsplightning.prediction.workspace import Chunk, Workspace, lead_times_of, new_workspace

CHUNK = 512  # events for each compiled call, between which the progress bar moves and Ctrl-C is heard
MOST_ROOM = 4096


def events_of(encoded: Encoded) -> tuple[Floats, Integers, Floats]:
    return encoded.times, encoded.kinds, encoded.rates


class Job(NamedTuple):
    """One sequence's predictions, each made just after an event but its last."""

    model: DNSP
    encoded: Encoded
    plan: Plan
    asked: Questions
    end: float
    bar: Any
    spare: Any  # each thread keeps its first workspace and its like here, which are slow to make

    def run(
        self,
        first: int,
        fill: Callable[[Workspace, Chunk, int, int], int],
        *,
        collapsed: bool,
        scored: bool = False,
    ) -> Floats:
        """Have the rows filled chunk by chunk from the event `first` on, and return the window's own.

        `fill` takes the row to begin at and how many rows it has begun before, and returns where it stopped.
        `scored` fills in `encoded.rates` and `integrals` on the way, and leaves two more columns.
        """
        model, events, kinds = self.model, self.encoded.events, self.encoded.kinds
        rows = np.empty((max(len(events) - 1, 0), self.asked.columns(len(model.observed)) + 2 * scored))
        past = Predictable.after(model, events, first) if has_predictable(model) else None

        def new(stretches: int) -> Workspace:
            fineness = self.plan.fineness(fineness_of(model, stretches, by_formula=scored))
            return new_workspace(
                model, self.asked, collapsed=collapsed, stretches=stretches, fineness=fineness
            )

        stretches = 0
        workspace = self.spare.workspace = getattr(self.spare, "workspace", None) or new(stretches)
        chunks = 1 if self.plan.samples > 1 else 2 if has_long_rows(model) else 4
        size = max(chunks * CHUNK * 16 // max(len(model.observed), 16), 1)
        for offset in range(first, len(rows), size):
            part, done, begun, ahead = slice(offset, min(offset + size, len(rows))), 0, 0, NOTHING_AHEAD
            taken = slice(offset, part.stop + (scored and part.stop == len(rows)))  # the last event too
            while True:
                if past is not None:
                    piece = events.part(taken.start, taken.stop)
                    scores = np.zeros((2, len(piece))) if scored else UNSCORED
                    ahead = past.ahead(piece, kinds[taken], *lead_times_of(workspace), scores)
                    if scored:
                        self.encoded.rates[taken], self.encoded.integrals[taken] = scores
                chunk = Chunk(
                    *events_of(self.encoded), self.end, offset, for_procedure(ahead, self.plan), rows[part]
                )
                done = fill(workspace, chunk, done, begun)
                if done == len(chunk.rows):
                    break
                begun, stretches = done + 1, stretches + 1
                workspace, past = new(stretches), past and Predictable.after(model, events, offset)
            self.bar.update(done)
        return rows[self.encoded.lead_in :]


def unscored(model: DNSP, events: EventSequence) -> Encoded:
    """What `encode` gives for a model with no hidden node, with the rates left at 0."""
    require_match(model, events)
    kinds, (rates, integrals) = events.type_indices(model.observed), np.zeros((2, len(events) + 1))
    times, places = events.times - events.start, np.empty((len(events), 0))
    return Encoded(events, 0, 0.0, times, kinds, rates[:-1], integrals, places, rates[:-1])


def by_formula(job: Job) -> Floats:
    """What `by_filter` gives, in one pass over `unscored` events."""
    model, encoded = job.model, job.encoded
    if len(encoded.times) < 2:
        encode(model, encoded.events)  # for its checks
        return np.empty((0, job.asked.columns(len(model.observed)) + 2))
    rows = job.run(0, lambda *work: solve_each(*work[:3]), collapsed=True, scored=True)
    require_cause_at_start(model, encoded.events, encoded.rates)
    background, times = graph_of(model).nodes["rate"], encoded.times
    rates = np.maximum(encoded.rates[1:] + background[encoded.kinds[1:]], 1e-300)
    integrals = encoded.integrals[1:-1] + background.sum() * (times[1:] - times[:-1])
    np.copyto(rows[:, PIT], -np.expm1(-integrals), where=np.isnan(rows[:, PIT]))
    rows[:, -2], rows[:, -1] = np.log(rates) - integrals, 1.0
    return rows


def by_filter(job: Job, rng: RngState) -> Floats:
    encoded, run = job.encoded, new_filter(job.model, job.plan.samples, rng)
    fit, first = np.empty((len(encoded.times), 2)), encoded.lead_in
    observe_all(run, encoded.times[: first + 1], encoded.kinds, encoded.rates, fit)

    def fill(workspace: Workspace, chunk: Chunk, row: int, begun: int) -> int:
        return filter_each(run, workspace, chunk, row, fit[chunk.offset + 1 :])

    rows = job.run(first, fill, collapsed=True)
    fit[:, 0] -= encoded.integrals[:-1]
    return np.hstack([rows, fit[first + 1 :]])


def by_tracks(job: Job) -> Floats:
    """What `by_filter` gives, by the assumed-density filter."""
    encoded, run = job.encoded, new_tracks(job.model)
    fit, first = np.empty((len(encoded.times), 2)), encoded.lead_in
    track_all(run, encoded.times[: first + 1], encoded.kinds, encoded.rates, fit)

    def fill(workspace: Workspace, chunk: Chunk, row: int, begun: int) -> int:
        if getattr(job.spare, "table", None) is not workspace.table:
            job.spare.table, job.spare.silences = (
                workspace.table,
                new_silences(job.model, run, workspace.table),
            )
        return track_each(run, workspace, job.spare.silences, chunk, row, fit[chunk.offset + 1 :])

    rows = job.run(first, fill, collapsed=True)
    log_likelihood, log_survival = fit[first + 1 :].T - encoded.integrals[first + 1 : -1]
    np.copyto(rows[:, PIT], -np.expm1(np.minimum(log_survival, 0.0)), where=np.isnan(rows[:, PIT]))
    return np.column_stack([rows, log_likelihood, np.full(len(rows), np.inf)])


def by_sampling(job: Job, upward: Upward, schedule: Schedule, rng: RngState) -> Floats:
    graph, plan = graph_of(job.model), job.plan._replace(scratch=job.plan.scratch.copy())
    nothing = Sample(np.empty(0), np.zeros(len(graph.nodes) + 1, int), 0.0, np.empty(0), np.empty(0))

    def run(capacity: int) -> Floats:
        chain = new_chain(graph, upward, nothing, rng.copy(), capacity, schedule)
        forest = new_forest(job.model, chain)
        return job.run(
            0, lambda workspace, *rest: sample_each(chain, forest, workspace, plan, *rest), collapsed=False
        )

    # Running out of room starts the sequence again, and room that is not used costs next to nothing.
    return with_room(run, min(len(job.encoded.times), MOST_ROOM))
