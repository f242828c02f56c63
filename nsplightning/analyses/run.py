"""What the sections work on: a model with its events, and the declustering that they share."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nsplightning.analyses.intervals import PATTERN_SAMPLES, new_information
from nsplightning.datamodules.exposure import without_silences
from nsplightning.datamodules.readers import Clock, Projection, recorded_projection
from nsplightning.datamodules.readers.clock import axis_of, recorded_clock
from nsplightning.datamodules.readers.counts import recorded_counts
from nsplightning.datamodules.readers.gaps import known_gaps
from nsplightning.datamodules.readers.geojson import as_in_file
from nsplightning.datamodules.trained import REFITTED
from nsplightning.episodes.logs import Recording, Survey, survey
from nsplightning.evaluation.correlation import cropped, whole_patterns
from nsplightning.evaluation.explanation import SIZES, Effort, Explanation, explain, ranked, table_of
from nsplightning.evaluation.information import Information
from nsplightning.evaluation.maps import grid_for
from nsplightning.evaluation.stretches import stretches_of
from nsplightning.evaluation.windows import ending, spread_over
from nsplightning.events import EventSequence, Splits
from nsplightning.events.conditions import union_of
from nsplightning.inference.mcmc.posterior import Posterior, sample_posterior
from nsplightning.model import DNSP
from nsplightning.numerics.progress import progress_bar
from nsplightning.reporting.atlas import Atlas
from nsplightning.reporting.timeline import Backdrop
from nsplightning.reporting.words import ToAxis

CHAINS = 2
# A test's work is bounded in events, not in seconds, so that its results do not depend on the clock.
MOST_EXPLAINED, MOST_WITH_HIDDEN_IN_SPACE = 100_000, 15_000
MOST_WITH_INTERVALS = 200_000  # events, whose slopes then take about 200 MB
MOST_WITH_INTERVALS_IN_SPACE = 20_000  # with their history, whose rates each direction computes anew
MOST_SEQUENCES, MOST_SEQUENCES_IN_SPACE = 100, 20
SAMPLED_EVENTS, SAMPLED_EVENTS_IN_SPACE = 2_000_000, 1_000_000  # the events times their samples
FEWEST_SAMPLES, MOST_SAMPLES, THIN, BURN_IN = 32, 200, 2, 100
HIDDEN_COST = 10  # of sampling a hidden event, in observed ones


@dataclass(frozen=True)
class Training:
    """What a test knows of the training that it follows.

    Attributes:
        model: The one that is tested, which has not seen `splits.test`.
        choice: The record of the search for its parts. It is empty if there was none.
        unsp: Its variational posterior.
        at_bounds: A phrase for each parameter that ended at a bound.
    """

    folder: Path
    splits: Splits
    model: DNSP
    seed: int
    choice: Mapping[str, Any]
    unsp: Any
    at_bounds: list[str]

    @property
    def to_axis(self) -> ToAxis:
        return axis_of(recorded_clock(self.splits.record))

    @property
    def kept_share(self) -> float:
        return float(self.splits.record.get("kept_share", 1.0))

    @property
    def space_unit(self) -> str | None:
        return recorded_projection(self.splits.record).unit


class Causes(NamedTuple):
    """A run's declustering.

    Attributes:
        events, clusters, hidden: Those of each `Explanation`, in one table each.
        drawn: The explanation of the sequence that figures show.
        opening: The posterior of that sequence's first piece, which took `seconds` to sample.
        information: What the same samples say of the parameters. None for a very long log.
    """

    events: pd.DataFrame
    clusters: pd.DataFrame
    hidden: pd.DataFrame
    drawn: Explanation
    opening: Posterior
    seconds: float
    information: Information | None


@dataclass(frozen=True)
class Run:
    """A model and its events, from the end of a test or from `nsp explain`.

    Attributes:
        sequences: Whole logs or patterns.
        examined: Those that are declustered, or as many parts of them as a test can afford.
        drawn: The one of those that figures show.
        most_samples: The most continuations that a forecast may simulate.
        training: None in `nsp explain`, which knows of no split of the events.
        record: The facts of how the events were read, with the `silences` that were cut from them.
    """

    model: DNSP
    sequences: list[EventSequence]
    examined: list[EventSequence]
    drawn: EventSequence
    clock: Clock
    projection: Projection
    seed: int
    effort: Effort
    most_samples: int = 1000
    training: Training | None = None
    record: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def after(cls, training: Training, most_samples: int) -> "Run":
        """All the splits together, under the model that was fitted to them all if there is one."""
        splits, refitted = without_silences(training.splits), training.folder / REFITTED
        model = DNSP.load(refitted) if refitted.is_file() else training.model
        sequences: list[Any] = stretches_of(splits) if splits.timed else whole_patterns(splits)
        examined = _affordable(model, [sequence for sequence in sequences if len(sequence)])
        sampled = SAMPLED_EVENTS_IN_SPACE if model.spatial else SAMPLED_EVENTS
        most = MOST_SAMPLES if model.timed else PATTERN_SAMPLES
        samples = int(np.clip(sampled // sum(map(len, examined)), FEWEST_SAMPLES, most))
        effort, drawn = Effort(min(samples, most_samples), THIN, BURN_IN), max(examined, key=len)
        clock, projection = recorded_clock(splits.record), recorded_projection(splits.record)
        settings = training.seed, effort, most_samples, training, splits.record
        return cls(model, sequences, examined, drawn, clock, projection, *settings)

    @property
    def to_axis(self) -> ToAxis:
        return axis_of(self.clock)

    @cached_property
    def atlas(self) -> Atlas:
        """In space, the maps of the drawn sequence's region."""
        return Atlas(grid_for(self.drawn, self.projection), self.projection)

    def as_in_file(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table of events or clusters, with times, places and sizes as the user's file has them."""
        if self.kept_share < 1:
            sizes = table.filter(SIZES)
            table = table.assign(**(sizes / self.kept_share).round().astype(sizes.dtypes))
        projection = self.projection if self.model.spatial else Projection()
        return as_in_file(table, projection, self.clock if self.model.timed else None)

    def sample(self, events: EventSequence, **options: Any) -> Posterior:
        """The posterior at the run's effort, unless the options of `sample_posterior` say otherwise.

        No chain starts empty, since one that does may never find causes whose delays are sharp.
        """
        options = self.effort._asdict() | {"start_apart": False} | options
        return sample_posterior(self.model, events, seed=self.seed, chains=CHAINS, **options)

    @cached_property
    def episodes(self) -> Survey:
        """Of all the events, or of a file's own counts. They do not depend on the seed or on the causes."""
        record, counts = self.record, self.record.get("counts", {})
        recording = Recording(
            resolution=record.get("ties", {}).get("spread_over", 0.0),
            bins=recorded_counts(record),
            is_regular=bool(counts.get("missing")),
            gaps=known_gaps(record, self.clock),
            silences=union_of(record.get("gaps", []), record.get("silences", [])),
            is_dated=self.clock.is_calendar,
            timezone=self.clock.timezone,
        )
        return survey(self.model, self.sequences, recording)

    @property
    def kept_share(self) -> float:
        """The chance with which each of the file's events was kept. Results count them all."""
        return float(self.record.get("kept_share", 1.0))

    @property
    def backdrop(self) -> Backdrop:
        return Backdrop(self.episodes, self.kept_share if "counts" in self.record else 1.0)

    @cached_property
    def causes(self) -> Causes:
        """The declustering of the examined events. It is made when a section first asks for it."""
        openings: list[tuple[Posterior, float]] = []

        if self.model.spatial:
            is_measured = (
                sum(len(one.with_history()) for one in self.examined) <= MOST_WITH_INTERVALS_IN_SPACE
            )
        else:
            is_measured = sum(map(len, self.examined)) <= MOST_WITH_INTERVALS
        information = new_information(self.model, self.examined) if is_measured else None

        def sample(whole: EventSequence, piece: EventSequence) -> Posterior:
            began, posterior = time.perf_counter(), self.sample(piece)
            if whole is self.drawn and not openings:
                openings.append((posterior, time.perf_counter() - began))
            return posterior

        if self.training and not self.model.timed:  # A pattern's seconds are reported, so compile first.
            self.sample(self.drawn, num_samples=1, burn_in=1, thin=1)
        explanations = []
        for whole in progress_bar("Finding causes" if len(self.examined) > 1 else None, over=self.examined):
            grid = self.atlas.grid if self.model.spatial and whole is self.drawn else None
            share = information.add if information else None
            explanations.append(explain(whole, partial(sample, whole), self.seed, grid, share))
        explanations = ranked(explanations)
        events, clusters, hidden = (table_of(explanations, key) for key in ("events", "clusters", "hidden"))
        drawn = next(explanation for explanation in explanations if explanation.sequence is self.drawn)
        return Causes(events, clusters, hidden, drawn, *openings[0], information)


def _affordable(model: DNSP, sequences: list[Any]) -> list[EventSequence]:
    """Evenly spaced sequences, and parts of long ones. In space that is one part each, which makes a map."""
    events = sum(map(len, sequences))
    if model.spatial:
        most = MOST_WITH_HIDDEN_IN_SPACE if model.hidden else MOST_EXPLAINED
        step = max(math.ceil(len(sequences) / MOST_SEQUENCES_IN_SPACE), events // most, 1)
        return [(ending if model.timed else cropped)(sequence, most) for sequence in sequences[::step]]
    rates = model.steady_rates()
    hidden = sum(rates[node] for node in model.hidden) * sum(sequence.duration for sequence in sequences)
    most = int(MOST_EXPLAINED / (1 + HIDDEN_COST * min(hidden / events, 1)))
    return spread_over(sequences[:: math.ceil(len(sequences) / MOST_SEQUENCES)], most)
