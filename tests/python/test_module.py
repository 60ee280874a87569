"""The Python module of the wheel."""

import datetime
import os
import signal
import subprocess
import sys
import time
import uuid
from decimal import Decimal
from pathlib import Path

import geopandas
import pandas
import pyarrow as pa
import pytest
import shapely

import geofed
from conftest import BINARIES, ROOT, rows, serving

ENDLESS = "SELECT count(*) FROM generate_series(1, 100000000000) i WHERE i % 7 = 9"


@pytest.fixture(scope="module", autouse=True)
def programs():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PATH", str(BINARIES), prepend=os.pathsep)
        patch.setenv("PYTHONPATH", str(ROOT / "coordinator" / "python"))
        yield


@pytest.fixture(scope="module")
def db(region, programs):
    with geofed.connect(sites={"council": region / "council.gpkg", "nature": str(region / "environment.gpkg")}) as db:
        yield db


@pytest.fixture(scope="module")
def schools(region):
    return geopandas.read_file(region / "council.gpkg", layer="schools")


def children(parent):
    return [int(pid) for file in Path(f"/proc/{parent}/task").glob("*/children") for pid in file.read_text().split()]


def wait_until(condition):
    for _ in range(1200):
        if condition():
            return
        time.sleep(0.05)
    raise AssertionError("it never came about")


def test_an_answer_comes_in_three_forms(db, schools):
    result = db.sql("SELECT name, geom FROM council.schools ORDER BY id")
    assert len(result) == len(schools) and "name, geom" in repr(result)
    assert result.to_arrow()["name"].to_pylist() == list(result.to_pandas().name) == list(schools.name)
    frame = result.to_geopandas()
    assert frame.crs == schools.crs and frame.geometry.geom_equals_exact(schools.geometry, 0).all()


def test_each_column_has_its_crs_also_where_only_the_rows_tell_it(db):
    sql = """SELECT geom, ST_Transform(geom, 4326 + id * 0) AS geom, ST_Transform(geom, 54009 + id * 0) AS esri,
                    ST_Point(id, 0) AS plain, name, name FROM council.schools"""
    frame = db.sql(sql).to_geopandas("geom_2")
    assert list(frame.columns) == ["geom", "geom_2", "esri", "plain", "name", "name_2"]
    assert (frame.crs, frame["geom"].crs, frame["esri"].crs, frame["plain"].crs) == (4326, 32756, "ESRI:54009", None)
    assert db.sql("SELECT geom FROM council.schools WHERE id < 0").to_geopandas().crs == 32756
    with pytest.raises(ValueError, match="mixes the SRIDs"):
        db.sql("SELECT ST_SetSRID(geom, 4326 + id % 2) AS geom FROM council.schools").to_geopandas()


def test_parameters_keep_their_types_and_stay_values(db, schools):
    values = [7, 1.5, "'; --", True, datetime.date(2024, 2, 29), Decimal("1.25"), [1, 2], None]
    answer = db.sql("SELECT $1, $2, $3, $4, $5, $6, $7, $8::int", values).to_arrow()
    assert [column[0].as_py() for column in answer.columns] == values
    window = schools.geometry[0].buffer(2000)
    for argument, shape in [("ST_SetSRID($1, 32756)", window), ("$1", shapely.set_srid(window, 32756))]:
        found = db.sql(f"SELECT id FROM council.schools WHERE ST_Within(geom, {argument})", [shape])
        assert len(found) == schools.within(window).sum() > 0
    with pytest.raises(TypeError, match="is a list"):
        db.sql("SELECT $1", "text")


def test_a_frame_joins_as_a_table(db, region, schools):
    lakes = geopandas.read_file(region / "environment.gpkg", layer="lakes")
    sql = "SELECT 1 FROM mine m JOIN nature.lakes l ON ST_Intersects(l.geom, ST_Transform(m.geometry, 32756))"
    for metres in [500, 1500]:
        near = schools.set_geometry(schools.buffer(metres))[lambda frame: frame.name > "C"]
        db.register("mine", near.to_crs(4326))
        assert len(db.sql(sql)) == len(near.sjoin(lakes)) > 0
    db.register("plain", pandas.DataFrame({"n": [1, 2, 4]}))
    assert db.sql("SELECT sum(n) AS n FROM plain").to_pandas().n[0] == 7
    db.register("nothing", schools[:0])
    assert list(db.sql("SELECT * FROM nothing").to_geopandas().columns) == ["name", "geometry"]


def test_pandas_and_numpy_lose_nothing_on_the_way(db, schools):
    key = uuid.UUID(int=1)
    for ids in [[1, 2, 3], [1, 2, 7]]:
        frame = schools[:3].to_crs("+proj=utm +zone=56 +south +datum=WGS84")
        frame = frame.assign(id=ids, key=key, bin=pandas.cut([1, 2, 4], [0, 2, 4]), month=pandas.Period("2020-01"))
        db.register("mine", frame.set_index("id"))
        back = db.sql("SELECT * FROM mine ORDER BY id").to_geopandas()
        assert list(back.id) == ids and back.crs == 32756
        assert list(back.iloc[0][["key", "bin", "month"]]) == [str(key), "(0, 2]", "2020-01"]
    db.register("mine", schools.geometry.iloc[[2, 0, 1]])
    assert db.sql("SELECT * FROM mine").to_arrow().column_names == ["geometry"]
    db.register("mine", pa.table({"d": pa.DictionaryArray.from_arrays([0, None, 0], [{"a": 1}])}))
    assert db.sql("SELECT d FROM mine").to_arrow()["d"].to_pylist() == [{"a": 1}, None, {"a": 1}]

    inside = "SELECT 1 FROM council.schools WHERE geom && ST_MakeEnvelope($1, $2, $3, $4, 32756)"
    assert len(db.sql(inside, schools.total_bounds)) == len(schools)
    assert len(db.sql("SELECT 1 WHERE 2 = ANY($1) AND $2::int IS NULL", [pandas.Series([1, 2]), pandas.NA])) == 1
    assert db.sql("SELECT $1::uuid::text AS key", [key]).to_pandas().key[0] == str(key)
    large = db.sql("SELECT n, ST_Point(0, 0) AS geom FROM (VALUES (9007199254740993), (NULL)) v(n) ORDER BY n")
    assert large.to_pandas().n[0] == large.to_geopandas().n[0] == 9007199254740993


def test_a_mistake_is_explained_and_the_connection_goes_on(db, tmp_path):
    with pytest.raises(geofed.Error, match=r"(?s)^(?!.*FlightSQL|.*InvalidArgument).*did you mean"):
        db.sql("SELECT nmae FROM council.schools")
    assert len(db.sql("SELECT 1")) == 1
    before = children(os.getpid())
    for arguments, kind, cause in [
        ({"sites": {"a b": "x.csv"}}, geofed.Error, "cannot name a site"),
        ({"sites": {}}, geofed.Error, "there is no site"),
        ({"config": tmp_path / "missing.toml"}, geofed.Error, "missing.toml: no such file"),
        ({"url": "parcels.gpkg"}, ValueError, "give a database or a file in sites"),
        ({"url": {"a": "x.csv"}}, TypeError, "give sites as in"),
        ({"url": "http://127.0.0.1:1", "tls_ca": "ca.pem"}, ValueError, "begins with https"),
        ({}, TypeError, "one of url, sites and config"),
    ]:
        with pytest.raises(kind, match=cause):
            geofed.connect(**arguments)
    assert children(os.getpid()) == before


def test_it_joins_a_server_with_a_token(region, tmp_path, monkeypatch):
    (tmp_path / "tokens").write_text(f"ann:{'a' * 20}")
    flags = ["--config", region / "geofed.toml", "--listen=127.0.0.1:0", "--tokens", tmp_path / "tokens"]
    with serving("geofed", "serve", *flags) as (_, urls):
        with geofed.connect(urls["listening"], token="a" * 20) as db:
            assert len(db.sql("SELECT id FROM council.schools")) == 24
        with pytest.raises(geofed.Error, match="token"):
            geofed.connect(urls["listening"])
        monkeypatch.setenv("GEOFED_SERVER", urls["listening"])
        monkeypatch.setenv("GEOFED_TOKEN", "a" * 20)
        with geofed.connect() as db:
            assert len(db.sql("SELECT 1")) == 1
        with pytest.raises(ValueError, match="closed"):
            db.sql("SELECT 1")


def test_ctrl_c_cancels_the_query(server):
    script = f"""import geofed
db = geofed.connect({server!r})
try:
    db.sql({ENDLESS!r})
except KeyboardInterrupt:
    print(len(db.sql("SELECT 1")), flush=True)
    input()"""

    def states():
        return rows("--server", server, "SELECT state FROM geofed_queries WHERE query LIKE '%100000000000) i WHERE%7%'")

    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as python:
        try:
            wait_until(lambda: ["running"] in states())
            python.send_signal(signal.SIGINT)
            assert python.stdout.readline() == b"1\n"
            wait_until(lambda: ["cancelled"] in states())
        finally:
            python.kill()


def test_a_private_coordinator_outlives_ctrl_c_but_not_its_python(region):
    script = f"""import geofed
db = geofed.connect(config={str(region / "geofed.toml")!r})
for _ in range(2):
    try:
        print(len(db.sql("SELECT id FROM council.schools")), flush=True)
        input()
    except KeyboardInterrupt:
        pass"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], start_new_session=True, **pipes) as python:
        assert python.stdout.readline() == b"24\n"
        os.killpg(python.pid, signal.SIGINT)
        assert python.stdout.readline() == b"24\n"
        [coordinator] = children(python.pid)
        python.kill()
    command = Path(f"/proc/{coordinator}/cmdline")
    wait_until(lambda: not command.exists() or not command.read_bytes())
