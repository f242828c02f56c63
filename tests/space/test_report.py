"""Maps, checks and GeoJSON put things where they are."""

import json
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
import shapely

from nsplightning import DNSP, Edge, Map, Region, RunningMap, sample_posterior
from nsplightning.datamodules.readers import Projection
from nsplightning.evaluation import explanation
from nsplightning.evaluation.correlation import cropped, pair_correlation, whole_patterns
from nsplightning.evaluation.explanation import explain, ranked
from nsplightning.evaluation.maps import grid_for, routine_counts
from nsplightning.reporting.atlas import Atlas
from nsplightning.reporting.maps import plot_map
from nsplightning.reporting.parts import Link
from tests.runs import nsp
from tests.space.test_runs import CLUSTERS, THOMAS, thinned
from tests.space.test_spacetime_search import BOX


def test_the_envelope_holds_the_true_model_and_no_other():
    pattern = THOMAS.simulate(seed=3)
    (whole,) = whole_patterns(thinned(pattern))
    assert sorted(whole.locations.tolist()) == sorted(pattern.locations.tolist())
    assert not pair_correlation(THOMAS, [whole], 0.0, 0).is_extreme
    wider = THOMAS.replace(edges=[replace(THOMAS.edges[0], spread=0.8)])
    assert pair_correlation(wider, [whole], 0.0, 0).is_extreme


def test_a_crop_is_the_whole_pattern_of_a_smaller_region():
    pattern = THOMAS.simulate(region=Region.polygon([(0, 0), (12, 0), (12, 3), (3, 3), (3, 12), (0, 12)]))
    part = cropped(pattern, 50)
    assert 50 <= len(part) == part.region.contains(pattern.locations).sum() <= 51
    assert pattern.region.shape.covers(part.region.shape)


def test_the_background_map_has_the_models_events_where_it_puts_them():
    spot = Map("a", 0.3, [(2.0, 7.0)], [0.2], [100.0])
    model = DNSP(["a"], {}, [], {"a": 0.1}, terms=[spot, RunningMap("a", 0.1, 0.1)], region=BOX)
    log = model.replace(terms=[spot]).simulate(end=4)
    grid = grid_for(log, None)
    counts = routine_counts(model, log, grid).ravel()
    assert counts.sum() == pytest.approx(0.5 * BOX.area * 4)
    assert grid.centres[counts.argmax()] == pytest.approx((2, 7), abs=0.15)


def test_pieces_count_each_hidden_event_once(monkeypatch):
    monkeypatch.setattr(explanation, "CORE", 60)
    monkeypatch.setattr(explanation, "MARGIN", 30)
    log, hidden = CLUSTERS.simulate_with_hidden(end=50)
    sample = partial(sample_posterior, CLUSTERS, num_samples=40, burn_in=30, thin=1)
    found = explain(log, sample, 0, grid_for(log, None))
    whole = sample(log).counts("top")
    assert found.intensity["top"].sum() == pytest.approx(whole.mean(), abs=2 * whole.std())
    causes = found.clusters[found.clusters["events"] > 3][["x", "y"]].to_numpy()
    assert np.median(np.hypot(*(causes[:, None] - hidden["top"][:, 1:]).T).min(axis=0)) < 0.2


def test_distances_are_those_of_a_mixture_of_gaussians():
    link = Link("a", "a", [(Edge("a", "a", p, spread=s), p) for p, s in ((3, 0.1), (1, 5.0))])
    steps = np.random.default_rng(0).normal(size=(2, 40_000)) * np.tile([0.1, 0.1, 0.1, 5.0], 10_000)
    assert np.mean(np.hypot(*steps) < link.reach(0.9)) == pytest.approx(0.9, abs=0.006)


def far_north():
    """A projection, and a region of one degree by half a degree, over the date line."""
    outline = shapely.box(179.5, 59.75, 180.5, 60.25)
    projection = Projection.centred_on(outline)
    return projection, projection.region(outline)


def test_a_map_is_true_in_both_directions_over_the_date_line():
    projection, region = far_north()
    model = DNSP(["a"], {"top": 0.003}, [Edge("top", "a", 10, spread=1.0)], region=region)
    pattern = model.simulate()
    atlas = Atlas(grid_for(pattern, projection), projection)
    (found,) = ranked([explain(pattern, partial(sample_posterior, model, num_samples=8), 0, atlas.grid)])
    axes = plot_map(model, found, atlas, named=False).axes[0]
    assert (axes.get_aspect(), atlas.shape) == pytest.approx((2, 1), abs=0.01)
    drawn = axes.collections[0].get_offsets()
    assert np.ptp(drawn[:, 0]) < 1
    assert np.sort(drawn[:, 0] % 360).tolist() == pytest.approx(
        np.sort(projection.to_file(pattern.locations)[:, 0] % 360)
    )


@pytest.mark.filterwarnings("ignore::nsplightning.FitWarning")
@pytest.mark.parametrize("timed", [False, True])
def test_explain_writes_each_row_back_at_its_place(in_tmp, timed):
    (projection, region), kind = far_north(), '=HYPERLINK("x") $a$ <b>é'
    edge = Edge("top", kind, 10, *[1.0, 0.1] * timed, spread=1.0)
    model = DNSP([kind], {"top": 0.003}, [edge], {kind: 0.002}, region=region)
    model.save("model.json")
    log = model.simulate(end=1.0) if timed else model.simulate()
    frame = pd.DataFrame(projection.to_file(log.locations).round(6), columns=["longitude", "latitude"])
    frame = frame.assign(type=kind, **{"time": log.times} if timed else {}).sample(frac=1, random_state=0)
    frame.to_csv("events.csv", index=False)
    outline = "--data.region=[[179.5,59.75],[180.5,59.75],[180.5,60.25],[179.5,60.25]]"
    nsp("explain", "model.json", "events.csv", outline, "--num_samples=16", "--thin=1")
    events, clusters = (
        json.loads((in_tmp / "explained" / f"{name}.geojson").read_text())["features"]
        for name in ("events", "clusters")
    )
    rows = [one["properties"]["row"] - 2 for one in events]
    places = np.array([one["geometry"]["coordinates"] for one in events])
    assert places == pytest.approx(frame[["longitude", "latitude"]].to_numpy()[rows], abs=1e-6)
    assert {one["properties"]["type"] for one in events} == {kind}
    table = pd.read_csv(in_tmp / "explained" / "assignments.csv")
    assert ("time" in table, "x" in table, table["type"][0]) == (timed, False, f"'{kind}")
    members = projection.to_model(places[table["cluster"] == 0])
    assert projection.to_model(clusters[0]["geometry"]["coordinates"])[0] == pytest.approx(
        members.mean(axis=0), abs=1.5
    )
    assert (in_tmp / "explained" / "map.png").stat().st_size > 10_000
