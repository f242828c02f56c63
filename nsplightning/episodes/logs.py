"""The episodes of a data set, as a table."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from nsplightning.episodes.counts import Binning, Counts, choose_binning, count_events
from nsplightning.episodes.expectation import outline_of
from nsplightning.episodes.places import densest_place
from nsplightning.episodes.scores import DIRECTIONS
from nsplightning.episodes.search import Episodes, find_episodes
from nsplightning.events import EventSequence
from nsplightning.events.conditions import union_of
from nsplightning.events.gaps import Gaps
from nsplightning.model import DNSP
from nsplightning.model.plane import places_of
from nsplightning.numerics.arrays import Floats

COLUMNS = "sequence start end direction observed expected excess score p_value types part_of"
FEWEST_LOG_EVENTS, FEWEST_LOG_CELLS = 30, 20  # Less says nothing of a routine.
# Of sequences that run side by side, so many are examined, each by itself if it has so many events.
MOST_LOGS, FEWEST_OWN_EVENTS = 20, 200
OVERLAP = 1.2  # Sequences run side by side if their durations add up to this multiple of the time covered.
LEAST_P_VALUE = 1e-9  # No tail is known so far out.
MOST_TYPES, LEAST_TYPE_SHARE = 3, 0.2  # of an episode's excess, for a main type


class Recording(NamedTuple):
    """How a data set's events were recorded.

    Attributes:
        bins: A file's own counts, by `sequence`, `start`, `width` and `type`; or None.
        is_regular: Whether those bins follow a regular clock, with the `resolution` as their width.
        gaps: The periods that are known to have no recording.
        silences: Those that were only taken for such. An outage is an episode, so they count as recorded.
    """

    resolution: float = 0.0
    bins: pd.DataFrame | None = None
    is_regular: bool = False
    gaps: Gaps = ()
    silences: Gaps = ()
    is_dated: bool = False
    timezone: str | None = None


class Log(NamedTuple):
    """One sequence, or several as one if its `name` is empty.

    Its `rows` have a `time`, `type` and `count`, and in space an `x` and a `y`.
    """

    name: str
    rows: pd.DataFrame
    binning: Binning
    counts: Counts
    found: Episodes

    def between(self, edges: Floats) -> Floats:
        """A row of the observed counts between each two edges, and one of the expected."""
        own = self.binning.starts(np.append(self.counts.cells, self.counts.cells[-1] + 1))
        columns = self.counts.observed, self.found.expected
        return np.diff([np.interp(edges, own, np.append(0.0, column.cumsum())) for column in columns])


class Survey(NamedTuple):
    """The logs that were examined, whether they are all of the data, and a row for each of their episodes.

    The most unusual come first, and last come those that are `part_of` another. That counts rows from 1.
    """

    logs: list[Log]
    is_complete: bool
    table: pd.DataFrame


def survey(model: DNSP, sequences: Sequence[EventSequence], recording: Recording) -> Survey:
    """Sequences that follow each other make one log, and so do many that run side by side on dates."""
    groups: dict[str, list[EventSequence]] = {}
    for sequence in sequences:
        groups.setdefault(sequence.name, []).append(sequence)
    covered = np.diff(union_of([(sequence.start, sequence.end) for sequence in sequences])).sum()
    overlaps = sum(sequence.duration for sequence in sequences) > OVERLAP * covered
    if overlaps and (len(groups) <= MOST_LOGS or not recording.is_dated):
        sizes = {name: sum(map(len, parts)) for name, parts in groups.items()}
        largest = sorted(groups, key=lambda name: -sizes[name])[:MOST_LOGS]
        chosen = {name: groups[name] for name in largest if sizes[name] >= FEWEST_OWN_EVENTS}
    else:
        chosen = groups = {"": list(sequences)}
    logs = [log for name, parts in chosen.items() if (log := _examine(model, name, parts, recording))]
    rows: list[dict[str, object]] = []
    for log in logs:
        rows += _episode_rows(log, len(rows))
    table = pd.DataFrame(rows, columns=COLUMNS.split() + (["x", "y"] if model.spatial else []))
    table = table.iloc[np.lexsort((-table["score"], table["part_of"].notna()))]
    ranks = pd.Series(np.arange(1, len(table) + 1), table.index)
    table = table.assign(part_of=table["part_of"].map(ranks).astype("Int64")).reset_index(drop=True)
    return Survey(logs, len(logs) == len(groups), table)


def _examine(model: DNSP, name: str, parts: list[EventSequence], recording: Recording) -> Log | None:
    start, end = min(part.start for part in parts), max(part.end for part in parts)
    if (bins := recording.bins) is None:
        times, types = (np.concatenate([getattr(part, key) for part in parts]) for key in ("times", "types"))
        rows = pd.DataFrame({"time": times, "type": types, "count": 1})
        if model.spatial:
            rows[["x", "y"]] = np.concatenate([places_of(model, part) for part in parts])
    else:
        bins = bins[bins["sequence"] == name] if name else bins
        rows = bins.assign(time=bins["start"] + bins["width"] / 2)[bins["start"].between(start, end)]
    rows = rows.filter(["time", "type", "count", "x", "y"]).sort_values(
        "time", kind="stable", ignore_index=True
    )
    if rows["count"].sum() < FEWEST_LOG_EVENTS or start == end:
        return None
    binning = choose_binning(
        start,
        end - start,
        rows["count"].sum(),
        recording.resolution,
        is_counted=recording.is_regular,
        time_unit=model.time_unit,
        timezone=recording.timezone,
        cycle=min(model.periods, default=None),
    )
    periods = np.clip(union_of([(part.start, part.end) for part in parts], recording.silences), start, end)
    counts = count_events(binning, rows["time"].to_numpy(), rows["count"].to_numpy(), periods, recording.gaps)
    if counts.recorded.sum() < FEWEST_LOG_CELLS:
        return None
    outline = outline_of(model, binning, recording.timezone, (end - start) / 2)
    return Log(name, rows, binning, counts, find_episodes(outline, counts, binning.block))


def _episode_rows(log: Log, earlier: int) -> list[dict[str, object]]:
    """They follow so many `earlier` rows, among which `part_of` counts from 0."""
    codes, types = pd.factorize(log.rows["type"])
    weights, cells = log.rows["count"].to_numpy(), log.binning.cells(log.rows["time"].to_numpy())
    episodes, totals, rows = log.found.episodes, np.bincount(codes, weights), []
    spans = np.searchsorted(cells - log.counts.cells[0], [episode[:2] for episode in episodes])
    by_type = [np.bincount(codes[low:high], weights[low:high], len(types)) for low, high in spans]
    usual = np.maximum(totals - np.sum(by_type, axis=0), 1e-9)
    for (first, end, sign, score, part_of), span, seen in zip(episodes, spans, by_type, strict=True):
        observed, expected = int(log.counts.observed[first:end].sum()), log.found.expected[first:end].sum()
        shares = (seen - expected * usual / usual.sum()) / (observed - expected)
        order = np.argsort(-shares, kind="stable")[:MOST_TYPES]
        main = [types[kind] for kind in order if shares[kind] >= min(LEAST_TYPE_SHARE, shares.max())]
        period = log.binning.starts(log.counts.cells[0] + np.array([first, end]))
        sizes = observed, round(expected, 2), round(observed - expected, 2)
        rarity = round(score, 2), float(f"{max(log.found.p_value(score), LEAST_P_VALUE):.2g}")
        leader = None if part_of is None else earlier + part_of
        values = log.name, *period, DIRECTIONS[sign], *sizes, *rarity, "; ".join(main), leader
        rows.append(dict(zip(COLUMNS.split(), values, strict=True)))
        if "x" in log.rows:
            places = log.rows[["x", "y"]].iloc[slice(*span)].to_numpy()
            rows[-1]["x"], rows[-1]["y"] = densest_place(places, 1 - expected / max(observed, 1))
    return rows
