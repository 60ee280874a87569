"""Draws each query's costs as dots on logarithmic scales."""

import math
from collections.abc import Iterator
from html import escape

from measure import Results

# The colours differ for colour-blind readers too.
SERIES = {
    "fdw": ("postgres_fdw", "#e69f00"),
    "fdw-estimates": ("postgres_fdw, remote estimates", "#d55e00"),
    "duckdb": ("DuckDB", "#8c8c8c"),
    "geofed": ("geofed", "#0072b2"),
}
LEFT, TOP, PANEL, GAP, ROW = 110, 70, 340, 45, 21


def text(x: float, y: float, words: str, anchor: str = "middle", weight: str = "normal") -> str:
    return f'<text x="{x:.0f}" y="{y + 4:.0f}" text-anchor="{anchor}" font-weight="{weight}">{escape(words)}</text>'


def line(x1: float, y1: float, x2: float, y2: float, colour: str) -> str:
    return f'<path d="M{x1:.1f} {y1}L{x2:.1f} {y2}" stroke="{colour}"/>'


def dot(x: float, y: float, colour: str, hollow: bool = False) -> str:
    return f'<circle cx="{x:.1f}" cy="{y}" r="4.5" stroke="{colour}" fill="{"none" if hollow else colour}"/>'


def panel(results: Results, labels: list[str], cost: str, left: int) -> Iterator[str]:
    values = [value for runs in results.values() for label in labels if (value := getattr(runs[label], cost))]
    low, high = math.floor(math.log10(min(values))), math.floor(math.log10(max(values))) + 1
    bottom = TOP + ROW * len(labels)

    def x(value: float) -> float:
        return left + PANEL * (math.log10(value) - low) / (high - low)

    yield text(left + PANEL / 2, TOP - 22, f"{cost.capitalize()}: less is better", weight="bold")
    for tick in (10.0**power for power in range(low, high + 1)):
        yield line(x(tick), TOP - 10, x(tick), bottom - 8, "#e4e4e4")
        yield text(x(tick), bottom + 2, f"{tick:g}")
    for row, label in enumerate(labels):
        y = TOP + ROW * row
        runs = {name: by_query[label] for name, by_query in results.items()}
        if places := {name: x(value) for name, run in runs.items() if (value := getattr(run, cost))}:
            yield line(min(places.values()), y, max(places.values()), y, "#bbb")
        for name, place in places.items():
            yield dot(place, y, SERIES[name][1], hollow=runs[name].problem is not None)


def draw(results: Results, labels: list[str]) -> str:
    shown = {name: results[name] for name in SERIES if name in results}
    runs = [by_query[label] for by_query in shown.values() for label in labels]
    costs = [cost for cost in ("seconds", "megabytes") if any(getattr(run, cost) for run in runs)]
    parts = [text(LEFT - 12, TOP + ROW * row, label, "end") for row, label in enumerate(labels)]
    for column, cost in enumerate(costs):
        parts += panel(shown, labels, cost, LEFT + column * (PANEL + GAP))
    legend = [(*SERIES[name], False) for name in reversed(shown)]
    if any(run.problem == "timeout" for run in runs):
        legend.append(("timed out", "#555", True))
    x = LEFT
    for title, colour, hollow in legend:
        parts += [dot(x, 18, colour, hollow), text(x + 10, 18, title, "start")]
        x += 36 + 7 * len(title)
    width, height = max(x, LEFT + len(costs) * (PANEL + GAP)), TOP + ROW * len(labels) + 22
    opening = (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" width="{width}"'
        ' font-family="sans-serif" font-size="12" fill="#222">'
    )
    return "\n".join([opening, '<rect width="100%" height="100%" fill="#fff"/>', *parts, "</svg>\n"])
