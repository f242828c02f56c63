"""The search: a loop that is handed its candidates, and the one criterion that judges them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, Generic, NamedTuple, Self, TypeVar

from nsplightning.numerics.arrays import Floats
from nsplightning.numerics.progress import progress_bar

Proposal = TypeVar("Proposal")


class Score(NamedTuple):
    """How well a proposal explains some events, in nats. Rivals are scored on the same events."""

    terms: Floats  # the log-likelihood of each block or event, which are paired with a rival's
    later: float = 0.0  # the log-likelihood of the latest events, under a fit to those before them
    penalty: float = 0.0  # for parameters that were fitted to the scored events themselves
    optimism: float = 0.0  # of a cross-validation: how much higher the fit to all blocks scores them

    @property
    def penalised(self) -> float:
        return float(self.terms.sum()) - self.penalty


class Margin(NamedTuple):
    """The lead that a proposal needs over its rival: so many nats in all, and so many standard errors."""

    nats: float
    standard_errors: float = 0.0
    most_later_loss_nats: float = math.inf

    def required(self, score: Score, rival: Score) -> float:
        gains = score.terms - rival.terms
        return max(self.nats, self.standard_errors * float(gains.std()) * math.sqrt(len(gains)))


HELD_OUT = Margin(nats=0.0, standard_errors=2.0)  # for a single split, which is noisier than four folds


def improves(score: Score, rival: Score, margin: Margin) -> bool:
    """The criterion: the penalised log-likelihood leads by the margin, and holds up on the latest events."""
    leads = score.penalised - rival.penalised > margin.required(score, rival)
    return leads and bool(score.later > rival.later - margin.most_later_loss_nats)


class Candidate(NamedTuple):
    """Something that the search may do to the model that it has chosen so far.

    Attributes:
        name: As reports show it. If a model option has this name, it can force the candidate on or off.
        propose: From the search, any number of proposals. Each is judged before the next is asked for.
        margin: None where `propose` has applied the criterion itself, beside controls.
        part: Its name in `DNSP.PARTS`, where a later candidate may take it out again.
        simplifies: Whether it takes something out. It is then the chosen model that needs the margin.
    """

    name: str
    propose: Callable[[Any], Iterable[Any]]
    margin: Margin | None
    part: str = ""
    simplifies: bool = False


class Verdict(NamedTuple):
    name: str
    proposal: Any
    gain: float  # in nats, over what had been chosen
    required: float
    is_taken: bool


class Search(ABC, Generic[Proposal]):
    """A greedy search. A subclass says how its proposals are scored, and which the user has forced.

    Attributes:
        verdicts: On each proposal that added something, in order.
    """

    def __init__(self, first: Proposal) -> None:
        self.chosen, self.verdicts = first, list[Verdict]()

    @abstractmethod
    def score(self, proposal: Proposal) -> Score: ...

    @abstractmethod
    def switch(self, candidate: Candidate) -> bool | None:
        """True to take its proposals unjudged, False to ask for none, and None to judge them."""

    def run(self, candidates: Iterable[Candidate]) -> Self:
        for candidate in candidates:
            if self.switch(candidate) is not False:
                with progress_bar(f"Trying {candidate.name}", bar_format="{desc}: {elapsed}", delay=0):
                    for proposal in candidate.propose(self):
                        self._consider(candidate, proposal)
        return self

    def _consider(self, candidate: Candidate, proposal: Proposal) -> None:
        score, rival, margin = self.score(proposal), self.score(self.chosen), candidate.margin
        if margin and candidate.simplifies:
            is_taken = not (self.switch(candidate) or improves(rival, score, margin))
        else:
            is_taken = not margin or self.switch(candidate) or improves(score, rival, margin)
            gain, required = score.penalised - rival.penalised, margin.required(score, rival) if margin else 0
            self.verdicts.append(Verdict(candidate.name, proposal, gain, required, is_taken))
        if is_taken:
            self.chosen = proposal
