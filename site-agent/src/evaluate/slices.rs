//! Cuts tuples into runs whose values fit in memory. One large shape may recur in every tuple.

use std::ops::Range;

use arrow::array::{Array, ArrayRef, AsArray, UInt32Array};
use arrow::datatypes::DataType;
use geofed_shared::Result;
use geofed_shared::protocol::Expr;

use super::{Rows, distance, values};

/// The text and shapes of a run. It is also the size of a reply's batch, and so trades the cost of
/// a message against how soon the other end can begin. A source's batch mostly fits whole.
const SLICE_BYTES: usize = 3 << 19;

/// Runs of the tuples, none of them empty, on each of which the expressions can be evaluated.
pub(crate) fn slices<'a>(
    rows: &Rows,
    exprs: impl IntoIterator<Item = &'a Expr>,
) -> Result<Vec<Range<usize>>> {
    let mut copied = Vec::new();
    for expr in exprs {
        add_copied(expr, rows, &mut copied)?;
    }
    let (mut ranges, mut start, mut bytes) = (Vec::new(), 0, 0);
    if !copied.is_empty() {
        for tuple in 0..rows.len() {
            let sizes = copied.iter().map(|(sizes, picks): &Copied| match picks {
                _ if sizes.len() == 1 => sizes[0],
                Some(picks) => sizes[picks.value(tuple) as usize],
                None => sizes[tuple],
            });
            bytes += sizes.sum::<usize>();
            if bytes >= SLICE_BYTES {
                ranges.push(start..tuple + 1);
                (start, bytes) = (tuple + 1, 0);
            }
        }
    }
    ranges.extend((start < rows.len()).then_some(start..rows.len()));
    Ok(ranges)
}

/// The sizes of some values, and each tuple's position among them.
type Copied<'a> = (Vec<usize>, Option<&'a UInt32Array>);

/// Finds the values of varying size that evaluating `expr` would copy for each tuple.
fn add_copied<'a>(expr: &Expr, rows: &'a Rows, copied: &mut Vec<Copied<'a>>) -> Result<()> {
    if let Some((array, picks)) = rows.stored(expr) {
        copied.extend(sizes(array).map(|sizes| (sizes, picks)));
        return Ok(());
    }
    let over_one_input = |expr: &Expr| expr.inputs().len() <= 1;
    match expr {
        Expr::Literal(value) => copied.extend(sizes(&value.to_array()).map(|sizes| (sizes, None))),
        Expr::Relate(_, a, b) if over_one_input(a) && over_one_input(b) => {}
        _ if distance(expr).is_some() => {}
        // It is computed once for each row of its input, and only its result is copied.
        _ if over_one_input(expr) && has_fixed_size(expr, rows)? => {}
        _ => expr
            .operands()
            .into_iter()
            .try_for_each(|operand| add_copied(operand, rows, copied))?,
    }
    Ok(())
}

fn has_fixed_size(expr: &Expr, rows: &Rows) -> Result<bool> {
    Ok(
        !matches!(expr, Expr::Call(..) | Expr::Case(_) | Expr::Coalesce(_))
            || sizes(&values(expr, &rows.pick(Vec::new()))?).is_none(),
    )
}

fn sizes(array: &ArrayRef) -> Option<Vec<usize>> {
    Some(match array.data_type() {
        DataType::Utf8 => array.as_string::<i32>().offsets().lengths().collect(),
        DataType::Binary => array.as_binary::<i32>().offsets().lengths().collect(),
        DataType::LargeBinary => array.as_binary::<i64>().offsets().lengths().collect(),
        DataType::BinaryView => array
            .as_binary_view()
            .lengths()
            .map(|length| length as usize)
            .collect(),
        _ => return None,
    })
}
