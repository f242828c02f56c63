"""Declustering a sequence of any length, in time that grows only in proportion to it.

A sweep's cost grows faster than the length where kernels reach far, so a long sequence is sampled in pieces.
Each has a core, for which it speaks, and margins that it shares with its neighbours. Clusters that are likely
to hold the same shared events are one.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nsplightning.events import EventSequence
from nsplightning.inference.declustering.clusters import BACKGROUND, decluster
from nsplightning.inference.mcmc.posterior import BURN_IN, Posterior
from nsplightning.numerics.arrays import Floats, Integers
from nsplightning.numerics.progress import progress_bar
from nsplightning.prediction.grid import Grid

CORE, MARGIN = 2000, 300  # in events
SAMPLES, THIN, FULL_EFFORT = 400, 8, 60_000
BINS = 300
MOST_CLUSTERS = 10  # that tables list and figures number
FEWEST_CLUSTER_EVENTS = 4
CLUSTER_TIMES = ("time", "time_low", "time_high", "first_event", "last_event")
SIZES = ["size", "size_low", "size_high"]


class Explanation(NamedTuple):
    """One sequence's `events` and `clusters`, as `decluster` has them.

    Attributes:
        hidden: The `node`, the `time` and in space the `x` and `y` of each hidden event in one sample.
        intensity: By hidden node, its posterior mean between each two of `edges`. If a grid was given, its
            `hidden_counts` instead.

    A pattern's times are all 0.
    """

    sequence: EventSequence
    events: pd.DataFrame
    clusters: pd.DataFrame
    hidden: pd.DataFrame
    edges: Floats
    intensity: dict[str, Floats]


class Effort(NamedTuple):
    """Arguments of `sample_posterior`."""

    num_samples: int
    thin: int
    burn_in: int

    @classmethod
    def usual(cls, events: int) -> "Effort":
        """Past FULL_EFFORT events, sweeps fall in proportion, down to one for each of half the samples."""
        sweeps = max(SAMPLES * THIN * FULL_EFFORT // max(events, FULL_EFFORT), SAMPLES // 2)
        burn_in = min(max(sweeps // 4, BURN_IN // 4), BURN_IN)
        return cls(min(sweeps, SAMPLES), max(sweeps // SAMPLES, 1), burn_in)


class Piece(NamedTuple):
    """A core with its margins. Rows count from the start of the whole sequence."""

    events: EventSequence
    rows: slice
    core: slice
    opens: float
    closes: float

    @classmethod
    def whole(cls, events: EventSequence) -> "Piece":
        return cls(events, slice(0, len(events)), slice(0, len(events)), events.start, events.end)


def pieces_of(sequence: EventSequence) -> Iterator[Piece]:
    size, times = len(sequence), sequence.times
    if size <= CORE or not sequence.timed:
        yield Piece.whole(sequence)
        return

    def before(row: int) -> float:
        return (
            sequence.start if row == 0 else sequence.end if row == size else times[row - 1 : row + 1].mean()
        )

    for first, last in pairwise(np.linspace(0, size, -(-size // CORE) + 1).astype(int).tolist()):
        low, high = max(first - MARGIN, 0), min(last + MARGIN, size)
        events = sequence.part(low, high, start=before(low), end=before(high), name=f"{sequence.name}/{low}")
        yield Piece(events, slice(low, high), slice(first, last), before(first), before(last))


def explain(
    sequence: EventSequence,
    sample: Callable[[EventSequence], Posterior],
    seed: int = 0,
    grid: Grid | None = None,
    share: Callable[[EventSequence, Piece, Posterior], None] | None = None,
) -> Explanation:
    """Decluster a sequence, from the posteriors that `sample` gives for its pieces. `share` gets each too."""

    def sampled(pieces: list[Piece]) -> Iterator[tuple[Piece, Posterior]]:
        for piece in progress_bar("Explaining" if len(pieces) > 1 else None, over=pieces):
            posterior = sample(piece.events)
            if share:
                share(sequence, piece, posterior)
            yield piece, posterior

    return _stitched(sequence, sampled(list(pieces_of(sequence))), seed, grid)


def explain_sampled(posterior: Posterior, seed: int = 0) -> Explanation:
    """Decluster a sequence that has been sampled whole."""
    return ranked([_stitched(posterior.events, [(Piece.whole(posterior.events), posterior)], seed)])[0]


def _hidden_events(posterior: Posterior, node: str, piece: Piece) -> list[Floats]:
    """By sample, a row for each of the node's events for which the piece speaks: its time, and any place."""
    if not piece.events.timed:
        return [np.column_stack([np.zeros(len(places)), places]) for places in posterior.locations(node)]
    samples = [times[:, None] for times in posterior.times(node)]
    if posterior.model.spatial:
        samples = list(map(np.hstack, zip(samples, posterior.locations(node), strict=True)))
    return [rows[(rows[:, 0] > piece.opens) & (rows[:, 0] <= piece.closes)] for rows in samples]


def hidden_counts(posterior: Posterior, grid: Grid, piece: Piece | None = None) -> dict[str, Floats]:
    """By hidden node, its mean number of events in each cell's part of the region."""
    piece, region, counts = piece or Piece.whole(posterior.events), posterior.events.region, {}
    assert region is not None
    for node in posterior.model.hidden:
        places = np.concatenate(_hidden_events(posterior, node, piece))[:, 1:]
        counts[node] = grid.tally(places[region.contains(places)]) / len(posterior)
    return counts


def _stitched(
    sequence: EventSequence, sampled: Iterable[tuple[Piece, Posterior]], seed: int, grid: Grid | None = None
) -> Explanation:
    edges = np.linspace(sequence.start, sequence.end if sequence.duration else sequence.end + 1, BINS + 1)
    intensity: dict[str, Any] = defaultdict(float)
    # The name of each event's likely cluster, by the latest piece to see it.
    names = np.full(len(sequence), BACKGROUND)
    count, assigned, parts, hidden = 0, [], [], []
    for piece, posterior in sampled:
        declustered = decluster(posterior, seed)
        label, size = declustered.events["cluster"].to_numpy(), len(declustered.clusters)
        core = slice(piece.core.start - piece.rows.start, piece.core.stop - piece.rows.start)
        likely = np.where(is_likely(declustered.events), label, BACKGROUND)
        name, count = _continued(likely, names[piece.rows], count + np.arange(size)), count + size
        in_core = np.bincount(label[core][label[core] != BACKGROUND], minlength=size)
        parts.append(declustered.clusters.assign(cluster=name, in_core=in_core)[in_core > 0])
        # A cluster that lies wholly in a margin is for the neighbour to judge.
        name = np.append(np.where(in_core > 0, name, BACKGROUND), BACKGROUND)
        names[piece.rows] = name[likely]
        assigned.append(declustered.events[core].assign(cluster=name[label[core]]))
        columns = ["time", "x", "y"] if posterior.model.spatial else ["time"]
        in_cells = hidden_counts(posterior, grid, piece) if grid else None
        for node in posterior.model.hidden:
            samples = _hidden_events(posterior, node, piece)
            in_bins = np.histogram(np.concatenate(samples)[:, 0], edges)[0] / len(samples)
            intensity[node] += in_cells[node] if in_cells else in_bins / np.diff(edges)
            hidden.append(pd.DataFrame({"node": node, **dict(zip(columns, samples[-1].T, strict=True))}))
    events, clusters = pd.concat(assigned, ignore_index=True), _joined(pd.concat(parts, ignore_index=True))
    if not sequence.timed:
        events, clusters = events.assign(time=0.0), clusters.assign(time=0.0)
    if "x" in events and sequence.magnitudes is not None:
        events = events.assign(magnitude=sequence.magnitudes)
    no_hidden = pd.DataFrame({name: [] for name in ("node", *columns)})
    hidden_events = pd.concat(hidden, ignore_index=True) if hidden else no_hidden
    return Explanation(sequence, events, clusters, hidden_events, edges, intensity)


def _continued(label: Integers, earlier: Integers, fresh: Integers) -> Integers:
    """Each cluster's name: that which most of its shared events had in the piece before, or a fresh one."""
    label, earlier, names = label[: 2 * MARGIN], earlier[: 2 * MARGIN], fresh.copy()
    both, shared = (label != BACKGROUND) & (earlier != BACKGROUND), np.bincount(label[label != BACKGROUND])
    (ours, theirs), counts = np.unique([label[both], earlier[both]], axis=1, return_counts=True)
    most = counts > shared[ours] / 2
    names[ours[most]] = theirs[most]
    return names


def _joined(parts: pd.DataFrame) -> pd.DataFrame:
    """A row for each cluster. Its first part saw its cause, and each part speaks for those `in_core`."""
    totals = parts[SIZES].mul(parts["in_core"] / parts["events"], axis=0)
    totals = totals.assign(events=parts["in_core"], probability=parts["probability"] * parts["in_core"])
    totals = totals.groupby(parts["cluster"], sort=False).sum().reset_index(drop=True)
    totals["probability"] /= totals["events"]
    totals["cause_probability"] = parts.groupby("cluster", sort=False)["cause_probability"].max().to_numpy()
    totals[SIZES[1:]] = totals[SIZES[1:]].round().astype(int)
    return parts.drop_duplicates("cluster", ignore_index=True).drop(columns="in_core").assign(**totals)


def is_likely(events: pd.DataFrame) -> pd.Series:
    """Whether each event is in a cluster, and more likely than not to share its cause.

    Where most events are triggered, every event is in some family, but few are clearly in a given one.
    """
    return (events["cluster"] != BACKGROUND) & (events["cluster_probability"] > 0.5)


def incidents(clusters: pd.DataFrame) -> pd.DataFrame:
    """The clusters that are likely to hold two events or more, the largest first."""
    return clusters[clusters["likely_events"] > 1].sort_values(
        ["likely_events", "cluster"], ascending=[False, True]
    )


def sizeable(clusters: pd.DataFrame) -> pd.DataFrame:
    """Those that are worth showing in time, where two or three events come close together by chance."""
    return incidents(clusters[clusters["likely_events"] >= FEWEST_CLUSTER_EVENTS])


def ranked(explanations: Sequence[Explanation]) -> list[Explanation]:
    """Number all clusters from 0: hidden causes first, each kind by its number of `likely_events`.

    Two more new columns, `first_event` and `last_event`, are the times that those events span.
    """
    tables = []
    for explanation in explanations:
        times = explanation.events[is_likely(explanation.events)].groupby("cluster")["time"]
        spans = times.agg(likely_events="size", first_event="min", last_event="max")
        clusters = explanation.clusters.join(spans, "cluster")
        tables.append(clusters.assign(likely_events=clusters["likely_events"].fillna(0).astype(int)))
    table = pd.concat(tables)
    ranks = np.argsort(
        np.lexsort((-table["probability"], -table["likely_events"], table["cause"] != "hidden"))
    )
    ranks_of = np.split(ranks, np.cumsum(list(map(len, tables)))[:-1])
    results = []
    for explanation, clusters, rank in zip(explanations, tables, ranks_of, strict=True):
        rows = pd.Index(clusters["cluster"]).get_indexer(explanation.events["cluster"])
        events = explanation.events.assign(cluster=np.append(rank, BACKGROUND)[rows])
        results.append(explanation._replace(events=events, clusters=clusters.assign(cluster=rank)))
    return results


def table_of(explanations: Sequence[Explanation], key: str) -> pd.DataFrame:
    """Their `events`, `clusters` or `hidden` in one table, whose first column names the sequence."""
    tables = [getattr(explanation, key) for explanation in explanations]
    names: Any = [explanation.sequence.name for explanation in explanations]
    table = pd.concat(tables, ignore_index=True)
    table.insert(0, "sequence", np.repeat(names, list(map(len, tables))))
    return table.sort_values("cluster", ignore_index=True) if key == "clusters" else table


def cause_chances(events: pd.DataFrame) -> pd.DataFrame:
    """For each event, the chance that its direct cause is `routine`, `triggered` or `hidden`."""
    triggered, hidden = events["triggered_probability"], events["hidden_probability"]
    routine = (1 - triggered - hidden).clip(lower=0)
    return pd.DataFrame({"routine": routine, "triggered": triggered, "hidden": hidden})
