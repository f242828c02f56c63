"""A few tight clusters among many independent points, which the pair correlation hardly shows."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nsplightning.events import EventSequence, Splits
from nsplightning.model import DNSP
from nsplightning.model.plane import weighted
from nsplightning.numerics.arrays import Floats
from nsplightning.training.process import Bounds
from nsplightning.training.selection.patterns import PRODUCTIVITY, with_gamma_decided
from nsplightning.training.settings import ModelOptions
from nsplightning.training.start import Clustering, layered_start

NEIGHBOURS = 0.01, 40.0  # the fewest and the most points that a circle holds at the mean density
EXCESS_NATS = 3.0  # over the most surprising circle that chance gives. A trial then has the last word.
MOST_SHARE = 0.4  # of the points. Where more lie in clusters, the pair correlation shows those well.
SPREADS_IN_A_RADIUS = 2.2  # of the circle in which a Gaussian cluster is most surprising


def _scan(model: DNSP, pattern: EventSequence, radii: Floats) -> list[tuple[float, float]]:
    """The excess and radius of each circle round a point that holds far too many, as in Kulldorff's scan."""
    from scipy.spatial import KDTree
    from scipy.special import xlogy

    assert pattern.region and pattern.locations is not None
    places, region, peaks = pattern.locations, weighted(model, "background", pattern.region), []
    tree = KDTree(places)
    for radius in radii:
        others = tree.query_ball_point(places, radius, return_length=True) - 1
        # A circle is taken to be a Gaussian of the same variance.
        expected = len(places) * math.pi * radius**2 * region.gaussian_mass(places, radius / 2) / region.area
        expected = np.maximum(expected, 1e-9)  # An interpolated mass may dip below 0 beside a town's edge.
        surprise = (xlogy(others, others / expected) - (others - expected)) * (others > expected)
        clear = np.flatnonzero(surprise > math.log(len(places)) + EXCESS_NATS)
        peaks += [(surprise[i], i, radius, others[i] + 1 - expected[i]) for i in clear]
    taken, found = np.zeros(len(places), bool), []
    for _, centre, radius, excess in sorted(peaks, reverse=True):
        if not taken[inside := tree.query_ball_point(places[centre], radius)].any():
            taken[inside] = True
            found.append((excess, radius))
    return found


def _outbreaks(model: DNSP, patterns: Sequence[EventSequence], bounds: Bounds) -> Clustering | None:
    least, most = np.sqrt(np.multiply(NEIGHBOURS, bounds.mean_gap / math.pi))
    least = max(least, SPREADS_IN_A_RADIUS * bounds.spreads[0])
    radii = least * math.sqrt(2) ** np.arange(max(2 * math.log2(most / least), 1))
    found = [circle for pattern in patterns if len(pattern) > 1 for circle in _scan(model, pattern, radii)]
    if not found:
        return None
    size, radius = np.median(found, axis=0).tolist()
    share = sum(excess for excess, _ in found) / sum(map(len, patterns))
    return Clustering(size, 0.0, share, radius / SPREADS_IN_A_RADIUS)


def outbreak_start(plain: DNSP, splits: Splits, options: ModelOptions, bounds: Bounds) -> DNSP | None:
    """Clusters like those that stand out from a model with no hidden node, if they hold few of the points."""
    clustering = _outbreaks(plain, splits.train, bounds)
    if clustering is None or clustering.share > MOST_SHARE:
        return None
    model = layered_start(splits, with_gamma_decided(splits, options), 1, clustering)
    return model.replace(
        productivity=dict.fromkeys(model.tops, PRODUCTIVITY) if options.productivity else None,
        population=plain.population and replace(plain.population, acts_on="causes"),
    )
