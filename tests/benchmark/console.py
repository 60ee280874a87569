"""Time the console from Run until its map has drawn 200,000 points, or 5,000 polygons the size of a county."""

import argparse
import re
import shutil
import statistics
import time
from pathlib import Path

from playwright.sync_api import Page, expect, sync_playwright

import cluster
from bench import NETWORKS, Bench, free_port
from engines import flight_query, open_flight, start_geofed
from measure import median_of_runs
from report import print_table

# With the remote ones in view, most counties would be mere dots.
COUNTIES = "census.counties WHERE state NOT IN ('AK', 'HI', 'PR')"
QUERIES = {
    "points": (200_000, "SELECT id, name, population, geom FROM gazetteer.places LIMIT 200000"),
    "polygons": (
        5000,
        f"SELECT id, name, state, geom FROM {COUNTIES} UNION ALL "
        f"(SELECT id, name, state, ST_Translate(geom, 0, -26) FROM {COUNTIES} ORDER BY id LIMIT 1891)",
    ),
}
PICTURED = """-- Kilometres of river in each county
SELECT c.name, c.state, c.geom, round(coalesce(sum(
  ST_Length(ST_Intersection(c.geom, r.geom)::geography)), 0) / 1000) AS km
FROM census.counties c
LEFT JOIN hydro.rivers r ON ST_Intersects(c.geom, r.geom)
WHERE c.state IN ('MO', 'IL', 'IA', 'IN', 'KY', 'TN', 'AR')
GROUP BY c.id"""

# Presses Run, and gives the milliseconds until neither the answer nor the map is busy.
RUN = """() => new Promise((done) => {
  const began = performance.now();
  new MutationObserver((_, observer) => {
    if (document.querySelector("[aria-busy=true]")) return;
    observer.disconnect();
    done(performance.now() - began);
  }).observe(document.body, { subtree: true, attributeFilter: ["aria-busy"] });
  document.querySelector("button.run").click();
})"""


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--picture", type=Path, help="measure nothing, but save the README's screenshot here")


def ask(page: Page, url: str, sql: str) -> float:
    """Gives the seconds from Run to drawn, in a fresh page."""
    page.goto(url)
    expect(page.get_by_role("button", name="Preview census.counties")).to_be_visible()
    expect(page.locator("[aria-busy=true]")).to_have_count(0)
    page.get_by_role("textbox", name="SQL").press("Control+a")
    page.keyboard.insert_text(sql)
    time.sleep(2)
    return float(page.evaluate(RUN)) / 1000


def pan(page: Page) -> float:
    """Drags the map for 30 frames, and gives the milliseconds that the page's own thread spends on each."""
    tools = page.context.new_cdp_session(page)
    tools.send("Performance.enable", {"timeDomain": "threadTicks"})

    def busy() -> float:
        metrics = tools.send("Performance.getMetrics")["metrics"]
        return next(float(own["value"]) for own in metrics if own["name"] == "TaskDuration")

    page.mouse.move(1000, 500)
    page.mouse.down()
    before = busy()
    for frame in range(30):
        page.mouse.move(1000 + 4 * frame, 500)
        page.evaluate("new Promise(requestAnimationFrame)")
    spent = busy() - before
    page.mouse.up()
    return 1000 * spent / 30


def picture(page: Page, url: str, path: Path) -> None:
    page.set_viewport_size({"width": 1440, "height": 810})
    ask(page, url, PICTURED)
    page.get_by_label("Colour by").select_option(label="km")
    page.get_by_role("tab", name="Plan").click()
    expect(page.locator("[aria-busy=true]")).to_have_count(0)
    page.screenshot(path=path)


def run(args: argparse.Namespace) -> int:
    port, rows = free_port(), []
    bench, url = Bench(NETWORKS["wan" if args.picture else "lan"], timeout_s=120), f"http://127.0.0.1:{port}"
    expect.set_options(timeout=60_000)
    with cluster.running(), bench.cleanup:
        query = flight_query(open_flight(bench, start_geofed(bench, serving=("--web-listen", f"127.0.0.1:{port}"))))
        # The links are forks, and would keep open the pipe to a Playwright that began before them.
        playwright = bench.cleanup.enter_context(sync_playwright())
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--enable-unsafe-swiftshader"]
        )
        page = browser.new_page(viewport={"width": 1280, "height": 720})
        time.sleep(5)
        if args.picture:
            picture(page, url, args.picture)
            return 0
        for name, (count, sql) in QUERIES.items():
            own, _ = median_of_runs(query, sql)
            drawn = statistics.median(ask(page, url, sql) for _ in range(args.runs))
            expect(page.locator(".answer footer")).to_have_text(re.compile(f"^{count:,} rows"))
            rows.append([f"{count:,} {name}", f"{own:.2f}", f"{drawn:.2f}", f"{drawn - own:.2f}", f"{pan(page):.1f}"])
            page.goto("about:blank")
    print_table(["answer", "the query, s", "Run to drawn, s", "beyond the query, s", "panning, ms a frame"], rows)
    return 0
