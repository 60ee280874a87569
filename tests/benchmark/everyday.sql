-- extent: the box around a whole table, as a map asks for it
SELECT ST_XMin(ST_Extent(geom)) AS west, ST_YMax(ST_Extent(geom)) AS north
FROM hydro.rivers;

-- grid: a mean for each square of two degrees
SELECT floor(ST_X(geom) / 2) AS col, floor(ST_Y(geom) / 2) AS line, avg(fare_cents / 100.0)::float8 AS dollars
FROM mobility.pickups
GROUP BY col, line;

-- by_name: a search that ignores case
SELECT id
FROM gazetteer.places
WHERE upper(name) = 'SPRINGFIELD';

-- spread: a standard deviation and a filtered count over a join
SELECT c.state, stddev(t.fare_cents)::float8 AS deviation, count(*) FILTER (WHERE t.fare_cents > 4000) AS costly
FROM mobility.pickups t
JOIN census.counties c ON ST_Contains(c.geom, t.geom)
WHERE c.state IN ('FL', 'GA')
GROUP BY c.state;

-- sphere: a join by metres on the sphere
SELECT count(*) AS pickups
FROM mobility.pickups t
JOIN gazetteer.places p ON ST_DistanceSphere(p.geom, t.geom) < 500
WHERE p.country = 'US' AND p.population > 2000000;

-- least_distance: how far each of a few places is from any river
SELECT p.id, min(ST_Distance(p.geom, r.geom)) AS away
FROM gazetteer.places p
CROSS JOIN hydro.rivers r
WHERE p.country = 'AD'
GROUP BY p.id;

-- late_condition: few of a subquery's groups are wanted
WITH crossings AS (
  SELECT k.id, count(*) AS rivers
  FROM census.counties k
  JOIN hydro.rivers r ON ST_Intersects(k.geom, r.geom)
  GROUP BY k.id
)
SELECT c.name, x.rivers
FROM census.counties c
JOIN crossings x ON x.id = c.id
WHERE c.state = 'NH';

-- many_nearest: a search for neighbours from each of many places
SELECT p.country, sum(near.area_km2) AS km2
FROM gazetteer.places p,
     LATERAL (SELECT area_km2 FROM hydro.lakes ORDER BY geom <-> p.geom LIMIT 3) near
WHERE p.population > 5000
GROUP BY p.country;

-- two_labels: the largest table is counted by what two others say of each row
SELECT c.state, p.id, count(*) AS pickups
FROM mobility.pickups t
JOIN census.counties c ON ST_Intersects(c.geom, t.geom)
JOIN gazetteer.places p ON ST_DWithin(p.geom, t.geom, 0.02)
WHERE p.population > 100000
GROUP BY c.state, p.id;
