"""The search in space and time finds what is there, and nothing else."""

from dataclasses import replace

import numpy as np
import pytest

from nsplightning import DNSP, Crowding, Cycle, Edge, EventSequence, Map, Region, Splits
from nsplightning.baselines.spatial_base import PlainModel
from nsplightning.training.selection.choice import choose_parts
from nsplightning.training.settings import AUTOMATIC, ModelOptions

BOX = Region.box(0, 10, 0, 10)
HAWKES = DNSP(["a"], {}, [Edge("a", "a", 0.5, 1, 0.2, spread=0.1)], {"a": 0.02}, region=BOX)


def split(log, **facts):
    train, val, test = (log.window(a * log.end, b * log.end) for a, b in ((0, 0.6), (0.6, 0.8), (0.8, 1)))
    return Splits([train], [val], [test], tuple(sorted(set(log.types))), **facts)


def search(splits):
    return choose_parts(splits, ModelOptions(**AUTOMATIC))


def final(found):
    return found.final.fit(found.chosen)


def score(model, splits):
    return PlainModel("", model).score_each(splits.test).log_likelihood.mean()


def typical(model, name):
    edges = model.excitation
    return np.exp(np.average(np.log([getattr(e, name) for e in edges]), weights=[e.p for e in edges]))


@pytest.mark.parametrize("end", [8, 600])
def test_poisson_events_get_no_part(end):
    model = final(search(split(HAWKES.replace(edges=[]).simulate(end=end))))
    assert not (model.edges or model.terms or model.crowding)


def test_excitation_is_recovered_without_the_test_events():
    splits = split(HAWKES.simulate(end=600))
    found = search(splits)
    model = final(found)
    assert list(found.stages()) == ["excitation"] and model.branching_ratio == pytest.approx(0.5, abs=0.08)
    assert [typical(model, "spread"), typical(model, "scale")] == pytest.approx([0.1, 0.2], rel=0.25)
    assert score(model, splits) > score(HAWKES, splits) - 0.05
    log, moved = splits.test[0].with_history(), len(splits.test[0])
    places = np.concatenate([log.locations[:-moved], np.ones((moved, 2))])
    changed = split(EventSequence(log.times, log.types, log.end, locations=places, region=BOX))
    assert final(search(changed)).to_dict() == model.to_dict()


@pytest.mark.parametrize(
    ("option", "convention", "wanted"),
    [("auto", False, False), ("auto", True, True), (True, False, True), (False, True, False)],
)
def test_whole_plane_is_an_option_that_by_default_follows_the_data_set(option, convention, wanted):
    splits = split(HAWKES.simulate(end=8), whole_plane=convention)
    assert final(choose_parts(splits, ModelOptions(whole_plane=option))).whole_plane is wanted


def test_crowded_parents_are_found_to_keep_their_children_close():
    edges = [Edge("a", "a", p, 1, 0.2, spread=s, classes=(c,)) for c, p, s in ((0, 0.8, 0.01), (1, 0.5, 0.2))]
    true = HAWKES.replace(edges=edges, crowding=Crowding([64], [2], [[0.1, 0.4]]))
    splits = split(true.simulate(end=400))
    found = search(splits)
    assert "crowding" in found.stages()
    assert score(final(found), splits) > score(found.final.fit(found.stages()["excitation"]), splits)


def test_short_sequences_of_two_types_get_their_own_maps_and_a_cycle_on_them():
    terms = [
        Map("a", 0.0, [(2, 2)], [0.7], [100]),
        Map("b", 0.02, [(7, 6)], [1.0], [100]),
        Cycle("a", 1.0, [0.0, 0.06, 0.0, 0.0]),
    ]
    true = DNSP(["a", "b"], {}, [], terms=terms, background={"a": 1e-3, "b": 1e-3}, region=BOX)
    logs = [true.simulate(end=4.0, seed=seed, name=str(seed)) for seed in range(120)]
    splits = Splits(logs[:70], logs[70:90], logs[90:], ("a", "b"), "days")
    model = final(search(splits))
    assert len(model.maps) == 2 and model.cycles and not model.edges
    assert score(model, splits) > score(true, splits) - 0.15


@pytest.mark.parametrize("stated", [0.0, 0.5])
def test_rounded_places_collapse_no_spread(stated):
    log = HAWKES.simulate(end=300)
    rounded = EventSequence(
        log.times, log.types, log.end, locations=(2 * log.locations).round() / 2, region=BOX
    )
    model = final(search(replace(split(rounded), space_resolution=stated)))
    spreads = [part.spread for part in (*model.edges, *model.running_maps)]
    assert model.edges and min(*spreads, *(s for chart in model.maps for s in chart.spreads), 1) >= 0.29


def test_types_that_trigger_alike_share_their_shapes():
    log = HAWKES.simulate(end=500)
    types = np.random.default_rng(0).integers(4, size=len(log))
    splits = split(EventSequence(log.times, types, log.end, locations=log.locations, region=BOX))
    assert score(final(search(splits)), splits) > score(HAWKES, split(log)) - np.log(4) - 0.2
