-- The functions with which PostGIS gives its own results, and checks the properties of geofed's.

CREATE FUNCTION outcome(expression text) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    result text;
BEGIN
    EXECUTE format('SELECT (%s)::text', expression) INTO result;
    RETURN result;
EXCEPTION WHEN OTHERS THEN
    RETURN 'error: ' || SQLERRM;
END $$;

CREATE FUNCTION near(a float8, b float8, tolerance float8 = 1e-9) RETURNS boolean
RETURN abs(a - b) <= tolerance * greatest(abs(a), abs(b), 1e-3);

-- The farthest that a vertex of `a` lies from `b`.
CREATE FUNCTION strays(a geometry, b geometry) RETURNS float8
RETURN (SELECT max(nearest) FROM ST_DumpPoints(a) p, LATERAL (SELECT min(ST_Distance(p.geom, q.geom)) AS nearest FROM ST_Dump(b) q) d);

-- The same type and the same points, in whatever order.
CREATE FUNCTION alike(a geometry, b geometry, tolerance float8 = 1e-9) RETURNS boolean
RETURN ST_GeometryType(a) = ST_GeometryType(b) AND ST_SRID(a) = ST_SRID(b)
    AND ST_IsEmpty(a) = ST_IsEmpty(b)
    AND (ST_IsEmpty(a) OR ST_Zmflag(a) IN (ST_Zmflag(b), 2)
        AND near(ST_Area(a), ST_Area(b), tolerance)
        AND near(ST_Length(a), ST_Length(b), tolerance)
        AND near(ST_Perimeter(a), ST_Perimeter(b), tolerance)
        AND greatest(strays(a, b), strays(b, a)) <= tolerance);

-- Members that are alike, in whatever order.
CREATE FUNCTION same_members(a geometry, b geometry) RETURNS boolean
RETURN ST_GeometryType(a) = ST_GeometryType(b) AND ST_NumGeometries(a) = ST_NumGeometries(b) AND NOT EXISTS (
    SELECT FROM generate_series(1, ST_NumGeometries(a)) i, ST_GeometryN(a, i) own WHERE NOT EXISTS (
        SELECT FROM generate_series(1, ST_NumGeometries(b)) j, ST_GeometryN(b, j) other
        WHERE CASE WHEN ST_IsEmpty(own) OR ST_Expand(own, 1e-6) ~ other THEN alike(own, other) END));

-- The same rows share a number, and the same have none.
CREATE FUNCTION same_partition(a int[], b int[]) RETURNS boolean
RETURN (SELECT count(DISTINCT (x, y)) FILTER (WHERE x IS NOT NULL) = count(DISTINCT x) AND count(DISTINCT x) = count(DISTINCT y)
    AND bool_and((x IS NULL) = (y IS NULL)) FROM unnest(a, b) pair(x, y));

-- Whether a line runs from `a` to `b`.
CREATE FUNCTION spans(line geometry, a geometry, b geometry) RETURNS boolean
RETURN ST_SRID(line) = ST_SRID(a) AND greatest(strays(ST_StartPoint(line), a), strays(ST_EndPoint(line), b)) < 1e-12;

-- The shorter side of a rectangle.
CREATE FUNCTION width(rectangle geometry) RETURNS float8
RETURN (SELECT min(ST_Length(geom)) FROM ST_DumpSegments(rectangle));

-- The centre of a circle and the point where it touches a shape, and its radius.
CREATE TYPE circle_found AS (points geometry, radius float8);

-- Both searches stop within a thousandth of the shape's size.
CREATE FUNCTION is_as_large(ours circle_found, theirs circle_found, shape geometry) RETURNS boolean
RETURN abs(ours.radius - theirs.radius) <= ST_Length(ST_BoundingDiagonal(shape)) / 500
    AND near(ST_Distance(ST_GeometryN(ours.points, 1), ST_GeometryN(ours.points, 2)), ours.radius)
    AND strays(ST_GeometryN(ours.points, 2), shape) < 1e-9;
