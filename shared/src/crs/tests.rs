use fastrand::Rng;

use super::*;
use crate::geometry::Bbox;

/// A system, and the longitudes and latitudes in which it is tried.
const SYSTEMS: [(u32, Bbox); 13] = [
    (4326, Bbox::new(-180.0, -90.0, 180.0, 90.0)),
    (3857, Bbox::new(-180.0, -85.0, 180.0, 85.0)),
    (27700, Bbox::new(-8.0, 49.0, 7.0, 61.0)),
    (28992, Bbox::new(0.0, 49.0, 8.0, 55.0)),
    (32631, Bbox::new(-10.0, 0.0, 16.0, 90.0)),
    (32660, Bbox::new(170.0, 0.0, 190.0, 84.0)),
    (3413, Bbox::new(-180.0, 60.0, 190.0, 90.0)),
    (3031, Bbox::new(-180.0, -90.0, 180.0, -60.0)),
    (4267, Bbox::new(-170.0, 15.0, -50.0, 75.0)),
    (4269, Bbox::new(-180.0, 15.0, -50.0, 75.0)),
    (4230, Bbox::new(-10.0, 34.0, 30.0, 70.0)),
    (5513, Bbox::new(12.0, 47.0, 23.0, 52.0)),
    (3035, Bbox::new(-30.0, 30.0, 50.0, 80.0)),
];

fn carry(transform: &Transform, point: Coord) -> Coord {
    transform
        .route
        .as_ref()
        .map_or(point, |route| route.carry(point, 0.0).unwrap())
}

#[test]
fn a_preimage_loses_no_point() {
    let (mut rng, mut tried, mut given_up) = (Rng::with_seed(1), 0, 0);
    for ((from, here), (to, there)) in itertools::iproduct!(SYSTEMS, SYSTEMS) {
        let shared = here.intersection(&there);
        let transform = Transform::new(Srid(from), Srid(to)).unwrap();
        let placing = Transform::new(Srid::WGS84, Srid(from)).unwrap();
        for _ in 0..if shared.is_empty() { 0 } else { 80 } {
            // Cubing crowds the points towards the poles and the antimeridian.
            let mut between = |low: f64, high: f64| match rng.f64().powi(3) * (high - low) {
                step if rng.bool() => low + step,
                step => high - step,
            };
            let place = (
                between(shared.min_x, shared.max_x),
                between(shared.min_y, shared.max_y),
            );
            let source = carry(&placing, place.into());
            let landed = carry(&transform, source);
            let size = 10f64.powf(6.5 * rng.f64())
                / if ellipsoid(Srid(to)).is_some() {
                    1e5
                } else {
                    1.0
                };
            // The point lies on a side or corner of the box as often as within it.
            let mut reach = || if rng.bool() { 0.0 } else { size * rng.f64() };
            let (x, y) = landed.x_y();
            let target = Bbox::new(x - reach(), y - reach(), x + reach(), y + reach());
            let boxes = transform.preimage(&target);
            let case = format!("{from} to {to}: {source:?} in {target:?}");
            assert!(
                boxes.iter().any(|bbox| bbox.holds(source)),
                "{case}: {boxes:?}"
            );
            tried += 1;
            given_up += usize::from(boxes == [Bbox::EVERYTHING]);
        }
    }
    assert!(given_up * 10 < tried, "gave up on {given_up} of {tried}");
}

#[test]
fn a_preimage_is_tight_and_knows_the_seam_and_the_pole() {
    let preimage = |to, target| {
        Transform::new(Srid::WGS84, Srid(to))
            .unwrap()
            .preimage(&target)
    };
    let london = preimage(27700, Bbox::new(530e3, 180e3, 531e3, 181e3))[0];
    assert!(
        london.width() < 0.016 && london.height() < 0.01,
        "{london:?}"
    );

    let holds = |boxes: &[Bbox], x, y| boxes.iter().any(|bbox| bbox.holds(Coord { x, y }));
    let seam = preimage(32660, Bbox::new(700e3, 1000e3, 900e3, 1100e3));
    assert!(holds(&seam, 179.9, 9.5) && holds(&seam, -179.9, 9.5) && holds(&seam, 180.1, 9.5));
    assert!(!holds(&seam, 0.0, 9.5));

    let pole = preimage(3413, Bbox::new(-1e5, -2e5, 3e5, 1e5));
    assert!(holds(&pole, 12.0, 90.0) && holds(&pole, -170.0, 89.9) && !holds(&pole, 0.0, 80.0));
}

#[test]
fn only_mercator_and_degrees_keep_boxes() {
    let keeps = |to| Transform::new(Srid::WGS84, Srid(to)).unwrap().keeps_boxes();
    assert_eq!(
        [4326, 3857, 4269, 4277, 27700, 32631].map(keeps),
        [true, true, true, false, false, false]
    );
}
