"""Time a search for the five nearest polygons of many points, beside SedonaDB with both tables in memory."""

import argparse

import sedonadb

import cluster
from answers import difference
from bench import NETWORKS, Bench
from engines import copy_to_sedonadb, settled_geofed
from measure import median_of_runs
from report import print_table
from streaming import load

POINTS, POLYGONS, NEAREST = 600_000, 20_000, 5

# Every pair counts towards the answer, which is small.
TOTALS = "SELECT p.id % 100 AS part, count(*) AS pairs, sum(s.id) AS ids FROM {} GROUP BY 1"
OURS = TOTALS.format(f"survey.points p, LATERAL (SELECT id FROM land.sheds ORDER BY geom <-> p.geom LIMIT {NEAREST}) s")
THEIRS = TOTALS.format(f"points p JOIN sheds s ON ST_KNN(p.geom, s.geom, {NEAREST}, false)")


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--net", choices=NETWORKS, default="lan")


def sources() -> dict[str, str]:
    """Both tables are scattered evenly over a square of 100 km. A polygon is an octagon 40 m wide."""
    point = "ST_Point(round(random() * 1e7) / 100, round(random() * 1e7) / 100, 3857)"
    points = f"SELECT id, {point}::geometry(Point, 3857) AS geom FROM generate_series(1, {POINTS}) id"
    shed = f"ST_Buffer({point}, 20, 2)::geometry(Polygon, 3857)"
    sheds = f"SELECT id, {shed} AS geom FROM generate_series(1, {POLYGONS}) id"
    return {"survey": load("survey", "points", points), "land": load("sheds", "sheds", sheds)}


def run(args: argparse.Namespace) -> int:
    bench = Bench(NETWORKS[args.net], timeout_s=120)
    with cluster.running(), bench.cleanup:
        sites = sources()
        ours, answer = median_of_runs(settled_geofed(bench, sites), OURS)
        peak = max(server.peak_megabytes() for server in bench.servers.values())
        db = sedonadb.connect()
        for url, table in zip(sites.values(), ["points", "sheds"], strict=True):
            copy_to_sedonadb(db, url, table, ["id"], table)
        theirs, expected = median_of_runs(lambda sql: db.sql(sql).to_arrow_table(), THEIRS)
    problem = difference(answer, expected)
    cells = [f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.2f}x", f"{peak:.0f}", problem or "same"]
    print_table(["geofed, s", "SedonaDB, s", "ratio", "largest process, peak MB", "answers"], [cells])
    return int(problem is not None)
