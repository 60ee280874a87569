-- The tables of the query cases: a made-up square of 100 by 100, in SRID 4326.
-- Remainders by primes scatter the shapes, so that every database makes the same ones.

-- site land
CREATE TABLE zones (id int PRIMARY KEY, name text, kind text, radius float8, geom geometry(Polygon, 4326));
INSERT INTO zones
SELECT i, 'zone ' || i, (ARRAY['farm', 'town', 'park', 'works'])[i % 4 + 1], 1 + i % 3,
       ST_Segmentize(ST_MakeEnvelope(i % 10 * 10, i / 10 * 10, i % 10 * 10 + 10, i / 10 * 10 + 10, 4326), 0.25)
FROM generate_series(0, 79) i;
INSERT INTO zones VALUES (80, 'unmapped', 'farm', 1, NULL), (81, 'void', 'park', NULL, 'SRID=4326;POLYGON EMPTY');
CREATE INDEX ON zones USING gist (geom);

CREATE TABLE factories (id int PRIMARY KEY, type text, zone int, geom geometry(Polygon, 4326));
INSERT INTO factories
SELECT i, (ARRAY['chemical', 'steel', 'food'])[i % 3 + 1], nullif(i % 90, 7),
       ST_MakeEnvelope(i * 37 % 97, i * 53 % 79, i * 37 % 97 + 2, i * 53 % 79 + 1, 4326)
FROM generate_series(1, 600) i;
CREATE INDEX ON factories USING gist (geom);

CREATE TABLE golf_courses (id int PRIMARY KEY, name text, geom geometry(Polygon, 4326));
INSERT INTO golf_courses
SELECT i, 'links ' || i, ST_MakeEnvelope(i * 29 % 89, i * 17 % 71, i * 29 % 89 + 8, i * 17 % 71 + 7, 4326)
FROM generate_series(1, 30) i;
CREATE INDEX ON golf_courses USING gist (geom)

-- site water
CREATE TABLE lakes (id int PRIMARY KEY, depth int, geom geometry(Polygon, 4326));
INSERT INTO lakes
SELECT i, i % 50, ST_Segmentize(ST_MakeEnvelope(i * 41 % 93, i * 23 % 73, i * 41 % 93 + 1 + i % 3, i * 23 % 73 + 2, 4326), 0.125)
FROM generate_series(1, 300) i;
CREATE INDEX ON lakes USING gist (geom);

CREATE TABLE rivers (id int PRIMARY KEY, name text, geom geometry(LineString, 4326));
INSERT INTO rivers
SELECT i, 'river ' || i, ST_SetSRID(ST_MakeLine(ARRAY[
         ST_Point(i * 13 % 91, i * 31 % 67), ST_Point(i * 13 % 91 + 4, i * 31 % 67 + 1 + i % 5), ST_Point(i * 13 % 91 + 7, i * 31 % 67 + 9)]), 4326)
FROM generate_series(1, 120) i;
CREATE INDEX ON rivers USING gist (geom);

CREATE TABLE hydrants (id int PRIMARY KEY, geom geometry(Point, 4326));
INSERT INTO hydrants SELECT i, ST_Point(i * 613 % 9973 / 100.0, i * 431 % 7993 / 100.0, 4326) FROM generate_series(1, 8000) i;
CREATE INDEX ON hydrants USING gist (geom);

CREATE TABLE wells (id int PRIMARY KEY, yield int, geom geometry(Point, 4326));
INSERT INTO wells SELECT i, i % 17, ST_Point(i * 61 % 491 / 10.0, i * 43 % 787 / 10.0, 4326) FROM generate_series(1, 400) i;
CREATE INDEX ON wells USING gist (geom)

-- site city
CREATE TABLE homes (id int PRIMARY KEY, people smallint, rent numeric(8, 2), built date, geom geometry(Point, 4326));
INSERT INTO homes
SELECT i, nullif(i % 7, 6), 300 + i % 1000 / 4.0, date '1950-01-01' + i % 20000,
       CASE WHEN i % 5000 > 0 THEN ST_Point(i * 7919 % 99991 / 1000.0, i * 6311 % 79999 / 1000.0, 4326) END
FROM generate_series(1, 40000) i;
CREATE INDEX ON homes USING gist (geom);

CREATE TABLE wells (id int PRIMARY KEY, yield int, geom geometry(Point, 4326));
INSERT INTO wells SELECT i, i % 13, ST_Point(50 + i * 59 % 499 / 10.0, i * 47 % 773 / 10.0, 4326) FROM generate_series(1001, 1400) i;
CREATE INDEX ON wells USING gist (geom);

CREATE TABLE permits (id int PRIMARY KEY, factory int, fee int);
INSERT INTO permits SELECT i, i % 5000, i % 90 FROM generate_series(1, 20000) i;
CREATE INDEX ON permits (factory)
