"""Ending a trial once further steps would not change the search's verdict."""

from collections.abc import Callable, Sequence

from nsplightning.events import EventSequence
from nsplightning.inference.filtering.evidence import log_evidence
from nsplightning.model import DNSP
from nsplightning.training.learner import Learner

CHECK_STEPS = 25
SPAN = 2  # checks over which a gain is measured, since one step's noise can undo the gain of many


class Progress:
    """Scores a trial in time alone every `CHECK_STEPS` steps, by ADF, which is quick and has no noise.

    Args:
        steps: The most that the trial may take.
        least_gain: In nats. A trial that gains less over a `SPAN` has settled.
        lag: How many nats a model is behind the search's leader, penalties included.
        close: In nats. A trial that ends within this of the leader may still be built upon.
    """

    def __init__(
        self,
        windows: Sequence[EventSequence],
        steps: int,
        least_gain: float,
        lag: Callable[[DNSP], float],
        close: float,
    ) -> None:
        self.windows, self.steps, self.least_gain = windows, steps, least_gain
        self.lag, self.close = lag, close
        self.scores: list[float] = []
        self._leader: float | None = None  # the score that this trial needs in order to lead

    def is_decided(self, learner: Learner) -> bool:
        """Whether the trial has settled, or would not catch up even if it kept its pace to the end."""
        if learner.step % CHECK_STEPS or learner.step == self.steps:
            return False
        model = learner.model()
        self.scores.append(log_evidence(model, self.windows, method="adf"))
        if len(self.scores) <= SPAN:
            return False
        latest = max(self.scores[-SPAN:])
        gain = latest - max(self.scores[:-SPAN])
        if gain < self.least_gain:
            return True
        if self._leader is None:
            self._leader = self.scores[-1] + self.lag(model)
        lag = self._leader - latest
        least_lag = lag - gain * (self.steps - learner.step) / (SPAN * CHECK_STEPS)
        return least_lag > (self.close if lag > self.close else 0.0)
