"""Each of PostgreSQL's clients gets from geofed what it gets from one PostGIS database."""

import io
import json
import re
import subprocess
import time

import geopandas
import pexpect
import psycopg
import psycopg2
import pytest
import sqlalchemy

from conftest import serving
from databases import CLIENTS, execute, load_sites, postgres, program, url

JOIN = (
    "SELECT z.name, z.hectares, z.zoned, w.* FROM land.zones z JOIN water.wells w ON ST_Contains(z.geom, w.geom) "
    "WHERE z.kind = 'park' ORDER BY w.id"
)


@pytest.fixture(scope="module")
def postgis():
    with postgres() as port:
        yield port


@pytest.fixture(scope="module")
def geofed(postgis):
    sites = [f"--site={name}={url(postgis, name)}" for name in load_sites(postgis)]
    ports = ["--listen=127.0.0.1:0", "--postgres-listen=127.0.0.1:0"]
    with serving("geofed", "serve", *sites, *ports, until="postgres") as (_, urls):
        yield int(urls["postgres"].rpartition(":")[2])


@pytest.fixture
def same(geofed, postgis):
    """Runs a client against both, and gives what it saw."""

    def compare(client):
        expected = client(postgis)
        assert client(geofed) == expected
        return expected

    return compare


def output(*command, **options):
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, timeout=300, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def psql(port, *commands):
    return output(program("psql"), "-XAt", url(port), *(f"--command={command}" for command in commands))


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        (r"\dn", "water"),
        (r"\dt+ land.*", "The zoning plan"),
        (r"\dt *.wells", "water|wells|table"),
        (r"\d land.zones", "geometry(Polygon,4326)"),
        (r"\d+ water.rivers", "geography(LineString,4326)"),
        (r"\d water.wells", "text[]"),
        (r"\di land.*", "zones_pkey"),
        (r"\dv", "geometry_columns"),
        (r"\df st_dwithin", "geography"),
    ],
)
def test_psql_lists_the_same(same, command, expected):
    # The owner differs, a table's size is an estimate, and geofed needs no overloads for text.
    def listing(port):
        text = re.sub(r"postgres|geofed|pg_database_owner|\d+ (kB|bytes)", "", psql(port, command))
        return sorted(line for line in text.splitlines() if "st_dwithin|boolean|text" not in line)

    assert expected in "\n".join(same(listing))


def test_psql_lists_the_database_and_the_functions(geofed, postgis):
    assert psql(geofed, r"\l").startswith("geofed|geofed|UTF8|")
    ours, theirs = ({line.split("|")[1] for line in psql(port, r"\df st_*").splitlines()} for port in [geofed, postgis])
    assert ours <= theirs and len(ours) >= 235


@pytest.mark.parametrize("options", ["", "csv header", "(format csv, delimiter ';', null 'none')", "binary"])
def test_psql_copies_the_same(same, tmp_path, options):
    def copy(port):
        psql(port, rf"\copy ({JOIN}) to '{tmp_path}/rows' {options}")
        return (tmp_path / "rows").read_bytes()

    assert len(same(copy)) > 50_000


def test_control_c_stops_the_statement_at_the_site(geofed, postgis):
    def until_waiting(count):
        deadline = time.monotonic() + 60
        while execute(postgis, "water", "SELECT count(*) FROM pg_locks WHERE NOT granted") != [(count,)]:
            assert time.monotonic() < deadline
            time.sleep(0.05)

    with (
        psycopg.connect(url(postgis, "water")) as locker,
        pexpect.spawn(str(program("psql")), ["-X", url(geofed)], encoding="utf-8", timeout=60) as shell,
    ):
        shell.sendline("SELECT count(*) FROM water.rivers;")
        shell.expect_exact("(1 row)")
        locker.execute("LOCK TABLE rivers")
        shell.sendline("SELECT * FROM water.rivers;")
        until_waiting(1)
        shell.sendintr()
        shell.expect_exact("canceling statement due to user request")
        until_waiting(0)
        shell.sendline("SELECT 600 * 7;")
        shell.expect_exact("4200")


def test_qgis(same, tmp_path):
    def session(port):
        picture = tmp_path / f"{port}.png"
        seen = output("/usr/bin/python3", CLIENTS / "qgis_session.py", port, picture, env={"HOME": tmp_path})
        return {**json.loads(seen), "picture": picture.read_bytes()}

    seen = same(session)
    assert all(layer["viewport"] for layer in seen["layers"])
    assert seen["identified"] and seen["filtered"] and len(seen["picture"]) > 5000


def test_ogrinfo(same):
    def summary(port):
        layers = output("ogrinfo", "-ro", "-so", "-q", url(port))
        details = output("ogrinfo", "-ro", "-so", url(port), "land.zones", "water.wells", "water.rivers")
        return sorted(line.partition(" ")[2] for line in layers.splitlines()), details.replace(str(port), "")

    assert "Feature Count: 3000" in same(summary)[1]


@pytest.mark.parametrize(
    "options",
    [["-spat", 3, 42, 7.5, 44.5, "water.wells"], ["-where", "kind = 'park'", "land.zones"], ["-sql", JOIN]],
    ids=lambda options: options[0],
)
def test_ogr2ogr(same, tmp_path, options):
    def convert(port):
        output("ogr2ogr", tmp_path / f"{port}.gpkg", url(port), *options)
        return output("ogrinfo", "-q", "-al", tmp_path / f"{port}.gpkg")

    assert same(convert).count("OGRFeature") >= 10


@pytest.mark.parametrize("binary", [False, True])
def test_psycopg(same, binary):
    def session(port):
        with psycopg.connect(url(port)) as connection, connection.cursor("wells", binary=binary) as cursor:
            cursor.execute(JOIN.replace("'park'", "%s AND w.id <> ALL(%s) AND w.depth > %s"), ["park", [1, 2], 4.5])
            columns = [(column.name, column.precision, column.display_size) for column in cursor.description[:-1]]
            first = cursor.fetchmany(7)
            cursor.scroll(3)
            with pytest.raises(psycopg.errors.UndefinedColumn) as error, connection.transaction():
                connection.execute("SELECT id, nothing FROM land.zones")
            name = psycopg.types.TypeInfo.fetch(connection, "geometry").name
            return columns, first, cursor.fetchall(), error.value.diag.statement_position, name

    assert len(same(session)[2]) > 300


def test_psycopg2(same):
    def session(port):
        with psycopg2.connect(url(port)) as connection, connection.cursor() as cursor:
            cursor.execute("SELECT * FROM water.wells WHERE id = ANY(%s) ORDER BY id", [[3, 4]])
            rows, copied = cursor.fetchall(), io.StringIO()
            cursor.copy_expert("COPY land.zones (id, name) TO STDOUT WITH CSV", copied)
            return rows, sorted(copied.getvalue().splitlines())

    assert [len(part) for part in same(session)] == [2, 40]


@pytest.mark.filterwarnings("ignore:Did not recognize type 'geometry'")
def test_geopandas_through_sqlalchemy(same):
    def session(port):
        engine = sqlalchemy.create_engine(url(port).replace("postgresql", "postgresql+psycopg"))
        frame, catalog = geopandas.read_postgis(JOIN, engine), sqlalchemy.inspect(engine)
        columns = [repr(column) for column in catalog.get_columns("zones", "land")]
        tables = sorted(catalog.get_table_names("water"))
        engine.dispose()
        return frame.crs.to_epsg(), frame.to_csv(), columns, tables, catalog.get_pk_constraint("zones", "land")

    assert same(session)[0] == 4326


def test_jdbc(same):
    seen = same(lambda port: output("java", "-cp", "/usr/share/java/postgresql.jar", CLIENTS / "Jdbc.java", port))
    assert seen.endswith("4501500 true\n")


def test_postgres_fdw(same, postgis):
    def session(port):
        return execute(
            postgis,
            "postgres",
            "CREATE EXTENSION IF NOT EXISTS postgis; CREATE EXTENSION IF NOT EXISTS postgres_fdw",
            f"""CREATE SERVER s{port} FOREIGN DATA WRAPPER postgres_fdw
                  OPTIONS (host '127.0.0.1', port '{port}', dbname 'geofed', extensions 'postgis');
                CREATE USER MAPPING FOR postgres SERVER s{port} OPTIONS (user 'postgres');
                CREATE SCHEMA s{port}; SET search_path = s{port}, public;
                IMPORT FOREIGN SCHEMA land FROM SERVER s{port} INTO s{port};
                IMPORT FOREIGN SCHEMA water FROM SERVER s{port} INTO s{port}""",
            re.sub(r"land\.|water\.", "", JOIN),
        )

    assert len(same(session)) > 300


CHANGES = r"""
CREATE TEMP TABLE t (id serial PRIMARY KEY, name varchar(3) NOT NULL, fee numeric(5, 2), code char(4), day date,
  tags text[], geom geometry(Point, 4326), UNIQUE (name, day));
INSERT INTO t (name, fee, code, day, tags, geom)
  VALUES ('a', 1.005, 'x', '2024-02-29', '{a,"b c"}', 'POINT(1 2)'), ('b  ', 2, NULL, NULL, NULL, NULL);
INSERT INTO t VALUES (7, 12);
INSERT INTO t (name, geom) SELECT 'w' || id, ST_Centroid(geom) FROM water.wells WHERE id < 3 ORDER BY id;
SELECT * FROM t ORDER BY id;
INSERT INTO t VALUES (7, 'dup');
INSERT INTO t VALUES (20, 'long');
INSERT INTO t VALUES (20, NULL);
INSERT INTO t VALUES (20, 'c', 1000);
INSERT INTO t (id, name, day) VALUES (20, 'c', 1);
INSERT INTO t (id, name, geom) VALUES (20, 'c', 'SRID=3857;POINT(1 2)');
INSERT INTO t (id, nothing) VALUES (20, 1);
INSERT INTO t (id, name) VALUES (20);
INSERT INTO missing VALUES (1);
CREATE TEMP TABLE t (n int);
CREATE INDEX ON t USING gist (geom);
ANALYZE t;
CREATE TEMP TABLE near (zone) AS SELECT z.name, t.id FROM land.zones z JOIN t ON ST_DWithin(z.geom, t.geom, 99);
CREATE TEMPORARY TABLE none AS SELECT * FROM water.wells WITH NO DATA;
INSERT INTO none SELECT * FROM water.wells;
SELECT * FROM none ORDER BY id;
CREATE TEMP VIEW v (n) AS SELECT count(*) FROM near;
BEGIN;
INSERT INTO near SELECT * FROM near;
SAVEPOINT s;
TRUNCATE near;
SELECT * FROM v;
ROLLBACK TO s;
SELECT * FROM pg_temp.v;
CREATE TEMP TABLE brief (n int) ON COMMIT DROP;
COMMIT;
SELECT * FROM brief;
BEGIN;
DROP VIEW v;
ROLLBACK;
SELECT * FROM v;
COPY t (id, name, tags, geom) FROM STDIN;
30	\x41\t	\N	0101000000000000000000F03F0000000000000040
31		{}	\N
\.
COPY t (id, name, code) FROM STDIN (FORMAT csv, HEADER);
id,name,code
32,"a""
",
33,",",""
\.
COPY t (id, name) FROM STDIN (FORMAT csv);
34,ok
x,no
\.
SELECT id, name, code, tags, geom FROM t WHERE id >= 30 ORDER BY id;
DROP TABLE IF EXISTS missing, none;
DISCARD TEMP;
SELECT * FROM t;
"""


def test_temporary_tables_and_views(same):
    def run(port):
        command = [program("psql"), "-XA", "-vVERBOSITY=sqlstate", url(port)]
        script = f"SET client_min_messages = error;{CHANGES}"
        return subprocess.run(command, input=script, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True).stdout

    seen = same(run)
    assert "COPY 2" in seen and "23505" in seen and "22001" in seen


def test_a_driver_fills_a_temporary_table(same):
    def fill(port):
        with psycopg.connect(url(port)) as connection, connection.cursor() as cursor:
            cursor.execute("CREATE TEMP TABLE t (n int, day date, name text)")
            cursor.executemany("INSERT INTO t VALUES (%s, %s, %s)", [(n, "2024-02-29", None) for n in range(50)])
            with cursor.copy("COPY t (name, n) FROM STDIN (FORMAT binary)") as copy:
                copy.set_types(["text", "int4"])
                copy.write_row(("é", 100))
            with (
                pytest.raises(ZeroDivisionError),
                connection.transaction(),
                cursor.copy("COPY t (n) FROM STDIN") as copy,
            ):
                copy.write_row((1000,))
                raise ZeroDivisionError
            return cursor.execute("SELECT sum(n), count(day), max(name) FROM t").fetchone()

    assert same(fill) == (1325, 50, "é")
