"""Figures as Markdown tables, which the docs take as they are."""

from bench import COORDINATOR
from measure import Result

MEMORY_HEADING = ["coordinator, peak MB", "largest agent, peak MB"]


def print_table(heading: list[str], rows: list[list[str]]) -> None:
    table = [heading, ["---"] * len(heading), *rows]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    print()
    for row in table:
        print("| " + " | ".join(map(str.ljust, row, widths)) + " |")
    print(flush=True)


def memory_cells(result: Result) -> list[str]:
    if not result.peak_megabytes:
        return ["-", "-"]
    agents = [peak for name, peak in result.peak_megabytes.items() if name != COORDINATOR]
    return [f"{result.peak_megabytes[COORDINATOR]:.0f}", f"{max(agents):.0f}"]
