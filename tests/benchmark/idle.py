"""Measure the memory of idle processes: before the first query, and after all of them."""

import argparse
import time

import cluster
from answers import read_queries
from bench import Bench
from engines import geofed
from report import print_table


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--rest", type=int, default=30, help="seconds without a query before each reading")


def run(args: argparse.Namespace) -> int:
    bench = Bench(None, timeout_s=120)

    def at_rest() -> list[str]:
        time.sleep(args.rest)
        return [f"{server.resident_megabytes():.0f}" for server in bench.servers.values()]

    with cluster.running(), bench.cleanup:
        query = geofed(bench)
        before = at_rest()
        for sql in read_queries().values():
            query(sql)
        print_table(["resident MB", *bench.servers], [["before", *before], ["after", *at_rest()]])
    return 0
