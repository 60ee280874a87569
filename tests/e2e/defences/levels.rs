//! A blurred table answers as PostGIS would if it held the squares.

use super::*;

#[tokio::test]
async fn a_blurred_table_is_drawn_and_joined_as_its_squares() {
    let hidden = "ST_Intersects(geom, ST_MakeEnvelope(0, 0, 157777, 1000000, 28992))";
    let sites = Sites::guarding(&format!(
        "shapes = 'blurred', grid = 1000, rows = '{hidden}'"
    ))
    .await;
    sites.database.execute(&format!(
        "CREATE VIEW squares AS SELECT id, eggs, ST_Expand(ST_SnapToGrid(geom, 500, 500, 1000, 1000), 500) AS geom FROM nests WHERE {hidden}"
    )).await;
    let window = "ST_MakeEnvelope(151990, 450000, 152010, 460000, 28992)";
    for forced in [
        "",
        "SET geofed.join_method = probe_boxes; ",
        "SET geofed.join_method = site; ",
        "SET geofed.join_method = hash; ",
    ] {
        for sql in [
            "SELECT id, ST_XMin(geom), ST_YMax(geom), ST_Area(geom), GeometryType(geom) FROM birds.nests".into(),
            format!("SELECT id FROM birds.nests WHERE ST_Intersects(geom, {window}) AND eggs > 1"),
            format!("SELECT id FROM birds.nests WHERE ST_Intersects(ST_Transform(geom, 4326), ST_Transform({window}, 4326))"),
            "SELECT n.id, w.id FROM birds.nests n JOIN land.roads w ON ST_Intersects(n.geom, w.geom)".into(),
            "SELECT n.id, w.id FROM birds.nests n JOIN birds.wards w ON ST_Within(n.geom, w.geom)".into(),
            "SELECT ST_Extent(geom)::text, count(*) FROM birds.nests".into(),
            "SELECT w.id, round(min(n.away)) FROM land.wards w, LATERAL \
             (SELECT geom <-> ST_Centroid(w.geom) AS away FROM birds.nests ORDER BY 1 LIMIT 1) n GROUP BY 1".into(),
        ] {
            sites.answers_as(&format!("{forced}{sql}"), &str::replace(&sql, "birds.nests", "squares")).await;
        }
    }
    let listed = "SELECT type FROM geometry_columns WHERE f_table_catalog = 'birds' AND f_table_name = 'nests'";
    assert_eq!(sites.client().value(listed).await, "POLYGON");
}
