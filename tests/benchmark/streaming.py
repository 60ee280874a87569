"""Measure the memory of joins whose answers are ten times larger than the query's memory limit."""

import argparse
import sys
import time
from dataclasses import dataclass

import pyarrow.compute as pc

import cluster
from bench import COORDINATOR, NETWORKS, Bench
from engines import connect_geofed
from report import MEMORY_HEADING, print_table

CONFIG = "[limits]\nquery_memory = '64 MiB'"
CELLS_PER_SIDE = 20
EACH_CELL = f"""generate_series(0, {CELLS_PER_SIDE**2 - 1}) id,
    LATERAL (SELECT id % {CELLS_PER_SIDE} AS x, id / {CELLS_PER_SIDE} AS y) corner"""
CELLS = f"SELECT id, ST_MakeEnvelope(x, y, x + 1, y + 1, 3857)::geometry(Polygon, 3857) AS geom FROM {EACH_CELL}"
VERTICES = 200
# The EWKB of a polygon: its header with an SRID, the counts of rings and points, and the points.
SHAPE_BYTES = 9 + 4 + 4 + 16 * VERTICES

WITHIN = "ST_Intersects(c.geom, p.geom)"
JOINS = {
    "inner": f"grid.cells c JOIN land.parcels p ON {WITHIN}",
    "left, from the polygons": f"land.parcels p LEFT JOIN grid.cells c ON {WITHIN}",
    "left, from the cells": f"grid.cells c LEFT JOIN land.parcels p ON {WITHIN}",
    "key": "grid.cells c JOIN land.parcels p ON p.cell = c.id",
    "three-way": f"grid.cells c JOIN land.parcels p ON {WITHIN} JOIN towns.towns t ON ST_Contains(c.geom, t.geom)",
}


@dataclass
class Measurement:
    seconds: float
    first_row_seconds: float
    coordinator_megabytes: float
    agent_megabytes: float
    is_right: bool


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--net", choices=NETWORKS, default="lan")
    parser.add_argument("--polygons", type=int, default=200_000)
    parser.add_argument("--only", nargs="+", choices=JOINS, default=list(JOINS))


def load(database: str, table: str, query: str) -> str:
    """Makes a database with one table, unless it is there. Returns its address."""
    if not cluster.exists(database):
        print(f"loading {database}", file=sys.stderr)
        with cluster.admin("postgres") as server:
            server.execute("DROP DATABASE IF EXISTS loading")
            server.execute("CREATE DATABASE loading")
            with cluster.admin("loading") as db:
                db.execute(f"CREATE EXTENSION postgis; CREATE TABLE {table} AS {query}")
                cluster.index(db, table)
            server.execute(f"ALTER DATABASE loading RENAME TO {database}")
    return cluster.url(database)


def grid() -> str:
    return load("cells", "cells", CELLS)


def sources(polygons: int) -> dict[str, str]:
    """Each polygon lies inside one cell, and so does each town."""
    side, cells = CELLS_PER_SIDE, CELLS_PER_SIDE**2
    ring = f"""SELECT ST_MakeLine(ST_Point(cos(2 * pi() * (n % {VERTICES - 1}) / {VERTICES - 1}),
                                           sin(2 * pi() * (n % {VERTICES - 1}) / {VERTICES - 1}), 3857) ORDER BY n)
               FROM generate_series(0, {VERTICES - 1}) n"""
    parcels = f"""
        SELECT id, id % {cells} AS cell,
               ST_Affine(ST_MakePolygon(({ring})), 0.02, 0, 0, 0.02,
                         id % {side} + 0.05 + 0.9 * random(), id / {side} % {side} + 0.05 + 0.9 * random()
               )::geometry(Polygon, 3857) AS geom
        FROM generate_series(0, {polygons - 1}) id"""
    centre = "ST_Point(x + 0.5, y + 0.5, 3857)::geometry(Point, 3857)"
    return {
        "land": load(f"parcels_{polygons}", "parcels", parcels),
        "grid": grid(),
        "towns": load("towns", "towns", f"SELECT id, {centre} AS geom FROM {EACH_CELL}"),
    }


def measure(join: str, polygons: int, net: str) -> Measurement:
    """Runs one query on servers that have just started, and reads its answer batch by batch."""
    bench = Bench(NETWORKS[net], timeout_s=900)
    with bench.cleanup:
        db = connect_geofed(bench, sources(polygons), CONFIG)
        time.sleep(5)
        began, first, ids, shape_bytes = time.perf_counter(), None, [], 0
        with db.cursor() as cursor:
            cursor.execute(f"SELECT p.id, c.id AS cell, p.geom FROM {join}")
            is_paired = True
            for batch in cursor.fetch_record_batch():
                first = first or time.perf_counter()
                ids += batch["id"].to_pylist()
                shape_bytes += pc.sum(pc.binary_length(batch["geom"])).as_py()
                cells = [id % CELLS_PER_SIDE**2 for id in batch["id"].to_pylist()]
                is_paired &= cells == batch["cell"].to_pylist()
        ended = time.perf_counter()
        peaks = {name: server.peak_megabytes() for name, server in bench.servers.items()}
    # The answer has standard WKB, which leaves out the SRID.
    is_whole = sorted(ids) == list(range(polygons)) and shape_bytes == polygons * (SHAPE_BYTES - 4)
    coordinator = peaks.pop(COORDINATOR)
    return Measurement(
        ended - began, (first or ended) - began, coordinator, max(peaks.values()), is_whole and is_paired
    )


def run(args: argparse.Namespace) -> int:
    rows, is_right = [], True
    with cluster.running():
        for name in args.only:
            tenth, whole = (measure(JOINS[name], count, args.net) for count in (args.polygons // 10, args.polygons))
            is_right &= tenth.is_right and whole.is_right
            rows.append(
                [
                    name,
                    f"{whole.seconds:.2f}" if tenth.is_right and whole.is_right else "wrong answer",
                    f"{whole.first_row_seconds:.2f}",
                    f"{whole.coordinator_megabytes:.0f}",
                    f"{whole.agent_megabytes:.0f}",
                    f"{whole.coordinator_megabytes / tenth.coordinator_megabytes:.2f}x",
                ]
            )
    print_table(["join", "all rows, s", "first row, s", *MEMORY_HEADING, "coordinator against a tenth"], rows)
    return int(not is_right)
