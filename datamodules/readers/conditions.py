"""Reading what is known beside a log's events: its gaps, holidays and covariates."""

import warnings
from collections.abc import Sequence
from typing import Any

from nsplightning.datamodules.readers.clock import Clock
from nsplightning.datamodules.readers.covariates import read_covariates
from nsplightning.datamodules.readers.holidays import days_of, read_holidays
from nsplightning.datamodules.readers.options import ReadOptions
from nsplightning.events import EventSequence
from nsplightning.events.conditions import Conditions
from nsplightning.model import DNSP


def read_conditions(
    options: ReadOptions,
    clock: Clock,
    sequences: Sequence[EventSequence],
    gaps: Sequence[Sequence[float]],
    model: DNSP | None = None,
) -> tuple[Conditions, dict[str, Any]]:
    """The conditions of these sequences, and the facts for their record.

    Args:
        model: The trained one that the events are read for, if any.
    """
    conditions, facts = Conditions(gaps), dict[str, Any]()
    start, end = min(sequence.start for sequence in sequences), max(sequence.end for sequence in sequences)
    if options.holidays is not None:
        days, (first, last) = read_holidays(options, clock, start, end), days_of([start, end], clock)
        name = options.holidays if isinstance(options.holidays, str) else "the dates given"
        conditions = conditions._replace(holidays=days)
        facts["holidays"] = {"name": name, "in_log": sum(int(first) <= day <= int(last) for day in days)}
        if model is None and not facts["holidays"]["in_log"]:
            warnings.warn(f"No holiday of {name} falls within the events, so none is learned.", stacklevel=2)
        if model and not model.has_holidays:
            warnings.warn("The holidays are not used, since the model has learned none.", stacklevel=2)
    if options.covariates is not None:
        covariates, facts["covariates"] = read_covariates(options, clock, start, end, model)
        conditions = conditions._replace(covariates=covariates)
    return conditions, facts
