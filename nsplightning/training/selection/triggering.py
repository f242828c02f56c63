"""Triggering as candidates: excitation in time, its magnitudes in time or in space, and renewal."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nsplightning.model import DNSP, Edge, Renewal
from nsplightning.numerics.arrays import Floats
from nsplightning.training.selection.concave import Basis
from nsplightning.training.selection.parents import clear_parents
from nsplightning.training.selection.predictable import PredictableSearch, Proposals

SCALE_RATIO, MOST_SCALES = 2.5, 18  # Exponentials so far apart add up to any smooth decay.
DELAYED_K, LONGEST_DELAY_GAPS = 2.5, 10  # a Weibull that peaks, as a reply does, within some gaps
MOST_DELAYED_TYPES = 6  # Kernels that are not exponential cost time for each pair of types.
FEW_PAIR_EVENTS = 100  # With more for each pair of types, a needless pair's ladder of shapes costs little.
RENEWAL_KNOTS, SPLIT_KNOTS = (6, 12, 24, 48), (1, 3, 6)


def exponentials(search: PredictableSearch, longest: float) -> Basis:
    """Delays on a ladder of scales. Each is taken to have had one more, childless parent."""
    shortest = search.scales.shortest
    count = math.ceil(math.log(max(longest / shortest, 10), SCALE_RATIO)) + 1
    scales = np.geomspace(shortest, max(longest, 10 * shortest), min(count, MOST_SCALES))
    edges = [Edge(kind, "", 1.0, 1.0, scale) for kind in search.splits.types for scale in scales]
    return Basis("excitation", edges, 1.0, np.repeat(search.is_parent, len(scales), axis=1))


def propose_excitation(search: PredictableSearch) -> Proposals:
    """Within one log, a delay near its whole length cannot be told from a trend, and forecasts badly."""
    if search.has_level:
        return
    if search.scales.origin is None:
        divisors: Sequence[int] = (100, 10, 1)
    else:
        divisors = (300, 50) if search.fades else (100, 10)
    ladder = (exponentials(search, search.scales.longest_past / divisor) for divisor in divisors)
    yield [*search.chosen, search.problem.best(search.chosen, ladder)]


def propose_quick_excitation(search: PredictableSearch) -> Proposals:
    """Delays that reach only a few of the gaps between their parents. Slower dependence is the level."""
    if not search.has_level:
        return
    windows, basis = search.splits.train, exponentials(search, search.scales.longest_past / 10)
    counts, duration = Counter(kind for w in windows for kind in w.types), sum(w.duration for w in windows)
    edges: Sequence[Any] = basis.shapes
    is_quick = [edge.scale * counts[edge.parent] <= LONGEST_DELAY_GAPS / 2 * duration for edge in edges]
    yield [*search.chosen, replace(basis, allowed=basis.allowed & np.array(is_quick))]


def propose_slow_excitation(search: PredictableSearch) -> Proposals:
    """Delays of any length: in the place of the level, then beside it."""
    if search.has_level and search.options.excitation and not search.options.switch("level"):
        slow = exponentials(search, search.scales.longest_past / 10)
        for routine in (search.without_level(), search.chosen):
            if search.has_level:
                yield [*(basis for basis in routine if basis.part != "excitation"), slow]


def propose_delayed(search: PredictableSearch) -> Proposals:
    """Excitation that rises before it falls."""
    types, data = search.splits.types, search.scales
    longest = min(LONGEST_DELAY_GAPS * float(data.gaps.mean()), data.longest_past / 10)
    scales = longest / SCALE_RATIO ** np.arange(MOST_SCALES // 2)
    scales = scales[scales >= min(data.shortest, longest)]
    if search.options.excitation and len(types) <= MOST_DELAYED_TYPES:
        edges = [Edge(kind, "", 1.0, DELAYED_K, scale) for kind in types for scale in scales]
        yield [*search.chosen, Basis("excitation", edges, 1.0)]


def propose_magnitudes(search: PredictableSearch) -> Proposals:
    """The best plain excitation, whether or not it was taken, with each exponent on each shape."""

    def weighted(edge: Edge) -> list[Edge]:
        exponents = search.exponents if edge.parent in search.laws else []
        return [replace(edge, magnitude_exponent=exponent) for exponent in (0.0, *exponents)]

    if not search.laws:
        return
    tried = [verdict.proposal[-1] for verdict in search.verdicts if verdict.name.endswith("excitation")]
    tried = [basis for basis in tried if basis.allowed is not None]
    if tried:
        plain = next((basis for basis in tried if basis in search.chosen), tried[0])
        basis = varied(search.frame, plain, weighted)
        if search.has_level and not search.splits.spatial:
            # A magnitude ties children to their parent, so those may come at any delay.
            edges: Sequence[Any] = basis.shapes
            parents = [search.splits.types.index(edge.parent) for edge in edges]
            is_weighted = np.array([edge.magnitude_exponent != 0 for edge in edges])
            basis = replace(basis, allowed=basis.allowed | (search.is_parent[:, parents] & is_weighted))
        yield [*(other for other in search.chosen if other is not plain), basis]


def propose_sparse(search: PredictableSearch) -> Proposals:
    """The excitation between only those types that clearly follow each other, where pairs have few events."""
    types, windows = search.splits.types, search.splits.train
    tried = [verdict.proposal[-1] for verdict in search.verdicts if verdict.name.endswith("excitation")]
    if tried and sum(map(len, windows)) < FEW_PAIR_EVENTS * len(types) * (len(types) - 1):
        dense = next((basis for basis in tried if basis in search.chosen), tried[0])
        is_clear, pairs = clear_parents(windows, types), len(types) * (len(types) - 1)
        allowed = is_clear[:, [types.index(edge.parent) for edge in dense.shapes]] & dense.allowed.any(axis=0)
        naming = math.log(math.comb(pairs, int(is_clear.sum()) - len(types)))
        yield [
            *(b for b in search.chosen if b is not dense),
            replace(dense, allowed=allowed, naming_nats=naming),
        ]


def varied(frame: DNSP, basis: Basis, variants: Callable[[Any], Iterable[Edge]]) -> Basis:
    """Excitation in which each shape gives way to its variants, for the types that could use it."""
    assert basis.allowed is not None
    allowed: dict[Edge, np.ndarray] = {}
    for shape, users in zip(basis.shapes, basis.allowed.T, strict=True):
        for edge in variants(shape):
            allowed[edge] = users | allowed.get(edge, False)
    unseen = [frame.mean_children(replace(edge, classes=())) for edge in allowed]
    return Basis("excitation", list(allowed), np.array(unseen), np.array(list(allowed.values())).T)


def _ages(search: PredictableSearch, knots: int) -> Floats:
    """Quantiles of the gaps, closer at both ends."""
    shares, data = (1 - np.cos(np.pi * np.arange(1, knots) / knots)) / 2, search.scales
    return np.unique(np.append(0.0, np.maximum(np.quantile(data.gaps, shares), data.shortest)))


def _renewals(search: PredictableSearch, ages: Floats, rows: Sequence[tuple[str, Floats]]) -> Basis:
    """A shape for each row of rates after a type. Each is taken to have been passed once more, with no event.

    The last age gets half an event too, or the wait after a rare type might never end.
    """
    rows, types = [(kind, row) for kind, row in rows if row.any()], search.splits.types
    assumed = np.array([0.5 / len(types) if row[-1] == row.max() else 0.0 for _, row in rows])
    shapes = [Renewal("", ages.tolist(), {kind: row.tolist()}) for kind, row in rows]
    allowed = search.is_parent[:, [types.index(kind) for kind, _ in rows]]
    return Basis("renewals", shapes, np.array([np.trapezoid(row, ages) for _, row in rows]), allowed, assumed)


def propose_renewal(search: PredictableSearch) -> Proposals:
    """Hats for each pair of types; or one fine shape after each type, with a coarse split among children."""
    chosen, types = search.chosen, search.splits.types

    def hats(knots: int) -> Basis:
        ages = _ages(search, knots)
        return _renewals(search, ages, [(kind, hat) for kind in types for hat in np.eye(len(ages))])

    def split(shared: Renewal, knots: int) -> Basis:
        ages, coarse = np.array(shared.ages), _ages(search, knots)
        parts = [np.interp(ages, coarse, hat) for hat in np.eye(len(coarse))]
        return _renewals(
            search, ages, [(kind, hat * row) for kind, row in shared.rates.items() for hat in parts]
        )

    ladder = [search.problem.best(chosen, map(hats, RENEWAL_KNOTS))]
    if len(types) > 1:
        finest = search.pooled.best(chosen, map(hats, RENEWAL_KNOTS), patience=2)
        if search.pooled.improves([*chosen, finest], chosen):
            shared = search.pooled_fit([*chosen, finest]).renewals
            ladder += [split(term, knots) for term in shared for knots in SPLIT_KNOTS]
    yield [*chosen, search.problem.best(chosen, ladder, patience=2)]
