"""Serve the pickups and the counties from GeoParquet and FlatGeobuf files, beside DuckDB on the same files."""

import argparse
import json
import re
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import adbc_driver_postgresql.dbapi as postgres_arrow
import duckdb
import pyarrow as pa
import pyarrow.parquet as parquet
import pyogrio
from duckdb_extensions import import_extension

import cluster
from answers import difference, expected_rows, read_queries
from bench import Bench
from engines import geofed
from measure import median_of_runs
from report import print_table

FOLDER = cluster.HOME / "files"
FORMATS = {"GeoParquet": "parquet", "FlatGeobuf": "fgb"}
TABLES = {"mobility.pickups": ("fare_cents", "Point"), "census.counties": ("name, state", "MultiPolygon")}
CORNERS = ["xmin", "ymin", "xmax", "ymax"]
ROW_GROUP = 20_000

# The window is Denver.
WINDOW = """SELECT count(*) AS trips, sum(fare_cents) AS fares FROM mobility.pickups
    WHERE ST_Intersects(geom, ST_MakeEnvelope(-105.3, 39.5, -104.6, 40, 4326))"""
JOINS = read_queries(only="few_polygons,all_pickups")


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--formats", default=",".join(FORMATS), help="(default: %(default)s)")


def file_of(table: str, extension: str) -> Path:
    return FOLDER / f"{table.split('.')[1]}.{extension}"


def write(table: str, attributes: str, kind: str) -> None:
    """PostGIS sorts shapes along a Hilbert curve."""
    corners = ", ".join(f"ST_{corner}(t.geom) AS {corner}" for corner in CORNERS)
    shape = "ST_Multi(t.geom)" if kind.startswith("Multi") else "t.geom"
    with postgres_arrow.connect(cluster.url("together", user="postgres")) as db, db.cursor() as cursor:
        cursor.execute(
            f"SELECT id, {attributes}, ST_AsBinary({shape}) AS geom, {corners} FROM {table} t ORDER BY t.geom"
        )
        rows = cursor.fetch_arrow_table().combine_chunks()
    boxes, rows = rows.select(CORNERS).to_struct_array(), rows.drop_columns(CORNERS)
    pyogrio.write_arrow(rows, file_of(table, "fgb"), geometry_name="geom", geometry_type=kind, crs="EPSG:4326")
    covering = {"bbox": {corner: ["bbox", corner] for corner in CORNERS}}
    column = {"encoding": "WKB", "geometry_types": [kind], "covering": covering}
    geo = {"version": "1.1.0", "primary_column": "geom", "columns": {"geom": column}}
    covered: pa.Table = rows.append_column("bbox", boxes).replace_schema_metadata({"geo": json.dumps(geo)})
    parquet.write_table(covered, file_of(table, "parquet"), row_group_size=ROW_GROUP)


@contextmanager
def web_server() -> Iterator[tuple[str, list[int]]]:
    """Serves ranges of the files. Yields its URL and the size of each answer."""
    sent: list[int] = []

    class Ranges(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            path = FOLDER / Path(self.path).name
            first, last = map(int, re.findall(r"\d+", self.headers["Range"]))
            with path.open("rb") as file:
                file.seek(first)
                body = file.read(last + 1 - first)
            sent.append(len(body))
            self.send_response(206)
            self.send_header("Content-Range", f"bytes {first}-{first + len(body) - 1}/{path.stat().st_size}")
            self.send_header("Content-Length", str(len(body)))
            self.send_header("Last-Modified", self.date_time_string(0))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_: object) -> None:
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Ranges) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", sent
        server.shutdown()


def window(source: str) -> tuple[int, str | None]:
    """The bytes that a new agent reads for its statistics and one window, and what is wrong with the answer."""
    bench = Bench(None, timeout_s=60)
    with bench.cleanup:
        _, answer = median_of_runs(geofed(bench, {"mobility": source}), WINDOW, runs=0)
        time.sleep(2)
        return bench.servers["mobility"].bytes_read(), difference(answer, expected_rows(WINDOW))


def joins(extension: str) -> Iterator[tuple[str, float, float, str | None]]:
    """Each join's seconds in geofed and in DuckDB, and what is wrong with an answer."""
    bench = Bench(None, timeout_s=120)
    with bench.cleanup, duckdb.connect() as db:
        import_extension("spatial", con=db)
        db.execute("LOAD spatial; SET enable_progress_bar = false")
        reader = "read_parquet" if extension == "parquet" else "ST_Read"
        for table in TABLES:
            site = table.split(".")[0]
            db.execute(f"CREATE SCHEMA {site}; CREATE VIEW {table} AS FROM {reader}('{file_of(table, extension)}')")
        query = geofed(bench, {table.split(".")[0]: str(file_of(table, extension)) for table in TABLES})
        for name, sql in JOINS.items():
            ours, answer = median_of_runs(query, sql)
            theirs, their_answer = median_of_runs(lambda sql: db.execute(sql).to_arrow_table(), sql)
            yield name, ours, theirs, difference(answer, expected_rows(sql)) or difference(their_answer, answer)


def run(args: argparse.Namespace) -> int:
    windows, timings = [], []
    with cluster.running():
        FOLDER.mkdir(exist_ok=True)
        for table, (attributes, kind) in TABLES.items():
            if not file_of(table, "parquet").exists():
                write(table, attributes, kind)
        for name in args.formats.split(","):
            path = file_of("mobility.pickups", FORMATS[name])
            local, problem = window(str(path))
            with web_server() as (url, sent):
                problem = window(f"{url}/{path.name}")[1] or problem
            size = path.stat().st_size
            shares = [f"{local / size:.1%}", f"{sum(sent) / size:.1%}"]
            windows.append([name, f"{size / 1e6:.0f}", *shares, str(len(sent)), problem or "same"])
            for join, ours, theirs, problem in joins(FORMATS[name]):
                timings.append([name, f"`{join}`", f"{ours:.3f}", f"{theirs:.3f}", problem or "same"])
    print_table(["format", "file, MB", "read from disk", "read from a server", "requests", "answers"], windows)
    print_table(["format", "join", "geofed, s", "DuckDB, s", "answers"], timings)
    return int(any(row[-1] != "same" for row in windows + timings))
