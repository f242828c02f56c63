"""A population in the model: its samplers against exact answers, and against the model itself."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from nsplightning import (
    DNSP,
    Cycle,
    Edge,
    EventSequence,
    EventStream,
    GammaRate,
    InputError,
    PointPattern,
    Population,
    Region,
    Splits,
    decluster,
    log_evidence,
    log_likelihood,
    sample_posterior,
)
from nsplightning.events.raster import Raster
from nsplightning.events.weighted_region import WeightedRegion
from nsplightning.inference.encoding import encode
from nsplightning.inference.hidden.graph import graph_of
from nsplightning.inference.hidden.state import Sample
from nsplightning.model.plane import domain_of
from nsplightning.training.likelihood import JointLikelihood
from nsplightning.training.process import LearnableDNSP
from nsplightning.training.start import bounds_for
from tests.cases import assert_close
from tests.space.test_hidden import IN_TIME_TOO, NOTCHED, RUNS, TWO_LAYERS, assert_sweeps_preserve

SQUARE = Region.box(0, 1, 0, 1)
PEOPLE = Raster([[0.2, 1.0, 0.5], [4.0, 0.0, 2.0], [1.0, 9.0, 0.3], [0.6, 1.5, 3.0]], SQUARE.bounds)
HEIGHT = Raster(100 + np.arange(12.0).reshape(4, 3) % 5, SQUARE.bounds)
BOTH_WAYS = pytest.mark.parametrize("acts_on", ["children", "causes"])


def populated(model, acts_on, region=NOTCHED):
    return model.replace(
        region=region, population=Population(PEOPLE, {"height": HEIGHT}, {"height": 0.2}, acts_on)
    )


def exact_answers(rate, size, spread, background, acts_on, places):
    """For three points under a Thomas process: a sum over their five partitions, with integrals on a grid."""
    from scipy.special import ndtr

    axis = (np.arange(1200) + 0.5) / 600 - 0.5
    values = np.maximum(PEOPLE.values / PEOPLE.values.mean(), 1e-6)
    here = values[np.ix_(*(np.clip((axis * cells).astype(int), 0, cells - 1) for cells in values.shape))]
    at_points = values[tuple((places * values.shape).astype(int).T)]
    across, along = (np.diff(ndtr((edges - axis[:, None]) / spread)) for edges in PEOPLE.edges)
    silent = np.exp(-size * across @ (values if acts_on == "children" else values**0) @ along.T)
    causes = rate / 600**2 * (here if acts_on == "causes" else here**0)
    bells = [np.outer(*np.exp(-((axis - xy[:, None]) ** 2) / (2 * spread**2))) for xy in places]
    factors = size / (2 * np.pi * spread**2) * (at_points if acts_on == "children" else np.ones(3))

    def family(*members):
        return (causes * silent * np.prod([factors[i] * bells[i] for i in members], axis=0)).sum()

    alone = [family(i) + background * at_points[i] for i in range(3)]
    pairs = [family((i + 1) % 3, (i + 2) % 3) for i in range(3)]
    total = np.prod(alone) + np.dot(alone, pairs) + family(0, 1, 2)
    routine = [background * at_points[i] * (np.prod(alone) / alone[i] + pairs[i]) / total for i in range(3)]
    return np.log(total) - background - (causes * (1 - silent)).sum(), routine


@BOTH_WAYS
def test_the_samplers_match_an_exact_case(acts_on):
    places = np.array([(0.47, 0.3), (0.55, 0.4), (0.7, 0.28)])
    evidence, routine = exact_answers(2.0, 1.5, 0.09, 1.0, acts_on, places)
    population = Population(PEOPLE, acts_on=acts_on)
    model = DNSP(
        "a",
        {"top": 2.0},
        [Edge("top", "a", 1.5, spread=0.09)],
        {"a": 1.0},
        region=SQUARE,
        population=population,
    )
    pattern = PointPattern(places, SQUARE)
    assert_close(np.exp([log_evidence(model, pattern, 2000, seed) - evidence for seed in range(RUNS)]), 1.0)
    runs = [decluster(sample_posterior(model, pattern, 300, seed), seed).events for seed in range(RUNS)]
    assert_close([events["background_probability"] for events in runs], routine)


@pytest.mark.parametrize(
    "model",
    [populated(TWO_LAYERS, "children"), populated(TWO_LAYERS, "causes"), populated(IN_TIME_TOO, "causes")],
    ids=["children", "causes", "space-time"],
)
def test_sweeps_preserve_the_joint_distribution(model):
    assert_sweeps_preserve(model)


@BOTH_WAYS
def test_training_has_the_joint_density_and_its_slope_along_an_effect(acts_on):
    edges = [Edge("top", "a", 6.0, spread=0.05)]
    model = populated(DNSP("a", {"top": GammaRate(3.0, 0.3)}, edges, {"a": 30.0}), acts_on)
    pattern, hidden = model.simulate_with_hidden(seed=2)
    process = LearnableDNSP(model, bounds_for(Splits([pattern], [], [], ("a",)), learn_k=True))
    sample = Sample.of(graph_of(model), [hidden["top"]], encode(model, pattern))
    value = JointLikelihood(process, [pattern])([0], [sample._replace(domain=domain_of(model, NOTCHED))])[0]
    assert value.item() == pytest.approx(model.log_joint(pattern, hidden), abs=1e-2)
    value.backward()
    plain = []
    for step in (-1e-4, 1e-4):
        with torch.no_grad():
            process.effects[0] = step
        plain.append(process.model().log_joint(pattern, hidden))
    assert process.effects.grad.item() == pytest.approx(np.diff(plain)[0] / 2e-4, rel=1e-3)


def with_parts(acts_on):
    excitation = Edge("a", "a", 0.3, 1.0, 0.4, spread=0.05)
    parts = {"edges": [*IN_TIME_TOO.edges, excitation], "terms": [Cycle("b", 2.0, [0.0, 3.0])]}
    return populated(IN_TIME_TOO.replace(**parts), acts_on)


def test_the_predictable_rates_are_those_of_the_plain_formula():
    full = with_parts("children")
    model = full.replace(top_rate={}, edges=full.excitation, productivity=None)
    events = model.simulate(40.0, seed=1)
    assert log_evidence(model, events) == pytest.approx(model.log_joint(events, {}), abs=1e-4 * len(events))


@BOTH_WAYS
def test_the_filter_is_calibrated(acts_on):
    """Under a model's own data, another model's likelihood ratio has a mean of 1."""
    model = with_parts(acts_on)
    other = model.replace(population=replace(model.population, effects={"height": 0.23}))

    def ratio(seed):
        events = model.simulate(1.5, seed=seed)
        return np.exp(log_evidence(other, events, 100, seed) - log_evidence(model, events, 100, seed))

    assert_close([ratio(seed) for seed in range(300)], 1.0)


@BOTH_WAYS
def test_no_score_sees_a_later_place(acts_on):
    model = with_parts(acts_on)
    events = model.simulate(10.0, seed=1)
    places, half = events.locations.copy(), len(events) // 2
    places[half:] = NOTCHED.draw(np.random.default_rng(0), len(events) - half)
    moved = EventSequence(events.times, events.types, 10.0, locations=places, region=NOTCHED)
    ours, theirs = (log_likelihood(model, one, 32).per_event for one in (events, moved))
    assert ours[:half].tolist() == theirs[:half].tolist()
    assert ours[half] != theirs[half]


@BOTH_WAYS
def test_a_forecast_from_nothing_lies_where_simulations_do(acts_on):
    model, town = with_parts(acts_on), Region.box(0.25, 0.5, 0, 1 / 3)
    simulated = [town.contains(model.simulate(3.0, seed=seed).locations).sum() for seed in range(1500)]
    nothing = EventSequence([], [], 1e-6, locations=np.empty((0, 2)), region=NOTCHED)
    cells = EventStream.from_events(model, nothing).forecast(3.0, 20_000).expected_counts(cell=1 / 12)
    in_town = town.contains(np.column_stack([cells.x0 + cells.x1, cells.y0 + cells.y1]) / 2)
    assert_close(simulated, cells.expected[in_town].sum(), slack=0.03)


def test_a_weighted_region_draws_places_by_the_masses_that_it_states():
    region, centre = WeightedRegion(NOTCHED, PEOPLE), np.array([0.5, 0.4])
    places = region.draw(np.random.default_rng(0), 100_000)
    bells = np.exp(-((places - centre) ** 2).sum(axis=1) / 0.02) / (0.02 * np.pi)
    assert NOTCHED.contains(places).all()
    assert_close(region.area * bells.reshape(50, -1).mean(axis=1), region.gaussian_mass(centre, 0.1)[0])
    one_by_one = [region.gaussian_mass(place, 0.1)[0] for place in places[:20]]
    assert region.gaussian_mass(places, 0.1)[:20] == pytest.approx(one_by_one, rel=3e-4)
    assert region.by_cell.sum() == pytest.approx(region.area)


def test_a_population_is_saved_with_its_model(tmp_path):
    model = populated(TWO_LAYERS, "causes")
    model.save(tmp_path / "model.json")
    loaded = DNSP.load(tmp_path / "model.json")
    assert loaded.density_of("causes") == model.density_of("causes")
    by_hand = model.to_dict() | {"population": {"offset": {"bounds": [0, 1, 0, 1], "values": [[1], [3]]}}}
    assert DNSP.from_dict(by_hand).population.offset.at([(0.2, 0.5), (7, 7)]).tolist() == [1, 3]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Population(), "offset or covariates"),
        (lambda: Population(PEOPLE, {"height": HEIGHT}), "lacks the key 'height'"),
        (lambda: Population(PEOPLE, {"a": Raster([[1]], SQUARE.bounds)}, {"a": 1}), "different grids"),
        (lambda: Population(Raster([[1, np.nan]], SQUARE.bounds)), "missing cells"),
        (lambda: Population(Raster([[1, -1]], SQUARE.bounds)), "negative"),
        (lambda: replace(Population(PEOPLE), acts_on="parents"), "children"),
        (lambda: TWO_LAYERS.replace(population=Population(PEOPLE)), "Give the model a region"),
        (lambda: Population.from_spec({"offset": {"bounds": [0, 1, 0, 1], "values": "abcd"}}), "damaged"),
    ],
)
def test_a_wrong_population_is_named(build, message):
    with pytest.raises(InputError, match=message):
        build()
