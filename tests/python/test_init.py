"""`geofed-agent init`."""

import socket
import sqlite3
import subprocess
import tomllib
from contextlib import closing

import geopandas
import pexpect
import pytest
import shapely

import databases
from conftest import BINARIES, failure, rows, serving

FILES = ["agent.key", "agent.pem", "agent.toml", "for-operator.sh", "policy.toml", "tokens"]


def agent(*arguments, cwd=None):
    command = [BINARIES / "geofed-agent", *arguments]
    return subprocess.run(command, cwd=cwd, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=60)


def policy(folder):
    return tomllib.loads((folder / "policy.toml").read_text())["rule"][0]


def test_the_operator_s_commands_reach_an_agent_that_gives_little_away(tmp_path):
    with databases.postgres() as port, socket.socket() as probe:
        databases.load_sites(port)
        probe.bind(("127.0.0.1", 0))
        flags = ["--site=Water", "--tables=public.wells, wells", f"--port={probe.getsockname()[1]}"]
        probe.close()
        made = agent("init", "--source", databases.url(port, "water"), "--folder", tmp_path / "agent", *flags)
        assert made.returncode == 0, made.stderr
        subprocess.run(["sh", "-e"], input=made.stdout, text=True, cwd=tmp_path, check=True)
        assert subprocess.run(["sh", "agent/for-operator.sh"], cwd=tmp_path).returncode == 1
        secrets = ["agent/for-operator.sh", "agent/agent.toml", "agent/agent.key", "agent/tokens", "water.token"]
        assert {(tmp_path / name).stat().st_mode & 0o777 for name in secrets} == {0o600}

        config = ["--config", tmp_path / "agent" / "agent.toml"]
        checked = agent("check", *config)
        assert checked.returncode == 0 and "warning" not in checked.stdout, checked
        with serving("geofed-agent", *config) as (_, urls):
            site = ["--config", tmp_path / "geofed.toml"]
            sql = "SELECT count(*), min(ST_GeometryType(geom)), min(ST_Area(geom)) > 0.00009 FROM water.wells"
            assert rows(*site, sql) == [["3000", "ST_Polygon", "true"]]
            assert "depth" in failure("query", *site, "SELECT depth FROM water.wells")
            assert "rivers" in failure("query", *site, "SELECT * FROM water.rivers")
            (tmp_path / "water.token").write_text("x" * 20)
            assert "token" in failure("query", *site, sql)
        assert urls["listening"].startswith("https://127.0.0.1:")
        assert '"coordinator":"coordinator"' in (tmp_path / "agent" / "audit.jsonl").read_text()


def test_it_asks_on_a_terminal_and_asks_again_after_a_slip(region, tmp_path):
    child = pexpect.spawn(str(BINARIES / "geofed-agent"), ["init"], cwd=tmp_path, encoding="utf-8", timeout=60)
    for prompt, answer in [
        ("database's URL", "missing.gpkg"),
        ("error: .*missing.gpkg.*database's URL", str(region / "council.gpkg")),
        ("golf_courses.*Which do you offer", "scools"),
        ("no table scools.*Which do you offer", "schools"),
        ("know this site", "council"),
        (r"\[localhost\]", "https://agent.example:1"),
        ("is no host.*reaches this machine", "agent.example"),
        (r"\[coordinator\]", ""),
    ]:
        child.expect(prompt)
        child.sendline(answer)
    child.expect('url = "https://agent.example:7471"')
    child.expect(pexpect.EOF)
    assert child.wait() == 0
    assert policy(tmp_path)["tables"] == {"schools": {"columns": ["geom"], "shapes": "blurred", "grid": 1000}}
    assert tomllib.loads((tmp_path / "agent.toml").read_text())["listen"] == "0.0.0.0:7471"


def test_the_grid_is_in_the_units_of_each_table(tmp_path):
    (tmp_path / "data").mkdir()
    for name, crs in [("degrees", 4326), ("feet", 2263)]:
        geopandas.GeoSeries([shapely.Point(1, 2)], crs=crs).to_file(tmp_path / "data" / f"{name}.fgb")
    (tmp_path / "source").write_text(str(tmp_path / "data"))
    assert agent("init", "--source-file=source", "--site=s", "--tables=*", cwd=tmp_path).returncode == 0
    assert tomllib.loads((tmp_path / "agent.toml").read_text())["source_file"] == str(tmp_path / "source")
    assert [table["grid"] for table in policy(tmp_path)["tables"].values()] == [0.01, 3281]
    assert agent("check", "--config", tmp_path / "agent.toml").returncode == 0


def test_a_strange_name_opens_no_table(tmp_path):
    strange = 'a"]\n[rule.tables.secret]\n#\x7f\\'
    with closing(sqlite3.connect(tmp_path / "site.sqlite")) as site:
        name = strange.replace('"', '""')
        site.executescript(f'CREATE TABLE secret (n int); CREATE TABLE "{name}" ("{name}" int); CREATE TABLE t (n int)')
    assert (
        "table t has no shapes" in agent("init", "--source=site.sqlite", "--site=s", "--tables=t", cwd=tmp_path).stderr
    )
    assert policy(tmp_path)["tables"] == {"t": {"columns": []}}
    assert agent("check", "--config", tmp_path / "agent.toml").returncode == 0


@pytest.mark.parametrize(
    ("flag", "cause"),
    [
        ("--port=7471", "pass --site"),
        ("--site=1st", "cannot name a site"),
        ("--site=s --host=$(id)", "is no host"),
        ("--site=s --host=0.0.0.0", "is no host"),
        ("--site=s --coordinator=a:b", "cannot name a coordinator"),
        ("--site=s --tables=scools", "no table scools; the source has golf_courses, schools"),
    ],
)
def test_a_faulty_flag_leaves_no_file(flag, cause, region, tmp_path):
    done = agent("init", "--source", region / "council.gpkg", *flag.split(), cwd=tmp_path)
    assert done.returncode == 1 and cause in done.stderr, done
    assert not list(tmp_path.iterdir())


def test_it_writes_over_no_file(region, tmp_path):
    flags = ["init", "--source", region / "council.gpkg", "--site=s"]
    assert agent(*flags, cwd=tmp_path).returncode == 0
    before = {file.name: file.read_bytes() for file in tmp_path.iterdir()}
    assert sorted(before) == FILES and "tables" not in policy(tmp_path)
    assert "exists already" in agent(*flags, cwd=tmp_path).stderr
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == before
