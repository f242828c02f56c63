"""Populations and covariates of place, from the user's files to one grid."""

import json
import sys
import warnings
import zipfile

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
from pyogrio.raw import write

from nsplightning import EventSequence, InputError, PointPattern, Raster, Region
from nsplightning.datamodules import CustomDataModule
from nsplightning.datamodules.readers import ReadOptions, read_events
from nsplightning.datamodules.readers.landscapes import zones
from nsplightning.datamodules.readers.landscapes.overlay import Overlay, Sides, share_inside
from nsplightning.datamodules.readers.summary import reading_lines
from nsplightning.fitting import _gather

pytestmark = pytest.mark.filterwarnings("error")

SQUARE = [[0, 0], [10, 0], [10, 10], [0, 10]]
RNG = np.random.default_rng(0)
EVENTS = pd.DataFrame(RNG.uniform(0, 10, (200, 2)), columns=["x", "y"])
PEOPLE = RNG.integers(1, 100, (20, 20)).astype(float)  # by x and y, in cells of 0.5
ENGLAND = [[-3, 52], [-1, 52], [-1, 54], [-3, 54]]
IN_ENGLAND = pd.DataFrame({"longitude": EVENTS["x"] / 5 - 3, "latitude": EVENTS["y"] / 5 + 52})


def read(events=EVENTS, region=SQUARE, **options):
    return read_events(events, ReadOptions(**{"read": "places", "region": region} | options))


def raster_file(path, values, bounds=(0, 10, 0, 10), **profile):
    """Values by x and y, written as an image: with its first row at the top."""
    bands, (x0, x1, y0, y1) = np.reshape(values, (-1, *np.shape(values)[-2:])), bounds
    count, width, height = bands.shape
    transform = rasterio.Affine((x1 - x0) / width, 0, x0, 0, (y0 - y1) / height, y1)
    profile = {"dtype": bands.dtype, "transform": transform} | profile
    with rasterio.open(path, "w", width=width, height=height, count=count, **profile) as file:
        file.write(bands.transpose(0, 2, 1)[:, ::-1])
    return str(path)


def geojson_file(path, shapes, **columns):
    rows = pd.DataFrame(columns).to_dict("records")
    features = [
        {"type": "Feature", "geometry": shape.__geo_interface__, "properties": row}
        for shape, row in zip(shapes, rows, strict=True)
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return str(path)


def cell_table(values=PEOPLE, name="population"):
    x, y = Raster(values, (0, 10, 0, 10)).centres.reshape(-1, 2).T
    return pd.DataFrame({"x": x, "y": y, name: values.ravel()})


def people_in(raster, shape):
    return (raster.values * share_inside(shape, raster)).sum() * raster.cell_area


@pytest.mark.parametrize("seed", range(3))
def test_an_overlay_gives_the_areas_that_shapely_does(seed):
    rng, grid = np.random.default_rng(seed), Raster(np.zeros((7, 5)), (0, 7, 0, 10))
    blobs = [shapely.multipoints(rng.uniform(-3, 12, (5, 2))).convex_hull for _ in range(3)]
    polygons = [
        blobs[0].difference(blobs[0].centroid.buffer(1)),
        shapely.union(*blobs[1:]),
        shapely.box(1, 2, 3, 6),
    ]
    x, y = np.meshgrid(*grid.edges, indexing="ij")
    cells, values = shapely.box(x[:-1, :-1], y[:-1, :-1], x[1:, 1:], y[1:, 1:]), rng.normal(size=3)
    exact = sum(
        v * shapely.area(shapely.intersection(cells, p)) / 2 for v, p in zip(values, polygons, strict=True)
    )
    assert Overlay(Sides.of_polygons(polygons), grid)(values) == pytest.approx(exact, abs=1e-9)


@pytest.mark.parametrize("form", ["tif", "asc", "zip", "csv", "shuffled"])
def test_a_raster_in_the_events_units_keeps_its_own_grid(tmp_path, form):
    source = raster_file(tmp_path / f"people.{'asc' if form == 'asc' else 'tif'}", PEOPLE)
    if form == "zip":
        with zipfile.ZipFile(source := tmp_path / "people.zip", "w") as archive:
            archive.write(tmp_path / "people.tif", "maps/people.tif")
    elif form == "csv":
        cell_table().to_csv(source := tmp_path / "people.csv", index=False, sep=";", decimal=",")
    elif form == "shuffled":
        source = cell_table(name="z").sample(frac=1, random_state=0)
    log = read(offset=source)
    assert log.landscape.offset == Raster(PEOPLE / 0.25, (0, 10, 0, 10))
    assert f"with {PEOPLE.sum():,.0f} in the region" in "\n".join(reading_lines(log.record))
    assert json.dumps(log.record) and "offset" not in log.record["read_options"]


def test_a_large_raster_is_cut_to_the_region_and_summed_in_blocks(tmp_path, monkeypatch):
    path = raster_file(tmp_path / "people.tif", np.tile(PEOPLE, (3, 3)), (-10, 20, -10, 20))
    assert read(offset=path).landscape.offset == Raster(PEOPLE / 0.25, (0, 10, 0, 10))
    monkeypatch.setattr(zones, "MOST_OWN_CELLS", 5)
    monkeypatch.setattr(zones, "MOST_CELLS_READ", 100)
    offset = read(offset=path).landscape.offset
    assert people_in(offset, shapely.box(0, 0, 10, 10)) == pytest.approx(PEOPLE.sum())
    assert offset.at([[0.2, 0.2], [9.8, 9.8]]) == pytest.approx(
        [4 * PEOPLE[:3, :2].mean(), 4 * PEOPLE[18:, 17:].mean()]
    )


def test_cells_in_degrees_hold_counts_unless_they_are_said_to_be_densities(tmp_path):
    ones, bounds = np.ones((30, 30)), (-3.5, -0.5, 51.5, 54.5)
    path = raster_file(tmp_path / "people.tif", ones, bounds, crs="EPSG:4326")
    log = read(IN_ENGLAND, ENGLAND, offset=path, offset_kind="counts")
    places = log.projection.to_model([[-2.05, 52.05], [-2.05, 53.95]])
    cells = [shapely.box(-2.1, y, -2, y + 0.1) for y in (52, 53.9)]
    square_km = [abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(cell)[0]) / 1e6 for cell in cells]
    assert log.landscape.offset.at(places) == pytest.approx(np.divide(1, square_km), rel=1e-4)
    assert log.record["landscape"]["offset"]["total"] == pytest.approx(400, rel=1e-3)
    dense = raster_file(tmp_path / "pop_density.tif", ones, bounds, crs="EPSG:4326")
    assert read(IN_ENGLAND, ENGLAND, offset=dense).landscape.offset.values == pytest.approx(1)


def test_a_raster_in_another_system_lands_where_it_belongs(tmp_path):
    bounds = (320e3, 480e3, 220e3, 470e3)
    eastings = Raster(np.zeros((160, 250)), bounds).centres[..., 0]
    path = raster_file(tmp_path / "east.tif", eastings, bounds, crs="EPSG:27700")
    log = read(IN_ENGLAND, [*ENGLAND[:2], [-1, 53.9], [-3, 53.9]], covariates=path)
    to_grid = pyproj.Transformer.from_crs(4326, 27700, always_xy=True)
    x, y = to_grid.transform(log.rows["east"].tolist(), log.rows["north"].tolist())
    assert max(log.landscape.covariates["east"].values.shape) <= 512
    assert log.landscape.covariates["east"].at(log.sequences[0].locations) == pytest.approx(x, abs=750)
    # A file that names no system is in that of the events.
    bare = raster_file(tmp_path / "east.asc", eastings, bounds)
    again = read(pd.DataFrame({"x": x, "y": y}), None, crs="EPSG:27700", covariates=bare)
    assert np.sort(again.landscape.covariates["east"].at(again.sequences[0].locations)) == pytest.approx(
        np.sort(x), abs=750
    )
    with pytest.raises(InputError, match="no degrees, and names no coordinate system"):
        read(IN_ENGLAND, ENGLAND, covariates=bare)


@pytest.mark.parametrize("west", [-180, 0])
def test_a_raster_of_the_earth_is_read_across_its_own_seam(tmp_path, west):
    bounds = (west, west + 360, -90, 90)
    wave = np.sin(np.radians(Raster(np.zeros((720, 18)), bounds).centres[..., 0]))
    path = raster_file(tmp_path / "wave.tif", wave, bounds, crs="EPSG:4326")
    events = pd.DataFrame({"longitude": (EVENTS["x"] - 5 + west + 180) % 360 - 180, "latitude": EVENTS["y"]})
    log = read(events, None, covariates=path)
    found = log.landscape.covariates["wave"].at(log.sequences[0].locations)
    assert found == pytest.approx(np.sin(np.radians(log.rows["east"].to_numpy())), abs=0.005)


@pytest.mark.parametrize("form", ["geojson", "gpkg", "wkt"])
def test_each_polygon_keeps_its_count(tmp_path, form):
    town = shapely.Point(3, 3).buffer(1)
    polygons = [town, shapely.box(0, 0, 5, 10).difference(town), shapely.box(5, 0, 15, 10)]
    columns = {"id": [7, 8, 9], "POP2020": [900, 100, 50], "income": [3.0, 1.0, 2.0]}
    if form == "geojson":
        path = geojson_file(tmp_path / "wards.geojson", polygons, **columns)
    elif form == "wkt":
        pd.DataFrame(columns).assign(WKT=shapely.to_wkt(polygons)).to_csv(
            path := tmp_path / "wards.csv", index=False
        )
    else:
        fields = [np.array(values) for values in columns.values()]
        path = str(tmp_path / "wards.gpkg")
        write(
            path, shapely.to_wkb(polygons), fields, list(columns), geometry_type="Polygon", crs="EPSG:27700"
        )
    offset = read(offset=path).landscape.offset
    assert people_in(offset, shapely.box(0, 0, 10, 10)) == pytest.approx(1025, rel=1e-5)
    assert offset.at([[3, 3], [1, 9], [7, 7]]) == pytest.approx(
        [900, 100, 50] / shapely.area(polygons), rel=1e-5
    )
    chosen = read(offset=path, offset_column="income", offset_kind="density").landscape.offset
    assert chosen.at([[3, 3], [7, 7]]) == pytest.approx([3, 2])


def test_points_with_counts_share_out_the_region_and_bare_points_are_controls():
    towns = pd.DataFrame(
        {"x": [2, 8, 2, 8, 8.0], "y": [2, 2, 8, 8, 8], "residents": [100, 200, 300, 150, 250]}
    )
    offset = read(offset=towns).landscape.offset
    assert offset.at([[1, 1], [9, 1], [1, 9], [9, 9]]) == pytest.approx([4, 8, 12, 16])
    homes = pd.DataFrame(np.random.default_rng(1).uniform(0, 12, (300, 2)), columns=["x", "y"])
    landscape = read(offset=homes.assign(id=range(300))).landscape
    assert landscape.offset is None and len(landscape.controls) == (homes.max(axis=1) <= 10).sum()
    with pytest.raises(InputError, match="or none if each row is one person"):
        read(offset=homes.assign(age=40))
    assert read(offset=homes.assign(age=40), offset_column="none").landscape.checksum == landscape.checksum


def test_controls_leave_the_events_and_need_no_time():
    is_case = np.arange(200) % 4 == 0
    table = EVENTS.assign(
        type=np.where(is_case, "case", "Control"), time=np.where(is_case, np.arange(200), np.nan)
    )
    for what in ("places", "both"):
        splits = CustomDataModule.from_dataframe(table, read=what, controls="control").splits
        assert splits.types == ("case",) and sum(splits.describe()["events"].values()) == 50
        assert splits.record["read_options"]["controls"] == "control"
        assert sorted(splits.landscape.controls.tolist()) == sorted(EVENTS[~is_case].to_numpy().tolist())
    counted = read(table.assign(count=np.arange(200) % 2 + 1), controls="control")
    assert len(counted.landscape.controls) == 250
    with pytest.raises(InputError, match=r"no rows of the type 'well'.*\['Control', 'case'\]"):
        read(table, controls="well")


def test_a_table_of_places_is_interpolated_and_its_categories_become_classes():
    soil = pd.DataFrame(np.random.default_rng(2).uniform(-1, 11, (400, 2)), columns=["x", "y"])
    soil = soil.assign(
        ph=soil["x"] + 2 * soil["y"], kind=np.where(soil["x"] > 7, "clay", "sand"), id=range(400)
    )
    soil.loc[:20, "kind"] = soil["kind"].str.upper()
    with pytest.warns(UserWarning, match="left out as covariates: 'id'"):
        covariates = read(covariates=soil).landscape.covariates
    assert list(covariates) == ["ph", "kind=clay"]
    assert covariates["ph"].at(EVENTS) == pytest.approx(EVENTS["x"] + 2 * EVENTS["y"], abs=0.06)
    assert covariates["kind=clay"].at([[9, 5], [3, 5]]).tolist() == [1, 0]


def test_covariates_of_time_and_of_place_go_together(tmp_path):
    weather = pd.DataFrame({"time": range(0, 200, 10), "heat": np.sin(range(20)), "x": 1.0, "y": 2.0})
    weather.to_csv(tmp_path / "weather.csv", index=False)
    cell_table(name="slope").to_csv(tmp_path / "slope.csv", index=False)
    files = [raster_file(tmp_path / "height.tif", -PEOPLE), tmp_path / "weather.csv", tmp_path / "slope.csv"]
    for given in (files, ",".join(map(str, files))):
        with pytest.warns(UserWarning, match="'x' never changes"):
            log = read(EVENTS.assign(time=np.arange(200) * 0.99), read="both", covariates=given)
        assert [series.name for series in log.conditions.covariates] == ["heat"]
        assert log.landscape.covariates == {
            "height": Raster(-PEOPLE, (0, 10, 0, 10)),
            "slope": Raster(PEOPLE, (0, 10, 0, 10)),
        }
    with pytest.raises(InputError, match="only times are read"):
        read_events(pd.DataFrame({"time": [1, 2.5]}), ReadOptions(covariates=files[0]))


def test_python_takes_arrays_functions_and_types():
    region, types = Region.box(0, 10, 0, 10), np.where(np.arange(200) % 2, "case", "well")
    pattern = PointPattern(EVENTS, region, types)
    given = {"offset": PEOPLE, "covariates": {"east": lambda x, y: x, "ridge": lambda x, y: max(x, y)}}
    landscape = _gather(pattern, given, 0, None).landscape
    assert landscape.offset.at(EVENTS).tolist() == Raster(PEOPLE, region.bounds).at(EVENTS).tolist()
    assert landscape.covariates["east"].at(EVENTS) == pytest.approx(EVENTS["x"], abs=0.03)
    assert landscape.covariates["ridge"].at(EVENTS) == pytest.approx(EVENTS.max(axis=1), abs=0.03)
    log = EventSequence(np.arange(200), types, 200, locations=EVENTS, region=region)
    for data in (pattern, log):
        splits = _gather(data, {"controls": "well"}, 0, None)
        assert (splits.types, len(splits.train[0]), len(splits.landscape.controls)) == (("case",), 100, 100)
    assert len(_gather(pattern, {"controls": EVENTS[:30].to_numpy()}, 0, None).landscape.controls) == 30


def test_only_a_landscape_changes_the_context_checksum():
    def checksums(**options):
        splits = CustomDataModule.from_dataframe(EVENTS, read="places", region=SQUARE, **options).splits
        return splits.checksum, splits.context_checksum

    found = [checksums(), checksums(offset=PEOPLE), checksums(offset=PEOPLE.T), checksums(covariates=PEOPLE)]
    assert [len(set(column)) for column in zip(*found, strict=True)] == [1, 4]
    assert checksums(offset=PEOPLE.copy()) == found[1]


def with_hole(value, cells=slice(0, 10)):
    values = PEOPLE.copy()
    values[cells, cells] = value
    return Raster(values, (0, 10, 0, 10))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"offset": with_hole(0)}, r"the population is 0 at \d+ of the 200 events, such as that at \("),
        ({"offset": with_hole(np.nan)}, "the population is missing at"),
        ({"offset": with_hole(-9999)}, "-9999, and a population cannot be negative"),
        ({"offset": 0 * PEOPLE}, "has nobody in the region"),
        ({"covariates": {"height": with_hole(np.nan)}}, "'height' is missing in 25% of the region"),
        ({"offset": Raster(PEOPLE, (0, 6, 0, 10))}, "does not cover the region: 40% of it"),
        ({"covariates": cell_table()[:200]}, "does not cover the region: 50% of it"),
        ({"offset": Raster(PEOPLE, (100, 110, 0, 10))}, "does not match the events' region"),
        (
            {"offset": cell_table().rename(columns={"x": "lon", "y": "lat"})},
            "events name no coordinate system",
        ),
        ({"offset": cell_table(name="a").assign(b=1)}, r"which of \['a', 'b'\] is the population"),
        ({"offset": cell_table(), "offset_column": "men"}, "no column of numbers 'men'"),
        ({"offset": "absent.tif"}, "absent.tif: No such file"),
        ({"offset": EVENTS.to_numpy()}, "is an array of the shape"),
        ({"offset": lambda x: x}, "gave no number for each place"),
        ({"offset": PEOPLE, "controls": "well"}, "Pass one of them"),
        ({"offset": EVENTS[:5]}, "too few to show where people live"),
        ({"covariates": [PEOPLE, PEOPLE]}, "Two covariates are named"),
        ({"offset": PEOPLE, "read": "times", "region": None}, "is for places"),
    ],
)
def test_a_layer_that_cannot_serve_is_refused_with_its_cause(options, message):
    with pytest.raises(InputError, match=message):
        read(**options)


def test_a_bad_raster_or_a_lacking_package_is_named(tmp_path, monkeypatch):
    path = raster_file(tmp_path / "people.tif", PEOPLE)
    (tmp_path / "cut.tif").write_bytes((tmp_path / "people.tif").read_bytes()[:1000])
    with pytest.raises(InputError, match=r"cut\.tif is not a readable raster"):
        read(offset=tmp_path / "cut.tif")
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(InputError, match=r"needs rasterio: pip install 'nsplightning\[geo\]'"):
        read(offset=path)


def test_a_coast_is_forgiven_and_no_value_depends_on_the_events(tmp_path):
    x, y = Raster(PEOPLE, (0, 10, 0, 10)).centres.transpose(2, 0, 1)
    path = raster_file(tmp_path / "land.tif", np.where(x + y < 10, 5, -1), nodata=-1, dtype="int16")
    island, events = [[0, 0], [10, 0], [0, 10]], EVENTS[EVENTS.sum(axis=1) < 10]
    assert (read(events, island, offset=path, covariates={"a": PEOPLE}).landscape.offset.values == 20).all()

    west = geojson_file(tmp_path / "west.geojson", [shapely.box(0, 0, 5, 10)], people=[500])
    inland = EVENTS[EVENTS["x"] < 5]
    with pytest.warns(
        UserWarning, match="missing values in 50% of the region, where nobody is taken to live"
    ):
        offset = read(inland, offset=west).landscape.offset
    strays = pd.DataFrame({"x": [5.01] * 5 + [9], "y": range(1, 7)})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert read(pd.concat([inland, strays]), offset=west).landscape.offset == offset
    assert "the population is missing at 6 of" in str(caught[0].message)
    near, far = offset.at([[5.01, 5], [9, 5]])
    assert 0 < far < 0.01 and 1 < near < 10


def test_districts_as_the_region_leave_no_slivers_and_keep_their_lake(tmp_path):
    seeds = np.random.default_rng(3).uniform((3e5, 2e5), (5e5, 4e5), (30, 2))
    lake = shapely.Point(4e5, 3e5).buffer(5e3)
    land = shapely.box(3e5, 2e5, 5e5, 4e5).difference(lake)
    districts = shapely.intersection(
        shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(seeds))), land
    )
    path, counts = str(tmp_path / "districts.gpkg"), [np.full(30, 1000)]
    write(path, shapely.to_wkb(districts), counts, ["pop"], geometry_type="Unknown", crs="EPSG:27700")
    log = read(pd.DataFrame(seeds, columns=["x", "y"]), path, crs="EPSG:27700", offset=path)
    assert len(log.projection.outline.shape.interiors) == 1
    assert log.record["landscape"]["offset"]["total"] == pytest.approx(30_000, rel=1e-3)
