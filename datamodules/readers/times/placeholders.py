"""Dates that stand for "unknown". One of them would stretch a log over a century of false quiet."""

import numpy as np
import pandas as pd

from nsplightning.datamodules.readers.clock import Clock
from nsplightning.datamodules.readers.options import ReadOptions
from nsplightning.datamodules.readers.table import Table

# The zeros and the limits of databases, spreadsheets and Unix.
PLACEHOLDERS = (
    "0001-01-01 1601-01-01 1753-01-01 1800-01-01 1899-12-30 1900-01-01 1901-01-01 1904-01-01 1970-01-01 "
    "2099-01-01 2099-12-31 2999-12-31 9999-01-01 9999-09-09 9999-12-31"
)
DAY = 86_400
YEAR = 365 * DAY
FAR_IN_GAPS = 50
FEWEST_OTHERS = 5
SHARE_OF_STRAYS = 0.01


def check_far_dates(table: Table, column: str, times: pd.Series, clock: Clock, options: ReadOptions) -> None:
    """Reject placeholders, and announce other dates that lie far off. A given bound settles its side."""
    times = times.dropna()
    days = np.array(PLACEHOLDERS.split(), dtype="datetime64[D]").astype(np.int64)
    is_suspect = (times // DAY).isin(np.concatenate([days - 1, days, days + 1]))  # in any zone
    others = np.unique(times[~is_suspect])
    if len(others) < 2:
        return
    far = max(YEAR, FAR_IN_GAPS * np.diff(others).mean())
    is_far = ((times < others[0] - far) & (options.start is None)) | (
        (times > others[-1] + far) & (options.end is None)
    )
    way_out = (
        "Fix the row, or pass --data.skip_bad_rows=true. If the date is real, pass --data.start and "
        "--data.end around it."
    )
    table.reject(is_far, column, "looks like a placeholder for an unknown date", way_out)
    if len(others) > FEWEST_OTHERS:
        _note_strays(table, times[~is_far], others, clock, options)


def _note_strays(
    table: Table, times: pd.Series, distinct: np.ndarray, clock: Clock, options: ReadOptions
) -> None:
    few = max(1, int(SHARE_OF_STRAYS * len(distinct)))
    low, high = distinct[few], distinct[-1 - few]
    far = max(YEAR / 2, 2 * (high - low), FAR_IN_GAPS * (high - low) / len(distinct))
    for option, strays in (("start", times[times < low - far]), ("end", times[times > high + far])):
        if len(strays) and getattr(options, option) is None:
            table.note(
                f"the date {clock.label(strays.iloc[0])} in row {strays.index[0]} lies far from most others, "
                f"and the time between counts as quiet. Fix it if it is mistyped, or pass --data.{option}."
            )
