"""The processes and links of one run."""

import os
import re
import socket
import subprocess
import time
from contextlib import ExitStack
from pathlib import Path

import cluster
from link import Link, Network

ROOT = Path(__file__).resolve().parents[2]
BINARIES = Path(os.environ.get("GEOFED_BIN") or ROOT / "target" / "release")
NETWORKS = {"wan": Network(round_trip_s=0.020, bytes_per_s=100e6 / 8), "lan": None}
COORDINATOR = "coordinator"


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


class Server:
    """One of geofed's binaries, on a free port of loopback."""

    def __init__(self, name: str, program: str, *arguments: str) -> None:
        self.port = free_port()
        self.log = cluster.HOME / f"{name}.log"
        self.log.write_bytes(b"")
        self._command = [str(BINARIES / program), *arguments, "--listen", f"127.0.0.1:{self.port}"]
        self.start()

    def start(self) -> None:
        """Returns once it listens."""
        with self.log.open("ab") as log:
            self._process = subprocess.Popen(self._command, stdout=log, stderr=log)
        deadline = time.monotonic() + 60
        while self._process.poll() is None and time.monotonic() < deadline:
            with socket.socket() as client:
                if client.connect_ex(("127.0.0.1", self.port)) == 0:
                    return
            time.sleep(0.05)
        self.kill()
        raise RuntimeError(f"{self._command[0]} did not start: see {self.log}")

    def drain(self) -> None:
        self._process.terminate()
        if self._process.wait(timeout=90) != 0:
            raise RuntimeError(f"{self._command[0]} did not end cleanly: see {self.log}")

    def kill(self) -> None:
        self._process.kill()
        self._process.wait()

    def processor_seconds(self) -> float:
        user, system = Path(f"/proc/{self._process.pid}/stat").read_text().rsplit(")", 1)[1].split()[11:13]
        return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")

    def bytes_read(self) -> int:
        """From files, since the start."""
        return int(Path(f"/proc/{self._process.pid}/io").read_text().split()[1])

    def resident_megabytes(self) -> float:
        return self._status("VmRSS")

    def peak_megabytes(self) -> float:
        """The most that was resident since the start, or since `forget_peak`."""
        return self._status("VmHWM")

    def forget_peak(self) -> None:
        Path(f"/proc/{self._process.pid}/clear_refs").write_text("5")

    def _status(self, key: str) -> float:
        found = re.search(rf"{key}:\s*(\d+) kB", Path(f"/proc/{self._process.pid}/status").read_text())
        if found is None:
            raise RuntimeError(f"{self._command[0]} has ended: see {self.log}")
        return int(found[1]) * 1024 / 1e6


class Bench:
    """What one engine's run owns: its links and processes, closed together."""

    def __init__(self, network: Network | None, timeout_s: int) -> None:
        self.network, self.timeout_s = network, timeout_s
        self.cleanup = ExitStack()
        self.servers: dict[str, Server] = {}
        self._links: list[Link] = []

    def reach(self, port: int) -> int:
        """The port at which a remote party reaches `port`."""
        if self.network is None:
            return port
        link = Link(port, self.network)
        self.cleanup.callback(link.close)
        self._links.append(link)
        return link.port

    def bytes_carried(self) -> int:
        return sum(link.bytes_carried for link in self._links)

    def serve(self, name: str, program: str, *arguments: str) -> Server:
        server = self.servers[name] = Server(name, program, *arguments)
        self.cleanup.callback(server.kill)
        return server
