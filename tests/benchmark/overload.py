"""Send careless queries, and see that they end, leave both servers well, and starve no small query."""

import argparse
import statistics
import threading
import time
import urllib.request
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import psycopg

import cluster
from answers import read_queries
from bench import COORDINATOR, Bench, Server, free_port
from careless import CASES, ENDLESS_AT_SITE, ENDLESS_HERE, Case
from layers import SITES
from report import print_table

PARTS = ["careless", "fairness"]
DEADLINE_S, GRACE_S = 5, 2
CONFIG = "version = 1\n[limits]\nmemory = '512 MiB'\nquery_memory = '512 MiB'\n"
MOST_MEGABYTES = (512 << 20) / 1e6 + 300
CAP_MEGABYTES = 5000  # a server that passes this is killed, as a container's limit would do
SMALL_RUNS = 40


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--only", default="", help="run the careless queries whose names have this text")


class Federation:
    """Every server has the same limits, and answers health checks."""

    def __init__(self, bench: Bench) -> None:
        self.servers, self._health_ports, port = bench.servers, list[int](), free_port()
        config = cluster.HOME / "overload.toml"
        config.write_text(CONFIG)

        def serve(name: str, *command: str) -> Server:
            self._health_ports.append(free_port())
            health = f"--operations-listen=127.0.0.1:{self._health_ports[-1]}"
            return bench.serve(name, *command, f"--config={config}", health)

        agents = {site: serve(site, "geofed-agent", f"--source={cluster.url(site)}") for site in SITES}
        sites = [f"--site={site}=http://127.0.0.1:{agent.port}" for site, agent in agents.items()]
        serve(COORDINATOR, "geofed", "serve", *sites, f"--postgres-listen=127.0.0.1:{port}")
        self.url = cluster.url("geofed", port)
        time.sleep(5)
        self.until_idle()

    def until_idle(self) -> float:
        """The seconds until the servers together use under a tenth of a core."""
        began = time.perf_counter()
        while (waited := time.perf_counter() - began) < 60:
            before = sum(server.processor_seconds() for server in self.servers.values())
            time.sleep(0.2)
            if sum(server.processor_seconds() for server in self.servers.values()) - before < 0.021:
                break
        return waited

    @contextmanager
    def watched(self) -> Iterator[list[float]]:
        """Yields a list that gets the seconds of each health check."""
        seconds, ended = [0.0], threading.Event()

        def watch() -> None:
            while not ended.wait(0.1):
                for port, server in zip(self._health_ports, self.servers.values(), strict=True):
                    began = time.perf_counter()
                    with suppress(TimeoutError):
                        urllib.request.urlopen(f"http://127.0.0.1:{port}/livez", timeout=GRACE_S).close()
                    seconds.append(time.perf_counter() - began)
                    if server.resident_megabytes() > CAP_MEGABYTES:
                        server.kill()

        with ThreadPoolExecutor(1) as pool:
            watching = pool.submit(watch)
            try:
                yield seconds
            finally:
                ended.set()
            watching.result()


def digest(url: str, sql: str, timeout_s: int) -> tuple[int, bytes]:
    """The answer's bytes, counted, and the beginning of its last piece."""
    count, last = 0, b""
    with psycopg.connect(url, autocommit=True) as db:
        db.execute(f"SET statement_timeout = '{timeout_s}s'")
        with db.cursor().copy(f"COPY ({sql}) TO STDOUT".encode()) as copy:
            for piece in copy:
                count, last = count + len(piece), bytes(piece[:100])
    return count, last


def try_case(federation: Federation, case: Case) -> tuple[list[str], bool]:
    for server in federation.servers.values():
        server.forget_peak()
    with federation.watched() as checks:
        began, answer = time.perf_counter(), None
        try:
            answer, outcome = digest(federation.url, case.sql, DEADLINE_S), "right"
        except psycopg.Error as error:
            outcome = f"{' '.join(str(error).split()):.70}"
            is_good = not case.must_answer and error.sqlstate is not None and not error.sqlstate.startswith("XX")
        seconds, busy = time.perf_counter() - began, federation.until_idle()
    if answer is not None:
        is_good = answer == digest(cluster.url("together", user="postgres"), case.same_as or case.sql, 600)
        outcome = outcome if is_good else "WRONG"
    peaks = {name: server.peak_megabytes() for name, server in federation.servers.items()}
    is_good &= seconds < DEADLINE_S + GRACE_S and max(busy, *checks) < GRACE_S and max(peaks.values()) < MOST_MEGABYTES
    figures = [f"{seconds:.2f}", f"{busy:.1f}", f"{max(checks):.2f}", f"{peaks.pop(COORDINATOR):.0f}"]
    return [outcome, *figures, f"{max(peaks.values()):.0f}", "" if is_good else "MISSED"], is_good


def careless(federation: Federation, only: str) -> bool:
    tried = {name: try_case(federation, case) for name, case in CASES.items() if only in name}
    heading = ["query", "outcome", "s", "then busy, s", "slowest /livez, s", "coordinator, MB", "agent, MB", ""]
    print_table(heading, [[name, *cells] for name, (cells, _) in tried.items()])
    return all(is_good for _, is_good in tried.values())


def fairness(federation: Federation) -> bool:
    """The endless queries run in the same processes as the small one."""
    here, at_site = (read_queries(only=name)[name] for name in ["select_join", "islands"])
    small = {
        "the coordinator, a count": (ENDLESS_HERE, here),
        "the coordinator, a product": (CASES["a product of three tables"].sql, here),
        "an agent, a distance": (ENDLESS_AT_SITE, at_site),
        "an agent, a buffer": (CASES["a continent's buffer"].sql, at_site),
    }

    def median_milliseconds(sql: str) -> float:
        samples = []
        with psycopg.connect(federation.url, autocommit=True) as db:
            for _ in range(SMALL_RUNS):
                began = time.perf_counter()
                db.execute(sql, prepare=False)
                samples.append(time.perf_counter() - began)
        return statistics.median(samples) * 1000

    rows, ratios = [], []
    for place, (endless, sql) in small.items():
        alone = median_milliseconds(sql)
        others = [psycopg.connect(federation.url, autocommit=True) for _ in range(2)]
        with ThreadPoolExecutor(2) as pool:
            running = [pool.submit(other.execute, endless) for other in others]
            time.sleep(2)
            beside = median_milliseconds(sql)
            ended = [query for query in running if query.done()]
            for other in others:
                other.cancel_safe()
        for other in others:
            other.close()
        if ended:
            raise RuntimeError(f"an endless query ended: {ended[0].exception()}")
        federation.until_idle()
        ratios.append(beside / alone)
        rows.append([place, f"{alone:.1f}", f"{beside:.1f}", f"{ratios[-1]:.1f}x"])
    print_table(["two endless queries in", "a small query alone, ms", "beside them, ms", "ratio"], rows)
    return max(ratios) <= 3


def run(args: argparse.Namespace) -> int:
    bench = Bench(None, DEADLINE_S)
    with cluster.running(), bench.cleanup:
        federation = Federation(bench)
        parts: dict[str, Callable[[], bool]] = {
            "careless": lambda: careless(federation, args.only),
            "fairness": lambda: fairness(federation),
        }
        outcomes = [parts[name]() for name in args.parts]
    return int(not all(outcomes))
