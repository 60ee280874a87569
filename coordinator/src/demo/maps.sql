-- Which parcels lie within 400 m of a lake, and how are they used?
SELECT p.id, p.land_use, l.name AS lake, p.geom
FROM cadastre.parcels p
JOIN environment.lakes l ON ST_DWithin(p.geom, l.geom, 400);

-- How many schools does each zoning district have?
SELECT z.id, count(s.id) AS schools, z.zone, z.geom
FROM planning.zoning z
LEFT JOIN council.schools s ON ST_Contains(z.geom, s.geom)
GROUP BY z.id;
