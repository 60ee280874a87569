//! The relations that have names: OGC's, and those of the generalized filter paper.

use std::sync::LazyLock;

use super::pattern::matching;
use super::possible::{Members, POSSIBLE};
use super::{MatrixSet, Predicate};

pub const OGC: &[&str] = &[
    "st_intersects",
    "st_disjoint",
    "st_contains",
    "st_within",
    "st_covers",
    "st_coveredby",
    "st_touches",
    "st_overlaps",
    "st_crosses",
    "st_equals",
    "st_containsproperly",
];

/// The first eight split all pairs of shapes among them. An empty shape is disjoint from any.
pub const PAPER: &[&str] = &[
    "disjoint",
    "contains",
    "inside",
    "equals",
    "meet",
    "covers",
    "covered_by",
    "overlap",
    "encloses",
    "enclosed_by",
    "intersect",
    "mbr_intersect",
];

pub fn ogc(name: &str) -> Option<MatrixSet> {
    OGC.contains(&name).then(|| by_name(name)).flatten()
}

pub fn paper(name: &str) -> Option<Predicate> {
    match name {
        "mbr_intersect" => Some(Predicate::BoxesIntersect),
        _ => PAPER
            .contains(&name)
            .then(|| by_name(name))
            .flatten()
            .map(Predicate::Matrices),
    }
}

/// The name of a set, OGC's if it has two.
pub(super) fn name_of(set: &MatrixSet) -> Option<&'static str> {
    NAMED
        .iter()
        .find(|(_, named)| named == set)
        .map(|(name, _)| *name)
}

fn by_name(name: &str) -> Option<MatrixSet> {
    NAMED
        .iter()
        .find(|(known, _)| *known == name)
        .map(|(_, set)| set.clone())
}

/// The three relations between point sets, from which box conditions follow.
pub(super) struct Basic {
    pub intersects: Members,
    pub covers: Members,
    pub covered_by: Members,
}

pub(super) static BASIC: LazyLock<Basic> = LazyLock::new(|| {
    let intersects = POSSIBLE.all - matching(b"FF*FF****");
    let covers = intersects & matching(b"******FF*");
    Basic {
        intersects,
        covers,
        covered_by: intersects & matching(b"**F**F***"),
    }
});

static NAMED: LazyLock<Vec<(&str, MatrixSet)>> = LazyLock::new(|| {
    let Basic {
        intersects,
        covers,
        covered_by,
    } = *BASIC;
    let [first, second] = &POSSIBLE.with_dimension;
    let dimensions = |a: usize, b: usize| first[a + 1] & second[b + 1];
    let lower = dimensions(0, 1) | dimensions(0, 2) | dimensions(1, 2);
    let higher = dimensions(1, 0) | dimensions(2, 0) | dimensions(2, 1);

    let disjoint = POSSIBLE.all - intersects;
    let interiors_meet = matching(b"T********");
    let touches = intersects - interiors_meet;
    let overlap = interiors_meet - covers - covered_by;
    let overlaps = (overlap & (dimensions(0, 0) | dimensions(2, 2)))
        | (overlap & dimensions(1, 1) & matching(b"1********"));
    let crosses = (lower & matching(b"T*T******"))
        | (higher & matching(b"T*****T**"))
        | (dimensions(1, 1) & matching(b"0********"));
    let equals = interiors_meet & covers & covered_by;
    let encloses = (interiors_meet & covers) - covered_by;
    let enclosed_by = (interiors_meet & covered_by) - covers;
    let (clear_of_first, clear_of_second) = (matching(b"***FF****"), matching(b"*F**F****"));
    let sets = [
        ("st_intersects", intersects),
        ("st_disjoint", disjoint),
        ("st_contains", interiors_meet & covers),
        ("st_within", interiors_meet & covered_by),
        ("st_covers", covers),
        ("st_coveredby", covered_by),
        ("st_touches", touches),
        ("st_overlaps", overlaps),
        ("st_crosses", crosses),
        // PostGIS takes any two empty shapes to be equal.
        ("st_equals", equals | matching(b"FFFFFFFF2")),
        ("st_containsproperly", covers & clear_of_first),
        ("disjoint", disjoint),
        ("contains", encloses & clear_of_first),
        ("inside", enclosed_by & clear_of_second),
        ("equals", equals),
        ("meet", touches),
        ("covers", encloses - clear_of_first),
        ("covered_by", enclosed_by - clear_of_second),
        ("overlap", overlap),
        ("encloses", encloses),
        ("enclosed_by", enclosed_by),
        ("intersect", intersects),
    ];
    sets.into_iter()
        .map(|(name, members)| (name, MatrixSet::new(members)))
        .collect()
});
