"""Runs the commands and queries of the README and the guides, with the programs and the module of a wheel.

Each page runs from top to bottom in an empty folder. A block's language says what is done with it:

- `sh` and `python` must succeed. A command that ends in `&` is a server, which runs until the page ends.
- `console` must print what the page shows. `UPDATE_EXPECT=1` rewrites that instead.
- `sql` must give rows.
- `toml` is written to the file that its first line names.
"""

import os
import re
import socket
import subprocess
from contextlib import ExitStack

import pytest

from conftest import ROOT

PAGES = ["README.md", "docs/analyst.md", "docs/custodian.md", "docs/operator.md", "docs/python.md"]
PORTS = re.compile(r"\b(7432|7470|7471|7480|9090)\b")
COMMAND_AND_OUTPUT = re.compile(r'^\$ ((?:[^"\n]|"[^"]*")*)\n(.*?)(?=^\$ |\Z)', re.M | re.S)


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)


def shell(command, folder, environment=None):
    return subprocess.run(
        ["bash", "-euo", "pipefail", "-c", command],
        cwd=folder,
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=3600,
    )


def succeed(*arguments):
    done = shell(*arguments)
    assert done.returncode == 0, f"{arguments[0]}\n{done.stdout}"
    return done.stdout


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The folder in which docs/install.md has been followed. It packs a debug build, to save half an hour."""
    folder = tmp_path_factory.mktemp("installed")
    (folder / "scripts").symlink_to(ROOT / "scripts")
    for _, code in blocks("docs/install.md"):
        if not code.startswith(("sudo", "cargo install")):
            succeed(code, folder, {**os.environ, "GEOFED_PROFILE": "dev"})
    return folder


class Reader:
    """Follows one page, with free ports in place of the usual ones."""

    def __init__(self, page, folder, programs, servers):
        self.page, self.folder, self.programs, self.servers = ROOT / page, folder, programs, servers
        self.ports, self.python = {}, ""

    def port(self, usual):
        if usual not in self.ports:
            with socket.create_server(("127.0.0.1", 0)) as probe:
                self.ports[usual] = str(probe.getsockname()[1])
        return self.ports[usual]

    def environment(self):
        path, server = f"{self.programs}{os.pathsep}{os.environ['PATH']}", f"http://127.0.0.1:{self.port('7470')}"
        return {**os.environ, "PATH": path, "GEOFED_SERVER": server, "TMPDIR": str(self.folder)}

    def with_ports(self, code):
        return PORTS.sub(lambda usual: self.port(usual[0]), code)

    def run(self, command, folder=None):
        return succeed(self.with_ports(command), folder or self.folder, self.environment())

    def serve(self, command):
        command = ["bash", "-c", f"exec {self.with_ports(command)}"]
        server = subprocess.Popen(command, cwd=self.folder, env=self.environment(), stdout=subprocess.PIPE, text=True)
        self.servers.enter_context(server)
        self.servers.callback(server.kill)
        # The demo picks its own ports.
        labels = {"console ": "7480", "psql ": "7432", "geofed ": "7470"}
        for line in server.stdout:
            for label, usual in labels.items():
                if "demo" in command[-1] and line.startswith(label):
                    self.ports[usual] = re.search(r"127.0.0.1:(\d+)", line)[1]
            if line.startswith(("listening on", "geofed ")):
                return
        raise AssertionError(f"{command[-1]} did not start")

    def follow_sh(self, code):
        if code.startswith("cargo run"):
            build, test = code.splitlines()
            # The second is the command that is running this test.
            assert "Moved" in self.run(build, ROOT) and test.startswith("scripts/test ")
        elif code.endswith(" &\n"):
            *before, server = code.replace("\\\n", "").splitlines()
            self.run("\n".join(before))
            self.serve(server.removesuffix("&"))
        else:
            self.run(code)

    def follow_console(self, code):
        def with_output(found):
            return f"$ {found[1]}\n{shell(self.with_ports(found[1]), self.folder, self.environment()).stdout}"

        printed, count = COMMAND_AND_OUTPUT.subn(with_output, code)
        if os.environ.get("UPDATE_EXPECT"):
            self.page.write_text(self.page.read_text().replace(code, printed))
        else:
            assert count and printed == code

    def follow_sql(self, code):
        (self.folder / "query.sql").write_text(code)
        assert len(self.run("geofed query --format csv --file query.sql").splitlines()) > 1

    def follow_toml(self, code):
        (self.folder / code.splitlines()[0].removeprefix("# ")).write_text(self.with_ports(code))

    def follow_python(self, code):
        self.python += self.with_ports(code)
        (self.folder / "example.py").write_text(self.python)
        self.run("python example.py")


@pytest.mark.parametrize("page", PAGES)
def test_each_command_of_a_page_does_what_the_page_says(page, installed, tmp_path):
    assert len(blocks(page)) >= 3
    with ExitStack() as servers:
        reader = Reader(page, tmp_path, installed / "geofed-env" / "bin", servers)
        for language, code in blocks(page):
            getattr(reader, f"follow_{language}")(code)


def test_the_debian_package_s_agent_serves_the_tarball_s_coordinator(installed, region, tmp_path):
    """The unit's command runs as it is, but in a folder that stands for the machine's root."""
    succeed(f"dpkg-deb --extract {installed}/dist/geofed-agent_*.deb .", tmp_path)
    unit = (tmp_path / "usr/lib/systemd/system/geofed-agent.service").read_text()
    [programs] = installed.glob("geofed-*-linux")
    with ExitStack() as servers:
        reader = Reader("docs/install.md", tmp_path, programs, servers)
        reader.run(
            f"""mkdir -p var/{{lib,log}}/geofed-agent
            usr/bin/geofed-agent init --folder etc/geofed-agent --source {region}/council.gpkg \\
              --site council --tables schools --port 7471 | sh"""
        )
        reader.serve(re.search("ExecStart=/(.*)", unit)[1].replace(" /", " "))
        sql = (
            "SELECT count(DISTINCT s.geom) > 9 FROM council.schools s JOIN p.zoning z ON ST_Intersects(s.geom, z.geom)"
        )
        answer = reader.run(f'geofed query --config geofed.toml --site p={region}/planning.gpkg --format csv "{sql}"')
    assert answer.splitlines()[1] == "true"
    assert "released" in (tmp_path / "var/log/geofed-agent/audit.jsonl").read_text()


def test_each_link_leads_somewhere():
    def anchors(page):
        titles = re.findall(r"^#+ (.*)", page.read_text(), re.M)
        return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}

    pages = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("tests/*/README.md")]
    links = [(page, link) for page in pages for link in re.findall(r"\]\((?!https?:)([^) ]+)\)", page.read_text())]
    assert len(links) > 100
    broken = []
    for page, link in links:
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{page.name}: {link}")
    assert not broken
