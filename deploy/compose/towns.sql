-- Five Swiss towns, and a user that can only read them.
CREATE TABLE towns (id int PRIMARY KEY, name text NOT NULL, geom point NOT NULL, SPATIAL INDEX (geom));
INSERT INTO towns VALUES
  (1, 'Geneva', ST_GeomFromText('POINT(6.143 46.204)', 4326)),
  (2, 'Lausanne', ST_GeomFromText('POINT(6.633 46.520)', 4326)),
  (3, 'Bern', ST_GeomFromText('POINT(7.447 46.948)', 4326)),
  (4, 'Thun', ST_GeomFromText('POINT(7.628 46.758)', 4326)),
  (5, 'Zurich', ST_GeomFromText('POINT(8.541 47.377)', 4326));

CREATE USER town_reader IDENTIFIED BY 'example';
GRANT SELECT ON towns TO town_reader;
