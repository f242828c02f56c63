"""The Student spread, and how the search chooses it. Its Geweke test is in `test_hidden`."""

import numpy as np
import pytest

from nsplightning import DNSP, Edge, InputError, PointPattern, Region, fit
from nsplightning.inference.mcmc.tops import RevealedTops
from nsplightning.inference.variational.upward import mirror
from nsplightning.training.batches import Batch
from nsplightning.training.chains import Chains
from nsplightning.training.settings import Sampling
from tests.cases import assert_close

SQUARE = Region.box(0, 1, 0, 1)


def student(degrees, p=10.0, spread=0.02, **delays):
    values = {"degrees": degrees}
    return Edge("top", "a", p, spread=spread, spread_family="student", spread_parameters=values, **delays)


def exact_clusters(degrees, seed):
    """About 30 clusters of 12 points, from Student's law itself."""
    rng = np.random.default_rng(seed)
    parents = rng.uniform(-3, 4, (rng.poisson(30 * 49), 2))
    centres = np.repeat(parents, rng.poisson(12, len(parents)), axis=0)
    widths = 0.015 / np.sqrt(rng.chisquare(degrees, (len(centres), 1)) / degrees)
    places = centres + widths * rng.standard_normal(centres.shape)
    return PointPattern(places[SQUARE.contains(places)], SQUARE)


@pytest.mark.parametrize("degrees", [0.75, 1, 2, 5, 30])
def test_the_mixture_has_nearly_the_exact_law(degrees):
    edge, radii = student(degrees, spread=1.0), np.geomspace(0.1, 10, 50)
    beyond = sum(weight * np.exp(-((radii / width) ** 2) / 2) for weight, width in edge.mixture)
    assert beyond == pytest.approx((1 + radii**2 / degrees) ** (-degrees / 2), abs=0.021)


def test_training_keeps_the_widest_gaussian_within_the_regions_width():
    edge = student(0.75)
    most = dict(zip(edge.parameters, edge.limits((0, 1), (0.001, 0.25)), strict=True))["spread"][1]
    assert student(0.75, spread=most).mixture[-1][1] == pytest.approx(0.75)


def test_revealed_top_events_number_the_rate_times_their_exposure():
    model, excess = DNSP("a", {"top": 8.0}, [student(1, p=3.0)], productivity={"top": 2.0}), []
    for seed in range(200):
        batch = Batch(seed, [0], [model.simulate(region=SQUARE, seed=seed)])
        (moved,) = Chains(Sampling(), seed).advance(model, mirror(model), batch, None)
        assert isinstance(moved.tops, RevealedTops)
        excess.append(moved.tops.counts / (8.0 * moved.tops.exposure))
    assert_close(excess, 1.0)


def test_cauchy_clusters_get_long_tails_and_no_background():
    pattern = exact_clusters(1, seed=0)
    gaussian, chosen = (fit(pattern, hidden_layers=1, spread=spread) for spread in ("gaussian", "auto"))
    assert gaussian.background["event"] > 0.2 * len(pattern)
    assert not chosen.background
    (edge,) = chosen.edges
    assert edge.parameters["degrees"] < 2 and edge.spread == pytest.approx(0.015, rel=0.3)


def test_a_true_background_stays_beside_gaussian_clusters():
    true = DNSP("a", {"top": 25.0}, [Edge("top", "a", 12, spread=0.015)], {"a": 70.0})
    model = fit(true.simulate(region=SQUARE), hidden_layers=1, steps=50)
    assert model.edges[0].spread_family == "gaussian" and model.background["a"] == pytest.approx(70, rel=0.35)


def test_gaussian_clusters_keep_their_spread_unless_a_student_is_forced():
    pattern = exact_clusters(1e6, seed=0)
    assert [edge.spread_family for edge in fit(pattern).edges] == ["gaussian"]
    (edge,) = fit(pattern, hidden_layers=1, spread="student").edges
    assert edge.parameters["degrees"] > 8


@pytest.mark.parametrize(("degrees", "family"), [(1, "student"), (30, "gaussian")])
def test_the_search_chooses_the_spread_in_space_and_time(degrees, family):
    true = DNSP("a", {"top": 1.0}, [student(degrees, spread=0.01, k=2, scale=0.3)], {"a": 2.0})
    off = dict.fromkeys(("cycles", "trend", "level", "excitation", "magnitudes"), False) | {"trend": "auto"}
    model = fit(
        true.simulate(40.0, region=SQUARE), hidden_layers=1, steps=0, learning={"trial_steps": 60}, **off
    )
    assert [edge.spread_family for edge in model.hidden_edges] == [family]


def test_a_spread_that_has_no_meaning_is_refused():
    with pytest.raises(InputError, match="student"):
        fit(exact_clusters(1, seed=0), spread="cauchy")
    with pytest.raises(InputError, match="for events with places"):
        fit(DNSP("a", {}, [], {"a": 1.0}).simulate(50.0), spread="student")
