"""The table in which every method reports its predictions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.extensions import ExtensionArray

from nsplightning.events import EventSequence


def _text(names: Sequence[str]) -> ExtensionArray:
    """pandas converts text slowly, so each name is converted once, and then taken by its index."""
    return pd.Series(np.array([*names], dtype=object)).array


def prediction_frame(
    sequences: Sequence[EventSequence],
    type_names: Sequence[str],
    mean_gaps: ArrayLike,
    type_indices: ArrayLike,
    true_indices: ArrayLike | None = None,
    **extra_columns: ArrayLike,
) -> pd.DataFrame:
    """One row for each event but the first of each sequence, in order.

    Args:
        type_names: What `type_indices` point into.
        mean_gaps: The predicted wait since the previous event. Flat over all rows, as are the rest.
        type_indices: The predicted type.
        true_indices: The true type, if it is at hand. That spares converting its text.
        extra_columns: Follow `sequence`, `event`, `time`, `type`, `predicted_time` and `predicted_type`.
    """
    rows, kinds = [max(len(sequence) - 1, 0) for sequence in sequences], _text(type_names)
    previous_times = np.concatenate([np.empty(0), *(sequence.times[:-1] for sequence in sequences)])
    if true_indices is None:
        types: Any = np.concatenate([np.empty(0, object), *(sequence.types[1:] for sequence in sequences)])
    else:
        types = kinds.take(np.asarray(true_indices, dtype=np.int64))
    return pd.DataFrame(
        {
            "sequence": _text([one.name for one in sequences]).repeat(np.array(rows, int)),
            "event": np.concatenate([np.empty(0, np.int64), *(np.arange(1, count + 1) for count in rows)]),
            "time": np.concatenate([np.empty(0), *(sequence.times[1:] for sequence in sequences)]),
            "type": types,
            "predicted_time": previous_times + np.asarray(mean_gaps, dtype=np.float64),
            "predicted_type": kinds.take(np.asarray(type_indices, dtype=np.int64)),
            **{name: np.array(column) for name, column in extra_columns.items()},
        },
        copy=False,
    )
