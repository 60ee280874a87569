"""Load two coordinators while processes restart, and stream a large answer to a slow client.

All traffic stays on loopback. It fails on a wrong answer, a lost query or too much memory.
"""

import argparse
import random
import statistics
import sys
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import grpc
import pyarrow as pa
import pyarrow.compute as pc

import cluster
from answers import difference, expected_rows, read_queries, sorted_rows
from bench import COORDINATOR, ROOT, Bench, Server
from report import print_table

MIX = "window,select_join,any_contact,chain,near,nearest,without"

# Memory is flat if the last fifth of the run needs no more than this, beside the second fifth.
GROWTH, SLACK_MEGABYTES = 1.15, 20

LARGE = """
SELECT p.id AS place, t.id AS pickup, t.fare_cents
FROM gazetteer.places p JOIN mobility.pickups t ON ST_DWithin(p.geom, t.geom, 0.044)"""
LARGE_ROWS, LARGE_MEGABYTES = 5_000_000, 512
STALL_S, SLOW_ROWS_PER_S = 10, 150_000


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--clients", type=int, default=64)
    parser.add_argument("--seconds", type=int, default=300, help="0 leaves only the slow client")


@cache
def generated() -> tuple[Any, Any]:
    sys.path.append(str(ROOT / "proto"))
    return grpc.protos_and_services("geofed/v1/coordinator.proto")


def connect(server: Server) -> grpc.Channel:
    # A connection of its own, as a separate client would have.
    options = [("grpc.use_local_subchannel_pool", 1), ("grpc.max_reconnect_backoff_ms", 1000)]
    return grpc.insecure_channel(f"127.0.0.1:{server.port}", [*options, ("grpc.enable_http_proxy", 0)])


def ask(channel: grpc.Channel, sql: str) -> Any:
    messages, services = generated()
    return services.CoordinatorServiceStub(channel).Query(messages.QueryRequest(sql=sql, arrow=True), timeout=300)


def tables(responses: Any) -> Iterator[pa.Table]:
    return (pa.ipc.open_stream(response.arrow).read_all() for response in responses if response.arrow)


def client(number: int, coordinators: list[Server], until: float) -> Counter[str]:
    """Counts outcomes. Only the second coordinator restarts, so only it may turn a query away."""
    outcomes: Counter[str] = Counter()
    choose = random.Random(number).choice
    queries = [(sql, expected_rows(sql)) for sql in read_queries(only=MIX).values()]
    with connect(coordinators[0]) as steady, connect(coordinators[1]) as restarted:
        while time.monotonic() < until:
            (sql, expected), channel, begun = choose(queries), choose([steady, restarted]), False
            try:
                responses = ask(channel, sql)
                begun = next(responses).HasField("header")
                outcomes[difference(sorted_rows(pa.concat_tables(tables(responses))), expected) or "right"] += 1
            except grpc.RpcError as error:
                closed = error.code() == grpc.StatusCode.UNAVAILABLE and "site " not in error.details()
                turned_away = channel is restarted and closed and not begun
                outcomes["turned away" if turned_away else f"lost: {error.details()}"] += 1
    return outcomes


def crowd(bench: Bench, clients: int, seconds: int) -> list[str]:
    """Returns what went wrong."""
    sites = []
    for site, replicas in [("census", 2), ("gazetteer", 1), ("hydro", 1)]:
        names = [f"{site}-{number + 1}" for number in range(replicas)]
        agents = [bench.serve(name, "geofed-agent", "--source", cluster.url(site)) for name in names]
        sites += ["--site", f"{site}=" + ",".join(f"http://127.0.0.1:{agent.port}" for agent in agents)]
    coordinators = [bench.serve(f"{COORDINATOR}-{number}", "geofed", "serve", *sites) for number in (1, 2)]
    to_restart = ["census-2", f"{COORDINATOR}-2"]
    for sql in read_queries(only=MIX).values():
        expected_rows(sql)

    fifths: list[dict[str, float]] = []
    with ThreadPoolExecutor(clients) as pool:
        began = time.monotonic()
        running = [pool.submit(client, number, coordinators, began + seconds) for number in range(clients)]
        for fifth in range(5):
            samples: list[dict[str, float]] = []
            while not samples or time.monotonic() < began + seconds * (fifth + 1) / 5:
                while to_restart and time.monotonic() > began + seconds / 2:
                    server = bench.servers[to_restart.pop(0)]
                    server.drain()
                    server.start()
                samples.append({name: server.resident_megabytes() for name, server in bench.servers.items()})
                time.sleep(0.5)
            fifths.append({name: statistics.median(sample[name] for sample in samples) for name in bench.servers})
        outcomes = sum((future.result() for future in running), Counter[str]())

    print(f"{clients} clients for {seconds} s: " + ", ".join(f"{count} {what}" for what, count in outcomes.items()))
    rows = [[name, *(f"{fifth[name]:.0f}" for fifth in fifths)] for name in bench.servers]
    print_table(["resident MB", *(f"fifth {number}" for number in range(1, 6))], rows)
    faults = [what for what in outcomes if what not in ("right", "turned away")]
    faults += [] if outcomes["right"] else ["no query was answered"]
    faults += [f"{name} was not restarted" for name in to_restart]
    grown = [name for name in bench.servers if fifths[4][name] > GROWTH * fifths[1][name] + SLACK_MEGABYTES]
    return faults + [f"the memory of {name} grew" for name in grown]


def slow_client(bench: Bench) -> list[str]:
    """Returns what went wrong."""
    [expected] = expected_rows(f"SELECT count(*), sum(place), sum(pickup), sum(fare_cents) FROM ({LARGE}) pairs")
    sites = []
    for site in ("gazetteer", "mobility"):
        agent = bench.serve(site, "geofed-agent", "--source", cluster.url(site))
        sites += ["--site", f"{site}=http://127.0.0.1:{agent.port}"]
    totals = [0, 0, 0, 0]
    with connect(bench.serve(COORDINATOR, "geofed", "serve", *sites)) as channel:
        responses = ask(channel, LARGE)
        time.sleep(STALL_S)
        for table in tables(responses):
            sums = [table.num_rows, *(pc.sum(column, min_count=0).as_py() for column in table.columns)]
            totals = [total + more for total, more in zip(totals, sums, strict=True)]
            time.sleep(table.num_rows / SLOW_ROWS_PER_S)

    peaks = {name: server.peak_megabytes() for name, server in bench.servers.items()}
    print(f"{totals[0]:,} rows to a client that waits {STALL_S} s and then reads {SLOW_ROWS_PER_S:,} a second")
    print_table(list(peaks), [[f"{peak:.0f} MB at the peak" for peak in peaks.values()]])
    faults = [f"{name} passed {LARGE_MEGABYTES} MB" for name, peak in peaks.items() if peak > LARGE_MEGABYTES]
    faults += [] if tuple(totals) == expected else [f"wrong: {totals}, expected {expected}"]
    return faults + ([] if totals[0] >= LARGE_ROWS else [f"the answer has under {LARGE_ROWS:,} rows"])


def run(args: argparse.Namespace) -> int:
    generated()
    first, second = Bench(None, timeout_s=300), Bench(None, timeout_s=300)
    with cluster.running():
        with first.cleanup:
            faults = crowd(first, args.clients, args.seconds) if args.seconds else []
        with second.cleanup:
            faults += slow_client(second)
    for fault in faults:
        print(f"FAILED: {fault}")
    return int(bool(faults))
