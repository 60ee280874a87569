"""The examples of docs/clients.md, and the ADBC driver."""

import re
import sqlite3
import subprocess
import sys
from contextlib import closing

import adbc_driver_flightsql.dbapi as flight_sql
import geopandas
import psycopg
import pyarrow as pa
import pytest
import shapely

from conftest import ROOT, serving

DOCS = (ROOT / "docs" / "clients.md").read_text()


def example(language, mark):
    [code] = [code for code in re.findall(rf"```{language}\n(.*?)```", DOCS, re.S) if mark in code]
    return code


def run_example(mark, server):
    names = {}
    exec(example("python", mark).replace("127.0.0.1:7470", server.removeprefix("http://")), names)
    return names


@pytest.fixture
def db(server):
    with flight_sql.connect(server.replace("http", "grpc"), autocommit=True) as db:
        yield db


def test_the_adbc_example_gives_a_frame_with_its_crs(server, region):
    frame = run_example("geopandas", server)["frame"]
    courses = geopandas.read_file(region / "council.gpkg", layer="golf_courses")
    lakes = geopandas.read_file(region / "environment.gpkg", layer="lakes")
    expected = courses.sjoin(lakes)
    assert frame.crs.to_epsg() == 32756 and len(frame) > 0
    assert sorted(zip(frame.course, frame.lake, frame.geometry.to_wkb(), strict=True)) == sorted(
        zip(expected.name_left, expected.name_right, expected.geometry.to_wkb(), strict=True)
    )


def test_the_example_with_a_generated_stub(server, region, tmp_path):
    """geofed's own module is on the path too, as it is once the wheel is installed."""
    command = example("sh", "grpc_tools").split()
    (tmp_path / "proto").symlink_to(ROOT / "proto")
    subprocess.run([sys.executable, *command[1:]], cwd=tmp_path, check=True)
    script = example("python", "coordinator_pb2").replace("127.0.0.1:7470", server.removeprefix("http://"))
    environment = {"PYTHONPATH": ROOT / "coordinator" / "python", "PYTHONDONTWRITEBYTECODE": "1"}
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment, text=True)
    schools = geopandas.read_file(region / "council.gpkg", layer="schools")[:3]
    assert printed.splitlines() == [f"{row.name} {row.geometry.x}" for row in schools.itertuples()]


def test_parameters_may_be_shapes(db, region):
    schools = geopandas.read_file(region / "council.gpkg", layer="schools")
    window = schools.geometry[0].buffer(2000)
    expected = [(int(schools.within(window).sum()),)]
    as_geoarrow = pa.table(geopandas.GeoDataFrame(geometry=[window], crs=schools.crs).to_arrow())
    sql = "SELECT count(*) FROM council.schools WHERE ST_Within(geom, {})"
    with db.cursor() as cursor:
        for argument, parameters in [
            ("ST_GeomFromWKB($1, 32756)", [window.wkb]),
            ("ST_GeomFromText(?, ?)", [shapely.to_wkt(window), 32756]),
            ("$1", as_geoarrow),
        ]:
            cursor.execute(sql.format(argument), parameters)
            assert cursor.fetchall() == expected


def test_the_driver_browses(db):
    assert db.adbc_get_info()["vendor_name"] == "geofed"
    assert db.adbc_get_table_types() == ["TABLE", "VIEW"]
    sites = {site["catalog_name"]: site for site in db.adbc_get_objects().read_all().to_pylist()}
    assert len(sites) == 5
    [schema] = sites["transport"]["catalog_db_schemas"]
    [roads] = schema["db_schema_tables"]
    assert [column["column_name"] for column in roads["table_columns"]] == ["id", "name", "class", "geom"]
    assert db.adbc_get_table_schema("lakes", catalog_filter="environment").names == ["id", "name", "geom"]


def test_an_error_and_an_empty_answer_reach_the_driver(db):
    with db.cursor() as cursor:
        with pytest.raises(flight_sql.Error, match="did you mean"):
            cursor.execute("SELECT nmae FROM council.schools")
        cursor.execute("SELECT name, geom FROM council.schools WHERE id < 0")
        assert cursor.fetch_arrow_table().shape == (0, 2)


def test_a_token_serves_as_a_password_or_a_bearer_token(region, tmp_path):
    token = "a-token-of-ann-s-own"
    (tmp_path / "tokens").write_text(f"ann:{token}")
    flags = ["--config", region / "geofed.toml", "--listen", "127.0.0.1:0", "--tokens", tmp_path / "tokens"]

    def count(options):
        url = urls["listening"].replace("http", "grpc")
        with flight_sql.connect(url, db_kwargs=options, autocommit=True) as db, db.cursor() as cursor:
            cursor.execute("SELECT count(*) FROM council.schools")
            return cursor.fetchone()

    with serving("geofed", "serve", *flags) as (_, urls):
        assert count({"username": "ann", "password": token}) == (24,)
        assert count({"adbc.flight.sql.authorization_header": f"Bearer {token}"}) == (24,)
        for options in [{}, {"username": "ann", "password": token[::-1]}]:
            with pytest.raises(flight_sql.Error, match="token"):
                count(options)


def test_a_new_column_does_not_fail_the_next_query(tmp_path):
    with closing(sqlite3.connect(tmp_path / "site.sqlite", isolation_level=None)) as site:
        site.executescript("CREATE TABLE t (id INTEGER PRIMARY KEY); INSERT INTO t VALUES (1)")
        flags = [f"--site=s={tmp_path / 'site.sqlite'}", "--listen=127.0.0.1:0", "--postgres-listen=127.0.0.1:0"]
        with (
            serving("geofed", "serve", *flags, until="postgres") as (_, urls),
            flight_sql.connect(urls["listening"].replace("http", "grpc"), autocommit=True) as adbc,
            psycopg.connect(urls["postgres"], dbname="geofed", autocommit=True) as postgres,
        ):
            row = (1,)
            for number, client in enumerate([adbc, adbc, postgres, postgres]):
                site.execute(f"ALTER TABLE t ADD COLUMN c{number} INTEGER DEFAULT {number}")
                row += (number,)
                # With a parameter, psycopg has the statement described before it runs.
                with client.cursor() as cursor:
                    cursor.execute(f"SELECT * FROM s.t WHERE id = {'$1' if client is adbc else '%s'}", (1,))
                    assert cursor.fetchall() == [row]
