"""Times queries on one engine, counts their bytes and checks their answers."""

import argparse
import json
import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path

import cluster
from answers import Rows, difference, sorted_rows
from bench import NETWORKS, Bench
from engines import Query
from layers import LAYERS

REPEAT_BELOW_S = 5


@dataclass
class Result:
    """`seconds` is a lower bound after a time-out, and None after any other failure."""

    seconds: float | None = None
    megabytes: float = 0.0
    first_seconds: float | None = None
    problem: str | None = None
    peak_megabytes: dict[str, float] = field(default_factory=dict)  # of each geofed process

    def cell(self) -> str:
        if self.seconds is None:
            return (self.problem or "").split(":")[0]
        if self.problem:
            return f">{self.seconds} s"
        return f"{self.seconds:.3f} s" + (f" {self.megabytes:.3f} MB" if self.megabytes else "")


Results = dict[str, dict[str, Result]]  # by engine, then by query


def add_options(parser: argparse.ArgumentParser, timeout_s: int = 30) -> None:
    parser.add_argument("--net", choices=NETWORKS, default="wan", help="wan: 20 ms, 100 Mbit/s to each site")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--timeout", type=int, default=timeout_s, help="seconds for one query")


def write_to_every_table() -> None:
    """Sites are live databases: no run may count on nothing having changed since the last."""
    for layer in LAYERS:
        with cluster.admin(layer.site) as db:
            db.execute(f"UPDATE {layer.table} SET id = id WHERE id = 1")


def measure(query: Query, sql: str, expected: Rows, bench: Bench, runs: int) -> Result:
    """The median of `runs` runs after a first one, which stands alone if it is slow."""
    samples: list[tuple[float, float]] = []
    for server in bench.servers.values():
        server.forget_peak()
    for _ in range(1 + runs):
        write_to_every_table()
        carried, began = bench.bytes_carried(), time.perf_counter()
        try:
            answer = query(sql)
        except Exception as error:  # each engine raises its own kinds
            if time.perf_counter() - began >= bench.timeout_s:
                return Result(bench.timeout_s, problem="timeout")
            return Result(problem=f"error: {' '.join(str(error).split()):.160}")
        samples.append((time.perf_counter() - began, (bench.bytes_carried() - carried) / 1e6))
        if problem := difference(sorted_rows(answer), expected):
            return Result(problem=problem)
        if samples[-1][0] > REPEAT_BELOW_S:
            break
    seconds, megabytes = map(statistics.median, zip(*(samples[1:] or samples), strict=True))
    peaks = {name: server.peak_megabytes() for name, server in bench.servers.items()}
    return Result(seconds, megabytes, first_seconds=samples[0][0], peak_megabytes=peaks)


def run_engine(
    name: str,
    start: Callable[[Bench], Query],
    queries: dict[str, str],
    expected: dict[str, Rows],
    args: argparse.Namespace,
) -> dict[str, Result]:
    """Starts the engine afresh after each time-out, so that leftover work slows no later query."""
    results: dict[str, Result] = {}
    while pending := [label for label in queries if label not in results]:
        bench = Bench(NETWORKS[args.net], args.timeout)
        with bench.cleanup:
            query = start(bench)
            for label in pending:
                result = results[label] = measure(query, queries[label], expected[label], bench, args.runs)
                print(f"{name:20}{label:14}{result.cell():>22}  {result.problem or ''}", file=sys.stderr)
                if result.problem == "timeout":
                    break
        with cluster.admin("postgres") as db:
            db.execute("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = 'reader'")
    return results


def save(results: Results, path: Path) -> None:
    path.write_text(json.dumps(results, default=asdict, indent=1))


def load(path: Path) -> Results:
    stored = json.loads(path.read_text())
    return {name: {label: Result(**kept) for label, kept in by_query.items()} for name, by_query in stored.items()}


def median_of_runs(query: Query, sql: str, runs: int = 3) -> tuple[float, Rows]:
    """The median seconds of the runs after a first, and the answer."""
    seconds = []
    for _ in range(1 + runs):
        began = time.perf_counter()
        answer = query(sql)
        seconds.append(time.perf_counter() - began)
    return statistics.median(seconds[1:] or seconds), sorted_rows(answer)
