"""Search a million plain rows by small windows: by scans, through the quadtree, and with its gaps left open."""

import argparse
import random
import sqlite3
import statistics
import struct
import subprocess
import time
from collections.abc import Iterator
from contextlib import closing

import pyarrow as pa

import cluster
from bench import BINARIES, Bench
from engines import geofed
from report import print_table

SIDE = 100_000.0
WINDOW = 500.0
SINGLE_WINDOWS = 20
JOINED_WINDOWS = 100

CONFIG = """version = 1
[tables.windows.shapes.geom]
wkb = "geom"
type = "polygon"
srid = 3857
[tables.plots.shapes.geom]
wkb = "geom"
type = "polygon"
srid = 3857
"""

Rows = list[tuple[int, bytes]]


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--rows", type=int, default=1_000_000, help="rows of the table")
    parser.add_argument("--databases", nargs="+", choices=DATABASES, default=list(DATABASES))


def rectangle(x: float, y: float, width: float, height: float) -> bytes:
    corners = (x, y, x + width, y, x + width, y + height, x, y + height, x, y)
    return struct.pack("<BIII10d", 1, 3, 1, 5, *corners)


def tables(rows: int) -> dict[str, Rows]:
    """Plots of 5 to 100 m a side in no order, over a square of 100 km, and windows on it."""
    chance = random.Random(1)

    def placed(width: float, height: float) -> bytes:
        return rectangle(chance.uniform(0, SIDE - width), chance.uniform(0, SIDE - height), width, height)

    return {
        "plots": [(number, placed(chance.uniform(5, 100), chance.uniform(5, 100))) for number in range(rows)],
        "windows": [(number, placed(WINDOW, WINDOW)) for number in range(JOINED_WINDOWS)],
    }


def sqlite(content: dict[str, Rows]) -> str:
    path = cluster.HOME / "plain.sqlite"
    path.unlink(missing_ok=True)
    with closing(sqlite3.connect(path)) as db, db:
        for table, rows in content.items():
            db.execute(f"CREATE TABLE {table} (id INTEGER PRIMARY KEY, geom BLOB)")
            db.executemany(f"INSERT INTO {table} VALUES (?, ?)", rows)
    return str(path)


def postgres(content: dict[str, Rows]) -> str:
    with cluster.admin("postgres") as db:
        db.execute("DROP DATABASE IF EXISTS plain")
        db.execute("CREATE DATABASE plain")
    with cluster.admin("plain") as db:
        for table, rows in content.items():
            db.execute(f"CREATE TABLE {table} (id int PRIMARY KEY, geom bytea)")
            with db.cursor().copy(f"COPY {table} FROM STDIN") as copy:
                for row in rows:
                    copy.write_row(row)
        db.execute("VACUUM ANALYZE")
    return cluster.url("plain", user="postgres")


DATABASES = {"postgres": postgres, "sqlite": sqlite}


def workloads(windows: Rows) -> dict[str, list[str]]:
    def single(window: bytes) -> str:
        west, south, _, _, east, north = struct.unpack_from("<6d", window, 13)
        envelope = f"ST_MakeEnvelope({west}, {south}, {east}, {north}, 3857)"
        return f"SELECT id FROM site.plots WHERE ST_Intersects(geom, {envelope})"

    join = "SELECT w.id, p.id AS plot FROM site.windows w JOIN site.plots p ON ST_Intersects(w.geom, p.geom)"
    return {
        "one window": [single(window) for _, window in windows[:SINGLE_WINDOWS]],
        f"{JOINED_WINDOWS} windows, joined": [join] * SINGLE_WINDOWS,
    }


def config_file(extra: str = "") -> tuple[str, str]:
    path = cluster.HOME / "plain.toml"
    path.write_text(CONFIG + extra)
    return "--config", str(path)


def measure(source: str, extra: str, queries: dict[str, list[str]]) -> Iterator[tuple[float, list[list[str]]]]:
    """For each workload, the median milliseconds of its queries after a first round, and their rows."""
    bench = Bench(None, timeout_s=120)
    with bench.cleanup:
        query = geofed(bench, {"site": source}, flags=config_file(extra))
        for statements in queries.values():
            for sql in statements[:5]:
                query(sql)
            seconds, answers = [], []
            for sql in statements:
                began = time.perf_counter()
                answer = query(sql)
                seconds.append(time.perf_counter() - began)
                answers.append(sorted(map(str, answer.to_pylist() if isinstance(answer, pa.Table) else answer)))
            yield statistics.median(seconds) * 1000, answers


def run(args: argparse.Namespace) -> int:
    content = tables(args.rows)
    queries = workloads(content["windows"])
    report, equal = [], True
    with cluster.running():
        for database in args.databases:
            source = DATABASES[database](content)
            scans = list(measure(source, "", queries))
            began = time.perf_counter()
            subprocess.run(
                [BINARIES / "geofed-agent", "index", "plots", "--source", source, *config_file()], check=True
            )
            print(f"{database}: built in {time.perf_counter() - began:.1f} s")
            ways = scans, list(measure(source, "seek_cost = 0\n", queries)), list(measure(source, "", queries))
            for label, (scan, expected), (exact, found), (closed, also_found) in zip(queries, *ways, strict=True):
                equal &= any(expected) and expected == found == also_found
                times = [f"{milliseconds:.1f}" for milliseconds in (scan, exact, closed)]
                rows = f"{statistics.mean(map(len, expected)):.0f}"
                report.append([database, label, rows, *times, f"{scan / closed:.0f}x", f"{exact / closed:.2f}x"])
    heading = [
        "database",
        "query",
        "rows",
        "scan, ms",
        "exact ranges, ms",
        "gaps closed, ms",
        "over scan",
        "over exact",
    ]
    print_table(heading, report)
    print("The three ways gave equal rows." if equal else "WRONG: the rows differ.")
    return int(not equal)
