"""Run the queries on geofed and its peers, check the answers and compare the costs."""

import argparse
import statistics
from pathlib import Path

import chart
import cluster
import measure
from answers import QUERIES, expected_rows, read_queries
from engines import ENGINES, PEERS
from measure import Results
from report import MEMORY_HEADING, memory_cells, print_table


def add_options(parser: argparse.ArgumentParser) -> None:
    measure.add_options(parser)
    parser.add_argument("--engines", default=",".join(["geofed", *PEERS, "postgis"]), help=", ".join(ENGINES))
    parser.add_argument("--only", help="query names, separated by commas")
    parser.add_argument("--queries", type=Path, default=QUERIES)
    parser.add_argument("--json", type=Path, help="also write the results here")
    parser.add_argument("--reuse", type=Path, help="take the other engines' results from an earlier --json")
    parser.add_argument("--chart", type=Path, help="also draw the results here, as SVG")


def lead(results: Results, label: str, cost: str) -> float | None:
    """The best peer's cost on this query over geofed's."""
    ours = results["geofed"][label]
    theirs = [getattr(results[peer][label], cost) for peer in PEERS if peer in results]
    best = min(filter(None, theirs), default=None)
    return None if ours.problem or best is None else best / getattr(ours, cost)


def report(results: Results, labels: list[str], net: str) -> None:
    compared = "geofed" in results and any(peer in results for peer in PEERS)
    costs = (["seconds", "megabytes"] if net == "wan" else ["seconds"]) if compared else []
    rows = []
    for label in labels:
        leads = [lead(results, label, cost) for cost in costs]
        cells = [by_query[label].cell() for by_query in results.values()]
        rows.append([label, *cells, *(f"{ratio:.1f}x" if ratio else "-" for ratio in leads)])
    print_table(["query", *results, *(f"lead in {cost}" for cost in costs)], rows)
    for cost in costs:
        if ratios := list(filter(None, (lead(results, label, cost) for label in labels))):
            print(
                f"{net} lead in {cost} on {len(ratios)} of {len(labels)} queries:"
                f" geometric mean {statistics.geometric_mean(ratios):.2f}x, worst {min(ratios):.2f}x"
            )
    if ours := results.get("geofed"):
        print_table(["query", *MEMORY_HEADING], [[label, *memory_cells(ours[label])] for label in labels])


def run(args: argparse.Namespace) -> int:
    queries = read_queries(args.queries, args.only)
    names = list(filter(None, args.engines.split(",")))
    if unknown := [name for name in names if name not in ENGINES]:
        raise SystemExit(f"no engine is named {unknown[0]}; there are {', '.join(ENGINES)}")
    reused = measure.load(args.reuse) if args.reuse else {}
    with cluster.running():
        expected = {label: expected_rows(sql) for label, sql in queries.items()}
        results = {name: measure.run_engine(name, ENGINES[name], queries, expected, args) for name in names}
    results |= {name: by_query for name, by_query in reused.items() if name not in results}
    if args.json:
        measure.save(results, args.json)
    report(results, list(queries), args.net)
    if args.chart:
        args.chart.write_text(chart.draw(results, list(queries)))
    failed = [label for label, result in results.get("geofed", {}).items() if result.problem]
    if failed:
        print(f"geofed failed {len(failed)} of {len(queries)}: {', '.join(failed)}")
    return 1 if failed else 0
