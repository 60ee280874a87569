"""Times exact tests and overlays beside GEOS's prepared geometries, and the wire encoding of shapes."""

import argparse
import json
import math
import os
import statistics
import subprocess
import tempfile
import time
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import psycopg
import shapely
from numpy.typing import NDArray

import cluster
from report import print_table

# The distance of ST_DWithin and ST_Buffer, as in kernel.rs.
REACH = 0.05
# A run that takes longer than this many seconds is not repeated.
PATIENCE = 3.0
ENCODED = ["census.counties", "hydro.rivers", "clock.zones", "gazetteer.places", "mobility.pickups"]


@dataclass(frozen=True)
class Case:
    operation: str
    # GEOS prepares this table's shapes.
    first: str
    second: str | None = None
    # For slow operations, only every so many shapes of the last table are used.
    every: int = 1


CASES = {
    "points_in_counties": Case("st_contains", "census.counties", "mobility.pickups"),
    "points_in_zones": Case("st_contains", "clock.zones", "gazetteer.places"),
    "points_in_land": Case("st_contains", "coast.land", "gazetteer.places"),
    "zones_meet_counties": Case("st_intersects", "clock.zones", "census.counties"),
    "land_meets_counties": Case("st_intersects", "coast.land", "census.counties"),
    "counties_meet_rivers": Case("st_intersects", "census.counties", "hydro.rivers"),
    "counties_hold_islands": Case("st_contains", "census.counties", "coast.land"),
    "counties_touch": Case("st_touches", "census.counties", "census.counties"),
    "rivers_near_places": Case("st_dwithin", "hydro.rivers", "gazetteer.places"),
    "county_to_lake": Case("st_distance", "census.counties", "hydro.lakes"),
    "counties_cut_lakes": Case("st_intersection", "census.counties", "hydro.lakes"),
    "zones_cut_counties": Case("st_intersection", "clock.zones", "census.counties", every=20),
    "union_of_counties": Case("st_union", "census.counties"),
    "buffer_of_rivers": Case("st_buffer", "hydro.rivers", every=10),
}


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--only", help=f"A comma-separated choice of codec, {', '.join(CASES)}.")


@cache
def column(table: str | None) -> list[bytes]:
    """A table's valid shapes as WKB: GEOS has no answer for the others."""
    if table is None:
        return []
    with psycopg.connect(cluster.url("together")) as db:
        rows = db.cursor(binary=True).execute(f"SELECT ST_AsBinary(geom) FROM {table} ORDER BY id")
        values = [bytes(value) for (value,) in rows]
    return [value for value, valid in zip(values, shapely.is_valid(shapely.from_wkb(values)), strict=True) if valid]


def candidates(case: Case, first: NDArray, second: NDArray) -> NDArray:
    """The pairs that a box filter leaves, in the order of the first table."""
    grown = shapely.bounds(first) + (REACH * np.array([-1, -1, 1, 1]) if case.operation == "st_dwithin" else 0)
    return shapely.STRtree(second).query(shapely.box(*grown.T)).T


def geos(operation: str, first: NDArray, second: NDArray, pairs: NDArray) -> dict[str, float]:
    a, b = first[pairs[:, 0]], second[pairs[:, 1]]
    points = shapely.get_coordinates(b).T.copy() if (shapely.get_type_id(b) == 0).all() else None
    shapely.destroy_prepared(first)
    start = time.perf_counter()
    shapely.prepare(a)
    if operation == "st_union":
        results = shapely.union_all(first)
    elif operation == "st_buffer":
        results = shapely.buffer(first, REACH, quad_segs=8)
    elif operation == "st_dwithin":
        results = shapely.dwithin(a, b, REACH)
    elif operation == "st_contains" and points is not None:
        results = shapely.contains_xy(a, *points)
    else:
        results = getattr(shapely, operation.removeprefix("st_"))(a, b)
    seconds = time.perf_counter() - start
    are_shapes = np.asarray(results).dtype == object
    return {"answer": float(np.sum(shapely.area(results) if are_shapes else results)), "seconds": seconds}


def write_input(folder: Path, first: list[bytes], second: list[bytes], pairs: NDArray) -> None:
    for name, values in [("first", first), ("second", second)]:
        (folder / name).write_bytes(b"".join(len(value).to_bytes(4, "little") + value for value in values))
    (folder / "pairs").write_bytes(pairs.astype("<u4").tobytes())


def geofed(operation: str, folder: Path) -> dict[str, float]:
    program = Path(os.environ["GEOFED_BIN"]) / "geofed-kernel-benchmark"
    one_thread = {**os.environ, "RAYON_NUM_THREADS": "1"}
    return json.loads(subprocess.check_output([program, operation, folder], env=one_thread))


def compare(name: str, folder: Path) -> tuple[list[str], bool]:
    case = CASES[name]
    values = [column(case.first)[:: 1 if case.second else case.every], column(case.second)[:: case.every]]
    first, second = (shapely.from_wkb(np.array(side, dtype=object)) for side in values)
    pairs = candidates(case, first, second)
    write_input(folder, values[0], values[1], pairs)
    ours = [geofed(case.operation, folder) for _ in range(3)]
    theirs = [geos(case.operation, first, second, pairs)]
    if theirs[0]["seconds"] < PATIENCE:
        theirs += [geos(case.operation, first, second, pairs) for _ in range(2)]
    # GEOS smooths a line a little before it buffers it.
    tolerance = 1e-4 if case.operation == "st_buffer" else 1e-9
    agree = math.isclose(ours[0]["answer"], theirs[0]["answer"], rel_tol=tolerance)
    our_time, their_time = (statistics.median(run["seconds"] for run in runs) for runs in (ours, theirs))
    verdict = "same" if agree else f"WRONG: {ours[0]['answer']} against {theirs[0]['answer']}"
    figures = [f"{len(pairs) or len(first):,}", f"{their_time:.3f}", f"{our_time:.3f}", f"{their_time / our_time:.1f}x"]
    return [name, case.operation, *figures, verdict], agree


def encoding(table: str, folder: Path) -> list[str]:
    write_input(folder, column(table), [], np.empty(0))
    runs = [geofed("codec", folder) for _ in range(3)]
    median = {key: statistics.median(run[key] for run in runs) for key in runs[0]}
    sizes = [f"{median[key] / 1e6:.2f}" for key in ("wkb", "zstd", "codec")]
    timings = ("zstd_seconds", "packing", "unpacking", "walking", "by_crate")
    speeds = [f"{median['wkb'] / median[key] / 1e6:.0f}" for key in timings]
    return [table, *sizes, *speeds]


def run(args: argparse.Namespace) -> int:
    chosen = args.only.split(",") if args.only else [*CASES, "codec"]
    if unknown := set(chosen) - {*CASES, "codec"}:
        raise SystemExit(f"no such case: {', '.join(sorted(unknown))}")
    with cluster.running(), tempfile.TemporaryDirectory() as folder:
        results = [compare(name, Path(folder)) for name in chosen if name in CASES]
        if results:
            geos_heading = f"GEOS {shapely.geos_version_string} s"
            heading = ["case", "operation", "pairs or shapes", geos_heading, "geofed s", "lead", "answer"]
            print_table(heading, [row for row, _ in results])
        if "codec" in chosen:
            heading = ["table", "WKB MB", "zstd MB", "geofed MB", "zstd MB/s", "packing MB/s", "unpacking MB/s"]
            heading += ["to WKB MB/s", "the wkb crate MB/s"]
            print_table(heading, [encoding(table, Path(folder)) for table in ENCODED])
    return int(not all(agree for _, agree in results))
