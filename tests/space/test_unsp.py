"""UNSP near a region's outline, and with edges that training moves apart."""

from dataclasses import replace

import numpy as np
import pytest

from nsplightning import DNSP, UNSP, Edge, PointPattern, Region, sample_posterior
from nsplightning.inference.hidden.graph import graph_of

SQUARE = Region.box(0, 1, 0, 1)
EDGE = Edge("top", "a", 12.0, spread=0.03)
THOMAS = DNSP("a", {"top": 20.0}, [EDGE])


def test_with_no_points_hidden_events_lie_outside_as_they_exactly_should():
    """They are then Poisson at μ · exp(−expected children). The base rate adds its own, untrained 2%."""
    unsp, rim = UNSP(THOMAS), SQUARE.padded(0.08)
    empty = PointPattern(np.empty((0, 2)), SQUARE)
    drawn = sample_posterior(THOMAS, empty, 2000, method="unsp", variational=unsp)
    for region in (SQUARE, rim):
        x0, x1, _, _ = region.bounds
        knots = x0 + (x1 - x0) * (np.arange(300) + 0.5) / 300
        places = np.stack(np.meshgrid(knots, knots), axis=-1).reshape(-1, 2)
        childless = 20 * np.exp(-EDGE.p * SQUARE.gaussian_mass(places, EDGE.spread)).mean()
        exact = (childless + unsp.log_base.exp().item()) * region.area
        assert drawn.counts("top", region=region).mean() == pytest.approx(
            exact, abs=4.5 * (exact / 2000) ** 0.5
        )


def test_parallel_edges_that_start_with_one_spread_may_part():
    start = THOMAS.replace(edges=[EDGE, replace(EDGE, p=3.0)])
    later = THOMAS.replace(edges=[EDGE, replace(EDGE, p=3.0, spread=0.05)])
    unsp = UNSP(start)
    assert len(graph_of(start).links) == 1
    assert len(unsp.upward(later).links) == len(graph_of(later).links) == 2
    pattern = later.simulate(region=SQUARE)
    counts = [sample_posterior(later, pattern, 200, variational=v).counts("top").mean() for v in (unsp, None)]
    assert counts[0] == pytest.approx(counts[1], rel=0.1)
