//! What the functions do with whole columns.

use std::sync::Arc;

use arrow::array::{ArrayRef, LargeBinaryArray};
use geofed_shared::geometry::{Srid, ewkb};

use super::evaluate;

/// Long columns are cut into pieces for several threads, and constants are read once.
#[test]
fn a_column_gives_what_its_rows_give_one_by_one() {
    let shapes = include_str!("inputs.txt")
        .split("\n\n")
        .nth(1)
        .unwrap()
        .lines()
        .skip(1);
    let shapes = shapes.map(|wkt| ewkb::from_wkt(wkt, Srid::UNKNOWN).unwrap());
    let column: ArrayRef = Arc::new(LargeBinaryArray::from_iter_values(
        shapes.cycle().take(1001).collect::<Vec<_>>(),
    ));
    let constant = column.slice(16, 1);
    for name in ["st_distance", "st_intersection"] {
        let whole = evaluate(name, &[column.clone(), constant.clone()], column.len()).unwrap();
        assert_eq!(whole.len(), column.len());
        for row in (0..column.len()).step_by(7) {
            let single = evaluate(name, &[column.slice(row, 1), constant.clone()], 1).unwrap();
            assert_eq!(&whole.slice(row, 1), &single);
        }
    }
}
