"""Measure what workers cost small queries, and what they gain a join that is bound by links or by computing."""

import argparse
import statistics
import sys
import time
from dataclasses import dataclass

import cluster
import measure
import streaming
from answers import Rows, difference, expected_rows, read_queries, sorted_rows
from bench import COORDINATOR, NETWORKS, Bench, Server
from engines import Query, flight_query, open_flight
from layers import SITES
from report import print_table

PARTS = ["queries", "links", "overlay"]
FORCED = "SET geofed.distribute = on;"

AT_THE_WORKERS = f"{FORCED} SET geofed.refine_at = coordinator;"

# No site may compute on the shapes, so that they all cross the links.
NOT_AT_SITES = "SET geofed.push_functions = off; SET geofed.push_aggregates = off;"
LINKS = """SELECT c.id, count(*), sum(ST_NPoints(p.geom))
    FROM grid.cells c JOIN land.stars p ON ST_Intersects(c.geom, p.geom) GROUP BY c.id"""

STARS_OVERLAY = """SELECT p.id % 100, sum(ST_Area(ST_Intersection(c.geom, p.geom)))
    FROM grid.cells c JOIN land.stars p ON ST_Intersects(c.geom, p.geom) WHERE p.id < 40000 GROUP BY 1"""

COUNTIES_OVERLAY = """SELECT c.state, count(*), sum(ST_Area(ST_Intersection(c.geom, z.geom)))
    FROM census.counties c JOIN clock.zones z ON ST_Intersects(c.geom, z.geom) GROUP BY c.state"""


def add_options(parser: argparse.ArgumentParser) -> None:
    measure.add_options(parser)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--polygons", type=int, default=220_000, help="of the join that is bound by links")


def start(bench: Bench, sources: dict[str, str], count: int) -> tuple[Query, list[Server]]:
    """The coordinator and each worker have a link of their own to each site."""
    agents = {site: bench.serve(site, "geofed-agent", "--source", source) for site, source in sources.items()}

    def sites() -> list[str]:
        return [f"--site={site}=http://127.0.0.1:{bench.reach(agent.port)}" for site, agent in agents.items()]

    workers = [bench.serve(f"worker-{number}", "geofed", "worker", *sites()) for number in range(count)]
    flags = [f"--worker=http://127.0.0.1:{worker.port}" for worker in workers]
    query = flight_query(open_flight(bench, bench.serve(COORDINATOR, "geofed", "serve", *sites(), *flags).port))
    time.sleep(8)
    return query, workers


def small_queries(args: argparse.Namespace) -> bool:
    """The ways take turns at each query, so that a slow minute of the machine hits all alike."""
    rows, ratios, is_right = [], [], True
    bench = Bench(NETWORKS[args.net], args.timeout)
    with bench.cleanup:
        query, workers = start(bench, {site: cluster.url(site) for site in SITES}, 3)
        alone = flight_query(open_flight(bench, coordinator_alone(bench)))
        time.sleep(3)
        for label, sql in read_queries().items():
            expected = expected_rows(sql)
            results = [
                measure.measure(way, preamble + sql, expected, bench, args.runs)
                for way, preamble in [(alone, ""), (query, ""), (query, FORCED)]
            ]
            used = [workers_of(query, preamble, sql) for preamble in ["", FORCED]]
            is_right &= not any(result.problem for result in results)
            if results[0].seconds and results[1].seconds:
                ratios.append(results[1].seconds / results[0].seconds)
            cells = [result.cell() for result in results]
            rows.append([label, cells[0], cells[1], str(used[0]), cells[2], str(used[1])])
            print(*rows[-1], *filter(None, (result.problem for result in results)), file=sys.stderr)
    print_table(["query", "no workers", "three workers", "used", "forced onto them", "used"], rows)
    print(f"With {len(workers)} workers the queries take {statistics.geometric_mean(ratios):.2f}x the time.")
    return is_right


def coordinator_alone(bench: Bench) -> int:
    sites = [f"--site={site}=http://127.0.0.1:{bench.reach(bench.servers[site].port)}" for site in SITES]
    return bench.serve("alone", "geofed", "serve", *sites).port


def workers_of(query: Query, preamble: str, sql: str) -> int:
    return sum(line.startswith("Worker ") for (line,) in sorted_rows(query(f"{preamble} EXPLAIN ANALYZE {sql}")))


@dataclass
class Run:
    seconds: float
    megabytes: float
    worker_seconds: list[float]
    coordinator_seconds: float
    agent_seconds: float
    peak_megabytes: float
    rows: Rows


def run_once(net: str, sources: dict[str, str], count: int, sql: str) -> Run:
    bench = Bench(NETWORKS[net], timeout_s=900)
    with bench.cleanup:
        query, workers = start(bench, sources, count)
        before = {server: server.processor_seconds() for server in bench.servers.values()}
        carried, began = bench.bytes_carried(), time.perf_counter()
        rows = sorted_rows(query(sql))
        seconds = time.perf_counter() - began
        spent = {server: server.processor_seconds() - earlier for server, earlier in before.items()}
        return Run(
            seconds,
            (bench.bytes_carried() - carried) / 1e6,
            [spent[worker] for worker in workers],
            spent[bench.servers[COORDINATOR]],
            sum(spent[bench.servers[site]] for site in sources),
            max(worker.peak_megabytes() for worker in workers),
            rows,
        )


def on_one_and_on_four(net: str, sources: dict[str, str], sql: str, expected: Rows) -> bool:
    runs = [run_once(net, sources, count, sql) for count in (1, 4)]
    problems = [difference(run.rows, expected) for run in runs]
    heading = ["workers", "seconds", "MB moved", "workers' CPU, s", "the busiest's share", "coordinator's CPU, s"]
    print_table(
        [*heading, "agents' CPU, s", "largest worker, peak MB"],
        [
            [
                str(len(run.worker_seconds)),
                problem or f"{run.seconds:.1f}",
                f"{run.megabytes:.0f}",
                f"{sum(run.worker_seconds):.1f}",
                f"{max(run.worker_seconds) / sum(run.worker_seconds):.0%}",
                f"{run.coordinator_seconds:.2f}",
                f"{run.agent_seconds:.1f}",
                f"{run.peak_megabytes:.0f}",
            ]
            for run, problem in zip(runs, problems, strict=True)
        ],
    )
    one, four = runs
    print(
        f"Four workers are {one.seconds / four.seconds:.2f}x as fast as one,"
        f" and spend {sum(four.worker_seconds) / sum(one.worker_seconds):.2f}x its CPU."
    )
    return not any(problems)


def stars(count: int) -> dict[str, str]:
    """Jagged polygons on a grid of cells. Each is turned and scaled at random, so that no encoding can shrink them."""
    corners, reach = streaming.VERTICES - 1, streaming.CELLS_PER_SIDE - 1
    ring = f"""SELECT ST_MakeLine(ST_Point(radius * cos(angle), radius * sin(angle), 3857) ORDER BY n)
               FROM generate_series(0, {corners}) n, mod(n, {corners}) k,
                    LATERAL (SELECT 2 * pi() * k / {corners} AS angle, 0.5 + k * k * 37 % 101 / 202.0 AS radius) v"""
    polygons = f"""
        SELECT id, ST_Affine(ST_MakePolygon(({ring})), a, -b, b, a, x, y)::geometry(Polygon, 3857) AS geom
        FROM (SELECT id, 0.1 + 0.2 * random() AS a, 0.1 + 0.2 * random() AS b,
                     0.5 + {reach} * random() AS x, 0.5 + {reach} * random() AS y
              FROM generate_series(0, {count - 1}) id) placed"""
    return {"grid": streaming.grid(), "land": streaming.load(f"stars_{count}", "stars", polygons)}


def among_stars(count: int, sql: str) -> Rows:
    """PostGIS's answer, from the database of the polygons."""
    with cluster.admin(f"stars_{count}") as db:
        return sorted_rows(db.execute(f"WITH cells AS ({streaming.CELLS}) {sql}").fetchall())


def bound_by_links(args: argparse.Namespace) -> bool:
    sources = stars(args.polygons)
    sql = LINKS.replace("grid.", "").replace("land.", "")
    return on_one_and_on_four("wan", sources, NOT_AT_SITES + LINKS, among_stars(args.polygons, sql))


def bound_by_overlays(args: argparse.Namespace) -> bool:
    sources = {site: cluster.url(site) for site in ["census", "clock"]}
    print("\nThe counties with the time zones:")
    is_right = on_one_and_on_four("lan", sources, AT_THE_WORKERS + COUNTIES_OVERLAY, expected_rows(COUNTIES_OVERLAY))
    print("\nThe polygons with the cells:")
    sources = stars(args.polygons)
    # The cells cover the polygons, so the pieces of each add up to it.
    expected = among_stars(args.polygons, "SELECT id % 100, sum(ST_Area(geom)) FROM stars WHERE id < 40000 GROUP BY 1")
    return on_one_and_on_four("lan", sources, AT_THE_WORKERS + STARS_OVERLAY, expected) and is_right


def run(args: argparse.Namespace) -> int:
    parts = {"queries": small_queries, "links": bound_by_links, "overlay": bound_by_overlays}
    with cluster.running():
        outcomes = [parts[name](args) for name in args.only]
    return int(not all(outcomes))
