"""Measure the PostgreSQL port: the queries beside Flight SQL, a long cursor, and a map in QGIS."""

import argparse
import json
import statistics
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

import psycopg

import cluster
import measure
from answers import expected_rows, read_queries
from bench import COORDINATOR, NETWORKS, Bench, free_port
from engines import flight_query, open_flight, start_geofed
from report import print_table

PARTS = ["queries", "cursor", "map"]
COPIES, FETCH_ROWS = 5, 10_000
QGIS = ["/usr/bin/python3", str(Path(__file__).with_name("qgis_map.py"))]


def add_options(parser: argparse.ArgumentParser) -> None:
    measure.add_options(parser)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--only", help="query names, separated by commas")
    parser.add_argument("--picture", type=Path, help="also have QGIS draw the README's map here")


def queries(bench: Bench, flight_port: int, db: psycopg.Connection, args: argparse.Namespace) -> bool:
    """The clock stops when the client's library holds all rows, before they become Python's values."""
    ways = [flight_query(open_flight(bench, flight_port)), lambda sql: db.execute(sql, binary=True, prepare=False)]
    rows, ratios = [], []
    for label, sql in read_queries(only=args.only).items():
        flight, port = (measure.measure(way, sql, expected_rows(sql), bench, args.runs) for way in ways)
        if flight.problem or port.problem or not flight.seconds or not port.seconds:
            print(f"{label}: {flight.problem or port.problem}")
            return False
        ratios.append(port.seconds / flight.seconds)
        rows.append([label, flight.cell(), port.cell(), f"{ratios[-1]:.2f}x"])
    rows.append(["geometric mean", "", "", f"{statistics.geometric_mean(ratios):.2f}x"])
    print_table(["query", "Flight SQL", "PostgreSQL's protocol", "ratio"], rows)
    return True


def cursor(bench: Bench, db: psycopg.Connection) -> bool:
    coordinator, peaks = bench.servers[COORDINATOR], []
    with cluster.admin("mobility") as site:
        expected = COPIES * site.execute("SELECT count(*) FROM pickups").fetchall()[0][0]
    sql = " UNION ALL ".join(["SELECT * FROM mobility.pickups"] * COPIES)
    count, began = 0, time.perf_counter()
    with db.transaction():
        db.execute(f"DECLARE pickups CURSOR FOR {sql}")
        coordinator.forget_peak()
        while fetched := db.execute(f"FETCH {FETCH_ROWS} FROM pickups", prepare=False).rowcount:
            count += fetched
            if count % (expected // COPIES) == 0:
                peaks.append(
                    [f"{count:,}", f"{time.perf_counter() - began:.1f}", f"{coordinator.peak_megabytes():.0f}"]
                )
                coordinator.forget_peak()
    print_table(["rows fetched", "seconds", "coordinator, peak MB since the last line"], peaks)
    return count == expected


def state_map(bench: Bench, port: int, runs: int) -> bool:
    """Each run is a new QGIS, so it counts the connecting."""
    places = {
        "the site's PostGIS": [str(bench.reach(cluster.PORT)), "census", "public"],
        "geofed": [str(port), "geofed", "census"],
    }
    rows, pictures = [], set()
    for name, place in places.items():
        samples = []
        for _ in range(runs):
            measure.write_to_every_table()
            carried = bench.bytes_carried()
            seen = json.loads(subprocess.run([*QGIS, "state", *place], check=True, stdout=subprocess.PIPE).stdout)
            pictures.add(seen["picture"])
            samples.append([seen["opening"], seen["drawing"], (bench.bytes_carried() - carried) / 1e6])
        rows.append([name, *(f"{statistics.median(column):.3f}" for column in zip(*samples, strict=True))])
    print_table(["QGIS reads from", "opening, s", "drawing, s", "MB"], rows)
    if len(pictures) > 1:
        print("the pictures differ")
    return len(pictures) == 1


def run(args: argparse.Namespace) -> int:
    port = free_port()
    bench = Bench(NETWORKS[args.net], args.timeout)
    with cluster.running(), bench.cleanup:
        flight_port = start_geofed(bench, serving=("--postgres-listen", f"127.0.0.1:{port}"))
        db = bench.cleanup.enter_context(psycopg.connect(cluster.url("geofed", port), autocommit=True))
        time.sleep(5)
        parts: dict[str, Callable[[], bool]] = {
            "queries": lambda: queries(bench, flight_port, db, args),
            "cursor": lambda: cursor(bench, db),
            "map": lambda: state_map(bench, port, args.runs),
        }
        outcomes = [parts[name]() for name in args.parts]
        if args.picture:
            subprocess.run([*QGIS, "rivers", str(port), str(args.picture)], check=True)
    return int(not all(outcomes))
