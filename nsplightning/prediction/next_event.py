"""The law of the next event, as users read it."""

from collections.abc import Callable, Sequence
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nsplightning.events.units import When, as_lengths
from nsplightning.inference.predictable.in_time import Ahead, Predictable
from nsplightning.model import DNSP
from nsplightning.numerics.arrays import Floats
from nsplightning.prediction.summary import MEAN, TYPES, summarise_once
from nsplightning.prediction.workspace import Workspace, lead_times_of, new_workspace, questions

FINENESS = 128


class NextEvent:
    """When the next event comes and which type it has. Gaps count from the end of what was observed.

    Attributes:
        mean_gap: The expected wait. It is infinite if the model may fall silent for ever.
        type_probability: The chance of each type, whenever the event comes.
    """

    _time_unit: str | None = None

    def __init__(self, types: Sequence[str], workspace: Workspace, mean_gap: float | None = None) -> None:
        self._workspace, self._types = workspace, len(types)
        row = self._summary()
        self.mean_gap = float(row[MEAN]) if mean_gap is None else mean_gap
        self.type_probability = dict(zip(types, row[TYPES:].tolist(), strict=True))

    def _summary(self, **asked: Any) -> Floats:
        wanted = questions(**asked)
        row = np.empty(wanted.columns(self._types))
        summarise_once(self._workspace.mixture, self._workspace.curve, wanted, row)
        return row

    def _answer(self, question: str, values: ArrayLike) -> Any:
        answers = self._summary(**{question: np.ravel(values).tolist()})[TYPES + self._types :]
        return answers.reshape(np.shape(values)) if np.ndim(values) else float(answers[0])

    def survival(self, gap: When) -> Any:
        """The chance that no event comes within `gap`: a number, a duration, or an array of them."""
        return self._answer("gaps", as_lengths(gap, self._time_unit))

    def quantile(self, probability: ArrayLike) -> Any:
        """The gap within which the event comes with that probability, a number or an array."""
        return self._answer("quantiles", probability)

    def __repr__(self) -> str:
        return f"NextEvent(mean_gap={self.mean_gap:.6g}, type_probability={self.type_probability})"


def settled_law(
    model: DNSP,
    past: Predictable,
    fill: Callable[[Workspace, Ahead], bool],
    *,
    collapsed: bool,
    fineness: int = FINENESS,
) -> Workspace:
    """A workspace that `fill` has filled with the next event's law, on lead times that reach far enough."""
    for stretches in count():
        workspace = new_workspace(
            model, questions(), collapsed=collapsed, stretches=stretches, fineness=fineness
        )
        if fill(workspace, past.ahead_now(*lead_times_of(workspace))):
            break
    return workspace
