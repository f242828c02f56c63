"""Given and assumed regions, and reading new events on a trained model's map."""

import json
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely

from nsplightning import DNSP, Edge, InputError, Region, fit
from nsplightning.cli.main import main
from nsplightning.datamodules import CustomDataModule, TrainedModel
from tests.data.places import BOX, places_of, points, quakes, read

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
HOLE = [[-117.8, 35.2], [-117.2, 35.2], [-117.2, 35.8], [-117.8, 35.8]]


def box(west, east, south, north):
    return [[west, south], [east, south], [east, north], [west, north]]


def true_area(west, east, south, north):
    outline = shapely.segmentize(shapely.box(west, south, east, north), 0.01)
    return abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(outline)[0]) / 1e6


def feature(kind, coordinates):
    return {"type": "Feature", "properties": None, "geometry": {"type": kind, "coordinates": coordinates}}


@pytest.mark.parametrize("bounds", [(-118, -117, 35, 36), (-125, -70, 25, 50), (160, 200, -50, -10)])
def test_sides_are_straight_in_degrees_and_hold_their_events(bounds):
    on_outline = shapely.get_coordinates(shapely.segmentize(shapely.Polygon(box(*bounds)), 0.037))
    log = read(pd.DataFrame(on_outline[1:], columns=["lon", "lat"]), "places", region=box(*bounds))
    assert log.record["dropped"] == {}
    assert log.sequences[0].region.area == pytest.approx(true_area(*bounds), rel=2e-4)


def test_geojson_with_holes_and_parts(write):
    halves = [[box(-118, -117.5, 35, 36)], [box(-117.5, -117, 35, 36)]]
    whole = read(quakes(), region=BOX).sequences[0].region.area
    features = [*(feature("Polygon", half) for half in halves), feature("Point", [0, 0])]
    for text in (
        json.dumps(feature("MultiPolygon", halves)),
        json.dumps({"type": "FeatureCollection", "features": features}, indent=1),
        json.dumps({"type": "Polygon", "coordinates": [[[*vertex, 0] for vertex in BOX[::-1]]]}),
        "\n".join(map(json.dumps, features)),
    ):
        log = read(quakes(), region=Path(write(text, "region.geojson", "utf-16")))
        assert (len(log.rows), log.sequences[0].region.area) == (200, pytest.approx(whole, rel=1e-4))
    log, frame = read(quakes(), region=feature("Polygon", [BOX, HOLE])), quakes()
    in_hole = frame.longitude.between(-117.8, -117.2) & frame.latitude.between(35.2, 35.8)
    assert log.record["dropped"] == {"outside the region": in_hole.sum()}
    assert log.sequences[0].region.area == pytest.approx(0.64 * whole, rel=1e-3)


@pytest.mark.parametrize(
    "region",
    [
        None,
        box(179.5, -179.5, 35, 36),
        box(-179.5, 179.5, 35, 36),
        box(179.5, 180.5, 35, 36),
        feature("MultiPolygon", [[box(-180, -179.5, 35, 36)], [box(179.5, 180, 35, 36)]]),
    ],
)
def test_the_date_line_is_like_any_meridian(region):
    frame = quakes(west=179.5)
    signed = frame.assign(longitude=(frame.longitude + 180) % 360 - 180)
    expected = places_of(read(quakes(), region=BOX))
    for rows in (frame, signed):
        jumps = isinstance(region, list) and np.ptp(np.reshape(region, (-1, 2))[:, 0]) > 300
        with pytest.warns(UserWarning, match="across the date line") if jumps else nullcontext():
            log = read(rows, region=region)
        assert places_of(log) == pytest.approx(expected, abs=0.01 if region else 1)
        assert log.projection.to_file(places_of(log))[:, 0] == pytest.approx(signed.longitude)


@pytest.mark.filterwarnings("ignore:.*near a pole")
@pytest.mark.parametrize("region", [None, box(-180, 180, 75, 90)])
def test_a_region_round_the_pole(region):
    frame = pd.DataFrame({"lon": points(1000).x * 360 - 180, "lat": 75 + points(1000).y * 15})
    log = read(frame, "places", region=region)
    assert len(log.rows) == 1000
    assert log.sequences[0].region.area == pytest.approx(true_area(0, 90, 75, 90) * 4, rel=0.02)


def test_assumed_regions():
    log = read(points(500) * [1000, 500], "places")
    assert (log.record["places"]["region_from"], log.record["places"]["assumed"]) == ("box", True)
    assert log.sequences[0].region.bounds == pytest.approx((0, 1000, 0, 500), abs=2)
    frame = points(2000)
    for kept, area in ((frame.x > frame.y, 0.5), (np.hypot(frame.x - 0.5, frame.y - 0.5) < 0.5, np.pi / 4)):
        log = read(frame[kept], "places")
        assert (log.record["places"]["region_from"], log.record["dropped"]) == ("hull", {})
        assert log.sequences[0].region.area == pytest.approx(area, rel=0.03)
    with pytest.warns(UserWarning, match="outlying places stretch"):
        assert len(read(pd.concat([points(), points(20, seed=1) + 9]), "places").rows) == 220
    with pytest.warns(UserWarning, match="each sequence covers little"):
        read(points().assign(pattern=[0, 1] * 100, x=lambda f: f.x + 9 * f.pattern), "places")


@pytest.mark.parametrize(
    ("frame", "region", "message"),
    [
        (quakes(), np.array(BOX)[:, ::-1], "swapped: put the longitude first"),
        (quakes(west=8, south=47), box(47, 48, 8, 9), "200 of its 200 events lie outside.*swapped"),
        (quakes(), box(0, 1, 0, 1), "200 of its 200 events lie outside.*own coordinates"),
        (quakes(), box(-118, -117.85, 35, 35.15), "of its 200 events lie outside"),
        (quakes(), box(4e5, 5e5, 4e6, 5e6), "in degrees"),
        (quakes(), box(-180, 180, -90, 90), "too large"),
        (quakes(), [BOX[i] for i in (0, 2, 1, 3)], "in order along its outline"),
        (quakes(), BOX[::2], "fewer than three corners"),
        (quakes(), [-118, -117, 35, 36], "no list of vertices"),
        (quakes(), "[[0, 0], [1,", "not valid JSON"),
        (quakes(), "absent.geojson", "absent.geojson.*No such file"),
        (quakes(), feature("Point", [0, 0]), "holds no Polygon"),
    ],
)
def test_wrong_regions_are_refused(frame, region, message):
    with pytest.raises(InputError, match=message):
        read(frame, region=region)


def trained_on(frame, folder, **options):
    splits = CustomDataModule.from_dataframe(frame, **options).splits
    delay = {"k": 1.0, "scale": 1.0} if splits.timed else {}
    edges, region = [Edge("top", "event", 2.0, spread=0.1, **delay)], splits.train[0].region
    DNSP(["event"], {"top": 1.0}, edges, time_unit=splits.time_unit, region=region).save(
        folder / "model.json"
    )
    (folder / "data.json").write_text(json.dumps({"format_version": 1, **splits.describe()}))
    (folder / "config.yaml").touch()
    return TrainedModel.load(folder)


def test_new_events_are_read_on_the_runs_map(tmp_path):
    trained = trained_on(quakes(), tmp_path, read="both", time_unit="hours")
    first = read(quakes(), time_unit="hours").sequences[0]
    new = quakes()[quakes().latitude > 35.6]
    log, model = trained.read(pd.concat([new, quakes(5, west=10)]))
    assert (log.sequences[0].region, log.record["dropped"]) == (model.region, {"outside the region": 5})
    assert (places_of(log) == first.locations[new.index]).all()
    assert (log.sequences[0].times == first.times[new.index]).all()
    assert (places_of(trained.read(new, region=box(-119, -117, 35, 37))[0]) == places_of(log)).all()
    with pytest.raises(InputError, match="learned from longitudes"):
        trained.read(points().assign(time=quakes().time))
    (tmp_path / "data.json").unlink()
    bare = TrainedModel.load(tmp_path / "model.json")
    assert (places_of(bare.read(quakes())[0]) == first.locations).all()
    with pytest.warns(UserWarning, match="not the model's"):
        bare.read(new)


def test_a_model_from_fit_carries_its_projection(tmp_path):
    start = DNSP(["event"], {}, [], {"event": 1e-4}, "days", region=Region.box(0, 1, 0, 1))
    fit(quakes(), read="both", init=start, steps=0).save(tmp_path / "model.json")
    model, places = DNSP.load(tmp_path / "model.json"), places_of(read(quakes()))
    degrees, north = quakes()[["longitude", "latitude"]], quakes()[quakes().latitude > 35.6]
    assert (model.projection.to_model(degrees) == places).all()
    np.testing.assert_allclose(model.projection.to_file(places), degrees)
    trained = TrainedModel.load(tmp_path / "model.json")
    for table in (
        north,
        pd.DataFrame(places, columns=["x", "y"]).assign(time=quakes().time).loc[north.index],
    ):
        log, _ = trained.read(table)
        assert log.sequences[0].region == model.region and (places_of(log) == places[north.index]).all()
    assert fit(north, read="both", init=model, steps=0).to_dict() == model.to_dict()
    assert main(["simulate", str(tmp_path), "--duration=100d", f"--output={tmp_path / 'new.csv'}"]) == 0
    assert pd.read_csv(tmp_path / "new.csv").longitude.between(-118.01, -116.99).all()


def test_a_model_of_patterns_reads_patterns(tmp_path):
    trained = trained_on(points(), tmp_path, read="places", region=Region.box(0, 2, 0, 1))
    assert trained.read(points(30).assign(lon=1, lat=2))[0].sequences[0].region == Region.box(0, 2, 0, 1)
    (tmp_path / "data.json").unlink()
    (pattern,) = TrainedModel.load(tmp_path).read(points(30))[0].sequences
    assert (pattern.timed, pattern.region) == (False, Region.box(0, 2, 0, 1))
