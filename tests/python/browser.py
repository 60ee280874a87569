"""The console in Chromium, as its user sees it."""

import io
import re
import shutil
import time
from contextlib import contextmanager

import numpy
from PIL import Image
from playwright.sync_api import expect, sync_playwright

# A debug build on a busy machine is slow.
PATIENCE_MS = 90_000
expect.set_options(timeout=PATIENCE_MS)


@contextmanager
def chromium():
    program = shutil.which("chromium")
    assert program, "install chromium"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=["--enable-unsafe-swiftshader"])


def eventually(holds):
    """For what the map draws without saying that it is busy."""
    deadline = time.monotonic() + PATIENCE_MS / 1000
    while not holds():
        assert time.monotonic() < deadline, "it never came to hold"


class Console:
    def __init__(self, context):
        self.page = page = context.new_page()
        page.set_default_timeout(PATIENCE_MS)
        self.faults, self.requests = [], []
        page.on("pageerror", lambda error: self.faults.append(error.message))
        page.on("console", self._note)
        context.on("request", lambda request: self.requests.append(request.url))
        self.editor = page.get_by_role("textbox", name="SQL")
        self.answer = page.get_by_role("region", name="Answer")
        self.map = page.locator("section.map")
        self.canvas = self.map.locator("canvas")
        self.rows = self.answer.get_by_role("rowgroup").get_by_role("row")
        self.selected = page.get_by_role("region", name="Selected row")
        self.layers = page.get_by_role("list", name="Layers").locator("> li")

    def _note(self, message):
        if message.type == "error" and not message.text.startswith("Failed to load resource"):
            self.faults.append(message.text)

    def open(self, url, token=None):
        self.page.goto(url)
        if token:
            self.sign_in(token)
        self.settle()
        return self

    def sign_in(self, token):
        self.page.get_by_label(re.compile("token", re.I)).fill(token)
        self.page.keyboard.press("Enter")

    def click(self, name, role="button"):
        self.page.get_by_role(role, name=name, exact=True).click()

    def type(self, sql):
        self.editor.press("Control+a")
        self.editor.press("Delete")
        self.page.keyboard.insert_text(sql)

    def run(self, sql=None):
        if sql is not None:
            self.type(sql)
        with self.running():
            self.editor.press("Control+Enter")

    @contextmanager
    def running(self):
        """Waits for the query that its body starts, and for the map."""
        with self.page.expect_response("**/console/run"):
            yield
        self.settle()

    def settle(self):
        expect(self.answer).to_have_attribute("aria-busy", "false")
        expect(self.map).to_have_attribute("aria-busy", "false")

    def cells(self):
        return [row.get_by_role("gridcell").all_text_contents() for row in self.rows.all()]

    def picture(self):
        """The map's pixels, without the cards that lie over it."""
        cards = self.map.locator(".cards, .tools, .maplibregl-ctrl-scale")
        self.settle()
        cards.evaluate_all("all => all.forEach((card) => (card.style.opacity = 0))")
        picture = Image.open(io.BytesIO(self.canvas.screenshot())).convert("RGB")
        cards.evaluate_all("all => all.forEach((card) => (card.style.opacity = ''))")
        return numpy.asarray(picture).astype(int)

    def pixels(self, colour, within=12):
        """The x and y of each pixel of about that colour."""
        return numpy.argwhere(abs(self.picture() - colour).max(axis=2) <= within)[:, ::-1]

    def colour_of(self, entry):
        """That of a layer, or of an entry of the legend."""
        css = entry.locator(".swatch").first.evaluate("swatch => getComputedStyle(swatch).backgroundColor")
        return [int(number) for number in re.findall(r"\d+", css)]

    def point(self, pixel):
        box = self.canvas.bounding_box()
        return box["x"] + float(pixel[0]), box["y"] + float(pixel[1])

    def place(self, pixel):
        """The coordinates that the map shows for a pixel."""
        self.page.mouse.move(*self.point(pixel))
        self.page.evaluate("new Promise(requestAnimationFrame)")
        text = self.page.get_by_label("Position").inner_text()
        numbers = [float(number) for number in re.findall(r"-?[\d.]+(?:e[+-]\d+)?", text)]
        if "°" not in text:
            return numbers
        return [-numbers[1] if "W" in text else numbers[1], -numbers[0] if "S" in text else numbers[0]]
