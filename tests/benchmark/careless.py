"""Queries that cost far more than they seem to."""

from typing import NamedTuple

CONTINENT = "(SELECT geom FROM coast.land ORDER BY area_km2 DESC, id LIMIT 1)"
IS_CONTINENT = "area_km2 > 40000000"
SQUARE = "ST_MakeEnvelope(0, 0, 10, 10, 4326)"
ZIGZAG = f"ST_LineFromMultiPoint(ST_GeneratePoints({SQUARE}, 200000, 1))::geography"
ENDLESS_HERE = "SELECT max(n) FROM generate_series(1, 1000000000000) n"
ENDLESS_AT_SITE = f"SELECT id FROM coast.land WHERE {IS_CONTINENT} AND ST_FrechetDistance(geom, ST_Reverse(geom)) > id"


class Case(NamedTuple):
    sql: str
    must_answer: bool = False  # it is ordinary SQL, which no limit may refuse
    same_as: str | None = None  # a query with the same answer, if PostGIS is too slow at this one or lacks it


def chained(count: int, step: str) -> str:
    steps = "".join(f", s{n} AS MATERIALIZED (SELECT {step} AS x FROM s{n - 1})" for n in range(1, count + 1))
    return f"WITH s0 AS (SELECT id::bigint AS x FROM census.counties){steps} SELECT sum(x) FROM s{count}"


def nested(count: int, form: str) -> str:
    expression = "id"
    for _ in range(count):
        expression = form.format(expression)
    return f"SELECT sum({expression}) FROM census.counties"


def on_continent(expression: str) -> Case:
    return Case(f"SELECT ST_IsEmpty({expression}) FROM coast.land WHERE {IS_CONTINENT}")


def counties(condition: str) -> str:
    return f"SELECT count(*) FROM census.counties WHERE {condition}"


JOINED = " ".join(f"JOIN census.counties c{n} ON c{n}.id = c{n - 1}.id + 1" for n in range(1, 40))

CASES = {
    "1,000 pairs of brackets": Case(f"SELECT null::int{'[]' * 1000}"),
    "a deep type in arrow_cast": Case(
        f"SELECT arrow_cast(null, '{'List(' * 1000}Int32{')' * 1000}')", same_as="SELECT null"
    ),
    "20 WITH queries that double": Case(chained(20, "x + x"), must_answer=True),
    "30 WITH queries with a CASE": Case(chained(30, "CASE WHEN x > 40 THEN x - 7 ELSE x * 2 END"), must_answer=True),
    "24 nested coalesce": Case(nested(24, "coalesce({}, 0)"), must_answer=True),
    "30 nested nullif": Case(nested(30, "nullif({}, 0)")),
    "30 nested BETWEEN": Case(nested(30, "({} BETWEEN 0 AND 9)::int"), same_as="SELECT count(*) FROM census.counties"),
    "CUBE of 30": Case(f"SELECT 1 FROM census.counties GROUP BY CUBE ({', '.join(f'id + {n}' for n in range(30))})"),
    "5,000 ORs": Case(counties(" OR ".join(f"id * 2 = {n}" for n in range(5000))), must_answer=True),
    "5,000 terms of a sum": Case(counties(" + ".join(["id"] * 5000) + " > 5000"), True, counties("id > 1")),
    "40 tables of one site": Case(f"SELECT count(*) FROM census.counties c0 {JOINED}", must_answer=True),
    "an IN list of 15 MB": Case(counties(f"id IN ({','.join(map(str, range(2_000_000)))})"), same_as=counties("true")),
    "a series as an array": Case(
        "SELECT cardinality(ARRAY(SELECT generate_series(1, 500000000)))", same_as="SELECT 500000000"
    ),
    "a text of 1 GB": Case("SELECT length(repeat('x', 1000000000))", same_as="SELECT 1000000000"),
    "texts of 50 MB on each row": Case(
        "SELECT sum(length(repeat(fips, 10000000))) FROM census.counties",
        same_as="SELECT count(*) * 50000000 FROM census.counties",
    ),
    "one text of all rows": Case(
        "SELECT length(string_agg(md5(n::text), '')) FROM generate_series(1, 100000000) n", same_as="SELECT 3200000000"
    ),
    "a continent on 500 rows": Case(f"SELECT n, {CONTINENT} FROM generate_series(1, 500) n"),
    "a continent joined to 500 rows": Case(f"SELECT n, c.geom FROM {CONTINENT} c, generate_series(1, 500) n"),
    "a continent on each county": Case(f"SELECT id, {CONTINENT} FROM census.counties"),
    "a continent's buffer": on_continent("ST_Buffer(geom, 1)"),
    "a continent's concave hull": on_continent("ST_ConcaveHull(geom, 0.1)"),
    "a continent's triangles": on_continent("ST_DelaunayTriangles(geom)"),
    "a continent's Voronoi cells": on_continent("ST_VoronoiPolygons(geom)"),
    "a continent's overlay": on_continent("ST_SymDifference(geom, ST_Translate(geom, 0.001, 0.001))"),
    "a continent made valid": on_continent("ST_MakeValid(ST_SnapToGrid(geom, 0.01))"),
    "a continent simplified": on_continent("ST_SimplifyPreserveTopology(geom, 0.001)"),
    "random points in a continent": Case(
        f"SELECT ST_NPoints(ST_GeneratePoints(geom, 9)) FROM coast.land WHERE {IS_CONTINENT}",
        same_as=f"SELECT 9 FROM coast.land WHERE {IS_CONTINENT}",
    ),
    "a zigzag on the globe": Case(f"SELECT ST_Covers({ZIGZAG}, {ZIGZAG})", same_as="SELECT true"),
    "a constant of 64 MB": Case(
        f"SELECT count(ST_Distance(geom, ST_Segmentize({SQUARE}, 0.00001))) FROM census.counties WHERE id = 1",
        same_as="SELECT 1",
    ),
    "dense counties": Case(
        "SELECT min(ST_NPoints(ST_Segmentize(geom, 0.000002))) > 0 FROM census.counties", same_as="SELECT true"
    ),
    "a pattern that backtracks": Case(
        "SELECT repeat('a', 1000000) LIKE '%' || repeat('a', 500000) || 'b'", same_as="SELECT false"
    ),
    "a pattern with many states": Case("SELECT repeat('a', 3000000) ~ '(a{1,100}){1,30}b'", same_as="SELECT false"),
    "a pattern that matches often": Case(
        "SELECT regexp_count(repeat('a', 3000000), 'a*b|a')", same_as="SELECT 3000000"
    ),
    "a long set to trim": Case("SELECT btrim(repeat('a', 9000000), repeat('b', 9000000) || 'a')", same_as="SELECT ''"),
    "a long JSON array in another": Case(
        "SELECT j @> j FROM (SELECT jsonb_agg(n) j FROM generate_series(1, 200000) n) s", same_as="SELECT true"
    ),
    "a logarithm of 100,000 digits": Case("SELECT ln(repeat('7', 100000)::numeric) > 0", same_as="SELECT true"),
    "an endless count": Case(ENDLESS_HERE, same_as="SELECT 1000000000000"),
    "an endless function at a site": Case(ENDLESS_AT_SITE),
    "an endless recursion": Case("WITH RECURSIVE r(n) AS (SELECT 1 UNION ALL SELECT 1 FROM r) SELECT count(*) FROM r"),
    "all rows on each row": Case(
        "SELECT max(length(s)) FROM (SELECT string_agg('a', '') OVER () s FROM generate_series(1, 40000)) x",
        same_as="SELECT 40000",
    ),
    "all earlier rows on each row": Case(
        "SELECT max(cardinality(s)) FROM (SELECT array_agg(n) OVER (ORDER BY n) s FROM generate_series(1, 20000) n) x",
        same_as="SELECT 20000",
    ),
    "a join that finds nothing": Case(
        "SELECT count(*) FROM generate_series(1, 1000000) a JOIN generate_series(1, 1000000) b ON a < b - 2000000",
        same_as="SELECT 0",
    ),
    "a product of three tables": Case(
        "SELECT sum(a.id # b.id # c.id) FROM census.counties a, census.counties b, census.counties c"
    ),
}
