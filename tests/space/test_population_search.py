"""What the search makes of towns, gradients and outbreaks, with and without their population."""

from dataclasses import replace

import numpy as np
import pytest

from nsplightning import DNSP, Edge, InputError, PointPattern, Population, Raster, Region, Splits, fit
from nsplightning.events.raster import Landscape
from nsplightning.events.weighted_region import WeightedRegion
from nsplightning.prediction.grid import Grid
from nsplightning.training.density import smooth_density
from nsplightning.training.population import acting_the_other_way, fit_effects, population_of
from nsplightning.training.selection.choice import choose
from nsplightning.training.settings import AUTOMATIC, Learning, ModelOptions, Sampling
from tests.cases import assert_close
from tests.space.test_hidden import NOTCHED
from tests.space.test_population import HEIGHT, PEOPLE, SQUARE, populated

GRID = Raster(np.zeros((50, 50)), SQUARE.bounds)
TOWNS = Raster(
    0.2
    + sum(
        np.exp(-((GRID.centres - (x, y)) ** 2).sum(axis=2) / (2 * s**2)) / s**2 / 20
        for x, y, s in [(0.2, 0.3, 0.03), (0.7, 0.75, 0.08), (0.8, 0.2, 0.05)]
    ),
    SQUARE.bounds,
)
QUIET = DNSP("a", {}, [], {"a": 300.0}, region=SQUARE, population=Population(TOWNS))


def chosen(pattern, trial_steps=60, **landscape):
    splits = Splits(
        [PointPattern(pattern.locations, SQUARE, "a" * len(pattern))],
        [],
        [],
        ("a",),
        landscape=Landscape(**landscape),
    )
    options = ModelOptions(**AUTOMATIC | {"spread": "gaussian"})
    return choose(splits, options, Learning(trial_steps=trial_steps), Sampling(), 0)


def test_towns_are_no_hidden_cause_beside_their_controls_and_are_doubted_without():
    cases, controls = (
        QUIET.simulate(seed=0),
        WeightedRegion(SQUARE, TOWNS).draw(np.random.default_rng(1), 2000),
    )
    start, _, record = chosen(cases, controls=controls)
    assert (start.hidden, start.population.source) == ((), "controls")
    assert "may_be_population" not in record
    start, _, record = chosen(cases)
    assert start.hidden
    assert record["may_be_population"]


def test_two_outbreaks_are_found_among_towns():
    rng = np.random.default_rng(0)
    outbreaks = np.repeat([(0.4, 0.6), (0.75, 0.7)], 14, axis=0) + rng.normal(0, 0.008, (28, 2))
    cases = PointPattern(np.vstack([QUIET.simulate(seed=0).locations, outbreaks]), SQUARE)
    start, _, _ = chosen(cases, offset=TOWNS)
    assert start.background["a"] == pytest.approx(len(cases) - 28, rel=0.1)
    assert start.edges[0].p == pytest.approx(14, rel=0.5)


def test_a_gradient_is_a_trend_and_even_clusters_have_none():
    rng = np.random.default_rng(0)
    start, _, _ = chosen(PointPattern(np.column_stack([rng.random(200) ** 0.5, rng.random(200)]), SQUARE))
    assert (start.hidden, start.population.source) == ((), "trend")
    assert start.population.effects["x"] > 0.5
    thomas = DNSP("a", {"top": 12.0}, [Edge("top", "a", 15.0, spread=0.02)])
    start, _, _ = chosen(thomas.simulate(region=SQUARE))
    assert start.hidden
    assert start.population is None


@pytest.mark.parametrize("acts_on", ["children", "causes"])
def test_the_likelihood_chooses_what_the_population_multiplies(acts_on):
    halves = Raster([[1.0], [9.0]], SQUARE.bounds)
    edges, population = [Edge("top", "a", 8.0, spread=0.01)], Population(halves, acts_on=acts_on)
    true = DNSP("a", {"top": 50.0}, edges, region=SQUARE, population=population)
    assert chosen(true.simulate(seed=0), offset=halves).start.population.acts_on == acts_on


def test_acting_the_other_way_and_back_changes_nothing():
    model = populated(DNSP("a", {"top": 9.0}, [Edge("top", "a", 8.0, spread=0.01)]), "causes")
    other = acting_the_other_way(model)
    assert other.population.acts_on == "children"
    assert other.edges[0].p < 8
    assert other.steady_rates()["a"] == pytest.approx(72)
    assert acting_the_other_way(other).edges[0].p == pytest.approx(8)


def test_a_poisson_regression_recovers_an_effect_in_a_polygon():
    true = populated(DNSP("a", {}, [], {"a": 4000.0}), "children")
    effects = [fit_effects(PEOPLE, {"height": HEIGHT}, [true.simulate(seed=seed)]) for seed in range(30)]
    assert_close([found["height"] for found in effects], 0.2)
    with pytest.raises(InputError, match="'flat' is the same throughout"):
        fit_effects(None, {"flat": GRID}, [true.simulate()])


def test_the_controls_density_is_close_to_the_truth_and_has_a_mass_of_one():
    people, rng = WeightedRegion(NOTCHED, TOWNS), np.random.default_rng(0)
    density, others = smooth_density(people.draw(rng, 3000), NOTCHED, 0.0), people.draw(rng, 20_000)
    assert WeightedRegion(NOTCHED, density).area == pytest.approx(1, abs=0.01)
    uniform_loss = np.log(TOWNS.at(others) / people.area * NOTCHED.area).mean()
    assert np.log(TOWNS.at(others) / people.area / density.at(others)).mean() < uniform_loss / 10


def test_no_held_out_point_shapes_the_population():
    train, other = QUIET.simulate(seed=0), QUIET.simulate(seed=1)
    slope = Raster(GRID.centres[..., 0], SQUARE.bounds)
    landscape = Landscape(covariates={"east": slope}, controls=QUIET.simulate(seed=2).locations)
    splits = Splits([train], [train], [train], ("a",), landscape=landscape)
    first, second = population_of(splits), population_of(replace(splits, val=[other], test=[other]))
    assert first.density(SQUARE) == second.density(SQUARE)


def test_outbreaks_in_time_are_found_beside_a_population():
    edges = [Edge("top", "a", 12.0, 1.0, 0.3, spread=0.01)]
    true = QUIET.replace(
        top_rate={"top": 0.1},
        edges=edges,
        background={"a": 4.0},
        population=Population(TOWNS, acts_on="causes"),
    )
    steady = dict.fromkeys(("cycles", "trend", "level", "excitation"), False)
    model = fit(
        true.simulate(100.0),
        offset=TOWNS,
        steps=10,
        learning=Learning(trial_steps=60),
        **steady,
        magnitudes=False,
        hidden_layers=1,
        spread="gaussian",
    )
    assert model.population.offset.at([(0.2, 0.3)]) > 50 * model.population.offset.at([(0.5, 0.02)])
    assert model.background["a"] == pytest.approx(4, rel=0.3)


def start_for(patterns, landscape=None, **options):
    splits = Splits(patterns, [], [], ("a",), None, landscape=landscape or Landscape())
    return choose(splits, ModelOptions(**options), Learning(), Sampling(), 0).start


@pytest.mark.parametrize("height", [0.005, 0.015])
def test_a_thin_strip_has_a_trend_along_it(height):
    rng = np.random.default_rng(0)
    places = np.column_stack([np.sqrt(rng.random(400)), height * rng.random(400)])
    strip = PointPattern(places, Region.box(0, 1, 0, height), ["a"] * 400)
    density = start_for([strip], hidden_layers=0, background=True, trend="auto").density_of("background")
    low, high = density.at([(0.1, height / 2), (0.9, height / 2)])
    assert high > 4 * low


def test_controls_and_rates_hold_over_patterns_with_different_regions():
    rng, regions = np.random.default_rng(0), [SQUARE, Region.box(3, 4, 0, 1)]
    patterns = [
        PointPattern(region.draw(rng, size), region, ["a"] * size)
        for region, size in zip(regions, (100, 400), strict=True)
    ]
    controls = np.concatenate([regions[0].draw(rng, 500), regions[1].draw(rng, 2000)])
    start = start_for(patterns, Landscape(controls=controls), hidden_layers=0, background=True)
    density = start.density_of("background")
    expected = [start.background["a"] * WeightedRegion(region, density).area for region in regions]
    assert sum(expected) == pytest.approx(500, abs=1)
    assert expected[0] == pytest.approx(100, rel=0.15)


def test_a_background_alone_as_the_start_gives_a_model_of_patterns():
    init = DNSP("a", {}, [], {"a": 300.0}, region=SQUARE)
    assert not fit(QUIET.simulate(seed=0), init=init, steps=0).timed


def test_a_map_beyond_the_populations_grid_has_the_nearest_cells_density():
    model = QUIET.replace(population=Population(Raster([[1.0], [3.0]], (0.4, 0.6, 0.4, 0.6))))
    areas = Grid(SQUARE, 0.01, None).populated_areas(model)
    assert areas.sum() == pytest.approx(1.0)
    assert areas[[0, -1], 0] == pytest.approx([0.5e-4, 1.5e-4])
