"""The search over predictable parts. A proposal is a list of bases, scored by cross-validation."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from nsplightning.errors import InputError
from nsplightning.events import EventSequence, Splits, cut_to_length
from nsplightning.model import DNSP
from nsplightning.training.selection.concave import Basis, Problem
from nsplightning.training.selection.parents import possible_parents
from nsplightning.training.selection.scales import TimeScales, magnitude_laws
from nsplightning.training.selection.search import Candidate, Score, Search
from nsplightning.training.settings import ModelOptions

BLOCKS, FEWEST_BLOCK_EVENTS = 96, 8  # enough blocks for a standard error, each long enough to hold a cluster
CHOICE_EVENTS, FIT_EVENTS = 40_000, 400_000  # For speed, choices take an even sample and a fit the latest.
Proposals = Iterator[list[Basis]]


def even_sample(windows: Sequence[EventSequence], events: int) -> list[EventSequence]:
    """Evenly spread windows with about so many events in all."""
    share = min(events / max(sum(map(len, windows)), 1), 1)
    return [window for i, window in enumerate(windows) if int(i * share) > math.floor((i - 1) * share)]


def latest(windows: Sequence[EventSequence], events: int) -> list[EventSequence]:
    return list(windows[-1 - int(np.searchsorted(np.cumsum([len(w) for w in reversed(windows)]), events)) :])


class PredictableSearch(Search[list[Basis]]):
    """Chooses on blocks of the training and validation windows, and holds what candidates build on.

    Attributes:
        frame: A model with no part, which gives the types, the units and the laws of magnitudes.
        is_parent: By child and parent, the pairs of types that are worth fitting.
    """

    def __init__(self, splits: Splits, options: ModelOptions) -> None:
        super().__init__([])
        self.splits, self.options, self.scales = splits, options, TimeScales(splits)
        windows, types = [*splits.train, *splits.val], splits.types
        length = min(max(sum(map(len, windows)), 1), CHOICE_EVENTS) // BLOCKS
        self.blocks = even_sample(cut_to_length(windows, max(length, FEWEST_BLOCK_EVENTS)), CHOICE_EVENTS)
        self.laws, self.exponents = magnitude_laws(splits.train, types) if options.magnitudes else ({}, [])
        if options.magnitudes is True and not self.laws:
            raise InputError(
                "magnitudes is true, and the data has none that differ. See --data.magnitude_column."
            )
        self.frame = DNSP(types, {}, [], dict.fromkeys(types, 1.0), splits.time_unit, magnitudes=self.laws)
        self.is_parent = possible_parents(splits.train, types)

    @cached_property
    def problem(self) -> Problem:
        return Problem(self.frame, self.blocks)

    @cached_property
    def pooled(self) -> Problem:
        """The blocks with all types as one, where a shape that they share shows sooner."""
        return Problem(self.frame, self.blocks, pooled=True) if len(self.splits.types) > 1 else self.problem

    @cached_property
    def training(self) -> Problem:
        return Problem(self.frame, latest(self.splits.train, FIT_EVENTS))

    @property
    def final(self) -> Problem:
        """The windows that the chosen parts are fitted to in the end."""
        return self.training

    def pooled_fit(self, bases: Sequence[Basis]) -> DNSP:
        """The shapes that all types share, from the latest training events."""
        return Problem(self.frame, latest(self.training.blocks, 2 * CHOICE_EVENTS), pooled=True).fit(bases)

    def score(self, proposal: list[Basis]) -> Score:
        return self.problem.score(proposal)

    def switch(self, candidate: Candidate) -> bool | None:
        return self.options.switch(candidate.name)

    @property
    def fades(self) -> bool:
        """Whether the log fades from its start, with no steady rate."""
        return any(basis.replaces_background for basis in self.chosen)

    @property
    def has_level(self) -> bool:
        return any(basis.fallback is not None for basis in self.chosen)

    @property
    def level_may_be_triggering(self) -> bool:
        """Whether slow excitation, in the place of the chosen level, fits about as well."""
        instead = [verdict for verdict in self.verdicts if verdict.name == "slow excitation"][:1]
        return self.has_level and any(verdict.gain > -verdict.required for verdict in instead)

    def without_level(self) -> list[Basis]:
        """The chosen bases, with the routine as it was before it had a level."""
        steady = [other for basis in self.chosen for other in basis.fallback or ()]
        return [
            *steady,
            *(basis for basis in self.chosen if basis.part != "routines" and basis not in steady),
        ]

    def gains(self) -> dict[str, float]:
        """By candidate, in nats an event, what its first proposal and any further taken ones added."""
        gains, events = dict[str, float](), max(sum(map(len, self.blocks)), 1)
        for verdict in self.verdicts:
            if verdict.is_taken or verdict.name not in gains:
                gains[verdict.name] = gains.get(verdict.name, 0.0) + verdict.gain / events
        return gains

    def stages(self) -> dict[str, list[Basis]]:
        """By candidate that was taken and stayed, the bases up to it."""
        parts = {basis.part for basis in self.chosen}
        return {
            verdict.name: [basis for basis in verdict.proposal if basis.part in parts]
            for verdict in self.verdicts
            if verdict.is_taken and verdict.proposal and verdict.proposal[-1].part in parts
        }


def removal(candidate: Candidate) -> Candidate:
    """A later part may make an earlier one needless, as excitation does a trend that was one burst."""

    def propose(search: PredictableSearch) -> Proposals:
        dropped = [basis for basis in search.chosen if basis.part == candidate.part]
        if dropped and not any(basis.replaces_background for basis in dropped):
            yield [basis for basis in search.chosen if basis not in dropped]

    margin = candidate.margin and candidate.margin._replace(most_later_loss_nats=math.inf)
    return candidate._replace(propose=propose, margin=margin, simplifies=True)
