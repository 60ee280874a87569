"""Files that GDAL or GeoPandas writes give their rows, values, shapes and CRS, and damaged ones an error."""

import datetime
import re
import shutil
import subprocess
import threading
import urllib.parse
import zipfile
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import adbc_driver_flightsql.dbapi as flight_sql
import geopandas
import numpy
import pandas
import pyarrow as pa
import pyarrow.parquet
import pyproj
import pytest
import shapely

from conftest import failure, geofed, rows, serving

POLYGONS = [
    "POLYGON((0 0,0 9,9 9,9 0,0 0),(1 1,3 1,3 3,1 3,1 1))",
    "MULTIPOLYGON(((0 0,0 9,9 9,9 0,0 0),(1 1,8 1,8 8,1 8,1 1)),((2 2,2 7,7 7,7 2,2 2),(3 3,4 3,4 4,3 4,3 3)))",
    None,
]
SHAPES = {
    "points": ["POINT(1.5 2.25)", "POINT(-3 4)", None],
    "heights": ["POINT Z(1 2 3)", "POINT Z(4 5 6)", "POINT Z(7 8 -9)"],
    "crowds": ["MULTIPOINT((1 2),(3 4))", "MULTIPOINT((5 6))", None],
    "lines": ["LINESTRING(0 0,1 1,2 0)", "MULTILINESTRING((0 0,1 1),(2 2,3 3))", None],
    "polygons": POLYGONS,
}


def frame(shapes="polygons", crs=28992):
    values = {
        "n": [1, 2, 3],
        "name": ['Müller, "Jr"', "Łódź 東京", None],
        "long": [9007199254740993, -5, 0],
        "depth": [1.25, None, -0.5],
    }
    return geopandas.GeoDataFrame(values, geometry=shapely.from_wkt(SHAPES[shapes]), crs=crs)


def write(data, path, **options):
    if path.suffix == ".parquet":
        data.to_parquet(path, **options)
    else:
        data.to_file(
            path, **({"SPATIAL_INDEX": "NO"} if path.suffix == ".fgb" and data.geometry.isna().any() else {}), **options
        )
    return path


def read(site, tmp_path, table="a"):
    geofed("query", f"--site=s={site}", "--output", tmp_path / "answer.parquet", f"SELECT * FROM s.{table} ORDER BY n")
    return geopandas.read_parquet(tmp_path / "answer.parquet")


def assert_same(ours, theirs):
    theirs = theirs.sort_values("n").reset_index(drop=True)
    assert ours.crs == theirs.crs
    assert list(ours.geometry.to_wkt()) == list(theirs.geometry.to_wkt())
    attributes = [pandas.DataFrame(each.drop(columns=each.geometry.name)) for each in (ours, theirs)]
    pandas.testing.assert_frame_equal(*attributes, check_dtype=False, check_exact=True)


@pytest.mark.parametrize("shapes", SHAPES)
@pytest.mark.parametrize("name", ["a.shp", "a.shp.zip", "a.geojson", "a.geojsonl", "a.fgb", "a.parquet"])
def test_a_file_gives_what_gdal_reads(tmp_path, name, shapes):
    path = write(frame(shapes, 4326 if name == "a.geojsonl" else 28992), tmp_path / name)
    theirs = geopandas.read_parquet(path) if name == "a.parquet" else geopandas.read_file(path)
    ours = read(path, tmp_path)
    assert ours.geometry.name == ("geometry" if name == "a.parquet" else "geom")
    assert_same(ours, theirs)


@pytest.mark.parametrize("shapes", SHAPES)
def test_geoarrow_coordinates_and_covering_boxes(tmp_path, shapes):
    path = write(frame(shapes), tmp_path / "a.parquet", geometry_encoding="geoarrow", write_covering_bbox=True)
    assert_same(read(path, tmp_path), geopandas.read_parquet(path))


def test_csv_that_gdal_writes(tmp_path):
    frame().to_file(tmp_path / "a.csv", GEOMETRY="AS_WKT", CREATE_CSVT="YES")
    assert_same(read(tmp_path / "a.csv", tmp_path), frame())


@pytest.mark.parametrize("name", ["a.shp", "a.geojson", "a.fgb", "a.parquet"])
def test_dates_times_and_booleans(tmp_path, name):
    data = frame("heights").assign(is_dry=[True, False, True], day=datetime.date(2024, 2, 29))
    if name != "a.shp":
        data["seen"] = pandas.Timestamp("2024-02-29 10:30:15.25+02:00")
    path = tmp_path / name
    write(data, path, **({} if name == "a.parquet" else {"use_arrow": True}))
    sql = "SELECT is_dry AND day::date = '2024-02-29'" + (
        " AND seen = '2024-02-29 08:30:15.25Z'" if "seen" in data else ""
    )
    assert rows(f"--site=s={path}", f"{sql} FROM s.a ORDER BY n") == [["true"], ["false"], ["true"]]


def test_a_prj_in_esri_s_words_gives_its_code(tmp_path):
    codes = ["EPSG:4326", "EPSG:4269", "EPSG:4258", "EPSG:3857", "EPSG:27700", "EPSG:2263", "EPSG:31467", "EPSG:25832"]
    codes += ["EPSG:2056", "EPSG:2154", "EPSG:3035", "EPSG:5070", "EPSG:6933", "EPSG:7856", "ESRI:102003", "ESRI:54009"]
    for code in codes:
        write(frame("heights", code), tmp_path / f"s{code[5:]}.shp")
    own = pyproj.CRS("+proj=tmerc +lon_0=7.77 +datum=WGS84")
    write(frame("heights", own), tmp_path / "s0.shp")
    found = rows(f"--site=s={tmp_path}", "SELECT f_table_name, srid FROM geometry_columns")
    assert sorted(found) == sorted([f"s{code}", code] for code in ["0", *(code[5:] for code in codes)])


@pytest.mark.parametrize(
    ("encoding", "text"), [("CP1252", "Café €"), ("CP1251", "Москва"), ("CP850", "Ærø"), ("CP932", "東京")]
)
def test_a_cpg_or_the_code_page_gives_the_encoding(tmp_path, encoding, text):
    path = write(frame().assign(name=text), tmp_path / "a.shp", encoding=encoding)
    assert rows(f"--site=s={path}", "SELECT DISTINCT name FROM s.a") == [[text]]
    path.with_suffix(".cpg").unlink()
    attributes = bytearray(path.with_suffix(".dbf").read_bytes())
    attributes[29] = {"CP1252": 3, "CP1251": 201, "CP850": 2, "CP932": 19}[encoding]
    path.with_suffix(".dbf").write_bytes(attributes)
    assert rows(f"--site=s={path}", "SELECT DISTINCT name FROM s.a") == [[text]]


@pytest.fixture(scope="module")
def many():
    """Points in the order of a space-filling curve."""
    x, y = numpy.random.default_rng(1).uniform(0, 50, (2, 100_000))
    data = geopandas.GeoDataFrame({"fare": numpy.arange(len(x)) % 977}, geometry=shapely.points(x, y), crs=4326)
    return data.iloc[data.hilbert_distance().argsort()].assign(n=numpy.arange(len(x))).reset_index(drop=True)


@pytest.mark.parametrize(
    ("name", "damaged", "place"),
    [
        ("a.shp", "a.shp", "record"),
        ("a.shp", "a.dbf", "record"),
        ("a.shp.zip", "a.shp.zip", "archive"),
        ("a.geojson", "a.geojson", "line"),
        ("a.geojsonl", "a.geojsonl", "line"),
        ("a.fgb", "a.fgb", "byte"),
        ("a.parquet", "a.parquet", "footer"),
        ("a.csv", "a.csv", "line"),
    ],
)
def test_a_cut_file_is_an_error_and_a_damaged_one_no_crash(tmp_path, many, name, damaged, place):
    path = write(many[:500], tmp_path / name, **({"GEOMETRY": "AS_WKT"} if name == "a.csv" else {}))
    whole, ask = (tmp_path / damaged).read_bytes(), (f"--site=s={path}", "SELECT * FROM s.a")
    cut = len(whole) * 3 // 4
    (tmp_path / damaged).write_bytes(whole[: whole.index(b"POINT", cut) + 9 if name == "a.csv" else cut])
    message = failure("query", *ask)
    assert name in message and place in message, message
    for seed in range(6):
        random, changed = numpy.random.default_rng(seed), bytearray(whole)
        for at in random.integers(0, len(whole), 20):
            changed[at] = 255
        (tmp_path / damaged).write_bytes(changed)
        message = failure("query", *ask, may_succeed=True)
        assert not message or name in message, message


def test_a_folder(tmp_path):
    folder = tmp_path / "data"
    for name in ["trips/year=2023", "trips/year=2024", "old"]:
        (folder / name).mkdir(parents=True)
    for name in ["roads.shp", "roads.fgb", "wells.gpkg", "old/roads.geojson"]:
        write(frame(), folder / name)
    for layer in ["schools", "parks"]:
        write(frame(), folder / "council.gpkg", layer=layer)
    for name in ["year=2023/part-0", "year=2023/part-1", "year=2024/part-0"]:
        write(frame(), folder / f"trips/{name}.parquet")
    with zipfile.ZipFile(folder / "both.zip", "w") as archive:
        for name in ["x", "y"]:
            for part in folder.glob("roads.[sdp]*"):
                archive.write(part, f"within/{name}{part.suffix}")
    (folder / "broken.fgb").write_text("no such thing")
    (folder / "README.txt").write_text("Notes")
    site = f"--site=s={folder}"
    names = [
        "both.x",
        "both.y",
        "council.parks",
        "council.schools",
        "old.roads",
        "roads_fgb",
        "roads_shp",
        "trips",
        "wells",
    ]
    assert sorted(re.findall(r"^s\.(\S+)", geofed("tables", site).replace('"', ""), re.M)) == names
    assert "broken.fgb" in failure("query", site, "SELECT * FROM s.broken")
    assert rows(site, "SELECT year, count(*) FROM s.trips WHERE year > 2000 GROUP BY 1 ORDER BY 1") == [
        ["2023", "6"],
        ["2024", "3"],
    ]
    assert rows(f"--site=s={folder / 'trips/year=2023'}", 'SELECT count(*) FROM s."year=2023"') == [["6"]]
    join = """SELECT count(*) FROM s.wells w, s.council.parks p, s.both.x
        WHERE ST_Equals(w.geom, p.geom) AND ST_Equals(p.geom, x.geom)"""
    assert rows(site, join) == [["2"]]


def test_parquet_s_other_types(tmp_path):
    values = {
        "big": pa.array([2**64 - 1], pa.uint64()),
        "kind": pa.array(["a"]).dictionary_encode(),
        "tags": pa.array([["x y", None]]),
        "names": pa.array([{"primary": "Bern", "n": 1}]),
        "at": pa.array([datetime.time(1, 2, 3)]),
        "east": [7.5],
        "north": [47],
    }
    pyarrow.parquet.write_table(pa.table(values), tmp_path / "a.parquet")
    sql = "SELECT big, kind, tags[1], names->>'primary', at > '01:00', ST_AsEWKT(geom) FROM s.a"
    expected = [str(2**64 - 1), "a", "x y", "Bern", "true", "SRID=4326;POINT(7.5 47)"]
    assert rows(f"--site=s={tmp_path}/a.parquet?x=east&y=north&srid=4326", sql) == [expected]


@contextmanager
def file_server(folder):
    """Serves ranges as a web server, and as the public bucket `bucket`. Yields its URL and the sizes that it sent."""
    sent = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            url = urllib.parse.urlsplit(self.path)
            path, headers = folder / url.path.removeprefix("/bucket").lstrip("/"), {}
            if "list-type" in url.query:
                files = (folder / urllib.parse.parse_qs(url.query)["prefix"][0]).iterdir()
                entry = "<Contents><Key>{}</Key><Size>{}</Size><ETag>{}</ETag>"
                entry += "<LastModified>2024-01-01T00:00:00Z</LastModified></Contents>"
                listed = (
                    entry.format(own.relative_to(folder), own.stat().st_size, own.stat().st_mtime_ns) for own in files
                )
                status, body = 200, f"<ListBucketResult>{''.join(listed)}</ListBucketResult>".encode()
            elif path.is_file():
                first, last = map(int, re.findall(r"\d+", self.headers["Range"]))
                status, body = 206, path.read_bytes()[first : last + 1]
                headers = {
                    "Content-Range": f"bytes {first}-{last}/{path.stat().st_size}",
                    "ETag": path.stat().st_mtime_ns,
                }
                headers["Last-Modified"] = self.date_time_string(0)
            else:
                status, body = 404, b""
            sent.append(len(body))
            self.send_response(status)
            for name, value in {**headers, "Content-Length": len(body)}.items():
                self.send_header(name, str(value))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", sent
        server.shutdown()


WINDOW = shapely.box(3, 3, 4, 4)
IN_WINDOW = f"SELECT count(*), sum(fare) FROM s.a t WHERE ST_Within({{}}, 'SRID=4326;{WINDOW}')"


@pytest.mark.parametrize(("name", "column"), [("a.parquet", "geometry"), ("a.fgb", "geom")])
def test_a_window_reads_little_of_a_file_behind_a_url(tmp_path, many, name, column):
    options = {"write_covering_bbox": True, "row_group_size": 2000} if name == "a.parquet" else {}
    path, inside = write(many, tmp_path / name, **options), many[many.within(WINDOW)]
    with file_server(tmp_path) as (url, sent):
        assert rows(f"--site=s={url}/{name}", IN_WINDOW.format(column)) == [[str(len(inside)), str(inside.fare.sum())]]
        assert sum(sent) < 0.05 * path.stat().st_size
        assert "no such file" in failure("query", f"--site=s={url}/b.fgb?secret=1", "SELECT * FROM s.b")


def test_parts_in_a_bucket_are_skipped_by_their_statistics(tmp_path, many, monkeypatch):
    (tmp_path / "a").mkdir()
    for part in range(20):
        write(many[part * 5000 : (part + 1) * 5000], tmp_path / f"a/part-{part}.parquet")
    with file_server(tmp_path) as (url, sent):
        monkeypatch.setenv("AWS_ENDPOINT", url)
        monkeypatch.setenv("AWS_ALLOW_HTTP", "true")
        monkeypatch.setenv("AWS_SKIP_SIGNATURE", "true")
        sql = "SELECT count(geometry), min(n) FROM s.a WHERE n >= 99000"
        assert rows("--site=s=s3://bucket/a", sql) == [["1000", "99000"]]
        assert sum(sent) < 0.15 * sum(part.stat().st_size for part in (tmp_path / "a").iterdir())


@pytest.mark.parametrize("name", ["a.parquet", "a.fgb", "a.shp"])
@pytest.mark.parametrize("method", ["probe_boxes", "site", "hash"])
def test_a_join_finds_what_geopandas_finds(tmp_path, many, name, method):
    data = many[::5].rename_geometry("geom")
    write(
        data, tmp_path / name, **({"write_covering_bbox": True, "row_group_size": 1000} if name == "a.parquet" else {})
    )
    areas = geopandas.GeoDataFrame({"id": range(40)}, geometry=list(many.geometry[::2500].buffer(0.7)), crs=4326)
    sites = [f"--site=s={tmp_path / name}", f"--site=t={write(areas, tmp_path / 'areas.fgb')}"]
    sql = f"SET geofed.join_method = {method}; SELECT b.id, a.n FROM t.areas b JOIN s.a ON ST_Contains(b.geom, a.geom)"
    expected = areas.sjoin(data, predicate="contains")
    assert sorted(rows(*sites, sql)) == sorted([str(id), str(n)] for id, n in zip(expected.id, expected.n, strict=True))


@pytest.mark.parametrize("name", ["a.parquet", "a.fgb", "a.csv"])
def test_a_file_that_is_replaced_gives_the_old_answer_or_an_error(tmp_path, many, name):
    options = {"a.parquet": {"row_group_size": 5000}, "a.csv": {"GEOMETRY": "AS_WKT"}}.get(name, {})
    data = many[:40_000].assign(pad="x" * 1500)
    path, newer = (
        write(data.assign(fare=1), tmp_path / name, **options),
        write(data[:7].assign(fare=2), tmp_path / f"new-{name}", **options),
    )
    with (
        serving("geofed", "serve", f"--site=s={path}", "--listen=127.0.0.1:0") as (_, urls),
        flight_sql.connect(urls["listening"].replace("http", "grpc"), autocommit=True) as db,
        db.cursor() as cursor,
    ):
        cursor.execute("SELECT fare, pad FROM s.a")
        batches = cursor.fetch_record_batch()
        fares = batches.read_next_batch()["fare"].to_pylist()
        shutil.copyfile(newer, path)
        try:
            fares += batches.read_all()["fare"].to_pylist()
            assert fares == [1] * len(data)
        except (OSError, pa.ArrowException, flight_sql.Error) as error:
            assert "changed or replaced" in str(error)
        cursor.execute("SELECT sum(fare) FROM s.a")
        assert cursor.fetchone() == (14,)


def test_a_policy_holds_for_a_file(tmp_path):
    (tmp_path / "a.csv").write_text("n,owner,lon,lat\n1,Ann,5.123,52.456\n2,Bob,6,53\n")
    policy = 'version = 1\n[[rule]]\n[rule.tables.a]\nrows = "n = 1"\nhide_columns = ["owner"]\n'
    policy += 'shapes = "nowhere"\ngrid = 1\n'
    (tmp_path / "policy.toml").write_text(policy)
    arguments = ["--source", tmp_path / "a.csv", "--policy", tmp_path / "policy.toml", "--listen=127.0.0.1:0"]
    with serving("geofed-agent", *arguments) as (_, urls):
        site = f"--site=s={urls['listening']}"
        assert rows(site, "SELECT n FROM s.a WHERE ST_DWithin(geom, ST_Point(5, 52, 4326), 9)") == [["1"]]
        for column in ["owner", "lon", "geom"]:
            assert column in failure("query", site, f"SELECT {column} FROM s.a")


def test_sql_cannot_name_a_file(tmp_path):
    path = write(frame(), tmp_path / "a.parquet")
    for table in [f"'{path}'", f'"{path}"', f's."{path}"', f"read_parquet('{path}')"]:
        assert failure("query", f"--site=s={tmp_path}", f"SELECT * FROM {table}")


TYPED = "SELECT id, zip, depth, drilled, ST_AsEWKT(geom), pg_typeof(depth), pg_typeof(drilled) FROM t ORDER BY 1"
WELLS = [
    ["1", "01234", "1400.25", "2021-03-04", "SRID=4326;POINT(5.5 52.25)", "double precision", "date"],
    ["2", "Köln", "", "2020-12-25", "SRID=4326;POINT(-4 51)", "double precision", "date"],
]
PLAIN = "id,zip,depth,drilled,lon,lat\n1,01234,1400.25,2021-03-04,5.5,52.25\n2,Köln,,2020-12-25,-4,51\n"
GERMAN = "ID;zip;depth;drilled;Longitude;Latitude\r\n1;01234;1.400,25;04.03.2021;5,5;52,25\r\n;;;;;\r\n"
GERMAN += "2;Köln;n/a;25.12.2020;-4;51"


@pytest.mark.parametrize(
    ("content", "settings"),
    [
        (PLAIN.encode(), ""),
        (PLAIN.encode("utf-8-sig"), ""),
        (PLAIN.replace(",", "\t").encode("utf-16"), ""),
        (PLAIN.replace(",", "|").replace("\n", "\r").encode("cp1252"), ""),
        (PLAIN.encode("cp1250"), "?encoding=windows-1250"),
        (f"Wells, 2024,,,,\nExported:,today\n\n{PLAIN}\n\n".encode(), ""),
        (f"sep=;\n{GERMAN}".encode("cp1252"), ""),
        (GERMAN.encode(), ""),
        (
            PLAIN.replace("1400.25", '"1,400.25"')
            .replace("2021-03-04", "3/4/2021")
            .replace("2020-12-25", "12/25/2020")
            .encode(),
            "",
        ),
        (PLAIN.replace("2021-03-04", "4 Mar 2021").replace("2020-12-25", '"December 25, 2020"').encode(), ""),
        (PLAIN.replace("lon,lat", "e,n").encode(), "?x=e&y=n&srid=4326"),
        (
            PLAIN.replace("lon,lat", "WKT")
            .replace("5.5,52.25", "POINT(5.5 52.25)")
            .replace("-4,51", "POINT(-4 51)")
            .encode(),
            "?srid=4326",
        ),
        (f"{PLAIN}Total,,1400.25,,,\n".encode(), "?footer=1"),
    ],
)
def test_csv_as_people_save_it(tmp_path, content, settings):
    (tmp_path / "a.csv").write_bytes(content)
    assert rows(f"--table=t={tmp_path}/a.csv{settings}", TYPED) == WELLS


@pytest.mark.parametrize(
    ("text", "cause", "settings", "expected"),
    [
        ("n,v\n1,01/02/2024\n", "line 2: a date", "dates=dmy", "2024-02-01"),
        ("n;v\n1;1.234\n", "line 2: a number", "decimal=comma", "1234"),
        ('n,v\n1,"1,234"\n', "line 2: a number", "decimal=point", "1234"),
        ("1,2.5\n2,3.5\n", "line 1 looks like data", "header=0", "2.5"),
        ("n,v\n-,m\n1,2\n2,3\n", "line 2 looks like units", "first_row=3", "2"),
        ("n,v,w\n\n1,2\n3,4,5\n", "line 3: it has only 2 of 3", "short_rows=pad", "2"),
        ("n,v\n1,2\nTotal,2\n", "line 3 looks like a row of totals", "footer=1", "2"),
        ("n,lat,lon\n1,52,5\n2,north,5\n", "line 3: column lat", "types.lat=text", "52"),
    ],
)
def test_an_ambiguous_csv_names_the_setting_that_decides(tmp_path, text, cause, settings, expected):
    (tmp_path / "a.csv").write_text(text)
    message = failure("query", f"--table=t={tmp_path}/a.csv", "SELECT * FROM t")
    assert f"a.csv: {cause}" in re.sub(r"column \w+: line", "line", message) and settings.split("=")[0] in message, (
        message
    )
    assert rows(f"--table=t={tmp_path}/a.csv?{settings}", "SELECT * FROM t")[0][1] == expected


def test_geojson_in_its_looser_forms(tmp_path):
    point = '{"type": "Point", "coordinates": [1, 2]}'
    features = [
        f'{{"type": "Feature", "id": 7, "geometry": {point}, "properties": {{"v": NaN, "w": [1, "a b"]}}}}',
        point,
    ]
    (tmp_path / "a.geojsons").write_text("".join(f"\x1e{feature}\n" for feature in features))
    found = rows(f"--table=t={tmp_path}/a.geojsons", "SELECT id, v, w, ST_AsEWKT(geom) FROM t ORDER BY id")
    assert found == [["7", "", '[1,"a b"]', "SRID=4326;POINT(1 2)"], ["", "", "", "SRID=4326;POINT(1 2)"]]


def test_measures_and_curves(tmp_path):
    (tmp_path / "in.csv").write_text('n,WKT\n1,"LINESTRING M(0 0 5,1 1 6)"\n')
    subprocess.run(["ogr2ogr", tmp_path / "m.shp", tmp_path / "in.csv", "-nlt", "LINESTRINGM"], check=True)
    assert rows(f"--site=s={tmp_path}", "SELECT geom FROM s.m") == [["LINESTRING M (0 0 5,1 1 6)"]]
    (tmp_path / "in.csv").write_text('n,WKT\n1,"CURVEPOLYGON(CIRCULARSTRING(0 0,2 0,0 0))"\n')
    for name in ["c.fgb", "c.gpkg"]:
        subprocess.run(["ogr2ogr", tmp_path / name, tmp_path / "in.csv", "-nln", "c"], check=True)
        assert 'curves = "lines"' in failure("query", f"--site=s={tmp_path / name}", "SELECT geom FROM s.c")
        assert rows(f"--site=s={tmp_path / name}?curves=lines", "SELECT ST_NPoints(geom) FROM s.c") == [["128"]]
