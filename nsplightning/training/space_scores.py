"""A model's score of each held-out event in space, as one table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from nsplightning.events import EventSequence, Splits, as_sequences
from nsplightning.inference.filtering.space_evidence import scores_in_space
from nsplightning.model import DNSP
from nsplightning.numerics.arrays import Floats
from nsplightning.training.held_out import split_terms
from nsplightning.training.ranks import gather, place


def pattern_table(patterns: Sequence[EventSequence], terms: Sequence[Floats]) -> pd.DataFrame:
    """From each pattern's `held_out_terms`. All points share the cost of their expected number evenly."""
    tables = [
        pd.DataFrame(pattern.locations, columns=["x", "y"]).assign(
            sequence=pattern.name, event=np.arange(len(pattern)), type=pattern.types, log_intensity=own[:-1]
        )
        for pattern, own in zip(patterns, terms, strict=True)
        if len(pattern)
    ]
    table = pd.concat(tables, ignore_index=True)[["sequence", "event", "type", "x", "y", "log_intensity"]]
    return table.assign(log_likelihood=table["log_intensity"] + sum(own[-1] for own in terms) / len(table))


def score_test(
    model: DNSP, splits: Splits, num_samples: int, seed: int, method: str = "filter"
) -> pd.DataFrame:
    """Events given those before them, or a pattern's points given its training points. Ranks share the work.

    Args:
        num_samples: Particles of the filter, or MCMC samples of a pattern.
    """
    (rank, ranks), windows = place(), as_sequences(splits.test)
    keys = np.array_split(np.arange(len(windows)), ranks)[rank].tolist()
    if not splits.timed:
        own = split_terms(model, splits, "test", seed, keys, num_samples)
        return pattern_table(windows, [terms for part in gather(own) for terms in part])
    filled = [windows[key] for key in keys if len(windows[key])]
    tables = [scores_in_space(model, filled, num_samples, seed, method)] if filled else []
    return pd.concat([own for part in gather(tables) for own in part], ignore_index=True)
