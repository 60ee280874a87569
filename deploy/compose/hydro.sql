-- Three Swiss lakes in rough outline, and a role that can only read them.
CREATE TABLE lakes (id int PRIMARY KEY, name text NOT NULL, geom geometry(Polygon, 4326) NOT NULL);
INSERT INTO lakes VALUES
  (1, 'Lake Geneva', 'SRID=4326;POLYGON((6.15 46.21,6.35 46.36,6.92 46.39,6.63 46.51,6.25 46.39,6.15 46.21))'),
  (2, 'Lake Zurich', 'SRID=4326;POLYGON((8.54 47.36,8.6 47.26,8.82 47.21,8.63 47.28,8.54 47.36))'),
  (3, 'Lake Thun', 'SRID=4326;POLYGON((7.63 46.74,7.72 46.67,7.83 46.67,7.7 46.72,7.63 46.74))');
CREATE INDEX ON lakes USING gist (geom);

CREATE ROLE lake_reader LOGIN PASSWORD 'example';
GRANT SELECT ON lakes TO lake_reader;
