-- Where exactly are the nests? Thin strips would tell.
SELECT n.id, min(x) AS easting
FROM environment.nests n
JOIN generate_series(480000, 492000, 10) x
  ON ST_Intersects(n.geom, ST_MakeEnvelope(x, 0, x + 10, 1e7, 32756))
GROUP BY n.id;
