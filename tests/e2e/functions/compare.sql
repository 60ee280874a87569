CREATE FUNCTION near(a float8, b float8, tolerance float8) RETURNS boolean
RETURN abs(a - b) <= tolerance * greatest(abs(a), abs(b), 1e-3);

-- The same type and the same points, in whatever order.
CREATE FUNCTION alike(a geometry, b geometry, tolerance float8) RETURNS boolean
RETURN ST_GeometryType(a) = ST_GeometryType(b) AND ST_SRID(a) = ST_SRID(b)
    AND ST_IsEmpty(a) = ST_IsEmpty(b)
    AND (ST_IsEmpty(a) OR ST_Zmflag(a) IN (ST_Zmflag(b), 2)
        AND near(ST_Area(a), ST_Area(b), tolerance)
        AND near(ST_Length(a), ST_Length(b), tolerance)
        AND near(ST_Perimeter(a), ST_Perimeter(b), tolerance)
        AND (SELECT max(ST_Distance(geom, ST_CollectionHomogenize(b))) FROM ST_DumpPoints(a)) <= tolerance
        AND (SELECT max(ST_Distance(geom, ST_CollectionHomogenize(a))) FROM ST_DumpPoints(b)) <= tolerance);

-- Where several points of `a` are nearest to `b`, any will do.
CREATE FUNCTION is_closest(point geometry, a geometry, b geometry) RETURNS boolean
RETURN ST_SRID(point) = ST_SRID(a) AND ST_Distance(point, a) < 1e-12
    AND abs(ST_Distance(point, b) - ST_Distance(a, b)) < 1e-12;

-- NULL if our result matches that of the SQL expression, and else the two of them.
CREATE FUNCTION difference(expression text, ours text, likeness text, tolerance float8)
RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    theirs text;
    same boolean;
    is_shape boolean := likeness IN ('vertices', 'points');
BEGIN
    BEGIN
        EXECUTE format('SELECT (%s)%s::text', expression, CASE WHEN is_shape THEN '::geometry' END)
        INTO theirs;
    EXCEPTION WHEN OTHERS THEN
        theirs := 'error: ' || SQLERRM;
    END;
    IF ours IS NULL OR theirs IS NULL OR ours LIKE 'error%' OR theirs LIKE 'error%' THEN
        same := left(ours, 5) IS NOT DISTINCT FROM left(theirs, 5);
    ELSIF expression LIKE 'st_closestpoint(%' THEN
        EXECUTE 'SELECT ' || replace(expression, 'st_closestpoint(', 'is_closest($1, ')
        INTO same USING ours::geometry;
    ELSE
        same := CASE likeness
            WHEN 'vertices' THEN ST_AsEWKT(ours::geometry, 11) = ST_AsEWKT(theirs::geometry, 11)
            WHEN 'points' THEN alike(ours::geometry, theirs::geometry, tolerance)
            WHEN 'number' THEN near(ours::float8, theirs::float8, tolerance)
            WHEN 'bytes' THEN '\x' || ours = theirs
            ELSE ours = theirs
        END;
    END IF;
    IF same THEN
        RETURN NULL;
    END IF;
    IF is_shape AND ours LIKE '01%' THEN
        ours := ST_AsEWKT(ours::geometry, 7);
    END IF;
    IF is_shape AND theirs LIKE '01%' THEN
        theirs := ST_AsEWKT(theirs::geometry, 7);
    END IF;
    RETURN format('geofed: %s | PostGIS: %s', coalesce(ours, 'NULL'), coalesce(theirs, 'NULL'));
END $$;
