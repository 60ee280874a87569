-- Statements that must give PostgreSQL's names, values and order, one to a line. One that begins with "!" must fail.
-- site one
CREATE TYPE mood AS ENUM ('sad', 'ok', 'happy');
CREATE TABLE people (id int PRIMARY KEY, name text, code char(4), team int, pay numeric(8, 2), ratio numeric, big int8,
                     born date, seen timestamptz, tags text[], doc jsonb, raw json, uid uuid, mood mood, wait interval, score float8);
INSERT INTO people VALUES
  (1, 'Ann', 'ab', 1, 1000.5, 1.0, 9223372036854775807, '1990-05-01', '2024-03-31 00:30+00', '{x,y}', '{"a": 1, "b": {"c": "d"}}', '{"b": 1,  "a": 2}', 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11', 'happy', '1 day', 0),
  (2, 'bob', 'ab  ', 1, 2000.25, 1.00, 9223372036854775807, '9999-12-31', '2024-03-31 23:30+00', '{}', '{"a": 1.0}', '[]', NULL, 'sad', '24 hours', '-0'),
  (3, 'Cy', 'c', 2, 2000.25, 0.1234567890123456789012, 5, 'infinity', 'infinity', '{y,NULL}', '[1, 2]', NULL, '00000000-0000-0000-0000-000000000001', 'ok', '1 mon', 'NaN'),
  (4, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL),
  (5, 'Éva', 'abcd', 2, 3000.25, 10, -7, '0001-01-01', '-infinity', '{z}', 'null', '"s"', NULL, 'ok', '-90 min', 2.5),
  (6, 'Ann', 'c ', 9, 0, 9.5, 0, '2024-02-29', '2024-10-27 01:30+00', '{x}', '{"a": 2}', '1', NULL, 'happy', '0', '-Infinity');
-- site two
CREATE TABLE teams (team int8 PRIMARY KEY, name varchar(10), code text, geom geometry(Point, 4326));
INSERT INTO teams VALUES (1, 'red', 'ab', 'SRID=4326;POINT(5 52)'), (2, 'blue', 'c ', 'SRID=4326;POINT(6 53)'), (3, 'Ann', 'zz', NULL);
-- statements
-- Names of columns.
SELECT 1, 'a', 1::int, id::text, (name), upper(name), CASE WHEN true THEN 1 END, ARRAY[1], EXISTS (SELECT 1), (SELECT 1 AS x), DATE '2024-01-01', trim(' a'), id, id FROM one.people WHERE id = 1
SELECT * FROM one.people ORDER BY id
SELECT p FROM (SELECT id, name FROM one.people) p
SELECT t FROM one.people p LEFT JOIN (SELECT team, code FROM two.teams) t USING (team)
SELECT (r).*, (r).f2 FROM (SELECT ROW(id, name) AS r FROM one.people) s
SELECT one.people.id, people.name FROM one.people
SELECT FROM one.people
! SELECT name FROM one.people, two.teams
! SELECT 1 FROM one.people p, two.teams p
-- Precedence.
SELECT -2 ^ 2 AS a, 2 ^ 3 ^ 2 AS b, -2147483648 AS c, 1 IS DISTINCT FROM 2 AND false AS d, @ -3 + 1 AS e, 'a' || 'b' ~ 'ab' AS f, 1 + 2 << 1 AS g, NOT 1 = 2 AS h
SELECT 1<-1 AS a, 1>-1 AS b, 1>=-1 AS c, 2*-3 AS d, 1=-1 AS e, 1<>-1 AS f, 1<=-1 AS g, 6/-2 AS h, 1+-1 AS i, 1-+1 AS j, 1 ISNULL AS k, 2 BETWEEN SYMMETRIC 3 AND 1 AS l
SELECT 'b'::text COLLATE "C" < 'a' AS a, E'a\tb' AS b, $$it's$$ AS c, 1e3 AS d, .5 AS e, 1 OPERATOR(pg_catalog.+) 2 AS f, int8 '5' AS g, jsonb '{"a":1}' ? 'a' AS h
-- Numbers.
SELECT 1.5::int AS a, 2.5::float8::int AS b, 7 / 2 AS c, 7 / 2.0 AS d, 0.1 + 0.2 AS e, 1e3::float8::text AS f, round(1453.2::float8) || ' km2' AS g, 1.005::numeric(4, 2) AS h
SELECT sum(big), avg(big) AS a, sum(id) AS b, avg(id) AS c, sum(pay) AS d, avg(pay) AS e, sum(ratio) AS f, max(ratio) AS g, min(pay) AS h FROM one.people
SELECT team, sum(big), avg(pay), stddev(id), variance(pay), sum(wait) AS w, max(wait), min(mood) FROM one.people GROUP BY team
SELECT id FROM one.people WHERE ratio = 1 OR ratio > 9.49999999999999999999 OR pay = 2000.250 OR id < 3.5 AND id > 2.5
SELECT id FROM one.people WHERE ratio = 0.1234567890123456789012
SELECT id FROM one.people WHERE pay IN (1000.5, 0, 7.777) AND big <> 1.5
SELECT count(DISTINCT ratio), count(DISTINCT wait) AS a, count(DISTINCT score) AS b, count(DISTINCT code) AS c, sum(DISTINCT pay), avg(DISTINCT team), count(DISTINCT (team, pay)) AS d FROM one.people
SELECT count(*) FROM one.people GROUP BY score
SELECT min(score), max(score) FROM one.people
SELECT team, min(score) + 0 AS a, max(score) + 0 AS b FROM (SELECT * FROM one.people LIMIT 9) p WHERE id > 1 GROUP BY team
SELECT id FROM one.people ORDER BY score, id
SELECT id FROM one.people ORDER BY ratio DESC, id LIMIT 4
SELECT id FROM one.people WHERE score = 0
SELECT id, rank() OVER (ORDER BY score), count(*) OVER (PARTITION BY score), max(score + 0) OVER (ORDER BY id ROWS 1 PRECEDING), score IN (0, 1, 2, 3, 4) AS has FROM one.people
SELECT a.id, b.id AS other FROM one.people a JOIN one.people b ON a.score = b.score
SELECT id FROM one.people WHERE big <> 0 AND 10 / big > 1
SELECT sum(10 / big) FILTER (WHERE big <> 0), sum(CASE WHEN big <> 0 THEN 10 / big END) AS b FROM one.people
SELECT CASE WHEN false THEN 1 / 0 ELSE 1 END, coalesce(1, 1 / 0), CASE WHEN id < 0 THEN (SELECT id FROM one.people) END AS c FROM one.people
! SELECT big + 1 FROM one.people
! SELECT 1 / score FROM one.people
! SELECT CASE WHEN id < 0 THEN 1 / 0 END FROM one.people
! SELECT 12345.6::numeric(4, 1)
! SELECT (SELECT id FROM one.people)
-- Text.
SELECT 'ab'::char(4) = 'ab  ' AS a, 'abc'::varchar(2) AS b, length('ab'::char(4)), 'ab'::char(4) || 'x' AS c, length('\x0102'::bytea) AS d, '{abc}'::varchar(2)[] AS e
SELECT id FROM one.people WHERE code = 'ab' OR code IN ('c   ', 'abcde')
SELECT p.id, t.team FROM one.people p JOIN two.teams t ON p.code = t.code
SELECT id FROM one.people WHERE code LIKE 'c' OR name ILIKE 'é%' OR name SIMILAR TO '(b|x)o+b' OR name LIKE ANY (ARRAY['C_', 'q'])
SELECT name FROM one.people ORDER BY name
SELECT string_agg(name, ', ' ORDER BY id DESC), string_agg(DISTINCT name, '') AS b, array_agg(DISTINCT team) FROM one.people
SELECT substring('foobar' FROM 'o.b'), substring('foobar' FROM 2 FOR 2) AS b, position('b' IN 'abc'), overlay('abc' PLACING 'x' FROM 2), trim(LEADING 'x' FROM 'xax'), format('%s-%L', 1, 'a'), md5('a')
SELECT id, mood FROM one.people WHERE mood > 'sad' ORDER BY mood, id
! SELECT 'a' COLLATE "no_such"
SELECT upper(name) AS a, upper(name COLLATE "C") AS b, lower((name COLLATE "C") || 'É') AS c, initcap(name::name) AS d, lower(name::name COLLATE "default") AS e FROM one.people
SELECT lower(convert_from('\xc389', 'UTF8')) AS a, 'É' ILIKE 'é' COLLATE "C" AS b, 'É' COLLATE "C" ~* 'é' AS c, 'é' COLLATE "C" ~ '\w' AS d, 'é' COLLATE "C" ~ '^\W$' AS e, 'É' ILIKE ANY (ARRAY['é' COLLATE "C"]) AS f
SELECT regexp_replace('aéb' COLLATE "C", '\y', '|', 'g') AS a, regexp_replace('aéb', '\y', '|', 'g') AS b, 'é' COLLATE "C" ~ '[[:alpha:]]' AS c, 'É' COLLATE "C" ~* '^É+$' AS d
SELECT lower(max(n)) AS a, lower(max(n) COLLATE "default") AS b, lower((SELECT 'É' COLLATE "C")) AS c FROM (SELECT name COLLATE "C" AS n FROM one.people UNION SELECT 'x') t
SELECT id FROM one.people WHERE name COLLATE "C" ILIKE 'é%' OR lower(name COLLATE "C") = 'éva' OR upper(name COLLATE "C") = 'CY'
! SELECT lower(name COLLATE "C" || name COLLATE "default") FROM one.people
-- An operand is computed even if it cannot change the result.
! SELECT (1 / (id - 1) IS NULL) IS NOT UNKNOWN FROM one.people
! SELECT id FROM one.people WHERE CASE WHEN 1 / (id - 1) > 0 THEN 1 ELSE 2 END = 3
! SELECT 1 / (id - 1) = (SELECT NULL::int) FROM one.people
! SELECT NULL::timestamptz IN (now(), 'a'::text::timestamptz)
! SELECT '12:3 2'::interval
! SELECT nullif('\x61'::bytea, name) FROM one.people
! SELECT generate_series(NULL, 1 / (id - 1)) FROM one.people
! SELECT substring(name, 'a', id || 'xy') FROM one.people WHERE id = 4
-- Time.
SELECT id FROM one.people WHERE born > TIMESTAMP '9000-01-01' OR seen < '0001-01-01' OR seen = 'infinity'
SELECT TIMESTAMP '9999-12-31' > now() AS a, to_char(DATE '2024-03-05', 'YYYY-MM') AS b, to_date('5 Mar 2024', 'DD Mon YYYY'), age(DATE '2024-03-05', DATE '1990-05-01'), now() = current_timestamp AS c
SELECT INTERVAL '90' MINUTE AS a, INTERVAL '1.5' DAY AS b, INTERVAL '1-2' YEAR TO MONTH AS c, INTERVAL '1 day' * 1.5 AS d, extract(epoch FROM INTERVAL '1 day')
SET TIME ZONE 'Europe/Berlin'; SELECT id, seen, seen::date AS day, date_trunc('day', seen), seen + INTERVAL '1 day' AS next, extract(hour FROM seen), seen AT TIME ZONE 'UTC' FROM one.people
SET TIME ZONE 'America/New_York'; SELECT id FROM one.people WHERE seen >= DATE '2024-03-31' AND seen < '2024-04-01'
SET timezone = -3; SELECT TIMESTAMPTZ '2024-01-01 12:00' AS a, TIMESTAMPTZ '2024-01-01 12:00+00'::text AS b
SELECT d::date FROM generate_series(DATE '2024-02-27', DATE '2024-03-01', INTERVAL '1 day') d
-- Shapes beside text.
SELECT ST_Point(1, 2) = 'POINT(1 2)' AS a, ST_Point(1, 2) IN ('POINT(1 2)', 'POINT(3 4)') AS b, CASE ST_Point(1, 2) WHEN 'POINT(1 2)' THEN 'same' END AS c, concat('at ', ST_Point(1, 2))
SELECT count(*) FROM (SELECT ST_Point(1, 2) AS g UNION SELECT 'POINT(1 2)') t
SELECT ST_AsText(coalesce(geom, 'SRID=4326;POINT(0 0)')), geom::text, nullif(geom, 'SRID=4326;POINT(5 52)') IS NULL AS gone FROM two.teams
SELECT team FROM two.teams WHERE geom = 'SRID=4326;POINT(5 52)' OR geom && ST_MakeEnvelope(5.5, 52.5, 7, 54)
SELECT ST_SRID(ST_MakePoint(1, 2)::geometry(Point, 4326)), ST_Extent(geom)::text, ST_XMax(ST_Extent(geom)) FROM two.teams
SELECT ST_AsText(ST_MakeLine(geom)) FROM (SELECT geom FROM two.teams ORDER BY team DESC) t
SELECT team, ST_X(c) FROM two.teams, LATERAL ST_Centroid(geom) c
SELECT ST_Equals('POINT(1 1)'::geometry, g), NOT ST_Equals(g, 'POINT(1 1)'::geometry) AS b, ST_Equals(g, g) AS c FROM ST_GeomFromText('LINESTRING(1 1,1 1)') g
! SELECT ST_Point(1, 2)::geometry(Polygon)
-- Arrays, JSON and uuid.
SELECT id FROM one.people WHERE 'y' = ANY (tags) OR id = ANY ('{5,6}') AND id <> ALL (ARRAY[6, 7])
SELECT id, tags[1], tags[2:], cardinality(tags), 'x' <> ALL (tags) AS none, 'x' LIKE ANY (tags) AS some FROM one.people
SELECT '{{1,2},{3,4}}'::int[] AS a, (ARRAY[[1, 2], [3, 4]])[2][1] AS b, (ARRAY[[1, 2], [3, 4]])[1] AS c, ARRAY[]::int[] AS d, 4 = ANY (ARRAY[[1, 2], [3, 4]]) AS e, ARRAY(SELECT unnest(ARRAY[[1], [2]])) AS f
SELECT id, doc -> 'b' ->> 'c' AS c, doc['a'], raw -> 'a' AS a, doc @> '{"a": 1}' AS has FROM one.people
SELECT json_agg(p ORDER BY id), jsonb_object_agg(id, name), json_build_object('n', count(*)) FROM (SELECT id, name FROM one.people) p
SELECT id FROM one.people WHERE uid = 'A0EEBC999C0B4EF8BB6D6BB9BD380A11' OR doc = '{"a": 1}'
SELECT id, key, value FROM one.people, jsonb_each(doc) WHERE id IN (1, 2)
SELECT '{1}' || ARRAY[2] AS a, ARRAY['x'] || '{y}' AS b, jsonb_array_elements_text('[1, 2]')::int + 1 AS c, current_timestamp(0) = date_trunc('second', current_timestamp(0)) AS d
SELECT *, e ->> 'a' AS a FROM json_array_elements('[{"a": 1}, {"a": 2}]') e
-- Sets of rows.
SELECT x FROM generate_series(0, 7, 3) x
SELECT * FROM generate_series(1, 2), unnest(ARRAY['a', 'b'], ARRAY[1]) WITH ORDINALITY u(letter, digit)
SELECT id, tag, n FROM one.people LEFT JOIN unnest(tags) WITH ORDINALITY t(tag, n) ON true
SELECT id, unnest(tags), generate_series(1, team) FROM one.people WHERE id < 6
SELECT unnest(tags) AS tag, count(*) FROM one.people GROUP BY 1
SELECT * FROM upper('a') u, generate_series(1.5, 3) WITH ORDINALITY
! SELECT id FROM one.people WHERE unnest(tags) = 'x'
-- Joins.
SELECT * FROM (SELECT id, team FROM one.people) p JOIN (SELECT name, team FROM two.teams) t USING (team) WHERE team > 1
SELECT team, id, t.name FROM one.people FULL JOIN two.teams t USING (team)
SELECT * FROM (SELECT name, id FROM one.people) p NATURAL RIGHT JOIN (SELECT name, team FROM two.teams) t
SELECT j.id, j.team FROM (one.people JOIN two.teams USING (team)) j
-- Groups.
SELECT team, name, count(*), grouping(team, name) FROM one.people GROUP BY ROLLUP (team, name)
SELECT code, team % 2 AS odd, sum(id) FROM one.people GROUP BY CUBE (code, team % 2) HAVING count(*) > 1
SELECT team, count(*) FROM one.people WHERE id < 0 GROUP BY GROUPING SETS ((team), ())
SELECT 1 AS one, count(*) FROM one.people WHERE id < 0 GROUP BY 1
SELECT p.name, p.tags, count(*) FROM one.people p, two.teams GROUP BY p.id
SELECT 1 AS one FROM one.people HAVING true
SELECT (SELECT max(p.id) + min(t.team) FROM two.teams t) AS n FROM one.people p
SELECT mode() WITHIN GROUP (ORDER BY team), percentile_disc(0.5) WITHIN GROUP (ORDER BY pay DESC), percentile_cont(ARRAY[0.25, 0.5]) WITHIN GROUP (ORDER BY id), bool_and(id > 1), bit_or(id), round(corr(id, team)::numeric, 9) FROM one.people
SELECT DISTINCT code FROM one.people ORDER BY code
SELECT DISTINCT ON (team) team, id FROM one.people ORDER BY team, pay DESC, id
! SELECT name FROM one.people GROUP BY team
! SELECT sum(count(*)) FROM one.people
! SELECT id FROM one.people WHERE count(*) > 1
! SELECT DISTINCT name FROM one.people ORDER BY id
-- Windows.
SELECT id, row_number() OVER w, rank() OVER (ORDER BY pay), ntile(4) OVER w, lag(name, 1, 'none') OVER w, lead(id, 2, team) OVER w, nth_value(id, 2) OVER w, cume_dist() OVER w FROM one.people WINDOW w AS (ORDER BY id)
SELECT id, sum(pay) OVER (PARTITION BY team), avg(id) OVER (ORDER BY id ROWS 1 PRECEDING), max(ratio) OVER (ORDER BY id ROWS BETWEEN 1 FOLLOWING AND 2 FOLLOWING), count(*) FILTER (WHERE id > 2) OVER (ORDER BY code) FROM one.people
SELECT id, array_agg(id) OVER (ORDER BY id ROWS 1 PRECEDING), sum(id) OVER (ORDER BY team RANGE 1 PRECEDING), sum(score) OVER (ORDER BY id ROWS 1 PRECEDING) AS s, count(*) OVER (ORDER BY pay GROUPS 1 PRECEDING) FROM one.people
SELECT id, count(*) OVER (ORDER BY seen RANGE '1 day' PRECEDING) FROM one.people WHERE isfinite(seen)
SELECT team, sum(count(*)) OVER (ORDER BY team) FROM one.people GROUP BY team
SELECT id, row_number() OVER () FROM (SELECT id FROM one.people ORDER BY id DESC) p
! SELECT id FROM one.people WHERE row_number() OVER () = 1
-- Set operations, limits and WITH.
SELECT team FROM one.people UNION SELECT 2.5 UNION ALL SELECT NULL ORDER BY 1 DESC
SELECT team FROM one.people INTERSECT ALL SELECT team FROM one.people WHERE id > 1
SELECT team FROM one.people EXCEPT ALL SELECT team FROM two.teams
SELECT name FROM one.people EXCEPT SELECT name FROM two.teams
VALUES (1, 'a'), (2.5, NULL), ((SELECT max(id) FROM one.people), 'c') ORDER BY 1 DESC
SELECT id FROM one.people ORDER BY id OFFSET 1 ROW FETCH FIRST 2 ROWS ONLY
SELECT pay FROM one.people ORDER BY pay OFFSET 1 FETCH FIRST 2 ROWS WITH TIES
SELECT id FROM one.people ORDER BY -id LIMIT NULL OFFSET 1 + 1
SELECT * FROM (SELECT id FROM one.people ORDER BY id DESC) p LIMIT 2
WITH r AS (SELECT id, random() AS x FROM one.people) SELECT count(*) FROM r a JOIN r b USING (id, x)
SELECT count(*) FROM (SELECT x, x AS y FROM (SELECT random() AS x FROM one.people) r) s WHERE x = y
WITH RECURSIVE n(i, f) AS (SELECT 1, 1::numeric UNION ALL SELECT i + 1, f * (i + 1) FROM n WHERE i < 25) SELECT max(f) FROM n
WITH RECURSIVE reach AS (SELECT 1 AS id UNION SELECT p.id FROM reach r JOIN one.people p ON p.team = r.id) SELECT id FROM reach
SELECT (SELECT 1 WHERE false) IS NULL AS a, (1, 2) = (SELECT 1, 2) AS b, (1, NULL) < (2, 0) AS c, ROW(1, NULL) IS NULL AS d, (SELECT count(*) FROM one.people HAVING false) AS e
SELECT n IS NULL AS gone FROM (SELECT (SELECT 1 WHERE id = 1) AS n FROM one.people UNION ALL SELECT (SELECT 2 WHERE false)) s
SELECT '{1}' || '{2}'::int[] AS a, ARRAY[0.5] || '{1,2}' AS b, tags || '{w}' AS c FROM one.people ORDER BY id
SELECT '日本語' ~* '[[:upper:]]' AS a, '日本語' ~ '[[:upper:]]' AS b, pg_typeof(nullif('10:00'::time, '1 hour'::interval))::text AS c
! SELECT tags || '12:30' FROM one.people
! SELECT name <= convert_to(name, 'UTF8') FROM one.people
! SELECT make_timestamptz(2024, 1, 1, 0, 0, 0, '')
! SELECT 1 UNION SELECT 1, 2
! SELECT id FROM one.people LIMIT -1
SELECT to_char(0.1, '.9') AS a, to_char(0, '-7.50') AS b, to_char(4, '9.') AS c
