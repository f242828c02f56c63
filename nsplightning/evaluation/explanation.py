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

CORE, MARGIN = 2000, 300  # in events
SAMPLES, THIN, FULL_EFFORT = 400, 8, 60_000
BINS = 300
CLUSTER_TIMES = ("time", "time_low", "time_high", "first_event", "last_event")
SIZES = ["size", "size_low", "size_high"]


class Explanation(NamedTuple):
    """One sequence's `events` and `clusters`, as `decluster` has them.

    Attributes:
        hidden: The `node` and `time` of each hidden event in one sample.
        intensity: By hidden node, its posterior mean between each two of `edges`.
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
    if size <= CORE:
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
    sequence: EventSequence, sample: Callable[[EventSequence], Posterior], seed: int = 0
) -> Explanation:
    """Decluster a sequence, from the posteriors that `sample` gives for its pieces."""
    pieces = list(pieces_of(sequence))
    shown = progress_bar("Explaining" if len(pieces) > 1 else None, over=pieces)
    return _stitched(sequence, ((piece, sample(piece.events)) for piece in shown), seed)


def explain_sampled(posterior: Posterior, seed: int = 0) -> Explanation:
    """Decluster a sequence that has been sampled whole."""
    return ranked([_stitched(posterior.events, [(Piece.whole(posterior.events), posterior)], seed)])[0]


def _stitched(sequence: EventSequence, sampled: Iterable[tuple[Piece, Posterior]], seed: int) -> Explanation:
    edges = np.linspace(sequence.start, sequence.end if sequence.duration else sequence.end + 1, BINS + 1)
    intensity: dict[str, Floats] = defaultdict(lambda: np.zeros(BINS))
    # The name of each event's likely cluster, by the latest piece to see it.
    names = np.full(len(sequence), BACKGROUND)
    count, assigned, parts, hidden = 0, [], [], []
    for piece, posterior in sampled:
        found = decluster(posterior, seed)
        label, size = found.events["cluster"].to_numpy(), len(found.clusters)
        core = slice(piece.core.start - piece.rows.start, piece.core.stop - piece.rows.start)
        likely = np.where(is_likely(found.events), label, BACKGROUND)
        name, count = _continued(likely, names[piece.rows], count + np.arange(size)), count + size
        own = np.bincount(label[core][label[core] != BACKGROUND], minlength=size)
        parts.append(found.clusters.assign(cluster=name, own=own)[own > 0])
        # A cluster that lies wholly in a margin is for the neighbour to judge.
        name = np.append(np.where(own > 0, name, BACKGROUND), BACKGROUND)
        names[piece.rows] = name[likely]
        assigned.append(found.events[core].assign(cluster=name[label[core]]))
        for node in posterior.model.hidden:
            times = [t[(t > piece.opens) & (t <= piece.closes)] for t in posterior.times(node)]
            intensity[node] += np.histogram(np.concatenate(times), edges)[0] / len(times) / np.diff(edges)
            hidden.append(pd.DataFrame({"node": node, "time": times[-1]}))
    return Explanation(
        sequence,
        pd.concat(assigned, ignore_index=True),
        _joined(pd.concat(parts, ignore_index=True)),
        pd.concat(hidden or [pd.DataFrame({"node": [], "time": []})], ignore_index=True),
        edges,
        intensity,
    )


def _continued(label: Integers, earlier: Integers, fresh: Integers) -> Integers:
    """Each cluster's name: that which most of its shared events had in the piece before, or a fresh one."""
    label, earlier, names = label[: 2 * MARGIN], earlier[: 2 * MARGIN], fresh.copy()
    both, shared = (label != BACKGROUND) & (earlier != BACKGROUND), np.bincount(label[label != BACKGROUND])
    (ours, theirs), counts = np.unique([label[both], earlier[both]], axis=1, return_counts=True)
    most = counts > shared[ours] / 2
    names[ours[most]] = theirs[most]
    return names


def _joined(parts: pd.DataFrame) -> pd.DataFrame:
    """A row for each cluster. Its first part saw its cause, and each part speaks for its `own` events."""
    totals = parts[SIZES].mul(parts["own"] / parts["events"], axis=0)
    totals = totals.assign(events=parts["own"], probability=parts["probability"] * parts["own"])
    totals = totals.groupby(parts["cluster"], sort=False).sum().reset_index(drop=True)
    totals["probability"] /= totals["events"]
    totals[SIZES[1:]] = totals[SIZES[1:]].round().astype(int)
    return parts.drop_duplicates("cluster", ignore_index=True).drop(columns="own").assign(**totals)


def is_likely(events: pd.DataFrame) -> pd.Series:
    """Whether each event is in a cluster, and more likely than not to share its cause.

    Where most events are triggered, every event is in some family, but few are clearly in a given one.
    """
    return (events["cluster"] != BACKGROUND) & (events["cluster_probability"] > 0.5)


def ranked(explanations: Sequence[Explanation]) -> list[Explanation]:
    """Number all clusters from 0: hidden causes first, each kind by its number of `likely_events`.

    Two more new columns, `first_event` and `last_event`, are the times that those events span.
    """
    tables = []
    for one in explanations:
        times = one.events[is_likely(one.events)].groupby("cluster")["time"]
        own = one.clusters.join(
            times.agg(likely_events="size", first_event="min", last_event="max"), "cluster"
        )
        tables.append(own.assign(likely_events=own["likely_events"].fillna(0).astype(int)))
    table = pd.concat(tables)
    ranks = np.argsort(
        np.lexsort((-table["probability"], -table["likely_events"], table["cause"] != "hidden"))
    )
    ranks_of = np.split(ranks, np.cumsum([len(own) for own in tables])[:-1])
    results = []
    for one, own, rank in zip(explanations, tables, ranks_of, strict=True):
        label = np.append(rank, BACKGROUND)[pd.Index(own["cluster"]).get_indexer(one.events["cluster"])]
        results.append(
            one._replace(events=one.events.assign(cluster=label), clusters=own.assign(cluster=rank))
        )
    return results


def table_of(explanations: Sequence[Explanation], key: str) -> pd.DataFrame:
    """Their `events`, `clusters` or `hidden` in one table, whose first column names the sequence."""
    table = pd.concat([getattr(one, key) for one in explanations], ignore_index=True)
    names: Any = [one.sequence.name for one in explanations]
    table.insert(0, "sequence", np.repeat(names, [len(getattr(one, key)) for one in explanations]))
    return table.sort_values("cluster", ignore_index=True) if key == "clusters" else table


def cause_chances(events: pd.DataFrame) -> pd.DataFrame:
    """For each event, the chance that its direct cause is `routine`, `triggered` or `hidden`."""
    triggered, hidden = events["triggered_probability"], events["hidden_probability"]
    routine = (1 - triggered - hidden).clip(lower=0)
    return pd.DataFrame({"routine": routine, "triggered": triggered, "hidden": hidden})
