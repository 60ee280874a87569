//! Seeded properties of the operations. `tests/e2e` compares them with PostGIS.

use fastrand::Rng;
use geo::Coord;
use itertools::Itertools;

use super::validity::is_valid;
use super::*;
use crate::ErrorKind;
use crate::geometry::segment::signed_area;
use crate::geometry::tree::{Kind, Part};
use crate::geometry::{Bbox, Shape, sample};
use crate::relation::relate;

const OVERLAYS: [Overlay; 4] = [
    Overlay::Intersection,
    Overlay::Union,
    Overlay::Difference,
    Overlay::SymDifference,
];

fn area(part: &Part) -> f64 {
    let shape = part.shape();
    let region = shape.paths().map(|paths| overlay::region_of(&paths));
    region.iter().flatten().map(|ring| signed_area(ring)).sum()
}

fn gap(shape: &Shape, point: Coord) -> f64 {
    let distance = shape.distance(&Part::Point(Some(point.into())).shape());
    distance.unwrap().unwrap_or(f64::INFINITY)
}

fn somewhere(rng: &mut Rng) -> Coord {
    Coord::from([(); 2].map(|()| 10.0 * rng.f64() - 2.0))
}

/// The results are valid, their areas add up, and they hold the right points.
fn check_overlays(parts: [Part; 2], rng: &mut Rng) {
    let [a, b] = parts.each_ref().map(Part::shape);
    let case = parts.iter().map(Part::text).join(" and ");
    let results = OVERLAYS.map(|overlay| overlay.of(&a, &b).expect(&case));
    for result in &results {
        assert!(is_valid(result).unwrap(), "{case} give {}", result.text());
    }
    let [both, either, only_first, one] = results.each_ref().map(area);
    let [first, second] = parts.each_ref().map(area);
    let errors = [
        both + either - first - second,
        both + only_first - first,
        both + one - either,
    ];
    assert!(
        errors.iter().all(|error| error.abs() < 1e-9),
        "{case}: {errors:?}"
    );
    let results = results.each_ref().map(Part::shape);
    for _ in 0..6 {
        let point = somewhere(rng);
        let [in_a, in_b] = [&a, &b].map(|shape| gap(shape, point) == 0.0);
        let found = results.each_ref().map(|shape| gap(shape, point) == 0.0);
        assert_eq!(
            found,
            [in_a && in_b, in_a || in_b, in_a && !in_b, in_a != in_b],
            "{case}"
        );
    }
    for vertex in parts.iter().flat_map(Part::runs).flatten() {
        assert!(gap(&results[1], vertex.xy) < 1e-9, "{case}");
        let in_both = gap(&a, vertex.xy) == 0.0 && gap(&b, vertex.xy) == 0.0;
        assert!(!in_both || gap(&results[0], vertex.xy) < 1e-9, "{case}");
    }
}

#[test]
fn overlays_hold_on_a_grid() {
    let mut rng = Rng::with_seed(1);
    for _ in 0..700 {
        check_overlays([sample::any(&mut rng), sample::any(&mut rng)], &mut rng);
    }
}

#[test]
fn overlays_hold_where_edges_nearly_coincide() {
    let mut rng = Rng::with_seed(2);
    for _ in 0..700 {
        let first = sample::of_kind(Kind::Polygon, &mut rng);
        let second = if rng.bool() {
            first.clone()
        } else {
            sample::of_kind(Kind::Polygon, &mut rng)
        };
        let parts = [first, second].map(|part| {
            let (sin, cos) = (0.3 + rng.f64() * 1e-15).sin_cos();
            part.moved(|p| (p.x * cos - p.y * sin, p.x * sin + p.y * cos).into())
        });
        if parts.iter().all(|part| is_valid(part).unwrap()) {
            check_overlays(parts, &mut rng);
        }
    }
}

#[test]
fn overlays_hold_for_shapes_that_are_abridged() {
    let mut rng = Rng::with_seed(3);
    for _ in 0..25 {
        let large = sample::coast((3.0, 3.0).into(), 5.0, 500, &mut rng);
        let small = sample::coast(somewhere(&mut rng), 1.5, 60, &mut rng);
        check_overlays([small, large], &mut rng);
    }
}

#[test]
fn a_union_of_parcels_keeps_its_vertices_and_touches_its_neighbours() {
    let parcel = |column: i32, row: i32| {
        let [x, y] = [column, row].map(f64::from);
        let ring = Bbox::new(x, y, x + 1.0, y + 1.0).ring().map(Into::into);
        let skewed =
            |p: Coord| (5.1 + p.x / 7e3 + p.y / 3e4, 52.3 + (p.y + p.x.sin()) / 9e3).into();
        Part::Polygon(vec![ring.into()]).moved(skewed)
    };
    let parcels = (0..12)
        .cartesian_product(0..12)
        .filter(|&cell| cell != (5, 5));
    let parcels = parcels
        .map(|(column, row)| parcel(column, row))
        .collect_vec();
    let [union] = &union_all(parcels.iter().map(Part::to_shape), None).unwrap()[..] else {
        panic!("the union is not one polygon");
    };
    assert_eq!(
        union.runs().iter().map(|ring| ring.len()).collect_vec(),
        [49, 5]
    );
    let given = parcels.iter().flat_map(Part::runs).flatten().collect_vec();
    assert!(
        union
            .runs()
            .concat()
            .iter()
            .all(|vertex| given.contains(&vertex))
    );
    for (neighbour, matrix) in [((12, 3), "FF2F11212"), ((5, 5), "FF2F112F2")] {
        let found = relate(&union.shape(), &parcel(neighbour.0, neighbour.1).shape());
        assert_eq!(found.unwrap().to_string(), matrix);
    }
}

#[test]
fn a_buffer_holds_what_is_near_and_nothing_far() {
    let mut rng = Rng::with_seed(4);
    for round in 0..300 {
        let part = match round % 30 {
            1 | 2 => {
                let mut at = Coord { x: 3.0, y: 3.0 };
                let step = |_| {
                    at = at + (somewhere(&mut rng) - (3.0, 3.0).into()) / 40.0;
                    at
                };
                Part::line(&(0..120).map(step).collect_vec())
            }
            0 => sample::coast((3.0, 3.0).into(), 4.0, 200, &mut rng),
            _ => sample::any(&mut rng),
        };
        let distance: f64 = rng.choice([0.1, 0.5, 1.0, 3.0, -0.2, -1.0]).unwrap();
        let case = format!("{} by {distance}", part.text());
        let shape = part.shape();
        let result = buffer(&shape, distance, "".parse().unwrap()).expect(&case);
        assert!(is_valid(&result).unwrap(), "{case}");
        // A pinhole deep inside would escape random points.
        for vertex in result
            .runs()
            .concat()
            .iter()
            .filter(|_| distance > 0.0)
            .step_by(3)
        {
            assert!(gap(&shape, vertex.xy) > 0.985 * distance, "{case}");
        }
        let (result, edge) = (result.shape(), boundary(&part).shape());
        for _ in 0..40 {
            let point = somewhere(&mut rng);
            let signed = match gap(&shape, point) {
                0.0 => -gap(&edge, point),
                outside => outside,
            };
            if (signed - distance).abs() > 0.02 * distance.abs() {
                assert_eq!(
                    gap(&result, point) == 0.0,
                    signed < distance,
                    "{case} at {point:?}"
                );
            }
        }
    }
}

#[test]
fn invalid_polygons_are_repaired_and_never_break_an_operation() {
    let (mut rng, mut invalid) = (Rng::with_seed(5), 0);
    for _ in 0..500 {
        let rings = (0..rng.usize(1..4))
            .map(|_| sample::ring(&mut rng))
            .collect();
        let scale = rng.choice([1.0, 0.1, 1e-170, 1e140]).unwrap();
        let [part, other] = [Part::Polygon(rings), sample::any(&mut rng)];
        let [part, other] = [part, other].map(|part| part.moved(|point| point * scale));
        invalid += usize::from(is_valid(&part) == Ok(false));
        let mut results = OVERLAYS
            .map(|overlay| overlay.of(&part.shape(), &other.shape()))
            .to_vec();
        results.push(buffer(&part.shape(), scale, "".parse().unwrap()));
        results.push(make_valid(part.clone()));
        // Where areas underflow nothing is right, but it must still come to an end.
        if scale > 1e-100 {
            for result in results {
                assert!(
                    is_valid(&result.unwrap_or_else(|error| panic!("{}: {error}", part.text())))
                        .unwrap(),
                    "{}",
                    part.text()
                );
            }
        }
    }
    assert!(invalid > 300, "{invalid}");
}

#[test]
fn huge_coordinates_are_refused() {
    let huge = sample::shape("POLYGON((0 0,1e300 0,0 1e300,0 0))");
    let error = Overlay::Union.of(&huge, &huge).unwrap_err();
    assert_eq!(error.message, "a coordinate is too large to compute with");
}

#[test]
fn a_scribble_is_refused_before_it_fills_the_memory() {
    let mut rng = Rng::with_seed(6);
    let scribble = Part::line(&(0..5000).map(|_| somewhere(&mut rng)).collect_vec());
    let error = union_all([scribble.to_shape()].into_iter(), None).unwrap_err();
    assert_eq!(error.kind, ErrorKind::LimitExceeded);
}
