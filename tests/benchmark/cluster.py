"""A throwaway PostgreSQL cluster: one database per site, and `together`, which holds every table."""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from glob import glob
from pathlib import Path

import psycopg
import shapely

from layers import LAYERS, SITES, Layer

HOME = Path(os.environ.get("GEOFED_BENCHMARK_HOME", Path(tempfile.gettempdir()) / "geofed-benchmark"))
DATA = HOME / "postgres" / "data"
LOADED = HOME / "postgres" / "loaded"
PORT = int(os.environ.get("GEOFED_BENCHMARK_PORT", "54330"))
SETTINGS = (
    f"-p {PORT} -c listen_addresses=127.0.0.1 -c unix_socket_directories= -c shared_buffers=3GB"
    " -c work_mem=256MB -c maintenance_work_mem=1GB -c max_wal_size=8GB -c fsync=off"
    " -c random_page_cost=1.1 -c jit=off -c max_connections=300"
)
# PostgreSQL refuses to run as root.
OWNER = "postgres" if os.geteuid() == 0 else None


def url(database: str, port: int = PORT, user: str = "reader") -> str:
    return f"postgresql://{user}@127.0.0.1:{port}/{database}"


def admin(database: str) -> psycopg.Connection:
    return psycopg.connect(url(database, user="postgres"), autocommit=True)


def exists(database: str) -> bool:
    with admin("postgres") as db:
        return db.execute("SELECT 1 FROM pg_database WHERE datname = %s", [database]).fetchone() is not None


def tool(name: str, *arguments: str, check: bool = True) -> bool:
    program = max(glob(f"/usr/lib/postgresql/*/bin/{name}"))
    command = [program, "-D", str(DATA), *arguments]
    done = subprocess.run(command, user=OWNER, cwd="/", check=check, stdout=subprocess.DEVNULL)
    return done.returncode == 0


def start() -> bool:
    """Starts the cluster, loading it on first use. False if it was already running."""
    HOME.mkdir(exist_ok=True)
    if HOME.lstat().st_uid != os.geteuid():
        raise SystemExit(f"{HOME} is somebody else's; name another folder in GEOFED_BENCHMARK_HOME")
    if LOADED.exists() and tool("pg_ctl", "status", check=False):
        return False
    if not LOADED.exists():
        if DATA.exists():
            tool("pg_ctl", "stop", "-m", "immediate", check=False)
            shutil.rmtree(DATA.parent)
        DATA.parent.mkdir()
        if OWNER:
            shutil.chown(DATA.parent, OWNER)
        tool("initdb", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--locale=C.UTF-8")
    tool("pg_ctl", "start", "-w", "-l", str(DATA.parent / "log"), "-o", SETTINGS)
    if not LOADED.exists():
        load()
        LOADED.touch()
    return True


def stop() -> None:
    tool("pg_ctl", "stop", "-m", "fast")


@contextmanager
def running() -> Iterator[None]:
    started = start()
    try:
        yield
    finally:
        if started:
            stop()


def load() -> None:
    with admin("postgres") as db:
        db.execute("CREATE ROLE reader LOGIN IN ROLE pg_read_all_data")
        for name in [*SITES, "together", "hub"]:
            db.execute(f"CREATE DATABASE {name}")
            with admin(name) as new:
                new.execute("CREATE EXTENSION postgis")
    for layer in LAYERS:
        rows = [(number, *row[:-1], shapely.to_wkb(row[-1]).hex()) for number, row in enumerate(layer.rows(), 1)]
        print(f"loading {layer.site}.{layer.table}: {len(rows):,} rows", flush=True)
        store(layer, rows, layer.site, "public")
        store(layer, rows, "together", layer.site)


def store(layer: Layer, rows: list[tuple], database: str, schema: str) -> None:
    table = f"{schema}.{layer.table}"
    with admin(database) as db:
        db.execute(f"CREATE SCHEMA IF NOT EXISTS {schema}")
        db.execute(f"CREATE TABLE {table} (id int, {layer.attributes}, geom geometry({layer.shape}, 4326))")
        with db.cursor().copy(f"COPY {table} FROM STDIN") as copy:
            for row in rows:
                copy.write_row(row)
        index(db, table)


def index(db: psycopg.Connection, table: str) -> None:
    db.execute(f"ALTER TABLE {table} ADD PRIMARY KEY (id)")
    db.execute(f"CREATE INDEX ON {table} USING gist (geom)")
    db.execute(f"VACUUM ANALYZE {table}")
