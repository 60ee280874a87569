//! How near to PostGIS's a transformed point lands.

use geofed_shared::crs::{Transform, area_of_use};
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

#[test]
fn a_code_with_two_meanings_is_refused() {
    for (code, cause) in [
        (20002, "EPSG and ESRI define it differently"),
        (102034, "releases of PROJ disagree"),
    ] {
        let error = Transform::new(Srid(4326), Srid(code)).err().unwrap();
        assert!(error.to_string().contains(cause), "{code}: {error}");
    }
}

/// The metres between PostGIS's point and ours, for a point of longitude and latitude that goes into
/// a system and for one that comes out of it. PostGIS measures both on the globe.
#[tokio::test]
async fn every_current_system_lands_where_postgis_puts_it() {
    let database = Postgres::shared().database("systems").await;
    let codes = database
        .rows("SELECT srid FROM spatial_ref_sys WHERE srtext !~ '^(GEOCCS|GEODCRS)' ORDER BY 1")
        .await;
    let (mut errors, mut refused) = (Vec::new(), Vec::new());
    let mut random = fastrand::Rng::with_seed(1);
    for code in codes
        .concat()
        .into_iter()
        .flatten()
        .map(|code| code.parse::<u32>().unwrap())
    {
        // PostGIS takes some milliseconds for each system, so a quick run tries a share of them.
        let (east, north, is_chosen) = (
            0.1 + 0.8 * random.f64(),
            0.1 + 0.8 * random.f64(),
            random.u8(..12) == 0,
        );
        let Some(area) = area_of_use(Srid(code))
            .filter(|_| is_chosen || std::env::var_os("GEOFED_EVERY_SYSTEM").is_some())
        else {
            continue;
        };
        let (x, y) = (
            area[0].min_x + east * area[0].width(),
            area[0].min_y + north * area[0].height(),
        );
        let sql = format!(
            "SELECT ST_X(p), ST_Y(p), ST_X(q), ST_Y(q) FROM ST_Transform(ST_Point({x}, {y}, 4326), {code}) p, ST_Transform(p, 4326) q"
        );
        let theirs = database.try_rows(&sql).await.map(|rows| {
            rows.concat()
                .into_iter()
                .flatten()
                .map(|value| value.parse::<f64>().unwrap())
                .collect::<Vec<_>>()
        });
        let Ok([there_x, there_y, back_x, back_y]) = theirs
            .as_deref()
            .map(|theirs| <[f64; 4]>::try_from(theirs).unwrap())
        else {
            continue;
        };
        let carry = |from: u32, to: u32, x: f64, y: f64| {
            let mut point = vec![];
            ewkb::write_point(x, y, Srid(from), &mut point);
            Transform::new(Srid(from), Srid(to))?
                .ewkb(&point)
                .and_then(|point| ewkb::bbox(&point, Space::Plane))
        };
        let (Ok(there), Ok(back)) = (carry(4326, code, x, y), carry(code, 4326, there_x, there_y))
        else {
            refused.push(code);
            continue;
        };
        let sql = format!(
            "SELECT max(ST_Distance(ST_Point({back_x}, {back_y}, 4326)::geography, ours::geography))
             FROM (VALUES (ST_Point({}, {}, 4326)), (ST_Transform(ST_Point({}, {}, {code}), 4326))) v(ours)",
            back.min_x, back.min_y, there.min_x, there.min_y
        );
        let metres = database.try_rows(&sql).await.map_or(f64::INFINITY, |rows| {
            rows[0][0].as_ref().unwrap().parse().unwrap()
        });
        errors.push((code, metres));
    }
    for (authority, codes) in [("EPSG", 0..32768), ("ESRI", 32768..u32::MAX)] {
        let errors: Vec<_> = errors
            .iter()
            .filter(|(code, _)| codes.contains(code))
            .collect();
        let refused: Vec<_> = refused.iter().filter(|code| codes.contains(code)).collect();
        let (all, near) = (
            errors.len() + refused.len(),
            errors.iter().filter(|(_, metres)| *metres <= 2.0).count(),
        );
        let far: Vec<_> = errors
            .iter()
            .filter(|(_, metres)| *metres > 100.0)
            .collect();
        println!(
            "{authority}: of {all}, {near} within 2 m, {} over 100 m, {} refused\nfar: {far:?}\nrefused: {refused:?}",
            far.len(),
            refused.len()
        );
        if authority == "EPSG" {
            assert!(
                all > 300
                    && near * 100 >= all * 95
                    && far.len() * 1000 <= all
                    && refused.len() * 100 <= all * 2
            );
        }
        assert!(far.len() * 100 <= all);
    }
}
