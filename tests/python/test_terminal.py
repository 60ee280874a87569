"""The shell and the progress display, on a pseudo-terminal."""

import os

import pexpect
import pytest

from conftest import BINARIES

PROMPT = "geofed> "
ENDLESS = "SELECT count(*) FROM council.schools UNION ALL SELECT max(n) FROM generate_series(1, 1000000000000) g(n);"


@pytest.fixture
def terminal(server, tmp_path):
    started = []

    def start(command, *arguments):
        environment = {"HOME": str(tmp_path), "TERM": "xterm", "PATH": os.defpath}
        words = [command, "--server", server, *arguments]
        started.append(pexpect.spawn(str(BINARIES / "geofed"), words, env=environment, encoding="utf-8", timeout=60))
        return started[-1]

    yield start
    for child in started:
        child.close(force=True)


def converse(shell, keys, *replies):
    """Types once the editor is listening, and waits for each reply and then for a fresh prompt."""
    shell.send(keys)
    for reply in [*replies, PROMPT]:
        shell.expect_exact(reply)


def test_the_shell(terminal):
    shell = terminal("shell")
    converse(shell, "")
    converse(shell, "\\d\r", "transport.roads")
    converse(shell, "\\d council.schools\r", "geometry(Point,32756)")
    converse(shell, "SELECT 1000 + count(*)\rFROM council.sch\t;\r", "1024", " ms, ")
    shell.send("SELECT st_hexagong\t")
    shell.expect_exact("st_hexagongrid(size double precision, bounds geometry)")
    converse(shell, "1, ST_Point(0, 0)) IS NULL;\r", "false")
    converse(shell, "SELECT nmae FROM council.schools;\r", "did you mean")
    converse(shell, "SET geofed.no_such_setting = off;\r", "error")
    converse(shell, "SET geofed.filter = off; SELECT 6 * 7;\r", "42")
    shell.send("\\q\r")
    shell.expect(pexpect.EOF)

    again = terminal("shell")
    converse(again, "")
    converse(again, "\x1b[A\x1b[A\r", "42")


def test_the_shell_reads_and_writes_files(terminal, tmp_path):
    (tmp_path / "wells.csv").write_text("name,depth\nOak,12\n")
    (tmp_path / "script.sql").write_text("SELECT 6 * 7;\nSELECT upper(name) FROM mine;")
    shell = terminal("shell", f"--table=mine={tmp_path}/wells.csv")
    converse(shell, "")
    converse(shell, f"\\i {tmp_path}/script.sql\r", "42", "OAK")
    converse(shell, f"\\table other={tmp_path}/wells.csv\r", "\n")
    converse(shell, "\\d other\r", "bigint")
    converse(shell, "\\x\r", "is on")
    converse(shell, "SELECT * FROM other;\r", "row 1", "depth  12")
    converse(shell, f"\\o {tmp_path}/out.csv\r", "\n")
    converse(shell, "SELECT depth FROM mine;\r", "Wrote")
    assert (tmp_path / "out.csv").read_text() == "depth\n12\n"
    converse(shell, "\\o\r", "\n")
    converse(shell, "SELECT depth + 1 FROM mine;\r", "13")


def test_a_long_query_shows_each_site_until_ctrl_c(terminal):
    query = terminal("query", ENDLESS)
    query.expect(r"council +\d+ rows, .* in, .* out")
    query.sendintr()
    query.expect(pexpect.EOF)
    query.close()
    assert query.exitstatus == 130


def test_ctrl_c_leaves_the_shell_running(terminal):
    shell = terminal("shell")
    converse(shell, "")
    shell.send(ENDLESS + "\r")
    shell.expect_exact("Ctrl-C cancels")
    converse(shell, "\x03", "cancelled")
    converse(shell, "SELECT 6 * 7;\r", "42")


def test_csv_gives_a_terminal_nothing_to_obey(terminal):
    query = terminal("query", "--format=csv", "SELECT chr(27) || ']0;title' AS text")
    query.expect_exact(r"\u{1b}]0;title")
