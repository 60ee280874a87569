"""Measure time, bytes and memory at ten times the rows, and with more and more sites."""

import argparse
import sys
from functools import partial

import cluster
import measure
from answers import expected_rows, read_queries
from engines import settled_geofed
from layers import PICKUPS
from measure import Results
from report import MEMORY_HEADING, memory_cells, print_table

# Around Colorado, which is all that `few_polygons` asks about.
UNTOUCHED = "ST_MakeEnvelope(-109.25, 36.75, -101.75, 41.25, 4326)"


def add_options(parser: argparse.ArgumentParser) -> None:
    measure.add_options(parser, timeout_s=300)
    parser.add_argument("--factor", type=int, default=10, help="how many times the pickups; 1 leaves this out")
    parser.add_argument("--sites", type=int, nargs="*", default=[6, 20, 50], help="none leaves this out")


def multiplied_pickups(factor: int) -> str:
    """A database that has each pickup `factor` times. Colorado's copies lie half a world away."""
    name = f"mobility_{factor}"
    if not cluster.exists(name):
        print(f"loading {factor * PICKUPS:,} pickups", file=sys.stderr)
        with cluster.admin("postgres") as server:
            server.execute("DROP DATABASE IF EXISTS loading")
            server.execute("CREATE DATABASE loading TEMPLATE mobility")
            with cluster.admin("loading") as db:
                db.execute("ALTER TABLE pickups DROP CONSTRAINT pickups_pkey; DROP INDEX pickups_geom_idx")
                for copy in range(1, factor):
                    db.execute(f"""
                        INSERT INTO pickups
                        SELECT id + {copy * PICKUPS}, fare_cents,
                               CASE WHEN geom && {UNTOUCHED} THEN ST_Translate(geom, 180, 0) ELSE geom END
                        FROM pickups WHERE id <= {PICKUPS}""")
                cluster.index(db, "pickups")
            server.execute(f"ALTER DATABASE loading RENAME TO {name}")
    return name


def more_rows(args: argparse.Namespace) -> Results:
    """`all_pickups` has that much more to do, and `few_polygons` touches the same rows as before."""
    queries, results = read_queries(only="few_polygons,all_pickups"), {}
    for factor, database in [(1, "mobility"), (args.factor, multiplied_pickups(args.factor))]:
        copies = f"CASE WHEN t.geom && {UNTOUCHED} THEN 1 ELSE {factor} END"
        weighted = queries["all_pickups"].replace("sum(", f"sum({copies} * ").replace("count(*)", f"sum({copies})")
        oracle = queries if factor == 1 else queries | {"all_pickups": weighted}
        expected = {label: expected_rows(sql) for label, sql in oracle.items()}
        sources = {"census": cluster.url("census"), "mobility": cluster.url(database)}
        title = f"{factor * PICKUPS:,} pickups"
        results[title] = measure.run_engine(title, partial(settled_geofed, sources=sources), queries, expected, args)
    return results


def divided_places(parts: int) -> dict[str, str]:
    """Deals the places out to this many databases, in bands of longitude. Returns them by site."""
    with cluster.admin("gazetteer") as whole:
        whole.execute(f"CREATE TEMP TABLE bands AS SELECT id, ntile({parts}) OVER (ORDER BY ST_X(geom)) FROM places")
        for part in range(1, parts + 1):
            if not cluster.exists(f"part_{part}"):
                whole.execute(f"CREATE DATABASE part_{part}")
            with cluster.admin(f"part_{part}") as db:
                db.execute("""
                    CREATE EXTENSION IF NOT EXISTS postgis;
                    DROP TABLE IF EXISTS places;
                    CREATE TABLE places (
                        id int, name text, country text, population int, geom geometry(Point, 4326))""")
                band = f"COPY (SELECT places.* FROM places JOIN bands USING (id) WHERE ntile = {part}) TO STDOUT"
                with whole.cursor().copy(band) as rows, db.cursor().copy("COPY places FROM STDIN") as copy:
                    for block in rows:
                        copy.write(block)
                cluster.index(db, "places")
    return {f"part_{part}": cluster.url(f"part_{part}") for part in range(1, parts + 1)}


def more_sites(args: argparse.Namespace) -> Results:
    """The same places behind a UNION ALL view of all sites but one, which has the counties."""
    originals, results = read_queries(only="window,without,all_points"), {}
    expected = {label: expected_rows(sql) for label, sql in originals.items()}
    queries = {label: sql.replace("gazetteer.places", "places") for label, sql in originals.items()}
    for count in args.sites:
        parts = divided_places(count - 1)
        view = " UNION ALL ".join(f"SELECT * FROM {site}.places" for site in parts)
        sources = parts | {"census": cluster.url("census")}
        start = partial(settled_geofed, sources=sources, config=f"[views.places]\nsql = '{view}'")
        results[f"{count} sites"] = measure.run_engine(f"{count} sites", start, queries, expected, args)
    return results


def run(args: argparse.Namespace) -> int:
    if min(args.sites, default=2) < 2:
        raise SystemExit("--sites counts the site of the counties too, so it is at least 2")
    with cluster.running():
        results = (more_rows(args) if args.factor > 1 else {}) | more_sites(args)
    runs = [(label, size, result) for size, by_query in results.items() for label, result in by_query.items()]
    runs.sort(key=lambda run: run[0])
    rows = [[label, size, result.cell(), *memory_cells(result)] for label, size, result in runs]
    print_table(["query", "size", "cost", *MEMORY_HEADING], rows)
    return int(any(result.problem for _, _, result in runs))
