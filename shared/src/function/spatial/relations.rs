//! Whether two shapes stand in some relation.

use geo::Coord;

use crate::function::row::Row;
use crate::function::{Body, Library, Meaning};
use crate::geometry::sphere::Surface;
use crate::geometry::tree::Geometry;
use crate::geometry::{Shape, Space};
use crate::relation::{Distance, Matrix, MatrixSet, Predicate, ogc, relate};
use crate::{Error, Result};

pub(super) fn define(f: &mut Library) {
    f.section("Relations");
    for (signature, doc) in [
        (
            "st_intersects(G1 T, G2 T) bool for geometry geography",
            "Whether they share a point.",
        ),
        (
            "st_disjoint(G1 T, G2 T) bool for geometry geography",
            "Whether they share no point.",
        ),
        (
            "st_covers(G1 T, G2 T) bool for geometry geography",
            "Whether the first has every point of the second.",
        ),
        (
            "st_coveredby(G1 T, G2 T) bool for geometry geography",
            "Whether the second has every point of the first.",
        ),
        (
            "st_equals(G1 T, G2 T) bool for geometry geography",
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
    f.scalar("st_relate(geom1 geometry, geom2 geometry, int4) text", |a: &[u8], b: &[u8], rule: i64| {
        // GEOS forgets an end that did not make a boundary. So it never sees several, and takes three for one.
        let rules: [fn(usize) -> bool; 4] = [|lines| lines % 2 == 1, |_| true, |_| false, |lines| lines % 2 == 1];
        let rule = rules.get((rule - 1) as usize).ok_or_else(|| Error::invalid("the boundary node rule must be from 1 to 4"))?;
        let (a, b) = (Shape::read(a, Space::Plane)?, Shape::read(b, Space::Plane)?);
        for paths in [&a, &b].into_iter().filter_map(Shape::paths) {
            paths.ends_where(*rule);
        }
        Ok(relate(&a, &b)?.to_string())
    })
    .doc("A number makes the boundary of lines the points where an odd number of them end (1 or 4), all their ends (2) or none (3).");
    f.scalar(
        "st_relatematch(text, text) bool",
        |matrix: &str, pattern: &str| {
            MatrixSet::pattern(pattern)?;
            let cells = matrix.parse::<Matrix>()?.to_string().into_bytes();
            let fits = |(cell, wanted): (u8, u8)| {
                matches!((cell, wanted), (_, b'*') | (b'0'..=b'2', b'T')) || cell == wanted
            };
            Ok(cells
                .into_iter()
                .zip(pattern.to_ascii_uppercase().bytes())
                .all(fits))
        },
    )
    .doc("Whether a DE-9IM matrix fits a pattern.");
    f.scalar(
        "st_orderingequals(geom1 geometry, geom2 geometry) bool",
        |a: Geometry, b: Geometry| a == b,
    )
    .doc("Whether they have the same vertices in the same order.")
    .mixes_srids();
    f.scalar(
        "st_pointinsidecircle(geometry, float8, float8, float8) bool",
        |point: Geometry, x: f64, y: f64, radius: f64| {
            Some(point.as_point().ok()??.distance(Coord { x, y }.into()) < radius)
        },
    )
    .doc("Whether a point lies within a circle of that centre and radius.");
}

fn is_within(row: &mut Row, surface: Surface) -> Result<bool> {
    let (limit, strict) = (row.get::<f64>(2)?, false);
    let [a, b] = row.shapes()?;
    Ok(match surface {
        Surface::Spheroid => Predicate::Within(Distance { limit, strict }).holds(a, b)?,
        Surface::Sphere => a.knn_distance(b)?.is_some_and(|metres| metres <= limit),
    })
}
