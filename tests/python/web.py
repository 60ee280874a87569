"""A coordinator with its HTTP port, over agents for some of the demo's sites and one for awkward data."""

import json
from contextlib import ExitStack, contextmanager

from conftest import serving

TOKENS = {"ann": "a" * 32, "bob": "b" * 32, "olga": "o" * 32}
MARKUP = "<img src=x onerror=\"document.title='broken'\"><b>bold</b>"
ENDLESS = "SELECT max(md5(a.owner || b.owner || a.id)) FROM cadastre.parcels a, cadastre.parcels b"


@contextmanager
def agent(source, *flags):
    with serving("geofed-agent", "--source", source, "--listen=127.0.0.1:0", *flags) as (process, urls):
        yield process, urls["listening"]


@contextmanager
def coordinator(*flags):
    """Yields the process and the console's URL."""
    ports = ["--listen=127.0.0.1:0", "--web-listen=127.0.0.1:0"]
    with serving("geofed", "serve", *ports, *flags, until="console") as (process, urls):
        yield process, urls["console"]


@contextmanager
def federation(region, folder):
    """Yields the console's URL. Olga is an operator."""
    (folder / "odd").mkdir()
    feature = {
        "type": "Feature",
        "properties": {MARKUP: MARKUP, "formula": "=1+1"},
        "geometry": {"type": "Point", "coordinates": [5, 52]},
    }
    (folder / "odd" / "<i>notes.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": [feature]}))
    (folder / "tokens").write_text("".join(f"{user}:{token}\n" for user, token in TOKENS.items()))
    view = "[views.courses]\nsql = 'SELECT name, geom FROM council.golf_courses'"
    (folder / "geofed.toml").write_text(f'version = 1\noperators = ["olga"]\n{view}\n')
    sources = {site: [region / f"{site}.gpkg"] for site in ["cadastre", "council", "environment", "planning"]}
    sources["environment"] += ["--policy", region / "environment-policy.toml"]
    sources["odd"] = [folder / "odd"]
    with ExitStack() as servers:
        sites = [f"--site={site}={servers.enter_context(agent(*source))[1]}" for site, source in sources.items()]
        with coordinator(*sites, "--config", folder / "geofed.toml", "--tokens", folder / "tokens") as (_, url):
            yield url
