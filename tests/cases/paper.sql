-- The paper's relations, written with PostGIS's, so that PostGIS can judge geofed's answers.
CREATE SCHEMA paper;
CREATE FUNCTION paper.disjoint(a geometry, b geometry) RETURNS boolean STRICT RETURN NOT ST_Intersects(a, b);
CREATE FUNCTION paper.intersect(a geometry, b geometry) RETURNS boolean STRICT RETURN ST_Intersects(a, b);
CREATE FUNCTION paper.meet(a geometry, b geometry) RETURNS boolean STRICT RETURN ST_Touches(a, b);
CREATE FUNCTION paper.equals(a geometry, b geometry) RETURNS boolean STRICT RETURN ST_Equals(a, b) AND NOT ST_IsEmpty(a);
CREATE FUNCTION paper.encloses(a geometry, b geometry) RETURNS boolean STRICT RETURN ST_Contains(a, b) AND NOT ST_Equals(a, b);
CREATE FUNCTION paper.contains(a geometry, b geometry) RETURNS boolean STRICT RETURN paper.encloses(a, b) AND ST_Relate(a, b, '***FF****');
CREATE FUNCTION paper.covers(a geometry, b geometry) RETURNS boolean STRICT RETURN paper.encloses(a, b) AND NOT paper.contains(a, b);
CREATE FUNCTION paper.enclosed_by(a geometry, b geometry) RETURNS boolean STRICT RETURN paper.encloses(b, a);
CREATE FUNCTION paper.inside(a geometry, b geometry) RETURNS boolean STRICT RETURN paper.contains(b, a);
CREATE FUNCTION paper.covered_by(a geometry, b geometry) RETURNS boolean STRICT RETURN paper.covers(b, a);
CREATE FUNCTION paper.overlap(a geometry, b geometry) RETURNS boolean STRICT
  RETURN ST_Intersects(a, b) AND NOT ST_Touches(a, b) AND NOT ST_Covers(a, b) AND NOT ST_Covers(b, a);
CREATE FUNCTION paper.mbr_intersect(a geometry, b geometry) RETURNS boolean STRICT
  RETURN NOT ST_IsEmpty(a) AND NOT ST_IsEmpty(b)
    AND ST_XMin(a) <= ST_XMax(b) AND ST_XMin(b) <= ST_XMax(a) AND ST_YMin(a) <= ST_YMax(b) AND ST_YMin(b) <= ST_YMax(a);
