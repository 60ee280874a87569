"""Measures geofed. tests/benchmark/README.md gives the method."""

import argparse
import subprocess
import sys

import cluster
import console
import files
import growth
import idle
import kernel
import load
import neighbours
import optimizer
import overload
import peers
import policy
import postgres_port
import quadtree
import streaming
import techniques
import workers
from answers import EVERYDAY
from layers import SITES

# Each module has a docstring, `add_options(parser)`, and `run(args)`, which returns an exit code.
SUITES = {
    "peers": peers,
    "postgres": postgres_port,
    "console": console,
    "techniques": techniques,
    "optimizer": optimizer,
    "neighbours": neighbours,
    "files": files,
    "policy": policy,
    "kernel": kernel,
    "idle": idle,
    "growth": growth,
    "streaming": streaming,
    "workers": workers,
    "load": load,
    "overload": overload,
    "quadtree": quadtree,
}

# The runs behind the published figures.
PUBLISHED = [
    ["peers", "--json", str(cluster.HOME / "wan.json"), "--chart", str(cluster.HOME / "wan.svg")],
    ["peers", "--net", "lan", "--json", str(cluster.HOME / "lan.json")],
    *(["peers", "--queries", str(EVERYDAY), "--engines", "geofed,postgis", "--net", net] for net in ["wan", "lan"]),
    *([name] for name in SUITES if name != "peers"),
]


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("all", help="Reproduce every published figure.")
    for name, suite in SUITES.items():
        suite.add_options(commands.add_parser(name, help=(suite.__doc__ or "").splitlines()[0]))
    commands.add_parser("up", help="Start the site databases and leave them running.")
    commands.add_parser("down", help="Stop them.")
    args = parser.parse_args()
    if args.command in SUITES:
        return SUITES[args.command].run(args)
    failed = []
    if args.command == "all":
        with cluster.running():
            for words in PUBLISHED:
                print(f"\n## scripts/benchmark {' '.join(words)}", flush=True)
                # Each has a process of its own, since a peer's library can change how Arrow data is read.
                if subprocess.run([sys.executable, __file__, *words]).returncode != 0:
                    failed.append(words[0])
                    print(f"FAILED: {words[0]}")
    elif args.command == "up":
        cluster.start()
        for name in [*SITES, "together"]:
            print(f"{name}={cluster.url(name)}")
    else:
        cluster.stop()
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
