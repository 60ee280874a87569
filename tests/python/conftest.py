"""The demo's region, and a coordinator over it."""

import csv
import io
import os
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
BINARIES = Path(os.environ.get("GEOFED_BIN", ROOT / "target" / "debug")).resolve()


def run(program, *arguments):
    """`program` is a path, or the name of one of the project's programs."""
    return subprocess.run([BINARIES / program, *arguments], capture_output=True, text=True, timeout=300)


def output(program, *arguments):
    done = run(program, *arguments)
    assert done.returncode == 0, done.stderr
    return done.stdout


def geofed(*arguments):
    return output("geofed", *arguments)


def rows(*arguments, program="geofed"):
    """The values of a query's answer, as text."""
    answer = output(program, "query", "--format=csv", "--no-formula-guard", *arguments)
    return list(csv.reader(io.StringIO(answer)))[1:]


def failure(*arguments, may_succeed=False):
    """The message with which a command fails."""
    done = run("geofed", *arguments)
    assert done.returncode == 1 or (may_succeed and done.returncode == 0), done.stderr
    return done.stderr


@contextmanager
def serving(program, *arguments, env=None, until="listening"):
    """Yields the process and the URLs that it announces, under `operations`, `listening` and `postgres`."""
    process = subprocess.Popen([BINARIES / program, *arguments], stdout=subprocess.PIPE, text=True, env=env)
    try:
        urls = {}
        while until not in urls:
            line = process.stdout.readline()
            assert line, f"{program} did not start"
            urls.update([line.strip().split(" on ")])
        yield process, urls
    finally:
        process.kill()
        process.wait()


@pytest.fixture(scope="session")
def region(tmp_path_factory):
    folder = tmp_path_factory.mktemp("region")
    geofed("demo", "--folder", folder)
    return folder


@pytest.fixture(scope="session")
def server(region):
    with serving("geofed", "serve", "--config", region / "geofed.toml", "--listen", "127.0.0.1:0") as (_, urls):
        yield urls["listening"]
