"""The HTTP API, through curl as docs/http.md has it, and through Python's own client."""

import http.client
import io
import json
import re
import signal
import subprocess
import time
import zipfile
from urllib.parse import unquote

import geopandas
import pyarrow as pa
import pytest

from conftest import ROOT, failure
from web import ENDLESS, TOKENS, coordinator, federation

SCHOOLS = "SELECT name, geom FROM council.schools ORDER BY id"


@pytest.fixture(scope="module")
def url(region, tmp_path_factory):
    with federation(region, tmp_path_factory.mktemp("web")) as url:
        yield url


def begin(url, path, sql=None, user="ann", method=None, **headers):
    connection = http.client.HTTPConnection(url.removeprefix("http://"), timeout=120)
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    login = {"authorization": f"Bearer {TOKENS[user]}"} if user else {}
    connection.request(method or ("GET" if sql is None else "POST"), path, sql and sql.encode(), login | headers)
    return connection


def ask(*arguments, **options):
    return begin(*arguments, **options).getresponse()


def curl(url, *arguments):
    command = ["curl", "-sS", "--oauth2-bearer", TOKENS["ann"], *arguments, f"{url}/api/v1/query"]
    return [json.loads(line) for line in subprocess.run(command, check=True, capture_output=True).stdout.splitlines()]


def wait_for(url, text, state, user="ann"):
    for _ in range(1200):
        for query in json.load(ask(url, "/api/v1/queries", user=user))["queries"]:
            if text in query["query"] and query["state"] == state:
                return query
        time.sleep(0.05)
    raise AssertionError(f"no such query is {state}")


def test_the_documented_commands(url, region, tmp_path):
    lake = geopandas.read_file(region / "environment.gpkg", layer="lakes").iloc[0]
    place = lake.geometry.representative_point()
    (tmp_path / "wells.csv").write_text(f"well,x,y\nfirst,{place.x},{place.y}\n")
    (tmp_path / ".curlrc").write_text(f"oauth2-bearer = {TOKENS['ann']}")
    blocks = re.findall(r"```console\n\$ (.*?[^\\])\n(.*?)```", (ROOT / "docs" / "http.md").read_text(), re.S)
    assert len(blocks) >= 4
    for command, shown in blocks:
        command = command.replace("http://127.0.0.1:7480", url)
        environment = {"CURL_HOME": tmp_path, "PATH": "/usr/local/bin:/usr/bin:/bin"}
        assert subprocess.check_output(command, shell=True, cwd=tmp_path, env=environment, text=True) == shown


def test_each_format_has_the_same_rows(url, region):
    schools = geopandas.read_file(region / "council.gpkg", layer="schools")
    readers = {
        "arrow": lambda body: geopandas.GeoDataFrame.from_arrow(pa.ipc.open_stream(body).read_all()),
        "geoparquet": geopandas.read_parquet,
        "geojson": geopandas.read_file,
    }
    for name, read in readers.items():
        frame = read(io.BytesIO(ask(url, f"/api/v1/query?format={name}", SCHOOLS).read()))
        assert list(frame.name) == list(schools.name)
        assert frame.to_crs(schools.crs).distance(schools).max() < 0.001
    lines = [json.loads(line) for line in ask(url, "/api/v1/query", SCHOOLS)]
    assert [line["geom"]["coordinates"] for line in lines] == [[own.x, own.y] for own in schools.geometry]
    assert ask(url, "/api/v1/query", "SELECT 1 WHERE false").read() == b""
    for choice, cell in [("", b"'=1+1"), ("&formula_guard=false", b"=1+1")]:
        assert ask(url, f"/api/v1/query?format=csv{choice}", "SELECT '=1+1' AS a").read() == b"a\n" + cell + b"\n"


def test_what_a_format_cannot_keep_is_a_warning(url):
    sql = "SELECT 'SRID=4326;POINT M(1 2 3)'::geometry AS \"né\r\nw\""
    response = ask(url, "/api/v1/query?format=geoparquet", sql)
    assert unquote(response.headers["geofed-warning"]) == "GeoParquet has no M, so the shapes of né\r\nw lose theirs"


@pytest.mark.parametrize(
    ("path", "sql", "user", "status", "message"),
    [
        ("/api/v1/query", "SELECT 1", None, 401, "a token is required"),
        ("/api/v1/catalog", None, None, 401, "a token is required"),
        ("/api/v1/queries", None, None, 401, "a token is required"),
        ("/console/run", "SELECT 1", None, 401, "a token is required"),
        ("/console/session", None, None, 401, "a token is required"),
        ("/api/v1/query", "SELECT 1 +", "ann", 400, "syntax error"),
        ("/api/v1/query", "", "ann", 400, "no query"),
        ("/api/v1/query?format=xlsx", "SELECT 1", "ann", 400, "format is one of"),
        ("/api/v1/query", "SELECT geom FROM environment.nests", "ann", 403, "the custodian's policy"),
        ("/api/v1/query?format=csv", "SELECT 1 / (id - id) FROM council.schools", "ann", 400, "division by zero"),
        ("/api/v1/query?format=geojson", "SELECT ST_Point(1, 2)", "ann", 400, "has no CRS"),
        ("/console/files/..%2f..%2fCargo.toml", None, None, 404, "no such file"),
    ],
)
def test_an_error_has_a_status_and_a_cause(url, path, sql, user, status, message):
    response = ask(url, path, sql, user)
    assert (response.status, response.headers["content-type"]) == (status, "application/json")
    assert message in json.load(response)["error"]["message"]


def test_an_error_after_the_first_rows_is_no_short_answer(url):
    response = ask(url, "/api/v1/query?format=csv", "SELECT 1 / (400000 - n) FROM generate_series(1, 400000) n")
    assert response.status == 200
    with pytest.raises(http.client.IncompleteRead):
        response.read()
    query = json.load(ask(url, f"/api/v1/queries/{response.headers['geofed-query-id']}"))
    assert (query["state"], query["error"]["sqlstate"]) == ("failed", "22012")
    assert "HTTP/1.1" in curl(url, "--http1.0", "-d", "SELECT 1")[0]["error"]["message"]


def test_a_query_ends_when_its_client_leaves_or_its_user_cancels_it(url):
    connection = begin(url, "/api/v1/query", f"{ENDLESS} -- left")
    wait_for(url, "-- left", "running")
    connection.close()
    wait_for(url, "-- left", "cancelled")

    connection = begin(url, "/api/v1/query", f"{ENDLESS} -- stopped")
    path = f"/api/v1/queries/{wait_for(url, '-- stopped', 'running')['id']}"
    assert [ask(url, path, user="bob", method=method).status for method in ["GET", "DELETE"]] == [404, 404]
    assert ask(url, path, method="DELETE").status == 204
    assert connection.getresponse().status == 409


def test_other_origins_and_unknown_hosts_are_refused(region):
    with coordinator(f"--site=council={region / 'council.gpkg'}", "--web-host=Maps.example.org") as (_, url):
        for headers, status in [
            ({}, 200),
            ({"origin": url, "sec_fetch_site": "same-origin"}, 200),
            ({"host": "localhost:1"}, 200),
            ({"host": "[::1]:1"}, 200),
            ({"host": "maps.example.org", "origin": "https://maps.example.org"}, 200),
            ({"host": "rebound.example.org", "origin": "http://rebound.example.org"}, 403),
            ({"host": "localhost.example.org"}, 403),
            ({"origin": "http://127.0.0.1:1"}, 403),
            ({"origin": "null"}, 403),
            ({"sec_fetch_site": "same-site"}, 403),
        ]:
            for path, sql in [("/api/v1/query", "SELECT 1"), ("/api/v1/catalog", None)]:
                assert ask(url, path, sql, None, **headers).status == status, headers
        assert ask(url, "/", host="rebound.example.org").status == 403
        pages = [ask(url, "/", sec_fetch_site="cross-site") for _ in range(2)]
        policies = {page.headers["content-security-policy"] for page in pages}
        assert [page.status for page in pages] == [200, 200] and len(policies) == 2
        assert all("default-src 'none'" in policy and "unsafe" not in policy for policy in policies)


def test_the_catalog_tells_what_the_policy_allows(url, region):
    catalog = json.load(ask(url, "/api/v1/catalog"))
    tables = {table["sql_name"]: table for site in catalog["sites"] for table in site["tables"]}
    assert {site["state"] for site in catalog["sites"]} == {"up"}
    assert [column["is_shape"] for column in catalog["views"][0]["columns"]] == [False, True]
    nests = tables["environment.nests"]
    assert (nests["policy"]["shapes"], nests["policy"]["grid"]) == ("nowhere", 2000)
    exact = geopandas.read_file(region / "environment.gpkg", layer="nests").to_crs(4326).total_bounds
    assert abs(nests["columns"][-1]["extent"] - exact).min() > 1e-4
    assert tables["council.schools"]["estimated_rows"] == 24


def test_files_and_parameters_go_along(url, region, tmp_path):
    lakes = geopandas.read_file(region / "environment.gpkg", layer="lakes")
    mine = geopandas.GeoDataFrame({"well": ["a", "b"]}, geometry=lakes.representative_point()[:2], crs=lakes.crs)
    for name in ["w.shp", "w.gpkg", "w.fgb", "w.shp.zip"]:
        mine.to_file(tmp_path / name)
    mine.rename_geometry("geom").to_parquet(tmp_path / "w.parquet")
    sql = "sql=SELECT l.name FROM mine m JOIN environment.lakes l ON ST_Contains(l.geom, m.geom) WHERE well = $1"
    for files in [["shp", "shx", "dbf", "prj"], ["gpkg"], ["fgb"], ["parquet"], ["shp.zip"]]:
        parts = [word for extension in files for word in ["-F", f"mine=@{tmp_path}/w.{extension}"]]
        [typed] = curl(url, "-F", "sql=SELECT pg_typeof(geom)::text AS of FROM mine LIMIT 1", *parts)
        assert typed == {"of": "geometry"}
        assert curl(url, "-F", sql, "-F", "parameter=b", *parts) == [{"name": lakes.name[1]}], files


def test_a_faulty_upload_is_refused_by_name(url, tmp_path):
    with (
        zipfile.ZipFile(tmp_path / "large.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("w.shp", "w") as member,
    ):
        for _ in range(1025):
            member.write(bytes(1 << 20))
    (tmp_path / "text").write_text("a,b\n1,2\n")
    (tmp_path / "long.csv").write_bytes(bytes(81 << 20))
    for parts, message in [
        ([f"mine=@{tmp_path}/text;filename=w.parquet"], "table mine: "),
        ([f"mine=@{tmp_path}/text;filename=w.gpkg"], "table mine: "),
        ([f"mine=@{tmp_path}/text;filename=w.x/../../w.exe"], "is not named as"),
        ([f"mine=@{tmp_path}/text;filename=w.dbf"], "needs one file"),
        ([f"mine=@{tmp_path}/text;filename=w.csv", "mine.settings=colour=red"], "no setting colour"),
        ([f"mine=@{tmp_path}/large.zip"], "holds over 1 GiB"),
        ([f"mine=@{tmp_path}/long.csv"], "over 80 MiB"),
        (["other=1"], '"other" is not sql'),
    ]:
        [answer] = curl(url, "-F", "sql=SELECT * FROM mine", *(word for part in parts for word in ["-F", part]))
        assert message in answer["error"]["message"] and "/.tmp" not in answer["error"]["message"]


def test_the_port_shares_tls_certificates_limits_and_the_drain(region, tmp_path):
    def openssl(words):
        subprocess.run(["openssl", *words.split()], cwd=tmp_path, check=True, capture_output=True)

    new = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout {0}.key -out {0}.pem -subj /CN={0}"
    openssl(new.format("authority"))
    for name in ["localhost", "ann"]:
        signed = "-CA authority.pem -CAkey authority.key -addext basicConstraints=CA:FALSE"
        openssl(f"{new.format(name)} {signed} -addext subjectAltName=DNS:{name}")
    (tmp_path / "geofed.toml").write_text("version = 1\n[limits]\nconcurrent_queries = 1\nqueued_queries = 0\n")
    site = f"--site=cadastre={region / 'cadastre.gpkg'}"
    files = {"config": "geofed.toml", "tls-certificate": "localhost.pem", "tls-key": "localhost.key"}
    flags = [f"--{flag}={tmp_path / file}" for flag, file in (files | {"tls-client-ca": "authority.pem"}).items()]
    with coordinator(site, *flags, "--drain-timeout=10min") as (server, url):
        url, login = url.replace("127.0.0.1", "localhost"), ["--cert", "ann.pem", "--key", "ann.key"]

        def start(sql, *more, path="query"):
            command = ["curl", "-sS", "--cacert", "authority.pem", *more, f"{url}/api/v1/{path}"]
            return subprocess.Popen(command + (["-d", sql] if sql else []), cwd=tmp_path, stdout=subprocess.PIPE)

        def answer(*arguments, **options):
            return json.loads(start(*arguments, **options).communicate()[0])

        assert url.startswith("https://")
        assert answer("SELECT current_user AS name", *login) == {"name": "ann"}
        assert "certificate is required" in answer("SELECT 1")["error"]["message"]
        unread = start("SELECT n FROM generate_series(1, 3000000) n", *login, path="query?format=csv")
        assert unread.stdout.readline() == b"n\n"
        assert "too busy" in answer("SELECT 1", *login)["error"]["message"]
        server.send_signal(signal.SIGTERM)
        assert sum(1 for _ in unread.stdout) == 3_000_000
        assert (unread.wait(), server.wait(timeout=60)) == (0, 0)
    assert "open to the network" in failure("serve", site, "--listen=127.0.0.1:0", "--web-listen=0.0.0.0:0")
