"""Declustering: which observed events share a cause, and which stand alone."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from nsplightning.errors import InputError
from nsplightning.inference.declustering.families import HIDDEN, NO_FAMILY, TRIGGERED, draw_families
from nsplightning.inference.declustering.triggers import draw_triggers
from nsplightning.inference.encoding import encode
from nsplightning.inference.hidden.graph import graph_of
from nsplightning.inference.hidden.state import row_order
from nsplightning.inference.mcmc.posterior import Posterior
from nsplightning.model.plane import places_of
from nsplightning.numerics.arrays import Floats, Integers
from nsplightning.numerics.parallel import thread_map
from nsplightning.numerics.random import new_rng
from nsplightning.numerics.tallies import commonest

BACKGROUND = NO_FAMILY
COLUMNS = (
    "cluster node time time_low time_high events size size_low size_high probability cause cause_probability"
)


@dataclass(frozen=True)
class Clusters:
    """A cluster is the observed descendants of one top event, or an observed event with its descendants.

    Attributes:
        events: A row for each observed event: `time`, `type`, `background_probability` (of being in no
            cluster), `cluster` (−1 if that is more likely), `cluster_probability` (that it belongs where it
            was put), `triggered_probability` (that its parent is observed) and `hidden_probability`.
        clusters: A row for each cluster, in the order of their first events: `cluster`; the `node` of the
            event that began it; that event's median `time`, with `time_low` and `time_high`; `events`, the
            number assigned to it; the mean `size` of the families that make it up, with `size_low` and
            `size_high`; `probability`, the chance that one event begot most of the assigned events;
            `cause`, which says whether that event is "hidden" or "observed"; and `cause_probability`, the
            chance that there was such a cause at all: that a hidden event begot any of the events, or that
            any two are of one family. Intervals hold 90%.

    In space, both have `x` and `y` too; a cluster's are medians. A pattern's have no times.
    """

    events: pd.DataFrame
    clusters: pd.DataFrame


def _renamed(family: Integers, reference: Integers) -> Integers:
    """A sample's families, each named as the reference's family that it overlaps most."""
    return commonest(family, reference, family.max(initial=0) + 1)[0][family]


def _consensus(families: Integers, first: int) -> Integers:
    """Families have no identity across samples, so a typical sample names them, and all samples vote."""
    counts = [np.count_nonzero(np.bincount(family - BACKGROUND)) for family in families]
    reference = families[np.argsort(counts, kind="stable")[len(counts) // 2]]
    inside = np.flatnonzero((families == BACKGROUND).mean(axis=0) <= 0.5)
    # An event that the typical sample leaves out joins the family that it has in the first one that does not.
    left_out = inside[reference[inside] == BACKGROUND]
    for family in families:
        missing, left_out = left_out[family[left_out] != BACKGROUND], left_out[family[left_out] == BACKGROUND]
        if len(missing):
            named, reference = _renamed(family, reference)[missing], reference.copy()
            reference[missing] = np.where(named == BACKGROUND, reference.max() + 1 + family[missing], named)
    inside = inside[inside >= first]
    votes = np.array([_renamed(family, reference)[inside] for family in families])
    names = commonest(np.broadcast_to(np.arange(len(inside)), votes.shape), votes, len(inside))[0][:-1]
    label = np.full(len(reference), BACKGROUND)
    label[inside] = pd.factorize(names)[0]
    return label


def _describe(posterior: Posterior, families: Integers, label: Integers) -> tuple[pd.DataFrame, Floats]:
    """The clusters' table, from the family with most of each one's events in each sample; and memberships."""
    count, model = label.max(initial=BACKGROUND) + 1, posterior.model
    members, belongs = np.bincount(label[label != BACKGROUND], minlength=count), np.zeros(len(label))
    times, sizes, *places = np.full((2 + 2 * model.spatial, len(families), count), np.nan)
    nodes, held = np.full((len(families), count), BACKGROUND), np.zeros(count)
    caused, related = np.zeros((2, count))
    for i, (sample, family) in enumerate(zip(posterior.samples, families, strict=True)):
        roots, overlap = commonest(label, family, count)
        belongs += (family == roots[label]) & (family != BACKGROUND)
        held += overlap[:-1] > members / 2
        related += overlap[:-1] >= np.minimum(members, 2)
        is_caused = (family != BACKGROUND) & (family < sample.offsets[len(model.hidden)])
        caused += np.bincount(label[is_caused & (label != BACKGROUND)], minlength=count) > 0
        found = np.flatnonzero(roots != BACKGROUND)
        times[i, found] = posterior.start + sample.times[roots[found]]
        for axis, own in zip(places, () if sample.places is None else sample.places, strict=True):
            axis[i, found] = own[roots[found]]
        nodes[i, found] = np.searchsorted(sample.offsets, roots[found], side="right") - 1
        # A family that spans clusters gives each its own events, and its others to the one that has most.
        owner = np.where((label == BACKGROUND) | (family == BACKGROUND), _renamed(family, label), label)
        owner[: len(label) - len(posterior.events)] = BACKGROUND
        sizes[i, found] = np.bincount(owner[owner != BACKGROUND], minlength=count)[found]
    node = commonest(np.broadcast_to(np.arange(count), nodes.shape), nodes, count)[0][:-1]
    columns = [
        np.arange(count),
        np.array(model.nodes, dtype=object)[node],
        *_quantiles(times, [0.5, 0.05, 0.95]),
        members,
        np.nansum(sizes, axis=0) / np.isfinite(sizes).sum(axis=0),
        *_quantiles(sizes, [0.05, 0.95]).astype(int),
        held / len(families),
        np.where(node < len(model.hidden), "hidden", "observed"),
        np.where(node < len(model.hidden), caused, related) / len(families),
    ]
    centres = {name: _quantiles(axis, [0.5])[0] for name, axis in zip("xy", places, strict=False)}
    return pd.DataFrame(dict(zip(COLUMNS.split(), columns, strict=True)) | centres), belongs / len(families)


def _quantiles(values: Floats, shares: list[float]) -> Floats:
    """Of each column, without its NaNs. `np.nanquantile` would loop over the columns in Python."""
    rows = np.ceil(np.outer(shares, np.isfinite(values).sum(axis=0))).astype(int) - 1
    return np.take_along_axis(np.sort(values, axis=0), rows, axis=0)


def decluster(posterior: Posterior, seed: int = 0) -> Clusters:
    """Assign the observed events to their causes, from the MCMC samples of `sample_posterior`."""
    if not posterior.acceptance:
        raise InputError("Variational samples can leave events with no cause. Decluster with method='mcmc'.")
    model, events = posterior.model, posterior.events
    graph, encoded = graph_of(model, events.region), encode(model, events)
    triggers, order = draw_triggers(model, events, encoded, new_rng(seed, "triggers")), row_order(encoded)

    def draw(i: int) -> tuple[Integers, Integers]:
        return draw_families(graph, posterior.samples[i], order, triggers, i, new_rng(seed, "families", i))

    families, causes = map(
        np.array, zip(*thread_map(draw, range(len(posterior)), "Declustering"), strict=True)
    )
    label, background = _consensus(families, encoded.lead_in), (families == BACKGROUND).mean(axis=0)
    clusters, belongs = _describe(posterior, families, label)
    columns = {
        "background_probability": background,
        "cluster": label,
        "cluster_probability": np.where(label == BACKGROUND, background, belongs),
        "triggered_probability": (causes == TRIGGERED).mean(axis=0),
        "hidden_probability": (causes == HIDDEN).mean(axis=0),
    }
    own = {name: values[encoded.lead_in :] for name, values in columns.items()}
    own |= dict(zip("xy", places_of(model, events).T, strict=False))
    table = pd.DataFrame({"time": events.times, "type": events.types, **own})
    if events.timed:
        return Clusters(table, clusters)
    return Clusters(table.drop(columns="time"), clusters.drop(columns=["time", "time_low", "time_high"]))
