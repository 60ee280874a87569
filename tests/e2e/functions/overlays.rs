//! Overlays of shapes that are hard on floating point, beside PostGIS.
//!
//! `GEOFED_OVERLAYS` sets how many cases are tried, and `GEOFED_SEED` which.

use std::sync::Arc;

use arrow::array::{ArrayRef, LargeBinaryArray};
use arrow::util::display::array_value_to_string;
use fastrand::Rng;

use super::evaluate;
use crate::servers::Postgres;
use crate::setting;

/// A query of valid polygons, numbered by `i`.
fn heap(random: &mut Rng) -> String {
    let (x, y) = random
        .choice([
            (0.0, 0.0),
            (50.0, 600.0),
            (-73.5, 44.1),
            (530_000.0, 6_180_000.0),
        ])
        .unwrap();
    let (count, step) = (random.usize(2..60), 10_f64.powi(-random.i32(1..14)));
    let (dx, dy) = (1.0 + random.f64() * 9.0, random.f64() * 12.0);
    let start = format!("ST_Point({x} + i * {dx} * {step:e}, {y} + i * {dy} * {step:e})");
    let shape = match random.u8(..5) {
        // Rectangles along one line, and a fan of them that turn by a hair.
        0 => format!(
            "ST_Buffer(ST_MakeLine({start}, ST_Translate({start}, {dx}, {dy})), 1, 'endcap=flat')"
        ),
        1 => format!(
            "ST_Rotate(ST_MakeEnvelope({x}, {y}, {x} + {dx}, {y} + 1), {dy} + i * {step:e}, {x} + 0.3, {y} + 0.1)"
        ),
        // Slivers through one place, and discs that nearly coincide or lie in a heap.
        2 => format!(
            "ST_Rotate(ST_MakeEnvelope({x} - {dx}, {y}, {x} + {dx}, {y} + {:e}), i * {dy} / 7, {x}, {y})",
            step.max(1e-7)
        ),
        3 => format!("ST_Buffer({start}, {dx})"),
        _ => format!("ST_Buffer(ST_Point({x} + sin(i * {dx}), {y} + cos(i * {dy})), 20)"),
    };
    format!("SELECT i, g FROM generate_series(1, {count}) i, {shape} g WHERE ST_IsValid(g)")
}

fn shape(hex: Option<&String>) -> ArrayRef {
    let hex = hex.unwrap();
    let bytes = (0..hex.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap());
    Arc::new(LargeBinaryArray::from_iter_values([
        bytes.collect::<Vec<u8>>()
    ]))
}

#[tokio::test]
async fn overlays_finish_with_valid_shapes_of_postgis_areas() {
    let database = Postgres::shared().database("overlays").await;
    let mut random = Rng::with_seed(setting("GEOFED_SEED", 1));
    for _ in 0..setting("GEOFED_OVERLAYS", 60) {
        let heap = heap(&mut random);
        let halves =
            "ST_Union(g) FILTER (WHERE i % 2 = 0) AS a, ST_Union(g) FILTER (WHERE i % 2 = 1) AS b";
        let shapes = format!(
            "(SELECT ST_ForceCollection(ST_Collect(g)) AS every, {halves} FROM ({heap}) heap) shapes"
        );
        let row = database
            .rows(&format!("SELECT every, a, b FROM {shapes}"))
            .await
            .concat();
        let [every, a, b] = [0, 1, 2].map(|at| shape(row[at].as_ref()));
        let pairs = [
            "st_union",
            "st_intersection",
            "st_difference",
            "st_symdifference",
        ]
        .map(|name| (name, "a, b", vec![a.clone(), b.clone()]));
        for (name, written, arguments) in
            pairs
                .into_iter()
                .chain([("st_unaryunion", "every", vec![every])])
        {
            let ours =
                evaluate(name, &arguments, 1).unwrap_or_else(|error| panic!("{error}\n{heap}"));
            // Both may move an edge by a millionth of a millionth of its coordinates.
            let sql = format!(
                "SELECT ST_IsValid(ours), abs(ST_Area(ours) - ST_Area({name}({written})))
                        <= 1e-11 * ST_Perimeter(every) * (1 + abs(ST_YMax(every)) + abs(ST_XMax(every)))
                 FROM {shapes}, geometry('{}'::text) ours",
                array_value_to_string(&ours, 0).unwrap()
            );
            assert_eq!(
                database.rows(&sql).await.concat(),
                [Some("t".into()), Some("t".into())],
                "{name} of {heap}"
            );
        }
    }
}
