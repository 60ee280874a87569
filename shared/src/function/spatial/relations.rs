//! Whether two shapes stand in some relation.

use crate::Result;
use crate::function::row::Row;
use crate::function::{Body, Library, Meaning};
use crate::geometry::sphere::Surface;
use crate::relation::{Distance, MatrixSet, Predicate, ogc, relate};

pub(super) fn define(f: &mut Library) {
    f.section("Relations");
    for (signature, doc) in [
        (
            "st_intersects(geom1 T, geom2 T) bool for geometry geography",
            "Whether they share a point.",
        ),
        (
            "st_disjoint(geom1 T, geom2 T) bool for geometry geography",
            "Whether they share no point.",
        ),
        (
            "st_covers(geom1 T, geom2 T) bool for geometry geography",
            "Whether the first has every point of the second.",
        ),
        (
            "st_coveredby(geom1 T, geom2 T) bool for geometry geography",
            "Whether the second has every point of the first.",
        ),
        (
            "st_equals(geom1 T, geom2 T) bool for geometry geography",
            "Whether they have the same points.",
        ),
        (
            "st_contains(geom1 geometry, geom2 geometry) bool",
            "Whether the first covers the second, and their interiors meet.",
        ),
        (
            "st_within(geom1 geometry, geom2 geometry) bool",
            "Whether the second contains the first.",
        ),
        (
            "st_containsproperly(geom1 geometry, geom2 geometry) bool",
            "Whether the second lies in the interior of the first.",
        ),
        (
            "st_touches(geom1 geometry, geom2 geometry) bool",
            "Whether they meet, but their interiors do not.",
        ),
        (
            "st_overlaps(geom1 geometry, geom2 geometry) bool",
            "Whether they share a part of their own dimension, and neither covers the other.",
        ),
        (
            "st_crosses(geom1 geometry, geom2 geometry) bool",
            "Whether their interiors meet in a lower dimension, and neither covers the other.",
        ),
    ] {
        let matrices = signature
            .split('(')
            .next()
            .and_then(ogc)
            .expect("the OGC names these relations");
        f.add(signature, Body::Relation(Predicate::Matrices(matrices)))
            .doc(doc);
    }
    f.add(
        "&&(T, T) bool for geometry geography",
        Body::Relation(Predicate::StoredBoxesIntersect),
    )
    .doc("Whether their boxes meet, once rounded outward to 32 bits.");

    f.scalar(
        "st_dwithin(geom1 geometry, geom2 geometry, float8) bool",
        |row: &mut Row| is_within(row, Surface::Spheroid),
    )
    .doc("Whether they are at most that far apart.")
    .meaning(Meaning::WithinDistance)
    .first_release(3);
    f.scalar("st_dwithin(geog1 geography, geog2 geography, tolerance float8, use_spheroid bool = true) bool", |row: &mut Row| {
        is_within(row, Surface::of(row.get::<bool>(3)?))
    }).meaning(Meaning::WithinDistance).first_release(4);
    f.scalar(
        "st_relate(geom1 geometry, geom2 geometry) text",
        |row: &mut Row| {
            let [a, b] = row.shapes()?;
            Ok(relate(a, b)?.to_string())
        },
    )
    .doc("Their DE-9IM matrix.")
    .first_release(2);
    f.scalar(
        "st_relate(geom1 geometry, geom2 geometry, text) bool",
        |row: &mut Row| {
            let text = row.get::<&str>(2)?;
            let pattern = row
                .prepared(text, || MatrixSet::pattern(text).map(Predicate::Matrices))?
                .clone();
            let [a, b] = row.shapes()?;
            pattern.holds(a, b)
        },
    )
    .doc("Whether their DE-9IM matrix fits a pattern.")
    .meaning(Meaning::Pattern)
    .first_release(3);
}

fn is_within(row: &mut Row, surface: Surface) -> Result<bool> {
    let (limit, strict) = (row.get::<f64>(2)?, false);
    let [a, b] = row.shapes()?;
    Ok(match surface {
        Surface::Spheroid => Predicate::Within(Distance { limit, strict }).holds(a, b)?,
        Surface::Sphere => a.knn_distance(b)?.is_some_and(|metres| metres <= limit),
    })
}
