"""Run the queries with each of geofed's main techniques switched off, to show what it is worth."""

import argparse
import statistics

import cluster
import measure
from answers import expected_rows, read_queries
from engines import settled_geofed
from measure import Result
from report import print_table

REWRITES = "simplify_relations simplify_constants tighten_filter decompose share_subexpressions compose_relations"

# The settings that switch each one off.
TECHNIQUES = {
    "filter": ["filter = off"],
    "push_conditions": ["push_conditions = off"],
    "refine_at_sites": ["refine_at = coordinator"],
    "push_aggregates": ["push_aggregates = off"],
    "push_functions": ["push_functions = off"],
    "merge_probes": ["merge_probes = off"],
    "rewrites": [f"{name} = off" for name in REWRITES.split()],
    "statistics": ["statistics = off"],
}


def add_options(parser: argparse.ArgumentParser) -> None:
    measure.add_options(parser, timeout_s=10)
    parser.add_argument("--only", help="query names, separated by commas")
    parser.add_argument("--techniques", nargs="+", choices=TECHNIQUES, default=list(TECHNIQUES))


def losses(on: dict[str, Result], off: dict[str, Result], cost: str) -> list[str]:
    """The mean and the greatest factor by which a cost grows. A time-out gives a lower bound."""
    costs = {label: (getattr(off[label], cost), getattr(on[label], cost)) for label in on}
    factors = {label: without / usual for label, (without, usual) in costs.items() if without and usual}
    if not factors:
        return ["-", "-"]
    worst = max(factors, key=factors.__getitem__)
    return [f"{statistics.geometric_mean(factors.values()):.2f}x", f"{factors[worst]:.1f}x ({worst})"]


def run(args: argparse.Namespace) -> int:
    queries = read_queries(only=args.only)
    results = {}
    with cluster.running():
        expected = {label: expected_rows(sql) for label, sql in queries.items()}
        on = measure.run_engine("all on", settled_geofed, queries, expected, args)
        for name in args.techniques:
            settings = "".join(f"SET geofed.{setting}; " for setting in TECHNIQUES[name])
            without = {label: settings + sql for label, sql in queries.items()}
            results[name] = measure.run_engine(f"no {name}", settled_geofed, without, expected, args)
    rows = []
    for name, off in results.items():
        unfinished = ", ".join(label for label, result in off.items() if result.problem)
        rows.append([name, *losses(on, off, "seconds"), *losses(on, off, "megabytes"), unfinished])
    print_table(["switched off", "seconds, mean", "at most", "megabytes, mean", "at most", "unfinished"], rows)
    # Without a technique a query may run out of time, but it must never fail otherwise.
    failures = [result.problem for result in on.values()]
    failures += [result.problem for off in results.values() for result in off.values() if result.problem != "timeout"]
    return int(any(failures))
