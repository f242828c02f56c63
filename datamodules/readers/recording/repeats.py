"""Rows that tell of one event twice, as when downloads overlap. They would tie, and then form a cluster."""

import numpy as np
import pandas as pd

from nsplightning.datamodules.readers.clock import Clock
from nsplightning.datamodules.readers.options import NO_COLUMN, ReadOptions
from nsplightning.datamodules.readers.recording.ties import (
    CLOCK_STEPS,
    MONTH_SECONDS,
    are_months,
    find_resolution,
)
from nsplightning.datamodules.readers.table import Table, as_text, column_key, matching_columns

ID_NAMES = ("event_id", "evid", "id", "public_id", "uuid", "guid", "unique_key", "unique_id", "record_id")
SHARE_IDENTIFYING = 0.9
SHORTEST_OVERLAP = 3
SPARSE_IN_STEPS = 10
CROWDED_IN_STEPS = 3
EVENT = ["sequence", "recorded_time", "type"]
KEEP_HINT = "If they are separate events, pass --data.repeats=keep."


def usual_id_column(table: Table, times: pd.Series, options: ReadOptions) -> str | None:
    """A column whose name says that it identifies events, unless it counts users, types or the like."""
    if options.id_column is not None or options.repeats == "keep" or options.is_legacy:
        return None
    for name in ID_NAMES:
        if len(positions := matching_columns(table.cells.columns, [name])) == 1:
            ids = as_text(table.cells.iloc[:, positions[0]])
            pairs = pd.DataFrame({"id": ids, "time": times.reindex(ids.index)})[ids != ""].drop_duplicates()
            has_one_time = ~pairs["id"].duplicated(keep=False)
            if has_one_time.sum() >= SHARE_IDENTIFYING * pairs["id"].nunique() > 0:
                return str(table.cells.columns[positions[0]])
    return None


def find_repeats(
    rows: pd.DataFrame, tables: list[Table], clock: Clock, options: ReadOptions
) -> dict[str, pd.Series]:
    """The pooled rows to leave out, by reason. Equal rows may be separate events, so it takes proof."""
    has_id = (rows["id"] != "").astype(bool)
    is_named = options.id_column not in (None, NO_COLUMN)
    is_same = ["id", "recorded_time"] if is_named else ["id", *EVENT, *rows.filter(["east", "north"])]
    by_id = has_id & rows.duplicated(is_same)
    marks = "time, type or place" if options.reads_places else "time or type"
    reasons = {"repeats an id": by_id}
    if options.repeats == "keep" or options.is_legacy:
        return reasons
    if not is_named:
        proof = "time" if options.reads_times else "place"
        _note(tables, rows[by_id], f"repeat an earlier row's id and {proof}, and were left out. {KEEP_HINT}")
        _note(
            tables,
            _revisions(rows[has_id & ~by_id]),
            f"repeat an id with another {marks}, and count as separate events. Remove them if they are "
            "revisions, or pass --data.repeats=keep.",
        )
    if options.repeats is None and any(table.benchmark for table in tables):
        return reasons
    rows = rows[~by_id & rows["recorded_time"].notna()]
    codes = _row_codes(rows, tables)
    copies = codes.duplicated()
    if copies.any() and options.repeats is None:
        resolution = find_resolution(rows, clock)
        resolution = MONTH_SECONDS if are_months(rows, resolution, clock) else resolution
        overlap = _overlaps(rows, codes, resolution, clock)
        _note(tables, rows[overlap], f"repeat a stretch of earlier rows, and were left out. {KEEP_HINT}")
        if _exceed_chance(rows, int((copies & ~overlap).sum()), resolution):
            _note(
                tables,
                rows[copies & ~overlap],
                "repeat an earlier row in every cell, and count as separate events. "
                "Settle it with --data.repeats=drop or --data.repeats=keep.",
            )
        copies = overlap
    return reasons | {"repeats a row": copies.reindex(by_id.index, fill_value=False)}


def _revisions(rows: pd.DataFrame) -> pd.DataFrame:
    """Files that each number their rows from 1 share ids too, but a revision moves a time only a little."""
    gaps = np.diff(np.unique(rows["recorded_time"].dropna()))
    rows = rows[rows.duplicated("id", keep=False)]
    moves = rows.groupby(["id", "sequence"])["recorded_time"].diff().abs()
    return rows[moves <= (gaps.mean() / 2 if len(gaps) else 0)]


def _note(tables: list[Table], rows: pd.DataFrame, what: str) -> None:
    for index, numbers in rows["row"].groupby(rows["table"]):
        tables[index].note(f"{len(numbers):,} of its rows, from row {numbers.iloc[0]} on, {what}")


def _row_codes(rows: pd.DataFrame, tables: list[Table]) -> pd.Series:
    """Equal rows get one number, counted in the order of their first appearance."""
    keys = [*EVENT, *rows.filter(["east", "north"])]
    tied = rows[rows.duplicated(keys, keep=False)]
    if tied.empty:
        return pd.Series(np.arange(len(rows)), rows.index)
    content = pd.Series(np.uint64(0), rows.index)
    for index, numbers in tied["row"].groupby(tied["table"]):
        cells, used = tables[index].cells.loc[numbers], tables[index].facts["columns"].get("time", [])
        hashes = np.zeros(len(cells), np.uint64)
        for header, column in cells.items():
            key = column_key(header)
            is_counter = key in ("", "index") or key.startswith("unnamed")
            if not is_counter and header not in (*used, " + ".join(used)):
                hashes += pd.util.hash_array((key + ":" + as_text(column)).to_numpy(dtype=object))
        content[numbers.index] = hashes
    return rows[keys].assign(content=content).groupby([*keys, "content"], sort=False, dropna=False).ngroup()


def _overlaps(rows: pd.DataFrame, codes: pd.Series, resolution: float, clock: Clock) -> pd.Series:
    """Runs of rows that replay earlier ones in order, at times too sparse to agree by chance."""
    copies = codes.duplicated()
    follows = copies & copies.shift(fill_value=False) & codes.diff().isin([0, 1])
    runs = rows.assign(run=(~follows).cumsum())[copies]
    distinct = runs.drop_duplicates(["run", "recorded_time"]).sort_values(["run", "recorded_time"])
    gaps = distinct.groupby("run")["recorded_time"].diff().groupby(distinct["run"])
    is_overlap = (gaps.size() >= SHORTEST_OVERLAP) & (gaps.median() >= SPARSE_IN_STEPS * resolution)
    is_overlap &= gaps.max() > gaps.min()  # A timetable comes round again without being a copy.
    is_overlap &= not (clock.is_calendar and resolution >= CLOCK_STEPS[0])
    return runs["run"].isin(is_overlap.index[is_overlap]).reindex(rows.index, fill_value=False)


def _exceed_chance(rows: pd.DataFrame, copies: int, resolution: float) -> bool:
    """Where rounding makes the ties, gaps of one step are at least as common."""
    distinct = rows.drop_duplicates(["sequence", "recorded_time"]).sort_values("recorded_time")
    gaps = distinct.groupby("sequence")["recorded_time"].diff().dropna()
    short = int((gaps <= 1.5 * resolution).sum())
    return bool(gaps.median() > CROWDED_IN_STEPS * resolution) and copies > 2 * short
