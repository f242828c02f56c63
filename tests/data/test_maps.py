"""Places as maps, databases and APIs write them, for events and for regions."""

import json
import shutil
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pyproj
import pytest
import shapely
from pyogrio.raw import write as write_map

from nsplightning.datamodules.readers import ReadOptions, read_events
from nsplightning.datamodules.readers.places.regions import read_region
from nsplightning.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
PLACES = (np.random.default_rng(0).uniform(-0.2, 0.2, (20, 2)) + np.array([-114, 45.5])).round(5)
TIMES = [f"2023-03-{day:02}T10:{day:02}:07Z" for day in range(1, 21)]
POINTS = shapely.points(PLACES)
WEST = shapely.box(-114.3, 45.2, -114, 45.8)


def projected(shapes, crs):
    transformer = pyproj.Transformer.from_crs(4326, crs, always_xy=True)
    return shapely.transform(shapes, lambda places: np.column_stack(transformer.transform(*places.T)))


def read(source, **options):
    return read_events(source, ReadOptions(**{"read": "both", **options}))


def assert_read(source, kept=slice(None), **options):
    log = read(source, **options)
    np.testing.assert_allclose(log.rows[["east", "north"]], PLACES[kept], rtol=0, atol=1e-6)
    assert log.clock.to_file(log.rows["recorded_time"]).tolist() == np.array(TIMES)[kept].tolist()
    assert log.projection.is_geographic


def saved(path, shapes, crs, **options):
    fields = [np.array(TIMES[: len(shapes)], object)]
    kind = shapes[0].geom_type
    write_map(str(path), shapely.to_wkb(shapes), fields, ["time"], geometry_type=kind, crs=crs, **options)
    return path


CELLS = {
    "pair": [f"({y}, {x})" for x, y in PLACES],
    "address": [f"1 Main St\nTown ({y}, {x})" for x, y in PLACES],
    "bare": [f"{y},{x}" for x, y in PLACES],
    "list": PLACES.tolist(),
    "bytes": shapely.to_wkb(POINTS),
    "ewkb": shapely.to_wkb(shapely.set_srid(projected(POINTS, 3857), 3857), hex=True, include_srid=True),
    "ewkt": [f"SRID=32611;{point.wkt}" for point in projected(POINTS, 32611)],
    "multipoint": [f"MULTIPOINT (({x} {y}))" for x, y in PLACES],
    "geojson": [point.__geo_interface__ | {"coordinates": [point.x, point.y]} for point in POINTS],
    "nested": [{"street": {"id": 1}, "latitude": str(y), "longitude": str(x)} for x, y in PLACES],
}


@pytest.mark.parametrize("kind", CELLS)
def test_a_place_in_one_cell(kind):
    assert_read(pd.DataFrame({"time": TIMES, "Where": CELLS[kind]}))


def test_the_order_of_a_pair_is_said_unless_its_header_gives_it():
    pairs = [f"({y}, {x + 120:.5f})" for x, y in PLACES]
    with pytest.warns(UserWarning, match=r"read as \(latitude, longitude\)"):
        assert read(pd.DataFrame({"time": TIMES, "at": pairs})).rows["north"].tolist() == list(PLACES[:, 1])
    assert read(pd.DataFrame({"time": TIMES, "LonLat": pairs})).rows["east"].tolist() == list(PLACES[:, 1])


def test_glued_headers_under_comments(write):
    rows = "".join(f"{time},{x},{y}\n" for time, (x, y) in zip(TIMES, PLACES, strict=True))
    assert_read(write(f"#Tiles, daily\n#ZMOMENT,MIDLON,MIDLAT\n{rows}"))


def test_json_of_apis_and_maps(write):
    rows = list(zip(TIMES, shapely.get_coordinates(projected(POINTS, 3857)).tolist(), strict=True))
    multi = [
        {"properties": {"time": t}, "geometry": {"type": "MultiPoint", "coordinates": [p]}} for t, p in rows
    ]
    crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::3857"}}
    assert_read(write(json.dumps({"crs": crs, "features": multi})))
    with pytest.raises(InputError, match=r"--data\.crs=EPSG:3857"):
        read(path := write(json.dumps({"features": multi})))
    assert_read(path, crs=3857)
    esri = [{"attributes": {"time": time}, "geometry": {"x": x, "y": y}} for time, (x, y) in rows]
    assert_read(write(json.dumps({"spatialReference": {"wkid": 102100}, "features": esri})))
    nested = [{"created_at": t, "geo": {"lng": x, "lat": y}} for t, (x, y) in zip(TIMES, PLACES, strict=True)]
    assert_read(write(json.dumps({"count": 20, "data": {"results": nested}})))


def test_one_multipoint_is_a_pattern(write):
    feature = {"properties": {}, "geometry": {"type": "MultiPoint", "coordinates": PLACES.tolist()}}
    log = read(write(json.dumps({"features": [feature]})), read="places")
    assert sorted(log.rows["east"]) == sorted(PLACES[:, 0])


def test_geoparquet(tmp_path):
    column = {"encoding": "WKB", "crs": pyproj.CRS(32611).to_json_dict()}
    table = pa.table({"time": TIMES, "shape": shapely.to_wkb(projected(POINTS, 32611))})
    geo = json.dumps({"primary_column": "shape", "columns": {"shape": column}})
    pyarrow.parquet.write_table(table.replace_schema_metadata({"geo": geo}), tmp_path / "events.parquet")
    assert_read(tmp_path / "events.parquet")


@pytest.mark.parametrize("suffix", ["shp", "gpkg", "fgb"])
def test_maps_give_events_and_regions(tmp_path, suffix):
    for folder, shapes in (("events", POINTS), ("region", np.array([WEST.segmentize(0.01)]))):
        (tmp_path / folder).mkdir()
        saved(tmp_path / folder / f"map.{suffix}", projected(shapes, 32611), "EPSG:32611")
        shutil.make_archive(tmp_path / folder, "zip", tmp_path, folder)
    assert_read(tmp_path / "events")
    for ending in (f"/map.{suffix}", ".zip"):
        assert_read(f"{tmp_path}/events{ending}", PLACES[:, 0] < -114, region=f"{tmp_path}/region{ending}")


def test_gpx_and_kml(write):
    rows = list(zip(TIMES, PLACES, strict=True))
    marks = [f'<trkpt lon="{x}" lat="{y}"><time>{time}</time></trkpt>' for time, (x, y) in rows]
    assert_read(
        write(f'<?xml version="1.0"?><gpx version="1.1"><trk><trkseg>{"".join(marks)}</trkseg></trk></gpx>')
    )
    marks = [
        f"<Placemark><TimeStamp><when>{time}</when></TimeStamp><Point><coordinates>{x},{y},0</coordinates>"
        "</Point></Placemark>"
        for time, (x, y) in rows
    ]
    ring = " ".join(f"{x},{y}" for x, y in WEST.exterior.coords)
    ring = f"<LinearRing><coordinates>{ring}</coordinates></LinearRing>"
    outline = f"<Polygon><outerBoundaryIs>{ring}</outerBoundaryIs></Polygon>"
    folders = ["".join(marks[:5]), "".join(marks[5:]), f"<Placemark>{outline}</Placemark>"]
    body = "".join(f"<Folder><name>{n}</name>{folder}</Folder>" for n, folder in enumerate(folders))
    path = write(f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{body}</Document></kml>', "a.kml")
    assert_read(path, PLACES[:, 0] < -114, region=path)


def test_maps_that_cannot_be_read_say_why(tmp_path, write, monkeypatch):
    path = saved(tmp_path / "map.gpkg", POINTS, "EPSG:4326", layer="calls")
    saved(path, POINTS[:9], "EPSG:4326", layer="fires")
    assert_read(path, slice(9), sheet="fires")
    shapefile = saved(tmp_path / "map.shp", POINTS, "EPSG:4326")
    shapefile.with_suffix(".shx").unlink()
    cut = write(path.read_bytes()[:3000], "cut.gpkg")
    for source, message in ((path, "layers.*--data.sheet"), (shapefile, "lacks its .shx"), (cut, "readable")):
        with pytest.raises(InputError, match=message):
            read(source)
    monkeypatch.setitem(sys.modules, "pyogrio", None)
    with pytest.raises(InputError, match=r"nsplightning\[geo\]"):
        read(path)


@pytest.mark.parametrize(
    "names", [("utm_zone", "11T", "12T"), ("Zone", "11 N", "12 N"), ("EPSG", 32611, 32612)]
)
def test_two_utm_zones_are_one_map(names):
    is_west = PLACES[:, 0] < -114
    x, y = shapely.get_coordinates(np.where(is_west, projected(POINTS, 32611), projected(POINTS, 32612))).T
    frame = pd.DataFrame(
        {"time": TIMES, "easting": x, "northing": y, names[0]: np.where(is_west, *names[1:])}
    )
    assert_read(frame)
    assert_read(frame.rename(columns={"easting": "UTM_E", "northing": "UTM_N"}))


def test_the_option_crs_serves_events_and_their_region():
    x, y = shapely.get_coordinates(projected(POINTS, 3857)).T
    frame = pd.DataFrame({"time": TIMES, "x": x, "y": y})
    with pytest.warns(UserWarning, match="Web Mercator"):
        assert not read(frame).projection.is_geographic
    for region in (WEST, projected(WEST, 3857)):
        assert_read(frame, PLACES[:, 0] < -114, crs="EPSG:3857", region=region)
    with pytest.raises(InputError, match="no known coordinate system"):
        read(frame, crs="EPSG:1")


def test_a_wide_region_lies_between_its_longitudes():
    box = [[-100, 75], [100, 75], [100, 85], [-100, 85]]
    assert read_region(box, in_degrees=True).bounds == (-100, 75, 100, 85)
