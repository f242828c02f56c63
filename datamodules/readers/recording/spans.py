"""When each sequence was under observation."""

import numpy as np
import pandas as pd

from nsplightning.datamodules.readers.clock import Clock
from nsplightning.errors import InputError


def find_spans(
    source: str, events: pd.DataFrame, declared: pd.DataFrame, span: str | None, clock: Clock
) -> tuple[pd.DataFrame, str, bool]:
    """Each sequence's `start` and `end`, how they were found, and whether the ends were fixed in advance.

    Args:
        declared: The `start` and `end` that the user gave for each sequence, NaN where there is none.
        span: Whether the others are "shared" by all sequences, or each one's "own" first and last event.
    """
    own = events.groupby("sequence").agg(start=("recorded_time", "min"), end=("time", "max"))
    own = own.reindex(declared.index)
    span = span or ("shared" if share_a_window(own.dropna()) else "own")
    guessed = own
    if span == "shared":
        first = own["start"].min()
        from_zero = not clock.is_calendar and 0 <= first <= (own["start"] - first).mean()
        guessed = own.assign(start=0.0 if from_zero else first, end=own["end"].max())
    spans = declared.fillna(guessed)
    spans["start"] = spans["start"].fillna(spans["end"])
    spans["end"] = np.fmax(spans["end"], own["end"])  # A tie at the very end is spread past it.
    backward = spans[~(spans["start"] <= spans["end"])]
    if len(backward):
        raise InputError(
            f"{source}: the sequence {backward.index[0]!r} has no end after its start. Fix its window."
        )
    spans = spans[own["start"].notna() | (spans["start"] < spans["end"])]
    if declared["end"].isna().any():
        return spans, span, False
    last_recorded = events.groupby("sequence")["recorded_time"].max().reindex(declared.index)
    return spans, "declared", bool((last_recorded == declared["end"]).mean() < 0.5)


def share_a_window(own: pd.DataFrame) -> bool:
    """Sequences seen through one window mostly overlap, and leave about as much room at either end.

    Cascades leave none at the start, sequences cut after so many events leave more at the end, and
    sessions or successive periods seldom overlap.
    """
    first, last = own["start"].min(), own["end"].max()
    lead, tail = (own["start"] - first).mean(), (last - own["end"]).mean()
    middle = ((own["start"] + own["end"]) / 2).median()
    overlap = ((own["start"] <= middle) & (middle <= own["end"])).mean()
    slack = 1.5 + 10 / np.sqrt(len(own))
    return bool(tail <= slack * lead and overlap > max(0.25, 1.5 / len(own)))
