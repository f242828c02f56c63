"""Declustering: which observed events share a hidden cause, and which are background."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from nsplightning.errors import InputError
from nsplightning.inference.graph import Graph, graph_of
from nsplightning.inference.posterior import Posterior
from nsplightning.inference.state import Sample
from nsplightning.numerics.arrays import Floats, Integers, fill, pick
from nsplightning.numerics.jit import compiled
from nsplightning.numerics.parallel import thread_map
from nsplightning.numerics.random import RngState, new_rng, uniform
from nsplightning.numerics.weibull import add_density, within_reach

BACKGROUND = -1
COLUMNS = "cluster node time time_low time_high events size size_low size_high probability"


@dataclass(frozen=True)
class Clusters:
    """A cluster is the observed descendants of one top event.

    Attributes:
        events: A row for each observed event: `time`, `type`, `background_probability`, `cluster` (−1 if it
            is more likely background) and `cluster_probability`, the chance that it belongs where it was put.
        clusters: A row for each cluster, in the order of their first events: `cluster`; the top `node`; the
            top event's median `time`, with `time_low` and `time_high`; `events`, the number assigned to it;
            the mean `size` of the top event's family, with `size_low` and `size_high`; and `probability`, the
            chance that one top event begot most of the assigned events. Intervals hold 90%.
    """

    events: pd.DataFrame
    clusters: pd.DataFrame


@compiled
def _draw_ancestors(graph: Graph, sample: Sample, rng: RngState, shares: Floats, ancestor: Integers) -> None:
    """Give each event a parent in proportion to its kernel, and so a top event: a position in the sample."""
    times, offsets = sample.times, sample.offsets
    for i in range(offsets[graph.tops]):
        ancestor[i] = i
    for node in range(graph.tops, len(graph.nodes)):
        for i in range(offsets[node], offsets[node + 1]):
            used = shares[: offsets[min(node, graph.hidden)] + 1]
            fill(used, 0.0)
            used[0] = graph.nodes[node].rate
            for edge in graph.edges:
                if edge.child == node:
                    at = offsets[edge.parent]
                    first, last = within_reach(edge, times[at : offsets[edge.parent + 1]], times[i], False)
                    add_density(edge, times[at + first : at + last], times[i], 1.0, used[at + first + 1 :])
            parent = pick(used, uniform(rng)) - 1
            ancestor[i] = BACKGROUND if parent < 0 else ancestor[parent]


def _families(graph: Graph, sample: Sample, kinds: Integers, rng: RngState) -> Integers:
    """The top event of each observed event, in the sequence's order."""
    ancestor, family = np.empty(len(sample.times), int), np.empty(len(kinds), int)
    _draw_ancestors(graph, sample, rng, np.empty(len(sample.times) + 1), ancestor)
    family[np.argsort(kinds, kind="stable")] = ancestor[sample.offsets[graph.hidden] :]
    return family


def _commonest(values: Integers) -> int:
    kept, counts = np.unique(values[values != BACKGROUND], return_counts=True)
    return int(kept[counts.argmax()]) if len(kept) else BACKGROUND


def _renamed(family: Integers, reference: Integers) -> Integers:
    """A sample's families, each named as the reference's family that it overlaps most."""
    both = (family != BACKGROUND) & (reference != BACKGROUND)
    pairs, overlap = np.unique([family[both], reference[both]], axis=1, return_counts=True)
    names = dict(pairs[:, np.argsort(overlap, kind="stable")].T.tolist())  # the largest overlap comes last
    return np.array([names.get(top, BACKGROUND) for top in family.tolist()], dtype=int)


def _consensus(families: Integers) -> Integers:
    """Top events have no identity across samples, so a typical sample names them, and all samples vote."""
    counts = [len(np.unique(family)) for family in families]
    reference = families[np.argsort(counts, kind="stable")[len(counts) // 2]]
    votes = np.array([_renamed(family, reference) for family in families])
    label, numbers = np.full(len(reference), BACKGROUND), dict[int, int]()
    for event in np.flatnonzero((families == BACKGROUND).mean(axis=0) <= 0.5):
        name = _commonest(votes[:, event])
        label[event] = numbers.setdefault(name if name != BACKGROUND else -2 - int(event), len(numbers))
    return label


def _describe(posterior: Posterior, families: Integers, members: Integers) -> tuple[list[object], Floats]:
    """A cluster's row, from the top event with most of its members in each sample; and their memberships."""
    tops = np.array([_commonest(family) for family in families[:, members]])
    found = np.flatnonzero(tops != BACKGROUND)
    belongs = (families[:, members] == tops[:, None]) & (tops != BACKGROUND)[:, None]
    samples = [posterior.samples[i] for i in found]
    times = posterior.events.start + np.array(
        [s.times[top] for s, top in zip(samples, tops[found], strict=True)]
    )
    nodes = [
        np.searchsorted(s.offsets, top, side="right") - 1 for s, top in zip(samples, tops[found], strict=True)
    ]
    sizes = (families[found] == tops[found, None]).sum(axis=1)
    row = [
        posterior.model.hidden[_commonest(np.array(nodes))],
        *np.quantile(times, [0.5, 0.05, 0.95]),
        len(members),
    ]
    row += [sizes.mean(), *np.quantile(sizes, [0.05, 0.95], method="inverted_cdf")]
    return [*row, (belongs.mean(axis=1) > 0.5).mean()], belongs.mean(axis=0)


def decluster(posterior: Posterior, seed: int = 0) -> Clusters:
    """Assign the observed events to hidden causes, from the MCMC samples of `sample_posterior`."""
    if not posterior.acceptance:
        raise InputError("Variational samples can leave events with no cause. Decluster with method='mcmc'.")
    events, graph = posterior.events, graph_of(posterior.model)
    kinds = events.type_indices(posterior.model.observed)
    families = np.array(
        thread_map(
            lambda i: _families(graph, posterior.samples[i], kinds, new_rng(seed, "families", i)),
            range(len(posterior)),
            "Declustering",
        )
    )
    label, background = _consensus(families), (families == BACKGROUND).mean(axis=0)
    certainty, rows = background.copy(), []
    for cluster in range(label.max(initial=BACKGROUND) + 1):
        members = np.flatnonzero(label == cluster)
        row, certainty[members] = _describe(posterior, families, members)
        rows.append([cluster, *row])
    assigned = {"time": events.times, "type": events.types, "background_probability": background}
    return Clusters(
        pd.DataFrame(assigned | {"cluster": label, "cluster_probability": certainty}),
        pd.DataFrame(rows, columns=COLUMNS.split()),
    )
