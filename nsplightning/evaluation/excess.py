"""Events beside those that a population alone would give: as a smooth map, and round each cluster."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from nsplightning.evaluation.explanation import MOST_CLUSTERS, Explanation, incidents, is_likely
from nsplightning.events.weighted_region import WeightedRegion
from nsplightning.model import DNSP
from nsplightning.numerics.arrays import Floats, Integers
from nsplightning.prediction.grid import Grid

PRIOR_EVENTS = 2.0  # both observed and expected under each kernel, so that a lone event is no hot spot
BANDWIDTH_SHARES = (1 / 80, 1 / 30)  # of the region's width: the least, and the most, which is the usual
HELD_SHARE = 0.9  # of a cluster's likely events, by its circle


class Excess(NamedTuple):
    """One sequence's events against as many that follow the population.

    Attributes:
        expected: By cell, those events.
        ratio: By cell, the observed over the expected under a Gaussian kernel of `bandwidth`.
        circles: For each of the largest clusters: its `x`, `y` and `radius`, and the events `observed` and
            `expected` in that circle. With times, those are from the cluster's first event to its last.
    """

    expected: Floats
    ratio: Floats
    bandwidth: float
    circles: pd.DataFrame


def excess_of(model: DNSP, explanation: Explanation, grid: Grid, resolution: float = 0.0) -> Excess:
    """No circle's radius is below the `resolution` to which places were rounded."""
    events = explanation.sequence
    assert events.region is not None and events.locations is not None
    areas, circles = grid.populated_areas(model), _circles(model, explanation, resolution)
    expected, (least, most) = (
        len(events) * areas / areas.sum(),
        np.multiply(BANDWIDTH_SHARES, events.region.width),
    )
    bandwidth = float(np.clip(circles["radius"].median() / 2, least, most)) if len(circles) else float(most)
    ratio = _smoothed(grid.tally(events.locations), grid, bandwidth) / _smoothed(expected, grid, bandwidth)
    return Excess(expected, ratio, bandwidth, circles)


def _smoothed(counts: Floats | Integers, grid: Grid, bandwidth: float) -> Floats:
    """By cell, the events under a kernel of height 1, and the prior's."""
    from scipy.ndimage import gaussian_filter

    centres = grid.centres.reshape(*grid.areas.shape, 2)
    sides = [np.median(np.linalg.norm(np.diff(centres, axis=axis), axis=2)) for axis in (0, 1)]
    cells = np.nan_to_num(bandwidth / np.array(sides), nan=1.0)  # A thin region may be one cell wide.
    return 2 * math.pi * cells.prod() * gaussian_filter(counts * 1.0, cells, mode="constant") + PRIOR_EVENTS


def _circles(model: DNSP, explanation: Explanation, least_radius: float) -> pd.DataFrame:
    sequence, events, rows = explanation.sequence, explanation.events, []
    assert sequence.region is not None
    density, likely = model.density_of("background"), is_likely(events)
    whole = WeightedRegion(sequence.region, density)
    for cluster in incidents(explanation.clusters).head(MOST_CLUSTERS).to_dict("records"):
        centre, members = (cluster["x"], cluster["y"]), likely & (events["cluster"] == cluster["cluster"])
        distances = np.hypot(events["x"] - centre[0], events["y"] - centre[1])
        radius = max(float(np.quantile(distances[members], HELD_SHARE)), least_radius)
        inside, share = distances <= radius, _mass_in_circle(whole, centre, radius) / whole.area
        if sequence.timed:
            first, last = events["time"][members].agg(["min", "max"])
            inside &= events["time"].between(first, last)
            share *= (last - first) / sequence.duration
        rows.append((cluster["cluster"], *centre, radius, int(inside.sum()), share * len(sequence)))
    return pd.DataFrame(rows, columns=["cluster", "x", "y", "radius", "observed", "expected"])


def _mass_in_circle(
    whole: WeightedRegion, centre: tuple[float, float], radius: float, points: int = 4000
) -> float:
    """By points on a sunflower's spiral, each of which stands for an equal area."""
    number = np.arange(points) + 0.5
    spiral = radius * np.sqrt(number / points) * np.exp(1j * number * math.pi * (3 - math.sqrt(5)))
    places = np.column_stack([spiral.real, spiral.imag]) + centre
    return math.pi * radius**2 * float((whole.density.at(places) * whole.region.contains(places)).mean())
