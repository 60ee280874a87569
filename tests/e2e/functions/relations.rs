//! The predicates beside PostGIS: on valid shapes, on invalid ones, and on the sphere.

use geofed_shared::ErrorKind;
use geofed_shared::relation::{OGC, Predicate, holds_for_arrays, ogc};

use super::datum::Datum;
use super::{Case, calls};

pub(super) fn cases() -> Vec<Vec<Case>> {
    let grid = (0..=6).flat_map(|x| (0..=6).map(move |y| format!("POINT({x} {y})")));
    let grid: Vec<Datum> = grid.map(Datum::Geometry).collect();
    let (shapes, invalid, places) = (calls::shapes(), calls::invalid(), calls::places());
    let mut groups: Vec<_> = OGC
        .iter()
        .map(|name| group(name, &shapes, &shapes))
        .collect();
    groups.push(group("st_intersects", &invalid, &shapes));
    for name in ["st_intersects", "st_contains", "st_covers"] {
        groups.push(group(name, &invalid, &grid));
    }
    for name in ["st_intersects", "st_covers", "st_coveredby"] {
        groups.push(group(name, &places, &places));
    }
    groups
}

fn group(name: &'static str, firsts: &[Datum], seconds: &[Datum]) -> Vec<Case> {
    let predicate = Predicate::Matrices(ogc(name).unwrap());
    let seconds: Vec<_> = seconds.iter().map(|datum| (datum, datum.array())).collect();
    let mut cases = vec![];
    for first in firsts {
        let array = first.array();
        cases.extend(seconds.iter().map(|(second, other)| {
            Case {
                name,
                expression: format!("{name}({first}, {second})"),
                result: holds_for_arrays(&predicate, &array, other, 1)
                    .map(|holds| std::sync::Arc::new(holds) as _),
            }
        }));
    }
    cases
}

#[test]
fn a_relation_that_geography_lacks_is_refused() {
    let place = calls::places()[0].array();
    for name in ["st_contains", "st_touches", "st_overlaps", "st_crosses"] {
        let predicate = Predicate::Matrices(ogc(name).unwrap());
        let error = holds_for_arrays(&predicate, &place, &place, 1).unwrap_err();
        assert_eq!(error.kind, ErrorKind::Unsupported, "{name}");
    }
}
