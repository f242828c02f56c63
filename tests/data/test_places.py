"""Finding places in a file, and the rows whose places are doubtful."""

import json

import numpy as np
import pandas as pd
import pyproj
import pytest
from scipy.spatial.distance import pdist

from nsplightning import InputError, PointPattern
from nsplightning.datamodules.readers import recorded_projection
from nsplightning.datamodules.readers.summary import reading_lines
from tests.data.places import BOX, places_of, points, quakes, read
from tests.runs import nsp

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def clean():
    return read(quakes(), region=BOX)


def test_degrees_become_km_east_and_north(clean):
    frame, places, earth = quakes(), places_of(clean), pyproj.Geod(ellps="WGS84")
    first, second = (frame.iloc[rows] for rows in np.triu_indices(len(frame), 1))
    true = earth.inv(first.longitude, first.latitude, second.longitude, second.latitude)[2] / 1000
    assert pdist(places) == pytest.approx(true, rel=1e-4)
    assert np.corrcoef(places.T, frame[["longitude", "latitude"]].T).diagonal(2).min() > 0.999
    back = recorded_projection(json.loads(json.dumps(clean.record))).to_file(places)
    assert back == pytest.approx(frame[["longitude", "latitude"]].to_numpy(), abs=1e-7)
    assert clean.rows["row"].tolist() == list(range(200))


@pytest.mark.parametrize(
    "names",
    [
        ("lon", "lat"),
        ("LNG", "LAT"),
        ("Long", "Lat"),
        ("decimalLongitude", "decimalLatitude"),
        ("Longitude (°E)", "Latitude (°N)"),
        ("pickup_longitude", "pickup_latitude"),
        ("LON_WGS84", "LAT_WGS84"),
    ],
)
def test_usual_names_win_over_x_and_y(clean, names):
    frame = quakes().set_axis(["time", *names], axis=1).assign(x=1.0, y=2.0, lat_error=0.1, lon_error=0.2)
    assert (places_of(read(frame, region=BOX)) == places_of(clean)).all()


def as_geojson(frame):
    features = [
        {
            "type": "Feature",
            "properties": {"time": t},
            "geometry": {"type": "Point", "coordinates": [x, y, 5]},
        }
        for t, x, y in frame.to_numpy()
    ]
    return json.dumps({"type": "FeatureCollection", "features": features})


def in_minutes(degrees, bearing):
    return f"{int(abs(degrees))}°{abs(degrees) % 1 * 60:.5f}'{bearing}"


@pytest.mark.parametrize("kind", ["both", "places"])
@pytest.mark.parametrize(
    "spell",
    [
        as_geojson,
        lambda f: f.to_csv(index=False, sep=";", decimal=","),
        lambda f: f.to_csv(index=False, decimal=","),
        lambda f: "Exported 2024-05-01\n\n" + f[::-1].to_csv(index=False, sep="|"),
        lambda f: f.assign(longitude=(f.longitude + 360).round(5)).to_csv(),
        lambda f: f[["time"]].assign(WKT=[f"POINT ({x} {y})" for _, x, y in f.to_numpy()]).to_csv(),
        lambda f: f.assign(
            longitude=f.longitude.apply(in_minutes, args="W"), latitude=f.latitude.apply(in_minutes, args="N")
        ).to_csv(),
    ],
)
def test_spellings_read_alike(clean, write, spell, kind):
    places = places_of(read(write(spell(quakes())), kind, region=BOX))
    assert np.sort(places, axis=0) == pytest.approx(np.sort(places_of(clean), axis=0), abs=1e-6)


def test_times_alone_say_that_they_saw_places():
    log = read(quakes(), "times")
    assert (log.sequences[0].locations, log.time_unit) == (None, "seconds")
    assert "'latitude' are ignored. To model places, use custom_spacetime" in "".join(
        reading_lines(log.record)
    )
    assert "Places" not in "".join(reading_lines(read(quakes()[["time"]], "times").record))


def test_patterns_need_no_times(write, capsys):
    frame = points().assign(pattern=[1, 2] * 100, type=["oak"] * 150 + ["ash"] * 50)
    path = write(frame.rename(columns={"x": "x (m)", "y": "y (m)"}).to_csv(index=False))
    log = read(path, "places")
    assert [(type(one), one.name, len(one)) for one in log.sequences] == [
        (PointPattern, n, 100) for n in "12"
    ]
    rows = frame.loc[log.rows["row"] - 2]
    assert (places_of(log) == rows[["x", "y"]].to_numpy()).all()
    assert np.concatenate([one.types for one in log.sequences]).tolist() == rows["type"].tolist()
    nsp("inspect", path, "--data.read=places", "--data.region=[[0,0],[2,0],[2,1],[0,1]]")
    printed = capsys.readouterr().out
    assert "Region: as given, 0 to 2 by 0 to 1, area 2 m²" in printed and "Patterns: 2" in printed
    assert len(read(write(points().to_csv(index=False, header=False), "bare.csv"), "places").rows) == 200
    with pytest.raises(InputError, match="custom_spatial"):
        read(path, "times")


def test_a_place_column_has_no_other_role():
    frame = points().set_axis(["M", "type"], axis=1).assign(time=np.arange(200.0))
    log = read(frame, x_column="M", y_column="type")
    assert (log.types, log.sequences[0].magnitudes) == (("event",), None)
    with pytest.raises(InputError, match="'M' holds the places"):
        read(frame, x_column="M", y_column="type", magnitude_column="M")


def test_ties_at_other_places_are_other_events():
    frame = quakes().assign(id=range(200))
    frame = pd.concat([frame, frame[:5].assign(latitude=35.5)], ignore_index=True)
    with pytest.warns(UserWarning, match="another time, type or place"):
        log, shuffled = (read(rows, repeats="drop") for rows in (frame, frame.sample(frac=1, random_state=0)))
    assert len(np.unique(log.sequences[0].times)) == 205
    assert (places_of(log) == places_of(shuffled)).all()


@pytest.mark.parametrize(
    ("place", "count", "reason"),
    [
        ((np.nan, 35.5), 3, "has no place"),
        ((0, 0), 30, "has the placeholder (0, 0) as its place"),
        ((-91.7, 36.6), 20, "far from all other places"),
        ((117.5, 35.5), 1, "far from all other places"),
    ],
)
def test_placeless_rows_are_left_out_with_a_warning(place, count, reason):
    frame = quakes()
    frame.loc[: count - 1, ["longitude", "latitude"]] = place
    with pytest.warns(UserWarning, match=f"left out {count} of its rows"):
        log = read(frame)
    assert log.record["dropped"] == {reason: count}
    assert log.sequences[0].region == read(frame[count:]).sequences[0].region


def test_the_origin_can_be_a_real_place():
    frame = points()
    frame.loc[0] = 0.0
    assert len(read(frame, "places").rows) == 200
    assert len(read(frame.set_axis(["lon", "lat"], axis=1), "places").rows) == 200


def with_cell(value):
    frame = quakes().astype(object)
    frame.loc[7, "latitude"] = value
    return frame


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (quakes().set_axis(["time", "lat", "lon"], axis=1), {}, "swapped.*longitude_column='lat'"),
        (with_cell(95), {}, "row 7: '95' in column 'latitude' is no latitude"),
        (with_cell("north"), {}, "row 7: 'north' in column 'latitude' is not a latitude"),
        (quakes(west=4e5, south=4e6), {}, "crs=EPSG:3857.*--data.x_column='longitude'"),
        (quakes().assign(latitude=[35.0] + [np.nan] * 199), {}, "no place.*Name other columns"),
        (quakes().assign(latitude=35.0), {}, "one line"),
        (quakes()[["time", "latitude"]], {}, "has no places.*x_column"),
        (quakes().set_axis(["time", "a_lon", "a_lat"], axis=1).assign(b_lon=1, b_lat=2), {}, "Choose"),
        (quakes().assign(longitude=np.linspace(-179, 179, 200)), {}, "too large.*--data.region"),
        (quakes(), {"x_column": "longitude"}, "pair"),
        (quakes(), {"read": "times", "region": BOX}, "custom_spacetime"),
        (quakes(), {"read": "places", "start": "2020-03-01"}, "only places are read"),
    ],
)
def test_refusals_name_the_cause(frame, options, message):
    with pytest.raises(InputError, match=message):
        read(frame, **options)


def test_doubtful_columns_get_a_warning():
    with pytest.warns(UserWarning, match="near a pole.*swapped"):
        read(quakes(west=41, south=-88))
    with pytest.warns(UserWarning, match="could be degrees"):
        read(quakes().set_axis(["time", "X", "Y"], axis=1))
    westward = quakes().assign(longitude=-quakes().longitude).rename(columns={"longitude": "Long (°W)"})
    with pytest.warns(UserWarning, match="counts to the west"):
        assert len(read(westward, region=BOX).rows) == 200


def test_the_resolution_follows_rounding_and_repeats():
    assert read(quakes().round({"longitude": 2, "latitude": 2})).space_resolution == pytest.approx(
        1.1, rel=0.4
    )
    assert read((points() * 40).round() * 25 + 12.5, "places").record["places"]["rounding"] == 25
    rng = np.random.default_rng(0)
    blocks = rng.integers(30, size=(500, 2)) @ np.array([[0.8, 0.6], [-0.6, 0.8]]) * np.pi * 30
    log = read(pd.DataFrame(blocks, columns=["x", "y"]), "places")
    assert log.space_resolution == pytest.approx(np.pi * 30)
    assert (np.sort(places_of(log), axis=0) == np.sort(blocks, axis=0)).all()
    assert read(points().iloc[[0, *range(200)]], "places").space_resolution < 0.01
    heap = pd.concat([points(), pd.DataFrame({"x": [9.0] * 30, "y": 0.5})])
    assert read(heap, "places", region=[[0, 0], [9, 0], [9, 1], [0, 1]]).space_resolution < 0.01


@pytest.mark.parametrize(("unit", "name", "seconds"), [(None, "days", 86_400), ("h", "hours", 3600)])
def test_dates_with_places_count_in_days(unit, name, seconds):
    log, plain = (
        read(quakes(), kind, timezone="+09:00", time_unit=u) for kind, u in (("both", unit), ("times", None))
    )
    times = log.sequences[0].times
    assert (log.time_unit, log.resolution) == (name, 1 / seconds)
    assert (times == plain.sequences[0].times / seconds).all()
    assert (log.clock.to_file(times) == plain.clock.to_file(plain.sequences[0].times)).all()
    assert log.clock.parse_time(quakes().time[3]) == times[3]
    epochs = read(quakes().assign(time=plain.sequences[0].times * 1000))
    assert (epochs.clock.to_file(epochs.sequences[0].times) == plain.sequences[0].times * 1000).all()
    assert read(quakes().assign(time=np.arange(200.0))).time_unit is None
