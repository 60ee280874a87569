//! How near to PostGIS's a transformed point lands.

use geofed_shared::crs::Transform;
use geofed_shared::geometry::{Space, Srid, ewkb};

use crate::servers::Postgres;

/// Longitudes and latitudes, and the systems that are in use there. The first three of each share
/// the datum of WGS 84.
const REGIONS: [([f64; 4], [u32; 4]); 2] = [
    ([-5.5, 50.2, 1.5, 58.5], [4326, 3857, 32630, 27700]),
    ([3.5, 50.9, 7.0, 53.4], [4326, 3857, 32631, 28992]),
];

#[tokio::test]
async fn points_land_within_a_centimetre_or_with_a_datum_shift_a_metre() {
    let database = Postgres::shared().database("transform").await;
    for ([west, south, east, north], systems) in REGIONS {
        for (from, to) in systems
            .into_iter()
            .flat_map(|from| systems.map(|to| (from, to)))
        {
            let sql = format!(
                "SELECT ST_X(p), ST_Y(p), ST_X(q), ST_Y(q), ST_Y(place)
                 FROM generate_series(0, 1, 0.125) i, generate_series(0, 1, 0.125) j,
                      ST_Point({west} + i * {}, {south} + j * {}, 4326) place,
                      ST_Transform(place, {from}) p, ST_Transform(p, {to}) q",
                east - west,
                north - south,
            );
            let transform = Transform::new(Srid(from), Srid(to)).unwrap();
            let rows = database.rows(&sql).await;
            assert_eq!(rows.len(), 81);
            let errors = rows.iter().map(|row| {
                let [x, y, their_x, their_y, latitude] =
                    [0, 1, 2, 3, 4].map(|at| row[at].as_ref().unwrap().parse::<f64>().unwrap());
                let mut point = vec![];
                ewkb::write_point(x, y, Srid(from), &mut point);
                let ours = ewkb::bbox(&transform.ewkb(&point).unwrap(), Space::Plane).unwrap();
                let (dx, dy) = (ours.min_x - their_x, ours.min_y - their_y);
                match to {
                    4326 => (dx * latitude.to_radians().cos()).hypot(dy) * 111_700.0,
                    _ => dx.hypot(dy),
                }
            });
            let worst = errors.fold(0.0, f64::max);
            let shifts = [from, to].contains(&systems[3]);
            println!("{from} to {to}: {worst:.6} m");
            assert!(
                worst < if shifts { 1.0 } else { 0.01 },
                "{from} to {to}: {worst} m"
            );
        }
    }
}
