"""A PostgreSQL server with a database for each site, and one that holds all their tables."""

import os
import re
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import psycopg

CLIENTS = Path(__file__).parent / "clients"
# PostgreSQL refuses to run as root.
NOBODY = 65534


def program(name):
    debian = sorted(Path("/usr/lib/postgresql").glob(f"*/bin/{name}"))
    return debian[-1] if debian else shutil.which(name)


def url(port, database="geofed"):
    return f"postgresql://postgres@127.0.0.1:{port}/{database}"


def execute(port, database, *statements):
    with psycopg.connect(url(port, database), autocommit=True) as connection:
        for statement in statements:
            cursor = connection.execute(statement)
        return cursor.fetchall() if cursor.description else None


@contextmanager
def postgres():
    """Yields the port of an empty server."""
    with tempfile.TemporaryDirectory(prefix="geofed-") as folder, socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
        probe.close()
        user = NOBODY if os.geteuid() == 0 else None
        if user:
            os.chown(folder, user, user)

        def run(name, *arguments):
            subprocess.run([program(name), "-D", "data", *arguments], cwd=folder, user=user, check=True)

        run("initdb", "-Upostgres", "-Atrust", "-EUTF8", "--locale=C", "--lc-ctype=C.UTF-8", "--no-sync")
        settings = f"-p {port} -c unix_socket_directories= -c fsync=off -c jit=off -c timezone=UTC"
        run("pg_ctl", "-o", settings, "-l", "log", "-w", "start")
        try:
            yield port
        finally:
            run("pg_ctl", "-m", "immediate", "stop")


def load_sites(port):
    """Makes the databases of `clients/tables.sql`, and gives the names of the sites."""
    sites = dict(re.findall(r"-- site (\w+)\n(.*?)(?=\n-- site|\Z)", (CLIENTS / "tables.sql").read_text(), re.DOTALL))
    execute(port, "template1", "CREATE EXTENSION postgis")
    execute(port, "postgres", *(f"CREATE DATABASE {name}" for name in ["geofed", *sites]))
    for name, tables in sites.items():
        execute(port, name, tables, "ANALYZE")
        execute(port, "geofed", f"CREATE SCHEMA {name}; SET search_path = {name}, public", tables, "ANALYZE")
    return list(sites)
