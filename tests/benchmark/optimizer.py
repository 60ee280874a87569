"""Measure the optimizer: its estimates, its choices, its own time, and what its methods are worth."""

import argparse
import itertools
import random
import re
import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import cluster
from answers import difference, expected_rows, sorted_rows
from bench import NETWORKS, Bench
from engines import Query, settled_geofed
from layers import LAYERS
from report import print_table

TABLES = {layer.table: f"{layer.site}.{layer.table}" for layer in LAYERS}
SLOWEST_FORCED_S = 3
FORCED = [
    *(f"join_method = {method}" for method in ("probe_boxes", "site", "hash")),
    *(f"refine_at = {place}" for place in ("coordinator", "site")),
    *(f"refine_when = {when}" for when in ("early", "late")),
]


@dataclass
class Join:
    """Tables by alias, and conditions. Those on two aliases link them."""

    tables: dict[str, str]
    conditions: list[str]

    def sql(self, order: tuple[str, ...] | None = None) -> str:
        tables = ", ".join(f"{TABLES[self.tables[alias]]} {alias}" for alias in order or self.tables)
        return f"SELECT {', '.join(f'{a}.id' for a in self.tables)} FROM {tables} WHERE {' AND '.join(self.conditions)}"

    def connected_orders(self) -> Iterator[tuple[str, ...]]:
        links = [set(re.findall(r"\b([a-z])\.", condition)) for condition in self.conditions]
        for order in itertools.permutations(self.tables):
            steps = range(1, len(order))
            if all(any(order[at] in link and link & set(order[:at]) for link in links) for at in steps):
                yield order


def multiway_queries() -> list[Join]:
    """Five shapes, each at four selectivities."""
    states = [
        "c.state = 'MN'",
        "c.state = 'CO'",
        "c.state IN ('CA', 'OR', 'WA')",
        "c.state IN ('NY', 'VT', 'MI', 'OH')",
    ]
    queries = []
    for state, people, area in zip(states, [100000, 1000, 20000, 5000], [20, 1, 100, 5], strict=True):
        place, lake = f"p.population > {people}", f"l.area_km2 BETWEEN {area} AND 5000"
        holds, wets = "ST_Contains(c.geom, p.geom)", "ST_Intersects(c.geom, l.geom)"
        queries += [
            Join({"p": "places", "c": "counties", "l": "lakes"}, [holds, wets, state, place, lake]),
            Join(
                {"c": "counties", "l": "lakes", "r": "rivers"},
                [wets, "ST_Intersects(l.geom, r.geom)", "ST_Intersects(r.geom, c.geom)", state, lake],
            ),
            Join(
                {"c": "counties", "p": "places", "r": "rivers"},
                [holds, "ST_DWithin(p.geom, r.geom, 0.05)", state, place],
            ),
            Join({"c": "counties", "p": "places", "z": "zones"}, [holds, "ST_Contains(z.geom, p.geom)", state, place]),
            Join(
                {"p": "places", "l": "lakes", "t": "pickups"},
                ["ST_DWithin(p.geom, l.geom, 0.1)", "ST_DWithin(p.geom, t.geom, 0.002)", place, lake],
            ),
        ]
    return queries


def plan_of(query: Query, sql: str) -> str:
    return "\n".join(str(line) for (line,) in sorted_rows(query(sql)))


def number_in(plan: str, pattern: str) -> float:
    return sum(float(found) for found in re.findall(pattern, plan))


def fastest(query: Query, sql: str, runs: int = 3, beaten_by: float = float("inf")) -> float:
    """The least time of a few runs. A run that is far behind already is not repeated."""
    times: list[float] = []
    while len(times) < runs and (not times or min(times) < 1.5 * beaten_by):
        began = time.perf_counter()
        try:
            query(sql)
        except Exception:  # the driver raises its own kinds
            if time.perf_counter() - began < SLOWEST_FORCED_S:
                raise
            return float("inf")
        times.append(time.perf_counter() - began)
    return min(times)


def estimates(query: Query, _: Bench) -> bool:
    def error(source: str, step: str, for_postgis: str | None = None) -> float:
        plan = plan_of(query, f"SET geofed.join_method = hash; EXPLAIN SELECT 1 {source}")
        [(true,)] = expected_rows(f"SELECT count(*) {for_postgis or source}")
        return abs(number_in(plan, step + r".*: (\d+) estimated") - true) / max(true, 1)

    by_size = sorted(TABLES.values(), key=lambda table: expected_rows(f"SELECT count(*) FROM {table}"))
    joins = []
    for a, b in itertools.combinations_with_replacement(by_size, 2):
        rest = f"a, {b} b WHERE a.geom && b.geom"
        # PostGIS would unpack a large shape again for each pair.
        boxes = f"(SELECT ST_Envelope(geom) AS geom FROM {a} OFFSET 0)"
        joins.append(error(f"FROM {a} {rest}", r"Join \(", f"FROM {boxes} {rest}"))
    chance, windows = random.Random(1), []
    for table in itertools.islice(itertools.cycle(TABLES.values()), 100):
        some_id = f"(SELECT max(id) * {chance.random():.4f} FROM {table})::int"
        row = f"FROM {table} WHERE id >= {some_id} ORDER BY id LIMIT 1"
        [(x, y)] = expected_rows(f"SELECT ST_XMin(geom), ST_YMin(geom) {row}")
        side = chance.uniform(1, 10)
        window = f"ST_MakeEnvelope({x - side:.3f}, {y - side:.3f}, {x + side:.3f}, {y + side:.3f}, 4326)"
        windows.append(error(f"FROM {table} WHERE geom && {window}", "Read"))
    groups = {"box joins": joins, "windows": windows, "both": joins + windows}
    rows = [[name, str(len(errors)), f"{statistics.median(errors):.1%}"] for name, errors in groups.items()]
    print_table(["size of", "cases", "median error"], rows)
    return True


def choices(query: Query, _: Bench) -> bool:
    rows, ratios, is_right = [], [], True
    for number, join in enumerate(multiway_queries(), 1):
        is_right &= not difference(sorted_rows(query(join.sql())), expected_rows(join.sql()))
        chosen = fastest(query, join.sql())
        orders = [f"join_order = '{','.join(order)}'" for order in join.connected_orders()]
        forced = {
            each: fastest(query, f"SET geofed.{each}; {join.sql()}", beaten_by=chosen) for each in orders + FORCED
        }
        best = min(forced, key=forced.__getitem__)
        # The least of many noisy times is too low, so the two are timed afresh, by turns.
        rivals = join.sql(), f"SET geofed.{best}; {join.sql()}"
        turns = [[fastest(query, sql, runs=1) for sql in rivals] for _ in range(5)]
        chosen, rival = map(statistics.median, zip(*turns, strict=True))
        ratios.append(chosen / rival)
        rows.append([str(number), f"{chosen:.3f}", f"{rival:.3f}", best, f"{ratios[-1]:.2f}x"])
    print_table(["query", "chosen, s", "best forced, s", "forced by", "ratio"], rows)
    print(f"Within 1.2x of the best forced plan: {sum(ratio <= 1.2 for ratio in ratios)} of {len(ratios)}")
    return is_right


def planning(query: Query, _: Bench) -> bool:
    aliases = dict(zip("abcdefghij", itertools.cycle(["counties", "lakes", "rivers", "places", "zones"]), strict=False))
    shapes = {
        "chain": list(itertools.pairwise(aliases)),
        "star": [("a", other) for other in list(aliases)[1:]],
        "cycle": list(itertools.pairwise([*aliases, "a"])),
    }
    rows = []
    for name, links in shapes.items():
        join = Join(aliases, [f"ST_Intersects({a}.geom, {b}.geom)" for a, b in links] + ["a.state = 'MN'"])
        times = [number_in(plan_of(query, f"EXPLAIN {join.sql()}"), r"Planned in ([\d.]+) ms") for _ in range(5)]
        rows.append([name, f"{statistics.median(times):.1f}", f"{times[0]:.1f}"])
    print_table(["10 inputs", "from text to plan, ms", "the first time"], rows)
    return True


def separation(query: Query, _: Bench) -> bool:
    """Without separation, each spatial condition is refined as soon as its candidates are known."""
    window = "ST_Intersects(l.geom, ST_Buffer(ST_Point(-95, 50, 4326), 12))"
    wets, in_lake = "ST_Intersects(c.geom, l.geom)", "SELECT l.* FROM hydro.lakes l"
    fence = "LIMIT 1000000000"  # a LIMIT keeps conditions from moving across it
    shapes = {
        "attribute and window": (
            f"SELECT l.id FROM hydro.lakes l WHERE {window} AND l.area_km2 < 3",
            f"SELECT l.id FROM ({in_lake} WHERE {window} {fence}) l WHERE l.area_km2 < 3",
        ),
        "attribute and join": (
            f"SELECT c.id, l.id FROM census.counties c, hydro.lakes l WHERE {wets} AND c.name LIKE 'L%'",
            f"SELECT c, l FROM (SELECT c.id c, l.id l, c.name FROM census.counties c, hydro.lakes l"
            f" WHERE {wets} {fence}) s WHERE name LIKE 'L%'",
        ),
    }
    rows, is_right = [], True
    for name, (separated, whole) in shapes.items():
        is_right &= not difference(sorted_rows(query(separated)), sorted_rows(query(whole)))
        times = fastest(query, separated), fastest(query, whole)
        rows.append([name, f"{times[0]:.3f}", f"{times[1]:.3f}", f"{times[1] / times[0]:.1f}x"])
    for join in multiway_queries()[1:3]:
        late, early = (fastest(query, f"SET geofed.refine_when = {when}; {join.sql()}") for when in ("late", "early"))
        rows.append(
            [f"join and join: {', '.join(join.tables.values())}", f"{late:.3f}", f"{early:.3f}", f"{early / late:.1f}x"]
        )
    print_table(["shape", "separated, s", "refined at once, s", "gain"], rows)
    return is_right


def box_joins(query: Query, _: Bench) -> bool:
    """Times the last box join of each plan alone."""
    cases = {
        "444 with 234,908": Join({"z": "zones", "p": "places"}, ["z.geom && p.geom"]),
        "3,221 with 6,659": Join({"c": "counties", "l": "lakes"}, ["c.geom && l.geom"]),
        "179,833 with 234,908": Join({"s": "land", "p": "places"}, ["s.geom && p.geom", "s.area_km2 < 1000"]),
        "23,402 with 179,833, after another join": Join(
            {"p": "places", "r": "rivers", "s": "land"},
            ["p.geom && r.geom", "ST_Intersects(r.geom, s.geom)", "s.area_km2 < 1000"],
        ),
    }
    methods, rows = ["rtree", "slot_index", "hash"], []
    for name, join in cases.items():

        def milliseconds(method: str, join: Join = join) -> float:
            settings = f"SET geofed.join_method = {method}; SET geofed.join_order = '{','.join(join.tables)}';"
            plans = [sorted(plan_of(query, f"{settings} EXPLAIN ANALYZE {join.sql()}").splitlines()) for _ in range(3)]
            return min(float(re.findall(r"join in ([\d.]+) ms", "\n".join(plan))[-1]) for plan in plans)

        rows.append([name, *(f"{milliseconds(method):.1f}" for method in methods)])
    print_table(["boxes", *(f"{method}, ms" for method in methods)], rows)
    return True


def table_orders(query: Query, bench: Bench) -> bool:
    spreads = []
    for join in multiway_queries():
        moved = []
        for order in itertools.permutations(join.tables):
            before = bench.bytes_carried()
            query(join.sql(order))
            moved.append(bench.bytes_carried() - before)
        spreads.append(max(moved) / min(moved) - 1)
    print(f"Bytes over all orders of naming the tables differ by at most {max(spreads):.1%}")
    return True


PARTS: dict[str, Callable[[Query, Bench], bool]] = {
    part.__name__: part for part in (estimates, choices, planning, separation, box_joins, table_orders)
}


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))


def run(args: argparse.Namespace) -> int:
    with cluster.running():
        bench = Bench(NETWORKS["wan"], SLOWEST_FORCED_S)
        with bench.cleanup:
            query = settled_geofed(bench)
            return int(not all([PARTS[part](query, bench) for part in args.parts]))
