"""The queries, and what one PostGIS database that holds every table answers."""

import hashlib
import math
import pickle
import re
from decimal import Decimal
from pathlib import Path
from typing import Any

import pyarrow as pa

import cluster
from engines import Answer

QUERIES = Path(__file__).with_name("queries.sql")
EVERYDAY = QUERIES.with_name("everyday.sql")
Rows = list[tuple[Any, ...]]


def read_queries(path: Path = QUERIES, only: str | None = None) -> dict[str, str]:
    """By name. `only` has names with commas between them."""
    queries = dict(re.findall(r"^-- (\w+):[^\n]*\n(.*?);$", path.read_text(), re.M | re.S))
    labels = only.split(",") if only else list(queries)
    if unknown := [label for label in labels if label not in queries]:
        raise SystemExit(f"no query is named {unknown[0]}; there are {', '.join(queries)}")
    return {label: queries[label] for label in labels}


def sorted_rows(answer: Answer) -> Rows:
    if isinstance(answer, pa.Table):
        answer = list(zip(*(column.to_pylist() for column in answer.columns), strict=True))
    rows = [tuple(float(v) if isinstance(v, Decimal) else v for v in row) for row in answer]
    return sorted(rows, key=lambda row: [(v is None, v) for v in row])


def expected_rows(sql: str) -> Rows:
    """Kept beside the cluster, because some take PostGIS a minute."""
    kept = cluster.DATA.parent / f"answer-{hashlib.sha256(sql.encode()).hexdigest()}"
    if not kept.exists():
        with cluster.admin("together") as db:
            kept.write_bytes(pickle.dumps(sorted_rows(db.execute(sql).fetchall())))
    return pickle.loads(kept.read_bytes())


def difference(got: Rows, expected: Rows) -> str | None:
    def same(a: Any, b: Any) -> bool:
        if isinstance(a, float) and isinstance(b, float):
            return math.isclose(a, b, rel_tol=1e-6, abs_tol=1e-12)
        return a == b

    if len(got) != len(expected):
        return f"wrong: {len(got)} rows, expected {len(expected)}"
    for ours, theirs in zip(got, expected, strict=True):
        if len(ours) != len(theirs) or not all(map(same, ours, theirs)):
            return f"wrong: {ours!r:.90}, expected {theirs!r:.90}"
    return None
