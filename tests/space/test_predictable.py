"""The predictable state in space, its simulation, and the parents that it draws."""

import numpy as np
import pytest
from scipy import stats

from nsplightning import DNSP, Crowding, Edge, InputError
from nsplightning.inference.declustering.triggers import draw_triggers
from nsplightning.inference.encoding import encode
from nsplightning.inference.predictable.in_space import SpacePredictable
from nsplightning.model.branching import Branching
from nsplightning.numerics.random import new_rng
from tests.space.excited import MODEL, REGION, crowded

BY_GENERATION = MODEL.replace(edges=[e for e in MODEL.edges if not e.classes], terms=MODEL.terms[:-1])


def rates_at(state, places, kind):
    """For each unit of area, just after any event at the present time."""
    at = state.field.targets(np.full(len(places), np.nextafter(state.now, np.inf)), places)
    return state.field.rates(at, np.full(len(places), kind))


def grid(step):
    """Midpoints and the area of each in the region."""
    edges = np.arange(0, 4 + step / 2, step)
    middles = np.stack(np.meshgrid(*[edges[1:] - step / 2] * 2, indexing="ij"), axis=-1)
    areas = REGION.coverage(edges, edges) * step**2
    return middles[areas > 0], areas[areas > 0]


def test_a_saved_state_in_batches_gives_the_encoding():
    events = crowded(300).window(20.05, 50)
    encoded, state, found = encode(MODEL, events), SpacePredictable.before(MODEL, events), []
    for rows in np.split(np.arange(len(events)), [1, 1, 40, 41]):
        state.copy().take(np.array([50.0]), np.array([0]), None, np.ones((1, 2)))
        found.append(
            state.take(
                events.times[rows], encoded.kinds[rows], events.magnitudes[rows], events.locations[rows]
            )
        )
        state = SpacePredictable.from_arrays(MODEL, REGION, state.to_arrays()) if len(rows) > 1 else state
    rates, integrals, ground_rates = map(np.concatenate, zip(*found, strict=True))
    np.testing.assert_allclose(rates, encoded.rates, rtol=1e-5)
    np.testing.assert_allclose(ground_rates, encoded.ground_rates)
    np.testing.assert_allclose([*integrals, state.wait(50.0)], encoded.integrals, atol=1e-9)


def test_the_intensity_integrates_to_its_marginal_and_its_compensator():
    state = SpacePredictable.after(MODEL, crowded(200), 150)
    state.wait(state.now + 0.01)
    (places, areas), rates = grid(0.04), [state.rate_now(kind) for kind in (0, 1)]
    assert [rates_at(state, places, kind) @ areas for kind in (0, 1)] == pytest.approx(rates, rel=2e-3)
    assert state.wait(state.now + 1e-5) == pytest.approx(1e-5 * sum(rates), rel=1e-3)


@pytest.mark.parametrize("model", [MODEL, BY_GENERATION], ids=["in time order", "by generation"])
def test_simulated_events_follow_the_intensity(model):
    """Rescaled gaps are exponential. And Σ h/λ over events has the mean ∫ h, for any predictable h."""
    events = model.simulate(end=250.0, seed=1)
    encoded, background = encode(model, events), np.array(list(model.background.values()))
    gaps = encoded.integrals[:-1] + background.sum() * REGION.area * np.diff(events.times, prepend=0.0)
    assert len(events) > 500 and stats.kstest(gaps, "expon").pvalue > 0.001
    for part in [*model.edges, *model.running_maps]:
        is_edge = isinstance(part, Edge)
        alone = encode(model.replace(edges=[part] * is_edge, terms=[part] * (not is_edge)), events)
        ratios = alone.rates / (background[encoded.kinds] + encoded.rates)
        assert abs(ratios.sum() - alone.integrals.sum()) < 4 * np.sqrt(ratios @ ratios), part


def test_a_map_draws_places_by_its_relief():
    chart, (places, areas) = MODEL.maps[0], grid(0.04)
    drawn, masses = chart.draw_places(np.random.default_rng(0), REGION, 20_000), chart.density(places) * areas
    assert masses.sum() == pytest.approx(chart.area_in(REGION), rel=1e-3)
    assert (np.abs(drawn.mean(axis=0) - masses @ places / masses.sum()) < 4 * stats.sem(drawn)).all()


def test_paths_from_a_state_begin_at_its_rate_and_places():
    model = MODEL.replace(background={})
    state, rng, paths = SpacePredictable.after(model, crowded(200), 150), np.random.default_rng(0), 1500
    seeds, end = state.draw_children(rng, 0.3, paths, 1.0), state.now + 0.3
    drawn = (
        Branching(model, model.terms, rng, state.moment, end, paths, 1000, REGION, state.places)
        .run(seeds)
        .draws
    )
    quiet = np.exp(-state.copy().wait(end))
    assert abs(1 - len(set(drawn.paths)) / paths - quiet) < 4 * np.sqrt(quiet * (1 - quiet) / paths)
    assert REGION.contains(drawn.places).all() and state.now <= drawn.times.min() < drawn.times.max() <= end
    (places, areas), soon = grid(0.04), state.draw_children(rng, 1e-4, 10**8 // 5, 1.0).places
    excited = SpacePredictable.after(model.replace(terms=[], background=MODEL.background), crowded(200), 150)
    masses = sum(rates_at(excited, places, kind) for kind in (0, 1)) * areas
    assert (np.abs(soon.mean(axis=0) - masses @ places / masses.sum()) < 4 * stats.sem(soon)).all()


def test_parents_are_drawn_by_their_share_of_the_excitation():
    edges = [Edge("a", "b", 0.5, 1, 2.0, spread=0.2), Edge("a", "b", 0.3, 2, 4.0, spread=0.6)]
    model, log = DNSP(["a", "b"], {}, edges, {"a": 0.1}), crowded(150)
    events = log.window(20, 50)
    triggers = draw_triggers(model, events, encode(model, events), new_rng(0))
    pairs = sum(
        e.intensity(events.times[:, None] - log.times) * e.scatter(events.locations[:, None] - log.locations)
        for e in edges
    ) * np.outer(events.types == "b", log.types == "a")
    np.testing.assert_allclose(triggers.rates, pairs.sum(axis=1), rtol=1e-3, atol=1e-6)
    shares = (triggers.parents[:, :, None] == np.arange(len(events))).mean(axis=1)
    expected = pairs[:, -len(events) :] / np.maximum(pairs.sum(axis=1, keepdims=True), 1e-300)
    # The draws are evenly spaced, so each edge gives a parent its share to within one of them.
    assert expected.max() > 0.3 and np.abs(shares - expected).max() < 2.1 / triggers.parents.shape[1]


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: MODEL.replace(crowding=None), "has the classes"),
        (lambda: MODEL.replace(crowding=Crowding([5], [1], [[0.1, 1.0]])), "has the classes"),
        (lambda: Crowding([5], [1], [[1.0, 0.1]]), "rising"),
        (lambda: Crowding([5], [6], [[0.1]]), "latest"),
    ],
)
def test_faulty_crowding_is_refused(build, cause):
    with pytest.raises(InputError, match=cause):
        build()
