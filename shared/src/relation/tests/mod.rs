//! Seeded properties of relations, over shapes that often touch.

mod jts;

use std::collections::HashSet;

use fastrand::Rng;
use geo::{Coord, Relate};
use itertools::Itertools;
use wkt::TryFromWkt;

use super::*;
use crate::geometry::index::{Edge, stop_if};
use crate::geometry::tree::{Kind, Part};
use crate::geometry::{Bbox, Shape, Space, sample};

fn named() -> Vec<Predicate> {
    let within = |limit, strict| Predicate::Within(Distance { limit, strict });
    let ogc = OGC
        .iter()
        .map(|name| Predicate::Matrices(ogc(name).unwrap()));
    let paper = PAPER.iter().map(|name| paper(name).unwrap());
    let others = [
        Predicate::StoredBoxesIntersect,
        within(0.0, false),
        within(0.0, true),
        within(1.0, false),
        within(2.0, true),
    ];
    ogc.chain(paper).chain(others).collect()
}

/// A condition as written, with nothing folded.
fn condition(named: &[Predicate], depth: u32, rng: &mut Rng) -> Predicate {
    let choice = if depth == 0 { 3 } else { rng.u8(..4) };
    let mut term = || condition(named, depth - 1, rng);
    match choice {
        0 => Predicate::And(vec![term(), term()]),
        1 => Predicate::Or(vec![term(), term()]),
        2 => Predicate::Not(Box::new(term())),
        _ => rng.choice(named).unwrap().clone(),
    }
}

fn folded(condition: &Predicate) -> Predicate {
    match condition {
        Predicate::And(terms) => terms.iter().map(folded).reduce(Predicate::and).unwrap(),
        Predicate::Or(terms) => terms.iter().map(folded).reduce(Predicate::or).unwrap(),
        Predicate::Not(inner) => folded(inner).not(),
        other => other.clone(),
    }
}

/// The named relations, and random conditions over them.
fn predicates(rng: &mut Rng) -> Vec<Predicate> {
    let named = named();
    let random = (0..30).map(|_| folded(&condition(&named, 2, rng)));
    random.chain(named.clone()).collect()
}

fn pair(rng: &mut Rng) -> [Part; 2] {
    let first = sample::any(rng);
    let second = if rng.u8(..20) == 0 {
        first.clone()
    } else {
        sample::any(rng)
    };
    [first, second]
}

fn show(parts: &[Part]) -> String {
    parts.iter().map(Part::text).join(" and ")
}

/// The matrix by `geo`, which shares no code with ours and knows nothing of possible matrices.
fn geo_matrix(parts: &[Part; 2]) -> Matrix {
    let [a, b] = parts.each_ref().map(|part| match part.is_empty() {
        true => geo::Geometry::<f64>::MultiPoint(geo::MultiPoint(vec![])),
        false => geo::Geometry::try_from_wkt_str(&part.text()).unwrap(),
    });
    let text = format!("{:?}", a.relate(&b));
    text[text.len() - 10..][..9].parse().unwrap()
}

/// `geo` rounds the points where a shape's own lines cross, and can then lose what lies on them.
fn crosses_itself(part: &Part) -> bool {
    let crossing = |a: Edge, b: Edge| stop_if(a.segment.crosses(b.segment));
    part.shape()
        .paths()
        .is_some_and(|paths| paths.own_edge_pairs(crossing).is_break())
}

#[test]
fn matrices_are_possible_and_equal_those_of_geo() {
    let (mut rng, mut seen) = (Rng::with_seed(1), HashSet::new());
    for _ in 0..2500 {
        let parts = pair(&mut rng);
        let [a, b] = parts.each_ref().map(Part::shape);
        // Where boxes are apart, `geo` takes the ends of a multiline for a boundary even if they pair up.
        let has_multiline = parts.iter().any(|part| part.kind() == Kind::MultiLine);
        if parts.iter().any(crosses_itself) || (has_multiline && !a.bbox().intersects(&b.bbox())) {
            continue;
        }
        let expected = geo_matrix(&parts);
        let possible = MatrixSet::of_dimensions(a.dimension(), b.dimension());
        assert!(possible.contains(expected), "{expected}: {}", show(&parts));
        assert_eq!(relate(&a, &b).unwrap(), expected, "{}", show(&parts));
        assert_eq!(relate(&b, &a).unwrap(), expected.converse());
        seen.insert(expected);
    }
    assert!(seen.len() > 120, "only {} matrices occurred", seen.len());
}

#[test]
fn the_fast_path_agrees_with_the_full_matrix() {
    let mut rng = Rng::with_seed(2);
    let predicates = predicates(&mut rng);
    for _ in 0..500 {
        let parts = pair(&mut rng);
        let [a, b] = parts.each_ref().map(Part::shape);
        for predicate in &predicates {
            let full = predicate.holds_by_full_matrix(&a, &b);
            assert_eq!(
                predicate.holds(&a, &b),
                full,
                "{predicate}: {}",
                show(&parts)
            );
        }
    }
}

#[test]
fn large_shapes_agree_with_geo_through_their_index_and_rasters() {
    use geo::{Distance as _, Euclidean, Intersects};
    let mut rng = Rng::with_seed(3);
    let large = sample::coast(Coord::zero(), 100.0, 400, &mut rng);
    let (ours, theirs) = (
        large.shape(),
        geo::Polygon::try_from_wkt_str(&large.text()).unwrap(),
    );
    let intersects = paper("intersect").unwrap();
    let place = |rng: &mut Rng| Coord::from([(); 2].map(|()| 200.0 * rng.f64() - 100.0));
    for _ in 0..20_000 {
        let point = place(&mut rng);
        let found = intersects.holds(&ours, &Part::Point(Some(point.into())).shape());
        assert_eq!(found, Ok(theirs.intersects(&point)), "{point:?}");
    }
    for _ in 0..40 {
        let small = sample::coast(place(&mut rng), 20.0, 40, &mut rng);
        let other = geo::Polygon::try_from_wkt_str(&small.text()).unwrap();
        let distance = ours.distance(&small.shape()).unwrap().unwrap();
        assert!((distance - Euclidean.distance(&theirs, &other)).abs() < 1e-9);
        let matrix = relate(&ours, &small.shape()).unwrap();
        assert_eq!(matrix, geo_matrix(&[large.clone(), small]));
    }
}

#[test]
fn folding_and_converses_keep_the_meaning() {
    let (mut rng, named) = (Rng::with_seed(4), named());
    for _ in 0..80 {
        let written = condition(&named, 3, &mut rng);
        let (folded, converse) = (folded(&written), written.converse());
        let (may, must) = (written.may(), written.must());
        for _ in 0..15 {
            let parts = pair(&mut rng);
            let [a, b] = parts.each_ref().map(Part::shape);
            let holds = written.holds_by_full_matrix(&a, &b).unwrap();
            assert_eq!(
                folded.holds(&a, &b),
                Ok(holds),
                "{written}: {}",
                show(&parts)
            );
            assert_eq!(
                converse.holds(&b, &a),
                Ok(holds),
                "{written}: {}",
                show(&parts)
            );
            let matrix = relate(&a, &b).unwrap();
            assert!(if holds {
                may.contains(matrix)
            } else {
                !must.contains(matrix)
            });
        }
    }
}

#[test]
fn no_box_condition_loses_a_pair() {
    let mut rng = Rng::with_seed(5);
    let predicates = predicates(&mut rng);
    let filters = predicates
        .iter()
        .map(|p| (p, p.box_filter(), p.when_apart()))
        .collect_vec();
    let mut dropped = 0;
    // On all but the first grid 32-bit boxes round, and on the last they blur whole cells.
    for (origin, step) in [(0.0, 1.0), (0.1, 0.7), (-16_777_219.3, 0.5), (100.0, 3e-6)] {
        for _ in 0..150 {
            let on_grid = |point: Coord| point * step + (origin, origin).into();
            let parts = pair(&mut rng).map(|part| part.moved(on_grid));
            let [a, b] = parts.each_ref().map(Part::shape);
            for &(predicate, filter, when_apart) in &filters {
                let holds = predicate.holds(&a, &b).unwrap();
                if a.is_empty() || b.is_empty() {
                    assert!(!holds || filter.is_none_or(|filter| filter.admits_empty));
                    continue;
                }
                if let Some((distance, value)) = when_apart {
                    assert!(holds == value || a.bbox().distance(&b.bbox()) <= distance);
                }
                let Some(filter) = filter else { continue };
                let stored = |shape: &Shape| [shape.bbox(), shape.bbox().rounded_outward()];
                for (a, b) in stored(&a).into_iter().cartesian_product(stored(&b)) {
                    let window = |bbox| filter.window(bbox, Space::Plane);
                    let passes = filter.relation.may_hold(&window(&a), &b)
                        && filter.relation.may_hold(&a, &window(&b));
                    assert!(passes || !holds, "{predicate}: {}", show(&parts));
                    dropped += usize::from(!passes);
                }
            }
        }
    }
    assert!(dropped > 10_000, "the filters dropped only {dropped} pairs");
}

#[test]
fn what_approximations_settle_is_true() {
    let (mut rng, mut settled) = (Rng::with_seed(6), 0);
    let predicates = predicates(&mut rng);
    for _ in 0..500 {
        let offset = sample::vertex(&mut rng).xy;
        let large = sample::any(&mut rng).moved(|point| point * 4.0);
        let parts = [
            large,
            sample::any(&mut rng).moved(|point| point + offset * 3.0),
        ];
        let [a, b] = parts.each_ref().map(Part::shape);
        let [first, second] = [&a, &b].map(|shape| Approximation {
            outer: shape.bbox(),
            inner: shape.inner_box(),
        });
        for predicate in &predicates {
            let verdicts = [
                predicate.settle_by_inner_boxes(first, second),
                predicate.settle_by_box(&a, &b.bbox()),
            ];
            for verdict in verdicts.into_iter().flatten() {
                assert_eq!(
                    predicate.holds(&a, &b),
                    Ok(verdict),
                    "{predicate}: {}",
                    show(&parts)
                );
                settled += usize::from(a.bbox().intersects(&b.bbox()));
            }
        }
    }
    assert!(settled > 1000, "only {settled} tests were settled");
}

#[test]
fn every_composition_holds() {
    let mut rng = Rng::with_seed(7);
    let mut parts = (0..60).map(|_| sample::any(&mut rng)).collect_vec();
    let squares = [(-1.0, 7.0), (0.0, 6.0), (0.0, 3.0), (1.0, 2.0)];
    let squares = squares.map(|(low, high)| Bbox::new(low, low, high, high).ring());
    parts.extend(squares.map(|ring| Part::Polygon(vec![ring.map(Into::into).into()])));
    let shapes = parts.iter().map(Part::shape).collect_vec();
    let row = |a| shapes.iter().map(|b| relate(a, b).unwrap()).collect_vec();
    let matrices = shapes.iter().map(row).collect_vec();
    let sets = named().iter().map(Predicate::may).unique().collect_vec();
    let pairs_in = |set: &MatrixSet| {
        let row = |row: &Vec<Matrix>| row.iter().positions(|&m| set.contains(m)).collect_vec();
        matrices.iter().map(row).collect_vec()
    };
    let sets = sets.iter().map(|set| (set, pairs_in(set))).collect_vec();
    for ((first, firsts), (second, seconds)) in sets.iter().cartesian_product(&sets) {
        let composed = first.compose(second);
        for (a, middles) in firsts.iter().enumerate() {
            let mut reached = vec![false; shapes.len()];
            middles
                .iter()
                .flat_map(|&b| &seconds[b])
                .for_each(|&c| reached[c] = true);
            for c in reached.into_iter().positions(|reached| reached) {
                assert!(
                    composed.contains(matrices[a][c]),
                    "{first:?} then {second:?}"
                );
            }
        }
    }
    let set = |name| paper(name).unwrap().may();
    assert!(
        set("inside")
            .compose(&set("inside"))
            .is_subset(&set("inside"))
    );
    assert!(
        set("encloses")
            .compose(&set("intersect"))
            .is_subset(&set("intersect"))
    );
    assert!(
        set("inside")
            .compose(&set("disjoint"))
            .is_subset(&set("disjoint"))
    );
}

#[test]
fn the_eight_relations_of_the_paper_split_all_pairs() {
    let sets = PAPER[..8]
        .iter()
        .map(|name| paper(name).unwrap().may())
        .collect_vec();
    assert!(
        sets.iter()
            .array_combinations()
            .all(|[a, b]| a.is_disjoint(b))
    );
    assert!(
        sets.iter()
            .fold(MatrixSet::none(), |all, set| all.or(set))
            .is_all()
    );
}

#[test]
fn invalid_polygons_get_one_answer_on_both_paths_for_intersection() {
    let (mut rng, intersects) = (Rng::with_seed(8), paper("intersect").unwrap());
    for _ in 0..2000 {
        let rings = (0..rng.usize(1..3))
            .map(|_| sample::ring(&mut rng))
            .collect();
        let parts = [
            Part::Polygon(rings),
            sample::of_kind(Kind::ALL[rng.usize(..6)], &mut rng),
        ];
        let [a, b] = parts.each_ref().map(Part::shape);
        let found = intersects.holds(&a, &b).unwrap();
        assert_eq!(intersects.holds(&b, &a), Ok(found), "{}", show(&parts));
        assert_eq!(
            intersects.holds_by_full_matrix(&a, &b),
            Ok(found),
            "{}",
            show(&parts)
        );
        assert!(!found || a.bbox().intersects(&b.bbox()), "{}", show(&parts));
        if let Some(distance) = a.distance(&b).unwrap() {
            assert!(distance >= a.bbox().distance(&b.bbox()), "{}", show(&parts));
            assert!(distance == 0.0 || !found, "{}", show(&parts));
        }
    }
}
