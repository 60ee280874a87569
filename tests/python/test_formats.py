"""GDAL, GeoPandas or pandas opens each output format, and finds what the source holds."""

import json
import sqlite3
import subprocess
from contextlib import closing

import geopandas
import pandas
import pyarrow.parquet
import pyogrio
import pyproj
import pytest
import shapely

from conftest import BINARIES, failure, geofed, rows


@pytest.fixture(scope="module")
def lakes(region):
    return geopandas.read_file(region / "environment.gpkg", layer="lakes")


def save(server, path, sql="SELECT name, geom FROM environment.lakes ORDER BY id"):
    geofed("query", "--server", server, "--output", path, sql)
    return path


def assert_same(names, shapes, expected, tolerance):
    assert list(names) == list(expected.name)
    assert shapely.equals_exact(list(shapes), list(expected.geometry), tolerance).all()


def test_geoparquet(server, lakes, tmp_path):
    frame = geopandas.read_parquet(save(server, tmp_path / "a.parquet"))
    assert frame.crs == lakes.crs
    assert_same(frame.name, frame.geometry, lakes, 0)


def test_geojson_is_in_wgs_84(server, lakes, tmp_path):
    frame = geopandas.read_file(save(server, tmp_path / "a.geojson"))
    assert frame.crs.to_epsg() == 4326
    assert_same(frame.name, frame.geometry, lakes.assign(geometry=lakes.to_crs(4326).orient_polygons()), 1e-8)


def test_csv(server, lakes, tmp_path):
    frame = geopandas.read_file(save(server, tmp_path / "a.csv"), GEOM_POSSIBLE_NAMES="geom")
    assert_same(frame.name, frame.geometry, lakes, 0)


@pytest.mark.parametrize("name", ["a.json", "a.ndjson"])
def test_json(server, lakes, tmp_path, name):
    frame = pandas.read_json(save(server, tmp_path / name), lines=name == "a.ndjson", precise_float=True)
    assert_same(frame.name, map(shapely.geometry.shape, frame.geom), lakes, 0)


def test_geoparquet_describes_each_kind_of_crs_as_proj_does(server, tmp_path):
    codes = [4326, 4269, 4807, 27700, 31467, 2046, 27572, 2154, 2263, 5070, 3035, 28992]
    codes += [3031, 32661, 3857, 3395, 3068, 5880, 27200, 3078, 2056, 6933, 8857]
    columns = ", ".join(f"ST_SetSRID(ST_Point(1, 2), {code}) AS s{code}" for code in codes)
    path = save(server, tmp_path / "a.parquet", f"SELECT {columns}")
    described = json.loads(pyarrow.parquet.read_metadata(path).metadata[b"geo"])["columns"]
    for code in codes:
        ours, theirs = pyproj.CRS(described[f"s{code}"]["crs"]), pyproj.CRS(code)
        assert ours.to_json_dict()["id"]["code"] == code
        assert ours.ellipsoid.semi_minor_metre == pytest.approx(theirs.ellipsoid.semi_minor_metre, abs=1e-3)
        if theirs.is_projected:
            place = shapely.box(*theirs.area_of_use.bounds).centroid.coords[0]
            projected = [pyproj.Proj(crs)(*place) for crs in (ours, theirs)]
            assert projected[0] == pytest.approx(projected[1], abs=1e-3), code


def opened(path):
    return geopandas.read_parquet(path) if path.suffix == ".parquet" else geopandas.read_file(path)


@pytest.mark.parametrize("name", ["a.gpkg", "a.fgb"])
def test_an_indexed_format(server, lakes, tmp_path, name):
    path = save(server, tmp_path / name, "SELECT id, name, geom FROM environment.lakes")
    frame, about = opened(path).sort_values("id"), pyogrio.read_info(path)
    assert (frame.crs, about["geometry_type"], about["capabilities"]["fast_spatial_filter"]) == (
        lakes.crs,
        "Polygon",
        True,
    )
    assert_same(frame.name, frame.geometry, lakes, 0)
    window = lakes.geometry[3].centroid.buffer(900).envelope
    assert sorted(geopandas.read_file(path, bbox=window.bounds).name) == sorted(lakes[lakes.intersects(window)].name)


@pytest.mark.parametrize("name", ["a.gpkg", "a.fgb"])
def test_each_kind_of_value_and_shape(server, tmp_path, name):
    shapes = ["POINT(1 2)", "MULTIPOINT((1 2),(3 4))", "MULTILINESTRING((0 0,1 1),(2 2,3 3))", None]
    shapes += [
        "MULTIPOLYGON(((0 0,9 0,9 9,0 0),(5 1,8 1,8 4,5 1)))",
        "GEOMETRYCOLLECTION(POINT(1 2),LINESTRING(0 0,1 1))",
    ]
    values = """true AS "a ""b", 7::int2 AS fid, 9007199254740993 AS long, 1.25 AS exact, 'é' AS t, NULL::int AS "T",
        date '2024-02-29' AS day, timestamptz '2024-02-29 10:00:01.5Z' AS at"""
    listed = ", ".join(f"'{shape}'" if shape else "NULL" for shape in shapes)
    frame = opened(save(server, tmp_path / name, f"SELECT {values}, unnest(ARRAY[{listed}]::geometry[]) AS geom"))
    assert list(frame.geometry) == list(shapely.from_wkt(shapes))
    first = frame.iloc[0]
    assert list(first[['a "b', "fid", "long", "exact", "t"]]) == [True, 7, 9007199254740993, 1.25, "é"]
    assert (first.day, first["at"]) == (pandas.Timestamp("2024-02-29"), pandas.Timestamp("2024-02-29 10:00:01.5Z"))
    assert frame.T_2.isna().all()
    assert rows(f"--site=s={tmp_path / name}", "SELECT count(geom), max(long) FROM s.a") == [["5", "9007199254740993"]]


def test_a_geopackage_without_shapes_or_rows(server, tmp_path):
    assert list(opened(save(server, tmp_path / "a.gpkg", "SELECT 1 AS n")).n) == [1]
    assert len(opened(save(server, tmp_path / "b.gpkg", "SELECT geom FROM environment.lakes LIMIT 0"))) == 0
    with closing(sqlite3.connect(tmp_path / "b.gpkg")) as file:
        assert file.execute("PRAGMA foreign_key_check").fetchall() == []


@pytest.mark.parametrize("name", ["a.gpkg", "a.fgb", "a.parquet"])
@pytest.mark.parametrize("code", ["EPSG:26918", "ESRI:102003", "EPSG:8857"])
def test_a_crs_that_only_the_rows_tell(server, tmp_path, name, code):
    sql = f"SELECT ST_Transform(ST_Point(-75, 40 + n, 4326), (SELECT {code[5:]})) AS geom FROM generate_series(1, 2) n"
    assert ":".join(opened(save(server, tmp_path / name, sql)).crs.to_authority()) == code
    assert sorted(opened(save(server, tmp_path / "a.geojson", sql)).geometry.y) == pytest.approx([41, 42])


@pytest.mark.parametrize("name", ["a.gpkg", "a.fgb", "a.parquet", "a.geojson"])
def test_a_failed_query_leaves_no_file(server, tmp_path, name):
    mixed = "SELECT ST_SetSRID(ST_Point(1, 2), n) FROM generate_series(4326, 4327) n"
    late = "SELECT 1 / (50000 - n), ST_Point(1, 2, 4326) FROM generate_series(1, 50000) n"
    for sql, cause in [(mixed, "SRID 4326 and 4327"), (late, "division by zero")]:
        assert cause in failure("query", "--server", server, "--output", tmp_path / name, sql)
        assert list(tmp_path.iterdir()) == []


def test_geoparquet_drops_measures_with_a_warning(server, tmp_path):
    command = [BINARIES / "geofed", "query", "--server", server, "--output", tmp_path / "a.parquet"]
    done = subprocess.run([*command, "SELECT 'POINT ZM(1 2 3 4)'::geometry AS g"], capture_output=True, text=True)
    assert "warning: GeoParquet has no M" in done.stderr
    assert opened(tmp_path / "a.parquet").geometry[0].wkt == "POINT Z (1 2 3)"
