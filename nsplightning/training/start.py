"""Where training starts: a layered graph with kernels at the data's own time scales."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nsplightning.errors import InputError
from nsplightning.events import EventSequence, Splits, mean_gap, volume_of
from nsplightning.events.units import unit_seconds
from nsplightning.model import DNSP, Edge, GammaRate
from nsplightning.model.laws import TopRate
from nsplightning.model.plane import require_match
from nsplightning.training.population import population_of
from nsplightning.training.process import Bounds
from nsplightning.training.settings import ModelOptions

CLUSTER_EVENTS = 4.0  # Training grows small clusters sooner than it splits large ones.
PRODUCTIVITY = 2.0  # Sizes start uneven enough for training to move them either way.
LAYER_RATIO = 6.0  # Each layer starts this much slower than the one below.
# Each further top node starts with larger and slower clusters, which hold fewer of the events.
TOP_SIZE_RATIO, TOP_SCALE_RATIO, TOP_SHARE_RATIO = 4.0, 2.0, 0.4
FIRST_SHAPE = 4.0  # of a Gamma top rate, which then varies by half between sequences
LOOK_BACK_EVENTS = 50  # among which a likeliest parent is sought
SPREAD_RATIO = 3.0  # Each layer starts this much wider than the one below.
# A Student spread starts between Cauchy's and a Gaussian, at this share of the Gaussian's scale.
FIRST_DEGREES, STUDENT_CORE = 2.0, 0.75
NARROWEST, WIDEST = 1e-5, 0.25  # spreads, in widths of the region
# Among so few types, that share of a type's own clusters starts as other types.
SPILL, MOST_SPILLING = 0.1, 8


class Clustering(NamedTuple):
    """A first guess at the clusters."""

    size: float
    scale: float  # 0 without time
    share: float  # of all events
    spread: float = 0.0

    @classmethod
    def usual(cls, splits: Splits, share: float) -> "Clustering":
        gaps = np.concatenate([np.diff(sequence.times) for sequence in splits.train])
        scale, spread = max(float(np.median(gaps[gaps > 0])), 2 * splits.resolution), 0.0
        if splits.spatial:
            delay, distance = _nearest_earlier(splits.train)
            scale, spread = max(2 * delay, scale), max(distance, bounds_for(splits, learn_k=True).spreads[0])
        return cls(CLUSTER_EVENTS, scale, share, spread)


def _nearest_earlier(sequences: Sequence[EventSequence]) -> tuple[float, float]:
    """The usual delay and distance to an event's likeliest parent, among the closer half of those pairs.

    That parent leaves the least space-time volume between them, as for Zaliapin and Ben-Zion (2013).
    """
    nearest = [np.empty((0, 3))]
    for log in (log for log in sequences if len(log) > 1 and log.locations is not None):
        earlier = np.maximum(np.arange(1, len(log))[:, None] - np.arange(1, LOOK_BACK_EVENTS + 1), 0)
        delays = log.times[1:, None] - log.times[earlier]
        distances = np.linalg.norm(log.locations[1:, None] - log.locations[earlier], axis=2)  # type: ignore[index]
        volumes = np.where(delays * distances > 0, delays * distances**2, np.inf)
        nearest.append(
            np.stack([volumes, delays, distances], 2)[np.arange(len(delays)), volumes.argmin(axis=1)]
        )
    pairs = np.concatenate(nearest)
    delay, distance = np.median(pairs[pairs[:, 0] <= np.median(pairs[:, 0]), 1:], axis=0)
    return float(delay), float(distance)


def bounds_for(splits: Splits, learn_k: bool) -> Bounds:
    count = sum(map(len, splits.train))
    if not splits.timed and count < 2:
        raise InputError("The patterns hold fewer than two points, so there is nothing to learn from.")
    gap = mean_gap(splits.train) if splits.timed else 1.0
    least = max(splits.resolution, 1e-6 * gap)
    most = 100 * max(least, *(sequence.duration for sequence in splits.train))
    fixed = [] if learn_k else ["k"]
    if not splits.spatial:
        return Bounds(gap, float(least), float(most), fixed)
    width = max(window.region.width for window in splits.train if window.region)
    spreads = min(max(splits.space_resolution / 2, NARROWEST * width), WIDEST * width / 2), WIDEST * width
    return Bounds(
        volume_of(splits.train) / count,
        float(least),
        float(most),
        fixed,
        spreads=list(map(float, spreads)),
        share=splits.shares[0],
    )


def given_start(model: DNSP, splits: Splits, options: ModelOptions) -> DNSP:
    """A user's own start, which takes on the data's unit of time, region and any population."""
    options.require_fit(splits)
    ours, theirs = unit_seconds(model.time_unit), unit_seconds(splits.time_unit)
    if model.timed and ours and theirs and ours != theirs:
        model = model.in_unit(theirs / ours, splits.time_unit)
    for window in splits.train:
        require_match(model, window)
    if options.whole_plane != "auto":
        model = model.replace(whole_plane=options.whole_plane)
    model = model.given(splits.conditions) if any(splits.conditions) else model
    if not model.spatial:
        return model
    population = population_of(splits) or model.population
    if population and model.population:
        population = replace(population, acts_on=model.population.acts_on)
    return model.replace(region=splits.train[0].region, population=population, timed=splits.timed)


def layered_start(splits: Splits, options: ModelOptions, layers: int, clustering: Clustering) -> DNSP:
    """Top nodes feed a chain of hidden nodes for each type, which ends in that type."""
    counts = Counter(kind for sequence in splits.train for kind in sequence.types)
    total = counts.total() + len(splits.types) / 2
    shares = {kind: (counts[kind] + 0.5) / total for kind in splits.types}
    rate = total / volume_of(splits.train)
    scale, k = clustering.scale, (0.7 if options.learn_k else 1.0) * splits.timed
    spreads = [clustering.spread * SPREAD_RATIO**layer for layer in range(layers)]

    tops = [
        unused_name(splits, "top" if options.top_count == 1 else f"top{i + 1}")
        for i in range(options.top_count)
    ]
    sizes = [clustering.size * TOP_SIZE_RATIO**i for i in range(options.top_count)]
    edges = []
    for kind, share in shares.items():
        path = [kind, *(unused_name(splits, f"h{layer}:{kind}") for layer in range(1, layers))]
        for i, top in enumerate(tops):
            slower = LAYER_RATIO ** (layers - 1) * TOP_SCALE_RATIO**i
            edges.append(Edge(top, path[-1], sizes[i] * share, k, scale * slower, spread=spreads[-1]))
        for layer in range(len(path) - 1):
            edges.append(
                Edge(path[layer + 1], path[layer], 1.0, k, scale * LAYER_RATIO**layer, spread=spreads[layer])
            )
    background = {kind: (1 - clustering.share) * rate * share for kind, share in shares.items()}
    parts = TOP_SHARE_RATIO ** np.arange(options.top_count)
    rates = rate * clustering.share * parts / parts.sum() / sizes
    has_gamma = options.has_gamma(splits)
    laws = [GammaRate(FIRST_SHAPE, FIRST_SHAPE / mean) if has_gamma else mean for mean in rates.tolist()]
    top_rate = dict(zip(tops, laws, strict=True))
    time_unit, region = splits.time_unit if splits.timed else None, splits.train[0].region
    model = DNSP(
        splits.types, top_rate, edges, background if options.background else None, time_unit, region=region
    )
    return with_student(model) if options.spread == "student" else model


def with_student(model: DNSP) -> DNSP:
    """The model with Student spreads, of about the same width, from its hidden nodes to its types."""
    family: dict[str, Any] = {"spread_family": "student", "spread_parameters": {"degrees": FIRST_DEGREES}}
    edges = [
        replace(edge, spread=edge.spread * STUDENT_CORE, **family) if edge.child in model.observed else edge
        for edge in model.hidden_edges
    ]
    return model.replace(edges=[*edges, *model.excitation])


def unused_name(splits: Splits, name: str) -> str:
    return unused_name(splits, f"_{name}") if name in splits.types else name


def per_type_start(splits: Splits, options: ModelOptions, clustering: Clustering) -> DNSP:
    """A top node for each type, whose events begin clusters of mostly that type."""
    single, types = layered_start(splits, replace(options, tops=1), 1, clustering), splits.types
    (top,), edge = single.tops.values(), single.edges[0]
    spills = 1 < len(types) <= MOST_SPILLING
    sizes = {
        True: clustering.size * (1 - SPILL * spills),
        False: clustering.size * SPILL / max(len(types) - 1, 1),
    }
    names = {kind: unused_name(splits, f"top:{kind}") for kind in types}
    edges = [
        replace(
            edge, parent=name, child=child, p=sizes[child == kind], tie="own" if child == kind else "other"
        )
        for kind, name in names.items()
        for child in (types if spills else [kind])
    ]
    return single.replace(
        top_rate=dict.fromkeys(names.values(), TopRate.of(top.mean / len(types), top.shape).value),
        edges=edges,
    )
