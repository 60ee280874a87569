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
