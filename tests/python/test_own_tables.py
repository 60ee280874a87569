"""A client's own table joins a server's, and stays its own."""

import datetime
import subprocess
import time

import adbc_driver_flightsql.dbapi as flight_sql
import geopandas
import numpy
import pandas
import psycopg
import pyarrow as pa
import pytest

from conftest import failure, rows, serving
from databases import program

TOKENS = {"ann": "a" * 32, "bob": "b" * 32}
JOIN = "SELECT count(*), sum(m.n) FROM mine m JOIN environment.lakes l ON ST_Contains(l.geom, m.geom)"


@pytest.fixture(scope="module")
def urls(region, tmp_path_factory):
    folder = tmp_path_factory.mktemp("server")
    (folder / "tokens").write_text("".join(f"{user}:{token}\n" for user, token in TOKENS.items()))
    (folder / "geofed.toml").write_text('version = 1\n[limits]\nmemory = "160 MiB"\ntemporary_memory = "32 MiB"\n')
    with serving("geofed-agent", "--source", region / "environment.gpkg", "--listen=127.0.0.1:0") as (_, agent):
        arguments = [
            f"--site=environment={agent['listening']}",
            "--config",
            folder / "geofed.toml",
            "--tokens",
            folder / "tokens",
        ]
        ports = ["--listen=127.0.0.1:0", "--postgres-listen=127.0.0.1:0"]
        with serving("geofed", "serve", *arguments, *ports, until="postgres") as (_, urls):
            yield urls


def adbc(urls, user="ann"):
    login = {"adbc.flight.sql.authorization_header": f"Bearer {TOKENS[user]}"}
    return flight_sql.connect(urls["listening"].replace("http", "grpc"), db_kwargs=login, autocommit=True)


def postgres(urls, user="ann"):
    return f"postgresql://{user}:{TOKENS[user]}@127.0.0.1:{urls['postgres'].rpartition(':')[2]}/geofed"


@pytest.fixture(scope="module")
def wells(region, tmp_path_factory):
    """A CSV file of 100,000 points, the same as a frame, and the answer of the join."""
    lakes = geopandas.read_file(region / "environment.gpkg", layer="lakes")
    (west, south, east, north), random = lakes.total_bounds, numpy.random.default_rng(1)
    values = pandas.DataFrame(
        {"n": range(100_000), "x": random.uniform(west, east, 100_000), "y": random.uniform(south, north, 100_000)}
    )
    path = tmp_path_factory.mktemp("wells") / "wells.csv"
    values.to_csv(path, index=False)
    frame = geopandas.GeoDataFrame(values, geometry=geopandas.points_from_xy(values.x, values.y), crs=lakes.crs)
    inside = frame.sjoin(lakes, predicate="within")
    return path, frame.rename_geometry("geom"), [str(len(inside)), str(inside.n.sum())]


def test_from_the_command_line(urls, wells, monkeypatch):
    monkeypatch.setenv("GEOFED_TOKEN", TOKENS["ann"])
    arguments = ["--server", urls["listening"], f"--table=mine={wells[0]}?srid=32756"]
    assert rows(*arguments, JOIN) == [wells[2]]
    assert "Filter: box(" in str(rows(*arguments, f"EXPLAIN {JOIN}"))
    assert "unknown table mine" in failure("query", *arguments[:2], JOIN)


def test_from_python(urls, wells):
    with adbc(urls) as db, db.cursor() as cursor:
        assert cursor.adbc_ingest("mine", pa.table(wells[1].to_arrow()), temporary=True) == 100_000
        cursor.execute(JOIN)
        assert list(map(str, cursor.fetchone())) == wells[2]
        for user in TOKENS:
            with (
                adbc(urls, user) as other,
                other.cursor() as theirs,
                pytest.raises(flight_sql.Error, match="unknown table"),
            ):
                theirs.execute(JOIN)
        # Nor does another user see it over the same connection.
        db.adbc_connection.set_options(**{"adbc.flight.sql.rpc.call_header.authorization": f"Bearer {TOKENS['bob']}"})
        with db.cursor() as theirs, pytest.raises(flight_sql.Error, match="unknown table"):
            theirs.execute(JOIN)


def test_from_psql(urls, wells):
    commands = [
        "CREATE TEMP TABLE wells (n int, x float8, y float8)",
        rf"\copy wells FROM '{wells[0]}' CSV HEADER",
        "CREATE TEMP VIEW mine AS SELECT n, ST_Point(x, y, 32756) AS geom FROM wells",
        JOIN,
    ]
    command = [program("psql"), "-XAtq", postgres(urls), *(f"--command={command}" for command in commands)]
    assert subprocess.run(command, capture_output=True, text=True).stdout.strip().split("|") == wells[2]
    with psycopg.connect(postgres(urls), autocommit=True) as own, psycopg.connect(postgres(urls, "bob")) as other:
        own.execute("CREATE TEMP TABLE mine AS SELECT 1")
        with pytest.raises(psycopg.errors.UndefinedTable):
            other.execute("SELECT * FROM pg_temp.mine")
        with pytest.raises(psycopg.errors.ReadOnlySqlTransaction):
            own.execute("INSERT INTO environment.lakes (name) VALUES ('a')")


def test_tables_count_against_a_limit_and_go_with_their_session(urls):
    large = pa.table({"pad": ["x" * 1000] * 24_000})
    create = "CREATE TEMP TABLE {} AS SELECT repeat('x', 1000) || n FROM generate_series(1, 24000) n"

    def soon(work):
        """The server may not have seen the last client go yet."""
        for _ in range(100):
            try:
                return work()
            except (psycopg.Error, flight_sql.Error) as error:
                assert "a quarter of limits.memory" in str(error)
                time.sleep(0.1)
        pytest.fail("the memory was not given back")

    for _ in range(2):
        with psycopg.connect(postgres(urls), autocommit=True) as own:
            soon(lambda: own.execute(create.format("a")))
            with pytest.raises(psycopg.Error, match=r"limits\.temporary_memory"):
                own.execute(create.format("b"))
        with adbc(urls) as db, db.cursor() as cursor:
            soon(lambda: cursor.adbc_ingest("a", large.to_reader(1000), temporary=True))
            with pytest.raises(flight_sql.Error, match=r"limits\.temporary_memory"):
                cursor.adbc_ingest("b", large.to_reader(1000), temporary=True)


def test_the_modes_of_an_ingest(urls):
    values = pa.table(
        {"n": [1, 2], "Name": pa.array(["a", None], pa.large_string()), "raw": pa.array([b"x", b""], pa.large_binary())}
    )
    with adbc(urls) as db, db.cursor() as cursor:
        for mode, count in [("create", 2), ("append", 4), ("create_append", 6), ("replace", 2)]:
            cursor.adbc_ingest("t", values, mode=mode, temporary=True)
            cursor.execute("SELECT count(*), max(name), max(length(raw)) FROM t")
            assert cursor.fetchone() == (count, "a", 1)
        for name, options, cause in [("t", {"temporary": True}, "already exists"), ("u", {}, "writes to no site")]:
            with pytest.raises(flight_sql.Error, match=cause):
                cursor.adbc_ingest(name, values, **options)
        cursor.executemany("INSERT INTO t (n) VALUES ($1)", [(5,), (6,)])
        cursor.execute("SELECT sum(n) FROM t")
        assert cursor.fetchone() == (14,)
        cursor.execute("DROP TABLE t")
        cursor.fetchall()
        cursor.adbc_ingest("t", values, temporary=True)


def test_parameters_of_arrays_intervals_and_many_rows(urls):
    with adbc(urls) as db, db.cursor() as cursor:
        cursor.execute("SELECT id FROM environment.lakes WHERE id = ANY($1) ORDER BY 1", [[3, 1]])
        assert cursor.fetchall() == [(1,), (3,)]
        cursor.execute("SELECT timestamp '2024-02-28' + $1", [datetime.timedelta(days=1, minutes=5)])
        assert cursor.fetchall() == [(datetime.datetime(2024, 2, 29, 0, 5),)]
        cursor.execute(
            "SELECT id, $2 FROM environment.lakes WHERE id = $1",
            pa.table({"id": [2, None, 1], "name": ["b", "c", None]}),
        )
        assert cursor.fetchall() == [(2, "b"), (1, None)]
