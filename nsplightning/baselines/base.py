"""What every baseline offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import pandas as pd

from nsplightning.errors import InputError
from nsplightning.events import EventSequence, as_sequences
from nsplightning.files import check_format_version

FORMAT_VERSION = 1


class Rival:
    """What baselines in time and in space share.

    Attributes:
        name: As given to `fit_baseline` or `fit_spatial_baseline`.
        types: The event types that it knows.
        fit_seconds: How long the fit took, search included.
        details: What the search tried and chose, as JSON.
    """

    def __init__(self, name: str, types: Sequence[str]) -> None:
        self.name = name
        self.types = tuple(types)
        self.fit_seconds = 0.0
        self.details: dict[str, Any] = {}

    def to_dict(self) -> dict[str, Any]:
        """As JSON, for `baseline_from_dict` or `spatial_baseline_from_dict`. A network has no such form."""
        return {
            "format_version": FORMAT_VERSION,
            "name": self.name,
            "types": list(self.types),
            "parameters": self._parameters(),
            "fit_seconds": self.fit_seconds,
            "details": self.details,
        }

    def _parameters(self) -> dict[str, Any]:
        """The constructor's arguments after `name` and `types`."""
        raise InputError(f"{self.name!r} has no JSON form. Call fit_baseline again, which reads its cache.")


Restored = TypeVar("Restored", bound=Rival)


def restore(spec: Mapping[str, Any], build: Callable[..., Restored]) -> Restored:
    """The inverse of `to_dict`. `build` takes the name, the types and the stored parameters."""
    what = f"The stored {spec.get('name')} baseline"
    check_format_version(spec.get("format_version"), FORMAT_VERSION, what)
    try:
        baseline = build(spec["name"], spec["types"], **spec["parameters"])
        baseline.fit_seconds, baseline.details = float(spec["fit_seconds"]), dict(spec["details"])
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{what} is damaged ({error!r}). Fit it again.") from None
    return baseline


class Baseline(Rival, ABC):
    """A fitted model of times and types to compare with."""

    def predict_each(
        self, sequences: EventSequence | Iterable[EventSequence], within_window: bool = False
    ) -> pd.DataFrame:
        """Predict each event but the first of each sequence from the events before it.

        Args:
            within_window: Condition the predicted time and type on the event falling before the sequence's
                end. Only for ends that were fixed in advance.

        Returns:
            The columns `sequence`, `event`, `time`, `type`, `predicted_time` (the mean), `predicted_type`
            (the most probable) and, for all but the constant, `log_likelihood`: the log density of the
            event's time and type, which is never conditioned on the end.
        """
        return self._predict_each(as_sequences(sequences), within_window)

    @abstractmethod
    def _predict_each(self, sequences: list[EventSequence], within_window: bool) -> pd.DataFrame: ...

    def __repr__(self) -> str:
        return f"Baseline({self.name!r}, types={list(self.types)})"
