"""Time the joins with one table under `tested_against`, beside the same table at `nowhere` alone."""

import argparse
import statistics

import cluster
import measure
from answers import expected_rows, read_queries
from bench import NETWORKS, Bench
from engines import geofed
from layers import LAYERS, SITES
from report import print_table

# The table that is guarded in each join. `nearest` and `overlay` compute on both sides, which the policy refuses.
GUARDED = {
    "select_join": "hydro.lakes",
    "any_contact": "hydro.lakes",
    "chain": "gazetteer.places",
    "cycle": "gazetteer.places",
    "near": "gazetteer.places",
    "without": "gazetteer.places",
    "few_points": "gazetteer.places",
    "few_polygons": "mobility.pickups",
    "islands": "coast.land",
    "all_points": "gazetteer.places",
    "all_polygons": "clock.zones",
    "all_pickups": "mobility.pickups",
}
NOWHERE = "shapes = 'nowhere', grid = 0.1"
LISTED = f"{NOWHERE}, distances = [0.05], tested_against = {[f'{layer.site}.{layer.table}' for layer in LAYERS]}"


def add_options(parser: argparse.ArgumentParser) -> None:
    measure.add_options(parser)
    parser.add_argument("--only", help="queries, with commas between them")


def write_policy(site: str, entry: str = "") -> None:
    (cluster.HOME / f"{site}-policy.toml").write_text(f"version = 1\n[[rule]]\ntables.'*' = {{}}\n{entry}")


def run(args: argparse.Namespace) -> int:
    bench, rows, ratios = Bench(NETWORKS[args.net], args.timeout), [], []
    with cluster.running(), bench.cleanup:
        for site in SITES:
            write_policy(site)
        query = geofed(bench, flags=("--policy", str(cluster.HOME / "{site}-policy.toml")))
        for name, sql in read_queries(only=args.only or ",".join(GUARDED)).items():
            (site, table), results = GUARDED[name].split("."), []
            for keys in [NOWHERE, LISTED]:
                write_policy(site, f"tables.{table} = {{ {keys} }}")
                results.append(measure.measure(query, sql, expected_rows(sql), bench, args.runs))
            write_policy(site)
            before, after = results
            if before.problem or after.problem or not (before.seconds and after.seconds):
                print(f"{name}: {before.problem or after.problem}")
                continue
            ratios.append(after.seconds / before.seconds)
            rows.append([f"`{name}`", GUARDED[name], before.cell(), after.cell(), f"{ratios[-1]:.2f}x"])
    mean = ["geometric mean", "", "", "", f"{statistics.geometric_mean(ratios or [1]):.2f}x"]
    print_table(["query", "guarded table", "`nowhere`", "with `tested_against`", "ratio"], [*rows, mean])
    return int(len(rows) < len(read_queries(only=args.only or ",".join(GUARDED))))
