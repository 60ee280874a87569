"""GDAL, GeoPandas or pandas opens each output format, and finds what the source holds."""

import json

import geopandas
import pandas
import pyarrow.parquet
import pyproj
import pytest
import shapely

from conftest import geofed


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
    assert_same(frame.name, frame.geometry, lakes.to_crs(4326), 1e-8)


def test_csv(server, lakes, tmp_path):
    frame = geopandas.read_file(save(server, tmp_path / "a.csv"), GEOM_POSSIBLE_NAMES="geom")
    assert_same(frame.name, frame.geometry, lakes, 0)


@pytest.mark.parametrize("name", ["a.json", "a.ndjson"])
def test_json(server, lakes, tmp_path, name):
    frame = pandas.read_json(save(server, tmp_path / name), lines=name == "a.ndjson", precise_float=True)
    assert_same(frame.name, map(shapely.geometry.shape, frame.geom), lakes, 0)


def test_geoparquet_describes_each_kind_of_crs_as_proj_does(server, tmp_path):
    codes = [4326, 4269, 4807, 27700, 31467, 2046, 27572, 2154, 2263, 5070, 3035, 28992]
    codes += [3031, 32661, 3857, 3395, 3068, 5880, 27200, 3078, 2056]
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
