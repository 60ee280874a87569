-- Which golf courses reach a lake?
SELECT g.name AS course, l.name AS lake
FROM council.golf_courses g
JOIN environment.lakes l ON ST_Intersects(g.geom, l.geom)
ORDER BY course, lake;

-- How many homes lie within 250 m of a chemical plant?
SELECT f.name AS factory, count(*) AS homes
FROM planning.factories f
JOIN cadastre.parcels p ON ST_DWithin(f.geom, p.geom, 250)
WHERE f.industry = 'chemicals' AND p.land_use = 'home'
GROUP BY f.name
ORDER BY homes DESC, factory
LIMIT 5;

-- Which main roads pass vacant parcels that are zoned for housing? This takes three custodians.
SELECT r.name AS road, count(DISTINCT p.id) AS parcels
FROM transport.roads r
JOIN cadastre.parcels p ON ST_DWithin(r.geom, p.geom, 30)
JOIN planning.zoning z ON ST_Contains(z.geom, p.geom)
WHERE r.class = 'main' AND p.land_use = 'vacant' AND z.zone = 'residential'
GROUP BY r.name
ORDER BY parcels DESC, road
LIMIT 5;

-- May a developer build on its parcels? Only their merged boundary goes to the other custodians,
-- and only flags and numbers come back.
SET geofed.refine_at = site;
WITH estate AS (
  SELECT ST_Union(geom) AS geom FROM cadastre.parcels WHERE owner = 'Banksia Homes'
)
SELECT
  round(ST_Area(e.geom) / 10000) AS hectares,
  EXISTS (SELECT 1 FROM environment.protected_land a WHERE ST_Intersects(a.geom, e.geom)) AS protected,
  EXISTS (SELECT 1 FROM environment.polluted_land b WHERE ST_Intersects(b.geom, e.geom)) AS polluted,
  round((SELECT ST_Distance(r.geom, e.geom) FROM transport.roads r WHERE r.class = 'main'
         ORDER BY ST_Distance(r.geom, e.geom) LIMIT 1)) AS metres_to_main_road,
  round((SELECT ST_Distance(s.geom, e.geom) FROM council.schools s
         ORDER BY ST_Distance(s.geom, e.geom) LIMIT 1)) AS metres_to_school
FROM estate e;

-- In which zones do rare birds nest? Their custodian guards the nests, but allows this join.
SELECT z.zone, count(*) AS nests
FROM environment.nests n
JOIN planning.zoning z ON ST_Contains(z.geom, n.geom)
GROUP BY z.zone
ORDER BY nests DESC, zone;
