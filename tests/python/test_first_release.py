"""The first release's files open today, and its programs work with today's in both directions."""

import csv
import io
import os
import sqlite3
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import pytest

import databases
from conftest import BINARIES, output, rows, run, serving

TOKEN = "the-token-of-the-partner"

# Between them, these three files have each kind of key that the first release knows.
AGENT = """version = 1
source_file = "source"
policy = "policy.toml"

[limits]
memory = "1 GiB"
query_memory = "256 MiB"
concurrent_queries = 4
queued_queries = 8
queue_timeout = "10s"
query_timeout = "5min"

[tables.gauges]
key = ["id"]
shapes.geom = { x = "lon", y = "lat", srid = 4326, seek_cost = 32 }
"""
POLICY = """version = 1

[[rule]]
coordinators = ["somebody else"]
analysts = ["ann"]
tables."*" = {}

[[rule]]
coordinators = ["partner"]
max_rows = 1_000_000
max_bytes = "50 MB"
max_time = "2m"
max_concurrent_queries = 4
tables.gauges = {}
tables.rivers = { hidden = true }

[rule.tables.wells]
hide_columns = ["serial"]
rows = "NOT is_dry"
shapes = "nowhere"
grid = 0.5
functions = ["ST_Area"]

[rule.tables.zones]
columns = ["id", "name", "kind", "geom"]
keep_at_coordinator = ["name"]
"""
COORDINATOR = """version = 1

[sites.land]
url = "{land}"
token_file = "token"
keepalive = "20s"

[sites.water]
url = "{water}"
token_file = "token"

[views.parks]
sql = "SELECT * FROM land.zones WHERE kind = 'park'"

[relations.near]
definition = "ST_DWithin(a, b, 0.05)"

[limits]
memory = "1 GiB"
query_memory = "512 MiB"
concurrent_queries = 4
queued_queries = 8
queue_timeout = "10s"
query_timeout = "5min"
sql_bytes = 100000
sql_depth = 100
tables = 20
"""

GAUGES = """CREATE TABLE gauges (id integer PRIMARY KEY, lon double precision, lat double precision);
    WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 5000)
    INSERT INTO gauges SELECT i, i * 37 % 1999 / 100.0, 40 + i * 53 % 797 / 100.0 FROM n"""
WINDOW = (
    "SELECT id FROM water.gauges WHERE ST_Intersects(geom, ST_MakeEnvelope(3.001, 42.001, 3.5, 42.5, 4326)) ORDER BY 1"
)
PAIRS = "land.zones z JOIN water.wells w ON ST_Contains(z.geom, w.geom)"
QUERIES = [
    WINDOW,
    f"SELECT z.name, count(*), max(w.id) FROM {PAIRS} GROUP BY 1 ORDER BY 1",
    f"SELECT w.id, z.kind FROM {PAIRS} WHERE w.depth > 80 ORDER BY 1",
    "SELECT p.id, count(*) FROM parks p JOIN water.gauges g ON near(p.geom, g.geom) GROUP BY 1 ORDER BY 1",
    """SELECT g.id FROM water.gauges g
       WHERE g.id < 200 AND NOT EXISTS (SELECT 1 FROM land.zones z WHERE ST_Intersects(z.geom, g.geom)) ORDER BY 1""",
    """SELECT g.id, n.id FROM water.gauges g, LATERAL (SELECT id FROM land.zones ORDER BY geom <-> g.geom LIMIT 1) n
       WHERE g.id < 30 ORDER BY 1""",
    "SELECT id, ST_AsText(ST_Envelope(geom)) FROM parks ORDER BY 1",
]
# Today's coordinator would have a newer agent compute these.
NEWER_QUERIES = [
    f"SELECT upper(z.kind), w.id % 3, round(stddev(w.id), 6), count(*) FILTER (WHERE w.depth > 9) FROM {PAIRS}"
    " WHERE z.kind IS NOT NULL GROUP BY 1, 2 ORDER BY 1, 2",
    "SELECT ST_AsText(ST_Extent(geom)), count(DISTINCT floor(ST_X(geom))) FROM water.gauges",
    "SELECT DISTINCT ON (id % 5) id FROM water.gauges ORDER BY id % 5, ST_Y(geom) DESC, id",
]


def release(name):
    return BINARIES if name == "today" else Path(os.environ["GEOFED_FIRST_RELEASE"])


@pytest.fixture(scope="module")
def port():
    """The one database shows what the policy and the config make of the sites."""
    with databases.postgres() as port:
        databases.load_sites(port)
        databases.execute(port, "water", GAUGES)
        databases.execute(
            port,
            "geofed",
            f"SET search_path = water, public; {GAUGES}",
            "ALTER TABLE gauges ADD geom geometry; UPDATE gauges SET geom = ST_Point(lon, lat, 4326)",
            "DELETE FROM wells WHERE is_dry",
            "CREATE VIEW public.parks AS SELECT * FROM land.zones WHERE kind = 'park'",
            "CREATE FUNCTION public.near(a geometry, b geometry) RETURNS bool RETURN ST_DWithin(a, b, 0.05)",
        )
        yield port


def postgis(port, sql):
    printed = output(databases.program("psql"), "--csv", "--tuples-only", "-c", sql, databases.url(port))
    assert printed
    return list(csv.reader(io.StringIO(printed)))


def site_files(folder, source):
    folder.mkdir()
    files = {"agent.toml": AGENT, "policy.toml": POLICY, "source": str(source), "tokens": f"partner:{TOKEN}"}
    for name, text in files.items():
        (folder / name).write_text(text)
    return ["--config", folder / "agent.toml"]


@contextmanager
def agents(program, folder, port):
    """Yields the flags of a coordinator over them."""
    with ExitStack() as stack:
        urls = {}
        for site in ["land", "water"]:
            flags = [*site_files(folder / site, databases.url(port, site)), "--tokens", folder / site / "tokens"]
            urls[site] = stack.enter_context(serving(program, *flags, "--listen=127.0.0.1:0"))[1]["listening"]
        (folder / "token").write_text(TOKEN)
        (folder / "geofed.toml").write_text(COORDINATOR.format(**urls))
        yield ["--config", folder / "geofed.toml"]


@pytest.mark.parametrize("coordinator", ["first", "today"])
@pytest.mark.parametrize("agent", ["first", "today"])
def test_each_coordinator_works_with_each_agent_under_the_same_files(coordinator, agent, port, tmp_path):
    geofed = release(coordinator) / "geofed"
    with (
        agents(release(agent) / "geofed-agent", tmp_path, port) as config,
        serving(geofed, "serve", *config, "--listen=127.0.0.1:0") as (_, urls),
    ):
        # The client is of the other release too.
        client, server = release(agent) / "geofed", ["--server", urls["listening"]]
        for sql in QUERIES + NEWER_QUERIES * (coordinator == "today"):
            expected = postgis(port, sql)
            for place in ["site", "coordinator"]:
                assert rows(*server, f"SET geofed.refine_at = {place}; {sql}", program=geofed) == expected, sql
            if sql in QUERIES:
                assert rows(*server, sql, program=client) == expected, sql
        for sql, cause in [
            ("SELECT geom FROM water.wells", "policy"),
            ("SELECT ST_X(geom) FROM water.wells", "policy"),
            ("SELECT serial FROM water.wells", "serial"),
            ("SELECT hectares FROM land.zones", "hectares"),
            ("SELECT id FROM water.rivers", "rivers"),
        ]:
            refused = run(geofed, "query", *server, sql)
            assert refused.returncode == 1 and cause in refused.stderr, refused


@pytest.mark.parametrize(("agent", "is_shared"), [("first", False), ("today", True)])
def test_workers_leave_an_agent_of_the_first_release_to_the_coordinator(agent, is_shared, port, tmp_path):
    sql = f"SELECT z.id, count(*) FROM {PAIRS} GROUP BY 1 ORDER BY 1"
    forced = "SET geofed.distribute = on; "
    with (
        agents(release(agent) / "geofed-agent", tmp_path, port) as config,
        serving("geofed", "worker", *config, "--listen=127.0.0.1:0") as (_, worker),
        serving("geofed", "serve", *config, "--worker", worker["listening"], "--listen=127.0.0.1:0") as (_, urls),
    ):
        geofed, server = BINARIES / "geofed", ["--server", urls["listening"]]
        assert rows(*server, forced + sql, program=geofed) == postgis(port, sql)
        assert ("Worker " in output(geofed, "query", *server, f"{forced} EXPLAIN ANALYZE {sql}")) == is_shared


@pytest.mark.parametrize("kind", ["postgres", "sqlite"])
@pytest.mark.parametrize(("builder", "reader"), [("first", "today"), ("today", "first")])
def test_the_quadtree_of_one_release_serves_the_other(builder, reader, kind, port, tmp_path):
    def execute(sql):
        if kind == "postgres":
            return databases.execute(port, f"by_{builder}", sql)
        with closing(sqlite3.connect(source)) as file:
            file.executescript(sql)

    if kind == "postgres":
        databases.execute(port, "postgres", f"CREATE DATABASE by_{builder}")
    source = databases.url(port, f"by_{builder}") if kind == "postgres" else tmp_path / "water.sqlite"
    execute(GAUGES)
    flags, agent = site_files(tmp_path / "water", source), release(reader) / "geofed-agent"
    output(release(builder) / "geofed-agent", "index", "gauges", *flags)
    execute("INSERT INTO gauges VALUES (9000, 3.25, 42.25)")
    expected = [*postgis(port, WINDOW), ["9000"]]

    (tmp_path / "water" / "policy.toml").write_text('version = 1\n[[rule]]\ntables."*" = {}')
    with serving(agent, *flags, "--listen=127.0.0.1:0") as (_, urls):
        geofed, site = BINARIES / "geofed", f"--site=water={urls['listening']}"
        for _ in ["with the new row pending", "after a refresh"]:
            assert rows(site, WINDOW, program=geofed) == expected
            assert "_tiles" in output(geofed, "query", site, f"EXPLAIN ANALYZE {WINDOW}")
            output(agent, "index", "gauges", *flags, "--refresh")
    output(agent, "index", "gauges", *flags, "--drop")
    execute("INSERT INTO gauges VALUES (9001, 0, 0)")
