"""From rows with counts to events, thinned at random where they are too many."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from nsplightning.datamodules.readers import limits
from nsplightning.datamodules.readers.options import ReadOptions
from nsplightning.datamodules.readers.recording.ties import keyed_draws
from nsplightning.errors import InputError

MOST_COUNTED_EVENTS = 100_000  # A run on so many takes minutes, and its routine is known to about 1%.
COUNT_COLUMNS = ["sequence", "start", "width", "type", "count"]


def expand_counts(source: str, rows: pd.DataFrame, options: ReadOptions) -> tuple[pd.DataFrame, float]:
    """A row for each event that is kept, and the chance with which each was."""
    has_counts = rows["count"].notna().any()
    counts = rows["count"].fillna(1).to_numpy()
    share = options.kept_share or (_affordable_share(counts.sum()) if has_counts else 1.0)
    if share == 1 and not has_counts:
        return rows, share
    kept = counts if share == 1 else _thin(rows, counts, share, options.seed)
    way_out = "Keep fewer with --data.kept_share, which for a trained model must be that of its run."
    limits.require_within(source, kept.sum(), limits.MAX_ROWS, "events in its counts", way_out)
    if kept.sum() == 0:
        cause = "all its counts are 0" if counts.sum() == 0 else f"a share of {share:g} keeps none"
        raise InputError(f"{source} has no events: {cause}. Pass a longer period.")
    return rows.iloc[np.repeat(np.arange(len(rows)), kept.astype(np.int64))].reset_index(drop=True), share


def _affordable_share(total: float) -> float:
    """It is rounded down to two digits, so that it can be quoted."""
    if total <= MOST_COUNTED_EVENTS:
        return 1.0
    digits = 1 - math.floor(math.log10(MOST_COUNTED_EVENTS / total))
    return math.floor(10**digits * MOST_COUNTED_EVENTS / total) / 10**digits


def _thin(rows: pd.DataFrame, counts: np.ndarray, share: float, seed: int) -> np.ndarray:
    """Each row has a draw of its own, so a file that has grown keeps the events that it had."""
    from scipy.stats import binom  # Slow to import, and seldom needed.

    keys = rows.filter(["sequence", "recorded_time", "type", "east", "north"])
    return np.maximum(binom.ppf(keyed_draws(keys, seed), counts, share), 0)


def count_table(rows: pd.DataFrame, widths: pd.Series | float) -> dict[str, list[Any]]:
    """The counts before thinning, summed over places, as JSON."""
    table = rows.assign(start=rows["recorded_time"], width=widths, count=rows["count"].fillna(1))
    table = table.groupby(COUNT_COLUMNS[:-1], sort=False)["count"].sum().astype(np.int64).reset_index()
    return {name: table[name].tolist() for name in COUNT_COLUMNS}


def recorded_counts(record: Mapping[str, Any]) -> pd.DataFrame | None:
    """The table of counts in a data set's record, or None if each of its rows was one event."""
    table = record.get("counts", {}).get("table")
    return None if table is None else pd.DataFrame(table)
