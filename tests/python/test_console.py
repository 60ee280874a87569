"""The console in a real browser, against real agents."""

import io
import json
import re
import subprocess
from contextlib import ExitStack

import geopandas
import pandas
import pyproj
import pytest
import shapely
from PIL import Image
from playwright.sync_api import expect

from browser import Console, chromium, eventually
from conftest import BINARIES, serving
from provider import other_server, provider
from web import ENDLESS, MARKUP, TOKENS, agent, coordinator, federation

SEA, LAND, INK = (219, 230, 240), (247, 247, 244), (29, 37, 48)


@pytest.fixture(scope="module")
def url(region, tmp_path_factory):
    with federation(region, tmp_path_factory.mktemp("web")) as url:
        yield url


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def fresh(browser):
    """Makes a console with storage of its own. None may log an error, as it would for a breach of its policy."""
    made = []

    def make(**options):
        screen = {"viewport": {"width": 1280, "height": 720}, "reduced_motion": "reduce"}
        made.append(Console(browser.new_context(**screen, **options)))
        return made[-1]

    yield make
    for console in made:
        console.page.context.close()
    assert [fault for console in made for fault in console.faults] == []


@pytest.fixture
def console(fresh, url):
    console = fresh().open(url, TOKENS["ann"])
    expect(console.page.get_by_role("region", name="Site odd")).to_be_visible()
    yield console
    assert [asked for asked in console.requests if not asked.removeprefix("blob:").startswith(url)] == []


@pytest.fixture(scope="module")
def schools(region):
    return geopandas.read_file(region / "council.gpkg", layer="schools", fid_as_index=True)


def test_browse_tables_and_preview_one(console, schools):
    page = console.page
    expect(page.get_by_role("region", name="Site council")).to_contain_text("up")
    page.get_by_role("searchbox").fill("SCHOO")
    expect(page.get_by_role("button", name=re.compile("^Preview"))).to_have_count(1)

    console.click("Details of council.schools")
    details = page.locator(".table.opened")
    for fact in ["About 24 rows", "SRID 32756", "geometry", "with the exact shapes"]:
        expect(details).to_contain_text(fact)
    eventually(lambda: len(console.pixels(INK, within=110)) > 300)
    outline = console.pixels(INK, within=110)
    (west, north), (east, south) = console.place(outline.min(axis=0)), console.place(outline.max(axis=0))
    assert [west, south, east, north] == pytest.approx(schools.to_crs(4326).total_bounds, abs=0.003)

    with console.running():
        console.click("Preview council.schools")
    assert console.cells()[0][:2] == ["1", schools.name[1]]
    expect(console.editor).to_contain_text("FROM council.schools")
    assert len(console.pixels(console.colour_of(console.layers))) > 20 * 40


def test_browse_tells_the_policy_and_previews_within_it(console):
    with console.running():
        console.click("Preview environment.nests")
    policy = console.page.locator(".policy")
    expect(policy).to_contain_text("The exact shapes stay at the site")
    expect(policy).to_contain_text("planning.zoning")
    assert console.rows.count() > 0 and console.layers.count() == 0
    with console.running():
        console.click("Preview courses")
    expect(console.layers).to_have_count(1)


def test_a_site_or_the_coordinator_going_down_is_said(fresh, region):
    with agent(region / "council.gpkg") as (site, address), coordinator(f"--site=council={address}") as (server, url):
        console = fresh().open(url)
        listed = console.page.get_by_role("region", name="Site council")
        expect(listed.locator(".state")).to_have_text("up")
        site.kill()
        site.wait()
        console.run("SELECT * FROM council.schools")
        expect(console.answer.get_by_role("alert")).to_contain_text("site council")
        expect(listed.locator(".state")).to_have_text("down")
        server.kill()
        server.wait()
        console.editor.press("Control+Enter")
        expect(console.answer.get_by_role("alert")).to_contain_text("The coordinator does not answer")


def test_ask_with_completion(console):
    for before, typed, after in [
        ("SELECT 1 FROM ", "cadas", "cadastre"),
        ("SELECT 1 FROM ", "council.go", "council.golf_courses"),
        ("SELECT 1 FROM ", "zoni", "planning.zoning"),
        ("SELECT 1 FROM cadastre.parcels p WHERE ", "p.lan", "p.land_use"),
        ("SELECT 1 FROM cadastre.parcels WHERE ", "own", "owner"),
        ("SELECT ", "ST_DWith", "st_dwithin"),
        ("SELECT ", "mbr_inter", "mbr_intersect"),
    ]:
        console.type(before)
        console.page.keyboard.type(typed)
        expect(console.page.get_by_role("listbox").get_by_role("option").first).to_contain_text(after.split(".")[-1])
        # The editor takes no key for a choice in the moment when its list has opened.
        console.page.wait_for_timeout(500)
        console.page.keyboard.press("Tab")
        expect(console.editor).to_have_text(before + after)


def test_ask_marks_an_error_where_it_is(console):
    console.run("SELECT '🌍🌍',\n  nmae FROM council.schools")
    expect(console.answer.get_by_role("alert")).to_contain_text("did you mean")
    expect(console.editor.locator(".cm-lintRange-error")).to_have_text("nmae")
    expect(console.editor.locator(".tok-keyword")).to_have_text(["SELECT", "FROM"])
    console.run("SELECT name FROM council.schools WHERE id < 0")
    expect(console.answer).to_contain_text("No rows")
    expect(console.editor.locator(".cm-lintRange-error")).to_have_count(0)


def test_ask_shows_progress_and_cancels(console):
    console.type(ENDLESS)
    console.editor.press("Control+Enter")
    expect(console.answer.get_by_role("row", name="cadastre")).to_contain_text("kB")
    console.click("Cancel")
    expect(console.answer).to_contain_text("Cancelled")
    console.click("Activity", "tab")
    expect(console.page.get_by_role("row").filter(has_text="md5").first).to_contain_text("cancelled")


def test_ask_keeps_history_and_saved_queries_and_a_link_does_not_run(console, fresh, url):
    page, sql = console.page, "SELECT 'a & b #1 + 50%' AS text"
    page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    console.run(sql)
    console.click("Save")
    page.get_by_label("Name of the query").fill("Odd signs")
    page.keyboard.press("Enter")
    console.click("Copy link")
    expect(page.get_by_text("The link is on the clipboard")).to_be_visible()
    link = page.evaluate("navigator.clipboard.readText()")
    page.reload()
    for tab, entry in [("History", sql), ("Saved", "Odd signs")]:
        console.type("SELECT 0")
        console.click(tab, "tab")
        page.get_by_role("button", name=entry).click()
        expect(console.editor).to_have_text(sql)

    other = fresh().open(link, TOKENS["bob"])
    expect(other.editor).to_have_text(sql)
    expect(other.answer).to_contain_text("No answer yet")
    assert not any(asked.endswith("/console/run") for asked in other.requests)
    other.run()
    assert other.cells() == [["a & b #1 + 50%"]]


def test_ask_within_a_drawn_box_or_polygon(console, schools):
    console.run("SELECT name, geom FROM council.schools")
    pixels = [(260, 200), (420, 200), (420, 460)]
    corners, degrees = [console.place(pixel) for pixel in pixels], schools.to_crs(4326)

    console.click("Draw a polygon")
    for pixel in [*pixels, pixels[0]]:
        console.page.mouse.click(*console.point(pixel))
    console.type("SELECT name FROM council.schools WHERE ST_Within(geom, ")
    console.click("Insert it at the cursor")
    console.page.keyboard.insert_text(")")
    console.run()
    in_triangle = degrees.name[degrees.within(shapely.Polygon(corners))]
    assert sorted(name for [name] in console.cells()) == sorted(in_triangle)

    console.click("Draw a box")
    console.page.mouse.move(*console.point(pixels[0]))
    console.page.mouse.down()
    console.page.mouse.move(*console.point(pixels[2]), steps=3)
    console.page.mouse.up()
    console.click("Write a query")
    console.run()
    in_box = degrees.name[degrees.within(shapely.Polygon(corners).envelope)]
    assert sorted(name for _, name, _ in console.cells()) == sorted(in_box)
    assert 0 < len(in_triangle) < len(in_box) < len(schools)
    dots = console.pixels(console.colour_of(console.layers))
    console.page.mouse.click(*console.point(dots[0]))
    expect(console.selected).to_contain_text("School")


def test_ask_within_a_box_across_the_antimeridian(console):
    console.run("SELECT 'SRID=4326;LINESTRING(170 -10, -170 10)'::geography AS route")
    console.click("Draw a box")
    for pixel in [(30, 200), (450, 450)]:
        console.page.mouse.click(*console.point(pixel))
    console.type("SELECT x FROM unnest(ARRAY[-175, 0, 175]) x WHERE ST_Within(ST_Point(x, 0, 4326), ")
    console.click("Insert it at the cursor")
    console.page.keyboard.insert_text(") ORDER BY x")
    console.run()
    assert console.cells() == [["-175"], ["175"]]


def test_ask_with_a_dropped_file(console, region):
    lakes = geopandas.read_file(region / "environment.gpkg", layer="lakes")[:2]
    places = zip(["one", "two"], lakes.representative_point(), strict=True)
    text = "well;x;y\n" + "".join(f"{name};{place.x};{place.y}\n" for name, place in places)
    carry = "text => { const own = new DataTransfer(); own.items.add(new File([text], 'My Wells.csv')); return own; }"
    with console.running():
        console.map.dispatch_event("drop", {"dataTransfer": console.page.evaluate_handle(carry, text)})
    console.page.get_by_label("Settings").fill("x=x&y=y&srid=32756")
    with console.running():
        console.page.keyboard.press("Enter")
    dots = console.pixels(console.colour_of(console.layers))
    northmost = max(lakes.representative_point().to_crs(4326), key=lambda place: place.y)
    assert console.place(dots[0]) == pytest.approx([northmost.x, northmost.y], abs=0.002)
    with console.running():
        console.page.locator("input[type=file]").set_input_files({"name": "lakes.xlsx", "mimeType": "", "buffer": b"."})
    expect(console.answer.get_by_role("alert")).to_contain_text("lakes.xlsx is not named as")
    console.run(
        "SELECT well, l.name FROM my_wells w JOIN environment.lakes l ON ST_Contains(l.geom, w.geom) ORDER BY 1"
    )
    assert console.cells() == [["one", lakes.name[0]], ["two", lakes.name[1]]]


def test_the_demo_serves_its_questions_as_examples(fresh, tmp_path):
    command = [BINARIES / "geofed", "demo", "--serve", "--folder", tmp_path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as demo:
        try:
            console = fresh().open(next(line.split()[1] for line in demo.stdout if line.startswith("console")))
            console.click("Examples", "tab")
            outcomes = []
            for example in console.page.get_by_role("tabpanel").get_by_role("button").all():
                example.click()
                console.run()
                outcomes.append(console.rows.count() > 0)
            assert outcomes == 7 * [True] + [False]
            expect(console.answer.get_by_role("alert")).to_contain_text("the custodian's policy")
            expect(console.layers).to_have_count(2)
        finally:
            demo.kill()


@pytest.mark.parametrize(
    ("srid", "place", "ground"),
    [(27700, (-1.5, 52.5), LAND), (2263, (-72.5, 39.5), SEA), (3031, (30, -78), LAND), (4326, (133, -25), LAND)],
)
def test_see_any_crs_in_its_place(console, srid, place, ground):
    x, y = pyproj.Transformer.from_crs(4326, srid, always_xy=True).transform(*place)
    # Only each row tells the SRID of the second.
    for shape in [f"ST_Point({x}, {y}, {srid})", f"ST_SetSRID(ST_Point({x}, {y}), n)"]:
        console.run(f"SELECT {shape} AS geom FROM generate_series({srid}, {srid}) n")
        dot = console.pixels(console.colour_of(console.layers)).mean(axis=0).round()
        assert console.place(dot) == pytest.approx(place, abs=0.001)
    for _ in range(7):
        console.canvas.press("-")
    eventually(lambda: tuple(console.picture()[int(dot[1]), int(dot[0]) + 12]) == ground)


def test_see_a_shape_without_a_crs_on_a_plane(console):
    console.run("SELECT 'LINESTRING(1000 -50, 1400 -50, 1400 50)'::geometry AS geom")
    expect(console.map).to_contain_text("A plain plane")
    line = console.pixels(console.colour_of(console.layers))
    first, last = line.min(axis=0), line.max(axis=0)
    assert console.place(first) + console.place(last) == pytest.approx([1000, 50, 1400, -50], abs=3)
    assert (last - first)[0] / (last - first)[1] == pytest.approx(4, rel=0.03)
    console.run("SELECT ST_Point(x, 1, 4326) FROM unnest(ARRAY[5, 500000]) x")
    expect(console.answer).to_contain_text("The map leaves out 1 shape")
    expect(console.map).to_contain_text("Natural Earth")


def test_see_colours_layers_and_a_linked_selection(console):
    page = console.page
    console.run(
        "SELECT n, CASE WHEN n < 2 THEN 'first' WHEN n < 300 THEN 'other' END AS kind, ST_Point(n, 0, 4326) AS geom "
        "FROM unnest(ARRAY[1, 2, 3]) n ORDER BY n"
    )
    page.get_by_label("Colour by").select_option(label="kind")
    legend = page.get_by_role("list", name="Legend").get_by_role("listitem")
    expect(legend).to_have_text(["other", "first"])
    first = console.pixels(console.colour_of(legend.last)).mean(axis=0)
    assert console.place(first) == pytest.approx([1, 0], abs=0.02)
    page.get_by_label("Colour by").select_option(label="n")
    expect(legend).to_have_text(["1", "2", "3"])
    colours = [console.colour_of(entry) for entry in legend.all()]
    dots = [console.pixels(colour).mean(axis=0) for colour in colours]
    assert [console.place(dot)[0] for dot in dots] == pytest.approx([1, 2, 3], abs=0.02)

    page.mouse.click(*console.point(dots[1]))
    expect(console.rows.nth(1)).to_have_attribute("aria-selected", "true")
    expect(console.selected).to_contain_text("POINT(2 0)")
    console.answer.get_by_role("grid").press("ArrowDown")
    expect(console.selected).to_contain_text("POINT(3 0)")
    eventually(lambda: len(ring := console.pixels(INK)) and ring.mean(axis=0) == pytest.approx(dots[2], abs=2))

    console.run("-- Road\nSELECT 'SRID=4326;LINESTRING(0 0.5, 4 0.5)'::geometry AS geom")
    expect(console.layers).to_have_count(2)
    road = console.colour_of(console.layers.first)
    assert len(console.pixels(road)) > 300 and len(console.pixels(colours[0])) > 30
    console.click("Hide Road")
    assert len(console.pixels(road)) == 0 and len(console.pixels(colours[0])) > 30
    console.run("SELECT ST_Point(x, 60, 4326) AS islands FROM unnest(ARRAY[175, -175]) x")
    islands = console.pixels(console.colour_of(console.layers.first))
    ends = [console.place(end)[0] for end in [islands.min(axis=0), islands.max(axis=0)]]
    assert ends == pytest.approx([175, -175], abs=0.2)


def test_see_small_shapes_as_dots_and_their_detail_from_close_by(console):
    ring = "ST_Difference(ST_Buffer(p, 0.002), ST_Buffer(p, 0.001))"
    console.run(f"SELECT x, {ring} AS geom FROM unnest(ARRAY[10, 20]) x, ST_Point(x, 50, 4326) p")
    colour = console.colour_of(console.layers)
    dots = console.pixels(colour)
    assert console.place(dots.min(axis=0))[0] == pytest.approx(10, abs=0.1)
    console.page.mouse.click(*console.point(dots.max(axis=0)))
    expect(console.selected).to_contain_text("x20")
    console.click("Clear the selection")
    console.run("SELECT ST_Boundary(ST_Expand(ST_Point(20, 50, 4326), 0.0025)) AS frame")
    picture = console.picture()
    height, width, _ = picture.shape
    across = picture[height // 2]
    # The line through the middle meets the ring on both sides, and the hole between them.
    assert [tuple(across[int(width * share)]) == LAND for share in [0.15, 0.3, 0.5, 0.7, 0.85]] == [1, 0, 1, 0, 1]


def download(console, name):
    console.click("Download")
    with console.page.expect_download() as saved:
        console.click(name)
    return saved.value


def test_see_a_part_of_a_large_answer_and_download_it_whole(console):
    console.run("SELECT n FROM generate_series(1, 260000) n")
    expect(console.answer).to_contain_text("only a part of the answer: its first 250,000 rows")
    console.answer.get_by_role("grid").press("End")
    expect(console.rows.last).to_contain_text("250000")
    assert list(pandas.read_csv(download(console, "CSV").path()).n) == list(range(1, 260_001))


def test_see_downloads_keep_their_shapes(console, schools, tmp_path):
    console.run("SELECT name, geom FROM council.schools ORDER BY id")
    for name in ["GeoJSON", "GeoParquet", "GeoPackage"]:
        saved = download(console, name)
        saved.save_as(path := tmp_path / saved.suggested_filename)
        frame = geopandas.read_parquet(path) if name == "GeoParquet" else geopandas.read_file(path)
        assert list(frame.name) == list(schools.name)
        assert frame.to_crs(schools.crs).distance(schools, align=False).max() < 0.001
    console.run("SELECT ST_Point(1, 2) AS geom")
    console.click("Download")
    console.click("GeoJSON")
    expect(console.page.get_by_text("Nothing was saved")).to_contain_text("column geom has no CRS")


def test_understand_the_steps_and_what_they_moved(console):
    sql = "SELECT p.id, p.owner FROM council.schools s JOIN cadastre.parcels p ON ST_DWithin(s.geom, p.geom, 20)"
    console.run(f"SET geofed.refine_at = coordinator; {sql} ORDER BY 1")
    console.click("Plan", "tab")
    steps = console.page.get_by_role("list", name="Steps").locator("> li")
    stages = list(dict.fromkeys(steps.locator(".stage").all_text_contents()))
    assert stages == ["Generalized filter", "Candidates", "Refinement", "Post-processing"]
    expect(steps.first).to_contain_text("within 20 of box")
    read = steps.filter(has_text="Read s at council")
    expect(read.locator(".links")).to_have_text(re.compile(r"24 rows, [\d.]+ k?B[\d.]+ m?scouncil"))
    expect(steps.locator(".whole")).to_have_text([re.compile("every row of council.schools, because the join on")])
    cost = console.page.get_by_role("region", name="Cost")
    expect(cost).to_have_text(re.compile(r"Moved[\d.]+ kBThe tablesabout [\d.]+ MBThat is 0\.\d+%"))

    console.run("SELECT count(*) FROM cadastre.parcels WHERE random() < id")
    expect(steps.locator(".whole")).to_contain_text("every row of cadastre.parcels, because no site can test")
    console.run("SELECT land_use, count(*) FROM cadastre.parcels GROUP BY 1")
    expect(steps.locator(".links")).to_have_count(1)
    expect(steps.locator(".whole")).to_have_count(0)


def test_understand_each_workers_share(fresh, region):
    with ExitStack() as servers:
        agents = {site: servers.enter_context(agent(region / f"{site}.gpkg"))[1] for site in ["council", "cadastre"]}
        sites = [f"--site={site}={url}" for site, url in agents.items()]
        worker = ["geofed", "worker", "--listen=127.0.0.1:0", *sites]
        workers = sorted(servers.enter_context(serving(*worker))[1]["listening"] for _ in range(2))
        _, url = servers.enter_context(coordinator(*sites, *(f"--worker={url}" for url in workers)))
        console = fresh().open(url)
        console.run(
            "SET geofed.distribute = on; SELECT s.name, count(*) FROM council.schools s"
            " JOIN cadastre.parcels p ON ST_DWithin(s.geom, p.geom, 20) GROUP BY 1"
        )
        console.click("Plan", "tab")
        share = r"Worker {}\d+ slices?, \d+ rows?, [\d.]+ k?B"
        shares = "".join(share.format(url.removeprefix("http://")) for url in workers)
        expect(console.page.get_by_role("region", name="Workers")).to_have_text(re.compile(shares))


def test_operate_as_a_user_and_as_an_operator(console, fresh, url):
    console.type(f"-- Ann's own\n{ENDLESS}")
    console.editor.press("Control+Enter")
    bob, olga = (fresh().open(url, TOKENS[user]) for user in ["bob", "olga"])
    bob.run("SELECT 'of Bob'")
    for own in [bob, olga]:
        own.click("Activity", "tab")
        expect(own.page.get_by_role("row").filter(has_text="of Bob")).to_contain_text("answered")
    expect(bob.page.get_by_role("row").filter(has_text="Ann's own")).to_have_count(0)
    row = olga.page.get_by_role("row").filter(has_text="Ann's own")
    expect(row).to_contain_text(re.compile("running.*ann.*cadastre", re.S))
    row.get_by_role("button", name="Cancel").click()
    expect(row).to_contain_text("cancelled")
    expect(console.answer.get_by_role("alert")).to_contain_text("cancel")


def test_markup_stays_text(console):
    page = console.page

    def shows(where):
        expect(where).to_contain_text(MARKUP)
        assert page.locator("img[src=x], b:text-is('bold'), i").count() == 0 and page.title() == "geofed"

    with console.running():
        console.click('Preview odd."<i>notes"')
    shows(page.locator(".columns"))
    shows(console.answer.get_by_role("columnheader").filter(has_text="bold"))
    shows(console.rows)
    console.rows.click()
    shows(console.selected.locator("dl"))
    page.get_by_label("Colour by").select_option(label=MARKUP)
    shows(page.get_by_role("list", name="Legend"))
    console.type('SELECT 1 FROM odd."<i>notes" n WHERE n')
    page.keyboard.type(".")
    shows(page.get_by_role("listbox"))
    text = MARKUP.replace("'", "''")
    console.run(f"SELECT 1 FROM council.schools WHERE name = '{text}'")
    console.click("Plan", "tab")
    expect(page.get_by_role("list", name="Steps")).to_contain_text("<b>bold</b>")
    console.run(f"SELECT '{text}'::int")
    shows(console.answer.get_by_role("alert"))
    console.click("Activity", "tab")
    shows(page.locator(".activity .fault").first)


def test_the_keyboard_alone_reaches_a_table_its_rows_and_its_plan(console):
    def tab_to(target):
        for _ in range(80):
            console.page.keyboard.press("Tab")
            if target.evaluate("own => own === document.activeElement"):
                return
        raise AssertionError("Tab never reaches it")

    keyboard = console.page.keyboard
    tab_to(console.page.get_by_role("button", name="Preview council.schools"))
    with console.running():
        keyboard.press("Enter")
    tab_to(console.answer.get_by_role("grid"))
    keyboard.press("End")
    expect(console.selected).to_contain_text("id24")
    tab_to(console.page.get_by_role("tab", name="Table", exact=True))
    keyboard.press("ArrowRight")
    expect(console.page.get_by_role("list", name="Steps")).to_be_visible()


def test_the_theme_follows_the_system_until_the_user_chooses(fresh, url):
    console = fresh(color_scheme="dark").open(url, TOKENS["ann"])
    assert console.picture().mean() < 60
    console.click("Light theme")
    console.page.reload()
    assert console.picture().mean() > 200


def test_a_wrong_or_withdrawn_token_signs_out_and_keeps_the_text(fresh, region, tmp_path):
    (tokens := tmp_path / "tokens").write_text(f"ann:{TOKENS['ann']}")
    with coordinator(f"--site=council={region / 'council.gpkg'}", "--tokens", tokens) as (_, url):
        console = fresh()
        console.page.goto(url)
        console.sign_in(TOKENS["bob"])
        expect(console.page.get_by_role("alert")).to_contain_text("wrong")
        console.sign_in(TOKENS["ann"])
        console.run("SELECT geom FROM council.schools")
        tokens.write_text(f"ann:{'n' * 40}")
        console.click("Activity", "tab")
        console.sign_in("n" * 40)
        console.click("Query", "tab")
        expect(console.editor).to_have_text("SELECT geom FROM council.schools")
        assert len(console.pixels(console.colour_of(console.layers))) > 20 * 40
        console.click("Sign out")
        expect(console.page.get_by_role("heading", name="Sign in")).to_be_visible()


def test_signing_in_through_oidc_with_pkce(fresh, region, tmp_path):
    with provider(tmp_path, user="carol", client="console") as issuer:
        flags = [f"--oidc-issuer={issuer}", "--oidc-audience=geofed", "--web-oidc-client=console"]
        with coordinator(f"--site=council={region / 'council.gpkg'}", *flags) as (_, url):
            console = fresh()
            console.page.goto(f"{url}/?code=granted&state=forged")
            expect(console.page.get_by_role("alert")).to_contain_text("not begun in this tab")
            console.page.goto(f"{url}/#sql=SELECT+current_user")
            console.page.get_by_role("button", name="Sign in at").click()
            console.run()
            assert console.cells() == [["carol"]] and console.page.url == f"{url}/"


@pytest.mark.parametrize("path", ["{z}/{x}/{y}.png", "style.json", "missing.json"])
def test_a_configured_basemap_is_drawn(fresh, region, path):
    tile = io.BytesIO()
    Image.new("RGB", (256, 256), (200, 100, 50)).save(tile, "PNG")
    style = {"version": 8, "sources": {}, "layers": [{"id": "all", "type": "background"}]}
    style["layers"][0]["paint"] = {"background-color": "#c86432"}
    known = {"png": tile.getvalue(), "/style.json": json.dumps(style).encode()}

    def answer(asked, _):
        body = known.get(asked.rpartition(".")[2], known.get(asked))
        return (200, {}, body) if body else (404, {}, b"")

    with other_server(answer) as maps:
        flags = [f"--web-basemap={maps}/{path}", "--web-basemap-credit=<b>Our survey</b>"]
        with coordinator(f"--site=council={region / 'council.gpkg'}", *flags) as (_, url):
            console = fresh().open(url)
            console.run("SELECT geom FROM council.schools")
            assert len(console.pixels(LAND if path == "missing.json" else (200, 100, 50), within=2)) > 200_000
            assert len(console.pixels(console.colour_of(console.layers))) > 20 * 40
            expect(console.map).to_contain_text("<b>Our survey</b>")


def test_a_page_of_another_origin_cannot_run_a_query(fresh, region):
    page_of_stranger = (200, {"content-type": "text/html"}, b"<p>Hello")
    with (
        other_server(lambda *_: page_of_stranger) as stranger,
        coordinator(f"--site=council={region / 'council.gpkg'}") as (_, url),
    ):
        console = fresh()
        console.page.goto(stranger)
        send = "url => fetch(url, {method: 'POST', mode: 'no-cors', body: 'SELECT 1'}).catch(() => {})"
        console.page.evaluate(send, f"{url}/api/v1/query")
        assert f"{url}/api/v1/query" in console.requests
        console.open(url).click("Activity", "tab")
        expect(console.page.get_by_text("No query has run yet")).to_be_visible()
