"""Ending a trial once further steps would not change the search's verdict."""

from collections.abc import Callable, Sequence

from nsplightning.events import EventSequence
from nsplightning.inference.filtering.evidence import log_evidence
from nsplightning.model import DNSP
from nsplightning.training.learner import Learner

CHECK_STEPS = 15
SPAN = 2  # checks over which a gain is measured, since one check's noise can undo the gain of many steps


class Progress:
    """Scores a trial in time alone every `CHECK_STEPS` steps, by ADF, which is quick and has no noise.

    Args:
        steps: The most that the trial may take.
        least_gain: In nats. A trial that gains less over a `SPAN` has settled.
        lag: How many nats a model is behind the search's leader, penalties included.
        close: In nats. A trial that ends within this of the leader may still be built upon.

    Attributes:
        latest: The model of the latest check. It is a mean over the steps since the one before, which takes
            out their noise.
        is_over: Whether the trial has been decided.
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
        self.latest: DNSP | None = None
        self.is_over = False
        self._leader: float | None = None  # the score that this trial needs in order to lead

    def is_decided(self, learner: Learner) -> bool:
        """Whether the trial has settled, or would not catch up even if it kept its pace to the end."""
        if learner.step % CHECK_STEPS and learner.step < self.steps:
            return False
        model = self.latest = learner.mean_model()
        self.scores.append(log_evidence(model, self.windows, method="adf"))
        self.is_over = len(self.scores) > SPAN and self._gains_too_little(model, self.steps - learner.step)
        return self.is_over

    def _gains_too_little(self, model: DNSP, steps_left: int) -> bool:
        recent = max(self.scores[-SPAN:])
        gain = recent - max(self.scores[:-SPAN])
        if gain < self.least_gain:
            return True
        if self._leader is None:
            self._leader = self.scores[-1] + self.lag(model)
        lag = self._leader - recent
        least_lag = lag - gain * steps_left / (SPAN * CHECK_STEPS)
        return least_lag > (self.close if lag > self.close else 0.0)
