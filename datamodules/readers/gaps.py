"""Periods in which nothing was recorded."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from nsplightning.datamodules.readers.clock import Clock
from nsplightning.datamodules.readers.options import PERIOD, ReadOptions
from nsplightning.datamodules.readers.side_tables import load_side_table, times_on_clock
from nsplightning.datamodules.readers.table import Table, drop_pooled, is_blank
from nsplightning.errors import InputError
from nsplightning.events.conditions import union_of

STARTS = ("start", "from", "begin", "start_time", "start_date", "gap_start")
ENDS = ("end", "to", "until", "stop", "end_time", "end_date", "gap_end")


def declared_gaps(options: ReadOptions, clock: Clock) -> NDArray[np.float64]:
    """Those of the option `gaps`, each a row of start and end."""
    if isinstance(options.gaps, str):
        gaps = _read_file(options.gaps, clock, options)
    else:
        gaps = np.array([[clock.parse_time(time) for time in pair] for pair in options.gaps or []])
    for start, end in gaps:
        if start >= end:
            raise InputError(
                f"The gap from {clock.label(start)} to {clock.label(end)} does not end after it starts. "
                "Fix --data.gaps. A date alone means the midnight at which that day begins."
            )
    return merged(gaps)


def _read_file(path: str, clock: Clock, options: ReadOptions) -> NDArray[np.float64]:
    with suppress(OSError, UnicodeError):  # The reader of tables says what is wrong with such a file.
        lines = Path(path).read_text("utf-8-sig").strip().splitlines()
        if lines and all(re.fullmatch(PERIOD, line.strip()) for line in lines):
            return declared_gaps(replace(options, gaps=lines), clock)
    table = load_side_table(path, options, usual_columns=(*STARTS, "column1"))
    columns = [table.find(*STARTS), table.find(*ENDS)]
    if table.cells.shape[1] < 2:
        raise InputError(f"{path} has one column. Give each gap a row, with the columns start and end.")
    start, end = map(str, columns if all(columns) else table.cells.columns[:2])
    table.drop(is_blank(table.cells[start]) & is_blank(table.cells[end]), "empty row")
    return np.column_stack([times_on_clock(table, column, clock, options) for column in (start, end)])


def merged(*gaps: NDArray[np.float64]) -> NDArray[np.float64]:
    """The union of periods, in order."""
    union = union_of(*(some.reshape(-1, 2).tolist() for some in gaps))
    return np.array(union).reshape(-1, 2)


def leave_out_gaps(
    rows: pd.DataFrame, gaps: NDArray[np.float64], tables: list[Table], clock: Clock
) -> tuple[pd.DataFrame, NDArray[np.float64]]:
    """The rows outside the gaps, which end their windows; and the gaps, widened to whole bins."""
    if len(gaps) == 0:
        return rows, gaps
    times = rows["recorded_time"]
    next_start = np.append(gaps[:, 0], np.inf)[np.searchsorted(gaps[:, 1], times, side="right")]
    is_inside = (times >= next_start) | (rows["bin_end"] > next_start)
    for index, inside in rows[is_inside & (rows["count"] != 0)].groupby("table"):
        tables[index].note(
            f"left out {len(inside):,} of its rows that lie inside --data.gaps, such as row "
            f"{inside['row'].iloc[0]} at {clock.label(inside['recorded_time'].iloc[0])}. If events were "
            "recorded then, correct the gaps."
        )
    drop_pooled(tables, rows[is_inside], "inside a gap")
    if is_inside.all():
        raise InputError(f"All events of {tables[0].name} lie inside --data.gaps. Correct the gaps.")
    lost_bins = rows.loc[is_inside, ["recorded_time", "bin_end"]].dropna().drop_duplicates().to_numpy()
    rows = rows.assign(end=np.fmin(rows["end"], np.where(np.isfinite(next_start), next_start, np.nan)))
    return rows[~is_inside].reset_index(drop=True), merged(gaps, lost_bins)


def recorded_gaps(record: Mapping[str, Any]) -> NDArray[np.float64]:
    """The gaps in a data set's record, each a row of start and end."""
    return np.array(record.get("gaps", []), dtype=np.float64).reshape(-1, 2)


def known_gaps(record: Mapping[str, Any], clock: Clock) -> list[list[float]]:
    """Those of a record that are no guess. Bins that are missing among busy ones may as well be an outage."""
    if (record.get("counts", {}).get("missing") or {}).get("reason") != "neighbours":
        return recorded_gaps(record).tolist()
    return declared_gaps(ReadOptions(gaps=record["read_options"].get("gaps")), clock).tolist()
