"""What every baseline in space offers, and those that are settings of the model itself."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from nsplightning.baselines.base import Rival
from nsplightning.events import EventSequence, as_sequences
from nsplightning.inference.encoding import encode
from nsplightning.model import DNSP
from nsplightning.model.plane import area_under
from nsplightning.numerics.arrays import Floats

COLUMNS = "sequence event time type log_likelihood log_likelihood_time log_likelihood_space"


class SpatialBaseline(Rival, ABC):
    """A fitted model of times and places to compare with."""

    def score_each(self, sequences: EventSequence | Iterable[EventSequence]) -> pd.DataFrame:
        """Score each event from those before it, but for the very first of a log.

        A window's first event answers for the wait since the event before, so windows lose no quiet time.

        Returns:
            The columns `sequence`, `event`, `time`, `type`, `log_likelihood_time` (of the event's time and
            type), `log_likelihood_space` (of its place, given those) and their sum, `log_likelihood`.
        """
        tables, intensity = [], cache(self._intensity)
        for events in as_sequences(sequences):
            log, row = events.place_in_log()
            rates, ground_rates, integrals = (values[row : row + len(events)] for values in intensity(log))
            in_time, in_space = np.log(ground_rates) - integrals, np.log(rates / ground_rates)
            columns = events.name, np.arange(len(events)), events.times, events.types
            table = dict(zip(COLUMNS.split(), (*columns, in_time + in_space, in_time, in_space), strict=True))
            tables.append(pd.DataFrame(table)[int(events.history is None) :])
        return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=COLUMNS.split())

    @abstractmethod
    def _intensity(self, events: EventSequence) -> tuple[Floats, Floats, Floats]:
        """By event of a log: its type's rate there, and over the region; and the integral over its gap."""

    def __repr__(self) -> str:
        return f"SpatialBaseline({self.name!r}, types={list(self.types)})"


class PlainModel(SpatialBaseline):
    """A model in space with no hidden layer."""

    def __init__(self, name: str, model: DNSP) -> None:
        super().__init__(name, model.observed)
        self.model = model

    def _intensity(self, events: EventSequence) -> tuple[Floats, Floats, Floats]:
        encoded = encode(self.model, events)
        assert events.region is not None
        background = np.array([self.model.background.get(k, 0.0) for k in self.types])
        area = area_under(self.model, None, events.region)
        own, gaps = background[encoded.kinds], np.diff(encoded.times, prepend=0.0)
        integrals = encoded.integrals[:-1] + background.sum() * area * gaps
        density = self.model.density_of("background").at(encoded.places)
        return own * density + encoded.rates, own * area + encoded.ground_rates, integrals

    def _parameters(self) -> dict[str, Any]:
        return {"model": self.model.to_dict()}
