"""From the times that were recorded to the times that a model sees, each event at one of its own."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nsplightning.datamodules.readers.clock import Clock
from nsplightning.datamodules.readers.counts import count_table, expand_counts
from nsplightning.datamodules.readers.gaps import declared_gaps, leave_out_gaps, merged
from nsplightning.datamodules.readers.options import ReadOptions
from nsplightning.datamodules.readers.recording.bins import Bins, find_bins
from nsplightning.datamodules.readers.recording.polling import find_polling_step
from nsplightning.datamodules.readers.recording.spans import share_a_window
from nsplightning.datamodules.readers.recording.ties import (
    MONTH_SECONDS,
    are_months,
    find_resolution,
    is_coarse,
    spread_ties,
    strictly_increasing,
)
from nsplightning.datamodules.readers.table import Table, drop_pooled

TIE_METHOD = "One event of a tie keeps its time; the others fall uniformly in the step after it."
STEP_METHOD = "Every event falls uniformly in the step after its recorded time."


class Recording(NamedTuple):
    """The rows of what was recorded, and when.

    Attributes:
        rows: With `bin_end`, which is NaN but for counts on a regular clock.
        declared: Each sequence's `start` and `end`, where the user or the bins give them.
        gaps: The declared and the assumed ones, each a row of start and end.
        given_gaps: The declared ones, as the option `gaps` takes them.
    """

    rows: pd.DataFrame
    declared: pd.DataFrame
    bins: Bins | None
    gaps: np.ndarray
    given_gaps: list[list[str]]


class Timed(NamedTuple):
    """The events in order, each at a `time` of its own, with their windows and the facts for the record."""

    events: pd.DataFrame
    declared: pd.DataFrame
    resolution: float
    facts: dict[str, Any]


def find_recording(
    rows: pd.DataFrame, declared: pd.DataFrame, tables: list[Table], clock: Clock, options: ReadOptions
) -> Recording:
    bins = find_bins(rows, clock, options.missing_counts) if rows["count"].notna().all() else None
    rows = rows.assign(bin_end=bins.ends if bins else np.nan)
    if bins:
        is_late = rows["recorded_time"] == rows["end"]
        drop_pooled(tables, rows[is_late], "outside start and end")
        rows = rows[~is_late]
        _note_doubtful_bins(rows, tables, bins, options)
        own = rows.groupby("sequence").agg(start=("recorded_time", "min"), end=("bin_end", "max"))
        if options.span == "shared" or (options.span is None and share_a_window(own)):
            own = own.assign(start=own["start"].min(), end=own["end"].max())
        declared = declared.fillna(own)
    given = declared_gaps(options, clock)
    rows, gaps = leave_out_gaps(rows, given, tables, clock)
    labels = [[clock.label(time) for time in gap] for gap in given]
    return Recording(rows, declared, bins, merged(gaps, bins.gaps) if bins else gaps, labels)


def _note_doubtful_bins(rows: pd.DataFrame, tables: list[Table], bins: Bins, options: ReadOptions) -> None:
    is_second = rows.filter(["sequence", "recorded_time", "type", "east", "north"]).duplicated()
    if 0 < is_second.mean() < 0.5 and options.repeats is None:
        first = rows[is_second].iloc[0]
        tables[first["table"]].note(
            f"{is_second.sum():,} of its rows, from row {first['row']} on, count a bin that has a row "
            "already, and were added to it. Settle it with --data.repeats=drop or --data.repeats=keep."
        )
    own = rows.groupby("sequence")["recorded_time"]
    starts = np.unique(rows["recorded_time"])
    within = np.searchsorted(starts, own.max(), side="right") - np.searchsorted(starts, own.min())
    if bins.facts["reason"] == "zeros are written" and (own.nunique() < within).any():
        tables[0].note(
            "some sequences lack bins that others have. Those count as zeros, since a gap holds for all "
            "sequences. Settle it with --data.missing_counts=zeros, or give each recorded period a name."
        )


def spread_events(
    source: str, recording: Recording, clock: Clock, final: Clock, options: ReadOptions, poll_seconds: float
) -> Timed:
    """Turn counts into events, and spread those whose times are known only to a step.

    Args:
        clock: That of the rows.
        final: That of the result, which may count dates in another unit.
        poll_seconds: The polling step, if it is known already.
    """
    rows, declared, bins, gaps, _ = recording
    length, has_counts = final.date_seconds, bool(rows["count"].notna().any())
    events, share = expand_counts(source, rows, options)
    found = bins.width if bins else find_resolution(events, clock)
    is_monthly = not bins and options.reader_version >= 3 and are_months(rows, found, clock)
    if is_monthly:
        rows, events = (
            own.assign(bin_end=_next_months(own["recorded_time"], clock)) for own in (rows, events)
        )
        found = MONTH_SECONDS
    polled = 0.0
    if options.reader_version >= 3 and clock.unit_seconds and not has_counts:
        in_seconds = rows[["order"]].assign(recorded_time=rows["recorded_time"] * clock.unit_seconds)
        polled = poll_seconds or find_polling_step(in_seconds, found * clock.unit_seconds)
        polled /= clock.unit_seconds * length
    resolution = max(found / length, polled)
    if options.resolution is not None:
        resolution = final.parse_duration(options.resolution)
        polled = polled if resolution > polled / 2 else 0.0
    scaled = ["recorded_time", "bin_end", "start", "end"]
    rows, events = (own.assign(**{name: own[name] / length for name in scaled}) for own in (rows, events))
    is_stepped = has_counts or is_monthly or polled > 0
    is_stepped |= options.reader_version >= 3 and is_coarse(events, resolution)
    widths = _widths(events, resolution, options)
    events["time"] = spread_ties(events, widths, options.seed, spreads_all=is_stepped)
    events = events.sort_values(["order", "time"], kind="stable", ignore_index=True)
    if resolution > 0 and (events["order"].diff().eq(0) & events["time"].diff().eq(0)).any():
        events["time"] = events.groupby("order")["time"].transform(
            lambda own: strictly_increasing(own.to_numpy())
        )
    declared = declared[declared["end"].notna() | declared.index.isin(events["sequence"].unique())]
    declared = declared.assign(start=declared["start"] / length, end=declared["end"] / length)
    facts: dict[str, Any] = {
        "first_time": final.label(rows["recorded_time"].min()),
        "last_time": final.label(rows["recorded_time"].max()),
        "ties": {
            "tied": int(events.duplicated(["order", "recorded_time"]).sum()),
            "spread_over": resolution,
            "seed": options.seed,
            "method": STEP_METHOD if is_stepped else TIE_METHOD,
        },
        "kept_share": share,
        "gaps": (gaps / length).tolist(),
    }
    if polled:
        facts["polling_step"] = polled
    if has_counts:
        facts["counts"] = {
            "total": int(rows["count"].fillna(1).sum()),
            "width": resolution,
            "missing": bins.facts if bins else None,
            "table": count_table(rows, _widths(rows, resolution, options)),
        }
    return Timed(events, declared, resolution, facts)


def _next_months(starts: pd.Series, clock: Clock) -> pd.Series:
    return starts + 86_400 * clock.to_datetimes(starts).days_in_month.to_numpy()


def _widths(rows: pd.DataFrame, resolution: float, options: ReadOptions) -> pd.Series:
    """The step after each recorded time in which its events lie."""
    if options.resolution is not None:
        return pd.Series(resolution, rows.index)
    return (rows["bin_end"] - rows["recorded_time"]).fillna(resolution)
