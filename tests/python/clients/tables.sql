-- site land
CREATE TABLE zones (
  id int PRIMARY KEY, name varchar(40) NOT NULL, kind text, hectares numeric(8, 2), zoned date,
  geom geometry(Polygon, 4326)
);
COMMENT ON TABLE zones IS 'The zoning plan';
COMMENT ON COLUMN zones.kind IS 'What may be built';
INSERT INTO zones
SELECT i, 'zone ' || i, (ARRAY['farm', 'town', 'park', NULL])[i % 4 + 1], i * 12.25, date '2001-01-01' + i,
       ST_Buffer(ST_Point(i % 10 * 2 + 1, i / 10 * 2 + 41, 4326), 0.9, 16)
FROM generate_series(0, 39) i;
CREATE INDEX ON zones USING gist (geom)

-- site water
CREATE TABLE wells (
  id bigint PRIMARY KEY, depth real, yield float8, is_dry bool, drilled timestamptz, tags text[], log jsonb, serial uuid,
  geom geometry(Point, 4326)
);
INSERT INTO wells
SELECT i, i % 90 + 0.5, nullif(i % 17, 3) / 4.0, i % 7 = 0, timestamptz '2020-01-01 00:00+00' + i * interval '61 min',
       ARRAY['n' || i % 3, 'a "b"'], jsonb_build_object('n', i), md5(i::text)::uuid,
       ST_Point(i * 61 % 1999 / 100.0, 40 + i * 43 % 797 / 100.0, 4326)
FROM generate_series(1, 3000) i;
CREATE INDEX ON wells USING gist (geom);

CREATE TABLE rivers (id int PRIMARY KEY, name text, route geography(LineString, 4326));
INSERT INTO rivers SELECT i, 'Flüsschen ' || i, ST_MakeLine(ST_Point(i, 40), ST_Point(i + 2, 47)) FROM generate_series(1, 12) i
